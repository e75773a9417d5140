"""The first frames after a step of the whole sky, as from the dark, in which the pixels have not settled.

Pixels differ in their memory, so one correction for all leaves each a transient of its own. That pattern can be many
times the noise of a mean, and the mean is better without those frames.
"""

import numpy as np

from isodb.algorithms.arrays import Floats, Ints, divide, spread
from isodb.algorithms.cam.noise import scatter
from isodb.algorithms.cam.runs import run_statistics

_SAMPLED = 5  # every so many pixels are enough
_FEWEST = 3  # frames that stay, and a quarter of the run at least


def unsettled(corrected: Floats, run_edges: Ints, noise: Floats) -> Ints:
    """How many first frames each run is to lose, so that its mean has the least error. `noise` is that of a frame."""
    first, end = run_edges[:-1], run_edges[1:]
    last = np.maximum(end - np.maximum((end - first) // 4, _FEWEST), first)
    sample = corrected[:, ::_SAMPLED]
    late = run_statistics(sample, np.sort(np.append(run_edges, last))).value[1::2]
    frame = np.arange(len(sample))
    variance = spread(noise**2, run_edges)
    is_early = frame < spread(np.where(end - first >= 2 * _FEWEST, last, first), run_edges)
    excess = np.zeros(len(sample))
    if is_early.any():
        excess[is_early] = scatter((sample - spread(late, run_edges))[is_early].T) ** 2
    excess -= variance * (1 + 1 / spread(end - last, run_edges))
    pattern = np.sqrt(np.where(excess > variance, excess, 0))
    # A pixel's transient has one sign in all frames, so the patterns add up.
    to_end = np.append(np.cumsum(pattern[::-1])[::-1], 0)
    left = spread(end, run_edges) - frame
    error = variance / left + divide(to_end[:-1] - spread(to_end[end], run_edges), left) ** 2
    error = np.where(frame <= spread(last, run_edges), np.nan_to_num(error), np.inf)
    is_least = error == spread(np.minimum.reduceat(error, first), run_edges)
    return np.minimum.reduceat(np.where(is_least, frame, len(frame)), first) - first
