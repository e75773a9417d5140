"""The settings of SWS's steps."""

from dataclasses import dataclass

from isodb.pipeline.line_settings import MeasuredWidths
from isodb.pipeline.settings import StepSettings, setting


@dataclass(frozen=True)
class AverageSettings(StepSettings):
    """The settings of the step `sws_average`."""

    clip_sigmas: float = setting(4.0, "Errors from its bin's median beyond which a point is left out", minimum=1)


@dataclass(frozen=True)
class LinesSettings(MeasuredWidths):
    """The settings of the step `sws_lines`."""
