"""Spectra on a common grid, and the tables that users ingest: spectra, bands and source lists."""

from dataclasses import replace

from isodb.schema.columns import BOOL, DOUBLE, DOUBLES, INSTRUMENT, INT, INTS, TEXT, TEXTS, Column, Table

# Bin n runs from exp(n * BIN) to exp((n + 1) * BIN) um. Stored spectra depend on this.
BIN = 0.005
IRAS_BANDS = (12, 25, 60, 100)


def _curve(first: float, step: float, responses: str) -> dict[float, float]:
    return {first + step * number: float(text) for number, text in enumerate(responses.split())}


# Relative system response to power, by wavelength in um (IRAS Explanatory Supplement, table II.C.5).
IRAS_RESPONSES = {
    12: _curve(7.0, 0.5, "0 .008 .535 .689 .735 .815 .900 .904 .834 .816 .793 .854 .938 .991 1 .934 .388 0"),
    25: _curve(
        16.0,
        0.5,
        """.007 .101 .288 .388 .452 .521 .562 .626 .683 .729 .778 .832 .912 .914 .938 .933
           .875 .910 1 .911 .840 .763 .749 .829 .914 .790 .877 .558 .274 .069 .012 0""",
    ),
    60: _curve(
        27, 3, "0 .010 .036 .068 .174 .315 .483 .585 .658 .716 .824 .915 .987 .990 1 .946 .713 .531 .174 .047 0"
    ),
    100: _curve(65, 5, "0 .010 .113 .306 .505 .695 .824 .947 .939 1 .631 .319 .195 .106 .053 .010"),
}

SPECTRUM = Column(
    "spectrum", TEXT, "File name of an ingested spectrum; with the table's number if the file has several"
)
TARGET = Column("target", TEXT, "Name of the target")
BAND = Column("band", TEXT, "Photometric band, such as IRAS60")
CATALOG = Column("catalog", TEXT, "Name given to the source list")
CLASS = Column("class", TEXT, "The user's class of object")
WAVELENGTH = Column("wavelength", DOUBLE, "Wavelength", "um")
POSITION = (Column("ra", DOUBLE, "Right ascension, J2000", "deg"), Column("dec", DOUBLE, "Declination, J2000", "deg"))

BINNED = (
    Column("first_bin", INT, f"Bin of the lists' first values; bin n starts at exp({BIN} n) um"),
    Column("flux_jy", DOUBLES, "Mean flux density in each bin; interpolated across gaps", "Jy"),
    Column("flux_err_jy", DOUBLES, "Its statistical error; 0 in gaps, and NULL if the spectrum has no errors", "Jy"),
    Column("coverage", DOUBLES, "Share of each bin that was observed"),
    Column(
        "blue_jy", DOUBLE, "Power law that continues the spectrum to shorter wavelengths: value at the first bin", "Jy"
    ),
    Column("blue_index", DOUBLE, "Its exponent in wavelength"),
    Column("red_jy", DOUBLE, "Likewise to longer wavelengths: value at the last bin", "Jy"),
    Column("red_index", DOUBLE, "Its exponent in wavelength"),
)

# A part is a detector of LWS, or a band of SWS.
BINNED_PARTS = (
    Column("part_first_bin", INTS, "First bin of each detector or band"),
    Column("part_edges", INTS, "Where the values of each begin in the next list, from 0, and where they end"),
    Column("part_err_jy", DOUBLES, "What the systematic error of each adds to each of its bins", "Jy"),
    Column("part_problems", TEXTS, "The problems of each that bear on a broad band's flux"),
)

SPECTRA = Table(
    "spectra",
    "point of an ingested spectrum",
    (
        SPECTRUM,
        TARGET,
        WAVELENGTH,
        Column("flux_jy", DOUBLE, "Flux density", "Jy"),
        Column("flux_err_jy", DOUBLE, "Its error", "Jy"),
    ),
)

SPECTRA_BINNED = Table(
    "spectra_binned",
    "ingested spectrum",
    (SPECTRUM, TARGET, replace(INSTRUMENT, meaning="Instrument, if known"), *POSITION, *BINNED),
)

BANDS = Table(
    "bands",
    "point of a band's response curve",
    (
        BAND,
        WAVELENGTH,
        Column("response", DOUBLE, "Relative response"),
        Column("per_photon", BOOL, "The response is per photon, not per unit energy"),
        Column("reference_wavelength", DOUBLE, "Wavelength at which the band's flux density is quoted", "um"),
    ),
)

LISTED_SOURCES = Table(
    "listed_sources",
    "entry of an ingested source list",
    (
        CATALOG,
        Column("entry", INT, "Place in the list, from 0"),
        Column("name", TEXT, "Name of the source"),
        Column("key", TEXT, "That name as it is compared: `name_key(name)`"),
        *POSITION,
        CLASS,
        *(
            column
            for band in IRAS_BANDS
            for column in (
                Column(f"fnu_{band}", DOUBLE, f"IRAS flux density at {band} um", "Jy"),
                Column(f"fnu_{band}_err", DOUBLE, "Its error", "Jy"),
                Column(f"fqual_{band}", INT, "Its quality: 3 high, 2 moderate, 1 upper limit"),
                Column(f"cc_{band}", TEXT, "Point source correlation: A is 100%, B 99%, and so on"),
            )
        ),
        Column("var", INT, "Likelihood of variability, in per cent"),
        Column("cirr2", INT, "Cirrus flux over source flux, on a logarithmic scale; 0 for no data"),
        Column("cirr3", INT, "Sky brightness at 100 um", "MJy/sr"),
    ),
)

# The usual headings of a list's names, in order of preference.
SOURCE_NAMES = ("name", "pscname", "iras", "iras_name", "target", "object", "source", "designation")
# Hidden columns of `catalog_<name>`, by the column of `listed_sources` that they repeat.
ENTRY_COLUMNS = {name: f"isodb_{name}" for name in ("name", "ra", "dec")}

_SURVEY_POINT = (
    Column("part", INT, "Table of the file, from 1"),
    WAVELENGTH,
    Column("flux_jy", DOUBLE, "Flux density", "Jy"),
)
# ESA's stand-alone spectra, by instrument.
SURVEYS = {
    name: Table(f"{name.lower()}_survey", f"point of ESA's stand-alone {name} product", _SURVEY_POINT)
    for name in ("LWS", "SWS")
}

TABLES = {table.name: table for table in (SPECTRA, SPECTRA_BINNED, BANDS, LISTED_SOURCES)}
