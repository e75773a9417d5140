"""The levels of an observation that have a plot of their own, and the queries that give their rows.

A series has the columns x, y, error, part (which sets the colour), choice (which a menu picks) and valid, and may have
glitch and problems. With itk, its parts are detectors and it can be masked; with scan too, by whole scans. Spectra are
in um and Jy. A map has choice, wavelength, x, y, ra, dec, value and error, and may have problems.
"""

from dataclasses import dataclass
from enum import Enum, auto

JY_AT_1_UM = 2.99792458e-16  # W cm-2 um-1

OWN = "tdt = $tdt AND cal_set = $cal"
_POSITION = "coalesce('position ' || raster_point || ', ' || raster_line, '')"


class Kind(Enum):
    """How a level is drawn."""

    SPECTRUM = auto()  # wavelength against flux, joined by a line
    SCANS = auto()  # the same, as single points
    TIMELINE = auto()
    MAP = auto()
    FRAMES = auto()
    TABLE = auto()


@dataclass(frozen=True)
class Level:
    """One way to look at an observation. It is offered if `table` has rows."""

    title: str
    table: str
    kind: Kind
    query: str
    quantity: str = ""  # with its unit
    marks: str | None = None  # a query of the lines of a spectrum, or of the sources of a map


def _spectrum(instrument: str, table: str, lines: str) -> Level:
    query = f"""SELECT wavelength AS x, flux_jy AS y, flux_err_jy AS error, part, {_POSITION} AS choice, true AS valid,
                       problems
                FROM iso_spectra WHERE {OWN} AND instrument = '{instrument}' ORDER BY raster_line, raster_point, x"""
    return Level("Spectrum", table, Kind.SPECTRUM, query, marks=lines)


def _lines(instrument: str) -> str:
    return f"""SELECT {_POSITION} AS choice, species, wavelength, velocity, flux, flux_err, problems FROM iso_lines
               WHERE {OWN} AND instrument = '{instrument}' AND detected ORDER BY wavelength"""


def _currents(title: str, table: str) -> Level:
    scan = ", concat_ws(' ', raster_point, raster_line, line, scan) AS scan" if table == "lws_spd" else ""
    query = f"""SELECT itk AS x, coalesce(photocurrent, undeglitched_photocurrent) AS y, photocurrent_err AS error,
                       detector AS part, '' AS choice, valid, status & 1 > 0 AS glitch, itk{scan}
                FROM {table} WHERE {OWN} ORDER BY detector_order(detector), itk"""
    return Level(title, table, Kind.TIMELINE, query, "Photocurrent (A)")


def _plateaus(title: str, table: str, column: str, quantity: str) -> Level:
    query = f"""SELECT itk AS x, {column} AS y, {column}_err AS error, pht_channel(detector, pixel) AS part,
                       '' AS choice, valid
                FROM {table} WHERE {OWN} ORDER BY detector, pixel, itk"""
    return Level(title, table, Kind.TIMELINE, query, quantity)


def _map(title: str, table: str, choice: str, more: str, order: str, sources: str | None = None) -> Level:
    rows = "tdt = $tdt" if table == "cam_cubes" else OWN
    query = f"SELECT {choice} AS choice, x, y, ra, dec, brightness AS value, {more} FROM {table} WHERE {rows}"
    return Level(title, table, Kind.MAP, f"{query} ORDER BY {order}", "Brightness (MJy/sr)", sources)


