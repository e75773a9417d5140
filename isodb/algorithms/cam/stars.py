"""One point source in single images: the fit of its flux, and the tests of that fit.

Fluxes are in the unit of the images, which hold the light within each pixel. Positions are in arcsec, in one plane
whose axes follow the array's.
"""

from typing import NamedTuple

import numpy as np

from isodb.algorithms import point_sources, splits
from isodb.algorithms.arrays import Bools, Floats, Ints, divide
from isodb.algorithms.point_sources import Beam
from isodb.algorithms.statistics import median
from isodb.schema.cam.instrument import SIDE

_WINDOW = 2.6  # widths of the beam around the source, and a pixel more
_CORE = 1.0  # widths: an image sees the source if that lies no further beyond its edge
_SHAPE_ERR = 0.04  # of the beam's peak: how far a pixel's share may be off
_WHOLE = 0.9  # of the light, in known pixels
_START_ERR = 0.01  # of the flux: an image with more doubt of its start gives way to others
_AS_GOOD = 6.0  # in chi-square
_BESIDE = 1.7  # widths from an unknown pixel, within which a peak may be the rim of a star there
_WING_ERR, _NUDGE = 0.2, 0.15  # of the light in a wing; and widths by which such a star may move
_CLOSE = 2.2  # widths
_ROUNDS = 4
_STRAY, _STRAY_SHARE = 4.5, 0.08  # sigmas, and the most samples that may be so far off
_RIM = 0.03  # of the beam's peak
_BRIGHT = 25.0  # sigmas, from which the beam's shape matters more than the noise
_OUTLIER, _OUTLIER_SHARE = 4.0, 0.1  # sigmas and share of the flux, by which one image of several is left out


class Images(NamedTuple):
    """The images of one filter, by image and pixel."""

    x: Floats
    y: Floats
    value: Floats  # without the image's own level
    noise: Floats  # of blank sky
    unrest: Floats  # the error of each pixel's mean beyond that, from a source's photons and jitter
    kept: Floats  # share of the frames that is in that mean
    change: Floats  # late minus early frames
    memory_err: Floats
    start_err: Floats
    saturated: Bools
    pfov: float


class Window(NamedTuple):
    """The pixels around a place, in the images that see it."""

    image: Ints  # of each sample
    pixel: Ints
    group: Ints  # counts the images from 0
    x: Floats  # arcsec from the place, as if the pixels were undistorted
    y: Floats
    on_array: Bools
    to_plane: Floats  # the matrix from such offsets to those in the plane

    def of(self, values: np.ndarray, outside: float = np.nan) -> np.ndarray:
        """The samples of an array by image and pixel."""
        return np.where(self.on_array, values[self.image, self.pixel], outside)

    def later(self, step: int, n_images: int) -> "Window":
        """The same pixels, so many images later."""
        image = self.image + step
        exists = (image >= 0) & (image < n_images)
        return self._replace(image=image * exists, on_array=self.on_array & exists)

    def sums(self, values: np.ndarray) -> Floats:
        """For each image, passing over NaN."""
        return np.bincount(self.group, np.nan_to_num(values * 1.0)).astype(float)


