"""Where the transient model is fitted, and how well it fits (Tuffs & Gabriel 2003, section 4.2).

`means` are signals in V/s by pixel and plateau. `bounds` are the edges of the segments among the plateaus.
"""

import numpy as np
from scipy.ndimage import binary_dilation

from isodb.algorithms.arrays import Bools, Floats, Ints, changes, divide, edges, spread
from isodb.algorithms.pht.conditioning import plateau_means
from isodb.algorithms.pht.transients import Solution, Timeline
from isodb.algorithms.statistics import median

_ASTRAY = 0.3  # rms residual of the plateaus, over their rms signal
_NOISE = 3.0  # errors: on a faint sky, the noise alone is as large as the signal
_BRIGHT = 3.0  # times the median signal


def bright_segments(means: Floats, pointings: Ints) -> Ints:
    """Edges that cut out the runs of bright pointings. `pointings` are the edges of all pointings."""
    contrast = np.nan_to_num(divide(means, median(means.T)[:, None]))
    peaks = np.maximum.reduceat(contrast, pointings[:-1], axis=1).max(axis=0)
    # With a pointing on either side, since a starting state is well told on faint sky only.
    is_cut_out = binary_dilation(peaks > _BRIGHT)
    return edges(changes(spread(is_cut_out, pointings)))


def astray(line: Timeline, means: Floats, errors: Floats, found: Solution, bounds: Ints) -> Bools:
    """By pixel and segment: the model has lost the signal, as it can on a very bright source."""

    def sum_of_squares(values: Floats) -> Floats:
        return np.add.reduceat(np.nan_to_num(values) ** 2 * (line.cell >= 0), bounds[:-1], axis=1)

    residuals = means - plateau_means(found.model, line.weight)
    return sum_of_squares(residuals) > _ASTRAY**2 * sum_of_squares(means) + _NOISE**2 * sum_of_squares(errors)


def chi_squares(line: Timeline, noise: Floats, found: Solution, bounds: Ints) -> tuple[Floats, Floats]:
    """Reduced chi-squares by pixel and segment: of the samples, and of the plateaus' means. `noise` is one sample's."""

    def mean_square(values: Floats) -> Floats:
        total = np.add.reduceat((np.nan_to_num(values) ** 2).sum(axis=2), bounds[:-1], axis=1)
        count = np.add.reduceat(np.isfinite(values).sum(axis=2), bounds[:-1], axis=1)
        return divide(total, count)

    on_target = line.cell >= 0
    of_samples = np.where(on_target[:, None], (line.signal - found.model) / noise[..., None], np.nan)
    of_plateaus = np.where(on_target, plateau_means(of_samples, line.weight), np.nan)
    of_plateaus = of_plateaus * np.sqrt(line.weight.sum(axis=2))
    return mean_square(of_samples), mean_square(of_plateaus[..., None])
