"""What an observation's own data say against its spectrum, detector by detector."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from isodb.algorithms import splits
from isodb.algorithms.arrays import Bools, Floats, Ints, changes, divide, runs_of
from isodb.algorithms.binning import to_jansky
from isodb.algorithms.lws import checks, features, smoothness
from isodb.algorithms.splits import AGREEMENT, Split
from isodb.algorithms.statistics import middle, quantile
from isodb.engine.step import Inputs, Outputs
from isodb.pipeline.frames import columns_of, frame
from isodb.pipeline.lws.analysis import points
from isodb.pipeline.lws.analysis.corrections import DEEPEST_FRINGE, fringes, leaks
from isodb.pipeline.lws.analysis.lines import lines_to_avoid
from isodb.pipeline.lws.analysis.points import Part
from isodb.pipeline.lws.analysis.settings import ChecksSettings
from isodb.pipeline.lws.columns import (
    N_DETECTORS,
    UNKNOWN,
    flags,
    floats,
    ints,
    numbers_of,
    valid_currents,
    wide,
    wide_flags,
)
from isodb.pipeline.lws.modes import TRACKING
from isodb.schema.lws.analysis import CHECKED, CHECKS
from isodb.schema.lws.instrument import DETECTORS, MODES, SATURATED
from isodb.schema.problems import Problem, listed, seen
from isodb.schema.values import Row

_Key = tuple[object, ...]  # raster point and line, mode and detector
_KEYS = [column.name for column in CHECKED]
_SAGGING = DETECTORS[5:9]  # section 5.7
_LARGEST_SAG = 0.03  # that an error may allow for, where it cannot be measured
_LEFT_BY_SHORT_RAMPS = 0.5  # share of the sag
_FAINT_JY = 50.0  # under this no ramp sags, whatever a few noisy ones suggest
# Relative errors of Fabry-Perot fluxes, which the Handbook finds good to 30% (5.6.4). Points lose 10% or more to the
# grating's profile (6.14), and the scans are too short to show a source to be off the axis.
_PROFILE_LEFT_IN, _PROFILE_REMOVED = 0.1, 0.05
_ONE_TEST = 0.6  # of the significance that is certain
_ALSO_SEEN = 3.0  # sigmas from which an effect counts that another detector has made certain
_STEP_SIGMAS = 4.0  # for a step between detectors that overlap: there are nine, and each dark rests on few ramps


class _Ramps(NamedTuple):
    """One detector's nominal ramps at one raster position, in order of the mechanism's position and then of time."""

    position: Ints
    flux: Floats
    error: Floats
    is_valid: Bools
    is_forward: Bools
    is_saturated: Bools


def _ramps(inputs: Inputs) -> dict[_Key, _Ramps]:
    names = [*_KEYS, "flux", "flux_err", "valid", "nominal", "status", "direction", "group_number", "mechanism_step"]
    aar = inputs.table("lws_aar", names)
    is_tracked = inputs.facts["attitude_type"] == TRACKING
    point, line = (np.ones(len(aar), int) if is_tracked else ints(aar, name) for name in _KEYS[:2])
    mode, detector = numbers_of(aar, "mode", MODES), numbers_of(aar, "detector", DETECTORS)
    step = ints(aar, "mechanism_step")
    setting = ints(aar, "group_number") * (mode != MODES.index("grating"))
    order, starts = runs_of(np.flatnonzero(flags(aar, "nominal")), point, line, mode, detector, setting, step)
    error = floats(aar, "flux_err")
    is_valid = flags(aar, "valid") & (error > 0)
    is_saturated = ints(aar, "status") & SATURATED > 0
    columns = (floats(aar, "flux"), error, is_valid, ints(aar, "direction") <= 0, is_saturated)
    ramps = _Ramps._make([np.cumsum(starts), *(values[order] for values in columns)])
    places = np.flatnonzero(starts)
    bounds = [*places[changes(*(key[order[places]] for key in (point, line, mode, detector)))].tolist(), len(order)]
    found: dict[_Key, _Ramps] = {}
    for start, stop in pairwise(bounds):
        first = order[start]
        place = (None if key[first] == UNKNOWN else int(key[first]) for key in (point, line))
        key = (*place, MODES[mode[first]], DETECTORS[detector[first]])
        found[key] = _Ramps._make(values[start:stop] for values in ramps)
    return found


def _splits(own: _Ramps) -> tuple[Split, Split]:
    """Forward against backward, and early against late."""
    if not own.is_valid.any():
        return AGREEMENT, AGREEMENT
    ramps = checks.Ramps(own.position[own.is_valid], own.flux[own.is_valid], own.error[own.is_valid])
    return checks.lag(ramps, own.is_forward[own.is_valid]), checks.change(ramps)


def _fringes(inputs: Inputs, spectra: Part, lines: Floats) -> dict[_Key, float]:
    """The largest relative amplitude that is seen on each detector."""
    found = [(piece.key(_KEYS), fringe) for piece, _, fringe in fringes(inputs, spectra, lines)]
    found = [(key, fringe) for key, fringe in found if np.abs(fringe.relative).max() < DEEPEST_FRINGE]
    sigmas = np.array([fringe.significance for _, fringe in found])
    # A line that nobody expected may pass for a fringe in one stretch, so the grating needs a second.
    n_needed = 2 if all(part.is_grating for part in spectra.parts(["mode"])) else 1
    is_certain = (sigmas >= inputs.settings(ChecksSettings).least_sigmas).any()
    is_certain &= (sigmas >= _ALSO_SEEN).sum() >= n_needed
    amplitudes: dict[_Key, float] = {}
    for key, fringe in found:
        is_seen = is_certain and fringe.significance >= _ALSO_SEEN
        amplitudes[key] = max(amplitudes.get(key, 0), float(np.sqrt(2) * fringe.relative.std()) * is_seen)
    return amplitudes


def _sags(inputs: Inputs) -> Floats:
    """By detector: the share that bright ramps still lose after the set's corrections; NaN without raw files."""
    if not inputs.has("lws_spd") or np.isnan(loss := wide(inputs.table("lws_spd", ["sag"]), "sag")).all():
        return np.full(N_DETECTORS, np.nan)
    sag = checks.sag(loss, valid_currents(inputs.table("lws_spd", ["photocurrent", "valid"])))
    for table, left in (("lws_quarter_second", _LEFT_BY_SHORT_RAMPS), ("lws_strong_source", 0)):
        if inputs.has(table):
            sag = sag * np.where(wide_flags(inputs.table(table, ["corrected"]), "corrected").any(axis=0), left, 1)
    return sag


