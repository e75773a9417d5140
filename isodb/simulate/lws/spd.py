"""The photocurrents that a plain pipeline would fit to the simulated ramps, as LSPD and LIPD (section 7.2.5)."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from isodb.schema.values import Columns
from isodb.simulate.lws import instrument as lws
from isodb.simulate.lws.detector import READOUT_SECONDS, Readouts
from isodb.simulate.lws.instrument import Floats

_ALL_USED, _GLITCHED, _SATURATED, _AFTER_GLITCH = 0b11100000, 0b101, 0b110, 0b1100
_LEAST_SHARE, _LEAST_NOISES = 0.04, 40  # that a hit must reach, of the ramp's height and in read noises, to be seen
_SETTLING = 5  # read-outs


class Fitted(NamedTuple):
    """By ramp and detector."""

    current: Floats  # A
    rms: Floats  # of the residuals, in V, times the capacitance
    status: NDArray[np.int64]  # table 7.23

    @property
    def is_valid(self) -> NDArray[np.bool_]:
        """Whether a ramp was fitted, and nothing was seen to be wrong with it."""
        return np.asarray(self.status == _ALL_USED)


def fit(sent: Readouts) -> Fitted:
    """A straight line through each ramp. A hit that is seen costs its ramp and the next two; the others stay in."""
    n_ramps, n_detectors = sent.glitch.shape
    words = sent.words.view(np.uint16).astype(int).reshape(n_ramps, -1, n_detectors)[:, _SETTLING:-1]
    digits, level = words % 4096, words // 4096 % 8
    volts = (digits - lws.ZERO) * lws.VOLTS_PER_UNIT / (lws.GAINS[np.arange(n_detectors), level] * lws.JF4_GAIN)
    time = np.arange(words.shape[1]) * READOUT_SECONDS
    by_time = np.moveaxis(volts, 1, 0).reshape(len(time), -1)
    slope = np.polyfit(time, by_time, 1)[0].reshape(n_ramps, n_detectors)
    squares = np.polyfit(time, by_time, 2, full=True)[1].reshape(n_ramps, n_detectors)
    is_seen = np.abs(sent.height) > np.maximum(_LEAST_SHARE * slope * time[-1], _LEAST_NOISES * lws.READ_NOISE)
    follows = np.zeros_like(is_seen)
    for later in (1, 2):
        follows[later:] |= (is_seen & (sent.height > 0))[:-later]
    is_full = (digits > lws.READOUT_LIMITS[1]).any(axis=1)
    status = np.select([is_full, is_seen, follows], [_SATURATED, _GLITCHED, _AFTER_GLITCH], _ALL_USED)
    return Fitted(slope * lws.CAPACITANCE, np.sqrt(squares / (len(time) - 3)) * lws.CAPACITANCE, status)


def records(code: str, itk: Any, raster: tuple[int, int], fitted: Fitted, readouts: int, **own: Any) -> Columns:
    """One period's records of LSPD or LIPD. `own` are the further columns, by the endings of their names."""
    kept = fitted.is_valid
    columns = {
        "GPSCTKEY": itk.astype("i4"),
        "GPSCRPID": np.tile(np.array(raster, "u1"), (len(itk), 1)),
        "GPSCFILL": np.zeros(len(itk), "i2"),
    }
    for ending, values in own.items():
        columns[code + ending] = np.broadcast_to(values, len(itk)).astype("f4" if ending.startswith("GLV") else "i4")
    currents = {"PHC": fitted.current * kept, "PHCU": fitted.rms * kept, "DPUD": fitted.current, "DUUD": fitted.rms}
    return (
        columns
        | {code + ending: values.astype("f4") for ending, values in currents.items()}
        | {code + "STAT": fitted.status.astype("u1"), code + "MAUX": np.full(len(itk), readouts << 4 | 1, "i2")}
    )
