"""Each position's detectors as one spectrum on the common grid, with the set's corrections."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Floats
from isodb.algorithms.binning import Points, bin_with_shared_errors, to_jansky
from isodb.engine.step import Inputs, Outputs
from isodb.pipeline.frames import columns_of, frame
from isodb.pipeline.lws.analysis import points, verdicts
from isodb.pipeline.lws.analysis.points import Part
from isodb.pipeline.lws.modes import TRACKING
from isodb.schema.lws.tables import ON_GRID
from isodb.schema.problems import Problem, listed, named
from isodb.schema.values import Columns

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


def on_grid(parts: Sequence[Part], problems: Sequence[str | None], systematic: Floats) -> Columns:
    """The columns of `lws_binned`, from the points of each detector, raster position after position, in W cm-2 um-1.

    `problems` are those of each part, and `systematic` the errors of all their points.
    """
    rows = []
    for place, own in groupby(zip(parts, problems, strict=True), lambda pair: pair[0].key(_RASTER)):
        detectors, names = [], []
        for part, found in own:
            wavelength = part["wavelength"]
            jansky = to_jansky(np.ones(len(part)), wavelength)
            fluxes = (part["flux"], part["flux_err"], systematic[part.where])
            detectors.append(Points(wavelength, *(jansky * values for values in fluxes)))
            names.append(listed(named(found) - {Problem.TRANSIENTS}) or "")  # a lag averages out over a band
        binned, errors = bin_with_shared_errors(detectors)
        columns = binned._asdict() | errors._asdict()
        rows.append(dict(zip(_RASTER, place, strict=True)) | columns | {"part_problems": names})
    return columns_of(ON_GRID, rows)


def unchecked_on_grid(rows: pl.DataFrame) -> Columns:
    """Likewise from a frame of points in any order, of which no problems are known."""
    runs = [own for place in rows.partition_by(_RASTER) for own in place.partition_by("detector")]
    spectra = points.whole(pl.concat(runs) if runs else rows)
    parts = spectra.parts([*_RASTER, "detector"])
    return on_grid(parts, [None] * len(parts), spectra["flux_sys_err"])


def combine(inputs: Inputs) -> Outputs:
    """From the last stage of the averaged spectrum."""
    if "lws_averaged" not in inputs.names:
        return {ON_GRID.name: unchecked_on_grid(_medians(inputs))}
    return {ON_GRID.name: on_grid(*verdicts.judged(inputs, points.spectra(inputs)))}
