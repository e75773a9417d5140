"""Signs that the tails of hits, or the ghosts of other sources, have made a source.

A star is steady, and leaves its pixels when the telescope moves. A tail starts at a hit, fades, and stays in its pixel.
`noise` is that of the star's flux.
"""

import numpy as np

from isodb.algorithms.arrays import Bools, Floats
from isodb.algorithms.cam.stars import Images, Star
from isodb.algorithms.point_sources import Beam

_ECHO, _ECHO_SIGMAS = 0.35, 2.5  # of the flux, and its significance
_LEAST_KNOWN = 0.05  # of the flux's pixels, to show an echo
_SHARP = 1 / 3  # of a star's light, in one pixel: no tail looks like a wider beam, whose pixels jitter much
_RESTLESS = 0.15  # of the flux
_FADED, _FADED_SIGMAS = 0.3, 5.0  # of the flux, and times its noise, which is half that of a change
_UNHIT = 0.975  # of the frames


def _share(star: Star, pattern: Beam, values: Floats | Bools) -> float:
    """The mean of the samples' values, weighted by what they give to the flux."""
    return float(np.nansum(star.shares(pattern) * values))


def is_echoed(rest: Floats, star: Star, pattern: Beam, noise: float) -> bool:
    """Whether its pixels are also lit one image before or after. `rest` is the images without any source."""
    for step in (-1, 1):
        values = star.window.later(step, len(rest)).of(rest)
        known = _share(star, pattern, np.isfinite(values))
        echo = star.fit.weights @ np.nan_to_num(values)
        if known > _LEAST_KNOWN and echo > max(_ECHO * star.flux * known, _ECHO_SIGMAS * noise * np.sqrt(known)):
            return True
    return False


def is_unsteady(images: Images, star: Star, pattern: Beam, noise: float) -> bool:
    """Whether its frames scatter, or fade, as those of no star do."""
    if pattern.peak < _SHARP:
        return False
    unrest = np.sqrt(np.nansum((star.fit.weights * star.window.of(images.unrest)) ** 2))
    fading = -star.measured(images.change)
    return bool(unrest > _RESTLESS * star.flux or fading > max(_FADED * star.flux, _FADED_SIGMAS * noise))


def was_hit(images: Images, star: Star, pattern: Beam) -> bool:
    """Whether the pixels that give its flux have lost frames."""
    return _share(star, pattern, star.window.of(images.kept)) < _UNHIT
