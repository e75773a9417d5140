"""An ISOCAM observation's maps, cubes and frames as FITS."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from astropy.io import fits

from isodb.algorithms.arrays import Floats
from isodb.algorithms.cam.cubes import regular_planes, resampled
from isodb.errors import UsageError
from isodb.files.fits import sky_axes
from isodb.output.cells import header_text
from isodb.output.fits import add_position, fits_unit, spectrum_hdu, table_hdu
from isodb.output.maps import grid_of, image_of, map_hdus
from isodb.products.cam.arrays import as_images
from isodb.products.cam.choice import Choice, esa_image, map_cells, narrowed, one_grid, photometry
from isodb.products.subject import Exports, Product, Subject
from isodb.schema.cam.tables import FRAMES, IMAGES, PHOTOMETRY, SOURCES, STOKES
from isodb.schema.columns import Table
from isodb.schema.problems import Problem
from isodb.settings import with_settings

_Layers = Mapping[str, tuple[str, str]]  # the column and unit of each extension
_KEYWORDS = {
    "detector": ("DETECTOR", "Array"),
    "filter": ("FILTER", "Filter"),
    "wavelength": ("WAVELEN", "[um] Reference wavelength"),
    "pfov": ("PFOV", "[arcsec] Lens"),
    "polariser": ("POLARISR", "[deg] From +Y towards +Z"),
    "differenced": ("BEAMDIFF", "Reference fields were subtracted"),
}
_LAYERS = {
    "BRIGHTNESS": ("brightness", "MJy/sr"),
    "ERROR": ("brightness_err", "MJy/sr"),
    "COVERAGE": ("coverage", "s"),
    "FLUX": ("flux", "mJy/pixel"),
}
# The bits of a mask, from the lowest. New ones go to the end.
_MASKED = (
    Problem.SATURATED,
    Problem.DEAD_PIXELS,
    Problem.GLITCHES,
    Problem.POOR_FIT,
    Problem.TRANSIENTS,
    Problem.FEW_DATA,
    Problem.EXTRAPOLATED,
)


@dataclass(frozen=True)
class _Cube(Choice):
    axis: str = "table"


def _with_primary(hdus: Sequence[fits.ImageHDU | fits.BinTableHDU]) -> fits.HDUList:
    """The first image becomes the primary one, where programs look for it."""
    primary = fits.PrimaryHDU(hdus[0].data, hdus[0].header)
    primary.header["EXTNAME"] = hdus[0].name
    return fits.HDUList([primary, *hdus[1:]])


def _label(header: fits.Header, cells: pl.DataFrame) -> None:
    """With what all the cells share."""
    for column, (keyword, comment) in _KEYWORDS.items():
        if column in cells.columns and cells[column].n_unique() == 1 and (value := cells[column][0]) is not None:
            header[keyword] = (header_text(value) if isinstance(value, str) else value, comment)


def _mask_of(cells: pl.DataFrame) -> np.ndarray:
    """One map's problems, each as its bit."""
    bits = [pl.col("problems").str.contains(name).fill_null(False) * (1 << bit) for bit, name in enumerate(_MASKED)]
    return image_of(cells.with_columns(mask=pl.sum_horizontal(bits)), "mask", 0).astype(np.int16)


def _mask_hdu(mask: np.ndarray, header: fits.Header) -> fits.ImageHDU:
    hdu = fits.ImageHDU(mask, header.copy(), "MASK")
    for bit, name in enumerate(_MASKED):
        hdu.header[f"BIT{bit}"] = (name.value, f"Problem of the cells with the bit {1 << bit}")
    return hdu


