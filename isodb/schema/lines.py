"""What every table of fitted lines has, whichever instrument took the spectrum."""

from isodb.schema.columns import BOOL, DOUBLE, INT, TEXT, Column
from isodb.schema.problems import PROBLEMS

LINE_UNIT = "W cm-2"

LINE = (
    Column("species", TEXT, "Atom, ion or molecule; lines that cannot be told apart are joined by +"),
    Column("rest_wavelength", DOUBLE, "From the line list; the mean of joined lines", "um"),
)
LINE_FLUX = (
    Column("flux", DOUBLE, "Line flux, negative in absorption; given whether or not it is detected", LINE_UNIT),
    Column("flux_err", DOUBLE, "Its error, from the noise and from what is unknown of place and width", LINE_UNIT),
    Column("detected", BOOL, "The flux is significant"),
    Column(
        "upper_limit",
        DOUBLE,
        "Of a line that is not detected, at any velocity and width that the spectrum allows",
        LINE_UNIT,
    ),
)
LINE_SYSTEMATIC = Column(
    "flux_sys_err", DOUBLE, "Error from what the checks find, and for LWS from the response", LINE_UNIT
)
FITTED_LINE = (
    *LINE,
    Column("wavelength", DOUBLE, "Fitted heliocentric centre; NULL if the line is not detected", "um"),
    Column("wavelength_err", DOUBLE, "Its statistical error", "um"),
    Column("velocity", DOUBLE, "c (wavelength / rest_wavelength - 1)", "km/s"),
    Column("velocity_err", DOUBLE, "Its statistical error", "km/s"),
    *LINE_FLUX,
    Column("fwhm", DOUBLE, "Full width at half maximum, the instrument's included", "um"),
    Column("fwhm_err", DOUBLE, "Its error", "um"),
    Column("continuum", DOUBLE, "Flux density under the line", "W cm-2 um-1"),
    Column("continuum_slope", DOUBLE, "Its slope", "W cm-2 um-2"),
    Column("blend", TEXT, "Other listed lines within two widths; those that show are fitted with it"),
    Column("chi_square", DOUBLE, "Per degree of freedom; NULL for a spectrum without errors"),
    Column("n_points", INT, "Points fitted"),
    Column("detection_sigmas", DOUBLE, "Errors that the flux had to reach to be detected"),
    PROBLEMS,
)
