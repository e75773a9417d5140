"""The course of a simulated LWS observation: its flashes and scans, and the records that they leave."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from isodb.schema.lws.instrument import DETECTORS
from isodb.schema.values import Columns
from isodb.simulate.lws import fabry_perot as fp
from isodb.simulate.lws import instrument as lws
from isodb.simulate.lws import spd
from isodb.simulate.lws.detector import MEMORY, READOUT_SECONDS, Readouts, expected_noise, lagging, read_out, trailing
from isodb.simulate.lws.instrument import Floats
from isodb.simulate.lws.optics import distorted
from isodb.simulate.lws.products import Scan, calibrated
from isodb.simulate.lws.setup import Setup
from isodb.simulate.orbit import REVOLUTION_SECONDS

TICKS = 2**14
FORMAT_TICKS = 2 * TICKS
GRATING = 0x0200
REST = 2100  # grating position
_FORMAT_READOUTS = 176
_ILLUMINATOR = 0x0100
_ETALONS = {"FPS": ("LSER", "SCP", "SEC", 0x0300), "FPL": ("LLER", "LCP", "LEC", 0x0400)}
_ALL_ACTIVE = 2 ** len(DETECTORS) - 1


def joined(parts: list[Columns]) -> Columns:
    """The records of all parts, one after another."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


