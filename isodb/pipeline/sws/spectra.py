"""The final spectrum of SWS, from averaged points, an atlas file or a stand-alone product, and that on a grid."""

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from isodb.algorithms import segments
from isodb.algorithms.arrays import changes, edges, edges_of, spread
from isodb.algorithms.binning import Points
from isodb.algorithms.sws import averaging
from isodb.algorithms.sws.averaging import Averaged
from isodb.algorithms.sws.points import is_best_seen
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.pipeline import problems
from isodb.pipeline.frames import codes, frame, runs, some_columns
from isodb.pipeline.spectra.binned import on_grid
from isodb.pipeline.sws import widths
from isodb.pipeline.sws.checks import check, verdict_of
from isodb.pipeline.sws.masks import masked
from isodb.pipeline.sws.points import bands_of
from isodb.pipeline.sws.settings import AverageSettings
from isodb.schema.problems import Problem
from isodb.schema.sws.instrument import FIRST_FP_DETECTOR
from isodb.schema.sws.tables import CHECKS, ON_GRID, SPECTRA

_NAMES = ("wavelength", "flux_jy", "flux_err_jy", "flux_sys_err_jy", "n_points")  # of the last fields of `Averaged`
_LARGEST_SHIFT = 0.06  # a step times the band's length in ln(wavelength): a tenth of the flux in a band of IRAS


def _as_frame(spectrum: Averaged) -> pl.DataFrame:
    return pl.DataFrame(dict(zip(_NAMES, spectrum[1:], strict=True)))


def _stored(inputs: Inputs, rows: pl.DataFrame, points: pl.DataFrame | None = None) -> Outputs:
    """The spectra with the verdict on each band. `points` are those that were averaged."""
    rows = rows if "tdt" in rows.columns else rows.with_columns(tdt=pl.lit(inputs.tdt, pl.Enum(inputs.tdts)))
    rows = rows.with_columns(checked=widths.checked_band(inputs, rows["band"], rows["wavelength"].to_numpy()))
    verdicts = check(inputs, rows, points)
    named = verdicts.select("tdt", "problems", checked="band")
    rows = rows.join(named, ["tdt", "checked"], "left", maintain_order="left")
    return {SPECTRA.name: some_columns(SPECTRA, rows.to_dict()), CHECKS.name: verdicts}


def average(inputs: Inputs) -> Outputs:
    """Each band apart: they were seen through different apertures, and need not agree where they overlap."""
    known = frame(inputs.calibration("sws_bands"))
    points = inputs.frame("sws_aar").with_columns(pl.col("band").cast(pl.Enum(known["band"])))
    is_used = (points["valid"] & points["band"].is_not_null()).to_numpy()
    order, shared = segments.sorted_runs(edges_of(inputs.lengths("sws_aar")), is_used, codes(points["band"]))
    points, bands = points[order], edges(shared == 0)
    keys = points.select("tdt", "band")[bands[:-1]]
    wavelength, flux, error = (points[name].to_numpy() for name in _NAMES[:3])
    detector = codes(points["detector"])
    is_averaged = spread(averaging.is_averaged(wavelength, detector, codes(points["line"]), bands), bands)
    given, raw = np.flatnonzero(is_averaged), np.flatnonzero(~is_averaged)
    series = 2 * detector + (codes(points["direction"]) > 0)
    power, clip = known["resolving_power"].to_numpy()[codes(keys["band"])], inputs.settings(AverageSettings).clip_sigmas
    found = averaging.joined(
        averaging.as_given(wavelength[given], flux[given], error[given], given.searchsorted(bands)),
        averaging.average(wavelength[raw], flux[raw], series[raw], power, clip, raw.searchsorted(bands)),
    )
    rows = keys[found.band].hstack(_as_frame(found))
    number = codes(rows["band"])
    # The gratings' bands stand in for each other, and so do the Fabry-Perots'.
    kind = 2 * codes(rows["tdt"]) + (known["first_detector"].to_numpy() >= FIRST_FP_DETECTOR)[number]
    ranges = (known[name].to_numpy() for name in ("nominal_start", "nominal_end"))
    return _stored(inputs, rows.with_columns(nominal=is_best_seen(found.wavelength, number, kind, *ranges)), points)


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
        band = bands_of(inputs, middle, unknown, unknown, unknown)[0].cast(pa.string())
        own_band = bands_of(inputs, wavelength, unknown, unknown, unknown)[0].cast(pa.string())
        points = points.with_columns(band=pl.Series(band), nominal=pl.Series(pc.equal(band, own_band)).fill_null(False))
    known = pl.col("flux_jy").is_finite() & (pl.col("wavelength") > 0)
    return _stored(inputs, points.filter(known, ~masked(inputs, wavelength)).sort("band", "wavelength"))


def of_survey(inputs: Inputs) -> Outputs:
    """From a stand-alone product to `sws_spectra`, with errors from the spectrum's own scatter."""
    points = frame(inputs.table("sws_survey")).drop_nulls(["wavelength", "flux_jy"])
    points = points.filter(~masked(inputs, points["wavelength"].to_numpy()))
    wavelength, flux = (points[name].to_numpy() for name in _NAMES[:2])
    spectrum = averaging.as_given(wavelength, flux, np.zeros(len(points)), np.array([0, len(points)]))
    return _stored(
        inputs, _as_frame(spectrum).drop("n_points").with_columns(band=pl.lit(None, pl.String), nominal=True)
    )


def combine(inputs: Inputs) -> Outputs:
    """Gives `sws_binned`. The Fabry-Perots see slivers of spectrum, which would add only noise to a band's flux."""
    names, _, _, is_etalon = widths.bands(inputs)
    points = inputs.frame(SPECTRA.name, ["band", "nominal", *_NAMES[:3]]).filter("nominal")
    points = points.filter(~pl.col("band").is_in(np.array(names)[is_etalon].tolist()).fill_null(False))
    checks = inputs.frame(CHECKS.name)
    number = verdict_of(checks, points["tdt"], points["band"], points["wavelength"].to_numpy())
    order = np.argsort(number, kind="stable")
    parts = edges(changes(number[order]))
    wavelength, flux, error = (points[name].to_numpy()[order] for name in _NAMES[:3])
    verdicts = checks[number[order][parts[:-1]]]
    mismatch, scale_err = (verdicts[name].to_numpy() for name in ("mismatch", "scale_err"))
    shared = np.abs(flux) * spread(np.maximum(scale_err, mismatch / 2), parts)
    # Fringes average out, and the error covers a step that moves a broad band's flux but little.
    is_slight = mismatch * np.log(wavelength[parts[1:] - 1] / wavelength[parts[:-1]]) < _LARGEST_SHIFT
    bits = problems.of_texts(verdicts["problems"]) & ~problems.of_signs(
        {Problem.FRINGES: True, Problem.MISMATCH: is_slight}
    )
    spectra = runs(verdicts, ["tdt"])
    columns = on_grid(Points(wavelength, flux, error, shared), parts, spectra, problems.as_texts(bits, ""))
    return {ON_GRID.name: columns | {"tdt": verdicts["tdt"][spectra[:-1]]}}
