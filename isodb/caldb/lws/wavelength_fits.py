"""The wavelength scales of grating and Fabry-Perots, from the centres of lines (5.10 and 5.12.2)."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Floats
from isodb.algorithms.constants import SPEED_OF_LIGHT
from isodb.algorithms.lws import calibrating, grating
from isodb.algorithms.lws.profiles import strongest_line
from isodb.caldb.recipe import Measurements
from isodb.caldb.validity import Range
from isodb.errors import UsageError
from isodb.pipeline import STEPS
from isodb.pipeline.lws import optics
from isodb.pipeline.lws.analysis.points import detector_numbers
from isodb.pipeline.lws.analysis.settings import LinesSettings
from isodb.pipeline.lws.columns import floats
from isodb.pipeline.lws.settings import AarSettings, FabryPerotSettings
from isodb.pipeline.spectra.line_list import the_value
from isodb.schema.lws.instrument import DETECTORS, ETALONS
from isodb.schema.values import Columns, Row
from isodb.settings import Settings, with_settings

log = logging.getLogger(__name__)

_GRID = np.arange(4096.0)
_TERMS = ("c0", "c1", "c2", "c3")


@dataclass(frozen=True)
class _Fit:
    degree: int = 3
    least_sigmas: float = 10.0  # that a line must reach


def _settings(given: Settings, kind: str) -> _Fit:
    chosen = with_settings(_Fit(), given, f"the recipe for {kind}")
    if not 1 <= chosen.degree <= 3:
        raise UsageError("degree is 1, 2 or 3")
    return chosen


def _observed(
    measurements: Measurements, rows: pl.DataFrame, step: type[AarSettings]
) -> Iterator[tuple[Row, pl.DataFrame, float, float]]:
    """Each observation with its rows, and the factors from stored and from rest wavelengths to those LWS saw."""
    chosen = STEPS.settings_of(measurements.cal_set.parameters)
    known = {row["tdt"]: row for row in measurements.observations if row["instrument"] == "LWS"}
    for (tdt,), own in rows.group_by("tdt", maintain_order=True):
        if known[tdt]["velocity"] is None:
            raise UsageError(f"no header of {tdt} gives the velocities TREFDOP1 to 3; leave it out with --where")
        towards = 1 + float(np.mean(known[tdt]["velocity"])) / SPEED_OF_LIGHT
        velocity = the_value(measurements.cal_set.rows("lws_velocities", tdt), "velocity", "lws_velocities")
        away = 1 + float(chosen.of(LinesSettings).velocity if velocity is None else velocity) / SPEED_OF_LIGHT
        yield known[tdt], own, 1 / towards if chosen.of(step).velocity_correction else 1.0, away / towards


def _polynomial(what: str, position: Floats, value: Floats, error: Floats, degree: int) -> tuple[Floats, Floats]:
    places = len(np.unique(np.round(position / 100)))
    if places < degree + 2:
        raise UsageError(f"{what} has lines at {places} places; degree {degree} needs {degree + 2}")
    # No line is known so well that it may outweigh all others.
    return calibrating.position_polynomial(position, value, np.hypot(error, np.median(error)), degree)


def grating_angles(measurements: Measurements, settings: Settings) -> Columns:
    """A version for each epoch of the set's own LCGW that has lines. The detectors' angles stay."""
    chosen = _settings(settings, "lcgw")
    found = measurements.rows(
        """SELECT tdt, detector, rest_wavelength, l.wavelength, wavelength_err, l.simulated FROM lws_lines l
           SEMI JOIN (SELECT cal_set, detector, wavelength AS rest_wavelength FROM cal_lws_standard_lines)
               USING (cal_set, detector, rest_wavelength)
           WHERE cal_set = $cal_set AND list_contains($tdts, tdt) AND mode = 'grating' AND detected
             AND flux >= $sigmas * flux_err ORDER BY ALL""",
        sigmas=chosen.least_sigmas,
    )
    if found.is_empty():
        raise UsageError(f"set {measurements.cal_set.name!r} has no standard line detected with the grating")
    epochs: dict[Range, list[Floats]] = defaultdict(list)
    tables = {}
    for observation, own, unshift, from_rest in _observed(measurements, found, AarSettings):
        epoch = measurements.cal_set.versions_for("lcgw", observation)[0].validity.revolutions
        tables[epoch] = measurements.calibration("lcgw", observation)
        geometry = optics.geometry(tables[epoch])
        detector = detector_numbers(own)
        scale = grating.wavelength(_GRID, geometry)
        centres = zip(own["wavelength"] * unshift, scale.T[detector], strict=True)
        position = [np.interp(-centre, -along, _GRID) for centre, along in centres]
        theirs = grating.Geometry(*(part[..., detector] for part in geometry))
        expected = own["rest_wavelength"].to_numpy() * from_rest
        error = own["wavelength_err"].to_numpy()
        angle = calibrating.input_angle(expected, theirs)
        epochs[epoch].append(np.array([position, angle, calibrating.input_angle(expected + error, theirs) - angle]))
    versions = []
    for (first, last), parts in epochs.items():
        position, angle, error = np.hstack(parts)
        terms, residuals = _polynomial(f"the epoch from revolution {first}", position, angle, error, chosen.degree)
        log.info(
            "From revolution %s: %d lines at positions %.0f to %.0f, rms %.2g deg",
            first,
            len(position),
            position.min(),
            position.max(),
            np.sqrt(np.mean(residuals**2)),
        )
        new = {**dict(zip(_TERMS, terms, strict=True)), "c4": None, "first_revolution": first, "last_revolution": last}
        versions += [row | new for row in tables[first, last].to_pylist()]
    return {name: [row[name] for row in versions] for name in versions[0]}


def _etalon_centres(measurements: Measurements, least_sigmas: float) -> Iterator[tuple[str, Row, tuple[float, ...]]]:
    """For each scan across one listed line: the line's position, its error, wavelength, series and old order."""
    found = measurements.rows(
        """SELECT tdt, group_number, detector, m.mode, fp_order, grating_wavelength, fp_position, a.simulated,
                  avg(wavelength) AS wavelength, median(flux) AS flux, sqrt(avg(flux_err ^ 2) / count(*)) AS error
           FROM lws_aar a JOIN lws_miniscans m USING (cal_set, tdt, group_number, detector)
           JOIN (SELECT cal_set, tdt, itk, detector, fp_position FROM lws_spd) USING (cal_set, tdt, itk, detector)
           WHERE cal_set = $cal_set AND list_contains($tdts, tdt) AND useful AND valid
           GROUP BY ALL ORDER BY tdt, group_number, detector, fp_position"""
    )
    for number, (observation, rows, _, from_rest) in enumerate(_observed(measurements, found, FabryPerotSettings)):
        listed = floats(measurements.calibration("lws_line_list", observation), "rest_wavelength") * from_rest
        widths = floats(measurements.calibration("lcgb", observation), "bandwidth")
        powers = measurements.calibration("lws_resolving_power", observation)
        for (_, detector, etalon), scan in rows.group_by("group_number", "detector", "mode", maintain_order=True):
            # The grating, not the scale in question, says which line this is.
            index = DETECTORS.index(detector)
            near = np.flatnonzero(np.abs(listed - scan["grating_wavelength"][0]) < 0.25 * widths[index])
            if detector not in ETALONS[etalon] or len(near) != 1:
                continue
            x, flux, error, position = (
                scan[name].to_numpy() for name in ("wavelength", "flux", "error", "fp_position")
            )
            element = float(optics.fp_element(powers, etalon == "FPL", x[0]))
            line = strongest_line(x, flux, error, element)
            if line is not None and line["sigmas"] >= least_sigmas:
                centre, beside = np.interp([line["centre"], line["centre"] + line["centre_err"]], x, position)
                series = number * len(listed) + near[0]
                yield etalon, observation, (centre, beside - centre, listed[near[0]], series, scan["fp_order"][0])


