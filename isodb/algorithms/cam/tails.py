"""Faders and dippers: hits after which a pixel stays high or low for long (Starck et al. 1999, A&AS 138, 365).

A source comes and goes with the pointing, and is steady between. A tail starts at a hit, and dies away. So an
exponential is fitted after each hit, together with a free level for each run, in which no source can show.
"""

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, Ints
from isodb.algorithms.compiler import kernel, routine

_DECAYS = np.array([8.0, 20.0, 50.0, 125.0])  # s
_LONGEST = 300.0  # s (section 2.1)
_BEFORE, _AFTER = 24, 64  # frames around a hit that are fitted
_FITTED, _FEWEST = 4.0, 8  # decay times after a hit that are fitted, and the fewest frames
_SURE = 4.5  # sigmas
_FADED = 0.5  # of the noise of one frame
_UNREST = 0.06  # of a source's signal, which jitter and the rest of the memory may change


@routine
def _tail(values: Floats, time: Floats, run: Ints, noise: Floats, hit: int, decay: float) -> tuple[float, float]:
    """The height of an exponential from frame `hit` on, and its significance. `noise` is by run."""
    least = noise[run[min(hit + 1, len(run) - 1)]]
    information = product = squares = 0.0
    freedom = -1
    n = 0
    sum_shape = sum_value = 0.0
    for frame in range(len(values)):
        if values[frame] == values[frame]:
            shape = np.exp((time[hit] - time[frame]) / decay) if frame > hit else 0.0
            own = max(noise[run[frame]], least)
            shape /= own
            value = values[frame] / own
            n += 1
            sum_shape += shape
            sum_value += value
            information += shape * shape
            product += shape * value
            squares += value * value
        if n and (frame + 1 == len(values) or run[frame + 1] != run[frame]):
            information -= sum_shape * sum_shape / n
            product -= sum_shape * sum_value / n
            squares -= sum_value * sum_value / n
            freedom += n - 1
            n = 0
            sum_shape = sum_value = 0.0
    if freedom < 2 or not information * least**2 >= 0.05:
        return 0.0, 0.0
    chi_square = (squares - product**2 / information) / freedom
    return product / information, abs(product) / np.sqrt(information * max(chi_square, 1.0))


@kernel
def _mark(corrected: Floats, hits: Ints, time: Floats, run: Ints, noise: Floats, decays: Floats, out: Bools) -> None:
    values = np.empty(_BEFORE + _AFTER)
    # From the last hit back, or a later tail would spoil the fit of an earlier one.
    for n in range(len(hits) - 1, -1, -1):
        hit, p = hits[n, 0], hits[n, 1]
        first, end = max(hit - _BEFORE, 0), min(hit + _AFTER, len(time))
        while run[first] != run[hit]:
            first += 1
        for frame in range(first, end):
            # The frame after a hit often has a short tail of its own.
            values[frame - first] = np.nan if out[frame, p] or frame == hit + 1 else corrected[frame, p]
        own = noise[run[min(hit + 1, len(run) - 1)], p]
        best, lasts = _SURE, 0.0
        for decay in decays:
            stop = min(hit + _FEWEST, end)
            while stop < end and time[stop] - time[hit] < _FITTED * decay:
                stop += 1
            height, sigmas = _tail(values[: stop - first], time[first:], run[first:], noise[:, p], hit - first, decay)
            if sigmas > best:
                best, lasts = sigmas, decay * max(np.log(abs(height) / (_FADED * own)), 1.0)
        frame = hit + 1
        while frame < len(time) and time[frame] - time[hit] < min(lasts, _LONGEST):
            out[frame, p] = True
            frame += 1


def find(corrected: Floats, glitch: Bools, time: Floats, run_edges: Ints, sources: Floats, noise: Floats) -> Bools:
    """The samples in the tails of hits. `corrected` is NaN at glitches, and `time` is in seconds.

    `sources` are the runs' means above the sky, and `noise` is that of one corrected frame in each run.
    """
    # The deglitcher may have masked the top of a tail, and the frames before it.
    ends = glitch.copy()
    ends[:-1] &= ~glitch[1:]
    run = np.repeat(np.arange(len(sources)), np.diff(run_edges))
    allowed = np.hypot(noise[:, None], _UNREST * np.fmax(sources, 0))
    found = np.zeros(glitch.shape, bool)
    given = zip((corrected, np.argwhere(ends), time, run, allowed), ["f4", "i8", "f8", "i8", "f8"], strict=True)
    corrected, hits, time, run, allowed = (np.require(values, kind, ["C", "W"]) for values, kind in given)
    _mark(corrected, hits, time, run, allowed, _DECAYS, found)
    return found
