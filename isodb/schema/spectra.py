"""Spectra on a common grid, and the tables that users ingest: spectra, bands and source lists."""

from dataclasses import replace

from isodb.schema.columns import BOOL, DOUBLE, DOUBLES, INSTRUMENT, INT, TEXT, Column, Table

# Bin n runs from exp(n * BIN) to exp((n + 1) * BIN) um. Stored spectra depend on this.
BIN = 0.005
IRAS_BANDS = (12, 25, 60, 100)

# Relative system response to power, by wavelength in um (IRAS Explanatory Supplement, table II.C.5).
IRAS_RESPONSES = {
    60: dict(
        zip(
            range(27, 88, 3),
            (
                *(0.0, 0.010, 0.036, 0.068, 0.174, 0.315, 0.483, 0.585, 0.658, 0.716, 0.824),
                *(0.915, 0.987, 0.990, 1.0, 0.946, 0.713, 0.531, 0.174, 0.047, 0.0),
            ),
            strict=True,
        )
    ),
    100: dict(
        zip(
            range(65, 141, 5),
            (
                0.0,
                0.010,
                0.113,
                0.306,
                0.505,
                0.695,
                0.824,
                0.947,
                0.939,
                1.0,
                0.631,
                0.319,
                0.195,
                0.106,
                0.053,
                0.010,
            ),
            strict=True,
        )
    ),
}

SPECTRUM = Column("spectrum", TEXT, "File name of an ingested spectrum")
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

TABLES = {table.name: table for table in (SPECTRA, SPECTRA_BINNED, BANDS, LISTED_SOURCES)}
