"""The memory that an observation's LW frames are corrected for: its model, its constants and its start."""

from typing import NamedTuple

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Bools, Floats
from isodb.algorithms.cam import glitches, memory_fit, starts, transients
from isodb.algorithms.cam.cleaning import difference, without_spikes
from isodb.algorithms.cam.geometry import distance
from isodb.errors import InputError
from isodb.pipeline.cam import plain
from isodb.pipeline.cam.columns import calibration, calibration_if_any
from isodb.pipeline.cam.settings import FramesSettings
from isodb.pipeline.step import Inputs
from isodb.schema.cam.instrument import PIXELS, SIDE
from isodb.schema.cam.tables import MEMORY
from isodb.schema.problems import Problem, listed, seen
from isodb.schema.values import Row

_FITTED_FRAMES, _FITTED_PIXELS = 2048, 64
_START_FRAMES = 256
_SCAN_STEPS, _UNSEEN = 4, 0.5  # runs on one sky, and the share of a possible error that counts
_POOR = 0.25  # misfit
_SLOW = 0.9  # share of a step that comes at once, under which an uncorrected flux is wrong


class Memory(NamedTuple):
    """What the frames say of the array's memory."""

    model: transients.Model | None
    past: Floats  # of each pixel; NaN for the light of the first frames
    error: float  # relative, of the correction
    rival: Floats  # by run and pixel: what another model that fits would add to the means
    start: starts.Start
    row: Row | None  # of `cam_memory`


def no_memory(runs: int) -> Memory:
    """That of SW, and of frames that are left as they are."""
    rival, *start = np.zeros((4, runs, PIXELS), np.float32)
    return Memory(None, np.full(PIXELS, np.nan), 0.0, rival, starts.Start(*start), None)


def _fouks_table(inputs: Inputs) -> tuple[Floats, Floats] | None:
    """A pixel takes the most specific of its rows, or else the median of the others."""
    rows = calibration_if_any(inputs, "cam_fouks_schubert")
    if rows.is_empty():
        return None
    constants = np.full((2, SIDE, SIDE), np.nan)
    for row in rows.sort(pl.col("x").is_not_null(), pl.col("y").is_not_null()).iter_rows(named=True):
        y, x = (slice(None) if row[name] is None else row[name] for name in "yx")
        constants[0, y, x] = row["beta"]
        constants[1, y, x] = row["lambda"]
    beta, scale = (np.where(np.isnan(own), np.nanmedian(own), own).reshape(-1) for own in constants)
    return beta, scale


def _models(inputs: Inputs, starts_dark: bool) -> tuple[transients.Model | None, list[transients.Model]]:
    """The calibration's model, and the first guesses of those that may be fitted in its place."""
    settings = inputs.settings(FramesSettings)
    row = calibration(inputs, "cam_transient").row(0, named=True)
    converged = settings.transients != "measured"
    starck = transients.Model(
        row["instant"], row["alpha"], settings.faintest, converged, settings.stable_frames, starts_dark
    )
    if settings.transients in ("iterated", "measured"):
        return starck, []
    table = _fouks_table(inputs)
    beta, scale = table or memory_fit.FOUKS_GUESS[:2]
    fouks = starck._replace(instant=beta, alpha=scale, is_fouks=True)
    if settings.transients == "fouks_schubert":
        return (fouks, []) if table else (None, [fouks])
    return fouks if table else starck, [starck, fouks]


def _row(choice: memory_fit.Choice, steps: memory_fit.Steps | None) -> Row:
    found = choice.chosen
    alpha = float(np.mean(found.model.alpha))
    return {
        "model": "fouks_schubert" if found.model.is_fouks else "starck",
        "constants": "fitted" if choice.is_fitted else "calibration",
        "instant": float(np.mean(found.model.instant)),
        "instant_err": found.instant_err if choice.is_fitted else None,
        "alpha": alpha,
        "alpha_err": alpha * found.alpha_err if choice.is_fitted else None,
        "n_pixels": len(steps.pixels) if steps else 0,
        "cost_starck": choice.costs.get(False),
        "cost_fouks_schubert": choice.costs.get(True),
        "misfit": found.misfit if steps else None,
        "correction_err": choice.error,
        "problems": listed(seen({Problem.POOR_FIT: found.misfit > _POOR})),
    }


