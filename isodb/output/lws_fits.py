"""LWS results as FITS: LSPD and LSAN in the layouts of Gry et al. (2003), spectra, and maps of lines."""

from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np
import polars as pl
from astropy.io import fits
from astropy.wcs import WCS

from isodb.algorithms.projection import Grid
from isodb.output.fits import fits_unit, table_hdu
from isodb.output.lws_results import raster_image, raster_shape
from isodb.output.tables import header_text
from isodb.schema.columns import Table
from isodb.schema.lws import DETECTORS, FLUX_UNIT
from isodb.schema.lws_analysis import LINE_MAPS

_N = len(DETECTORS)
_NO_DIRECTION = -999
_TYPES = {"B": "u1", "I": "i2", "J": "i4", "E": "f4"}
_OFF_GRID = 0.1  # of a raster step


def archive_header(name: str, cards: Iterable[str], keywords: Mapping[str, Any]) -> fits.PrimaryHDU:
    """The observation's own cards, under the file's name in the archive."""
    primary = fits.PrimaryHDU()
    for card in map(fits.Card.fromstring, cards):
        try:
            primary.header[card.keyword] = (card.value, card.comment)
        except (fits.VerifyError, ValueError):  # a card that breaks the standard is no use to a reader
            continue
    primary.header.update({"FILENAME": name, "DATE": datetime.now(UTC).strftime("%Y-%m-%d"), **keywords})
    return primary


def _records(fields: Iterable[tuple[str, str, Any]], units: Mapping[str, str]) -> fits.BinTableHDU:
    """These layouts have no mark for a missing value, and write 0."""
    return fits.BinTableHDU.from_columns(
        [
            fits.Column(
                name,
                form,
                units.get(name),
                array=np.nan_to_num(np.asarray(values, float))
                .astype(np.int64 if form[-1] != "E" else float)
                .astype(_TYPES[form[-1]]),
            )
            for name, form, values in fields
        ]
    )


def lspd_table(ramps: pl.DataFrame) -> fits.BinTableHDU:
    """Table 7.16, from the rows of `lws_spd` in their order, with `record_type`."""
    first = ramps.gather_every(_N)

    def each(name: str) -> np.ndarray:
        return ramps[name].cast(pl.Float64).to_numpy().reshape(-1, _N)

    return _records(
        (
            ("GPSCTKEY", "J", first["itk"]),
            ("GPSCRPID", "2B", first.select("raster_point", "raster_line").to_numpy()),
            ("GPSCFILL", "I", np.zeros(len(first))),
            ("LSPDTYPE", "J", first["record_type"]),
            ("LSPDADET", "J", np.nan_to_num(each("active")) @ 2 ** np.arange(_N)),
            ("LSPDLINE", "J", first["line"]),
            ("LSPDSCNT", "J", first["scan"]),
            ("LSPDSDIR", "J", first["direction"].fill_null(_NO_DIRECTION)),
            ("LSPDGCP", "J", first["grating_commanded"]),
            ("LSPDGLVP", "E", first["grating_position"]),
            ("LSPDGLVU", "E", first["grating_position_err"]),
            ("LSPDFPOS", "J", first["fp_position"]),
            ("LSPDPHC", "10E", each("photocurrent")),
            ("LSPDPHCU", "10E", each("fit_rms")),
            ("LSPDDPUD", "10E", each("undeglitched_photocurrent")),
            ("LSPDDUUD", "10E", each("undeglitched_rms")),
            ("LSPDSTAT", "10B", each("status")),
            ("LSPDMAUX", "I", first["mechanism_status"]),
        ),
        {"LSPDPHC": "A", "LSPDDPUD": "A"},
    )


def lsan_table(points: pl.DataFrame) -> fits.BinTableHDU:
    """Table 7.25, from the rows of `lws_aar` with `utk`. LSANFLXU is the absolute systematic error (4.4.10)."""
    return _records(
        (
            ("LSANUTK", "J", points["utk"]),
            ("LSANRPID", "2B", points.select("raster_point", "raster_line").to_numpy()),
            ("LSANFILL", "I", np.zeros(len(points))),
            ("LSANLINE", "J", points["line"]),
            ("LSANDET", "J", points["detector"].cast(pl.Enum(DETECTORS)).to_physical()),
            ("LSANSDIR", "J", points["direction"].fill_null(_NO_DIRECTION)),
            ("LSANSCNT", "J", points["scan"]),
            ("LSANWAV", "E", points["wavelength"]),
            ("LSANWAVU", "E", points["wavelength_err"]),
            ("LSANFLX", "E", points["flux"]),
            ("LSANFLXU", "E", points["flux_sys_err"]),
            ("LSANSTAT", "J", points["status"]),
            ("LSANITK", "J", points["itk"]),
        ),
        {"LSANWAV": "um", "LSANWAVU": "um", "LSANFLX": fits_unit(FLUX_UNIT), "LSANFLXU": fits_unit(FLUX_UNIT)},
    )


def spectrum_table(points: pl.DataFrame, table: Table, value: str) -> fits.BinTableHDU:
    """Wavelength, value and error come first, in strictly rising wavelength, as specutils reads a table."""
    wavelength = points["wavelength"].sort().to_numpy()
    # Detectors that share a grid repeat its wavelengths; those are moved by the last digits of a double.
    repeats = np.arange(len(wavelength)) - np.searchsorted(wavelength, wavelength)
    points = points.sort("wavelength", maintain_order=True).with_columns(wavelength=wavelength * (1 + 1e-14 * repeats))
    first = ["wavelength", value, f"{value}_err"]
    return table_hdu(points.select(*first, pl.exclude(*first, "flux_jy", "flux_err_jy")), table, "SPECTRUM")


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


def line_map_hdus(cells: pl.DataFrame) -> list[fits.ImageHDU]:
    """Four images for each line, which EXTVER numbers. A pixel is a raster position."""
    wcs, shape, hdus = _raster_wcs(cells), raster_shape(cells), []
    axes = wcs.to_header() if wcs else fits.Header({"CTYPE1": "POINT", "CTYPE2": "LINE"})
    for number, own in enumerate(cells.partition_by("rest_wavelength", "mode"), 1):
        for column in ("flux", "flux_err", "intensity", "intensity_err"):
            hdus.append(fits.ImageHDU(raster_image(own, column, shape), axes.copy(), column.upper(), ver=number))
            line = {"SPECIES": header_text(own["species"][0]), "RESTWAV": own["rest_wavelength"][0] * 1e-6}
            hdus[-1].header.update({"BUNIT": fits_unit(LINE_MAPS[column].unit), **line})
    return hdus
