"""Maps of rasters and of sparse pointings, and the source on each (section 5.5)."""

from typing import Any

import numpy as np
import polars as pl

from isodb.algorithms.pht import maps
from isodb.algorithms.pht.plateaus import has
from isodb.algorithms.projection import Grid, Map, Overlaps, cell_columns
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.pipeline.pht.calibration import Calibration
from isodb.pipeline.pht.frames import Measurement, by_measurement, stored
from isodb.pipeline.pht.links import linked, links
from isodb.pipeline.pht.photometry import deselected, final_rows
from isodb.pipeline.pht.settings import MapsSettings, Pixels
from isodb.pipeline.pht.sources import optics_of, source
from isodb.schema.pht.instrument import Status
from isodb.schema.pht.tables import MAP_SOURCES, MAPS

_MASKED = 0.1  # of a cell, covered by saturated plateaus


def cells(grid: Grid, image: Map, measurement: Measurement, **more: np.ndarray) -> pl.DataFrame:
    """Rows of `pht_maps` for every cell. `more` has further images (height, width), by their column's name."""
    planes = {"brightness": image.brightness, "brightness_err": image.error, "coverage": image.coverage, **more}
    places = cell_columns(grid, np.ones(image.brightness.shape, bool))
    rows = pl.DataFrame(places | {name: plane.ravel() for name, plane in planes.items()})
    return rows.with_columns(**{name: pl.lit(value) for name, value in measurement.setup.items()})


def _members(inputs: Inputs) -> dict[tuple[Any, ...], list[tuple[Measurement, pl.DataFrame]]]:
    """By setup: the rasters or, where links make a sparse map, all sky measurements on both sides."""
    own = list(by_measurement(inputs, "pht_aap", "brightness"))
    joined = links(inputs, "map")
    numbers = {link["measurement"] for link in joined}
    found = {
        (inputs.tdt, m.measurement): (m, rows) for m, rows in own if m.is_raster or numbers & {None, m.measurement}
    }
    for link in joined:
        found |= {
            (link["other_tdt"], m.measurement): (m, rows) for m, rows in linked(inputs, link, "pht_aap", "brightness")
        }
    groups: dict[tuple[Any, ...], list[tuple[Measurement, pl.DataFrame]]] = {}
    for (tdt, _), (measurement, rows) in found.items():
        if measurement.detector == "S":
            continue
        if rows["ra"].null_count() == len(rows):
            raise InputError(
                f"{measurement} of {tdt} has no place on the sky: a map needs measured pointing or ATTRA, ATTDEC and "
                "INSTROLL, and calibration pht_pixels or pht_apertures"
            )
        rows = final_rows(rows, None).filter(~pl.col("pixel").is_in(deselected(inputs.settings(Pixels), measurement)))
        groups.setdefault(tuple(measurement.setup.values()), []).append((measurement, rows.drop_nulls("ra")))
    return groups


def project(inputs: Inputs) -> Outputs:
    """From `pht_aap` to `pht_maps` in MJy/sr, and the flux of the source on each raster."""
    settings = inputs.settings(MapsSettings)
    images = []
    sources = []
    for members in _members(inputs).values():
        measurement = members[0][0]
        samples = pl.concat(rows.with_columns(part=number) for number, (_, rows) in enumerate(members))
        if samples["beam"].n_unique() > 1:
            raise InputError(f"only some parts of the {measurement.filter} map have had a background subtracted")
        if samples["value"].null_count() == len(samples):
            raise InputError(f"no plateau of the {measurement.filter} map is valid")
        by_overlap = bool(samples["pointed"].any()) or len(members) > 1
        valid = samples.drop_nulls("value")
        is_saturated = pl.col("value").is_null() & has("status", Status.SATURATED)
        seen = pl.concat([valid, samples.filter(is_saturated)])
        grid, shared = maps.lay_out(seen, settings.cell, settings.north_up, by_overlap)
        is_valid = shared.pixel < len(valid)
        image = maps.coadd(grid, Overlaps(shared.pixel[is_valid], shared.cell[is_valid], shared.area[is_valid]), valid)
        lost = np.bincount(shared.cell[~is_valid], shared.area[~is_valid], image.brightness.size) > _MASKED
        images.append(cells(grid, image, measurement, **({} if is_valid.all() else {"unsolved": lost})))
        if measurement.is_raster:
            optics = optics_of(Calibration(inputs), measurement, samples["size"][0])
            sources.append(source(inputs, measurement, grid, samples.with_columns(model_err=0.0), optics))
    return {MAPS.name: stored(MAPS, images), MAP_SOURCES.name: stored(MAP_SOURCES, sources)}
