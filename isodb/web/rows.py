"""The rows of a query as a table, with links that download them."""

import polars as pl
import pyarrow as pa

from isodb import Result
from isodb.web import markup
from isodb.web.downloads import FORMATS
from isodb.web.page import Page

_SHOWN = 200


def as_table(page: Page, result: Result, limit: int | None = None) -> str:
    """A result of more than `limit` rows was cut short there, and is not offered as a download."""
    rows = result.arrow()
    words = f"{len(rows):,} row{'s' * (len(rows) != 1)}"
    if len(rows) > _SHOWN:
        words += f", of which the table shows {_SHOWN}"
    if (rows.schema.metadata or {}).get(b"ORIGIN") == b"SIMULATED":
        words += ", from SIMULATED data"
    if limit is not None and len(rows) > limit:
        heading = markup.paragraph(
            f"Only the first {limit:,} rows were read; `isodb sql -o FILE` saves all.", "warning"
        )
    else:
        key = page.site.keep(result)
        links = (markup.link(page.site.link("/rows", result=key, format=form), form) for form in FORMATS)
        heading = f'<p class="note">{words}. Download: {", ".join(links)}</p>'
    cells = {"tdt": page.observation_link}
    return heading + markup.table(rows.slice(0, _SHOWN).to_pylist(), rows.column_names, result.units, cells)


def plottable(result: Result) -> pl.DataFrame:
    """The columns of numbers, text and truth values."""
    table = result.arrow()
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_string, pa.types.is_boolean)
    kept = [field.name for field in table.schema if any(test(field.type) for test in tests)]
    return pl.DataFrame(table.select(kept)).with_columns(pl.col(pl.Decimal).cast(pl.Float64))
