"""Derived tables of the Long Wavelength Spectrometer. Sections are those of Gry et al. (2003)."""

from isodb.schema.columns import BOOL, DOUBLE, INT, LONG, REAL, TEXT, Column, Table
from isodb.schema.lws.instrument import (
    DETECTORS,
    FLUX_UNIT,
    MODES,
)
from isodb.schema.spectra import BINNED, BINNED_PARTS

_STATUS_BITS = {
    "0": "glitch",
    "1": "saturated",
    "2": "invalid",
    "3": "follows a glitch",
    "5-7": "share of read-outs used, 0 for none to 7 for all",
}

ITK = Column("itk", LONG, "Instrument time key of the ramp's first read-out, in 2^-14 s")
DETECTOR = Column("detector", TEXT, "SW1 to SW5, LW1 to LW5", labels=DETECTORS)
MODE = Column("mode", TEXT, "grating, FPS or FPL", labels=MODES)
_START = Column("itk_start", LONG, "Time key of the first ramp")
_END = Column("itk_end", LONG, "Time key of the last ramp")
_FLASH = Column("flash", INT, "Flash within the observation, from 0")
_GROUP = Column("group_number", INT, "Group within the observation, from 0")
_SCAN = Column("scan", INT, "Scan count of the instrument")
_DIRECTION = Column("direction", INT, "0 forward, 1 reverse")
RASTER = (Column("raster_point", INT, "Point within the raster line"), Column("raster_line", INT, "Raster line"))
_POSITION = (
    *RASTER,
    Column("line", INT, "Spectral line of an L02 or L04; only LSPD files give it"),
)
_ILLUMINATOR = Column("illuminator_status", INT, "Commanded status of the illuminators")
_RESPONSE = (
    Column("response", REAL, "Detector response relative to the reference flash"),
    Column("response_err", REAL, "Its standard error"),
)
_TEMPERATURES = (
    Column("detector_temperature", REAL, "Mean detector temperature A, raw units; NULL when starting from LIPD"),
    Column("structure_temperature", REAL, "Likewise of the grating structure"),
)
_RAMP = (
    Column("photocurrent", REAL, "Photocurrent", "A"),
    Column("photocurrent_err", REAL, "Its statistical error, 1 sigma", "A"),
    Column("valid", BOOL, "The photocurrent can be used"),
    Column("masked", BOOL, "Made invalid by a row of `cal_masks`"),
    Column("status", INT, "Detector status word", bits=_STATUS_BITS),
    Column("fit_rms", REAL, "Scatter of the charge about the fit (eq. 4.6); not an error", "C"),
    Column("undeglitched_photocurrent", REAL, "Photocurrent from all read-outs, glitches left in", "A"),
    Column("undeglitched_rms", REAL, "Scatter about that fit", "C"),
    Column("n_readouts", INT, "Read-outs fitted; NULL when starting from LSPD or LIPD"),
    Column("n_spikes", INT, "Spikes found; NULL when starting from LSPD or LIPD"),
)

SPD = Table(
    "lws_spd",
    "science ramp and detector (LSPD)",
    (
        ITK,
        DETECTOR,
        *_RAMP,
        Column("mode", TEXT, "grating, FPS or FPL; NULL for Fabry-Perot data from LSPD"),
        *_POSITION,
        Column("active", BOOL, "The detector that the line was aimed at; only LSPD files give it"),
        _SCAN,
        _DIRECTION,
        Column("grating_commanded", INT, "Commanded grating position"),
        Column("grating_position", REAL, "Measured grating position (LVDT), mean over the ramp"),
        Column("grating_position_err", REAL, "Its standard error"),
        Column("fp_position", INT, "Commanded Fabry-Perot position"),
        Column(
            "mechanism_status",
            INT,
            "Mechanism status word",
            bits={"0-3": "ramps per position", "4-13": "read-outs per ramp", "14": "grating off its position"},
        ),
        Column("sag", REAL, "Share by which the slope lies under that at the ramp's start; NULL from LSPD"),
    ),
)

IPD = Table(
    "lws_ipd",
    "illuminator ramp and detector (LIPD)",
    (
        ITK,
        DETECTOR,
        *_RAMP,
        _ILLUMINATOR,
        Column("illuminator_current", REAL, "Illuminator current, raw units, mean over the ramp"),
        *_TEMPERATURES,
    ),
)

