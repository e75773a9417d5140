"""The settings of SWS's steps."""

from dataclasses import dataclass

from isodb.engine.settings import StepSettings, setting
from isodb.pipeline.spectra.settings import MeasuredWidths


@dataclass(frozen=True)
class ChecksSettings(StepSettings):
    """When a band's own data speak against it."""

    least_sigmas: float = setting(6.0, "Significance from which a problem is certain", minimum=0)
    step_sigmas: float = setting(4.0, "The same for a step between bands, of which there are only eleven", minimum=0)
    largest_step: float = setting(0.15, "Share by which bands may disagree without a problem", minimum=0)
    largest_split: float = setting(0.1, "Likewise the two halves of a band's scans", minimum=0)
    largest_fringe: float = setting(0.03, "Relative amplitude that fringes may have", minimum=0)


@dataclass(frozen=True)
class AtlasSettings(ChecksSettings):
    """The settings of the step `sws_atlas`."""


@dataclass(frozen=True)
class SurveySettings(ChecksSettings):
    """The settings of the step `sws_survey`."""


@dataclass(frozen=True)
class AverageSettings(ChecksSettings):
    """The settings of the step `sws_average`."""

    clip_sigmas: float = setting(4.0, "Errors from its bin's median beyond which a point is left out", minimum=1)


@dataclass(frozen=True)
class LinesSettings(MeasuredWidths):
    """The settings of the step `sws_lines`."""
