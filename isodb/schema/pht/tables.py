"""ISOPHOT's plain read-out table, and its derived tables. Sections are those of the PIA User Manual, version 9.0."""

from dataclasses import replace

from isodb.schema import maps
from isodb.schema.columns import BOOL, DOUBLE, DOUBLES, INT, LONG, REAL, TEXT, Column, Table
from isodb.schema.lines import FITTED_LINE
from isodb.schema.pht.instrument import CORRECTIONS, STATUS
from isodb.schema.problems import PROBLEMS

MEASUREMENT = Column("measurement", INT, "Measurement within the observation")
DETECTOR = Column("detector", TEXT, "P1, P2, P3, C100, C200 or S")
FILTER = Column("filter", TEXT, "Filter, such as P_25 or C_100")
APERTURE = Column("aperture", INT, "Wheel position of a PHT-P aperture")
PIXEL = Column("pixel", INT, "Pixel, from 1, in the order of ESA's SPD; for PHT-S, 1 to 64 are SS and the rest SL")
PLATEAU = Column("plateau", INT, "Chopper plateau or raster point within the measurement, from 0")
VALID = Column("valid", BOOL, "The value can be used")
RASTER = (
    Column("raster_point", INT, "Point within the raster line, from 1, towards +Y"),
    Column("raster_line", INT, "Raster line, from 1, towards -Z"),
)
_ITK = Column("itk", LONG, "Instrument time key, in 2^-14 s")
_POLARISER = Column("polariser", DOUBLE, "Angle of the polariser, from +Y towards +Z; NULL without one", "deg")
_RESET = Column("reset_interval", DOUBLE, "Time between resets", "s")
_REDUCTION = Column("data_reduction", INT, "Data reduction factor")
_BEAM = Column("beam", TEXT, "What the detector sees: sky, fcs1, fcs2 or dark")
_ANY_BEAM = replace(_BEAM, meaning="sky, fcs1, fcs2 or dark; or difference, which is the sky less a background")
_STEP = Column("chopper_step", INT, "Chopper position, from 1, towards +Y")
_OFFSET = Column("chopper_offset", DOUBLE, "Chopper throw along +Y", "arcsec")
_FCS = (
    Column("fcs_power", DOUBLE, "Heating power of the FCS in the beam", "mW"),
    Column("emitter", INT, "Its emitter: 1 for TRS1, 2 for TRS2"),
)
_TEMPERATURE = Column("temperature", DOUBLE, "Detector temperature", "K")
_POINTING = (
    Column("pointing_ra", DOUBLE, "Where the detector's centre points with the chopper at rest, J2000", "deg"),
    Column("pointing_dec", DOUBLE, "Its declination", "deg"),
    Column("roll", DOUBLE, "Position angle of +Z, east of north", "deg"),
)
_PHASE = Column("orbit_phase", DOUBLE, "Orbital phase")
_WAVELENGTH = Column("wavelength", DOUBLE, "Reference wavelength of the filter, or that of a PHT-S pixel", "um")
_METHOD = Column(
    "calibration",
    TEXT,
    "Origin of the responsivity: default, actual, average, interpolated or absolute; "
    "for PHT-S, default, dynamic or chopped; esa for a finished product",
)

RECORDS = Table(
    "pht_records",
    "record of the archive's raw files, decoded as far as their manuals go",
    (
        Column("product", TEXT, "PPER, P1ER, P2ER, P2ES or PSER"),
        Column("record", LONG, "Row of that file, from 0"),
        _ITK,
        replace(MEASUREMENT, meaning="Record of PSTA whose time holds it, from 1; NULL if none does"),
        replace(DETECTOR, meaning=f"{DETECTOR.meaning}; NULL for diagnostic and housekeeping data"),
        _RESET,
        Column("usable", BOOL, "Science data, with no telemetry lost and no software override"),
        *(Column(f"fcs{n}_power", DOUBLE, f"Heating power of FCS{n}", "mW") for n in (1, 2)),
        *(Column(f"fcs{n}_emitter", INT, f"Emitter of FCS{n}: 0 none, 1 TRS1, 2 TRS2") for n in (1, 2)),
        _TEMPERATURE,
    ),
)

