"""The recipe for `cam_fouks_schubert`: each pixel's beta and lambda, from the steps of many observations."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Floats, changes, edges
from isodb.algorithms.cam import memory_fit, memory_steps, pixel_memory
from isodb.algorithms.cam.cleaning import without_spikes
from isodb.algorithms.cam.noise import frame_noise
from isodb.caldb.recipe import Measurements
from isodb.errors import UsageError
from isodb.schema.cam.instrument import PIXELS, SIDE
from isodb.settings import Settings, with_settings

_WITH_STEPS = """
    SELECT tdt, simulated FROM cam_memory WHERE cal_set = $cal_set AND list_contains($tdts, tdt) AND configuration = 0
    AND n_pixels > 0 AND NOT coalesce(cost_starck < cost_fouks_schubert - $margin, false) ORDER BY n_pixels DESC, tdt"""
_FRAMES = """
    SELECT f."time", configuration, f.detector, f.usable AND f.mode IN ('OBS', 'DARK') AS is_steady, f.mode, f.signal,
           saturated, 1 / (gain * integration_time * accumulated * sqrt(12)) AS least_noise, f.simulated
    FROM cam_frames f JOIN cam_configurations USING (cal_set, tdt, configuration)
    WHERE cal_set = $cal_set AND tdt = $tdt AND frame < $frames ORDER BY frame"""
_MARGIN = 10.0  # in chi-square, by which the other model must win for an observation to be left out


@dataclass(frozen=True)
class _Options:
    most: int = 40  # observations, those with the most steps first
    frames: int = 1024  # of each


def _steps(rows: pl.DataFrame) -> tuple[memory_steps.Steps | None, bool]:
    """Of an observation's first frames on LW, and whether those are DARK ones."""
    rows = rows.filter(pl.col("detector").rle_id() == 0, pl.col("signal").list.drop_nulls().list.len() > 0)
    signal: Floats = rows["signal"].list.to_array(PIXELS).to_numpy().astype(np.float32)
    run_edges = edges(changes(rows["configuration"].to_numpy()))
    runs = rows[run_edges[:-1]]
    is_steady = runs["is_steady"].to_numpy()
    noise = frame_noise(signal, run_edges, runs["least_noise"].to_numpy())
    smooth, hit = without_spikes(signal, run_edges, is_steady, noise)
    smooth[:, hit.mean(axis=0) >= 0.5] = np.nan
    smooth[:, runs["saturated"].explode().drop_nulls().to_numpy()] = np.nan
    starts_dark = rows["mode"][0] == "DARK"
    guess = memory_fit.FOUKS_GUESS._replace(starts_dark=starts_dark)
    frames = memory_steps.Frames(smooth, hit, rows["time"].to_numpy(), run_edges, is_steady, noise)
    return memory_steps.between_runs(frames, guess, PIXELS), starts_dark


def fit(measurements: Measurements, settings: Settings) -> dict[str, Any]:
    """A pixel that saw no step gets the values of the whole array, with the spread that pixels may have as errors."""
    options = with_settings(_Options(), settings, "the recipe for cam_fouks_schubert")
    tdts = measurements.rows(_WITH_STEPS, margin=_MARGIN)["tdt"].to_list() if measurements.observations else []
    found = (_steps(measurements.rows(_FRAMES, tdt=tdt, frames=max(options.frames, 1))) for tdt in tdts[: options.most])
    if not (observations := [(steps, starts_dark) for steps, starts_dark in found if steps]):
        raise UsageError(
            f"no observation of the set {measurements.cal_set.name!r} has steps of light that follow the model of "
            "Fouks and Schubert; process rasters over bright sources, or changes of filter, first"
        )
    (beta, scale), (beta_err, scale_err) = pixel_memory.fit(observations, PIXELS)
    y, x = np.divmod(np.arange(PIXELS), SIDE)
    return {"y": y, "x": x, "beta": beta, "lambda": scale, "beta_err": beta_err, "lambda_err": scale_err}
