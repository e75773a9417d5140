"""Finding an ingested file, to export it as it came."""

from typing import TYPE_CHECKING

import pyarrow as pa

from isodb.errors import StoreError
from isodb.schema.raw import HEADERS
from isodb.store.catalogue import Catalogue
from isodb.store.parquet import Location, ResultReader

if TYPE_CHECKING:
    from astropy.io.fits import HDUList

# isodb's own plain inputs are not kept in their files' layout.
_FILES = "FROM catalogue.files WHERE live AND tdt = ? AND code NOT IN ('CAMF', 'PHTV')"


def names(catalogue: Catalogue, tdt: str) -> list[str]:
    return catalogue.values(f"SELECT 'raw_' || lower(code) {_FILES} ORDER BY ALL", [tdt])


def _rows(catalogue: Catalogue, reader: ResultReader, result: str) -> pa.Table:
    found = catalogue.rows("SELECT path, first_row, n_rows FROM catalogue.results WHERE result_id = ?", [result])
    if not found:
        raise StoreError("the stored rows of this file are lost; run `isodb verify`")
    return reader.read(Location(**found[0])) if found[0]["n_rows"] else pa.table({})


def original(catalogue: Catalogue, tdt: str, name: str) -> "HDUList":
    from isodb.output.originals import rebuild

    (file,) = catalogue.rows(f"{_FILES} AND 'raw_' || lower(code) = ?", [tdt, name])
    reader = ResultReader(catalogue.root)
    tables = {
        table: _rows(catalogue, reader, result)
        for table, result in zip(file["table_names"], file["result_ids"], strict=True)
    }
    cards: dict[int, list[str]] = {}
    for card in tables[HEADERS.name].to_pylist():
        cards.setdefault(card["hdu"], []).append(card["card"])
    return rebuild(list(cards.values()), [rows for table, rows in tables.items() if table.startswith("raw_")])