def _first_pointing(configurations: pl.DataFrame) -> int:
    """How many runs, from the very first, look at the same sky."""
    first = configurations.row(0, named=True)
    if first["mode"] != "OBS" or first["ra"] is None:
        return 0
    away = distance(configurations["ra"].to_numpy(), configurations["dec"].to_numpy(), first["ra"], first["dec"])
    same = (away < (first["pfov"] or 0)) & (configurations["mode"] == "OBS").to_numpy()
    return int(np.cumprod(same).sum())


def _started(
    memory: Memory,
    configurations: pl.DataFrame,
    signal: Floats,
    hit: Bools,
    time: Floats,
    runs: glitches.Runs,
    noise: Floats,
) -> Memory:
    """With the start that the frames of the first pointing show."""
    count = min(_first_pointing(configurations), len(runs.edges) - 1)
    on_sky = configurations.select(plain.ON_SKY).to_series().to_numpy()
    if memory.model is None or not on_sky[:count].any():
        return memory
    end = min(runs.edges[count], _START_FRAMES)
    part, own = runs.part(0, end)
    past, found = starts.fit(
        signal[:end], hit[:end], time[: end + 1], part.edges, np.where(on_sky, noise, np.nan)[own], memory.model
    )
    # The frames that were not fitted are taken to remember nothing of the start.
    fitted = np.diff(part.edges) / configurations["n_frames"].to_numpy()[own]
    for of_all, values in zip(memory.start, found, strict=True):
        of_all[own] = values * fitted[:, None]
    return memory._replace(past=past)


def find(
    inputs: Inputs,
    configurations: pl.DataFrame,
    signal: Floats,
    time: Floats,
    runs: glitches.Runs,
    noise: Floats,
    rejected: Bools,
) -> Memory:
    """From the first frames of a stretch on LW. `noise` is that of a frame in each run."""
    memory = no_memory(len(configurations))
    given, guesses = _models(inputs, configurations["mode"][0] == "DARK")
    end = min(len(signal), _FITTED_FRAMES)
    first_runs, own = runs.part(0, end)
    is_steady = configurations.select(pl.col("usable") & pl.col("mode").is_in(["OBS", "DARK"])).to_series().to_numpy()
    smooth, hit = without_spikes(signal[:end], first_runs.edges, is_steady[own], noise[own])
    is_whole = ~(rejected[:end] & ~hit).any(axis=0) & (hit.mean(axis=0) < 0.5)
    series = (np.where(is_whole, smooth, np.nan), hit, time[: end + 1], first_runs.edges, is_steady[own], noise[own])
    steps = memory_fit.steps(*series, given or guesses[0], _FITTED_PIXELS)
    choice = memory_fit.choose(steps, given, guesses)
    if choice is None:
        raise InputError(
            "its frames have no step of light to fit the model of Fouks and Schubert to: import or derive the "
            "calibration cam_fouks_schubert"
        )
    model = choice.chosen.model
    if inputs.settings(FramesSettings).transients == "none":
        problems = listed(seen({Problem.TRANSIENTS: steps and np.mean(model.instant) < _SLOW}))
        return memory._replace(row=dict.fromkeys(MEMORY.names) | {"model": "none", "problems": problems})
    memory = memory._replace(model=model, error=choice.error, row=_row(choice, steps))
    if model.is_fouks and model.starts_dark:
        memory.past[:] = choice.chosen.past
    memory = _started(memory, configurations, smooth, hit, time, first_runs, noise)
    if rival := choice.rival:
        past = np.full(PIXELS, rival.past if rival.model.is_fouks else np.nan)
        if not model.starts_dark:  # under another model, the first frames tell of another past
            other = no_memory(len(configurations))._replace(model=rival.model)
            past = _started(other, configurations, smooth, hit, time, first_runs, noise).past
        models = [(model, memory.past), (rival.model, past)]
        memory.rival[:] = choice.rival_share * difference(signal, time, runs.edges, is_steady, noise, models)
    fouks = next((own.model for own in (choice.chosen, choice.rival) if own and own.model.is_fouks), None)
    if fouks and _first_pointing(configurations) >= _SCAN_STEPS:
        # After a faint sky, this memory rises so late that in a scan it passes for the source's spectrum.
        sky = np.full(PIXELS, np.nanmedian(smooth[: first_runs.edges[1]]))
        models = [(model, memory.past), (fouks, sky)]
        unseen = _UNSEEN * difference(signal, time, runs.edges, is_steady, noise, models)
        memory.rival[:] = np.where(np.abs(unseen) > np.abs(memory.rival), unseen, memory.rival)
    return memory
