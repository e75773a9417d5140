"""ESA's finished spectrum, LSAN, or ISAP's copy of it, as `lws_aar` (sections 7.2.7.1 and 7.2.8)."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from isodb.algorithms import segments
from isodb.algorithms.arrays import (
    Bools,
    Floats,
    Ints,
    changes,
    edges,
    edges_of,
    numbered,
    owners,
    spread,
    starts_of,
    sums,
)
from isodb.algorithms.constants import SPEED_OF_LIGHT
from isodb.algorithms.lws import fabry_perot, finished, grating
from isodb.algorithms.lws.ramps import containing
from isodb.algorithms.statistics import middle
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.files.tables import parse_unit
from isodb.files.units import flux_factors, in_microns
from isodb.pipeline.lws import lsan_headers, optics
from isodb.pipeline.lws.columns import N_DETECTORS, UNKNOWN, floats, hit_by, ints, labels, masks_of, nullable
from isodb.pipeline.lws.modes import GRATING_AOTS, STANDARD_AOTS, TRACKING
from isodb.pipeline.lws.starts import SPECTRA
from isodb.pipeline.records import Records
from isodb.schema import isap
from isodb.schema.lws import instrument as lws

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


def _holds_grating(inputs: Inputs, records: Records, files: Ints, detector: Ints, status: Ints) -> bool:
    """For files whose AOT does not tell their mode: by their keywords, status words and wavelengths."""
    wavelength = records.floats("wave")
    is_fpl = status & lws.FPL_IN_USE > 0
    has_etalon = lsan_headers.names_etalon(inputs) | (sums(is_fpl, files) > 0)
    has_grating = lsan_headers.is_photometric(inputs) & ~has_etalon
    for number, own in enumerate(map(slice, files[:-1], files[1:])):
        grating_moves, etalon_moves = finished.moving(detector[own], np.where(is_fpl[own], np.nan, wavelength[own]))
        has_grating[number] |= grating_moves
        has_etalon[number] |= etalon_moves
    name = f"{records.file} is of {inputs.facts['aot'] or 'no AOT'}, not of L01 to L04, and"
    if has_grating.any() and has_etalon.any():
        raise InputError(f"{name} has signs of both the grating and a Fabry-Perot; {_AS_PLAIN}")
    if not (has_grating | has_etalon).all():
        raise InputError(f"{name} neither its keywords nor its wavelengths tell its mode; {_AS_PLAIN}")
    if has_etalon.any() and not sums(status & lws.ACTIVE > 0, files).all():
        raise InputError(
            f"{name} has Fabry-Perot scans without an active detector, which the grating's profile distorts; "
            f"{_AS_PLAIN}"
        )
    return bool(has_grating.all())


def _read(inputs: Inputs, records: Records, files: Ints) -> _Points:
    records.need("wave", "flux", "det")
    detector = records.ints("det")
    status = records.ints("status") & 0x7FFFFFFF
    if (outside := (detector < 0) | (detector >= N_DETECTORS)).any():
        raise InputError(f"{records.file} has a detector {detector[outside][0]}, but LWS's are 0 to 9; {_AS_PLAIN}")
    aot = inputs.facts["aot"]
    is_grating = (
        aot in GRATING_AOTS if aot in STANDARD_AOTS else _holds_grating(inputs, records, files, detector, status)
    )
    lsan_headers.check_calibrated(inputs, is_grating)
    mode = np.zeros(len(status), np.int32) if is_grating else 1 + (status & lws.FPL_IN_USE > 0)
    try:
        # astropy would take such a unit for wavelength times flux density.
        if not is_grating and records.unit("flux") and parse_unit(records.unit("flux")).is_equivalent("W cm-2"):
            raise InputError(
                f"its Fabry-Perot fluxes are in {records.unit('flux')} and so no flux densities, as before OLP 8; "
                "fetch the archive's final product"
            )
        wavelength = in_microns(records.floats("wave"), records.unit("wave"))
        factor = flux_factors(records.unit("flux"), lws.FLUX_UNIT, wavelength) if records.unit("flux") else 1.0
    except InputError as error:
        raise InputError(f"{records.file}: {error}") from error
    flux = records.floats("flux") * factor
    stated = records.floats("stdev")
    # Only a file in ESA's unit can hold ESA's fractions.
    stated = finished.systematic_error(stated, flux, files) if np.all(factor == 1) else np.abs(stated * factor)
    return _Points(detector, mode, wavelength, flux, stated, status)


def _check_plausible(points: _Points, usable: Bools, files: Ints, ranges: pa.Table, file: str) -> None:
    """ISAP lets its users change units and join detectors, and its files need not say so."""
    n_usable = sums(usable, files)
    if (2 * sums(usable & (np.abs(points.flux) > lws.BRIGHTEST), files) > n_usable).any():
        level = middle(np.abs(points.flux[usable]))
        raise InputError(f"{file} has fluxes of {level:.3g}, which cannot be in {lws.FLUX_UNIT}; {_AS_PLAIN}")
    start, end = floats(ranges, "nominal_start") / _RANGE_SLACK, floats(ranges, "nominal_end") * _RANGE_SLACK
    astray = (points.wavelength < start[points.detector]) | (points.wavelength > end[points.detector])
    if (2 * sums(astray & usable, files) > n_usable).any():
        raise InputError(f"{file} has wavelengths that its detectors cannot have seen; {_AS_PLAIN}")


def _time_keys(records: Records, detector: Ints, files: Ints) -> Ints:
    """UNKNOWN throughout a file in which they do not tell the ramps apart, as after averaging in ISAP."""
    itk = records.ints("itk", UNKNOWN)
    ramp = itk.astype(np.int64) * N_DETECTORS + detector
    is_distinct = changes(ramp[segments.rising(ramp, files)]) | starts_of(files)
    return np.where(spread(sums(is_distinct, files) > 0.9 * np.diff(files), files), itk, UNKNOWN)


def _masked(inputs: Inputs, records: Records, itk: Ints, detector: Ints, files: Ints) -> Bools:
    """By a row of `cal_masks`, or in ISAP."""
    masked = records.ints("flag") & isap.MASKED > 0
    for number, masks in masks_of(inputs).items():
        own = slice(files[number], files[number + 1])
        if itk[own][0] == UNKNOWN and any((mask["itk_start"], mask["itk_end"]) != (None, None) for mask in masks):
            raise InputError(f"a mask names time keys, which {records.file} does not have")
        length = np.diff(np.unique(itk[own])).min(initial=_USUAL_RAMP)
        hit = hit_by(masks, itk[own], itk[own] + np.int64(length - 1))
        masked[own] |= hit[np.arange(len(hit)), detector[own]]
    return masked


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


def _miniscans(
    inputs: Inputs, points: _Points, itk: Ints, valid: Bools, places: list[Ints], scans: list[Ints]
) -> tuple[Ints, Floats, Bools]:
    """Of one Fabry-Perot observation: each point's mini-scan, the grating's transmission, and whether it is aimed."""
    resolution = optics.fp_element(inputs.calibration("lws_resolving_power"), points.mode == 2, points.wavelength)
    rows, shared = segments.sorted_runs(np.array([0, len(valid)]), valid, points.detector)
    keys = [key[rows] for key in (points.detector, *places, points.mode)]
    number = finished.miniscan_numbers(keys, [key[rows] for key in scans], points.wavelength[rows], resolution[rows])
    detectors = edges(shared == 0)
    group = np.full(len(valid), UNKNOWN)
    group[rows] = number - spread(number[detectors[:-1]], detectors)
    transmission = _transmission(inputs, points, itk)
    return group, transmission, _is_aimed(points, transmission)


def convert(inputs: Inputs) -> Outputs:
    """The files have no statistical errors, so they come from the scatter between their scans."""
    table = next(name for name in SPECTRA if name in inputs.names)
    records = Records(f"LSAN{inputs.tdt}", inputs, table, isap.LSAN)
    files = edges_of(inputs.lengths(table))
    points = _read(inputs, records, files)
    itk = _time_keys(records, points.detector, files)
    masked = _masked(inputs, records, itk, points.detector, files)
    valid = finished.is_valid(points.status, points.wavelength, points.flux) & ~masked
    nominal = points.status & lws.POOR_RESPONSE == 0
    _check_plausible(points, valid & nominal, files, inputs.calibration("lws_ranges"), records.file)

    raster = [records.ints("rpid", 1, element) for element in (0, 1)]
    places = [] if inputs.facts["attitude_type"] == TRACKING else raster
    line = records.ints("line")
    scan = records.ints("scnt")
    direction = records.ints("sdir", UNKNOWN)
    if not points.mode.any():
        resolution = floats(inputs.calibration("lcgb"), "bandwidth")[points.detector]
        group = numbered(changes(*places, line), files)
        transmission = None
        parts = [*places, points.detector, nominal]
    else:
        resolution = optics.fp_element(inputs.calibration("lws_resolving_power"), points.mode == 2, points.wavelength)
        found = []
        for one, own in zip(inputs.each(), map(slice, files[:-1], files[1:]), strict=True):
            keys = ([key[own] for key in keys] for keys in ([*places, line], [scan, direction]))
            found.append(_miniscans(one, _Points._make(values[own] for values in points), itk[own], valid[own], *keys))
        group, transmission, is_aimed = map(np.concatenate, zip(*found, strict=True))
        nominal &= is_aimed
        parts = [group, points.detector]

    step, noise = finished.positions_and_noise(files, valid, parts, points.wavelength, points.flux, resolution)
    columns = {
        "tdt": owners(files),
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
        "status": np.where(valid, points.status, points.status | lws.INVALID_FLUX),
        "group_number": nullable(group),
        "scan": scan,
        "direction": nullable(np.where((direction == 0) | (direction == 1), direction, UNKNOWN)),
        "raster_point": raster[0],
        "raster_line": raster[1],
        "line": line,
        "mode": labels(points.mode, lws.MODES),
        "transmission": transmission,
        "mechanism_step": nullable(step),
    }
    return {"lws_aar": columns}
