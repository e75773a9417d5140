"""The recipe for `cam_dark_model`: each pixel's dark over the mission, the orbit and the temperature."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from isodb.algorithms.cam import darks
from isodb.caldb.recipe import Measurements
from isodb.errors import UsageError
from isodb.schema.cam.instrument import PIXELS, SIDE
from isodb.schema.cam.kinds import DARK_VARIABLES
from isodb.settings import Settings, with_settings

_DARKS = """
    SELECT detector, integration_time, dark, revolution::DOUBLE AS revolution, temperature, d.simulated,
           orbit_phase * orbit_hours() + d."time" / 3600 AS hours
    FROM cam_dark_images d JOIN observations USING (tdt)
    WHERE instrument = 'CAM' AND cal_set = $cal_set AND list_contains($tdts, tdt) AND NOT after_light
    ORDER BY detector, integration_time, tdt, configuration"""


@dataclass(frozen=True)
class _Options:
    fewest: int = 5  # dark measurements of one integration time


def _model(rows: pl.DataFrame) -> pl.DataFrame:
    """A variable that some measurements lack, or that is the same in all, is left out."""
    given = rows.select(*DARK_VARIABLES).to_numpy()
    low, high = (np.where(np.ptp(given, axis=0) > 0, end, np.nan) for end in (given.min(axis=0), given.max(axis=0)))
    images = rows["dark"].list.to_array(PIXELS).to_numpy().astype(float)
    middle, coefficients = darks.fit(darks.scaled(given, low, high), images)
    y, x = np.divmod(np.arange(PIXELS), SIDE)
    columns = {**rows.select("detector", "integration_time").row(0, named=True), "y": y, "x": x, "dark": middle}
    for n, name in enumerate(DARK_VARIABLES):
        columns |= {f"{name}_low": low[n], f"{name}_high": high[n]}
        columns |= {f"{name}_1": coefficients[n, 0], f"{name}_2": coefficients[n, 1]}
    return pl.DataFrame(columns)


def fit(measurements: Measurements, settings: Settings) -> dict[str, Any]:
    """From the DARK frames that follow no light, for each array and integration time that has enough of them."""
    fewest = max(with_settings(_Options(), settings, "the recipe for cam_dark_model").fewest, 1)
    rows = measurements.rows(_DARKS) if measurements.observations else pl.DataFrame()
    groups = rows.partition_by("detector", "integration_time") if len(rows) else []
    if not (enough := [own for own in groups if len(own) >= fewest]):
        raise UsageError(
            f"a dark model needs {fewest} dark measurements of one integration time, and the set "
            f"{measurements.cal_set.name!r} has {max(map(len, groups), default=0)}; process DARK frames first"
        )
    return {column.name: column.to_numpy() for column in pl.concat(map(_model, enough))}
