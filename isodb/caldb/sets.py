"""Changing calibration sets. Versions never change: a set only gains or loses them."""

import json
import logging
from dataclasses import asdict, dataclass, field
from functools import cache
from itertools import combinations

from isodb.caldb import published, recommended
from isodb.caldb.drafts import Draft, Origin, make_drafts
from isodb.caldb.entries import Entry
from isodb.caldb.library import Library, Version
from isodb.caldb.validity import Validity
from isodb.engine.settings import Parameters, merged
from isodb.errors import InputError, UsageError
from isodb.files.sources import FileFailure
from isodb.files.tables import UserTable
from isodb.queries.views import is_schema_name
from isodb.schema.calibration import KINDS
from isodb.store.catalogue import DEFAULT_SET
from isodb.store.ids import digest, now
from isodb.store.parquet import ResultWriter
from isodb.store.writer import Writer

log = logging.getLogger(__name__)

_LONGEST_NAME = 200


@dataclass
class CalibrationReport:
    """What a change to a set did.

    `added`, `unchanged` and `removed` describe versions, parameters and masks; `skipped` names files.
    `understood` says in words how each plain table was read.
    """

    cal_set: str
    added: list[str] = field(default_factory=list)
    unchanged: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    failed: list[FileFailure] = field(default_factory=list)
    removed: list[str] = field(default_factory=list)
    understood: list[str] = field(default_factory=list)


class SetEditor:
    """Collects changes to one set, which it creates if need be. `save` puts them into the writer's catalogue."""

    def __init__(self, writer: Writer, name: str, base: str | None, replace: bool) -> None:
        self.writer = writer
        self.name = name
        self.replace = replace
        library = Library(writer)
        self.row = library.sets.get(name)
        if self.row and name not in library.stored and base not in (None, name):  # it may start on any base
            self.row = self.row | {"base": library[base].name}
        if self.row is None:
            if not (name.strip() and name.isprintable() and len(name) <= _LONGEST_NAME):
                raise UsageError(f"a set's name must be 1 to {_LONGEST_NAME} printable characters, not {name!r}")
            if not is_schema_name(name, library.sets):
                raise UsageError(f"a set is also a schema in SQL, where the name {name!r} is taken; choose another")
            base = None if name == published.NAME else library[base or published.NAME].name
        elif base not in (None, self.row["base"]):
            raise UsageError(f"set {name!r} builds on {self.row['base']!r}; another base needs a new set")
        self.base = self.row["base"] if self.row else base
        self.parameters: Parameters = json.loads(self.row["parameters"]) if self.row else {}
        self.versions = list(library.own[name])
        self.report = CalibrationReport(name)
        self._drafts: dict[str, Draft] = {}
        self._earlier = set(self.versions)
        self._given: set[Version] = set()  # by this very edit, and so not to be replaced by its next file

    def add(self, drafts: list[Draft]) -> list[Version]:
        """Add the versions of one file or query: all of them, or none. Returns them, or their equals in the set."""
        for one, other in combinations(drafts, 2):
            if one.kind is other.kind and one.validity.overlaps(other.validity):
                raise InputError(f"its own validity ranges overlap: {one.validity}, and {other.validity}")
        versions = list(self.versions)
        added: list[str] = []
        unchanged: list[str] = []
        given: dict[Version, Draft] = {}
        for draft in drafts:
            new = Version(
                draft.version_id, draft.kind.name, draft.content, draft.validity, draft.simulated, draft.origin.source
            )
            rivals = [old for old in versions if old.kind == new.kind and old.validity.overlaps(new.validity)]
            same = [
                old
                for old in rivals
                if (old.content, old.validity, old.simulated) == (new.content, new.validity, new.simulated)
            ]
            for old in (old for old in rivals if old not in same):
                if self.replace and old not in self._given and old not in given:
                    versions.remove(old)
                    if self.name != published.NAME:  # whose values change with the release, also for a mere reader
                        log.info("Set %r no longer has %s (%s) from %s", self.name, old.kind, old.validity, old.source)
                elif not draft.kind.per_observation:
                    raise InputError(
                        f"set {self.name!r} already has {old.kind} from {old.source}, and their validity overlaps "
                        f"({old.validity}); import into a new set with --base, or give --replace"
                    )
            versions += [] if same else [new]
            version = same[0] if same else new
            given[version] = draft  # if the version's rows were lost, these restore them
            (unchanged if same else added).append(f"{new.kind} {version.version_id} ({new.validity})")
        self.versions = versions
        self._given.update(given)
        self._drafts |= {version.version_id: draft for version, draft in given.items()}
        self.report.added += added
        self.report.unchanged += unchanged
        return list(given)

    def remove(self, version: Version) -> None:
        """Take one of its own versions out of the set."""
        self.versions.remove(version)

    def clear(self, kind: str) -> None:
        """Take out the set's own versions of a kind, as an empty table does that is imported with `replace`."""
        for version in [version for version in self.versions if version.kind == kind and version not in self._given]:
            self.remove(version)
            self.report.removed.append(f"{kind} {version.version_id} from {version.source}")

    def set_parameters(self, parameters: Parameters) -> None:
        """Lay these settings over the set's own, and report each."""
        for step, values in parameters.items():
            for name, value in values.items():
                is_same = self.parameters.get(step, {}).get(name) == value
                (self.report.unchanged if is_same else self.report.added).append(f"{step}.{name} = {json.dumps(value)}")
        self.parameters = merged(self.parameters, parameters)

    @property
    def has_changes(self) -> bool:
        """Whether the set has gained or lost anything."""
        return bool(self.report.added) or set(self.versions) != self._earlier

    def save(self) -> None:
        """Hand the changes to the writer."""
        self._store_versions()
        if self.has_changes:
            store_if_built_in(self.writer, self.base)
            self.write_members()

    def write_members(self) -> None:
        """Store the set's row and its versions, and what each set now inherits."""
        writer = self.writer
        writer.delete("cal_sets", "cal_set = ?", [self.name])
        created = (self.row and self.row["created"]) or now()
        row = {"cal_set": self.name, "base": self.base, "parameters": json.dumps(self.parameters), "created": created}
        writer.insert("cal_sets", [row])
        writer.delete("cal_members", "cal_set = ? OR cal_set <> owner", [self.name])
        own = [
            {"cal_set": self.name, "version_id": version.version_id, "owner": self.name} for version in self.versions
        ]
        writer.insert("cal_members", own)
        library = Library(writer)
        inherited = [
            {"cal_set": name, "version_id": version.version_id, "owner": owner}
            for name in library.stored
            for version, owner in library[name].in_force()
            if owner != name
        ]
        writer.insert("cal_members", inherited)

    def _store_versions(self) -> None:
        writer = self.writer
        output = ResultWriter(self.writer.staging)
        known = set(writer.values("SELECT version_id FROM catalogue.cal_versions"))
        stored = writer.source_results("cal%")
        rows = []
        for version in self.versions:
            draft = self._drafts.get(version.version_id)
            if draft and version.version_id not in stored:
                tags = {"result_id": version.version_id, "tdt": None, "simulated": version.simulated}
                output.add({**tags, "table_name": draft.kind.table.name}, draft.rows)
            if draft and version.version_id not in known:
                rows.append({**asdict(version), **asdict(draft.validity), **asdict(draft.origin), "created": now()})
        writer.add(output.finish())
        writer.insert("cal_versions", rows)
        self._drafts = {}


