"""The pattern that the library dark leaves behind, odd and even lines above all (section 3)."""

import numpy as np
from scipy import ndimage, optimize

from isodb.algorithms.arrays import Bools, Floats, divide
from isodb.algorithms.statistics import SIGMA_PER_MAD, mean, median
from isodb.schema.cam.instrument import SIDE

_SPLINE = np.array([1, 4, 6, 4, 1]) / 16  # passes nothing of an odd-even pattern
_SOURCE_SIGMAS = 3.0
_FEWEST_FOR_MEDIAN = 3  # images


def even_minus_odd(images: Floats) -> Floats:
    """For each image, the mean of the lines with even y minus that of the others."""
    even, odd = mean(images.reshape(-1, SIDE // 2, 2, SIDE).transpose(1, 3, 2, 0).reshape(-1, 2, len(images))).value
    return even - odd


def _scatter(values: Floats) -> float:
    return SIGMA_PER_MAD * float(np.median(np.abs(values)))


def _blurred(image: Floats) -> Floats:
    return ndimage.convolve(image, np.outer(_SPLINE, _SPLINE), mode="mirror")


def _detail(image: Floats, sigmas: float = _SOURCE_SIGMAS) -> tuple[Floats, Bools]:
    """The high frequencies of a square image, and the pixels that show no source. Others get their line's median."""
    blank = known = np.isfinite(image)
    for _ in range(3):  # after the first time, sources no longer leak into the low frequencies
        detail = image - divide(_blurred(np.where(blank, image, 0)), _blurred(blank.astype(float)))
        away = detail - median(detail.T)[:, None]
        blank = known & (np.abs(away) <= sigmas * _scatter(away[np.isfinite(away)]))
    return np.where(blank, detail, np.nan_to_num(median(detail.T))[:, None]), blank


def _centred(pattern: Floats, image: Floats) -> Floats:
    return (pattern - pattern[np.isfinite(image)].mean()).reshape(-1)


def fourier_pattern(image: Floats, sigmas: float, cycles: int = 3) -> Floats:
    """The part of an image that stands `sigmas` above the noise in Fourier space (section 3.2). Its mean is 0."""
    image = image.reshape(SIDE, SIDE)
    pattern = np.zeros(image.shape)
    significant = np.zeros((2, SIDE, SIDE), bool)
    for _ in range(cycles):
        spectrum = np.fft.fft2(_detail(image - pattern)[0])
        parts = np.stack([spectrum.real, spectrum.imag])
        # A frequency stays chosen, or what sources and dead pixels hid of it would never be taken out.
        significant |= np.abs(parts) > sigmas * _scatter(parts)
        real, imaginary = parts * significant
        pattern += np.fft.ifft2(real + 1j * imaginary).real
    # The odd-even term is a mean over the whole array, which faint sources hardly move: it can use more pixels.
    detail, blank = _detail(image - pattern, 2 * _SOURCE_SIGMAS)
    signs = (-1.0) ** np.arange(SIDE)[:, None]
    return _centred(pattern + signs * (signs * detail)[blank].mean(), image)


def entropy_cost(filtered: Floats, image: Floats, weight: Floats, alpha: float) -> tuple[float, Floats]:
    """Eq. 4 for positive square images, and its gradient. `weight` is 1 / sigma^2 for each pixel.

    Summed over the image, eq. 3 is minus the sum of (a - b) ln(a / b) over pixels a and b in adjacent lines.
    """
    lower, upper = filtered[:-1], filtered[1:]
    logarithm = np.log(upper / lower)
    gradient = weight * (filtered - image)
    cost = (gradient * (filtered - image)).sum() / 2 + alpha * ((upper - lower) * logarithm).sum()
    gradient[1:] += alpha * (logarithm + 1 - lower / upper)
    gradient[:-1] += alpha * (1 - upper / lower - logarithm)
    return float(cost), gradient


def entropy_pattern(image: Floats, smoothing: float = 3.0) -> Floats:
    """An image minus its maximum-entropy filtering along the columns (section 3.1). Its mean is 0.

    Odd-even stripes are left at 1 / (1 + 8 smoothing) of their height. Sources do not take part, and are given
    the pattern of their line.
    """
    image = image.reshape(SIDE, SIDE)
    detail, blank = _detail(image)
    sigma = float(detail[blank].std())
    if not sigma > 0:
        return np.zeros(image.size)
    # The entropy needs positive values, which a dark-subtracted image need not have.
    scaled = image / sigma + max(10 - image[blank].min() / sigma, 0)
    level = float(np.median(scaled[blank]))
    scaled = np.where(blank, scaled, level)

    def cost(values: Floats) -> tuple[float, Floats]:
        value, gradient = entropy_cost(values.reshape(image.shape), scaled, blank * 1.0, smoothing * level)
        return value, gradient.reshape(-1)

    found = optimize.minimize(cost, scaled.reshape(-1), jac=True, method="L-BFGS-B", bounds=optimize.Bounds(1e-3))
    pattern = np.where(blank, sigma * (scaled - found.x.reshape(image.shape)), np.nan)
    return _centred(np.where(blank, pattern, np.nan_to_num(median(pattern.T))[:, None]), image)


def mean_image(signal: Floats, n_used: Floats, flat: Floats) -> Floats:
    """The one image, by pixel, in which to look for the pattern. The flat's own structure is kept out of it.

    All three are by image and pixel: `signal` in ADU/G/s, the frames in each of its means, and the library flat.
    """
    level = median(divide(signal, flat).T)[:, None]
    signal = signal - level * (flat - 1)
    # Each image's level is taken out, or a pixel that lacks some images would stand out.
    if len(signal) >= _FEWEST_FOR_MEDIAN:  # the mean of a raster has a copy of each source for each pointing
        image = median(signal - level)
    else:
        weight = np.where(np.isfinite(signal), n_used, 0)
        image = divide(np.nansum((signal - level) * weight, axis=0), weight.sum(axis=0))
    return image + np.nanmean(level)
