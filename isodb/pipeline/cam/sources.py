"""The step `cam_sources`: the point sources of each filter, from a fit of the beam to the single images."""

from typing import NamedTuple

import numpy as np
import polars as pl

from isodb.algorithms import projection
from isodb.algorithms.arrays import Floats, divide
from isodb.algorithms.cam import backgrounds, beams, sources, stars
from isodb.algorithms.cam.geometry import distance, pixel_areas
from isodb.algorithms.statistics import median
from isodb.engine.step import Inputs, Outputs
from isodb.pipeline.cam import planes
from isodb.pipeline.cam.columns import images_of, stacked
from isodb.pipeline.cam.settings import SourcesSettings
from isodb.schema.cam.instrument import MJY_PER_SQUARE_ARCSEC, SIDE
from isodb.schema.cam.tables import SOURCES
from isodb.schema.problems import Problem, listed
from isodb.schema.values import Row

_FLAT_ERR = (0.003, 0.015)  # the least and the most that is assumed
_WRONG = {Problem.SATURATED, Problem.EXTENDED, Problem.TRANSIENTS}


def _pointings(rows: pl.DataFrame) -> np.ndarray:
    """Numbers the images, alike where they put the sky on the same pixels. A beam switch's visits count apart."""
    if "is_visit" in rows.columns:
        return np.arange(len(rows))
    ra, dec = (rows[name].to_numpy() for name in ("ra", "dec"))
    first = (distance(ra[:, None], dec[:, None], ra, dec) < rows["pfov"][0]).argmax(axis=1)
    return np.unique(first, return_inverse=True)[1]


class _Sky(NamedTuple):
    """What the blank sky of a plane's images shows, in MJy/sr."""

    level: Floats  # of each image, as a column
    detail: Floats  # the images without their smooth sky
    noise: backgrounds.Noise
    side: int  # of the square of pixels whose median is that sky

    @classmethod
    def of(cls, plane: planes.Plane, optical: beams.Optical) -> "_Sky":
        side = min(2 * round(2 * max(optical.element / plane.rows["pfov"][0], 1) + 0.6) + 1, SIDE // 2 - 1)
        detail = plane.brightness - backgrounds.smooth_sky(plane.brightness, side)
        noise = backgrounds.noise(detail, plane.brightness_err, plane.n_used)
        return cls(median(plane.brightness.T)[:, None], detail, noise, side)

    @property
    def flat_err(self) -> float:
        """The relative error of one pixel's flat, which the sky shows if it is bright enough."""
        unseen = np.hypot(self.noise.pattern[:, 0], median(self.noise.frames.T) / 3)
        return float(np.clip(np.nan_to_num(median(divide(unseen, np.abs(self.level[:, 0]))), nan=1), *_FLAT_ERR))


def listing(
    plane: planes.Plane,
    ra: Floats,
    dec: Floats,
    areas: Floats,
    angle: float,
    optical: beams.Optical,
    settings: SourcesSettings,
    flat_err: float | None = None,
) -> list[Row]:
    """The rows of `cam_sources` but for their numbers. Pixels lie at `ra` and `dec`, and have `areas` in arcsec^2.

    `angle` is the position angle of the array's y axis. `flat_err` is for differences, whose sky is gone.
    """
    band = plane.rows.row(0, named=True)
    pfov = band["pfov"]
    grid = projection.Grid(band["ra"], band["dec"], 1.0, angle, 1, 1)
    x, y = (part.astype(np.float32) for part in grid.locate(ra, dec))
    to_flux = (areas * MJY_PER_SQUARE_ARCSEC).astype(np.float32)
    blank = _Sky.of(plane, optical)
    level, detail, noise, side = blank
    layers = (
        plane.brightness - level,
        noise.total,
        np.sqrt(np.maximum(plane.brightness_err**2 - 1.5 * noise.frames**2, 0)),
        plane.change,
        plane.memory_err - median(plane.memory_err.T)[:, None],
        plane.start_err,
    )
    kept = plane.n_used / np.maximum(plane.n_used.max(axis=1, keepdims=True), 1)
    value, total, unrest, change, memory_err, start_err = (values * to_flux for values in layers)
    images = stars.Images(x, y, value, total, unrest, kept, change, memory_err, start_err, plane.saturated, pfov)
    flat_err = flat_err or blank.flat_err
    is_switched = "is_visit" in plane.rows.columns
    context = sources.Context(_pointings(plane.rows), plane.rows["n_frames"].to_numpy(), flat_err, is_switched, side)
    found = sources.find(images, detail * to_flux, context, optical, settings.sigmas, settings.most)
    places = grid.wcs().wcs_pix2world(np.reshape([source.star.place for source in found], (-1, 2)), 0) if found else []
    rows = []
    for source, place in zip(found, places, strict=True):
        star, fit = source.star, source.star.fit
        problems = source.problems | plane.problems
        sky = level[star.window.image, 0] + fit.background / star.window.of(to_flux)
        measured = {
            "ra": place[0],
            "dec": place[1],
            "position_err": max(fit.x_err, fit.y_err) or None,
            "flux": star.flux,
            "flux_err": source.flux_err,
            "flux_sys_err": source.flux_sys_err,
            "significance": source.significance,
            "background": float(median(sky)),
            "n_images": int(star.used.sum()),
            "n_pointings": source.n_pointings,
            "chi_square": fit.chi_square / max(fit.freedom, 1),
            "valid": not problems & _WRONG,
            "problems": listed(problems),
        }
        rows.append(band | measured)
    return rows


def extract(inputs: Inputs) -> Outputs:
    """From `cam_images` to `cam_sources` in mJy, for each filter that was used without a polariser."""
    found: list[Row] = []
    chosen = [
        plane
        for plane in planes.read(inputs)
        if "CVF" not in plane.rows["filter"][0] and plane.rows["polariser"][0] is None
    ]
    if chosen:
        positions = inputs.table("cam_images", ["pixel_ra", "pixel_dec"])
        setups = inputs.table("cam_flats")
        areas = pixel_areas(images_of(setups, "corner_x"), images_of(setups, "corner_y"))
    for plane in chosen:
        beam = plane.rows["beam"]
        optical = planes.optical_beam(inputs, plane.rows.row(0, named=True))
        flat_err = None
        # Without both fields there is nothing to subtract, which is for the maps to refuse.
        if (beam > 0).any() and (beam == 0).any():
            flat_err = _Sky.of(plane, optical).flat_err
            plane = planes.differenced(plane, together=False)
            plane = plane._replace(rows=plane.rows.with_columns(is_visit=True))
        first = plane.rows.row(0, named=True)
        ra, dec = (images_of(positions.take(plane.rows["row"].to_numpy()), name) for name in positions.column_names)
        angle = first["roll"] + setups["row_angle"][first["setup"]].as_py()
        settings = inputs.settings(SourcesSettings)
        found += listing(plane, ra, dec, areas[plane.rows["setup"]], angle, optical, settings, flat_err)
    columns = {name: pl.Series([row.get(name, number) for number, row in enumerate(found)]) for name in SOURCES.names}
    return {SOURCES.name: stacked(SOURCES, [columns] if found else [])}
