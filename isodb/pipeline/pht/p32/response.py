"""The transient parameters, and the responsivity that the FCS measurements give once their own transient is gone."""

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Floats
from isodb.algorithms.pht.exposures import asymptotes, sign_preference
from isodb.algorithms.pht.joint_model import HOOK_SECONDS
from isodb.algorithms.pht.plateaus import scaled
from isodb.engine.step import Inputs
from isodb.pipeline.frames import frame
from isodb.pipeline.pht import corrections, spd
from isodb.pipeline.pht.calibration import Calibration
from isodb.pipeline.pht.frames import Measurement, as_level, is_applied
from isodb.pipeline.pht.p32.settings import P32Power
from isodb.pipeline.pht.ramps import centre_itk
from isodb.pipeline.pht.srd import by_pixel
from isodb.schema.pht.instrument import ITK_PER_SECOND, Correction, Status
from isodb.schema.pht.p32_model import NAMES

SETTLED = 5.0  # s after which only the slow response is left (section 3.2)


def parameters_of(rows: pl.DataFrame) -> Floats:
    """The twelve and the hook's two, by pixel, from rows of `cal_p32_transients`."""
    rows = rows.with_columns(
        pl.col("tau12") * pl.col("tau12_sign"),
        **{name: pl.lit(None, pl.Float64) for name in ("hook", "hook_seconds") if name not in rows.columns},
    )
    hook = (pl.col("hook").fill_null(0), pl.col("hook_seconds").fill_null(HOOK_SECONDS).log())
    return np.array(rows.select(*NAMES, *hook).to_numpy(), float, order="C")


def _rows(inputs: Inputs, table: str, measurement: Measurement) -> pl.DataFrame:
    rows = inputs.table(table)
    own = np.flatnonzero(rows["measurement"].to_numpy() == measurement.measurement)
    return as_level(frame(rows.slice(own[0], len(own))), "signal")


def _is_exposure(origin: Measurement) -> bool:
    return origin.chopper_mode == "staring" and not origin.is_raster


def _late_signals(ramps: pl.DataFrame, origin: Measurement) -> tuple[Floats, Floats]:
    """Times, and signals by ramp and pixel."""
    itk = ramps.select(centre_itk(origin)).to_series().to_numpy()[:: origin.n_pixels]
    time = (itk - origin.itk_start) / ITK_PER_SECOND
    return time, np.where(time[:, None] >= SETTLED, by_pixel(ramps, origin), np.nan)


def fcs_preference(inputs: Inputs, cal: Calibration, measurement: Measurement) -> Floats:
    """By pixel: how much worse the FCS exposures fit with a `tau12_sign` of -1 than of 1. NaN without any."""
    printed = parameters_of(cal.rows("p32_transients", measurement).with_columns(tau12_sign=1))
    origins = [origin for origin, _ in spd.fcs_measurements(inputs, measurement, []) if _is_exposure(origin)]
    found = [sign_preference(printed, *_late_signals(_rows(inputs, "pht_srd", own), own)) for own in origins]
    return np.nansum(found, axis=0) if found else np.full(measurement.n_pixels, np.nan)


def _settled(inputs: Inputs, cal: Calibration, origin: Measurement, measured: pl.DataFrame) -> pl.DataFrame:
    """An FCS exposure ends long before the slow response does, so its mean signal would be some 10% off."""
    if not _is_exposure(origin):
        return measured
    ramps = _rows(inputs, "pht_srd", origin)
    means = _rows(inputs, "pht_scp", origin)
    level, error, _ = asymptotes(parameters_of(cal.rows("p32_transients", origin)), *_late_signals(ramps, origin))
    if not is_applied(ramps, Correction.DARK):
        level = level - np.nan_to_num(means["dark"].to_numpy())
    settled = means.with_columns(value=level, error=error, corrections=0).fill_nan(None)
    if is_applied(means, Correction.SIGNAL_LINEARITY):
        settled = corrections.signal_linearity(settled, cal, origin)
    return scaled(measured, settled["value"] / means["value"]).with_columns(
        pl.col("status") & ~int(Status.DRIFTING), drift=0.0, error=measured["value"] / means["value"] * settled["error"]
    )


def responsivities(inputs: Inputs, cal: Calibration, measurement: Measurement, rows: pl.DataFrame) -> pl.DataFrame:
    """As `spd.responsivities`."""
    measured = spd.fcs_measurements(inputs, measurement, [])
    if inputs.settings(P32Power).settle_fcs:
        measured = [(origin, _settled(inputs, cal, origin, own)) for origin, own in measured]
    return spd.responsivities(inputs, cal, measurement, rows, measured)
