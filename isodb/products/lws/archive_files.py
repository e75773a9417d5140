"""LSPD and LSAN, written in the layouts of Gry et al. (2003)."""

from collections.abc import Iterable, Mapping
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
import polars as pl
from astropy.io import fits

from isodb.errors import UsageError
from isodb.output.fits import fits_unit
from isodb.products.subject import Subject
from isodb.schema.lws.instrument import DETECTORS, ETALONS, FLUX_UNIT
from isodb.schema.lws.parallel import UTK_PER_SECOND
from isodb.schema.lws.tables import CORRECTED, CORRECTIONS

_N = len(DETECTORS)
_NO_DIRECTION = -999
_TYPES = {"B": "u1", "I": "i2", "J": "i4", "E": "f4"}
_IN_ORDER = "itk, detector[1] DESC, detector"
# What a header says of the observation, as opposed to the file and to how that was made.
_OBSERVATION = "OBSERVER|EQUINOX|TMRATE|AOTVERS|LPHOTOM|(EOHA|ATT|TREF|INSTRA|INSTDEC|INSTROLL|CINST|LEOH|LEI|LBIAS).*"


def _archive_header(name: str, cards: Iterable[str], keywords: Mapping[str, Any]) -> fits.PrimaryHDU:
    """The observation's own cards, under the file's name in the archive."""
    primary = fits.PrimaryHDU()
    for card in map(fits.Card.fromstring, cards):
        try:
            primary.header[card.keyword] = (card.value, card.comment)
        except (fits.VerifyError, ValueError):  # a card that breaks the standard is no use to a reader
            continue
    primary.header.update({"FILENAME": name, "DATE": datetime.now(UTC).strftime("%Y-%m-%d"), **keywords})
    return primary


def _primary(subject: Subject, code: str, modes: pl.Series, **keywords: Any) -> fits.PrimaryHDU:
    cards = subject.rows(
        """SELECT arg_min(card, (file NOT LIKE 'LSPD%', file, position)) AS card FROM headers
           WHERE tdt = $tdt AND file LIKE 'L%' AND hdu = 0 AND regexp_full_match(keyword, $pattern)
           GROUP BY keyword ORDER BY keyword""",
        pattern=_OBSERVATION,
    )
    used = set(modes) & ETALONS.keys()
    etalons = {f"LEOH{name}": name in used for name in ETALONS if used}
    return _archive_header(code + subject.tdt, cards["card"], etalons | keywords)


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


def _lspd_table(ramps: pl.DataFrame) -> fits.BinTableHDU:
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


def lspd(subject: Subject) -> fits.HDUList:
    """With the set's corrections of the photocurrents. LSPDTYPE, whose coding is not published, is ESA's or 0."""
    ramps = subject.table("lws_spd", _IN_ORDER)
    for correction in (subject.table(table.name, _IN_ORDER) for table in CORRECTIONS):
        ramps = ramps.with_columns(correction.select(CORRECTED)) if len(correction) else ramps
    theirs = subject.rows("FROM raw_lspd WHERE tdt = $tdt").unique("gpsctkey")
    types = dict(theirs.select("gpsctkey", "lspdtype").rows()) if "lspdtype" in theirs.columns else {}
    ramps = ramps.with_columns(record_type=pl.col("itk").replace_strict(types, default=0, return_dtype=pl.Int64))
    return fits.HDUList([_primary(subject, "LSPD", ramps["mode"]), _lspd_table(ramps)])


def _lsan_table(points: pl.DataFrame) -> fits.BinTableHDU:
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


def lsan(subject: Subject) -> fits.HDUList:
    """The set's calibrated ramps as an LSAN file, which ISAP can read."""
    points = subject.chosen(subject.table("lws_aar", _IN_ORDER), "spectrum")
    facts = subject.observation
    if None in (facts["start_utk"], facts["itk_zero_utc"]):
        raise UsageError(f"LSAN holds UTK, but no header of {subject.tdt} gives TREFUTK, TREFITK and TREFITKU")
    seconds = (facts["itk_zero_utc"] - facts["start_utc"]) / timedelta(seconds=1) + pl.col("itk") * facts["itk_seconds"]
    points = points.with_columns(utk=(facts["start_utk"] + UTK_PER_SECOND * seconds).floor())
    done = {
        "LOWRTALL": not (subject.detector or subject.raster),
        "LOABSDN": True,
        "LORELDN": points["drift_corrected"].any(),
    }
    return fits.HDUList([_primary(subject, "LSAN", points["mode"], **done), _lsan_table(points)])
