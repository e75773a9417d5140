"""Pixels added up to a source's flux, and polarimetry (section 5.5)."""

from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Bools, Floats

CENTRE = 4  # of C100, counting from 0
_ALIKE = {9: ((0, 2, 6, 8), (1, 3, 5, 7)), 4: ((0, 1, 2, 3),), 1: ()}  # corners and sides


def is_central(used: Bools) -> bool:
    return len(used) == 9 and np.flatnonzero(used).tolist() == [CENTRE]


def pixel_weights(used: Bools) -> Floats | None:
    """What each pixel counts for in the array's sum, when those not `used` become the mean of their like.

    C200 may lose one pixel, and C100 one corner and one side, or all but its centre. Otherwise, None.
    """
    weights = used.astype(float)
    if is_central(used):
        return weights
    for group in map(list, _ALIKE[len(used)]):
        if used[group].sum() == len(group) - 1:
            weights[group] *= len(group) / (len(group) - 1)
    return weights if np.isclose(weights.sum(), len(used)) else None


class Polarisation(NamedTuple):
    stokes_i: float
    stokes_i_err: float
    stokes_q: float
    stokes_q_err: float
    stokes_u: float
    stokes_u_err: float
    degree: float
    degree_err: float
    angle: float  # deg, from 0 to 180
    angle_err: float


def polarisation(angles: Floats, flux: Floats, error: Floats) -> Polarisation:
    """Least squares of flux = (I + Q cos 2 angle + U sin 2 angle) / 2, for three or more ideal polarisers (deg)."""
    turn = np.radians(2 * angles)
    solution = np.linalg.pinv(np.stack([np.ones(len(turn)), np.cos(turn), np.sin(turn)], axis=1) / 2)
    i, q, u = solution @ flux
    length = np.hypot(q, u)
    with np.errstate(divide="ignore", invalid="ignore"):
        gradients = np.vstack(
            [
                np.eye(3),
                np.array([-length / i, q / length, u / length]) / i,
                np.degrees(np.array([0, -u, q]) / (2 * length**2)),
            ]
        )
        values = (i, q, u, length / i, np.degrees(np.arctan2(u, q)) / 2 % 180)
    errors = np.linalg.norm(gradients @ solution * error, axis=1)
    return Polarisation(*(float(number) for pair in zip(values, errors, strict=True) for number in pair))
