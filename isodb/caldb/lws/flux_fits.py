"""The spectral response and the strong source correction, from a calibrator and its model (5.2 and 5.7.2)."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from isodb.algorithms.binning import to_jansky
from isodb.algorithms.lws import calibrating, grating
from isodb.caldb.recipe import Measurements
from isodb.errors import UsageError
from isodb.pipeline.lws import optics
from isodb.pipeline.lws.analysis.points import detector_numbers
from isodb.queries import scripts
from isodb.schema.lws.instrument import DETECTORS, WARMING
from isodb.schema.values import Columns
from isodb.settings import Settings, with_settings

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Calibrator:
    target: str = ""  # whose L01 observations are used
    model: str = ""  # the target under which its model was ingested, if another


@dataclass(frozen=True)
class _Response(_Calibrator):
    scale: bool = True  # scans to the first observation, for which alone the model then has to hold
    bin_width: float = 0.25  # resolution elements


@dataclass(frozen=True)
class _Strong(_Calibrator):
    detectors: str = "LW1,LW2,LW3,LW4"


def _against_model(measurements: Measurements, chosen: _Calibrator, with_response: bool) -> Iterator[pl.DataFrame]:
    """Each observation's ramps with `wavelength`, `power` (the model's W cm-2 in a resolution element) and `gain`.

    The detectors that had warmed up are left out, as in table 5.2.
    """
    if not chosen.target:
        raise UsageError("name the calibrator with --set target=NAME, and ingest its model with --spectrum")
    model = measurements.rows(
        "FROM spectra WHERE name_key(target) = name_key($name) AND flux_jy > 0 ORDER BY wavelength",
        name=chosen.model or chosen.target,
    )
    if model["result_id"].n_unique() != 1:
        n = model["result_id"].n_unique()
        name = chosen.model or chosen.target
        raise UsageError(f"the model is the one ingested spectrum of {name!r}, but there are {n}")
    observed = measurements.rows(
        """SELECT DISTINCT tdt, o.simulated FROM observations o JOIN lws_groups USING (tdt)
           WHERE cal_set = $cal_set AND list_contains($tdts, tdt) AND instrument = 'LWS' AND aot = 'L01'
             AND attitude_type IS DISTINCT FROM 'R' AND name_key(target) = name_key($name)""",
        name=chosen.target,
    )["tdt"]
    if observed.is_empty():
        raise UsageError(f"set {measurements.cal_set.name!r} has no processed L01 of {chosen.target!r} at one position")
    log.info("Observations of %s: %s", chosen.target, ", ".join(observed.sort()))
    warm = measurements.rows("SELECT tdt, simulated FROM cal_lws_warm_up WHERE cal_set = $cal_set")["tdt"]
    for observation in measurements.observations:
        if observation["instrument"] == "LWS" and observation["tdt"] in observed:
            ramps = measurements.rows(scripts.folder("reports")["lws_signals"].sql, tdts=[observation["tdt"]])
            if observation["tdt"] in warm:
                log.info("%s had warm detectors, so %s are left out", observation["tdt"], ", ".join(WARMING))
                ramps = ramps.filter(~pl.col("detector").is_in(WARMING))
            own = np.arange(len(ramps)), detector_numbers(ramps)
            geometry = optics.geometry(measurements.calibration("lcgw", observation))
            seen = grating.wavelength(ramps["grating_position"].to_numpy(), geometry)
            log_jansky = np.interp(np.log(seen[own]), model["wavelength"].log(), model["flux_jy"].log(), np.nan, np.nan)
            width = optics.bandwidths(measurements.calibration("lcgb", observation)).value[own[1]]
            columns = {
                "wavelength": seen[own],
                "width": width,
                "power": np.exp(log_jansky) / to_jansky(1 / width, seen[own]),
            }
            if with_response:
                spectral, nominal = optics.Responses(measurements.calibration("lcgr", observation)).at(seen)
                columns["spectral"] = np.where(nominal, spectral, np.nan)[own]
            ramps = ramps.with_columns(**columns, gain=pl.col("response") * pl.col("drift"))
            yield ramps.drop_nans(list(columns)).filter(pl.col("photocurrent_err") > 0)


def _balanced(ramps: pl.DataFrame) -> pl.DataFrame:
    """As many forward as backward scans, so that transients cancel; all, if one direction is missing."""
    rank = pl.col("scan_start").rank("dense").over("direction")
    counts = ramps.group_by("direction").agg(pl.col("scan_start").n_unique())["scan_start"]
    return ramps.filter(rank <= counts.min()) if len(counts) == 2 else ramps


def spectral_response(measurements: Measurements, settings: Settings) -> Columns:
    """The recipe for LCGR: the response in A cm2 W-1, from observations of a source with a model."""
    chosen = with_settings(_Response(), settings, "the recipe for lcgr")
    if chosen.bin_width <= 0:
        raise UsageError("bin_width must be positive")
    scale = pl.col("gain") * pl.col("power")
    ramps = pl.concat(map(_balanced, _against_model(measurements, chosen, False))).with_columns(
        response=(pl.col("photocurrent") - pl.col("dark")) / scale, error=pl.col("photocurrent_err") / scale
    )
    first = next(row for row in measurements.observations if row["tdt"] == ramps["tdt"].min())
    tables = []
    for limits in measurements.calibration("lws_ranges", first).drop_columns("resolution").to_pylist():
        own = ramps.filter(detector=limits["detector"])
        if own.is_empty():
            raise UsageError(f"{limits['detector']} has no valid ramp within the model's range, or only warm ones")
        if chosen.scale and own["tdt"].min() != first["tdt"]:
            raise UsageError(
                f"{limits['detector']} was warm or has no valid ramp in {first['tdt']}, the first observation, which "
                "sets the scale; leave that out with --where, and give the model for the next"
            )
        curve = calibrating.spectral_response(
            calibrating.Response(*(own[name].to_numpy() for name in ("wavelength", "response", "error"))),
            own.select(pl.struct("tdt", "scan_start").rank("dense") - 1).to_series().to_numpy(),
            (own["tdt"] == own["tdt"].min()).to_numpy() | (not chosen.scale),
            chosen.bin_width * own["width"][0],
        )
        # Where the calibrator is not seen, the response is unknown, which LCGR writes as 0.
        response = np.where(curve.response > 3 * curve.error, curve.response, 0)
        tables.append(
            pl.DataFrame({"wavelength": curve.wavelength, "response": response, "response_err": curve.error, **limits})
        )
    return pl.concat(tables).to_dict(as_series=False)


def nonlinearity(measurements: Measurements, settings: Settings) -> Columns:
    """The recipe for `lws_nonlinearity`: a and b of eq. 5.6, from a strong source with a model."""
    chosen = with_settings(_Strong(), settings, "the recipe for lws_nonlinearity")
    ramps = pl.concat(_against_model(measurements, chosen, True))
    rows = []
    for detector in chosen.detectors.upper().replace(",", " ").split():
        own = ramps.filter("is_short", detector=detector)
        if detector not in DETECTORS or len(own) < 10:
            raise UsageError(
                f"{detector} has no quarter-second ramps of {chosen.target!r}; process them with "
                "lws_quarter_second.apply, and with least_loss = 0 if they do not sag"
            )
        expected = own["dark"] + own["gain"] * own["spectral"] * own["power"]
        rows.append((detector, *calibrating.nonlinearity(own["measured"].to_numpy(), expected.to_numpy())))
    return {name: [row[number] for row in rows] for number, name in enumerate(("detector", "a", "b"))}
