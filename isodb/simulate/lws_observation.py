"""One simulated LWS grating observation: its raw files, and the truth behind them."""

from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from isodb.schema.lws import DETECTORS
from isodb.simulate import lws_instrument as lws
from isodb.simulate.fits import write_product
from isodb.simulate.lws_detector import READOUT_SECONDS, Effects, expected_noise, read_out
from isodb.simulate.lws_instrument import Floats
from isodb.simulate.orbit import BOOSTS, REVOLUTION_SECONDS, Clock, observation_header
from isodb.simulate.sky import Source

_TICKS = 2**14
_FORMAT_TICKS, _FORMAT_READOUTS = 2 * _TICKS, 176
_ILLUMINATOR, _GRATING = 0x0100, 0x0200
_REST = 2100
_L02_LINES = (2584, 1579, 2374)  # grating positions of [O I], [O III] and [C II]

Columns = dict[str, Any]


@dataclass(frozen=True)
class Trends:
    """How the detectors change over the mission."""

    dark_per_revolution: float = 2e-4  # relative to the dark of revolution 450
    response_per_hour: float = 0.02  # since the last boost, on a response of about 1

    def dark(self, revolution: int) -> Floats:
        return lws.DARK * (1 + self.dark_per_revolution * (revolution - 450))

    def response(self, phase: Floats) -> Floats:
        hours = (phase - np.where(phase < BOOSTS[1], *BOOSTS)) * REVOLUTION_SECONDS / 3600
        return np.asarray(np.linspace(0.95, 1.13, len(DETECTORS)) + self.response_per_hour * hours[:, None])


@dataclass(frozen=True)
class Setup:
    tdt: str = "50001001"
    aot: str = "L01"
    phase: float = 0.3
    source: Source = field(default_factory=Source)
    scans: int = 4
    step: int = 10  # grating positions; about 40 make a resolution element
    readouts: int = 44
    raster: tuple[int, int] = (1, 1)
    photometry: bool = False
    gaps: int = 0  # stretches of lost telemetry
    velocity: float = 20.0  # km/s towards the source
    effects: Effects = field(default_factory=Effects)
    trends: Trends = field(default_factory=Trends)

    @property
    def revolution(self) -> int:
        return int(self.tdt[:3])


