"""The map of one parallel or serendipity observation (section 5.14.3)."""

import polars as pl

from isodb.algorithms.lws import sky
from isodb.engine.step import Inputs, Outputs
from isodb.pipeline.frames import rows_of
from isodb.pipeline.lws import optics
from isodb.pipeline.lws.analysis import points
from isodb.pipeline.lws.parallel.settings import MapsSettings
from isodb.schema.lws.parallel import MAPS, POINTINGS, SAMPLES

_COLUMNS = ("utk", "detector", "wavelength", "ra", "dec", "brightness", "brightness_err", "n_samples")


def of_observation(inputs: Inputs) -> Outputs:
    """Pointings enter by their clipped means, and slews sample by sample. The moves within a raster are left out."""
    settings = inputs.settings(MapsSettings)
    slews = rows_of(inputs, SAMPLES).filter("valid", pl.col("pointing").is_null(), mode="serendipity")
    parts = (rows_of(inputs, POINTINGS), slews.with_columns(n_samples=pl.lit(1, pl.Int32)))
    seen = pl.concat(part.select(_COLUMNS) for part in parts).drop_nulls(["ra", "dec"]).sort("utk", maintain_order=True)
    if seen.is_empty():
        return {MAPS.name: {name: [] for name in MAPS.names}}
    ra, dec = seen.select("ra", "dec").row(len(seen) // 2)
    seen = sky.within(seen, ra, dec, min(settings.radius, 1200))
    _, solid_angle = optics.beam(
        inputs.calibration("lws_beam"), points.detector_numbers(seen), seen["wavelength"].to_numpy()
    )
    return {MAPS.name: sky.make_maps(seen.with_columns(solid_angle=solid_angle), settings.cell)}
