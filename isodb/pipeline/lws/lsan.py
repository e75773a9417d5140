"""ESA's finished spectrum, LSAN, or ISAP's copy of it, as `lws_aar` (sections 7.2.7.1 and 7.2.8)."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from isodb.algorithms.arrays import Bools, Floats, Ints, changes
from isodb.algorithms.constants import SPEED_OF_LIGHT
from isodb.algorithms.lws import fabry_perot, finished, grating
from isodb.algorithms.lws.ramps import containing
from isodb.algorithms.statistics import middle
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.files.units import flux_factors, in_microns
from isodb.pipeline.lws import optics
from isodb.pipeline.lws.columns import N_DETECTORS, UNKNOWN, floats, ints, labels, masked_ramps, nullable
from isodb.pipeline.lws.modes import FP_AOTS, GRATING_AOTS, TRACKING
from isodb.pipeline.lws.starts import SPECTRA
from isodb.pipeline.records import Records
from isodb.schema import isap
from isodb.schema.lws import instrument as lws

_BRIGHTEST = 1e-10  # W cm-2 um-1: a hundred times Jupiter's flux density in these bands, and far under 1 mJy in Jy
_RANGE_SLACK = 1.15  # by which a detector's calibrated points may lie beyond its published range
_USUAL_RAMP = lws.ITK_PER_SECOND // 2
_AS_PLAIN = "read it as a plain spectrum, with `isodb ingest --spectrum FILE --target NAME`"


class _Points(NamedTuple):
    """The file's records. All are of one length."""

    detector: Ints  # 0 for SW1
    mode: Ints  # place in `lws.MODES`
    wavelength: Floats  # um
    flux: Floats  # W cm-2 um-1
    stated_error: Floats  # likewise
    status: Ints


def _modes(aot: str | None, status: Ints, file: str) -> Ints:
    if aot in GRATING_AOTS:
        return np.zeros(len(status), np.int64)
    if aot in FP_AOTS:
        return 1 + (status & lws.FPL_IN_USE > 0)
    raise InputError(f"no header of {file} has an EOHAAOTN of L01 to L04, which tells its mode; {_AS_PLAIN}")


def _read(records: Records, aot: str | None) -> _Points:
    records.need("wave", "flux", "det")
    detector = records.ints("det")
    status = records.ints("status") & 0x7FFFFFFF
    if (outside := (detector < 0) | (detector >= N_DETECTORS)).any():
        raise InputError(f"{records.file} has a detector {detector[outside][0]}, but LWS's are 0 to 9; {_AS_PLAIN}")
    try:
        wavelength = in_microns(records.floats("wave"), records.unit("wave"))
        factor = flux_factors(records.unit("flux"), lws.FLUX_UNIT, wavelength) if records.unit("flux") else 1.0
    except InputError as error:
        raise InputError(f"{records.file}: {error}") from error
    flux = records.floats("flux") * factor
    stated = records.floats("stdev")
    # Only a file in ESA's unit can hold ESA's fractions.
    stated = finished.systematic_error(stated, flux) if np.all(factor == 1) else np.abs(stated * factor)
    return _Points(detector, _modes(aot, status, records.file), wavelength, flux, stated, status)


def _check_plausible(points: _Points, usable: Bools, ranges: pa.Table, file: str) -> None:
    """ISAP lets its users change units and join detectors, and its files need not say so."""
    if not usable.any():
        return
    if (level := middle(np.abs(points.flux[usable]))) > _BRIGHTEST:
        raise InputError(f"{file} has fluxes of {level:.3g}, which cannot be in {lws.FLUX_UNIT}; {_AS_PLAIN}")
    start, end = (floats(ranges, name)[points.detector] for name in ("nominal_start", "nominal_end"))
    astray = (points.wavelength < start / _RANGE_SLACK) | (points.wavelength > end * _RANGE_SLACK)
    if astray[usable].mean() > 0.5:
        raise InputError(f"{file} has wavelengths that its detectors cannot have seen; {_AS_PLAIN}")


def _time_keys(records: Records, detector: Ints) -> Ints:
    """UNKNOWN throughout if they do not tell the ramps apart, as after averaging in ISAP."""
    itk = records.ints("itk", UNKNOWN)
    is_distinct = changes(np.sort(itk * N_DETECTORS + detector)).sum() > 0.9 * len(itk)
    return itk if is_distinct else np.full(len(itk), UNKNOWN)


def _masked(inputs: Inputs, records: Records, itk: Ints, detector: Ints) -> Bools:
    """By a row of `cal_masks`, or in ISAP."""
    masks = inputs.calibration("masks")
    in_isap = records.ints("flag") & isap.MASKED > 0
    if not len(masks):
        return in_isap
    times = np.unique(itk)
    if (itk == UNKNOWN).any() and (masks["itk_start"].null_count + masks["itk_end"].null_count < 2 * len(masks)):
        raise InputError(f"a mask names time keys, which {records.file} does not have")
    length = min(np.diff(times).min(), _USUAL_RAMP) if len(times) > 1 else _USUAL_RAMP
    by_mask = masked_ramps(itk, itk + length - 1, masks)[np.arange(len(itk)), detector]
    return by_mask | in_isap


