"""A line's flux at every place in a spectrum, and from that the noise which such a flux really has.

The estimator is the weighted least-squares fit of a profile of fixed width on a parabola, within `WINDOW` widths to
either side. Its formal error holds for independent points with true errors. Flight noise is correlated, and has
fringes and the continuum's own structure in it. So the noise is taken as the scatter of flux over formal error at the
blank places nearby.
"""

import numpy as np

from isodb.algorithms.arrays import Bools, Floats
from isodb.algorithms.compiler import routine
from isodb.algorithms.routines import count_below, select_median
from isodb.algorithms.spectra.profiles import profile
from isodb.algorithms.spectra.records import Record, Records
from isodb.algorithms.statistics import SIGMA_PER_MAD

WINDOW = 4.0  # widths
TRIALS = 3  # in a width
FEWEST_POINTS = 5
# Columns of a scan. The score is flux over formal error, and the misfit the root of the reduced chi-square.
AT, WIDTH, FORMAL, SCORE, MISFIT, MARGIN, BAND = range(7)

_CELLS = 4  # in a width, at most; finer points are averaged first
_FEWEST_STEPS = 6.5  # between points on either side of a line
_CLEAR = 1.5  # widths from the edge of its band, beyond which a line lies wholly within it
_NEIGHBOURHOOD = 25  # widths on either side, whose blank places give the noise
_FEW_BLANK = 20  # widths, which are too few to show that stated errors are too large
_CLIP = 4.0  # sigmas


@routine
def half_window(width: float, step: float) -> float:
    """How far a fit reaches to either side."""
    return max(WINDOW * width, _FEWEST_STEPS * step)


@routine
def window_of(point: Record, at: float, width: float) -> tuple[float, float]:
    """Where a fit starts and ends. The continuum may jump at the edge of a band, so only a line on it reaches over."""
    half = half_window(width, point.step)
    start = point.band_start if at - point.band_start > _CLEAR * width else -np.inf
    end = point.band_end if point.band_end - at > _CLEAR * width else np.inf
    return max(at - half, start), min(at + half, end)


@routine
def is_curved(extent: float, width: float) -> bool:
    """Whether points that extend so far can tell a bend of the continuum from the line."""
    return extent > 1.75 * WINDOW * width


@routine
def _cells(points: Records, widths: Floats) -> Floats:
    """Rows of mean wavelength, mean value and total weight."""
    cells = np.zeros((3, len(points)))
    n, end = 0, -np.inf
    for number in range(len(points)):
        point = points[number]
        if point.x >= end or point.band != points[number - 1].band:
            n += 1
            end = point.x + widths[number] / _CELLS - point.step / 2
        cells[2, n - 1] += point.weight
        share = point.weight / cells[2, n - 1]
        cells[0, n - 1] += share * (point.x - cells[0, n - 1])
        cells[1, n - 1] += share * (point.rest - cells[1, n - 1])
    return cells[:, :n]


