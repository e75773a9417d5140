"""The transient parameters, and the responsivity that the FCS measurements give once their own transient is gone."""

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Floats
from isodb.algorithms.pht.plateaus import scaled
from isodb.algorithms.pht.transients import asymptotes
from isodb.pipeline.frames import frame
from isodb.pipeline.pht import corrections, spd
from isodb.pipeline.pht.calibration import Calibration
from isodb.pipeline.pht.frames import Measurement, as_level, is_applied
from isodb.pipeline.pht.ramps import centre_itk
from isodb.pipeline.pht.srd import by_pixel
from isodb.pipeline.step import Inputs
from isodb.schema.p32_model import NAMES
from isodb.schema.pht_instrument import ITK_PER_SECOND, Correction, Status

SETTLED = 5.0  # s after which only the slow response is left (section 3.2)


def parameters_of(rows: pl.DataFrame) -> Floats:
    """By pixel, from rows of `cal_p32_transients`."""
    return np.array(rows.with_columns(pl.col("tau12") * pl.col("tau12_sign")).select(NAMES).to_numpy(), order="C")


def _rows(inputs: Inputs, table: str, measurement: Measurement) -> pl.DataFrame:
    rows = inputs.table(table)
    own = np.flatnonzero(rows["measurement"].to_numpy() == measurement.measurement)
    return as_level(frame(rows.slice(own[0], len(own))), "signal")


def _settled(inputs: Inputs, cal: Calibration, origin: Measurement, measured: pl.DataFrame) -> pl.DataFrame:
    """An FCS exposure ends long before the slow response does, so its mean signal would be some 10% off."""
    if origin.chopper_mode != "staring" or origin.is_raster:
        return measured
    ramps, means = _rows(inputs, "pht_srd", origin), _rows(inputs, "pht_scp", origin)
    itk = ramps.select(centre_itk(origin)).to_series().to_numpy()[:: origin.n_pixels]
    time = (itk - origin.itk_start) / ITK_PER_SECOND
    values = np.where(time[:, None] >= SETTLED, by_pixel(ramps, origin), np.nan)
    level, error = asymptotes(parameters_of(cal.rows("p32_transients", origin)), time, values)
    if not is_applied(ramps, Correction.DARK):
        level = level - np.nan_to_num(means["dark"].to_numpy())
    settled = means.with_columns(value=level, error=error, corrections=0).fill_nan(None)
    if is_applied(means, Correction.SIGNAL_LINEARITY):
        settled = corrections.signal_linearity(settled, cal, origin)
    return scaled(measured, settled["value"] / means["value"]).with_columns(
        pl.col("status") & ~int(Status.DRIFTING), error=measured["value"] / means["value"] * settled["error"]
    )


def responsivities(inputs: Inputs, cal: Calibration, measurement: Measurement, rows: pl.DataFrame) -> pl.DataFrame:
    """As `spd.responsivities`."""
    measured = spd.fcs_measurements(inputs, measurement, [])
    if inputs.parameters["settle_fcs"]:
        measured = [(origin, _settled(inputs, cal, origin, own)) for origin, own in measured]
    return spd.responsivities(inputs, cal, measurement, rows, measured)
