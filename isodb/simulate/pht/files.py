"""Simulated read-outs as files: the plain table, or raw files in the archive's manner.

What the manuals leave open in the latter is invented here, and written into calibration tables as a user would.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from isodb.schema.pht.instrument import PHOTOMETERS, PIXELS
from isodb.schema.values import Header
from isodb.simulate.fits import write_product
from isodb.simulate.pht.calibration import write_table
from isodb.simulate.pht.instrument import WHEELS
from isodb.simulate.pht.observation import TICKS

_PRODUCTS = {"C100": "P1ER", "C200": "P2ER", "S": "PSER"} | dict.fromkeys(PHOTOMETERS, "PPER")
_DATA_KINDS = {"P1": 0, "P2": 1, "P3": 2, "S": 3, "C100": 6, "C200": 7}
_FIELDS = {"status": "PIXF", "fcs1_power": "PCS1", "fcs2_power": "PCS2", "temperature": "TEMP", "chopper": "CPOS"}
_FLAG_BITS = {"destructive": 15, "on_target": 14, "on_position": 13}
_ZERO, _VOLTS = 2048, 0.0006
_UNITS_PER_ARCSEC = -4
_STATUS = {"beam": "SIMDARK", "polariser": "PSTAC1PS", "clock": "SIMCLOCK", "data_reduction": "SIMREDUC"}
_CODES: dict[str, dict[int, Any]] = {
    "beam": {0: "open", 1: "dark"},
    "polariser": {0: "none", 1: 0, 2: 120, 3: 240},
    "clock": {1: 4},
    "data_reduction": {0: 1},
    "raster": {1: "zigzag"},
}


def write_plain(folder: Path, tdt: str, columns: dict[str, Any], header: Header, parquet: bool) -> None:
    """Write the read-outs as the plain input, in FITS or in Parquet."""
    if not parquet:
        text = {name: values.astype("S") for name, values in columns.items() if values.dtype.kind == "U"}
        write_product(folder, f"PHTV{tdt}", header, {name.upper(): values for name, values in (columns | text).items()})
        return
    volts = pa.FixedSizeListArray.from_arrays(columns["volts"].ravel(), columns["volts"].shape[1])
    keywords = {"ORIGIN": "SIMULATED", "FILENAME": f"PHTV{tdt}"} | {key: str(value) for key, value in header.items()}
    pq.write_table(pa.table(columns | {"volts": volts}, metadata=keywords), folder / f"phtv{tdt}.parquet")


def _place(columns: dict[str, Any], points: int) -> Any:
    """Point and line, with the points counted in the order in which they were seen."""
    point = columns["raster_point"]
    line = columns["raster_line"]
    return np.column_stack([np.where(line % 2, point, points + 1 - point), line]).astype("u1")


def _records(code: str, columns: dict[str, Any], points: int, rng: np.random.Generator) -> dict[str, Any]:
    kinds = np.select([columns["detector"] == name for name in _DATA_KINDS], list(_DATA_KINDS.values()))
    exponent = np.round(7 - np.log2(columns["reset_interval"])).astype(int)
    # The channels run against the pixels, as no one order holds for all of the archive's files.
    volts = columns["volts"][:, : PIXELS[columns["detector"][0]]][:, ::-1]
    words = np.clip(np.round(volts / _VOLTS + _ZERO), 0, 4095).astype(int)
    words[:, 0] |= sum((columns[name] != (name == "on_target")).astype(int) << bit for name, bit in _FLAG_BITS.items())
    values = {
        "status": exponent << 12 | kinds << 8 | 1 << 3,
        "fcs1_power": np.round(np.nan_to_num(columns["fcs_power"]) * 4095 / 50),
        "fcs2_power": 0 * kinds,
        "temperature": 3000 + 0 * kinds,
        "chopper": _ZERO + _UNITS_PER_ARCSEC * columns["chopper_offset"] + rng.integers(-2, 3, len(kinds)),
    }
    shorts = {code + _FIELDS[item]: own for item, own in values.items()} | {f"{code}PIX": words}
    return {
        "GPSCTKEY": columns["itk"].astype("i4"),
        "GPSCRPID": _place(columns, points),
    } | {name: own.astype(int).astype("u2").view("i2") for name, own in shorts.items()}


def write_archive(folder: Path, tdt: str, columns: dict[str, Any], header: Header) -> None:
    """Write the read-outs as raw files, with their status and pointing files."""
    rng = np.random.default_rng(int(tdt))
    for code in sorted({_PRODUCTS[name] for name in np.unique(columns["detector"])}):
        own = np.isin(columns["detector"], [name for name, product in _PRODUCTS.items() if product == code])
        chosen = {name: values[own] for name, values in columns.items()}
        write_product(folder, code + tdt, header, _records(code, chosen, header.get("ATTRNPTS", 1), rng))
    _, first, length = np.unique(columns["measurement"], return_index=True, return_counts=True)
    wheel = np.array([WHEELS.get(name, 0) for name in columns["filter"][first]])
    is_photometer = np.isin(columns["detector"][first], PHOTOMETERS)
    status = {
        "CSGPIKST": columns["itk"][first],
        "CSGPIKEN": columns["itk"][first + length - 1],
        "PSTAC1PS": np.nan_to_num(columns["polariser"][first] / 120 + 1),
        "PSTAC2PS": np.where(is_photometer, columns["aperture"][first], wheel),
        "PSTAC3PS": wheel * is_photometer,
        "SIMDARK": columns["beam"][first] == "dark",
        "SIMCLOCK": first * 0 + 1,
        "SIMREDUC": first * 0,
    }
    write_product(folder, f"PSTA{tdt}", header, {name: values.astype("i4") for name, values in status.items()})
    if "roll" in columns:
        own = columns["itk"] % (TICKS // 2) == 0
        utk = header["TREFUTK"] + (columns["itk"][own] - header["TREFITK"]) * 24 // TICKS
        angles = {"XRA": "pointing_ra", "XDEC": "pointing_dec", "XROLL": "roll"}
        write_product(folder, f"IIPH{tdt}", header, {"SIMUTK": utk} | {a: columns[b][own] for a, b in angles.items()})
        sky = np.flatnonzero((columns["beam"] == "sky") & columns["on_target"])
        place = _place(columns, header.get("ATTRNPTS", 1))[sky]
        place, first = np.unique(place, axis=0, return_index=True)
        points = {f"SIM{name[1:]}": columns[angle][sky[first]] for name, angle in angles.items()}
        write_product(folder, f"IRPH{tdt}", header, {"SIMPLACE": place, **points})


def write_decoding(folder: Path, detectors: set[str]) -> None:
    """Write the calibration tables that say how to read the files of `write_archive`."""
    layout: list[list[Any]] = [["IIPH", "utk", "SIMUTK", "", "", "", ""]]
    layout += [["PSTA", item, field, "", "", "", ""] for item, field in _STATUS.items()]
    for code in sorted({_PRODUCTS[name] for name in detectors}):
        layout += [[code, "readouts", f"{code}PIX", "", 0, 12, ""]]
        layout += [[code, item, f"{code}PIX", 1, bit, 1, item == "on_target"] for item, bit in _FLAG_BITS.items()]
        if code not in ("PPER", "P1ER"):
            layout += [[code, item, code + end, "", "", "", ""] for item, end in _FIELDS.items()]
    write_table(folder, "pht_layout", "product item field element first_bit bits inverted", layout)
    names = sorted(detectors)
    codes = ([name, item, *pair] for name in names for item, own in _CODES.items() for pair in own.items())
    write_table(folder, "pht_codes", "detector item code meaning", codes)
    volts = ([name, n + 1, PIXELS[name] - n, _ZERO, _VOLTS] for name in names for n in range(PIXELS[name]))
    write_table(folder, "pht_volts", "detector pixel channel zero factor", volts)
    ends = ([name, _ZERO + _UNITS_PER_ARCSEC * throw, throw] for name in names for throw in (-500, 500))
    write_table(folder, "pht_chopper", "detector position throw", ends)
