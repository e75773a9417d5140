"""What a query reads of an archive, so that whatever is made from its rows can be known to be current or not."""

from collections.abc import Collection
from dataclasses import dataclass

from isodb.queries import confined, scripts
from isodb.queries.views import Views
from isodb.schema import views as declared
from isodb.store.ids import digest
from isodb.store.sql import is_among, literal

# They show the catalogue and no stored results, so their rows themselves are hashed.
_OF_CATALOGUE = {table.name: table for table in (declared.OBSERVATIONS, *declared.FROM_CATALOGUE, *declared.FROM_SQL)}
_FINAL = declared.PROVENANCE.name  # what reads this may speak of any result

SHOWN, DEFINED, INGESTED, CALIBRATION, CATALOGUE = "shown", "defined", "ingested", "calibration", "catalogue"


@dataclass(frozen=True)
class Reading:
    """The views and macros that a query may use, however indirectly, and the sets in which it may read them."""

    names: frozenset[str]
    sets: frozenset[str]

    @classmethod
    def of(cls, views: Views, query: str, sets: Collection[str]) -> "Reading":
        """Of a query that is shown these sets, and may name others as schemas."""
        # A mere word, such as a column's name, must not make a defined table depend on itself.
        unread = views.definitions.keys() - confined.tables_named(views.catalogue.connection, query)
        return cls(frozenset(views.under(query) - unread), frozenset({*sets, *views.schemas_in(query)}))

    @property
    def reads_all_results(self) -> bool:
        """Whether it may depend on any derived table."""
        return _FINAL in self.names

    def software(self) -> str:
        """A hash of our own SQL among its views and macros."""
        folders = map(scripts.folder, ("views", "studies", "macros"))
        return digest([own.sql for folder in folders for name, own in sorted(folder.items()) if name in self.names])

    def sources(self, views: Views) -> str:
        """A query with a row for each thing that it reads: `sort`, `table_name`, `tdt`, `id` and `outdated`.

        `tdt` is NULL for what is of no single observation. `id` is that of a stored result, but for the catalogue.
        """
        is_read, in_sets = is_among("table_name", self.names), is_among("cal_set", self.sets)
        parts = [
            f"""SELECT '{SHOWN}' AS sort, cal_set, table_name, tdt, result_id AS id, outdated
                FROM catalogue.set_results WHERE {in_sets} AND ({is_read} OR {self.reads_all_results})""",
            f"""SELECT '{DEFINED}', cal_set, table_name, tdt, result_id, outdated FROM catalogue.defined_results
                WHERE {in_sets} AND {is_read}""",
            f"""SELECT '{INGESTED}', NULL, table_name, tdt, result_id, false FROM catalogue.results
                WHERE {is_read} AND result_id IN (SELECT unnest(result_ids) FROM catalogue.files WHERE live
                                                  UNION ALL SELECT unnest(result_ids) FROM catalogue.user_tables)""",
            f"""SELECT '{CALIBRATION}', cal_set, 'cal_' || kind AS table_name, NULL, version_id, false
                FROM catalogue.cal_members JOIN catalogue.cal_versions USING (version_id)
                WHERE {in_sets} AND {is_read}""",
        ]
        for name in sorted(self.names & _OF_CATALOGUE.keys()):
            views.define(name)
            columns = [column for column in _OF_CATALOGUE[name].names if column != "created"]
            conditions = [in_sets if "cal_set" in columns else "true"]
            if "step" in columns:  # what is made from a query must not depend on how its own making went
                conditions.append("step IS DISTINCT FROM 'define'")
            if "inputs" in name:
                conditions.append(f"result_id IN (SELECT result_id FROM catalogue.set_results WHERE {in_sets})")
            tdt = "tdt" if "tdt" in columns else "NULL::VARCHAR"
            parts.append(
                f"""SELECT '{CATALOGUE}', NULL, {literal(name)}, {tdt}, sum(hash("{'", "'.join(columns)}"))::VARCHAR,
                    false FROM {name} WHERE {" AND ".join(conditions)} GROUP BY 4"""
            )
        return " UNION ALL ".join(parts)
