"""Cubes on a regular grid of wavelengths."""

import numpy as np

from isodb.algorithms.arrays import Floats


def regular_planes(wavelengths: Floats) -> tuple[Floats, Floats]:
    """Wavelengths at the median step, and each plane's weight in each: linear interpolation, with repeats averaged."""
    distinct, index, count = np.unique(wavelengths, return_inverse=True, return_counts=True)
    regular = np.linspace(distinct[0], distinct[-1], round(np.ptp(distinct) / np.median(np.diff(distinct))) + 1)
    place = np.interp(regular, distinct, np.arange(len(distinct)))
    return regular, np.maximum(1 - np.abs(place[:, None] - index), 0) / count[index]


def resampled(weights: Floats, values: Floats, is_error: bool) -> Floats:
    """A cube (plane, y, x) on the planes of `regular_planes`. Errors add in quadrature, and NaN spreads."""
    power = 2 if is_error else 1
    total = np.tensordot(weights**power, np.nan_to_num(values) ** power, 1) ** (1 / power)
    return np.where(np.tensordot(weights, np.isnan(values), 1) > 1e-9, np.nan, total)