def _joined(parts: list[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


class _Timeline:
    """Adds periods of constant instrument status, one after another."""

    def __init__(self, setup: Setup, rng: np.random.Generator) -> None:
        self.setup, self.rng = setup, rng
        self.first_format = round(setup.phase * REVOLUTION_SECONDS / 2)
        self.next_readout = self.first_format * _FORMAT_READOUTS
        self.records: dict[str, list[Columns]] = {"LGER": [], "LIER": []}
        self.periods: list[tuple[int, ...]] = []  # start, end, list type, scan, direction, status, read-outs
        self.truth: list[Columns] = []
        self.dark = setup.trends.dark(setup.revolution)

    def pause(self) -> None:
        """Wait for the next telemetry format but one, as for a move of the wheel or the satellite."""
        self.next_readout = (self.next_readout // _FORMAT_READOUTS + 2) * _FORMAT_READOUTS

    def _advance(self, ramps: int, readouts: int) -> tuple[Any, Floats]:
        """Time keys of the next read-outs, and the response during each ramp."""
        number, within = np.divmod(self.next_readout + np.arange(ramps * readouts), _FORMAT_READOUTS)
        self.next_readout += ramps * readouts
        itk = number * _FORMAT_TICKS + 248 + within * round(READOUT_SECONDS * _TICKS)
        return itk, self.setup.trends.response(itk[readouts // 2 :: readouts] / _TICKS / REVOLUTION_SECONDS)

    def _record(self, code: str, itk: Any, words: Any, raster: tuple[int, int], **channels: Any) -> None:
        columns = {"GPSCTKEY": itk.astype("i4"), "GPSCRPID": np.tile(np.array(raster, "u1"), (len(itk), 1))}
        values = {
            "GPSCFILL": 0,
            **{f"{code}D{name}": words[:, number] for number, name in enumerate(DETECTORS)},
            **{code + suffix: value for suffix, value in channels.items()},
            code + "FIL2": 0,
        }
        self.records[code].append(
            columns | {name: np.broadcast_to(v, len(itk)).astype("i2") for name, v in values.items()}
        )

    def flash(self, open_signal: Floats | float) -> None:
        status, lamps, readouts = lws.flash_sequence(lws.flash_type(self.setup.revolution))
        unlit = (np.zeros(16, int), np.zeros((16, len(DETECTORS))))
        for commanded, light in (unlit, (status, lamps), unlit):
            itk, response = self._advance(len(commanded), readouts)
            words = read_out(self.dark + response * (light + open_signal), readouts, self.setup.effects, self.rng).words
            commanded = np.repeat(commanded, readouts)
            temperature = np.rint(1210 + self.rng.normal(0, 2, len(itk)))
            channels = {"GST": 1480, "DTA": temperature, "LTMP": 1330, "ICUR": commanded % 1024 * 7, "ICS": commanded}
            self._record("LIER", itk, words, (1, 1), **channels)
            self.periods.append((itk[0], itk[-1], _ILLUMINATOR, 0, 0, int(commanded.any()), readouts))
        self.pause()

    def signal(self, position: Any, brightness: float = 1.0) -> tuple[Floats, Floats, Floats]:
        """Heliocentric wavelength, flux, and photocurrent per flux at the reference response."""
        seen = lws.wavelength(position, self.setup.revolution)
        emitted = seen * (1 + self.setup.velocity / 299792.458)
        flux = brightness * self.setup.source.flux(emitted, lws.BANDWIDTH)
        return emitted, flux, lws.spectral_response(seen) * lws.BANDWIDTH

    def scan(self, number: int, commanded: Any, raster: tuple[int, int], brightness: float) -> None:
        setup, n = self.setup, self.setup.readouts
        commanded = commanded[::-1] if number % 2 else commanded
        itk, response = self._advance(len(commanded), n)
        position = commanded + 1.5 + self.rng.normal(0, 0.15, len(commanded))
        wavelength, flux, sensitivity = self.signal(position, brightness)
        current = self.dark + response * sensitivity * flux
        words, glitch = read_out(current, n, setup.effects, self.rng)
        measured = np.rint(np.repeat(position, n) + self.rng.normal(0, 0.7, len(itk)))
        self._record(
            "LGER", itk, words, raster, GLVP=measured, GCUR=1900, GST=1480, GET=1750, GCP=np.repeat(commanded, n)
        )
        self.periods.append((itk[0], itk[-1], _GRATING, number, number % 2, int(not setup.photometry), n))
        truth = {
            "itk": itk[::n, None],
            "detector": np.array(DETECTORS),
            "wavelength": wavelength,
            "flux": flux,
            "noise": expected_noise(current, n, setup.effects) / (response * sensitivity),
            "photocurrent": current,
            "dark": self.dark,
            "response": response,
            "glitch": glitch,
            "nominal": (wavelength >= lws.NOMINAL[0]) & (wavelength <= lws.NOMINAL[1]),
        }
        self.truth.append({name: np.broadcast_to(values, flux.shape).ravel() for name, values in truth.items()})


def _run(setup: Setup, rng: np.random.Generator) -> _Timeline:
    if setup.photometry:
        ranges = [np.full(24, _REST)]
    elif setup.aot == "L02":
        ranges = [np.arange(centre - 100, centre + 101, setup.step) for centre in _L02_LINES]
    else:
        ranges = [np.arange(900, 3421, setup.step)]
    timeline = _Timeline(setup, rng)
    _, flux, sensitivity = timeline.signal([_REST])
    open_signal = flux * sensitivity if setup.revolution < 100 else 0.0  # early flashes left the source in the beam
    timeline.flash(open_signal)
    points, lines = setup.raster
    for line, point in product(range(1, lines + 1), range(1, points + 1)):
        brightness = np.exp(-0.5 * ((point - (points + 1) / 2) ** 2 + (line - (lines + 1) / 2) ** 2))
        for commanded, number in product(ranges, range(setup.scans)):
            timeline.scan(number, commanded, (point, line), brightness)
        timeline.pause()
    timeline.flash(open_signal)
    return timeline


def _status_history(periods: Any, clock: Clock, osn: int) -> Columns:
    start, end, kind, scan, direction, status, _ = periods.T
    zero = np.zeros(len(start), int)
    utc = [np.stack([clock.utc(itk), itk % _TICKS * 10**7 // _TICKS], axis=1) for itk in (start, end)]
    prefix = {
        "UKST": clock.utk(start),
        "UKEN": clock.utk(end),
        "IKST": start,
        "IKEN": end,
        "UTST": utc[0],
        "UTEN": utc[1],
    }
    words = {
        **{f"SMP{number}": zero for number in range(1, 8)},
        **{"LTYP": kind, "SPA1": zero, "GRSN": scan, "GRSD": direction, "STAT": status, "FPSN": zero, "FPSD": zero},
    }
    return {
        **{"CSGP" + name: values.astype("i4") for name, values in prefix.items()},
        "CSGPOSN": np.full(len(start), osn, "u1"),
        "CSGPFILL": np.zeros((len(start), 15), "u1"),
        **{"LSTA" + name: values.astype("i2") for name, values in words.items()},
        "LSTAXTRA": zero.astype("i4"),
    }


def _housekeeping(periods: Any, start: int, end: int) -> Columns:
    itk = np.arange(start, end, _FORMAT_TICKS)
    period = periods[np.searchsorted(periods[:, 0], itk + _FORMAT_TICKS // 8) - 1]
    frame = np.zeros((len(itk), 128), "i2")
    frame[:, 28], frame[:, 84], frame[:, 85] = period[:, 3], period[:, 6], 1
    return {
        "GEPRTKEY": itk.astype("i4"),
        "GEPRQUAL": np.zeros(len(itk), "i4"),
        "LWHKFR01": np.zeros_like(frame),
        "LWHKFR17": frame,
    }


def simulate_observation(folder: Path, setup: Setup, rng: np.random.Generator) -> pa.Table:
    """Write LGER, LIER, LSTA and LWHK. Returns the truth for every science ramp whose start was not lost."""
    timeline, clock = _run(setup, rng), Clock(setup.revolution, _TICKS)
    periods = np.array(timeline.periods)
    start, end = timeline.first_format * _FORMAT_TICKS, int(periods[-1, 1])
    gap_start = rng.uniform(start, end, setup.gaps)
    gap_end = gap_start + rng.uniform(0.1, 5, setup.gaps) * _TICKS

    def received(columns: Columns, key: str) -> Columns:
        lost = ((columns[key][:, None] >= gap_start) & (columns[key][:, None] < gap_end)).any(axis=1)
        return {name: values[~lost] for name, values in columns.items()}

    tables = {code: received(_joined(parts), "GPSCTKEY") for code, parts in timeline.records.items()}
    tables["LSTA"] = _status_history(periods, clock, int(setup.tdt[6:]))
    tables["LWHK"] = received(_housekeeping(periods, start, end), "GEPRTKEY")
    source, is_raster = setup.source, setup.raster != (1, 1)
    header = observation_header(
        clock, start, end, setup.aot, source.name, source.ra, source.dec, is_raster, setup.velocity
    )
    for code, columns in tables.items():
        write_product(folder, code + setup.tdt, header, columns)
    truth = pa.table(received(_joined(timeline.truth), "itk"))
    return truth.add_column(0, "tdt", pa.repeat(setup.tdt, len(truth))).replace_schema_metadata({"ORIGIN": "SIMULATED"})
