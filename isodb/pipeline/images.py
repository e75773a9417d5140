"""The plain FITS images among ESA's products, as cells of sky maps."""

from typing import Any

import numpy as np
import pyarrow.compute as pc

from isodb.algorithms.arrays import Floats
from isodb.algorithms.projection import Grid, j2000, placement
from isodb.engine.step import Inputs
from isodb.errors import InputError
from isodb.files import fits
from isodb.files.units import brightness_factor
from isodb.schema.values import Columns


class Image:
    """An ingested image. The step declares `raw_<code>_image` and `headers_<code>` as inputs."""

    def __init__(self, inputs: Inputs, code: str, name: str) -> None:
        self.name = name
        self.header = inputs.header(code)
        lines = inputs.table(f"raw_{code}_image")["pixels"]
        width = int(self.header["NAXIS1"])
        height = int(self.header.get("NAXIS2", 1))
        values = np.array((pc.list_flatten(lines) if width > 1 else lines).to_numpy(), float)
        # BLANK is for integers, but an image of real numbers that has it means the same.
        blank = np.float32(self.header.get("BLANK", np.nan) if self.header.get("BITPIX", 0) < 0 else np.nan)
        self.planes: Floats = np.where(values.astype(np.float32) == blank, np.nan, values).reshape(-1, height, width)
        self.unit = str(self.header.get("BUNIT", "")).strip()

    def sky_axes(self) -> Any:
        """The astropy WCS; None if the header has none."""
        try:
            return fits.sky_axes(self.header)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from error

    def brightness(self, unit: str = "") -> Floats:
        """In MJy/sr, by plane, y and x. `unit` stands in if the header has none."""
        factor = brightness_factor(self.unit or unit, self.sky_axes())
        if np.isnan(factor):
            stated = f"BUNIT = {self.unit!r}" if self.unit else "no BUNIT"
            raise InputError(f"{self.name} has {stated}, so its values do not convert to MJy/sr")
        return self.planes * factor

    def cells(self) -> tuple[Columns, Grid]:
        """The columns `maps.CELL` and `maps.GRID` of a plane's pixels in their order, and their grid."""
        if (wcs := self.sky_axes()) is None:
            raise InputError(f"{self.name} has no axes of right ascension and declination")
        height, width = self.planes.shape[1:]
        try:
            grid, is_mirrored = placement(wcs, width, height)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from error
        y, x = np.indices((height, width)).reshape(2, -1)
        ra, dec = j2000(wcs, x, y)
        cells = {"x": width - 1 - x if is_mirrored else x, "y": y, "ra": ra, "dec": dec}
        return cells | grid.columns(), grid
