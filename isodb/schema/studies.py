"""The columns of the studies. Each is defined by the file queries/studies/<name>.sql."""

from dataclasses import replace

from isodb.schema.columns import BOOL, CAL_SET, DOUBLE, INSTRUMENT, INT, LONG, SIMULATED, TDT, TEXT, Column, Table
from isodb.schema.lws.tables import DETECTOR
from isodb.schema.problems import PROBLEMS
from isodb.schema.spectra import BAND, CATALOG, CLASS, POSITION, SPECTRUM, TARGET
from isodb.schema.views import OBSERVATIONS, REVOLUTION


def _measured(name: str, meaning: str, unit: str = "") -> tuple[Column, Column]:
    return Column(name, DOUBLE, meaning, unit), Column(f"{name}_err", DOUBLE, "Its standard error", unit)


def _counts(of: str) -> tuple[Column, Column]:
    return Column("n", LONG, f"{of} used"), Column("n_outliers", LONG, f"{of} left out as outliers")


def _study(name: str, row: str, *columns: Column, added: tuple[Column, ...] = ()) -> Table:
    """Columns `added` since the first release come last, so that the others keep their places."""
    return Table(name, row, (*columns, replace(SIMULATED, meaning="Simulated data went into the row"), *added))


_ANY_SET = replace(CAL_SET, meaning="Calibration set; NULL for an ingested spectrum")
_PHASE = Column("orbit_phase", DOUBLE, "Orbital phase")
_HALF = Column("half", INT, "1 before the bias boost at the handover, 2 after it")
_MEAN_REVOLUTION = Column("revolution", DOUBLE, "Mean revolution of the sample")
_COVERAGE = Column("coverage", DOUBLE, "Share of the band's response that the spectrum covers")
_EXTRAPOLATION = Column(
    "extrapolation_err", DOUBLE, "The part of `ratio_err` from extrapolation; it does not average out"
)
_CHANNEL = replace(
    DETECTOR, meaning="SW1 to LW5 of LWS; a detector or pixel of ISOPHOT, such as C100-5; LW 5.04 s of ISOCAM"
)
_UNIT = (Column("unit", TEXT, "Of the dark signal: A for LWS, V/s for ISOPHOT, ADU/G/s for ISOCAM"),)
_BY = (INSTRUMENT, Column("filter", TEXT, "ISOPHOT's filter; NULL for a spectrum"))
_WHOSE = (_ANY_SET, TDT, SPECTRUM, TARGET)

_DARK_POINT = (
    CAL_SET,
    INSTRUMENT,
    _CHANNEL,
    TDT,
    Column("itk", LONG, "Time key of the measurement"),
    REVOLUTION,
    _PHASE,
    *_measured("dark", "Dark signal, in `unit`"),
    Column("temperature", DOUBLE, "Detector temperature at the time: raw units for LWS, else K"),
    Column("sigmas", DOUBLE, "Distance from the trend, in standard deviations"),
)
_DRIFT = (
    _PHASE,
    *_measured("response", "Response at that phase, relative to the reference flash or, for ISOPHOT, to the median"),
    *_measured("slope_per_hour", "Change of that response", "1/h"),
)
_MATCH = (
    *_WHOSE,
    BAND,
    Column("iso_jy", DOUBLE, "Flux density of the spectrum or source, less the cirrus if that is corrected", "Jy"),
    Column("iso_err_jy", DOUBLE, "Its statistical error", "Jy"),
    Column("iras_jy", DOUBLE, "Flux density of the list, less the cirrus if that is corrected", "Jy"),
    Column("iras_err_jy", DOUBLE, "Its error", "Jy"),
    *_measured("ratio", "ISO over IRAS"),
    _EXTRAPOLATION,
    _COVERAGE,
    Column("cirrus_jy", DOUBLE, "Cirrus that was subtracted", "Jy"),
    CATALOG,
    Column("source", TEXT, "Name in the source list"),
    Column("separation", DOUBLE, "Distance between the positions; NULL for a match by name", "arcsec"),
    CLASS,
)

