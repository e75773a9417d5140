"""The transient correction (section 4.2)."""

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Bools, Floats, Ints, changes, divide, edges, spread
from isodb.algorithms.pht import adaptation, conditioning, exposures, joint, misfits, transients
from isodb.algorithms.pht.plateaus import has
from isodb.algorithms.pht.transients import SKIPPED, SLEW, Rules, Solution, Timeline
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.pipeline.frames import frame
from isodb.pipeline.pht import corrections
from isodb.pipeline.pht.calibration import Calibration
from isodb.pipeline.pht.frames import Measurement, by_measurement, stored
from isodb.pipeline.pht.p32.response import fcs_preference, parameters_of, responsivities
from isodb.pipeline.pht.p32.settings import SolutionSettings
from isodb.schema.pht.p32 import FITS, MODEL, SOLUTION, Sample, Solved

_POOR = 10.0  # chi-square of the plateaus


def timeline_of(plateaus: pl.DataFrame, samples: pl.DataFrame, gain: Floats) -> tuple[Timeline, Floats]:
    """From rows of `p32_plateaus` and `p32_timeline`; also the noise by pixel and plateau."""
    pixel, plateau, slot = (samples[name].to_numpy() for name in ("pixel", "plateau", "slot"))
    signal = np.full((*gain.shape, plateaus["n_slots"][0]), np.nan)
    noise = np.full(gain.shape, np.nan)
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
    if inputs.settings(SolutionSettings).vignetting:
        pixel = np.arange(measurement.n_pixels)[:, None]
        gain /= corrections.vignetting(cal, measurement, pixel, plateaus["chopper_offset"].to_numpy())[0]
    return gain


def _segments(plateaus: pl.DataFrame, means: Floats, asked: str) -> Ints:
    pointings = edges(changes(plateaus["pointing"].to_numpy()))
    if asked == "bright":
        return misfits.bright_segments(means, pointings)
    lines = edges(changes(plateaus["raster_line"].to_numpy()))
    return {"whole": pointings[[0, -1]], "lines": lines, "pointings": pointings}[asked]


def rules_for(plateaus: pl.DataFrame, means: Floats, settings: SolutionSettings) -> Rules:
    """The solver's rules for one measurement, whose mean signals (V/s) are given by pixel and plateau."""
    peak = float(np.nan_to_num(means).max())
    if not peak > 0:
        raise InputError(f"measurement {plateaus['measurement'][0]} has no valid signal above its dark")
    n_steps = plateaus["chopper_step"].n_unique()
    return Rules(
        settings.slews == "readouts",
        settings.lowest * peak,
        settings.highest * peak,
        settings.iterations,
        settings.tolerance,
        n_steps,
        settings.starting_state == "solve",
        settings.refit_after_slews,
    )


def _frame(measurement: Measurement, axes: tuple[str, ...], **arrays: np.ndarray) -> pl.DataFrame:
    """The first axis is of pixels."""
    places = np.indices(next(iter(arrays.values())).shape, np.int32)
    places[0] += 1
    columns = dict(zip(("pixel", *axes), places, strict=True)) | arrays
    rows = pl.DataFrame({name: values.ravel() for name, values in columns.items()})
    return rows.with_columns(measurement=pl.lit(measurement.measurement, pl.Int32))


def _jointly(
    parameters: Floats, line: Timeline, noise: Floats, bounds: Ints, rules: Rules, adapt: bool
) -> tuple[Solution, Floats, adaptation.Adapted, Bools]:
    """As `transients.solve`, with what became of the parameters, and the pixels that fit poorly."""
    on_target = np.flatnonzero(line.cell >= 0)
    starts = np.maximum(on_target[np.minimum(np.searchsorted(on_target, bounds[:-1]), len(on_target) - 1)], 1)
    ties = joint.Ties(np.append(1, starts[1:]) if rules.find_start else starts[:0], rules.refit)
    fits = [
        joint.fit_pixel(own, line.of_pixel(pixel), noise[pixel], ties, rules.n_steps, rules.passes, rules.tolerance)
        for pixel, own in enumerate(parameters)
    ]
    adapted = adaptation.adapt(fits, parameters, line.gain.shape[1], adapt)
    return (
        *joint.solution(fits, line, starts, rules.highest),
        adapted,
        np.array([bool(fit and fit.is_poor) for fit in fits]),
    )


