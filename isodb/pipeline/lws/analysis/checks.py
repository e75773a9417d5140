"""What an observation's own data say against its spectrum, detector by detector."""

from typing import NamedTuple

import numpy as np
import polars as pl

from isodb.algorithms import segments, splits
from isodb.algorithms.arrays import (
    Bools,
    Floats,
    changes,
    divide,
    edges,
    reduced,
    starts_of,
    sums,
)
from isodb.algorithms.binning import to_jansky
from isodb.algorithms.lws import checks, groups, smoothness
from isodb.algorithms.splits import Split
from isodb.engine.step import Inputs, Outputs
from isodb.pipeline import problems
from isodb.pipeline.lws import summaries
from isodb.pipeline.lws.analysis import points
from isodb.pipeline.lws.analysis.detectors import Detectors
from isodb.pipeline.lws.analysis.points import DETECTOR, PLACE, SPECTRUM
from isodb.pipeline.lws.analysis.scan_checks import own_ramps, remembered_by
from isodb.pipeline.lws.analysis.stretches import ALSO_SEEN, DEEPEST_FRINGE
from isodb.pipeline.lws.columns import N_DETECTORS, ramp_edges, valid_currents, wide, wide_flags
from isodb.schema.lws.analysis import CHECKS
from isodb.schema.lws.instrument import DETECTORS, ITK_PER_SECOND, WARMING
from isodb.schema.problems import Problem

_SAGGING = DETECTORS[5:9]  # section 5.7
_LARGEST_SAG = 0.03  # that an error may allow for, where it cannot be measured
_LEFT_BY_SHORT_RAMPS = 0.5  # share of the sag
_FAINT_JY = 50.0  # under this no ramp sags, whatever a few noisy ones suggest
# Relative errors of Fabry-Perot fluxes, which the Handbook finds good to 30% (5.6.4). Points lose 10% or more to the
# grating's profile (6.14), and the scans are too short to show a source to be off the axis.
_PROFILE_LEFT_IN, _PROFILE_REMOVED = 0.1, 0.05
_ONE_TEST = 0.6  # of the significance that is certain
_STEP_SIGMAS = 4.0  # for a step between detectors that overlap: there are nine, and each dark rests on few ramps


def _is_unexplained(own: Detectors, lag: Split) -> Bools:
    """Whether fringes were removed, and the user has not said that the source is extended, or where it lies."""
    removed = own.largest("lws_defringed", pl.col("fringe").fill_nan(None).abs(), DETECTOR)
    # Memory makes ripples of the response's own, about as deep as the directions differ.
    is_fringed = own.total(removed > own.settings.least_effect + np.nan_to_num(lag.excess), PLACE) > 0
    is_placed = own.largest("lws_on_axis", pl.col("beam") != 1, PLACE) > 0
    return is_fringed & ~is_placed & (not own.inputs.uses("lws_beam"))


def _fringes(own: Detectors) -> Floats:
    """The largest relative amplitude that is seen; NaN where no fit can tell."""
    found = own.continua.fringes()
    is_fitted = reduced(np.maximum, np.abs(found.relative), found.edges) < DEEPEST_FRINGE
    sigmas = np.where(is_fitted, found.significance, 0)
    pieces = found.edges.searchsorted(own.points)
    is_certain = own.continua.is_fringed(found, own.settings.least_sigmas)
    mean, square = (sums(found.relative**power, found.edges) / np.diff(found.edges) for power in (1, 2))
    amplitude = np.where(is_fitted, np.sqrt(2 * np.maximum(square - mean**2, 0)) * (sigmas >= ALSO_SEEN), np.nan)
    return reduced(np.fmax, amplitude * is_certain, pieces)


def _sags(own: Detectors) -> Floats:
    """The share that bright ramps still lose after the set's corrections; NaN without raw files."""
    inputs = own.inputs
    if not inputs.has("lws_spd"):
        return np.full(len(own.keys), np.nan)
    spd, observations = inputs.table("lws_spd", ["sag", "photocurrent", "valid"]), ramp_edges(inputs, "lws_spd")
    loss = wide(spd, "sag")
    is_known = reduced(np.logical_or, np.isfinite(loss).ravel(), observations * N_DETECTORS, False)
    sag = np.where(is_known[:, None], checks.sag(loss, valid_currents(spd), observations), np.nan)
    for table, left in (("lws_quarter_second", _LEFT_BY_SHORT_RAMPS), ("lws_strong_source", 0)):
        if inputs.has(table):
            sag *= np.where(sums(wide_flags(inputs.table(table, ["corrected"]), "corrected"), observations), left, 1)
    return sag[own.observation, own.number]