TABLES = (
    _study(
        "dark_trend",
        "set, instrument and detector",
        CAL_SET,
        INSTRUMENT,
        _CHANNEL,
        *_counts("Measurements"),
        _MEAN_REVOLUTION,
        *_measured("dark", "Dark signal at that revolution, in `unit` like the slopes and the scatter"),
        *_measured("slope_per_revolution", "Change per revolution"),
        *_measured("slope_per_phase", "Change over a whole orbit"),
        *_measured("slope_per_temperature", "Change per unit of detector temperature"),
        Column("scatter", DOUBLE, "Scatter of observations about the trend"),
        *_measured("fixed_dark", "The published fixed dark of LWS (table 5.4)", "A"),
        added=(
            *_UNIT,
            Column("step_revolution", INT, "First revolution after a step; NULL if the darks show none"),
            *_measured("step", "Its height. The slopes and the scatter are what it leaves"),
            Column("share_after_step", DOUBLE, "Share of the observations that came after it"),
        ),
    ),
    _study(
        "dark_points",
        "dark measurement and detector",
        *_DARK_POINT,
        Column("outlier", BOOL, "Left out of the trend"),
        added=_UNIT,
    ),
    _study("dark_outliers", "dark measurement left out of the trend", *_DARK_POINT, added=_UNIT),
    _study(
        "illuminator_drift",
        "set, detector and half revolution",
        CAL_SET,
        _CHANNEL,
        REVOLUTION,
        _HALF,
        *_counts("Flashes"),
        *_DRIFT,
        added=(INSTRUMENT, Column("boost_phase", DOUBLE, "Orbital phase at which the second half was taken to start")),
    ),
    _study(
        "illuminator_points",
        "flash or FCS measurement, and detector",
        CAL_SET,
        INSTRUMENT,
        _CHANNEL,
        TDT,
        REVOLUTION,
        _HALF,
        _PHASE,
        *_measured("response", "Response, relative to the reference flash or, for ISOPHOT, to the median"),
    ),
    _study(
        "illuminator_mean",
        "set, detector and half",
        CAL_SET,
        _CHANNEL,
        _HALF,
        *_counts("Half revolutions"),
        *_DRIFT,
        added=(INSTRUMENT,),
    ),
    _study(
        "illuminator_ratios",
        "set and illuminator setting",
        CAL_SET,
        Column("flash_type", INT, "Illuminator sequence (table 5.3)"),
        Column("illuminator_status", INT, "Commanded status, which stands for one illuminator at one level"),
        *_counts("Flashes"),
        _MEAN_REVOLUTION,
        *_measured("ratio", "Response that it gives at that revolution, over the median of the other settings"),
        *_measured("slope_per_revolution", "Change of that ratio per revolution"),
    ),
    _study(
        "synthetic_photometry",
        "spectrum and band",
        *_WHOSE,
        BAND,
        Column("flux_jy", DOUBLE, "Flux density quoted as for a source of constant nu F_nu", "Jy"),
        Column("flux_err_jy", DOUBLE, "Its error: statistical, and for LWS also that of dark and response", "Jy"),
        _COVERAGE,
        Column("extrapolated", DOUBLE, "Share of the flux that comes from beyond the spectrum's ends"),
        Column("extrapolation_err_jy", DOUBLE, "Allowance for the error of that part: 20% of it, or more", "Jy"),
        Column("colour_correction", DOUBLE, "Quoted over true flux density at the band's reference wavelength"),
        INSTRUMENT,
        Column("raster_point", INT, "Point within the raster line"),
        Column("raster_line", INT, "Raster line"),
        added=(PROBLEMS,),
    ),
    _study("iras_comparison", "selected match and band", *_MATCH, added=_BY),
    _study(
        "iras_matches",
        "match and band",
        *_MATCH,
        Column("rejected", TEXT, "The criteria that it fails; NULL if none"),
        added=_BY,
    ),
    _study(
        "iras_ratios",
        "set, instrument, source list, band and sample",
        _ANY_SET,
        CATALOG,
        BAND,
        Column("sample", TEXT, "all, flux or class"),
        Column("label", TEXT, "The range of IRAS flux density, or the class"),
        *_counts("Sources"),
        Column("iras_jy", DOUBLE, "Median IRAS flux density", "Jy"),
        *_measured("ratio", "Mean of ISO over IRAS"),
        _EXTRAPOLATION,
        Column("scatter", DOUBLE, "Standard deviation between sources"),
        added=(replace(INSTRUMENT, meaning="LWS, SWS or PHT; NULL for ingested spectra"),),
    ),
    _study(
        "glitch_rate",
        "set, detector and range of orbital phase",
        CAL_SET,
        DETECTOR,
        replace(_PHASE, meaning="Middle of the range"),
        *_counts("Observations"),
        Column("glitches", LONG, "Glitches found"),
        Column("exposure", DOUBLE, "Time on science ramps", "s"),
        *_measured("rate", "Glitches found per second", "1/s"),
    ),
    _study(
        "wavelength_stability",
        "set, standard line, detector and range of revolutions",
        CAL_SET,
        Column("species", TEXT, "Line"),
        Column("rest_wavelength", DOUBLE, "Its wavelength", "um"),
        DETECTOR,
        _MEAN_REVOLUTION,
        *_counts("Observations"),
        *_measured("offset", "Measured minus rest wavelength; the source's own velocity is in it", "um"),
    ),
    _study(
        "repeatability",
        "set, target and band",
        CAL_SET,
        TARGET,
        BAND,
        Column("n", LONG, "Observations used"),
        Column("n_outliers", LONG, "Those of them that stand out, as a burst would"),
        Column("flux_jy", DOUBLE, "Mean flux density", "Jy"),
        Column("flux_err_jy", DOUBLE, "Its standard error", "Jy"),
        *_measured("scatter", "Standard deviation over the mean"),
        added=(
            Column("n_flagged", LONG, "Observations left out for a problem"),
            Column("quiet_scatter", DOUBLE, "The scatter without the observations that stand out"),
        ),
    ),
    _study(
        "detector_mismatch",
        "set and pair of neighbouring detectors",
        CAL_SET,
        Column("pair", TEXT, "The redder detector over the bluer one"),
        Column("wavelength", DOUBLE, "Middle of their overlap", "um"),
        *_counts("Spectra"),
        *_measured("ratio", "Mean ratio of their fluxes"),
        Column("scatter", DOUBLE, "Standard deviation between spectra"),
    ),
    _study(
        "instrument_agreement",
        "pair of overlapping spectra of one target",
        _ANY_SET,
        TARGET,
        Column("first", TEXT, "Instrument, and TDT or file, of one spectrum"),
        Column("second", TEXT, "Those of the other"),
        Column("wavelength", DOUBLE, "Middle of their overlap", "um"),
        Column("n", LONG, "Bins of 0.5% in the overlap"),
        *_measured("ratio", "Median of second over first"),
        added=(Column("n_flagged", LONG, "Bins left out for a problem"),),
    ),
    _study(
        "quality_summary",
        "set and observation",
        CAL_SET,
        TDT,
        OBSERVATIONS["aot"],
        TARGET,
        REVOLUTION,
        Column("n", LONG, "Points within LWS's nominal ranges"),
        Column("valid_share", DOUBLE, "Share of them that is valid"),
        Column("saturated_share", DOUBLE, "Share of them that is saturated"),
        Column("lost_ramps", LONG, "Ramps missing from within scans"),
        Column("problems", TEXT, "What needs a look; NULL if nothing does"),
        added=(INSTRUMENT,),
    ),
    _study(
        "cone_search",
        "observation near a position",
        TDT,
        INSTRUMENT,
        OBSERVATIONS["aot"],
        TARGET,
        *POSITION,
        Column("separation", DOUBLE, "Distance from the position", "arcsec"),
    ),
)


def of_lws_alone(table: Table) -> Table:
    """The study as it is in an archive without other instruments' results, where all darks are currents."""
    if "unit" not in table.names:
        return table
    darks = ("dark", "slope_per", "scatter")
    return replace(table, columns=tuple(replace(c, unit="A") if c.name.startswith(darks) else c for c in table.columns))