def window(images: Images, place: Floats, width: float, radius: float = 0.0) -> Window | None:
    """Out to `radius` arcsec, or as far as a fit needs for a beam of this width. None if no image sees the place."""
    middle = SIDE * (SIDE + 1) // 2
    own = np.flatnonzero(np.hypot(images.x[:, middle] - place[0], images.y[:, middle] - place[1]) < SIDE * images.pfov)
    nearest = np.hypot(images.x[own] - place[0], images.y[own] - place[1]).argmin(axis=1)
    line, column = (part.clip(0, SIDE - 2) for part in np.divmod(nearest, SIDE))
    here, right, up = (
        np.stack([images.x[own, pixel], images.y[own, pixel]], axis=1)
        for pixel in line * SIDE + column + np.array([0, 1, SIDE])[:, None]
    )
    slopes = np.stack([right - here, up - here], axis=2)
    at = np.stack([column, line], axis=1) + np.linalg.solve(slopes, (place - here)[..., None])[..., 0]
    sees = (
        np.abs(at - (SIDE - 1) / 2).max(axis=1) < SIDE / 2 + (radius or _CORE * width - images.pfov / 2) / images.pfov
    )
    if not sees.any():
        return None
    own, at = own[sees], at[sees]
    reach = radius / images.pfov or _WINDOW * width / images.pfov + 1
    steps = np.arange(-int(reach + 0.5), int(reach + 0.5) + 1)
    column, line = np.broadcast_arrays(
        at[:, 0, None, None].round() + steps, at[:, 1, None, None].round() + steps[:, None]
    )
    x, y = column - at[:, 0, None, None], line - at[:, 1, None, None]
    inside = np.hypot(x, y) <= reach
    group, column, line = np.nonzero(inside)[0], column[inside].astype(int), line[inside].astype(int)
    on_array = (np.minimum(column, line) >= 0) & (np.maximum(column, line) < SIDE)
    pixel = (line * SIDE + column) * on_array
    to_plane = slopes[sees].mean(axis=0) / images.pfov
    return Window(own[group], pixel, group, x[inside] * images.pfov, y[inside] * images.pfov, on_array, to_plane)


class Star(NamedTuple):
    """A fitted source. Arrays are by image of its window."""

    place: Floats
    fit: point_sources.Fit
    window: Window
    error: Floats  # of each sample, as the fit took it; NaN for those left out
    noise: float  # of the flux, on blank sky
    fluxes: Floats  # NaN for an image that tells nothing
    noises: Floats
    used: Bools  # in the flux
    known: Floats  # share of the light that fell on known pixels
    is_clipped: Bools
    has_company: bool  # light that is not the source's was given little weight

    @property
    def flux(self) -> float:
        """That of the fit."""
        return self.fit.flux

    def measured(self, values: Floats) -> float:
        """The flux that the same fit gives for other images."""
        return float(self.fit.weights @ np.nan_to_num(self.window.of(values)))

    def shares(self, pattern: Beam) -> Floats:
        """The share of the flux that each sample gives, for the beam that was fitted."""
        return self.fit.weights * pattern(self.window.x - self.fit.x, self.window.y - self.fit.y)

    def split(self, error: Floats | float) -> splits.Split:
        """How far the used images disagree, if each has this error beside its noise."""
        used = self.used & np.isfinite(self.fluxes)
        if (n := used.sum()) < 2:
            return splits.AGREEMENT
        return splits.compare(
            (self.fluxes - self.flux)[used] * np.sqrt(n / (n - 1)), np.hypot(self.noises, error)[used]
        )


def _by_image(
    around: Window, found: point_sources.Fit, shape: Floats, value: Floats, error: Floats, noise: Floats
) -> tuple[Floats, Floats]:
    """Each image's own flux at the fitted place, and its noise."""
    weight = np.where(np.isfinite(value * error), error**-2.0, 0)
    # An image that the fit left out has no background, and its own level drops out below.
    slopes = np.nan_to_num(found.background)
    rest = shape - np.nan_to_num(divide(around.sums(weight * shape), around.sums(weight)))[around.group]
    information = around.sums(weight * rest**2)
    information[information < 1e-9 * information.max()] = 0
    fluxes = divide(around.sums(weight * rest * (value - slopes)), information)
    return fluxes, divide(np.sqrt(around.sums((weight * rest * noise) ** 2)), information)


def _trusted(star: Star, doubt: Floats) -> Bools:
    """The images that are to give the flux. `doubt` is that of each one's flux for the array's start."""
    flux, fluxes, noises = star.flux, star.fluxes, star.noises
    wanted = np.ones(len(fluxes), bool)
    if flux > _BRIGHT * star.noise or star.is_clipped.any():
        quality = star.known - star.is_clipped
        wanted = quality >= min(_WHOLE, quality.max() - 0.1)
    is_settled = doubt < np.maximum(noises / 2, _START_ERR * flux)
    if np.nansum(noises[wanted & is_settled] ** -2.0) > 0.2 * np.nansum(noises[wanted] ** -2.0):
        wanted &= is_settled
    if (wanted & np.isfinite(fluxes)).sum() >= 3:
        away = np.abs(fluxes - np.nanmedian(fluxes[wanted]))
        pulls = np.nan_to_num(away / np.hypot(noises, _OUTLIER_SHARE * flux / _OUTLIER))
        wanted &= pulls < _OUTLIER * max(1.5 * np.median(pulls[wanted]), 1)
    return wanted


