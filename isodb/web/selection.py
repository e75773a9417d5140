"""From a box that was dragged over data to the masks that reject them."""

import math
from dataclasses import dataclass
from enum import StrEnum

import polars as pl

from isodb.errors import UsageError
from isodb.web.plots.canvas import numbers
from isodb.web.plots.thinning import Box

_MOST_MASKS = 24
_MOST_PIXELS = 100
_GAP = 10  # usual steps; a longer pause may hold a flash, which a mask across it would take too


class Scope(StrEnum):
    """How far a mask reaches beyond what was dragged over."""

    DRAGGED = "only what is in the box"
    SCANS = "the whole scans of those points"
    DETECTORS = "that stretch of time, in all detectors"
    FRAMES = "those pixels, in all frames"
    PIXELS = "those frames, in all pixels"


@dataclass(frozen=True)
class Mask:
    """The arguments of one call of `Archive.mask`."""

    detector: str | None = None
    itk_start: int | None = None
    itk_end: int | None = None
    frames: tuple[int, int] | None = None
    pixels: tuple[tuple[int, int], ...] = ()
    wavelengths: tuple[float, float] | None = None

    @property
    def options(self) -> list[str]:
        """The same, as options of `isodb mask`."""
        given = [("--detector", self.detector), ("--itk-start", self.itk_start), ("--itk-end", self.itk_end)]
        given += [("--frames", f"{first},{last}") for first, last in filter(None, [self.frames])]
        given += [("--wavelengths", f"{first},{last}") for first, last in filter(None, [self.wavelengths])]
        given += [("--pixel", f"{x},{y}") for x, y in self.pixels]
        return [str(word) for option in given if option[1] is not None for word in option]


def _with_ends(rows: pl.DataFrame) -> pl.DataFrame:
    """Adds `end`, the last time key of each row's ramp, and `step`, the usual distance between rows."""
    before = pl.col("itk").diff().over("part")
    after = -pl.col("itk").diff(-1).over("part")
    length = pl.min_horizontal(before, after).fill_null(1).clip(lower_bound=1)
    return rows.sort("part", "itk").with_columns(end=pl.col("itk") + length - 1, step=before.median().over("part"))


def _by_wavelength(rows: pl.DataFrame) -> list[Mask]:
    """SWS's flight files repeat their time keys, so a mask names each run of a detector's points by wavelength too."""
    is_new = (pl.col("chosen") != pl.col("chosen").shift()) | (pl.col("part") != pl.col("part").shift())
    runs = rows.sort("part", "x").with_columns(run=is_new.fill_null(True).cum_sum()).filter("chosen")
    ends = [end(name).alias(f"{name}_{end.__name__}") for name in ("itk", "x") for end in (pl.min, pl.max)]
    spans = runs.group_by("part", "run", maintain_order=True).agg(ends).drop("run")
    return [Mask(part, first, last, wavelengths=(low, high)) for part, first, last, low, high in spans.iter_rows()]


def _by_time(rows: pl.DataFrame) -> list[Mask]:
    pause = pl.col("itk") - pl.col("itk").shift() > _GAP * pl.col("step")
    is_new = (pl.col("chosen") != pl.col("chosen").shift()) | (pl.col("part") != pl.col("part").shift()) | pause
    runs = rows.with_columns(run=is_new.fill_null(True).cum_sum()).filter("chosen")
    spans = runs.group_by("part", "run", maintain_order=True).agg(pl.col("itk").min(), pl.col("end").max())
    return [Mask(*span) for span in spans.select("part", "itk", "end").iter_rows()]


def of_series(rows: pl.DataFrame, box: Box, scope: Scope) -> list[Mask]:
    """A mask for each unbroken run of a detector's valid points in the box. `rows` are those that are shown."""
    rows = _with_ends(rows.filter(pl.col("itk") >= 0)).filter("valid")
    rows = rows.with_columns(chosen=box.holds(numbers(rows, "x"), numbers(rows, "y")))
    if not rows["chosen"].any():
        raise UsageError("The box holds no valid point with a time key.")
    if scope is Scope.DETECTORS:
        first, last = rows.filter("chosen").select(pl.col("itk").min(), pl.col("end").max()).row(0)
        return [Mask(None, first, last)]
    if scope is Scope.SCANS:
        rows = rows.with_columns(pl.col("chosen").any().over("part", "scan"))
    repeats = rows["part"].str.starts_with("SWS-").all() and rows.select("part", "itk").is_duplicated().any()
    masks = _by_wavelength(rows) if repeats else _by_time(rows)
    if len(masks) > _MOST_MASKS:
        raise UsageError(f"These points lie in {len(masks)} stretches. Drag a smaller box, or mask whole scans.")
    return masks


def _whole_numbers(one: float, other: float, most: int) -> range:
    """Those from 0 to `most` that lie between two values."""
    return range(max(math.ceil(min(one, other)), 0), min(math.floor(max(one, other)), most) + 1)


def _of_camera(frames: range, pixels: list[tuple[int, int]], scope: Scope) -> list[Mask]:
    if not frames or not pixels:
        raise UsageError("The box holds no frame, or no pixel's centre.")
    if scope is Scope.PIXELS:
        return [Mask(frames=(frames[0], frames[-1]))]
    if len(pixels) > _MOST_PIXELS:
        raise UsageError(f"The box holds {len(pixels)} pixels. Drag a smaller one, or mask all pixels.")
    return [Mask(frames=None if scope is Scope.FRAMES else (frames[0], frames[-1]), pixels=tuple(pixels))]


def of_frame(frame: int, side: int, box: Box, scope: Scope) -> list[Mask]:
    """The mask of the pixels whose centres lie in a box on one frame."""
    columns, lines = _whole_numbers(box.x0, box.x1, side - 1), _whole_numbers(box.y0, box.y1, side - 1)
    return _of_camera(range(frame, frame + 1), [(x, y) for x in columns for y in lines], scope)


def of_pixel(pixel: tuple[int, int], last_frame: int, box: Box, scope: Scope) -> list[Mask]:
    """The mask of the frames that a box spans on one pixel's timeline."""
    return _of_camera(_whole_numbers(box.x0, box.x1, last_frame), [pixel], scope)