def _response_errors(inputs: Inputs) -> dict[str, float]:
    """Relative, by detector."""
    if not inputs.has("lws_groups"):
        return {}
    groups = inputs.table("lws_groups", ["detector", "response", "response_err"])
    detector = numbers_of(groups, "detector", DETECTORS)
    relative = floats(groups, "response_err") / floats(groups, "response")
    known = {name: relative[(detector == number) & ~np.isnan(relative)] for number, name in enumerate(DETECTORS)}
    return {name: middle(values) for name, values in known.items() if len(values)}


def _dark_share(part: Part, start: float, end: float) -> float:
    """Of rising points between two wavelengths: the systematic error over the flux; 0 if it is not known."""
    wavelength, flux, systematic = (part[name] for name in ("wavelength", "flux", "flux_sys_err"))
    within = slice(wavelength.searchsorted(start), wavelength.searchsorted(end, "right"))
    known = systematic[within][np.isfinite(systematic[within])]
    if not len(known):
        return 0.0
    level = float(flux[within].sum()) / len(flux[within])
    return float(known.sum()) / len(known) / level if level else np.nan


def _overlaps(spectrum: Part, lines: Floats) -> tuple[Floats, Floats]:
    """For neighbouring detectors: the logarithm of their ratio and its error; NaN where they do not meet."""
    own = {part.first("detector"): part.rising() for part in spectrum.parts(["detector"])}
    stretches = {name: part.stretch(lines) for name, part in own.items()}
    found = np.full((N_DETECTORS - 1, 2), np.nan)
    for number, (blue, red) in enumerate(pairwise(DETECTORS)):
        if {blue, red} <= own.keys():
            ratio, error = features.overlap_ratio(stretches[blue], stretches[red])
            shared = stretches[red].wavelength[0], stretches[blue].wavelength[-1]
            darks = [_dark_share(own[name], *shared) for name in (blue, red)]
            found[number] = np.log(ratio), math.hypot(error, *darks)
    return found[:, 0], np.where(found[:, 1] < 0.2, found[:, 1], np.nan)


