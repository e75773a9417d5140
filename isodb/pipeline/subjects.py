"""What steps work on: observations, ingested spectra, and an instrument's mission as a whole.

The last two have no TDT. They are told apart by the text in their `instrument`.
"""

from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property

from isodb.pipeline.step import Observation
from isodb.queries.running import select_observations
from isodb.schema.raw import HEADERS
from isodb.store.catalogue import Catalogue

Key = tuple[str, str]  # TDT or nothing, and instrument

_UNDATED = {"tdt": "", "aot": None, "revolution": None, "start_utk": None, "bias": None}


def key_of(subject: Observation) -> Key:
    return subject["tdt"], subject["instrument"]


def mission_of(instrument: str, simulated: bool) -> Observation:
    name = f"{instrument} mission" + ", simulated" * simulated
    return {**_UNDATED, "scope": "mission", "instrument": name, "of": instrument, "simulated": simulated}


class Subjects:
    """Reads of the catalogue only what is asked for."""

    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue = catalogue

    def spectra(self) -> list[Observation]:
        rows = self._catalogue.rows("""
            SELECT 'spectrum ' || name AS instrument, simulated, result_ids[1] AS points
            FROM catalogue.user_tables WHERE kind = 'spectrum' ORDER BY name
        """)
        return [{**_UNDATED, "scope": "spectrum", **row} for row in rows]

    def ingested(self, subject: Observation) -> dict[str, str]:
        """Result ids by table. A file's header is the table `headers_<code>`."""
        return {"spectra": subject["points"]} if "points" in subject else dict(self._files[subject["tdt"]])

    def like(self, like: Observation, revolution: int | None = None) -> list[Observation]:
        return self._observations[like.get("of", like["instrument"]), like["simulated"], revolution]

    def named(self, like: Observation, tdt: str) -> Observation | None:
        return next((other for other in self.like(like, int(tdt[:3])) if other["tdt"] == tdt), None)

    def is_stored(self, outputs: Mapping[str, str]) -> bool:
        return self._stored.issuperset(outputs.values())

    @cached_property
    def _stored(self) -> set[str]:
        return set(self._catalogue.values("SELECT result_id FROM catalogue.results"))

    @cached_property
    def _files(self) -> dict[str, dict[str, str]]:
        found: dict[str, dict[str, str]] = defaultdict(dict)
        query = "SELECT tdt, code, unnest(table_names), unnest(result_ids) FROM catalogue.files WHERE live"
        for tdt, code, table, result in self._catalogue.connection.execute(query).fetchall():
            found[tdt][f"{table}_{code.lower()}" if table == HEADERS.name else table] = result
        return found

    @cached_property
    def _observations(self) -> dict[tuple[str, bool, int | None], list[Observation]]:
        found: dict[tuple[str, bool, int | None], list[Observation]] = defaultdict(list)
        for row in select_observations(self._catalogue):
            for revolution in (None, row["revolution"]):
                found[row["instrument"], row["simulated"], revolution].append(row)
        return found
