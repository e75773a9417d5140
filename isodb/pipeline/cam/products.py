"""The step `cam_products`: the images of ESA's pipeline, whose tables hold an image with its header in each record."""

from typing import Any

import numpy as np
from astropy import units

from isodb.algorithms.arrays import Floats
from isodb.errors import InputError
from isodb.files import fits
from isodb.files.tables import parse_unit
from isodb.pipeline import cam
from isodb.pipeline.cam.columns import stacked
from isodb.pipeline.step import Inputs, Outputs, file_name
from isodb.schema.cam import PRODUCTS

_TYPES = ("FLUX", "FLUX_ERR", "EXPOSURE")
_NEEDED = ("type", "naxis1", "naxis2", "array", "bscale", "bzero")


def _values(record: dict[str, Any], kind: str, shape: tuple[int, int]) -> Floats:
    """The array is as long as the file's largest image."""
    if str(record["type"]).strip().upper() != kind:
        raise InputError(f"record {record['record']} is of TYPE {record['type']}, where {kind} is due")
    values = fits.scaled(record["array"], record).reshape(-1)
    if (record["naxis2"], record["naxis1"]) != shape or not 0 < shape[0] * shape[1] <= len(values):
        size = f"{record['naxis1']} x {record['naxis2']}"
        raise InputError(
            f"record {record['record']} has {len(values)} values for {size}; its FLUX is {shape[1]} x {shape[0]}"
        )
    return values[: shape[0] * shape[1]]


def _to_brightness(unit: str, wcs: Any) -> float:
    """NaN unless the unit is a surface brightness, or a flux density per pixel of known size."""
    try:
        given = parse_unit(unit.replace("**", "^"))
        if wcs is not None and given.is_equivalent("Jy/pixel"):
            given = given * units.pixel / wcs.proj_plane_pixel_area()
        return float((1 * given).to_value("MJy/sr"))
    except (InputError, ValueError):
        return np.nan


def _image(records: list[dict[str, Any]]) -> dict[str, Any]:
    shape = (records[0]["naxis2"], records[0]["naxis1"])
    flux, error, exposure = (_values(record, kind, shape) for record, kind in zip(records, _TYPES, strict=True))
    y, x = np.indices(shape).reshape(2, -1)
    wcs = fits.sky_axes({name.upper(): value for name, value in records[0].items()})
    ra, dec = (None, None) if wcs is None else wcs.wcs_pix2world(x, y, 0)
    unit, error_unit, exposure_unit = (record.get("bunit") or None for record in records)
    return {
        **{"x": x, "y": y, "ra": ra, "dec": dec, "flux": flux, "flux_err": error, "unit": unit},
        **{"exposure": exposure, "exposure_unit": exposure_unit, "brightness": flux * _to_brightness(unit or "", wcs)},
        "brightness_err": error * _to_brightness(error_unit or unit or "", wcs),
    }


def decode(inputs: Inputs) -> Outputs:
    images = []
    for name in filter(inputs.has, cam.PRODUCTS):
        table = inputs.table(name)
        try:
            if missing := [column for column in _NEEDED if column not in table.column_names]:
                raise InputError(f"has no column {', '.join(missing).upper()}; it has {', '.join(table.column_names)}")
            if len(table) % len(_TYPES):
                raise InputError(f"has {len(table)} records, but an image takes three: {', '.join(_TYPES)}")
            for number in range(len(table) // len(_TYPES)):
                found = _image(table.slice(number * len(_TYPES), len(_TYPES)).to_pylist())
                images.append({"product": name.removeprefix("raw_").upper(), "image": number, **found})
        except InputError as error:
            raise InputError(f"{file_name(name, inputs.tdt)}: {error}") from error
    return {PRODUCTS.name: stacked(PRODUCTS, images)}
