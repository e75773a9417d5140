"""Fetching what the exports of an LWS observation hold."""

from datetime import timedelta
from typing import Any

import polars as pl
from astropy.io import fits

from isodb.errors import UsageError
from isodb.output import lws_fits
from isodb.output.fits import table_hdu
from isodb.output.maps import map_hdus
from isodb.queries.lws.mosaic import map_cells
from isodb.queries.subject import Subject
from isodb.schema.columns import Table
from isodb.schema.lws import CORRECTED, CORRECTIONS, ETALONS
from isodb.schema.lws_analysis import EXTENDED, LINES, SPECTRA
from isodb.schema.lws_parallel import POINTINGS, UTK_PER_SECOND

_IN_ORDER = "itk, detector[1] DESC, detector"
# What a header says of the observation, as opposed to the file and to how that was made.
_OBSERVATION = "OBSERVER|EQUINOX|TMRATE|AOTVERS|LPHOTOM|(EOHA|ATT|TREF|INSTRA|INSTDEC|INSTROLL|CINST|LEOH|LEI|LBIAS).*"


def _file(*hdus: Any) -> fits.HDUList:
    return fits.HDUList([fits.PrimaryHDU(), *hdus])


def _one_spectrum(subject: Subject, table: Table, value: str) -> fits.HDUList:
    points = subject.chosen(subject.table(table.name, "wavelength, detector, direction"), "averaged spectrum")
    if (n := points.n_unique(["raster_point", "raster_line"])) > 1:
        raise UsageError(f"observation {subject.tdt} has {n} raster positions; choose one with --raster")
    return _file(lws_fits.spectrum_table(points, table, value))


def spectrum(subject: Subject) -> fits.HDUList:
    return _one_spectrum(subject, SPECTRA, "flux")


def brightness(subject: Subject) -> fits.HDUList:
    return _one_spectrum(subject, EXTENDED, "brightness")


def lines(subject: Subject) -> fits.HDUList:
    rows = subject.chosen(subject.table(LINES.name, "raster_line, raster_point, rest_wavelength, detector"), "lines")
    return _file(table_hdu(rows.drop("spectrum", "target"), LINES, "LINES"))


def pointings(subject: Subject) -> fits.HDUList:
    return _file(
        table_hdu(subject.chosen(subject.table(POINTINGS.name, "utk, wavelength"), "pointings"), POINTINGS, "POINTINGS")
    )


def line_maps(subject: Subject) -> fits.HDUList:
    return _file(
        *lws_fits.line_map_hdus(subject.table("lws_line_maps", "rest_wavelength, mode, raster_line, raster_point"))
    )


def maps(subject: Subject) -> fits.HDUList:
    (cells, sources), file = map_cells(subject), _file()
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


def _primary(subject: Subject, code: str, modes: pl.Series, **keywords: Any) -> fits.PrimaryHDU:
    cards = subject.rows(
        """SELECT arg_min(card, (file NOT LIKE 'LSPD%', file, position)) AS card FROM headers
           WHERE tdt = $tdt AND file LIKE 'L%' AND hdu = 0 AND regexp_full_match(keyword, $pattern)
           GROUP BY keyword ORDER BY keyword""",
        pattern=_OBSERVATION,
    )
    used = set(modes) & ETALONS.keys()
    etalons = {f"LEOH{name}": name in used for name in ETALONS if used}
    return lws_fits.archive_header(code + subject.tdt, cards["card"], etalons | keywords)


def lspd(subject: Subject) -> fits.HDUList:
    """With the set's corrections of the photocurrents. LSPDTYPE, whose coding is not published, is ESA's or 0."""
    ramps = subject.table("lws_spd", _IN_ORDER)
    for correction in (subject.table(table.name, _IN_ORDER) for table in CORRECTIONS):
        ramps = ramps.with_columns(correction.select(CORRECTED)) if len(correction) else ramps
    theirs = subject.rows("FROM raw_lspd WHERE tdt = $tdt").unique("gpsctkey")
    types = dict(theirs.select("gpsctkey", "lspdtype").rows()) if "lspdtype" in theirs.columns else {}
    ramps = ramps.with_columns(record_type=pl.col("itk").replace_strict(types, default=0, return_dtype=pl.Int64))
    return fits.HDUList([_primary(subject, "LSPD", ramps["mode"]), lws_fits.lspd_table(ramps)])


def lsan(subject: Subject) -> fits.HDUList:
    points, facts = subject.chosen(subject.table("lws_aar", _IN_ORDER), "spectrum"), subject.observation
    if None in (facts["start_utk"], facts["itk_zero_utc"]):
        raise UsageError(f"LSAN holds UTK, but no header of {subject.tdt} gives TREFUTK, TREFITK and TREFITKU")
    seconds = (facts["itk_zero_utc"] - facts["start_utc"]) / timedelta(seconds=1) + pl.col("itk") * facts["itk_seconds"]
    points = points.with_columns(utk=(facts["start_utk"] + UTK_PER_SECOND * seconds).floor())
    done = {
        "LOWRTALL": not (subject.detector or subject.raster),
        "LOABSDN": True,
        "LORELDN": points["drift_corrected"].any(),
    }
    return fits.HDUList([_primary(subject, "LSAN", points["mode"], **done), lws_fits.lsan_table(points)])
