"""The transient correction (section 4.2)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl
from scipy.ndimage import binary_dilation

from isodb.algorithms.arrays import Bools, Floats, Ints, changes, divide, edges, spread
from isodb.algorithms.pht import conditioning, transients
from isodb.algorithms.pht.transients import SKIPPED, SLEW, Rules, Solution, Timeline
from isodb.algorithms.statistics import median
from isodb.errors import InputError
from isodb.pipeline.frames import frame
from isodb.pipeline.pht import corrections
from isodb.pipeline.pht.calibration import Calibration
from isodb.pipeline.pht.frames import Measurement, by_measurement, stored
from isodb.pipeline.pht.p32.response import parameters_of, responsivities
from isodb.pipeline.step import Inputs, Outputs
from isodb.schema.p32 import FITS, MODEL, SOLUTION, Solved

_POOR = 10.0  # chi-square of the plateaus
_ASTRAY = 0.3  # rms residual of the plateaus, over their rms signal
_BRIGHT = 3.0  # times the median signal


def timeline_of(plateaus: pl.DataFrame, samples: pl.DataFrame, gain: Floats) -> tuple[Timeline, Floats]:
    """From rows of `p32_plateaus` and `p32_timeline`; also the noise by pixel and plateau."""
    pixel, plateau, slot = (samples[name].to_numpy() for name in ("pixel", "plateau", "slot"))
    signal, noise = np.full((*gain.shape, plateaus["n_slots"][0]), np.nan), np.full(gain.shape, np.nan)
    place = (pixel - 1) * len(plateaus) + plateau
    signal.reshape(-1, signal.shape[2])[place, slot] = np.where(
        samples["valid"].to_numpy(), samples["signal"].to_numpy(), np.nan
    )
    noise.reshape(-1)[place] = samples["signal_err"].to_numpy()
    nearest = plateaus["direction"].to_numpy()
    cell = np.where(plateaus["on_target"].to_numpy(), nearest, SLEW)
    return Timeline(signal, conditioning.slope_weights(signal), gain, cell, nearest, plateaus["interval"][0]), noise


def for_pixels(plateaus: pl.DataFrame, measurement: Measurement) -> pl.DataFrame:
    """Pixel by pixel."""
    pixels = pl.DataFrame({"pixel": np.arange(1, measurement.n_pixels + 1, dtype=np.int32)})
    return pixels.join(plateaus, how="cross", maintain_order="left_right")


def _gain(inputs: Inputs, cal: Calibration, measurement: Measurement, plateaus: pl.DataFrame) -> Floats:
    rows = for_pixels(plateaus.select("itk", "orbit_phase"), measurement)
    response = responsivities(inputs, cal, measurement, rows)["value"].to_numpy().reshape(measurement.n_pixels, -1)
    gain = np.nan_to_num(response / response[:, :1], nan=1.0)
    if inputs.parameters["vignetting"]:
        pixel = np.arange(measurement.n_pixels)[:, None]
        gain /= corrections.vignetting(cal, measurement, pixel, plateaus["chopper_offset"].to_numpy())[0]
    return gain


def _segments(plateaus: pl.DataFrame, means: Floats, asked: str) -> Ints:
    pointings = edges(changes(plateaus["pointing"].to_numpy()))
    if asked == "bright":
        peaks = np.maximum.reduceat(np.nan_to_num(divide(means, median(means.T)[:, None])), pointings[:-1], axis=1)
        # With a pointing on either side, since a starting state is well told on faint sky only.
        return edges(changes(spread(binary_dilation(peaks.max(axis=0) > _BRIGHT), pointings)))
    lines = edges(changes(plateaus["raster_line"].to_numpy()))
    return {"whole": pointings[[0, -1]], "lines": lines, "pointings": pointings}[asked]


def rules_for(plateaus: pl.DataFrame, means: Floats, given: Any) -> Rules:
    whole = bool((plateaus["n_readouts"] >= plateaus["n_slots"]).slice(1, len(plateaus) - 2).all())
    by_readout = given["slews"] == "readouts" or (
        given["slews"] == "auto" and plateaus["detector"][0] == "C200" and whole
    )
    peak = float(np.nan_to_num(means).max())
    if not peak > 0:
        raise InputError(f"measurement {plateaus['measurement'][0]} has no valid signal above its dark")
    n_steps = plateaus["chopper_step"].n_unique()
    return Rules(
        by_readout,
        given["lowest"] * peak,
        given["highest"] * peak,
        given["iterations"],
        given["tolerance"],
        n_steps,
        given["starting_state"] == "solve",
        given["refit_after_slews"],
    )


def _astray(line: Timeline, means: Floats, found: Solution, bounds: Ints) -> Bools:
    """By pixel and segment: the model has lost the signal, as it can on a very bright source."""
    left = means - conditioning.plateau_means(found.model, line.weight)
    misfit, size = (
        np.add.reduceat(np.nan_to_num(own) ** 2 * (line.cell >= 0), bounds[:-1], axis=1) for own in (left, means)
    )
    return misfit > _ASTRAY**2 * size


def _chi_squares(line: Timeline, noise: Floats, found: Solution, bounds: Ints) -> Iterator[Floats]:
    residual = np.where((line.cell >= 0)[:, None], (line.signal - found.model) / noise[..., None], np.nan)
    of_means = np.where(line.cell >= 0, conditioning.plateau_means(residual, line.weight), np.nan)
    for values in (residual, (of_means * np.sqrt(line.weight.sum(axis=2)))[..., None]):
        sums = (
            np.add.reduceat(own.sum(axis=2), bounds[:-1], axis=1)
            for own in (np.nan_to_num(values) ** 2, np.isfinite(values))
        )
        yield divide(*sums)


def _frame(measurement: Measurement, axes: tuple[str, ...], **arrays: Any) -> pl.DataFrame:
    """The first axis is of pixels."""
    places = np.indices(next(iter(arrays.values())).shape, np.int32)
    places[0] += 1
    columns = dict(zip(("pixel", *axes), places, strict=True)) | arrays
    rows = pl.DataFrame({name: values.ravel() for name, values in columns.items()})
    return rows.with_columns(measurement=pl.lit(measurement.measurement, pl.Int32))


def _solve(
    inputs: Inputs, cal: Calibration, measurement: Measurement, plateaus: pl.DataFrame
) -> tuple[pl.DataFrame, ...]:
    given, wanted = inputs.parameters, ("measurement", "pixel", "plateau", "slot", "signal", "signal_err", "valid")
    samples = frame(inputs.table("p32_timeline", wanted)).filter(measurement=measurement.measurement)
    line, noise = timeline_of(plateaus, samples, _gain(inputs, cal, measurement, plateaus))
    means = conditioning.plateau_means(line.signal, line.weight)
    parameters, rules = parameters_of(cal.rows("p32_transients", measurement)), rules_for(plateaus, means, given)
    bounds = _segments(plateaus, means, given["segments"])
    if given["segments"] == "pointings":
        line = line._replace(cell=np.where(line.cell == SLEW, SKIPPED, line.cell))
    found, reports = transients.solve(parameters, line, bounds, rules)
    converged, astray = ~(reports[..., 1] > rules.tolerance), _astray(line, means, found, bounds)
    has_signal = np.isfinite(means)
    figures = dict(zip(("chi_square", "plateau_chi_square"), _chi_squares(line, noise, found, bounds), strict=True))
    status = sum(
        where * int(flag)
        for where, flag in (
            (line.cell < 0, Solved.SLEW),
            (~has_signal, Solved.NO_SIGNAL),
            (has_signal & (np.isnan(found.solved) | spread(astray.T, bounds).T) & (line.cell >= 0), Solved.NO_SOLUTION),
            (found.bounded, Solved.BOUNDED),
            (
                transients.after_peaks(found.history, given["peak_contrast"], given["mask_after_peak"]),
                Solved.AFTER_PEAK,
            ),
            (spread(figures["plateau_chi_square"].T > _POOR, bounds).T, Solved.POOR_FIT),
            (spread(~converged.T, bounds).T, Solved.NOT_CONVERGED),
        )
    )
    error = divide(noise, np.sqrt(line.weight.sum(axis=2)))
    solution = _frame(
        measurement,
        ("plateau",),
        signal=means,
        signal_err=error,
        illumination=found.solved,
        illumination_err=error / found.slope,
        trial=found.history,
        gain=line.gain,
        exposure=np.isfinite(line.signal).sum(axis=2) * line.interval,
        segment=np.broadcast_to(spread(np.arange(len(bounds) - 1), bounds), means.shape),
        valid=status & ~int(Solved.BOUNDED | Solved.NOT_CONVERGED | Solved.POOR_FIT) == 0,
        status=status,
    )
    figures |= {
        "iterations": np.nan_to_num(reports[..., 0]),
        "slow_start": reports[..., 2],
        "fast_start": reports[..., 3],
    }
    fits = _frame(measurement, ("segment",), converged=converged, **figures).with_columns(
        detector=pl.lit(measurement.detector)
    )
    return solution, _frame(measurement, ("plateau", "slot"), model=found.model), fits


def correct(inputs: Inputs) -> Outputs:
    cal = Calibration(inputs)
    found = [_solve(inputs, cal, *pair) for pair in by_measurement(inputs, "p32_plateaus")]
    return {table.name: stored(table, parts) for table, *parts in zip((SOLUTION, MODEL, FITS), *found, strict=True)}
