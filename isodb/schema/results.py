"""The views that hold the final results of all instruments. Each is defined by the file queries/views/<name>.sql."""

from dataclasses import replace

from isodb.schema.columns import BOOL, CAL_SET, DOUBLE, INSTRUMENT, INT, SIMULATED, TDT, TEXT, Column, Table
from isodb.schema.lines import FITTED_LINE, LINE, LINE_FLUX, LINE_SYSTEMATIC
from isodb.schema.problems import PROBLEMS
from isodb.schema.spectra import POSITION, SPECTRUM, TARGET, WAVELENGTH

ORIGIN = Column("origin", TEXT, "The level that it was made from: raw, spd, product (ESA's finished one) or user")
_WHOSE = (
    replace(CAL_SET, meaning="Calibration set; NULL for what was ingested with --spectrum and needs no set"),
    replace(TDT, meaning="Observation number; NULL for an ingested spectrum"),
    replace(INSTRUMENT, meaning="CAM, LWS, PHT or SWS; for an ingested spectrum, whatever was given"),
    TARGET,
    ORIGIN,
)
_FLUX = (Column("flux_jy", DOUBLE, "Flux density", "Jy"), Column("flux_err_jy", DOUBLE, "Its statistical error", "Jy"))
_WHERE = (
    SPECTRUM,
    Column("raster_point", INT, "Point within the raster line"),
    Column("raster_line", INT, "Raster line"),
)
_FITTED = {column.name: column for column in FITTED_LINE}

SPECTRA = Table(
    "iso_spectra",
    "point of any instrument's final spectrum, or of an ingested one",
    (
        *_WHOSE,
        WAVELENGTH,
        *_FLUX,
        PROBLEMS,
        Column("part", TEXT, "LWS's detector, SWS's band, or ISOPHOT's measurement"),
        *_WHERE,
        SIMULATED,
    ),
)

LINES = Table(
    "iso_lines",
    "line of a spectrum of `iso_spectra`, with the detectors that saw it combined",
    (
        CAL_SET,
        *_WHOSE[1:],
        *LINE,
        *LINE_FLUX,
        PROBLEMS,
        *(_FITTED[name] for name in ("wavelength", "velocity", "velocity_err", "fwhm")),
        *_WHERE,
        SIMULATED,
        LINE_SYSTEMATIC,
        _FITTED["continuum"],
    ),
)

PHOTOMETRY = Table(
    "iso_photometry",
    "source and filter of any instrument, or spectrum and band",
    (
        *_WHOSE,
        Column("filter", TEXT, "The instrument's filter, or the band that a spectrum was seen through"),
        replace(WAVELENGTH, meaning="Reference wavelength of the filter"),
        *POSITION,
        _FLUX[0],
        replace(_FLUX[1], meaning="Its error: statistical, and for LWS also that of dark and response"),
        PROBLEMS,
        Column("method", TEXT, "synthetic for a spectrum; else as in `pht_photometry`"),
        Column("colour_correction", DOUBLE, "Factor that the flux was divided by; NULL if it is for constant nu F_nu"),
        Column("coverage", DOUBLE, "Share of the band's response that a spectrum covers"),
        Column("extrapolation_err_jy", DOUBLE, "Allowance for the part that it does not cover", "Jy"),
        Column("in_raster", BOOL, "The spectrum is one of several positions"),
        *_WHERE,
        SIMULATED,
    ),
)

FROM_SQL = (SPECTRA, LINES, PHOTOMETRY)

PROBLEM_NAMES = Table(
    "problem_names",
    "name that a column `problems` may hold",
    (Column("problem", TEXT, "Name"), Column("meaning", TEXT, "What it means"), Column("advice", TEXT, "What to do")),
)