# Ingested as raw_phtv, or decoded from the archive's files.
READOUTS = Table(
    "pht_readouts",
    "read-out of all pixels, in volts, decoded from the archive's files",
    (
        _ITK,
        MEASUREMENT,
        DETECTOR,
        _RESET,
        Column("destructive", BOOL, "The last read-out of its ramp"),
        Column("volts", DOUBLES, "CRE output of each pixel", "V"),
        *(
            replace(column, optional=True)
            for column in (
                FILTER,
                APERTURE,
                _POLARISER,
                _REDUCTION,
                Column("clock", INT, "Read-out clock: 1, 4 or 8", "kHz"),
                Column("on_target", BOOL, "The spacecraft is on target"),
                Column("on_position", BOOL, "The chopper has settled"),
                _BEAM,
                _STEP,
                _OFFSET,
                *_FCS,
                replace(_TEMPERATURE, meaning="Detector temperature; NULL between its samples"),
                *RASTER,
                *_POINTING,
            )
        ),
    ),
)

MEASUREMENTS = Table(
    "pht_measurements",
    "measurement: read-outs with one detector, filter, aperture and polariser",
    (
        MEASUREMENT,
        DETECTOR,
        FILTER,
        APERTURE,
        _POLARISER,
        _RESET,
        _REDUCTION,
        Column("purpose", TEXT, "sky, fcs or dark; or absolute, which chops between the sky and an FCS"),
        Column("chopper_mode", TEXT, "staring, rectangular, triangular or sawtooth, as the steps show"),
        Column("chopper_offsets", DOUBLES, "Throw of each chopper step that was seen", "arcsec"),
        Column("source_step", INT, "The step on the source; NULL unless it chops on the sky"),
        Column("dwell", DOUBLE, "Usual length of a plateau", "s"),
        Column("is_raster", BOOL, "It has several raster positions"),
        Column("is_pattern", BOOL, "It is reduced by the pattern method"),
        Column("itk_start", LONG, "Time key of the first read-out"),
        Column("itk_end", LONG, "Time key of the last"),
        Column("n_readouts", INT, "Read-outs"),
    ),
)

# Where and when a signal was taken. Each level takes the medians of the one before.
PLACE = (_STEP, _OFFSET, *RASTER, *_POINTING, *_FCS, _TEMPERATURE)
_RAMP = (
    MEASUREMENT,
    DETECTOR,
    PIXEL,
    PLATEAU,
    Column("itk", LONG, "Time key of the ramp's first read-out; a pattern is put in the middle of its measurement"),
    Column("duration", REAL, "Time from there to the end of its last selected read-out; in a pattern, the total", "s"),
    Column("logical_ramp", INT, "Within a pattern, from 1: first those off source, then those on it"),
    Column("signal", REAL, "Slope of the ramp", "V/s"),
    Column("signal_err", REAL, "Its error, from the residuals of the fit", "V/s"),
    Column("n_readouts", INT, "Read-outs that count, or pairs of them in a logical ramp"),
    VALID,
    STATUS,
    CORRECTIONS,
    _BEAM,
    *PLACE,
)
RAMPS = Table("pht_ramps", "ramp and pixel, before the corrections of the SRD level", _RAMP)

_DARK = Column("dark", DOUBLE, "Dark signal that was subtracted", "V/s")
_SCALE = Column("scale_err", DOUBLE, "Relative systematic error from the calibration tables' factors")
_RESPONSE = tuple(
    Column(
        f"response_err_{n}", DOUBLE, f"Relative error, shared by plateaus, from the noise of {which} FCS measurements"
    )
    for n, which in ((1, "the first, third, ..."), (2, "the other"))
)


