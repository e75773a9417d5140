"""The methods of `Archive` for users' own tables in SQL."""

import logging
from pathlib import Path

import pyarrow as pa

from isodb.archive.base import Base
from isodb.archive.release import mark_outdated
from isodb.errors import UsageError
from isodb.files.sources import PathLike
from isodb.files.text import read_text
from isodb.output.result import Result

log = logging.getLogger(__name__)


class Defining(Base):
    """The methods that add levels to the archive."""

    def define(self, name: str, query: PathLike) -> None:
        """Add a table that `process` keeps up to date in each set, or give one a new query.

        `query` is one SELECT statement, or the name of a .sql file that holds it. The table is over the whole archive,
        unless a comment at the top says `-- scope: observation`.
        """
        from isodb.engine import defining

        is_file = not isinstance(query, str) or (query.lower().endswith(".sql") and "\n" not in query)
        text = read_text(Path(query)) if is_file else str(query)
        with self._write() as writer:
            try:
                is_new = defining.define(writer, name.lower(), text)
            except UsageError as error:
                raise UsageError(f"{query}: {error}" if is_file else str(error)) from error
            mark_outdated(writer, [])
            writer.commit()
        log.info(
            "Defined %s; `isodb process` computes it" if is_new else "%s has this definition already", name.lower()
        )

    def undefine(self, name: str) -> None:
        """Remove a defined table. Its rows stay on disk until `gc`."""
        from isodb.engine import defining

        with self._write() as writer:
            defining.drop(writer, name.lower())
            writer.commit()

    def definitions(self) -> Result:
        """A row for each defined table: its scope, the sets in which it is current or outdated, and its query."""
        with self._read() as views:
            rows = views.catalogue.connection.sql("""
                WITH states AS (SELECT table_name AS name, cal_set, bool_or(outdated) AS outdated
                                FROM catalogue.defined_results GROUP BY ALL)
                SELECT name, scope, string_agg(cal_set, ', ' ORDER BY cal_set) FILTER (NOT outdated) AS current_in,
                       string_agg(cal_set, ', ' ORDER BY cal_set) FILTER (outdated) AS outdated_in, query
                FROM catalogue.definitions LEFT JOIN states USING (name) WHERE query NOTNULL GROUP BY ALL ORDER BY name
            """)
            return Result(pa.table(rows.to_arrow_table()))
