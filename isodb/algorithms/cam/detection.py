"""Where single images together show something like a point source."""

import numpy as np
from scipy import ndimage

from isodb.algorithms.arrays import Floats, divide
from isodb.algorithms.cam.noise import scatter
from isodb.algorithms.compiler import kernel
from isodb.algorithms.point_sources import Beam

_NODES = 2.5  # of the map, to the beam's width
_REACH = 3  # nodes around a pixel that it adds to
_FINE = 8  # steps of the beam's table to a node


@kernel
def _matched(x: Floats, y: Floats, value: Floats, weight: Floats, table: Floats, sums: Floats) -> None:
    """Adds each sample to the normal equation of a source at each node near it. Positions are in nodes."""
    for n in range(len(x)):
        for row in range(int(y[n] + 0.5) - _REACH, int(y[n] + 0.5) + _REACH + 1):
            for column in range(int(x[n] + 0.5) - _REACH, int(x[n] + 0.5) + _REACH + 1):
                share = table[int(abs(row - y[n]) * _FINE + 0.5), int(abs(column - x[n]) * _FINE + 0.5)]
                sums[0, row, column] += weight[n] * share * value[n]
                sums[1, row, column] += weight[n] * share * share


def peaks(x: Floats, y: Floats, detail: Floats, noise: Floats, pattern: Beam, sigmas: float) -> tuple[Floats, float]:
    """Rows of x, y and significance, the highest first, of the peaks of the map that is matched to the beam.

    Samples lie at x and y in arcsec along the pixels' edges, and `detail` has no background. Also returns the factor
    by which that map scatters more than the noise explains, as it does under stripes; significances allow for it.
    """
    used = np.isfinite(detail) & (noise > 0)
    if not used.any():
        return np.empty((0, 3)), 1.0
    step = pattern.width / _NODES
    places = np.array([x[used], y[used]], float) / step
    origin = places.min(axis=1) - _REACH - 1
    places -= origin[:, None]
    offsets = np.arange((_REACH + 1) * _FINE) * step / _FINE
    sums = np.zeros((2, *(places.max(axis=1)[::-1].astype(int) + _REACH + 2)))
    value, weight = (np.asarray(values, float) for values in (detail[used], noise[used] ** -2.0))
    _matched(places[0], places[1], value, weight, pattern(offsets[:, None], offsets), sums)
    # Beyond the images, a node rests on the faintest wings of the beam.
    is_seen = sums[1] > 0.02 * pattern.peak**2 / np.median(noise[used]) ** 2
    significance = np.where(is_seen, divide(sums[0], np.sqrt(sums[1])), 0)
    excess = max(float(scatter(significance[is_seen])), 1.0)
    row, column = np.nonzero(
        (significance == ndimage.maximum_filter(significance, 3)) & (significance > sigmas * excess)
    )
    found = np.column_stack([(column + origin[0]) * step, (row + origin[1]) * step, significance[row, column] / excess])
    return found[np.argsort(-found[:, 2], kind="stable")], excess
