"""The final spectrum of SWS, from averaged points, an atlas file or a stand-alone product, and that on a grid."""

import numpy as np
import polars as pl
import pyarrow.compute as pc

from isodb.algorithms.binning import Points, bin_with_shared_errors
from isodb.algorithms.sws import averaging
from isodb.algorithms.sws.averaging import Averaged
from isodb.algorithms.sws.points import is_best_seen
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.pipeline.frames import columns_of, frame, frame_columns, rows_of
from isodb.pipeline.sws import widths
from isodb.pipeline.sws.checks import check
from isodb.pipeline.sws.masks import masked
from isodb.pipeline.sws.points import bands_of
from isodb.pipeline.sws.settings import AverageSettings
from isodb.schema.problems import Problem, listed, named, seen
from isodb.schema.sws.instrument import FIRST_FP_DETECTOR
from isodb.schema.sws.tables import CHECKS, ON_GRID, SPECTRA

_NAMES = ("wavelength", "flux_jy", "flux_err_jy", "flux_sys_err_jy", "n_points")  # of the fields of `Averaged`
_LARGEST_SHIFT = 0.06  # a step times the band's length in ln(wavelength): a tenth of the flux in a band of IRAS


def _as_frame(spectrum: Averaged) -> pl.DataFrame:
    return pl.DataFrame(dict(zip(_NAMES, spectrum, strict=True)))


def _stored(inputs: Inputs, parts: list[pl.DataFrame], points: pl.DataFrame | None = None) -> Outputs:
    """The spectrum with the verdict on each band. `points` are those that were averaged."""
    if not sum(map(len, parts)):
        verdict = {"problems": listed([Problem.NO_SPECTRUM])}
        return {SPECTRA.name: columns_of(SPECTRA, []), CHECKS.name: columns_of(CHECKS, [verdict])}
    rows = pl.concat(parts)
    names = widths.bands(inputs)[0]
    told = np.array(names)[widths.joined(inputs, rows["wavelength"].to_numpy(), "raw_swaa_image" in inputs.names)[0]]
    rows = rows.with_columns(checked=pl.coalesce("band", pl.Series(told)))
    by_band = rows.sort("wavelength", maintain_order=True).partition_by("checked", as_dict=True)
    found = check(inputs, {name: by_band[(name,)] for name in names if (name,) in by_band}, points)
    problems = pl.col("checked").replace_strict({row["band"]: row["problems"] for row in found}, return_dtype=pl.String)
    return {
        SPECTRA.name: frame_columns(SPECTRA, rows.with_columns(problems=problems)),
        CHECKS.name: columns_of(CHECKS, found),
    }


def average(inputs: Inputs) -> Outputs:
    """Each band apart: they were seen through different apertures, and need not agree where they overlap."""
    points = frame(inputs.table("sws_aar")).filter("valid")
    parts = []
    bands = frame(inputs.calibration("sws_bands"))
    for number, band in enumerate(bands.iter_rows(named=True)):
        own = points.filter(band=band["band"])
        if own.is_empty():
            continue
        wavelength, flux, detector = (own[name].to_numpy() for name in ("wavelength", "flux_jy", "detector"))
        if averaging.is_averaged(wavelength, detector, own["line"].to_numpy()):
            spectrum = averaging.as_given(wavelength, flux, own["flux_err_jy"].to_numpy())
        else:
            series = 2 * detector + (own["direction"].to_numpy() > 0)
            clip = inputs.settings(AverageSettings).clip_sigmas
            spectrum = averaging.average(wavelength, flux, series, band["resolving_power"], clip)
        parts.append(_as_frame(spectrum).with_columns(band=pl.lit(band["band"]), number=number))
    if not parts:
        return _stored(inputs, [])
    bands = bands.with_columns(is_grating=pl.col("first_detector") < FIRST_FP_DETECTOR)
    spectra = pl.concat(parts).with_columns(is_grating=pl.lit(bands["is_grating"]).gather("number"))
    ranges = (bands["nominal_start"].to_numpy(), bands["nominal_end"].to_numpy())
    return _stored(
        inputs,
        [
            own.with_columns(nominal=is_best_seen(own["wavelength"].to_numpy(), own["number"].to_numpy(), *ranges))
            for own in spectra.partition_by("is_grating")
        ],
        points,
    )


