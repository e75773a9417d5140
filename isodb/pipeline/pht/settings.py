"""The settings of ISOPHOT's steps. Names in capitals are those of the PIA User Manual."""

from dataclasses import dataclass
from typing import Literal

from isodb.engine.settings import StepSettings, setting


@dataclass(frozen=True)
class Weighting(StepSettings):
    """How means are taken."""

    weighted: bool = setting(True, "Weight means of 15 values or more by their errors (5.6)")


@dataclass(frozen=True)
class OwnBackground(Weighting):
    """Whether, and how, a level subtracts a chopped measurement's own background."""

    background: bool = setting(False, "Subtract a chopped measurement's own background here, unless that is done")
    background_step: int = setting(0, "Chopper step of that background; 0 interpolates the neighbours", minimum=0)
    chopping_loss: bool = setting(True, "Restore what chopping takes from the difference")


@dataclass(frozen=True)
class Pixels(StepSettings):
    """Which pixels of the arrays count."""

    c100_without: str = setting("", "Pixels of C100 to leave out, such as '1, 2'")
    c200_without: str = setting("", "Pixels of C200 to leave out, such as '1, 2'")


@dataclass(frozen=True)
class Volts(StepSettings):
    """Which read-outs are usable, and whether they are linearised."""

    linearity: bool = setting(True, "Correct the ramps' non-linearity, unless the keyword PR_LINE says that it is done")
    minimum_volts: float = setting(-1.2, "Lowest usable read-out (MINVOLT)", unit="V")
    maximum_volts: float = setting(1.1, "Highest usable read-out (MAXVOLT)", unit="V")


@dataclass(frozen=True)
class Signals(StepSettings):
    """The corrections of single signals."""

    reset_interval: bool = setting(True, "Normalise to a reset interval of 1/4 s")
    dark: Literal["orbit", "simple", "none"] = setting("orbit", "Dark signal by orbital phase, or one for all phases")


@dataclass(frozen=True)
class Power(Weighting):
    """How signals become in-band powers."""

    calibration: Literal["auto", "default", "actual", "average", "interpolated", "absolute"] = setting(
        "auto",
        "Origin of the responsivity; auto is absolute where possible, else interpolated, actual or default for "
        "two or more, one or no FCS measurements",
    )
    responsivity_from: Literal["mean", "median"] = setting("mean", "Which of an FCS plateau's signals is taken")
    filter_flat: bool = setting(True, "Apply the filter-to-filter factors and flat fields")


@dataclass(frozen=True)
class FlatField(StepSettings):
    """How the pixels of a raster are brought to agree."""

    flat_field: Literal["none", "central", "median", "partial", "quartile"] = setting(
        "none", "Flat field of PHT-C rasters"
    )
    flat_width: int = setting(25, "median: plateaus in the running median", minimum=3)
    flat_start: float = setting(
        0.0, "partial: start of the blank part, from the measurement's start", unit="s", minimum=0
    )
    flat_end: float = setting(60.0, "partial: its end", unit="s", minimum=0)


@dataclass(frozen=True)
class MapSource(Pixels):
    """How the source on a map is measured."""

    radius: float = setting(
        0.0, "Radius of the circle summed around the target; 0 is 2/3 of the room", unit="arcsec", minimum=0
    )


@dataclass(frozen=True)
class RampsSettings(Volts):
    """The settings of the step `pht_ramps`."""

    leading_readouts: int = setting(-1, "Read-outs dropped after a reset; -1 takes `cal_pht_selection`", minimum=-1)
    destructive_readout: bool = setting(False, "Use the destructive read-out")
    deglitch: Literal["two_threshold", "ramp", "both", "none"] = setting("two_threshold", "Deglitcher of read-outs")
    ramp_fewest: int = setting(8, "ramp: read-outs that it needs (MINP)", minimum=4)
    ramp_sigmas: float = setting(5.0, "ramp: deviations that make a glitch (FSIG)", minimum=1)
    ramp_iterations: int = setting(2, "ramp: passes (ITER)", minimum=1)
    median_width: int = setting(31, "two_threshold: differences in the running median (PR_MEDW)", minimum=3)
    main_sigmas: float = setting(4.0, "two_threshold: deviations that make a glitch (PR_THR1)", minimum=1)
    tail_sigmas: float = setting(1.0, "two_threshold: deviations within which its tail ends (PR_THR2)", minimum=0)
    iterations: int = setting(3, "two_threshold: passes (PR_ITER)", minimum=1)
    order: int = setting(1, "Order of the polynomial, up to 3; the calibration holds for 1 only (PR_NDEG)", minimum=1)
    subdivide: int = setting(0, "Read-outs of a pseudo-ramp; 0 keeps the ramps whole (PR_SEPAR)", minimum=0)
    chopped: Literal["pattern", "ramps"] = setting(
        "pattern", "How PHT-P and PHT-C are reduced when they chop on the sky"
    )
    pattern_ramps: int = setting(4, "Logical ramps of a pattern on the source, and as many off it", minimum=1)
    source_step: int = setting(0, "Chopper step on the source; 0 is the second of two, or the central one", minimum=0)


