"""The LWS calibration files of the ISO archive as tables (Gry et al. 2003, section 7.3)."""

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
from isodb.schema.lws.instrument import DETECTORS
from isodb.schema.values import Columns, Header

log = logging.getLogger(__name__)


_N = len(DETECTORS)
_LAST_UTK = 2**31 - 1


def _product_code(header: Header, base_name: str) -> str | None:
    """LCGR, LCD1, ... for an LWS calibration file, and None for any other."""
    match = re.match(r"LC[A-Z][A-Z0-9]", str(header.get("FILENAME", base_name)).strip().upper())
    return match[0] if match and header.get("INSTRUME", "LWS") == "LWS" else None


class _File:
    def __init__(self, hdus: HDUList, name: str) -> None:
        self.hdus, self.name = hdus, name
        self.header = fits.keywords(*(hdu.header for hdu in hdus))

    def __getitem__(self, keyword: str) -> Any:
        if keyword not in self.header:
            raise InputError(f"has no keyword {keyword}")
        return self.header[keyword]

    def each(self, prefix: str) -> list[Any]:
        """A keyword that ends in the detector's number."""
        return [self[f"{prefix}{number}"] for number in range(_N)]

    @property
    def records(self) -> dict[str, np.ndarray]:
        hdu = next(filter(fits.is_table, self.hdus), None)
        if hdu is None:
            raise InputError("holds no table; it may be truncated")
        return {name.upper(): values for name, values in fits.arrays_of(hdu).items()}

    def column(self, name: str, width: int = 1) -> np.ndarray:
        """With one row per record."""
        if (values := self.records.get(name)) is None:
            raise InputError(f"has no column {name}")
        if values.size != width * len(values):
            raise InputError(f"its column {name} does not have {width} values per record")
        return values.reshape(-1, width)


def _lcdt(file: _File) -> Columns:
    return {"discard": file.each("LCDTTRT"), "discard_long": file.each("LCDTTRA"), "long_ramp": file["LCDTNSAM"]}


def _lcal(file: _File) -> Columns:
    return {"minimum": file.each("LCALDMI"), "maximum": file.each("LCALDMX")}


def _lcvc(file: _File) -> Columns:
    return {"factor": file["LCVCVFAC"], "zero": file["LCVCVOFF"]}


def _lcga(file: _File) -> Columns:
    gains = [[file[f"LCGADG{detector}{level}"] for detector in range(_N)] for level in range(8)]
    return {"level": np.arange(8)[:, None], "gain": gains}


def _lcjf(file: _File) -> Columns:
    return {"gain": file.each("LCJFJG"), "capacitance": file.each("LCJFJC")}


def _lcdb(file: _File) -> Columns:
    return {"saturation": file.each("LCDBVM")}


def _lcd1(file: _File) -> Columns:
    # Table 7.38 lists LCD1GRRJ twice, the second time for flashes. Where a file does not, section 4.3.7 gives it.
    drop = [card.value for card in file.hdus[0].header.cards if card.keyword == "LCD1GRRJ"]
    keywords = {
        "sigmas": "SDRJ",
        "glitch_fraction": "GFRA",
        "spike_fraction": "SPRA",
        "after_positive": "PGRJ",
        "after_negative": "NGRJ",
        "drop_ramp": "GRRJ",
        "flash_after_positive": "PGRI",
        "flash_after_negative": "NGRI",
    }
    values = {name: file[f"LCD1{suffix}"] for name, suffix in keywords.items()}
    return values | {"flash_drop_ramp": drop[1] if len(drop) > 1 else True}


def _lcir(file: _File) -> Columns:
    types = file.column("LCIRTYPE")
    ramp = np.tril(types == types.T, -1).sum(axis=1)  # earlier records of the same type
    return {
        "flash_type": types,
        "ramp": ramp[:, None],
        "illuminator_status": file.column("LCIRICS"),
        "photocurrent": np.nan_to_num(file.column("LCIRPHC", _N)),
        "photocurrent_err": file.column("LCIRPHCU", _N),
        "usable": file.column("LCIRSTAT") == 1,
        "dark_sigmas": file["LCIRNSDB"],
        "flash_sigmas": file["LCIRNSDF"],
    }


def _lcgw(file: _File) -> Columns:
    coefficients = file.column("LCGWCOEF", 5)
    return {
        "first_revolution": file.column("LCGWSREV"),
        "last_revolution": file.column("LCGWEREV"),
        "angle": file.column("LCGWADET", _N),
        "grating_order": [file[f"LCGWO{name}"] for name in DETECTORS],
        "lines": file["LCGWLINE"],
        **{f"c{power}": coefficients[:, [power]] for power in range(5)},
    }