def _response_errors(own: Detectors) -> Floats:
    """Relative; NaN where they are not known."""
    if not own.inputs.has("lws_groups"):
        return np.full(len(own.keys), np.nan)
    rows = own.inputs.frame("lws_groups", ["detector", "response", "response_err"])
    relative = (pl.col("response_err") / pl.col("response")).fill_nan(None).median()
    usual = rows.group_by("tdt", "detector").agg(relative)
    return own.keys.join(usual, ["tdt", "detector"], "left", maintain_order="left")["response_err"].to_numpy()


def _flash_errors(own: Detectors) -> Floats:
    """The relative error that a bad flash has left in a finished product, as far as LIAC shows it."""
    if own.inputs.has("lws_spd") or not own.inputs.has("raw_liac"):
        return np.zeros(len(own.keys))
    outer = np.array([summaries.outer_flashes(one) for one in own.inputs.each()])
    time, response, error = outer[own.observation, :, :, own.number].transpose(1, 2, 0)
    responses = groups.Bracket(response[0], response[1], time[0], time[1], error.max(axis=0))
    unknown = np.full(len(own.keys), np.nan)
    doubted = groups.doubt_flashes(responses, unknown, unknown, ITK_PER_SECOND)
    return np.nan_to_num(np.sqrt(doubted.error**2 - responses.error**2) / responses.before)


class _Neighbours(NamedTuple):
    """What the other detectors say against each."""

    mismatch: Split
    scatter: Floats  # relative error of its scale
    ripple: Split


def _by_overlaps(own: Detectors) -> _Neighbours:
    ratio, error, shared = own.continua.overlaps()
    step, error = np.log(ratio), np.hypot(error, shared)
    error = np.where(error < 0.2, error, np.nan)
    whole = splits.compare_groups(np.indices(step.shape)[0], len(step), step, error)
    sides = own.spectrum[:, None], own.number[:, None] + np.arange(2)
    beside = (np.pad(values, [(0, 0), (1, 1)], constant_values=np.nan)[sides] for values in (step, error))
    mismatch = splits.compare_groups(np.indices(sides[1].shape)[0], len(own.keys), *beside)
    return _Neighbours(mismatch, whole.excess[own.spectrum] / np.sqrt(2), Split(*np.zeros((2, len(own.keys)))))


def _by_smoothness(own: Detectors) -> _Neighbours:
    """For short scans, which seldom overlap."""
    rows = own.continua.rows
    is_apart = np.abs(np.diff(rows["wavelength"].to_numpy(), prepend=0)) > 2 * rows["resolution"].to_numpy()
    scans = edges(is_apart | starts_of(own.points))
    detector = own.points.searchsorted(scans[:-1], "right") - 1
    darks = sums(np.nan_to_num(rows["flux_sys_err"].to_numpy()), scans) / np.diff(scans)
    spectra = edges(changes(own.spectrum[detector]))
    found = smoothness.roughness(own.continua.cut(rows, scans), spectra, darks, own.settings.grating_period)
    # A detector's scans share its dark, so together they are no surer than one.
    n_scans = np.bincount(detector, np.isfinite(found.step))[detector]
    steps = splits.compare_groups(detector, len(own.keys), found.step, found.step_err * np.sqrt(n_scans))
    scatter = np.sqrt(own.total(steps.excess**2, SPECTRUM) / own.total(np.ones(len(own.keys)), SPECTRUM))
    return _Neighbours(steps, np.maximum(scatter, steps.excess), Split(*(of[own.spectrum] for of in found.ripple)))


def _levels(own: Detectors) -> tuple[Floats, Floats, Bools]:
    """The flux density (Jy) that a tenth of the points exceed, the mean wavelength, and whether the sum is negative."""
    wavelength, flux, error, systematic = (
        own.continua.rows[name].to_numpy() for name in ("wavelength", *points.FLUXES)
    )
    noise = np.hypot(np.sqrt(sums(error**2, own.points)), sums(np.nan_to_num(systematic), own.points))
    bright = segments.quantiles(to_jansky(flux, wavelength), own.points, 0.9)
    return bright, sums(wavelength, own.points) / np.diff(own.points), sums(flux, own.points) < -4 * noise


