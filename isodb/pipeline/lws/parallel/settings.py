"""The settings of the parallel and serendipity modes."""

from dataclasses import dataclass
from typing import Literal

from isodb.engine.settings import StepSettings, setting


@dataclass(frozen=True)
class MissionResponseSettings(StepSettings):
    """The settings of the step `lws_mission_response`."""

    handover: float = setting(0.5, "Orbital phase of the second bias boost", minimum=0)


@dataclass(frozen=True)
class SampleSettings(StepSettings):
    """The settings of the step `lws_lpaa`."""

    rejected_flags: int = setting(0xFFFF, "Bits of PROCFLGS that make a sample invalid", minimum=0)
    remove_spikes: bool = setting(True, "Make single samples invalid that are sharper than the beam")
    pointing_step: float = setting(
        10.0, "Distance between samples that starts a new pointing", unit="arcsec", minimum=0
    )
    clip_sigmas: float = setting(3.0, "Errors from a pointing's median beyond which a sample is left out", minimum=1)


@dataclass(frozen=True)
class ParallelSettings(SampleSettings, MissionResponseSettings):
    """The settings of the step `lws_parallel`."""

    response: Literal["flashes", "table"] = setting("flashes", "From other observations, or from `cal_lws_drift`")


@dataclass(frozen=True)
class MapsSettings(StepSettings):
    """The settings of the step `lws_maps`."""

    cell: float = setting(40.0, "Side of a cell", unit="arcsec", minimum=5)
    radius: float = setting(
        120.0, "Distance from the middle sample beyond which data are left out", unit="arcmin", minimum=1
    )
