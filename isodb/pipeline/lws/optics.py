"""The calibration tables of grating and beam, looked up for each detector."""

from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from isodb.algorithms.arrays import Bools, Floats, changes, edges
from isodb.algorithms.lws import grating
from isodb.engine.step import Inputs
from isodb.pipeline.lws.columns import floats
from isodb.schema.lws.instrument import ETALONS


def geometry(lcgw: pa.Table) -> grating.Geometry:
    """The grating's constants for each detector, from the calibration LCGW."""
    coefficients = np.nan_to_num([floats(lcgw, f"c{power}") for power in range(5)])
    return grating.Geometry(coefficients, *(floats(lcgw, name) for name in ("angle", "grating_order", "lines")))


def _by_detector(table: pa.Table) -> list[pa.Table]:
    bounds = edges(changes(table["detector"].combine_chunks().indices.to_numpy()))
    return [table[start:stop] for start, stop in pairwise(bounds)]


class Responses:
    """The calibration LCGR."""

    def __init__(self, lcgr: pa.Table) -> None:
        tables = _by_detector(lcgr)
        self._curves = [(floats(own, "wavelength"), floats(own, "response")) for own in tables]
        self._start = np.array([own["nominal_start"][0].as_py() for own in tables])
        self._end = np.array([own["nominal_end"][0].as_py() for own in tables])

    def at(self, wavelength: Floats) -> tuple[Floats, Bools]:
        """The response at wavelengths by ramp and detector, and whether they lie in the detector's nominal range."""
        spectral = [grating.spectral_response(at, *curve) for at, curve in zip(wavelength.T, self._curves, strict=True)]
        return np.column_stack(spectral), (wavelength >= self._start) & (wavelength <= self._end)


def bandwidths(lcgb: pa.Table) -> grating.Measured:
    """Each detector's resolution element and its error, in um, from the calibration LCGB."""
    # The published widths come without an error.
    return grating.Measured(floats(lcgb, "bandwidth"), np.nan_to_num(floats(lcgb, "bandwidth_err")))


def fp_element(table: pa.Table, is_long: Any, wavelength: Any) -> Floats:
    """The resolution element (um) of FPS, or of FPL where `is_long`, from `cal_lws_resolving_power`."""
    etalon = np.array(table["etalon"].to_pylist())
    known = floats(table, "wavelength")
    power = floats(table, "resolving_power")
    short, long = (np.interp(wavelength, known[etalon == name], power[etalon == name]) for name in ETALONS)
    return np.asarray(wavelength / np.where(is_long, long, short))


def element_at(inputs: Inputs, wavelength: Floats, is_grating: bool) -> Floats:
    """The resolution element (um) for points of unknown detector: that of the one whose range is nearest."""
    ranges = inputs.calibration("lws_ranges")
    start = floats(ranges, "nominal_start")
    end = floats(ranges, "nominal_end")
    detector = np.searchsorted((start[1:] + end[:-1]) / 2, wavelength)
    if is_grating:
        return floats(ranges, "resolution")[detector]
    return fp_element(inputs.calibration("lws_resolving_power"), detector >= len(ETALONS["FPS"]), wavelength)


def beam(table: pa.Table, detector: np.ndarray, wavelength: Floats) -> tuple[Floats, Floats]:
    """The extended source factor and the solid angle (sr) at each point, whose detector is given by its number.

    Nominal ranges reach a little beyond table 5.10, so its outer segments are continued.
    """
    found = np.full((2, len(wavelength)), np.nan)
    for number, own in enumerate(_by_detector(table)):
        at = wavelength[detector == number]
        known = floats(own, "wavelength")
        right = np.clip(np.searchsorted(known, at), min(1, len(known) - 1), len(known) - 1)
        left = np.maximum(right - 1, 0)
        share = (at - known[left]) / np.where(right > left, known[right] - known[left], np.inf)
        values = np.array([floats(own, name) for name in ("extended_factor", "solid_angle")])
        found[:, detector == number] = values[:, left] + share * (values[:, right] - values[:, left])
    return found[0], found[1]