@dataclass(frozen=True)
class SrdSettings(Signals):
    """The settings of the step `pht_srd`."""

    deglitch: bool = setting(True, "Reject signals that stand out from their neighbours")
    glitch_width: int = setting(20, "Signals in a region (NSIG)", minimum=5)
    glitch_sigmas: float = setting(3.0, "Deviations that make a signal suspicious (SIGMA)", minimum=1)
    glitch_jump: int = setting(1, "Signals by which the region moves (NJUMP)", minimum=1)
    glitch_strikes: int = setting(2, "Suspicions that reject a signal (NFLAG)", minimum=1)
    dark_sampling: Literal["signal", "raster_point", "measurement", "observation"] = setting(
        "signal", "What one value of that dark holds for"
    )
    signal_linearity: bool = setting(True, "Linearise the signals of patterns; others wait for `pht_scp`")
    stability: bool = setting(True, "Reject signals before the stable part; the report is made in any case")
    confidence: float = setting(0.95, "Confidence, below 1, that a trend needs (DCLV)", minimum=0.5)
    divisions: int = setting(1, "A trend drops the first 1 / 2^divisions of the signals (DINT)", minimum=1)
    fewest: int = setting(10, "Signals that the test needs, and leaves (DMNP)", minimum=4)


@dataclass(frozen=True)
class ScpSettings(OwnBackground):
    """The settings of the step `pht_scp`."""

    errors: Literal["full", "pia"] = setting(
        "full", "Those of 5.6, or with the spread of weights, correlated signals and unseen drift"
    )
    drift_model: Literal["none", "exponential", "two_exponentials", "fouks"] = setting(
        "none", "Its asymptote replaces a drifting plateau's mean"
    )
    drift_fewest: int = setting(16, "Signals that the model needs", minimum=5)
    drift_shortest: float = setting(0.25, "Shortest time constant", unit="s", minimum=0)
    drift_longest: float = setting(0.0, "Longest time constant; 0 is the plateau's length", unit="s", minimum=0)
    dark: Literal["orbit", "simple", "none"] = setting("none", "Dark signal to subtract here, if `pht_srd` has not")
    signal_linearity: bool = setting(True, "Linearise the signals, unless that is done")
    vignetting: bool = setting(True, "Correct for vignetting")
    background: bool = setting(True, "Subtract a chopped measurement's own background here, unless that is done")


@dataclass(frozen=True)
class ResponsivitySettings(StepSettings):
    """The settings of the step `pht_responsivity`."""

    enabled: bool = setting(True, "Use the FCS measurements; without them, the default responsivity is taken")
    illumination: bool = setting(True, "Apply the FCS illumination matrices of the arrays")
    straylight: float = setting(0.0, "Share of the sky background's signal to take from the FCS's", minimum=0)


@dataclass(frozen=True)
class SpdSettings(OwnBackground, Power):
    """The settings of the step `pht_spd`."""

    dynamic: bool = setting(True, "Calibrate staring PHT-S ramp by ramp, by the time since the measurement began")
    chopped_correction: bool = setting(True, "Let the response of chopped PHT-S depend on the signal")


@dataclass(frozen=True)
class AapSettings(OwnBackground, FlatField):
    """The settings of the step `pht_aap`."""

    pointing: Literal["auto", "measured", "design"] = setting(
        "auto", "Positions as measured, or by the raster's design"
    )


@dataclass(frozen=True)
class SpectraSettings(Weighting):
    """The settings of the step `pht_spectra`."""

    continuum_order: int = setting(3, "Order of the continuum of SS, and of SL", minimum=0)
    lines: str = setting("", "Wavelengths of lines to fit, such as '6.2, 7.7'", unit="um")
    search_sigmas: float = setting(
        5.0, "Significance of further lines that are searched for; 0 searches none", minimum=0
    )
    width: float = setting(1.0, "Expected width of the lines, in units of the instrument's", minimum=1)
    free_width: bool = setting(False, "Fit the widths, between 0.7 and 3 times that")


@dataclass(frozen=True)
class MapsSettings(MapSource):
    """The settings of the step `pht_maps`."""

    cell: float = setting(
        0.0, "Side of a cell; 0 is a third of a pixel, or the design's step", unit="arcsec", minimum=0
    )
    north_up: bool = setting(False, "Turn the map from the spacecraft's axes to the sky's")


@dataclass(frozen=True)
class PhotometrySettings(Pixels, Weighting):
    """The settings of the step `pht_photometry`."""

    spectrum: Literal["none", "blackbody", "modified_1", "modified_2", "power_law"] = setting(
        "none", "Spectrum that the colour correction assumes"
    )
    temperature: float = setting(30.0, "Its temperature", unit="K", minimum=0)
    index: float = setting(-1.0, "Its index, for a power law in frequency")
