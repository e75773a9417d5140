"""Scans averaged, put on a regular grid, and expressed per unit of sky."""

from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from isodb.algorithms import averaging
from isodb.algorithms.arrays import changes, divide, runs_of
from isodb.algorithms.binning import to_jansky
from isodb.algorithms.lws.beam import surface_brightness
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.pipeline.frames import rows_of
from isodb.pipeline.lws import optics
from isodb.pipeline.lws.analysis import points, verdicts
from isodb.pipeline.lws.analysis.points import FLUXES, KEYS
from isodb.pipeline.lws.analysis.settings import AverageSettings, SpectraSettings
from isodb.pipeline.lws.columns import UNKNOWN, flags, floats, ints, is_grating, labels, nullable, numbers_of
from isodb.pipeline.lws.modes import TRACKING
from isodb.schema.lws.analysis import SPECTRA, STAGES
from isodb.schema.lws.instrument import DETECTORS, MODES
from isodb.store.tables import LABELS

_MOST_BINS = 64  # to a resolution element
_LONE_SIGMAS = 5.0
_SPIKE_SIGMAS = 3.5
_DECIMALS = 9  # of a wavelength in um: a ten-millionth of a Fabry-Perot's resolution element


def average(inputs: Inputs) -> Outputs:
    """From the valid ramps of `lws_aar` to `lws_averaged`, a clipped mean for each position of the mechanism."""
    settings = inputs.settings(AverageSettings)
    aar = inputs.table("lws_aar", [*KEYS, *FLUXES, "wavelength", "valid", "nominal", "group_number", "mechanism_step"])
    grating = bool(is_grating(aar[:1])[0])
    flux, error, wavelength = (floats(aar, name) for name in ("flux", "flux_err", "wavelength"))
    usable = np.flatnonzero(flags(aar, "valid") & flags(aar, "nominal") & (error > 0))
    if not len(usable):
        return {"lws_averaged": {name: [] for name in STAGES[0].names}}

    def own(name: str, constant: int | None = None) -> np.ndarray:
        return ints(aar, name) if constant is None else np.full(len(aar), constant)

    raster = 1 if inputs.facts["attitude_type"] == TRACKING else None
    keys = {
        "raster_line": own("raster_line", raster),
        "raster_point": own("raster_point", raster),
        "mode": numbers_of(aar, "mode", MODES),
        "detector": numbers_of(aar, "detector", DETECTORS),
        "direction": own("direction", UNKNOWN if settings.directions == "together" else None),
        # A Fabry-Perot's position means another wavelength at each setting of the grating.
        "setting": own("group_number", 0 if grating else None),
        "step": own("mechanism_step"),
    }
    rows, starts = runs_of(usable, *keys.values())
    firsts = rows[starts]
    means = averaging.clipped_means(starts, flux[rows], error[rows], settings.clip_sigmas)
    found: dict[str, Any] = {name: keys[name][firsts] for name in list(keys)[:5]} | {
        "wavelength": means.of(wavelength[rows]),
        "flux": means.value,
        "flux_err": means.error,
        "flux_sys_err": means.of(floats(aar, "flux_sys_err")[rows]),
        "n_ramps": means.n,
        "n_clipped": np.diff(means.run_edges) - means.n,
    }
    # Mini-scans that overlap share wavelengths but for rounding, which must not decide their order.
    rounded = np.round(found["wavelength"], _DECIMALS)
    rising = np.lexsort([rounded, *(found[name] for name in reversed(list(keys)[:5]))])
    found["wavelength"] = rounded
    found = {name: values[rising] for name, values in found.items()}
    parts = changes(*(found[name] for name in list(keys)[:5]))
    found["flux_err"] = averaging.lone_errors(parts, found["flux"], found["flux_err"], found["n_ramps"], _LONE_SIGMAS)
    detector = found["detector"]
    if grating:
        resolution = floats(inputs.calibration("lcgb"), "bandwidth")[detector]
    else:
        resolution = optics.fp_element(
            inputs.calibration("lws_resolving_power"), found["mode"] == 2, found["wavelength"]
        )
    if (is_alone := found["n_ramps"] == 1).mean() > 0.5:  # a single scan
        steps = np.abs(np.gradient(found["wavelength"])) if len(detector) > 1 else np.inf
        sampling = is_alone * np.nan_to_num(divide(resolution, steps))
        found["flux_err"] = averaging.spike_errors(found["flux"], found["flux_err"], sampling, _SPIKE_SIGMAS)
    named = {
        "mode": labels(found["mode"], MODES),
        "detector": labels(detector, DETECTORS),
        "direction": nullable(found["direction"]),
    }
    return {"lws_averaged": found | named | {"resolution": resolution}}


def _rebinned(part: points.Part, width: float) -> pl.DataFrame:
    """The grating's grid is linear and a Fabry-Perot's logarithmic. A detector has the same in all observations."""
    wavelength = part["wavelength"]
    resolution = part["resolution"]
    is_linear = part.is_grating
    step = width * float(f"{resolution[0] / (1 if is_linear else wavelength[0]):.5g}")
    overlaps = averaging.rebinning((wavelength if is_linear else np.log(wavelength)) / step, 0.6 / width)
    found = {name: overlaps.mean(part[name]) for name in ("flux", "flux_sys_err", "resolution")} | {
        "wavelength": overlaps.bins * step if is_linear else np.exp(overlaps.bins * step),
        "flux_err": overlaps.error(part["flux_err"]),
        "n_ramps": overlaps.total(part["n_ramps"]),
    }
    return (
        part.rows.select(KEYS)[:1]
        .join(pl.DataFrame(found, dict.fromkeys(found, pl.Float64)), how="cross")
        .select(points.NAMES)
    )


def finish(inputs: Inputs) -> Outputs:
    """From the last corrected stage to `lws_spectra`: with fluxes in Jy too, and rebinned if that is asked."""
    spectra = points.spectra(inputs)
    width = inputs.settings(SpectraSettings).bin_width
    if 0 < width < 1 / _MOST_BINS:
        raise InputError(f"lws_spectra.bin_width is {width}; a resolution element takes {_MOST_BINS} bins at most")
    if width and len(spectra):
        spectra = points.whole(pl.concat(_rebinned(part, width) for part in spectra.parts()))
    parts, problems, systematic = verdicts.judged(inputs, spectra)
    owner = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    table = spectra.table
    found = {"flux_sys_err": systematic, "problems": pa.array(problems, LABELS).take(pa.array(owner))}
    jansky = {f"{name}_jy": to_jansky(spectra[name], spectra["wavelength"]) for name in FLUXES[:2]}
    return {"lws_spectra": {name: table[name] for name in points.NAMES} | found | jansky}


def to_brightness(inputs: Inputs) -> Outputs:
    """From `lws_spectra` to `lws_extended`, in MJy/sr, for a source that fills the beam (section 5.9.4)."""
    rows = rows_of(inputs, SPECTRA)
    wavelength = rows["wavelength"].to_numpy()
    beam = optics.beam(inputs.calibration("lws_beam"), points.detector_numbers(rows), wavelength)
    brightness, error = (surface_brightness(rows[name].to_numpy(), wavelength, *beam) for name in FLUXES[:2])
    return {"lws_extended": points.columns(rows, brightness=brightness, brightness_err=error)}
