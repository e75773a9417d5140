"""Derived tables and calibration of ISOPHOT's P32 maps. Sections are those of Tuffs & Gabriel (2003)."""

from dataclasses import replace
from enum import IntFlag

from isodb.schema.columns import BOOL, DOUBLE, DOUBLES, INT, LONG, REAL, TEXT, Column, Table
from isodb.schema.kinds import Kind
from isodb.schema.pht.instrument import ARRAYS, CORRECTIONS
from isodb.schema.pht.p32_model import NAMES
from isodb.schema.pht.tables import DETECTOR, MEASUREMENT, PIXEL, RASTER


class Sample(IntFlag):
    """The bits of `p32_timeline.status`."""

    OUT_OF_RANGE = 1 << 0
    MASKED = 1 << 1
    SPIKE = 1 << 2
    TAIL = 1 << 3
    CHOPPER_MOVING = 1 << 4
    UNKNOWN_GAIN = 1 << 5


class Solved(IntFlag):
    """The bits of `p32_solution.status`."""

    SLEW = 1 << 0
    NO_SIGNAL = 1 << 1
    NO_SOLUTION = 1 << 2
    BOUNDED = 1 << 3
    AFTER_PEAK = 1 << 4
    NOT_CONVERGED = 1 << 5
    POOR_FIT = 1 << 6
    SATURATED = 1 << 7


def _status(flags: type[IntFlag]) -> Column:
    bits = {str(bit): name.lower().replace("_", " ") for bit, name in enumerate(flags.__members__)}
    return Column("status", INT, "Status word", bits=bits)


_PLATEAU = Column("plateau", INT, "Chopper plateau, from 0; those lost in gaps count too")
_SLOT = Column("slot", INT, "Read-out within the plateau, from 0")
_SEGMENT = Column("segment", INT, "Part of the timeline that was solved by itself, from 0")

PLATEAUS = Table(
    "p32_plateaus",
    "chopper plateau of a P32 map, whether or not its read-outs arrived",
    (
        MEASUREMENT,
        DETECTOR,
        _PLATEAU,
        Column("itk", LONG, "Time key of its first read-out"),
        Column("interval", DOUBLE, "Time between read-outs", "s"),
        Column("n_slots", INT, "Read-outs that it lasts"),
        Column("n_readouts", INT, "Those that arrived"),
        Column("n_rephased", INT, "Those whose recorded chopper step was wrong"),
        Column("chopper_step", INT, "Chopper position, from 1"),
        Column("chopper_offset", DOUBLE, "Chopper throw along +Y", "arcsec"),
        *RASTER,
        Column("pointing", INT, "Fine pointing, from 0; on a slew, the next"),
        Column("on_target", BOOL, "The spacecraft stayed on that pointing throughout"),
        Column("y", DOUBLE, "Where the array's centre looked, along +Y from the map's reference", "arcsec"),
        Column("z", DOUBLE, "Likewise along +Z", "arcsec"),
        Column("direction", INT, "Number of that direction on the natural grid; on a slew, of the nearest"),
        Column("reference_ra", DOUBLE, "Right ascension of the reference", "deg"),
        Column("reference_dec", DOUBLE, "Its declination", "deg"),
        Column("roll", DOUBLE, "Position angle of +Z, east of north", "deg"),
        Column("orbit_phase", DOUBLE, "Orbital phase"),
        CORRECTIONS,
        Column("slipped", BOOL, "The chopper's rhythm changed here for good, and its records were followed"),
    ),
)

TIMELINE = Table(
    "p32_timeline",
    "pair of read-outs and pixel: the signal timeline (4.1)",
    (
        MEASUREMENT,
        PIXEL,
        _PLATEAU,
        _SLOT,
        Column("itk", LONG, "Time key of the later read-out"),
        Column("signal", REAL, "Their gradient, corrected for dark, reset interval and place in the ramp", "V/s"),
        Column("signal_err", REAL, "Scatter of the plateau's signals; neighbours are anticorrelated", "V/s"),
        Column("valid", BOOL, "The signal can be used"),
        _status(Sample),
    ),
)

