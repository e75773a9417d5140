"""What each derived version was made from, and whether that has changed since."""

import json
import threading
from collections.abc import Collection
from dataclasses import asdict, dataclass, field

from isodb.caldb.library import CalSet, Library, Version
from isodb.engine import defining
from isodb.engine.planner import Planner, Selection
from isodb.engine.readings import CALIBRATION, CATALOGUE, DEFINED, INGESTED, SHOWN, Reading
from isodb.engine.step import Observation
from isodb.engine.subjects import Subjects, chosen_keys, in_slices
from isodb.queries import confined
from isodb.queries.running import open_views
from isodb.queries.views import Views
from isodb.schema.calibration import KINDS
from isodb.schema.values import Row
from isodb.store.catalogue import Catalogue
from isodb.store.ids import digest, now
from isodb.store.sql import is_among
from isodb.store.writer import Writer


@dataclass(frozen=True)
class Request:
    """What `cal derive` was asked for: a query, or else the kind's recipe."""

    kind: str
    query: str | None = None
    cal_set: str | None = None  # whose results it is shown; None if a query chooses among all
    where: str | None = None
    settings: dict[str, str] = field(default_factory=dict)
    revolutions: tuple[int | None, int | None] = (None, None)

    def as_json(self) -> str:
        """As the catalogue stores it."""
        return json.dumps(asdict(self))


class _Blind(CalSet):
    """A set as the planner sees it if one kind has no say. What a version itself changes must not outdate it."""

    def __init__(self, library: Library, name: str, kind: str) -> None:
        super().__init__(library, name)
        self._kind = kind

    def select(self, kind: str, observation: Observation) -> Selection:
        return Selection((), "") if kind == self._kind else super().select(kind, observation)

    def rows(self, kind: str, tdt: str) -> list[Row]:
        return [] if kind == self._kind else super().rows(kind, tdt)


def _beneath(views: Views, reading: Reading) -> tuple[Reading, list[str]]:
    """With what its defined tables read in their place, and their queries."""
    queries = []
    for definition in reversed(defining.in_order(views)):
        if definition.table.name in reading.names and definition.query:
            below = Reading.of(views, definition.query, reading.sets)
            reading = Reading(reading.names | below.names, below.sets)
            queries.append(definition.query)
    return reading, queries


def _planned(catalogue: Catalogue, cal_set: CalSet, tables: Collection[str], tdts: str | None) -> dict[str, str]:
    """For each observation or spectrum that has any of these tables, a hash of the ids that the planner gives them."""
    stop = max((n for n, step in enumerate(cal_set.steps.values(), 1) if set(step.outputs) & set(tables)), default=0)
    found: dict[str, str] = {}
    spectra = [Subjects(catalogue).spectra()] if tdts is None else []
    for chosen in (*in_slices(catalogue, chosen_keys(catalogue, tdts)), *spectra) if stop else ():
        planner = Planner(Subjects(catalogue, [subject["tdt"] for subject in chosen]), cal_set)
        for plan in (planner.until(subject, stop) for subject in chosen):
            plan.raise_if_damaged()
            if ids := [result for table, result in plan.outputs.items() if table in tables]:
                found[plan.tdt or plan.instrument] = digest(found.get(plan.tdt), ids)
    return found


def _chosen(catalogue: Catalogue, where: str | None) -> str | None:
    """A condition that lists the observations which a stored one chooses. That one itself runs confined."""
    if not where:
        return None
    query = f"SELECT tdt FROM observations WHERE ({where}\n)"
    with open_views(catalogue.root) as views:
        return is_among("tdt", confined.run(views, query, None, threading.Event())["tdt"].to_pylist())


def _state(catalogue: Catalogue, request: Request, reading: Reading) -> tuple[str, list[str]]:
    """A hash of what a derivation would read now, and the ids of the results among that."""
    views, library = Views(catalogue), Library(catalogue)
    reading, queries = _beneath(views, reading)
    chosen = _chosen(catalogue, request.where)
    tables = views.computed if reading.reads_all_results else reading.names
    planned = [
        _planned(catalogue, _Blind(library, name, request.kind), tables, chosen)
        for name in sorted(reading.sets & library.sets.keys())
    ]
    sources = catalogue.rows(f"FROM ({reading.sources(views)}) WHERE tdt IS NULL OR {chosen or 'true'} ORDER BY ALL")
    by_sort = {sort: [row for row in sources if row["sort"] == sort] for sort in {row["sort"] for row in sources}}
    shown, ingested = by_sort.get(SHOWN, []), by_sort.get(INGESTED, [])
    # Most queries join `observations`, where those that have nothing else to give make no difference.
    giving = {row["tdt"] for row in (*shown, *ingested)}
    facts = [row for row in by_sort.get(CATALOGUE, []) if row["table_name"] in ("observations", "files")]
    facts = [row for row in facts if row["tdt"] in giving or not giving]
    versions = [row for row in by_sort.get(CALIBRATION, []) if row["table_name"] != KINDS[request.kind].table.name]
    present = [(row["cal_set"], row["table_name"], row["tdt"]) for row in shown]
    state = digest(planned, present, ingested, facts, versions, queries, reading.software())
    return state, [row["id"] for row in (*shown, *by_sort.get(DEFINED, []), *ingested)]


def record(writer: Writer, cal_set: str, versions: Collection[Version], request: Request, reading: Reading) -> None:
    """Note what these versions of a set were just derived from."""
    state, inputs = _state(writer, request, reading)
    reads = json.dumps({"names": sorted(reading.names), "sets": sorted(reading.sets)})
    row = {"cal_set": cal_set, "request": request.as_json(), "reads": reads, "inputs": inputs, "state": state}
    ids = [version.version_id for version in versions]
    is_gone = "(cal_set, version_id) NOT IN (SELECT (cal_set, version_id) FROM catalogue.cal_members)"
    writer.delete("cal_derivations", f"{is_gone} OR (cal_set = ? AND {is_among('version_id', ids)})", [cal_set])
    writer.insert("cal_derivations", [row | {"version_id": id_, "created": now()} for id_ in ids])


@dataclass(frozen=True)
class Derivation:
    """The versions that one request gave a set."""

    owner: str
    request: Request
    reading: Reading
    state: str
    versions: list[str]

    def is_outdated(self, catalogue: Catalogue) -> bool:
        """Whether anything that it read has changed, or would if the archive were processed."""
        return _state(catalogue, self.request, self.reading)[0] != self.state


def of_set(cal_set: CalSet) -> list[Derivation]:
    """Those behind the versions in force in a set, from the oldest."""
    in_force = {(owner, version.version_id) for version, owner in cal_set.in_force()}
    found = []
    for row in cal_set.library.catalogue.rows("""
        SELECT cal_set, request, reads, state, list(version_id ORDER BY version_id) AS versions
        FROM catalogue.cal_derivations GROUP BY ALL ORDER BY min(created), request
    """):
        if versions := [id_ for id_ in row["versions"] if (row["cal_set"], id_) in in_force]:
            given, reads = json.loads(row["request"]), json.loads(row["reads"])
            request = Request(**given | {"revolutions": tuple(given["revolutions"])})
            reading = Reading(frozenset(reads["names"]), frozenset(reads["sets"]))
            found.append(Derivation(row["cal_set"], request, reading, row["state"], versions))
    return found
