"""The one velocity and the one scale of widths that explain all of a source's peaks.

A peak is noise, an artefact, a line that is not listed, or a listed line. The last two have about the source's width,
and a listed one lies at its rest wavelength times 1 + z. For a peak of significance s, the density in position is

    noise(s) + lines(s) [artefacts + g(width | scale) (unlisted + (1 - unlisted) sum chance(l) t(position | l, z))]

where g and t are Student densities, and noise(s) is Rice's rate of maxima. The product over all peaks is taken on a
grid of z and scale, and summed over the share of unlisted lines. So a chance coincidence counts for little in a
spectrum that is full of unknown features, and much in an empty one.
"""

from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Floats
from isodb.algorithms.compiler import inlined, routine
from isodb.algorithms.constants import SPEED_OF_LIGHT
from isodb.algorithms.spectra.line_fit import PRESENT, SURE, student
from isodb.algorithms.spectra.peaks import NARROWER, WIDER
from isodb.algorithms.spectra.records import Record, Records

# The prior of the velocity, in km/s: sources in the Galaxy, and beyond it a number that falls with the distance.
_LOWEST, _HIGHEST = -1500.0, 30_000.0
_GALACTIC_SHARE, _GALACTIC_SPREAD, _NEARBY = 0.65, 60.0, 2000.0
_FINEST, _COARSEST = 20.0, 100.0  # steps of the grid
_SAME = 300.0  # velocities that name lines alike, unless those are wider

WITHIN = 0.6  # of its width, on either side: the lines that a peak may be a blend of
_BLENDED = 0.7  # in its logarithm, by which a blend may be wider than its lines
_UNLISTED, _UNLISTED_PRIOR = (0.03, 0.3, 0.95), (0.7, 0.2, 0.1)
_ARTEFACTS = 0.03  # for each line
_DIPS = 0.1  # for each line in emission, among those that can absorb
_LEADING = 0.3  # chance from which a line may well be the strongest
_MAXIMA = 0.33  # Rice's rate of the matched filter, per width
_SCALES = 24  # nodes of the grid
_FAR = 5.0  # standard deviations


class Coverage(NamedTuple):
    """How much spectrum there is for chance to work on."""

    elements: Floats  # by prior: resolution elements, counted once
    repeats: float  # parts that see the usual wavelength
    chances: float  # the sum over the listed lines


class Solution(NamedTuple):
    """The likeliest velocity, and the widths at it."""

    redshift: float
    redshift_err: float
    certainty: float  # the posterior probability of velocities that name the lines alike
    scales: Floats  # by prior: the mean and the standard deviation of ln(width / element)
    elsewhere: Floats  # by listed line: the flux that it may reach at another velocity, and the rms of that


@routine
def leeway(centre: float, width: float, velocity_range: float) -> float:
    """The standard deviation of a line's place about that of the source's velocity. It may miss by three of them."""
    return max(0.4 * width, centre * velocity_range / SPEED_OF_LIGHT) / 3


@routine
def _scale(prior: Record, node: int) -> float:
    """The logarithm of a node's width over the resolution element. One node lies at the usual width."""
    low, usual = np.log(prior.least / NARROWER), np.log(prior.usual)
    step = (np.log(prior.most * WIDER) - low) / (_SCALES - 1)
    return usual + step * (node - int((usual - low) / step + 0.5))


@routine
def _prior(velocity: float) -> float:
    galactic = student(velocity / _GALACTIC_SPREAD) / _GALACTIC_SPREAD
    beyond = (0.2 if velocity < 0 else 1.0) / _NEARBY / (1 + abs(velocity) / _NEARBY) ** 2
    return _GALACTIC_SHARE * galactic + (1 - _GALACTIC_SHARE) * beyond


@routine
def _matches(peak: Record, is_strongest: bool, listed: Records, grid: Floats, matches: Floats) -> None:
    """By redshift: the density, per width, of listed lines at a peak; the sum of their chances; and the largest.

    The strongest peak is seldom a rare line.
    """
    step = grid[1] - grid[0] if len(grid) > 1 else 0.0
    blur = np.sqrt(peak.leeway**2 + peak.centre_err**2 + (peak.centre * step / 2) ** 2)
    for cell in range(len(grid)):
        matches[cell, 0] = matches[cell, 1] = matches[cell, 2] = 0
    for line in listed:
        own, reach = peak.centre / line.rest - 1, max(_FAR * blur, WITHIN * peak.width) / line.rest
        if grid[0] - reach < own < grid[-1] + reach:
            chance = line.chance * (1.0 if peak.sigmas > 0 else _DIPS * line.absorbs)
            chance *= min(line.chance / _LEADING, 1.0) if is_strongest else 1.0
            first = max(int((own - reach - grid[0]) / step), 0) if step else 0
            stop = min(int((own + reach - grid[0]) / step) + 1, len(grid)) if step else 1
            for cell in range(first, stop):
                offset = (own - grid[cell]) * line.rest
                matches[cell, 0] += chance * student(offset / blur) * peak.width / blur
                if abs(offset) < WITHIN * peak.width:
                    matches[cell, 1] += line.chance
                    matches[cell, 2] = max(matches[cell, 2], line.chance)


