"""ESA's summaries of flashes, groups and scans: LIAC, LGIF and LSCA (sections 7.2.7.3 to 7.2.7.5)."""

import numpy as np
import pyarrow as pa

from isodb.algorithms.arrays import Floats, Ints, divide
from isodb.algorithms.lws.ramps import containing
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.pipeline.lws.columns import N_DETECTORS, floats, ints, long, masked_ramps, nullable, vectors
from isodb.pipeline.lws.modes import FP_AOTS
from isodb.schema.lws.instrument import ITK_PER_SECOND, WHEEL_OPEN

_PRINTED = 0.005  # share by which a fixed dark may differ from its three published digits


class _Summary:
    """One of the files, in order of time. Its columns are named without the product code that they start with."""

    def __init__(self, inputs: Inputs, code: str, start: str) -> None:
        self._code = code
        self._file = f"{code.upper()}{inputs.tdt}"
        self._table = inputs.table(f"raw_{code}")
        self._table = self._table.take(np.argsort(self.single(start), kind="stable"))

    def _values(self, name: str, width: int) -> np.ndarray:
        column = self._code + name
        if column not in self._table.column_names:
            raise InputError(f"{self._file} has no column {column.upper()}")
        values = vectors(self._table, column)
        if values.shape[1] != width:
            raise InputError(f"{self._file} has {values.shape[1]} values in a record's {column.upper()}, not {width}")
        return values

    def single(self, name: str) -> Ints:
        return self._values(name, 1)[:, 0].astype(np.int64)

    def each(self, name: str) -> Floats:
        """By record and detector."""
        return self._values(name, N_DETECTORS).astype(float)

    def optional(self, *columns: str) -> Ints | None:
        """The first of these, by their whole names, that the file has."""
        return next((ints(self._table, name) for name in columns if name in self._table.column_names), None)

    def raster(self) -> dict[str, Ints]:
        place = self._values("rpid", 2).astype(np.int64)
        return {"raster_point": place[:, 0], "raster_line": place[:, 1]}


def _measured(name: str, value: Floats, error: Floats, is_known: np.ndarray) -> dict[str, Floats]:
    """These files write 0 for a value that the pipeline could not find."""
    is_known = is_known & np.isfinite(value) & ((value != 0) | (error != 0))
    return {name: np.where(is_known, value, np.nan), f"{name}_err": np.where(is_known, error, np.nan)}


def outer_flashes(inputs: Inputs) -> Floats:
    """LIAC's time, response and error, of the first and last flash, by detector. NaN where it does not give them."""
    try:
        file = _Summary(inputs, "liac", "iks")
        time, response, error = file.single("iks")[:, None], file.each("res"), file.each("resu")
    except InputError:  # the step lws_liac reports it
        return np.full((3, 2, N_DETECTORS), np.nan)
    found = np.where(response > 0, np.broadcast_arrays(time, response, error), np.nan)
    return found[:, [0, -1]] if len(time) else np.full((3, 2, N_DETECTORS), np.nan)


def flashes(inputs: Inputs) -> Outputs:
    """LIAC as `lws_flashes`."""
    file = _Summary(inputs, "liac", "iks")
    start = file.single("iks")
    end = file.single("ike")
    closed = file.single("whap") != WHEEL_OPEN
    kept = ~masked_ramps(inputs, start, end)
    n_dark = file.each("nb")
    n_response = file.each("nr")
    response = file.each("res")
    each_flash = {
        "flash": np.arange(len(start)),
        "itk": start,
        "itk_end": end,
        "itk_lit": (start + end) // 2,
        "closed": closed,
        "used": closed | ~closed.any(),
        "flash_type": file.optional("liactype", "liatype"),
        "method": ["esa"] * len(start),
        "detector_temperature": None,
        "structure_temperature": None,
    }
    each_detector = {
        **_measured("dark", file.each("bk"), file.each("bku"), kept & (n_dark > 0)),
        **_measured("response", response, file.each("resu"), kept & (n_response > 0) & (response > 0)),
        "n_dark": n_dark,
        "n_response": n_response,
    }
    return {"lws_flashes": long(each_flash, each_detector)}


def groups(inputs: Inputs) -> Outputs:
    """LGIF as `lws_groups`. The coding of LGIFRSTA is not published, so a drift is given where its level is not 0."""
    file = _Summary(inputs, "lgif", "itks")
    start = file.single("itks")
    response = file.each("abs")
    each_group = {
        "group_number": np.arange(len(start)),
        "itk_start": start,
        "itk_end": file.single("itke"),
        "itk_reference": file.single("itkr"),
        **file.raster(),
        "line": file.optional("lgifline"),
        "n_scans": file.optional("lgifnscg"),
    }
    each_detector = {
        **_measured("response", response, file.each("absu"), response > 0),
        "bracketed": None,
        "drift": divide(file.each("rel2"), file.each("rel1")) * ITK_PER_SECOND,
        "drift_err": None,
    }
    return {"lws_groups": long(each_group, each_detector)}


def _is_fixed(inputs: Inputs, dark: Floats, error: Floats) -> np.ndarray:
    """LSCA does not say where the pipeline took the fixed dark (4.4.2), so its values are recognised."""
    if inputs.facts["aot"] in FP_AOTS:
        return np.ones(dark.shape, bool)
    fixed, fixed_error = (floats(inputs.calibration("lcdk"), name) for name in ("dark", "dark_err"))
    as_printed = np.isclose(dark, fixed, _PRINTED, 0) & np.isclose(error, fixed_error, _PRINTED, 0)
    return as_printed | np.isclose(dark, fixed, 1e-6, 0)


def _group_numbers(inputs: Inputs, itk: Ints) -> pa.Array | None:
    if not inputs.has("raw_lgif"):
        return None
    file = _Summary(inputs, "lgif", "itks")
    return nullable(containing(file.single("itks"), file.single("itke"), itk))


def scans(inputs: Inputs) -> Outputs:
    """LSCA as `lws_scans`."""
    file = _Summary(inputs, "lsca", "itks")
    start = file.single("itks")
    direction = file.single("sdir")
    dark = file.each("bk")
    error = file.each("bku")
    n_valid = file.each("nrmf")
    each_scan = {
        "group_number": _group_numbers(inputs, start),
        "scan": file.single("scnt"),
        "direction": pa.array(direction, mask=~np.isin(direction, (0, 1))),
        "itk_start": start,
        "itk_end": file.single("itke"),
        "n_ramps": file.single("nrmt"),
    }
    each_detector = {
        "mean_photocurrent": np.where(n_valid > 0, file.each("flx"), np.nan),
        "n_valid": n_valid,
        **_measured("dark", dark, error, np.ones(dark.shape, bool)),
        "fixed_dark": _is_fixed(inputs, dark, error),
    }
    return {"lws_scans": long(each_scan, each_detector)}
