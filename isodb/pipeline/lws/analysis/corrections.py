"""Corrections of averaged spectra. Each starts from the last before it, and records what it did to each point."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Floats
from isodb.algorithms.averaging import interpolated
from isodb.algorithms.lws import beam, features
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.pipeline.frames import frame
from isodb.pipeline.lws import optics
from isodb.pipeline.lws.analysis import points
from isodb.pipeline.lws.analysis.lines import lines_to_avoid
from isodb.pipeline.lws.analysis.points import FLUXES, KEYS, Part
from isodb.pipeline.lws.analysis.settings import DefringeSettings, Fringes, LeakSettings, OffAxisSettings, ScaleSettings
from isodb.pipeline.spectra.line_list import the_value
from isodb.schema.lws.instrument import DETECTORS

_RASTER, _SPECTRUM = KEYS[:2], KEYS[:3]
DEEPEST_FRINGE = 0.9  # relative amplitude beyond which a fringe has been fitted to no continuum


def _divided(rows: pl.DataFrame, divisor: Floats) -> pl.DataFrame:
    return rows.with_columns(pl.col(*FLUXES) / pl.Series(divisor, dtype=pl.Float64))


def _off_spectra(inputs: Inputs, own: pl.DataFrame) -> tuple[list[Part], pl.DataFrame]:
    """The spectrum of each off position, and the observation's points without those that are one."""
    observations = {facts["tdt"]: frame(rows) for facts, rows in inputs.others("lws_averaged", points.NAMES)}
    observations[inputs.tdt] = own
    found: dict[tuple[object, ...], Part] = {}
    for row in inputs.calibration("lws_off_positions").to_pylist():
        tdt = row["other_tdt"] or inputs.tdt
        place = {name: row[name] for name in _RASTER if row[name] is not None}
        rows = observations.get(tdt, own.clear()).filter(pl.lit(True), **place)
        if rows.is_empty():
            where = " at raster point {raster_point}, line {raster_line}".format(**place) if place else ""
            raise InputError(f"calibration lws_off_positions names {tdt}{where}, which has no valid spectrum")
        found |= {(tdt, *part.key(_RASTER)): part for part in points.whole(rows).parts(_RASTER)}
        own = (
            own.filter(~pl.all_horizontal(pl.col(name) == at for name, at in place.items()))
            if tdt == inputs.tdt
            else own
        )
    return [found[key] for key in sorted(found)], own


def subtract_off(inputs: Inputs) -> Outputs:
    """Gives `lws_on_off`: the spectrum less the mean of its off positions."""
    offs, rows = _off_spectra(inputs, points.latest(inputs))
    values = np.full((len(FLUXES), len(offs), len(rows)), np.nan)
    parts = points.whole(rows).parts()
    for number, off in enumerate(offs):
        known = {part.key(KEYS[2:]): part for part in off.parts()}
        for part in parts:
            if (other := known.get(part.key(KEYS[2:]))) is not None:
                at = part["wavelength"]
                widest = part["resolution"] / 2
                x = other["wavelength"]
                values[:, number, part.where] = [interpolated(at, x, other[name], widest) for name in FLUXES]
    # Where not every off position was seen, their mean would jump.
    seen = np.isfinite(values[0]).all(axis=0)
    if len(rows) and not seen.any():
        raise InputError("its off positions share no wavelength with it")
    flux, error, systematic = values[:, :, seen]
    rows = rows.filter(seen).with_columns(
        flux=pl.col("flux") - flux.mean(axis=0),
        flux_err=(pl.col("flux_err") ** 2 + (error**2).sum(axis=0) / len(offs) ** 2).sqrt(),
        flux_sys_err=(pl.col("flux_sys_err") ** 2 + systematic.mean(axis=0) ** 2).sqrt(),
    )
    return {"lws_on_off": points.columns(rows, off_flux=flux.mean(axis=0))}


def fringes(inputs: Inputs, spectra: Part, lines: Floats) -> Iterator[tuple[Part, float, features.Fringe]]:
    """For each stretch of the points that can tell: those points, the period in cm-1, and the fitted fringe."""
    settings = inputs.settings(Fringes)
    for spectrum in spectra.parts(_SPECTRUM):
        period = settings.grating_period if spectrum.is_grating else settings.fp_period
        pieces, stretches = [], []
        for part in spectrum.parts():
            own = part.stretch(lines)
            for start, stop in pairwise(features.fringe_pieces(own.wavelength, period).tolist()):
                pieces.append(part.piece(start, stop))
                stretches.append(own.part(start, stop))
        period, found = features.fit_fringes(stretches, period, min(settings.tolerance, 0.5))
        yield from ((piece, period, fringe) for piece, fringe in zip(pieces, found, strict=True) if fringe)