def etalon_gaps(measurements: Measurements, settings: Settings) -> Columns:
    """An etalon without lines in adjacent orders keeps its coefficients."""
    chosen = _settings(settings, "lcfw")
    found = list(_etalon_centres(measurements, chosen.least_sigmas))
    rows = measurements.calibration("lcfw", found[0][1]).to_pylist() if found else []
    fitted = False
    for row in rows:
        centres = np.array([centre for etalon, _, centre in found if etalon == row["etalon"]]).reshape(-1, 5)
        position, error, wavelength, series, step = centres.T
        orders = calibrating.etalon_orders(position, wavelength, series, step, row["c0"])
        if orders is None:
            log.warning("%s has no line in two orders, and keeps its coefficients", row["etalon"])
            continue
        terms, residuals = _polynomial(row["etalon"], position, orders * wavelength / 2, error, chosen.degree)
        log.info(
            "%s: %d lines at positions %.0f to %.0f, rms %.2g km/s",
            row["etalon"],
            len(position),
            position.min(),
            position.max(),
            np.sqrt(np.mean(residuals**2)) / terms[0] * SPEED_OF_LIGHT,
        )
        row.update(zip(_TERMS, terms, strict=True))
        fitted = True
    if not fitted:
        raise UsageError(f"set {measurements.cal_set.name!r} has no Fabry-Perot line that was seen in two orders")
    return {name: [row[name] for row in rows] for name in rows[0]}