def _offset(name: str, unit: str) -> Column:
    return Column(f"{name}_offset_err", DOUBLE, "Systematic error from the calibration tables' offsets", unit)


SRD = Table("pht_srd", "ramp and pixel (SRD)", (*_RAMP, _PHASE, _DARK, _offset("signal", "V/s"), _SCALE))

STABILITY = Table(
    "pht_stability",
    "plateau and pixel of a staring measurement: the Mann test's report",
    (
        MEASUREMENT,
        DETECTOR,
        PIXEL,
        PLATEAU,
        *RASTER,
        Column("stability", TEXT, "total, partial or none; untested if there are too few signals"),
        Column("score", DOUBLE, "Trend of the last part tested, in standard deviations"),
        Column("n_signals", INT, "Valid signals"),
        Column("n_accepted", INT, "Those in the accepted part"),
        Column("variation", DOUBLE, "Slope of a line through that part, over its mean, in per cent", "1/min"),
        Column("variation_err", DOUBLE, "Its error", "1/min"),
    ),
)

DRIFTS = Table(
    "pht_drifts",
    "plateau and pixel that a drift model was fitted to",
    (
        MEASUREMENT,
        DETECTOR,
        PIXEL,
        PLATEAU,
        Column("model", TEXT, "exponential, two_exponentials or fouks"),
        Column("asymptote", DOUBLE, "Signal after an infinite time", "V/s"),
        Column("asymptote_err", DOUBLE, "Its error", "V/s"),
        Column("amplitude", DOUBLE, "The model at the plateau's start, less the asymptote", "V/s"),
        Column("time_constant", DOUBLE, "Time constant; of two, the longer", "s"),
        Column("rms", DOUBLE, "Scatter about the model", "V/s"),
        Column("used", BOOL, "The asymptote replaces the mean: the drift is significant, and ends within the limits"),
    ),
)


def _quantity(name: str, meaning: str, unit: str) -> tuple[Column, ...]:
    return (
        Column(name, DOUBLE, meaning, unit),
        Column(f"{name}_err", DOUBLE, "Its statistical error", unit),
        Column(f"{name}_median", DOUBLE, "The median in place of the mean", unit),
    )


def _distribution(name: str, meaning: str, unit: str) -> tuple[Column, ...]:
    return (
        *_quantity(name, meaning, unit),
        Column(f"{name}_q1", DOUBLE, "First quartile", unit),
        Column(f"{name}_q3", DOUBLE, "Third quartile", unit),
        Column(f"{name}_sigma", DOUBLE, "Standard deviation of the distribution", unit),
        _offset(name, unit),
    )


_DRIFT = Column("drift", DOUBLE, "Share by which the value lies above that of a settled detector; 0 if none is seen")


def _level(name: str, row: str, *columns: Column) -> Table:
    return Table(
        name,
        row,
        (
            MEASUREMENT,
            DETECTOR,
            FILTER,
            PIXEL,
            replace(PLATEAU, meaning=f"{PLATEAU.meaning}; NULL for the mean of a chopped measurement's differences"),
            _ANY_BEAM,
            Column("itk", LONG, "Time key of the middle of the valid signals"),
            Column("exposure", DOUBLE, "Time that they took", "s"),
            Column("n", INT, "Valid signals, or differences"),
            *columns,
            _SCALE,
            VALID,
            STATUS,
            CORRECTIONS,
            _PHASE,
            *PLACE,
            _DRIFT,
        ),
    )


