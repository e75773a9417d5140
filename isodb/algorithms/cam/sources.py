"""The point sources of one filter's images: found together, confirmed apart, and measured one by one."""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import distance_matrix

from isodb.algorithms.arrays import Floats, Ints
from isodb.algorithms.cam import backgrounds, beams, detection, impostors, stars
from isodb.algorithms.cam.stars import Images, Star
from isodb.algorithms.point_sources import Beam
from isodb.schema.problems import Problem, seen

_BLURS = (0.0, 0.1, 0.17, 0.24, 0.33)  # wavelengths per diameter, for bright stars to choose; the last is no star
_SHOWS_BEAM = 40.0  # sigmas
_MODEL_ERR = 0.15  # of a source's light in a pixel, which is left when it is taken out
_GHOSTS = (0.03, 0.015, 0.01, 0.006)  # of that light, which the pixel may show at each of the next pointings
_STEADY = 3.5  # errors, with the pointings' scatter, that a flux must reach
_BEAM_ERR = 0.008  # of any flux
_PHOTONS = 0.1  # share of a bright pixel's variance that is not jitter
_KEPT = 0.7  # share of the frames that the peak of a source must have, if no other pointing shows it
_RIM_ALONE = 10.0  # sigmas, from which the pixels around can do without that peak
_SURE = 40.0  # sigmas, from which a source needs no second pointing to go unflagged
_MARGINAL = 6.3  # sigmas, under which noise and faint tails still make peaks
_MARGINAL_IN_TWO = 9.0  # in two pointings, where two tails may meet
_MARGINAL_IN_STARE, _MARGINAL_AFTER_HIT = 8.0, 25.0  # where no other pointing can tell a tail from a star
_SHOWS_RIM = 3.5  # sigmas, from which the pixels around the peak tell that
_MISSING_ERR = 0.3  # of the light that fell on no known pixel
_CONFIRMED = 2.5  # sigmas, without the best pointing, or in each half of the frames
_ALONE = 3.0  # times the threshold, for a source that other pointings should have confirmed, had they seen it
_WIDER, _EXTENDED = 0.3, 16.0  # blur in widths of the beam, and the gain in chi-square that shows a wider source
_TOO_UNSURE = 0.06  # of the flux: a smaller doubt only enlarges the error
_DISAGREEING = 0.2  # of the flux, between pointings: less only enlarges the error
_CHANGING, _UNSTABLE = 0.15, 0.3  # of the flux, from early to late frames: in the error, and a problem
_POOR = 4.0  # reduced chi-square
_TOUCHING = 3.0  # widths of the beam between peaks of one extended source
_OUTSKIRTS = 3.0  # such widths and as many pixels from its centre
_PAIRED, _PAIRED_PIXELS = 1.45, 2.5  # widths of the beam and pixels, within either of which a neighbour matters
_COMPANION = 0.15  # of the flux, that it must have for that
_ELONGATED = 18.0  # gain in chi-square that shows a pair within one peak
_FRAGMENTS = 3  # such peaks that fit no star; two may be a close pair


class Context(NamedTuple):
    """What is known of each image."""

    pointing: Ints  # equal for images that look at one place
    n_frames: Ints
    flat_err: float  # relative, of one pixel
    is_switched: bool  # the pointings are visits to one place, minus reference fields
    sky_side: int  # of the square of pixels whose median is the sky


class Source(NamedTuple):
    """Fluxes are in the unit of the images."""

    star: Star
    flux_err: float
    flux_sys_err: float
    significance: float
    n_pointings: int
    problems: set[Problem]


def _blur(images: Images, candidates: Floats, optical: beams.Optical) -> float:
    """The least that a bright source asks for, in arcsec: no star is sharper than the beam."""
    blurs = optical.element * np.array(_BLURS)
    found = []
    for place in candidates[candidates[:, 2] > _SHOWS_BEAM, :2][:2]:
        star = stars.measure(images, images.value, place, beams.in_pixel(optical, images.pfov, blurs[1]))
        if star and star.known[star.used].min() > 0.8:
            costs = [_cost(images.value, star, beams.in_pixel(optical, images.pfov, blur)) for blur in blurs]
            is_star = np.argmin(costs) < len(blurs) - 1 and min(costs) < _POOR * star.fit.freedom
            found += [blurs[np.argmin(costs)]] if is_star and np.ptp(costs) > 4 else []
    return float(min(found, default=blurs[1]))


