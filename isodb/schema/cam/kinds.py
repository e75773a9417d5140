"""ISOCAM's calibration kinds. Sections and equations are those of Starck et al. (1999)."""

from dataclasses import replace
from typing import Any

from isodb.schema.cam.instrument import DETECTORS, LENSES, SIDE, SIGNAL_UNIT
from isodb.schema.columns import BOOL, DOUBLE, INT, TDT, TEXT, Column
from isodb.schema.kinds import Kind

POLYNOMIAL = ("1", "x", "y", "x^2", "x y", "y^2", "x^3", "x^2 y", "x y^2", "y^3")
# What the dark depends on, with the words for it and its unit.
DARK_VARIABLES = {
    "revolution": ("revolution", ""),
    "hours": ("time since perigee", "h"),
    "temperature": ("temperature", ""),
}

DETECTOR = Column("detector", TEXT, "LW or SW")
FILTER = Column("filter", TEXT, "Filter, such as LW2; the name of a CVF segment has CVF in it")
PFOV = Column("pfov", DOUBLE, "Lens: the side of a pixel on the sky", "arcsec")
X = Column("x", INT, "Column of the array, from 0")
Y = Column("y", INT, "Line of the array, from 0")

_LENS = Column("lens", TEXT, "Rest position of the lens wheel, left or right; NULL for both", optional=True)
_WAVELENGTH = Column("wavelength", DOUBLE, "Wavelength; the nearest is taken", "um")
_FLAT = Column("flat", DOUBLE, "Response to a uniform sky; NULL if unknown", optional=True)
_ON_ARRAY = ("x BETWEEN 0 AND 31", "y BETWEEN 0 AND 31")
_CHOICES: dict[str, tuple[object, ...]] = {"detector": DETECTORS, "lens": LENSES}


def _by_detector(name: str, title: str, key: tuple[Column, ...], *values: Column, **details: Any) -> Kind:
    columns = (DETECTOR, *key)
    names = tuple(column.name for column in columns)
    return Kind(name, title, (*columns, *values), names, choices=_CHOICES, part="detector", optional=True, **details)


def _images(name: str, title: str, key: tuple[Column, ...], *values: Column, **details: Any) -> Kind:
    grid = (("detector", *(column.name for column in key)), ("y",), ("x",))
    complete = {"y": tuple(range(SIDE)), "x": tuple(range(SIDE))}
    return _by_detector(name, title, (*key, Y, X), *values, grid=grid, complete=complete, **details)


def _flats(name: str, title: str, file: str, *key: Column) -> Kind:
    files = f"CCGLW{file} or CCGSW{file}"
    return _images(name, title, key, _FLAT, rules=("flat >= 0",), archive_file=files, readable=False)


