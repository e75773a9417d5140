"""New transient parameters for ISOPHOT's arrays (Tuffs & Gabriel 2003, sections 3.2 and 4.2)."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from isodb.algorithms.arrays import changes, edges
from isodb.algorithms.pht import conditioning, tuning
from isodb.algorithms.pht.transients import Timeline
from isodb.algorithms.pht.tuning import Exposures, Portion
from isodb.caldb.recipe import Measurements
from isodb.errors import UsageError
from isodb.pipeline.pht.p32.response import SETTLED, parameters_of
from isodb.pipeline.pht.p32.solution import timeline_of
from isodb.pipeline.pht.ramps import REJECTED
from isodb.schema.pht.instrument import ITK_PER_SECOND, PIXELS, Correction
from isodb.schema.pht.p32 import PARAMETERS
from isodb.schema.pht.p32_model import NAMES
from isodb.schema.values import Columns
from isodb.settings import Settings, with_settings

log = logging.getLogger(__name__)

_USUAL = {
    "self": "beta10 tau10 beta20 tau20 hook hook_seconds",
    "composite": "beta20 tau20",
    "fcs": " ".join(NAMES[:6]),
}
_NAMES = (*NAMES, "hook", "hook_seconds")
_OWN = "cal_set = $cal_set AND tdt = $tdt AND measurement = $measurement"

# FCS exposures. A staring measurement of the same array just before one tells the illumination that it starts from.
_EXPOSURES = f"""
    WITH listed AS (
        SELECT *, lag(m) OVER (PARTITION BY tdt ORDER BY itk_start) AS earlier
        FROM pht_measurements m WHERE cal_set = $cal_set AND list_contains($tdts, tdt)
    ), ramps AS (
        SELECT *, corrections & {int(Correction.DARK)} > 0 AS dark_free FROM pht_srd
        WHERE cal_set = $cal_set AND list_contains($tdts, tdt) AND status & {REJECTED} = 0
    ), levels AS (
        SELECT tdt, measurement, pixel, avg(signal) AS before FROM ramps WHERE valid GROUP BY ALL
    )
    SELECT m.tdt, m.measurement, m.detector, r.pixel, before, signal, dark_free, r.simulated,
           (r.itk - itk_start) / {ITK_PER_SECOND} + duration / 2 AS seconds
    FROM listed m JOIN ramps r USING (tdt, measurement)
    LEFT JOIN levels l ON l.tdt = m.tdt AND l.measurement = earlier.measurement AND l.pixel = r.pixel
      AND earlier.detector = m.detector AND earlier.chopper_mode = 'staring' AND NOT earlier.is_raster
    WHERE purpose = 'fcs' AND chopper_mode = 'staring' AND m.detector IN ('C100', 'C200')
    ORDER BY m.tdt, r.itk