@routine
def _odds(peak: Record, n_lines: float, widths: float, repeats: float) -> float:
    """The density of lines of this significance, over that per width of noise and artefacts."""
    sigmas = max(abs(peak.sigmas), PRESENT)
    lines = n_lines * 0.5 / PRESENT * (sigmas / PRESENT) ** -1.5
    return lines / (repeats * _MAXIMA * sigmas * np.exp(-(sigmas**2) / 2) + _ARTEFACTS * lines / widths)


@inlined
def _grid(peaks: Records, aims: Records, redshift: float) -> Floats:
    step = _COARSEST / SPEED_OF_LIGHT
    for peak in peaks:
        step = min(step, max(peak.leeway / peak.centre, _FINEST / SPEED_OF_LIGHT))
    for aim in aims:
        step = min(step, max(aim.leeway / aim.centre, _FINEST / SPEED_OF_LIGHT))
    first = int(_LOWEST / SPEED_OF_LIGHT / step)
    grid = np.empty(int(_HIGHEST / SPEED_OF_LIGHT / step) + 2 - first if np.isnan(redshift) else 1)
    for cell in range(len(grid)):
        grid[cell] = (first + cell) * step if np.isnan(redshift) else redshift
    return grid


@inlined
def _likelihood(peaks: Records, priors: Records, listed: Records, grid: Floats, coverage: Coverage) -> Floats:
    """Its logarithm with the scale's prior, by prior, redshift, share of unlisted lines, and scale."""
    logs = np.zeros((len(priors), len(grid) + 1, len(_UNLISTED), _SCALES))
    n_lines, strongest = 1.0, SURE
    for peak in peaks:
        strongest = max(strongest, abs(peak.sigmas))
        n_lines += abs(peak.sigmas) >= SURE
    matches = np.empty((len(grid), 3))
    for peak in peaks:
        prior, own = priors[peak.prior], logs[peak.prior]
        widths = 0.0
        for number in range(len(priors)):
            own_width = peak.width / peak.element if number == peak.prior else priors[number].usual
            widths += coverage.elements[number] / own_width
        odds = _odds(peak, n_lines, widths, coverage.repeats)
        blur = np.sqrt(prior.band_spread**2 + prior.line_spread**2 + (peak.width_err / peak.width) ** 2)
        span = _scale(prior, _SCALES - 1) - _scale(prior, 0)
        _matches(peak, abs(peak.sigmas) == strongest, listed, grid, matches)
        for node in range(_SCALES):
            excess = np.log(peak.width / peak.element) - _scale(prior, node)
            of_width = odds * span / blur * student(excess / blur)
            of_blend = odds * span / _BLENDED if 0 < excess < _BLENDED else of_width
            for share in range(len(_UNLISTED)):
                # Ices and gases absorb in features of any width, whatever the share of unlisted emission.
                unmatched = 1 + (_UNLISTED[share] * of_width if peak.sigmas > 0 else _DIPS * odds) / widths
                own[-1, share, node] += np.log(unmatched)
                per_match = (1 - _UNLISTED[share]) / coverage.chances / unmatched
                for cell in range(len(grid)):
                    if matches[cell, 0]:
                        blend = min(matches[cell, 1] - matches[cell, 2], 0.9)
                        gain = per_match * matches[cell, 0] * (of_width + blend * (of_blend - of_width))
                        own[cell, share, node] += np.log(1 + gain) if gain > 0.02 else 0.0
    for number in range(len(priors)):
        prior = priors[number]
        for node in range(_SCALES):
            of_scale = np.log(student((_scale(prior, node) - np.log(prior.usual)) / prior.spread))
            for share in range(len(_UNLISTED)):
                for cell in range(len(grid)):
                    logs[number, cell, share, node] += logs[number, -1, share, node] + of_scale
    return logs


