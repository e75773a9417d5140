"""The points of an SWS spectrum that the user rejects."""

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, Ints
from isodb.engine.step import Inputs
from isodb.schema.sws import instrument as sws
from isodb.schema.values import Row


def _within(values: Floats | Ints | None, mask: Row, name: str) -> Bools | bool:
    first, last = mask.get(f"{name}_start"), mask.get(f"{name}_end")
    if values is None or (first is None and last is None):
        return first is None and last is None
    return (values >= (-np.inf if first is None else first)) & (values <= (np.inf if last is None else last))


def masked(
    inputs: Inputs, wavelength: Floats, itk: Ints | None = None, detector: Ints | None = None, files: Ints | None = None
) -> Bools:
    """Whether a mask takes each point (um). An averaged spectrum has neither time keys nor detectors.

    In a batch, `files` are the observations' edges among the points.
    """
    found = np.zeros(len(wavelength), bool)
    for mask in (*inputs.calibration("masks").to_pylist(), *inputs.calibration("sws_masks").to_pylist()):
        if mask["detector"] in (None, *sws.DETECTORS):
            number = inputs.tdts.index(mask["tdt"])
            own = slice(None) if files is None else slice(files[number], files[number + 1])
            is_named = mask["detector"] is None or (
                detector is not None and detector[own] == sws.DETECTORS.index(mask["detector"]) + 1
            )
            in_time = _within(None if itk is None else itk[own], mask, "itk")
            found[own] |= is_named & in_time & _within(wavelength[own], mask, "wavelength")
    return found
