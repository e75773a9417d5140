"""What each detector's own ramps say against its spectrum. Fluxes and their errors may be in any one unit."""

import numpy as np
import scipy

from isodb.algorithms import splits
from isodb.algorithms.arrays import Bools, Floats, Ints
from isodb.algorithms.compiler import kernel, plain, routine
from isodb.algorithms.lws import halves
from isodb.algorithms.routines import select_median, select_rank
from isodb.algorithms.splits import Split
from isodb.algorithms.statistics import SIGMA_PER_MAD

_MOST_BY_HITS = 0.03  # share of the ramps that particle hits may saturate
_WIDTHS = (1, 2, 4, 16)  # positions
_CLIP = 3.0  # sigmas
_CERTAIN = 4.0  # sigmas


def lag_and_change(position: Ints, flux: Floats, error: Floats, is_forward: Bools, detectors: Ints) -> list[Split]:
    """By detector, relative to the flux: forward against backward scans (section 6.9), and early against late.

    A detector's valid ramps lie between the edges `detectors`, in order of position and then of time. Each test is made
    in blocks of two sizes, and the more significant one counts.
    """
    *totals, level = halves.tests(
        np.array(position, np.int64), plain(flux), plain(error), np.array(is_forward), detectors
    )
    excess, sigmas = splits.judge(*totals)
    surest = sigmas.argmax(axis=1, keepdims=True)
    return list(map(Split, *(np.take_along_axis(own, surest, 1)[:, 0] for own in (excess / level, sigmas))))


def saturates(positions: Ints, is_saturated: Bools, detectors: Ints) -> Bools:
    """By detector: whether ramps saturate at the same or neighbouring positions more often than hits would make them.

    `positions` and `detectors` are edges among the ramps.
    """
    before = np.append(0, np.cumsum(is_saturated))
    chance = np.minimum(np.diff(before[detectors]) / np.diff(detectors), _MOST_BY_HITS)
    hit = np.flatnonzero(np.diff(before[positions]))
    detector = detectors.searchsorted(positions[hit], "right") - 1
    found = np.zeros(len(chance), bool)
    for width in _WIDTHS if len(hit) else ():  # every window that holds such a position, also beyond the scan's ends
        first = hit[:, None] - np.arange(width)
        start, stop = (
            positions[np.clip(own, 0, len(positions) - 1)].clip(
                detectors[detector, None], detectors[detector + 1, None]
            )
            for own in (first, first + width)
        )
        n, saturated = stop - start, before[stop] - before[start]
        row, column = np.nonzero(2 * saturated >= n)
        is_rare = scipy.special.bdtrc(saturated[row, column] - 1, n[row, column], chance[detector[row]]) < 1e-6
        found[detector[row[is_rare]]] = True
    return found


@routine
def _moments(values: Floats, centre: float, reach: float) -> tuple[float, float, int]:
    """The mean, standard deviation and number of the values within reach of a centre."""
    total = squares = 0.0
    n = 0
    for value in values:
        if not abs(value - centre) > reach:
            total += value - centre
            squares += (value - centre) ** 2
            n += 1
    return centre + total / n, np.sqrt((squares - total**2 / n) / (n - 1)), n


@kernel
def _sags(loss: Floats, current: Floats, observations: Ints) -> Floats:
    found = np.zeros((len(observations) - 1, loss.shape[1]))
    values, spare = np.empty(len(loss) + 1), np.empty(len(loss) + 1)
    for number in range(len(found)):
        ramps = range(observations[number], observations[number + 1])
        for detector in range(loss.shape[1]):
            n = 0
            for ramp in ramps:
                spare[n] = -current[ramp, detector]
                n += np.isfinite(spare[n])
            least = -select_rank(spare[:n], (n - 1) // 4) if n else np.inf
            n = 0
            for ramp in ramps:
                values[n] = loss[ramp, detector]
                n += current[ramp, detector] >= least and np.isfinite(values[n])
            median = select_median(values[:n])
            for place in range(n):
                spare[place] = abs(values[place] - median)
            _, deviation, _ = _moments(values[:n], median, _CLIP * SIGMA_PER_MAD * select_median(spare[:n]))
            mean, deviation, n = _moments(values[:n], median, _CLIP * deviation if n >= 5 else np.inf)
            found[number, detector] = mean if deviation > 0 and mean > _CERTAIN * deviation / np.sqrt(n) else 0.0
    return found


def sag(loss: Floats, current: Floats, observations: Ints) -> Floats:
    """By observation and detector: the share that the brightest quarter of the ramps loses, if that is certain.

    `loss` is each ramp's own share (section 5.7). It and the currents are by ramp and detector, and NaN where a ramp
    is invalid. `observations` are edges among the ramps.
    """
    return _sags(plain(loss), plain(current), observations)
