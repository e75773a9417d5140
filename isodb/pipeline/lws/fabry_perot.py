"""Calibrated Fabry-Perot spectra (sections 4.4.6 to 4.4.10, and 6.13 to 6.15)."""

from itertools import pairwise

import numpy as np
import pyarrow as pa
from numpy.polynomial import polynomial

from isodb.algorithms import segments
from isodb.algorithms.arrays import Bools, Floats, Ints, changes, divide, edges
from isodb.algorithms.averaging import clipped_means
from isodb.algorithms.lws import fabry_perot, grating
from isodb.algorithms.lws.fabry_perot import MiniScan
from isodb.algorithms.lws.grating import Measured
from isodb.algorithms.lws.ramps import containing
from isodb.algorithms.statistics import run_means
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.pipeline.lws import optics
from isodb.pipeline.lws.aar import Science
from isodb.pipeline.lws.columns import N_DETECTORS, UNKNOWN, floats, ints, labels, long, shared, wide, wide_flags
from isodb.pipeline.lws.settings import FabryPerotSettings
from isodb.pipeline.lws.spd import subsystems
from isodb.schema.lws.instrument import DETECTORS, ETALONS, FPL_IN_USE

_NAMES = tuple(ETALONS)
_IN_RANGE = np.array([np.isin(DETECTORS, own) for own in ETALONS.values()])  # by etalon and detector
_FAINTEST = 0.01  # transmission under which dividing by the profile gives no flux worth the name


def calibrate(inputs: Inputs) -> Outputs:
    """From the photocurrents of Fabry-Perot ramps to `lws_aar`, and a summary of each mini-scan."""
    ramps = Science(inputs, is_grating=False)
    settings = inputs.settings(FabryPerotSettings)
    group = ramps.group
    groups = edges(changes(ramps.group))
    etalon = _etalons(inputs, ramps)
    coefficients = np.array([floats(inputs.calibration("lcfw"), f"c{power}") for power in range(4)])
    gap = polynomial.polyval(shared(ramps.spd, "fp_position"), coefficients[:, etalon], tensor=False)

    geometry = optics.geometry(inputs.calibration("lcgw"))
    position = run_means(wide(ramps.spd, "grating_position")[:, 0], groups)[0]
    centre = grating.wavelength(position, geometry)
    dispersion = grating.wavelength(position + 1, geometry) - centre
    order = fabry_perot.order(segments.medians(gap, groups)[:, None], centre)
    observed = 2 * gap[:, None] / order[group]
    spectral, in_range = inputs.calibration_as("lcgr", optics.Responses).at(observed)
    throughput = _throughput(inputs.calibration("lctp"), etalon, observed)
    flux, error, systematic = ramps.flux(spectral, throughput)
    bandwidth = optics.bandwidths(inputs.calibration("lcgb")).value

    def usefulness(middle: Floats) -> tuple[Floats, Floats, Bools]:
        profile = fabry_perot.transmission(observed - middle[group], bandwidth)
        peak = np.fmax.reduceat(np.where(in_range & np.isfinite(throughput.value), profile, 0), groups[:-1])
        return profile, peak, peak >= fabry_perot.USEFUL

    shift = shift_error = np.full(len(position), np.nan)
    if settings.remove_profile and settings.fit_shifts:
        averaged = _averaged(ramps, observed, np.where(in_range, flux, np.nan), error, usefulness(centre)[2])
        scans = {
            at: MiniScan(at[0], *points, order[at], centre[at], dispersion[at], bandwidth[at[1]])
            for at, points in averaged.items()
        }
        shift, shift_error = _shifts(inputs, ramps, groups, etalon[groups[:-1]], scans)
    moved = centre + dispersion * np.nan_to_num(shift)[:, None]
    profile, peak, useful = usefulness(moved)
    sides = fabry_perot.side_transmission(observed, order[group], moved[group], bandwidth)
    if settings.side_orders:
        flux = flux - sides * _continuum(divide(flux, profile + sides), groups)[group]
    if settings.remove_profile:
        flux, error, systematic = (
            part / np.where(profile > _FAINTEST, profile, np.nan) for part in (flux, error, systematic)
        )

    columns = ramps.results(observed, (flux, error, systematic), np.isfinite(spectral * throughput.value), in_range)
    least = settings.least_transmission if settings.remove_profile else fabry_perot.USEFUL
    columns["nominal"] = (in_range & useful[group] & (profile >= least)).ravel()
    columns["status"] = columns["status"] + FPL_IN_USE * np.repeat(etalon, N_DETECTORS)
    each_detector = {
        "fp_order": order,
        "grating_wavelength": centre,
        "shift": shift[:, None] * dispersion,
        "shift_err": shift_error[:, None] * np.abs(dispersion),
        "peak_transmission": peak,
        "side_orders": divide(run_means(sides, groups)[0], run_means(np.maximum(profile, _FAINTEST), groups)[0]),
        "useful": useful,
        "profile_removed": np.full(useful.shape, settings.remove_profile),
    }
    return {
        "lws_aar": columns
        | {
            "mode": labels(np.repeat(etalon, N_DETECTORS), _NAMES),
            "wavelength_err": None,
            "transmission": profile.ravel(),
        },
        "lws_miniscans": long(
            {"group_number": group[groups[:-1]], "mode": labels(etalon[groups[:-1]], _NAMES)}, each_detector
        ),
    }


