"""DuckDB connections, and text made safe for SQL."""

import glob
import shutil
import tempfile
import uuid
from collections.abc import Iterable
from pathlib import Path

import duckdb

from isodb.schema.columns import Column

Connection = duckdb.DuckDBPyConnection

MOST_SPILL = 8 * 2**30  # bytes; a runaway join must not fill the disk


def connect() -> Connection:
    """An in-memory database that downloads nothing and spills outside the archive."""
    spill = Path(tempfile.gettempdir()) / f"isodb-{uuid.uuid4().hex}"
    most = f"{min(shutil.disk_usage(spill.parent).free // 2, MOST_SPILL)}B"
    return duckdb.connect(
        config={"autoinstall_known_extensions": False, "temp_directory": str(spill), "max_temp_directory_size": most}
    )


def view_statement(name: str, query: str, *, is_bound: bool = False) -> str:
    """The statement that defines a view. Unless `is_bound`, DuckDB opens none of its files before a query reads it."""
    return f"CREATE OR REPLACE VIEW {name} {'' if is_bound else 'WITH (DEFER_BINDING)'} AS {query}"


def literal(text: str) -> str:
    """Any text as an SQL string."""
    return "'" + text.replace("'", "''") + "'"


def identifier(name: str) -> str:
    """Any text as an SQL name."""
    return '"' + name.replace('"', '""') + '"'


def is_among(expression: str, texts: Iterable[str]) -> str:
    """The condition that a value is one of these, which may be many and hold no line break."""
    # One text is passed to DuckDB far more quickly than thousands.
    return f"{expression} IN (SELECT unnest(string_split({literal(chr(10).join(texts))}, chr(10))))"


def exact_paths(paths: Iterable[Path]) -> str:
    """An SQL list that names just these files, whatever wildcards their paths hold."""
    return f"[{', '.join(literal(glob.escape(str(path))) for path in paths)}]"


def read_parquet(paths: Iterable[Path]) -> str:
    """A scan of exactly these files, whatever `a=b` folders their paths hold."""
    return f"read_parquet({exact_paths(paths)}, hive_partitioning = false)"


def no_rows(columns: Iterable[Column]) -> str:
    """A query with these columns and no rows."""
    nulls = ", ".join(f"NULL::{column.shown_type} AS {identifier(column.name)}" for column in columns)
    return f"SELECT {nulls} WHERE false"
