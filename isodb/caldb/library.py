"""The calibration sets of an archive, and the version that each gives an observation."""

import json
from collections import defaultdict
from dataclasses import dataclass, fields
from functools import cached_property

import pyarrow as pa

from isodb.caldb import published, recommended
from isodb.caldb.validity import Validity
from isodb.engine.planner import Selection
from isodb.engine.settings import Parameters, merged
from isodb.engine.step import Observation
from isodb.errors import DamageError, InputError, UsageError
from isodb.pipeline import STEPS
from isodb.schema.calibration import BIAS_KINDS, KINDS
from isodb.schema.values import Row
from isodb.store.catalogue import Catalogue
from isodb.store.ids import digest
from isodb.store.parquet import Location, ResultReader

# Kinds such as the list of lines: they are published, and come from no file of ESA's pipeline.
_SERVES_PRODUCTS = {entry.kind for entry in published.ENTRIES if not KINDS[entry.kind].archive_file}
_REVOLUTIONS = range(1000)  # all that three digits can number


@dataclass(frozen=True)
class Version:
    """One stored version of a calibration kind, without its rows."""

    version_id: str
    kind: str
    content: str
    validity: Validity
    simulated: bool
    source: str

    @classmethod
    def of(cls, row: Row) -> "Version":
        """From a row of the catalogue's `cal_versions`."""
        validity = {column.name: row[column.name] for column in fields(Validity)}
        validity["bias"] = tuple(row["bias"]) if row["bias"] else None
        return cls(
            row["version_id"], row["kind"], row["content"], Validity(**validity), row["simulated"], row["source"]
        )


class Library:
    """The sets as the catalogue has them at the time of construction."""

    def __init__(self, catalogue: Catalogue) -> None:
        self.catalogue = catalogue
        self.sets = {row["cal_set"]: row for row in catalogue.rows("FROM catalogue.cal_sets ORDER BY created, cal_set")}
        self.stored = list(self.sets)
        if published.NAME in self.sets and recommended.NAME not in self.sets:
            unused = {"base": published.NAME, "parameters": json.dumps(recommended.PARAMETERS), "created": None}
            first = {published.NAME: self.sets[published.NAME]}
            self.sets = first | {recommended.NAME: {"cal_set": recommended.NAME} | unused} | self.sets
        self.own: dict[str, list[Version]] = defaultdict(list)
        for row in catalogue.rows("""
            FROM catalogue.cal_members JOIN catalogue.cal_versions USING (version_id)
            WHERE cal_set = owner ORDER BY kind, first_revolution NULLS FIRST, first_utk NULLS FIRST, version_id
        """):
            self.own[row["cal_set"]].append(Version.of(row))

    @cached_property
    def _reader(self) -> ResultReader:
        return ResultReader(self.catalogue.data_files("cal%"))

    @cached_property
    def _locations(self) -> dict[str, Location]:
        query = "SELECT result_id, path, first_row, n_rows FROM catalogue.results WHERE starts_with(table_name, 'cal_')"
        return {row[0]: Location(*row[1:]) for row in self.catalogue.connection.execute(query).fetchall()}

    @property
    def default(self) -> str:
        """The name of the set that commands take without --cal."""
        return self.catalogue.default_set

    def __getitem__(self, name: str | None) -> "CalSet":
        """A set by name; None is the default set."""
        name = self.default if name is None else name
        if name not in self.sets:
            raise UsageError(f"no calibration set {name!r}; the archive has {', '.join(map(repr, self.sets))}")
        return CalSet(self, name)

    def rows(self, version: Version) -> pa.Table:
        """The values of a version."""
        if version.version_id not in self._locations:
            raise DamageError(f"the stored rows of {version.kind} from {version.source} are lost; run `isodb verify`")
        return self._reader.read(self._locations[version.version_id], KINDS[version.kind].table.names, keep=["tdt"])


