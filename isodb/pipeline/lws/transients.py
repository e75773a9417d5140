"""The transient correction of grating scans (section 6.9.2)."""

from itertools import pairwise
from typing import Any

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, Ints, changes, edges
from isodb.algorithms.averaging import clipped_means
from isodb.algorithms.lws import transients
from isodb.pipeline.lws.aar import Science
from isodb.pipeline.lws.columns import N_DETECTORS, corrected_spd, grating_steps, is_grating, shared, wide
from isodb.pipeline.step import Inputs, Outputs
from isodb.schema.lws import CORRECTED, DETECTORS, ITK_PER_SECOND, TRANSIENTS

_FEWEST_POSITIONS = 10


def _cycles(ramps: Science) -> tuple[Ints, Ints, Floats]:
    """Each ramp's place among the cycles of all groups, or -1; the cycles' edges; and their seconds per position.

    A cycle runs up the grating's positions and down again. Which of these is called forward does not matter.
    """
    step, direction = grating_steps(ramps.spd), shared(ramps.spd, "direction")
    place, bounds, seconds = np.full(len(step), -1), [0], []
    for start, stop in pairwise(edges(changes(ramps.group))):
        positions, index = np.unique(step[start:stop], return_inverse=True)
        own, moves = direction[start:stop], np.flatnonzero(np.diff(index)) + 1
        if len(positions) >= _FEWEST_POSITIONS and {0, 1} <= set(own):
            forward_rises = np.sign(np.diff(index[own == 0])).mean() > 0
            within = np.where((own == 0) == forward_rises, index, 2 * len(positions) - 1 - index)
            place[start:stop] = np.where(own >= 0, bounds[-1] + within, -1)
            bounds.append(bounds[-1] + 2 * len(positions))
            seconds.append(np.median(np.diff(ramps.itk[start:stop][moves])) / ITK_PER_SECOND)
    return place, np.array(bounds), np.array(seconds)


def _averaged(place: Ints, size: int, signal: Floats, error: Floats, known: Bools) -> tuple[Floats, Floats]:
    order = np.flatnonzero(known)[np.argsort(place[known], kind="stable")]
    means = clipped_means(changes(place[order]), signal[order], error[order], 3.0)
    filled, errors = place[order][means.run_edges[:-1]], np.full(size, np.inf)
    errors[filled] = means.error
    return np.interp(np.arange(size), filled, means.value), errors


def correct(inputs: Inputs) -> Outputs:
    ramps = Science(inputs, is_grating=True)
    place, bounds, seconds = _cycles(ramps)
    gain = ramps.response.value * ramps.drift
    signal, error = ramps.current.value / gain, ramps.current.error / gain
    change, stretch = np.zeros(signal.shape), np.ones(signal.shape)
    fits: list[tuple[Any, ...]] = []
    for number, start in enumerate(inputs.calibration("lws_memory").to_pylist()):
        known = (place >= 0) & np.isfinite(signal[:, number]) & (error[:, number] > 0)
        if len(np.unique(place[known])) < max(bounds[-1] * 0.75, 1):
            continue
        mean, mean_error = _averaged(place, bounds[-1], signal[:, number], error[:, number], known)
        found = transients.solve(transients.Cycles(mean, mean_error, bounds, seconds), start["alpha"], start["beta"])
        is_seen = found.gain >= inputs.parameters["least_gain"] and found.before >= 2 * found.after
        fits.append((DETECTORS[number], *(found[:3] if is_seen else [np.nan] * 3), found.before, found.after, is_seen))
        if is_seen:
            change[:, number] = np.where(place >= 0, (found.steady - mean)[place], 0) * gain[:, number]
            stretch[:, number] = np.where(place >= 0, found.stretch[place], 1)

    spd = corrected_spd(inputs, ["itk", "detector", "mode", *CORRECTED])
    rows = is_grating(spd)[::N_DETECTORS]
    current, current_error = wide(spd, "photocurrent"), wide(spd, "photocurrent_err")
    corrected = np.zeros(current.shape, bool)
    corrected[rows] = change != 0
    current[rows] += change
    current_error[rows] *= stretch
    columns = {"photocurrent": current, "photocurrent_err": current_error, "corrected": corrected}
    return {
        "lws_steady": {name: spd[name] for name in spd.column_names} | {k: v.ravel() for k, v in columns.items()},
        "lws_transients": {name: [fit[n] for fit in fits] for n, name in enumerate(TRANSIENTS.names)},
    }