MODEL = Table(
    "p32_model",
    "read-out and pixel of a P32 map, in gaps too",
    (MEASUREMENT, PIXEL, _PLATEAU, _SLOT, Column("model", REAL, "Response to the solved sky", "V/s")),
)

SOLUTION = Table(
    "p32_solution",
    "chopper plateau and pixel (4.2)",
    (
        MEASUREMENT,
        PIXEL,
        _PLATEAU,
        _SEGMENT,
        Column("signal", REAL, "Mean signal, as observed", "V/s"),
        Column("signal_err", REAL, "Its error, from the read noise", "V/s"),
        Column("illumination", REAL, "The illumination that this plateau alone gives", "V/s"),
        Column("illumination_err", REAL, "Its error, from the read noise", "V/s"),
        Column("trial", REAL, "The illumination by the trial map, from all views of the direction", "V/s"),
        Column("gain", REAL, "Illumination per unit of the trial map: vignetting, and the responsivity's drift"),
        Column("exposure", REAL, "Time of the valid signals", "s"),
        Column("valid", BOOL, "The illumination goes into the map"),
        _status(Solved),
        Column("model_err", REAL, "Change of `trial` for one error of the detector's parameters, with its sign", "V/s"),
    ),
)

FITS = Table(
    "p32_fits",
    "pixel and segment of a P32 map's solution",
    (
        MEASUREMENT,
        DETECTOR,
        PIXEL,
        _SEGMENT,
        Column("iterations", INT, "Major iterations"),
        Column("converged", BOOL, "The trial map stopped changing"),
        Column("chi_square", DOUBLE, "Of the model against the signals on target, per signal"),
        Column("plateau_chi_square", DOUBLE, "Likewise of the plateaus' means, which is far more sensitive"),
        Column("slow_start", DOUBLE, "Slow signal at the start, S1p", "V/s"),
        Column("fast_start", DOUBLE, "Fast signal at the start, S2p", "V/s"),
        Column("adapted", BOOL, "The timeline called for other parameters than the set's, and was solved with them"),
        Column("parameters", DOUBLES, "Those used: beta10 to tau22, with tau12 times its sign; hook; ln hook_seconds"),
        Column(
            "fcs_preference",
            DOUBLE,
            "Chi-square of the pixel's FCS exposures for a `tau12_sign` of -1, less that for 1",
        ),
        Column(
            "favoured_sign", INT, "The `tau12_sign` that all pixels' FCS exposures favour; NULL if they do not tell"
        ),
    ),
)

TABLES = (PLATEAUS, TIMELINE, MODEL, SOLUTION, FITS)

PARAMETERS = Kind(
    "p32_transients",
    "Transient response of PHT-C's pixels (eq. 6 to 9)",
    (
        replace(DETECTOR, meaning="C100 or C200"),
        PIXEL,
        *(Column(name, DOUBLE, f"{name}, for illuminations in V/s and times in s") for name in NAMES),
        Column("tau12_sign", INT, "1 takes eq. 7 and tau12 as printed; -1 lets tau1 fall with the illumination"),
        Column("method", TEXT, "How the row was fitted", optional=True),
        Column(
            "chi_square_before",
            DOUBLE,
            "Reduced chi-square before that fit, of data that it did not use",
            optional=True,
        ),
        Column("chi_square", DOUBLE, "And after it", optional=True),
        Column(
            "hook", DOUBLE, "Overshoot, as a share of each step, that the paper lacks; empty for none", optional=True
        ),
        Column("hook_seconds", DOUBLE, "Its time constant; empty for 2 s", "s", optional=True),
    ),
    ("detector", "pixel"),
    choices={"detector": ARRAYS, "tau12_sign": (1, -1)},
    rules=("pixel BETWEEN 1 AND CASE detector WHEN 'C100' THEN 9 ELSE 4 END", "coalesce(hook_seconds, 1) > 0"),
    optional=True,
    part="detector",
)
