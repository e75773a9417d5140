"""The parameters of ISOPHOT's steps. Names in capitals are those of the PIA User Manual."""

from dataclasses import replace

from isodb.pipeline.step import Parameter
from isodb.schema.pht_kinds import SPECTRUM_SHAPES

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


RAMPS = {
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
SRD = {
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
SCP = {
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
_POWER = {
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
SPD = {
    **_POWER,
    "dynamic": Parameter(True, "Calibrate staring PHT-S ramp by ramp, by the time since the measurement began"),
    "chopped_correction": Parameter(True, "Let the response of chopped PHT-S depend on the signal"),
    **_background(False),
}
AAP = {
    "pointing": Parameter("auto", "Positions as measured, or by the raster's design", ("auto", "measured", "design")),
    "flat_field": Parameter(
        "none", "Flat field of PHT-C rasters", ("none", "central", "median", "partial", "quartile")
    ),
    "flat_width": Parameter(25, "median: plateaus in the running median", minimum=3),
    "flat_start": Parameter(0.0, "partial: start of the blank part, in s from the measurement's start", minimum=0),
    "flat_end": Parameter(60.0, "partial: its end", minimum=0),
    **_background(False),
}
MAPS = {
    "cell": Parameter(0.0, "Side of a cell in arcsec; 0 is a third of a pixel, or the design's step", minimum=0),
    "north_up": Parameter(False, "Turn the map from the spacecraft's axes to the sky's"),
    "radius": Parameter(0.0, "Of the circle summed around the target, in arcsec; 0 is 2/3 of the room", minimum=0),
    **_PIXELS,
}
PHOTOMETRY = {
    "spectrum": Parameter("none", "Spectrum that the colour correction assumes", ("none", *SPECTRUM_SHAPES)),
    "temperature": Parameter(30.0, "Its temperature, in K", minimum=0),
    "index": Parameter(-1.0, "Its index, for a power law in frequency"),
    "weighted": _WEIGHTED,
    **_PIXELS,
}
SPECTRA = {
    "continuum_order": Parameter(3, "Order of the continuum of SS, and of SL", minimum=0),
    "lines": Parameter("", "Wavelengths of lines to fit, in um, such as '6.2, 7.7'"),
    "search_sigmas": Parameter(5.0, "Significance of further lines that are searched for; 0 searches none", minimum=0),
    "width": Parameter(1.0, "Expected width of the lines, in units of the instrument's", minimum=1),
    "free_width": Parameter(False, "Fit the widths, between 0.7 and 3 times that"),
    "weighted": _WEIGHTED,
}

RESPONSIVITY = {
    "enabled": Parameter(True, "Use the FCS measurements; without them, the default responsivity is taken"),
    "illumination": Parameter(True, "Apply the FCS illumination matrices of the arrays"),
    "straylight": Parameter(0.0, "Share of the sky background's signal to take from the FCS's", minimum=0),
}

P32_TIMELINE = {
    "enabled": Parameter(True, "Correct the transients of P32 maps; if not, they take PIA's route", in_recipe=False),
    **{name: RAMPS[name] for name in ("linearity", "minimum_volts", "maximum_volts")},
    "phase_shift": Parameter(0.0, "Seconds by which the chopper moved later than its records say"),
    "on_target": Parameter(
        3.0, "Distance from a pointing's median, in arcsec, within which it is on target", minimum=0
    ),
    **{name: SRD[name] for name in ("reset_interval", "dark")},
    "relativise": Parameter(True, "Remove what the place in the ramp adds to a signal"),
    "spike_sigmas": Parameter(4.0, "Deviations that make a spike; 0 removes none", minimum=0),
    "tail_sigmas": Parameter(
        2.5, "Errors above the other sweeps at which a plateau after a spike is a tail", minimum=0
    ),
    "tail_seconds": Parameter(5.0, "Longest tail; 0 removes none", minimum=0),
}
_P32_CALIBRATION = {
    **_POWER,
    "settle_fcs": Parameter(True, "Take the FCS measurements to their asymptote, by the model's slow response"),
    "vignetting": SCP["vignetting"],
}
P32_SOLUTION = {
    "slews": Parameter(
        "auto", "How slews are solved; auto is by read-outs for C200 without gaps", ("auto", "plateaus", "readouts")
    ),
    "segments": Parameter(
        "whole",
        "Parts that are solved separately; bright cuts out the runs of bright pointings",
        ("whole", "lines", "bright", "pointings"),
    ),
    "starting_state": Parameter("solve", "The detector's state at the start of each", ("solve", "equilibrium")),
    "refit_after_slews": Parameter(True, "Fit the slow signal anew after each slew; the original carried it through"),
    "lowest": Parameter(0.0, "Lowest illumination, in units of the highest signal; under 0 keeps faint sky unbiased"),
    "highest": Parameter(10.0, "Highest illumination, in units of the highest signal", minimum=1),
    "iterations": Parameter(30, "Most major iterations", minimum=2),
    "tolerance": Parameter(1e-3, "Relative rms change of the trial map at which they end", minimum=0),
    "mask_after_peak": Parameter(0, "Plateaus after a bright peak to leave out of the map (5.2)", minimum=0),
    "peak_contrast": Parameter(10.0, "Height of such a peak, in units of the median illumination", minimum=1),
    **_P32_CALIBRATION,
}
P32_MAPS = {
    **_P32_CALIBRATION,
    "signal_linearity": Parameter(True, "Linearise the illuminations; it should be as for the FCS in `pht_scp`"),
    "errors": Parameter("views", "From the scatter of repeated views, or from the read noise", ("views", "noise")),
    **{name: AAP[name] for name in ("flat_field", "flat_start", "flat_end")},
    "flat_width": replace(AAP["flat_width"], default=521),
    "radius": MAPS["radius"],
    **_PIXELS,
}
