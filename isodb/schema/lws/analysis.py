"""Averaged LWS spectra, their corrections and their lines. Sections are those of Gry et al. (2003)."""

from dataclasses import replace

from isodb.schema.columns import DOUBLE, INT, REAL, REALS, Column, Table
from isodb.schema.lines import FITTED_LINE, LINE, LINE_FLUX, LINE_SYSTEMATIC
from isodb.schema.lws.instrument import FLUX_UNIT
from isodb.schema.lws.tables import DETECTOR, MODE, RASTER
from isodb.schema.maps import BRIGHTNESS
from isodb.schema.problems import PROBLEMS
from isodb.schema.spectra import POSITION, SPECTRUM, TARGET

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

CHECKED = PART[:-1]
CHECKS = Table(
    "lws_checks",
    "position and detector: what its own data say against it, after the set's corrections",
    (
        *CHECKED,
        Column("fringe", REAL, "Relative amplitude of fringes; 0 if none are seen, NULL if the scan cannot tell"),
        Column("lag", REAL, "Difference of forward and backward scans beyond the noise, over the flux"),
        Column("change", REAL, "Likewise of early and late scans"),
        Column("mismatch", REAL, "Likewise of this detector and its neighbours"),
        Column("sag", REAL, "Share that bright ramps lose; NULL without raw files"),
        Column("saturated_share", REAL, "Share of the ramps that are saturated"),
        Column("response_err", REAL, "Relative error of the response"),
        Column("scale_err", REAL, "Relative error that the disagreements add to it"),
        PROBLEMS,
        Column("line_loss", REAL, "Share that lines lost to the detector's memory, where `lws_lines` makes up for it"),
        Column("line_err", REAL, "Relative error that the memory leaves in lines"),
        Column(
            "trail_misfit", REALS, "Chi-square of the directions without a trail, for time constants of 0.5 to 64 s"
        ),
        Column("trail", REALS, "For each: the amplitude of the memory's trail, times its weight"),
        Column("trail_weight", REALS, "That weight"),
    ),
)

SPECTRA = Table(
    "lws_spectra",
    "averaged point, with the set's corrections and on its grid",
    (
        *POINT,
        Column("flux_jy", REAL, "Flux density", "Jy"),
        Column("flux_err_jy", REAL, "Its statistical error", "Jy"),
        PROBLEMS,
    ),
)

EXTENDED = Table(
    "lws_extended", "point of `lws_spectra`, for a smooth extended source", (*PART, _WAVELENGTH, *BRIGHTNESS)
)

LINES = Table(
    "lws_lines",
    "listed line and sub-spectrum that spans it; also of ingested spectra, which have no `tdt`",
    (
        *PART,
        SPECTRUM,
        replace(TARGET, meaning="Target of an ingested spectrum"),
        *FITTED_LINE,
        LINE_SYSTEMATIC,
        Column("memory_loss", REAL, "Share of `flux` that the spectrum lacks, since the detector's memory took it"),
    ),
)

LINE_MAPS = Table(
    "lws_line_maps",
    "raster position and line that is detected at any, with its detectors combined",
    (
        *LINE,
        MODE,
        *RASTER,
        *(replace(column, meaning=column.meaning + "; from `cal_lws_raster`") for column in POSITION),
        *LINE_FLUX,
        Column("intensity", DOUBLE, "That flux for a smooth extended source (section 5.9.4)", "W cm-2 sr-1"),
        Column("intensity_err", DOUBLE, "Its statistical error", "W cm-2 sr-1"),
    ),
)

TABLES = (*STAGES, CHECKS, SPECTRA, EXTENDED, LINES, LINE_MAPS)
