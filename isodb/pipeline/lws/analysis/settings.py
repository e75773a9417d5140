"""The settings of the steps from calibrated ramps to lines. Sections are those of Gry et al. (2003)."""

from dataclasses import dataclass
from typing import Literal

from isodb.engine.settings import StepSettings, Switched, setting
from isodb.pipeline.spectra.settings import Limits, LineSearch, MeasuredWidths, Velocity


@dataclass(frozen=True)
class AverageSettings(Switched):
    """The settings of the step `lws_average`."""

    apply: bool = setting(True, "Average the scans; all later steps need it", in_recipe=False)
    directions: Literal["together", "apart"] = setting("together", "Whether forward and backward scans are joined")
    clip_sigmas: float = setting(3.0, "Errors from the median beyond which a ramp is left out", minimum=1)


@dataclass(frozen=True)
class Fringes(Velocity):
    """How fringes are looked for."""

    grating_period: float = setting(
        3.33,
        "Period of the fringes in grating spectra: 1 / 2h for the mirror's step of 1.5 mm",
        unit="cm-1",
        minimum=0.5,
    )
    fp_period: float = setting(0.0095, "Their period in Fabry-Perot spectra", unit="cm-1", minimum=0.001)
    tolerance: float = setting(0.2, "Share by which the fitted period may differ from those", minimum=0)


@dataclass(frozen=True)
class DefringeSettings(Fringes, Switched):
    """The settings of the step `lws_defringe`."""

    apply: bool = setting(False, "Remove fringes where they are seen (6.2)", in_recipe=False)
    method: Literal["divide", "subtract"] = setting("divide", "Dividing also corrects the lines")
    least_sigmas: float = setting(6.0, "Significance from which a fringe is removed", minimum=0)


@dataclass(frozen=True)
class LeakSettings(Velocity, Switched):
    """The settings of the step `lws_leak`."""

    apply: bool = setting(
        False, "Remove the features of the near-infrared leak where they are seen (6.7)", in_recipe=False
    )
    least_sigmas: float = setting(6.0, "Significance that one whole feature needs; the others need half", minimum=0)


@dataclass(frozen=True)
class OffAxisSettings(StepSettings):
    """The settings of the step `lws_off_axis`."""

    diameter: float = setting(0.6, "Diameter of the telescope", unit="m", minimum=0.1)
    obscuration: float = setting(0.3, "Share of that which the secondary hides: 9% of the area", minimum=0)


@dataclass(frozen=True)
class ScaleSettings(Velocity, Switched):
    """The settings of the step `lws_scale`."""

    apply: bool = setting(
        False, "Scale the detectors of a grating spectrum to agree where they overlap (6.5)", in_recipe=False
    )
    reference: Literal["median", "SW1", "SW2", "SW3", "SW4", "SW5", "LW1", "LW2", "LW3", "LW4", "LW5"] = setting(
        "median", "The detector that keeps its scale"
    )
    largest_error: float = setting(0.02, "Relative error up to which an overlap is trusted", minimum=0)


@dataclass(frozen=True)
class ChecksSettings(Fringes):
    """The settings of the step `lws_checks`."""

    least_sigmas: float = setting(6.0, "Significance from which a disagreement is certain", minimum=0)
    least_effect: float = setting(
        0.015, "Share of the flux from which fringes, a lag or a sag are a problem", minimum=0
    )
    largest_split: float = setting(0.1, "Share by which scans or detectors may disagree without one", minimum=0)
    mend_lines: bool = setting(False, "Make up for what lines lost, where the scans prove the detectors' memory (6.9)")
    strong_jy: float = setting(
        2000.0, "Flux from which LW1 to LW4 are taken to sag by 3%, without raw files", unit="Jy", minimum=0
    )


@dataclass(frozen=True)
class SpectraSettings(StepSettings):
    """The settings of the step `lws_spectra`."""

    bin_width: float = setting(0.0, "Step of a regular grid; 0 for none", unit="resolution elements", minimum=0)


@dataclass(frozen=True)
class ExtendedSettings(Switched):
    """The settings of the step `lws_extended`."""

    apply: bool = setting(False, "Give spectra in MJy/sr as well (5.9.4)", in_recipe=False)


@dataclass(frozen=True)
class LinesSettings(LineSearch, Switched):
    """The settings of the step `lws_lines`."""

    apply: bool = setting(True, "Fit the lines of `cal_lws_line_list`", in_recipe=False)


@dataclass(frozen=True)
class LineMapsSettings(Limits):
    """The settings of the step `lws_line_maps`."""


@dataclass(frozen=True)
class IngestedLinesSettings(MeasuredWidths, Switched):
    """The settings of the step `spectra_lines`."""

    apply: bool = setting(True, "Fit those lines in ingested spectra too", in_recipe=False)
    resolution: Literal["grating", "fabry_perot"] = setting("grating", "What LWS took those spectra with")
    velocity: float = setting(0.0, "Velocity at which lines are expected", unit="km/s", minimum=-30000.0)
