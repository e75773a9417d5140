"""PHT-S spectra, with their lines and continuum (section 5.5)."""

import numpy as np
import polars as pl

from isodb.algorithms.binning import from_jansky
from isodb.algorithms.pht.spectra import FREE, HELD, fit_spectrum
from isodb.algorithms.spectra.finder import Part, Source
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.pipeline.frames import some_columns
from isodb.pipeline.pht.calibration import Calibration
from isodb.pipeline.pht.frames import by_measurement, measurements, stored
from isodb.pipeline.pht.photometry import pixel_means
from isodb.pipeline.pht.problems import judged
from isodb.pipeline.pht.settings import SpectraSettings
from isodb.pipeline.problems import of_signs
from isodb.pipeline.spectra.line_list import line_list, named_lines
from isodb.pipeline.spectra.lines import fit_sources
from isodb.pipeline.spectra.settings import LineSearch
from isodb.schema.pht.instrument import S_PIXELS, Status
from isodb.schema.pht.tables import LINES, LISTED_LINES, SPECTRA
from isodb.schema.problems import Problem, listed, seen
from isodb.schema.values import Columns, Row

_PLACE = ["raster_line", "raster_point"]
_PAH = (3.29, "PAH 3.3")  # um. This band is as narrow as PHT-S's lines, and would pass for H I 9-5
_POOR, _TOLERATED = 10.0, 0.03  # chi-square, and the relative error that it makes
_NAMES = {"centre": "wavelength", "centre_err": "wavelength_err", "width": "fwhm", "width_err": "fwhm_err"}


def _listed_lines(inputs: Inputs, parts: list[Part], places: list[Row]) -> Columns:
    """All of the set's lines, in the arrays without their broad bands. `places` says whose each array is."""
    if not parts:
        return some_columns(LISTED_LINES, {"measurement": []})
    known = line_list(inputs)
    rest, species = zip(*sorted([*zip(known.lines.rest.tolist(), known.species, strict=True), _PAH]), strict=True)
    settings = LineSearch(unidentified_sigmas=inputs.settings(SpectraSettings).search_sigmas)
    found = fit_sources(named_lines(list(species), np.array(rest)), settings, [Source(parts)])
    whose = {name: [places[part][name] for part in found.part] for name in ("measurement", *_PLACE)}
    problems = found.problems(np.array([place["problems"] for place in places])[found.part])
    return some_columns(LISTED_LINES, whose | found.columns | {"problems": problems})


def extract(inputs: Inputs) -> Outputs:
    """From `pht_aap` to `pht_spectra` in Jy, and the lines that are fitted to each."""
    cal = Calibration(inputs)
    settings = inputs.settings(SpectraSettings)
    spectra = []
    lines = []
    parts: list[Part] = []
    places: list[Row] = []
    prior = FREE if settings.free_width else HELD
    has_spectra = any(own.detector == "S" for own in measurements(inputs.table("pht_measurements")).values())
    try:
        wanted = np.array(settings.lines.replace(",", " ").split(), float)
    except ValueError:
        raise InputError(f"`lines` must list wavelengths in um, not {settings.lines!r}") from None
    for measurement, rows in by_measurement(inputs, "pht_aap") if has_spectra else ():
        if measurement.detector != "S":
            continue
        points = pixel_means(rows, measurement, [*_PLACE, "pixel"], settings.weighted).with_columns(
            measurement=measurement.measurement, first_pixel=(pl.col("pixel") - 1) // S_PIXELS * S_PIXELS + 1
        )
        kinds = [judged(row) for row in points.select("status", "subtracted").unique().to_dicts()]
        kinds_of = pl.DataFrame(kinds, schema_overrides={"problems": pl.String, "status": points["status"].dtype})
        points = points.join(kinds_of, on=["status", "subtracted"], how="left", maintain_order="left")
        for array in points.partition_by(*_PLACE, "first_pixel"):
            width = (
                settings.width * cal.matching("pht_line_widths", "S", first_pixel=array["first_pixel"][0])["fwhm"][0]
            )
            wavelength, flux, error = array.select("wavelength", "flux", "flux_err").to_numpy().T
            fit = fit_spectrum(
                wavelength, flux, error, wanted, width, prior, settings.search_sigmas, settings.continuum_order
            )
            spectra.append(array.with_columns(continuum=fit.continuum, model=fit.model))
            has_glitches = (array["status"] & int(Status.MANY_GLITCHES)).max()
            place = array.select("measurement", *_PLACE).row(0, named=True)
            narrow, narrow_error = (from_jansky(values, wavelength) for values in (fit.narrow, error))
            parts.append(Part(wavelength, narrow, narrow_error, np.full(len(flux), width), prior))
            places.append(place | {"problems": of_signs({Problem.GLITCHES: has_glitches})})
            problems = [Problem.BLEND if on_band else None for on_band in fit.on_bands] + [Problem.BROAD] * len(
                fit.bands
            )
            for line, problem in sorted(
                zip(fit.lines + fit.bands, problems, strict=True), key=lambda own: own[0].centre
            ):
                is_poor = line.chi_square > _POOR and line.flux_err > _TOLERATED * abs(line.flux)
                own = listed(
                    seen({Problem.POOR_FIT: is_poor, Problem.GLITCHES: has_glitches})
                    | ({problem} if problem else set())
                )
                lines.append(pl.DataFrame([line._asdict() | place | {"problems": own}]).rename(_NAMES))
    return {
        SPECTRA.name: stored(SPECTRA, spectra),
        LINES.name: stored(LINES, lines),
        LISTED_LINES.name: _listed_lines(inputs, parts, places),
    }