def _grating_positions(inputs: Inputs, itk: Ints) -> Floats:
    """Where the grating rested during each Fabry-Perot ramp; NaN unless LSPD or LGIF says."""
    if inputs.has("raw_lspd"):
        ramps = inputs.table("raw_lspd", ["gpsctkey", "lspdglvp"]).sort_by("gpsctkey")
        start = end = ints(ramps, "gpsctkey")
        position = floats(ramps, "lspdglvp")
    elif inputs.has("raw_lgif") and {"lgifitks", "lgifitke", "lgifgpos"} <= set(inputs.table("raw_lgif").column_names):
        groups = inputs.table("raw_lgif").sort_by("lgifitks")
        start = ints(groups, "lgifitks")
        end = ints(groups, "lgifitke")
        position = floats(groups, "lgifgpos")
    else:
        return np.full(len(itk), np.nan)
    found = np.append(position, np.nan)[containing(start, end, itk)]
    return np.where(found > 0, found, np.nan)


def _transmission(inputs: Inputs, points: _Points, itk: Ints) -> Floats:
    """Of the grating's profile at each Fabry-Perot point; NaN where the grating's position is not known."""
    position = _grating_positions(inputs, itk)
    if np.isnan(position).all():
        return position
    centres = grating.wavelength(position, optics.geometry(inputs.calibration("lcgw")))
    centre = centres[np.arange(len(itk)), points.detector]
    heliocentric = centre * (1 + np.mean(inputs.facts["velocity"] or 0) / SPEED_OF_LIGHT)
    bandwidth = floats(inputs.calibration("lcgb"), "bandwidth")[points.detector]
    return fabry_perot.transmission(points.wavelength - heliocentric, bandwidth)


def _is_aimed(points: _Points, transmission: Floats) -> Bools:
    """Which Fabry-Perot points lie near the centre of the grating's profile, as far as the files tell."""
    has_etalon = (points.detector >= len(lws.ETALONS["FPS"])) == (points.mode == lws.MODES.index("FPL"))
    active = points.status & lws.ACTIVE > 0
    # The published wavelengths are good to a quarter of the profile's width, and the active bit is better.
    return active if active.any() else has_etalon & ~(transmission < fabry_perot.USEFUL)


def _fp_groups(points: _Points, valid: Bools, places: list[Ints], scans: list[Ints], resolution: Floats) -> Ints:
    group = np.full(len(valid), UNKNOWN)
    for detector in np.unique(points.detector[valid]):
        own = valid & (points.detector == detector)
        keys = [key[own] for key in (*places, points.mode)]
        group[own] = finished.miniscan_numbers(
            keys, [key[own] for key in scans], points.wavelength[own], resolution[own]
        )
    return group


def convert(inputs: Inputs) -> Outputs:
    """The file has no statistical errors, so they come from the scatter between its scans."""
    table = next(name for name in SPECTRA if name in inputs.names)
    records = Records(f"LSAN{inputs.tdt}", inputs.table(table), isap.LSAN)
    points = _read(records, inputs.facts["aot"])
    itk = _time_keys(records, points.detector)
    masked = _masked(inputs, records, itk, points.detector)
    valid = finished.is_valid(points.status, points.wavelength, points.flux) & ~masked
    nominal = points.status & lws.POOR_RESPONSE == 0
    _check_plausible(points, valid & nominal, inputs.calibration("lws_ranges"), records.file)

    raster = [records.ints("rpid", 1, element) for element in (0, 1)]
    places = [np.ones_like(itk)] if inputs.facts["attitude_type"] == TRACKING else raster
    line = records.ints("line")
    scan = records.ints("scnt")
    direction = records.ints("sdir", UNKNOWN)
    if inputs.facts["aot"] in GRATING_AOTS:
        resolution = floats(inputs.calibration("lcgb"), "bandwidth")[points.detector]
        group: Ints = np.cumsum(changes(*places, line)) - 1
        transmission = None
        parts = [*places, points.detector, nominal]
    else:
        resolution = optics.fp_element(inputs.calibration("lws_resolving_power"), points.mode == 2, points.wavelength)
        group = _fp_groups(points, valid, [*places, line], [scan, direction], resolution)
        transmission = _transmission(inputs, points, itk)
        nominal &= _is_aimed(points, transmission)
        parts = [group, points.detector]

    step = np.full(len(valid), UNKNOWN)
    noise = np.full(len(valid), np.nan)
    step[valid], noise[valid] = finished.positions_and_noise(
        [key[valid] for key in parts], points.wavelength[valid], points.flux[valid], resolution[valid]
    )
    columns = {
        "itk": nullable(itk),
        "detector": labels(points.detector, lws.DETECTORS),
        "wavelength": np.where(points.wavelength > 0, points.wavelength, np.nan),
        "flux": np.where(valid, points.flux, np.nan),
        # A point that ISAP has averaged stands alone, and has its own error.
        "flux_err": np.where(valid & np.isnan(noise), points.stated_error, noise),
        "flux_sys_err": np.where(valid, points.stated_error, np.nan),
        "wavelength_err": records.floats("waveu"),
        "valid": valid,
        "nominal": nominal,
        "fixed_dark": None,
        "drift_corrected": None,
        "status": points.status | lws.INVALID_FLUX * ~valid,
        "group_number": nullable(group),
        "scan": scan,
        "direction": pa.array(direction, mask=(direction != 0) & (direction != 1)),
        "raster_point": raster[0],
        "raster_line": raster[1],
        "line": line,
        "mode": labels(points.mode, lws.MODES),
        "transmission": transmission,
        "mechanism_step": nullable(step),
    }
    return {"lws_aar": columns}
