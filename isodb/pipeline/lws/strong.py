"""Strong sources: quarter-second ramps, and the correction of what de-biasing is left (sections 5.7 and 5.8)."""

import numpy as np
import pyarrow as pa

from isodb.algorithms.arrays import Bools
from isodb.algorithms.lws import strong
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.pipeline.lws import spd
from isodb.pipeline.lws.columns import N_DETECTORS, corrected_spd, ints, valid_currents, wide
from isodb.pipeline.lws.settings import QuarterSecondSettings, StrongSourceSettings
from isodb.schema.lws.instrument import AFTER_GLITCH, DETECTORS, INVALID, QUARTER_SECOND
from isodb.schema.lws.tables import CORRECTED, SPD
from isodb.store.tables import conform

_LONG_WAVE = np.char.startswith(DETECTORS, "LW")
_KEYS = ("itk", "detector")


def _is_long(ramps: pa.Table) -> Bools:
    """By row: whether the commanded ramp is longer than a quarter second, or of unknown length."""
    length = ints(ramps, "mechanism_status") >> 4 & 0x3FF
    return (length > QUARTER_SECOND) | (length == 0)


def quarter_second(inputs: Inputs) -> Outputs:
    """Gives `lws_quarter_second`: photocurrents from the first part of the ramps that sag (section 5.8)."""
    settings = inputs.settings(QuarterSecondSettings)
    whole = inputs.table("lws_spd", [*_KEYS, *CORRECTED, "mechanism_status"])
    short = conform(SPD, spd.derive(inputs, QUARTER_SECOND)["lws_spd"])
    if short["itk"] != whole["itk"]:
        raise InputError(f"the raw files do not have the ramps of LSPD{inputs.tdt}; set lws_spd.start to raw")
    current = valid_currents(short)
    # The shorter ramp is three times as noisy, so it is taken only where it shows that the whole one sags.
    sags = strong.sags(current, valid_currents(whole), settings.least_loss)
    cut = np.tile(_LONG_WAVE & (sags | (settings.least_loss == 0)), len(current)) & _is_long(whole)
    columns = {name: np.where(cut, short[name].to_numpy(), whole[name].to_numpy()) for name in CORRECTED}
    # A glitch in the half that is cut off still disturbs the ramps that follow.
    follows = cut & (ints(whole, "status") & AFTER_GLITCH > 0)
    columns["status"] = columns["status"] | follows * (AFTER_GLITCH | INVALID)
    columns["valid"] = columns["status"] & INVALID == 0
    return {"lws_quarter_second": {**{name: whole[name] for name in _KEYS}, **columns, "corrected": cut}}


def correct(inputs: Inputs) -> Outputs:
    """Gives `lws_strong_source`: photocurrents after eq. 5.6, for the detectors that need it."""
    ramps = corrected_spd(inputs, [*_KEYS, *CORRECTED, "mechanism_status"])
    linear = np.ones(N_DETECTORS)
    quadratic = np.zeros(N_DETECTORS)
    for row in inputs.calibration("lws_nonlinearity").to_pylist():
        linear[DETECTORS.index(row["detector"])] = row["a"]
        quadratic[DETECTORS.index(row["detector"])] = row["b"]
    least_effect = inputs.settings(StrongSourceSettings).least_effect
    # Where a is not 1, eq. 5.6 would rescale a faint source, whose ramps are linear.
    needed = strong.is_nonlinear(valid_currents(ramps), linear, quadratic, least_effect)
    if needed.any() and _is_long(ramps).any() and not inputs.has("lws_quarter_second"):
        raise InputError(
            f"{DETECTORS[needed.argmax()]} needs the strong source correction, which holds for quarter-second ramps; "
            "ingest the raw files, so that its ramps can be cut"
        )
    current = wide(ramps, "photocurrent")
    error = wide(ramps, "photocurrent_err")
    new_current, new_error = strong.linearised(current, error, linear, quadratic)
    columns = {
        "photocurrent": np.where(needed, new_current, current),
        "photocurrent_err": np.where(needed, new_error, error),
        "corrected": np.broadcast_to(needed, current.shape),
    }
    kept = {name: ramps[name] for name in (*_KEYS, *CORRECTED)}
    return {"lws_strong_source": kept | {name: values.ravel() for name, values in columns.items()}}
