"""Photocurrents and status words from fitted slopes (sections 4.3.6 and 7.2.6)."""

from typing import NamedTuple

import numpy as np

from isodb.algorithms import ramp_noise
from isodb.algorithms.arrays import Floats, Ints, divide
from isodb.algorithms.lws import slopes
from isodb.schema.lws import instrument as lws


class Photocurrents(NamedTuple):
    """What the fits of ramps give, by ramp and detector."""

    fits: ramp_noise.Fits
    rms: Floats  # C
    undeglitched: Floats  # A
    undeglitched_rms: Floats  # C
    status: Ints
    n_spikes: Ints


def photocurrents(values: Floats, counts: Ints, capacitance: Floats, interval: float) -> Photocurrents:
    """Apply eq. 4.5 and 4.6 to the planes of `slopes.fit_ramps`; capacitance in F, interval in s."""
    n = counts[slopes.N_FITTED]
    available = counts[slopes.N_AVAILABLE]
    follows = counts[slopes.FOLLOWS_GLITCH] > 0
    squares = values[slopes.SQUARES] * capacitance**2
    fits = ramp_noise.Fits(
        current=values[slopes.SLOPE] * capacitance,
        residual_variance=divide(squares, n - 3),
        leverage=values[slopes.LEVERAGE],
        curvature=values[slopes.CURVATURE] * capacitance,
        n=n,
        clean=(n > 0) & (n == available) & ~follows,
        interval=interval,
    )
    share = n / np.maximum(available, 1)
    status = (
        lws.GLITCH * (counts[slopes.N_GLITCHES] > 0)
        + lws.SATURATED * counts[slopes.SATURATED]
        + lws.INVALID * ((n == 0) | follows)
        + lws.AFTER_GLITCH * follows
        + ((np.searchsorted(lws.USED_EDGES, share) + (share == 1)) << lws.USED_SHIFT)
    )
    return Photocurrents(
        fits,
        np.sqrt(divide(squares, n)),
        values[slopes.RAW_SLOPE] * capacitance,
        np.sqrt(divide(values[slopes.RAW_SQUARES], counts[slopes.N_IN_RANGE])) * capacitance,
        status,
        counts[slopes.N_SPIKES],
    )


def sag(fits: ramp_noise.Fits) -> Floats:
    """The share by which each ramp's slope lies under that at its start, from its curvature (section 5.7)."""
    half_length = fits.n * fits.interval / 2
    # The orthonormal quadratic is (t^2 - mean) / (sqrt(4 n / 45) half_length^2).
    lost = -2 * divide(fits.curvature, np.sqrt(4 * fits.n / 45) * half_length)
    return np.clip(divide(lost, np.where(fits.current > 0, fits.current, np.nan)), -1e3, 1e3)


def readouts_used(status: Ints, available: Floats) -> Floats:
    """Estimate of the read-outs fitted: the middle of the range that the status word gives."""
    upper = np.array(lws.USED_EDGES)
    middle = (upper + np.append(0, upper[:-1])) / 2
    return middle[(status >> lws.USED_SHIFT) & 7] * available
