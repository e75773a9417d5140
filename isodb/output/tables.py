"""Writing rows as text, HTML and files."""

import io
import json
import re
from collections.abc import Iterable, Iterator
from functools import cache
from html import escape
from itertools import chain
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from isodb.errors import UsageError
from isodb.files.sources import printable
from isodb.output.cells import for_json, in_seconds
from isodb.output.saving import draft_of
from isodb.schema.columns import is_simulated, unit_of

_SUFFIXES = {
    ".fits": "fits",
    ".fit": "fits",
    ".vot": "votable",
    ".xml": "votable",
    ".ecsv": "ecsv",
    ".csv": "csv",
    ".parquet": "parquet",
    ".json": "json",
    ".txt": "table",
}
_DIGITS = 7
_NULL = "NULL"
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")  # or a guarded one, so that the reader can take one guard off any
_NUMBER_OR_ANGLE = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|[+-]\d+([: ]\d\d?){1,2}(\.\d*)?")
_TO_QUOTE = re.compile(r'[,";\t\r\n]|^\s*([#%!\\]|//)')  # what some reader takes for a separator or a comment


def is_number(field: pa.Field) -> bool:
    """Whether a column holds numbers, which tables align to the right."""
    return pa.types.is_integer(field.type) or pa.types.is_floating(field.type) or pa.types.is_decimal(field.type)


def shown(value: object, digits: int = _DIGITS) -> str:
    """A value as short text for a reader. A list is cut after ten items."""
    if isinstance(value, list):
        return "[" + ", ".join([*map(shown, value[:10]), *["..."] * (len(value) > 10)]) + "]"
    if value is None or isinstance(value, bool):
        return {None: _NULL, True: "true", False: "false"}[value]
    return f"{value:.{digits}g}" if isinstance(value, float) else printable(str(value))


def _cells(column: pa.ChunkedArray) -> list[str]:
    """Each value as `shown` gives it. A long table is mostly floats and repeated words, so those take a shorter way."""
    values = column.to_pylist()
    if pa.types.is_floating(column.type):
        form = f".{_DIGITS}g"
        return [_NULL if value is None else format(value, form) for value in values]
    if pa.types.is_string(column.type) or pa.types.is_boolean(column.type):
        return list(map(cache(shown), values))
    return list(map(shown, values))


def as_text(table: pa.Table, limit: int | None = None) -> str:
    """Aligned columns under their names and units."""
    has_units = any(map(unit_of, table.schema))
    columns = []
    for field, column in zip(table.schema, table.slice(0, limit).columns, strict=True):
        cells = [printable(field.name), *[printable(unit_of(field))] * has_units, *_cells(column)]
        width = max(map(len, cells))
        cells.insert(1 + has_units, "-" * width)
        align = str.rjust if is_number(field) else str.ljust
        columns.append([align(cell, width) for cell in cells])
    lines = ["  ".join(cells).rstrip() for cells in zip(*columns, strict=True)]
    return "\n".join(lines + ([f"... {len(table)} rows in all"] if limit is not None and len(table) > limit else []))


def as_html(table: pa.Table, most: int = 100, digits: int = 4) -> str:
    """The first `most` rows as an HTML table, with units, and with all text escaped."""
    if not len(table):
        return '<p class="note">No rows.</p>'
    kinds = [' class="number"' if is_number(field) else "" for field in table.schema]
    head = "".join(
        f"<th{kind}>{escape(field.name)}<small>{escape(unit_of(field))}</small></th>"
        for field, kind in zip(table.schema, kinds, strict=True)
    )
    rows = zip(*(column.to_pylist() for column in table.slice(0, most).columns), strict=True)
    body = "".join(
        "<tr>"
        + "".join(
            f"<td{kind}>{'' if value is None else escape(shown(value, digits))}</td>"
            for value, kind in zip(row, kinds, strict=True)
        )
        + "</tr>"
        for row in rows
    )
    note = f'<p class="note">The first {most} of {len(table)} rows.</p>' if len(table) > most else ""
    return f'<div class="rows"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>{note}'


def _rows(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[Any, ...]]:
    for batch in batches:
        yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)


def _for_csv(value: object) -> str:
    if isinstance(value, bool | list | dict):
        value = json.dumps(for_json(value))
    if not isinstance(value, str):
        return "" if value is None else str(value) if isinstance(value, int | float) else _for_csv(str(value))
    if _FORMULA.match(value) and not _NUMBER_OR_ANGLE.fullmatch(value):  # a spreadsheet would run it
        value = "'" + value
    return '"' + value.replace('"', '""') + '"' if _TO_QUOTE.search(value) else value


def write(rows: pa.RecordBatchReader, form: str, sink: IO[bytes], limit: int | None = None) -> None:
    """CSV, JSON and Parquet stream, so a result may be larger than memory. `limit` cuts the text table."""
    rows = in_seconds(rows)
    if form in ("fits", "votable", "ecsv"):
        from isodb.output.astro_tables import encode

        sink.write(encode(rows.read_all(), form))
        return
    if form == "parquet":
        import pyarrow.parquet as pq

        with pq.ParquetWriter(sink, rows.schema, compression="zstd") as writer:
            for batch in rows:
                writer.write_batch(batch)
        return
    text = io.TextIOWrapper(sink, encoding="utf-8", newline="")
    try:
        if form == "csv":
            for row in chain([rows.schema.names], _rows(rows)):
                text.write((",".join(map(_for_csv, row)) or '""') + "\n")
        elif form == "json":
            text.write("[")
            for number, row in enumerate(_rows(rows)):
                record = dict(zip(rows.schema.names, map(for_json, row), strict=True))
                text.write((",\n " if number else "") + json.dumps(record))
            text.write("]\n")
        else:
            text.write(as_text(rows.read_all(), limit) + "\n")
    finally:
        text.detach()


def _self_describing(rows: pa.RecordBatchReader) -> pa.RecordBatchReader:
    """CSV has only its columns to tell of units and of simulated data."""
    names = [f"{field.name} [{unit}]" if (unit := unit_of(field)) else field.name for field in rows.schema]
    schema = pa.schema(zip(names, rows.schema.types, strict=True))
    if not is_simulated(rows.schema) or "simulated" in names:
        return pa.RecordBatchReader.from_batches(schema, (batch.rename_columns(names) for batch in rows))
    schema = schema.append(pa.field("simulated", pa.bool_()))
    marked = (pa.record_batch([*batch.columns, pa.repeat(True, len(batch))], schema=schema) for batch in rows)
    return pa.RecordBatchReader.from_batches(schema, marked)


def save(rows: pa.RecordBatchReader, path: Path, form: str | None, overwrite: bool) -> None:
    """Without a `form`, the name's ending chooses it."""
    if not (form := form or _SUFFIXES.get(path.suffix.lower())):
        raise UsageError(f"{path}: its name must end in one of {', '.join(_SUFFIXES)}")
    with draft_of(path, overwrite) as draft, draft.open("wb") as sink:
        write(_self_describing(in_seconds(rows)) if form == "csv" else rows, form, sink)