class Timeline:
    """Adds periods of constant instrument status, one after another."""

    def __init__(self, setup: Setup, rng: np.random.Generator) -> None:
        self.setup, self.rng = setup, rng
        self.first_format = round(setup.phase * REVOLUTION_SECONDS / 2)
        self.next_readout = self.first_format * _FORMAT_READOUTS
        self.records: dict[str, list[Columns]] = defaultdict(list)
        self.periods: list[tuple[int, ...]] = []  # start, end, list type, scan, direction, status, read-outs, grating
        self.shift: float | None = None
        self.memory: Floats | None = None
        self.slow_part: Floats | None = None
        self.wandered = np.zeros(len(DETECTORS))
        self.truth: list[Columns] = []
        self.scans: list[Scan] = []
        self.flashes: list[tuple[int, int]] = []  # first and last time key
        self.backgrounds: list[spd.Fitted] = []  # of the flashes
        self.responses: list[Floats] = []  # likewise
        self.group = self.line = 0
        self.dark = setup.trends.dark(setup.revolution) * setup.options.dark

    def pause(self) -> None:
        """Wait for the next telemetry format but one, as for a move of the wheel or the satellite."""
        self.next_readout = (self.next_readout // _FORMAT_READOUTS + 2) * _FORMAT_READOUTS

    def _advance(self, ramps: int, readouts: int) -> tuple[Any, Floats]:
        """Time keys of the next read-outs, and the response during each ramp."""
        number, within = np.divmod(self.next_readout + np.arange(ramps * readouts), _FORMAT_READOUTS)
        self.next_readout += ramps * readouts
        itk = number * FORMAT_TICKS + 248 + within * round(READOUT_SECONDS * TICKS)
        response = self.setup.trends.response(itk[readouts // 2 :: readouts] / TICKS / REVOLUTION_SECONDS)
        if self.setup.options.wander:
            step = self.setup.options.wander * np.sqrt(readouts * READOUT_SECONDS / 1000)
            walk = self.wandered + np.cumsum(self.rng.normal(0, step, response.shape), axis=0)
            self.wandered = walk[-1]
            response = response * np.exp(walk)
        return itk, response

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

    def _fit(self, code: str, itk: Any, sent: Readouts, raster: tuple[int, int], **own: Any) -> spd.Fitted | None:
        """Adds the records of LSPD or LIPD, if those are wanted."""
        if not self.setup.options.spd:
            return None
        fitted = spd.fit(sent)
        readouts = len(itk) // len(sent.glitch)
        self.records[code].append(spd.records(code, itk[::readouts], raster, fitted, readouts, **own))
        return fitted

    def idle(self) -> None:
        """Ramps that the grating's list takes while it does not scan, and the wheel is shut (table 7.5)."""
        n = self.setup.readouts
        if ramps := self.setup.options.idle:
            itk, _ = self._advance(ramps, n)
            words = read_out(np.tile(self.dark, (ramps, 1)), n, self.setup.effects, self.rng).words
            self._record("LGER", itk, words, (1, 1), GLVP=REST + 1.5, GCUR=1900, GST=1480, GET=1750, GCP=REST)
            self.periods.append((itk[0], itk[-1], GRATING, 0, 0, 0, n, 0))
            self.pause()

    def flash(self, open_signal: Floats | float, brightness: float = 1.0) -> None:
        """The illuminators between two backgrounds. `open_signal` is the source's photocurrent (A) during them."""
        status, lamps, readouts = lws.flash_sequence(lws.flash_type(self.setup.revolution))
        effects = replace(self.setup.effects, gain_steps=0)  # the observer had no say in these
        unlit = (np.zeros(16, int), np.zeros((16, len(DETECTORS))))
        for part, (commanded, light) in enumerate((unlit, (status, lamps * brightness), unlit)):
            itk, response = self._advance(len(commanded), readouts)
            sent = read_out(self.dark + response * (light + open_signal), readouts, effects, self.rng)
            fitted = self._fit("LIPD", itk, sent, (1, 1), ICS=commanded)
            if fitted and part == 0:
                self.backgrounds.append(fitted)
            if part == 1:
                self.responses.append(response.mean(axis=0) * brightness)
            commanded = np.repeat(commanded, readouts)
            temperature = np.rint(1210 + self.rng.normal(0, 2, len(itk)))
            channels = {"GST": 1480, "DTA": temperature, "LTMP": 1330, "ICUR": commanded % 1024 * 7, "ICS": commanded}
            self._record("LIER", itk, sent.words, (1, 1), **channels)
            self.periods.append((itk[0], itk[-1], _ILLUMINATOR, 0, 0, int(commanded.any()), readouts, 0))
        self.flashes.append((self.periods[-3][0], self.periods[-1][1]))
        self.pause()

    def signal(self, position: ArrayLike, brightness: float = 1.0) -> tuple[Floats, Floats, Floats]:
        """Heliocentric wavelength, flux, and photocurrent per flux at the reference response."""
        seen = lws.wavelength(position, self.setup.revolution)
        emitted = seen * (1 + self.setup.velocity / 299792.458)
        flux = brightness * self.setup.source.flux(emitted, lws.BANDWIDTH)
        return emitted, flux, lws.spectral_response(seen) * lws.BANDWIDTH

    def scan(self, number: int, commanded: Any, raster: tuple[int, int], brightness: float) -> None:
        """One pass of the grating over the `commanded` positions; backwards if its number is odd."""
        setup, n = self.setup, self.setup.readouts
        direction = number % 2
        commanded = commanded[::-1] if direction else commanded
        itk, response = self._advance(len(commanded), n)
        position = commanded + 1.5 + self.rng.normal(0, 0.15, len(commanded))
        wavelength, flux, sensitivity = self.signal(position, brightness)
        seen = distorted(flux, wavelength, setup, lws.BANDWIDTH)
        signal = sensitivity * seen
        if setup.options.transients:
            signal, self.memory = lagging(signal + self.dark / response, n * READOUT_SECONDS, self.memory)
            signal -= self.dark / response
        sent = self._read(itk, response, signal, wavelength, flux, sensitivity)
        measured = np.rint(np.repeat(position, n) + self.rng.normal(0, 0.7, len(itk)))
        channels = {"GLVP": measured, "GCUR": 1900, "GST": 1480, "GET": 1750, "GCP": np.repeat(commanded, n)}
        self._record("LGER", itk, sent.words, raster, **channels)
        self.periods.append((itk[0], itk[-1], GRATING, number, direction, int(not setup.photometry), n, 0))
        state = {"ADET": _ALL_ACTIVE, "LINE": self.line, "SCNT": number, "SDIR": direction, "GCP": commanded}
        place = {"GLVP": measured.reshape(-1, n).mean(axis=1), "GLVU": 0.1, "FPOS": 0}
        fitted = self._fit("LSPD", itk, sent, raster, TYPE=0, **state, **place)
        scan = Scan(self.truth[-1], seen, number, direction, raster, self.group, self.line, 0)
        self.scans.append(scan._replace(fitted=fitted, sensitivity=sensitivity))

    def mini_scans(self, setting: fp.Setting, raster: tuple[int, int], brightness: float) -> None:
        """The grating rests, a little off the position that it reports, and the etalon scans again and again."""
        setup, n = self.setup, self.setup.readouts
        code, commanded, error, list_type = _ETALONS[setting.etalon]
        self.shift = self.rng.normal(0, setup.options.shift)
        wavelength, flux, signal, sensitivity = fp.observe(setting, setting.grating + self.shift, setup)
        active = setting.detector if setup.aot == "L04" else None
        direction = int(setup.options.start == "long")
        grating = round(setting.grating)
        for number in range(setup.scans):
            itk, response = self._advance(len(setting.positions), n)
            sent = self._read(itk, response, brightness * signal, wavelength, brightness * flux, sensitivity)
            measured = np.rint(setting.grating + self.rng.normal(0, 0.7, len(itk)))
            channels = {"GLVP": measured, commanded: np.repeat(setting.positions, n)}
            self._record(code, itk, sent.words, raster, **channels, **{f"{error}{coil}": 0 for coil in (1, 2, 3)})
            self.periods.append((itk[0], itk[-1], list_type, number, direction, 1, n, grating))
            state = {"ADET": 1 << setting.detector, "LINE": self.line, "SCNT": number, "SDIR": direction}
            place = {"GLVP": measured.reshape(-1, n).mean(axis=1), "GLVU": 0.1, "FPOS": setting.positions}
            fitted = self._fit("LSPD", itk, sent, raster, TYPE=0, **state, GCP=grating, **place)
            seen = brightness * signal / sensitivity
            where = (raster, self.group, self.line, grating, setting.etalon, active)
            self.scans.append(Scan(self.truth[-1], seen, number, 0, *where, fitted, sensitivity))

    def finished(self) -> list[Scan]:
        """The scans for LSAN. Where photocurrents were fitted, they are calibrated by the flashes."""
        if not self.setup.options.spd:
            return self.scans
        is_closed = self.setup.revolution >= 100
        times = np.mean(self.flashes, axis=1)
        return [calibrated(scan, self.backgrounds * is_closed, times, np.array(self.responses)) for scan in self.scans]

    def _read(
        self, itk: Any, response: Floats, signal: Floats, wavelength: Floats, flux: Floats, sensitivity: Floats
    ) -> Readouts:
        """Science ramps. The truth has the source's own flux, without what distorts it."""
        n = self.setup.readouts
        effects, options = self.setup.effects, self.setup.options
        if options.lag or options.memory_seconds:
            steps = (options.memory_seconds or options.lag_seconds) / (n * READOUT_SECONDS)
            signal, self.slow_part = trailing(signal, options.lag or 1 - MEMORY[1], steps, self.slow_part)
        current = self.dark + response * signal
        sent = read_out(current, n, effects, self.rng)
        truth = {
            "itk": itk[::n, None],
            "detector": np.array(DETECTORS),
            "wavelength": wavelength,
            "flux": flux,
            "noise": expected_noise(current, n, effects) / (response * sensitivity),
            "photocurrent": current,
            "dark": self.dark,
            "response": response,
            "glitch": sent.glitch,
            **({} if self.shift is None else {"grating_shift": self.shift}),
            "nominal": (wavelength >= lws.NOMINAL[0]) & (wavelength <= lws.NOMINAL[1]),
        }
        self.truth.append({name: np.broadcast_to(values, flux.shape).ravel() for name, values in truth.items()})
        return sent
