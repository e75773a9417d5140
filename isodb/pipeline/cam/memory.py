"""The memory that an observation's LW frames are corrected for: its model, its constants and its start."""

from typing import NamedTuple

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Bools, Floats
from isodb.algorithms.cam import glitches, memory_fit, memory_steps, overlapping, starts, transients
from isodb.algorithms.cam.cleaning import means_under, without_spikes
from isodb.algorithms.cam.geometry import distance
from isodb.algorithms.cam.runs import part_of_runs
from isodb.algorithms.statistics import median
from isodb.engine.step import Inputs
from isodb.errors import InputError
from isodb.pipeline.cam import plain
from isodb.pipeline.cam.columns import calibration, calibration_if_any
from isodb.pipeline.cam.settings import FramesSettings
from isodb.schema.cam.instrument import PIXELS, SIDE
from isodb.schema.cam.tables import MEMORY
from isodb.schema.problems import Problem, listed, seen
from isodb.schema.values import Row

_FITTED_FRAMES, _FITTED_PIXELS = 2048, 64
_START_FRAMES = 256
_SCAN_STEPS, _UNSEEN = 4, 0.5  # runs on one sky, and the share of a possible error that counts
_GHOST = 0.02  # of a star: a model that leaves more gives way to one that leaves less than half of that
_OVERRULED = 0.25  # share of the difference to such a model that still counts as an error
_NOISIER = 1.5  # a corrected frame than a measured one
_ON_SOURCE = 3.0  # sigmas
_NEGLIGIBLE = 0.02  # weight of a start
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
    unseen: float = 0.0  # relative error of the sources' light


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


def _row(choice: memory_fit.Choice, steps: memory_steps.Steps | None) -> Row:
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
        "problems": listed(seen({Problem.POOR_FIT: found.misfit > _POOR or found.is_far})),
    }


def _first_pointing(configurations: pl.DataFrame) -> int:
    """How many runs, from the very first, look at the same sky."""
    first = configurations.row(0, named=True)
    if first["mode"] != "OBS" or first["ra"] is None:
        return 0
    away = distance(configurations["ra"].to_numpy(), configurations["dec"].to_numpy(), first["ra"], first["dec"])
    same = (away < (first["pfov"] or 0)) & (configurations["mode"] == "OBS").to_numpy()
    return int(np.cumprod(same).sum())


class _Stretch(NamedTuple):
    """The frames of a stretch on LW."""

    configurations: pl.DataFrame
    signal: Floats
    time: Floats
    runs: glitches.Runs
    noise: Floats  # of a frame in each run
    is_steady: Bools  # by run
    first: memory_steps.Frames  # those that are fitted

    def means(self, *models: tuple[transients.Model, Floats]) -> Floats:
        """By model, run and pixel. Each model comes with its past."""
        return means_under(self.signal, self.time, self.runs.edges, self.is_steady, self.noise, list(models))

    def started(self, memory: Memory) -> Memory:
        """With the start that the frames of the first pointing show, in the pixels whose past is still open."""
        configurations, first = self.configurations, self.first
        count = min(_first_pointing(configurations), len(first.edges) - 1)
        on_sky = configurations.select(plain.ON_SKY).to_series().to_numpy()
        if memory.model is None or not on_sky[:count].any():
            return memory
        end = min(first.edges[count], _START_FRAMES)
        edges, own = part_of_runs(first.edges, 0, end)
        noise = np.where(on_sky, self.noise, np.nan)[own]
        past, found = starts.fit(first.signal[:end], first.hit[:end], self.time[: end + 1], edges, noise, memory.model)
        # The frames that were not fitted are taken to remember nothing of the start.
        fitted = np.diff(edges) / configurations["n_frames"].to_numpy()[own]
        is_open = np.isnan(memory.past)
        for of_all, values in zip(memory.start, found, strict=True):
            of_all[own] = np.where(is_open, values * fitted[:, None], 0)
        return memory._replace(past=np.where(is_open, past, memory.past))

    def under(self, choice: memory_fit.Choice, past: Floats | None = None) -> Memory:
        """The memory of the chosen model, with the `past` of the pixels that it is known of."""
        model = choice.chosen.model
        memory = no_memory(len(self.configurations))._replace(model=model, error=choice.error)
        if model.is_fouks and model.starts_dark:
            memory.past[:] = choice.chosen.past
        elif model.is_fouks and choice.chosen.has_arrived:
            past = _arrived(self.first)
        return self.started(memory if past is None else memory._replace(past=past))

    def ghost(self, means: Floats) -> float:
        """The share of a star that these means still show at the next pointing."""
        rows = self.configurations.with_columns(noise=self.noise).with_row_index().filter(plain.ON_SKY)
        ra, dec, pfov = (rows[name].to_numpy() for name in ("ra", "dec", "pfov"))
        has_moved = distance(ra[1:], dec[1:], ra[:-1], dec[:-1]) > 2 * pfov[1:]
        noise = (rows["noise"] / rows["n_frames"].sqrt()).to_numpy()[:, None] * _NOISIER
        images = np.where(np.isfinite(self.signal).any(axis=0), means[rows["index"]], np.nan)
        return overlapping.ghost(images, np.broadcast_to(noise, images.shape), has_moved) if has_moved.any() else 0.0


