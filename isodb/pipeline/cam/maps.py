"""The step `cam_maps`: mosaics, beam-switch differences and the planes of CVF scans (section 8)."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl

from isodb.algorithms import projection
from isodb.algorithms.arrays import Floats
from isodb.algorithms.cam import differences
from isodb.algorithms.cam.geometry import best_share, distance, pixel_overlaps
from isodb.errors import InputError
from isodb.pipeline.cam.columns import images_of, mean_angle, scalars_of, stacked
from isodb.pipeline.step import Inputs, Outputs
from isodb.schema import maps
from isodb.schema.cam import MAPS, MJY_PER_SQUARE_ARCSEC, SIDE

_PLANE = ("detector", "pfov", "wavelength", "filter", "polariser")
_SAME_POINTING = 0.1  # pixels
_OUTLINE = np.flatnonzero(np.pad(np.zeros((SIDE - 1,) * 2), 1, constant_values=1))


class _Images(NamedTuple):
    rows: pl.DataFrame  # `row` leads into the others
    brightness: Floats
    error: Floats
    n_used: Floats


def _differenced(images: _Images) -> _Images:
    """For each pointing on the source, the mean of its images minus the reference fields."""
    rows, found = [], []
    for own in images.rows.partition_by(_PLANE):
        brightness, error, n_used = (values[own["row"]] for values in images[1:])
        ra, dec, frames, setup = (own[name].to_numpy() for name in ("ra", "dec", "n_frames", "setup"))
        middle = (own["time"] + own["n_frames"] * own["frame_seconds"] / 2).to_numpy()
        is_reference = own["beam"].to_numpy() > 0
        if is_reference.all() or not is_reference.any():
            raise InputError(
                f"its beam switch has no {'source' if is_reference.all() else 'reference'} field in "
                f"{own['filter'][0]}: check the column `beam`, or turn cam_maps.subtract_reference off"
            )
        left = ~is_reference
        while left.any():
            first = int(left.argmax())
            here = left & (distance(ra, dec, ra[first], dec[first]) <= _SAME_POINTING * own["pfov"][0])
            here &= setup == setup[first]
            weights = differences.beam_weights(middle, here, is_reference, frames)
            found.append((*differences.weighted_sum(weights, brightness, error), n_used[here].sum(axis=0)))
            rows.append(own[first])
            left &= ~here
    return _Images(pl.concat(rows).drop("row").with_row_index("row"), *map(np.array, zip(*found, strict=True)))


def cell_columns(grid: projection.Grid, seen: Any) -> dict[str, Any]:
    """The columns of `schema.maps` that say where the cells are."""
    y, x = np.nonzero(seen)
    ra, dec = grid.wcs().wcs_pix2world(x, y, 0)
    return {"x": x, "y": y, "ra": ra, "dec": dec, **dict(zip((c.name for c in maps.GRID), grid, strict=True))}


def _plane(images: _Images, own: pl.DataFrame, grid: projection.Grid, ra: Floats, dec: Floats) -> dict[str, Any]:
    brightness, error, n_used = (values[own["row"]] for values in images[1:])
    shared = pixel_overlaps(grid, ra, dec)
    seconds = n_used * own["frame_seconds"].to_numpy()[:, None]
    found = projection.coadd(grid, shared, brightness, error, np.sqrt(seconds), seconds)
    seen = found.coverage > 0
    return {
        **own.select(pl.col(_PLANE).first(), mean_angle("roll")).row(0, named=True),
        **cell_columns(grid, seen),
        **{"brightness": found.brightness[seen], "brightness_err": found.error[seen], "pixel_rms": found.rms[seen]},
        **{"sum_err": found.sum_error[seen], "coverage": found.coverage[seen]},
        "filled": best_share(shared, np.isfinite(brightness), seen.size).reshape(seen.shape)[seen],
        "flux": found.brightness[seen] * grid.cell**2 * MJY_PER_SQUARE_ARCSEC,
    }


def project(inputs: Inputs) -> Outputs:
    if not inputs.has("cam_images"):
        return {MAPS.name: stacked(MAPS, [])}
    arrays = ("brightness", "brightness_err", "n_used")
    scalars = ("setup", "time", "n_frames", "frame_seconds", "ra", "dec", "roll", "beam", *_PLANE)
    table, setups = inputs.table("cam_images", [*scalars, *arrays]), inputs.table("cam_flats")
    images = _Images(scalars_of(table), *(images_of(table, name) for name in arrays))
    is_switched = inputs.facts["aot"] == "C03" or (images.rows["beam"] > 0).any()
    if differenced := is_switched and inputs.parameters["subtract_reference"]:
        images = _differenced(images)
    corner_x, corner_y, turn = (
        images_of(setups, "corner_x"),
        images_of(setups, "corner_y"),
        setups["row_angle"].to_numpy(),
    )

    def corners(rows: pl.DataFrame, which: Any = slice(None)) -> tuple[Floats, Floats]:
        ra, dec, roll = (rows[name].to_numpy()[:, None] for name in ("ra", "dec", "roll"))
        setup = rows["setup"].to_numpy()
        return projection.sky_positions(
            ra, dec, roll + turn[setup, None], corner_x[:, which][setup], corner_y[:, which][setup]
        )

    planes: list[dict[str, Any]] = []
    for rows in images.rows.sort(_PLANE, maintain_order=True).partition_by("detector", "pfov"):  # share a grid
        angle = 0.0 if inputs.parameters["up"] == "north" else (rows["roll"][0] + turn[rows["setup"][0]]) % 360
        grid = projection.covering(*corners(rows, _OUTLINE), inputs.parameters["cell"] or rows["pfov"][0], float(angle))
        for own in rows.partition_by(_PLANE):
            planes.append(
                {"plane": len(planes), "differenced": differenced, **_plane(images, own, grid, *corners(own))}
            )
    return {MAPS.name: stacked(MAPS, planes)}
