"""Split tests: two parts of a result's data should agree, as early and late, or forward and backward.

They serve any instrument. Values and errors may be in any one unit.
"""

import math
from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Floats

_CHANCE = 2.0  # sigmas of disagreement that noise alone may give, and that enlarge no error


class Split(NamedTuple):
    """How far two parts disagree beyond their noise."""

    excess: float  # root mean square of the difference that the errors do not explain; 0 if they explain all
    sigmas: float  # significance of that, as of a normal variable

    def is_large(self, limit: float, sigmas: float) -> bool:
        """Whether the disagreement is both certain and beyond a limit in the values' unit."""
        return self.sigmas >= sigmas and self.excess > limit


AGREEMENT = Split(0.0, 0.0)


def compare(difference: Floats, error: Floats) -> Split:
    """From independent differences between the two parts, and their errors. NaN is passed over."""
    known = np.isfinite(difference) & (error > 0)
    if not (n := int(known.sum())):
        return AGREEMENT
    error = error[known]
    chi_square = float(((difference[known] / error) ** 2).sum()) / n
    # Wilson and Hilferty (1931): the cube root of a chi-square is nearly normal.
    sigmas = (math.cbrt(chi_square) - 1 + 2 / (9 * n)) / math.sqrt(2 / (9 * n))
    excess = np.sqrt((chi_square - 1) / np.mean(error**-2.0)) if sigmas > _CHANCE else 0.0
    return Split(float(excess), float(sigmas))


def in_blocks(difference: Floats, error: Floats, size: int) -> tuple[Floats, Floats]:
    """Weighted means of successive differences and their errors, in which a slow disagreement stands out."""
    known = np.isfinite(difference) & (error > 0)
    smallest = np.fmin.reduce(error)
    weight = np.where(known, (smallest / error) ** 2, 0)
    starts = np.arange(0, len(difference), size)
    total = np.add.reduceat(weight, starts)
    total[total == 0] = np.nan
    return np.add.reduceat(weight * np.where(known, difference, 0), starts) / total, smallest / np.sqrt(total)
