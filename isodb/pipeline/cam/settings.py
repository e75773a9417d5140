"""The settings of ISOCAM's steps. Sections and equations are those of Starck et al. (1999)."""

from dataclasses import dataclass
from typing import Literal

from isodb.engine.settings import StepSettings, setting


@dataclass(frozen=True)
class FramesSettings(StepSettings):
    """The settings of the step `cam_frames`."""

    mapping: str = setting("", "A SELECT on the archive's tables that gives the columns of `raw_camf`")
    pointing_tolerance: float = setting(1.0, "A longer move begins a configuration", unit="arcsec", minimum=0)
    saturation: float = setting(
        4095.0, "Signal of one integration from which a pixel is saturated", unit="ADU", minimum=1
    )
    reset_room: float = setting(
        600.0, "Differences hide their reset level, and count as saturated this much earlier", unit="ADU", minimum=0
    )
    crosstalk: bool = setting(True, "Take the cross-talk out of SW frames")
    deglitch: bool = setting(True, "Mask glitches by the multiresolution median transform (2.3)")
    sigmas: float = setting(4.0, "Significance of a glitch: k of eq. 2", minimum=1)
    most_scales: int = setting(4, "Most scales; j of them find glitches of up to 2^(j-1) frames", minimum=1)
    tails: bool = setting(True, "Mask the long tails of faders and dippers too")
    protect_sources: bool = setting(True, "Do not take the jitter of point sources for glitches")
    expected_jitter: float = setting(0.1, "Its rms (7)", unit="arcsec", minimum=0)
    jitter_correction: bool = setting(False, "Move each frame's sources back by the measured jitter")
    transients: Literal["auto", "fouks_schubert", "iterated", "measured", "none"] = setting(
        "auto",
        "The LW memory: the model that the data favour, that of Fouks and Schubert, or the paper's (6.4) with time "
        "constants from the corrected signal or from the measured one",
    )
    skip_unsettled: bool = setting(True, "Leave first frames out of a mean while all pixels still scatter too much")
    faintest: float = setting(0.05, "Signals closer to 0 have its time constant", unit="ADU/G/s", minimum=0.0001)
    stable_frames: int = setting(5, "Fewest first frames whose mean the array is taken to have seen before", minimum=1)


@dataclass(frozen=True)
class TransientFitsSettings(StepSettings):
    """The settings of the step `cam_transient_fits`."""

    fit: bool = setting(False, "Fit the transient model to passages over sources (6.6)", in_recipe=False)
    most: int = setting(50, "Passages to fit, the highest first", minimum=1)


@dataclass(frozen=True)
class ImagesSettings(StepSettings):
    """The settings of the step `cam_images`."""

    stripes: Literal["none", "fourier", "entropy"] = setting("none", "Remove the residual dark pattern (3)")
    stripe_sigmas: float = setting(2.0, "Significance of a frequency that belongs to the pattern", minimum=0)
    stripe_smoothing: float = setting(3.0, "Weight of the entropy: alpha sigma^2 over the level", minimum=0)
    flat: Literal["library", "median", "region", "reference", "iterative", "none"] = setting(
        "library",
        "From the library, or from the data: their median (4), a blank region, the reference beams, or "
        "overlapping pointings (5)",
    )
    flat_region: str = setting("", "Blank sky, as circles 'RA DEC ARCSEC; ...' or configurations '0-3, 8'")
    flat_start: Literal["library", "median"] = setting("library", "First guess of the iterative flat")
    flat_drift: bool = setting(True, "Fit a response to each pointing with the iterative flat (eq. 16)")
    flat_rounds: int = setting(200, "Most iterations", minimum=1)
    least_flat: float = setting(0.3, "Pixels with a lower flat count as not illuminated", minimum=0.001)
    distortion: bool = setting(True, "Correct the field distortion (8)")
    lens: Literal["auto", "left", "right"] = setting("auto", "Rest position of the lens wheel, unless given")
    drift: bool = setting(True, "Subtract the slow drift that overlapping pointings show")
    compare_up_to: int = setting(4, "Pixels with so few frames are deglitched against other pointings", minimum=0)


@dataclass(frozen=True)
class SourcesSettings(StepSettings):
    """The settings of the step `cam_sources`."""

    sigmas: float = setting(5.0, "Least significance of a source", minimum=3)
    most: int = setting(1000, "Peaks that are tried in each filter, the highest first; 0 makes no list", minimum=0)


@dataclass(frozen=True)
class MapsSettings(StepSettings):
    """The settings of the step `cam_maps`."""

    cell: float = setting(0.0, "Side of a cell; 0 takes that of a pixel", unit="arcsec", minimum=0)
    up: Literal["north", "array"] = setting("north", "What the map's y axis follows")
    subtract_reference: bool = setting(True, "In a beam switch, map source minus reference, not both fields")
