"""How far the signals of plateaus still were from where a slow detector would have taken them.

A test for a trend sees only what changes within the accepted signals, and a plateau that has passed it can still lie
some per cent from its asymptote. Here one time constant is fitted to all plateaus and pixels of a measurement.
"""

import numpy as np
from scipy import stats

from isodb.algorithms.arrays import Bools, Floats, Ints, divide, spread
from isodb.algorithms.compiler import kernel
from isodb.algorithms.statistics import run_means

_SHORTEST, _LONGEST = 1.0, 30.0  # s
_TRIALS = 10
_EARLY, _EARLY_SHARE = 3.0, 0.2  # s, and of a plateau: left out, since a fast response would rule the fit
_CHANCE = 0.005
_MOST_LATE = 0.6  # share of a step


@kernel
def _lags(levels: Floats, kept: Floats) -> Floats:
    """How far a slow follower of the levels lies above each at its start. `kept` is its decay over each."""
    lags = np.zeros(levels.shape)
    for plateau in range(1, len(levels)):
        for pixel in range(levels.shape[1]):
            step = levels[plateau, pixel] - levels[plateau - 1, pixel]
            lags[plateau, pixel] = lags[plateau - 1, pixel] * kept[plateau - 1] - step
    return lags


def shortfalls(time: Floats, values: Floats, accepted: Bools, bounds: Ints) -> Floats:
    """By plateau and pixel: the mean of the `accepted` signals less their asymptote; 0 unless a drift is significant.

    `values` (V/s) are by ramp and pixel, with NaN for invalid ones, and `time` is in s. The detector answers to what
    came before the measurement, by an amount for each pixel, and to the plateaus' own steps, by one share for all.
    """
    none = np.zeros((len(bounds) - 1, values.shape[1]))
    seen = np.where(np.isfinite(values).any(axis=1), time, np.nan)
    first, last = np.fmin.reduceat(seen, bounds[:-1]), np.fmax.reduceat(seen, bounds[:-1])
    first, last = (np.where(np.isnan(own), time[bounds[:-1]], own) for own in (first, last))
    starts = np.append(first[0], (last[:-1] + first[1:]) / 2)
    settled = time >= spread(np.minimum(starts + _EARLY, first + _EARLY_SHARE * (last - first)), bounds)
    late = np.where(settled[:, None], values, np.nan)
    levels, n = run_means(late, bounds)
    # Successive differences tell the noise in spite of the drift. Few are too noisy to weigh by.
    steps = np.diff(late, axis=0, prepend=np.nan)
    steps[bounds[:-1]] = np.nan
    variance = run_means(steps**2 / 2, bounds)[0]
    if not (variance > 0).any() or (n - 1).clip(0).sum() < 4 * values.shape[1]:
        return none
    usual = np.mean(variance[variance <= np.nanquantile(variance, 0.9)])
    weight = np.isfinite(late) / spread(np.fmax(variance, max(usual, 1e-12 * np.nanmax(levels**2))), bounds)
    known = np.maximum.accumulate(np.isfinite(levels) * np.arange(len(levels))[:, None])
    levels = np.nan_to_num(np.take_along_axis(levels, known, axis=0))

    def centred(own: Floats) -> Floats:
        own = np.where(weight > 0, own, np.nan)
        return np.nan_to_num(own - spread(run_means(own, bounds)[0], bounds)) * np.sqrt(weight)

    data = centred(late)
    trials = []
    for tau in np.geomspace(_SHORTEST, np.clip((last[-1] - first[0]) / 2, _SHORTEST, _LONGEST), _TRIALS):
        memory = np.exp(np.minimum(first[0] - time, 0) / tau)[:, None]
        lags = spread(_lags(levels, np.exp(-np.diff(starts) / tau)), bounds)
        lags *= np.exp(np.minimum(spread(starts, bounds) - time, 0) / tau)[:, None]
        start, own = centred(memory), centred(lags)
        norm = (start**2).sum(axis=0)
        amount, overlap = (np.nan_to_num(divide((start * part).sum(axis=0), norm)) for part in (data, own))
        own -= overlap * start
        share = np.clip(np.nan_to_num(divide((own * data).sum(), (own**2).sum())), -_MOST_LATE, _MOST_LATE)
        rest = data - amount * start - share * own
        amount -= share * overlap
        # All pixels remember the same light, so their mean may show what none shows alone.
        gains = (amount**2 @ norm, divide((amount @ norm) ** 2, norm.sum()), share**2 * (own**2).sum())
        trials.append(((rest**2).sum(), rest, gains, amount * memory, share * lags))
    squares, rest, gains, from_before, from_steps = min(trials, key=lambda trial: trial[0])
    # The tails of glitches make neighbouring signals alike.
    alike = np.clip(np.nan_to_num(divide((rest[1:] * rest[:-1]).sum(), squares) + np.mean(1 / n[n > 1])), 0, 0.8)
    noise = squares / (n - 1).clip(0).sum() * (1 + alike) / (1 - alike)
    each, together, of_steps = gains > noise * stats.chi2.isf(_CHANCE, [values.shape[1] + 1, 2, 2])
    drift = from_before * (each or together) + from_steps * of_steps
    return np.nan_to_num(run_means(np.where(accepted, drift, np.nan), bounds)[0])
