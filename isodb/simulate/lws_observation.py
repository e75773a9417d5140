"""One simulated LWS observation: its raw files, and the truth behind them."""

from collections import defaultdict
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from isodb.schema.lws import DETECTORS
from isodb.simulate import lws_fabry_perot as fp
from isodb.simulate import lws_instrument as lws
from isodb.simulate.fits import write_product
from isodb.simulate.lws_detector import READOUT_SECONDS, expected_noise, lagging, read_out
from isodb.simulate.lws_instrument import Floats
from isodb.simulate.lws_optics import distorted
from isodb.simulate.lws_setup import Setup
from isodb.simulate.orbit import REVOLUTION_SECONDS, Clock, observation_header

_TICKS = 2**14
_FORMAT_TICKS, _FORMAT_READOUTS = 2 * _TICKS, 176
_ILLUMINATOR, _GRATING = 0x0100, 0x0200
_ETALONS = {"FPS": ("LSER", "SCP", "SEC", 0x0300), "FPL": ("LLER", "LCP", "LEC", 0x0400)}
_REST = 2100
_L02_LINES = (2584, 1579, 2374)  # grating positions of [O I], [O III] and [C II]

Columns = dict[str, Any]


def _joined(parts: list[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


class _Timeline:
    """Adds periods of constant instrument status, one after another."""

    def __init__(self, setup: Setup, rng: np.random.Generator) -> None:
        self.setup, self.rng = setup, rng
        self.first_format = round(setup.phase * REVOLUTION_SECONDS / 2)
        self.next_readout = self.first_format * _FORMAT_READOUTS
        self.records: dict[str, list[Columns]] = defaultdict(list)
        self.periods: list[tuple[int, ...]] = []  # start, end, list type, scan, direction, status, read-outs, grating
        self.shift: float | None = None
        self.memory: Floats | None = None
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
            self.periods.append((itk[0], itk[-1], _ILLUMINATOR, 0, 0, int(commanded.any()), readouts, 0))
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
        signal = sensitivity * distorted(flux, wavelength, setup, lws.BANDWIDTH)
        if setup.options.transients:
            signal, self.memory = lagging(signal + self.dark / response, n * READOUT_SECONDS, self.memory)
            signal -= self.dark / response
        words = self._read(itk, response, signal, wavelength, flux, sensitivity)
        measured = np.rint(np.repeat(position, n) + self.rng.normal(0, 0.7, len(itk)))
        self._record(
            "LGER", itk, words, raster, GLVP=measured, GCUR=1900, GST=1480, GET=1750, GCP=np.repeat(commanded, n)
        )
        self.periods.append((itk[0], itk[-1], _GRATING, number, number % 2, int(not setup.photometry), n, 0))

    def mini_scans(self, setting: fp.Setting, raster: tuple[int, int], brightness: float) -> None:
        """The grating rests, a little off the position that it reports, and the etalon scans again and again."""
        setup, n = self.setup, self.setup.readouts
        code, commanded, error, list_type = _ETALONS[setting.etalon]
        self.shift = self.rng.normal(0, setup.options.shift)
        wavelength, flux, signal, sensitivity = fp.observe(setting, setting.grating + self.shift, setup)
        for number in range(setup.scans):
            itk, response = self._advance(len(setting.positions), n)
            words = self._read(itk, response, brightness * signal, wavelength, brightness * flux, sensitivity)
            channels = {
                "GLVP": np.rint(setting.grating + self.rng.normal(0, 0.7, len(itk))),
                commanded: np.repeat(setting.positions, n),
            }
            self._record(code, itk, words, raster, **channels, **{f"{error}{coil}": 0 for coil in (1, 2, 3)})
            self.periods.append(
                (itk[0], itk[-1], list_type, number, int(setup.options.start == "long"), 1, n, round(setting.grating))
            )

    def _read(
        self, itk: Any, response: Floats, signal: Floats, wavelength: Floats, flux: Floats, sensitivity: Floats
    ) -> Any:
        """The detector words of science ramps. The truth has the source's own flux, without what distorts it."""
        n, effects = self.setup.readouts, self.setup.effects
        current = self.dark + response * signal
        words, glitch = read_out(current, n, effects, self.rng)
        truth = {
            "itk": itk[::n, None],
            "detector": np.array(DETECTORS),
            "wavelength": wavelength,
            "flux": flux,
            "noise": expected_noise(current, n, effects) / (response * sensitivity),
            "photocurrent": current,
            "dark": self.dark,
            "response": response,
            "glitch": glitch,
            **({} if self.shift is None else {"grating_shift": self.shift}),
            "nominal": (wavelength >= lws.NOMINAL[0]) & (wavelength <= lws.NOMINAL[1]),
        }
        self.truth.append({name: np.broadcast_to(values, flux.shape).ravel() for name, values in truth.items()})
        return words


def _run(setup: Setup, rng: np.random.Generator) -> _Timeline:
    settings = fp.settings(setup) if setup.aot in fp.AOTS else []
    if settings:
        ranges = []
    elif setup.photometry:
        ranges = [np.full(24, _REST)]
    elif setup.aot == "L02":
        ranges = [np.arange(centre - 100, centre + 101, setup.step) for centre in _L02_LINES]
    else:
        ranges = [np.arange(900, 3421, setup.step)]
    timeline = _Timeline(setup, rng)
    _, flux, sensitivity = timeline.signal([_REST])
    open_signal = (
        flux * sensitivity if setup.revolution < 100 and ranges else 0.0
    )  # early flashes left the source in the beam
    timeline.flash(open_signal)
    points, lines = setup.raster
    for line, point in product(range(1, lines + 1), range(1, points + 1)):
        brightness = np.exp(-0.5 * ((point - (points + 1) / 2) ** 2 + (line - (lines + 1) / 2) ** 2))
        for commanded, number in product(ranges, range(setup.scans)):
            timeline.scan(number, commanded, (point, line), brightness)
        for setting in settings:
            timeline.mini_scans(setting, (point, line), brightness)
        timeline.pause()
    timeline.flash(open_signal)
    return timeline


def _status_history(periods: Any, clock: Clock, osn: int) -> Columns:
    start, end, kind, scan, direction, status, *_ = periods.T
    is_fp = kind > _GRATING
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
        **{"LTYP": kind, "SPA1": zero, "GRSN": scan * ~is_fp, "GRSD": direction * ~is_fp, "STAT": status},
        **{"FPSN": scan * is_fp, "FPSD": direction * is_fp},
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
    frame[:, 22], frame[:, 28], frame[:, 84], frame[:, 85] = period[:, 7], period[:, 3], period[:, 6], 1
    return {
        "GEPRTKEY": itk.astype("i4"),
        "GEPRQUAL": np.zeros(len(itk), "i4"),
        "LWHKFR01": np.zeros_like(frame),
        "LWHKFR17": frame,
    }


def simulate_observation(folder: Path, setup: Setup, rng: np.random.Generator) -> pa.Table:
    """Write the raw files. Returns the truth for every science ramp whose start was not lost."""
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
