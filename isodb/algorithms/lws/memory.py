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
_TERMS = 6  # a quadratic for the drift and the response's slope, what was seen before either end, and the trail
_FEWEST_POSITIONS = 12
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
    steps = np.empty(stop - first - 1)
    for place in range(stop - first):
        own = ramps.positions[first + place]
        forward = backward = forward_weight = backward_weight = 0.0
        for ramp in range(own, ramps.positions[first + place + 1]):
            if ramps.is_usable[ramp]:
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
    """By detector."""

    log_odds: Floats  # against no memory, by time constant and m
    pace: Floats  # seconds per position


def evidence(ramps: Ramps, scans: Ints, detectors: Ints) -> Evidence:
    """`scans` are edges among the positions, and `detectors` among the scans."""
    found = np.zeros((5, len(scans) - 1, len(_SECONDS)))
    own = ramps._replace(flux=plain(ramps.flux), error=plain(ramps.error), seconds=plain(ramps.seconds))
    pace = _trails(own, scans, found)
    freedom, squares, information, along, by_noise = (sums(np.nan_to_num(part), detectors) for part in found)
    excess = np.fmax(divide(squares, freedom).min(axis=1, keepdims=True), 1)
    # The mean's noise has no trail, though it looks like structure that should have one.
    real = np.maximum(information - excess * by_noise, 0)[..., None] * _SHARES / np.sqrt(1 - _SHARES)
    log_odds = divide(real * (along[..., None] - real / 2), (information * excess)[..., None])
    return Evidence(np.nan_to_num(log_odds), divide(sums(np.nan_to_num(pace), detectors), sums(pace > 0, detectors)))


def line_loss(seen: Evidence, expected: Floats, width: Floats, observations: Ints, is_proven: Bools) -> Floats:
    """By detector: the rms share of a line's flux that memory has taken, as far as the evidence allows it.

    `expected` is the prior's m, and `width` a line's Gaussian sigma in positions. `observations` are edges among the
    detectors. Those of one observation all have memory or none has, unless it `is_proven` that they do.
    """
    prior = -0.5 * ((_SHARES - expected[:, None]) / _SHARE_SCATTER) ** 2
    joint = seen.log_odds + (scipy.special.log_softmax(prior, axis=1) - np.log(len(_SECONDS)))[:, None]
    log_odds = scipy.special.logsumexp(joint, axis=(1, 2))
    pooled = spread(sums(log_odds, observations), observations) - scipy.special.logit(_NO_MEMORY)
    chance = np.where(is_proven, 1, scipy.special.expit(pooled))
    passage = (width * seen.pace)[:, None, None] * np.sqrt(1 - _SHARES) / _SECONDS[:, None]
    loss = _SHARES * (1 - np.sqrt(np.pi) * passage * scipy.special.erfcx(passage))
    return np.nan_to_num(np.sqrt(chance * (np.exp(joint - log_odds[:, None, None]) * loss**2).sum(axis=(1, 2))))
