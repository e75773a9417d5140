"""PHT-S spectra, with their lines and continuum (section 5.5)."""

import numpy as np
import polars as pl

from isodb.algorithms.lines import Shape
from isodb.algorithms.pht.spectra import fit_spectrum
from isodb.errors import InputError
from isodb.pipeline.pht.calibration import Calibration
from isodb.pipeline.pht.frames import by_measurement, measurements, stored
from isodb.pipeline.pht.photometry import pixel_means
from isodb.pipeline.step import Inputs, Outputs
from isodb.schema.pht_instrument import S_PIXELS
from isodb.schema.pht_tables import LINES, SPECTRA

_PLACE = ["raster_line", "raster_point"]
_FREE_WIDTH = (0.7, 3.0)  # times the expected one
_NAMES = {"centre": "wavelength", "centre_err": "wavelength_err", "width": "fwhm", "width_err": "fwhm_err"}


def extract(inputs: Inputs) -> Outputs:
    cal, given, spectra, lines = Calibration(inputs), inputs.parameters, [], []
    has_spectra = any(own.detector == "S" for own in measurements(inputs.table("pht_measurements")).values())
    try:
        wanted = np.array(given["lines"].replace(",", " ").split(), float)
    except ValueError:
        raise InputError(f"`lines` must list wavelengths in um, not {given['lines']!r}") from None
    for measurement, rows in by_measurement(inputs, "pht_aap") if has_spectra else ():
        if measurement.detector != "S":
            continue
        points = pixel_means(rows, measurement, [*_PLACE, "pixel"], given["weighted"]).with_columns(
            measurement=measurement.measurement, first_pixel=(pl.col("pixel") - 1) // S_PIXELS * S_PIXELS + 1
        )
        for array in points.partition_by(*_PLACE, "first_pixel"):
            width = (
                given["width"] * cal.matching("pht_line_widths", "S", first_pixel=array["first_pixel"][0])["fwhm"][0]
            )
            narrowest, widest = (width * (share if given["free_width"] else 1) for share in _FREE_WIDTH)
            shape = Shape(width, narrowest, widest, free_from=5)
            wavelength, flux, error = array.select("wavelength", "flux", "flux_err").to_numpy().T
            fit = fit_spectrum(wavelength, flux, error, wanted, shape, given["search_sigmas"], given["continuum_order"])
            spectra.append(array.with_columns(continuum=fit.continuum, model=fit.model))
            place = array.select("measurement", *_PLACE).row(0, named=True)
            lines += [pl.DataFrame([line._asdict() | place]).rename(_NAMES) for line in fit.lines]
    return {SPECTRA.name: stored(SPECTRA, spectra), LINES.name: stored(LINES, lines)}
