"""Calibrated grating spectra (sections 4.4.3 to 4.4.10, and 7.2.8)."""

from itertools import pairwise

import numpy as np
import pyarrow as pa

from isodb.algorithms.arrays import Bools, Floats, Ints, changes, edges
from isodb.algorithms.lws import grating
from isodb.algorithms.lws.grating import Measured
from isodb.errors import InputError
from isodb.pipeline.lws.columns import floats, grating_rows, ints, long, shared, valid_currents, wide, wide_flags
from isodb.pipeline.step import Inputs, Outputs
from isodb.schema import lws

_COPIED = ("itk", "detector", "scan", "direction", "raster_point", "raster_line", "line")
_USED = ("mode", "photocurrent", "photocurrent_err", "valid", "status", "active")


def calibrate(inputs: Inputs) -> Outputs:
    spd = grating_rows(inputs.table("lws_spd", [*_COPIED, *_USED, "grating_position", "grating_position_err"]))
    groups, scans = inputs.table("lws_groups"), inputs.table("lws_scans")
    itk = shared(spd, "itk")
    group, scan = (np.searchsorted(shared(table, "itk_start"), itk, "right") - 1 for table in (groups, scans))

    geometry = _geometry(inputs.calibration("lcgw"))
    position = wide(spd, "grating_position")[:, 0]
    observed = grating.wavelength(position, geometry)
    shifted = grating.wavelength(position + wide(spd, "grating_position_err")[:, 0], geometry)
    spectral, nominal = _spectral_response(inputs.calibration("lcgr"), observed)

    current = Measured(valid_currents(spd), wide(spd, "photocurrent_err"))
    dark = Measured(wide(scans, "dark")[scan], wide(scans, "dark_err")[scan])
    rate = wide(groups, "drift")[group]
    elapsed = (itk - shared(groups, "itk_reference")[group])[:, None] / lws.ITK_PER_SECOND
    widths = inputs.calibration("lcgb")
    flux, error, systematic = grating.flux(
        current,
        dark,
        Measured(wide(groups, "response")[group], wide(groups, "response_err")[group]),
        1 + np.nan_to_num(rate) * elapsed,
        spectral,
        # The published widths come without an error.
        Measured(floats(widths, "bandwidth"), np.nan_to_num(floats(widths, "bandwidth_err"))),
    )

    margin = inputs.parameters["negative_sigmas"] * np.nan_to_num(current.error)
    too_negative = current.value < -np.abs(dark.value) - margin
    # Where the response all but vanishes, a flux can exceed what its column holds.
    valid = (np.fmax(np.abs(flux), systematic) < np.finfo(np.float32).max) & np.isfinite(flux) & ~too_negative
    status = (
        ints(spd, "status").reshape(valid.shape)
        + lws.INVALID_FLUX * ~valid
        + lws.NO_RESPONSE * np.isnan(spectral)
        + lws.ACTIVE * wide_flags(spd, "active")
        + lws.POOR_RESPONSE * ~nominal
        + lws.INVALID_PHOTOCURRENT * too_negative
    )
    columns = long(
        {"group_number": group},
        {
            "wavelength": observed * _doppler_factor(inputs, itk)[:, None],
            "wavelength_err": np.abs(shifted - observed),
            "flux": np.where(valid, flux, np.nan),
            "flux_err": np.where(valid, error, np.nan),
            "flux_sys_err": np.where(valid, systematic, np.nan),
            "valid": valid,
            "nominal": nominal,
            "fixed_dark": wide_flags(scans, "fixed_dark")[scan],
            "drift_corrected": np.isfinite(rate),
            "status": status,
        },
    )
    return {"lws_aar": columns | {name: spd[name] for name in _COPIED}}


def _geometry(table: pa.Table) -> grating.Geometry:
    coefficients = np.nan_to_num([floats(table, f"c{power}") for power in range(5)])
    return grating.Geometry(coefficients, *(floats(table, name) for name in ("angle", "grating_order", "lines")))


def _spectral_response(table: pa.Table, wavelength: Floats) -> tuple[Floats, Bools]:
    """The response at each wavelength, and whether that lies in the detector's nominal range."""
    tabulated, response = floats(table, "wavelength"), floats(table, "response")
    bounds = edges(changes(table["detector"].combine_chunks().indices.to_numpy()))
    spectral = [
        grating.spectral_response(at, tabulated[start:stop], response[start:stop])
        for at, (start, stop) in zip(wavelength.T, pairwise(bounds), strict=True)
    ]
    low, high = (floats(table, name)[bounds[:-1]] for name in ("nominal_start", "nominal_end"))
    return np.column_stack(spectral), (wavelength >= low) & (wavelength <= high)


def _doppler_factor(inputs: Inputs, itk: Ints) -> Floats:
    if not inputs.parameters["velocity_correction"]:
        return np.ones(len(itk))
    if inputs.facts["velocity"] is None:
        raise InputError(
            f"no header gives the velocities TREFDOP1 to 3; ingest LSPD{inputs.tdt} or LSAN{inputs.tdt}, "
            "or set lws_aar.velocity_correction to false"
        )
    samples = (np.array(inputs.facts[name]) for name in ("velocity_itk", "velocity"))
    return grating.doppler_factor(itk.astype(float), *samples)
