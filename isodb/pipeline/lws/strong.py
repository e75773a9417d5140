"""Strong sources: quarter-second ramps, and the correction of what de-biasing is left (sections 5.7 and 5.8)."""

import numpy as np
import pyarrow as pa

from isodb.algorithms.arrays import Bools, Floats
from isodb.algorithms.statistics import mean, median_clip
from isodb.errors import InputError
from isodb.pipeline.lws import spd
from isodb.pipeline.lws.columns import N_DETECTORS, corrected_spd, ints, valid_currents, wide
from isodb.pipeline.step import Inputs, Outputs
from isodb.schema.lws import AFTER_GLITCH, CORRECTED, DETECTORS, INVALID, QUARTER_SECOND, SPD
from isodb.store.parquet import conform

_LONG_WAVE = np.char.startswith(DETECTORS, "LW")
_KEYS = ("itk", "detector")


def _brightest(current: Floats) -> Bools:
    """The upper quarter of each detector's valid ramps."""
    known = np.isfinite(current)
    rank = np.argsort(np.argsort(np.where(known, -current, np.inf), axis=0), axis=0)
    return known & (4 * rank < known.sum(axis=0))


def _is_long(ramps: pa.Table) -> Bools:
    """By row: whether the commanded ramp is longer than a quarter second, or of unknown length."""
    length = ints(ramps, "mechanism_status") >> 4 & 0x3FF
    return (length > QUARTER_SECOND) | (length == 0)


def quarter_second(inputs: Inputs) -> Outputs:
    whole = inputs.table("lws_spd", [*_KEYS, *CORRECTED, "mechanism_status"])
    short = conform(SPD, spd.derive(inputs, QUARTER_SECOND)["lws_spd"])
    if short["itk"] != whole["itk"]:
        raise InputError(f"the raw files do not have the ramps of LSPD{inputs.tdt}; set lws_spd.start to raw")
    current = valid_currents(short)
    ratio = np.where(
        _brightest(current), current / np.where(valid_currents(whole) > 0, valid_currents(whole), np.nan), np.nan
    )
    loss = mean(median_clip(ratio - 1, 3.0, robust=True))
    # The shorter ramp is three times as noisy, so it is taken only where it shows that the whole one sags.
    sags = (loss.value > inputs.parameters["least_loss"]) & (loss.value > 3 * loss.error)
    cut = np.tile(_LONG_WAVE & (sags | (inputs.parameters["least_loss"] == 0)), len(current)) & _is_long(whole)
    columns = {name: np.where(cut, short[name].to_numpy(), whole[name].to_numpy()) for name in CORRECTED}
    # A glitch in the half that is cut off still disturbs the ramps that follow.
    follows = cut & (ints(whole, "status") & AFTER_GLITCH > 0)
    columns["status"] = columns["status"] | follows * (AFTER_GLITCH | INVALID)
    columns["valid"] = columns["status"] & INVALID == 0
    return {"lws_quarter_second": {**{name: whole[name] for name in _KEYS}, **columns, "corrected": cut}}


def correct(inputs: Inputs) -> Outputs:
    ramps = corrected_spd(inputs, [*_KEYS, *CORRECTED, "mechanism_status"])
    linear, quadratic = np.ones(N_DETECTORS), np.zeros(N_DETECTORS)
    for row in inputs.calibration("lws_nonlinearity").to_pylist():
        linear[DETECTORS.index(row["detector"])], quadratic[DETECTORS.index(row["detector"])] = row["a"], row["b"]
    current, valid = wide(ramps, "photocurrent"), valid_currents(ramps)
    bright = mean(np.where(_brightest(valid), valid, np.nan)).value
    # Where a is not 1, eq. 5.6 would rescale a faint source, whose ramps are linear.
    needed = (quadratic != 0) & (np.abs(quadratic) * bright / linear >= inputs.parameters["least_effect"])
    if needed.any() and _is_long(ramps).any() and not inputs.has("lws_quarter_second"):
        raise InputError(
            f"{DETECTORS[needed.argmax()]} needs the strong source correction, which holds for quarter-second ramps; "
            "ingest the raw files, so that its ramps can be cut"
        )
    columns = {
        "photocurrent": np.where(needed, linear * current + quadratic * current**2, current),
        "photocurrent_err": wide(ramps, "photocurrent_err")
        * np.where(needed, np.abs(linear + 2 * quadratic * current), 1),
        "corrected": np.broadcast_to(needed, current.shape),
    }
    kept = {name: ramps[name] for name in (*_KEYS, *CORRECTED)}
    return {"lws_strong_source": kept | {name: values.ravel() for name, values in columns.items()}}
