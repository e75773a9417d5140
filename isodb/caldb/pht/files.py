"""ISOPHOT's Cal-G files as tables (ISO Handbook IV, chapter 14; ISOPHOT Data Users Manual, chapter 13).

Tables are read by the place of their columns, since the manuals misprint or omit some names.
"""

import logging
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from astropy.io.fits import HDUList

from isodb.caldb.entries import Reader
from isodb.caldb.validity import Validity
from isodb.errors import InputError
from isodb.files import fits
from isodb.files.tables import UserTable
from isodb.schema.pht.instrument import FILTERS, PHOTOMETERS, PIXELS
from isodb.schema.values import Columns, Header

log = logging.getLogger(__name__)


_DETECTORS = {"P1": "P1", "P2": "P2", "P3": "P3", "C1": "C100", "C2": "C200", "S": "S"}
_WHEELS = {"P1": range(1, 11), "P2": range(11, 13), "P3": range(13, 15), "C100": range(2, 9), "C200": range(9, 14)}
_OF_P_WHEEL = {wheel: detector for detector in PHOTOMETERS for wheel in _WHEELS[detector]}
_OF_C_WHEEL = {wheel: detector for detector in ("C100", "C200") for wheel in _WHEELS[detector]}
_APERTURES = range(1, 15)
_THROWS = np.arange(-180.0, 181, 15)
_FCS_CHANGE = 94  # the revolution from which the files _02 hold
_SHAPES = {"BB": "blackbody", "MBBONE": "modified_1", "MBBTWO": "modified_2", "POWER": "power_law"}


class _File:
    def __init__(self, hdus: HDUList, group: str) -> None:
        self.hdus, self.group = hdus, group  # the part of the name that tells the detector
        self.header = fits.keywords(*(hdu.header for hdu in hdus))

    @property
    def detector(self) -> str:
        return _DETECTORS[self.group]

    @property
    def channels(self) -> tuple[str, Any]:
        """The axis that holds the three photometers, or an array's pixels."""
        return ("detector", PHOTOMETERS) if self.group == "P" else ("pixel", range(1, PIXELS[self.detector] + 1))

    def image(self, *axes: tuple[str, Any], value: str, error: bool = True) -> Columns:
        """`axes` in the order of FITS; value and error make a last one."""
        data = next((hdu.data for hdu in self.hdus if hdu.is_image and hdu.size), None)
        shape = [len(nodes) for _, nodes in axes] + [2] * error
        if data is None or list(data.shape[::-1]) != shape:
            found = "no image" if data is None else " x ".join(map(str, data.shape[::-1]))
            raise InputError(f"should hold an image of {' x '.join(map(str, shape))}, but has {found}")
        places = np.indices(shape[: len(axes)][::-1])[::-1]
        columns = {name: np.asarray(nodes)[place.ravel()] for (name, nodes), place in zip(axes, places, strict=True)}
        planes = data.reshape(1 + error, -1)
        return columns | dict(zip((value, f"{value}_err"), planes, strict=False))

    def table(self, *names: str, more: bool = False) -> Columns:
        """A blank name passes over a column. With `more`, further ones may follow."""
        hdu = next(filter(fits.is_table, self.hdus), None)
        n = 0 if hdu is None else len(hdu.columns)
        if hdu is None or n < len(names) or (n > len(names) and not more):
            raise InputError(f"should hold a table of {len(names)} columns, but has {n}")
        columns = {name: values for name, values in zip(names, fits.arrays_of(hdu).values(), strict=False) if name}
        if any(values.ndim > 1 for values in columns.values()):
            raise InputError("should have one value in each field of its table")
        return columns


def _filled(columns: Columns, *names: str) -> Columns:
    """Without the rows that the files keep for wheel positions and pixels which have no value."""
    kept = np.all([columns[name] > 0 for name in names], axis=0)
    return {name: values[kept] for name, values in columns.items()}


def _by_wheel(columns: Columns, detectors: dict[int, str]) -> Columns:
    if unknown := set(columns["wheel"].tolist()) - detectors.keys():
        raise InputError(f"has the filter position {min(unknown)}; its wheel has {min(detectors)} to {max(detectors)}")
    return columns | {"detector": np.array([detectors[wheel] for wheel in columns["wheel"].tolist()])}


def _linearity(file: _File) -> Columns:
    volts = np.linspace(-1.2, 1.2, 121).round(2)
    return file.image(("volts", volts), file.channels, ("clock", (1, 4, 8)), value="correction")


