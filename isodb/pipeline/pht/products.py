"""ISOPHOT's finished products: the maps PGAI, PGAU and PGAT, and the photometry in PPAP's header.

The columns of the other auto-analysis products are not published (ISO Handbook IV, section 13.4).
"""

import re

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Floats
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.pipeline.frames import columns_of, frame_columns
from isodb.pipeline.images import Image
from isodb.schema.pht.instrument import FILTERS, PHOTOMETERS, Correction
from isodb.schema.pht.tables import MAPS, PHOTOMETRY
from isodb.schema.problems import Problem, listed
from isodb.schema.values import Header, Row

_KNOWN = {name: (detector, wavelength) for detector, own in FILTERS.items() for name, wavelength in own.items()}
_WHEEL = [name for detector in PHOTOMETERS for name in FILTERS[detector]]  # PHT-P's filters, from position 1
_IN_METRES = 1e-3  # a wavelength under this cannot be in um


def _number(value: object) -> float | None:
    """Early versions of the pipeline write some numbers as text."""
    match = re.match(r"\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)", str(value))
    return float(match[1]) if match else None


def _filter_named(text: object) -> str | None:
    """isodb's name for a filter such as 'P_60', 'P3_60_UM' or 'P1_3p29_UM'; None if it is none of ISOPHOT's."""
    match = re.fullmatch(r"([PC])(?:[123]|100|200)?[_ ](\d+(?:[.P]\d+)?)(?:[_ ]UM)?", str(text).strip().upper())
    name = match and f"{match[1]}_{float(match[2].replace('P', '.')):g}"
    return name if name in _KNOWN else None


def _band(header: Header, number: int, name: str | None) -> Row:
    """Detector, filter and wavelength (um). An unknown filter keeps the header's name and wavelength."""
    if name:
        return {"detector": _KNOWN[name][0], "filter": name, "wavelength": _KNOWN[name][1]}
    wavelength = _number(header.get(f"LAMBDA{number}"))
    if wavelength and wavelength < _IN_METRES:
        wavelength = round(1e6 * wavelength, 6)
    return {
        "detector": None,
        "filter": str(header.get(f"FILTER{number}", "")).strip() or None,
        "wavelength": wavelength,
    }


def _companion(inputs: Inputs, code: str, image: Image) -> Image | None:
    if not inputs.has(f"raw_{code}_image"):
        return None
    other = Image(inputs, code, f"{code.upper()}{inputs.tdt}")
    if other.planes.shape != image.planes.shape:
        raise InputError(f"{other.name} has the shape {other.planes.shape}, but {image.name} {image.planes.shape}")
    return other


def _seconds(exposure: Image | None, unknown: Floats) -> Floats:
    is_timed = exposure is not None and exposure.unit.lower() in ("s", "sec", "second", "seconds")
    return exposure.planes if exposure is not None and is_timed else unknown


def maps(inputs: Inputs) -> Outputs:
    """PGAI holds the brightness, PGAU its error and PGAT the exposure, with a plane for each filter."""
    image = Image(inputs, "pgai", f"PGAI{inputs.tdt}")
    brightness = image.brightness()
    cells, _ = image.cells()
    unknown = np.full(brightness.shape, np.nan)
    errors = _companion(inputs, "pgau", image)
    error = unknown if errors is None else errors.brightness(image.unit)
    coverage = _seconds(_companion(inputs, "pgat", image), unknown)
    planes = []
    for plane in range(len(brightness)):
        band = _band(image.header, plane + 1, _filter_named(image.header.get(f"FILTER{plane + 1}")))
        values = {"brightness": brightness[plane], "brightness_err": error[plane], "coverage": coverage[plane]}
        rows = pl.DataFrame(cells | {name: own.ravel() for name, own in values.items()}).with_columns(
            detector=pl.lit(band["detector"], pl.String),
            filter=pl.lit(band["filter"] or f"plane {plane + 1}"),
        )
        planes.append(rows.filter(pl.col("brightness").is_not_nan() & (pl.col("coverage") != 0)))
    return {MAPS.name: frame_columns(MAPS, pl.concat(planes))}


def _setups(inputs: Inputs, header: Header, numbers: list[int]) -> list[Row]:
    """Fluxes are numbered by record, but FILTERn by filter. So the records' own wheel positions come first."""
    records = inputs.table("raw_ppap").to_pylist() if inputs.has("raw_ppap") else []
    named = [key for key in header if re.fullmatch(r"FILTER\d+", key)]
    setups = []
    for number in numbers:
        record = records[number - 1] if len(records) >= numbers[-1] else {}
        position = record.get("ppapfilt") or 0
        if len(named) in (1, len(numbers)) and not 1 <= position <= len(_WHEEL):
            name = _filter_named(header.get(named[0] if len(named) == 1 else f"FILTER{number}"))
        else:
            name = _WHEEL[position - 1] if 1 <= position <= len(_WHEEL) else None
        setups.append(_band(header, number, name) | {"aperture": record.get("ppapaper") or None})
    return setups


def photometry(inputs: Inputs) -> Outputs:
    """A chopped measurement has the source's own flux, SOURCEn. A staring one has only that with the sky, SBACKn."""
    header = inputs.header("ppap")
    numbers = sorted({int(match[1]) for key in header if (match := re.fullmatch(r"(?:SOURCE|SBACK)(\d+)", key))})
    if not numbers:
        raise InputError(f"PPAP{inputs.tdt} has neither SOURCEn nor SBACKn in its header; its records are in raw_ppap")
    # OLP_7 and OLP_71 are version 7, and OLP_10 and OLP_101 version 10.
    is_early = re.match(r"OLP_?[2-7]", str(header.get("OLPVERS"))) is not None
    rows = []
    for number, setup in zip(numbers, _setups(inputs, header, numbers), strict=True):
        subtracted = bool(_number(header.get(f"SOURCE{number}")) or _number(header.get(f"SOURCU{number}")))
        flux, error = (
            _number(header.get(f"{keyword}{number}"))
            for keyword in (("SOURCE", "SOURCU") if subtracted else ("SBACK", "SBACKU"))
        )
        is_valid = flux is not None and bool(flux or error)
        found = {
            "measurement": number,
            "method": "aperture",
            "flux": flux if is_valid else None,
            "flux_err": error if is_valid and error else None,
            "total_flux": flux if is_valid else None,
            "total_flux_err": error if is_valid and error else None,
            "subtracted": subtracted,
            "ra": _number(header.get("CONSCRA")),
            "dec": _number(header.get("CONSCDEC")),
            "calibration": "esa",
            "valid": is_valid,
            "status": 0,
            "corrections": int(Correction.BACKGROUND) * subtracted,
            "problems": listed([Problem.NOT_VALIDATED] if subtracted and is_early else []),
        }
        rows.append(setup | found)
    return {PHOTOMETRY.name: columns_of(PHOTOMETRY, rows)}