GLITCHES = Table(
    "lws_glitches",
    "glitch (LWGH)",
    (
        Column("itk", LONG, "Time key of the last read-out before the jump"),
        Column("ramp_itk", LONG, "Time key of the ramp"),
        DETECTOR,
        Column("height", REAL, "Jump at the amplifier's input; negative for a drop", "V"),
        Column("height_ratio", REAL, "Jump over the height of the ramp without it"),
        Column("in_flash", BOOL, "Found in an illuminator ramp; of LWGH, outside the science ramps of LSPD or LSCA"),
    ),
)

GLITCH_COUNTS = Table(
    "lws_glitch_counts",
    "detector of an observation whose glitches ESA's pipeline counted",
    (
        Column("itk", LONG, "Time key of the middle of the science ramps"),
        DETECTOR,
        Column("glitches", LONG, "Glitches found"),
        Column("exposure", DOUBLE, "Time on the ramps that were searched", "s"),
        Column("counted_in", TEXT, "LWGH, or LSPD for the statistics in its header"),
    ),
)

FLASHES = Table(
    "lws_flashes",
    "flash and detector (LIAC)",
    (
        _FLASH,
        Column("itk", LONG, "Time key of the flash's first ramp"),
        _END,
        Column("itk_lit", LONG, "Middle of the illuminated part: the time that the response holds for"),
        DETECTOR,
        Column("dark", REAL, "Background before the illuminators; the dark signal if the flash is closed", "A"),
        Column("dark_err", REAL, "Its standard error", "A"),
        *_RESPONSE,
        Column("n_dark", INT, "Ramps in the background"),
        Column("n_response", INT, "Ramps in the response"),
        Column("closed", BOOL, "The wheel shut out the source; NULL if that is not known"),
        Column("used", BOOL, "The flash calibrates the observation"),
        Column("flash_type", INT, "Illuminator sequence (table 5.3)"),
        Column(
            "method",
            TEXT,
            "olp8: mean of all ratios; olp10: weighted by illuminator; esa: from LIAC; NULL: no response",
        ),
        *_TEMPERATURES,
    ),
)

ILLUMINATORS = Table(
    "lws_illuminators",
    "flash, illuminator setting and detector",
    (_FLASH, _ILLUMINATOR, DETECTOR, *_RESPONSE, Column("n_response", INT, "Ramps in the response")),
)

GROUPS = Table(
    "lws_groups",
    "group and detector (LGIF)",
    (
        _GROUP,
        _START,
        _END,
        Column("itk_reference", LONG, "Middle of the group: the time that the response holds for"),
        DETECTOR,
        *_POSITION,
        *_RESPONSE,
        Column("bracketed", BOOL, "The response lies between two flashes; if not, it is the nearest one's"),
        Column("drift", DOUBLE, "Relative change of the response that was divided out; NULL if none was", "1/s"),
        Column("drift_err", DOUBLE, "Its standard error", "1/s"),
        Column("n_scans", INT, "Scans in the group"),
    ),
)

SCANS = Table(
    "lws_scans",
    "scan and detector (LSCA)",
    (
        _GROUP,
        _SCAN,
        _DIRECTION,
        _START,
        _END,
        DETECTOR,
        Column("mean_photocurrent", REAL, "Mean over the valid ramps, before any correction", "A"),
        Column("n_ramps", INT, "Ramps in the scan"),
        Column("n_valid", INT, "Valid ones"),
        Column("dark", REAL, "Dark signal subtracted", "A"),
        Column("dark_err", REAL, "Its error", "A"),
        Column("fixed_dark", BOOL, "The dark is the fixed one (LCDK), not the flashes'"),
    ),
)

