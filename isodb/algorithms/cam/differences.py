"""What is made of several configurations: beam-switch differences and Stokes parameters."""

from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, divide


def beam_weights(time: Floats, on_source: Bools, is_reference: Bools, frames: Floats) -> Floats:
    """What each image counts for in the mean of source minus reference.

    Each source image has the references before and after it interpolated to its time, which cancels a linear drift.
    """
    references = np.flatnonzero(is_reference)
    source = on_source * frames / (on_source * frames).sum()
    place = np.interp(time, time[references], np.arange(len(references)))
    weights = source.copy()
    weights[references] -= source @ np.maximum(1 - np.abs(place[:, None] - np.arange(len(references))), 0)
    return weights


def of_known(weights: Floats, known: Bools) -> Floats:
    """The weights by image and pixel. Where a pixel is unknown in an image, the others of that beam stand in."""
    own = weights[:, None] * known
    on_source, on_reference = (np.maximum(sign * own, 0) for sign in (1, -1))
    return divide(on_source, on_source.sum(axis=0)) - divide(on_reference, on_reference.sum(axis=0))


def weighted_sum(weights: Floats, images: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """The sum of independent images, and its error. The weights are by image, or by image and pixel."""
    weights = weights.reshape(len(images), -1)
    value, error = (np.where(weights == 0, 0, weights * values) for values in (images, errors))
    return value.sum(axis=0), np.sqrt((error**2).sum(axis=0))


class Stokes(NamedTuple):
    """The linear polarisation of each cell. I, Q and U are in the unit of the images."""

    values: Floats  # I, Q and U along the first axis
    errors: Floats
    fraction: Floats
    fraction_err: Floats
    angle: Floats  # degrees east of north, 0 to 180
    angle_err: Floats


def polariser_matrix(angle: Floats, transmission: Floats, efficiency: Floats) -> Floats:
    """From I, Q and U to what polarisers at these position angles, in degrees, pass."""
    twice = np.radians(2 * angle)
    return transmission[:, None] * np.stack([twice**0, efficiency * np.cos(twice), efficiency * np.sin(twice)], axis=1)


def stokes(matrix: Floats, brightness: Floats, error: Floats) -> Stokes:
    """Linear polarisation from a row of cells for each polariser. The fraction is not corrected for its noise bias."""
    inverse = np.linalg.pinv(matrix)
    i, q, u = values = inverse @ brightness
    polarised = np.hypot(q, u)
    fraction = divide(polarised, np.where(i > 0, i, 0))

    def propagated(*slopes: Floats) -> Floats:
        return np.sqrt(((inverse.T @ np.stack(slopes) * error) ** 2).sum(axis=0))

    return Stokes(
        values,
        np.sqrt(inverse**2 @ error**2),
        fraction,
        propagated(divide(-fraction, i), divide(q, polarised * i), divide(u, polarised * i)),
        np.degrees(np.arctan2(u, q)) / 2 % 180,
        np.degrees(propagated(0 * i, divide(-u, 2 * polarised**2), divide(q, 2 * polarised**2))),
    )
