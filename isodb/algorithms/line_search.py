"""Finding lines wherever they lie, and the velocity at which a list explains them. For any instrument."""

from typing import NamedTuple

import numpy as np

from isodb.algorithms import matched_filter
from isodb.algorithms.arrays import Bools, Floats
from isodb.algorithms.compiler import plain
from isodb.algorithms.matched_filter import WINDOW, Trials
from isodb.algorithms.statistics import middle

_MOST_PEAKS = 25  # in one stretch of spectrum
_MOST_POINTS = 40  # on either side; a finer spectrum is binned first


class Peak(NamedTuple):
    """A line in emission or absorption. Position and width are in the unit of x."""

    position: float
    sigmas: float
    width: float
    is_emission: bool = True


def _coarse(x: Floats, y: Floats, weight: Floats, width: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """At most four points to a width."""
    place = np.cumsum(np.diff(x, prepend=x[0]) / width)
    if place[-1] * 5 >= len(x):
        return x, y, weight, width
    _, block = np.unique(np.floor(4 * place), return_inverse=True)
    total = np.bincount(block, weight).astype(float)
    x, y, width = (np.bincount(block, weight * values) / total for values in (x, y, width))
    return x, y, total, width


def _trials(x: Floats, weight: Floats, width: Floats) -> Trials:
    """One at every quarter of a width."""
    # A gap counts as one window, so that it takes few trials.
    place = np.cumsum(np.minimum(np.diff(x, prepend=x[0]) / width, 2 * WINDOW))
    at = np.interp(np.arange(0, place[-1], 0.25), place, x)
    step = middle(np.diff(place))
    reach = min(max(int(WINDOW / step) + 1, 7), _MOST_POINTS)
    return Trials(plain(x), plain(weight), at, np.interp(at, x, width), reach, max(WINDOW, reach * step))


def peaks(x: Floats, y: Floats, error: Floats, width: Floats, sigmas: float) -> list[Peak]:
    """The lines of about `width` that stand `sigmas` high or deep, strongest first. `x` rises.

    Significances are reduced where the whole stretch is rougher than its errors allow; with NaN for errors, the
    roughness alone sets them. A single wild point is no line, unless the sampling is too coarse to tell.
    """
    known = np.isfinite(y)
    has_errors = bool((error[known] > 0).all())
    if known.sum() < 10 or not (size := middle(error[known]) if has_errors else np.std(y[known])) > 0:
        return []
    weight = (size / error[known]) ** 2 if has_errors else np.ones(known.sum())
    x, y, weight, width = _coarse(x[known], y[known] / size, weight, width[known])
    if len(x) < 10 or not middle(np.diff(x)) > 0:
        return []
    found = np.empty((_MOST_PEAKS, 4))
    n, roughness = matched_filter.take_out(found, _trials(x, weight, width), plain(y), float(sigmas), has_errors)
    return [
        Peak(position, abs(score) / roughness, own_width, score > 0)
        for position, score, own_width, is_spike in found[:n].tolist()
        if not is_spike and abs(score) / roughness >= sigmas
    ]


def merged(found: list[Peak]) -> list[Peak]:
    """One peak, the strongest, for those that lie within half a width of each other."""
    kept: list[Peak] = []
    for peak in sorted(found, key=lambda peak: -peak.sigmas):
        if all(abs(peak.position - other.position) > max(peak.width, other.width) / 2 for other in kept):
            kept.append(peak)
    return kept


class Catalogue(NamedTuple):
    """Listed lines. Common ones vouch for a velocity, and a `leading` one may do so alone."""

    rest: Floats
    is_common: Bools
    is_leading: Bools


class Redshift(NamedTuple):
    """Observed over rest wavelength, less 1."""

    value: float
    n_lines: int  # that it rests on; 0 if it is the expected one, however refined


def redshift(
    found: list[Peak], slack: Floats, lines: Catalogue, expected: float, limits: tuple[float, float, float]
) -> Redshift:
    """The redshift that explains the peaks best: the `expected` one, unless another explains clearly more.

    `slack` is the distance within which each peak matches a line. `limits` are the lowest and the highest redshift,
    and the highest that a single leading line may set.
    """
    if not found or not lines.is_common.any():
        return Redshift(expected, 0)
    position = np.array([peak.position for peak in found])
    worth = np.log([peak.sigmas for peak in found])
    trials = (position[:, None] / lines.rest[lines.is_common] - 1).ravel()
    trials = np.append(expected, trials[(trials > limits[0]) & (trials < limits[1])])
    miss = np.abs(position[:, None] - lines.rest * (1 + trials[:, None, None])) / slack[:, None]  # trial, peak, line
    common = (miss[..., lines.is_common] < 1).any(axis=2)
    # A rich list matches much by chance, so its other lines count for less.
    score = np.where(common, 1, 0.4 * (miss < 1).any(axis=2)) @ worth
    has_leading = (miss[..., lines.is_leading] < 1).any(axis=(1, 2))
    is_vouched = (common.sum(axis=1) > 1) | (has_leading & (trials < limits[2]))
    score = np.where(is_vouched & (score > score[0] + 0.3 * worth.min()), score, 0)
    best = int(np.lexsort([np.abs(trials - expected), -np.round(score, 6)])[0])
    if not (is_vouched[best] and common[best].any()):
        return Redshift(expected, 0)
    own = position / lines.rest[lines.is_common][miss[best][:, lines.is_common].argmin(axis=1)] - 1
    precision = np.array([peak.position * min(peak.sigmas, 50) / peak.width for peak in found]) ** 2
    return Redshift(float(np.average(own, weights=precision * common[best])), int(common[best].sum()) if best else 0)
