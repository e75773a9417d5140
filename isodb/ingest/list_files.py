"""The stored tables of a source list.

The views show the results of a list's last file, which hold the whole list. Once a list has several files, each also
keeps its own rows, in tables that no view shows, so that it can be read anew or the list be made without it.
"""

from functools import reduce

import numpy as np
import polars as pl
import pyarrow as pa

from isodb.ingest.list_merging import KEYS, SAME_PLACE, Entries, merge
from isodb.queries.views import Views
from isodb.schema.columns import unit_of
from isodb.schema.spectra import ENTRY_COLUMNS, LISTED_SOURCES, SOURCE_NAMES
from isodb.schema.values import Columns, Row
from isodb.store.ids import digest
from isodb.store.parquet import Location, ResultReader
from isodb.store.tables import conform, no_rows
from isodb.store.writer import Writer

Tables = dict[str, pa.Table]
OWN = "own_rows_of_"  # before the name of a table that holds one file's rows


def own_id(result: str) -> str:
    """The id under which a result's rows are kept as one file's own."""
    return digest(result, OWN)


def _keys(writer: Writer, names: pa.ChunkedArray) -> pa.ChunkedArray:
    Views(writer).define("name_key")
    return writer.connection.from_arrow(pa.table({"name": names})).project("name_key(name)").to_arrow_table()[0]


def _entries(writer: Writer, rows: pa.Table, is_listed: bool) -> Entries:
    frame = pl.DataFrame(rows).with_columns(pl.col(pl.Categorical).cast(pl.String))
    name, ra, dec = ENTRY_COLUMNS if is_listed else ENTRY_COLUMNS.values()
    if name not in frame.columns:  # as the first release stored a list
        own = [pl.col(heading).cast(pl.String) for heading in SOURCE_NAMES if heading in frame.columns]
        frame = frame.with_columns(pl.coalesce(*own, pl.lit(None, pl.String)).alias(name))
        frame = frame.with_columns(pl.lit(None, pl.Float64).alias(column) for column in (ra, dec))
    key = pl.Series(KEYS[0], _keys(writer, frame[name].to_arrow()), pl.String)
    frame = frame.with_columns(key, pl.col(ra).alias(KEYS[1]), pl.col(dec).alias(KEYS[2]))
    frame = frame.drop("catalog", "entry", "key") if is_listed else frame
    return Entries(frame, {field.name: unit_of(field) for field in rows.schema})


def as_arrow(rows: pl.DataFrame, units: dict[str, str]) -> pa.Table:
    """In Arrow's plain types, with the columns' units."""
    table = rows.to_arrow(compat_level=pl.CompatLevel.oldest())
    kinds = [pa.string() if pa.types.is_large_string(kind) else kind for kind in table.schema.types]
    kinds = [pa.list_(kind.value_type) if pa.types.is_large_list(kind) else kind for kind in kinds]
    named = zip(table.column_names, kinds, strict=True)
    return table.cast(pa.schema(pa.field(name, kind, metadata={"unit": units.get(name, "")}) for name, kind in named))


def as_listed(name: str, length: int, columns: Columns) -> pa.Table:
    """Rows of `listed_sources`. Names seldom repeat, and so are not coded as other text is.

    A `tdt` goes along unseen, to tell two observations of one source apart.
    """
    catalog = pa.DictionaryArray.from_arrays(np.zeros(length, np.int32), [name])
    rows = conform(LISTED_SOURCES, {"entry": None, **columns, "catalog": catalog, "name": None, "key": None})
    for plain in ("name", "key"):
        cells = pa.nulls(length) if columns.get(plain) is None else columns[plain]
        rows = rows.set_column(LISTED_SOURCES.names.index(plain), plain, cells.cast(pa.string()))
    return rows.append_column("tdt", columns["tdt"]) if "tdt" in columns else rows


def _results(writer: Writer, file: Row) -> list[Row]:
    query = "FROM catalogue.results WHERE list_contains(?::VARCHAR[], result_id) ORDER BY table_name"
    return writer.rows(query, [file["result_ids"]])


def _rows(writer: Writer, result: Row) -> pa.Table:
    location = Location(result["path"], result["first_row"], result["n_rows"])
    if not location.n_rows:
        return no_rows(LISTED_SOURCES)
    rows = ResultReader(writer.data_files(result["table_name"])).read(location, keep=("tdt",))
    return rows.drop_columns("tdt") if rows["tdt"].null_count == len(rows) else rows


def _tables(writer: Writer, file: Row, wants_own: bool) -> Tables:
    """What the views show for a file, or its own rows if those differ."""
    results = _results(writer, file)
    own = [result for result in results if result["table_name"].startswith(OWN)]
    chosen = own if wants_own and own else [result for result in results if result not in own]
    return {result["table_name"].removeprefix(OWN): _rows(writer, result) for result in chosen}


def inseparable(writer: Writer, files: list[Row]) -> list[Row]:
    """The first files of a list, if an earlier release joined their entries without keeping each file's own."""
    has_entries = [
        any(result["table_name"].endswith(LISTED_SOURCES.name) for result in _results(writer, file)) for file in files
    ]
    return files[: has_entries.index(True) + 1] if any(has_entries) and not has_entries[0] else []


def whole_list(writer: Writer, name: str, new: Tables, kept: list[Row], is_anew: bool) -> tuple[Tables, list[str]]:
    """The list that the files `kept` make with a new one, and lines on what was merged.

    `is_anew` says that an earlier reading of the new file is withdrawn, so the list is made from the start.
    """
    earlier = [_tables(writer, file, is_anew) for file in kept]
    whole, said = dict(new), []
    for table in new if kept else ():
        is_listed = table == LISTED_SOURCES.name
        *parts, last = (_entries(writer, own[table], is_listed) for own in (*earlier, new) if table in own)
        merged = merge(reduce(lambda old, part: merge(old, part).entries, parts), last)
        rows, units = merged.entries
        whole[table] = as_arrow(rows.drop(KEYS if is_listed else KEYS[0]), units)
        if not is_listed:
            counts = ", ".join(f"{count} of {column}" for column, count in list(merged.replaced.items())[:10])
            said += [f"{len(last.rows) - merged.n_merged} entries are new to the list, which has {len(rows)} now"]
            said += [f"{merged.n_merged} entries were merged with earlier ones of the same source"]
            said += [f"they replaced {sum(merged.replaced.values())} known values ({counts})"] * bool(counts)
            said += [
                f"{merged.n_namesakes} new entries share a name with earlier ones, but lie over {SAME_PLACE:g} arcsec "
                "away, are of another observation, or could be of several"
            ] * bool(merged.n_namesakes)
    listed = whole[LISTED_SOURCES.name]
    columns = dict(zip(listed.column_names, listed.columns, strict=True)) | {"key": _keys(writer, listed["name"])}
    whole[LISTED_SOURCES.name] = as_listed(name, len(listed), columns | {"entry": np.arange(len(listed))})
    return whole, said


def set_aside(writer: Writer, file: Row) -> dict[str, tuple[str, pa.Table, bool]]:
    """Take a file's results out of the views. Returns those to be stored for it: table, rows and mark, by id."""
    results = _results(writer, file)
    ids = [result["result_id"] for result in results if result["table_name"].startswith(OWN)]
    added = {
        own_id(result["result_id"]): (OWN + result["table_name"], _rows(writer, result), result["simulated"])
        for result in ([] if ids else results)
    }
    writer.delete("user_tables", "sequence = ?", [file["sequence"]])
    writer.insert("user_tables", [file | {"result_ids": [*ids, *added]}])
    return added
