"""The names by which a result says that it may be wrong."""

from collections.abc import Iterable, Mapping
from enum import StrEnum

from isodb.schema.columns import TEXT, Column


class Problem(StrEnum):
    """One reason to doubt a result. `MEANINGS` explains each."""

    BACKGROUND_INCLUDED = "background_included"
    BLEND = "blend"
    BROAD = "broad"
    CHOPPER = "chopper"
    CROWDED = "crowded"
    DEAD_PIXELS = "dead_pixels"
    DISAGREEMENT = "disagreement"
    DISPLACED = "displaced"
    DRIFTING = "drifting"
    EXTENDED = "extended"
    EXTENDED_OR_OFF_AXIS = "extended_or_off_axis"
    EXTRAPOLATED = "extrapolated"
    FEW_DATA = "few_data"
    FRINGES = "fringes"
    GLITCHES = "glitches"
    GRATING_PROFILE = "grating_profile"
    INCOMPLETE = "incomplete"
    LEAK = "leak"
    MISMATCH = "mismatch"
    NEGATIVE = "negative"
    NOT_VALIDATED = "not_validated"
    OFF_CENTRE = "off_centre"
    OUTDATED = "outdated"
    POOR_FIT = "poor_fit"
    SATURATED = "saturated"
    STRONG_SOURCE = "strong_source"
    TRANSIENTS = "transients"
    UNCERTAIN_VELOCITY = "uncertain_velocity"
    UNDERSAMPLED = "undersampled"
    UNIDENTIFIED = "unidentified"
    UNKNOWN_START = "unknown_start"
    UNSTABLE = "unstable"
    # These were released as phrases of `quality_summary`, and keep their blanks.
    ATTITUDE_ERROR = "attitude error"
    DEAD_DETECTOR = "detector without data"
    FAILED = "failed at"
    FLAT = "flat"
    PROFILE_LEFT_IN = "grating profile left in"
    NO_CLOSED_FLASH = "no closed flash"
    NO_SPECTRUM = "no spectrum"
    ONE_FLASH = "response from one flash"
    TELEMETRY_GAPS = "telemetry gaps"
    WARM_DETECTORS = "warm detectors"
    ARTEFACT = "artefact"
    NO_DRIFT_CORRECTION = "no_drift_correction"


_USE_RECOMMENDED = "Process with the set `recommended`, or one that builds on it"

