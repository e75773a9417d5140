"""The steps of the ISOPHOT chain. Sections are those of the PIA User Manual, version 9.0."""

from dataclasses import replace
from typing import Any

from isodb.pipeline.step import Observation, Parameter, Parameters, Step, linked
from isodb.schema.pht_kinds import SPECTRUM_SHAPES

PRODUCTS = ("pper", "p1er", "p2er", "p2es", "pser")
HEADERS = ("phtv", "irph", *PRODUCTS, "iiph")  # in the order in which their keywords count
_RAW = tuple(f"raw_{code}" for code in PRODUCTS)
_KEYWORDS = tuple(f"headers_{code}" for code in HEADERS)
_PHASE = ("orbit_phase", "start_utc", "itk_zero_utc")


def _from_archive(observation: Observation, tables: frozenset[str], parameters: Parameters) -> bool:
    return "raw_phtv" not in tables and not tables.isdisjoint(_RAW)


def _has_readouts(observation: Observation, tables: frozenset[str], parameters: Parameters) -> bool:
    return not tables.isdisjoint(("raw_phtv", "pht_readouts"))


def _step(name: str, function: str, inputs: tuple[str, ...], *outputs: str, kinds: str = "", **details: Any) -> Step:
    """Which `kinds` are needed depends on the detector and the mode. A step applies once its inputs are there."""

    def has_inputs(observation: Observation, tables: frozenset[str], parameters: Parameters) -> bool:
        return tables.issuperset(inputs)

    asked = tuple(f"pht_{kind}" for kind in kinds.split())
    usual: dict[str, Any] = {"version": 1, "applies": has_inputs, "calibrations_if_asked": asked}
    details = usual | details
    return Step(name, instrument="PHT", function=f"{__name__}.{function}", inputs=inputs, outputs=outputs, **details)


_WEIGHTED = Parameter(True, "Weight means of 15 values or more by their errors (5.6)")
_DARK = Parameter("orbit", "Dark signal by orbital phase, or one for all phases", ("orbit", "simple", "none"))
_PIXELS = {
    f"{name.lower()}_without": Parameter("", f"Pixels of {name} to leave out, such as '1, 2'")
    for name in ("C100", "C200")
}


def _background(default: bool) -> dict[str, Parameter]:
    return {
        "background": Parameter(default, "Subtract a chopped measurement's own background here, unless that is done"),
        "background_step": Parameter(0, "Chopper step of that background; 0 interpolates the neighbours", minimum=0),
        "chopping_loss": Parameter(True, "Restore what chopping takes from the difference"),
        "weighted": _WEIGHTED,
    }


