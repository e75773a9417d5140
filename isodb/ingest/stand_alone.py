"""ESA's stand-alone products. How their headers name them is not published, so they are known by their structure."""

from typing import Any

import numpy as np
import pyarrow as pa
from astropy.io.fits import HDUList, TableHDU

from isodb.errors import InputError
from isodb.files import fits
from isodb.files.units import flux_factors, in_microns
from isodb.ingest.headers import is_of_observation, product_name, tdt_in
from isodb.schema.cam.instrument import SIDE
from isodb.schema.columns import unit_of
from isodb.schema.lws.instrument import FLUX_UNIT
from isodb.schema.spectra import SURVEYS
from isodb.schema.values import Header
from isodb.store.tables import conform

_USUAL_UNITS = {"LWS": FLUX_UNIT, "SWS": "Jy"}
_TAKEN = ("LSAN", "SWAA")  # codes whose files have other layouts


def has_spectrum(hdu: Any) -> bool:
    """Whether an HDU is a table with the columns WAVE and FLUX."""
    return fits.is_table(hdu) and {"WAVE", "FLUX"} <= {str(name).strip().upper() for name in hdu.columns.names}


def instrument_of(hdus: HDUList, header: Header) -> str | None:
    """LWS or SWS for ASCII tables of WAVE and FLUX, CAM for a lone image of the sky; None for any other file."""
    instrument = str(header.get("INSTRUME", "")).strip()
    if instrument in SURVEYS:
        return instrument if any(isinstance(hdu, TableHDU) and has_spectrum(hdu) for hdu in hdus) else None
    shape = hdus[0].shape
    is_image = len(shape) in (2, 3) and (shape[-2:] == (SIDE, SIDE) or "CRVAL1" in header)
    is_own_input = str(header.get("FILENAME", "")).upper().startswith(("CAMF", "CVF"))
    return "CAM" if instrument == "CAM" and is_image and len(hdus) == 1 and not is_own_input else None


def code_and_tdt(instrument: str, header: Header, base_name: str) -> tuple[str, str] | None:
    """From FILENAME, or else the file's own name, which a download gives as the TDT. None if neither has a TDT."""
    name = product_name(header, base_name)
    if instrument in SURVEYS and is_of_observation(name) and not name.startswith(_TAKEN):
        return name[:-8], name[-8:]
    tdt = tdt_in(name) or tdt_in(base_name)
    return (f"{instrument}_SURVEY", tdt) if tdt else None


def spectrum_tables(hdus: HDUList, instrument: str) -> dict[str, pa.Table]:
    """The points of all the file's tables, in um and Jy. The names of its other columns are not published."""
    if instrument not in SURVEYS:
        return {}
    parts = []
    for number, hdu in enumerate(filter(has_spectrum, hdus), 1):
        table = fits.table_of(hdu)
        wave, flux = (np.array(table[name].to_numpy(), float) for name in ("wave", "flux"))
        wavelength = in_microns(wave, unit_of(table.schema.field("wave")))
        wavelength = np.where(wavelength > 0, wavelength, np.nan)
        unit = unit_of(table.schema.field("flux")) or _USUAL_UNITS[instrument]
        # A flux of exactly 0 was not measured.
        flux_jy = np.where(flux != 0, flux * flux_factors(unit, "Jy", wavelength), np.nan)
        points = {"part": np.full(len(table), number), "wavelength": wavelength, "flux_jy": flux_jy}
        parts.append(conform(SURVEYS[instrument], points))
    rows = pa.concat_tables(parts)
    if rows["flux_jy"].null_count == len(rows):
        raise InputError("its tables hold no point with a wavelength and a flux")
    return {SURVEYS[instrument].name: rows}
