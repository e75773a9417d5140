"""Finding lines wherever they lie, and the velocity at which a list explains them. For any instrument."""

from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Bools, Floats
from isodb.algorithms.blends import FWHM_PER_SIGMA
from isodb.algorithms.statistics import SIGMA_PER_MAD, middle

_WINDOW = 5.0  # widths on either side of a line
_MOST_PEAKS = 25  # in one stretch of spectrum
_MOST_POINTS = 40  # on either side; a finer spectrum is binned first
_NEAR = 1.5  # widths within which a found line leaves residuals of any size
_TINY = 1e-150  # keeps a divisor from 0
_ECHO = 0.1  # share of its significance that it may leave farther out in its window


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


def _less(values: Floats, term: Floats, weight: Floats) -> Floats:
    """What is left of each row once its row of `term` has been fitted to it."""
    weighted = weight * term
    share = np.einsum("...i,...i", weighted, values) / (np.einsum("...i,...i", weighted, term) + _TINY)
    return np.asarray(values - share[..., None] * term)


class _Filter:
    """A Gaussian on a parabola, fitted at every quarter of a width. It is linear in y, and so is worked out once."""

    def __init__(self, x: Floats, weight: Floats, width: Floats) -> None:
        # A gap counts as one window, so that it takes few trials.
        place = np.cumsum(np.minimum(np.diff(x, prepend=x[0]) / width, 2 * _WINDOW))
        self.at = np.interp(np.arange(0, place[-1], 0.25), place, x)
        self.width = np.interp(self.at, x, width)
        step = middle(np.diff(place))
        reach = min(max(int(_WINDOW / step) + 1, 7), _MOST_POINTS)
        index = np.searchsorted(x, self.at)[:, None] + np.arange(-reach, reach)
        self.index = np.clip(index, 0, len(x) - 1)
        u = (x[self.index] - self.at[:, None]) / self.width[:, None]
        away = np.abs(u)
        self.weight = weight[self.index] * ((index == self.index) & (away <= max(_WINDOW, reach * step)))
        used = self.weight > 0
        sides = np.minimum((used & (u < -1.2)).sum(axis=1), (used & (u > 1.2)).sum(axis=1))
        self.usable = (sides >= 2) & (used & (away < 0.6)).any(axis=1) & (used.sum(axis=1) >= 8)
        # The parabola's terms are made orthogonal, so that each can be taken out by itself.
        self.terms = [np.ones_like(u)]
        for power in (u, u * u):
            self.terms.append(self.residuals(power))
        template = self.residuals(np.exp(-0.5 * (u * FWHM_PER_SIGMA) ** 2))
        self.norm = np.sqrt(np.einsum("ij,ij,ij->i", self.weight, template, template)) + _TINY
        self.gain = self.weight * template * (self.usable / self.norm)[:, None]

    def residuals(self, windows: Floats, trials: slice | int = slice(None)) -> Floats:
        for term in self.terms:
            windows = _less(windows, term[trials], self.weight[trials])
        return windows

    def significance(self, y: Floats) -> Floats:
        return np.asarray(np.einsum("ij,ij->i", self.gain, y[self.index]))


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
    if len(x) < 10 or not middle(np.diff(x)) > 0 or not (search := _Filter(x, weight, width)).usable.any():
        return []
    found: list[tuple[Peak, bool]] = []
    is_open = search.usable.copy()
    floor = np.zeros(len(is_open))
    for _ in range(_MOST_PEAKS):
        score = search.significance(y)
        # Lines themselves raise the roughness, so it is judged anew as they are taken out.
        roughness = max(SIGMA_PER_MAD * middle(np.abs(score[search.usable])), 1 if has_errors else 1e-6)
        best = int(np.argmax(np.abs(score) * is_open * (np.abs(score) > floor)))
        # In a short stretch, one strong line may be all the roughness.
        least = sigmas * roughness if len(found) > 3 else max(3, 1.2 * roughness) if has_errors else 3 * roughness
        if not is_open[best] or abs(score[best]) < least:
            break
        position = _summit(search, np.abs(score), best)
        wildest = (search.residuals(y[search.index[best]], best) ** 2 * search.weight[best]).max()
        is_spike = wildest > score[best] ** 2 and (np.abs(x - position) < search.width[best] / 2).sum() > 2
        found.append((Peak(position, float(abs(score[best])), float(search.width[best]), score[best] > 0), is_spike))
        y = y - score[best] / search.norm[best] * np.exp(
            -0.5 * ((x - position) * FWHM_PER_SIGMA / search.width[best]) ** 2
        )
        distance = np.abs(search.at - position) / search.width
        is_open &= distance > _NEAR
        floor = np.maximum(floor, _ECHO * abs(score[best]) * (distance < _WINDOW + 1))
    scaled = [peak._replace(sigmas=peak.sigmas / roughness) for peak, is_spike in found if not is_spike]
    return [peak for peak in scaled if peak.sigmas >= sigmas]


def _summit(search: _Filter, height: Floats, best: int) -> float:
    """The position of a maximum, by a parabola through it and its neighbours."""
    if not (0 < best < len(height) - 1 and search.usable[best - 1 : best + 2].all()):
        return float(search.at[best])
    before, top, after = height[best - 1 : best + 2]
    offset = np.clip((after - before) / (2 * (2 * top - before - after) + _TINY), -0.5, 0.5)
    return float(np.interp(best + offset, np.arange(len(height)), search.at))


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
