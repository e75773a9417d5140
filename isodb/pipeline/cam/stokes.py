"""The step `cam_stokes`: linear polarisation from the maps through three polarisers."""

import numpy as np
import polars as pl

from isodb.algorithms.cam import differences
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.pipeline.cam.columns import calibration, scalars_of, stacked
from isodb.schema.cam.tables import STOKES
from isodb.schema.values import Columns

_Y_AXIS = 90.0  # position angle of the spacecraft's +Y, minus that of +Z, with +X towards the target


def _band(inputs: Inputs, cells: pl.DataFrame) -> Columns:
    planes = cells.unique("plane", keep="first", maintain_order=True)
    known = calibration(inputs, "cam_polarisers").with_columns(pl.col("polariser").round(5))
    planes = planes.join(known, "polariser", "left", maintain_order="left")
    if len(missing := planes.filter(pl.col("transmission").is_null())):
        raise InputError(f"calibration cam_polarisers has nothing for {missing['polariser'][0]:g} degrees")
    angle = (planes["roll"] + _Y_AXIS - planes["polariser"]).to_numpy()
    matrix = differences.polariser_matrix(angle, planes["transmission"].to_numpy(), planes["efficiency"].to_numpy())
    if len(planes) < 3 or np.linalg.cond(matrix) > 100:
        has = ", ".join(f"{value:g}" for value in planes["polariser"])
        raise InputError(
            f"Stokes parameters need three polarisers, and {planes['filter'][0]} has those at {has} degrees"
        )
    cells = cells.filter(pl.len().over("x", "y") == len(planes)).sort("plane", "y", "x")
    brightness, error = (cells[name].to_numpy().reshape(len(planes), -1) for name in ("brightness", "brightness_err"))
    found = differences.stokes(matrix, brightness, error)
    return {
        **cells.head(brightness.shape[1]).to_dict(),
        **dict(zip("iqu", found.values, strict=True)),
        **dict(zip(("i_err", "q_err", "u_err"), found.errors, strict=True)),
        **found._asdict(),
    }


def solve(inputs: Inputs) -> Outputs:
    """From the maps through three polarisers or more to `cam_stokes`, in MJy/sr."""
    bands = []
    if inputs.has("cam_maps"):
        table = inputs.table("cam_maps")
        cells = scalars_of(table.filter(table["polariser"].is_valid()))
        bands = cells.partition_by("detector", "pfov", "filter", "wavelength")
    return {STOKES.name: stacked(STOKES, ({**_band(inputs, own), "plane": n} for n, own in enumerate(bands)))}