def _solve(
    inputs: Inputs, cal: Calibration, measurement: Measurement, plateaus: pl.DataFrame
) -> tuple[pl.DataFrame, ...]:
    settings = inputs.settings(SolutionSettings)
    wanted = ("measurement", "pixel", "plateau", "slot", "signal", "signal_err", "valid", "status")
    samples = frame(inputs.table("p32_timeline", wanted)).filter(measurement=measurement.measurement)
    line, noise = timeline_of(plateaus, samples, _gain(inputs, cal, measurement, plateaus))
    means = conditioning.plateau_means(line.signal, line.weight)
    parameters = parameters_of(cal.rows("p32_transients", measurement))
    rules = rules_for(plateaus, means, settings)
    bounds = _segments(plateaus, means, settings.segments)
    if settings.segments == "pointings":
        line = line._replace(cell=np.where(line.cell == SLEW, SKIPPED, line.cell))
    if settings.solver == "joint" and not rules.by_readout:
        found, reports, adapted, misses = _jointly(parameters, line, noise, bounds, rules, settings.adapt)
    else:
        found, reports = transients.solve(parameters, line, bounds, rules)
        adapted = adaptation.Adapted(parameters, np.full(means.shape, np.nan), False)
        misses = np.ones(len(parameters), bool)
    error = divide(noise, np.sqrt(line.weight.sum(axis=2)))
    converged = ~(reports[..., 1] > rules.tolerance)
    astray = misfits.astray(line, means, error, found, bounds)
    has_signal = np.isfinite(means)
    figures = dict(
        zip(("chi_square", "plateau_chi_square"), misfits.chi_squares(line, noise, found, bounds), strict=True)
    )
    is_poor = (figures["plateau_chi_square"] > _POOR) & misses[:, None]
    on_target = line.cell >= 0
    clipped = samples.filter(has("status", Sample.OUT_OF_RANGE))
    saturated = np.zeros(means.shape, bool)
    saturated[clipped["pixel"] - 1, clipped["plateau"]] = True

    def by_plateau(of_segments: np.ndarray) -> np.ndarray:
        return spread(of_segments.T, bounds).T

    signs = {
        Solved.SLEW: ~on_target,
        Solved.SATURATED: saturated & ~has_signal,
        Solved.NO_SIGNAL: ~has_signal,
        Solved.NO_SOLUTION: has_signal & on_target & (np.isnan(found.solved) | by_plateau(astray)),
        Solved.BOUNDED: found.bounded,
        Solved.AFTER_PEAK: transients.after_peaks(found.history, settings.peak_contrast, settings.mask_after_peak),
        Solved.POOR_FIT: by_plateau(is_poor),
        Solved.NOT_CONVERGED: by_plateau(~converged),
    }
    status = np.zeros(means.shape, np.int64)
    for flag, where in signs.items():
        status |= where * int(flag)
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
        model_err=adapted.shift,
    )
    figures |= {
        "iterations": np.nan_to_num(reports[..., 0]),
        "slow_start": reports[..., 2],
        "fast_start": reports[..., 3],
    }
    preference = fcs_preference(inputs, cal, measurement)
    of_pixels = pl.DataFrame({"parameters": adapted.parameters.tolist(), "fcs_preference": preference})
    fits = _frame(measurement, ("segment",), converged=converged, **figures)
    fits = fits.hstack(of_pixels[fits["pixel"] - 1]).with_columns(
        detector=pl.lit(measurement.detector),
        adapted=adapted.is_adapted,
        favoured_sign=pl.lit(exposures.favoured_sign(preference), pl.Int32),
    )
    return solution, _frame(measurement, ("plateau", "slot"), model=found.model), fits


def correct(inputs: Inputs) -> Outputs:
    """From `p32_timeline` to each plateau's illumination in V/s, the model's signal, and how well it fits."""
    cal = Calibration(inputs)
    found = [_solve(inputs, cal, *pair) for pair in by_measurement(inputs, "p32_plateaus")]
    return {table.name: stored(table, parts) for table, *parts in zip((SOLUTION, MODEL, FITS), *found, strict=True)}
