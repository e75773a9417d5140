"""Lines and continuum of a PHT-S spectrum (section 5.5). Wavelengths are in um, and flux densities in Jy."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from isodb.algorithms.arrays import Bools, Floats, divide
from isodb.algorithms.binning import JANSKY
from isodb.algorithms.blends import FWHM_PER_SIGMA
from isodb.algorithms.lines import Line, Shape, fit_line
from isodb.algorithms.pht.bands import find_bands, gaussians

_JANSKY = 1e4 * JANSKY  # W m-2 um-1 at 1 um
_ON_BAND = 0.2
_BASELINE = 8  # line widths


class Spectrum(NamedTuple):
    """The fit of one of PHT-S's two arrays. `continuum` and `model` have a value in Jy for each pixel."""

    lines: list[Line]  # fluxes in W m-2, continua in Jy
    continuum: Floats
    model: Floats
    bands: list[Line]  # resolved features, in the same units
    on_bands: list[bool]  # by line: a band is as high there as a fifth of the line


def _peaks(wavelength: Floats, flux: Floats, error: Floats, width: float, sigmas: float) -> Floats:
    """Where the spectrum stands highest above its running median. The fit decides whether they are lines."""
    size = int(_BASELINE * width / np.median(np.diff(wavelength))) | 1
    height = np.nan_to_num(divide(flux - ndimage.median_filter(flux, size, mode="nearest"), error))
    return wavelength[(height == ndimage.maximum_filter(height, size // 3 | 1)) & (height > 0.7 * sigmas)]


def _holds(band: Line, wavelengths: Floats) -> Bools:
    """Whether the band is what was meant by each."""
    return np.abs(wavelengths - band.centre) < band.width / 4


def fit_spectrum(
    wavelength: Floats, flux: Floats, error: Floats, wanted: Floats, shape: Shape, sigmas: float, order: int
) -> Spectrum:
    """Gaussians at the `wanted` wavelengths and wherever one stands `sigmas` high, each on its local continuum;
    then a polynomial through what they leave. A `sigmas` of 0 searches for none.
    Broad bands are taken out first.
    """
    known = np.isfinite(flux)
    if known.sum() <= order + 1:
        return Spectrum([], flux * np.nan, flux * np.nan, [], [])
    x = wavelength[known]
    y = flux[known]
    dy = error[known]
    wanted = wanted[(x.min() < wanted) & (wanted < x.max())]
    per_micron = _JANSKY / x**2
    powers = np.vander((x - x.mean()) / np.ptp(x), order + 1) * per_micron[:, None]
    bands = find_bands(x, y * per_micron, dy * per_micron, powers, shape.gaussian, sigmas or 5.0)
    bands = [band for band in bands if band.width > shape.widest and (sigmas or _holds(band, wanted).any())]
    broad = np.zeros(len(wavelength))
    for band in bands:
        broad += band.flux * gaussians(wavelength, np.array([band.centre]), np.array([band.width]))[:, 0]
        wanted = wanted[~_holds(band, wanted)]
    y = y - broad[known] / per_micron
    found = _peaks(x, y, dy, shape.gaussian, sigmas) if sigmas else wanted[:0]
    found = found[np.abs(found[:, None] - wanted).min(axis=1, initial=np.inf) > 1.5 * shape.gaussian]
    centres = np.concatenate([wanted, found])
    lines, profiles = [], np.zeros(len(wavelength))
    for which in np.argsort(centres):
        line = fit_line(x, y * per_micron, dy * per_micron, centres, which, shape, shape.gaussian, sigmas or 4.0)
        if line and (which < len(wanted) or (line.detected and line.flux > 0)):
            sigma = line.width / FWHM_PER_SIGMA
            profiles += (
                line.flux * np.exp(-0.5 * ((wavelength - line.centre) / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi))
            )
            lines.append(line._replace(continuum=line.continuum * line.centre**2 / _JANSKY))
    profiles *= wavelength**2 / _JANSKY
    weight = 1 / dy if (dy > 0).all() else None
    continuum = np.polynomial.Polynomial.fit(x, y - profiles[known], order, w=weight)(wavelength)
    on_bands = [bool(np.interp(line.centre, wavelength, broad) > _ON_BAND * line.flux / line.width) for line in lines]
    bands = [band._replace(continuum=band.continuum * band.centre**2 / _JANSKY) for band in bands]
    return Spectrum(lines, continuum, continuum + profiles + broad * wavelength**2 / _JANSKY, bands, on_bands)
