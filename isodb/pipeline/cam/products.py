"""The images of ESA's pipeline: tables with an image and its header in each record, and the plain survey image."""

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Floats
from isodb.algorithms.projection import j2000
from isodb.engine.step import Inputs, Outputs, file_name
from isodb.errors import InputError
from isodb.files import fits
from isodb.files.units import brightness_factor
from isodb.pipeline import cam
from isodb.pipeline.cam.columns import stacked
from isodb.pipeline.frames import frame_columns
from isodb.pipeline.images import Image
from isodb.schema.cam.tables import MAPS, PRODUCTS
from isodb.schema.values import Columns, Row

_TYPES = ("FLUX", "FLUX_ERR", "EXPOSURE")
_NEEDED = ("type", "naxis1", "naxis2", "array", "bscale", "bzero")


def _values(record: Row, kind: str, shape: tuple[int, int]) -> Floats:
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


def _image(records: list[Row]) -> Columns:
    shape = (records[0]["naxis2"], records[0]["naxis1"])
    flux, error, exposure = (_values(record, kind, shape) for record, kind in zip(records, _TYPES, strict=True))
    y, x = np.indices(shape).reshape(2, -1)
    wcs = fits.sky_axes({name.upper(): value for name, value in records[0].items()})
    ra, dec = (None, None) if wcs is None else j2000(wcs, x, y)
    unit, error_unit, exposure_unit = (record.get("bunit") or None for record in records)
    return {
        "x": x,
        "y": y,
        "ra": ra,
        "dec": dec,
        "flux": flux,
        "flux_err": error,
        "unit": unit,
        "exposure": exposure,
        "exposure_unit": exposure_unit,
        "brightness": flux * brightness_factor(unit or "", wcs),
        "brightness_err": error * brightness_factor(error_unit or unit or "", wcs),
    }


def _survey_image(inputs: Inputs) -> Image:
    return Image(inputs, "cam_survey", f"the survey image of {inputs.tdt}")


def _survey_planes(inputs: Inputs) -> list[Columns]:
    """As they are, whatever their unit and axes. The survey image has no errors."""
    image = _survey_image(inputs)
    y, x = np.indices(image.planes.shape[1:]).reshape(2, -1)
    wcs = image.sky_axes()
    ra, dec = (None, None) if wcs is None else j2000(wcs, x, y)
    factor = brightness_factor(image.unit, wcs)
    common = dict.fromkeys(PRODUCTS.names) | {"product": "SURVEY", "x": x, "y": y, "ra": ra, "dec": dec}
    return [
        common
        | {"image": number, "flux": plane.ravel(), "unit": image.unit or None, "brightness": factor * plane.ravel()}
        for number, plane in enumerate(image.planes)
    ]


def survey_map(inputs: Inputs) -> Outputs:
    """The survey image as `cam_maps`. Which keywords tell its filter is not published, so that stays NULL."""
    image = _survey_image(inputs)
    cells, grid = image.cells()
    if not np.isclose(grid.aspect, 1, rtol=1e-3):
        raise InputError(f"{image.name} does not have square cells; it is in the view cam_products")
    to_millijansky = 1e9 * np.radians(grid.aspect * grid.cell / 3600) ** 2
    planes = [
        pl.DataFrame({**cells, "brightness": plane.ravel(), "flux": to_millijansky * plane.ravel()})
        .with_columns(plane=number, differenced=False, filled=1.0)
        .drop_nans("brightness")
        for number, plane in enumerate(image.brightness())
    ]
    return {MAPS.name: frame_columns(MAPS, pl.concat(planes))}


def decode(inputs: Inputs) -> Outputs:
    """From CMOS, CMAP, CCIM and the survey image to `cam_products`, a row for each pixel."""
    images = _survey_planes(inputs) if inputs.has(cam.SURVEY) else []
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