_RAMPS = {
    "linearity": Parameter(True, "Correct the ramps' non-linearity, unless the keyword PR_LINE says that it is done"),
    "leading_readouts": Parameter(-1, "Read-outs dropped after a reset; -1 takes `cal_pht_selection`", minimum=-1),
    "destructive_readout": Parameter(False, "Use the destructive read-out"),
    "minimum_volts": Parameter(-1.2, "Lowest usable read-out (MINVOLT)"),
    "maximum_volts": Parameter(1.1, "Highest usable read-out (MAXVOLT)"),
    "deglitch": Parameter("two_threshold", "Deglitcher of read-outs", ("two_threshold", "ramp", "both", "none")),
    "ramp_fewest": Parameter(8, "ramp: read-outs that it needs (MINP)", minimum=4),
    "ramp_sigmas": Parameter(5.0, "ramp: deviations that make a glitch (FSIG)", minimum=1),
    "ramp_iterations": Parameter(2, "ramp: passes (ITER)", minimum=1),
    "median_width": Parameter(31, "two_threshold: differences in the running median (PR_MEDW)", minimum=3),
    "main_sigmas": Parameter(4.0, "two_threshold: deviations that make a glitch (PR_THR1)", minimum=1),
    "tail_sigmas": Parameter(1.0, "two_threshold: deviations within which its tail ends (PR_THR2)", minimum=0),
    "iterations": Parameter(3, "two_threshold: passes (PR_ITER)", minimum=1),
    "order": Parameter(1, "Order of the polynomial, up to 3; the calibration holds for 1 only (PR_NDEG)", minimum=1),
    "subdivide": Parameter(0, "Read-outs of a pseudo-ramp; 0 keeps the ramps whole (PR_SEPAR)", minimum=0),
    "chopped": Parameter("pattern", "How PHT-P and PHT-C are reduced when they chop on the sky", ("pattern", "ramps")),
    "pattern_ramps": Parameter(4, "Logical ramps of a pattern on the source, and as many off it", minimum=1),
    "source_step": Parameter(0, "Chopper step on the source; 0 is the second of two, or the central one", minimum=0),
}
_SRD = {
    "reset_interval": Parameter(True, "Normalise to a reset interval of 1/4 s"),
    "deglitch": Parameter(True, "Reject signals that stand out from their neighbours"),
    "glitch_width": Parameter(20, "Signals in a region (NSIG)", minimum=5),
    "glitch_sigmas": Parameter(3.0, "Deviations that make a signal suspicious (SIGMA)", minimum=1),
    "glitch_jump": Parameter(1, "Signals by which the region moves (NJUMP)", minimum=1),
    "glitch_strikes": Parameter(2, "Suspicions that reject a signal (NFLAG)", minimum=1),
    "dark": _DARK,
    "dark_sampling": Parameter(
        "signal", "What one value of that dark holds for", ("signal", "raster_point", "measurement", "observation")
    ),
    "signal_linearity": Parameter(True, "Linearise the signals of patterns; others wait for `pht_scp`"),
    "stability": Parameter(True, "Reject signals before the stable part; the report is made in any case"),
    "confidence": Parameter(0.95, "Confidence, below 1, that a trend needs (DCLV)", minimum=0.5),
    "divisions": Parameter(1, "A trend drops the first 1 / 2^divisions of the signals (DINT)", minimum=1),
    "fewest": Parameter(10, "Signals that the test needs, and leaves (DMNP)", minimum=4),
}
_SCP = {
    "errors": Parameter(
        "full", "Those of 5.6, or with the spread of weights, correlated signals and unseen drift", ("full", "pia")
    ),
    "drift_model": Parameter(
        "none", "Its asymptote replaces a drifting plateau's mean", ("none", "exponential", "two_exponentials", "fouks")
    ),
    "drift_fewest": Parameter(16, "Signals that the model needs", minimum=5),
    "drift_shortest": Parameter(0.25, "Shortest time constant, in s", minimum=0),
    "drift_longest": Parameter(0.0, "Longest time constant, in s; 0 is the plateau's length", minimum=0),
    "dark": replace(_DARK, default="none", meaning="Dark signal to subtract here, if `pht_srd` has not"),
    "signal_linearity": Parameter(True, "Linearise the signals, unless that is done"),
    "vignetting": Parameter(True, "Correct for vignetting"),
    **_background(True),
}
POWER_CALIBRATION = {
    "calibration": Parameter(
        "auto",
        "Origin of the responsivity; auto is absolute where possible, else interpolated, actual or default for "
        "two or more, one or no FCS measurements",
        ("auto", "default", "actual", "average", "interpolated", "absolute"),
    ),
    "responsivity_from": Parameter("mean", "Which of an FCS plateau's signals is taken", ("mean", "median")),
    "filter_flat": Parameter(True, "Apply the filter-to-filter factors and flat fields"),
    "weighted": _WEIGHTED,
}
_SPD = {
    **POWER_CALIBRATION,
    "dynamic": Parameter(True, "Calibrate staring PHT-S ramp by ramp, by the time since the measurement began"),
    "chopped_correction": Parameter(True, "Let the response of chopped PHT-S depend on the signal"),
    **_background(False),
}
_AAP = {
    "pointing": Parameter("auto", "Positions as measured, or by the raster's design", ("auto", "measured", "design")),
    "flat_field": Parameter(
        "none", "Flat field of PHT-C rasters", ("none", "central", "median", "partial", "quartile")
    ),
    "flat_width": Parameter(25, "median: plateaus in the running median", minimum=3),
    "flat_start": Parameter(0.0, "partial: start of the blank part, in s from the measurement's start", minimum=0),
    "flat_end": Parameter(60.0, "partial: its end", minimum=0),
    **_background(False),
}
RADIUS = Parameter(0.0, "Of the circle summed around the target, in arcsec; 0 is 2/3 of the room", minimum=0)
_MAPS = {
    "cell": Parameter(0.0, "Side of a cell in arcsec; 0 is a third of a pixel, or the design's step", minimum=0),
    "north_up": Parameter(False, "Turn the map from the spacecraft's axes to the sky's"),
    "radius": RADIUS,
    **_PIXELS,
}
_PHOTOMETRY = {
    "spectrum": Parameter("none", "Spectrum that the colour correction assumes", ("none", *SPECTRUM_SHAPES)),
    "temperature": Parameter(30.0, "Its temperature, in K", minimum=0),
    "index": Parameter(-1.0, "Its index, for a power law in frequency"),
    "weighted": _WEIGHTED,
    **_PIXELS,
}
_SPECTRA = {
    "continuum_order": Parameter(3, "Order of the continuum of SS, and of SL", minimum=0),
    "lines": Parameter("", "Wavelengths of lines to fit, in um, such as '6.2, 7.7'"),
    "search_sigmas": Parameter(5.0, "Significance of further lines that are searched for; 0 searches none", minimum=0),
    "width": Parameter(1.0, "Expected width of the lines, in units of the instrument's", minimum=1),
    "free_width": Parameter(False, "Fit the widths, between 0.7 and 3 times that"),
    "weighted": _WEIGHTED,
}

