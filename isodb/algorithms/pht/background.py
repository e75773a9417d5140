"""Background subtraction, on whichever level (section 5.3). Levels are as in `plateaus`."""

import polars as pl

from isodb.algorithms.pht.curves import Curves
from isodb.algorithms.pht.fluxes import looked_up
from isodb.algorithms.pht.plateaus import INHERITED, LEVELS, RESPONSE_ERRORS, averaged, bit, hypot, shifted
from isodb.schema.pht.instrument import Status

SERIES = ("raster_line", "raster_point", "pixel")
_ENOUGH = 3
_VALUE, _ERROR = pl.col("value"), pl.col("error")


def _beside(name: str, shift: int) -> pl.Expr:
    return pl.col(name).shift(shift).over(SERIES)


def differences(rows: pl.DataFrame, source_step: int, background_step: int | None = None) -> pl.DataFrame:
    """Each source plateau less the background, interpolated in time between the plateaus before and after it.

    With a `background_step`, it is less that step's plateau of the same chopper cycle instead. `rows` are in time
    order. `shared_variance` is the row's part in the variance of the differences' sum: neighbours share backgrounds.
    """
    step, itk = pl.col("chopper_step"), pl.col("itk")
    if background_step:
        rows = rows.filter(step.is_in([source_step, background_step]))
    before, after = ((_beside("chopper_step", shift) != source_step).fill_null(False) for shift in (1, -1))
    between = (itk - _beside("itk", 1)) / (_beside("itk", -1) - _beside("itk", 1))
    if background_step:
        between = pl.lit(float(background_step > source_step))
    # A background on one side only leaves the drift in, so it serves only where few plateaus have two.
    is_needed = (before & after & (step == source_step)).sum().over(SERIES) < _ENOUGH
    one_sided = pl.when(is_needed | bool(background_step)).then(pl.when(after).then(1.0).when(before).then(0.0))
    later = pl.when(before & after).then(between).otherwise(one_sided)
    rows = rows.with_columns(_later=pl.when(step == source_step).then(later))
    rows = rows.with_columns(_earlier=1 - pl.col("_later"))

    def parts(name: str) -> list[pl.Expr]:
        shares = ((pl.col("_earlier"), 1), (pl.col("_later"), -1))
        return [pl.when(share == 0).then(0.0).otherwise(share * _beside(name, shift)) for share, shift in shares]

    def flags(share: str, shift: int) -> pl.Expr:
        return pl.when(pl.col(share) > 0).then(_beside("status", shift) & INHERITED).otherwise(0)

    rows = rows.with_columns(
        _own=_ERROR**2,
        **{name: pl.col(name) - sum(parts(name)) for name in ("value", "median")},
        error=(_ERROR**2 + sum(part**2 for part in parts("error"))).sqrt(),
        status=pl.col("status") | flags("_earlier", 1) | flags("_later", -1),
    )
    rows = rows.with_columns(pl.when(_VALUE.is_not_null()).then(pl.col("_earlier", "_later")))
    rows = rows.with_columns(_use=_beside("_later", 1).fill_null(0) + _beside("_earlier", -1).fill_null(0))
    rows = rows.with_columns(_part=pl.col("_use") * pl.col("_own"))
    return (
        rows.with_columns(
            shared_variance=pl.when(_VALUE.is_not_null()).then(pl.col("_own") + sum(parts("_part"))),
            status=pl.col("status") | bit(_VALUE.is_null(), Status.NO_SIGNAL),
        )
        .filter(step == source_step)
        .drop("^_.*$")
    )


def mean_difference(rows: pl.DataFrame, weighted: bool, **others: pl.Expr) -> pl.DataFrame:
    """The pseudo-measurement: one row for each raster position and pixel, from `differences`."""
    excess = pl.col("shared_variance").sum() / pl.when(_VALUE.is_not_null()).then(_ERROR**2).sum()
    means = averaged(rows, SERIES, weighted, _excess=excess, **others)
    # The scatter of few differences is often too small by chance. This is the variance of Student's t.
    few = pl.when(pl.col("n") > _ENOUGH).then((pl.col("n") - 1) / (pl.col("n") - 3)).otherwise(1)
    return means.with_columns(error=_ERROR * (pl.col("_excess").fill_nan(1) * few).sqrt()).drop("_excess")


def less_other(rows: pl.DataFrame, background: pl.DataFrame, same_fcs: bool) -> pl.DataFrame:
    """Every plateau less a staring measurement, which has one row for each pixel and the same scale."""
    joined = rows.join(background, on="pixel", how="left", suffix="_other", maintain_order="left")

    def other(name: str) -> pl.Expr:
        return pl.col(f"{name}_other")

    changed = {name: pl.col(name) - other("value" if name == "value" else "median") for name in LEVELS}
    for name in set(RESPONSE_ERRORS) & set(rows.columns):
        own = _VALUE * pl.col(name)
        others = other("value") * other(name)
        changed[name] = (own - others if same_fcs else hypot(own, others)) / changed["value"]
    # The two drifts are known too roughly to cancel.
    drifts = (_VALUE * pl.col("drift"), other("value") * other("drift"))
    changed["drift"] = (drifts[0] - drifts[1]).sign() * hypot(*drifts) / changed["value"]
    return joined.with_columns(
        **changed,
        error=(_ERROR**2 + other("error") ** 2).sqrt(),
        offset_err=(pl.col("offset_err") - other("offset_err")).abs(),  # both have the same dark table
        status=pl.col("status") | (other("status") & (INHERITED | int(Status.NO_SIGNAL))),
    ).select(rows.columns)


def moved_apart(
    off: pl.DataFrame, on: pl.DataFrame, corrected: Curves, error: Curves, ratio: float = 1.0
) -> pl.DataFrame:
    """A pattern's rows off the source and then on it, moved about their mean until they differ by the true signal.

    Each frame has a row for each pixel, in V/s. `corrected` gives the true difference for a measured one, and
    `ratio` is the share of that table's loss that this chopper mode has.
    """
    seen_error = hypot(pl.lit(on["error"]), pl.lit(off["error"]))
    seen = on.select("pixel", "status", value=on["value"] - off["value"], error=seen_error, sigma=1.0, scale_err=0.0)
    true = looked_up(seen, corrected, error)
    gain = (true["value"] / seen["value"]).fill_nan(1)
    half = (true["value"] / (gain - ratio * (gain - 1)) - seen["value"]) / 2
    return pl.concat(
        shifted(part, half * sign).with_columns(
            _ERROR * true["sigma"],  # the table's slope
            pl.col("status") | true["status"],
            scale_err=hypot(pl.col("scale_err"), pl.lit(true["scale_err"])),
        )
        for part, sign in ((off, -1), (on, 1))
    )
