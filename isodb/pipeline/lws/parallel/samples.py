"""Fluxes from LPSP and LSSP, and their averages per pointing (section 4.5, tables 7.21, 7.22 and 7.30 to 7.32)."""

from typing import Any

import numpy as np
import pyarrow as pa

from isodb.algorithms.arrays import Bools, Floats, Ints, changes
from isodb.algorithms.averaging import clipped_means
from isodb.algorithms.lws import grating, sky
from isodb.algorithms.lws.beam import surface_brightness
from isodb.algorithms.lws.grating import Measured
from isodb.engine.step import Inputs, Outputs, file_name
from isodb.errors import InputError
from isodb.pipeline.lws import optics
from isodb.pipeline.lws.columns import N_DETECTORS, UNKNOWN, floats, labels, long, masked_ramps, nullable, vectors
from isodb.pipeline.lws.parallel import responses
from isodb.pipeline.lws.parallel.settings import SampleSettings
from isodb.schema.lws.instrument import DETECTORS, REVOLUTION_HOURS
from isodb.schema.lws.parallel import POINTINGS, UTK_PER_SECOND
from isodb.schema.values import Columns

MODES = ("parallel", "serendipity")
_FILES = ("raw_lpsp", "raw_lssp")
WIDTHS = {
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


def read(inputs: Inputs, table: str, widths: dict[str, int]) -> Columns:
    """These columns of a file, by record and value. `widths` says how many values a record must have of each."""
    records = inputs.table(table, list(widths))
    for name, width in widths.items():
        if name not in records.column_names or vectors(records, name).shape[1] != width:
            raise InputError(
                f"{file_name(table, inputs.tdt)} has no column {name.upper()} of {width} values per record"
            )
    return {name: vectors(records, name) for name in widths}


def joined(files: dict[int, Columns]) -> Columns:
    """The records of files, given by their place in `MODES`, in the order of time and without repeated samples."""
    parts = [part | {"mode": np.full((len(part["utk"]), 1), mode)} for mode, part in files.items()]
    whole = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    order = np.unique(whole["utk"], return_index=True)[1]
    return {name: values[order, 0] if values.shape[1] == 1 else values[order] for name, values in whole.items()}


def _flags(records: Columns) -> Ints:
    return np.asarray(records["procflgs"].astype(np.int64) & 0xFFFF)


def usable(inputs: Inputs, records: Columns) -> Bools:
    """By record and detector: which have a value and no flag. Raises InputError if none has."""
    rejected = inputs.settings(SampleSettings).rejected_flags
    # These products write 0 where they have no value.
    found = (_flags(records) & rejected == 0) & np.isfinite(records["flux"]) & (records["flux"] != 0)
    if not found.any():
        raise InputError(
            f"every sample is empty or has PROCFLGS set; {inputs.step}.rejected_flags says which bits count"
        )
    return np.asarray(found)


def is_at_rest(records: Columns) -> Bools:
    """Which records were taken on target, with stable pointing."""
    return np.asarray((records["otf"] != 0) & (records["stable"] != 0))


def cleaned(inputs: Inputs, records: Columns) -> tuple[Floats, Floats, Ints]:
    """The records' values, with NaN where they are flagged, masked or spikes; their noise; and their pointings."""
    settings = inputs.settings(SampleSettings)
    itk = records["gpsctkey"].astype(np.int64)
    values = np.where(usable(inputs, records) & ~masked_ramps(inputs, itk, itk), records["flux"].astype(float), np.nan)
    breaks = changes(*records["gpscrpid"].T, records["mode"])
    pointing = sky.pointings(records["ra"], records["dec"], is_at_rest(records), settings.pointing_step, breaks)
    noise = sky.sample_noise(values, pointing)
    if settings.remove_spikes:
        values[sky.spikes(values, noise, records["ra"], records["dec"])] = np.nan
    return values, noise, pointing


def brightness_per_flux(inputs: Inputs) -> Floats:
    """MJy/sr for each W cm-2 um-1 of each detector, at the grating's rest position."""
    wavelength = floats(inputs.calibration("lws_rest"), "wavelength")
    beam = optics.beam(inputs.calibration("lws_beam"), np.arange(N_DETECTORS), wavelength)
    return surface_brightness(np.ones(N_DETECTORS), wavelength, *beam)


def places(records: Columns) -> Columns:
    """The columns that say when and where each record was taken."""
    return {
        "utk": records["utk"],
        "raster_point": records["gpscrpid"][:, 0],
        "raster_line": records["gpscrpid"][:, 1],
        **{name: records[name] for name in ("ra", "dec", "roll")},
    }


def calibrate(inputs: Inputs) -> Outputs:
    """From LPSP or LSSP to the fluxes of single samples, `lws_parallel`, and of `lws_pointings`."""
    files = {mode: read(inputs, table, WIDTHS) for mode, table in enumerate(_FILES) if inputs.has(table)}
    if not files:
        raise InputError(f"LPSP{inputs.tdt} or LSSP{inputs.tdt} has no records")
    records = joined(files)
    current, noise, pointing = cleaned(inputs, records)
    seconds = (records["utk"].astype(np.int64) - inputs.facts["start_utk"]) / UTK_PER_SECOND
    response, response_error, origins = responses.at(
        inputs, inputs.facts["orbit_phase"] * REVOLUTION_HOURS + seconds / 3600
    )
    rest = inputs.calibration("lws_rest")
    spectral, _ = inputs.calibration_as("lcgr", optics.Responses).at(floats(rest, "wavelength")[None])
    fluxes = grating.flux(
        Measured(current, noise),
        Measured(floats(rest, "dark"), np.zeros(N_DETECTORS)),
        Measured(response, response_error),
        np.ones(1),
        spectral,
        optics.bandwidths(inputs.calibration("lcgb")),
    )
    return tables(inputs, records, pointing, fluxes, response, origins)


def tables(
    inputs: Inputs,
    records: Columns,
    pointing: Ints,
    fluxes: tuple[Floats, ...],
    response: Floats | None,
    origins: list[str],
) -> Outputs:
    """`lws_parallel` and `lws_pointings`, from the records' fluxes with their statistical and systematic errors."""
    wavelength = floats(inputs.calibration("lws_rest"), "wavelength")
    per_flux = brightness_per_flux(inputs)
    valid = np.isfinite(fluxes[0])
    flux, error, systematic = (np.where(valid, part, np.nan) for part in fluxes)
    each_sample = places(records)
    itk = records["gpsctkey"].astype(np.int64)
    samples = long(
        each_sample | {"itk": itk, "mode": labels(records["mode"], MODES), "pointing": nullable(pointing)},
        {
            **flux_columns(flux, error, systematic, per_flux),
            "wavelength": np.broadcast_to(wavelength, valid.shape),
            "valid": valid,
            "flags": _flags(records),
            "response": response,
        },
    )
    samples["response_from"] = pa.array(origins).take(np.tile(np.arange(N_DETECTORS), len(itk)))
    sigmas = inputs.settings(SampleSettings).clip_sigmas
    averages = _averages(each_sample, pointing, (flux, error, systematic), wavelength, per_flux, sigmas)
    return {"lws_parallel": samples, "lws_pointings": averages}


def flux_columns(flux: Floats, error: Floats, systematic: Floats, per_flux: Floats) -> Columns:
    """Fluxes and errors, on the scale of a point source and as surface brightness."""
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
        **flux_columns(means.value, means.error, means.of(systematic[sample, detector]), per_flux[own]),
        "pointing": pointing[first],
        "ra": ra[pointing[first]],
        "dec": dec[pointing[first]],
        "wavelength": wavelength[own],
        "n_samples": means.n,
    }
    order = np.lexsort((own, pointing[first]))
    return {name: values[order] for name, values in columns.items()} | {"detector": labels(own[order], DETECTORS)}
