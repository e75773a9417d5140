"""ESA's finished spectrum, SWAA, or ISAP's copy of it, as `sws_aar`."""

import numpy as np
import pyarrow as pa

from isodb.algorithms.arrays import Bools, Floats, Ints, edges_of, owners, sums
from isodb.algorithms.sws import points
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.files.units import flux_factors, in_microns
from isodb.pipeline.records import Records
from isodb.pipeline.sws import SPECTRA
from isodb.pipeline.sws.masks import masked
from isodb.schema import isap
from isodb.schema.sws import instrument as sws
from isodb.schema.sws.tables import AAR

_FAINTEST = 1e-6  # Jy: far below SWS's noise, and far above any flux in W cm-2 um-1
_BAND_COLUMNS = ("first_detector", "last_detector", "grating_order", "aperture", "nominal_start", "nominal_end")


def bands_of(inputs: Inputs, wavelength: Floats, detector: Ints, flag: Ints, status: Ints) -> tuple[pa.Array, Bools]:
    """The name of each point's band, and whether the point (um) lies within that band's range."""
    table = inputs.calibration("sws_bands")
    bands = points.Bands(*(table[name].to_numpy() for name in _BAND_COLUMNS))
    number = points.band_numbers(bands, wavelength, detector, points.grating_order(flag), status & sws.APERTURE)
    nominal = (number >= 0) & (wavelength >= bands.start[number]) & (wavelength < bands.end[number])
    names = table["band"].cast(pa.string()).combine_chunks()
    return pa.DictionaryArray.from_arrays(pa.array(number, pa.int32(), mask=number < 0), names), nominal


def _fluxes(records: Records, files: Ints, wavelength: Floats) -> tuple[Floats, Floats]:
    """In Jy. ESA's files give the error in uV/s, which is of no use, or else in the unit of the flux."""
    unit = records.unit("flux") or "Jy"
    flux = records.floats("flux") * flux_factors(unit, "Jy", wavelength)
    is_measured = np.isfinite(flux) & (flux != 0)
    if (2 * sums(is_measured & (np.abs(flux) < _FAINTEST), files) > sums(is_measured, files)).any():
        raise InputError(
            f"its fluxes of {np.median(np.abs(flux[is_measured])):.3g} cannot be in Jy; "
            "read it as a plain spectrum, with `isodb ingest --spectrum FILE --target NAME --flux-unit UNIT`"
        )
    try:
        return flux, records.floats("stdev") * flux_factors(records.unit("stdev") or unit, "Jy", wavelength)
    except InputError:
        return flux, np.full(len(flux), np.nan)


def convert(inputs: Inputs) -> Outputs:
    """From SWAA to `sws_aar` in Jy, with each point's band, and whether its flags allow its use."""
    table = next(name for name in SPECTRA if name in inputs.names)
    records = Records(f"SWAA{inputs.tdt}", inputs, table, isap.SWAA)
    files = edges_of(inputs.lengths(table))
    records.need("wave", "flux")
    try:
        wavelength = in_microns(records.floats("wave"), records.unit("wave"))
        wavelength = np.where(wavelength > 0, wavelength, np.nan)
        flux, error = _fluxes(records, files, wavelength)
    except InputError as cause:
        raise InputError(f"{records.file}: {cause}") from cause
    itk, detector, flag, status = (records.ints(name) for name in ("itk", "det", "flag", "status"))
    band, nominal = bands_of(inputs, wavelength, detector, flag, status)
    valid = (
        points.is_usable(flag, status, files) & np.isfinite(flux) & ~masked(inputs, wavelength, itk, detector, files)
    )
    if ((sums(valid, files) > 0) & (sums(valid & nominal, files) == 0)).any():
        raise InputError(f"{records.file} has no valid point within the range of its detector's bands")
    columns = {
        "tdt": owners(files),
        "itk": itk,
        "detector": detector,
        "band": band,
        "wavelength": wavelength,
        "flux_jy": np.where(valid, flux, np.nan),
        "flux_err_jy": np.where(valid & (error > 0), error, np.nan),
        "valid": valid,
        "nominal": nominal,
        "direction": records.ints("sdir"),
        "line": records.ints("line"),
        "flag": flag & 0x7FFFFFFF,
    }
    return {AAR.name: columns}
