"""Calibrated maps on the natural grid, with and without the transient correction (sections 2.1 and 4)."""

import numpy as np
import polars as pl

from isodb.algorithms import projection
from isodb.algorithms.pht import maps, sweeps
from isodb.algorithms.pht.plateaus import RESPONSE_ERRORS, bit, has, scaled
from isodb.algorithms.projection import Grid, Overlaps
from isodb.errors import InputError
from isodb.pipeline.frames import frame
from isodb.pipeline.pht import corrections
from isodb.pipeline.pht.aap import flat_factors, footprints, to_brightness
from isodb.pipeline.pht.calibration import Calibration, pixel_index
from isodb.pipeline.pht.frames import Measurement, by_measurement, mark, stored
from isodb.pipeline.pht.maps import cells, source
from isodb.pipeline.pht.p32.response import responsivities
from isodb.pipeline.pht.p32.solution import for_pixels
from isodb.pipeline.pht.photometry import deselected
from isodb.pipeline.pht.spd import to_power
from isodb.pipeline.step import Inputs, Outputs
from isodb.schema.p32 import Solved
from isodb.schema.pht_instrument import Correction, Status
from isodb.schema.pht_tables import MAP_SOURCES, MAPS

_VALUE = pl.col("value")


def _placed(inputs: Inputs, cal: Calibration, measurement: Measurement, plateaus: pl.DataFrame) -> pl.DataFrame:
    """The chosen pixels' solutions on target, each at its place."""
    solved = frame(inputs.table("p32_solution")).filter(measurement=measurement.measurement)
    rows = for_pixels(plateaus, measurement).hstack(solved.drop("measurement", "pixel", "plateau"))
    rows = rows.filter("on_target", ~pl.col("pixel").is_in(deselected(inputs.parameters, measurement)))
    y, z, size = (values[pixel_index(rows)] for values in footprints(cal, measurement))
    rows = rows.with_columns(pl.col("y") + y, pl.col("z") + z, size=size, pointed=True)
    ra, dec = maps.on_sky(*rows.select("reference_ra", "reference_dec", "roll", "y", "z").to_numpy().T)
    return rows.with_columns(ra=ra, dec=dec)


def _brightness(
    inputs: Inputs, cal: Calibration, measurement: Measurement, rows: pl.DataFrame, response: pl.DataFrame
) -> pl.DataFrame:
    """What PIA does from the SCP level on."""
    given, pixel = inputs.parameters, pixel_index(rows)
    if given["signal_linearity"]:
        rows = corrections.signal_linearity(rows, cal, measurement)
    if given["vignetting"]:
        factors = corrections.vignetting(cal, measurement, pixel, rows["chopper_offset"].to_numpy())
        rows = mark(scaled(rows, *factors), Correction.VIGNETTING)
    rows = scaled(to_power(rows, cal, measurement, response), to_brightness(cal, measurement)[pixel])
    if given["flat_field"] != "none":
        rows = mark(scaled(rows, flat_factors(rows, measurement, given)), Correction.FLAT_FIELD)
    return rows.drop_nulls("value")


def _views(rows: pl.DataFrame, from_scatter: bool) -> pl.DataFrame:
    """The mean of each pixel's views of a direction. Their scatter tells more of the error than the read noise does."""
    weight = pl.col("exposure") / pl.col("exposure").sum()
    mean, n = (weight * _VALUE).sum(), pl.len()
    noise = ((weight * pl.col("error")) ** 2).sum().sqrt()
    scatter = (((weight * (_VALUE - mean)) ** 2).sum() * n / (n - 1)).sqrt()
    return rows.group_by("pixel", "direction", maintain_order=True).agg(
        pl.col("y", "z", "offset_err", "scale_err", *RESPONSE_ERRORS).mean(),
        pl.col("reference_ra", "reference_dec", "roll", "size", "calibration").first(),
        pl.col("status", "corrections").bitwise_or(),
        pl.col("exposure").sum(),
        value=mean,
        error=pl.when((n > 2) & from_scatter).then(scatter).otherwise(noise),
    )