SCP = _level("pht_scp", "plateau and pixel (SCP)", *_distribution("signal", "Mean signal", "V/s"), _DARK)
SPD = _level(
    "pht_spd",
    "sky plateau and pixel (SPD)",
    *_distribution("power", "In-band power; for PHT-S, that on 1 m2 in 1 Hz", "W"),
    Column("responsivity", DOUBLE, "Responsivity that was used", "A/W"),
    _METHOD,
    *_RESPONSE,
)
POSITION = (
    Column("ra", DOUBLE, "Right ascension, J2000", "deg"),
    Column("dec", DOUBLE, "Declination", "deg"),
)
AAP = _level(
    "pht_aap",
    "sky plateau and pixel (AAP)",
    _WAVELENGTH,
    *_quantity("flux", "Flux density: of a point source for PHT-P and PHT-S, in the pixel for PHT-C", "Jy"),
    _offset("flux", "Jy"),
    *_distribution("brightness", "Surface brightness", "MJy/sr"),
    Column("flat", DOUBLE, "Flat-field factor that both were multiplied by"),
    *POSITION,
    Column("size", DOUBLE, "Side of the pixel, or of a square with the aperture's area", "arcsec"),
    Column("pointed", BOOL, "The position comes from the measured pointing, not from the raster's design"),
    _METHOD,
    *_RESPONSE,
)

DIFFERENCES = Table(
    "pht_differences",
    "source plateau and pixel of a chopped measurement, less its background",
    (
        MEASUREMENT,
        DETECTOR,
        PIXEL,
        PLATEAU,
        Column("itk", LONG, "Time key of the plateau"),
        *RASTER,
        *_quantity("signal", "Difference, before the chopping loss of ramp-by-ramp data is restored", "V/s"),
        VALID,
        STATUS,
    ),
)

RESPONSIVITY = Table(
    "pht_responsivity",
    "FCS plateau and pixel (Cal-A)",
    (
        MEASUREMENT,
        DETECTOR,
        FILTER,
        APERTURE,
        PIXEL,
        PLATEAU,
        _BEAM,
        Column("itk", LONG, "Time key of the plateau"),
        _PHASE,
        *_FCS,
        Column("power", DOUBLE, "In-band power expected on the pixel", "W"),
        Column("straylight", DOUBLE, "Signal that was subtracted as straylight", "V/s"),
        *_quantity("responsivity", "Actual responsivity in this filter", "A/W"),
        _SCALE,
        VALID,
        STATUS,
        CORRECTIONS,
        _DRIFT,
    ),
)

_FLUX = (
    Column("flux", DOUBLE, "Flux density; on a map, within the circle", "Jy"),
    Column("flux_err", DOUBLE, "Its error: noise, also the FCS measurement's, and what the data's checks add", "Jy"),
    Column("flux_sys_err", DOUBLE, "Its systematic error, as far as the calibration tables give errors", "Jy"),
    Column("brightness", DOUBLE, "Mean surface brightness", "MJy/sr"),
    Column("brightness_err", DOUBLE, "Its statistical error", "MJy/sr"),
    Column("subtracted", BOOL, "A background has been subtracted"),
)

PHOTOMETRY = Table(
    "pht_photometry",
    "sky measurement, or map",
    (
        replace(MEASUREMENT, meaning="Measurement; of a map, the first that went into it"),
        DETECTOR,
        FILTER,
        _WAVELENGTH,
        APERTURE,
        _POLARISER,
        Column("method", TEXT, "aperture, array or central (pixel); map; or uncorrected, for a P32's map as observed"),
        *_FLUX,
        Column("diameter", DOUBLE, "Diameter of the aperture, or of the circle summed on a map", "arcsec"),
        Column("aperture_flux", DOUBLE, "Flux density within it or on the pixels, without the PSF correction", "Jy"),
        Column("normalised_flux", DOUBLE, "That of PHT-P, scaled by area to the observation's least aperture", "Jy"),
        Column("background", DOUBLE, "Level of a map outside the circle", "MJy/sr"),
        Column("colour_correction", DOUBLE, "Factor K that fluxes and brightness were divided by"),
        replace(POSITION[0], meaning="Right ascension of the beam; on a map, of the source"),
        POSITION[1],
        _METHOD,
        VALID,
        STATUS,
        CORRECTIONS,
        PROBLEMS,
        Column(
            "total_flux", DOUBLE, "The source's whole flux density; on a map, with what lies outside the circle", "Jy"
        ),
        Column("total_flux_err", DOUBLE, "Its error, with those of the beam's shape, drift and P32's model", "Jy"),
    ),
)