"""


@dataclass(frozen=True)
class Options:
    """The settings of the recipe for `p32_transients`."""

    method: str = "self"  # or composite, or fcs
    parameters: str = ""  # those to fit, such as 'beta20, tau20'
    pixels: str = ""  # none for all
    portions: int = 3  # of each map and pixel
    pointings: int = 7  # in a portion; 0 for the whole map
    with_fcs: bool = True  # self: fit the FCS exposures too
    delay: float = 0.0  # fcs: s from the FCS's switching on to the first read-out


def _exposures(measurements: Measurements, options: Options) -> Iterator[tuple[str, str, int, Exposures]]:
    rows = measurements.rows(_EXPOSURES).with_columns(pl.col("seconds") + options.delay)
    if not rows["dark_free"].all():
        raise UsageError("the FCS exposures need their dark subtracted by pht_srd")
    exposure = pl.struct("tdt", "measurement").rle_id()
    step = pl.col("signal").diff()
    for own in rows.filter(pl.col("seconds") >= SETTLED).partition_by("detector", "pixel"):
        own = own.with_columns(exposure=exposure).with_columns(noise=(step.std() / 2**0.5).over("exposure"))
        own = own.filter(pl.col("noise") > 0).with_columns(exposure=exposure.cast(pl.Int64))
        if len(own):
            before = own.unique("exposure", keep="first", maintain_order=True)["before"].to_numpy()
            columns = (own[name].to_numpy() for name in ("exposure", "seconds", "signal", "noise"))
            yield own["tdt"][0], own["detector"][0], own["pixel"][0], Exposures(before, *columns)


def _brightest(plateaus: pl.DataFrame, whole: Portion, options: Options) -> Iterator[Portion]:
    """Runs of pointings around those at which the pixel's signal changes most."""
    line = whole.line
    bounds = edges(changes(plateaus["pointing"].to_numpy()))
    means = np.where(line.cell >= 0, conditioning.plateau_means(line.signal, line.weight), np.nan)
    contrast = np.add.reduceat(np.nan_to_num(np.diff(means, prepend=np.nan) ** 2), bounds[:-1])
    length = 1 if options.method == "composite" else options.pointings or len(contrast)
    for _ in range(options.portions):
        if not contrast.max() > 0:
            return
        first = max(min(int(contrast.argmax()) - length // 2, len(contrast) - length), 0)
        last = min(first + length, len(contrast))
        contrast[first:last] = 0
        on_target = bounds[first] + np.flatnonzero(line.cell[bounds[first] : bounds[last]] >= 0)
        if len(on_target) >= 2 * whole.n_steps:
            span = slice(on_target[0], on_target[-1] + 1)
            signal, weight, gain = (values[span] for values in (line.signal, line.weight, line.gain))
            own = Timeline(signal, weight, gain, line.cell[span], line.nearest[span], line.interval)
            yield Portion(own, whole.noise[span], whole.n_steps)


def _portions(measurements: Measurements, options: Options) -> Iterator[tuple[str, str, int, Portion]]:
    every = (
        "FROM p32_plateaus WHERE cal_set = $cal_set AND list_contains($tdts, tdt) ORDER BY tdt, measurement, plateau"
    )
    for plateaus in measurements.rows(every).partition_by("tdt", "measurement"):
        key = plateaus.select("tdt", "measurement").row(0, named=True)
        detector = plateaus["detector"][0]
        samples = measurements.rows(
            f"SELECT pixel, plateau, slot, signal, signal_err, valid FROM p32_timeline WHERE {_OWN}", **key
        )
        gains = measurements.rows(f"SELECT gain FROM p32_solution WHERE {_OWN} ORDER BY pixel, plateau", **key)
        if gains.is_empty():
            continue
        line, noise = timeline_of(plateaus, samples, gains.to_numpy().reshape(PIXELS[detector], -1))
        for pixel in range(PIXELS[detector]):
            whole = Portion(line.of_pixel(pixel), noise[pixel], plateaus["chopper_step"].n_unique())
            for portion in _brightest(plateaus, whole, options):
                yield key["tdt"], detector, pixel + 1, portion


def _chosen(options: Options) -> tuple[list[int], set[int]]:
    if options.method not in _USUAL or options.pointings < 0 or options.portions < 1:
        raise UsageError(f"method is one of {', '.join(_USUAL)}; portions is 1 or more, and pointings 0 or more")
    names = dict.fromkeys((options.parameters or _USUAL[options.method]).lower().replace(",", " ").split())
    pixels = options.pixels.replace(",", " ").split() or list("123456789")
    if not names or not set(names) <= set(_NAMES) or not set(pixels) <= set("123456789"):
        raise UsageError(f"parameters are some of {', '.join(_NAMES)}, and pixels some of 1 to 9")
    return [_NAMES.index(name) for name in names], set(map(int, pixels))


def fit(measurements: Measurements, settings: Settings) -> Columns:
    """All pixels of each array that has data; those that are not fitted keep the set's values."""
    options = with_settings(Options(), settings, "the recipe p32_transients")
    free, pixels = _chosen(options)
    data: dict[tuple[str, int], list[Any]] = {}
    starts: dict[str, pl.DataFrame] = {}
    for tdt, detector, pixel, own in (_exposures if options.method == "fcs" else _portions)(measurements, options):
        if pixel in pixels:
            data.setdefault((detector, pixel), []).append(own)
        if detector not in starts:
            observation = next(row for row in measurements.observations if row["tdt"] == tdt)
            table = pl.DataFrame(measurements.calibration(PARAMETERS.name, observation))
            starts[detector] = table.filter(pl.col("detector") == detector).sort("pixel")
    if not data:
        wanted = "FCS exposure of PHT-C" if options.method == "fcs" else "solved P32 map"
        raise UsageError(f"set {measurements.cal_set.name!r} has no {wanted} for these observations and pixels")
    found = _exposures(measurements, options) if options.method == "self" and options.with_fcs else ()
    exposures = {(detector, pixel): own for _, detector, pixel, own in found}
    if options.method == "self" and options.with_fcs and not exposures:
        log.warning("These observations have no FCS exposure, so the sweeps alone must tell the slow response")
    rows = []
    for detector, table in starts.items():
        for row, start in zip(table.to_dicts(), parameters_of(table), strict=True):
            if parts := data.get((detector, row["pixel"])):
                if options.method == "fcs":
                    tuned = tuning.tune(start, free, [], parts[0])
                else:
                    tuned = tuning.tune(start, free, parts, exposures.get((detector, row["pixel"])))
                outcome = f"falls to {tuned.after:.2f}" if tuned.after < tuned.before else "stays, as do its parameters"
                log.info(
                    "%s pixel %d: chi-square of %.2f on data not fitted %s",
                    detector,
                    row["pixel"],
                    tuned.before,
                    outcome,
                )
                row |= dict(zip(_NAMES, tuned.parameters.tolist(), strict=True))
                row |= {"tau12": row["tau12"] * row["tau12_sign"], "method": options.method}
                row["hook_seconds"] = float(np.exp(row["hook_seconds"]))
                row |= {"chi_square_before": tuned.before, "chi_square": tuned.after}
            rows.append(row)
    return {name: [row.get(name) for row in rows] for name in PARAMETERS.table.names}
