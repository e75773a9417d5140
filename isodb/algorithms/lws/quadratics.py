"""The compiled fit of a parabola to one ramp (section 4.3.6). Times are in s, and the values in any one unit."""

from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Floats
from isodb.algorithms.compiler import routine, summing_routine
from isodb.algorithms.routines import larger


class Basis(NamedTuple):
    """What makes 1, x and x^2 orthogonal over a ramp's points, and one over the squared length of each."""

    mean: float  # of x
    mean_square: float
    tilt: float  # of x^2 on x; 0 for evenly spaced points
    per_constant: float
    per_linear: float
    per_quadratic: float


@routine
def basis_of(n: int, s1: float, s2: float, s3: float, s4: float) -> Basis:
    """From the sums of x to x^4, where x counts from the middle."""
    mean, mean_square = s1 / n, s2 / n
    linear = s2 - s1 * mean
    tilt = (s3 - s2 * mean) / linear
    return Basis(mean, mean_square, tilt, 1 / n, 1 / linear, 1 / (s4 - s2 * mean_square - tilt * tilt * linear))


@routine
def quadratic_of(basis: Basis, y0: float, y1: float, y2: float, yy: float) -> tuple[float, float, float, float]:
    """Quadratic least squares, from the sums of y, x y, x^2 y and y^2.

    Returns dV/dt between the first and last point (eq. 4.2 to 4.4), the sum of squared residuals, the variance of
    dV/dt per unit variance of a point, and the coefficient of the orthonormal quadratic.
    """
    along_x = y1 - basis.mean * y0
    along_xx = y2 - basis.mean_square * y0 - basis.tilt * along_x
    linear, quadratic = along_x * basis.per_linear, along_xx * basis.per_quadratic
    squares = yy - y0 * y0 * basis.per_constant - along_x * linear - along_xx * quadratic
    leverage = basis.per_linear + basis.tilt**2 * basis.per_quadratic
    # With time counted from the middle, the chord's slope is the linear coefficient.
    return linear - basis.tilt * quadratic, larger(squares, 0.0), leverage, along_xx * np.sqrt(basis.per_quadratic)


@summing_routine
def fit_quadratic(time: Floats, volts: Floats, n: int) -> tuple[float, float, float, float]:
    """`quadratic_of` through the first n points."""
    middle = (time[0] + time[n - 1]) / 2
    s1 = s2 = s3 = s4 = y0 = y1 = y2 = yy = 0.0
    for i in range(n):
        x, y = time[i] - middle, volts[i] - volts[0]
        xx = x * x
        s1 = s1 + x
        s2 = s2 + xx
        s3 = s3 + xx * x
        s4 = s4 + xx * xx
        y0 = y0 + y
        y1 = y1 + x * y
        y2 = y2 + xx * y
        yy = yy + y * y
    return quadratic_of(basis_of(n, s1, s2, s3, s4), y0, y1, y2, yy)
