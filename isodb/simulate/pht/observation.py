"""One simulated observation: its read-outs, its header and its truth."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units
from astropy.coordinates import offset_by

from isodb.schema.values import Numbers
from isodb.simulate.orbit import REVOLUTION_SECONDS, Clock, observation_header
from isodb.simulate.pht import instrument as true
from isodb.simulate.pht.calibration import response_growth
from isodb.simulate.pht.detector import lagged, low_pass, read_out
from isodb.simulate.pht.instrument import APERTURES, ARRAYS, Array, Detector, detector
from isodb.simulate.pht.setup import Setup, Target
from isodb.simulate.pht.timeline import Measurement

TICKS = 2**14
PAUSE = 4  # s between measurements
_MID_MISSION = 450

# From a measurement's linear signal, the detector, the time between read-outs and the detector's memory.
Response = Callable[[Array, Detector, float, list[Array]], Array]


@dataclass(frozen=True)
class Observation:
    """One observation: its measurements, its target, and the state of the instrument."""

    tdt: str
    aot: str
    phase: float
    roll: float
    setup: Setup
    target: Target
    measurements: list[Measurement]
    dark_trend: float
    drift: float
    raster: dict[str, Any]  # keywords
    response: Response = lagged

    def on_sky(self, y: Numbers, z: Numbers) -> tuple[Array, Array]:
        """Degrees, of offsets in arcsec from the intended position."""
        angle = self.roll * units.deg + np.arctan2(y, z) * units.rad
        ra, dec = offset_by(
            self.target.ra * units.deg, self.target.dec * units.deg, angle, np.hypot(y, z) * units.arcsec
        )
        return ra.deg, dec.deg


def _heating(setup: Setup) -> float:
    """mW, in whole telemetry units."""
    return 50 * round(setup.heating * 4095 / 50) / 4095


def sky_flat(setup: Setup, own: Detector) -> Array:
    """With a mean of 1, since no map can tell its own scale."""
    flat = 1 + setup.flat_error * np.random.default_rng(own.n_pixels).normal(size=own.n_pixels)
    return flat / flat.mean()


def _light(observation: Observation, measurement: Measurement) -> Array:
    """V/s of a linear detector just after a curing, by read-out and pixel."""
    setup = observation.setup
    target = observation.target
    own = detector(measurement.detector)
    band = measurement.band
    y = target.y - measurement.y - measurement.throw
    z = target.z - measurement.z
    on_sky = (measurement.beam == "sky")[:, None]
    if own.name == "S":
        in_beam = (np.hypot(y, z) < 12)[:, None]
        flux = in_beam * target.spectrum(true.S_WAVELENGTHS, true.S_FWHM) + setup.background * true.S_BEAM
        return on_sky * flux * true.S_RESPONSE
    wavelength = true.WAVELENGTHS[band]
    source = target.jansky_at(wavelength)
    blank = 1e4 * setup.background * wavelength * own.area(measurement.aperture)
    if np.isfinite(measurement.polariser):
        turn = np.radians(2 * (measurement.polariser - setup.polarisation_angle))
        source = source * (1 + setup.polarisation * np.cos(turn)) / 2
        blank = blank / 2
    flux = blank + source * own.share(band, measurement.aperture, y, z, setup.size, setup.beam)
    if setup.neighbour:
        flux += (
            setup.neighbour
            * source
            * own.share(band, measurement.aperture, y + setup.neighbour_offset, z, 0, setup.beam)
        )
    per_jansky = 1e-26 * true.conversion(band)
    power = on_sky * flux * per_jansky * true.vignetted(measurement.throw)[:, None] * sky_flat(setup, own)
    lit = true.fcs_light(band, _heating(setup)) * (1 if own.name in ARRAYS else APERTURES[measurement.aperture][1])
    power += (measurement.beam == "fcs1")[:, None] * (lit * own.illumination[0] + setup.straylight * blank * per_jansky)
    return power * own.responsivity * own.flats[band] / true.CAPACITANCE


def _columns(observation: Observation, number: int, itk: Any, rng: np.random.Generator) -> dict[str, Any]:
    measurement = observation.measurements[number]
    setup = observation.setup
    index = np.arange(len(itk))
    on_fcs = measurement.beam == "fcs1"
    constants = {
        "measurement": np.int16(number + 1),
        "detector": measurement.detector,
        "filter": measurement.band,
        "aperture": np.int16(measurement.aperture),
        "polariser": np.float32(measurement.polariser),
        "reset_interval": np.float32(setup.reset_interval),
        "data_reduction": np.int16(1),
        "clock": np.int16(4),
    }
    columns = {"itk": itk} | {name: np.full(len(itk), value) for name, value in constants.items()}
    columns |= {
        "destructive": (index + 1) % setup.readouts == 0,
        "on_target": measurement.on_target,
        "on_position": np.append(True, np.diff(measurement.step) == 0),
        "beam": measurement.beam,
        "chopper_step": measurement.step.astype("i2"),
        "chopper_offset": measurement.throw.astype("f4"),
        "fcs_power": np.where(on_fcs, _heating(setup), np.nan),
        "emitter": on_fcs.astype("i2"),
        "temperature": np.where(itk % (2 * TICKS) == 0, 2.8 + 0.002 * rng.normal(size=len(itk)), np.nan).astype("f4"),
        "raster_point": measurement.point.astype("i2"),
        "raster_line": measurement.line.astype("i2"),
    }
    if setup.pointing:
        ra, dec = observation.on_sky(*(own + rng.normal(0, 0.2, len(itk)) for own in (measurement.y, measurement.z)))
        columns |= {"pointing_ra": ra, "pointing_dec": dec, "roll": np.full(len(itk), observation.roll)}
    return columns


def observe(observation: Observation, rng: np.random.Generator) -> tuple[dict[str, Any], dict[str, Any]]:
    """The columns of the plain read-out table, and its header."""
    setup = observation.setup
    revolution = int(observation.tdt[:3])
    interval = setup.reset_interval / setup.readouts
    start = now = round(observation.phase * REVOLUTION_SECONDS / 2) * 2 * TICKS
    width = max(detector(measurement.detector).n_pixels for measurement in observation.measurements)
    parts, memory = [], []
    for number, measurement in enumerate(observation.measurements):
        own = detector(measurement.detector)
        itk = now + np.round(np.arange(len(measurement.step)) * interval * TICKS).astype("i8")
        phase = itk / TICKS / REVOLUTION_SECONDS
        signal = _light(observation, measurement)
        if own.name != "S":
            signal *= response_growth(phase, observation.drift)[:, None]
        if measurement.role == "dark" or not number:
            memory = list(np.zeros((4, own.n_pixels)))
            settled = np.zeros(own.n_pixels)
        if setup.late:
            # The tables of chopping loss are measured on the same detector, so only the mean level lags unforeseen.
            light = signal if measurement.step.max() == 1 else np.broadcast_to(signal.mean(axis=0), signal.shape)
            followed = low_pass(light, interval, setup.late_seconds, settled)
            signal, settled = signal - setup.late * (light - followed), followed[-1]
        if setup.transients or observation.response is not lagged:
            signal = observation.response(signal, own, interval, memory)
        if observation.response is lagged:
            signal = signal * (1 + true.S_GROWTH * signal) if own.name == "S" else true.compressed(signal)
        dark = own.dark_at(phase) * (1 + observation.dark_trend * (revolution - _MID_MISSION))
        volts = np.pad(
            read_out(signal, dark, own, setup, rng), ((0, 0), (0, width - own.n_pixels)), constant_values=np.nan
        )
        parts.append(_columns(observation, number, itk, rng) | {"volts": volts.astype("f4")})
        now = int(itk[-1] // (2 * TICKS) * 2 + 2 + PAUSE) * TICKS
    target = observation.target
    header = observation_header(
        Clock(revolution, TICKS),
        start,
        now,
        observation.aot,
        target.name,
        target.ra,
        target.dec,
        bool(observation.raster),
        0.0,
    )
    header |= {"INSTRUME": "PHT", "INSTROLL": observation.roll, **observation.raster}
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    gaps = np.column_stack([rng.uniform(start, now, setup.gaps), rng.uniform(0.2, 3, setup.gaps) * TICKS])
    arrived = np.ones(len(columns["itk"]), bool)
    for first, length in gaps:
        arrived[slice(*np.searchsorted(columns["itk"], [first, first + length]))] = False
    if setup.lose_peak and observation.raster:
        central = [columns[name] == (columns[name].max() + 1) // 2 for name in ("raster_point", "raster_line")]
        arrived &= ~(central[0] & central[1] & (columns["beam"] == "sky"))
    return {name: values[arrived] for name, values in columns.items()}, header


def truth(observation: Observation) -> list[dict[str, Any]]:
    """A row for each measurement of the source or, with PHT-S, for each of its pixels."""
    setup = observation.setup
    target = observation.target
    rows = []
    ra, dec = map(float, observation.on_sky(target.y, target.z))
    for number, measurement in enumerate(observation.measurements, 1):
        if measurement.role != "source":
            continue
        row = {"tdt": observation.tdt, "measurement": number, "detector": measurement.detector, "ra": ra, "dec": dec}
        if measurement.band:
            wavelength = true.WAVELENGTHS[measurement.band]
            points = [(None, wavelength, target.jansky_at(wavelength), setup.background * wavelength / 100)]
        else:
            spectrum = zip(true.S_WAVELENGTHS, target.spectrum(true.S_WAVELENGTHS, true.S_FWHM), strict=True)
            points = [(pixel, *point, setup.background) for pixel, point in enumerate(spectrum, 1)]  # type: ignore[misc]
        names = ("pixel", "wavelength", "flux", "background")
        rows += [row | {"filter": measurement.band or None} | dict(zip(names, point, strict=True)) for point in points]
    return rows
