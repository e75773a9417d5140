"""Split tests: two parts of a result's data should agree, as early and late, or forward and backward.

They serve any instrument. Values and errors may be in any one unit.
"""

from typing import Any, NamedTuple

import numpy as np

from isodb.algorithms.arrays import Floats, Ints, divide

_CHANCE = 2.0  # sigmas of disagreement that noise alone may give, and that enlarge no error


class Split(NamedTuple):
    """How far two parts disagree beyond their noise. The fields are numbers, or arrays for many tests at once."""

    excess: Any  # root mean square of the difference that the errors do not explain; 0 if they explain all
    sigmas: Any  # significance of that, as of a normal variable

    def is_large(self, limit: Any, sigmas: float) -> Any:
        """Whether the disagreement is both certain and beyond a limit in the values' unit."""
        return (self.sigmas >= sigmas) & (self.excess > limit)


AGREEMENT = Split(0.0, 0.0)


def judge(n: Any, chi_square: Any, total_weight: Any) -> Split:
    """From the sums over n independent differences of (difference / error)^2, and of 1 / error^2."""
    count = np.maximum(n, 1)
    # Wilson and Hilferty (1931): the cube root of a chi-square is nearly normal.
    sigmas = np.where(n, (np.cbrt(chi_square / count) - 1 + 2 / (9 * count)) / np.sqrt(2 / (9 * count)), 0.0)
    return Split(np.sqrt(np.where(sigmas > _CHANCE, divide(chi_square - n, total_weight), 0.0))[()], sigmas[()])


def compare_groups(group: Ints, n_groups: int, difference: Floats, error: Floats) -> Split:
    """For each group, from its independent differences between the two parts and their errors. NaN is passed over."""
    known = np.isfinite(difference) & (error > 0)
    weight = 1 / np.asarray(error[known], float)
    terms = (None, (difference[known] * weight) ** 2, weight**2)
    return judge(*(np.bincount(group[known], own, n_groups) for own in terms))


def compare(difference: Floats, error: Floats) -> Split:
    """Likewise for one group."""
    return Split(*(float(own[0]) for own in compare_groups(np.zeros(np.shape(error), int), 1, difference, error)))
