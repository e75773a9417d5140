"""The step `cam_transient_fits`: how well the transient model suits an observation (section 6.6)."""

import numpy as np
import polars as pl

from isodb.algorithms.cam import transient_fit
from isodb.algorithms.cam.runs import run_statistics
from isodb.engine.step import Inputs, Outputs
from isodb.pipeline.cam.columns import calibration, images_of, scalars_of, stacked
from isodb.pipeline.cam.settings import TransientFitsSettings
from isodb.schema.cam.instrument import SIDE
from isodb.schema.cam.tables import TRANSIENT_FITS


def diagnose(inputs: Inputs) -> Outputs:
    """From `cam_frames` to `cam_transient_fits`: the model's constants for each passage over a source."""
    frames = inputs.table("cam_frames")
    means = inputs.table("cam_configurations")
    model = calibration(inputs, "cam_transient").row(0, named=True)
    time = frames["time"].to_numpy()
    measured = images_of(frames, "signal", np.float32)
    measured[np.isnan(images_of(frames, "corrected", np.float32))] = np.nan
    run_edges = np.append(0, np.cumsum(means["n_frames"].to_numpy()))
    runs = scalars_of(means).filter(pl.col("usable"), mode="OBS", detector="LW")["row"].to_numpy()
    corrected = images_of(means, "signal")[runs]
    error = images_of(means, "signal_err")[runs]
    plain = run_statistics(measured, run_edges).value[runs]

    fits = []
    for place, pixel in zip(
        *transient_fit.passages(plain, corrected, error, inputs.settings(TransientFitsSettings).most), strict=True
    ):
        on, after = (np.arange(run_edges[run], run_edges[run + 1]) for run in runs[place : place + 2])
        chosen = np.append(on, after)
        length = time[on[-1] + 1] - time[on[0]]
        background, inverted = corrected[place - 1 : place + 1, pixel]
        guess = (inverted, model["instant"], model["alpha"])
        found = transient_fit.fit(time[chosen] - time[on[0]], measured[chosen, pixel], length, background, guess)
        where = {"configuration": runs[place].item(), "x": pixel % SIDE, "y": pixel // SIDE}
        fits.append({**where, "background": background, "inverted": inverted, **found._asdict()})
    return {TRANSIENT_FITS.name: stacked(TRANSIENT_FITS, fits)}
