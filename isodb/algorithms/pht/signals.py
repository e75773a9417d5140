"""Glitches and trends among the signals of a plateau (section 5.2).

Arrays have a row per ramp and a column per pixel, with NaN for an invalid signal.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from isodb.algorithms.arrays import Bools, Floats, Ints
from isodb.algorithms.compiler import kernel, routine

UNTESTED, TOTAL, PARTIAL, NONE = range(4)
_FEWEST_TO_CLIP = 5


@routine
def _gather(values: Floats, pixel: int, start: int, stop: int, own: Floats, rows: Ints) -> int:
    n = 0
    for row in range(start, stop):
        if not np.isnan(values[row, pixel]):
            own[n], rows[n] = values[row, pixel], row
            n += 1
    return n


@kernel
def glitched(
    values: Floats, errors: Floats, plateau_edges: Ints, width: int, sigmas: float, jump: int, strikes: int
) -> Bools:
    """PIA's deglitch_all: signals that stand out in `strikes` of the running regions, or in all that hold them.

    To stand out is to lie `sigmas` deviations, and more than its own error, from the region's mean.
    """
    bad = np.zeros(values.shape, np.bool_)
    own = np.empty(len(values))
    rows = np.empty(len(values), np.int64)
    for pixel in range(values.shape[1]):
        for plateau in range(len(plateau_edges) - 1):
            n = _gather(values, pixel, plateau_edges[plateau], plateau_edges[plateau + 1], own, rows)
            if n < _FEWEST_TO_CLIP:
                continue
            size = min(width, n)
            seen = np.zeros(n, np.int64)
            suspected = np.zeros(n, np.int64)
            for place in range(0, n - size + jump, jump):
                start = min(place, n - size)
                mean = squares = 0.0
                for k in range(start, start + size):
                    mean += own[k] / size
                for k in range(start, start + size):
                    squares += (own[k] - mean) ** 2
                limit = sigmas * np.sqrt(squares / (size - 1))
                for k in range(start, start + size):
                    distance = abs(own[k] - mean)
                    seen[k] += 1
                    suspected[k] += distance > limit and not distance <= errors[rows[k], pixel]
            for k in range(n):
                bad[rows[k], pixel] = suspected[k] >= max(1, min(strikes, seen[k]))
    return bad


@routine
def _falls(values: Floats, sign: float) -> int:
    """Pairs in which the later of sign * values is the lower, counted while merge sorting."""
    n = len(values)
    source, target = np.empty(n), np.empty(n)
    for k in range(n):
        source[k] = sign * values[k]
    count, width = 0, 1
    while width < n:
        for start in range(0, n, 2 * width):
            middle = min(start + width, n)
            stop = min(start + 2 * width, n)
            left, right = start, middle
            for k in range(start, stop):
                if right < stop and (left == middle or source[right] < source[left]):
                    target[k] = source[right]
                    right = right + 1
                    count = count + middle - left
                else:
                    target[k], left = source[left], left + 1
        source, target, width = target, source, 2 * width
    return count


@kernel
def mann_score(values: Floats) -> float:
    """Rising less falling pairs, in standard deviations of a sample without trend (Mann 1945)."""
    n = float(len(values))
    excess = _falls(values, -1.0) - _falls(values, 1.0)
    return (excess - (excess > 0) + (excess < 0)) / np.sqrt(n * (n - 1) * (2 * n + 5) / 18)


@kernel
def _stable_parts(
    values: Floats, plateau_edges: Ints, limit: float, divisions: int, fewest: int
) -> tuple[Bools, Ints, Floats]:
    early = np.zeros(values.shape, np.bool_)
    shape = (len(plateau_edges) - 1, values.shape[1])
    level = np.zeros(shape, np.int64)
    score = np.full(shape, np.nan)
    own = np.empty(len(values))
    rows = np.empty(len(values), np.int64)
    for pixel in range(shape[1]):
        for plateau in range(shape[0]):
            n = _gather(values, pixel, plateau_edges[plateau], plateau_edges[plateau + 1], own, rows)
            if n < fewest:
                continue
            start = 0
            while True:
                score[plateau, pixel] = mann_score(own[start:n])
                if abs(score[plateau, pixel]) <= limit:
                    level[plateau, pixel] = PARTIAL if start else TOTAL
                    break
                if n - start <= fewest:
                    level[plateau, pixel] = NONE
                    break
                start = min(start + max(1, (n - start) >> divisions), n - fewest)
            for k in range(start):
                early[rows[k], pixel] = True
    return early, level, score


class Stability(NamedTuple):
    """What the test for a trend found."""

    early: Bools  # by ramp and pixel: before the part that was accepted
    level: Ints  # by plateau and pixel: UNTESTED, TOTAL, PARTIAL or NONE
    score: Floats  # of the last test


def stability(values: Floats, plateau_edges: Ints, confidence: float, divisions: int, fewest: int) -> Stability:
    """PIA's pia_mann: while there is a trend, drop the first 1 / 2^divisions of the signals, down to `fewest`."""
    return Stability(*_stable_parts(values, plateau_edges, float(ndtri((1 + confidence) / 2)), divisions, fewest))


def still_drifting(found: Stability, confidence: float) -> Bools:
    """By plateau and pixel: a trend is left that chance would give in none of all the tests, at this `confidence`."""
    n_tests = max(int(np.count_nonzero(found.level != UNTESTED)), 1)
    return (found.level == NONE) & (np.abs(found.score) > ndtri((1 + confidence ** (1 / n_tests)) / 2))