def _cost(value: Floats, star: Star, pattern: Beam) -> float:
    """The chi-square of another beam, with the samples and errors of this fit."""
    found = stars.refit(value, star, pattern)
    return found.chi_square if found else np.inf


def _by_pointing(star: Star, context: Context) -> tuple[Floats, Floats]:
    """The flux and its weight in each pointing, also in those that the fit left out for disagreeing."""
    image = star.window.image[np.searchsorted(star.window.group, np.arange(len(star.used)))]
    weight = np.nan_to_num(star.noises**-2.0) * ~star.is_clipped
    weights = np.bincount(context.pointing[image], weight)
    sums = np.bincount(context.pointing[image], weight * np.nan_to_num(star.fluxes))
    return sums[weights > 0] / weights[weights > 0], weights[weights > 0].astype(float)


def _is_in_every_pointing(star: Star, context: Context, sigmas: float) -> bool:
    """Whether two or more pointings could show the source above `sigmas`, and each of them does."""
    fluxes, weights = _by_pointing(star, context)
    could = star.flux * np.sqrt(weights) > sigmas
    return bool(could.sum() >= 2 and (fluxes * np.sqrt(weights) > sigmas)[could].all())


def _confirmation(
    images: Images, value: Floats, star: Star, pattern: Beam, context: Context, sigmas: float, excess: float
) -> tuple[bool, int]:
    """Whether the source is real, and the number of pointings that could tell.

    A glitch's tail stays in its pixel. So other pointings must show the source, or else the pixels around,
    and both halves of the frames.
    """
    if star.is_clipped.any():
        return True, int(np.unique(context.pointing[star.window.image]).size)
    fluxes, weights = _by_pointing(star, context)
    weights = weights / excess**2
    others = np.arange(len(fluxes)) != np.argmax(fluxes * np.sqrt(weights))
    weight = weights[others].sum()
    if weight > 0.2 * weights.sum() or star.flux * np.sqrt(weight) > 2 * _CONFIRMED:
        flux = weights[others] @ fluxes[others] / weight
        is_real = flux * np.sqrt(weight) > _CONFIRMED and flux > 0.4 * (weights @ fluxes) / weights.sum()
        if (weights > 0.2 * weights.max()).sum() >= 3:  # two tails may meet by chance, but most pointings show none
            is_real &= np.median(fluxes[weights > 0.2 * weights.max()]) > 0.5 * star.flux
        return bool(is_real), int((weights > 0.05 * weights.max()).sum())
    weaker_half = star.flux - abs(star.measured(images.change)) / 2
    is_steady = weaker_half > max(_CONFIRMED * np.sqrt(2) * star.noise, 0.7 * star.flux)
    least = sigmas * (_ALONE if context.pointing.max() > 0 else 1.2)
    peak = np.nanargmax(star.fit.weights * (star.window.of(value) - star.fit.background))
    rim = stars.without_peak(value, star, pattern)
    is_whole = star.window.of(images.kept)[peak] > _KEPT or star.flux > _SURE * star.noise
    has_rim = rim is not None and rim.flux > _RIM_ALONE * excess * rim.flux_err
    has_frames = context.n_frames[star.window.image].max() > 1 and (is_whole or has_rim)
    is_beam = rim is None or rim.flux > min(0.4 * star.flux, star.flux - _CONFIRMED * rim.flux_err)
    return bool(is_beam and (is_steady or has_rim) and has_frames and star.flux > least * excess * star.noise), 1