@inlined
def _posterior(logs: Floats, aims: Records, odds: float, listed: Records, grid: Floats) -> Floats:
    """By redshift and share of unlisted lines. Turns `logs` into the posterior of each scale, given those two."""
    posterior = np.zeros((len(grid), len(_UNLISTED)))
    matches = np.empty((len(grid), 3))
    for aim in aims:
        _matches(aim, False, listed, grid, matches)
        for cell in range(len(grid)):
            posterior[cell, 0] += np.log(1 + odds * matches[cell, 0]) if matches[cell, 0] else 0.0
    highest = -np.inf
    for cell in range(len(grid)):
        before = posterior[cell, 0] + np.log(_prior(grid[cell] * SPEED_OF_LIGHT))
        for share in range(len(_UNLISTED)):
            posterior[cell, share] = before + np.log(_UNLISTED_PRIOR[share])
            for own in logs[:, cell, share]:
                top, total = -np.inf, 0.0
                for node in range(_SCALES):
                    top = max(top, own[node])
                for node in range(_SCALES):
                    own[node] = np.exp(own[node] - top) if own[node] > top - 12 else 0.0
                    total += own[node]
                for node in range(_SCALES):
                    own[node] /= total
                posterior[cell, share] += top + np.log(total)
            highest = max(highest, posterior[cell, share])
    total = 0.0
    for cell in range(len(grid)):
        for share in range(len(_UNLISTED)):
            posterior[cell, share] = np.exp(posterior[cell, share] - highest)
            total += posterior[cell, share]
    for cell in range(len(grid)):
        for share in range(len(_UNLISTED)):
            posterior[cell, share] /= total
    return posterior


@routine
def _mass(posterior: Floats, grid: Floats, redshift: float, reach: float) -> tuple[float, float, float]:
    """The probability within reach of a redshift, and the mean and the standard deviation there."""
    total, first, second = 1e-300, 0.0, 0.0
    for cell in range(len(grid)):
        offset = grid[cell] - redshift
        if abs(offset) <= reach:
            own = posterior[cell, 0] + posterior[cell, 1] + posterior[cell, 2]
            total, first, second = total + own, first + own * offset, second + own * offset**2
    return total, redshift + first / total, np.sqrt(max(second / total - (first / total) ** 2, 0))


@inlined
def _elsewhere(
    peaks: Records, listed: Records, posterior: Floats, grid: Floats, redshift: float, same: float
) -> Floats:
    found = np.zeros((len(listed), 2))
    for peak in peaks:
        for number in range(len(listed)):
            own = peak.centre / listed[number].rest - 1
            if peak.sigmas > 0 and abs(own - redshift) > same and grid[0] <= own <= grid[-1]:
                chance = _mass(posterior, grid, own, 2 * peak.leeway / peak.centre)[0]
                sigmas = PRESENT**2 + 2 * np.log(chance)  # squared, that the tail beyond is as small as ever
                if sigmas > 0:
                    found[number, 0] = max(found[number, 0], peak.flux + np.sqrt(sigmas) * peak.flux_err)
                    found[number, 1] = np.sqrt(found[number, 1] ** 2 + chance * peak.flux**2)
    return found


@routine
def solve(
    peaks: Records, aims: Records, source: Record, priors: Records, listed: Records, coverage: Coverage
) -> Solution:
    """`aims` are the wavelengths that the observer commanded, as if they were peaks.

    The source stays at rest unless one other velocity is likelier than all the rest together.
    """
    grid = _grid(peaks, aims, source.redshift)
    logs = _likelihood(peaks, priors, listed, grid, coverage)
    posterior = _posterior(logs, aims, source.aim_odds, listed, grid)
    same = _SAME / SPEED_OF_LIGHT
    for peak in peaks:
        same = max(same, min(2 * peak.leeway / peak.centre, 2 * _SAME / SPEED_OF_LIGHT))
    redshift, highest = 0.0, 0.0
    for cell in range(0, len(grid), max(int(len(grid) * same / (grid[-1] - grid[0] + same) / 2), 1)):
        mass, mean, _ = _mass(posterior, grid, grid[cell], same)
        if mass > highest:
            redshift, highest = mean, mass
    # One line fixes the velocity no better than its own leeway, whose tails reach beyond.
    is_likely = _mass(posterior, grid, redshift, 2 * same)[0] > 0.5
    _, redshift, redshift_err = _mass(posterior, grid, redshift if is_likely or len(aims) else 0.0, same)
    certainty = _mass(posterior, grid, redshift, 2 * same)[0]
    scales = np.zeros((len(priors), 2))
    for number in range(len(priors)):
        total, first, second = 1e-300, 0.0, 0.0
        for cell in range(len(grid)):
            for share in range(len(_UNLISTED) * (abs(grid[cell] - redshift) <= same)):
                for node in range(_SCALES):
                    own = (posterior[cell, share] + 1e-200) * logs[number, cell, share, node]
                    scale = _scale(priors[number], node)
                    total, first, second = total + own, first + own * scale, second + own * scale**2
        scales[number, 0] = first / total
        unresolved = min(_scale(priors[number], 1) - _scale(priors[number], 0), priors[number].spread) ** 2 / 12
        scales[number, 1] = np.sqrt(max(second / total - (first / total) ** 2, 0) + unresolved)
    return Solution(
        redshift, redshift_err, certainty, scales, _elsewhere(peaks, listed, posterior, grid, redshift, same)
    )
