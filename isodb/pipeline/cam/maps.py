"""The step `cam_maps`: mosaics, beam-switch differences and the planes of CVF scans (section 8)."""

import numpy as np
import polars as pl

from isodb.algorithms import projection
from isodb.algorithms.arrays import Floats
from isodb.algorithms.cam import backgrounds, beams, mosaics
from isodb.algorithms.cam.geometry import best_share, pixel_overlaps
from isodb.engine.step import Inputs, Outputs
from isodb.pipeline.cam import planes
from isodb.pipeline.cam.columns import images_of, mean_angle, stacked
from isodb.pipeline.cam.settings import MapsSettings
from isodb.schema.cam.instrument import MJY_PER_SQUARE_ARCSEC, SIDE
from isodb.schema.cam.tables import MAPS, PLANES
from isodb.schema.problems import Problem, listed, seen
from isodb.schema.values import Columns
from isodb.store.memory import release_memory

_OUTLINE = np.flatnonzero(np.pad(np.zeros((SIDE - 1,) * 2), 1, constant_values=1))
_WHOLE, _PATCHED = 0.999, 0.2  # shares of a cell
_SKY_SIDE = 5  # pixels


def _cell_problems(shared: set[Problem], marks: dict[Problem, np.ndarray]) -> pl.Series:
    """For each cell, the problems that all share and those whose masks mark it."""
    code = sum(mask.astype(int) << bit for bit, mask in enumerate(marks.values()))
    names = [
        listed(shared | {problem for bit, problem in enumerate(marks) if number >> bit & 1})
        for number in range(2 ** len(marks))
    ]
    return pl.Series(names, dtype=pl.String).gather(code)


def _cells(plane: planes.Plane, grid: projection.Grid, ra: Floats, dec: Floats) -> Columns:
    """All pixels of an image have one weight, since any other would move a star's flux."""
    brightness, error = mosaics.patched(plane.brightness, plane.brightness_err, plane.saturated)
    if len(plane.rows) == 1:  # no other image can stand in
        is_safe = mosaics.on_flanks(plane.brightness, plane.brightness_err)
        plane = plane._replace(brightness=np.where(is_safe, brightness, plane.brightness))
    detail = plane.brightness - backgrounds.smooth_sky(plane.brightness, _SKY_SIDE)
    noise = backgrounds.noise(detail, plane.brightness_err, plane.n_used)
    shared = pixel_overlaps(grid, ra, dec)
    measured, filled = (best_share(shared, np.isfinite(own), grid.width * grid.height) for own in (detail, brightness))
    # A patch serves only where no image has the whole cell.
    is_patch = (np.isnan(detail) & np.isfinite(brightness)).reshape(-1)[shared.pixel] & (measured < _WHOLE)[shared.cell]
    stars = mosaics.whole_stars(grid, shared, plane.brightness, detail, noise.total, plane.saturated, plane.start_err)
    is_patched = np.bincount(shared.cell[is_patch], shared.area[is_patch], len(filled)) > _PATCHED
    is_patched = (is_patched & (measured < 1 - _PATCHED)).reshape(stars.is_cut.shape)
    shared = shared.only(stars.is_used | is_patch)
    release_memory()
    frames, frame_seconds = (plane.rows[name].to_numpy() for name in ("n_frames", "frame_seconds"))
    weight = np.sqrt(frames * frame_seconds)
    seconds = plane.n_used * frame_seconds[:, None]
    found = projection.coadd(grid, shared, brightness, error, weight[:, None], seconds)
    is_seen = np.isfinite(found.brightness)
    shares = mosaics.shares(shared, weight, is_seen.size)
    pattern = np.broadcast_to(noise.pattern, detail.shape).reshape(-1)

    def mapped(values: Floats) -> Floats:
        return (shares @ np.nan_to_num(values).reshape(-1))[is_seen.reshape(-1)]

    marks = {
        Problem.SATURATED: stars.is_saturated[is_seen],
        Problem.DEAD_PIXELS: (stars.is_cut | is_patched)[is_seen],
        # A lone frame was compared with no other.
        Problem.GLITCHES: (found.coverage[is_seen] < 1.5 * frame_seconds.max()) & (frames.max() == 1),
    }
    return {
        **plane.rows.select(pl.col(planes.PLANE).first(), mean_angle("roll")).row(0, named=True),
        **projection.cell_columns(grid, is_seen),
        "brightness": found.brightness[is_seen],
        "brightness_err": found.error[is_seen],
        "pixel_rms": found.rms[is_seen],
        "sum_err": found.sum_error[is_seen],
        "coverage": found.coverage[is_seen],
        "filled": filled[is_seen.reshape(-1)],
        "flux": found.brightness[is_seen] * grid.cell**2 * MJY_PER_SQUARE_ARCSEC,
        "memory_err": mapped(plane.memory_err),
        "start_err": mapped(plane.start_err),
        "pattern_err": np.sqrt(mapped(shares.sum(axis=0) * pattern**2)),
        "problems": _cell_problems(plane.problems, marks),
    }


def _summary(inputs: Inputs, plane: planes.Plane, cells: Columns, cell: float) -> Columns:
    band = plane.rows.row(0, named=True)
    step, growth = beams.growth(planes.optical_beam(inputs, band), band["pfov"], cell)
    is_saturated = cells["problems"].str.contains(Problem.SATURATED).any()
    problems = listed(plane.problems | seen({Problem.SATURATED: is_saturated}))
    return band | {"growth_step": step, "growth": growth[None], "problems": problems}


def project(inputs: Inputs) -> Outputs:
    """From `cam_images` to `cam_maps`, with a plane for each filter, wavelength, lens and polariser."""
    settings = inputs.settings(MapsSettings)
    if not (given := planes.read(inputs)):
        return {table.name: stacked(table, []) for table in (MAPS, PLANES)}
    counts = [len(plane.rows) for plane in given]
    if differenced := planes.is_switched(inputs, given) and settings.subtract_reference:
        given = list(map(planes.differenced, given))
    setups = inputs.table("cam_flats")
    corner_x = images_of(setups, "corner_x")
    corner_y = images_of(setups, "corner_y")
    turn = setups["row_angle"].to_numpy()

    def corners(rows: pl.DataFrame, which: slice | np.ndarray = slice(None)) -> tuple[Floats, Floats]:
        ra, dec, roll = (rows[name].to_numpy()[:, None] for name in ("ra", "dec", "roll"))
        setup = rows["setup"].to_numpy()
        return projection.sky_positions(
            ra, dec, roll + turn[setup, None], corner_x[:, which][setup], corner_y[:, which][setup]
        )

    grids = {}
    for lens, rows in pl.concat(plane.rows for plane in given).partition_by("detector", "pfov", as_dict=True).items():
        angle = 0.0 if settings.up == "north" else (rows["roll"][0] + turn[rows["setup"][0]]) % 360
        grids[lens] = projection.covering(*corners(rows, _OUTLINE), settings.cell or rows["pfov"][0], float(angle))
    maps, summaries = [], []
    for number, plane in enumerate(given):
        grid = grids[plane.rows.select("detector", "pfov").row(0)]
        maps.append({"plane": number, "differenced": differenced, **_cells(plane, grid, *corners(plane.rows))})
        summaries.append({"plane": number, "n_images": counts[number], **_summary(inputs, plane, maps[-1], grid.cell)})
    return {MAPS.name: stacked(MAPS, maps), PLANES.name: stacked(PLANES, summaries)}
