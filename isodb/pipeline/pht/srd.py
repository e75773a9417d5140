"""The SRD level: corrections of each ramp's signal, and the stability analysis (section 5.2)."""

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Bools, Floats, Ints, changes, edges, spread
from isodb.algorithms.pht import signals
from isodb.algorithms.pht.plateaus import bit, has, linear_trend
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.pipeline.pht import corrections
from isodb.pipeline.pht.calibration import Calibration
from isodb.pipeline.pht.frames import Measurement, by_measurement, mark, measurements, need_phase, orbit_phase, stored
from isodb.pipeline.pht.ramps import REJECTED, centre_itk
from isodb.pipeline.pht.settings import SrdSettings
from isodb.schema.pht.instrument import ITK_PER_SECOND, Correction, Status
from isodb.schema.pht.tables import SRD, STABILITY

_MOST_GLITCHES = 0.2  # a second, on each pixel
_LEVELS = np.array(["untested", "total", "partial", "none"])


def by_pixel(rows: pl.DataFrame, measurement: Measurement, name: str = "value") -> Floats:
    """A column by ramp and pixel, NaN where the ramp is rejected."""
    values = rows.select(pl.when(~has("status", REJECTED)).then(name)).to_series()
    return values.to_numpy(writable=True).reshape(-1, measurement.n_pixels)


def plateau_edges(rows: pl.DataFrame, measurement: Measurement) -> Ints:
    """Where each plateau begins among a measurement's ramps, and where the last ends."""
    return edges(changes(rows["plateau"].to_numpy()[:: measurement.n_pixels]))


def _flagged(rows: pl.DataFrame, where: Bools, flag: Status) -> pl.DataFrame:
    return rows.with_columns(pl.col("status") | bit(pl.lit(where.ravel()), flag))


def _deglitch(rows: pl.DataFrame, measurement: Measurement, settings: SrdSettings) -> pl.DataFrame:
    rules = (settings.glitch_width, settings.glitch_sigmas, settings.glitch_jump, settings.glitch_strikes)
    values = by_pixel(rows, measurement)
    errors = by_pixel(rows, measurement, "error")
    bad = signals.glitched(values, errors, plateau_edges(rows, measurement), *rules)
    return mark(_flagged(rows, bad, Status.SIGNAL_GLITCH), Correction.SIGNAL_DEGLITCH)


def _many_glitches(rows: pl.DataFrame, measurement: Measurement) -> pl.DataFrame:
    """Their tails raise the response. Other detectors have that in their FCS measurements too, but PHT-S has none."""
    hit = (rows["status"].to_numpy() & Status.GLITCH > 0).mean()
    is_many = hit > -np.expm1(-_MOST_GLITCHES * measurement.reset_interval) and measurement.purpose == "sky"
    return rows.with_columns(pl.col("status") | int(Status.MANY_GLITCHES * bool(is_many)))


def _stability(
    rows: pl.DataFrame, measurement: Measurement, settings: SrdSettings
) -> tuple[pl.DataFrame, pl.DataFrame]:
    if settings.confidence >= 1:
        raise InputError(f"`confidence` is a fraction below 1, not {settings.confidence:g}")
    values = by_pixel(rows, measurement)
    bounds = plateau_edges(rows, measurement)
    found = signals.stability(values, bounds, settings.confidence, settings.divisions, settings.fewest)
    accepted = pl.Series("value", np.where(found.early, np.nan, values).ravel(), nan_to_null=True)
    report = (
        rows.with_columns(accepted, valid=np.isfinite(values).ravel())
        .group_by("plateau", "pixel", maintain_order=True)
        .agg(
            pl.col("measurement", "detector", "raster_point", "raster_line").first(),
            n_signals=pl.col("valid").sum(),
            n_accepted=pl.col("value").count(),
            **linear_trend((pl.col("itk") - measurement.itk_start) / (60 * ITK_PER_SECOND)),
        )
        .with_columns(pl.col("^variation.*$") * 100, stability=_LEVELS[found.level.ravel()], score=found.score.ravel())
    )
    if settings.stability:
        rows = _flagged(rows, spread(signals.still_drifting(found, settings.confidence), bounds), Status.DRIFTING)
        rows = mark(_flagged(rows, found.early, Status.UNSTABLE), Correction.STABILITY)
    return rows, report


def _dark_phase(inputs: Inputs) -> pl.Expr:
    """The phase at which the dark is taken: the middle of what one value is to hold for."""
    phase = pl.col("orbit_phase")
    sampling = inputs.settings(SrdSettings).dark_sampling
    if sampling == "observation":
        known = measurements(inputs.table("pht_measurements")).values()
        return orbit_phase(inputs, pl.lit((min(m.itk_start for m in known) + max(m.itk_end for m in known)) / 2))
    middle = (phase.min() + phase.max()) / 2
    return {"signal": phase, "raster_point": middle.over("raster_point", "raster_line"), "measurement": middle}[
        sampling
    ]


def correct(inputs: Inputs) -> Outputs:
    """From `pht_ramps` to the corrected signals of `pht_srd` in V/s, and the report `pht_stability`."""
    cal = Calibration(inputs)
    settings = inputs.settings(SrdSettings)
    parts = []
    reports = []
    for measurement, rows in by_measurement(inputs, "pht_ramps", "signal"):
        rows = rows.with_columns(
            orbit_phase=orbit_phase(inputs, centre_itk(measurement)), offset_err=0.0, scale_err=0.0
        )
        if settings.dark == "orbit":
            need_phase(rows, "the dark by orbit")
        rows = rows.with_columns(pl.when(pl.col("orbit_phase").is_between(0, 1)).then("orbit_phase"))
        if settings.reset_interval:
            rows = corrections.reset_interval(rows, cal, measurement)
        if settings.deglitch and not measurement.is_pattern:
            rows = _deglitch(rows, measurement, settings)
        if measurement.detector == "S":
            rows = _many_glitches(rows, measurement)
        rows = corrections.dark(rows, cal, measurement, settings.dark, _dark_phase(inputs))
        if settings.signal_linearity and measurement.is_pattern:
            rows = corrections.signal_linearity(rows, cal, measurement)
        if measurement.chopper_mode == "staring":
            rows, report = _stability(rows, measurement, settings)
            reports.append(report)
        parts.append(rows.with_columns(valid=~has("status", REJECTED | Status.UNSTABLE)))
    return {SRD.name: stored(SRD, parts, "signal"), STABILITY.name: stored(STABILITY, reports)}
