"""Scans averaged, put on a regular grid, and expressed per unit of sky."""

import numpy as np
import polars as pl

from isodb.algorithms import averaging, segments
from isodb.algorithms.arrays import Floats, Ints, changes, divide, edges, owners, spread, starts_of, sums
from isodb.algorithms.binning import to_jansky
from isodb.algorithms.lws.beam import surface_brightness
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.pipeline import problems
from isodb.pipeline.frames import codes, runs
from isodb.pipeline.lws import optics
from isodb.pipeline.lws.analysis import points, verdicts
from isodb.pipeline.lws.analysis.points import FLUXES, KEYS
from isodb.pipeline.lws.analysis.settings import AverageSettings, SpectraSettings
from isodb.pipeline.lws.columns import floats
from isodb.schema.lws.instrument import MODES

_MOST_BINS = 64  # to a resolution element
_LONE_SIGMAS = 5.0
_SPIKE_SIGMAS = 3.5
_DECIMALS = 9  # of a wavelength in um: a ten-millionth of a Fabry-Perot's resolution element


def _resolution(inputs: Inputs, rows: pl.DataFrame) -> Floats:
    element = floats(inputs.calibration("lcgb"), "bandwidth")[codes(rows["detector"])]
    if (is_grating := points.is_grating(rows)).all():
        return element
    is_long = codes(rows["mode"]) == MODES.index("FPL")
    of_etalon = optics.fp_element(inputs.calibration("lws_resolving_power"), is_long, rows["wavelength"].to_numpy())
    return np.where(is_grating, element, of_etalon)


def _doubted(rows: pl.DataFrame, parts: Ints) -> Floats:
    """The errors, enlarged where a point that no repeat has checked may hold a glitch."""
    wavelength, flux, error, resolution, n = (
        rows[name].to_numpy() for name in ("wavelength", "flux", "flux_err", "resolution", "n_ramps")
    )
    observations = runs(rows, ["tdt"])
    is_lone = (n == 1) & spread(segments.medians(n, observations) >= 2, observations)
    error = averaging.lone_errors(starts_of(parts), flux, error, is_lone, _LONE_SIGMAS)
    is_single_scan = 2 * sums(n == 1, observations) > np.diff(observations)
    for start, stop in zip(observations[:-1][is_single_scan], observations[1:][is_single_scan], strict=True):
        own = slice(start, stop)
        steps = np.abs(np.gradient(wavelength[own])) if stop - start > 1 else np.inf
        sampling = (n[own] == 1) * np.nan_to_num(divide(resolution[own], steps))
        error[own] = averaging.spike_errors(flux[own], error[own], sampling, _SPIKE_SIGMAS)
    return error


def average(inputs: Inputs) -> Outputs:
    """From the valid ramps of `lws_aar` to `lws_averaged`, a clipped mean for each position of the mechanism."""
    settings = inputs.settings(AverageSettings)
    ramps = points.ramps_in_order(inputs, by_direction=settings.directions != "together")
    usable = np.flatnonzero(ramps.is_usable)
    rows, flux, error = ramps.rows[usable], ramps.flux[usable], ramps.error[usable]
    observations = edges(changes(codes(ramps.keys["tdt"])[rows]))
    starts = changes(ramps.position[usable])
    means = averaging.clipped_means(starts, flux, error, settings.clip_sigmas, observations)
    aar = inputs.frame("lws_aar", ["wavelength", "flux_sys_err"])
    found = ramps.keys[rows[starts]].with_columns(
        # Mini-scans that overlap share wavelengths but for rounding, which must not decide their order.
        wavelength=np.round(means.of(aar["wavelength"].to_numpy()[rows]), _DECIMALS),
        flux=means.value,
        flux_err=means.error,
        flux_sys_err=means.of(aar["flux_sys_err"].to_numpy()[rows]),
        n_ramps=means.n,
        n_clipped=np.diff(means.run_edges) - means.n,
    )
    parts = runs(found, KEYS)
    found = found[segments.rising(found["wavelength"].to_numpy(), parts)]
    found = found.with_columns(resolution=_resolution(inputs, found))
    return {"lws_averaged": found.with_columns(flux_err=_doubted(found, parts))}


def _rebinned(rows: pl.DataFrame, width: float) -> pl.DataFrame:
    """The grating's grid is linear and a Fabry-Perot's logarithmic. A detector has the same in all observations."""
    parts = runs(rows, KEYS)
    firsts = rows[parts[:-1]]
    is_linear = points.is_grating(firsts)
    element = firsts["resolution"] / np.where(is_linear, 1, firsts["wavelength"])
    step = width * element.round_sig_figs(5).to_numpy()
    wavelength = rows["wavelength"].to_numpy()
    x = np.where(spread(is_linear, parts), wavelength, np.log(wavelength)) / spread(step, parts)
    overlaps = averaging.rebinning(x, 0.6 / width, parts)
    at = overlaps.bins * step[overlaps.part]
    return firsts.select(KEYS)[overlaps.part].with_columns(
        wavelength=np.where(is_linear[overlaps.part], at, np.exp(at * ~is_linear[overlaps.part])),
        flux_err=overlaps.error(rows["flux_err"].to_numpy()),
        n_ramps=overlaps.total(rows["n_ramps"].to_numpy()),
        **{name: overlaps.mean(rows[name].to_numpy()) for name in ("flux", "flux_sys_err", "resolution")},
    )


def finish(inputs: Inputs) -> Outputs:
    """From the last corrected stage to `lws_spectra`: with fluxes in Jy too, and rebinned if that is asked."""
    rows = points.latest(inputs)
    width = inputs.settings(SpectraSettings).bin_width
    if 0 < width < 1 / _MOST_BINS:
        raise InputError(f"lws_spectra.bin_width is {width}; a resolution element takes {_MOST_BINS} bins at most")
    rows = _rebinned(rows, width) if width and len(rows) else rows
    judged = verdicts.judged(inputs, rows)
    jansky = {f"{name}_jy": to_jansky(rows[name].to_numpy(), rows["wavelength"].to_numpy()) for name in FLUXES[:2]}
    texts = problems.as_texts(judged.problems).dictionary_encode().take(owners(judged.detectors))
    return {"lws_spectra": rows.to_dict() | jansky | {"flux_sys_err": judged.systematic, "problems": texts}}


def to_brightness(inputs: Inputs) -> Outputs:
    """From `lws_spectra` to `lws_extended`, in MJy/sr, for a source that fills the beam (section 5.9.4)."""
    rows = inputs.frame("lws_spectra", points.NAMES)
    wavelength = rows["wavelength"].to_numpy()
    beam = optics.beam(inputs.calibration("lws_beam"), points.detector_numbers(rows), wavelength)
    brightness, error = (surface_brightness(rows[name].to_numpy(), wavelength, *beam) for name in FLUXES[:2])
    return {"lws_extended": rows.with_columns(brightness=brightness, brightness_err=error)}
