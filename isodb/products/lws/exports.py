"""An LWS observation's results as FITS."""

import json
from typing import Any

import numpy as np
import polars as pl
from astropy.io import fits
from astropy.wcs import WCS

from isodb.algorithms.projection import Grid
from isodb.errors import UsageError
from isodb.output.cells import header_text
from isodb.output.fits import add_position, fits_unit, spectrum_hdu, table_hdu
from isodb.output.maps import map_hdus
from isodb.products.lws import archive_files
from isodb.products.lws.mosaic import map_cells
from isodb.products.lws.raster import raster_image, raster_shape
from isodb.products.subject import Exports, Option, Product, Subject
from isodb.queries.views import Views
from isodb.schema.columns import Table
from isodb.schema.lws.analysis import EXTENDED, LINE_MAPS, LINES, SPECTRA
from isodb.schema.lws.parallel import POINTINGS

_OFF_GRID = 0.1  # of a raster step


def _file(*hdus: Any) -> fits.HDUList:
    return fits.HDUList([fits.PrimaryHDU(), *hdus])


def is_heliocentric(views: Views, cal_set: str, tdt: str) -> bool:
    """Whether an observation's wavelengths were corrected for ISO's motion, as they are unless a set turns that off."""
    query = """SELECT parameters FROM catalogue.results SEMI JOIN (FROM catalogue.set_results
               WHERE cal_set = ? AND tdt = ? AND table_name = 'lws_aar') USING (result_id)"""
    return all(
        json.loads(own or "{}").get("velocity_correction", True)
        for own in views.catalogue.values(query, [cal_set, tdt])
    )


def _one_spectrum(subject: Subject, table: Table, value: str) -> fits.HDUList:
    points = subject.chosen(subject.table(table.name, "wavelength, detector, direction"), "averaged spectrum")
    if (n := points.n_unique(["raster_point", "raster_line"])) > 1:
        raise UsageError(f"observation {subject.tdt} has {n} raster positions; choose one with --raster")
    hdu = spectrum_hdu(points, table, value)
    if not is_heliocentric(subject.views, subject.cal_set, subject.tdt):
        hdu.header["SPECSYS"] = "TOPOCENT"
    place = points.select("raster_point", "raster_line").row(0, named=True)
    for row in subject.table("cal_lws_raster").filter(**place).iter_rows(named=True):
        add_position(hdu.header, row["ra"], row["dec"], "this raster position")
    return _file(hdu)


def spectrum(subject: Subject) -> fits.HDUList:
    """The final spectrum of one raster position, in W cm-2 um-1."""
    return _one_spectrum(subject, SPECTRA, "flux")


def brightness(subject: Subject) -> fits.HDUList:
    """The same as a surface brightness, in MJy/sr."""
    return _one_spectrum(subject, EXTENDED, "brightness")


def lines(subject: Subject) -> fits.HDUList:
    """A table of the fitted lines and upper limits."""
    rows = subject.chosen(subject.table(LINES.name, "raster_line, raster_point, rest_wavelength, detector"), "lines")
    return _file(table_hdu(rows.drop("spectrum", "target"), LINES, "LINES"))


def pointings(subject: Subject) -> fits.HDUList:
    """A table of the mean flux of each pointing in parallel mode."""
    return _file(
        table_hdu(subject.chosen(subject.table(POINTINGS.name, "utk, wavelength"), "pointings"), POINTINGS, "POINTINGS")
    )


def _raster_wcs(cells: pl.DataFrame) -> WCS | None:
    """The plane that the raster's positions lie on; None unless they are known and form a regular grid."""
    places = cells.select("raster_point", "raster_line", "ra", "dec").unique(maintain_order=True).drop_nulls()
    design = np.column_stack([np.ones(len(places)), places["raster_point"], places["raster_line"]])
    if len(places) < 2:
        return None
    plane = Grid(places["ra"][0], places["dec"][0], 1.0, 0.0, 1, 1)
    offsets = np.column_stack(plane.locate(places["ra"].to_numpy(), places["dec"].to_numpy()))
    varies = np.ptp(design, axis=0)[1:] > 0
    terms = np.linalg.lstsq(design[:, [True, *varies]], offsets)[0]
    steps = np.empty((2, 2))
    steps[varies] = terms[1:]
    steps[~varies] = terms[-1] @ [[0, 1], [-1, 0]]  # a strip gets square cells
    if np.abs(design[:, [True, *varies]] @ terms - offsets).max() >= _OFF_GRID * np.linalg.norm(steps, axis=1).min():
        return None
    wcs = plane.wcs()
    wcs.wcs.pc = steps.T
    wcs.wcs.crpix = design[0, 1:] - np.linalg.solve(steps.T, design[0, [True, *varies]] @ terms)
    return wcs


def _line_map_hdus(cells: pl.DataFrame) -> list[fits.ImageHDU]:
    """Four images for each line, which EXTVER numbers. A pixel is a raster position."""
    wcs = _raster_wcs(cells)
    shape = raster_shape(cells)
    hdus = []
    axes = wcs.to_header() if wcs else fits.Header({"CTYPE1": "POINT", "CTYPE2": "LINE"})
    for number, own in enumerate(cells.partition_by("rest_wavelength", "mode"), 1):
        for column in ("flux", "flux_err", "intensity", "intensity_err"):
            hdus.append(fits.ImageHDU(raster_image(own, column, shape), axes.copy(), column.upper(), ver=number))
            line = {"SPECIES": header_text(own["species"][0]), "RESTWAV": own["rest_wavelength"][0] * 1e-6}
            hdus[-1].header.update({"BUNIT": fits_unit(LINE_MAPS[column].unit), **line})
    return hdus


def line_maps(subject: Subject) -> fits.HDUList:
    """Images of each line's flux and intensity across a raster."""
    return _file(*_line_map_hdus(subject.table("lws_line_maps", "rest_wavelength, mode, raster_line, raster_point")))


def maps(subject: Subject) -> fits.HDUList:
    """Each detector's map in parallel mode, in MJy/sr, with its error and coverage."""
    (cells, sources) = map_cells(subject)
    file = _file()
    for (name, wavelength), own in cells.group_by("detector", "wavelength", maintain_order=True):
        planes = {
            name: ("brightness", "MJy/sr"),
            f"{name}_ERR": ("brightness_err", "MJy/sr"),
            f"{name}_COVERAGE": ("coverage", ""),
        }
        for hdu in map_hdus(own, planes):
            hdu.header["WAVELEN"] = (wavelength, "[um]")
            file.append(hdu)
    for tdt, result in sources:
        file[0].header.add_history(f"In the mosaic: result {result} of {tdt}")
    return file


_CHOICES: tuple[Option, ...] = ("detector", "raster")
EXPORTS: Exports = {
    "spectrum": Product(("lws_spectra",), spectrum, _CHOICES),
    "brightness": Product(("lws_extended",), brightness, _CHOICES),
    "lines": Product(("lws_lines",), lines, _CHOICES),
    "line-maps": Product(("lws_line_maps",), line_maps),
    "map": Product(("lws_maps",), maps, ("detector", "settings")),
    "pointings": Product(("lws_pointings",), pointings, _CHOICES),
    "lsan": Product(("lws_aar",), archive_files.lsan, _CHOICES),
    "lspd": Product(("lws_steady", "lws_strong_source", "lws_quarter_second", "lws_spd"), archive_files.lspd),
}
