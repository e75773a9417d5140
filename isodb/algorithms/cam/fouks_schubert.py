"""The memory of the LW array by the model of Fouks and Schubert (Coulais & Abergel 2000, A&AS 141, 533).

Light J gives the signal beta J + y. The slow part y does not jump, and tends to (1 - beta) J along a logistic curve
with the rate J / lambda (Gry et al. 2003, eq. 6.1 and 6.2). A pixel's whole past is that one number.
"""

import numpy as np

from isodb.algorithms.arrays import Bools, Floats
from isodb.algorithms.compiler import kernel, plain, routine

_ROUNDS = 12
_SETTLED = 1e-3  # relative; Newton's next step would be its square
_LARGEST_EXPONENT = 500.0


@routine
def _growth(exponent: float) -> tuple[float, float, float]:
    """exp(x), (exp(x) - 1) / x and the slope of that, which hold through a light of 0."""
    if abs(exponent) < 0.02:
        mean = 1 + exponent * (1 / 2 + exponent * (1 / 6 + exponent / 24))
        return 1 + exponent * mean, mean, 1 / 2 + exponent / 3
    exponent = min(max(exponent, -_LARGEST_EXPONENT), _LARGEST_EXPONENT)
    grown = np.exp(exponent)
    mean = (grown - 1) / exponent
    return grown, mean, (grown - mean) / exponent


@routine
def _later(slow: float, light: float, span: float, beta: float, least: float) -> float:
    """The slow part after `span`, which is a time over lambda."""
    if light * span > _LARGEST_EXPONENT:  # the curve has long arrived
        return (1 - beta) * light
    grown, mean, _ = _growth(light * span)
    return max(grown / (1 / slow + mean * span / (1 - beta)), least)


@kernel
def _signal(light: Floats, gaps: Floats, constants: Floats, slow: Floats, out: Floats) -> None:
    for frame in range(len(light)):
        for p in range(len(slow)):
            beta, scale, least = constants[0, p], constants[1, p], constants[2, p]
            span = max(gaps[0, frame] / scale, 1e-9)
            filled = slow[p] * span / (1 - beta) * _growth(light[frame, p] * span)[1]
            out[frame, p] = beta * light[frame, p] + (1 - beta) * np.log1p(filled) / span
            slow[p] = _later(slow[p], light[frame, p], gaps[1, frame] / scale, beta, least)


@kernel
def _invert(
    signal: Floats, hidden: Bools, stand_in: Floats, gaps: Floats, constants: Floats, slow: Floats, out: Floats
) -> None:
    """`gaps` has each frame's length, and the seconds to the start of the next. `slow` is carried along."""
    for frame in range(len(signal)):
        for p in range(len(slow)):
            beta, scale, least = constants[0, p], constants[1, p], constants[2, p]
            measured = signal[frame, p]
            span = max(gaps[0, frame] / scale, 1e-9)
            filling = slow[p] * span / (1 - beta)
            light = stand_in[frame, p] if hidden[frame, p] else (measured - slow[p]) / beta
            for _ in range(_ROUNDS):
                # A frame holds the mean of the logistic curve, which is a logarithm.
                _, mean, slope = _growth(light * span)
                miss = measured - beta * light - (1 - beta) * np.log1p(filling * mean) / span
                out[frame, p] = light + miss / (beta + slow[p] * span * slope / (1 + filling * mean))
                if hidden[frame, p] or abs(miss) < _SETTLED * (abs(light) + 1):
                    break
                light = out[frame, p]
            light = light if hidden[frame, p] else out[frame, p]
            slow[p] = _later(slow[p], light, gaps[1, frame] / scale, beta, least)


def _started(beta: Floats | float, scale: Floats | float, faintest: float, past: Floats) -> tuple[Floats, Floats]:
    """Rows of the pixels' constants, and their slow parts."""
    constants = np.empty((3, past.shape[-1]))
    constants[0] = beta
    constants[1] = scale
    constants[2] = (1 - constants[0]) * faintest
    return constants, past[0].copy() if past.ndim == 2 else np.maximum((1 - constants[0]) * past, constants[2])


def measured(
    light: Floats, gaps: Floats, beta: Floats | float, scale: Floats | float, faintest: float, past: Floats
) -> Floats:
    """What each frame measures of this light, both in ADU/G/s. The other arguments are those of `invert`."""
    out = np.empty(light.shape)
    _signal(plain(light), gaps, *_started(beta, scale, faintest, past), out)
    return out


def invert(
    signal: Floats,
    gaps: Floats,
    beta: Floats | float,
    scale: Floats | float,
    faintest: float,
    past: Floats,
    hidden: Bools,
    stand_in: Floats,
) -> tuple[Floats, Floats]:
    """The light of each frame in ADU/G/s, and the state after the last. `scale` is lambda, in ADU/G.

    `gaps` has two rows: each frame's length in seconds, and the time from its start to that of the next. `past` is
    the light that each pixel saw for ever, or a state. No pixel remembers less than `faintest`, or it would never
    wake. Where `hidden` is set, the detector is taken to have seen `stand_in`.
    """
    constants, slow = _started(beta, scale, faintest, past)
    out = np.empty_like(signal)
    _invert(signal, hidden, stand_in, gaps, constants, slow, out)
    return out, slow[None]
