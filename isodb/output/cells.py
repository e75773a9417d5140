"""Single values as the text and numbers that file formats can hold."""

import json
import math
from datetime import datetime
from decimal import Decimal
from typing import Any

import pyarrow as pa


def in_seconds(rows: pa.RecordBatchReader) -> pa.RecordBatchReader:
    """Intervals, such as `end_utc - start_utc`, have a type that no file format knows. A month counts as 30 days."""
    spans = [pa.types.is_interval(field.type) for field in rows.schema]
    if not any(spans):
        return rows

    def seconds(column: pa.Array) -> pa.Array:
        values = column.to_pylist()
        return pa.array([v and (30 * v.months + v.days) * 86400 + v.nanoseconds / 1e9 for v in values], pa.float64())

    fields = [
        pa.field(field.name, pa.float64(), metadata={"unit": "s"}) if is_span else field
        for field, is_span in zip(rows.schema, spans, strict=True)
    ]
    schema = pa.schema(fields, rows.schema.metadata)
    columns = ([seconds(own) if is_span else own for own, is_span in zip(b.columns, spans, strict=True)] for b in rows)
    return pa.RecordBatchReader.from_batches(schema, (pa.record_batch(own, schema=schema) for own in columns))


def strictly_rising(values: Any) -> Any:
    """A sorted array of positive doubles, whose repeated values are moved apart by their last digits."""
    import numpy as np

    return values * (1 + 1e-14 * (np.arange(len(values)) - np.searchsorted(values, values)))


def header_text(text: object) -> str:
    """FITS takes printable ASCII only; all else is escaped."""
    return "".join(char if " " <= char <= "~" else char.encode("unicode_escape").decode() for char in str(text))


def for_json(value: object) -> Any:
    """The value in a form that JSON has: NaN becomes null, and times become text."""
    if isinstance(value, list | tuple):
        return list(map(for_json, value))
    if isinstance(value, dict):
        return {key: for_json(item) for key, item in value.items()}
    if isinstance(value, Decimal):
        return int(value) if value == int(value) else float(value)
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if value is None or isinstance(value, str | int | float) else str(value)


def as_cell(value: object) -> str:
    """The value as the text of one cell: times in ISO form, and lists as JSON."""
    if isinstance(value, datetime):
        return value.isoformat()
    return json.dumps(for_json(value)) if isinstance(value, list | dict) else str(value)