STEPS = (
    _step(
        "pht_records",
        "records:decode",
        ("|".join(_RAW),),
        "pht_records",
        kinds="layout thermometers",
        optional_inputs=("raw_psta",),
        applies=_from_archive,
    ),
    _step(
        "pht_readouts",
        "decoding:to_volts",
        ("pht_records", "|".join(_RAW), "raw_psta"),
        "pht_readouts",
        kinds="layout codes volts chopper wheels",
        optional_inputs=("raw_iiph", "raw_irph", *_KEYWORDS),
        applies=_from_archive,
    ),
    _step(
        "pht_ramps",
        "ramps:derive",
        ("raw_phtv|pht_readouts",),
        *("pht_measurements", "pht_ramps"),
        kinds="linearity selection",
        calibrations=("masks",),
        optional_inputs=("headers_phtv",),
        parameters=_RAMPS,
        applies=_has_readouts,
    ),
    _step(
        "pht_srd",
        "srd:correct",
        ("pht_measurements", "pht_ramps"),
        *("pht_srd", "pht_stability"),
        kinds="reset dark simple_dark signal_linearity wheels",
        facts=_PHASE,
        parameters=_SRD,
    ),
    _step(
        "pht_scp",
        "scp:average",
        ("pht_measurements", "pht_srd"),
        *("pht_scp", "pht_drifts", "pht_differences"),
        kinds="dark simple_dark signal_linearity vignetting chopping_loss pattern_ramps pattern_loss wheels",
        parameters=_SCP,
    ),
    _step(
        "pht_responsivity",
        "responsivity:derive",
        ("pht_measurements", "pht_scp"),
        "pht_responsivity",
        kinds="capacitance fcs_power illumination apertures wheels",
        parameters={
            "enabled": Parameter(True, "Use the FCS measurements; without them, the default responsivity is taken"),
            "illumination": Parameter(True, "Apply the FCS illumination matrices of the arrays"),
            "straylight": Parameter(0.0, "Share of the sky background's signal to take from the FCS's", minimum=0),
        },
    ),
    _step(
        "pht_spd",
        "spd:calibrate",
        ("pht_measurements", "pht_srd", "pht_scp", "pht_responsivity"),
        "pht_spd",
        kinds="capacitance responsivity filter_flat solid_angle chopping_loss wheels "
        "spectral_response dynamic chopped_response",
        calibrations=("pht_links",),
        others=linked("pht_links", "pht_measurements", "pht_scp", "pht_responsivity"),
        parameters=_SPD,
    ),
    _step(
        "pht_aap",
        "aap:convert",
        ("pht_measurements", "pht_spd"),
        "pht_aap",
        kinds="flux_conversion psf solid_angle apertures pixels chopping_loss spectral_response wheels",
        calibrations=("pht_links",),
        others=linked("pht_links", "pht_measurements", "pht_spd"),
        optional_inputs=_KEYWORDS,
        facts=("ra", "dec"),
        parameters=_AAP,
    ),
    _step(
        "pht_spectra",
        "spectra:extract",
        ("pht_measurements", "pht_aap"),
        *("pht_spectra", "pht_lines"),
        kinds="line_widths",
        parameters=_SPECTRA,
    ),
    _step(
        "pht_maps",
        "maps:project",
        ("pht_measurements", "pht_aap"),
        *("pht_maps", "pht_map_sources"),
        calibrations=("pht_links",),
        others=linked("pht_links", "pht_measurements", "pht_aap"),
        facts=("ra", "dec"),
        parameters=_MAPS,
    ),
    _step(
        "pht_photometry",
        "photometry:combine",
        ("pht_measurements", "pht_aap", "pht_map_sources"),
        *("pht_photometry", "pht_polarimetry"),
        kinds="psf apertures colour wheels",
        parameters=_PHOTOMETRY,
    ),
)
