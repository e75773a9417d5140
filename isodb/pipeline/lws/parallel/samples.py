"""Fluxes from LPSP and LSSP, and their averages per pointing (section 4.5, tables 7.21, 7.22 and 7.30 to 7.32)."""

from typing import Any

import numpy as np
import pyarrow as pa

from isodb.algorithms.arrays import Floats, Ints, changes
from isodb.algorithms.averaging import clipped_means
from isodb.algorithms.lws import grating, sky
from isodb.algorithms.lws.beam import surface_brightness
from isodb.algorithms.lws.grating import Measured
from isodb.engine.step import Inputs, Outputs, file_name
from isodb.errors import InputError
from isodb.pipeline.lws import optics
from isodb.pipeline.lws.columns import N_DETECTORS, UNKNOWN, floats, labels, long, masked_ramps, nullable, vectors
from isodb.pipeline.lws.parallel import responses
from isodb.pipeline.lws.parallel.settings import ParallelSettings
from isodb.schema.lws.instrument import DETECTORS, REVOLUTION_HOURS
from isodb.schema.lws.parallel import POINTINGS, UTK_PER_SECOND
from isodb.schema.values import Columns

_MODES = {"raw_lpsp": "parallel", "raw_lssp": "serendipity"}
_WIDTHS = {
    "gpsctkey": 1,
    "gpscrpid": 2,
    "utk": 1,
    "flux": 10,
    "procflgs": 10,
    "otf": 1,
    "stable": 1,
    "ra": 1,
    "dec": 1,
    "roll": 1,
}


def _records(inputs: Inputs) -> Columns:
    """The columns of both files, in the order of time and without repeated samples."""
    parts = []
    for mode, table in enumerate(_MODES):
        if inputs.has(table):
            records = inputs.table(table, list(_WIDTHS))
            for name, width in _WIDTHS.items():
                if name not in records.column_names or vectors(records, name).shape[1] != width:
                    raise InputError(
                        f"{file_name(table, inputs.tdt)} has no column {name.upper()} of {width} values per record"
                    )
            parts.append(
                {name: vectors(records, name) for name in _WIDTHS} | {"mode": np.full((len(records), 1), mode)}
            )
    if not parts:
        raise InputError(f"LPSP{inputs.tdt} or LSSP{inputs.tdt} has no records")
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    order = np.unique(joined["utk"], return_index=True)[1]
    return {name: values[order, 0] if values.shape[1] == 1 else values[order] for name, values in joined.items()}


def calibrate(inputs: Inputs) -> Outputs:
    """From LPSP or LSSP to the fluxes of single samples, `lws_parallel`, and of `lws_pointings`."""
    records = _records(inputs)
    settings = inputs.settings(ParallelSettings)
    rest = inputs.calibration("lws_rest")
    flags = records["procflgs"].astype(np.int64) & 0xFFFF
    itk = records["gpsctkey"].astype(np.int64)
    # These products write 0 where they have no value.
    usable = (flags & settings.rejected_flags == 0) & np.isfinite(records["flux"]) & (records["flux"] != 0)
    if not usable.any():
        raise InputError("every sample is empty or has PROCFLGS set; lws_parallel.rejected_flags says which bits count")
    usable &= ~masked_ramps(inputs, itk, itk)
    current = np.where(usable, records["flux"].astype(float), np.nan)
    pointing = sky.pointings(
        records["ra"],
        records["dec"],
        (records["otf"] != 0) & (records["stable"] != 0),
        settings.pointing_step,
        changes(*records["gpscrpid"].T, records["mode"]),
    )
    noise = sky.sample_noise(current, pointing)
    if settings.remove_spikes:
        current[sky.spikes(current, noise, records["ra"], records["dec"])] = np.nan

    seconds = (records["utk"].astype(np.int64) - inputs.facts["start_utk"]) / UTK_PER_SECOND
    response, response_error, origins = responses.at(
        inputs, inputs.facts["orbit_phase"] * REVOLUTION_HOURS + seconds / 3600
    )
    wavelength = floats(rest, "wavelength")
    spectral, _ = inputs.calibration_as("lcgr", optics.Responses).at(wavelength[None])
    fluxes = grating.flux(
        Measured(current, noise),
        Measured(floats(rest, "dark"), np.zeros(N_DETECTORS)),
        Measured(response, response_error),
        np.ones(1),
        spectral,
        optics.bandwidths(inputs.calibration("lcgb")),
    )
    valid = np.isfinite(fluxes[0])
    beam = optics.beam(inputs.calibration("lws_beam"), np.arange(N_DETECTORS), wavelength)
    per_flux = surface_brightness(np.ones(N_DETECTORS), wavelength, *beam)
    each_sample = {
        "utk": records["utk"],
        "raster_point": records["gpscrpid"][:, 0],
        "raster_line": records["gpscrpid"][:, 1],
        **{name: records[name] for name in ("ra", "dec", "roll")},
    }
    flux, error, systematic = (np.where(valid, part, np.nan) for part in fluxes)
    samples = long(
        each_sample
        | {"itk": itk, "mode": labels(records["mode"], tuple(_MODES.values())), "pointing": nullable(pointing)},
        {
            **_flux_columns(flux, error, systematic, per_flux),
            "wavelength": np.broadcast_to(wavelength, valid.shape),
            "valid": valid,
            "flags": flags,
            "response": response,
        },
    )
    samples["response_from"] = pa.array(origins).take(np.tile(np.arange(N_DETECTORS), len(itk)))
    averages = _averages(each_sample, pointing, (flux, error, systematic), wavelength, per_flux, settings.clip_sigmas)
    return {"lws_parallel": samples, "lws_pointings": averages}


def _flux_columns(flux: Floats, error: Floats, systematic: Floats, per_flux: Floats) -> Columns:
    return {
        "flux": flux,
        "flux_err": error,
        "flux_sys_err": systematic,
        "brightness": flux * per_flux,
        "brightness_err": error * per_flux,
    }


def _averages(
    each_sample: dict[str, Any],
    pointing: Ints,
    fluxes: tuple[Floats, ...],
    wavelength: Floats,
    per_flux: Floats,
    sigmas: float,
) -> Columns:
    flux, error, systematic = fluxes
    detector, sample = np.nonzero(((pointing != UNKNOWN)[:, None] & (error > 0)).T)
    if not len(sample):
        return {name: [] for name in POINTINGS.names}
    starts = changes(detector, pointing[sample])
    means = clipped_means(starts, flux[sample, detector], error[sample, detector], sigmas)
    first, own = sample[starts], detector[starts]
    ra, dec = sky.mean_positions(each_sample["ra"], each_sample["dec"], pointing)
    columns = {
        **{name: values[first] for name, values in each_sample.items()},
        **_flux_columns(means.value, means.error, means.of(systematic[sample, detector]), per_flux[own]),
        "pointing": pointing[first],
        "ra": ra[pointing[first]],
        "dec": dec[pointing[first]],
        "wavelength": wavelength[own],
        "n_samples": means.n,
    }
    order = np.lexsort((own, pointing[first]))
    return {name: values[order] for name, values in columns.items()} | {"detector": labels(own[order], DETECTORS)}
