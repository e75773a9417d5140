"""A made-up LWS. Its constants are of the flight instrument's size, and good for nothing but simulation."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from isodb.schema.lws.instrument import DETECTORS
from isodb.schema.values import Header
from isodb.simulate.fits import write_product, write_table

Floats = NDArray[np.float64]

_INDEX = np.arange(10)
READ_NOISE = 1e-6 * np.array([3.9, 3.6, 1.9, 2.9, 2.1, 2.6, 2.2, 3.0, 3.6, 2.1])  # V per read-out
DARK = 1e-16 * np.array([5.2, 2.2, 2.3, 1.25, 1.65, 2.6, 0.15, 0.55, 1.9, 1.25])  # A
CAPACITANCE = 7.5e-12 * (1 + 0.02 * np.sin(_INDEX))  # F
JF4_GAIN = 0.9 + 0.015 * np.cos(_INDEX)
GAINS = 110 * (1 + 0.01 * _INDEX[:, None]) * 2.0 ** np.arange(8)
VOLTS_PER_UNIT, ZERO = 10 / 4096, 120.0
READOUT_LIMITS = (8, 4088)
BANDWIDTH = np.repeat([0.29, 0.6], 5)  # um
NOMINAL = np.array([[43, 49.5, 57, 67, 76, 84, 103, 123, 142, 161], [50.5, 64, 70, 82, 93, 110, 128, 152, 171, 197]])

_ANGLES = np.array([67.8, 58.75, 49.7, 40.75, 31.7, 63.25, 54.3, 45.25, 36.3, 27.3])  # deg
_ORDERS = np.repeat([2, 1], 5)
_GROOVE = 1 / 0.0079  # um
_EPOCHS = {(1, 345): (69.62, -5.165e-3, 5e-7, -8.2e-11), (346, 875): (69.55, -5.132e-3, 5e-7, -8.2e-11)}
_PEAK_RESPONSE = np.array([320, 170, 220, 190, 170, 520, 1600, 4300, 3100, 530])  # A cm2 W-1
_GAPS = {"FPS": (2713.1, 0.0239, 4.1e-7, -2.4e-11), "FPL": (5010.9, 0.0316, 8e-8, 5.1e-11)}  # um
# Etalon, its first and last detector, and transmission times resolution element (um) in powers of the wavelength.
_THROUGHPUTS = (
    ("FPS", 0, 2, (-1e-3, 7e-5, 1e-7)),
    ("FPL", 3, 5, (1e-3, 2e-5, 2e-7)),
    ("FPL", 6, 9, (2e-3, 1e-5, 1.5e-7)),
)

# Levels, ramps per level and read-outs per ramp, by flash type.
_FLASHES = {1: ((100, 220), 8, 44), 2: ((100, 220), 4, 88), 3: ((180,), 24, 44)}


def wavelength(position: ArrayLike, revolution: int) -> Floats:
    """um, by grating position and detector."""
    a, b, c, d = next(values for (first, last), values in _EPOCHS.items() if first <= revolution <= last)
    x = np.asarray(position, float)[:, None]
    tilt = np.deg2rad(a + x * (b + x * (c + x * d)) - _ANGLES / 2)
    return np.asarray(2 * _GROOVE / _ORDERS * np.cos(np.deg2rad(_ANGLES / 2)) * np.sin(tilt))


def spectral_response(at: Floats) -> Floats:
    """A cm2 W-1: a rippled band that falls steeply beyond the nominal range."""
    offset = (at - NOMINAL.mean(axis=0)) / (NOMINAL[1] - NOMINAL[0])
    return np.asarray(_PEAK_RESPONSE * (1 + 0.08 * np.sin(9 * offset)) / (1 + (offset / 0.5) ** 8))


def gap(etalon: str, position: ArrayLike) -> Floats:
    """The distance between an etalon's meshes at these positions, in um."""
    return np.polyval(_GAPS[etalon][::-1], np.asarray(position, float))


def resolving_power(at: Floats) -> Floats:
    """That of the Fabry-Perots, at these wavelengths in um."""
    return np.interp(at, (47, 70, 100, 180), (8700, 8100, 9600, 8700))


def throughput(etalon: str, at: Floats) -> Floats:
    """um, by row and detector. Outside an etalon's own range, some light still passes."""
    found = np.full(at.shape, 1e-3)
    for name, first, last, terms in _THROUGHPUTS:
        if name == etalon:
            found[:, first : last + 1] = np.polyval(terms[::-1], at[:, first : last + 1])
    return found


def flash_type(revolution: int) -> int:
    """Which of the three sequences of illuminators was in use in this revolution."""
    return 1 if revolution <= 236 else 2 if revolution < 442 else 3