def _lcgr(file: _File) -> Columns:
    cube = file.hdus[0].data
    if cube is None or cube.shape[1:] != (_N, 4):
        raise InputError("its primary array is not of 4 values by 10 detectors by grating position")
    used = cube[max(int(file["LSTARPOS"]), 0) : int(file["LENDPOS"]) + 1]
    return {
        "wavelength": used[..., 0],
        "response": np.nan_to_num(used[..., 2]),
        "response_err": used[..., 3],
        "nominal_start": file.each("LSTRNOM"),
        "nominal_end": file.each("LENDNOM"),
        "keep": used[..., 0] > 0,
    }


def _lcgb(file: _File) -> Columns:
    width, error = (file.column(name)[:, 0].astype(float) for name in ("LCGBSB", "LCGBSBU"))
    # Table 7.47 gives 1/um, yet the pipeline divides by it. Widths are 0.29 and 0.6 um, so their size tells.
    if (width > 1).all():
        log.info("%s: LCGBSB is above 1, so it is taken as the reciprocal of the width", file.name)
        width, error = 1 / width, error / width**2
    elif (width > 1).any():
        raise InputError("LCGBSB is neither all widths (below 1 um) nor all reciprocals")
    return {"detector": [str(name) for name in file.records["LCGBDET"]], "bandwidth": width, "bandwidth_err": error}


def _lcfw(file: _File) -> Columns:
    return {"etalon": ["FPS", "FPL"], **{f"c{n}": [file[f"LCFWFSC{n}"], file[f"LCFWFLC{n}"]] for n in range(4)}}


def _lcdk(file: _File) -> Columns:
    """Its columns are not published. They are taken only where their types leave one reading."""
    records = file.records
    reals = [name for name in records if records[name].dtype.kind == "f" and records[name].size == _N]
    errors = [name for name in reals if re.search(r"U$|ERR|UNC|SIG|STD", name.upper())]
    darks = [name for name in reals if name not in errors]
    if len(darks) != 1 or len(errors) > 1:
        raise InputError(
            f"the layout of LCDK is not published, and it is unclear which of {', '.join(records)} holds the "
            "ten dark currents; import them as a table with the columns detector, dark and dark_err"
        )
    log.info("%s: dark currents from column %s, errors from %s", file.name, darks[0], errors[0] if errors else "none")
    columns = {name: np.ravel(records[own]) for name, own in zip(("dark", "dark_err"), darks + errors, strict=False)}
    named = [name for name in records if records[name].dtype.kind in "SU" and records[name].size == _N]
    return columns | ({"detector": [str(name) for name in np.ravel(records[named[0]])]} if named else {})


_READERS: dict[str, Callable[[_File], Columns]] = {
    reader.__name__[1:]: reader
    for reader in (_lcdt, _lcal, _lcvc, _lcga, _lcjf, _lcdb, _lcd1, _lcir, _lcgw, _lcgr, _lcgb, _lcfw, _lcdk)
}
_WITHOUT_DETECTOR = ("lcvc", "lcd1", "lcfw")


def _validity(file: _File) -> Validity:
    first, last = (int(file.header.get(key, default)) for key, default in (("LVLSTART", 0), ("LVLEND", _LAST_UTK)))
    bias = None if file.header.get("LVLBIA0", -1) == -1 else tuple(map(int, file.each("LVLBIA")))
    return Validity(first_utk=first if first > 0 else None, last_utk=last if last < _LAST_UTK else None, bias=bias)


def _read(code: str, hdus: HDUList, name: str) -> list[tuple[str, UserTable, Validity]]:
    """The file's values. Readers give arrays with the detector on the last axis, which are spread into rows."""
    if (kind := code.lower()) not in _READERS:
        return []
    file = _File(hdus, name)
    columns = ({} if kind in _WITHOUT_DETECTOR else {"detector": DETECTORS}) | _READERS[kind](file)
    spread = dict(zip(columns, np.broadcast_arrays(*map(np.atleast_1d, columns.values())), strict=True))
    keep = spread.pop("keep", ...)
    table = UserTable({name: values[keep].ravel().tolist() for name, values in spread.items()})
    table.simulated = fits.is_simulated(file.header)
    return [(kind, table, _validity(file))]


READERS = (Reader(_product_code, _read),)