def check(inputs: Inputs) -> Outputs:
    """Gives `lws_checks`. It looks at what the set's corrections have left, so a corrected effect is no problem."""
    if not inputs.has(points.latest_name(inputs)):
        return {CHECKS.name: {name: [] for name in ("tdt", *CHECKS.names)}}
    own = Detectors(inputs)
    settings, aot = own.settings, inputs.facts["aot"]
    least, sigmas = settings.least_effect, settings.least_sigmas
    ramps = own_ramps(own)
    mismatch, scatter, ripple = _by_smoothness(own) if aot == "L02" and own.is_grating.all() else _by_overlaps(own)
    flux_jy, wavelength, is_negative = _levels(own)
    is_removed = own.largest("lws_miniscans", pl.col("profile_removed"), ["tdt"]) > 0
    scatter = np.where(own.is_grating, scatter, np.where(is_removed, _PROFILE_REMOVED, _PROFILE_LEFT_IN))
    fringe = _fringes(own)
    # This test is made once for all detectors, so chance has fewer tries.
    is_rippled = ~(fringe > 0) & ripple.is_large(0, _ONE_TEST * sigmas)
    fringe = np.where(is_rippled, ripple.excess * wavelength / smoothness.RIPPLE_AT, fringe)
    remembered = remembered_by(own, ramps)
    # Without raw files, a sag is allowed for in proportion to the flux, and is the largest at `strong_jy`.
    measured = _sags(own)
    may_sag = own.is_grating & own.keys["detector"].is_in(_SAGGING).to_numpy()
    unseen = may_sag * _LARGEST_SAG * np.maximum(flux_jy, 0) / (settings.strong_jy or np.inf)
    sag = np.where(np.isnan(measured), unseen, measured) * (flux_jy > _FAINT_JY)
    leak = np.nan_to_num(divide(own.continua.leak(sigmas), np.abs(own.continua.rows["flux"].to_numpy())))
    is_warm = np.isin(inputs.tdts, inputs.calibration("lws_warm_up")["tdt"].to_pylist())[own.observation]
    signs = {
        # Fringes show that the source is extended or off the axis, which touches every detector.
        Problem.FRINGES: own.total(fringe > least, PLACE),
        Problem.EXTENDED_OR_OFF_AXIS: _is_unexplained(own, ramps.lag),
        Problem.TRANSIENTS: remembered.is_problem,
        Problem.UNSTABLE: ramps.change.is_large(settings.largest_split, sigmas),
        Problem.MISMATCH: mismatch.is_large(settings.largest_split, ALSO_SEEN if aot == "L02" else _STEP_SIGMAS),
        Problem.STRONG_SOURCE: sag > np.where(np.isnan(measured), _LARGEST_SAG, least),
        Problem.SATURATED: ramps.saturates,
        Problem.LEAK: reduced(np.maximum, leak, own.points) > least,
        Problem.GRATING_PROFILE: ~own.is_grating & ~is_removed & (aot == "L03"),
        Problem.NEGATIVE: is_negative,
        Problem.ATTITUDE_ERROR: np.array([bool(error) for error in inputs.fact("attitude_error")])[own.observation],
        Problem.WARM_DETECTORS: is_warm & own.keys["detector"].is_in(WARMING).to_numpy(),
    }
    by_flash, response_error = _flash_errors(own), _response_errors(own)
    scatter = np.hypot(scatter, by_flash)
    found = {
        "fringe": fringe,
        "lag": ramps.lag.excess,
        "change": ramps.change.excess,
        "mismatch": mismatch.excess,
        "sag": measured,
        "saturated_share": ramps.saturated_share,
        "response_err": np.where(by_flash > 0, np.fmax(by_flash, response_error), response_error),
        "scale_err": np.sqrt(scatter**2 + (ramps.change.excess / 2) ** 2 + (ramps.lag.excess / 2) ** 2 + sag**2),
        "problems": problems.as_texts(problems.of_signs(signs)),
        "line_loss": remembered.line_loss,
        "line_err": remembered.line_err,
        "trail_misfit": pl.Series(ramps.memory.misfit).arr.to_list(),
        "trail": pl.Series(ramps.memory.trail).arr.to_list(),
        "trail_weight": pl.Series(ramps.memory.weight).arr.to_list(),
    }
    return {CHECKS.name: own.keys.to_dict() | found}
