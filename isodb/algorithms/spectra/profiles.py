"""The profile of a line: a Gaussian, convolved with a Lorentzian if the instrument is an etalon.

Widths are full widths at half maximum. A profile is named by its whole width and by the Lorentzian's own.
"""

import numpy as np
import scipy

from isodb.algorithms.arrays import Floats
from isodb.algorithms.compiler import routine

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))
_SHARES, _OFFSETS = 32, 512  # intervals of the table


def voigt(offset: Floats, width: Floats | float, lorentzian: Floats | float = 0.0) -> Floats:
    """The profile of unit area. The Gaussian's width follows Olivero and Longbothum (1977), to 0.02%."""
    gaussian = np.sqrt(np.maximum((width - 0.5346 * lorentzian) ** 2 - 0.2166 * lorentzian**2, 0))
    return np.asarray(scipy.special.voigt_profile(offset, gaussian / FWHM_PER_SIGMA, lorentzian / 2))


def _table() -> Floats:
    """Profiles of unit width, by the Lorentzian's share of it and by u / (1 + u) at an offset of u widths."""
    squeezed = np.arange(_OFFSETS) / _OFFSETS
    rows = voigt(squeezed / (1 - squeezed), 1.0, np.linspace(0, 1, _SHARES + 1)[:, None])
    return np.pad(rows, (0, 2), mode="edge")


# Compiled code cannot call scipy's function, and a table is quicker than any series.
_TABLE = _table()


@routine
def profile(offset: float, width: float, lorentzian: float) -> float:
    """`voigt`, within 0.02% of its peak, and times the width."""
    place = _OFFSETS * abs(offset) / (width + abs(offset))
    column = int(place) if place < _OFFSETS else _OFFSETS  # also for NaN
    right = place - column
    if lorentzian == 0:
        return _TABLE[0, column] + right * (_TABLE[0, column + 1] - _TABLE[0, column])
    share = _SHARES * min(lorentzian / width, 1.0)
    row = int(share) if share > 0 else 0
    lower = _TABLE[row, column] + right * (_TABLE[row, column + 1] - _TABLE[row, column])
    upper = _TABLE[row + 1, column] + right * (_TABLE[row + 1, column + 1] - _TABLE[row + 1, column])
    return lower + (share - row) * (upper - lower)
