"""The step `cam_frames`: from read-outs to corrected frames, and their means (sections 1, 2, 6 and 7)."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import ndimage

from isodb.algorithms.arrays import Bools, Floats, Ints, changes, edges, spread
from isodb.algorithms.cam import glitches, jitter, readout, settling, tails, transients
from isodb.algorithms.cam.cleaning import PIECE, clean
from isodb.algorithms.cam.geometry import distance
from isodb.algorithms.cam.noise import frame_noise
from isodb.algorithms.cam.runs import late_minus_early, mean_differences, run_statistics
from isodb.algorithms.cam.stripes import even_minus_odd
from isodb.algorithms.statistics import mean, median
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.pipeline.cam import memory, plain
from isodb.pipeline.cam.columns import calibration, mean_angle, pixel_lists, stacked
from isodb.pipeline.cam.darks import library_darks
from isodb.pipeline.cam.settings import FramesSettings
from isodb.schema.cam.instrument import DEAD_COLUMN, PIXELS, SIDE
from isodb.schema.cam.tables import CONFIGURATIONS, DARK_IMAGES, FRAMES, MEMORY
from isodb.schema.problems import Problem, listed, named, seen
from isodb.schema.values import Columns
from isodb.store.memory import release_memory

_READOUT = ("detector", "integration_time", "gain", "accumulated")
_SETTING = (*_READOUT, "mode", "usable", "filter", "wavelength", "pfov", "beam", "polariser", "lens", "raster_position")
# These two only say what to expect of sources, and enter no flux.
_BEAM_SIGMA = 0.15  # arcsec per um, for a mirror of 60 cm
_ELECTRONS_PER_ADU = 240  # of LW at a gain of 1, as measured before launch
# With larger pixels, their differences do not give the beam's slope, and shifts come out several times too large.
_SHOWS_JITTER = (plain.ON_SKY & (_BEAM_SIGMA * pl.col("wavelength") > 0.55 * pl.col("pfov"))).fill_null(False)
_HIT = 10.0  # sigmas
_BESIDE_STAR, _CORRECTED = 0.17, 2.0  # times a peak and a correction: as unsteady as a source of that light
_SATURATED_SHARE = 0.2  # of a run; the frames that are left would be the low ones
_LARGEST_SCALES = 8


def _numbered(frames: pl.DataFrame, tolerance: float) -> pl.DataFrame:
    ra = frames["ra"].to_numpy()
    dec = frames["dec"].to_numpy()
    moved = np.append(False, distance(ra[1:], dec[1:], ra[:-1], dec[:-1]) > tolerance)
    starts = changes(frames.select(pl.struct(_SETTING).rle_id()).to_series().to_numpy())
    starts |= moved & (frames["mode"] == "OBS").to_numpy()
    per_signal = readout.adu_per_signal(
        *(frames[name].to_numpy() for name in ("gain", "integration_time", "accumulated"))
    )
    return frames.with_row_index("frame").with_columns(
        time=pl.col("time") - pl.col("time").first(), configuration=np.cumsum(starts) - 1, per_signal=per_signal
    )


def _configurations(frames: pl.DataFrame) -> pl.DataFrame:
    return frames.group_by("configuration", maintain_order=True).agg(
        pl.col(*_SETTING, "time", "itk", "per_signal").first(),
        pl.col("dec", "temperature").mean(),
        *map(mean_angle, ("ra", "roll")),
        n_frames=pl.len().cast(pl.Int64),
        seconds=pl.col("time").last()
        - pl.col("time").first()
        + (pl.col("integration_time") * pl.col("accumulated")).last(),
    )


def _runs(configurations: pl.DataFrame, inputs: Inputs) -> glitches.Runs:
    expected = inputs.settings(FramesSettings).expected_jitter
    per_signal = pl.col("per_signal")
    values = configurations.select(
        readout=pl.struct(_READOUT).rank("dense"),
        least_noise=1 / per_signal / np.sqrt(12),
        photon_noise=pl.col("gain") / per_signal / _ELECTRONS_PER_ADU,
        jitter_pixels=expected / pl.col("pfov").clip(1),
        jitter_beams=expected / (_BEAM_SIGMA * pl.col("wavelength").clip(1)),
    ).fill_null(0)
    return glitches.Runs(np.append(0, configurations["n_frames"].cum_sum()), *(column.to_numpy() for column in values))


def _deglitching(inputs: Inputs) -> glitches.Settings | None:
    settings = inputs.settings(FramesSettings)
    rules = glitches.Settings(settings.sigmas, min(settings.most_scales, _LARGEST_SCALES), settings.protect_sources)
    return rules if settings.deglitch else None


def _normalised(inputs: Inputs, detector: str, frames: pl.DataFrame, signal: Floats) -> Floats:
    """From ADU to ADU/G/s. Works in `signal`, to save memory."""
    signal /= frames["per_signal"].to_numpy().astype(np.float32)[:, None]
    signal[np.ptp(signal, axis=1) == 0] = np.nan  # filled in for lost telemetry: no real frame is even
    dead = calibration(inputs, "cam_dead_pixels", detector=detector)
    signal[:, (dead["y"] * SIDE + dead["x"]).to_numpy()] = np.nan
    if detector == "LW":  # also where a set's own list leaves it out
        signal[:, DEAD_COLUMN::SIDE] = np.nan
    elif inputs.settings(FramesSettings).crosstalk:
        given = calibration(inputs, "cam_crosstalk")
        matrix = np.eye(SIDE)
        matrix[given["line"].to_numpy(), given["true_line"].to_numpy()] = given["coefficient"].to_numpy()
        if np.linalg.cond(matrix) > 1e3:
            raise InputError("the matrix of calibration cam_crosstalk cannot be inverted")
        signal = readout.remove_crosstalk(signal, matrix)
    return signal


def _saturated(inputs: Inputs, frames: pl.DataFrame, image: Floats, is_difference: bool) -> Bools:
    settings = inputs.settings(FramesSettings)
    accumulated = frames["accumulated"].to_numpy().astype(np.float32)
    room = settings.reset_room * accumulated if is_difference else None
    return readout.clipped(image, settings.saturation * accumulated, room)


def _rejected(inputs: Inputs, frames: pl.DataFrame, saturated: Bools) -> Bools:
    """By the user, or for saturation."""
    rejected = saturated.copy()
    number = frames["frame"].to_numpy()
    (y, x) = np.divmod(np.arange(PIXELS), SIDE)
    for row in inputs.calibration("cam_rejects").to_pylist():
        first = row["first_frame"] or 0
        last = np.inf if row["last_frame"] is None else row["last_frame"]
        pixels = ((x == row["x"]) | (row["x"] is None)) & ((y == row["y"]) | (row["y"] is None))
        rejected[np.ix_((number >= first) & (number <= last), pixels)] = True
    return rejected


def _dark_images(inputs: Inputs, configurations: pl.DataFrame, normalised: Floats, rejected: Bools) -> list[Columns]:
    lit = pl.col("mode").is_in(["OBS", "FLAT", "CLEAN"]).cum_max()
    configurations = configurations.with_columns(after_light=lit, is_dark=(pl.col("mode") == "DARK") & pl.col("usable"))
    darks = configurations.filter("is_dark")
    if darks.is_empty():
        return []
    chosen = np.repeat(configurations["is_dark"].to_numpy(), configurations["n_frames"])
    runs = _runs(darks, inputs)
    frames = np.where(rejected[chosen], np.nan, normalised[chosen])
    settings = _deglitching(inputs)
    settings = settings and settings._replace(protect_sources=False)
    frames, _ = clean(frames, np.zeros(len(frames)), runs, darks["usable"].to_numpy(), settings, None)
    means = run_statistics(frames, runs.edges)
    level = mean(means.value.T)
    variance = mean(means.error.T**2)
    measured = {
        "dark": means.value,
        "dark_err": means.error,
        "even_minus_odd": even_minus_odd(means.value),
        "level": level.value,
        "level_err": np.sqrt(variance.value / np.maximum(level.n, 1)),
    }
    return [darks.to_dict() | measured]


class _Cleaned(NamedTuple):
    corrected: Floats
    glitch: Bools
    noise: Floats  # of one corrected frame in each run
    memory: memory.Memory


def _cleaned(
    inputs: Inputs, frames: pl.DataFrame, configurations: pl.DataFrame, signal: Floats, rejected: Bools
) -> _Cleaned:
    runs = _runs(configurations, inputs)
    time = frames["time"].to_numpy()
    noise = frame_noise(signal, runs.edges, runs.least_noise)
    found = memory.no_memory(len(configurations))
    if configurations["detector"][0] == "LW":
        found = memory.find(inputs, configurations, signal, time, runs, noise, rejected)
    usable = configurations["usable"].to_numpy()
    corrected, glitch = clean(signal, time, runs, usable, _deglitching(inputs), found.model, found.past)
    return _Cleaned(corrected, glitch, noise / np.mean(found.model.instant if found.model else 1), found)


def _cleaned_with_dark(
    inputs: Inputs, frames: pl.DataFrame, configurations: pl.DataFrame, signal: Floats, rejected: Bools, has_dark: Bools
) -> _Cleaned:
    """Configurations without a dark are left out: their light is unknown, which is not the same as none."""
    if has_dark.all():
        return _cleaned(inputs, frames, configurations, signal, rejected)
    whole = memory.no_memory(len(has_dark))
    corrected, glitch, noise = (
        np.full_like(signal, np.nan),
        np.zeros(signal.shape, bool),
        np.full(len(has_dark), np.nan),
    )
    if has_dark.any():
        own = np.repeat(has_dark, configurations["n_frames"])
        found = _cleaned(inputs, frames.filter(own), configurations.filter(has_dark), signal[own], rejected[own])
        corrected[own], glitch[own], noise[has_dark] = found[:3]
        for of_all, own_values in zip(
            (whole.rival, *whole.start), (found.memory.rival, *found.memory.start), strict=True
        ):
            of_all[has_dark] = own_values
        whole = found.memory._replace(rival=whole.rival, start=whole.start)
    return _Cleaned(corrected, glitch, noise, whole)


def _unsettled(inputs: Inputs, configurations: pl.DataFrame, run_edges: Ints, found: _Cleaned) -> Ints:
    """The number of each run's first frames that stay out of its mean."""
    settings = inputs.settings(FramesSettings)
    if found.memory.model is None or not (settings.deglitch and settings.skip_unsettled):
        return np.zeros(len(configurations), int)
    is_on_sky = configurations.select(plain.ON_SKY).to_series().to_numpy()
    return settling.unsettled(found.corrected, run_edges, found.noise) * is_on_sky


