"""From read-outs to signals: ramp by ramp, or as the pattern of a chopped measurement (section 5.1)."""

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Bools, Floats, Ints
from isodb.algorithms.compiler import kernel, routine

_GUESSED_ERROR = 4  # medians


@routine
def _centre(terms: Floats, start: int, stop: int) -> None:
    for row in range(len(terms)):
        total = 0.0
        for k in range(start, stop):
            total += terms[row, k]
        for k in range(start, stop):
            terms[row, k] -= total / (stop - start)


@routine
def _project_out(terms: Floats, n: int, row: int) -> tuple[float, float]:
    """Remove one row's direction from those before it; return row 0's coefficient and the row's squared length."""
    length = coefficient = 0.0
    for k in range(n):
        length += terms[row, k] ** 2
    for other in range(row - 1, -1, -1):
        product = 0.0
        for k in range(n):
            product += terms[row, k] * terms[other, k]
        coefficient = product / length
        for k in range(n):
            terms[other, k] -= coefficient * terms[row, k]
    return coefficient, length


@kernel
def fit_ramps(
    time: Floats, volts: Floats, good: Bools, cut: Bools, start: Ints, first: Ints, stop: Ints, order: int
) -> tuple[Floats, Floats, Ints]:
    """Slope (V/s) at each ramp's `start` of a polynomial, its error, and the read-outs that count, by ramp and pixel.

    The parts of a ramp between cuts share the polynomial but not its offset, so each cut costs one read-out. The order
    falls until an error can be measured. Two read-outs give a slope without error, and fewer give neither.
    """
    shape = (len(first), len(volts))
    slope = np.full(shape, np.nan)
    error = np.full(shape, np.nan)
    used = np.zeros(shape, np.int64)
    longest = 0
    for ramp in range(len(first)):
        longest = max(longest, stop[ramp] - first[ramp])
    terms = np.empty((order + 1, longest))  # volts, then the powers of time
    for pixel in range(len(volts)):
        for ramp in range(len(first)):
            n = part = cuts = 0
            for i in range(first[ramp], stop[ramp]):
                if good[pixel, i]:
                    if cut[pixel, i] and n:
                        _centre(terms, part, n)
                        part, cuts = n, cuts + 1
                    terms[0, n] = volts[pixel, i]
                    terms[1, n] = time[i] - time[start[ramp]]
                    for power in range(2, order + 1):
                        terms[power, n] = terms[power - 1, n] * terms[1, n]
                    n += 1
            used[ramp, pixel] = n - cuts
            if n - cuts < 2:
                continue
            _centre(terms, part, n)
            own_order = max(1, min(order, n - cuts - 2))
            coefficient = length = squares = 0.0
            for row in range(own_order, 0, -1):
                coefficient, length = _project_out(terms, n, row)
            slope[ramp, pixel] = coefficient
            if n - cuts > 2:
                for k in range(n):
                    squares += terms[0, k] ** 2
                error[ramp, pixel] = np.sqrt(squares / (n - cuts - 1 - own_order) / length)
    return slope, error, used


def guess_errors(signals: pl.DataFrame) -> pl.DataFrame:
    """Give ramps of two read-outs four times their plateau's median error, or else its median step between signals."""
    value, error = pl.col("value"), pl.col("error")
    if not signals.select((value.is_not_null() & error.is_null()).any()).item():
        return signals
    typical = pl.coalesce(error.median(), value.drop_nulls().diff().abs().median()).over("plateau", "pixel")
    return signals.with_columns(error=pl.when(value.is_not_null()).then(error.fill_null(_GUESSED_ERROR * typical)))


@kernel
def pattern_sums(
    time: Floats, volts: Floats, good: Bools, cut: Bools, first: Ints, stop: Ints, slot: Ints, n_slots: int
) -> Floats:
    """Sum of the gradients between neighbouring read-outs (V/s), and their number, by slot and pixel.

    A pair belongs to the `slot` of its earlier read-out.
    """
    sums = np.zeros((2, n_slots, len(volts)))
    for pixel in range(len(volts)):
        for ramp in range(len(first)):
            for i in range(first[ramp] + 1, stop[ramp]):
                if good[pixel, i - 1] and good[pixel, i] and not cut[pixel, i]:
                    sums[0, slot[i - 1], pixel] += (volts[pixel, i] - volts[pixel, i - 1]) / (time[i] - time[i - 1])
                    sums[1, slot[i - 1], pixel] += 1
    return sums


def pattern(slots: pl.DataFrame) -> pl.DataFrame:
    """The logical ramps, from `total` and `n` of each plateau's slots, in time order.

    The error comes from the steps between successive plateaus, so that a drift of both beams does not enter it.
    """
    n = pl.col("n")
    means = (pl.col("total") / n).filter(n > 0)
    return slots.group_by("on_source", "slot", "pixel", maintain_order=True).agg(
        value=pl.when(n.sum() > 0).then(pl.col("total").sum() / n.sum()),
        error=((means.diff() ** 2).mean() / 2 / means.len()).sqrt(),
        n_readouts=n.sum().cast(pl.Int32),
    )