KINDS = (
    _images(
        "cam_dark",
        "ISOCAM library darks",
        (Column("integration_time", DOUBLE, "Integration time", "s"),),
        Column("dark", DOUBLE, "Dark signal; NULL if unknown", SIGNAL_UNIT, optional=True),
        Column("dark_err", DOUBLE, "Its error", SIGNAL_UNIT, optional=True),
        archive_file="CCGLWDARK or CCGSWDARK",
        rules=("integration_time > 0",),
    ),
    _flats("cam_detector_flat", "ISOCAM detector flats", "DFLT", _WAVELENGTH),
    _flats("cam_optical_flat", "ISOCAM optical flats", "OFLT", PFOV, _LENS, _WAVELENGTH),
    _by_detector("cam_dead_pixels", "ISOCAM pixels that are never used", (Y, X), rules=_ON_ARRAY),
    Kind(
        "cam_crosstalk",
        "ISOCAM SW cross-talk: a measured line is the sum of coefficient times true line",
        (
            Column("line", INT, "Measured line, from 0"),
            Column("true_line", INT, "Line that it echoes"),
            Column("coefficient", DOUBLE, "Without a row, 1 for the line itself and 0 for others"),
        ),
        ("line", "true_line"),
        "CSCGCROSS",
        readable=False,
        rules=("line BETWEEN 0 AND 31", "true_line BETWEEN 0 AND 31", "line <> true_line OR coefficient > 0"),
        optional=True,
    ),
    Kind(
        "cam_transient",
        "ISOCAM LW transient model (eq. 19 and 20)",
        (
            Column("instant", DOUBLE, "r: the share of a step that is answered at once"),
            Column("alpha", DOUBLE, "Time constant times signal", "adu"),
        ),
        rules=("instant > 0.5 AND instant <= 1", "alpha > 0"),  # below 0.5, the inversion oscillates and grows
        optional=True,
    ),
    Kind(
        "cam_fouks_schubert",
        "ISOCAM LW memory by the model of Fouks and Schubert (Coulais & Abergel 2000)",
        (
            replace(Y, meaning="Line, from 0; NULL for all", optional=True),
            replace(X, meaning="Column, from 0; NULL for all", optional=True),
            Column("beta", DOUBLE, "The share of a step that is answered at once"),
            Column("lambda", DOUBLE, "Time constant times signal", "adu"),
            Column("beta_err", DOUBLE, "Error of beta", optional=True),
            Column("lambda_err", DOUBLE, "Error of lambda", "adu", optional=True),
        ),
        ("y", "x"),
        "CCGLWTRANS",
        readable=False,
        rules=("beta >= 0.3 AND beta <= 0.9", '"lambda" > 0', *_ON_ARRAY),
        optional=True,
    ),
    _images(
        "cam_dark_model",
        "ISOCAM darks in time: a polynomial for each pixel, taken in place of `cam_dark`",
        (Column("integration_time", DOUBLE, "Integration time", "s"),),
        Column("dark", DOUBLE, "Dark signal in the middle of all ranges; NULL if unknown", SIGNAL_UNIT, optional=True),
        *(
            column
            for name, (words, unit) in DARK_VARIABLES.items()
            for column in (
                Column(f"{name}_low", DOUBLE, f"Lowest {words} of the fit; NULL if unused", unit, optional=True),
                Column(f"{name}_high", DOUBLE, "The highest", unit, optional=True),
                *(
                    Column(f"{name}_{power}", DOUBLE, meaning, SIGNAL_UNIT, optional=True)
                    for power, meaning in ((1, "Coefficient of it, as -1 to 1 over that range"), (2, "Of its square"))
                ),
            )
        ),
        rules=("integration_time > 0", *(f"{name}_low < {name}_high" for name in DARK_VARIABLES)),
    ),
    Kind(
        "cam_psf",
        "ISOCAM beam before the pixels take it, in place of the telescope's diffraction pattern",
        (
            replace(_WAVELENGTH, meaning="Wavelength; the nearest is taken, and its radii scaled in proportion"),
            Column("radius", DOUBLE, "Radius", "arcsec"),
            Column("enclosed", DOUBLE, "Share of a point source's light within it"),
        ),
        ("wavelength", "radius"),
        rules=("wavelength > 0", "radius > 0", "enclosed >= 0 AND enclosed <= 1"),
        optional=True,
    ),
    Kind(
        "cam_stars",
        "ISOCAM stars of known position, which give an observation's astrometric offset",
        (TDT, Column("ra", DOUBLE, "Right ascension, J2000", "deg"), Column("dec", DOUBLE, "Declination", "deg")),
        ("tdt",),
        rules=('"dec" BETWEEN -90 AND 90',),
        optional=True,
        per_observation=True,
    ),
    Kind(
        "cam_filters",
        "ISOCAM filters",
        (
            FILTER,
            Column("wavelength", DOUBLE, "Reference wavelength; without it, the middle is taken", "um", optional=True),
            Column("wavelength_start", DOUBLE, "Start of the band", "um"),
            Column("wavelength_end", DOUBLE, "Its end", "um"),
        ),
        ("filter",),
        rules=("wavelength_start > 0", "wavelength_start < wavelength_end"),
        optional=True,
    ),
    Kind(
        "cam_sensitivity",
        "ISOCAM sensitivities, for spectra with constant lambda F_lambda",
        (
            FILTER,
            Column("wavelength", DOUBLE, "For a CVF; values between rows are interpolated", "um", optional=True),
            Column("sensitivity", DOUBLE, "Flat-fielded signal of 1 mJy", f"{SIGNAL_UNIT} mJy-1"),
        ),
        ("filter", "wavelength"),
        "CCGLWSPEC or CCGSWSPEC",
        readable=False,
        rules=("sensitivity > 0", "wavelength IS NOT NULL OR filter NOT ILIKE '%CVF%'"),
        optional=True,
    ),
    _by_detector(
        "cam_orientation",
        "ISOCAM arrays on the sky",
        (),
        Column("row_angle", DOUBLE, "Position angle towards which y grows, minus the roll", "deg"),
        Column("mirrored", BOOL, "With y to the north, x grows to the east"),
    ),
    _by_detector(
        "cam_distortion",
        "ISOCAM field distortion (eq. 23 and 24)",
        (PFOV, _LENS),
        Column("centre", DOUBLE, "x and y of the array's middle in these polynomials: 0, 15.5 or 16.5"),
        *(
            Column(f"{name}{n}", DOUBLE, f"Coefficient of {term} in the corrected {axis}, in pixels")
            for name, axis in ("ax", "by")
            for n, term in enumerate(POLYNOMIAL)
        ),
    ),
    Kind(
        "cam_polarisers",
        "ISOCAM polarisers",
        (
            Column("polariser", DOUBLE, "Angle of the axis that it passes, from +Y towards +Z", "deg"),
            Column("transmission", DOUBLE, "Of unpolarised light, relative to the open hole: 0.5 at best"),
            Column("efficiency", DOUBLE, "Polarisation of what it passes"),
        ),
        ("polariser",),
        rules=("transmission > 0 AND transmission <= 1", "efficiency > 0 AND efficiency <= 1"),
        optional=True,
    ),
    Kind(
        "cam_rejects",
        "ISOCAM data that the user rejects",
        (
            TDT,
            Column("first_frame", INT, "First frame; NULL from the start", optional=True),
            Column("last_frame", INT, "Last frame; NULL to the end", optional=True),
            replace(X, meaning="Column, from 0; NULL for all", optional=True),
            replace(Y, meaning="Line, from 0; NULL for all", optional=True),
            Column("reason", TEXT, "Why"),
        ),
        ("tdt", "first_frame", "last_frame", "x", "y", "reason"),
        rules=("first_frame >= 0", "last_frame >= coalesce(first_frame, 0)", *_ON_ARRAY),
        optional=True,
        per_observation=True,
    ),
)
