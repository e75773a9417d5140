"""The transient correction of grating scans (section 6.9.2)."""

from typing import Any

import numpy as np

from isodb.algorithms.lws import transients
from isodb.engine.step import Inputs, Outputs
from isodb.pipeline.lws.aar import Science
from isodb.pipeline.lws.columns import N_DETECTORS, corrected_spd, is_grating, shared, wide
from isodb.pipeline.lws.settings import TransientsSettings
from isodb.schema.lws.instrument import DETECTORS, ITK_PER_SECOND
from isodb.schema.lws.tables import CORRECTED, TRANSIENTS


def correct(inputs: Inputs) -> Outputs:
    """Gives `lws_steady`, the photocurrents without the detectors' memory, and the fits in `lws_transients`."""
    ramps = Science(inputs, is_grating=True)
    step = ramps.step
    direction = shared(ramps.spd, "direction")
    place, bounds, seconds = transients.cycle_places(ramps.group, step, direction, ramps.itk / ITK_PER_SECOND)
    gain = ramps.response.value * ramps.drift
    signal = ramps.current.value / gain
    error = ramps.current.error / gain
    change = np.zeros(signal.shape)
    stretch = np.ones(signal.shape)
    hours = ramps.elapsed[:, 0] / 3600
    solved = {}
    for number, start in enumerate(inputs.calibration("lws_memory").to_pylist()):
        known = (place >= 0) & np.isfinite(signal[:, number]) & (error[:, number] > 0)
        if len(np.unique(place[known])) < max(bounds[-1] * 0.75, 1):
            continue
        mean, mean_error = transients.cycle_means(place, bounds[-1], signal[:, number], error[:, number], known)
        n, total = (np.bincount(place[known], own, bounds[-1]) for own in (None, hours[known]))
        cycles = transients.Cycles(mean, mean_error, total / np.maximum(n, 1), bounds, seconds)
        solved[number] = mean, transients.solve(cycles, start["alpha"], start["beta"])

    # Eq. 6.3 can follow the noise, which takes up to a third off the chi-square, so that has to be halved.
    least = inputs.settings(TransientsSettings).least_gain
    is_proven = any(found.gain >= least and found.with_drift >= 2 * found.after for _, found in solved.values())
    fits: list[tuple[Any, ...]] = []
    for number, (mean, found) in solved.items():
        is_seen = is_proven and found.gain >= least and found.before >= 2 * found.after
        fits.append((DETECTORS[number], *(found[:3] if is_seen else [np.nan] * 3), found.before, found.after, is_seen))
        if is_seen:
            change[:, number] = np.where(place >= 0, (found.steady - mean)[place], 0) * gain[:, number]
            stretch[:, number] = np.where(place >= 0, found.stretch[place], 1)

    spd = corrected_spd(inputs, ["itk", "detector", "mode", *CORRECTED])
    rows = is_grating(spd)[::N_DETECTORS]
    current = wide(spd, "photocurrent")
    current_error = wide(spd, "photocurrent_err")
    corrected = np.zeros(current.shape, bool)
    corrected[rows] = change != 0
    current[rows] += change
    current_error[rows] *= stretch
    columns = {"photocurrent": current, "photocurrent_err": current_error, "corrected": corrected}
    return {
        "lws_steady": {name: spd[name] for name in spd.column_names} | {k: v.ravel() for k, v in columns.items()},
        "lws_transients": {name: [fit[n] for fit in fits] for n, name in enumerate(TRANSIENTS.names)},
    }
