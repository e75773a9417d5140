"""Long series cut down to what a screen can show."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

FEW = 12_000  # points that a browser draws at once without thinning


class Box(NamedTuple):
    """A rectangle in a plot's own coordinates."""

    x0: float
    x1: float
    y0: float
    y1: float

    def holds(self, x: NDArray[np.float64], y: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Which points lie in it. Its sides may come in either order."""
        left, right = sorted((self.x0, self.x1))
        low, high = sorted((self.y0, self.y1))
        return (x >= left) & (x <= right) & (y >= low) & (y <= high)


def _padded(values: NDArray[np.float64]) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 1.0)
    margin = 0.04 * ((high - low) or abs(high) or 1.0)
    return float(low - margin), float(high + margin)


def around(x: NDArray[np.float64], y: NDArray[np.float64]) -> Box:
    """The box around all finite points, with a margin."""
    return Box(*_padded(x), *_padded(y))


def thin(
    x: NDArray[np.float64], y: NDArray[np.float64], box: Box, columns: int = 400, rows: int = 120
) -> NDArray[np.intp]:
    """The indices, in order, of the points within the box that are worth drawing.

    The box is cut into cells of about a marker's size, and each keeps its highest point. Each column also keeps its
    lowest. So a spike, up or down, is always drawn, and at its true height.
    """
    inside = np.flatnonzero(box.holds(x, y))
    if len(inside) <= FEW:
        return inside
    inside = inside[np.argsort(-y[inside], kind="stable")]
    column = (columns * (x[inside] - box.x0) / ((box.x1 - box.x0) or 1)).astype(int)
    row = (rows * (y[inside] - box.y0) / ((box.y1 - box.y0) or 1)).astype(int)
    _, highest = np.unique(column * (rows + 1) + row, return_index=True)
    _, lowest = np.unique(column[::-1], return_index=True)
    return np.union1d(inside[highest], inside[::-1][lowest])