def _map(
    inputs: Inputs, cal: Calibration, measurement: Measurement, plateaus: pl.DataFrame
) -> tuple[pl.DataFrame, ...]:
    rows = _placed(inputs, cal, measurement, plateaus)
    response = responsivities(inputs, cal, measurement, rows)
    step = float(np.median(np.diff(plateaus["chopper_offset"].unique().sort())))
    pitch = float(np.diff(np.unique(np.round(footprints(cal, measurement)[1]))).max())
    # The map's x runs against Y.
    across, up = sweeps.fit_axis(-rows["y"].to_numpy(), step), sweeps.fit_rows(rows["z"].to_numpy(), pitch)
    width, height = (
        int(across.nearest(-rows["y"].to_numpy()).max()) + 1,
        int(up.nearest(rows["z"].to_numpy()).max()) + 1,
    )
    reference: tuple[float, float, float] = rows.select("reference_ra", "reference_dec", "roll").row(0)
    middle = (-across.first - across.spacing * (width - 1) / 2, up.first + up.spacing * (height - 1) / 2)
    ra, dec = maps.on_sky(*reference, np.array(middle[0]), np.array(middle[1]))
    grid = Grid(float(ra), float(dec), across.spacing, reference[2], width, height)

    def cell_of(own: pl.DataFrame) -> np.ndarray:
        x, y = across.nearest(-own["y"].to_numpy()), up.nearest(own["z"].to_numpy())
        return y.clip(0, height - 1) * width + x.clip(0, width - 1)

    images, sources = {}, []
    for name, quantity in (("map", "illumination"), ("uncorrected", "signal")):
        level = rows.with_columns(
            value=pl.when(pl.col("valid") | (name != "map")).then(quantity),
            error=f"{quantity}_err",
            offset_err=0.0,
            scale_err=0.0,
            status=bit(has("status", Solved.NOT_CONVERGED), Status.DRIFTING)
            | bit(has("status", Solved.POOR_FIT), Status.POOR_FIT),
            corrections=pl.col("corrections") | int(Correction.TRANSIENT) * (name == "map"),
        )
        views = _views(_brightness(inputs, cal, measurement, level, response), inputs.parameters["errors"] == "views")
        if views.is_empty():
            raise InputError(f"no plateau of {measurement} has a valid solution and a responsivity")
        shared = Overlaps(np.arange(len(views)), cell_of(views), np.ones(len(views)))
        images[name] = maps.coadd(grid, shared, views)
        ra, dec = maps.on_sky(*reference, views["y"].to_numpy(), views["z"].to_numpy())
        row = source(inputs, measurement, grid, views.with_columns(ra=ra, dec=dec, part=0))
        sources += [row.with_columns(method=pl.lit(name))] if len(row) else []
    y, x = np.indices((height, width))
    ra, dec = projection.sky_positions(
        *grid[:2], grid.angle, (x - (width - 1) / 2) * grid.cell, (y - (height - 1) / 2) * up.spacing
    )
    viewed = np.bincount(cell_of(rows), minlength=width * height).reshape(height, width) > 0
    more = {"uncorrected": images["uncorrected"].brightness, "uncorrected_err": images["uncorrected"].error}
    more |= {"ra": ra, "dec": dec, "unsolved": viewed & (images["map"].coverage == 0)}
    return cells(grid, images["map"], measurement, **more).with_columns(grid_cell_y=up.spacing), *sources


def project(inputs: Inputs) -> Outputs:
    cal, images, sources, seen = Calibration(inputs), [], [], set()
    for measurement, plateaus in by_measurement(inputs, "p32_plateaus"):
        if (key := (measurement.filter, measurement.polariser)) in seen:
            raise InputError(f"{measurement} maps {measurement.filter} again; give each map an observation of its own")
        seen.add(key)
        image, *found = _map(inputs, cal, measurement, plateaus)
        images.append(image)
        sources += found
    return {MAPS.name: stored(MAPS, images), MAP_SOURCES.name: stored(MAP_SOURCES, sources)}
