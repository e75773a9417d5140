"""Calibrated maps on the natural grid, with and without the transient correction (sections 2.1 and 4)."""

import numpy as np
import polars as pl

from isodb.algorithms.pht import maps, sweeps
from isodb.algorithms.pht.plateaus import bit, has, scaled
from isodb.algorithms.projection import Grid, Overlaps
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.pipeline.frames import frame
from isodb.pipeline.pht import corrections
from isodb.pipeline.pht.aap import flat_factors, footprints, to_brightness
from isodb.pipeline.pht.calibration import Calibration, pixel_index
from isodb.pipeline.pht.frames import Measurement, by_measurement, mark, stored
from isodb.pipeline.pht.maps import cells
from isodb.pipeline.pht.p32.response import responsivities
from isodb.pipeline.pht.p32.settings import P32MapsSettings
from isodb.pipeline.pht.p32.solution import for_pixels
from isodb.pipeline.pht.photometry import deselected
from isodb.pipeline.pht.problems import judged
from isodb.pipeline.pht.settings import Pixels
from isodb.pipeline.pht.sources import optics_of, source
from isodb.pipeline.pht.spd import to_power
from isodb.schema.pht.instrument import Correction, Status
from isodb.schema.pht.p32 import Solved
from isodb.schema.pht.tables import MAP_SOURCES, MAPS
from isodb.schema.problems import Problem, seen

_MOST_OVERRULED = 0.02  # of the chopper's records


def _placed(inputs: Inputs, cal: Calibration, measurement: Measurement, plateaus: pl.DataFrame) -> pl.DataFrame:
    """The chosen pixels' solutions on target, each at its place."""
    solved = frame(inputs.table("p32_solution")).filter(measurement=measurement.measurement)
    rows = for_pixels(plateaus, measurement).hstack(solved.drop("measurement", "pixel", "plateau"))
    rows = rows.filter("on_target", ~pl.col("pixel").is_in(deselected(inputs.settings(Pixels), measurement)))
    y, z, size = (values[pixel_index(rows)] for values in footprints(cal, measurement))
    rows = rows.with_columns(pl.col("y") + y, pl.col("z") + z, size=size, pointed=True)
    ra, dec = maps.on_sky(*rows.select("reference_ra", "reference_dec", "roll", "y", "z").to_numpy().T)
    return rows.with_columns(ra=ra, dec=dec)


def _brightness(
    inputs: Inputs, cal: Calibration, measurement: Measurement, rows: pl.DataFrame, response: pl.DataFrame
) -> pl.DataFrame:
    """What PIA does from the SCP level on."""
    settings = inputs.settings(P32MapsSettings)
    pixel = pixel_index(rows)
    if settings.signal_linearity:
        rows = corrections.signal_linearity(rows, cal, measurement)
    if settings.vignetting:
        factors = corrections.vignetting(cal, measurement, pixel, rows["chopper_offset"].to_numpy())
        rows = mark(scaled(rows, *factors), Correction.VIGNETTING)
    rows = scaled(to_power(rows, cal, measurement, response), to_brightness(cal, measurement)[pixel])
    if settings.flat_field != "none":
        rows = mark(scaled(rows, flat_factors(rows, measurement, settings)), Correction.FLAT_FIELD)
    return rows.drop_nulls("value")


def _problems(inputs: Inputs, cal: Calibration, measurement: Measurement, plateaus: pl.DataFrame) -> set[Problem]:
    """Those of the whole map."""
    favoured = frame(inputs.table("p32_fits")).filter(measurement=measurement.measurement)["favoured_sign"][0]
    is_overruled = plateaus["n_rephased"].sum() > _MOST_OVERRULED * int(plateaus["n_readouts"].sum())
    signs = {
        Problem.CHOPPER: is_overruled or plateaus["slipped"].any(),
        Problem.POOR_FIT: favoured and favoured not in cal.rows("p32_transients", measurement)["tau12_sign"],
    }
    return seen(signs)


