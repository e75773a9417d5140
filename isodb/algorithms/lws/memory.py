"""What lines may have lost to the detectors' memory, by the difference of forward and backward scans (section 6.9).

A detector follows a share 1 - m of a change at once, and the rest with a time constant. The mean of both directions
then lacks up to m of a line. Their difference is m / sqrt(1 - m) times that of the mean, trailed in either direction.
That is fitted for a range of time constants. Where the scans tell nothing, the prior on m decides.
"""

from typing import NamedTuple

import numpy as np
import scipy

from isodb.algorithms.arrays import Bools, Floats, Ints, divide, spread, sums
from isodb.algorithms.compiler import kernel, plain, routine
from isodb.algorithms.routines import least_squares, select_median

_SECONDS = 2.0 ** np.arange(-1, 7)  # time constants, all equally likely; section 6.9.1 speaks of tens of seconds
_SHARES = np.arange(-0.15, 0.46, 0.02)  # m; it is negative where a correction went too far
_SHARE_SCATTER = 0.06  # of m about what is expected; table 6.2 scatters by 0.08 between detectors
_NO_MEMORY = 0.1  # chance that the data hold none at all
_CERTAIN = 0.99  # chance of memory from which lines are mended
_MODEL_ERROR = 0.15  # of a loss: the memory is not linear, nor is a line's width fixed
_LEAST_SCATTER = 0.03, 0.7  # of m and of the time constant's logarithm, between a mission's observations
_TERMS = 6  # a quadratic for the drift and the response's slope, what was seen before either end, and the trail
_FEWEST_POSITIONS = 12
_GLITCH = 5.0  # errors above the lowest ramp of its position and direction
_RIDGE = 1e-14
_FREEDOM, _SQUARES, _INFORMATION, _ALONG, _BY_NOISE = range(5)


class Ramps(NamedTuple):
    """In order of position and then of time. Fluxes and their errors may be in any one unit."""

    flux: Floats
    error: Floats
    is_usable: Bools
    is_forward: Bools
    seconds: Floats
    positions: Ints  # edges


@routine
def _directions(ramps: Ramps, first: int, stop: int) -> tuple[Floats, Floats, Floats, float]:
    """By position: the mean, forward less backward, and its weight. Also the seconds from one position to the next."""
    mean, difference, weight = np.zeros(stop - first), np.zeros(stop - first), np.zeros(stop - first)
    steps, lowest = np.empty(stop - first - 1), np.empty(2)
    for place in range(stop - first):
        own = ramps.positions[first + place]
        forward = backward = forward_weight = backward_weight = 0.0
        lowest[0] = lowest[1] = np.inf
        for ramp in range(own, ramps.positions[first + place + 1]):
            if ramps.is_usable[ramp]:
                lowest[int(ramps.is_forward[ramp])] = min(lowest[int(ramps.is_forward[ramp])], ramps.flux[ramp])
        for ramp in range(own, ramps.positions[first + place + 1]):
            # A glitch has a trail of its own.
            excess = ramps.flux[ramp] - lowest[int(ramps.is_forward[ramp])]
            if ramps.is_usable[ramp] and excess < _GLITCH * ramps.error[ramp]:
                if ramps.is_forward[ramp]:
                    forward += ramps.flux[ramp] / ramps.error[ramp] ** 2
                    forward_weight += 1 / ramps.error[ramp] ** 2
                else:
                    backward += ramps.flux[ramp] / ramps.error[ramp] ** 2
                    backward_weight += 1 / ramps.error[ramp] ** 2
        total = forward_weight + backward_weight
        mean[place] = (forward + backward) / total if total > 0 else mean[max(place - 1, 0)]
        if min(forward_weight, backward_weight) > 0:
            difference[place] = forward / forward_weight - backward / backward_weight
            weight[place] = np.sqrt(forward_weight / total * backward_weight)
        if place:
            step = ramps.seconds[own] - ramps.seconds[ramps.positions[first + place - 1]]
            steps[place - 1] = step if ramps.is_forward[own] else -step
    return mean, difference, weight, select_median(steps)


