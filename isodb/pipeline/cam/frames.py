"""The step `cam_frames`: from read-outs to corrected frames, and their means (sections 1, 2, 6 and 7)."""

from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from isodb.algorithms.arrays import Bools, Floats, Ints, changes, edges, spread
from isodb.algorithms.cam import glitches, jitter, readout, transients
from isodb.algorithms.cam.cleaning import clean
from isodb.algorithms.cam.geometry import distance
from isodb.algorithms.cam.runs import run_statistics
from isodb.algorithms.cam.stripes import even_minus_odd
from isodb.algorithms.statistics import mean
from isodb.errors import InputError
from isodb.pipeline.cam import plain
from isodb.pipeline.cam.columns import calibration, mean_angle, stacked
from isodb.pipeline.step import Inputs, Outputs
from isodb.schema.cam import CONFIGURATIONS, DARK_IMAGES, DEAD_COLUMN, FRAMES, PIXELS, SIDE

_READOUT = ("detector", "integration_time", "gain", "accumulated")
_SETTING = (*_READOUT, "mode", "usable", "filter", "wavelength", "pfov", "beam", "polariser", "lens", "raster_position")
# These two only say what to expect of sources, and enter no flux.
_BEAM_SIGMA = 0.15  # arcsec per um, for a mirror of 60 cm
_ELECTRONS_PER_ADU = 240  # of LW at a gain of 1, as measured before launch
# With larger pixels, their differences do not give the beam's slope, and shifts come out several times too large.
_SHOWS_JITTER = (plain.ON_SKY & (_BEAM_SIGMA * pl.col("wavelength") > 0.55 * pl.col("pfov"))).fill_null(False)
_SAME_TIME = 0.01  # relative
_LARGEST_SCALES = 8


def _numbered(frames: pl.DataFrame, tolerance: float) -> pl.DataFrame:
    ra, dec = frames["ra"].to_numpy(), frames["dec"].to_numpy()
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
    expected, per_signal = inputs.parameters["expected_jitter"], pl.col("per_signal")
    values = configurations.select(
        readout=pl.struct(_READOUT).rank("dense"),
        least_noise=1 / per_signal / np.sqrt(12),
        photon_noise=pl.col("gain") / per_signal / _ELECTRONS_PER_ADU,
        jitter_pixels=expected / pl.col("pfov").clip(1),
        jitter_beams=expected / (_BEAM_SIGMA * pl.col("wavelength").clip(1)),
    ).fill_null(0)
    return glitches.Runs(np.append(0, configurations["n_frames"].cum_sum()), *(column.to_numpy() for column in values))


def _deglitching(inputs: Inputs) -> glitches.Settings | None:
    given = inputs.parameters
    settings = glitches.Settings(given["sigmas"], min(given["most_scales"], _LARGEST_SCALES), given["protect_sources"])
    return settings if given["deglitch"] else None


def _memory(inputs: Inputs, first: dict[str, Any]) -> transients.Model | None:
    given = inputs.parameters
    if first["detector"] != "LW" or given["transients"] == "none":
        return None
    model = calibration(inputs, "cam_transient").row(0, named=True)
    converged = given["transients"] == "iterated"
    return transients.Model(
        model["instant"], model["alpha"], given["faintest"], converged, given["stable_frames"], first["mode"] == "DARK"
    )


def _normalised(inputs: Inputs, detector: str, frames: pl.DataFrame, image: Floats, reset: Floats | None) -> Floats:
    if reset is not None:
        image = image - (reset if reset.shape[1] == PIXELS else readout.pixel_baselines(reset))
    signal = image / frames["per_signal"].to_numpy().astype(np.float32)[:, None]
    signal[np.ptp(image, axis=1) == 0] = np.nan  # filled in for lost telemetry: no real frame is even
    dead = calibration(inputs, "cam_dead_pixels", detector=detector)
    signal[:, (dead["y"] * SIDE + dead["x"]).to_numpy()] = np.nan
    if detector == "LW":  # also where a set's own list leaves it out
        signal[:, DEAD_COLUMN::SIDE] = np.nan
    elif inputs.parameters["crosstalk"]:
        given, matrix = calibration(inputs, "cam_crosstalk"), np.eye(SIDE)
        matrix[given["line"].to_numpy(), given["true_line"].to_numpy()] = given["coefficient"].to_numpy()
        if np.linalg.cond(matrix) > 1e3:
            raise InputError("the matrix of calibration cam_crosstalk cannot be inverted")
        signal = readout.remove_crosstalk(signal, matrix)
    return signal


