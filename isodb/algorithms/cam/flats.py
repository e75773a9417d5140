"""Flat fields from the observation itself (sections 4 and 5)."""

import numpy as np
from scipy import sparse

from isodb.algorithms.arrays import Bools, Floats, divide
from isodb.algorithms.projection import Overlaps
from isodb.algorithms.statistics import mean, median
from isodb.schema.cam.instrument import PIXELS, SIDE

_CENTRE = slice(10, 22)
_OUTLIER = 3.0  # times the usual squared misfit of a place on the sky
_REWEIGHT = 3
_SAMPLE = 20_000
_SETTLED = 5e-5


def centre_level(image: Floats) -> float:
    """The mean of pixels 10 to 21 along both axes, to which every flat is normalised."""
    return float(mean(image.reshape(SIDE, SIDE)[_CENTRE, _CENTRE].reshape(-1)).value)


def median_sky(images: Floats) -> Floats:
    """Each pixel's median over the pointings: the background, if that is what it sees most of the time."""
    return median(images)


def blank_sky(images: Floats, frames: Floats, blank: Bools) -> Floats:
    """Each pixel's mean over the pointings in which it looks at blank sky."""
    weight = np.where(blank & np.isfinite(images), frames, 0)
    return divide((np.nan_to_num(images) * weight).sum(axis=0), weight.sum(axis=0))


def _tilt(ratio: Floats) -> Floats:
    """The exponential slope across the array that fits a ratio of two flats."""
    y, x = np.divmod(np.arange(PIXELS), SIDE)
    terms = np.stack([np.ones(PIXELS), x, y], axis=1)
    known = ratio > 0
    return np.exp(terms @ np.linalg.lstsq(terms[known], np.log(ratio[known]))[0])


def _ratio(numerator: Floats, denominator: Floats | np.floating) -> Floats:
    return np.divide(numerator, denominator, out=np.zeros(numerator.shape), where=denominator > 0)


def iterate(
    images: Floats, frames: Floats, shared: Overlaps, start: Floats, drift: bool, most_rounds: int
) -> tuple[Floats, Floats]:
    """The flat, and each image's response relative to the last, that make overlapping pointings agree.

    Fits `image = response * flat * sky` (eq. 16) for the sky, the flat and the response in turn, each by least
    squares with the weights `frames`. Point sources, which a projection blurs, lose their weight. A slope
    of the flat cannot be told from a drift and a slope of the sky together, so with `drift` it stays that of `start`.
    """
    to_pixels = sparse.csr_array((shared.area, (shared.pixel, shared.cell)), (images.size, shared.cell.max() + 1))
    to_cells = to_pixels.T.tocsr()
    frames = np.where(np.isfinite(images * start), frames, 0)
    images, flat, response = np.nan_to_num(images), np.nan_to_num(start), np.ones((len(images), 1))
    area = to_pixels @ (to_cells @ frames.reshape(-1) > 0)

    def mapped(weighted: Floats, weight: Floats) -> Floats:
        """Projected onto the sky as a weighted mean, and back (eq. 10 and 11)."""
        sky = _ratio(to_cells @ weighted.reshape(-1), to_cells @ weight.reshape(-1))
        return _ratio(to_pixels @ sky, area).reshape(images.shape)

    weight = frames
    sample = np.flatnonzero(frames)[:: 1 + images.size // _SAMPLE]
    for done in range(most_rounds):
        before = np.append(flat, response)
        gain = response * flat
        model = mapped(weight * gain * images, weight * gain**2)
        expected = response * model
        found = _ratio((weight * images * expected).sum(axis=0), (weight * expected**2).sum(axis=0))
        flat = np.where(found > 0, found, flat)
        expected = flat * model
        if drift:
            found = _ratio((weight * images * expected).sum(axis=1), (weight * expected**2).sum(axis=1))
            response = np.where(found > 0, found, 1)[:, None]
        if done % _REWEIGHT == 0:
            misfit = mapped(frames * (images - response * expected) ** 2, frames)
            weight = frames / np.maximum(_ratio(misfit, _OUTLIER * np.median(misfit.reshape(-1)[sample])), 1) ** 2
        flat = flat / _tilt(divide(flat, start)) if drift else flat
        flat = flat / centre_level(np.where(flat > 0, flat, np.nan))
        response = response / response[-1]
        if done > _REWEIGHT and np.abs(np.append(flat, response) - before).max() < _SETTLED:
            break
    return np.where(flat > 0, flat, np.nan), response[:, 0]
