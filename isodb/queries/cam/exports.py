"""Fetching what ISOCAM's FITS files hold."""

from dataclasses import dataclass

import polars as pl
from astropy.io import fits

from isodb.errors import UsageError
from isodb.files.fits import sky_axes
from isodb.output import cam_fits
from isodb.output.fits import table_hdu
from isodb.output.tables import header_text
from isodb.queries.cam import planes
from isodb.queries.subject import Subject
from isodb.schema.cam import FRAMES, IMAGES, PHOTOMETRY, STOKES
from isodb.settings import with_settings

_LAYERS = {
    "BRIGHTNESS": ("brightness", "MJy/sr"),
    "ERROR": ("brightness_err", "MJy/sr"),
    "COVERAGE": ("coverage", "s"),
    "FLUX": ("flux", "mJy/pixel"),
}


@dataclass(frozen=True)
class _Cube(planes.Choice):
    axis: str = "table"


def _cube(subject: Subject, rows: pl.DataFrame, axis: str) -> fits.HDUList:
    if axis not in ("table", "linear"):
        raise UsageError("axis must be table, for the planes as they are, or linear, to resample them")
    if rows["wavelength"].n_unique() < 2 or rows["polariser"].n_unique() > 1:
        raise UsageError(f"a cube needs several wavelengths and one polariser; export the map of {subject.tdt}")
    layers = {name: layer for name, layer in _LAYERS.items() if layer[0] in rows.columns}
    return cam_fits.cube(planes.one_grid(subject, rows), layers, axis == "linear")


def cube(subject: Subject) -> fits.HDUList:
    choice = with_settings(_Cube(), subject.settings, "a cube")
    return _cube(subject, planes.narrowed(subject, planes.cells(subject), choice), choice.axis)


def mosaic(subject: Subject) -> fits.HDUList:
    """The maps of a CVF scan are a cube."""
    rows = planes.narrowed(subject, planes.cells(subject), with_settings(planes.Choice(), subject.settings, "a map"))
    is_scan = rows["filter"].str.contains("CVF").all() and rows["wavelength"].n_unique() > 1
    if is_scan and rows.n_unique(["detector", "pfov", "polariser"]) == 1:
        return _cube(subject, rows, "table")
    return cam_fits.maps(rows, _LAYERS)


def spectrum(subject: Subject) -> fits.HDUList:
    aperture, _, found = planes.photometry(subject)
    hdu = table_hdu(found, PHOTOMETRY, "SPECTRUM")
    hdu.header["APER_RA"], hdu.header["APER_DEC"] = (aperture.ra, "[deg] J2000"), (aperture.dec, "[deg] J2000")
    for keyword, radius in (
        ("APER_R", aperture.radius),
        ("SKY_IN", aperture.sky_inner),
        ("SKY_OUT", aperture.sky_outer),
    ):
        if radius:
            hdu.header[keyword] = (radius, "[arcsec] Radius")
    return fits.HDUList([fits.PrimaryHDU(), hdu])


def stokes(subject: Subject) -> fits.HDUList:
    choice = with_settings(planes.Choice(), subject.settings, "a map")
    names = (name + part for name in ("i", "q", "u", "fraction", "angle") for part in ("", "_err"))
    rows = planes.narrowed(subject, subject.table("cam_stokes", "plane, y, x"), choice)
    return cam_fits.maps(rows, {name.upper(): (name, STOKES[name].unit) for name in names})


def images(subject: Subject) -> fits.HDUList:
    rows = subject.chosen(subject.table("cam_images", "configuration"), "images")
    return cam_fits.stack(
        rows, IMAGES, ("brightness", "brightness_err", "flux", "rms", "n_used", "pixel_ra", "pixel_dec")
    )


def frames(subject: Subject) -> fits.HDUList:
    return cam_fits.stack(
        subject.chosen(subject.table("cam_frames", "frame"), "frames"), FRAMES, ("corrected", "signal")
    )


def esa(subject: Subject) -> fits.HDUList:
    rows = planes.esa_image(subject)
    first = rows.row(0, named=True)
    query = f"""SELECT * EXCLUDE ("array") FROM raw_{first["product"].lower()} WHERE tdt = $tdt AND record = $record"""
    record = subject.rows(query, record=3 * first["image"]).row(0, named=True)
    wcs = sky_axes({name.upper(): value for name, value in record.items()})
    hdus = []
    for column, unit in (("flux", "unit"), ("flux_err", "unit"), ("exposure", "exposure_unit")):
        image = rows[column].to_numpy().reshape(rows["y"][-1] + 1, -1)
        hdus.append(fits.ImageHDU(image, wcs.to_header() if wcs else None, column))
        hdus[-1].header["BUNIT"] = header_text(first[unit] or "")
    return cam_fits.with_primary(hdus)
