"""Where the images' pixels lie on the sky, with the offset that a star of known position shows."""

from typing import NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa

from isodb.algorithms import projection
from isodb.algorithms.arrays import Floats
from isodb.algorithms.cam.geometry import Optics, distance
from isodb.engine.step import Inputs
from isodb.errors import InputError
from isodb.pipeline.cam import planes, sources
from isodb.pipeline.cam.columns import mask_of
from isodb.pipeline.cam.settings import SourcesSettings
from isodb.schema.values import Columns, Row

_WORST_PIXELS, _WORST_ARCSEC = 3, 3.0  # the largest error of a position (ISO Handbook II, section 8.1)
_TRIED_SETUPS = 6
_RIVAL = 0.5  # of the brightest source's flux, from which another might be the star


class _Setup(NamedTuple):
    images: Columns
    optics: Optics

    def sky(self, offset: Floats) -> Columns:
        """The columns of positions, for pointings that are moved by these arcsec to the east and the north."""
        ra, dec, roll = (self.images[name].to_numpy() for name in ("ra", "dec", "roll"))
        if offset.any():
            ra, dec = projection.sky_positions(ra, dec, 0.0, -offset[0], offset[1])
        pixel_ra, pixel_dec = self.optics.sky(ra, dec, roll)
        return {"ra": ra, "dec": dec, "pixel_ra": pixel_ra, "pixel_dec": pixel_dec}


def _near(inputs: Inputs, setup: _Setup, star: Row, radius: float) -> list[Row]:
    """The sources of one setup within `radius` arcsec of the star, the brightest first."""
    images, optics = setup
    rows = pl.DataFrame({name: values for name, values in images.items() if isinstance(values, pl.Series)})
    saturated = mask_of(pa.table({"saturated": images["saturated"]}), "saturated")
    plane = planes.Plane(rows, *(images[name] for name in planes.Plane._fields[1:-1]), saturated)  # type: ignore[call-arg]
    sky = setup.sky(np.zeros(2))
    areas = np.broadcast_to(optics.areas(), saturated.shape)
    optical = planes.optical_beam(inputs, rows.row(0, named=True))
    angle = rows["roll"][0] + optics.row_angle
    found = sources.listing(plane, sky["pixel_ra"], sky["pixel_dec"], areas, angle, optical, SourcesSettings())
    return [row for row in found if distance(row["ra"], row["dec"], star["ra"], star["dec"]) <= radius]


def _offset(inputs: Inputs, setups: list[_Setup], star: Row) -> Floats:
    """From the setup of one lens in which the star is clearest."""
    pfov = setups[0].optics.pfov
    radius = _WORST_PIXELS * pfov + _WORST_ARCSEC
    tried = (_near(inputs, setup, star, radius) for setup in setups[:: -(-len(setups) // _TRIED_SETUPS)])
    found = max(tried, key=lambda rows: rows[0]["significance"] if rows else 0)
    where = f"within {radius:g} arcsec of the star of calibration cam_stars, through the {pfov:g} arcsec lens"
    if not found:
        raise InputError(f"no source lies {where}")
    if len(found) > 1 and found[1]["flux"] > _RIVAL * found[0]["flux"]:
        raise InputError(f"two sources of like brightness lie {where}; list a star that stands alone")
    x, y = projection.Grid(found[0]["ra"], found[0]["dec"], 1.0, 0.0, 1, 1).locate(star["ra"], star["dec"])
    return np.array([-x, y])


def placed(inputs: Inputs, images: list[Columns], lenses: list[Optics]) -> list[Columns]:
    """The images of each setup with their positions. The lens wheel shifts the field, so each lens has an offset."""
    setups = list(map(_Setup, images, lenses))
    keys = [tuple(own[name][0] for name in ("detector", "pfov", "lens")) for own in images]
    offsets = dict.fromkeys(keys, np.full(2, np.nan))
    for star in inputs.calibration("cam_stars").to_pylist()[-1:]:
        for key in offsets:
            offsets[key] = _offset(inputs, [own for own, its in zip(setups, keys, strict=True) if its == key], star)
    return [
        {**setup.images, **setup.sky(np.nan_to_num(offset)), "offset_east": offset[0], "offset_north": offset[1]}
        for setup, offset in zip(setups, map(offsets.__getitem__, keys), strict=True)
    ]