def _library_darks(inputs: Inputs, detector: str, configurations: pl.DataFrame) -> Floats:
    """One for each configuration. Those that are not on the sky may lack one, and then have NaN."""
    darks, needed = np.full((len(configurations), PIXELS), np.nan, np.float32), configurations.filter(plain.ON_SKY)
    if needed.is_empty():
        return darks
    library = calibration(inputs, "cam_dark", detector=detector)
    times = library["integration_time"].to_numpy()[::PIXELS]
    for seconds in configurations["integration_time"].unique().sort():
        near = np.abs(times / seconds - 1)
        if (near < _SAME_TIME).any():
            own = (configurations["integration_time"] == seconds).to_numpy()
            darks[own] = library["dark"].to_numpy().reshape(-1, PIXELS)[near.argmin()]
        elif seconds in needed["integration_time"]:
            there = ", ".join(f"{time:g} s" for time in times) or "none"
            raise InputError(f"calibration cam_dark (CCG{detector}DARK) has no dark of {seconds:g} s; it has {there}")
    return darks


def _rejected(inputs: Inputs, frames: pl.DataFrame, saturated: Bools, run_edges: Ints) -> Bools:
    """By the user, or for saturation. If most of a run is saturated, the rest is only the start of its transient."""
    rejected = saturated.copy()
    if saturated.any():
        rejected |= spread(run_statistics(saturated.astype(np.float32), run_edges).value > 0.5, run_edges)
    number, (y, x) = frames["frame"].to_numpy(), np.divmod(np.arange(PIXELS), SIDE)
    for row in inputs.calibration("cam_rejects").to_pylist():
        first, last = row["first_frame"] or 0, np.inf if row["last_frame"] is None else row["last_frame"]
        pixels = ((x == row["x"]) | (row["x"] is None)) & ((y == row["y"]) | (row["y"] is None))
        rejected[np.ix_((number >= first) & (number <= last), pixels)] = True
    return rejected


def _dark_images(inputs: Inputs, configurations: pl.DataFrame, normalised: Floats, rejected: Bools) -> list[Any]:
    lit = pl.col("mode").is_in(["OBS", "FLAT", "CLEAN"]).cum_max()
    configurations = configurations.with_columns(after_light=lit, is_dark=(pl.col("mode") == "DARK") & pl.col("usable"))
    darks = configurations.filter("is_dark")
    if darks.is_empty():
        return []
    chosen, runs = np.repeat(configurations["is_dark"].to_numpy(), configurations["n_frames"]), _runs(darks, inputs)
    frames = np.where(rejected[chosen], np.nan, normalised[chosen])
    settings = _deglitching(inputs)
    settings = settings and settings._replace(protect_sources=False)
    frames, _ = clean(frames, np.zeros(len(frames)), runs, darks["usable"].to_numpy(), settings, None)
    means = run_statistics(frames, runs.edges)
    level, variance = mean(means.value.T), mean(means.error.T**2)
    measured = {
        **{"dark": means.value, "dark_err": means.error, "even_minus_odd": even_minus_odd(means.value)},
        **{"level": level.value, "level_err": np.sqrt(variance.value / np.maximum(level.n, 1))},
    }
    return [darks.to_dict() | measured]


def _pixel_lists(mask: Bools) -> pa.Array:
    frame, pixel = np.divmod(np.flatnonzero(mask), PIXELS)
    return pa.ListArray.from_arrays(np.searchsorted(frame, np.arange(len(mask) + 1)).astype(np.int32), pixel)