# What each means, and what to do about it.
MEANINGS = {
    Problem.BACKGROUND_INCLUDED: ("The flux is that of source and sky together", "Subtract an off position"),
    Problem.BLEND: ("The flux is that of several lines that cannot be told apart", "Use it as their sum"),
    Problem.BROAD: (
        "The line is far wider than the source's others, or than 2,000 km/s, and may be a band of dust or damaged",
        "Look at the plot of lines",
    ),
    Problem.CHOPPER: ("The chopper's records disagree with its expected course", "Look at the plot of the timeline"),
    Problem.CROWDED: ("A neighbour adds to the flux", "Look at the map"),
    Problem.DEAD_PIXELS: ("Dead or masked pixels took part of the source's light", "Use the fitted flux"),
    Problem.DISAGREEMENT: (
        "Parts of the data that should agree do not: pixels, pointings, sweeps or directions",
        "Look at the plot of the timeline, and mask what is bad",
    ),
    Problem.EXTENDED: ("A point source does not describe the data", "Use the flux in an aperture, or the map"),
    Problem.EXTENDED_OR_OFF_AXIS: (
        "LWS's fringes were removed, but they show that the source is extended, or off the axis and so too faint",
        "Give its distance from the axis in `lws_offsets`, or set `lws_extended.apply`",
    ),
    Problem.FEW_DATA: ("Too few read-outs or pointings remain to check the flux", "Compare with another observation"),
    Problem.GLITCHES: ("Particle hits, or their tails, may remain in the flux", "Look at the timeline, and mask them"),
    Problem.OFF_CENTRE: ("The source lies too far from where the detector looked", "Look at the map"),
    Problem.UNKNOWN_START: (
        "The measurement is too short to tell what the detector saw before it",
        "Compare with a longer one",
    ),
    Problem.DRIFTING: ("The detector had not settled", "Try a drift model, in `pht_scp.drift_model`"),
    Problem.EXTRAPOLATED: (
        "The spectrum covers under 75% of the band, or the signal lies beyond a calibration table",
        "Read `coverage` in `synthetic_photometry`, or extend the table",
    ),
    Problem.GRATING_PROFILE: (
        "An L03 still has the grating's profile in it, so that fluxes are too low and lines distorted",
        "Start from LSPD or raw files, with the set `recommended` or one that builds on it",
    ),
    Problem.INCOMPLETE: ("The circle on a map has gaps, or is too small", "Choose another `pht_maps.radius`"),
    Problem.NOT_VALIDATED: ("ESA did not validate this mode in the file's pipeline version", "Fetch the final product"),
    Problem.OUTDATED: (
        "The result no longer follows from the archive's files, masks, calibration or release",
        "Run `isodb process`",
    ),
    Problem.POOR_FIT: ("The model does not describe the data", "Look at the plot of the timeline"),
    Problem.UNDERSAMPLED: (
        "The steps of a spectrum or a raster are too coarse for the result",
        "Use finer steps, or a fitted flux",
    ),
    Problem.DISPLACED: (
        "A line of no name lies beside the place where this one is expected, and may be this one",
        "Give the source's velocity in `lws_velocities`",
    ),
    Problem.FRINGES: (
        "The spectrum has fringes, as of an extended or off-axis source in LWS",
        "For LWS, process with the set `recommended`, or one that builds on it",
    ),
    Problem.LEAK: ("Near-infrared light has leaked into the spectrum, as broad features", _USE_RECOMMENDED),
    Problem.MISMATCH: (
        "LWS's detectors or SWS's bands disagree, as for an extended or off-axis source",
        "Look at the spectrum; `lws_scale` joins those of LWS",
    ),
    Problem.NEGATIVE: (
        "The flux lies far under zero; for a line, in a species that cannot absorb",
        "Look at the spectrum, at the darks, and at the off position",
    ),
    Problem.SATURATED: ("Read-outs were saturated, and the brightest parts are lost", "Take the flux as a lower limit"),
    Problem.STRONG_SOURCE: (
        "The source is so bright that the ramps sag, and fluxes are too low",
        "Start from raw files with the set `recommended`, and derive `lws_nonlinearity`",
    ),
    Problem.TRANSIENTS: ("Forward and backward scans differ, since the detector lags", _USE_RECOMMENDED),
    Problem.UNCERTAIN_VELOCITY: (
        "Another velocity, and so another name for the line, explains the spectrum nearly as well",
        "Give the velocity in `lws_velocities`",
    ),
    Problem.UNIDENTIFIED: ("A strong line matches none of the list", "Give the velocity, or add it to `lws_line_list`"),
    Problem.UNSTABLE: (
        "Early and late scans differ by over 10%; or an ISOCAM source changes, or stays in its pixels as a hit does",
        "Look at the plot `drift`, and mask what is bad",
    ),
    Problem.ATTITUDE_ERROR: (
        "The satellite did not acquire the target, or lost it",
        "Compare with another observation",
    ),
    Problem.DEAD_DETECTOR: ("A detector has no valid point", "Look at its photocurrents, and at the masks"),
    Problem.FAILED: ("Processing stopped at the step that is named next", "Read the cause in `isodb status`"),
    Problem.FLAT: ("A detector gave one value throughout", "Mask it"),
    Problem.PROFILE_LEFT_IN: ("The observation's results have the problem grating_profile", _USE_RECOMMENDED),
    Problem.NO_CLOSED_FLASH: (
        "No dark was measured, so the fixed one was taken",
        "Trust faint fluxes no further than their errors",
    ),
    Problem.NO_SPECTRUM: ("No point is valid", "Look at the failures and the masks"),
    Problem.ONE_FLASH: ("The response was not measured on both sides of the scans", "Try `lws_groups.drift`"),
    Problem.TELEMETRY_GAPS: ("Ramps were lost within scans", "Read `n_ramps` of the points that matter"),
    Problem.WARM_DETECTORS: ("The Handbook lists the observation as taken with warm detectors", "See its section 6.8"),
    Problem.ARTEFACT: (
        "The line is the false one that LWS's detector SW2 shows at 57.16 um",
        "Do not use it, unless SW3 shows it too",
    ),
    Problem.NO_DRIFT_CORRECTION: (
        "The LSAN of an L01 or L03 says that the drift of the response was not removed",
        "Start from LSPD or raw files, in a set that has their calibration",
    ),
}

PROBLEMS = Column("problems", TEXT, "Why the value may be wrong, by the names in the view `problem_names`; else NULL")


def listed(problems: Iterable[Problem]) -> str | None:
    """The value of a column `problems`."""
    return ", ".join(sorted(set(problems))) or None


def named(problems: str | None) -> set[Problem]:
    """The inverse of `listed`."""
    return set(map(Problem, problems.split(", "))) if problems else set()


def seen(signs: Mapping[Problem, object]) -> set[Problem]:
    """The problems whose signs are true."""
    return {problem for problem, is_seen in signs.items() if is_seen}