def measure(images: Images, value: Floats, place: Floats, pattern: Beam, least: float = 0.0) -> Star | None:
    """The source near a place, in `value`, which is the images without other sources.

    A bright source's pixels get a variance in proportion to their light. The fit then adds the light up, whatever
    the beam's exact shape. It takes the images that have all of the source, if there are any. None if it fails.

    With `least`, it is a first look: neighbours may still be in the images, and None comes under so many sigmas.
    """
    if (around := window(images, place, pattern.width)) is None:
        return None
    own, noise = around.of(value), around.of(images.noise)
    is_known = np.isfinite(own) & (noise > 0)
    memory = around.of(images.memory_err)
    memory -= np.nan_to_num(divide(around.sums(memory), around.sums(is_known)))[around.group]
    floor = np.hypot(noise, np.nan_to_num(memory) / 2)
    is_clipped = around.sums(around.of(images.saturated, 0) * (np.hypot(around.x, around.y) < 1.5 * pattern.width)) > 0
    used = np.ones(len(is_clipped), bool)
    shift = (0.0, 0.0)
    above_sky = own - median(own)
    flux = max(np.nansum(own * (np.hypot(around.x, around.y) < pattern.width)) / len(used), 0)
    for done in range(_ROUNDS):
        shape = np.maximum(pattern(around.x - shift[0], around.y - shift[1]), 0)
        error = np.sqrt(floor**2 + (_SHAPE_ERR * flux) ** 2 * pattern.peak * shape)
        company = np.fmax(above_sky - 2 * flux * shape - _STRAY * noise, 0) * (least > 0)
        error = np.hypot(error, company)
        counted = np.where(used[around.group] & is_known, error, np.nan)
        # The place is sought once more only if the weights have changed much; the first try is a cheap look.
        position_err = pattern.width if done in (1, 3) else 0.0
        found = point_sources.fit(pattern, around.x, around.y, own, counted, shift, position_err, True, around.group)
        if found is None or np.hypot(found.x, found.y) > 1.5 * pattern.width:
            return None
        sigma = float(np.sqrt(np.nansum((found.weights * noise) ** 2)))
        if found.flux < least * sigma and not is_clipped.any():
            return None
        shift, flux = (found.x, found.y), found.flux
        if done == 0:
            continue
        shape = pattern(around.x - found.x, around.y - found.y)
        fluxes, noises = _by_image(around, found, shape, own, error, noise)
        known = around.sums(shape * is_known) / around.sums(shape)
        place_now = place + around.to_plane @ shift
        star = Star(
            place_now, found, around, counted, sigma, fluxes, noises, used, known, is_clipped, bool(company.any())
        )
        doubt = np.abs(around.sums(around.of(images.start_err) * (shape > 0.01 * pattern.peak)))
        used = _trusted(star, doubt)
        # A few pixels off the source may hold what is left of hits. Many show that it is no point.
        stray = (np.abs(found.residuals) > _STRAY * error) & (shape < _RIM * pattern.peak)
        stray &= stray.sum() <= _STRAY_SHARE * np.isfinite(counted).sum()
        is_known = is_known & ~stray
        if done != 2 and (used == star.used).all() and not stray.any() and flux < _BRIGHT * sigma:
            break
    return star


def refit(value: Floats, star: Star, pattern: Beam) -> point_sources.Fit | None:
    """With another beam, and the same place, samples and errors."""
    around, start = star.window, (star.fit.x, star.fit.y)
    return point_sources.fit(pattern, around.x, around.y, around.of(value), star.error, start, 0.0, True, around.group)


