"""Derived tables of the Short Wavelength Spectrometer (Leech et al. 2003, ISO Handbook V)."""

from dataclasses import replace

from isodb.schema.columns import BOOL, DOUBLE, INT, LONG, REAL, TEXT, Column, Table
from isodb.schema.lines import FITTED_LINE, LINE_SYSTEMATIC
from isodb.schema.problems import PROBLEMS
from isodb.schema.spectra import BINNED, BINNED_PARTS

_BAND = Column("band", TEXT, "1A to 4 for the gratings, 5A to 6 for the Fabry-Perots; NULL if the file does not tell")
_WAVELENGTH = Column("wavelength", DOUBLE, "Heliocentric wavelength", "um")
_NOMINAL = Column("nominal", BOOL, "Within the band's own range; beyond it, the neighbouring band is the better one")

AAR = Table(
    "sws_aar",
    "point of ESA's SWS spectrum (SWAA)",
    (
        Column("itk", LONG, "Instrument time key, in 1/24 s"),
        Column("detector", INT, "1 to 48 for the gratings, 49 to 52 for the Fabry-Perots"),
        _BAND,
        _WAVELENGTH,
        Column("flux_jy", REAL, "Flux density; NULL where not valid", "Jy"),
        Column("flux_err_jy", REAL, "The file's own error, if it is a flux density", "Jy"),
        Column("valid", BOOL, "Neither flagged nor masked, and taken on the sky"),
        _NOMINAL,
        Column("direction", INT, "1 for falling wavelength, -1 for rising, 0 after averaging"),
        Column("line", INT, "Band, line or range of the observation"),
        Column(
            "flag",
            INT,
            "SWAAFLAG",
            bits={
                "0-1": "glitches",
                "2": "some samples out of limits",
                "3": "all samples out of limits",
                "4": "no data",
                "5-7": "grating order; 7 for several",
                "9-10": "gain",
                "30": "masked in ISAP",
            },
        ),
    ),
)

SPECTRA = Table(
    "sws_spectra",
    "averaged point of an SWS band",
    (
        _BAND,
        _WAVELENGTH,
        Column("flux_jy", REAL, "Flux density", "Jy"),
        Column("flux_err_jy", REAL, "Its statistical error, 1 sigma", "Jy"),
        Column("flux_sys_err_jy", REAL, "From the detectors' disagreement, or an atlas's normalisation", "Jy"),
        Column("n_points", INT, "Points averaged"),
        Column("nominal", BOOL, "Part of the final spectrum: within the band's own range, or where no other has data"),
        PROBLEMS,
    ),
)

CHECKS = Table(
    "sws_checks",
    "band of an SWS spectrum: what its own data say against it",
    (
        replace(_BAND, meaning="In a spectrum that comes joined, it is told by the wavelength"),
        Column("start", DOUBLE, "Its first point", "um"),
        Column("stop", DOUBLE, "Its last", "um"),
        Column("mismatch", REAL, "The larger step to its neighbours beyond the noise, over the flux"),
        Column("fringe", REAL, "Relative amplitude of fringes; 0 if none are seen, NULL if the band cannot tell"),
        Column("lag", REAL, "Difference of up and down scans, or early and late, beyond the noise and over the flux"),
        Column("scale_err", REAL, "Relative error that steps and scans leave in its scale"),
        PROBLEMS,
    ),
)

ON_GRID = Table("sws_binned", "SWS observation: its grating bands as one spectrum", (*BINNED, *BINNED_PARTS))
LINES = Table("sws_lines", "listed line that an SWS band spans", (_BAND, *FITTED_LINE, LINE_SYSTEMATIC))

TABLES = (AAR, SPECTRA, CHECKS, ON_GRID, LINES)
