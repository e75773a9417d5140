"""Photocurrents from the LSPD and LIPD files of ESA's pipeline (section 7.2.5)."""

import numpy as np
import pyarrow as pa

from isodb.algorithms.arrays import Floats, Ints
from isodb.algorithms.lws.photocurrents import readouts_used
from isodb.algorithms.ramp_noise import white_error
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.pipeline.lws.columns import N_DETECTORS, floats, ints, labels, long, validity, vectors
from isodb.pipeline.lws.modes import GRATING_AOTS, STANDARD_AOTS
from isodb.pipeline.lws.settings import LspdSettings, SpdImportSettings
from isodb.schema.lws.instrument import INVALID, ITK_PER_SECOND, MODES, USED_SHIFT
from isodb.schema.values import Columns

_NO_DIRECTION = -999


def convert(inputs: Inputs) -> Outputs:
    """From LSPD and LIPD to `lws_spd` and `lws_ipd`, in A."""
    return {"lws_spd": _science(inputs), "lws_ipd": illuminator_ramps(inputs)}


def convert_science(inputs: Inputs) -> Outputs:
    """LSPD alone, beside a spectrum that starts from LSAN."""
    return {"lws_spd": _science(inputs)}


def _in_time_order(records: pa.Table) -> pa.Table:
    return records.take(np.unique(ints(records, "gpsctkey"), return_index=True)[1])


def _ramp_lengths(itk: Ints, inputs: Inputs) -> Floats:
    """Read-outs per ramp, from the usual time between ramps."""
    duration = np.median(np.diff(itk)) / ITK_PER_SECOND if len(itk) > 1 else np.nan
    return np.full(len(itk), np.rint(duration * inputs.settings(LspdSettings).readout_rate))


def _currents(inputs: Inputs, itk: Ints, length: Floats, current: Floats, rms: Floats, status: Ints) -> Columns:
    rate = inputs.settings(LspdSettings).readout_rate
    times = inputs.calibration("lcdt")
    is_long = length[:, None] > ints(times, "long_ramp")
    discard = np.where(is_long, floats(times, "discard_long"), floats(times, "discard"))
    status = status.astype(np.int64) & 0xFF
    # These files write 0 for a ramp that was not fitted; before OLP 8 they had no bit for it.
    unfitted = ((current == 0) & (rms == 0)) | ~np.isfinite(current)
    status |= INVALID * (unfitted | (status >> USED_SHIFT == 0))
    rms = np.where(unfitted, np.nan, rms)
    available = length[:, None] - np.ceil(discard / 1000 * rate) - 1
    end = itk + (np.nan_to_num(length - 1) / rate * ITK_PER_SECOND).astype(np.int64)
    return {
        "photocurrent": np.where(unfitted, np.nan, current),
        "photocurrent_err": white_error(rms, readouts_used(status, available), 1 / rate),
        "fit_rms": rms,
        **dict.fromkeys(("undeglitched_photocurrent", "undeglitched_rms", "n_readouts", "n_spikes")),
        **validity(inputs, status, itk, end),
    }


def _holds_grating(records: pa.Table, aot: str | None) -> bool:
    """The coding of LSPDTYPE is not published, so the AOT tells the mode, or else which mechanism was in use."""
    if aot in STANDARD_AOTS:
        return aot in GRATING_AOTS
    # The grating may also scan behind a Fabry-Perot that stands still.
    return bool(np.ptp(ints(records, "lspdgcp")) > 0 and not ints(records, "lspdfpos").any())


def _science(inputs: Inputs) -> Columns:
    records = _in_time_order(inputs.table("raw_lspd"))
    itk = ints(records, "gpsctkey")
    raster = vectors(records, "gpscrpid")
    mechanism = ints(records, "lspdmaux") & 0xFFFF
    commanded_length = mechanism >> 4 & 0x3FF
    length = np.where(commanded_length > 0, commanded_length, _ramp_lengths(itk, inputs))
    direction = ints(records, "lspdsdir")
    is_grating = _holds_grating(records, inputs.facts["aot"])
    ramps = {
        "itk": itk,
        "mode": labels(np.zeros(len(itk), int), MODES) if is_grating else None,
        "raster_point": raster[:, 0],
        "raster_line": raster[:, 1],
        "line": ints(records, "lspdline"),
        "scan": ints(records, "lspdscnt"),
        "direction": pa.array(direction, mask=direction == _NO_DIRECTION),
        "grating_commanded": ints(records, "lspdgcp"),
        "grating_position": floats(records, "lspdglvp"),
        "grating_position_err": floats(records, "lspdglvu"),
        "fp_position": None if is_grating else ints(records, "lspdfpos"),
        "mechanism_status": mechanism,
    }
    current, rms, status, whole, whole_rms = (
        vectors(records, "lspd" + suffix) for suffix in ("phc", "phcu", "stat", "dpud", "duud")
    )
    unfitted = (whole == 0) & (whole_rms == 0)
    return long(
        ramps,
        {
            **_currents(inputs, itk, length, current, rms, status),
            "undeglitched_photocurrent": np.where(unfitted, np.nan, whole),
            "undeglitched_rms": np.where(unfitted, np.nan, whole_rms),
            "active": ints(records, "lspdadet")[:, None] >> np.arange(N_DETECTORS) & 1 == 1,
            "sag": None,
        },
    )


def _lipd_column(records: pa.Table, inputs: Inputs, ending: str, width: int, parameter: str = "") -> np.ndarray:
    """LIPD's layout is not published. Its columns are found by the endings that LSPD, LIER and LCIR use."""
    chosen = getattr(inputs.settings(SpdImportSettings), parameter).lower() if parameter else ""
    names = [name for name in records.column_names if (name == chosen if chosen else name.endswith(ending))]
    if len(names) == 1 and (values := vectors(records, names[0])).shape[1] == width:
        return values
    wanted = f"column {chosen.upper()}" if chosen else f"single column that ends in {ending.upper()}"
    present = ", ".join(name.upper() for name in records.column_names if name != "record")
    advice = f"; name the right one in the parameter {inputs.step}.{parameter}" if parameter else ""
    raise InputError(f"LIPD{inputs.tdt} has no {wanted} with {width} values per record among {present}{advice}")


def illuminator_ramps(inputs: Inputs) -> Columns:
    """The columns of `lws_ipd`, from LIPD."""
    records = inputs.table("raw_lipd")
    _lipd_column(records, inputs, "gpsctkey", 1)
    records = _in_time_order(records)
    itk = ints(records, "gpsctkey")
    commanded = _lipd_column(records, inputs, "ics", 1, "lipd_illuminator")[:, 0].astype(np.int64) & 0xFFFF
    currents = _currents(
        inputs,
        itk,
        _ramp_lengths(itk, inputs),
        _lipd_column(records, inputs, "phc", N_DETECTORS, "lipd_photocurrent"),
        _lipd_column(records, inputs, "phcu", N_DETECTORS, "lipd_rms"),
        _lipd_column(records, inputs, "lipdstat", N_DETECTORS),
    )
    unknown = dict.fromkeys(("illuminator_current", "detector_temperature", "structure_temperature"))
    return long({"itk": itk, "illuminator_status": commanded, **unknown}, currents)
