"""Spectra and images in the units that files state."""

from typing import Any

import numpy as np
from astropy import units
from numpy.typing import NDArray

from isodb.errors import InputError
from isodb.files.tables import parse_unit

_Values = NDArray[np.floating]


def in_microns(values: _Values, stated: str) -> _Values:
    """Wavelengths, wavenumbers or frequencies as um. Without a stated unit, they are taken to be that already."""
    if not stated:
        return values
    try:
        with np.errstate(divide="ignore"):
            return (values * parse_unit(stated)).to_value(units.um, units.spectral())
    except units.UnitsError:
        raise InputError(f"its wavelengths are in {stated}, which does not convert to um") from None


def flux_factors(stated: str, wanted: str, wavelength: _Values) -> _Values:
    """What turns flux densities at these wavelengths (um) from the `stated` unit into the `wanted` one."""
    try:
        with np.errstate(divide="ignore", invalid="ignore"):
            ones = np.ones(len(wavelength)) * parse_unit(stated)
            return ones.to_value(wanted, units.spectral_density(wavelength * units.um))
    except units.UnitsError:
        raise InputError(f"its fluxes are in {stated}, which does not convert to {wanted}") from None


def brightness_factor(stated: str, wcs: Any) -> float:
    """To MJy/sr. NaN unless the unit is a surface brightness, or a flux density per pixel of an astropy WCS."""
    try:
        given = parse_unit("MJy/sr" if stated == "MJY/SR" else stated.replace("**", "^"))
        if wcs is not None and given.is_equivalent("Jy/pixel"):
            given = given * units.pixel / wcs.proj_plane_pixel_area()
        return float((1 * given).to_value("MJy/sr"))
    except (InputError, ValueError):
        return np.nan