@kernel
def _trails(ramps: Ramps, scans: Ints, found: Floats) -> Floats:
    """Fill in the sums of the fits, by scan and time constant. Returns each scan's seconds per position."""
    pace = np.empty(len(scans) - 1)
    for scan in range(len(pace)):
        mean, difference, weight, step = _directions(ramps, scans[scan], scans[scan + 1])
        pace[scan], n, n_known, heaviest = abs(step), len(mean), 0, 0.0
        design = np.empty((n, _TERMS))
        for place in range(n):
            n_known += weight[place] > 0
            heaviest = max(heaviest, weight[place])
            for power in range(3):
                design[place, power] = mean[place] * (2 * place / n - 1) ** power
        for trial in range(len(_SECONDS) if n_known >= _FEWEST_POSITIONS and pace[scan] > 0 else 0):
            kept = np.exp(-pace[scan] / _SECONDS[trial])
            in_mid_step = np.sqrt(kept) * np.sign(step)
            rising, falling, start = mean[0], mean[-1], 1 / heaviest
            for place in range(n):
                design[place, 3] = design[n - 1 - place, 4] = start
                design[place, 5] = (rising - mean[place]) * in_mid_step
                rising = mean[place] + (rising - mean[place]) * kept
                start = start * kept if start * heaviest > 1e-9 else 0.0
            for place in range(n - 1, -1, -1):
                design[place, 5] -= (falling - mean[place]) * in_mid_step
                falling = mean[place] + (falling - mean[place]) * kept
            values, covariance, squares = least_squares(design, difference, weight, _RIDGE)
            found[_FREEDOM, scan, trial], found[_SQUARES, scan, trial] = n_known - _TERMS, squares
            found[_INFORMATION, scan, trial] = 1 / covariance[5, 5]
            found[_ALONG, scan, trial] = values[5] / covariance[5, 5]
            found[_BY_NOISE, scan, trial] = n_known * kept * (1 - kept) / (2 + 2 * kept)
    return pace


class Evidence(NamedTuple):
    """By detector and time constant. A trail of amplitude c has the chi-square misfit - 2 c trail + c^2 weight."""

    misfit: Floats
    trail: Floats
    weight: Floats
    pace: Floats  # seconds per position, by detector


def evidence(ramps: Ramps, scans: Ints, detectors: Ints) -> Evidence:
    """`scans` are edges among the positions, and `detectors` among the scans."""
    found = np.zeros((5, len(scans) - 1, len(_SECONDS)))
    own = ramps._replace(flux=plain(ramps.flux), error=plain(ramps.error), seconds=plain(ramps.seconds))
    pace = _trails(own, scans, found)
    freedom, squares, information, along, by_noise = (sums(np.nan_to_num(part), detectors) for part in found)
    excess = np.fmax(divide(squares, freedom).min(axis=1, keepdims=True), 1)
    # The mean's noise has no trail, though it looks like structure that should have one.
    real = np.maximum(information - excess * by_noise, 0)
    trail, weight = (np.nan_to_num(divide(real * own, information * excess)) for own in (along, real))
    misfit = (squares + np.nan_to_num(divide(along**2, information))) / excess
    misfit -= misfit.min(axis=1, keepdims=True)
    return Evidence(misfit, trail, weight, divide(sums(np.nan_to_num(pace), detectors), sums(pace > 0, detectors)))


class Prior(NamedTuple):
    """By detector: normal distributions of m, and of the logarithm of the time constant in s."""

    share: Floats
    share_err: Floats
    seconds: Floats
    log_seconds_err: Floats

    @classmethod
    def around(cls, share: Floats) -> "Prior":
        """With any time constant."""
        return cls(share, *np.outer([_SHARE_SCATTER, 1, np.inf], np.ones(len(share))))


