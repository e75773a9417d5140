"""The dark that the calibration gives each configuration: from the model in time, or else from the library."""

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Bools, Floats
from isodb.algorithms.cam import darks
from isodb.engine.step import Inputs
from isodb.errors import InputError
from isodb.pipeline.cam import plain
from isodb.pipeline.cam.columns import calibration, calibration_if_any
from isodb.schema.cam.instrument import PIXELS
from isodb.schema.cam.kinds import DARK_VARIABLES
from isodb.schema.lws.instrument import REVOLUTION_HOURS

_SAME_TIME = 0.01  # relative
_FARTHEST = 1.5  # half ranges from the middle, beyond which a polynomial is held


def _of_time(rows: pl.DataFrame, seconds: float) -> pl.DataFrame:
    """The rows of the nearest integration time, if that is the same."""
    away = (pl.col("integration_time") / seconds - 1).abs()
    return rows.filter(away < _SAME_TIME, away == away.min()) if len(rows) else rows


def _modelled(inputs: Inputs, model: pl.DataFrame, configurations: pl.DataFrame) -> tuple[Floats, Bools]:
    """The darks, and which of them lie far beyond the measurements of the model."""
    given = configurations.select(
        revolution=pl.lit(inputs.facts["revolution"], pl.Float64),
        hours=pl.lit(inputs.facts["orbit_phase"], pl.Float64) * REVOLUTION_HOURS + pl.col("time") / 3600,
        temperature="temperature",
    )
    low, high = (np.array([model[f"{name}_{end}"][0] for name in DARK_VARIABLES], float) for end in ("low", "high"))
    variables = darks.scaled(given.select(*DARK_VARIABLES).to_numpy(), low, high)
    coefficients = np.array([[model[f"{name}_{power}"].to_numpy() for power in (1, 2)] for name in DARK_VARIABLES])
    is_used = np.isfinite(coefficients).any(axis=(1, 2))
    on_sky = configurations.select(plain.ON_SKY).to_numpy()
    for name in np.array(list(DARK_VARIABLES))[is_used & (np.isnan(variables) & on_sky).any(axis=0)]:
        raise InputError(f"calibration cam_dark_model depends on the {DARK_VARIABLES[name][0]}, which is not known")
    found = darks.evaluate(model["dark"].to_numpy(), coefficients, variables.clip(-_FARTHEST, _FARTHEST))
    return found, (is_used & (np.abs(variables) > _FARTHEST)).any(axis=1)


def library_darks(inputs: Inputs, detector: str, configurations: pl.DataFrame) -> tuple[Floats, Bools]:
    """One for each configuration, and whether it is extrapolated. Those not on the sky may lack one, and have NaN."""
    found = np.full((len(configurations), PIXELS), np.nan, np.float32)
    is_far = np.zeros(len(configurations), bool)
    needed = configurations.filter(plain.ON_SKY)["integration_time"]
    if needed.is_empty():
        return found, is_far
    models = calibration_if_any(inputs, "cam_dark_model", detector=detector)
    library = (calibration_if_any if len(models) else calibration)(inputs, "cam_dark", detector=detector)
    for seconds in configurations["integration_time"].unique().sort():
        own = (configurations["integration_time"] == seconds).to_numpy()
        if len(model := _of_time(models, seconds)):
            found[own], is_far[own] = _modelled(inputs, model, configurations.filter(own))
        elif len(dark := _of_time(library, seconds)):
            found[own] = dark["dark"].to_numpy()
        elif seconds in needed:
            there = ", ".join(f"{time:g} s" for time in library["integration_time"][::PIXELS]) or "none"
            raise InputError(f"calibration cam_dark (CCG{detector}DARK) has no dark of {seconds:g} s; it has {there}")
    return found, is_far
