"""The records that the stages of the line finder hand to each other.

Wavelengths and widths (FWHM) share one unit, and a line's flux is in that times the unit of the spectrum.
"""

from typing import Any

import numpy as np

from isodb.algorithms.compiler import routine

Record = Any  # one element of an array of a type below
Records = np.ndarray


def _record(floats: str, integers: str = "") -> np.dtype:
    return np.dtype([*((name, "f8") for name in floats.split()), *((name, "i8") for name in integers.split())])


# `rest` is the flux less the lines that are taken out, and `step` the usual distance to the next point. The point's
# band runs from `band_start` to `band_end`.
POINT = _record("x flux error element rest weight step band_start band_end", "band")
# The fields of `finder.Part`. `first` and `stop` are places among the points, and `prior` among its source's priors.
PART = _record("start end", "first stop prior n_bands is_rebinned")
# Those of `finder.WidthPrior`.
PRIOR = _record("usual spread least most band_spread line_spread lorentzian bend")
# Those of `finder.Source`, with places among the parts, the priors and the aims.
SOURCE = _record("redshift aim_odds", "first stop first_prior stop_prior first_aim stop_aim")
# Those of `finder.LineList`.
LISTED = _record("rest chance", "absorbs")

LINE = _record(
    # The prior: the centre is `expected` within `leeway`, and no farther than `reach`. The width is `usual` within a
    # factor exp(`spread`), and lies between `narrowest` and `widest`.
    """expected leeway reach usual spread narrowest widest lorentzian bend element step chance
    """
    # The fit. `sigmas` is the flux over its noise alone, and `roughness` the factor by which that noise exceeds the
    # neighbourhood's.
    """centre centre_err width width_err flux flux_err sigmas roughness continuum slope chi_square
    """
    # From the velocity: the chance of the one that was taken, and the flux that the line may have at another.
    "redshift certainty elsewhere elsewhere_err",
    # It stands for the listed lines from `first` up to `stop`, or for none. `entry` is the same in all parts of a
    # source. `is_out` says that it is subtracted from the points' `rest`.
    "part prior band first stop entry n_points is_out is_stale",
)


@routine
def with_room(lines: Records, n: int) -> Records:
    """The array, or a longer copy if it has no place n."""
    if n < len(lines):
        return lines
    longer = np.zeros(2 * n + 16, LINE)
    for number in range(len(lines)):
        longer[number] = lines[number]
    return longer


@routine
def nearest_above(points: Records, x: float) -> int:
    """The place of the first point that does not lie under a wavelength."""
    low, high = 0, len(points)
    while low < high:
        middle = (low + high) // 2
        if points[middle].x < x:
            low = middle + 1
        else:
            high = middle
    return low


@routine
def point_at(points: Records, x: float) -> int:
    """The place of the point that lies nearest to a wavelength."""
    above = min(nearest_above(points, x), len(points) - 1)
    return above - 1 if above > 0 and x - points[above - 1].x < points[above].x - x else above
