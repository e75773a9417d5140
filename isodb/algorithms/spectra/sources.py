"""The compiled call that takes a batch of sources through the search, the likelihood and the fits."""

from typing import NamedTuple

import numpy as np

from isodb.algorithms.compiler import inlined, kernel, routine
from isodb.algorithms.spectra.likelihood import Coverage, leeway, solve
from isodb.algorithms.spectra.line_fit import SURE, Stretch
from isodb.algorithms.spectra.measuring import band_widths, is_spanned, level_weights, measure
from isodb.algorithms.spectra.peaks import n_widths, search
from isodb.algorithms.spectra.records import LINE, Record, Records, point_at, with_room
from isodb.algorithms.windows import REFLECT, slide_median

_AROUND = 15  # points that tell the usual step and error
_BEST_ERROR = 0.5  # of the usual one; errors from a few samples are smaller still by chance
_AIMED_CLOSELY = 0.2  # resolution elements
_FEWEST_CHANCES = 1.5


class Batch(NamedTuple):
    """Sources, and end to end all that they consist of."""

    sources: Records
    parts: Records
    priors: Records
    points: Records
    aims: np.ndarray  # wavelengths
    listed: Records
    velocity_range: float  # km/s


@inlined
def _prepare(points: Records) -> bool:
    """Fill in the points' steps and weights, and say whether they have errors. A missing one is the usual one."""
    n = len(points)
    steps, errors = np.empty(n), np.empty(n)
    n_known, size = 0, 0.0
    for place in range(n):
        point = points[place]
        before, after = max(place - 2, 0), min(place + 2, n - 1)
        steps[place] = (points[after].x - points[before].x) / (after - before)
        errors[n_known] = point.error
        n_known += point.error > 0
        size = max(size, abs(point.flux))
    has_errors = 2 * n_known > n
    usual_steps, usual = slide_median(steps, _AROUND, REFLECT), slide_median(errors[:n_known], _AROUND, REFLECT)
    n_known = 0
    for place in range(n):
        point = points[place]
        error = size + 1e-100
        if has_errors:
            error = usual[min(n_known, len(usual) - 1)]
            error = max(point.error, _BEST_ERROR * error) if point.error > 0 else error
            n_known += point.error > 0
        point.step, point.weight, point.rest = usual_steps[place], 1 / error**2, point.flux
    start = end = 0.0
    for place in range(n):
        rising, falling = points[place], points[n - 1 - place]
        if place == 0 or rising.band != points[place - 1].band:
            start = rising.x - rising.step / 2
        if place == 0 or falling.band != points[n - place].band:
            end = falling.x + falling.step / 2
        rising.band_start, falling.band_end = start, end
    return has_errors


@routine
def _added(peaks: Records, n: int, peak: Record) -> int:
    """Put a peak after the first n, unless another part has seen it: then the stronger stays. Returns their number."""
    for number in range(n):
        other = peaks[number]
        if other.part != peak.part and abs(other.centre - peak.centre) < max(other.width, peak.width) / 2:
            if abs(peak.sigmas) > abs(other.sigmas):
                peaks[number] = peak
            return n
    peaks[n] = peak
    return n + 1


@inlined
def _coverage(batch: Batch, source: Record) -> Coverage:
    elements = np.zeros(source.stop_prior - source.first_prior)
    start, end, seen = np.inf, 0.0, 0.0
    for part in batch.parts[source.first : source.stop]:
        for point in batch.points[part.first : part.stop]:
            elements[part.prior] += point.step / point.element
            start, end, seen = min(start, point.x), max(end, point.x), seen + point.step
    repeats = max(seen / (end - start + 1e-300), 1.0)
    for number in range(len(elements)):
        elements[number] = elements[number] / repeats + 1
    chances = 0.0
    for line in batch.listed:
        chances += line.chance * (start <= line.rest <= end)
    return Coverage(elements, repeats, max(chances, _FEWEST_CHANCES))


@inlined
def _aims(batch: Batch, source: Record) -> Records:
    """The commanded wavelengths that a part spans, as if they were peaks."""
    aims, n = np.zeros(source.stop_aim - source.first_aim + 1, LINE), 0
    for at in batch.aims[source.first_aim : source.stop_aim]:
        for part in batch.parts[source.first : source.stop]:
            points = batch.points[part.first : part.stop]
            point = points[point_at(points, at)]
            if abs(point.x - at) < point.element:
                aim = aims[n]
                aim.centre, aim.width, aim.sigmas, aim.part = at, point.element, 1, n
                aim.leeway = max(_AIMED_CLOSELY * point.element, leeway(at, point.element, batch.velocity_range))
                n = _added(aims, n, aim)
                break
    return aims[:n]


@routine
def _stretch(batch: Batch, part: Record, prior: Record, noise: np.ndarray) -> Stretch:
    return Stretch(batch.points[part.first : part.stop], noise[: n_widths(prior), part.first : part.stop], prior.least)


@kernel
def lines_of(batch: Batch, noise: np.ndarray, with_fits: bool) -> Records:
    """The lines of all parts, in their order; or without fits, each source's peaks.

    `noise` is room for the noise, by searched width and point.
    """
    found, n_found = np.zeros(0, LINE), 0
    for source in batch.sources:
        priors = batch.priors[source.first_prior : source.stop_prior]
        peaks, n, n_bands = np.zeros(0, LINE), 0, 0
        for number in range(source.first, source.stop):
            part = batch.parts[number]
            stretch = _stretch(batch, part, priors[part.prior], noise)
            n_bands = max(n_bands, part.n_bands)
            for peak in search(stretch, priors[part.prior], _prepare(stretch.points)):
                peak.part, peak.prior = number, part.prior
                peak.leeway = leeway(peak.centre, peak.width, batch.velocity_range)
                peaks = with_room(peaks, n)
                n = _added(peaks, n, peak)
        peaks = peaks[:n]
        if not with_fits:
            for peak in peaks:
                found = with_room(found, n_found)
                found[n_found] = peak
                n_found += 1
            continue
        solution = solve(peaks, _aims(batch, source), source, priors, batch.listed, _coverage(batch, source))
        for number in range(source.first, source.stop):
            part = batch.parts[number]
            prior = priors[part.prior]
            stretch = _stretch(batch, part, prior, noise)
            for peak in peaks:
                if part.is_rebinned and abs(peak.sigmas) >= SURE:
                    level_weights(stretch.points, peak)
            widths = band_widths(peaks, batch.listed, prior, part.prior, solution, n_bands)
            for line in measure(stretch, prior, widths, peaks, batch.listed, solution, batch.velocity_range):
                line.part, line.redshift, line.certainty = number, solution.redshift, solution.certainty
                if part.start <= line.expected < part.end and is_spanned(stretch.points, line):
                    found = with_room(found, n_found)
                    found[n_found] = line
                    n_found += 1
    return found[:n_found]
