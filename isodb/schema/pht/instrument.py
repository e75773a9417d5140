"""ISOPHOT's detectors and filters, and the bits of its status words."""

from enum import IntFlag

from isodb.schema.columns import INT, Column

PIXELS = {"P1": 1, "P2": 1, "P3": 1, "C100": 9, "C200": 4, "S": 128}
PHOTOMETERS = ("P1", "P2", "P3")
ARRAYS = ("C100", "C200")
ARRAY_SIDES = {"C100": 135.5, "C200": 181.4}  # arcsec, over all pixels and the gaps between them
S_PIXELS = 64  # of SS, which SL follows
ITK_PER_SECOND = 2**14
BEAMS = ("sky", "fcs1", "fcs2", "dark")

# Reference wavelengths in um (ISO Handbook IV, app. A). Those of PHT-P are in the order of their wheel.
FILTERS = {
    "P1": {
        "P_3.29": 3.3,
        "P_3.6": 3.6,
        "P_4.85": 4.8,
        "P_7.3": 7.3,
        "P_7.7": 7.7,
        "P_10": 10.0,
        "P_11.3": 11.3,
        "P_12.8": 12.8,
        "P_16": 15.0,
        "P_11.5": 12.0,
    },
    "P2": {"P_20": 20.0, "P_25": 25.0},
    "P3": {"P_60": 60.0, "P_100": 100.0},
    "C100": {"C_50": 70.0, "C_60": 60.0, "C_70": 80.0, "C_90": 90.0, "C_100": 100.0, "C_105": 105.0},
    "C200": {"C_120": 120.0, "C_135": 150.0, "C_160": 170.0, "C_180": 180.0, "C_200": 200.0},
}
FILTER_NAMES = tuple(name for own in FILTERS.values() for name in own)


class Status(IntFlag):
    """The bits of the column `status`: what is wrong with a value."""

    TWO_READOUTS = 1 << 0
    NO_SLOPE = 1 << 1
    OFF_TARGET = 1 << 2
    SATURATED = 1 << 3
    GLITCH = 1 << 4
    SIGNAL_GLITCH = 1 << 5
    UNSTABLE = 1 << 6
    MASKED = 1 << 7
    ONE_SIGNAL = 1 << 8
    NO_SIGNAL = 1 << 9
    EXTRAPOLATED = 1 << 10
    DRIFTING = 1 << 11
    REPLACED = 1 << 12
    INCOMPLETE = 1 << 13
    POOR_FIT = 1 << 14
    MANY_GLITCHES = 1 << 15


class Correction(IntFlag):
    """The bits of the column `corrections`: what has been done to a value."""

    LINEARITY = 1 << 0
    RAMP_DEGLITCH = 1 << 1
    TWO_THRESHOLD = 1 << 2
    RESET_INTERVAL = 1 << 3
    SIGNAL_DEGLITCH = 1 << 4
    DARK = 1 << 5
    SIGNAL_LINEARITY = 1 << 6
    STABILITY = 1 << 7
    DRIFT_MODEL = 1 << 8
    VIGNETTING = 1 << 9
    BACKGROUND = 1 << 10
    CHOPPING_LOSS = 1 << 11
    STRAYLIGHT = 1 << 12
    FILTER_FLAT = 1 << 13
    FLAT_FIELD = 1 << 14
    COLOUR = 1 << 15
    TRANSIENT = 1 << 16


_MEANINGS = (
    "two read-outs, so the error is a guess",
    "fewer than two read-outs",
    "off target",
    "read-outs out of range",
    "glitch among the read-outs",
    "glitch among the signals",
    "before the stable part",
    "masked",
    "only one signal",
    "no valid signal",
    "beyond the end of a calibration table",
    "still drifting",
    "a pixel was replaced",
    "the circle on a map has gaps, or is too small",
    "the transient model fits poorly",
    "PHT-S had so many glitches that their tails raise the signal",
)
STATUS = Column("status", INT, "Status word", bits={str(bit): meaning for bit, meaning in enumerate(_MEANINGS)})
CORRECTIONS = Column(
    "corrections",
    INT,
    "Corrections that have been applied",
    bits={str(bit): name.lower().replace("_", " ") for bit, name in enumerate(Correction.__members__)},
)
