"""The settings of the steps of P32 maps. Sections are those of Tuffs & Gabriel (2003)."""

from dataclasses import dataclass
from typing import Literal

from isodb.engine.settings import setting
from isodb.pipeline.pht.settings import FlatField, MapSource, Power, Signals, Volts


@dataclass(frozen=True)
class TimelineSettings(Signals, Volts):
    """The settings of the step `p32_timeline`."""

    enabled: bool = setting(True, "Correct the transients of P32 maps; if not, they take PIA's route", in_recipe=False)
    phase_shift: float = setting(0.0, "Time by which the chopper moved later than its records say", unit="s")
    on_target: float = setting(
        3.0, "Distance from a pointing's median within which it is on target", unit="arcsec", minimum=0
    )
    relativise: bool = setting(True, "Remove what the place in the ramp adds to a signal")
    spike_sigmas: float = setting(4.0, "Deviations that make a spike; 0 removes none", minimum=0)
    tail_sigmas: float = setting(
        2.5, "Errors above the other sweeps at which a plateau after a spike is a tail", minimum=0
    )
    tail_seconds: float = setting(5.0, "Longest tail; 0 removes none", unit="s", minimum=0)


@dataclass(frozen=True)
class P32Power(Power):
    """How the signals of a P32 map become in-band powers."""

    settle_fcs: bool = setting(True, "Take the FCS measurements to their asymptote, by the model's slow response")
    vignetting: bool = setting(True, "Correct for vignetting")


@dataclass(frozen=True)
class SolutionSettings(P32Power):
    """The settings of the step `p32_solution`."""

    solver: Literal["joint", "stepwise"] = setting(
        "joint", "Fit sky and state to the whole timeline, or solve plateau after plateau as the paper does"
    )
    adapt: bool = setting(True, "joint: let the detector's parameters follow the timeline where it calls for that")
    slews: Literal["auto", "plateaus", "readouts"] = setting(
        "auto", "How slews are solved; auto is by plateaus, and readouts takes the stepwise solver"
    )
    segments: Literal["whole", "lines", "bright", "pointings"] = setting(
        "whole", "Parts that are solved separately; bright cuts out the runs of bright pointings"
    )
    starting_state: Literal["solve", "equilibrium"] = setting("solve", "The detector's state at the start of each")
    refit_after_slews: bool = setting(True, "Fit the slow signal anew after each slew; the original carried it through")
    lowest: float = setting(
        0.0, "stepwise: lowest illumination, in units of the highest signal; under 0 keeps faint sky unbiased"
    )
    highest: float = setting(10.0, "Highest illumination, in units of the highest signal", minimum=1)
    iterations: int = setting(30, "Most major iterations", minimum=2)
    tolerance: float = setting(0.001, "Relative rms change of the trial map at which they end", minimum=0)
    mask_after_peak: int = setting(0, "Plateaus after a bright peak to leave out of the map (5.2)", minimum=0)
    peak_contrast: float = setting(10.0, "Height of such a peak, in units of the median illumination", minimum=1)


@dataclass(frozen=True)
class P32MapsSettings(MapSource, FlatField, P32Power):
    """The settings of the step `p32_maps`."""

    signal_linearity: bool = setting(True, "Linearise the illuminations; it should be as for the FCS in `pht_scp`")
    errors: Literal["views", "noise"] = setting("views", "From the scatter of repeated views, or from the read noise")
    flat_width: int = setting(521, "median: plateaus in the running median", minimum=3)