def defringe(inputs: Inputs) -> Outputs:
    """Gives `lws_defringed`: the spectrum without the fringes that are significant (section 6.2)."""
    rows = points.latest(inputs)
    settings = inputs.settings(DefringeSettings)
    relative, continuum, periods = np.full((3, len(rows)), np.nan)
    spectra = points.whole(rows)
    for piece, period, fringe in fringes(inputs, spectra, lines_to_avoid(inputs, spectra)):
        where = piece.where
        if fringe.significance < settings.least_sigmas:
            relative[where] = 0
        elif np.abs(fringe.relative).max() < DEEPEST_FRINGE:
            relative[where] = fringe.relative
            continuum[where] = fringe.continuum
            periods[where] = period
    if settings.method == "divide":
        rows = _divided(rows, 1 + np.nan_to_num(relative))
    else:
        rows = rows.with_columns(pl.col("flux") - np.nan_to_num(relative * continuum))
    return {"lws_defringed": points.columns(rows, fringe=relative, period=periods)}


def leaks(inputs: Inputs, spectra: Part, lines: Floats, least: float) -> Floats:
    """The near-infrared leak's flux at each point, where it reaches `least` sigmas; NaN where no fit can tell."""
    templates = {row["detector"]: (row["peak"], row["fwhm"]) for row in inputs.calibration("lws_leak").to_pylist()}
    leak = np.zeros(len(spectra))
    for spectrum in spectra.parts(_SPECTRUM):
        fits, is_seen = [], False
        for part in spectrum.parts():
            if (template := templates.get(part.first("detector"))) is None:
                continue
            leak[part.where] = np.nan
            if part.is_grating and (fit := features.fit_leak(part.stretch(lines), *template)):
                fits.append((part.where, *fit))
                # A wing alone could be the continuum's own curvature.
                is_seen |= fit[1] >= least and part["wavelength"][0] < template[0] < part["wavelength"][-1]
        for where, feature, significance in fits:
            leak[where] = feature if is_seen and significance >= least / 2 else 0
    return leak


def remove_leak(inputs: Inputs) -> Outputs:
    """Gives `lws_leak_free`: the spectrum without the near-infrared leak's features (section 6.7)."""
    rows = points.latest(inputs)
    spectra = points.whole(rows)
    leak = leaks(inputs, spectra, lines_to_avoid(inputs, spectra), inputs.settings(LeakSettings).least_sigmas)
    return {"lws_leak_free": points.columns(rows.with_columns(pl.col("flux") - np.nan_to_num(leak)), leak=leak)}


def to_axis(inputs: Inputs) -> Outputs:
    """Gives `lws_on_axis`: the spectrum divided by the beam's profile at the source's offset."""
    settings = inputs.settings(OffAxisSettings)
    rows = points.latest(inputs)
    offsets = inputs.calibration("lws_offsets").to_pylist()
    wavelength = rows["wavelength"].to_numpy()
    profile = np.ones(len(rows))
    _, solid_angle = optics.beam(inputs.calibration("lws_beam"), points.detector_numbers(rows), wavelength)
    telescope = settings.diameter, min(settings.obscuration, 0.9)
    for part in points.whole(rows).parts(_RASTER):
        where = part.where
        here = [
            row for row in offsets if (row["raster_point"], row["raster_line"]) in (part.key(_RASTER), (None, None))
        ]
        if distance := the_value(here, "distance", "lws_offsets"):
            off, on = (beam.coupling(wavelength[where], solid_angle[where], at, *telescope) for at in (distance, 0.0))
            profile[where] = off / on
    return {"lws_on_axis": points.columns(_divided(rows, profile), beam=profile)}


def join_detectors(inputs: Inputs) -> Outputs:
    """Gives `lws_scaled`: each detector scaled to agree with its neighbours (section 6.5)."""
    rows = points.latest(inputs)
    settings = inputs.settings(ScaleSettings)
    spectra = points.whole(rows)
    lines = lines_to_avoid(inputs, spectra)
    factor = np.ones(len(rows))
    detector = points.detector_numbers(rows)
    reference = DETECTORS.index(settings.reference) if settings.reference in DETECTORS else None
    for spectrum in spectra.parts(_SPECTRUM):
        if spectrum.is_grating:
            own = {part.first("detector"): part.rising().stretch(lines) for part in spectrum.parts(["detector"])}
            ratio, error = np.transpose(
                [
                    features.overlap_ratio(own[one], own[other]) if {one, other} <= own.keys() else (np.nan, np.nan)
                    for one, other in pairwise(DETECTORS)
                ]
            )
            trusted = np.where(error <= settings.largest_error, ratio, np.nan)
            factor[spectrum.where] = features.scale_factors(trusted, reference)[detector[spectrum.where]]
    return {"lws_scaled": points.columns(_divided(rows, 1 / factor), factor=factor)}