_LWS = (
    _spectrum("LWS", "lws_spectra", _lines("LWS")),
    Level(
        "Scans",
        "lws_aar",
        Kind.SCANS,
        f"""SELECT wavelength AS x, flux * wavelength ^ 2 / {JY_AT_1_UM} AS y,
                   flux_err * wavelength ^ 2 / {JY_AT_1_UM} AS error, detector AS part, {_POSITION} AS choice, valid,
                   itk, concat_ws(' ', raster_point, raster_line, line, scan) AS scan
            FROM lws_aar WHERE {OWN} AND (nominal OR NOT valid) ORDER BY detector_order(detector), itk""",
    ),
    _map("Map", "lws_maps", "detector", "wavelength, brightness_err AS error", "wavelength"),
    Level(
        "Timeline",
        "lws_parallel",
        Kind.TIMELINE,
        f"""SELECT itk AS x, brightness AS y, brightness_err AS error, detector AS part, '' AS choice, valid, itk
            FROM lws_parallel WHERE {OWN} ORDER BY detector_order(detector), itk""",
        "Brightness (MJy/sr)",
    ),
    _currents("Photocurrents", "lws_spd"),
    _currents("Illuminator flashes", "lws_ipd"),
)
_SWS = (
    _spectrum("SWS", "sws_spectra", _lines("SWS")),
    Level(
        "Scans",
        "sws_aar",
        Kind.SCANS,
        f"""SELECT wavelength AS x, flux_jy AS y, flux_err_jy AS error, 'SWS-' || detector AS part,
                   coalesce('band ' || band, 'no band') AS choice, valid, itk,
                   concat_ws(' ', band, line, direction) AS scan
            FROM sws_aar WHERE {OWN} ORDER BY band, detector, itk""",
    ),
)
_PHT = (
    _map(
        "Map",
        "pht_maps",
        """concat_ws(', ', "filter", aperture, polariser)""",
        """"filter", NULL::DOUBLE AS wavelength, brightness_err AS error""",
        "choice",
        f"""SELECT "filter", ra, dec, total_flux, total_flux_err, problems FROM pht_photometry
            WHERE {OWN} AND method IS DISTINCT FROM 'uncorrected'""",
    ),
    _spectrum(
        "PHT",
        "pht_spectra",
        f"""SELECT {_POSITION} AS choice, '' AS species, wavelength, fwhm, flux, flux_err, problems
            FROM pht_lines WHERE {OWN} AND detected ORDER BY wavelength""",
    ),
    Level(
        "Photometry",
        "pht_photometry",
        Kind.TABLE,
        f"""SELECT wavelength, total_flux, total_flux_err, "filter", method, flux, flux_err, flux_sys_err, valid,
                   problems
            FROM pht_photometry WHERE {OWN} ORDER BY measurement""",
    ),
    _plateaus("Brightnesses (AAP)", "pht_aap", "brightness", "Brightness (MJy/sr)"),
    _plateaus("Powers (SPD)", "pht_spd", "power", "In-band power (W)"),
    _plateaus("Plateaus (SCP)", "pht_scp", "signal", "Signal (V/s)"),
    Level(
        "Ramps (SRD)",
        "pht_srd",
        Kind.TIMELINE,
        # A ramp of a chopper pattern is the mean of many, and has no time that a mask could name.
        f"""SELECT r.itk AS x, signal AS y, signal_err AS error, pht_channel(detector, pixel) AS part, '' AS choice,
                   valid, status & 48 > 0 AS glitch, CASE WHEN logical_ramp IS NULL THEN r.itk END AS itk
            FROM pht_srd r WHERE {OWN} ORDER BY detector, pixel, x""",
        "Signal (V/s)",
    ),
    Level(
        "Timeline",
        "p32_timeline",
        Kind.TIMELINE,
        f"""SELECT itk AS x, signal AS y, signal_err AS error, pht_channel(detector, pixel) AS part, '' AS choice,
                   valid, status & 12 > 0 AS glitch, itk
            FROM p32_timeline
            JOIN (SELECT DISTINCT measurement, detector FROM p32_plateaus WHERE {OWN}) USING (measurement)
            WHERE {OWN} ORDER BY detector, pixel, itk""",
        "Signal (V/s)",
    ),
)
_CAM = (
    _map(
        "Map",
        "cam_maps",
        """concat_ws(', ', "filter", round(wavelength, 3) || ' um', pfov || '"',
                     polariser || ' deg', 'plane ' || plane)""",
        """"filter", wavelength, brightness_err AS error, problems""",
        "plane",
        f"""SELECT "filter", ra, dec, flux, flux_err, significance, problems FROM cam_sources WHERE {OWN}
            ORDER BY flux DESC""",
    ),
    _map(
        "Cube",
        "cam_cubes",
        "round(wavelength, 3) || ' um, plane ' || plane",
        "wavelength, NULL::DOUBLE AS error",
        "wavelength, plane",
    ),
    _map(
        "ESA's images",
        "cam_products",
        "product || ' ' || image",
        "NULL::DOUBLE AS wavelength, brightness_err AS error",
        "product = 'CMOS' DESC, product, image",
    ),
    Level(
        "Frames",
        "cam_frames",
        Kind.FRAMES,
        f"SELECT frame, mode, usable FROM cam_frames WHERE {OWN} ORDER BY frame",
        "Signal (ADU/G/s)",
    ),
)
_BY_INSTRUMENT = {"LWS": _LWS, "SWS": _SWS, "PHT": _PHT, "CAM": _CAM}


def most_rows(table: str) -> int:
    """How many rows of a level are read as a plain table. One of ISOCAM's frames is a thousand values or more."""
    return 5_000 if table == "cam_frames" or table.startswith("raw_c") else 1_000_000


def offered(instrument: str, derived: list[str], ingested: list[str]) -> dict[str, Level]:
    """The levels of an observation that has these tables, by title. Its result comes first, and each table last."""

    def as_table(name: str, condition: str) -> Level:
        quoted = name.replace('"', '""')
        columns = "* EXCLUDE (cal_set, tdt, result_id)" if name in derived else "* EXCLUDE (tdt)"
        query = f'SELECT {columns} FROM "{quoted}" WHERE {condition} LIMIT {most_rows(name) + 1}'
        return Level(f"Table {name}", name, Kind.TABLE, query)

    levels = [level for level in _BY_INSTRUMENT.get(instrument, ()) if level.table in (*derived, *ingested)]
    levels += [as_table(name, OWN) for name in derived]
    levels += [as_table(name, "tdt = $tdt") for name in ingested]
    return {level.title: level for level in levels}