def flash_sequence(kind: int) -> tuple[NDArray[np.int64], Floats, int]:
    """Status and photocurrents (A) of each lit ramp at the reference response, and read-outs per ramp."""
    levels, ramps, readouts = _FLASHES[kind]
    lamp, level, ramp = (axis.ravel() for axis in np.meshgrid(np.arange(1, 6), levels, np.arange(ramps), indexing="ij"))
    settling = 1 - 0.12 * np.exp(-ramp * readouts / 130)
    brightness = 1.3e9 * READ_NOISE * 1e-20 * (1 + 0.3 * np.cos(lamp[:, None] + _INDEX))
    return lamp * 1024 + level, (level * settling)[:, None] * brightness, readouts


def _numbered(prefix: str, values: Any) -> dict[str, Any]:
    return {f"{prefix}{number}": value for number, value in enumerate(np.broadcast_to(values, 10).tolist())}


def write_calibration(folder: Path, wrong: bool = False) -> None:
    """With `wrong`, the spectral response is off by up to 10%, and wavelengths by about a fifth of an element."""

    def write(name: str, header: Header, data: Any = None) -> None:
        always = {"LVLSTART": 0, "LVLEND": 2**31 - 1, "LVLBIA0": -1} if data is not None else {}
        write_product(folder, name, always | header, data)

    write("LCDT", {"LCDTNSAM": 44} | _numbered("LCDTTRT", 55.0) | _numbered("LCDTTRA", 55.0))
    write("LCAL", _numbered("LCALDMI", READOUT_LIMITS[0]) | _numbered("LCALDMX", READOUT_LIMITS[1]))
    write("LCVC", {"LCVCVFAC": VOLTS_PER_UNIT, "LCVCVOFF": ZERO})
    write("LCGA", {f"LCGADG{detector}{level}": float(gain) for (detector, level), gain in np.ndenumerate(GAINS)})
    write("LCJF", _numbered("LCJFJG", JF4_GAIN) | _numbered("LCJFJC", CAPACITANCE))
    write("LCDB", _numbered("LCDBVM", 0.05))
    deglitching = {"GFRA": 0.04, "SPRA": 0.04, "SDRJ": 4.0, "PGRJ": 2, "NGRJ": 0, "GRRJ": False, "PGRI": 0, "NGRI": 0}
    write("LCD1", {f"LCD1{suffix}": value for suffix, value in deglitching.items()})

    sequences = [flash_sequence(kind) for kind in _FLASHES]
    status, current = (np.concatenate([sequence[part] for sequence in sequences]) for part in (0, 1))
    reference = {
        "LCIRTYPE": np.repeat(list(_FLASHES), [len(sequence[0]) for sequence in sequences]).astype("i4"),
        "LCIRPHC": current.astype("f4"),
        "LCIRPHCU": (current * 1e-3).astype("f4"),
        "LCIRSTAT": np.ones(len(status), "i4"),
        "LCIRICS": status.astype("i4"),
    }
    write("LCIR", {"LCIRNSDB": 3.0, "LCIRNSDF": 3.0}, reference)

    epochs = {
        "LCGWSREV": np.array([first for first, _ in _EPOCHS], "i4"),
        "LCGWEREV": np.array([last for _, last in _EPOCHS], "i4"),
        "LCGWCOEF": np.array([(*values, 0) for values in _EPOCHS.values()], "f4")
        + np.float32(wrong) * np.array([0.06, -2e-5, 0, 0, 0], "f4"),
        "LCGWADET": np.array([_ANGLES] * len(_EPOCHS), "f4"),
    }
    orders = {f"LCGWO{name}": int(order) for name, order in zip(DETECTORS, _ORDERS, strict=True)}
    write("LCGW", {"LCGWLINE": 1 / _GROOVE} | orders, epochs)

    grid = wavelength(np.arange(4096), 500)
    response = spectral_response(grid) * (1 + wrong * 0.1 * np.sin(grid / 2))
    ranges = _numbered("LSTRNOM", NOMINAL[0]) | _numbered("LENDNOM", NOMINAL[1])
    cube = np.stack([grid, np.full_like(grid, 0.01), response, response / 100], axis=-1).astype("f4")
    write("LCGR", {"LSTARPOS": 400, "LENDPOS": 3900} | ranges, cube)

    widths = {
        "LCGBDET": np.array(DETECTORS, "S3"),
        "LCGBSPAR": np.zeros(10, "u1"),
        "LCGBSB": BANDWIDTH.astype("f4"),
        "LCGBSBU": (BANDWIDTH / 100).astype("f4"),
    }
    write("LCGB", {}, widths)

    errors = wrong * np.array([0.08, 2e-5, 0, 0])
    write("LCFW", {f"LCFWF{name[2]}C{n}": terms[n] + errors[n] for name, terms in _GAPS.items() for n in range(4)})
    etalon, first, last, terms = map(np.array, zip(*_THROUGHPUTS, strict=True))
    polynomials = {
        "etalon": etalon,
        "first_detector": np.array(DETECTORS)[first],
        "last_detector": np.array(DETECTORS)[last],
    }
    write_table(folder / "lctp.ecsv", polynomials | {f"c{n}": values for n, values in enumerate(np.transpose(terms))})
