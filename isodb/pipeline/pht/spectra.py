"""PHT-S spectra, with their lines and continuum (section 5.5)."""

import numpy as np
import polars as pl

from isodb.algorithms.lines import Shape
from isodb.algorithms.pht.spectra import fit_spectrum
from isodb.errors import InputError
from isodb.pipeline.pht.calibration import Calibration
from isodb.pipeline.pht.frames import by_measurement, measurements, stored
from isodb.pipeline.pht.photometry import pixel_means
from isodb.pipeline.pht.problems import judged
from isodb.pipeline.pht.settings import SpectraSettings
from isodb.pipeline.step import Inputs, Outputs
from isodb.schema.pht.instrument import S_PIXELS, Status
from isodb.schema.pht.tables import LINES, SPECTRA
from isodb.schema.problems import Problem, listed, seen

_PLACE = ["raster_line", "raster_point"]
_FREE_WIDTH = (0.7, 3.0)  # times the expected one
_POOR, _TOLERATED = 10.0, 0.03  # chi-square, and the relative error that it makes
_NAMES = {"centre": "wavelength", "centre_err": "wavelength_err", "width": "fwhm", "width_err": "fwhm_err"}


def extract(inputs: Inputs) -> Outputs:
    """From `pht_aap` to `pht_spectra` in Jy, and the lines that are fitted to each."""
    cal = Calibration(inputs)
    settings = inputs.settings(SpectraSettings)
    spectra = []
    lines = []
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
            narrowest, widest = (width * (share if settings.free_width else 1) for share in _FREE_WIDTH)
            shape = Shape(width, narrowest, widest, free_from=5)
            wavelength, flux, error = array.select("wavelength", "flux", "flux_err").to_numpy().T
            fit = fit_spectrum(wavelength, flux, error, wanted, shape, settings.search_sigmas, settings.continuum_order)
            spectra.append(array.with_columns(continuum=fit.continuum, model=fit.model))
            has_glitches = (array["status"] & int(Status.MANY_GLITCHES)).max()
            place = array.select("measurement", *_PLACE).row(0, named=True)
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
    return {SPECTRA.name: stored(SPECTRA, spectra), LINES.name: stored(LINES, lines)}