AAR = Table(
    "lws_aar",
    "science ramp and detector (LSAN)",
    (
        ITK,
        DETECTOR,
        Column("wavelength", DOUBLE, "Heliocentric wavelength", "um"),
        Column("flux", REAL, "Flux density of a point source on axis; NULL where not valid", FLUX_UNIT),
        Column("flux_err", REAL, "Statistical error, 1 sigma; from LSAN, the scatter between scans", FLUX_UNIT),
        Column("flux_sys_err", REAL, "Error from dark, response and bandwidth, shared by a scan", FLUX_UNIT),
        Column("wavelength_err", REAL, "Error from the scatter of the grating position", "um"),
        Column("valid", BOOL, "A flux could be computed from a usable ramp"),
        Column(
            "nominal",
            BOOL,
            "Within the detector's well calibrated range and, for a Fabry-Perot, near enough to the "
            "grating's centre in a useful mini-scan; elsewhere trust wavelengths only",
        ),
        Column("fixed_dark", BOOL, "The fixed dark was subtracted, not the flashes'; NULL from LSAN"),
        Column("drift_corrected", BOOL, "A response drift was divided out; NULL from LSAN"),
        Column(
            "status",
            INT,
            "Auto-Analysis status word",
            bits={
                **_STATUS_BITS,
                "8": "invalid flux",
                "9": "no spectral response",
                "10": "active detector",
                "11": "outside the nominal range",
                "15": "FPL in use",
                "24": "photocurrent too negative",
            },
        ),
        _GROUP,
        _SCAN,
        _DIRECTION,
        *_POSITION,
        MODE,
        Column("transmission", REAL, "Of the grating's profile at a Fabry-Perot's wavelength; 1 at its centre"),
        Column("mechanism_step", INT, "The same in ramps that repeat a position of the grating or Fabry-Perot"),
    ),
)

MINISCANS = Table(
    "lws_miniscans",
    "Fabry-Perot group, which is one setting of the grating, and detector",
    (
        _GROUP,
        DETECTOR,
        MODE,
        Column("fp_order", INT, "Order of the Fabry-Perot"),
        Column("grating_wavelength", DOUBLE, "Centre of the grating's profile by its position alone", "um"),
        Column("shift", REAL, "Of that centre, fitted from overlaps or skew; NULL if it was not", "um"),
        Column("shift_err", REAL, "Its error", "um"),
        Column("peak_transmission", REAL, "Highest transmission of the grating's profile that the scan reaches"),
        Column("side_orders", REAL, "Transmission of the neighbouring orders over that of its own, on average"),
        Column("useful", BOOL, "The transmission reaches 90% (section 6.14), within the detector's nominal range"),
        Column("profile_removed", BOOL, "Its fluxes were divided by the grating's profile"),
    ),
)


def _corrected(name: str, what: str, meaning: str) -> Table:
    """Has the rows of `lws_spd`, and stands in for its columns in all later steps."""
    kept = (column for column in _RAMP if column.name in CORRECTED)
    return Table(name, f"science ramp and detector, {what}", (ITK, DETECTOR, *kept, Column("corrected", BOOL, meaning)))


CORRECTED = ("photocurrent", "photocurrent_err", "valid", "status", "fit_rms")
# In the order in which they are applied.
CORRECTIONS = (
    _corrected("lws_quarter_second", "from the first quarter second where needed", "The ramp was cut"),
    _corrected("lws_strong_source", "after the strong source correction", "Eq. 5.6 was applied"),
    _corrected("lws_steady", "after the transient correction", "The transient was removed"),
)

TRANSIENTS = Table(
    "lws_transients",
    "detector whose forward and backward scans could be compared",
    (
        DETECTOR,
        Column("alpha", DOUBLE, "Exponent of eq. 6.3; NULL, like the next two, if no transient is seen"),
        Column("beta", DOUBLE, "Share of a step that the detector follows at once"),
        Column("e", DOUBLE, "E of eq. 6.3, for signals in units of their mean", "s"),
        Column("chi_square_before", DOUBLE, "Of forward against backward scans, per position"),
        Column("chi_square_after", DOUBLE, "Likewise with the fitted transient removed"),
        Column("corrected", BOOL, "The gain is significant, so the correction was applied"),
    ),
)

ON_GRID = Table(
    "lws_binned",
    "raster position: its scans and detectors as one spectrum",
    (
        *RASTER,
        *BINNED,
        *BINNED_PARTS,
    ),
)

TABLES = (
    SPD,
    IPD,
    GLITCHES,
    GLITCH_COUNTS,
    *CORRECTIONS,
    FLASHES,
    ILLUMINATORS,
    GROUPS,
    SCANS,
    TRANSIENTS,
    MINISCANS,
    AAR,
    ON_GRID,
)
