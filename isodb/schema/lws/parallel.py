"""Derived tables of LWS's parallel and serendipity modes (Gry et al. 2003, section 4.5)."""

from isodb.schema.columns import BOOL, DOUBLE, INT, LONG, REAL, TEXT, Column, Table
from isodb.schema.lws.instrument import FLUX_UNIT
from isodb.schema.lws.tables import DETECTOR, RASTER
from isodb.schema.maps import BRIGHTNESS, CELL, GRID
from isodb.schema.spectra import POSITION

UTK_PER_SECOND = 24

_WAVELENGTH = Column("wavelength", DOUBLE, "Wavelength at the grating's rest position", "um")
_POINTING = Column("pointing", INT, "Stable pointing within the observation, from 0; NULL between them")
_SKY = (*RASTER, *POSITION, Column("roll", DOUBLE, "Roll angle", "deg"))
_FLUX = (
    Column("flux", REAL, "Flux density of a point source on axis", FLUX_UNIT),
    Column("flux_err", REAL, "Its statistical error, from the scatter of the samples", FLUX_UNIT),
    Column("flux_sys_err", REAL, "Error from response and bandwidth; that of the dark is not published", FLUX_UNIT),
    *BRIGHTNESS,
)

RESPONSE_LINES = Table(
    "lws_response_lines",
    "half revolution and detector: the mission's mean response, where a parallel observation needs it. It has no `tdt`",
    (
        Column("half", INT, "1 before the handover, 2 after it"),
        DETECTOR,
        Column("orbit_phase", DOUBLE, "Phase at which the response is given"),
        Column("response", DOUBLE, "Response relative to the reference flash"),
        Column("response_err", DOUBLE, "Its scatter between revolutions"),
        Column("slope_per_hour", DOUBLE, "Change of the response", "1/h"),
        Column("slope_per_hour_err", DOUBLE, "Its scatter between revolutions", "1/h"),
        Column("n", INT, "Half revolutions averaged"),
    ),
)

SAMPLES = Table(
    "lws_parallel",
    "sample and detector of the parallel or serendipity mode (LPAA, LSAA)",
    (
        Column("utk", LONG, "Uniform time key, in 1/24 s"),
        Column("itk", LONG, "Instrument time key"),
        DETECTOR,
        Column("mode", TEXT, "parallel or serendipity"),
        _POINTING,
        *_SKY,
        _WAVELENGTH,
        *_FLUX,
        Column("valid", BOOL, "Neither flagged, masked nor a spike; if not, the fluxes are NULL"),
        Column("flags", INT, "PROCFLGS, whose bits are not published"),
        Column("response", REAL, "Response that was divided out; NULL for ESA's fluxes"),
        Column(
            "response_from",
            TEXT,
            "half revolution; mission slope, at the half revolution's level; mission; table; or esa",
        ),
    ),
)

POINTINGS = Table(
    "lws_pointings",
    "stable pointing and detector (LPAD)",
    (
        _POINTING,
        Column("utk", LONG, "Uniform time key of its first sample"),
        DETECTOR,
        *_SKY,
        _WAVELENGTH,
        *_FLUX,
        Column("n_samples", INT, "Samples averaged, after clipping"),
    ),
)

MAPS = Table(
    "lws_maps",
    "detector and cell of a parallel or serendipity map",
    (DETECTOR, _WAVELENGTH, *CELL, *BRIGHTNESS, Column("coverage", REAL, "Samples that fell on the cell"), *GRID),
)

TABLES = (RESPONSE_LINES, SAMPLES, POINTINGS, MAPS)
