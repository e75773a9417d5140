"""The detectors' memory, from the forward and backward scans of all observations (section 6.9)."""

from dataclasses import dataclass

import numpy as np

from isodb.algorithms.lws import memory
from isodb.caldb.recipe import Measurements
from isodb.errors import UsageError
from isodb.pipeline.lws.columns import floats
from isodb.schema.lws.instrument import DETECTORS
from isodb.schema.values import Columns
from isodb.settings import Settings, with_settings


@dataclass(frozen=True)
class _Lags:
    """It has no settings."""


def lags(measurements: Measurements, settings: Settings) -> Columns:
    """The recipe for `lws_lags`. What `lws_transients` has corrected shows no memory, and is left out."""
    with_settings(_Lags(), settings, "the recipe for lws_lags")
    rows = measurements.rows(
        """SELECT tdt, detector, trail_misfit, trail, trail_weight FROM lws_checks
           ANTI JOIN (FROM lws_transients WHERE corrected) USING (cal_set, tdt, detector)
           WHERE cal_set = $cal_set AND list_contains($tdts, tdt) AND mode = 'grating' AND trail IS NOT NULL"""
    )
    if rows.is_empty():
        raise UsageError(f"set {measurements.cal_set.name!r} has no processed grating scans")
    is_own = np.equal.outer(DETECTORS, rows["detector"].to_list()).astype(float)
    evidence = is_own @ np.array([rows[name].to_list() for name in rows.columns[2:]])
    first = next(row for row in measurements.observations if row["tdt"] == rows["tdt"].min())
    share = 1 - floats(measurements.calibration("lws_memory", first), "beta")
    found = memory.of_mission(evidence, is_own.sum(axis=1), share)
    if found is None:
        raise UsageError("the scans do not tell whether the detectors have memory; it takes more, with strong lines")
    return {
        "detector": DETECTORS,
        "beta": 1 - found.share,
        "beta_err": found.share_err,
        "seconds": found.seconds,
        "log_seconds_err": found.log_seconds_err,
    }
