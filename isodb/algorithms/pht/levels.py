"""From the signals of ramps to one for each plateau (sections 5.2 and 5.6). Levels are as in `plateaus`."""

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Bools
from isodb.algorithms.pht.drift import Drifts
from isodb.algorithms.pht.plateaus import averaged, bit, correlation_factor, has
from isodb.schema.pht.instrument import Correction, Status

KEYS = ("plateau", "pixel")
_SIGNIFICANT_GAIN = 14.0  # of chi-square: chance gives it once in a thousand, for two more parameters
# Where a trend was cut off, as much of it as the mean's error may be left, since no test can see less.
_HIDDEN_DRIFT = 2**0.5
_FEWEST_READOUTS = 5  # below which a ramp's error is too noisy to be a weight


def _valid_only(ramps: pl.DataFrame) -> pl.DataFrame:
    kept = pl.when("valid")
    return ramps.with_columns(kept.then(pl.col("value", "duration")), used_centre=kept.then("centre"))


def _carried() -> dict[str, pl.Expr]:
    """What a plateau takes from its ramps, besides their mean signal."""
    middles = [(pl.col(name).min() + pl.col(name).max()) / 2 for name in ("used_centre", "centre")]
    return {
        **{name: pl.col(name).mean() for name in ("dark", "offset_err", "scale_err", "orbit_phase")},
        **{name: pl.col(name).first() for name in ("measurement", "detector", "beam", "corrections")},
        "itk": pl.coalesce(middles).round().cast(pl.Int64),
        "exposure": pl.col("duration").sum(),
        "drifted": has("status", Status.UNSTABLE | Status.DRIFTING).any(),
    }


def pattern_means(ramps: pl.DataFrame) -> pl.DataFrame:
    """A row for each plateau and pixel of a chopped pattern, in V/s, from rows of the SRD level.

    `ramps` also has `centre`, the time key of each one's middle. They differ by the transient and not by noise, so
    the error comes from their own errors.
    """
    own_error = (pl.col("error") ** 2).sum().sqrt() / pl.len()
    means = averaged(_valid_only(ramps), KEYS, False, **_carried(), own_error=own_error)
    return means.with_columns(error=pl.when(pl.col("own_error") > 0).then("own_error"))


def plateau_means(ramps: pl.DataFrame, weighted: bool, as_pia: bool) -> pl.DataFrame:
    """As `pattern_means` for any other measurement, with errors from the scatter of the ramps.

    `as_pia` takes the errors of section 5.6. Otherwise they allow for correlated signals and for unseen drift.
    """
    ramps = _valid_only(ramps)
    errors_are_known = bool(np.median(ramps["n_readouts"].to_numpy()) >= _FEWEST_READOUTS)
    means = averaged(ramps, KEYS, weighted and errors_are_known, **_carried())
    n = pl.col("n")
    if as_pia:
        error = pl.when(n > 1).then(pl.col("sigma") / (n - 1).sqrt()).otherwise("error")
    else:
        hidden_drift = pl.when("drifted").then(_HIDDEN_DRIFT).otherwise(1)
        error = pl.col("error") * (correlation_factor(ramps, KEYS) * hidden_drift)
    return means.with_columns(pl.col("status") | bit(n == 1, Status.ONE_SIGNAL), error=error)


def with_asymptotes(means: pl.DataFrame, fits: Drifts, longest: float) -> tuple[pl.DataFrame, Bools]:
    """The means with the fitted asymptote in place of each that drifts, and which rows those are.

    A fit whose time constant ended at its limit, `longest` (s), has not found the asymptote. Its row is only flagged.
    """
    asymptote, error = (pl.Series(values.ravel(), nan_to_null=True) for values in (fits.asymptote, fits.error))
    drifts = fits.gain.ravel() > _SIGNIFICANT_GAIN
    has_settled = fits.time_constant.ravel() < 0.999 * longest
    used = drifts & has_settled & np.isfinite(fits.error.ravel())
    where_used = pl.when(pl.lit(used))
    cleared = pl.col("status") & ~int(Status.DRIFTING)
    flagged = pl.col("status") | bit(pl.lit(drifts), Status.DRIFTING)
    means = means.with_columns(
        value=where_used.then(asymptote).otherwise("value"),
        drift=where_used.then(0.0).otherwise("drift"),
        error=where_used.then(error).otherwise("error"),
        status=where_used.then(cleared).otherwise(flagged),
        corrections=pl.col("corrections") | bit(pl.lit(used), Correction.DRIFT_MODEL),
    )
    return means, used