def _selection(file: _File) -> Columns:
    own = file.table("P1", "P2", "P3", "", "SS", "SL", "C100", "C200")
    if len(own["P1"]) != 8:
        raise InputError(f"should have 8 records, not {len(own['P1'])}")
    own["S"] = np.maximum(own.pop("SS"), own.pop("SL"))
    readouts = np.tile(2 ** np.arange(8) - 1, len(own))
    return {"detector": np.repeat(list(own), 8), "readouts": readouts, "dropped": np.concatenate(list(own.values()))}


def _reset(file: _File) -> Columns:
    columns = file.table("reset_interval", "data_reduction", "a0", "a1", "a0_err", "a1_err")
    return columns | {"reset_interval": 2.0 ** (7 - columns["reset_interval"])}


def _dark(file: _File) -> Columns:
    return file.image(("orbit_phase", np.arange(1, 101) / 100), file.channels, value="dark")


def _signal_linearity(file: _File) -> Columns:
    pixel = () if file.detector in PHOTOMETERS else ("pixel",)
    columns = file.table("wheel", *pixel, "signal", "corrected", "corrected_err")
    numbers = {file.header[key]: key[6:] for key in file.header if re.fullmatch(r"FILTCW\d+", key)}
    for name, prefix in (("lowest", "LOSIGL"), ("highest", "HISIGL")):
        limits = [file.header.get(f"{prefix}{numbers.get(wheel)}", np.nan) for wheel in columns["wheel"].tolist()]
        columns[name] = np.array(limits, float)
    return columns


def _vignetting(file: _File) -> Columns:
    first = ("aperture", _APERTURES) if file.detector in PHOTOMETERS else file.channels
    axes = (first, ("throw", _THROWS), ("wheel", _WHEELS[file.detector]))
    return _filled(file.image(*axes, value="factor", error=False), "factor")


def _chopping_loss(file: _File) -> Columns:
    return _filled(file.image(file.channels, ("dwell", 2.0 ** np.arange(8)), value="seen"), "seen")


def _pattern_loss(file: _File) -> Columns:
    pixel = () if file.detector in PHOTOMETERS else ("pixel",)
    columns = file.table(*pixel, "dwell", "signal", "corrected", "corrected_err")
    return columns | {"dwell": 2.0 ** (columns["dwell"] - 1)}


def _illumination(file: _File) -> Columns:
    axes = (file.channels, ("wheel", _WHEELS[file.detector]), ("fcs", (1, 2)))
    return _filled(file.image(*axes, value="factor"), "factor")


def _flat(file: _File) -> Columns:
    return _filled(file.image(file.channels, ("wheel", _WHEELS[file.detector]), value="factor"), "factor")


def _filter_factors(file: _File) -> Columns:
    return _by_wheel(_filled(file.image(("wheel", list(_OF_P_WHEEL)), value="factor"), "factor"), _OF_P_WHEEL)


def _flux_conversion(file: _File) -> Columns:
    rows = [
        (detector, name, file.header[keyword])
        for detector, names in FILTERS.items()
        for name in names
        if (keyword := "FC" + name.replace("_", "").replace(".", "P")) in file.header
    ]
    if not rows:
        raise InputError("has none of the keywords FCP3P29 to FCC200")
    return dict(zip(("detector", "filter", "c1"), map(np.array, zip(*rows, strict=True)), strict=True))


def _aperture_psf(file: _File) -> Columns:
    columns = file.image(("aperture", _APERTURES), ("wheel", list(_OF_P_WHEEL)), value="fraction", error=False)
    return _by_wheel(_filled(columns, "fraction"), _OF_P_WHEEL)


def _array_psf(file: _File) -> Columns:
    return _by_wheel(_filled(file.table("wheel", "pixel_fraction", "fraction"), "fraction"), _OF_C_WHEEL)


def _solid_angle(file: _File) -> Columns:
    columns = _filled(file.table("wheel", "aperture", *[""] * 4, "solid_angle", "solid_angle_err"), "solid_angle")
    return _by_wheel(columns | {name: 1e-7 * columns[name] for name in columns if "solid" in name}, _OF_P_WHEEL)


def _spectral_response(file: _File) -> Columns:
    names = ("wavelength", "", "point", "point_err", "extended", "extended_err")
    columns = file.table(*names, more=True)
    if len(next(filter(fits.is_table, file.hdus)).columns) > len(names):  # later files add the chopped responses
        columns = file.table(*names, "chopped_point", "chopped_point_err", "chopped_extended", more=True)
    wavelength = columns["wavelength"].astype(float)
    if len(wavelength) != PIXELS["S"]:
        raise InputError(f"should have {PIXELS['S']} records, not {len(wavelength)}")
    # The Handbook prints its unit as m, and no wavelength of PHT-S could be mistaken for one in the other unit.
    return columns | {
        "pixel": np.arange(len(wavelength)) + 1,
        "wavelength": wavelength * (1e6 if wavelength[0] < 1e-3 else 1),
    }


