"""Observations drawn at random, and the figures that say whether their results are right or flagged.

Each instrument's module has `run(folder, count, seed)`, which simulates and processes with default settings.
`benchmarks/survey.py` writes the figures into the manual, and the tests run a small sample.
"""

from typing import NamedTuple

import polars as pl

MOST_WRONG, MOST_FALSE_ALARMS, WITHIN_TWO_ERRORS = 0.01, 0.05, (0.90, 0.99)


class Result(NamedTuple):
    """One flux, in any unit. A flux that the user was due, but did not get, has the value None."""

    mode: str  # the row of the table
    tdt: str
    value: float | None
    error: float | None  # with its systematic part
    true: float
    problems: str | None  # that the result itself names
    is_sound: bool  # nothing was wrong with the observation, as known from what was drawn
    note: str = ""  # what the flux is of, and what was drawn, for whoever looks into a miss


def judged(results):
    """The results as a frame, with `pull`, `is_flagged` and `is_wrong`."""
    schema = {"value": pl.Float64, "error": pl.Float64, "true": pl.Float64, "problems": pl.String}
    rows = pl.DataFrame(results, schema=Result._fields, schema_overrides=schema, orient="row")
    miss = pl.col("value").fill_nan(None) - pl.col("true")
    error = pl.col("error").fill_nan(None).fill_null(0)
    is_flagged = pl.col("problems").is_not_null() | miss.is_null()
    is_off = (miss.abs() > 0.03 * pl.col("true").abs()) & (miss.abs() > 4 * error)
    return rows.with_columns(pull=miss / error, is_flagged=is_flagged, is_wrong=~is_flagged & is_off)


def figures(results):
    """A row for each mode. A false alarm is a sound observation of which any result is flagged or missing."""
    sound, flagged = pl.col("is_sound"), pl.col("is_flagged")
    n_sound = pl.col("tdt").filter(sound).n_unique()
    return (
        judged(results)
        .group_by("mode")
        .agg(
            observations=pl.col("tdt").n_unique(),
            sound=n_sound,
            results=pl.len(),
            wrong=pl.col("is_wrong").mean(),
            false_alarms=pl.col("tdt").filter(sound & flagged).n_unique() / n_sound,
            within=(pl.col("pull").abs() <= 2).filter(~flagged).mean(),
            flagged=flagged.mean(),
        )
        .sort("mode")
    )
