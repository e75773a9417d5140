"""Averaged LWS spectra, their corrections and their lines. Sections are those of Gry et al. (2003)."""

from dataclasses import replace

from isodb.schema.columns import BOOL, DOUBLE, INT, REAL, TEXT, Column, Table
from isodb.schema.lws import DETECTOR, FLUX_UNIT, MODE, RASTER
from isodb.schema.maps import BRIGHTNESS
from isodb.schema.spectra import POSITION, SPECTRUM, TARGET

LINE_UNIT = "W cm-2"

# Points that agree in these are one sub-spectrum.
PART = (*RASTER, MODE, DETECTOR, Column("direction", INT, "0 forward, 1 reverse; NULL for both together"))
_WAVELENGTH = Column("wavelength", DOUBLE, "Heliocentric wavelength", "um")
POINT = (
    *PART,
    _WAVELENGTH,
    Column("flux", REAL, "Flux density", FLUX_UNIT),
    Column("flux_err", REAL, "Its statistical error, 1 sigma", FLUX_UNIT),
    Column("flux_sys_err", REAL, "Error from dark and response, which averaging does not reduce", FLUX_UNIT),
    Column("resolution", REAL, "Width of the resolution element", "um"),
    Column("n_ramps", REAL, "Ramps averaged"),
)


def _stage(name: str, what: str, *columns: Column) -> Table:
    return Table(name, f"averaged point, {what}", (*POINT, *columns))


# In the order in which they are applied. Each starts from the last before it that was made.
STAGES = (
    _stage("lws_averaged", "as measured", Column("n_clipped", INT, "Ramps left out as outliers")),
    _stage("lws_on_off", "less the off position", Column("off_flux", REAL, "What was subtracted", FLUX_UNIT)),
    _stage(
        "lws_defringed",
        "without fringes",
        Column("fringe", REAL, "Relative fringe that was removed; 0 if none is seen, NULL if the scan cannot tell"),
        Column("period", REAL, "Period of the fringes; NULL if none was removed", "cm-1"),
    ),
    _stage(
        "lws_leak_free",
        "without the near-infrared leak",
        Column("leak", REAL, "What was subtracted; 0 if none is seen, NULL if the scan cannot tell", FLUX_UNIT),
    ),
    _stage("lws_on_axis", "as if the source had been on axis", Column("beam", REAL, "Beam profile divided out")),
    _stage("lws_scaled", "with the detectors joined", Column("factor", REAL, "What the detector was multiplied by")),
)

SPECTRA = Table(
    "lws_spectra",
    "averaged point, with the set's corrections and on its grid",
    (*POINT, Column("flux_jy", REAL, "Flux density", "Jy"), Column("flux_err_jy", REAL, "Its statistical error", "Jy")),
)

EXTENDED = Table(
    "lws_extended", "point of `lws_spectra`, for a smooth extended source", (*PART, _WAVELENGTH, *BRIGHTNESS)
)

_LINE = (
    Column("species", TEXT, "Atom, ion or molecule; lines that cannot be told apart are joined by +"),
    Column("rest_wavelength", DOUBLE, "From the line list; the mean of joined lines", "um"),
)
_FLUX = (
    Column("flux", DOUBLE, "Line flux, negative in absorption; given whether or not it is detected", LINE_UNIT),
    Column("flux_err", DOUBLE, "Its statistical error", LINE_UNIT),
    Column("detected", BOOL, "The flux is significant"),
    Column("upper_limit", DOUBLE, "Of a line at the expected velocity that is not detected", LINE_UNIT),
)

LINES = Table(
    "lws_lines",
    "listed line and sub-spectrum that spans it; also of ingested spectra, which have no `tdt`",
    (
        *PART,
        SPECTRUM,
        replace(TARGET, meaning="Target of an ingested spectrum"),
        *_LINE,
        replace(_WAVELENGTH, meaning="Fitted heliocentric centre; NULL if the line is not detected"),
        Column("wavelength_err", DOUBLE, "Its statistical error", "um"),
        Column("velocity", DOUBLE, "c (wavelength / rest_wavelength - 1)", "km/s"),
        Column("velocity_err", DOUBLE, "Its statistical error", "km/s"),
        *_FLUX,
        Column("fwhm", DOUBLE, "Full width at half maximum, the instrument's included", "um"),
        Column("fwhm_err", DOUBLE, "Its error; NULL if it was held", "um"),
        Column("continuum", DOUBLE, "Flux density under the line", FLUX_UNIT),
        Column("continuum_slope", DOUBLE, "Its slope", "W cm-2 um-2"),
        Column("blend", TEXT, "Other listed lines within two widths, which were fitted with it"),
        Column("chi_square", DOUBLE, "Per degree of freedom; NULL for a spectrum without errors"),
        Column("n_points", INT, "Points fitted"),
    ),
)

LINE_MAPS = Table(
    "lws_line_maps",
    "raster position and line that is detected at any, with its detectors combined",
    (
        *_LINE,
        MODE,
        *RASTER,
        *(replace(column, meaning=column.meaning + "; from `cal_lws_raster`") for column in POSITION),
        *_FLUX,
        Column("intensity", DOUBLE, "That flux for a smooth extended source (section 5.9.4)", "W cm-2 sr-1"),
        Column("intensity_err", DOUBLE, "Its statistical error", "W cm-2 sr-1"),
    ),
)

TABLES = (*STAGES, SPECTRA, EXTENDED, LINES, LINE_MAPS)
