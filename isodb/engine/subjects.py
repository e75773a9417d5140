"""What steps work on: observations, ingested spectra, and an instrument's mission as a whole.

The last two have no TDT. They are told apart by the text in their `instrument`.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property

from isodb.engine.step import Observation
from isodb.queries.running import select_observations
from isodb.schema.raw import HEADERS
from isodb.store.catalogue import Catalogue
from isodb.store.sql import is_among

Key = tuple[str, str]  # TDT or nothing, and instrument
KEY = "coalesce(tdt, '') || instrument"  # the same in SQL, joined

SLICE = 2000  # observations that are planned at once
_UNDATED = {"tdt": "", "aot": None, "revolution": None, "start_utk": None, "bias": None}


def key_of(subject: Observation) -> Key:
    """What tells a subject from all others: its TDT and its instrument."""
    return subject["tdt"], subject["instrument"]


def mission_of(instrument: str, simulated: bool) -> Observation:
    """The subject that stands for all flight, or all simulated, observations of an instrument."""
    name = f"{instrument} mission" + ", simulated" * simulated
    return {**_UNDATED, "scope": "mission", "instrument": name, "of": instrument, "simulated": simulated}


def in_slices(catalogue: Catalogue, keys: Sequence[Key]) -> Iterator[list[Observation]]:
    """The observations with these keys, so many at a time that their plans take little memory."""
    for first in range(0, len(keys), SLICE):
        own = set(keys[first : first + SLICE])
        rows = select_observations(catalogue, is_among("tdt", {tdt for tdt, _ in own}))
        yield [row for row in rows if key_of(row) in own]


def chosen_keys(catalogue: Catalogue, where: str | None) -> list[Key]:
    """Those of the observations that meet the user's SQL condition."""
    return list(map(key_of, select_observations(catalogue, where, "tdt, instrument")))


class Subjects:
    """Reads of the catalogue only what is asked for. `expected` are the TDTs that will most likely be."""

    def __init__(self, catalogue: Catalogue, expected: Collection[str] = ()) -> None:
        self._catalogue = catalogue
        self._expected = self._files_of(expected) if expected else {}

    def spectra(self) -> list[Observation]:
        """A subject for each ingested file of spectra."""
        rows = self._catalogue.rows("""
            SELECT 'spectrum ' || name AS instrument, simulated, result_ids[1] AS points, result_ids[2] AS binned
            FROM catalogue.user_tables WHERE kind = 'spectrum' ORDER BY name
        """)
        return [{**_UNDATED, "scope": "spectrum", **row} for row in rows]

    def ingested(self, subject: Observation) -> dict[str, str]:
        """Result ids by table. A file's header is the table `headers_<code>`."""
        if "points" in subject:
            return {"spectra": subject["points"], "spectra_binned": subject["binned"]}
        return dict(self._expected.get(subject["tdt"]) or self._files[subject["tdt"]])

    def codes(self, key: Key) -> list[str]:
        """The product codes of an observation's files."""
        return self._codes[key]

    def like(self, like: Observation, revolution: int | None = None) -> list[Observation]:
        """The observations of the same instrument and sort, of one revolution if that is given."""
        return self._observations[like.get("of", like["instrument"]), like["simulated"], revolution]

    def named(self, like: Observation, tdt: str) -> Observation | None:
        """The one of those with this TDT; None if there is none."""
        return next((other for other in self.like(like, int(tdt[:3])) if other["tdt"] == tdt), None)

    def is_stored(self, outputs: Mapping[str, str]) -> bool:
        """Whether the archive has all these results, whose ids are given by table."""
        return self._stored.issuperset(outputs.values())

    @cached_property
    def _stored(self) -> set[str]:
        return set(self._catalogue.values("SELECT result_id FROM catalogue.results"))

    @cached_property
    def _codes(self) -> dict[Key, list[str]]:
        query = "SELECT tdt, instrument, list(code) AS codes FROM catalogue.files WHERE live GROUP BY ALL"
        return {key_of(row): row["codes"] for row in self._catalogue.rows(query)}

    @cached_property
    def _files(self) -> dict[str, dict[str, str]]:
        return self._files_of(None)

    def _files_of(self, tdts: Collection[str] | None) -> dict[str, dict[str, str]]:
        found: dict[str, dict[str, str]] = defaultdict(dict)
        query = f"""SELECT tdt, code, unnest(table_names), unnest(result_ids) FROM catalogue.files
                    WHERE live AND {"true" if tdts is None else is_among("tdt", tdts)}"""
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
