"""Each position's detectors as one spectrum on the common grid, with the set's corrections."""

import numpy as np
import polars as pl
import pyarrow as pa

from isodb.algorithms import segments
from isodb.algorithms.arrays import Bools, Floats, Ints, changes, edges, sums
from isodb.algorithms.binning import Points, to_jansky
from isodb.engine.step import Inputs, Outputs
from isodb.pipeline import problems
from isodb.pipeline.frames import runs
from isodb.pipeline.lws.analysis import points, verdicts
from isodb.pipeline.lws.analysis.points import DETECTOR, PLACE
from isodb.pipeline.spectra.binned import on_grid
from isodb.schema.lws.tables import ON_GRID
from isodb.schema.problems import Problem
from isodb.schema.values import Columns

_MEDIAN_ERROR = np.sqrt(np.pi / 2)  # over that of the mean


def _medians(inputs: Inputs) -> pl.DataFrame:
    """For a set that does not average. The median over scans removes what deglitching missed, and keeps the lines."""
    ramps = points.ramps_in_order(inputs)
    aar = inputs.frame("lws_aar", ["wavelength", *points.FLUXES, "valid"])[ramps.rows]
    is_valid = aar["valid"].to_numpy()
    positions = edges(changes(ramps.position[is_valid]))

    def known(name: str) -> tuple[Floats, Bools]:
        values = aar[name].to_numpy()[is_valid]
        return values, np.isfinite(values)

    error, has_error = known("flux_err")
    n, n_errors = np.diff(positions), sums(has_error, positions)
    variance = sums(np.nan_to_num(error) ** 2, positions) / np.where(n_errors, n_errors, np.nan) / n
    medians = {name: known(name) for name in ("wavelength", "flux", "flux_sys_err")}
    return ramps.keys[ramps.rows[is_valid][positions[:-1]]].with_columns(
        flux_err=np.sqrt(variance) * np.where(n > 2, _MEDIAN_ERROR, 1),
        **{name: segments.medians(values, positions, chosen) for name, (values, chosen) in medians.items()},
    )


def _of_grating(rows: pl.DataFrame) -> pl.DataFrame:
    """Only the data tell the mode of an AOT other than L01 to L04."""
    is_grating = points.is_grating(rows)
    return rows if is_grating.all() else rows.filter(is_grating)


def of_detectors(rows: pl.DataFrame, detectors: Ints, systematic: Floats, texts: pa.Array | None = None) -> Columns:
    """The columns of `lws_binned`, from points in W cm-2 um-1, with the edges and the problems of their detectors."""
    wavelength = rows["wavelength"].to_numpy()
    jansky = to_jansky(np.ones(len(rows)), wavelength)
    fluxes = (jansky * own for own in (rows["flux"].to_numpy(), rows["flux_err"].to_numpy(), systematic))
    places = rows.select(PLACE)[detectors[:-1]]
    spectra = runs(places, PLACE)
    return places[spectra[:-1]].to_dict() | on_grid(Points(wavelength, *fluxes), detectors, spectra, texts)


def combine(inputs: Inputs) -> Outputs:
    """From the last stage of the averaged spectrum."""
    if "lws_averaged" not in inputs.names:
        rows = _of_grating(_medians(inputs))
        return {ON_GRID.name: of_detectors(rows, runs(rows, DETECTOR), rows["flux_sys_err"].to_numpy())}
    rows = _of_grating(points.latest(inputs))
    judged = verdicts.judged(inputs, rows)
    texts = problems.as_texts(problems.without(judged.problems, Problem.TRANSIENTS), "")  # a lag averages out in a band
    return {ON_GRID.name: of_detectors(rows, judged.detectors, judged.systematic, texts)}