def without_peak(value: Floats, star: Star, pattern: Beam) -> point_sources.Fit | None:
    """At the same place, without the sample that gives most of the flux."""
    around, own = star.window, star.window.of(value)
    own[np.nanargmax(star.fit.weights * (own - star.fit.background))] = np.nan
    return point_sources.fit(
        pattern, around.x, around.y, own, star.error, (star.fit.x, star.fit.y), 0.0, True, around.group
    )


def elongation(star: Star, pattern: Beam) -> float:
    """The fall of chi-square if the source may be longer in one direction, as two stars are that lie too close."""
    around, fit = star.window, star.fit
    used = np.isfinite(fit.residuals)
    x, y = around.x[used] - fit.x, around.y[used] - fit.y
    angles = np.pi / 4 * np.arange(8)[:, None]
    ring = pattern(x - pattern.width / 2 * np.cos(angles), y - pattern.width / 2 * np.sin(angles))
    # The fit has used up the first three terms, which are there so that the last two can lean on them.
    terms = [pattern(x, y), *(wave(order * angles[:, 0]) @ ring for order in (1, 2) for wave in (np.cos, np.sin))]
    design = np.transpose(terms / star.error[used])
    return float(np.sum((design @ np.linalg.lstsq(design, fit.residuals[used] / star.error[used])[0]) ** 2))


def light_beside(value: Floats, star: Star, pattern: Beam) -> float:
    """The flux close to the source that its fit passed over, unless only some images have it, as from a hit."""
    around, fit = star.window, star.fit
    x, y = around.x - fit.x, around.y - fit.y
    rest = around.of(value) - fit.background - fit.flux * pattern(x, y)
    is_stray = np.isnan(star.error) & star.used[around.group] & (rest > 0) & (np.hypot(x, y) < _CLOSE * pattern.width)
    return float(rest[is_stray].sum() / star.used.sum()) if is_stray.sum() >= star.used.sum() else 0.0


def hidden_light(value: Floats, star: Star, pattern: Beam) -> float:
    """How much brighter the source may be, if it lies further towards the nearest unknown pixel.

    Beside a dead pixel, a faint star and the rim of a bright one look much alike.
    """
    around = star.window
    if (fit := refit(value, star, pattern)) is None:
        return 0.0
    away = np.where(np.isnan(around.of(value)), np.hypot(around.x - fit.x, around.y - fit.y), np.inf)
    nearest = np.full(len(star.used), np.inf)
    np.minimum.at(nearest, around.group, away)
    if nearest[star.used].max() > _BESIDE * pattern.width:
        return 0.0
    gap = np.argmin(np.where(star.used[around.group], away, np.inf))

    def fitted(start: tuple[float, float], error: Floats, leeway: float) -> point_sources.Fit | None:
        own = around.of(value)
        return point_sources.fit(pattern, around.x, around.y, own, error, start, leeway, True, around.group)

    largest = 0.0
    as_good = fit.chi_square + _AS_GOOD * max(fit.chi_square / max(fit.freedom, 1), 1)
    for share in np.linspace(0.2, 1, 9):
        start = (fit.x + share * (around.x[gap] - fit.x), fit.y + share * (around.y[gap] - fit.y))
        other = fitted(start, star.error, 0.0)
        if other and other.flux > 2 * fit.flux > 0:
            # All that is seen would then be the wings of a bright star, whose shape is known only roughly.
            wings = _WING_ERR * other.flux * pattern(around.x - other.x, around.y - other.y)
            other = fitted(start, np.hypot(star.error, wings), _NUDGE * pattern.width)
        if other and other.chi_square < as_good:
            largest = max(largest, other.flux - fit.flux)
    return largest


def light(images: Images, star: Star, pattern: Beam) -> tuple[Ints, Ints, Floats]:
    """The images, pixels and values of a source's light, as far as it shows above the noise."""
    wings = np.cbrt(max(star.flux / star.noise, 1)) * pattern.width
    around = window(images, star.place, pattern.width, min(max(wings, 4 * pattern.width), SIDE * images.pfov / 2))
    if around is None:
        return np.empty(0, int), np.empty(0, int), np.empty(0)
    own = around.on_array
    return around.image[own], around.pixel[own], star.flux * pattern(around.x[own], around.y[own])