def _roughness(inputs: Inputs, spectrum: Part, lines: Floats) -> tuple[dict[str, Split], Split]:
    """Of a grating spectrum in short scans: how far each detector lies from the others, and the fringes."""
    wavelength = spectrum["wavelength"]
    is_apart = np.abs(np.diff(wavelength, prepend=wavelength[0])) > 2 * spectrum["resolution"]
    scans = spectrum.cut(is_apart | spectrum.starts(["detector"]))
    stretches = [part.stretch(lines) for part in scans]
    darks = [float(np.nan_to_num(part["flux_sys_err"]).mean()) for part in scans]
    found = smoothness.roughness(stretches, darks, inputs.settings(ChecksSettings).grating_period)
    if found is None:
        return {}, AGREEMENT
    names = np.array([part.first("detector") for part in scans])
    steps = {}
    for name in set(names):
        own = (names == name) & np.isfinite(found.step)
        # A detector's scans share its dark, so together they are no surer than one.
        steps[name] = splits.compare(found.step[own], found.step_err[own] * np.sqrt(own.sum()))
    return steps, found.ripple


def _of_spectrum(inputs: Inputs, spectrum: Part, lines: Floats) -> dict[str, Row]:
    """By detector: what its neighbours say against it."""
    if not spectrum.is_grating:
        is_removed = inputs.has("lws_miniscans") and frame(inputs.table("lws_miniscans"))["profile_removed"].all()
        error = _PROFILE_REMOVED if is_removed else _PROFILE_LEFT_IN
        has_profile = not is_removed and inputs.facts["aot"] == "L03"
        return {name: {"mismatch": AGREEMENT, "scatter": error, "has_profile": has_profile} for name in DETECTORS}
    if inputs.facts["aot"] == "L02":
        steps, ripple = _roughness(inputs, spectrum, lines)
        scatter = np.sqrt(np.mean([steps[name].excess ** 2 for name in sorted(steps)] or 0))
        found = {name: steps.get(name, AGREEMENT) for name in DETECTORS}
        return {
            name: {"mismatch": step, "scatter": max(scatter, step.excess), "ripple": ripple}
            for name, step in found.items()
        }
    ratios, errors = _overlaps(spectrum, lines)
    scatter = splits.compare(ratios, errors).excess / np.sqrt(2)
    beside = {name: slice(max(number - 1, 0), number + 1) for number, name in enumerate(DETECTORS)}
    return {
        name: {"mismatch": splits.compare(ratios[own], errors[own]), "scatter": scatter} for name, own in beside.items()
    }


def _of_detector(part: Part, ramps: _Ramps) -> Row:
    """What a detector's own ramps and points say."""
    lag, change = _splits(ramps)
    wavelength, flux, error, systematic = (part[name] for name in ("wavelength", *points.FLUXES))
    noise = math.hypot(math.sqrt(error @ error), systematic.sum(where=~np.isnan(systematic)))
    return {
        "lag": lag,
        "change": change,
        "saturated_share": np.count_nonzero(ramps.is_saturated) / len(ramps.is_saturated),
        "saturates": checks.saturates(ramps.position, ramps.is_saturated),
        "flux_jy": quantile(to_jansky(flux, wavelength), 0.9),
        "wavelength": wavelength.sum() / len(part),
        "is_negative": flux.sum() < -4 * noise,
    }


