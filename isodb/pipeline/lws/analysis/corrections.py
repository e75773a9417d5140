"""The corrections of averaged spectra. Each starts from the last stage before it that was made."""

from itertools import pairwise

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Floats, owners, reduced, spread
from isodb.algorithms.averaging import interpolated
from isodb.algorithms.lws import beam, features
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.pipeline.frames import frame, runs
from isodb.pipeline.lws import optics
from isodb.pipeline.lws.analysis import points
from isodb.pipeline.lws.analysis.points import FLUXES, KEYS, PLACE, SPECTRUM
from isodb.pipeline.lws.analysis.settings import DefringeSettings, LeakSettings, OffAxisSettings, ScaleSettings
from isodb.pipeline.lws.analysis.stretches import DEEPEST_FRINGE, Continua
from isodb.pipeline.spectra.line_list import the_value
from isodb.schema.lws.instrument import DETECTORS

_RASTER, _PART = PLACE[1:], KEYS[3:]


def _divided(rows: pl.DataFrame, divisor: Floats) -> pl.DataFrame:
    return rows.with_columns(pl.col(*FLUXES) / pl.Series(divisor, dtype=pl.Float64))


def _off_spectra(inputs: Inputs, own: pl.DataFrame) -> tuple[list[pl.DataFrame], pl.DataFrame]:
    """The spectrum of each off position, and the observation's points without those that are one."""
    observations = {facts["tdt"]: frame(rows) for facts, rows in inputs.others("lws_averaged", points.NAMES)}
    observations[inputs.tdt] = own
    found: dict[tuple[object, ...], pl.DataFrame] = {}
    for row in inputs.calibration("lws_off_positions").to_pylist():
        tdt = row["other_tdt"] or inputs.tdt
        place = {name: row[name] for name in _RASTER if row[name] is not None}
        rows = observations.get(tdt, own.clear()).filter(pl.lit(True), **place)
        if rows.is_empty():
            where = " at raster point {raster_point}, line {raster_line}".format(**place) if place else ""
            raise InputError(f"calibration lws_off_positions names {tdt}{where}, which has no valid spectrum")
        found |= {(tdt, *key): part for key, part in rows.partition_by(_RASTER, as_dict=True).items()}
        if tdt == inputs.tdt:
            own = own.filter(~pl.all_horizontal(pl.col(name) == at for name, at in place.items()))
    return [found[key] for key in sorted(found)], own


def subtract_off(inputs: Inputs) -> Outputs:
    """Gives `lws_on_off`: the spectrum less the mean of its off positions."""
    offs, rows = _off_spectra(inputs, points.latest(inputs))
    values = np.full((len(FLUXES), len(offs), len(rows)), np.nan)
    wanted = rows.with_row_index().partition_by(_PART, as_dict=True)
    for number, off in enumerate(offs):
        for key, other in off.partition_by(_PART, as_dict=True).items():
            if key in wanted:
                place, at, element = (wanted[key][name].to_numpy() for name in ("index", "wavelength", "resolution"))
                x = other["wavelength"].to_numpy()
                values[:, number, place] = [interpolated(at, x, other[own].to_numpy(), element / 2) for own in FLUXES]
    # Where not every off position was seen, their mean would jump.
    seen = np.isfinite(values[0]).all(axis=0)
    if len(rows) and not seen.any():
        raise InputError("its off positions share no wavelength with it")
    flux, error, systematic = values[:, :, seen]
    rows = rows.filter(seen).with_columns(
        flux=pl.col("flux") - flux.mean(axis=0),
        flux_err=(pl.col("flux_err") ** 2 + (error**2).sum(axis=0) / len(offs) ** 2).sqrt(),
        flux_sys_err=(pl.col("flux_sys_err") ** 2 + systematic.mean(axis=0) ** 2).sqrt(),
        off_flux=flux.mean(axis=0),
    )
    return {"lws_on_off": rows}


def defringe(inputs: Inputs) -> Outputs:
    """Gives `lws_defringed`: the spectrum without the fringes that are significant (section 6.2)."""
    settings = inputs.settings(DefringeSettings)
    continua = Continua(inputs)
    found = continua.fringes()
    least = np.where(continua.is_fringed(found, settings.least_sigmas), settings.least_sigmas, np.inf)
    is_absent = found.significance < least
    is_removed = ~is_absent & (reduced(np.maximum, np.abs(found.relative), found.edges) < DEEPEST_FRINGE)
    relative = np.where(
        spread(is_removed, found.edges), found.relative, spread(np.where(is_absent, 0, np.nan), found.edges)
    )
    if settings.method == "divide":
        rows = _divided(continua.rows, 1 + np.nan_to_num(relative))
    else:
        rows = continua.rows.with_columns(pl.col("flux") - np.nan_to_num(relative * found.continuum))
    period = spread(np.where(is_removed, found.period, np.nan), found.edges)
    return {"lws_defringed": rows.with_columns(fringe=relative, period=period)}


def remove_leak(inputs: Inputs) -> Outputs:
    """Gives `lws_leak_free`: the spectrum without the near-infrared leak's features (section 6.7)."""
    continua = Continua(inputs)
    leak = continua.leak(inputs.settings(LeakSettings).least_sigmas)
    return {"lws_leak_free": continua.rows.with_columns(pl.col("flux") - np.nan_to_num(leak), leak=leak)}


def to_axis(inputs: Inputs) -> Outputs:
    """Gives `lws_on_axis`: the spectrum divided by the beam's profile at the source's offset."""
    settings = inputs.settings(OffAxisSettings)
    rows = points.latest(inputs)
    offsets = inputs.calibration("lws_offsets").to_pylist()
    wavelength = rows["wavelength"].to_numpy()
    profile = np.ones(len(rows))
    _, solid_angle = optics.beam(inputs.calibration("lws_beam"), points.detector_numbers(rows), wavelength)
    telescope = settings.diameter, min(settings.obscuration, 0.9)
    for start, stop in pairwise(runs(rows, PLACE).tolist()):
        where, place = slice(start, stop), rows.select(_RASTER).row(start)
        here = [row for row in offsets if (row["raster_point"], row["raster_line"]) in (place, (None, None))]
        if distance := the_value(here, "distance", "lws_offsets"):
            off, on = (beam.coupling(wavelength[where], solid_angle[where], at, *telescope) for at in (distance, 0.0))
            profile[where] = off / on
    return {"lws_on_axis": _divided(rows, profile).with_columns(beam=profile)}


def join_detectors(inputs: Inputs) -> Outputs:
    """Gives `lws_scaled`: each detector scaled to agree with its neighbours (section 6.5)."""
    settings = inputs.settings(ScaleSettings)
    continua = Continua(inputs)
    rows = continua.rows
    ratio, error, _ = continua.overlaps()
    reference = DETECTORS.index(settings.reference) if settings.reference in DETECTORS else None
    factors = features.scale_factors(np.where(error <= settings.largest_error, ratio, np.nan), reference)
    factor = factors[owners(runs(rows, SPECTRUM)), points.detector_numbers(rows)]
    return {"lws_scaled": _divided(rows, 1 / factor).with_columns(factor=factor)}
