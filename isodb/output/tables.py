"""Writing rows as a text table, CSV, JSON or Parquet."""

import csv
import io
import json
import math
import re
from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import IO, Any

import pyarrow as pa

from isodb.files.sources import printable
from isodb.schema.columns import unit_of

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def is_number(field: pa.Field) -> bool:
    return pa.types.is_integer(field.type) or pa.types.is_floating(field.type) or pa.types.is_decimal(field.type)


def shown(value: Any, digits: int = 7) -> str:
    if isinstance(value, list):
        return "[" + ", ".join([*map(shown, value[:10]), *["..."] * (len(value) > 10)]) + "]"
    if value is None or isinstance(value, bool):
        return {None: "NULL", True: "true", False: "false"}[value]
    return f"{value:.{digits}g}" if isinstance(value, float) else printable(str(value))


def as_text(table: pa.Table, limit: int | None = None) -> str:
    """Aligned columns under their names and units."""
    has_units = any(map(unit_of, table.schema))
    columns = []
    for field, column in zip(table.schema, table.slice(0, limit).columns, strict=True):
        cells = [printable(field.name), *[printable(unit_of(field))] * has_units, *map(shown, column.to_pylist())]
        width = max(map(len, cells))
        cells.insert(1 + has_units, "-" * width)
        columns.append([cell.rjust(width) if is_number(field) else cell.ljust(width) for cell in cells])
    lines = ["  ".join(cells).rstrip() for cells in zip(*columns, strict=True)]
    return "\n".join(lines + ([f"... {len(table)} rows in all"] if limit is not None and len(table) > limit else []))


def _rows(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[Any, ...]]:
    for batch in batches:
        yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)


def _for_json(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return list(map(_for_json, value))
    if isinstance(value, dict):
        return {key: _for_json(item) for key, item in value.items()}
    if isinstance(value, Decimal):
        return int(value) if value == int(value) else float(value)
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if value is None or isinstance(value, str | int | float) else str(value)


def _for_csv(value: Any) -> Any:
    if isinstance(value, str):
        # A spreadsheet would run such text as a formula.
        return "'" + value if _FORMULA.match(value) and not _NUMBER.fullmatch(value) else value
    return json.dumps(_for_json(value)) if isinstance(value, bool | list | dict) else value


def write(rows: pa.RecordBatchReader, form: str, sink: IO[bytes], limit: int | None = None) -> None:
    """All formats but the text table stream, so a result may be larger than memory. `limit` cuts the text table."""
    if form == "parquet":
        import pyarrow.parquet as pq

        with pq.ParquetWriter(sink, rows.schema, compression="zstd") as writer:
            for batch in rows:
                writer.write_batch(batch)
        return
    text = io.TextIOWrapper(sink, encoding="utf-8", newline="")
    try:
        if form == "csv":
            lines = csv.writer(text, lineterminator="\n")
            lines.writerow(map(_for_csv, rows.schema.names))
            lines.writerows(map(_for_csv, row) for row in _rows(rows))
        elif form == "json":
            text.write("[")
            for number, row in enumerate(_rows(rows)):
                record = dict(zip(rows.schema.names, map(_for_json, row), strict=True))
                text.write((",\n " if number else "") + json.dumps(record))
            text.write("]\n")
        else:
            text.write(as_text(rows.read_all(), limit) + "\n")
    finally:
        text.detach()
