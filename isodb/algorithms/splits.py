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


def judge(n: int, chi_square: float, total_weight: float) -> Split:
    """From the sums over n independent differences of (difference / error)^2, and of 1 / error^2."""
    if not n:
        return AGREEMENT
    # Wilson and Hilferty (1931): the cube root of a chi-square is nearly normal.
    sigmas = (math.cbrt(chi_square / n) - 1 + 2 / (9 * n)) / math.sqrt(2 / (9 * n))
    return Split(math.sqrt((chi_square - n) / total_weight) if sigmas > _CHANCE else 0.0, sigmas)


def compare(difference: Floats, error: Floats) -> Split:
    """From independent differences between the two parts, and their errors. NaN is passed over."""
    known = np.isfinite(difference) & (error > 0)
    weight = 1 / np.asarray(error[known], float)
    pulls = difference[known] * weight
    return judge(len(pulls), float(pulls @ pulls), float(weight @ weight))
