"""ESA's stand-alone LWS product: averaged spectra of which only wavelength and flux are known."""

import numpy as np
import polars as pl

from isodb.algorithms.binning import from_jansky
from isodb.engine.step import Inputs, Outputs
from isodb.pipeline.frames import frame_columns, runs, some_columns
from isodb.pipeline.lws import artefacts, optics
from isodb.pipeline.lws.analysis.binned import of_detectors
from isodb.pipeline.lws.analysis.lines import as_sources
from isodb.pipeline.lws.modes import FP_AOTS
from isodb.pipeline.spectra.lines import fit_observations
from isodb.schema.lws.analysis import LINES, SPECTRA
from isodb.schema.lws.instrument import ETALONS, MODES
from isodb.schema.lws.tables import ON_GRID

_PART = ("raster_point", "raster_line", "mode")


def _modes(inputs: Inputs, wavelength: np.ndarray, is_grating: bool) -> np.ndarray:
    if is_grating:
        return np.full(len(wavelength), "grating")
    first_of_fpl = inputs.calibration("lws_ranges")["nominal_end"][len(ETALONS["FPS"]) - 1].as_py()
    return np.where(wavelength < first_of_fpl, *ETALONS)


def convert(inputs: Inputs) -> Outputs:
    """Each of the file's tables is a spectrum of its own, and counts as a point of one raster line."""
    points = inputs.frame("lws_survey", ["part", "wavelength", "flux_jy"])
    points = points.drop_nulls(["wavelength", "flux_jy"]).sort("part", "wavelength")
    wavelength = points["wavelength"].to_numpy()
    is_grating = inputs.facts["aot"] not in FP_AOTS
    points = points.with_columns(
        raster_point="part",
        raster_line=1,
        mode=pl.Series(_modes(inputs, wavelength, is_grating), dtype=pl.Enum(MODES)),
        detector=pl.lit(None, pl.String),
        flux=from_jansky(points["flux_jy"].to_numpy(), wavelength),
        flux_err=np.nan,
        flux_sys_err=np.nan,
        resolution=optics.element_at(inputs, wavelength, is_grating),
    )
    parts = runs(points, _PART)
    found = artefacts.named(fit_observations(inputs, as_sources(points, parts, 1)), may_be_sw2=True)
    whose = points.select(_PART)[parts[found.part]].to_dict()
    on_grid = points if is_grating else points.clear()
    return {
        SPECTRA.name: frame_columns(SPECTRA, points.with_columns(pl.col("mode").cast(pl.String))),
        ON_GRID.name: of_detectors(on_grid, runs(on_grid, _PART), on_grid["flux_sys_err"].to_numpy()),
        LINES.name: some_columns(LINES, whose | found.columns | {"problems": found.problems()}),
    }
