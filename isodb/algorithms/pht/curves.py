"""Families of tabulated curves, such as one for each pixel."""

from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, Ints, divide
from isodb.algorithms.compiler import kernel


@kernel
def _interpolate(edges: Ints, nodes: Floats, values: Floats, curve: Ints, x: Floats) -> Floats:
    found = np.empty(len(x))
    low = 0
    for i in range(len(x)):
        first = edges[curve[i]]
        last = edges[curve[i] + 1] - 1
        if np.isnan(x[i]):
            found[i] = np.nan
        elif x[i] <= nodes[first]:
            found[i] = values[first]
        elif x[i] >= nodes[last]:
            found[i] = values[last]
        else:
            # Neighbours are mostly close, so walking beats bisecting.
            low = min(max(low, first), last - 1)
            while nodes[low] > x[i]:
                low -= 1
            while nodes[low + 1] < x[i]:
                low += 1
            share = (x[i] - nodes[low]) / (nodes[low + 1] - nodes[low])
            found[i] = values[low] + share * (values[low + 1] - values[low])
    return found


class Curves(NamedTuple):
    """Curve k has the rising `nodes[edges[k]:edges[k + 1]]`."""

    edges: Ints
    nodes: Floats
    values: Floats

    def at(self, curve: Ints, x: Floats) -> Floats:
        """Linear interpolation of each x in its own curve, which is constant beyond its ends."""
        curve, x = np.broadcast_arrays(curve, x)
        # Copies have one array type, and so need one compilation.
        nodes, values, at = (np.array(array, float).ravel() for array in (self.nodes, self.values, x))
        return _interpolate(self.edges, nodes, values, np.array(curve, np.int64).ravel(), at).reshape(x.shape)

    def beyond(self, curve: Ints, x: Floats) -> Bools:
        """Which x lie outside the nodes of their curve, whose number is in `curve`."""
        return (x < self.nodes[self.edges[curve]]) | (x > self.nodes[self.edges[curve + 1] - 1])

    def look_up(self, curve: Ints, x: Floats) -> Floats:
        """As `at`, for curves that turn one signal into another: beyond an end, that end's ratio holds."""
        nearest = np.clip(x, self.nodes[self.edges[curve]], self.nodes[self.edges[curve + 1] - 1])
        beside = self.nodes[np.minimum(self.edges[curve] + 1, self.edges[curve + 1] - 1)]
        anchor = np.where(nearest == 0, beside, nearest)  # a table that starts at 0 has no ratio there
        return self.at(curve, nearest) + (x - nearest) * np.nan_to_num(divide(self.at(curve, anchor), anchor))