def _with_rival(
    stretch: _Stretch, choice: memory_fit.Choice, steps: memory_steps.Steps | None
) -> tuple[memory_fit.Choice, Memory]:
    """Where the transients fit both models, the ghosts may decide. What stays open is an error."""
    memory = stretch.under(choice)
    if not (rival := choice.rival):
        return choice, memory
    other = stretch.under(choice._replace(chosen=rival))
    means = stretch.means((choice.chosen.model, memory.past), (rival.model, other.past))
    share = choice.rival_share
    if steps and (ghost := stretch.ghost(means[0])) > _GHOST and stretch.ghost(means[1]) < ghost / 2:
        again = memory_fit.choose(steps, None, [rival.model]) or choice
        choice = again._replace(chosen=again.chosen._replace(is_far=rival.is_far), costs=choice.costs)
        memory, share = stretch.under(choice), -_OVERRULED
    memory.rival[:] = share * (means[1] - means[0])
    return choice, memory


def _arrived(first: memory_steps.Frames) -> Floats:
    """The past of the pixels on sources that have just come into view; NaN for the others."""
    level = first.levels()[0]
    sky = max(float(median(level)), 0)
    noise = first.noise[0] / np.sqrt(first.edges[1])
    return np.where(level > memory_steps.ABOVE_SKY * sky + _ON_SOURCE * noise, sky, np.nan)


def _add_doubt(stretch: _Stretch, memory: Memory, other: tuple[transients.Model, Floats], share: float) -> None:
    """A share of what another model and past would change counts as an error, where that is the larger."""
    assert memory.model
    ours, theirs = stretch.means((memory.model, memory.past), other)
    doubt = share * (theirs - ours)
    memory.rival[:] = np.where(np.abs(doubt) > np.abs(memory.rival), doubt, memory.rival)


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
    given, guesses = _models(inputs, configurations["mode"][0] == "DARK")
    guess = given or guesses[0]
    end = min(len(signal), _FITTED_FRAMES)
    edges, own = part_of_runs(runs.edges, 0, end)
    is_steady = configurations.select(pl.col("usable") & pl.col("mode").is_in(["OBS", "DARK"])).to_series().to_numpy()
    smooth, hit = without_spikes(signal[:end], edges, is_steady[own], noise[own])
    first = memory_steps.Frames(smooth, hit, time[: end + 1], edges, is_steady[own], noise[own])
    is_whole = ~(rejected[:end] & ~hit).any(axis=0) & (hit.mean(axis=0) < 0.5)
    whole = first._replace(signal=np.where(is_whole, smooth, np.nan))
    steps = memory_steps.between_runs(whole, guess, _FITTED_PIXELS, with_sky=np.ndim(guess.instant) == 0)
    choice = memory_fit.choose(steps, given, guesses)
    if choice is None:
        raise InputError(
            "its frames have no step of light to fit the model of Fouks and Schubert to: import or derive the "
            "calibration cam_fouks_schubert"
        )
    if inputs.settings(FramesSettings).transients == "none":
        problems = listed(seen({Problem.TRANSIENTS: steps and np.mean(choice.chosen.model.instant) < _SLOW}))
        row = dict.fromkeys(MEMORY.names) | {"model": "none", "problems": problems}
        return no_memory(len(configurations))._replace(row=row)
    stretch = _Stretch(configurations, signal, time, runs, noise, is_steady, first)
    choice, memory = _with_rival(stretch, choice, steps)
    fouks = next((own.model for own in (choice.chosen, choice.rival) if own and own.model.is_fouks), None)
    is_stare = first.steady.sum() == 1 and not guess.starts_dark
    if fouks and is_stare and (bright := memory_steps.at_start(whole, guess, _FITTED_PIXELS)):
        arrival, weight = memory_fit.arrival(bright, given, guesses)
        if weight == 1:
            choice, steps, memory = arrival, bright, stretch.under(arrival, _arrived(first))
            if choice.rival:
                _add_doubt(stretch, memory, (choice.rival.model, memory.past), choice.rival_share)
        elif weight > _NEGLIGIBLE:
            _add_doubt(stretch, memory, (arrival.chosen.model, _arrived(first)), weight)
    elif fouks and _first_pointing(configurations) >= _SCAN_STEPS:
        # After a faint sky, this memory rises so late that in a scan it passes for the source's spectrum.
        _add_doubt(stretch, memory, (fouks, np.full(PIXELS, np.nanmedian(smooth[: edges[1]]))), _UNSEEN)
    return memory._replace(row=_row(choice, steps), unseen=choice.unseen)
