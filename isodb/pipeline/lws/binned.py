"""Each position's scans and detectors as one spectrum on the common grid."""

from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from isodb.algorithms.binning import Binned, Points, bin_spectrum, to_jansky
from isodb.pipeline.lws.columns import N_DETECTORS, grating_steps, mode_rows
from isodb.pipeline.step import Inputs, Outputs

_RASTER = ("raster_line", "raster_point")
_MEDIAN_ERROR = np.sqrt(np.pi / 2)  # over that of the mean


def combine(inputs: Inputs) -> Outputs:
    aar = inputs.table("lws_aar", [*_RASTER, "detector", "wavelength", "flux", "flux_err", "valid", "nominal"])
    steps = grating_steps(mode_rows(inputs.table("lws_spd", ["mode", "grating_commanded", "grating_position"]), True))
    # The median over scans removes what deglitching missed, and leaves lines as they are.
    points = (
        pl.DataFrame(aar.append_column("position", pa.array(np.repeat(steps, N_DETECTORS))))
        .filter("valid", "nominal")
        .with_columns(pl.col("flux", "flux_err").cast(pl.Float64))
        .group_by(*_RASTER, "detector", "position", maintain_order=True)
        .agg(
            pl.col("wavelength", "flux").median(),
            error=((pl.col("flux_err") ** 2).mean() / pl.len()).sqrt()
            * pl.when(pl.len() > 2).then(_MEDIAN_ERROR).otherwise(1),
        )
    )
    rows: list[dict[str, Any]] = []
    for place, own in points.group_by(_RASTER, maintain_order=True):
        parts = []
        for detector in own.partition_by("detector"):
            wavelength, flux, error = (detector[name].to_numpy() for name in ("wavelength", "flux", "error"))
            parts.append(Points(wavelength, to_jansky(flux, wavelength), to_jansky(error, wavelength)))
        rows.append(dict(zip(_RASTER, place, strict=True)) | bin_spectrum(parts)._asdict())
    names = (*_RASTER, *Binned._fields)
    return {"lws_binned": {name: pa.array([row[name] for row in rows], from_pandas=True) for name in names}}