def _colour(file: _File) -> Columns:
    filters = [
        (detector, name)
        for detector, names in FILTERS.items()
        for name in sorted(names, key=lambda name: float(name[2:]))
    ]
    columns = file.table("parameter", *(name for _, name in filters))
    parameter = columns.pop("parameter")
    detectors, names = (np.repeat(values, len(parameter)) for values in zip(*filters, strict=True))
    found = {"detector": detectors, "filter": names, "parameter": np.tile(parameter, len(filters))}
    found |= {"factor": np.concatenate(list(columns.values())), "shape": np.full(len(names), _SHAPES[file.group])}
    return _filled(found, "factor")


def _electronics(file: _File) -> Columns:
    columns = file.table("fixed_offset", "gain_offset", "signal_gain", "offset_gain")
    if len(columns["signal_gain"]) != 3:
        raise InputError(f"should have 3 records, not {len(columns['signal_gain'])}")
    return columns | {"die": np.full(3, file.group), "nominal_gain": np.array([1, 8, 40])}


def _dates(file: _File) -> Columns:
    return {name: values.astype(str) for name, values in file.table("root", "file", "valid_from", "comment").items()}


# By name, whose group tells the detector: the kind, and how to read it unless that is not published.
_FILES: dict[str, tuple[str, Callable[[_File], Columns] | None]] = {
    "P(P|C[12])CRELIN": ("linearity", _linearity),
    "P()SELNDR": ("selection", _selection),
    "P(P[123]|C[12])RESETI": ("reset", _reset),
    "P(P|C[12]|S)DARK": ("dark", _dark),
    "P(P[123]|C[12])SLINR": ("signal_linearity", _signal_linearity),
    "P(P[123]|C[12])VIGN": ("vignetting", _vignetting),
    "P(P|C[12])CHOPCOR": ("chopping_loss", _chopping_loss),
    "P(P[123]|C[12])CHOPSIG": ("pattern_loss", _pattern_loss),
    "P(C[12])ILLUM(?:_0[12])?": ("illumination", _illumination),
    "P(C[12])FLAT": ("filter_flat", _flat),
    "P(P)FTOF": ("filter_flat", _filter_factors),
    "P()FLUXCONV": ("flux_conversion", _flux_conversion),
    "P(P)PSF": ("psf", _aperture_psf),
    "P(C)PSF": ("psf", _array_psf),
    "P(P)OMEGA": ("solid_angle", _solid_angle),
    "P(S)PECAL": ("spectral_response", _spectral_response),
    f"PCC({'|'.join(_SHAPES)})": ("colour", _colour),
    "P(DIE[12])TRANS": ("electronics", _electronics),
    "P()TIMEDEP": ("file_dates", _dates),
    "P(P[123]|C[12])FCSPOW(?:_0[12])?": ("fcs_power", None),
    "P(P|C[12])RESP(?:_0[12])?": ("responsivity", None),
    "P(C[12])OMEGA": ("solid_angle and pht_pixels", None),
    "P(S)DYN(?:AMIC|WT)": ("dynamic", None),
    "P(?:P[23]|C[12])()FOOTP|PCONTROL": ("", None),
}


def _code(header: Header, base_name: str) -> str | None:
    """The header may give a dated file's generic name only, so a file name that adds to it counts."""
    own, given = (name.strip().upper().partition(".")[0] for name in (base_name, str(header.get("FILENAME", ""))))
    name = own if own.startswith(given) else given
    known = [code for code in (name, given) if any(re.fullmatch(pattern, code) for pattern in _FILES)]
    return known[0] if known and header.get("INSTRUME", "PHT") == "PHT" else None


def _read(code: str, hdus: HDUList, name: str) -> list[tuple[str, UserTable, Validity]]:
    match, (kind, read) = next((m, entry) for pattern, entry in _FILES.items() if (m := re.fullmatch(pattern, code)))
    if read is None:
        if kind:
            log.warning("%s: the layout of %s is not published; import its values as pht_%s", name, code, kind)
        return []
    file = _File(hdus, match[1])
    columns = {column: values.tolist() for column, values in read(file).items()}
    if "detector" not in columns and file.group in _DETECTORS:
        columns["detector"] = [file.detector] * len(next(iter(columns.values())))
    dated = {"_01": Validity(None, _FCS_CHANGE - 1), "_02": Validity(_FCS_CHANGE)}.get(code[-3:], Validity())
    return [(f"pht_{kind}", UserTable(columns, simulated=fits.is_simulated(file.header)), dated)]


READERS = (Reader(_code, _read),)