def _is_pair(value: Floats, star: Star, pattern: Beam, excess: float) -> bool:
    """Whether a second star lies too close to have a peak of its own."""
    # A bright star's errors are those of the beam, which a rough sky does not add to.
    usual = 1 + (excess**2 - 1) * min(star.noise / star.fit.flux_err, 1) ** 2
    # In many images, the slightest error of the beam would show.
    is_long = stars.elongation(star, pattern) > _ELONGATED * usual * np.sqrt(star.used.sum())
    return bool(is_long or stars.light_beside(value, star, pattern) > _COMPANION * star.flux)


def _least_sigmas(
    images: Images, value: Floats, star: Star, context: Context, pattern: Beam, excess: float, pointings: int
) -> float:
    """The significance under which noise or tails may have made the source."""
    if context.pointing.max() > 0:
        if pointings == 1:
            return _SURE
        return _MARGINAL_IN_TWO if star.used.sum() == 2 and not context.is_switched else _MARGINAL
    least = _MARGINAL_AFTER_HIT if impostors.was_hit(images, star, pattern) else _MARGINAL_IN_STARE
    rim = stars.without_peak(value, star, pattern) if star.flux < least * excess * star.noise else None
    return _MARGINAL if rim and rim.flux > _SHOWS_RIM * excess * rim.flux_err else least


def _judged(
    images: Images,
    value: Floats,
    star: Star,
    context: Context,
    pattern: Beam,
    wider: Beam,
    excess: float,
    pointings: int,
) -> Source:
    """With its errors and problems. `value` is the images without the other sources."""
    flux, fit, used = star.flux, star.fit, star.used
    noise = excess * star.noise
    chi_square = fit.chi_square / max(fit.freedom, 1)
    # The rim on the far side of a dead column may have been taken out, as a source of its own.
    hidden = max(stars.hidden_light(own, star, pattern) for own in (value, images.value))
    missing = max(_MISSING_ERR * (1 - star.known[used].max()) * flux, hidden / 2)
    start = abs(star.measured(images.start_err))
    neighbours = abs(star.measured(images.value - value))
    memory = abs(star.measured(images.memory_err))
    systematic = np.linalg.norm([memory, start, _BEAM_ERR * flux, missing, _MODEL_ERR * neighbours])
    split = star.split(flux * context.flat_err)
    # Each pixel has its own error of the flat, so a star on several has less.
    parts = flux * star.shares(pattern)
    flat = context.flat_err * min(np.sqrt(used.sum() * np.sum(parts**2)), abs(flux))
    n_used = min(pointings, used.sum())
    scatter = np.hypot(flat / np.sqrt(1 if context.is_switched else n_used), split.excess / np.sqrt(n_used))
    # Jitter cancels in the sum of the pixels, but only in the frames that all of them kept.
    unrest = fit.weights * star.window.of(images.unrest) * np.sqrt(1 + _PHOTONS - star.window.of(images.kept))
    scatter = np.hypot(scatter, np.sqrt(np.nansum(unrest**2)))
    change = abs(star.measured(images.change))
    if change <= max(_CHANGING * flux, 10 * noise):
        change = 0.0
    error = math.hypot(noise * np.sqrt(max(chi_square / excess**2, 1)), scatter, systematic, change / 2)
    gain = (fit.chi_square - _cost(value, star, wider)) / max(chi_square / 2, 1)
    frames = context.n_frames[np.unique(star.window.image)].sum()
    is_stare = context.pointing.max() == 0
    least = _least_sigmas(images, value, star, context, pattern, excess, pointings)
    is_pair = gain <= _EXTENDED and not star.is_clipped[used].any() and _is_pair(value, star, pattern, excess)
    problems = {
        Problem.SATURATED: star.is_clipped[used].any(),
        Problem.DEAD_PIXELS: missing > max(_TOO_UNSURE * flux, 2 * noise) and not star.is_clipped[used].any(),
        Problem.UNKNOWN_START: start > max(_TOO_UNSURE * flux, noise * (1 if is_stare else 2)),
        Problem.EXTENDED: gain > _EXTENDED,
        Problem.POOR_FIT: chi_square > _POOR * excess**2 and gain <= _EXTENDED,
        Problem.CROWDED: _MODEL_ERR * neighbours > max(_TOO_UNSURE * flux, noise) or is_pair,
        Problem.DISAGREEMENT: split.is_large(max(_DISAGREEING * flux, 1.5 * noise * np.sqrt(n_used)), 4.0),
        Problem.UNSTABLE: change > _UNSTABLE * flux,
        Problem.FEW_DATA: frames < 4 or flux < least * noise,
    }
    return Source(star, error, float(systematic), flux / noise, pointings, seen(problems))


