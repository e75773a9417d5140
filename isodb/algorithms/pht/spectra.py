"""Lines and continuum of a PHT-S spectrum (section 5.5). Wavelengths are in um, and flux densities in Jy."""

from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Bools, Floats
from isodb.algorithms.binning import JANSKY
from isodb.algorithms.pht.bands import Line, find_bands, gaussians
from isodb.algorithms.spectra.finder import LineList, Part, Source, WidthPrior, find_lines

HELD = WidthPrior(usual=1.0, spread=0.01, least=1.0, most=1.0, band_spread=0.0, line_spread=0.01)
FREE = WidthPrior(usual=1.2, spread=0.4, least=1.0, most=1.5, band_spread=0.0, line_spread=0.3)

_JANSKY = 1e4 * JANSKY  # W m-2 um-1 at 1 um
_ON_BAND = 0.2
_WIDEST_FREE = 3.0  # resolution elements


class Spectrum(NamedTuple):
    """The fit of one of PHT-S's two arrays. `continuum` and `model` have a value in Jy for each pixel."""

    lines: list[Line]  # fluxes in W m-2, continua in Jy
    continuum: Floats
    model: Floats
    bands: list[Line]  # resolved features, in the same units
    on_bands: list[bool]  # by line: a band is as high there as a fifth of the line
    narrow: Floats  # by pixel: the spectrum without the bands


def _holds(band: Line, wavelengths: Floats) -> Bools:
    """Whether the band is what was meant by each."""
    return np.abs(wavelengths - band.centre) < band.width / 4


def _summed(lines: list[Line], wavelength: Floats) -> Floats:
    """In W m-2 um-1."""
    centres, widths, fluxes = np.reshape([(line.centre, line.width, line.flux) for line in lines], (-1, 3)).T
    return gaussians(wavelength, centres, widths) @ fluxes


def _narrow_lines(part: Part, wanted: Floats, sigmas: float) -> list[Line]:
    """The wanted lines, each within a width of its place, and all others in emission that stand `sigmas` high."""
    asked = LineList(np.sort(wanted), np.ones(len(wanted)), np.ones(len(wanted), bool))
    found = find_lines([Source([part], redshift=0.0)], asked, velocity_range=0.0)
    is_detected = np.abs(found["flux"]) >= (sigmas or 4.0) * found["flux_err"]
    found["centre"] = np.where(is_detected, found["centre"], found["expected"])
    is_kept = (found["stop"] > 0) | (is_detected & (found["flux"] > 0) & (sigmas > 0))
    rows = zip(found[list(Line._fields[:-1])][is_kept].tolist(), is_detected[is_kept].tolist(), strict=True)
    return sorted(Line._make((*values, detected)) for values, detected in rows)


def fit_spectrum(
    wavelength: Floats,
    flux: Floats,
    error: Floats,
    wanted: Floats,
    width: float,
    prior: WidthPrior,
    sigmas: float,
    order: int,
) -> Spectrum:
    """Broad bands; then lines of about `width` at the `wanted` wavelengths and wherever one stands `sigmas` high;
    then a polynomial through what they leave. A `sigmas` of 0 searches for none.
    """
    known = np.isfinite(flux)
    if known.sum() <= order + 1:
        return Spectrum([], flux * np.nan, flux * np.nan, [], [], flux)
    per_micron = _JANSKY / wavelength**2
    x = wavelength[known]
    y = (flux * per_micron)[known]
    dy = (error * per_micron)[known]
    powers = np.vander((x - x.mean()) / np.ptp(x), order + 1) * per_micron[known, None]
    widest = width * (_WIDEST_FREE if prior == FREE else 1)
    bands = find_bands(x, y, dy, powers, width, sigmas or 5.0)
    bands = [band for band in bands if band.width > widest and (sigmas or _holds(band, wanted).any())]
    for band in bands:
        wanted = wanted[~_holds(band, wanted)]
    broad = _summed(bands, wavelength)
    lines = _narrow_lines(Part(x, y - broad[known], dy, np.full(len(x), width), prior), wanted, sigmas)
    features = (_summed(lines, wavelength) + broad) / per_micron
    weight = 1 / error[known] if (dy > 0).all() else None
    continuum = np.polynomial.Polynomial.fit(x, (flux - features)[known], order, w=weight)(wavelength)
    on_bands = [bool(np.interp(line.centre, wavelength, broad) > _ON_BAND * line.flux / line.width) for line in lines]
    lines, bands = (
        [line._replace(continuum=line.continuum * line.centre**2 / _JANSKY) for line in own] for own in (lines, bands)
    )
    return Spectrum(lines, continuum, continuum + features, bands, on_bands, flux - broad / per_micron)