def _cube_hdus(cells: pl.DataFrame, layers: _Layers, linear: bool) -> fits.HDUList:
    """Planes in the order given. Their wavelengths are in a table (WAVE-TAB), unless they are resampled."""
    planes = cells.partition_by("plane")
    wavelengths = np.array([plane["wavelength"][0] for plane in planes])
    header = grid_of(cells).wcs().to_header()
    header.update(WCSAXES=3, CRPIX3=1.0, CUNIT3="um", SPECSYS="TOPOCENT")
    if linear:
        wavelengths, weights = regular_planes(wavelengths)
        header.update(CTYPE3="WAVE", CRVAL3=wavelengths[0], CDELT3=wavelengths[1] - wavelengths[0])
    else:
        header.update(CTYPE3="WAVE-TAB", CRVAL3=1.0, CDELT3=1.0, PS3_0="WCS-TAB", PS3_1="WAVELENGTH")
    _label(header, cells)
    hdus = []
    for name, (column, unit) in layers.items():
        values: Floats = np.array(
            [image_of(plane, column, 0.0 if column == "coverage" else np.nan) for plane in planes]
        )
        values = resampled(weights, values, column.endswith("_err")) if linear else values
        hdus.append(fits.ImageHDU(values.astype(np.float32), header.copy(), name))
        hdus[-1].header["BUNIT"] = fits_unit(unit)
    n = len(wavelengths)
    axis = fits.Column("WAVELENGTH", f"{n}D", "um", dim=f"(1,{n})", array=wavelengths.reshape(1, n, 1))
    if "problems" in cells.columns:
        mask = np.array([_mask_of(plane) for plane in planes])
        # A resampled plane has the problems of all that went into it.
        mask = np.array([np.bitwise_or.reduce(mask[row > 1e-9]) for row in weights]) if linear else mask
        hdus.append(_mask_hdu(mask, header))
    return _with_primary(hdus if linear else [*hdus, fits.BinTableHDU.from_columns([axis], name="WCS-TAB")])


def _cube(subject: Subject, rows: pl.DataFrame, axis: str) -> fits.HDUList:
    if axis not in ("table", "linear"):
        raise UsageError("axis must be table, for the planes as they are, or linear, to resample them")
    if rows["wavelength"].n_unique() < 2 or rows["polariser"].n_unique() > 1:
        raise UsageError(f"a cube needs several wavelengths and one polariser; export the map of {subject.tdt}")
    layers = {name: layer for name, layer in _LAYERS.items() if layer[0] in rows.columns}
    return _cube_hdus(one_grid(subject, rows), layers, axis == "linear")


def cube(subject: Subject) -> fits.HDUList:
    """The planes of a CVF scan as one cube, in MJy/sr, with its wavelengths."""
    choice = with_settings(_Cube(), subject.settings, "a cube")
    return _cube(subject, narrowed(subject, map_cells(subject), choice), choice.axis)


def _map_hdus(cells: pl.DataFrame, layers: _Layers) -> fits.HDUList:
    """The layers of each map in turn. EXTVER counts the maps."""
    hdus = []
    for version, own in enumerate(cells.partition_by("plane"), 1):
        masks = [_mask_hdu(_mask_of(own), grid_of(own).wcs().to_header())] if "problems" in own.columns else []
        for hdu in (*map_hdus(own, layers), *masks):
            hdu.ver = version
            _label(hdu.header, own)
            hdus.append(hdu)
    return _with_primary(hdus)


def mosaic(subject: Subject) -> fits.HDUList:
    """The maps of a CVF scan are a cube."""
    rows = narrowed(subject, map_cells(subject), with_settings(Choice(), subject.settings, "a map"))
    is_scan = rows["filter"].str.contains("CVF").all() and rows["wavelength"].n_unique() > 1
    if is_scan and rows.n_unique(["detector", "pfov", "polariser"]) == 1:
        return _cube(subject, rows, "table")
    return _map_hdus(rows, _LAYERS)


def spectrum(subject: Subject) -> fits.HDUList:
    """A table of the flux in an aperture, in mJy, with a row for each plane."""
    aperture, _, found = photometry(subject)
    if found["wavelength"].null_count():  # a survey image, whose filter is not known
        hdu = table_hdu(found, PHOTOMETRY, "SPECTRUM")
    else:
        hdu = spectrum_hdu(found, PHOTOMETRY, "flux")
    add_position(hdu.header, aperture.ra, aperture.dec, "the aperture")
    hdu.header["APER_RA"] = (aperture.ra, "[deg] J2000")
    hdu.header["APER_DEC"] = (aperture.dec, "[deg] J2000")
    for keyword, radius in (
        ("APER_R", aperture.radius),
        ("SKY_IN", aperture.sky_inner),
        ("SKY_OUT", aperture.sky_outer),
    ):
        if radius:
            hdu.header[keyword] = (radius, "[arcsec] Radius")
    return fits.HDUList([fits.PrimaryHDU(), hdu])