def _without_tails(inputs: Inputs, frames: pl.DataFrame, signal: Floats, run_edges: Ints, found: _Cleaned) -> Bools:
    """Masks the tails in `found`, and returns where they are."""
    settings = inputs.settings(FramesSettings)
    if not (settings.deglitch and settings.tails):
        return np.zeros(found.glitch.shape, bool)
    is_on_sky = frames.select(plain.ON_SKY).to_series().to_numpy()
    idle = np.flatnonzero(~is_on_sky)
    # The idle frames are blanked for a while, which saves a copy of all.
    on_sky, idle_frames = found.corrected, found.corrected[idle]
    on_sky[idle] = np.nan
    levels = run_statistics(on_sky, run_edges).value
    sources = levels - median(levels.T)[:, None]
    # Beside a bright star, a slight tail does less harm than a hole.
    peaks = ndimage.maximum_filter(np.nan_to_num(sources).reshape(-1, SIDE, SIDE), (1, 3, 3))
    sources = np.fmax(sources, _BESIDE_STAR * peaks.reshape(sources.shape))
    # What the correction leaves of a pixel's own transient looks like a tail.
    sources = np.fmax(sources, _CORRECTED * np.abs(mean_differences(on_sky, signal, run_edges)))
    # Slews are too short to be deglitched, but a hit there has its tail in the next position.
    hit = found.glitch.copy()
    run = np.searchsorted(run_edges, idle, "right") - 1
    around = np.fmax(levels[np.maximum(run - 1, 0)], levels[np.minimum(run + 1, len(levels) - 1)])
    hit[idle] |= idle_frames > around + _HIT * found.noise[run, None]
    masked = tails.find(on_sky, hit, frames["time"].to_numpy(), run_edges, sources, found.noise)
    found.corrected[idle] = idle_frames
    found.corrected[masked] = np.nan
    return masked


