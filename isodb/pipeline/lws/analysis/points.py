"""Averaged points as a frame, and their sub-spectra as the algorithms take them."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from isodb.algorithms.arrays import Bools, Floats, edges
from isodb.algorithms.lws.features import Stretch, around_lines
from isodb.pipeline.frames import rows_of
from isodb.pipeline.step import Inputs
from isodb.schema.lws.analysis import PART, POINT, STAGES
from isodb.schema.lws.instrument import DETECTORS
from isodb.schema.values import Columns

KEYS = [column.name for column in PART]
NAMES = [column.name for column in POINT]
FLUXES = ("flux", "flux_err", "flux_sys_err")


def latest(inputs: Inputs) -> pl.DataFrame:
    """The points of the last stage that the observation went through, by sub-spectrum and in rising wavelength."""
    made = [table for table in STAGES if table.name in inputs.names]
    return rows_of(inputs, made[-1], NAMES)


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
    """A frame, with what its parts have already asked of it."""

    def __init__(self, rows: pl.DataFrame) -> None:
        self.rows = rows
        self.stretches: dict[tuple[int, int, bytes], Stretch] = {}
        self._arrays: dict[str, np.ndarray] = {}
        self._changes: dict[str, Bools] = {}

    def array(self, name: str) -> np.ndarray:
        if name not in self._arrays:
            self._arrays[name] = self.rows.get_column(name).to_numpy()
        return self._arrays[name]

    def changes(self, name: str) -> Bools:
        """For each row but the last, whether the next differs."""
        if name not in self._changes:
            key = self.rows.get_column(name)
            self._changes[name] = key.slice(1).ne_missing(key.slice(0, len(key) - 1)).to_numpy()
        return self._changes[name]


class Part:
    """Successive rows of a frame. Its columns are numpy's views, since polars takes longer to slice than we to fit."""

    def __init__(self, whole: _Whole, where: slice) -> None:
        self._whole = whole
        self.where = where  # in the frame

    def __len__(self) -> int:
        return int(self.where.stop - self.where.start)

    def __getitem__(self, name: str) -> np.ndarray:
        return self._whole.array(name)[self.where]

    @property
    def rows(self) -> pl.DataFrame:
        """As a frame of its own."""
        return self._whole.rows[self.where]

    @property
    def is_grating(self) -> bool:
        """Whether its first point is the grating's."""
        return bool(self.first("mode") == "grating")

    def first(self, name: str) -> Any:
        """A column's value in the first row; None for NULL."""
        return self._whole.rows.get_column(name)[self.where.start]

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
            starts[1:] |= self._whole.changes(key)[self.where.start : self.where.stop - 1]
        return starts

    def parts(self, keys: Sequence[str] = KEYS) -> list["Part"]:
        """Its runs of rows that agree in the keys, which by default are sub-spectra."""
        return self.cut(self.starts(keys))

    def rising(self) -> "Part":
        """In order of wavelength, which a detector's points are not if its two directions were kept apart."""
        return self if (np.diff(self["wavelength"]) >= 0).all() else whole(self.rows.sort("wavelength"))

    def stretch(self, lines: Floats) -> Stretch:
        """A sub-spectrum as the algorithms take it, with the `lines` (um) that a fit must keep clear of."""
        known = self._whole.stretches
        key = (self.where.start, self.where.stop, lines.tobytes())
        if key not in known:
            wavelength, flux, error, resolution = (self[name] for name in ("wavelength", *FLUXES[:2], "resolution"))
            known[key] = around_lines(wavelength, flux, error, resolution, lines, self.is_grating)
        return known[key]


def whole(rows: pl.DataFrame) -> Part:
    """All rows of a frame."""
    return Part(_Whole(rows), slice(0, len(rows)))