def _is_suspect(source: Source, context: Context, is_crowded: bool, sigmas: float) -> bool:
    """Whether ghosts or tails may have made the source."""
    star = source.star
    # A lone star that met a tail in one pointing still shows in all, and is listed with its problem.
    if source.problems == {Problem.DISAGREEMENT} and not is_crowded:
        return not _is_in_every_pointing(star, context, sigmas)
    is_alone = source.n_pointings == 1 and context.pointing.max() > 0
    if Problem.DISAGREEMENT in source.problems or (is_alone and len(source.problems) > 1):
        return True
    # Pointings that differ by a good part of the flux saw ghosts or tails.
    scatter = np.sqrt(source.flux_err**2 - source.flux_sys_err**2)
    return bool(star.flux < _STEADY * scatter)


def _taken(value: Floats, rest: Floats, star: Star, back: int) -> float:
    """The light of other sources that the star's pixels held so many images earlier, as a flux."""
    earlier = star.window.later(-back, len(value))
    return float(np.abs(star.fit.weights) @ np.nan_to_num(np.abs(earlier.of(value) - earlier.of(rest))))


def _with_outskirts(sources: list[Source], reach: float) -> list[Source]:
    """A faint peak beside an extended or crowded source is crowded too, and may be a part of it."""
    extended = [source.star.place for source in sources if source.problems & {Problem.EXTENDED, Problem.CROWDED}]
    if not extended:
        return sources
    distances = distance_matrix([source.star.place for source in sources], extended)
    is_beside = ((distances > 0) & (distances < reach)).any(axis=1)
    return [
        source._replace(problems=source.problems | seen({Problem.CROWDED: near and source.significance < _SURE}))
        for source, near in zip(sources, is_beside, strict=True)
    ]


def _with_pairs(sources: list[Source], reach: float) -> list[Source]:
    """Sources are fitted one by one, so those of a close pair may share their light wrongly."""
    if not sources:
        return sources
    places = [source.star.place for source in sources]
    fluxes = np.array([source.star.flux for source in sources])
    distances = distance_matrix(places, places)
    has_companion = ((distances > 0) & (distances < reach) & (fluxes > _COMPANION * fluxes[:, None])).any(axis=1)
    return [
        source._replace(problems=source.problems | seen({Problem.CROWDED: is_paired}))
        for source, is_paired in zip(sources, has_companion, strict=True)
    ]


def _without_fragments(sources: list[Source], reach: float) -> list[Source]:
    """A galaxy breaks into many crowded peaks that fit no star. The first of them stands for it, as extended.

    A bright source that fits well is a star in front of it, and stays.
    """
    crowded = np.flatnonzero([Problem.CROWDED in source.problems for source in sources])
    if len(crowded) < _FRAGMENTS:
        return sources
    places = np.array([sources[number].star.place for number in crowded])
    _, group = connected_components(distance_matrix(places, places) < reach)
    is_misfit = np.array([bool(sources[number].problems & {Problem.POOR_FIT, Problem.EXTENDED}) for number in crowded])
    is_faint = np.array([sources[number].significance < _SURE for number in crowded])
    is_fragment = (np.bincount(group, is_misfit) >= _FRAGMENTS)[group] & (is_misfit | is_faint)
    _, first = np.unique(group[is_fragment], return_index=True)
    fragments = crowded[is_fragment]
    return [
        source._replace(problems=source.problems | seen({Problem.EXTENDED: number in fragments}))
        for number, source in enumerate(sources)
        if number not in fragments or number in fragments[first]
    ]