MAP_SOURCES = Table("pht_map_sources", "map: its source, before the colour correction", PHOTOMETRY.columns)

POLARIMETRY = Table(
    "pht_polarimetry",
    "filter and aperture that were measured through three polarisers",
    (
        DETECTOR,
        FILTER,
        APERTURE,
        Column("n", INT, "Measurements"),
        *(
            column
            for name, meaning, unit in (
                ("stokes_i", "Stokes I, for ideal polarisers", "Jy"),
                ("stokes_q", "Stokes Q, positive along Y", "Jy"),
                ("stokes_u", "Stokes U", "Jy"),
                ("degree", "Degree of polarisation, as a fraction; noise biases it upwards", ""),
                ("angle", "Its angle, from +Y towards +Z", "deg"),
            )
            for column in _quantity(name, meaning, unit)[:2]
        ),
        Column("position_angle", DOUBLE, "That angle east of north", "deg"),
        _FLUX[-1],
    ),
)

SPECTRA = Table(
    "pht_spectra",
    "PHT-S measurement, raster position and pixel",
    (
        MEASUREMENT,
        *RASTER,
        PIXEL,
        _WAVELENGTH,
        *_FLUX,
        Column("continuum", DOUBLE, "Fitted continuum", "Jy"),
        Column("model", DOUBLE, "That continuum with the fitted lines", "Jy"),
        _METHOD,
        VALID,
        STATUS,
        CORRECTIONS,
        PROBLEMS,
    ),
)

LINES = Table(
    "pht_lines",
    "line fitted to a PHT-S spectrum",
    (
        MEASUREMENT,
        *RASTER,
        *_quantity("wavelength", "Centre of the Gaussian", "um")[:2],
        *_quantity("fwhm", "Its width, the instrument's included", "um")[:2],
        *_quantity("flux", "Its integral", "W m-2")[:2],
        Column("continuum", DOUBLE, "Continuum at the centre", "Jy"),
        Column("chi_square", DOUBLE, "Reduced chi-square of the fit around it"),
        Column("detected", BOOL, "It stands out from the noise; one that was asked for is listed in any case"),
        PROBLEMS,
    ),
)

LISTED_LINES = Table(
    "pht_listed_lines",
    "listed line that a PHT-S spectrum spans, or strong line of no name",
    (MEASUREMENT, *RASTER, *FITTED_LINE),
)

MAPS = Table(
    "pht_maps",
    "cell of a filter's map",
    (
        DETECTOR,
        FILTER,
        APERTURE,
        _POLARISER,
        *maps.CELL,
        *maps.BRIGHTNESS,
        Column("coverage", REAL, "Exposure of all pixels, times their overlap with the cell", "s"),
        *maps.GRID,
        Column(
            "grid_cell_y", DOUBLE, "P32 and PGAI: side of a cell along y, where it differs from that along x", "arcsec"
        ),
        Column("uncorrected", REAL, "P32: surface brightness without the transient correction", "MJy/sr"),
        Column("uncorrected_err", REAL, "Its statistical error", "MJy/sr"),
        Column("unsolved", BOOL, "The cell was viewed, but saturated a raster's plateau or has no P32 solution"),
    ),
)

TABLES = (
    RECORDS,
    READOUTS,
    MEASUREMENTS,
    RAMPS,
    SRD,
    STABILITY,
    DRIFTS,
    SCP,
    DIFFERENCES,
    RESPONSIVITY,
    SPD,
    AAP,
    MAPS,
    MAP_SOURCES,
    PHOTOMETRY,
    POLARIMETRY,
    SPECTRA,
    LINES,
    LISTED_LINES,
)