def _etalons(inputs: Inputs, ramps: Science) -> Ints:
    """0 for FPS and 1 for FPL, by ramp. LSPD does not say so in any published way, so other files are asked."""
    modes = ramps.spd["mode"].cast(pa.string()).fill_null("").to_numpy()[::N_DETECTORS]
    etalon = np.select([modes == name for name in _NAMES], [0, 1], UNKNOWN)
    if (etalon == UNKNOWN).any() and inputs.has("headers_lspd"):
        used = [inputs.header("lspd").get(f"LEOH{name}") for name in _NAMES]
        if used.count(True) == 1:
            return np.full(len(etalon), used.index(True))
    if (etalon == UNKNOWN).any() and inputs.has("raw_lsta"):
        history = inputs.table("raw_lsta")
        subsystem = np.append(subsystems(history, inputs.tdt), 0)
        listed = subsystem[containing(ints(history, "csgpikst"), ints(history, "csgpiken"), ramps.itk)]
        etalon = np.select([listed == 3, listed == 4], [0, 1], etalon)
    if (etalon == UNKNOWN).any() and inputs.has("raw_lsan"):
        points = inputs.table("raw_lsan", ["lsanitk", "lsanstat"])
        itk = ints(points, "lsanitk")
        is_long = ints(points, "lsanstat") & FPL_IN_USE > 0
        etalon = np.select([np.isin(ramps.itk, itk[is_long]), np.isin(ramps.itk, itk)], [1, 0], etalon)
    active = wide_flags(ramps.spd, "active")
    etalon = np.where((etalon == UNKNOWN) & (active.sum(axis=1) == 1), _IN_RANGE[1, active.argmax(axis=1)], etalon)
    # A group has one etalon, so a ramp that none of these lists takes that of the others.
    etalon = np.maximum.reduceat(etalon, edges(changes(ramps.group))[:-1])[ramps.group]
    if (etalon == UNKNOWN).any():
        raise InputError(f"LSPD{inputs.tdt} does not tell FPS from FPL; ingest LSTA{inputs.tdt} or LSAN{inputs.tdt}")
    return etalon


def _throughput(table: pa.Table, etalon: Ints, wavelength: Floats) -> Measured:
    """Transmission times resolution element (um), by ramp and detector; NaN where LCTP has no positive one."""
    values = np.full((len(_NAMES), N_DETECTORS, 5), np.nan)
    for row in table.to_pylist():
        own = values[
            _NAMES.index(row["etalon"]),
            DETECTORS.index(row["first_detector"]) : DETECTORS.index(row["last_detector"]) + 1,
        ]
        if np.isfinite(own).any():
            raise InputError(
                f"calibration lctp has two polynomials for {row['etalon']} from {row['first_detector']} on"
            )
        own[:] = [row[name] or 0 for name in ("c0", "c1", "c2", "c3", "relative_err")]
    for used in np.unique(etalon):
        for detector in np.flatnonzero(_IN_RANGE[used] & np.isnan(values[used, :, 0])):
            raise InputError(f"calibration lctp has no polynomial for {_NAMES[used]} on {DETECTORS[detector]}")
    terms = np.moveaxis(values[etalon], 2, 0)
    width = polynomial.polyval(wavelength, terms[:4], tensor=False)
    width = np.where(width > 0, width, np.nan)
    return Measured(width, width * terms[4])


def _continuum(flux: Floats, groups: Ints) -> Floats:
    """The median of each group and detector, among the finite values."""
    medians = np.full((len(groups) - 1, N_DETECTORS), np.nan)
    group = np.repeat(np.arange(len(medians)), np.diff(groups))
    for detector, values in enumerate(flux.T):
        if (known := np.isfinite(values)).any():
            medians[np.unique(group[known]), detector] = segments.medians(values[known], edges(changes(group[known])))
    return medians


def _averaged(
    ramps: Science, wavelength: Floats, flux: Floats, error: Floats, useful: Bools
) -> dict[tuple[int, int], tuple[Floats, Floats, Floats]]:
    """Wavelength, flux and error of each useful mini-scan, by group and detector."""
    ramp, detector = np.nonzero(useful[ramps.group] & np.isfinite(flux) & (error > 0))
    if not len(ramp):
        return {}
    keys = np.array([wavelength[ramp, detector], ramps.group[ramp], detector])
    order = np.lexsort(keys)
    ramp = ramp[order]
    detector = detector[order]
    keys = keys[:, order]
    means = clipped_means(changes(*keys), flux[ramp, detector], error[ramp, detector], 3.0)
    at, group, detector = keys[:, means.run_edges[:-1]]
    return {
        (int(group[a]), int(detector[a])): (at[a:b], means.value[a:b], means.error[a:b])
        for a, b in pairwise(edges(changes(group, detector)))
    }


def _shifts(
    inputs: Inputs, ramps: Science, groups: Ints, etalon: Ints, scans: dict[tuple[int, int], MiniScan]
) -> tuple[Floats, Floats]:
    """Of each setting: from the overlaps of successive mini-scans at one raster position, or else from their skew."""
    place = np.array([shared(ramps.spd, name)[groups[:-1]] for name in ("raster_point", "raster_line")]).T
    pairs = [
        (scan, scans[group + 1, detector])
        for (group, detector), scan in scans.items()
        if (group + 1, detector) in scans and (place[group] == place[group + 1]).all()
    ]
    scatter = inputs.settings(FabryPerotSettings).shift_scatter
    shift, error = fabry_perot.fit_shifts(pairs, len(place), scatter)
    for group in np.flatnonzero(np.isnan(shift)).tolist():
        own = [scans[group, detector] for detector in range(N_DETECTORS) if (group, detector) in scans]
        elements = optics.fp_element(inputs.calibration("lws_resolving_power"), etalon[group], [s.centre for s in own])
        shift[group], error[group] = fabry_perot.shift_from_skew(own, elements.tolist(), scatter)
    return shift, error