def _cleaned(
    inputs: Inputs, frames: pl.DataFrame, configurations: pl.DataFrame, signal: Floats, has_dark: Bools
) -> tuple[Floats, Bools, transients.Model | None]:
    """Configurations without a dark are left out: their light is unknown, which is not the same as none."""
    corrected, glitch = np.full_like(signal, np.nan), np.zeros(signal.shape, bool)
    if not has_dark.any():
        return corrected, glitch, None
    own = slice(None) if has_dark.all() else np.repeat(has_dark, configurations["n_frames"])
    configurations = configurations.filter(has_dark)
    runs, model = _runs(configurations, inputs), _memory(inputs, configurations.row(0, named=True))
    time, usable = frames["time"].to_numpy()[own], configurations["usable"].to_numpy()
    corrected[own], glitch[own] = clean(signal[own], time, runs, usable, _deglitching(inputs), model)
    return corrected, glitch, model


def _one_array(inputs: Inputs, detector: str, frames: pl.DataFrame, image: Floats, reset: Floats | None) -> list[Any]:
    """The rows of the three tables that come from one of the two arrays."""
    configurations = _configurations(frames)
    runs = _runs(configurations, inputs)
    saturated = (
        image >= (inputs.parameters["saturation"] * frames["accumulated"].to_numpy()).astype(np.float32)[:, None]
    )
    rejected = _rejected(inputs, frames, saturated, runs.edges)
    signal = _normalised(inputs, detector, frames, image, reset)
    darks = _dark_images(inputs, configurations, signal, rejected)
    library = _library_darks(inputs, detector, configurations)
    signal -= spread(library, runs.edges)
    corrected, glitch, model = _cleaned(inputs, frames, configurations, signal, np.isfinite(library).sum(axis=1) > 0)
    corrected[rejected] = np.nan
    means = run_statistics(corrected, runs.edges)
    sources = np.where(configurations.select(_SHOWS_JITTER).to_numpy(), means.value, np.nan)
    shift, shift_err = jitter.shifts(corrected, runs.edges, sources)
    if inputs.parameters["jitter_correction"]:
        corrected = jitter.shift_back(corrected, runs.edges, sources, shift)
        means = run_statistics(corrected, runs.edges)
    error = means.error
    if model:
        error = error * transients.error_factor(means.value, configurations["seconds"].to_numpy()[:, None], model)

    pfov = frames["pfov"].to_numpy()
    by_frame = {
        **{"signal": signal, "corrected": corrected},
        **{"glitches": _pixel_lists(glitch), "n_saturated": np.count_nonzero(saturated, axis=1)},
        **{"jitter_x": shift[0] * pfov, "jitter_y": shift[1] * pfov, "jitter_err": shift_err.max(axis=0) * pfov},
    }
    settings = _deglitching(inputs)
    scales = glitches.scale_count(np.diff(runs.edges), settings.most_scales if settings else 0)
    by_run = {"scales": scales, "signal": means.value, "signal_err": error, "rms": means.rms, "n_used": means.n}
    return [[frames.to_dict() | by_frame], [configurations.to_dict() | by_run], darks]


def correct(inputs: Inputs) -> Outputs:
    given = plain.read(inputs)
    frames = _numbered(given.frames, inputs.parameters["pointing_tolerance"])
    if frames.filter(pl.col("usable") & pl.col("mode").is_in(["OBS", "DARK"])).is_empty():
        raise InputError(f"none of its {len(frames)} frames is usable and in OBS or DARK mode")
    # Each stretch on one array is a series of its own: the other is not read meanwhile.
    parts, stretches = [], edges(changes(frames["detector"].to_numpy()))
    for own in map(slice, stretches[:-1].tolist(), stretches[1:].tolist()):
        reset = None if given.reset is None else given.reset[own]
        parts.append(_one_array(inputs, frames["detector"][own.start], frames[own], given.image[own], reset))
    tables = (FRAMES, CONFIGURATIONS, DARK_IMAGES)
    return {table.name: stacked(table, [row for part in parts for row in part[n]]) for n, table in enumerate(tables)}