@routine
def _estimate(cells: Floats, first: int, stop: int, lorentzian: float, trial: Floats) -> None:
    """Fill in a trial's formal error, score and misfit."""
    at, width = trial[AT], trial[WIDTH]
    level = cells[1, (first + stop) // 2]
    s0 = s1 = s2 = s3 = s4 = t0 = t1 = t2 = y0 = y1 = y2 = tt = ty = yy = 0.0
    for cell in range(first, stop):
        u, y, weight = cells[0, cell] - at, cells[1, cell] - level, cells[2, cell]
        t = profile(u, width, lorentzian)
        once, twice = weight * u, weight * u * u
        s0, s1, s2, s3, s4 = s0 + weight, s1 + once, s2 + twice, s3 + twice * u, s4 + twice * u * u
        t0, t1, t2 = t0 + weight * t, t1 + once * t, t2 + twice * t
        y0, y1, y2 = y0 + weight * y, y1 + once * y, y2 + twice * y
        tt, ty, yy = tt + weight * t * t, ty + weight * t * y, yy + weight * y * y
    # The continuum's terms are eliminated one by one: level, slope and bend.
    s4, s3, s2 = s4 - s2 * s2 / s0, s3 - s1 * s2 / s0, s2 - s1 * s1 / s0
    mean, square = s1 / s0, (s2 + s1 * s1 / s0) / s0
    t1, t2, y1, y2 = t1 - mean * t0, t2 - square * t0, y1 - mean * y0, y2 - square * y0
    s4, t2, y2 = s4 - s3 * s3 / s2, t2 - s3 * t1 / s2, y2 - s3 * y1 / s2
    has_bend = is_curved(cells[0, stop - 1] - cells[0, first], width)
    bend = 1 / s4 if has_bend else 0.0
    tt -= t0 * t0 / s0 + t1 * t1 / s2 + t2 * t2 * bend
    ty -= t0 * y0 / s0 + t1 * y1 / s2 + t2 * y2 * bend
    yy -= y0 * y0 / s0 + y1 * y1 / s2 + y2 * y2 * bend
    trial[FORMAL] = width / np.sqrt(tt)
    trial[SCORE] = ty / np.sqrt(tt)
    trial[MISFIT] = np.sqrt(max(yy - ty * ty / tt, 0) / (stop - first - 3 - has_bend))


@routine
def scan(points: Records, widths: Floats, lorentzian: float) -> Floats:
    """A row for each place at which the points' `rest` can show a line, which has a width at each point.

    `lorentzian` is in resolution elements. A row's margin is the number of widths that the data reach on its shorter
    side. The places do not depend on the values.
    """
    cells = _cells(points, widths)
    x = cells[0]
    trials = np.empty((4 * TRIALS * len(x) // 2 + 1, 7))
    n = first = stop = near = 0
    at = x[0]
    while at <= x[-1] and n < len(trials):
        while near + 1 < len(points) and points[near + 1].x - at < at - points[near].x + 1e-300:
            near += 1
        point, width = points[near], widths[near]
        if abs(point.x - at) > 0.7 * width:
            at = point.x if point.x > at else points[near + 1].x
            continue
        start, end = window_of(point, at, width)
        while first > 0 and x[first - 1] >= start:
            first -= 1
        while first < len(x) and x[first] < start:
            first += 1
        stop = first
        while stop < len(x) and x[stop] <= end:
            stop += 1
        if stop - first >= FEWEST_POINTS:
            trial = trials[n]
            trial[AT], trial[WIDTH], trial[BAND] = at, width, point.band
            trial[MARGIN] = min(at - x[first], x[stop - 1] - at) / width
            _estimate(cells, first, stop, lorentzian * point.element, trial)
            n += np.isfinite(trial[SCORE] + trial[MISFIT])
        at += width / TRIALS
    return trials[:n]


@routine
def trials_near(trials: Floats, at: float, reach: float) -> tuple[int, int]:
    """The first trial within reach of a place, and the one after the last."""
    return count_below(trials[:, AT], at - reach), count_below(trials[:, AT], at + reach)


@routine
def _scatter(trials: Floats, is_blank: Bools, has_errors: bool, sizes: Floats) -> float:
    """The clipped rms of the blank trials' scores. It is no less than independent points would give."""
    for trial in range(len(trials)):
        sizes[trial] = trials[trial, MISFIT]
    least = select_median(sizes[: len(trials)])
    n = 0
    for trial in range(len(trials)):
        sizes[n] = abs(trials[trial, SCORE])
        n += is_blank[trial]
    if has_errors and n < _FEW_BLANK * TRIALS:
        least = max(least, 1.0)
    limit = _CLIP * SIGMA_PER_MAD * select_median(sizes[:n]) if n else 0.0
    squares, n_kept = 0.0, TRIALS / 2  # a few places scatter too wildly to be believed in full
    squares += n_kept * least**2
    for size in sizes[:n]:
        squares += size**2 * (size <= limit)
        n_kept += size <= limit
    return max(np.sqrt(squares / n_kept), least)


@routine
def noise_of(trials: Floats, is_blank: Bools, has_errors: bool) -> Floats:
    """For each trial: the factor by which the noise of a flux exceeds its formal error. Long bands are taken apart."""
    reach, stride = _NEIGHBOURHOOD * TRIALS, _NEIGHBOURHOOD * TRIALS // 4
    noise, sizes = np.empty(len(trials)), np.empty(2 * reach + 2)
    start = 0
    while start < len(trials):
        end = start + reach
        while end + reach < len(trials) and trials[end, BAND] == trials[end - 1, BAND]:
            end += 1
        end = end if end + reach < len(trials) else len(trials)
        before = 0.0
        for knot in range(start, end + stride - 1, stride):
            first = max(min(knot - reach, end - 2 * reach), start)
            stop = min(first + 2 * reach, end)
            own = _scatter(trials[first:stop], is_blank[first:stop], has_errors, sizes)
            for trial in range(max(knot - stride + 1, start), min(knot + 1, end)):
                noise[trial] = own + (before - own) * (knot - trial) / stride
            before = own
        start = end
    return noise
