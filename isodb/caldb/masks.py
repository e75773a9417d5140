"""Masks one by one: giving, listing and lifting them. A version never changes, so lifting a mask makes a new one."""

import json
from collections.abc import Collection, Iterator
from typing import NamedTuple

import pyarrow as pa

from isodb.caldb import reach
from isodb.caldb.drafts import Draft, Origin, make_drafts
from isodb.caldb.library import CalSet, Library, Version
from isodb.caldb.sets import SetEditor
from isodb.caldb.validity import Validity
from isodb.errors import InputError, UsageError
from isodb.files.tables import UserTable
from isodb.schema.calibration import KINDS, MASKED_INSTRUMENTS
from isodb.schema.kinds import Kind
from isodb.schema.values import Row
from isodb.store.catalogue import Catalogue
from isodb.store.ids import digest
from isodb.store.tables import arrow_schema

_BY_HAND = ("isodb mask", "isodb unmask")
# Each version is a file that every plan must read, so a set's small ones are merged once it has this many.
_MOST_SMALL = 8
_SMALL = 256  # rows


def _id_of(row: Row) -> str:
    """It follows from the row alone, and so outlasts other changes. Its letter tells it from a TDT."""
    return "m" + digest(row)[:7]


class _Mask(NamedTuple):
    row: Row
    version: Version
    owner: str  # the set that it was given to

    @property
    def id(self) -> str:
        """What `unmask` takes."""
        return _id_of(self.row)

    def __str__(self) -> str:
        scope = ", ".join(f"{name} {value}" for name, value in self.row.items() if value is not None)
        return f"mask {self.id} ({scope})"


def _in_force(cal_set: CalSet) -> Iterator[_Mask]:
    for version, owner in cal_set.in_force():
        if version.kind in MASKED_INSTRUMENTS:
            yield from (_Mask(row, version, owner) for row in cal_set.library.rows(version).to_pylist())


def _drafts(kind: Kind, rows: list[Row], validity: Validity, origin: Origin, simulated: bool = False) -> list[Draft]:
    table = UserTable({name: [row[name] for row in rows] for name in kind.table.names})
    table.simulated = simulated
    return make_drafts(kind, table, validity, origin)


def _noted(kind: Kind, rows: list[Row]) -> list[Draft]:
    """The catalogue notes the values too, so that a mask outlasts the loss of its file."""
    return _drafts(kind, rows, Validity(), Origin(_BY_HAND[0], query=", ".join(map(json.dumps, rows))))


def by_hand(catalogue: Catalogue, cal_set: str) -> dict[str, list[Row]]:
    """The rows of a set's own masks that no file of the user's holds, by version."""
    notes = catalogue.rows(
        """SELECT version_id, query FROM catalogue.cal_members JOIN catalogue.cal_versions USING (version_id)
           WHERE cal_set = $name AND owner = $name AND list_contains($sources, source) ORDER BY created, version_id""",
        {"name": cal_set, "sources": list(_BY_HAND)},
    )
    return {note["version_id"]: json.loads(f"[{note['query'].strip('[]')}]") for note in notes}


def check(editor: SetEditor, drafts: list[Draft]) -> None:
    """Raise InputError if the drafts hold a mask that can match nothing."""
    for draft in drafts:
        if draft.kind.name in MASKED_INSTRUMENTS:
            cal_set = editor.name if editor.row else editor.base or ""
            reach.check(editor.writer, cal_set, draft.kind.name, draft.rows.to_pylist())