def store_if_built_in(writer: Writer, name: str | None) -> None:
    """Store the set `recommended` if it is named here, and was not used before."""
    if name == recommended.NAME and name not in Library(writer).stored:
        SetEditor(writer, name, None, replace=False).write_members()


def _drafts_of(entry: Entry) -> list[Draft]:
    length = max(len(values) if isinstance(values, tuple) else 1 for values in entry.columns.values())
    table = UserTable({name: list(v) if isinstance(v, tuple) else [v] * length for name, v in entry.columns.items()})
    return make_drafts(KINDS[entry.kind], table, Validity(*entry.revolutions), Origin(entry.citation))


@cache
def _published_drafts() -> list[list[Draft]]:
    """Those of each entry. Checking them is much of the work of making an archive."""
    return [_drafts_of(entry) for entry in published.ENTRIES]


def install_published(writer: Writer) -> bool:
    """Store this release's published values, unless the archive has them. Returns whether anything changed."""
    fingerprint = digest(published.ENTRIES)
    lost = writer.values(
        "SELECT version_id FROM catalogue.cal_members WHERE owner = ? EXCEPT SELECT result_id FROM catalogue.results",
        [published.NAME],
    )
    if writer.setting(published.NAME) == fingerprint and not lost:
        return False
    editor = SetEditor(writer, published.NAME, None, replace=True)
    for drafts in _published_drafts():
        editor.add(drafts)
    editor.save()
    writer.set_setting(published.NAME, fingerprint)
    return True


def drop(writer: Writer, name: str) -> None:
    """Remove a set and take its results out of the views. They stay stored until `gc`."""
    library = Library(writer)
    if library[name].name == published.NAME:
        raise UsageError(f"the set {name!r} cannot be dropped")
    if children := [child for child, row in library.sets.items() if row["base"] == name]:
        raise UsageError(f"{', '.join(map(repr, children))} must be dropped first: it builds on {name!r}")
    for table in ("cal_sets", "cal_members", "set_results", "failures", "defined_results", "cal_derivations"):
        writer.delete(table, "cal_set = ?", [name])
    if library.default == name:
        writer.set_setting(DEFAULT_SET, library.sets[name]["base"])
        log.info("The default set is now %r", writer.default_set)