def _posterior(misfit: Floats, trail: Floats, weight: Floats, seconds: Floats, prior: Prior) -> tuple[Floats, Floats]:
    """The chances by detector, time constant and m, and each detector's log odds against no memory."""
    share, share_err, usual, log_err = (own[:, None, None] for own in prior)
    squares = ((_SHARES - share) / share_err) ** 2 + (np.log(seconds[:, None] / usual) / log_err) ** 2
    amplitude = _SHARES / np.sqrt(1 - _SHARES)
    without = scipy.special.log_softmax(-squares / 2, axis=(1, 2)) - misfit[..., None] / 2
    joint = without + amplitude * (trail[..., None] - amplitude * weight[..., None] / 2)
    total, rival = (scipy.special.logsumexp(own, axis=(1, 2)) for own in (joint, without))
    return np.exp(joint - total[:, None, None]), total - rival


def _moments(chances: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The mean and standard deviation, by detector."""
    mean, square = ((chances * values**power).sum(axis=(1, 2)) for power in (1, 2))
    return mean, np.sqrt(np.maximum(square - mean**2, 0))


def _chance(log_odds: Floats) -> Floats:
    return np.asarray(scipy.special.expit(log_odds - scipy.special.logit(_NO_MEMORY)))


def line_loss(
    seen: Evidence, prior: Prior, width: Floats, observations: Ints, is_proven: Bools, may_mend: Bools
) -> tuple[Floats, Floats]:
    """By detector: the share of a line's flux that memory is certain to have taken, and the error that remains.

    `width` is a line's Gaussian sigma in positions, and `observations` are edges among the detectors. Those of one
    observation all have memory or none has, unless it `is_proven` that they do. A loss that is in doubt, or that
    one may not mend, is given as 0, and goes into the error. That is relative to the line once it has been mended.
    """
    chances, log_odds = _posterior(seen.misfit, seen.trail, seen.weight, _SECONDS, prior)
    chance = np.where(is_proven, 1, _chance(spread(sums(log_odds, observations), observations)))
    passage = np.nan_to_num(width * seen.pace)[:, None, None] * np.sqrt(1 - _SHARES) / _SECONDS[:, None]
    loss, scatter = _moments(chances, _SHARES * (1 - np.sqrt(np.pi) * passage * scipy.special.erfcx(passage)))
    is_mended = may_mend & (chance > _CERTAIN)
    error = np.where(is_mended, np.hypot(scatter, _MODEL_ERROR * loss), np.sqrt(chance) * np.hypot(scatter, loss))
    return loss * is_mended, error / (1 - loss * chance)


def of_mission(evidence: Floats, n: Floats, share: Floats) -> Prior | None:
    """The memory of each detector, or None if the scans do not tell whether there is any.

    `evidence` stacks the sums of `n` spectra's misfit, trail and weight, and `share` is the m that is expected.
    """
    fine = np.geomspace(_SECONDS[0], _SECONDS[-1], 4 * len(_SECONDS))
    finer = scipy.interpolate.CubicSpline(np.log(_SECONDS), evidence, axis=2)(np.log(fine))
    misfit, trail, weight = finer[0], finer[1], finer[2].clip(0)
    chance = _chance(_posterior(misfit, trail, weight, fine, Prior.around(share))[1].sum())
    if 1 - _CERTAIN < chance < _CERTAIN:
        return None
    # Each time constant fits the noise in its own way, and that part of the sums grows with the root of their number.
    noise = np.sqrt(np.maximum(n, 1))[:, None]
    chances, _ = _posterior(misfit / noise, trail / noise, weight / noise, fine, Prior.around(share))
    share, share_err = (own * np.rint(chance) for own in _moments(chances, _SHARES))
    log_seconds, log_err = _moments(chances, np.log(fine)[:, None])
    share_err, log_err = np.hypot([share_err, log_err], np.c_[list(_LEAST_SCATTER)])
    return Prior(np.maximum(share, 0), share_err, np.exp(log_seconds), log_err)