class CalSet:
    """A set together with the sets that it builds on."""

    steps = STEPS

    def __init__(self, library: Library, name: str) -> None:
        self.library, self.name = library, name
        self.chain = [name]
        while base := library.sets[self.chain[-1]]["base"]:
            self.chain.append(base)
        self._candidates: dict[str, list[Version]] = defaultdict(list)
        for owner in self.chain:
            for version in library.own[owner]:
                self._candidates[version.kind].append(version)
        self._by_observation: dict[str, dict[str, list[tuple[str, Row]]]] = {}
        self._levels: dict[str, list[int]] = {}

    @cached_property
    def is_published(self) -> bool:
        """Whether it adds to the published calibration nothing that a lower level than ESA's products would need."""
        own = (version.kind for owner in self.chain if owner != published.NAME for version in self.library.own[owner])
        return all(KINDS[kind].per_observation or kind in _SERVES_PRODUCTS for kind in own)

    @cached_property
    def parameters(self) -> Parameters:
        """The settings that it gives, over those of the sets that it builds on."""
        return merged(*(json.loads(self.library.sets[owner]["parameters"]) for owner in reversed(self.chain)))

    def in_force(self) -> list[tuple[Version, str]]:
        """Each version with its owner, except those that nearer sets override throughout."""
        found: list[tuple[Version, str]] = []
        for owner in self.chain:
            nearer = [version for version, _ in found]
            found += [(version, owner) for version in self.library.own[owner] if not _hidden(version, nearer)]
        return found

    def select(self, kind: str, observation: Observation) -> Selection:
        """The versions of a kind that hold for an observation. Raises InputError if none does."""
        if KINDS[kind].per_observation:
            return self._rows_of(kind, observation["tdt"])
        versions = self.versions_for(kind, observation)
        contents = [version.content for version in versions]
        return Selection(tuple(v.version_id for v in versions), digest(contents) if KINDS[kind].part else contents[0])

    def versions_for(self, kind: str, observation: Observation) -> list[Version]:
        """One version, or one for each part."""
        parts = sorted({version.validity.part for version in self._candidates[kind]}, key=str)
        versions = [version for part in parts if (version := self._version(kind, observation, part))]
        if not versions:
            raise InputError(self._why_none(kind, observation))
        for version in versions:
            if version.simulated and not observation["simulated"]:
                raise InputError(f"calibration {kind} ({version.source}) is simulated, and is refused for flight data")
        return versions

    def rows(self, kind: str, tdt: str) -> list[Row]:
        """An observation's rows of a kind that names observations."""
        return [row for _, row in self._named(kind, tdt)]

    def _version(self, kind: str, observation: Observation, part: str | None = None) -> Version | None:
        """The nearest set's version that holds at the observation's start."""
        for version in self._candidates[kind]:
            validity = version.validity
            if validity.part != part or not validity.holds_in(observation["revolution"]):
                continue
            bias = self._bias(observation) if validity.bias and kind not in BIAS_KINDS.values() else None
            # Passing over a version for want of a fact would quietly take the base set's.
            if (validity.times != (None, None) and observation["start_utk"] is None) or (validity.bias and not bias):
                raise InputError(f"calibration {kind} holds for {validity}, which the headers do not let isodb check")
            if validity.covers(observation["revolution"], observation["start_utk"], bias):
                return version
        return None

    def _bias(self, observation: Observation) -> list[int] | None:
        kind = BIAS_KINDS.get(observation["instrument"])
        if observation["bias"] or not kind or not (usual := self._version(kind, observation)):
            return observation["bias"]
        if usual.version_id not in self._levels:
            self._levels[usual.version_id] = self.library.rows(usual)["level"].to_pylist()
        return self._levels[usual.version_id]

    def _why_none(self, kind: str, observation: Observation) -> str:
        file = KINDS[kind].archive_file
        if not self._candidates[kind] and not KINDS[kind].readable:
            return f"calibration {kind} is missing: import the values of the archive file {file} as a table"
        if not self._candidates[kind]:
            return f"calibration {kind} is missing: import " + (f"the archive file {file}" if file else "it as a table")
        bias = tuple(self._bias(observation) or ()) or None
        wanted = f"revolution {observation['revolution']}, UTK {observation['start_utk']}"
        wanted += f", {Validity(bias=bias)}" if bias else ""
        there = "; ".join(str(version.validity) for version in self._candidates[kind])
        return f"no version of calibration {kind}{f' ({file})' if file else ''} holds for {wanted} (only for: {there})"

    def _named(self, kind: str, tdt: str) -> list[tuple[str, Row]]:
        if kind not in self._by_observation:
            by_tdt = defaultdict(list)
            for version in self._candidates[kind]:
                for row in self.library.rows(version).to_pylist():
                    by_tdt[row["tdt"]].append((version.version_id, row))
            self._by_observation[kind] = by_tdt  # only now: a part would pass for the whole
        return self._by_observation[kind].get(tdt, [])

    def _rows_of(self, kind: str, tdt: str) -> Selection:
        found = self._named(kind, tdt)
        # Rewording a reason recomputes nothing.
        values = sorted({digest({**row, "reason": None}) for _, row in found})
        return Selection(tuple(sorted({version for version, _ in found})), digest(values) if values else "")


def _hidden(version: Version, nearer: list[Version]) -> bool:
    if KINDS[version.kind].per_observation:
        return version in nearer
    own = version.validity
    rivals = [
        other.validity
        for other in nearer
        if (other.kind, other.validity.part) == (version.kind, own.part)
        and other.validity.times in (own.times, (None, None))
        and other.validity.bias in (own.bias, None)
    ]
    # A revolution that no rival covers is the version's first, or follows a rival's last.
    ends = (rival.last_revolution + 1 for rival in rivals if rival.last_revolution is not None)
    critical = (n for n in (own.first_revolution or 0, *ends) if n in _REVOLUTIONS and own.holds_in(n))
    return bool(rivals) and all(any(rival.holds_in(n) for rival in rivals) for n in critical)
