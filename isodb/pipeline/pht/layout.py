"""Where the archive's raw files keep each item: what their manuals say, and what the user adds in `pht_layout`."""

from typing import Any

import numpy as np
import pyarrow as pa

from isodb.engine.step import Inputs, file_name
from isodb.errors import InputError

_PREFIX: dict[str, dict[str, Any]] = {
    "itk": {"field": "gpsctkey"},
    "raster_point": {"field": "gpscrpid", "element": 1},
    "raster_line": {"field": "gpscrpid", "element": 2},
}
_SUFFIXES = {"status": "pixf", "fcs1_power": "pcs1", "fcs2_power": "pcs2", "temperature": "temp", "chopper": "cpos"}
_PUBLISHED: dict[str, dict[str, dict[str, Any]]] = {
    **{code: _PREFIX | {item: {"field": code + end} for item, end in _SUFFIXES.items()} for code in ("pper", "p1er")},
    **dict.fromkeys(("p2er", "p2es", "pser"), _PREFIX),
    "psta": {
        "start": {"field": "csgpikst"},
        "end": {"field": "csgpiken"},
        "wheel2": {"field": "pstac2ps"},
        "wheel3": {"field": "pstac3ps"},
    },
    "iiph": {"ra": {"field": "xra"}, "dec": {"field": "xdec"}, "roll": {"field": "xroll"}},
    "irph": {},
}


class Layout:
    """One ingested file, read by item."""

    def __init__(self, inputs: Inputs, code: str) -> None:
        self.code = code
        self.name = file_name(code, inputs.tdt)
        self.table = inputs.table(f"raw_{code}")
        try:
            rows = inputs.calibration("pht_layout").to_pylist()
        except InputError as error:
            if "is missing" not in str(error):
                raise
            rows = []
        # A file that lacks a published column is then asked about like any other.
        self.items = {item: row for item, row in _PUBLISHED[code].items() if row["field"] in self.table.column_names}
        self.items |= {row["item"].lower(): row for row in rows if row["product"] == code.upper()}

    def needs(self, *items: str) -> list[str]:
        """What to tell the user, if some of these are not known."""
        if not (missing := [item for item in items if item not in self.items]):
            return []
        return [f"pht_layout rows for product {self.code.upper()}, items {', '.join(missing)}"]

    def vectors(self, item: str) -> np.ndarray:
        """An item's values in each record, as an array (records, values)."""
        place = self.items[item]
        if (field := place["field"].lower()) not in self.table.column_names:
            fields = ", ".join(name.upper() for name in self.table.column_names[1:])
            raise InputError(f"pht_layout has {item} in {field.upper()}, but {self.name} has only {fields}")
        column = self.table[field].combine_chunks()
        values = (column.flatten() if pa.types.is_nested(column.type) else column).to_numpy(zero_copy_only=False)
        values = values.reshape(len(column), -1)
        if element := place.get("element"):
            if element > values.shape[1]:
                raise InputError(f"pht_layout has {item} in element {element}; {field.upper()} has {values.shape[1]}")
            values = values[:, element - 1 : element]
        if place.get("first_bit") is None:
            return values.astype(float if values.dtype.kind == "f" else np.int64)
        if values.dtype.kind not in "iu":
            raise InputError(f"pht_layout has {item} in bits of {field.upper()}, which holds no whole numbers")
        return values.astype(np.int64) >> place["first_bit"] & (1 << (place["bits"] or 1)) - 1

    def __getitem__(self, item: str) -> np.ndarray:
        values = self.vectors(item)
        if values.shape[1] > 1:
            raise InputError(f"pht_layout must give the element of {self.items[item]['field']} that holds {item}")
        return values[:, 0]

    def flag(self, item: str) -> np.ndarray:
        """Whether an item is set in each record, allowing for one that is inverted."""
        return (self[item] != 0) != bool(self.items[item].get("inverted"))


def unknown(needs: list[str]) -> InputError:
    """The error that names all the calibration tables that decoding still needs."""
    return InputError(
        "the manuals do not say all that decoding needs; import these calibration tables: "
        + "; ".join(dict.fromkeys(needs))
    )
