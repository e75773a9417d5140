"""The settings that all steps share which fit listed lines."""

from dataclasses import dataclass

from isodb.engine.settings import StepSettings, setting


@dataclass(frozen=True)
class Velocity(StepSettings):
    """Where lines are expected."""

    velocity: float = setting(
        0.0, "Velocity at which lines are expected, unless `cal_lws_velocities` says", unit="km/s", minimum=-30000.0
    )


@dataclass(frozen=True)
class Limits(StepSettings):
    """When a line counts as detected, and how its upper limit is set otherwise."""

    detection_sigmas: float = setting(4.0, "Errors that a flux must reach to be detected", minimum=1)
    limit_sigmas: float = setting(3.0, "Errors that an upper limit lies above the flux, or above 0", minimum=0)


@dataclass(frozen=True)
class LineSearch(Limits, Velocity):
    """How lines are looked for."""

    velocity_range: float = setting(
        150.0, "Velocity by which a line may miss that; 0.4 widths at least", unit="km/s", minimum=0
    )
    find_velocity: bool = setting(
        True, "Where no velocity is given, take it from the lines or the commanded wavelengths"
    )
    unidentified_sigmas: float = setting(
        8.0, "Errors from which a line that is not listed is reported; 0 for none", minimum=0
    )


@dataclass(frozen=True)
class MeasuredWidths(LineSearch):
    """The same, in spectra whose resolution is not known beforehand."""

    resolving_power: float = setting(
        0.0, "Wavelength over the width that lines are expected to have; 0 takes the instrument's", minimum=0
    )
