"""Masks one by one: giving, listing and lifting them. A version never changes, so lifting a mask makes a new one."""

import json
from collections.abc import Collection, Iterator
from typing import NamedTuple

import pyarrow as pa

from isodb.caldb.drafts import Draft, Origin, make_drafts
from isodb.caldb.library import CalSet, Library, Version
from isodb.caldb.sets import SetEditor
from isodb.caldb.validity import Validity
from isodb.errors import InputError, UsageError
from isodb.files.tables import UserTable
from isodb.schema.calibration import KINDS
from isodb.schema.kinds import Kind
from isodb.schema.values import Row
from isodb.store.ids import digest
from isodb.store.tables import arrow_schema

_TIMES = KINDS["masks"]
_FRAMES = KINDS["cam_rejects"]  # ISOCAM counts frames and pixels, not time keys


class _Mask(NamedTuple):
    row: Row
    version: Version
    owner: str  # the set that it was given to

    @property
    def id(self) -> str:
        """It follows from the row alone, and so outlasts other changes. Its letter tells it from a TDT."""
        return "m" + digest(self.row)[:7]

    def __str__(self) -> str:
        scope = ", ".join(f"{name} {value}" for name, value in self.row.items() if value is not None)
        return f"mask {self.id} ({scope})"


def _in_force(cal_set: CalSet) -> Iterator[_Mask]:
    for version, owner in cal_set.in_force():
        if version.kind in (_TIMES.name, _FRAMES.name):
            yield from (_Mask(row, version, owner) for row in cal_set.library.rows(version).to_pylist())


def _drafts(kind: Kind, rows: list[Row], validity: Validity, origin: Origin, simulated: bool = False) -> list[Draft]:
    table = UserTable({name: [row[name] for row in rows] for name in kind.table.names})
    table.simulated = simulated
    return make_drafts(kind, table, validity, origin)


def _new(kind: Kind, rows: list[Row]) -> list[Draft]:
    try:
        # The catalogue notes the values too, so that `verify` can say what a lost mask was.
        return _drafts(kind, rows, Validity(), Origin("isodb mask", query=", ".join(map(json.dumps, rows))))
    except InputError as error:
        raise UsageError(f"not a usable mask: {error}") from error


def new(tdt: str, detector: str | None, itk_start: int | None, itk_end: int | None, reason: str) -> list[Draft]:
    """A new version of `masks` with one row. None leaves the detector, or an end, open."""
    row = {"tdt": tdt, "detector": detector, "itk_start": itk_start, "itk_end": itk_end, "reason": reason}
    return _new(_TIMES, [row])


def of_frames(
    tdt: str, frames: tuple[int, int] | None, pixels: Collection[tuple[int, int]], reason: str
) -> list[Draft]:
    """A new version of `cam_rejects` with a row for each pixel (x, y). None are all frames, and none all pixels."""
    first, last = frames or (None, None)
    shared = {"tdt": tdt, "first_frame": first, "last_frame": last, "reason": reason}
    rows = [shared | {"x": x, "y": y} for x, y in sorted(set(pixels))]
    return _new(_FRAMES, rows or [shared | {"x": None, "y": None}])


def listing(cal_set: CalSet, tdt: str | None) -> pa.Table:
    """A row for each mask of a set and of those that it builds on, or for those of one observation."""
    masks = {
        (mask.row["tdt"], mask.id, mask.owner): mask for mask in _in_force(cal_set) if tdt in (None, mask.row["tdt"])
    }
    rows = [{"id": mask.id, **mask.row, "owner": mask.owner} for _, mask in sorted(masks.items())]
    fields = [pa.field("id", pa.string()), *arrow_schema(_TIMES.table), pa.field("owner", pa.string())]
    fields += [field for field in arrow_schema(_FRAMES.table) if field.name not in _TIMES.table.names]
    return pa.Table.from_pylist(rows, pa.schema(fields))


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
            origin = Origin("isodb unmask", query=json.dumps(kept))
            editor.add(_drafts(KINDS[version.kind], kept, version.validity, origin, version.simulated))
    editor.report.added.clear()  # the rest of a version is no news
    editor.report.unchanged.clear()
    editor.report.removed += dict.fromkeys(map(str, chosen))
    return {mask.row["tdt"] for mask in chosen}
