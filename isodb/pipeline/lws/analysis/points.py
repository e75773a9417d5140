"""Averaged points as a frame, and their sub-spectra as the algorithms take them."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, TypeVar, cast

import numpy as np
import polars as pl
import pyarrow as pa

from isodb.algorithms.arrays import Bools, Floats, Ints, edges
from isodb.algorithms.lws.features import Stretch, around_lines
from isodb.engine.step import Inputs
from isodb.pipeline.frames import frame
from isodb.pipeline.lws.columns import coded, floats
from isodb.schema.lws.analysis import PART, POINT, STAGES
from isodb.schema.lws.instrument import DETECTORS
from isodb.schema.values import Columns
from isodb.store.tables import no_rows

_T = TypeVar("_T")

KEYS = [column.name for column in PART]
NAMES = [column.name for column in POINT]
FLUXES = ("flux", "flux_err", "flux_sys_err")


def _latest_name(inputs: Inputs) -> str:
    return [table.name for table in STAGES if table.name in inputs.names][-1]


def latest(inputs: Inputs) -> pl.DataFrame:
    """The points of the last stage that the observation went through, by sub-spectrum and in rising wavelength."""
    return spectra(inputs).rows


def spectra(inputs: Inputs) -> "Part":
    """The same as a `Part`, which the observation's steps share with all that they have found in it."""
    return inputs.shared(
        _latest_name(inputs),
        "part",
        lambda: _of_stage(
            inputs.table(_latest_name(inputs)) if inputs.has(_latest_name(inputs)) else no_rows(STAGES[0])
        ),
    )


def columns(rows: pl.DataFrame, **others: Any) -> Columns:
    """A frame's columns, and the `others`, as a step returns them."""
    table = rows.to_arrow()
    return {
        name: table[name].cast(pa.string()) if rows[name].dtype == pl.String else table[name] for name in rows.columns
    } | others


def detector_numbers(rows: pl.DataFrame) -> np.ndarray:
    """The detector of each row, with 0 for SW1."""
    return rows["detector"].cast(pl.Enum(DETECTORS)).to_physical().to_numpy()


class _Whole:
    """A table, with what its parts have already asked of it."""

    def __init__(self, table: pa.Table) -> None:
        self.table = table
        self.found: dict[tuple[object, ...], object] = {}
        self._arrays: dict[str, np.ndarray] = {}
        self._coded: dict[str, tuple[Ints, list[Any]]] = {}

    def array(self, name: str) -> np.ndarray:
        if name not in self._arrays:
            values = self._arrays[name] = floats(self.table, name)
            values.flags.writeable = False
        return self._arrays[name]

    def coded(self, name: str) -> tuple[Ints, list[Any]]:
        """Each row's place in a list of the column's values, and that list."""
        if name not in self._coded:
            self._coded[name] = coded(self.table, name)
        return self._coded[name]


class Part:
    """Successive rows of a table. Its columns are numpy's views, since polars takes longer to slice than we to fit."""

    def __init__(self, whole: _Whole, where: slice) -> None:
        self._whole = whole
        self.where = where  # in the table

    def __len__(self) -> int:
        return int(self.where.stop - self.where.start)

    def __getitem__(self, name: str) -> np.ndarray:
        return self._whole.array(name)[self.where]

    @property
    def rows(self) -> pl.DataFrame:
        """As a frame of its own."""
        return frame(self.table)

    @property
    def table(self) -> pa.Table:
        """As a table of its own."""
        return self._whole.table[self.where]

    @property
    def is_grating(self) -> bool:
        """Whether its first point is the grating's."""
        return bool(self.first("mode") == "grating")

    def first(self, name: str) -> Any:
        """A column's value in the first row; None for NULL."""
        codes, values = self._whole.coded(name)
        return values[codes[self.where.start]]

    def key(self, names: Sequence[str]) -> tuple[Any, ...]:
        """The first row's values of several columns."""
        return tuple(map(self.first, names))

    def piece(self, start: int, stop: int) -> "Part":
        """Its rows from `start` up to `stop`."""
        return Part(self._whole, slice(self.where.start + start, self.where.start + stop))

    def cut(self, starts: Bools) -> list["Part"]:
        """A part from each row that is marked, up to the next."""
        return [self.piece(start, stop) for start, stop in pairwise(edges(starts).tolist())]

    def starts(self, keys: Sequence[str]) -> Bools:
        """True at the first row, and wherever a key differs from the row before."""
        starts = np.zeros(len(self), bool)
        starts[:1] = True
        for key in keys if len(self) > 1 else ():
            codes = self._whole.coded(key)[0][self.where]
            starts[1:] |= codes[1:] != codes[:-1]
        return starts

    def parts(self, keys: Sequence[str] = KEYS) -> list["Part"]:
        """Its runs of rows that agree in the keys, which by default are sub-spectra."""
        bounds = self.remembered(tuple(keys), lambda: edges(self.starts(keys)).tolist())
        return [self.piece(start, stop) for start, stop in pairwise(bounds)]

    def remembered(self, key: object, find: Callable[[], _T]) -> _T:
        """What `find` gave when these rows were first asked for this key."""
        known = self._whole.found
        key = (self.where.start, self.where.stop, key)
        if key not in known:
            known[key] = find()
        return cast(_T, known[key])

    def rising(self) -> "Part":
        """In order of wavelength, which a detector's points are not if its two directions were kept apart."""
        return self if (np.diff(self["wavelength"]) >= 0).all() else whole(self.rows.sort("wavelength"))

    def stretch(self, lines: Floats) -> Stretch:
        """A sub-spectrum as the algorithms take it, with the `lines` (um) that a fit must keep clear of."""

        def find() -> Stretch:
            wavelength, flux, error, resolution = (self[name] for name in ("wavelength", *FLUXES[:2], "resolution"))
            return around_lines(wavelength, flux, error, resolution, lines, self.is_grating)

        return self.remembered(lines.tobytes(), find)


def _of_table(table: pa.Table) -> Part:
    return Part(_Whole(table), slice(0, len(table)))


def _of_stage(table: pa.Table) -> Part:
    return _of_table(table.select(NAMES))


def whole(rows: pl.DataFrame) -> Part:
    """All rows of a frame."""
    return _of_table(rows.to_arrow())