def of_atlas(inputs: Inputs) -> Outputs:
    """The files of Sloan et al. (2003) are images of wavelength, flux, and errors of spectroscopy and normalisation."""
    header = inputs.header("swaa")
    lines = inputs.table("raw_swaa_image")["pixels"]
    if "NSEG" not in header or header.get("NAXIS1") != 4:
        raise InputError(
            f"SWAA{inputs.tdt} is an image, but not one of the SWS atlas, which has four columns and the keyword NSEG; "
            "read it with `isodb ingest --spectrum FILE --target NAME`"
        )
    wavelength, flux, error, systematic = np.array(pc.list_flatten(lines).to_numpy(), float).reshape(-1, 4).T
    points = pl.DataFrame(dict(zip(_NAMES, (wavelength, flux, error, systematic), strict=False)))
    points = points.with_columns(band=pl.lit(None, pl.String), nominal=True)
    # The atlas also has files whose segments are not yet trimmed and joined.
    segment = np.cumsum(np.diff(wavelength, prepend=0) < 0)
    if segment.any():
        middle = points.select(pl.col("wavelength").median().over(pl.lit(segment))).to_series().to_numpy()
        unknown = np.zeros(len(segment), np.int64)
        band = bands_of(inputs, middle, unknown, unknown, unknown)[0]
        own_band = bands_of(inputs, wavelength, unknown, unknown, unknown)[0]
        points = points.with_columns(band=pl.Series(band), nominal=pl.Series(pc.equal(band, own_band)).fill_null(False))
    known = pl.col("flux_jy").is_finite() & (pl.col("wavelength") > 0)
    return _stored(inputs, [points.filter(known, ~masked(inputs, wavelength)).sort("band", "wavelength")])


def of_survey(inputs: Inputs) -> Outputs:
    """From a stand-alone product to `sws_spectra`, with errors from the spectrum's own scatter."""
    points = frame(inputs.table("sws_survey")).drop_nulls(["wavelength", "flux_jy"])
    points = points.filter(~masked(inputs, points["wavelength"].to_numpy()))
    spectrum = averaging.as_given(points["wavelength"].to_numpy(), points["flux_jy"].to_numpy(), np.zeros(len(points)))
    return _stored(
        inputs, [_as_frame(spectrum).drop("n_points").with_columns(band=pl.lit(None, pl.String), nominal=True)]
    )


def on_grid(inputs: Inputs) -> Outputs:
    """The Fabry-Perots see slivers of spectrum, which would add nothing to a band's flux but noise."""
    bands = frame(inputs.calibration("sws_bands")).filter(pl.col("first_detector") >= FIRST_FP_DETECTOR)
    points = rows_of(inputs, SPECTRA).filter("nominal").join(bands, on="band", how="anti", maintain_order="left")
    parts, problems = [], []
    for verdict in rows_of(inputs, CHECKS).drop_nulls("band").iter_rows(named=True):
        is_within = pl.col("wavelength").is_between(verdict["start"], verdict["stop"])
        own = points.filter((pl.col("band") == verdict["band"]).fill_null(is_within))
        if not own.is_empty():
            wavelength, flux, error = (own[name].to_numpy() for name in _NAMES[:3])
            parts.append(
                Points(wavelength, flux, error, np.abs(flux) * max(verdict["scale_err"], verdict["mismatch"] / 2))
            )
            # Fringes average out, and the error covers a step that moves a broad band's flux but little.
            is_slight = verdict["mismatch"] * np.log(wavelength[-1] / wavelength[0]) < _LARGEST_SHIFT
            harmless = seen({Problem.FRINGES: True, Problem.MISMATCH: is_slight})
            problems.append(listed(named(verdict["problems"]) - harmless) or "")
    if not parts:
        return {ON_GRID.name: columns_of(ON_GRID, [])}
    binned, errors = bin_with_shared_errors(parts)
    return {ON_GRID.name: columns_of(ON_GRID, [binned._asdict() | errors._asdict() | {"part_problems": problems}])}
