"""ISOCAM's maps, cubes and frames as FITS."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl
from astropy.io import fits

from isodb.algorithms.arrays import Floats
from isodb.output.cam_arrays import as_images
from isodb.output.fits import fits_unit, table_hdu
from isodb.output.maps import grid_of, image_of, map_hdus
from isodb.output.tables import header_text
from isodb.schema.columns import Table

Layers = Mapping[str, tuple[str, str]]  # the column and unit of each extension

_KEYWORDS = {
    "detector": ("DETECTOR", "Array"),
    "filter": ("FILTER", "Filter"),
    "wavelength": ("WAVELEN", "[um] Reference wavelength"),
    "pfov": ("PFOV", "[arcsec] Lens"),
    "polariser": ("POLARISR", "[deg] From +Y towards +Z"),
    "differenced": ("BEAMDIFF", "Reference fields were subtracted"),
}


def with_primary(hdus: Sequence[fits.ImageHDU | fits.BinTableHDU]) -> fits.HDUList:
    """The first image becomes the primary one, where programs look for it."""
    primary = fits.PrimaryHDU(hdus[0].data, hdus[0].header)
    primary.header["EXTNAME"] = hdus[0].name
    return fits.HDUList([primary, *hdus[1:]])


def _label(header: fits.Header, cells: pl.DataFrame) -> None:
    """With what all the cells share."""
    for column, (keyword, comment) in _KEYWORDS.items():
        if column in cells.columns and cells[column].n_unique() == 1 and (value := cells[column][0]) is not None:
            header[keyword] = (header_text(value) if isinstance(value, str) else value, comment)


def maps(cells: pl.DataFrame, layers: Layers) -> fits.HDUList:
    """The layers of each map in turn. EXTVER counts the maps."""
    hdus = []
    for version, own in enumerate(cells.partition_by("plane"), 1):
        for hdu in map_hdus(own, layers):
            hdu.ver = version
            _label(hdu.header, own)
            hdus.append(hdu)
    return with_primary(hdus)


def _regular(wavelengths: Floats) -> tuple[Floats, Floats]:
    """Wavelengths at the median step, and each plane's weight in each: linear interpolation, with repeats averaged."""
    distinct, index, count = np.unique(wavelengths, return_inverse=True, return_counts=True)
    regular = np.linspace(distinct[0], distinct[-1], round(np.ptp(distinct) / np.median(np.diff(distinct))) + 1)
    place = np.interp(regular, distinct, np.arange(len(distinct)))
    return regular, np.maximum(1 - np.abs(place[:, None] - index), 0) / count[index]


def _resampled(weights: Floats, values: Floats, is_error: bool) -> Floats:
    power = 2 if is_error else 1
    total = np.tensordot(weights**power, np.nan_to_num(values) ** power, 1) ** (1 / power)
    return np.where(np.tensordot(weights, np.isnan(values), 1) > 1e-9, np.nan, total)


def cube(cells: pl.DataFrame, layers: Layers, linear: bool) -> fits.HDUList:
    """Planes in the order given. Their wavelengths are in a table (WAVE-TAB), unless they are resampled."""
    planes = cells.partition_by("plane")
    wavelengths = np.array([plane["wavelength"][0] for plane in planes])
    header = grid_of(cells).wcs().to_header()
    header.update(WCSAXES=3, CRPIX3=1.0, CUNIT3="um", SPECSYS="TOPOCENT")
    if linear:
        wavelengths, weights = _regular(wavelengths)
        header.update(CTYPE3="WAVE", CRVAL3=wavelengths[0], CDELT3=wavelengths[1] - wavelengths[0])
    else:
        header.update(CTYPE3="WAVE-TAB", CRVAL3=1.0, CDELT3=1.0, PS3_0="WCS-TAB", PS3_1="WAVELENGTH")
    _label(header, cells)
    hdus = []
    for name, (column, unit) in layers.items():
        values: Floats = np.array(
            [image_of(plane, column, 0.0 if column == "coverage" else np.nan) for plane in planes]
        )
        values = _resampled(weights, values, column.endswith("_err")) if linear else values
        hdus.append(fits.ImageHDU(values.astype(np.float32), header.copy(), name))
        hdus[-1].header["BUNIT"] = fits_unit(unit)
    n = len(wavelengths)
    axis = fits.Column("WAVELENGTH", f"{n}D", "um", dim=f"(1,{n})", array=wavelengths.reshape(1, n, 1))
    return with_primary(hdus if linear else [*hdus, fits.BinTableHDU.from_columns([axis], name="WCS-TAB")])


def stack(rows: pl.DataFrame, table: Table, columns: Sequence[str]) -> fits.HDUList:
    """A cube for each column of images, and a table of the rows' other values."""
    hdus = []
    for name in columns:
        kind = {"FLOAT[]": np.float32, "INTEGER[]": np.int32}.get(table[name].type, np.float64)
        hdus.append(fits.ImageHDU(as_images(rows[name]).astype(kind), name=name))
        hdus[-1].header["BUNIT"] = fits_unit(table[name].unit)
    return with_primary([*hdus, table_hdu(rows.select(pl.exclude(pl.List)), table, "PLANES")])