def _map(
    inputs: Inputs, cal: Calibration, measurement: Measurement, plateaus: pl.DataFrame
) -> tuple[pl.DataFrame, ...]:
    rows = _placed(inputs, cal, measurement, plateaus)
    response = responsivities(inputs, cal, measurement, rows)
    step = float(np.median(np.diff(plateaus["chopper_offset"].unique().sort())))
    pitch = float(np.diff(np.unique(np.round(footprints(cal, measurement)[1]))).max())
    # The map's x runs against Y.
    across = sweeps.fit_axis(-rows["y"].to_numpy(), step)
    up = sweeps.fit_rows(rows["z"].to_numpy(), pitch)
    width = int(across.nearest(-rows["y"].to_numpy()).max()) + 1
    height = int(up.nearest(rows["z"].to_numpy()).max()) + 1
    reference: tuple[float, float, float] = rows.select("reference_ra", "reference_dec", "roll").row(0)
    middle = (-across.first - across.spacing * (width - 1) / 2, up.first + up.spacing * (height - 1) / 2)
    ra, dec = maps.on_sky(*reference, np.array(middle[0]), np.array(middle[1]))
    grid = Grid(float(ra), float(dec), across.spacing, reference[2], width, height, up.spacing)

    def cell_of(own: pl.DataFrame) -> np.ndarray:
        x = across.nearest(-own["y"].to_numpy())
        y = up.nearest(own["z"].to_numpy())
        return y.clip(0, height - 1) * width + x.clip(0, width - 1)

    images, sources = {}, []
    for name, quantity in (("map", "illumination"), ("uncorrected", "signal")):
        level = rows.with_columns(
            value=pl.when(pl.col("valid") | (name != "map")).then(quantity),
            error=f"{quantity}_err",
            offset_err=0.0,
            model_err=pl.col("model_err").fill_null(0) * (name == "map"),
            scale_err=0.0,
            drift=0.0,
            status=bit(has("status", Solved.NOT_CONVERGED), Status.DRIFTING)
            | bit(has("status", Solved.POOR_FIT), Status.POOR_FIT),
            corrections=pl.col("corrections") | int(Correction.TRANSIENT) * (name == "map"),
        )
        views = sweeps.mean_views(
            _brightness(inputs, cal, measurement, level, response), inputs.settings(P32MapsSettings).errors == "views"
        )
        if views.is_empty():
            raise InputError(f"no plateau of {measurement} has a valid solution and a responsivity")
        shared = Overlaps(np.arange(len(views)), cell_of(views), np.ones(len(views)))
        images[name] = maps.coadd(grid, shared, views)
        ra, dec = maps.on_sky(*reference, views["y"].to_numpy(), views["z"].to_numpy())
        views = views.with_columns(ra=ra, dec=dec, part=0)
        if name == "map":
            saturated = rows.filter(has("status", Solved.SATURATED), ~pl.col("valid"))
            lost = saturated.join(views, on=["pixel", "direction"], how="anti").select(
                "ra", "dec", status=int(Status.SATURATED)
            )
            optics = optics_of(cal, measurement, rows["size"][0])._replace(is_integrated=True)
            found = source(inputs, measurement, grid, pl.concat([views, lost], how="diagonal_relaxed"), optics)
            problems = _problems(inputs, cal, measurement, plateaus)
            sources += [pl.DataFrame([judged(row, problems)]) for row in found.to_dicts()]
        elif len(found := source(inputs, measurement, grid, views, None)):
            sources.append(found.with_columns(method=pl.lit(name)))
    viewed = np.bincount(cell_of(rows), minlength=width * height).reshape(height, width) > 0
    more = {"uncorrected": images["uncorrected"].brightness, "uncorrected_err": images["uncorrected"].error}
    more["unsolved"] = viewed & (images["map"].coverage == 0)
    return cells(grid, images["map"], measurement, **more), *sources


def project(inputs: Inputs) -> Outputs:
    """From `p32_solution` to `pht_maps` in MJy/sr, and the source's flux with and without the correction."""
    cal = Calibration(inputs)
    images = []
    sources = []
    seen = set()
    for measurement, plateaus in by_measurement(inputs, "p32_plateaus"):
        if (key := (measurement.filter, measurement.polariser)) in seen:
            raise InputError(f"{measurement} maps {measurement.filter} again; give each map an observation of its own")
        seen.add(key)
        image, *found = _map(inputs, cal, measurement, plateaus)
        images.append(image)
        sources += found
    return {MAPS.name: stored(MAPS, images), MAP_SOURCES.name: stored(MAP_SOURCES, sources)}
