"""How a table and its columns are declared."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pyarrow as pa

TEXT = "VARCHAR"
TEXTS = "VARCHAR[]"
INT = "INTEGER"
INTS = "INTEGER[]"
LONG = "BIGINT"
BOOL = "BOOLEAN"
TIME = "TIMESTAMP"
DOUBLE = "DOUBLE"
DOUBLES = "DOUBLE[]"
# Stored in four bytes and shown as DOUBLE: the square of a flux of 1e-23 does not fit a FLOAT.
REAL = "FLOAT"
REALS = "FLOAT[]"


@dataclass(frozen=True)
class Column:
    """A column. `bits` maps a bit or a range of bits of a status word to its meaning."""

    name: str
    type: str
    meaning: str
    unit: str = ""
    bits: dict[str, str] = field(default_factory=dict)
    optional: bool = False  # in a table that users supply: may be left out or empty
    labels: tuple[str, ...] = ()  # all the values that a column of text can have, if they are few

    @property
    def shown_type(self) -> str:
        """Its type in the views, which show single precision as double."""
        return {REAL: DOUBLE, REALS: DOUBLES}.get(self.type, self.type)

    @property
    def description(self) -> str:
        """Its meaning, with those of its bits."""
        bits = "; ".join(f"bit {bit}: {meaning}" for bit, meaning in self.bits.items())
        return f"{self.meaning} ({bits})" if bits else self.meaning


@dataclass(frozen=True)
class Table:
    """A table or view. `row` says what one row is."""

    name: str
    row: str
    columns: tuple[Column, ...]

    @property
    def names(self) -> list[str]:
        """The names of its columns, in their order."""
        return [column.name for column in self.columns]

    def __getitem__(self, name: str) -> Column:
        return {column.name: column for column in self.columns}[name]


CAL_SET = Column("cal_set", TEXT, "Calibration set")
TDT = Column("tdt", TEXT, "Observation number, 8 digits")
INSTRUMENT = Column("instrument", TEXT, "CAM, LWS, PHT or SWS")
SIMULATED = Column("simulated", BOOL, "Comes from a file with ORIGIN = 'SIMULATED'")
RESULT_ID = Column("result_id", TEXT, "The stored result that holds the row; see `provenance`")


def unit_of(column: "pa.Field") -> str:
    """The unit that an Arrow column carries, or an empty text."""
    return str((column.metadata or {}).get(b"unit", b"").decode())


def is_simulated(schema: "pa.Schema") -> bool:
    """Whether an Arrow table's metadata mark it as made from simulated data."""
    return bool((schema.metadata or {}).get(b"ORIGIN") == b"SIMULATED")
