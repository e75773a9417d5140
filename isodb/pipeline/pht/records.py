"""What the published layouts say of the archive's raw records (ISO Handbook IV, section 13.2 and appendix B)."""

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Ints
from isodb.algorithms.pht.readouts import temperature
from isodb.engine.step import Inputs, Outputs
from isodb.pipeline.pht import PRODUCTS
from isodb.pipeline.pht.calibration import Calibration
from isodb.pipeline.pht.frames import stored
from isodb.pipeline.pht.layout import Layout, unknown
from isodb.schema.pht.tables import RECORDS

_DATA_KINDS = {0: "P1", 1: "P2", 2: "P3", 3: "S", 6: "C100", 7: "C200"}
_LOST, _OVERRIDE = 1 << 0, 1 << 7
_FCS_MILLIWATTS = 50 / 4095


def _measurement(status: Layout, itk: Ints) -> pl.Series:
    order = np.argsort(status["start"], kind="stable")
    latest = order[np.maximum(np.searchsorted(status["start"][order], itk, "right") - 1, 0)]
    within = (status["start"][latest] <= itk) & (itk <= status["end"][latest])
    return pl.Series(np.where(within, latest + 1, np.nan), nan_to_null=True)


def _records(file: Layout, status: Layout | None, cal: Calibration) -> pl.DataFrame:
    word = file["status"] & 0xFFFF
    sensor = file["temperature"].astype(float)
    kind = word >> 8 & 15
    kelvin = np.full(len(word), np.nan)
    for code in set(np.unique(kind)) & _DATA_KINDS.keys():
        own = cal.matching("pht_thermometers", _DATA_KINDS[code]).drop("detector").row(0, named=True)
        kelvin[kind == code] = temperature(sensor[kind == code], **own | {"shunt": own["shunt"] or np.inf})
    columns = {
        "record": np.arange(len(word)),
        "itk": file["itk"],
        "measurement": _measurement(status, file["itk"]) if status else None,
        "detector": pl.Series(kind).replace_strict(_DATA_KINDS, default=None, return_dtype=pl.String),
        "reset_interval": 2.0 ** (7 - (word >> 12)),
        "usable": (word & (_LOST | _OVERRIDE) == 0) & np.isin(kind, list(_DATA_KINDS)),
        "temperature": kelvin,
    }
    for number, shift in ((1, 3), (2, 5)):
        columns[f"fcs{number}_power"] = _FCS_MILLIWATTS * file[f"fcs{number}_power"]
        columns[f"fcs{number}_emitter"] = word >> shift & 3
    return pl.DataFrame(columns).with_columns(product=pl.lit(file.code.upper()))


def raw_files(inputs: Inputs) -> list[Layout]:
    """Each of the observation's files of read-outs, with what is known of its layout."""
    return [Layout(inputs, code) for code in PRODUCTS if inputs.has(f"raw_{code}")]


def decode(inputs: Inputs) -> Outputs:
    """From the archive's raw files to `pht_records`: all that their published layout tells."""
    files = raw_files(inputs)
    status = Layout(inputs, "psta") if inputs.has("raw_psta") else None
    needs = [need for file in files for need in file.needs("itk", "status", "fcs1_power", "fcs2_power", "temperature")]
    if needs := needs + (status.needs("start", "end") if status else []):
        raise unknown(needs)
    cal = Calibration(inputs)
    return {RECORDS.name: stored(RECORDS, (_records(file, status, cal) for file in files))}