def _jitter(inputs: Inputs, configurations: pl.DataFrame, corrected: Floats, run_edges: Ints) -> tuple[Floats, Floats]:
    """The shifts and their errors, in pixels. If the settings say so, `corrected` is moved back."""
    shift, shift_err = np.full((2, 2, len(corrected)), np.nan)
    shows = configurations.select(_SHOWS_JITTER).to_numpy()
    for first, end in pairwise(edges(changes(run_edges[:-1] // PIECE)).tolist()):
        if shows[first:end].any():
            own, part = slice(run_edges[first], run_edges[end]), run_edges[first : end + 1] - run_edges[first]
            sources = np.where(shows[first:end], run_statistics(corrected[own], part).value, np.nan)
            shift[:, own], shift_err[:, own] = jitter.shifts(corrected[own], part, sources)
            if inputs.settings(FramesSettings).jitter_correction:
                corrected[own] = jitter.shift_back(corrected[own], part, sources, shift[:, own])
    return shift, shift_err


def _means(configurations: pl.DataFrame, signal: Floats, run_edges: Ints, found: _Cleaned, skipped: Ints) -> Columns:
    """The columns of images of `cam_configurations`."""
    means = run_statistics(found.corrected, run_edges)
    # A lone frame shows no scatter, and rounded frames may all be equal.
    least = (1 / np.sqrt(12) / configurations["per_signal"].to_numpy())[:, None]
    with np.errstate(divide="ignore"):
        error = np.where(np.isnan(means.error), found.noise[:, None], least) / np.sqrt(means.n)
    error = np.where(means.n > 0, np.fmax(means.error, error), np.nan)
    of_model: Floats = np.zeros(error.shape)
    if model := found.memory.model:
        error *= transients.error_factor(means.value, configurations["seconds"].to_numpy()[:, None], model)
        of_model = found.memory.error * mean_differences(found.corrected, signal, run_edges)
        of_model += found.memory.unseen * (means.value - median(means.value.T)[:, None])
    return {
        "signal": means.value,
        "signal_err": error,
        "rms": means.rms,
        "n_used": means.n,
        "change": late_minus_early(found.corrected, run_edges, skipped),
        "memory_err": transients.joined_errors(of_model, found.memory.rival, means.value),
        "start_shift": found.memory.start.shift,
        "start_err": found.memory.start.error,
        "start_share": found.memory.start.share,
    }


def _one_array(inputs: Inputs, frames: pl.DataFrame, differences: Floats, saturated: Bools) -> list[list[Columns]]:
    """The rows of the four tables that come from one of the two arrays."""
    detector = frames["detector"][0]
    configurations = _configurations(frames)
    run_edges = _runs(configurations, inputs).edges
    n_saturated = np.count_nonzero(saturated, axis=1)
    count = np.add.reduceat(saturated, run_edges[:-1], dtype=np.int32)
    lengths = np.diff(run_edges)[:, None]
    is_lost = count >= np.minimum(np.maximum(_SATURATED_SHARE * lengths, 2), lengths)
    # How much light a saturated pixel remembers is unknown, so the next position is lost to it too.
    is_blind = is_lost.copy()
    steady = np.flatnonzero(configurations["usable"])
    is_blind[steady[1:]] |= is_lost[steady[:-1]] & (detector == "LW")
    rejected = _rejected(inputs, frames, saturated | spread(is_blind, run_edges))
    signal = _normalised(inputs, detector, frames, differences)
    darks = _dark_images(inputs, configurations, signal, rejected)
    library, is_extrapolated = library_darks(inputs, detector, configurations)
    signal -= spread(library, run_edges)
    found = _cleaned_with_dark(inputs, frames, configurations, signal, rejected, np.isfinite(library).sum(axis=1) > 0)
    found.corrected[rejected] = np.nan
    release_memory()
    skipped = _unsettled(inputs, configurations, run_edges, found)
    is_early = np.arange(len(frames)) < spread(run_edges[:-1] + skipped, run_edges)
    early = found.corrected[is_early]
    found.corrected[is_early] = np.nan
    masked = _without_tails(inputs, frames, signal, run_edges, found)
    shift, shift_err = _jitter(inputs, configurations, found.corrected, run_edges)
    means = _means(configurations, signal, run_edges, found, skipped)
    found.corrected[is_early] = np.where(masked[is_early], np.nan, early)

    release_memory()
    pfov = frames["pfov"].to_numpy()
    by_frame = {
        "signal": signal,
        "corrected": found.corrected,
        "glitches": pixel_lists(found.glitch),
        "tails": pixel_lists(masked),
        "n_saturated": n_saturated,
        "jitter_x": shift[0] * pfov,
        "jitter_y": shift[1] * pfov,
        "jitter_err": shift_err.max(axis=0) * pfov,
    }
    settings = _deglitching(inputs)
    row = found.memory.row
    problems = named(row["problems"] if row else None) | seen({Problem.GLITCHES: settings is None})
    by_run = {
        **means,
        "scales": glitches.scale_count(np.diff(run_edges), settings.most_scales if settings else 0),
        "saturated": pixel_lists(is_lost),
        "problems": pl.Series(
            [listed(problems | seen({Problem.EXTRAPOLATED: far})) for far in is_extrapolated], dtype=pl.String
        ),
    }
    memories = [row | {"configuration": configurations["configuration"][0]}] if row else []
    return [[frames.to_dict() | by_frame], [configurations.to_dict() | by_run], darks, memories]


def _stretches(inputs: Inputs) -> list[tuple[pl.DataFrame, Floats, Bools]]:
    """For each stretch on one array: its frames, their differences of read-outs in ADU, and the saturated pixels."""
    given = plain.read(inputs)
    frames = _numbered(given.frames, inputs.settings(FramesSettings).pointing_tolerance)
    if frames.filter(pl.col("usable") & pl.col("mode").is_in(["OBS", "DARK"])).is_empty():
        raise InputError(f"none of its {len(frames)} frames is usable and in OBS or DARK mode")
    found = []
    bounds = edges(changes(frames["detector"].to_numpy())).tolist()
    for own in map(slice, bounds[:-1], bounds[1:]):
        image = given.image[own]
        saturated = _saturated(inputs, frames[own], image, given.reset is None)
        if given.reset is not None:
            reset = given.reset[own]
            image -= reset if reset.shape[1] == PIXELS else readout.pixel_baselines(reset)
        found.append((frames[own], image, saturated))
    return found


def correct(inputs: Inputs) -> Outputs:
    """From frames in ADU to `cam_frames` in ADU/G/s, each configuration's mean, and the measured darks."""
    stretches = _stretches(inputs)
    release_memory()
    # Each stretch on one array is a series of its own: the other is not read meanwhile.
    parts = [_one_array(inputs, *stretch) for stretch in stretches]
    release_memory()
    tables = (FRAMES, CONFIGURATIONS, DARK_IMAGES, MEMORY)
    return {table.name: stacked(table, [row for part in parts for row in part[n]]) for n, table in enumerate(tables)}
