"""The settings of LWS's steps. Sections are those of Gry et al. (2003)."""

from dataclasses import dataclass
from typing import Literal

from isodb.engine.settings import StepSettings, Switched, setting
from isodb.pipeline.spectra.settings import LineSearch


@dataclass(frozen=True)
class RampFit(StepSettings):
    """How the slope of a ramp is fitted."""

    fewest_readouts: int = setting(10, "Read-outs that a fit needs (4.3.5.4)", minimum=6)
    remove_spikes: bool = setting(True, "Leave spikes out of the fit; the original pipeline only counted them")
    shot_noise: bool = setting(True, "Measure shot noise and add it to the errors")


@dataclass(frozen=True)
class SpdSettings(RampFit):
    """The settings of the step `lws_spd`."""

    start: Literal["auto", "raw", "spd", "product"] = setting(
        "auto",
        "Start from the raw files, from LSPD and LIPD, or from LSAN; auto takes the lowest level at hand",
        in_recipe=False,
    )
    position_tolerance: float = setting(
        0.0,
        "Distance from the commanded grating position that sets bit 14; 0 checks nothing",
        unit="grating positions",
        minimum=0,
    )


@dataclass(frozen=True)
class LspdSettings(StepSettings):
    """The settings of the step `lws_lspd`."""

    readout_rate: float = setting(88.0, "Rate of the read-outs (2.6.1.1)", unit="1/s", minimum=1)


@dataclass(frozen=True)
class SpdImportSettings(LspdSettings):
    """The settings of the step `lws_spd_import`."""

    lipd_photocurrent: str = setting("", "LIPD column of photocurrents; by default the one that ends in PHC")
    lipd_rms: str = setting("", "LIPD column of their rms; by default the one that ends in PHCU")
    lipd_illuminator: str = setting("", "LIPD column of the commanded status; by default the one ending in ICS")


@dataclass(frozen=True)
class QuarterSecondSettings(RampFit, Switched):
    """The settings of the step `lws_quarter_second`."""

    apply: bool = setting(
        False, "Fit the first quarter second of the LW detectors' ramps, where whole ones sag (5.8)", in_recipe=False
    )
    only_from_raw: bool = setting(
        False, "Pass over observations without raw files, instead of failing them", in_recipe=False
    )
    least_loss: float = setting(0.003, "Share that bright ramps must lose to be cut; 0 cuts all", minimum=0)


@dataclass(frozen=True)
class StrongSourceSettings(Switched):
    """The settings of the step `lws_strong_source`."""

    apply: bool = setting(False, "Apply eq. 5.6, after cutting the ramps to a quarter second", in_recipe=False)
    least_effect: float = setting(0.005, "Share that its quadratic term must reach on bright ramps", minimum=0)


@dataclass(frozen=True)
class FlashRamps(StepSettings):
    """Which ramps make up a flash."""

    robust_clipping: bool = setting(True, "Clip by a deviation that the tails of glitches do not inflate")
    recovery_ramps: int = setting(2, "Ramps left out after a glitch; the original left out none", minimum=0)
    pause: float = setting(120.0, "Time without illuminator data that ends a flash", unit="s", minimum=1)


@dataclass(frozen=True)
class DarksSettings(FlashRamps):
    """The settings of the step `lws_darks`."""

    clip_sigmas: float = setting(3.0, "Deviations beyond which a ramp is left out", minimum=1)


@dataclass(frozen=True)
class LipdSettings(DarksSettings, SpdImportSettings):
    """The settings of the step `lws_lipd`."""


@dataclass(frozen=True)
class FlashesSettings(FlashRamps):
    """The settings of the step `lws_flashes`."""

    method: Literal["auto", "olp8", "olp10"] = setting("auto", "How ratios are averaged; auto goes by revolution")


@dataclass(frozen=True)
class GroupsSettings(StepSettings):
    """The settings of the step `lws_groups`."""

    dark: Literal["auto", "measured", "fixed", "olp10"] = setting(
        "auto",
        "auto takes the fixed dark for a Fabry-Perot, and where the measured one is missing or certainly too high; "
        "olp10 wherever that leaves a scan negative, which biases faint fluxes",
    )
    drift: Literal["positions", "olp10", "flashes", "half_revolution", "none"] = setting(
        "positions",
        "Drift from L01 and L03 scans, at equal positions or by their means (olp10); or for any AOT from its "
        "flashes, or from `cal_lws_drift`",
    )
    drift_tolerance: float = setting(
        0.02, "Largest relative error at a group's ends at which a drift from positions is applied", minimum=0
    )


@dataclass(frozen=True)
class TransientsSettings(Switched):
    """The settings of the step `lws_transients`."""

    apply: bool = setting(False, "Remove the transients that forward and backward scans show (6.9)", in_recipe=False)
    least_gain: float = setting(25.0, "Fall of their chi-square from which a detector is corrected", minimum=0)


@dataclass(frozen=True)
class AarSettings(StepSettings):
    """The settings of the step `lws_aar`."""

    velocity_correction: bool = setting(True, "Make wavelengths heliocentric")
    glitch_sigmas: float = setting(
        4.0,
        "Errors above the other scans from which a ramp counts as following an unseen glitch; 0 for none",
        minimum=0,
    )
    negative_sigmas: float = setting(
        3.0, "Errors by which a photocurrent must lie below -|dark| to be invalid; the original took 0", minimum=0
    )


@dataclass(frozen=True)
class FabryPerotSettings(AarSettings):
    """The settings of the step `lws_fabry_perot`."""

    remove_profile: bool = setting(False, "Divide each mini-scan by the grating's profile (6.13)")
    fit_shifts: bool = setting(
        True, "First shift that profile so that mini-scans agree where they overlap, or else are flat"
    )
    shift_scatter: float = setting(
        3.0, "Distance by which the grating usually misses", unit="grating positions", minimum=0.01
    )
    least_transmission: float = setting(
        0.5, "Of the profile, for a point to be nominal once it is removed; until then 0.9", minimum=0.02
    )
    side_orders: bool = setting(False, "Subtract the continuum that neighbouring orders let through (6.15)")


@dataclass(frozen=True)
class SurveySettings(LineSearch):
    """The settings of the step `lws_survey`."""
