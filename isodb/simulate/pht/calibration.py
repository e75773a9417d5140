"""The invented instrument's calibration: Cal-G files where their layout is published, and else plain tables."""

import csv
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from isodb.schema.pht.instrument import FILTERS, PHOTOMETERS
from isodb.schema.values import Numbers
from isodb.simulate.fits import write_product
from isodb.simulate.orbit import BOOSTS, REVOLUTION_SECONDS
from isodb.simulate.pht import instrument as true
from isodb.simulate.pht.instrument import APERTURES, ARRAYS, WHEELS, Array, Detector, detector

_PREFIXES = {"C100": "PC1", "C200": "PC2", "S": "PS"} | {name: f"P{name}" for name in PHOTOMETERS}
_PHASES = np.arange(1, 101) / 100
_DWELLS = 2.0 ** np.arange(8)
_THROWS = np.arange(-180, 181, 15)
_HEATINGS = np.geomspace(0.2, 50, 13)
_P_FILTERS = [name for own in PHOTOMETERS for name in FILTERS[own]]
_WHEEL_PLACES = {"C100": 7, "C200": 5}


def write_table(folder: Path, name: str, columns: str, rows: Iterable[Iterable[Any]]) -> None:
    """Write a calibration kind as a CSV file that is marked as simulated. Blanks separate the `columns`."""
    with (folder / f"{name.lower()}.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([[*columns.split(), "simulated"], *([*row, "true"] for row in rows)])


def _fields(form: str, ends: str) -> str:
    return " ".join(map(form.format, ends.split()))


def _image(folder: Path, name: str, values: Any, error: float | None = None) -> None:
    """`values` have the last FITS axis first."""
    values = np.array(values, "f4")
    data = values if error is None else np.stack([values, np.abs(values) * np.float32(error)])
    write_product(folder, name, {"INSTRUME": "PHT"}, data)


def _records(folder: Path, name: str, fields: str, rows: Iterable[Iterable[Any]], **header: Any) -> None:
    values = (np.array(column) for column in zip(*rows, strict=True))
    columns = [column.astype("i4" if column.dtype.kind == "i" else "f4") for column in values]
    write_product(folder, name, {"INSTRUME": "PHT", **header}, dict(zip(fields.split(), columns, strict=True)))


def response_growth(phase: Numbers, drift: float) -> Array:
    """Since the last curing."""
    since = phase - np.where(np.asarray(phase) < BOOSTS[1], BOOSTS[0], BOOSTS[1])
    return 1 + drift * np.maximum(since, 0) * REVOLUTION_SECONDS / 3600


def _shared_axes(folder: Path, prefix: str, members: list[Detector]) -> None:
    """Files with an axis for an array's pixels, or for the three photometers."""
    darks = np.hstack([own.dark_at(_PHASES) for own in members])
    _image(folder, f"{prefix}DARK", darks.T, 0.05)
    if prefix == "PS":
        return
    fine = np.linspace(-1.5, 2.0, 3501)
    nodes = np.linspace(-1.2, 1.2, 121)
    strengths = np.concatenate([own.bending for own in members])
    corrections = [np.interp(nodes, true.bent(fine, strength), fine) - nodes for strength in strengths]
    _image(folder, f"{prefix}CRELIN", [corrections] * 3, 0.02)
    seen = [[members[0].seen_when_chopping(dwell, late=False)] * len(strengths) for dwell in _DWELLS]
    _image(folder, f"{prefix}CHOPCOR", seen, 0.01)


def _photometric(folder: Path, own: Detector, drift: float) -> None:
    name = own.name
    prefix = _PREFIXES[own.name]
    is_array = own.name in ARRAYS
    pixels = [[pixel + 1] if is_array else [] for pixel in range(own.n_pixels)]
    filters = list(own.flats)
    resets = ((n, 1, *true.reset_effect(2.0 ** (7 - n)), 1e-4, 0.002) for n in range(3, 14))
    _records(folder, f"{prefix}RESETI", _fields(prefix + "RES{}", "RI DR A0 A1 E0 E1"), resets)

    linear = np.geomspace(1e-3, 60, 30)
    linear = np.concatenate([-linear[9::-3], linear])
    curve = list(zip(true.compressed(linear), linear, 0.005 * np.abs(linear), strict=True))
    fields = " ".join(f"{prefix}SL{end}" for end in ["FIL", *["PIX"] * is_array, "SIG", "SCR", "SCU"])
    rows = ((WHEELS[band], *pixel, *node) for band in filters for pixel in pixels for node in curve)
    limits: dict[str, list[float]] = {
        "FILTCW": [WHEELS[band] for band in filters],
        "LOSIGL": [-0.02] * 10,
        "HISIGL": [50.0] * 10,
    }
    header = {f"{key}{n + 1}": values[n] for key, values in limits.items() for n in range(len(filters))}
    _records(folder, f"{prefix}SLINR", fields, rows, **header)

    fields = " ".join(f"{prefix}CS{end}" for end in [*["PIX"] * is_array, "CPT", "OOU", "OOC", "UNC"])
    seen = [own.seen_when_chopping(dwell, late=True) for dwell in _DWELLS]
    rows = ((*pixel, n + 1, s * seen[n], s, 0.01 * s) for pixel in pixels for n in range(8) for s in (-5.0, 0.0, 20.0))
    _records(folder, f"{prefix}CHOPSIG", fields, rows)

    shape = (_WHEEL_PLACES.get(name, len(filters)), len(_THROWS), own.n_pixels if is_array else 14)
    _image(folder, f"{prefix}VIGN", np.broadcast_to(1 / true.vignetted(_THROWS)[:, None], shape))

    def table(kind: str, columns: str, rows: Iterable[Iterable[Any]]) -> None:
        write_table(folder, f"pht_{kind}_{name}", f"detector {columns}", ([name, *row] for row in rows))

    table("capacitance", "capacitance", [[true.CAPACITANCE]])
    table("pattern_ramps", "logical_ramp", ([ramp] for ramp in true.CHOSEN_RAMPS))
    table("simple_dark", "pixel mean_dark", enumerate(own.dark_at(0.5), 1))
    lights = ((band, fcs, 1, h, true.fcs_light(band, h)) for band in filters for fcs in (1, 2) for h in _HEATINGS)
    table("fcs_power", "filter fcs emitter heating power", lights)
    phases = (0, BOOSTS[0], BOOSTS[1] - 1e-4, BOOSTS[1], 1)
    defaults = [(n + 1, at, r * response_growth(at, drift)) for n, r in enumerate(own.responsivity) for at in phases]
    table("responsivity", "pixel orbit_phase responsivity responsivity_err", ((*row, 0.1 * row[2]) for row in defaults))
    if is_array:
        spare = [np.zeros(own.n_pixels)] * (shape[0] - len(filters))
        _image(folder, f"{prefix}FLAT", [*own.flats.values(), *spare], 0.01)
        for version in ("01", "02"):
            _image(folder, f"{prefix}ILLUM_{version}", [[lit] * shape[0] for lit in own.illumination], 0.01)
        table("wheels", "filter wheel", ((band, WHEELS[band]) for band in filters))
        table("solid_angle", "solid_angle", [[own.area(0) / 0.91]])
        places = enumerate(zip(*own.offsets, strict=True), 1)
        table("pixels", "pixel y z size", ((pixel, *place, ARRAYS[name][1]) for pixel, place in places))


def _apertures(folder: Path, beam: str) -> None:
    owners = {band: detector(true.DETECTOR_OF[band]) for band in _P_FILTERS}
    _image(folder, "PPFTOF", [own.flats[band][0] for band, own in owners.items()], 0.01)
    shares = [
        [own.share(band, n, 0, 0, beam=beam)[0] if n in APERTURES else 0 for n in range(1, 15)]
        for band, own in owners.items()
    ]
    _image(folder, "PPPSF", shares)
    rows = (
        (WHEELS[band], n, size, 0.5, size, 0.5, own.area(n) / 0.91e-7, own.area(n) / 0.91e-5)
        for band, own in owners.items()
        for n, (size, _) in APERTURES.items()
    )
    _records(
        folder,
        "PPOMEGA",
        _fields("PPOM{}", "FILT APER DASY DAYU DASZ DAZU DAEG DAUN"),
        rows,
    )


def _spectrometer(folder: Path) -> None:
    own = detector("S")
    seen = own.seen_when_chopping(2.0, late=False)
    point, beam = true.S_RESPONSE, true.S_BEAM
    staring = point * (1 + true.S_GROWTH * 0.3)  # as standards of middling brightness give it
    columns = [true.S_WAVELENGTHS * 1e-6, np.full(128, 3e-9)]
    columns += [values * share for values in (staring, staring * beam, point * seen) for share in (1, 0.02)]
    fields = _fields("PSPE{}", "LAMB LUNC SRFP SRUP SRFE SRUE CRFP CRUP CRFE")
    _records(folder, "PSPECAL", fields, zip(*columns, point * seen * beam, strict=True))
    write_table(folder, "pht_chopped_response", "detector a0 a1", [["S", 1, true.S_GROWTH / seen]])

    rows = []
    for time in 2.0 ** np.arange(-2, 9):
        reached = 1 - sum(share * np.exp(-time / tau) for share, tau in own.lags)
        for signal in (0.01, 0.1, 0.3, 1.0, 3.0):
            linear = (np.sqrt(1 + 4 * true.S_GROWTH * signal) - 1) / (2 * true.S_GROWTH) / reached
            rows += [["S", n + 1, time, signal, linear / r, min(time / 8, 1)] for n, r in enumerate(point)]
    write_table(folder, "pht_dynamic", "detector pixel time signal flux weight", rows)


def write_calibration(folder: Path, names: set[str], drift: float, beam: str) -> None:
    """For these detectors. `drift` is the hourly rise of the response that the default responsivities follow."""
    dropped = ([true.SETTLING * (n > 2)] * 8 for n in range(8))
    _records(folder, "PSELNDR", _fields("P{}SNDR", "P1 P2 P3 FIL SS SL C1 C2"), dropped)
    constants = {"FC" + band.replace("_", "").replace(".", "P"): true.conversion(band) for band in WHEELS}
    write_product(folder, "PFLUXCONV", {"INSTRUME": "PHT", **constants})
    if names & set(PHOTOMETERS):
        _shared_axes(folder, "PP", [detector(name) for name in PHOTOMETERS])
        _apertures(folder, beam)
    if names & ARRAYS.keys():
        shares = []
        for own in map(detector, ARRAYS):
            for band in FILTERS[own.name]:
                y, z = (axis[0] for axis in own.offsets)
                on_pixel = own.share(band, 0, y, z, beam=beam)[0]
                shares.append((WHEELS[band], on_pixel, own.share(band, 0, 0, 0, beam=beam).sum()))
        _records(folder, "PCPSF", "PCPSFFIL PCPSFPIX PCPSFARR", shares)
    for name in sorted(names):
        if name not in PHOTOMETERS:
            _shared_axes(folder, _PREFIXES[name], [detector(name)])
        if name == "S":
            _spectrometer(folder)
        else:
            _photometric(folder, detector(name), drift)
