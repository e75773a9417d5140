"""Each position's detectors as one spectrum on the common grid, with the set's corrections."""

import numpy as np
import polars as pl

from isodb.algorithms.binning import Points, bin_with_shared_errors, to_jansky
from isodb.pipeline.frames import columns_of, frame
from isodb.pipeline.lws.analysis import points, verdicts
from isodb.pipeline.lws.analysis.points import FLUXES
from isodb.pipeline.lws.modes import TRACKING
from isodb.pipeline.step import Inputs, Outputs
from isodb.schema.lws.tables import ON_GRID
from isodb.schema.problems import Problem, listed, named

_RASTER = ("raster_line", "raster_point")
_MEDIAN_ERROR = np.sqrt(np.pi / 2)  # over that of the mean


def _medians(inputs: Inputs) -> pl.DataFrame:
    """For a set that does not average. The median over scans removes what deglitching missed, and keeps the lines."""
    names = [
        *_RASTER,
        "detector",
        "mechanism_step",
        "wavelength",
        "flux",
        "flux_err",
        "flux_sys_err",
        "valid",
        "nominal",
    ]
    mean_error = ((pl.col("flux_err") ** 2).mean() / pl.len()).sqrt()
    rows = frame(inputs.table("lws_aar", names))
    if inputs.facts["attitude_type"] == TRACKING:  # which steps the raster counter without leaving the target
        rows = rows.with_columns(raster_point=1, raster_line=1)
    return (
        rows.filter("valid", "nominal")
        .group_by(*_RASTER, "detector", "mechanism_step", maintain_order=True)
        .agg(
            pl.col("wavelength", "flux", "flux_sys_err").median(),
            flux_err=mean_error * pl.when(pl.len() > 2).then(_MEDIAN_ERROR).otherwise(1),
        )
    )


def on_grid(spectra: pl.DataFrame) -> dict[str, object]:
    """The columns of `lws_binned`, from points with a raster position, a detector, and fluxes in W cm-2 um-1."""
    rows = []
    for place, own in spectra.group_by(_RASTER, maintain_order=True):
        parts, problems = [], []
        for detector in own.partition_by("detector"):
            wavelength = detector["wavelength"].to_numpy()
            parts.append(Points(wavelength, *(to_jansky(detector[name].to_numpy(), wavelength) for name in FLUXES)))
            found = named(detector["problems"][0]) if "problems" in detector.columns else set()
            problems.append(listed(found - {Problem.TRANSIENTS}) or "")  # a lag averages out over a band
        binned, errors = bin_with_shared_errors(parts)
        columns = binned._asdict() | errors._asdict()
        rows.append(dict(zip(_RASTER, place, strict=True)) | columns | {"part_problems": problems})
    return columns_of(ON_GRID, rows)


def combine(inputs: Inputs) -> Outputs:
    """From the last stage of the averaged spectrum."""
    spectra = verdicts.joined(inputs, points.latest(inputs)) if "lws_averaged" in inputs.names else _medians(inputs)
    return {ON_GRID.name: on_grid(spectra)}
