"""Ingested tables. A file keeps its own columns; these are the ones that isodb knows and relies on.

Layouts are those of Gry et al. (2003), chapter 7. An optional column may be absent from a file.
"""

from isodb.schema.cam.instrument import PIXELS
from isodb.schema.cam.tables import PLAIN_INPUT
from isodb.schema.columns import BOOL, DOUBLE, DOUBLES, INT, INTS, LONG, TEXT, Column, Table
from isodb.schema.lws.instrument import DETECTORS, FLUX_UNIT

RECORD = Column("record", LONG, "Row of the FITS table, from 0")

HEADERS = Table(
    "headers",
    "header card",
    (
        Column("file", TEXT, "Archive name of the file"),
        Column("hdu", INT, "0 for the primary header"),
        Column("position", INT, "Card within the header, from 0"),
        Column("keyword", TEXT, "Keyword"),
        Column("value", TEXT, "Value as text"),
        Column("number", DOUBLE, "The value, if it is a number"),
        Column("logical", BOOL, "The value, if it is T or F"),
        Column("comment", TEXT, "Comment"),
        Column("card", TEXT, "The card as the file has it, without trailing blanks"),
    ),
)

_PREFIX = (
    Column("gpsctkey", LONG, "Instrument time key"),
    Column("gpscrpid", INTS, "Raster point and line"),
)


def _erd(code: str, row: str, **columns: str) -> Table:
    word = {"0-11": "read-out", "12-14": "gain level", "15": "first of a ramp"}
    words = (Column(f"{code}d{name.lower()}", INT, f"{name} detector word", bits=word) for name in DETECTORS)
    others = (Column(code + suffix, INT, meaning) for suffix, meaning in columns.items())
    return Table(f"raw_{code}", row, (*_PREFIX, *words, *others))


_LVDT = "Measured grating position (LVDT)"

_TABLES = (
    _erd("lger", "grating read-out", glvp=_LVDT, gcp="Commanded grating position"),
    _erd("lser", "FPS read-out", glvp=_LVDT, scp="Commanded FPS position"),
    _erd("ller", "FPL read-out", glvp=_LVDT, lcp="Commanded FPL position"),
    _erd(
        "lier",
        "illuminator read-out",
        icur="Illuminator current",
        ics="Commanded illuminator status",
        dta="Detector temperature A",
        gst="Grating structure temperature",
    ),
    Table(
        "raw_lsta",
        "period of constant instrument status",
        (
            Column("csgpikst", LONG, "Time key of the start"),
            Column("csgpiken", LONG, "Time key of the end"),
            Column("lstaltyp", INT, "Sample list type; the high byte is the subsystem", optional=True),
            Column("lstagrsn", INT, "Grating scan number"),
            Column("lstagrsd", INT, "Grating scan direction"),
            Column("lstafpsn", INT, "Fabry-Perot scan number"),
            Column("lstafpsd", INT, "Fabry-Perot scan direction"),
        ),
    ),
    Table(
        "raw_lwhk",
        "telemetry format",
        (
            Column("geprtkey", LONG, "Instrument time key"),
            Column("geprqual", INTS, "Frame quality; 0 is good"),
            Column("lwhkfr17", INTS, "Housekeeping frame 17; see `lws_housekeeping`"),
        ),
    ),
    Table(
        "raw_lspd",
        "science ramp of ESA's pipeline",
        (
            *_PREFIX,
            Column("lspdadet", INT, "Active detectors, bit 0 for SW1"),
            Column("lspdline", INT, "Line number"),
            Column("lspdscnt", INT, "Scan count"),
            Column("lspdsdir", INT, "Scan direction; -999 for an error"),
            Column("lspdgcp", INT, "Commanded grating position"),
            Column("lspdglvp", DOUBLE, _LVDT),
            Column("lspdglvu", DOUBLE, "Its uncertainty"),
            Column("lspdfpos", INT, "Fabry-Perot position"),
            Column("lspdphc", DOUBLES, "Photocurrents", "A"),
            Column("lspdphcu", DOUBLES, "Scatter about the ramp fits"),
            Column("lspddpud", DOUBLES, "Photocurrents without deglitching", "A"),
            Column("lspdduud", DOUBLES, "Scatter about those fits"),
            Column("lspdstat", INTS, "Detector status words"),
            Column("lspdmaux", INT, "Mechanism status word"),
        ),
    ),
    Table(
        "raw_lsan",
        "point of ESA's spectrum",
        (
            Column("lsandet", INT, "Detector, 0 for SW1"),
            Column("lsanwav", DOUBLE, "Wavelength", "um"),
            Column("lsanflx", DOUBLE, "Flux density", FLUX_UNIT),
            Column("lsanstat", INT, "Status word"),
            Column("lsanitk", LONG, "Instrument time key"),
        ),
    ),
    Table(
        "raw_liac",
        "flash of ESA's pipeline",
        (
            Column("liaciks", LONG, "Time key of the start"),
            Column("liacike", LONG, "Time key of the end"),
            Column("liacwhap", INT, "Wheel position: 0 FPS, 1 grating, 2 FPL"),
        ),
    ),
    PLAIN_INPUT,
)

KNOWN = {table.name: table for table in _TABLES}

# Elements of the vector columns above. GEPRQUAL is two bytes in some files and one integer in others.
WIDTHS = {
    "gpscrpid": 2,
    "lwhkfr17": 128,
    "geprqual": None,
    "image": PIXELS,
    "reset": None,
    **dict.fromkeys(("lspdphc", "lspdphcu", "lspddpud", "lspdduud", "lspdstat"), len(DETECTORS)),
}

# First byte of each parameter in housekeeping frame 17, tables 7.13 to 7.15.
HOUSEKEEPING_BYTES = {
    "sample_number": 172,
    "resets_from_step": 174,
    "resets_after_saturation": 176,
    "commanded_resets_per_step": 170,
    "commanded_samples_per_reset": 168,
    "grating_commanded_position": 44,
    "grating_lvdt_position": 62,
    "grating_scan_mode": 64,
    "grating_scan_number": 56,
    "grating_start_position": 46,
    "grating_step_size": 50,
    "grating_number_of_steps": 48,
    "grating_step_number": 52,
    "fp_scan_mode": 88,
    "fp_selection": 72,
    "fp_start_position": 76,
    "fp_step_size": 80,
    "fp_number_of_steps": 78,
    "fp_scan_number": 86,
    "fp_step_number": 82,
    "fp_commanded_position": 74,
    "fps_power": 90,
    "fps_offset_2": 92,
    "fps_offset_3": 94,
    "fps_coil_current_1": 102,
    "fps_coil_current_2": 104,
    "fps_coil_current_3": 106,
    "fps_error_coil_1": 96,
    "fps_error_coil_2": 98,
    "fps_error_coil_3": 100,
    "fpl_power": 108,
    "fpl_offset_2": 110,
    "fpl_offset_3": 112,
    "fpl_coil_current_1": 120,
    "fpl_coil_current_2": 122,
    "fpl_coil_current_3": 124,
    "fpl_error_coil_1": 114,
    "fpl_error_coil_2": 116,
    "fpl_error_coil_3": 118,
}