def sources(subject: Subject) -> fits.HDUList:
    """The list of point sources, with their fluxes in mJy."""
    rows = subject.chosen(subject.table("cam_sources", "source"), "sources")
    return fits.HDUList([fits.PrimaryHDU(), table_hdu(rows, SOURCES, "SOURCES")])


def stokes(subject: Subject) -> fits.HDUList:
    """Maps of I, Q and U, and of the polarised fraction and its angle, each with its error."""
    choice = with_settings(Choice(), subject.settings, "a map")
    names = (name + part for name in ("i", "q", "u", "fraction", "angle") for part in ("", "_err"))
    rows = narrowed(subject, subject.table("cam_stokes", "plane, y, x"), choice)
    return _map_hdus(rows, {name.upper(): (name, STOKES[name].unit) for name in names})


def _stack_hdus(rows: pl.DataFrame, table: Table, columns: Sequence[str]) -> fits.HDUList:
    """A cube for each column of images, and a table of the rows' other values."""
    hdus = []
    for name in columns:
        kind = {"FLOAT[]": np.float32, "INTEGER[]": np.int32}.get(table[name].type, np.float64)
        hdus.append(fits.ImageHDU(as_images(rows[name]).astype(kind), name=name))
        hdus[-1].header["BUNIT"] = fits_unit(table[name].unit)
    return _with_primary([*hdus, table_hdu(rows.select(pl.exclude(pl.List)), table, "PLANES")])


def images(subject: Subject) -> fits.HDUList:
    """The calibrated image of each configuration, stacked, with a table that describes them."""
    rows = subject.chosen(subject.table("cam_images", "configuration"), "images")
    return _stack_hdus(rows, IMAGES, ("brightness", "brightness_err", "flux", "rms", "n_used", "pixel_ra", "pixel_dec"))


def frames(subject: Subject) -> fits.HDUList:
    """Every frame before and after its corrections, in ADU/G/s, with a table that describes them."""
    return _stack_hdus(subject.chosen(subject.table("cam_frames", "frame"), "frames"), FRAMES, ("corrected", "signal"))


def esa(subject: Subject) -> fits.HDUList:
    """One image of ESA's pipeline with its error and exposure, in its own units and axes."""
    rows = esa_image(subject)
    first = rows.row(0, named=True)
    query = f"""SELECT * EXCLUDE ("array") FROM raw_{first["product"].lower()} WHERE tdt = $tdt AND record = $record"""
    record = subject.rows(query, record=3 * first["image"]).row(0, named=True)
    wcs = sky_axes({name.upper(): value for name, value in record.items()})
    hdus = []
    for column, unit in (("flux", "unit"), ("flux_err", "unit"), ("exposure", "exposure_unit")):
        image = rows[column].to_numpy().reshape(rows["y"][-1] + 1, -1)
        hdus.append(fits.ImageHDU(image, wcs.to_header() if wcs else None, column))
        hdus[-1].header["BUNIT"] = header_text(first[unit] or "")
    return _with_primary(hdus)


EXPORTS: Exports = {
    "map": Product(("cam_maps",), mosaic, ("detector", "settings")),
    "cube": Product(("cam_maps", "cam_cubes"), cube, ("detector", "settings")),
    "spectrum": Product(("cam_maps", "cam_cubes"), spectrum, ("detector", "settings")),
    "sources": Product(("cam_sources",), sources, ("detector",)),
    "stokes": Product(("cam_stokes",), stokes, ("settings",)),
    "images": Product(("cam_images",), images, ("detector",)),
    "frames": Product(("cam_frames",), frames, ("detector",)),
    "esa": Product(("cam_products",), esa, ("settings",)),
}
