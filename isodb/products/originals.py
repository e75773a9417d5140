"""Ingested files as exports, just as they came."""

import warnings
from functools import partial

import pyarrow as pa

from isodb.errors import DamageError
from isodb.output.originals import rebuild
from isodb.products.subject import Exports, Product, Subject
from isodb.schema.raw import HEADERS
from isodb.schema.values import Row
from isodb.store.catalogue import Catalogue
from isodb.store.parquet import Location, ResultReader

# isodb's own plain inputs are not kept in their files' layout.
_FILES = "FROM catalogue.files WHERE live AND tdt = ? AND code NOT IN ('CAMF', 'PHTV') ORDER BY code"


def _rows(catalogue: Catalogue, reader: ResultReader, result: str) -> pa.Table:
    found = catalogue.rows("SELECT path, first_row, n_rows FROM catalogue.results WHERE result_id = ?", [result])
    if not found:
        raise DamageError("the stored rows of this file are lost; run `isodb verify`")
    return reader.read(Location(**found[0])) if found[0]["n_rows"] else pa.table({})


def _original(file: Row, subject: Subject) -> bytes:
    catalogue = subject.views.catalogue
    reader = ResultReader(catalogue.data_files())
    results = zip(file["table_names"], file["result_ids"], strict=True)
    tables = {table: _rows(catalogue, reader, result) for table, result in results}
    cards: dict[int, list[str]] = {}
    for card in tables[HEADERS.name].to_pylist():
        cards.setdefault(card["hdu"], []).append(card["card"])
    with warnings.catch_warnings(action="ignore"):  # ESA's headers keep their flaws
        return rebuild(list(cards.values()), [rows for table, rows in tables.items() if table.startswith("raw_")])


def exports(catalogue: Catalogue, tdt: str) -> Exports:
    """One export for each of an observation's files, named `raw_<code>`."""
    files = catalogue.rows(_FILES, [tdt])
    codes = [file["code"] for file in files]
    return {
        # An SWS atlas file may stand beside the SWAA of its name.
        file["table_names"][0] if codes.count(file["code"]) > 1 else f"raw_{file['code'].lower()}": Product(
            (HEADERS.name,), partial(_original, file), is_original=True
        )
        for file in files
    }