def _tidy(editor: SetEditor, kind: Kind) -> list[Row]:
    """Store lost masks again, and merge small versions. Returns the rows that were given by hand."""
    notes = by_hand(editor.writer, editor.name)
    own = {
        version: notes[version.version_id]
        for version in editor.versions
        if version.version_id in notes and (version.kind, version.validity) == (kind.name, Validity())
    }
    stored = editor.writer.source_results("cal%")
    for version in (version for version in own if version.version_id not in stored):
        editor.add(_noted(kind, own[version]))
    if len(small := [version for version, rows in own.items() if len(rows) < _SMALL]) >= _MOST_SMALL:
        for version in small:
            editor.remove(version)
        editor.add(_noted(kind, [row for version in small for row in own[version]]))
    editor.report.added.clear()
    editor.report.unchanged.clear()
    return [row for rows in own.values() for row in rows]


def give(editor: SetEditor, kind_name: str, rows: list[Row]) -> None:
    """Add masks of one observation to the set that is being edited. A column that a row lacks is left open."""
    kind = KINDS[kind_name]
    try:
        rows = [{name: row.get(name) for name in kind.table.names} for row in rows]
        rows = [row for draft in _noted(kind, rows) for row in draft.rows.to_pylist()]  # spelled as they are stored
        earlier = _tidy(editor, kind)
        editor.report.unchanged += [f"{kind.name} {_id_of(row)}" for row in rows if row in earlier]
        if new := [row for row in rows if row not in earlier]:
            drafts = _noted(kind, new)
            check(editor, drafts)
            reach.check_level(Library(editor.writer)[editor.name if editor.row else editor.base], kind.name, new[0])
            editor.add(drafts)
    except InputError as error:
        raise UsageError(f"not a usable mask: {error}") from error


def listing(cal_set: CalSet, tdt: str | None) -> pa.Table:
    """A row for each mask of a set and of those that it builds on, or for those of one observation."""
    masks = {
        (mask.row["tdt"], mask.id, mask.owner): mask for mask in _in_force(cal_set) if tdt in (None, mask.row["tdt"])
    }
    rows = [{"id": mask.id, **mask.row, "owner": mask.owner} for _, mask in sorted(masks.items())]
    first, *others = (arrow_schema(KINDS[kind].table) for kind in MASKED_INSTRUMENTS)
    fields = [pa.field("id", pa.string()), *first, pa.field("owner", pa.string())]
    fields += [field for schema in others for field in schema if field.name not in first.names]
    return pa.Table.from_pylist(rows, pa.schema(fields))


def owner_of(cal_set: CalSet, names: Collection[str]) -> str:
    """The set that was given all these masks; or this one, if they are of several."""
    owners = {mask.owner for mask in _in_force(cal_set) if mask.id in names or mask.row["tdt"] in names}
    return owners.pop() if len(owners) == 1 else cal_set.name


def lift(editor: SetEditor, names: Collection[str]) -> set[str]:
    """Take masks out of the set that is being edited, and return their TDTs.

    A name is a mask's id, or a TDT for all of its masks.
    """
    masks = list(_in_force(Library(editor.writer)[editor.name]))
    chosen = [mask for mask in masks if mask.id in names or mask.row["tdt"] in names]
    for name in sorted(set(names) - {mask.id for mask in chosen} - {mask.row["tdt"] for mask in chosen}):
        raise UsageError(f"set {editor.name!r} has no mask {name}; `isodb masks` lists them")
    for mask in (mask for mask in chosen if mask.owner != editor.name):
        raise UsageError(f"{mask} comes from the set {mask.owner!r}; lift it there, with --cal")
    touched = list(dict.fromkeys(mask.version for mask in chosen))
    for version in touched:
        editor.remove(version)
    for version in touched:
        if kept := [
            mask.row for mask in masks if (mask.version, mask.owner) == (version, editor.name) and mask not in chosen
        ]:
            origin = Origin(_BY_HAND[1], query=json.dumps(kept))
            editor.add(_drafts(KINDS[version.kind], kept, version.validity, origin, version.simulated))
    editor.report.added.clear()  # the rest of a version is no news
    editor.report.unchanged.clear()
    editor.report.removed += dict.fromkeys(map(str, chosen))
    return {mask.row["tdt"] for mask in chosen}
