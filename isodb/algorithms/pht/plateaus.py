"""Means and their arithmetic (sections 5.2 and 5.6).

A level is a frame with `value`, `error` and `status`, and from plateaus on also `median`, `q1`, `q3`, `sigma`,
`offset_err` and the relative `scale_err`. An invalid value is null.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Floats, changes
from isodb.schema.pht.instrument import Status

Operand = pl.Expr | pl.Series | Floats | float  # a value for each row, or one for all

LEVELS = ("value", "median", "q1", "q3")
SPREADS = ("error", "sigma", "offset_err", "model_err")
RESPONSE_ERRORS = ("response_err_1", "response_err_2")  # relative, and independent of each other
FEWEST_TO_WEIGHT = 15
_LAGS = 3
_INVALID_ERROR_WEIGHT = 1 / 16
_MOST_WEIGHT = 9  # times the median
# What a mean inherits from its members.
INHERITED = int(
    Status.SATURATED
    | Status.MASKED
    | Status.EXTRAPOLATED
    | Status.DRIFTING
    | Status.ONE_SIGNAL
    | Status.POOR_FIT
    | Status.MANY_GLITCHES
)

_VALUE, _ERROR = pl.col("value"), pl.col("error")


def bit(condition: pl.Expr, flag: int) -> pl.Expr:
    """`flag` where the condition holds, and 0 where it does not or is null."""
    return condition.fill_null(False).cast(pl.Int32) * int(flag)


def has(word: str, flag: int) -> pl.Expr:
    """Whether the column `word` has any of the bits of `flag`."""
    return pl.col(word) & int(flag) != 0


def hypot(*terms: Operand) -> pl.Expr:
    """Null counts as 0."""
    return pl.sum_horizontal(term**2 for term in terms).sqrt()


def total_error() -> pl.Expr:
    """The statistical error, with that of the responsivity."""
    return pl.when(_ERROR.is_not_null()).then(hypot(_ERROR, *(_VALUE * pl.col(name) for name in RESPONSE_ERRORS)))


def _weights(keys: Sequence[str], weighted: bool) -> pl.Expr:
    """Inverse variances; an invalid error gets a sixteenth of the pixel's median weight."""
    if not weighted:
        return pl.when(_VALUE.is_not_null()).then(1.0)
    measured = pl.when((_ERROR > 0) & _VALUE.is_not_null() & ~has("status", Status.TWO_READOUTS)).then(_ERROR**-2)
    # A ramp that glitches have cut to a few read-outs can have a tiny error by chance, and would outvote all others.
    held = measured.clip(upper_bound=_MOST_WEIGHT * measured.median().over(keys))
    weight = pl.coalesce(held, measured.median().over("pixel") * _INVALID_ERROR_WEIGHT, 1.0)
    return pl.when(_VALUE.is_not_null()).then(
        pl.when(_VALUE.count().over(keys) >= FEWEST_TO_WEIGHT).then(weight).otherwise(1.0)
    )


def averaged(rows: pl.DataFrame, keys: Sequence[str], weighted: bool, **others: pl.Expr) -> pl.DataFrame:
    """Mean, error, deviation, median, quartiles and count of each group, and `others`.

    `sigma` is that of section 5.6, whose error is sigma / sqrt(n - 1). That holds for equal weights only, so `error`
    allows for their spread too. A lone value keeps its own error.
    """
    weight, n = pl.col("_weight"), pl.col("n")
    middle = pl.col("median" if "median" in rows.columns else "value")
    rows = rows.with_columns(_weight=_weights(keys, weighted))
    rows = rows.with_columns(_mean=(weight * _VALUE).sum().over(keys) / weight.sum().over(keys))
    rows = rows.with_columns(_square=((_VALUE - pl.col("_mean")) * weight) ** 2, _norm=weight**2)
    groups = rows.group_by(keys, maintain_order=True).agg(
        n=_VALUE.count().cast(pl.Int32),
        value=pl.col("_mean").first(),
        sigma=(pl.col("_square").sum() / pl.col("_norm").sum()).sqrt(),
        error=pl.when(_VALUE.is_not_null()).then(_ERROR).max(),
        _share=pl.col("_norm").sum() / weight.sum() ** 2,
        median=middle.median(),
        q1=middle.quantile(0.25, "linear"),
        q3=middle.quantile(0.75, "linear"),
        status=pl.col("status").bitwise_or() & INHERITED,
        **others,
    )
    return groups.with_columns(
        value=pl.when(n > 0).then(_VALUE),
        error=pl.when(n > 1).then(pl.col("sigma") * (pl.col("_share") * n / (n - 1)).sqrt()).otherwise(_ERROR),
        sigma=pl.when(n > 1).then("sigma"),
        status=pl.col("status") | bit(n == 0, Status.NO_SIGNAL),
    ).drop("_share")


def correlation_factor(rows: pl.DataFrame, keys: Sequence[str]) -> float:
    """By how much the error of a group's mean exceeds that of independent values, pooled over all groups.

    The tails of glitches, and what is left of a transient, make neighbouring signals alike.
    """
    rows = rows.select(*keys, "value").drop_nulls("value").sort(keys, maintain_order=True)
    group = np.cumsum(changes(*(rows[key].to_numpy() for key in keys))) - 1
    n = np.bincount(group).astype(float)
    x = rows["value"].to_numpy()
    x = x - (np.bincount(group, x) / n)[group]
    squares, *products = (
        np.bincount(group[lag:], (x * np.roll(x, lag) * (group == np.roll(group, lag)))[lag:], len(n))
        for lag in range(_LAGS + 1)
    )
    long = (n > 2 * _LAGS + 1) & (squares > 0)
    if not long.any():
        return 1.0
    n = n[long]
    total = 1 + 2 * np.sum(products, axis=0)[long] / squares[long]
    # Taking out the mean lowers each correlation by 1 / n of their total.
    kept = (n - _LAGS) * (n - _LAGS - 1) / (n * (n - 1))
    return float(max(n @ total / (n @ kept), 1) ** 0.5)


def _column(values: Operand) -> pl.Expr:
    return values if isinstance(values, pl.Expr) else pl.lit(values).fill_nan(None)


def scaled(rows: pl.DataFrame, factor: Operand, relative_error: Operand = 0.0) -> pl.DataFrame:
    """Multiplied by a positive number, array or expression, which has a systematic error."""
    names = [name for name in (*LEVELS, *SPREADS) if name in rows.columns]
    return rows.with_columns(
        pl.col(names) * _column(factor), scale_err=hypot(pl.col("scale_err"), _column(relative_error))
    )


def shifted(rows: pl.DataFrame, offset: Operand, error: Operand = 0.0) -> pl.DataFrame:
    """Plus a number, array or expression, which has a systematic error."""
    names = [name for name in LEVELS if name in rows.columns]
    return rows.with_columns(pl.col(names) + _column(offset), offset_err=hypot(pl.col("offset_err"), _column(error)))


def linear_trend(time: pl.Expr) -> dict[str, pl.Expr]:
    """Aggregates: a line's slope through the values, over their mean, and its error, per unit of time."""
    time = pl.when(_VALUE.is_not_null()).then(time)
    x, y = time - time.mean(), _VALUE - _VALUE.mean()
    xx = (x * x).sum()
    xy = (x * y).sum()
    yy = (y * y).sum()
    n = _VALUE.count().cast(pl.Int64)
    return {
        "variation": pl.when(n > 1).then(xy / xx / _VALUE.mean()),
        "variation_err": pl.when(n > 2).then(((yy - xy**2 / xx).abs() / (n - 2) / xx).sqrt() / _VALUE.mean().abs()),
    }
