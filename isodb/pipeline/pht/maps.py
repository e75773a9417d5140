"""Maps of rasters and of sparse pointings, and the source on each (section 5.5)."""

from typing import Any

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Floats
from isodb.algorithms.pht import maps
from isodb.algorithms.pht.plateaus import INHERITED, RESPONSE_ERRORS
from isodb.algorithms.projection import Grid, Map
from isodb.errors import InputError
from isodb.pipeline.pht.frames import Measurement, by_measurement, stored
from isodb.pipeline.pht.links import linked, links
from isodb.pipeline.pht.photometry import deselected, final_rows
from isodb.pipeline.step import Inputs, Outputs
from isodb.schema import maps as layout
from isodb.schema.pht_instrument import FILTERS, Correction, Status
from isodb.schema.pht_tables import MAP_SOURCES, MAPS

_LEAST_RADIUS = 1.5  # pixels: a point source spills over a smaller circle
_DEFAULT_RADIUS = 2 / 3  # of the way to the map's nearest edge


def cells(grid: Grid, image: Map, measurement: Measurement, **more: Floats) -> pl.DataFrame:
    y, x = np.indices(image.brightness.shape)
    ra, dec = grid.centres()
    planes: dict[str, Any] = {
        "x": x,
        "y": y,
        "ra": ra,
        "dec": dec,
        "brightness": image.brightness,
        "brightness_err": image.error,
    }
    planes |= {"coverage": image.coverage, **more}
    constants = measurement.setup | {column.name: value for column, value in zip(layout.GRID, grid, strict=True)}
    rows = pl.DataFrame({name: plane.ravel() for name, plane in planes.items()})
    return rows.with_columns(**{name: pl.lit(value) for name, value in constants.items()})


def source(inputs: Inputs, measurement: Measurement, grid: Grid, samples: pl.DataFrame) -> pl.DataFrame:
    """A row of `pht_map_sources`, for a circle around the target; none if the map leaves no room for it."""
    aim = (inputs.facts["ra"], inputs.facts["dec"])
    ra, dec = (grid.ra, grid.dec) if None in aim else aim
    plane, size = Grid(ra, dec, 1.0, samples["roll"][0], 1, 1), samples["size"][0]
    x, y = plane.locate(samples["ra"].to_numpy(), samples["dec"].to_numpy())
    room = min(-x.min(), x.max(), -y.min(), y.max()) + size / 2
    radius = inputs.parameters["radius"] or _DEFAULT_RADIUS * room
    found = maps.measure(samples["value"].to_numpy(), x, y, samples["exposure"].to_numpy(), size, radius)
    if found is None:
        return pl.DataFrame()
    if not inputs.parameters["radius"] and radius < _LEAST_RADIUS * size:
        found = found._replace(complete=False)
    samples = samples.with_columns(weight=found.weights).filter(pl.col("weight") != 0)
    weight = pl.col("weight")
    # A pixel's error of responsivity and of dark is common to all its samples.
    common = samples.group_by("part", "pixel").agg(
        (pl.col(RESPONSE_ERRORS) * weight * pl.col("value")).sum(), offset=(weight * pl.col("offset_err")).sum()
    )
    flux = samples["weight"].dot(samples["value"]) or 0.0
    noise = np.linalg.norm(np.append(samples["weight"] * samples["error"], common.select(RESPONSE_ERRORS).to_numpy()))
    scale = flux * samples["scale_err"].to_numpy().mean()
    ra, dec = plane.wcs().wcs_pix2world(*found.centroid, 0)
    row = {
        **measurement.setup,
        **{"measurement": measurement.measurement, "method": "map", "diameter": 2 * radius, "subtracted": True},
        **{"flux": flux, "flux_err": noise, "aperture_flux": flux, "background": found.background},
        "flux_sys_err": np.linalg.norm(np.append(common["offset"], scale)),
        **{name: 1e-6 * own / found.solid_angle for name, own in (("brightness", flux), ("brightness_err", noise))},
        **{"ra": float(ra), "dec": float(dec), "calibration": samples["calibration"][0], "valid": found.complete},
        "wavelength": FILTERS[measurement.detector][str(measurement.filter)],
        "status": samples["status"].bitwise_or() & INHERITED | Status.INCOMPLETE * (not found.complete),  # type: ignore[operator]
        "corrections": samples["corrections"].bitwise_or() | int(Correction.BACKGROUND),  # type: ignore[operator]
    }
    return pl.DataFrame([row])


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
        rows = final_rows(rows, None).filter(~pl.col("pixel").is_in(deselected(inputs.parameters, measurement)))
        groups.setdefault(tuple(measurement.setup.values()), []).append((measurement, rows.drop_nulls("ra")))
    return groups


def project(inputs: Inputs) -> Outputs:
    given, images, sources = inputs.parameters, [], []
    for members in _members(inputs).values():
        measurement = members[0][0]
        samples = pl.concat(rows.with_columns(part=number) for number, (_, rows) in enumerate(members))
        if samples["beam"].n_unique() > 1:
            raise InputError(f"only some parts of the {measurement.filter} map have had a background subtracted")
        if samples["value"].null_count() == len(samples):
            raise InputError(f"no plateau of the {measurement.filter} map is valid")
        by_overlap = bool(samples["pointed"].any()) or len(members) > 1
        samples = samples.drop_nulls("value")
        grid, shared = maps.lay_out(samples, given["cell"], given["north_up"], by_overlap)
        image = maps.coadd(grid, shared, samples)
        images.append(cells(grid, image, measurement))
        if measurement.is_raster:
            sources.append(source(inputs, measurement, grid, samples))
    return {MAPS.name: stored(MAPS, images), MAP_SOURCES.name: stored(MAP_SOURCES, sources)}