def _measured(inputs: Inputs) -> list[Row]:
    """A row for each position and detector, with all that was measured, but without a verdict."""
    spectra = points.spectra(inputs)
    ramps = _ramps(inputs)
    lines = lines_to_avoid(inputs, spectra)
    amplitudes = _fringes(inputs, spectra, lines)
    sags = dict(zip(DETECTORS, _sags(inputs), strict=True))
    response_errors = _response_errors(inputs)
    leak = leaks(inputs, spectra, lines, inputs.settings(ChecksSettings).least_sigmas)
    leak_share = np.nan_to_num(divide(leak, np.abs(spectra["flux"])))
    found = []
    for spectrum in spectra.parts(_KEYS[:3]):
        by_neighbours = _of_spectrum(inputs, spectrum, lines)
        for part in spectrum.parts(["detector"]):
            key = part.key(_KEYS)
            name = str(key[-1])
            measures = {
                "fringe": amplitudes.get(key),
                "sag": sags[name],
                "response_err": response_errors.get(name),
                "leak": leak_share[part.where].max(),
            }
            found.append(
                dict(zip(_KEYS, key, strict=True)) | measures | by_neighbours[name] | _of_detector(part, ramps[key])
            )
    return found


def _is_lag_corrected(inputs: Inputs) -> bool:
    return inputs.has("lws_transients") and frame(inputs.table("lws_transients"))["corrected"].any()


def _unseen_sag(row: Row, settings: ChecksSettings) -> float:
    """Without raw files: an allowance in proportion to the flux, which is the largest sag at `strong_jy`."""
    may_sag = row["mode"] == "grating" and row["detector"] in _SAGGING and settings.strong_jy > 0
    return _LARGEST_SAG * max(row["flux_jy"], 0) / settings.strong_jy if may_sag else 0.0


def check(inputs: Inputs) -> Outputs:
    """Gives `lws_checks`. It looks at what the set's corrections have left, so a corrected effect is no problem."""
    settings = inputs.settings(ChecksSettings)
    least, sigmas = settings.least_effect, settings.least_sigmas
    rows = _measured(inputs)
    for row in rows:
        # This test is made once for all detectors, so chance has fewer tries.
        if not row["fringe"] and row.get("ripple", AGREEMENT).is_large(0, _ONE_TEST * sigmas):
            row["fringe"] = row["ripple"].excess * row["wavelength"] / smoothness.RIPPLE_AT
    # Fringes show that the source is extended or off the axis, which touches every detector.
    fringed = {(row["raster_point"], row["raster_line"]) for row in rows if (row["fringe"] or 0) > least}
    # One detector that lags shows that all do. Uncorrected, both directions share a larger error than they show.
    least_lag = least if _is_lag_corrected(inputs) else least / 3
    lagging = [row["lag"].sigmas for row in rows if row["lag"].is_large(least_lag, sigmas)]
    lags = sum(lagging) >= 2 * sigmas  # what glitches leave may take one detector just over the limit
    is_warm = inputs.tdt in inputs.calibration("lws_warm_up")["tdt"].to_pylist()
    step_sigmas = _ALSO_SEEN if inputs.facts["aot"] == "L02" else _STEP_SIGMAS
    found = []
    for row in rows:
        sag, harmless = (_unseen_sag(row, settings), _LARGEST_SAG) if np.isnan(row["sag"]) else (row["sag"], least)
        sag *= row["flux_jy"] > _FAINT_JY
        signs = {
            Problem.FRINGES: (row["raster_point"], row["raster_line"]) in fringed,
            Problem.TRANSIENTS: lags,
            Problem.UNSTABLE: row["change"].is_large(settings.largest_split, sigmas),
            Problem.MISMATCH: row["mismatch"].is_large(settings.largest_split, step_sigmas),
            Problem.STRONG_SOURCE: sag > harmless,
            Problem.SATURATED: row["saturates"],
            Problem.LEAK: row["leak"] > least,
            Problem.GRATING_PROFILE: row.get("has_profile"),
            Problem.NEGATIVE: row["is_negative"],
            Problem.ATTITUDE_ERROR: inputs.facts["attitude_error"],
            Problem.WARM_DETECTORS: is_warm,
        }
        scale_error = math.hypot(row["scatter"], row["change"].excess / 2, row["lag"].excess / 2, sag)
        sizes = {name: row[name].excess for name in ("lag", "change", "mismatch")}
        found.append(row | sizes | {"scale_err": scale_error, "problems": listed(seen(signs))})
    return {CHECKS.name: columns_of(CHECKS, found)}
