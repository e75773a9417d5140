"""The final spectrum of SWS, from averaged points, an atlas file or a stand-alone product, and that on a grid."""

import numpy as np
import polars as pl
import pyarrow.compute as pc

from isodb.algorithms.binning import Points, bin_spectrum
from isodb.algorithms.sws import averaging
from isodb.algorithms.sws.averaging import Averaged
from isodb.algorithms.sws.points import is_best_seen
from isodb.errors import InputError
from isodb.pipeline.frames import columns_of, frame, frame_columns, rows_of
from isodb.pipeline.step import Inputs, Outputs
from isodb.pipeline.sws.masks import masked
from isodb.pipeline.sws.points import bands_of
from isodb.pipeline.sws.settings import AverageSettings
from isodb.schema.sws.instrument import FIRST_FP_DETECTOR
from isodb.schema.sws.tables import ON_GRID, SPECTRA

_NAMES = ("wavelength", "flux_jy", "flux_err_jy", "flux_sys_err_jy", "n_points")  # of the fields of `Averaged`


def _as_frame(spectrum: Averaged) -> pl.DataFrame:
    return pl.DataFrame(dict(zip(_NAMES, spectrum, strict=True)))


def _stored(parts: list[pl.DataFrame]) -> Outputs:
    return {SPECTRA.name: frame_columns(SPECTRA, pl.concat(parts)) if parts else columns_of(SPECTRA, [])}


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
        return _stored([])
    bands = bands.with_columns(is_grating=pl.col("first_detector") < FIRST_FP_DETECTOR)
    spectra = pl.concat(parts).with_columns(is_grating=pl.lit(bands["is_grating"]).gather("number"))
    ranges = (bands["nominal_start"].to_numpy(), bands["nominal_end"].to_numpy())
    return _stored(
        [
            own.with_columns(nominal=is_best_seen(own["wavelength"].to_numpy(), own["number"].to_numpy(), *ranges))
            for own in spectra.partition_by("is_grating")
        ]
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
    return _stored([points.filter(known, ~masked(inputs, wavelength)).sort("band", "wavelength")])


def of_survey(inputs: Inputs) -> Outputs:
    """From a stand-alone product to `sws_spectra`, with errors from the spectrum's own scatter."""
    points = frame(inputs.table("sws_survey")).drop_nulls(["wavelength", "flux_jy"])
    points = points.filter(~masked(inputs, points["wavelength"].to_numpy()))
    spectrum = averaging.as_given(points["wavelength"].to_numpy(), points["flux_jy"].to_numpy(), np.zeros(len(points)))
    return _stored([_as_frame(spectrum).drop("n_points").with_columns(nominal=True)])


def on_grid(inputs: Inputs) -> Outputs:
    """The Fabry-Perots see slivers of spectrum, which would add nothing to a band's flux but noise."""
    bands = frame(inputs.calibration("sws_bands")).filter(pl.col("first_detector") >= FIRST_FP_DETECTOR)
    points = rows_of(inputs, SPECTRA).filter("nominal").join(bands, on="band", how="anti", maintain_order="left")
    parts = [Points(*(band[name].to_numpy() for name in _NAMES[:3])) for band in points.partition_by("band")]
    return {ON_GRID.name: columns_of(ON_GRID, [bin_spectrum(parts)._asdict()] if parts else [])}