def find(
    images: Images, detail: Floats, context: Context, optical: beams.Optical, sigmas: float, most: int
) -> list[Source]:
    """The confirmed sources above `sigmas`, from the `most` highest peaks. `detail` is the images without their sky.

    Each is taken out of the images before the next is tried, so that its rings and its ghosts pass for no source.
    """
    first = beams.in_pixel(optical, images.pfov, _BLURS[1] * optical.element)
    # A saturated star has a hole in its middle, and is sought as if that were as bright as its rim.
    detail = np.where(images.saturated, np.nanmax(detail, axis=1, keepdims=True), detail)
    noise = np.where(images.saturated, np.nanmedian(images.noise), images.noise)
    candidates, excess = detection.peaks(images.x, images.y, detail, noise, first, 0.8 * sigmas)
    blur = _blur(images, candidates, optical)
    pattern = beams.in_pixel(optical, images.pfov, blur)
    rest = images.value.copy()
    found: list[tuple[Star, tuple[Ints, Ints, Floats], int]] = []
    for place in candidates[:most, :2]:
        if (star := stars.measure(images, rest, place, pattern, 0.6 * sigmas)) is None:
            continue
        if any(np.hypot(*(star.place - other.place)) < 0.8 * pattern.width for other, *_ in found):
            continue
        # What was taken out of these pixels may be wrong, and what was in them earlier may have a ghost.
        left, *ghosts = (_taken(images.value, rest, star, back) for back in range(len(_GHOSTS) + 1))
        doubts = (excess * star.noise, _MODEL_ERR * left, np.dot(_GHOSTS, ghosts))
        if star.flux < sigmas * np.linalg.norm(doubts):
            continue
        is_real, pointings = _confirmation(images, rest, star, pattern, context, sigmas, excess)
        if is_real:
            image, pixel, light = stars.light(images, star, pattern)
            rest[image, pixel] -= light
            found.append((star, (image, pixel, light), pointings))
    wider = beams.in_pixel(optical, images.pfov, float(np.hypot(blur, _WIDER * first.width)))
    sky = backgrounds.smooth_sky(rest, context.sky_side) if found else rest
    sources = []
    for star, (image, pixel, light), pointings in found:
        is_echoed = not context.is_switched and impostors.is_echoed(rest, star, pattern, excess * star.noise)
        rest[image, pixel] += light
        # Fainter sources were taken out since it was measured.
        has_moved = abs(star.measured(rest) - star.flux) > max(star.noise / 4, 1e-3 * star.flux)
        again = stars.measure(images, rest, star.place, pattern) if has_moved or star.has_company else None
        star = again or star
        # The fit takes the sky for a plane. What its curvature adds, beyond noise, may be all of a faint source.
        curved = np.sqrt(max(star.measured(sky) ** 2 - (excess * star.noise / 2) ** 2, 0))
        source = _judged(images, rest, star, context, pattern, wider, excess, pointings)
        is_crowded = curved > max(0.1 * star.flux, excess * star.noise) or star.has_company
        is_suspect = _is_suspect(source, context, is_crowded, excess * sigmas)
        least = _SURE if is_suspect and Problem.SATURATED not in source.problems else sigmas
        if source.significance >= least and (star.flux > 3 * curved or Problem.EXTENDED in source.problems):
            errors = {name: np.hypot(getattr(source, name), curved) for name in ("flux_err", "flux_sys_err")}
            is_unstable = is_echoed or impostors.is_unsteady(images, star, pattern, excess * star.noise)
            problems = source.problems | seen({Problem.CROWDED: is_crowded, Problem.UNSTABLE: is_unstable})
            sources.append(source._replace(**errors, problems=problems))
        rest[image, pixel] -= light
    brightest_first = sorted(sources, key=lambda source: -source.star.flux)
    beside = _with_outskirts(brightest_first, _OUTSKIRTS * (pattern.width + images.pfov))
    whole = _without_fragments(beside, _TOUCHING * pattern.width)
    return _with_pairs(whole, max(_PAIRED * pattern.width, _PAIRED_PIXELS * images.pfov))
