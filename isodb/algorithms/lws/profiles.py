"""The shapes of lines as LWS sees them."""

from isodb.algorithms.lines import Shape


def line_shape(resolution: float, is_grating: bool) -> Shape:
    """The grating's profile is close to a Gaussian (5.11.3). A Fabry-Perot's is a Lorentzian, and resolves lines."""
    if is_grating:
        return Shape(resolution, 0.7 * resolution, 2 * resolution)
    return Shape(resolution / 2, resolution / 20, 10 * resolution, resolution, free_from=0)
