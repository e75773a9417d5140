"""The lines of one part, once the source's velocity and width are known: the listed ones, and the peaks of no name."""

import numpy as np

from isodb.algorithms.arrays import Floats
from isodb.algorithms.compiler import inlined, routine
from isodb.algorithms.routines import select_median
from isodb.algorithms.spectra.likelihood import WITHIN, Solution, leeway
from isodb.algorithms.spectra.line_fit import SURE, Stretch, noise_at, student
from isodb.algorithms.spectra.matched_filter import SCORE, WINDOW, scan, trials_near
from isodb.algorithms.spectra.peaks import SHARPEST, settle, start_line
from isodb.algorithms.spectra.records import LINE, Record, Records, nearest_above, point_at

_TOP, _FLANK = 0.7, 1.25  # widths from its centre, within which a point shows a line's top, and its flank
_RESOLVED = 0.5  # widths that two lines must lie apart to be fitted apart
_FREEDOM = 2.5  # standard deviations of its prior by which the width of a faint line may stray
_ODD = 0.25  # in its logarithm, by which any line's may stray farther before it is a band or a glitch
_CORE = 1.5  # widths on either side, within which a line may raise its points' errors
_FLANK_SCATTER = 0.2  # share of its height by which it may
_RAISED = 1.3  # factor on the errors beside it, from which one counts as raised
_BESIDE = 3.0  # widths around a line, whose residuals say whether the place is rougher than the neighbourhood
_CHANCE_ROUGHNESS = 0.6  # of their mean square, which chance may add


def widening(lines: Records) -> Floats:
    """The logarithm of each line's width over the expected one, in units of the most that a line's can be."""
    return np.log(lines["width"] / lines["usual"]) / (_ODD + _FREEDOM * lines["spread"])


@routine
def band_widths(
    peaks: Records, listed: Records, prior: Record, number: int, solution: Solution, n_bands: int
) -> Floats:
    """By band: the factor on the resolution element that gives the lines' width, and the spread of its logarithm.

    The band's own peaks, but for blends, draw it away from the source's scale, as far as the prior lets bands differ.
    """
    scale, scale_err = solution.scales[number, 0], solution.scales[number, 1]
    sums = np.zeros((n_bands, 2))
    for peak in peaks:
        n_within = 0
        for line in listed:
            n_within += abs(line.rest * (1 + solution.redshift) - peak.centre) < WITHIN * peak.width
        if peak.prior == number and peak.sigmas >= SURE and n_within < 2:
            offset = np.log(peak.width / peak.element) - scale
            variance = prior.line_spread**2 + (peak.width_err / peak.width) ** 2
            weight = min(5 / (4 + offset**2 / (variance + prior.band_spread**2)), 1.0) ** 2 / variance
            sums[peak.band, 0] += weight * offset
            sums[peak.band, 1] += weight
    for own in sums:
        variance = 1 / (own[1] + 1 / (prior.band_spread**2 + scale_err**2 + 1e-6))
        own[0], own[1] = np.exp(scale + own[0] * variance), np.sqrt(variance + prior.line_spread**2)
    return sums


@routine
def level_weights(points: Records, peak: Record) -> None:
    """Where errors come from the scatter within bins, a line's own flanks raise them, and its fit would miss its top.

    So the points on a strong line weigh as those beside it, unless their errors exceed what the line explains.
    """
    first = nearest_above(points, peak.centre - WINDOW * peak.width)
    near = points[first : nearest_above(points, peak.centre + WINDOW * peak.width)]
    beside, n = np.empty(len(near)), 0
    for point in near:
        beside[n] = point.weight**-0.5
        n += abs(point.x - peak.centre) > _CORE * peak.width
    usual = _RAISED * select_median(beside[:n])
    for point in near:
        error = point.weight**-0.5
        if abs(point.x - peak.centre) <= _CORE * peak.width and error > usual:
            point.weight = max(error - _FLANK_SCATTER * abs(peak.flux) / peak.width, usual) ** -2


@routine
def _expect(
    line: Record, points: Records, prior: Record, widths: Floats, centre: float, velocity_range: float
) -> float:
    """Give a line its prior. Returns its distance from the nearest point, in widths."""
    point = points[point_at(points, centre)]
    start_line(line, point, prior, centre, widths[point.band, 0] * point.element)
    line.spread = widths[point.band, 1]
    line.leeway = leeway(centre, line.usual, velocity_range)
    line.reach = 3 * line.leeway
    line.narrowest = max(line.narrowest, line.usual * np.exp(-_FREEDOM * line.spread))
    line.widest = min(line.widest, line.usual * np.exp(_FREEDOM * line.spread))
    line.is_stale = False
    return abs(point.x - centre) / line.usual


@inlined
def _listed_lines(
    lines: Records,
    points: Records,
    prior: Record,
    widths: Floats,
    listed: Records,
    solution: Solution,
    velocity_range: float,
) -> int:
    """One for each run of listed lines that cannot be told apart. Returns their number."""
    n = first = 0
    stretch = 1 + solution.redshift
    while first < len(listed):
        line, stop = lines[n], first + 1
        if _expect(line, points, prior, widths, listed[first].rest * stretch, velocity_range) < _FLANK:
            while stop < len(listed) and (listed[stop].rest - listed[first].rest) * stretch < _RESOLVED * line.usual:
                stop += 1
            centre = line.chance = 0.0
            line.elsewhere = line.elsewhere_err = 0
            for number in range(first, stop):
                line.chance += listed[number].chance
                centre += listed[number].chance * listed[number].rest * stretch
                line.elsewhere = max(line.elsewhere, solution.elsewhere[number, 0])
                line.elsewhere_err = max(line.elsewhere_err, solution.elsewhere[number, 1])
            _expect(line, points, prior, widths, centre / line.chance, velocity_range)
            line.leeway = np.sqrt(line.leeway**2 + (line.centre * solution.redshift_err) ** 2)
            line.reach = max(line.reach, 2 * line.leeway) + (listed[stop - 1].rest - listed[first].rest) / 2
            line.first, line.stop, line.entry = first, stop, first
            n += 1
        first = stop
    return n


@inlined
def _owner(lines: Records, peak: Record) -> int:
    """The listed line that a peak is likeliest to be; -1 if none is within reach."""
    best, highest = -1, 0.0
    for number in range(len(lines)):
        line = lines[number]
        distance = abs(peak.centre - line.expected)
        own = line.chance * student(distance / line.leeway)
        if distance < max(line.reach, _RESOLVED * line.usual) + peak.centre_err and own > highest:
            best, highest = number, own
    return best


@inlined
def _roughness(stretch: Stretch, lines: Records, prior: Record, by_band: Floats) -> None:
    """Run the matched filter over the residuals, and make stale the lines around which they exceed the noise."""
    points = stretch.points
    widths = np.empty(len(points))
    for place in range(len(points)):
        point = points[place]
        widths[place] = max(by_band[point.band, 0] * point.element, SHARPEST * point.step)
    trials = scan(points, widths, prior.lorentzian)
    for line in lines:
        first, stop = trials_near(trials, line.centre, _BESIDE * line.usual)
        squares = 0.0
        for trial in range(first, stop):
            squares += trials[trial, SCORE] ** 2
        excess = squares / max(stop - first, 1) / noise_at(stretch, point_at(points, line.centre), line.usual) ** 2
        line.roughness = np.sqrt(max(excess - _CHANCE_ROUGHNESS, 1.0))
        line.is_stale = line.roughness > 1


@routine
def is_spanned(points: Records, line: Record) -> bool:
    """Whether the points show a line's top, or across a gap both of its flanks."""
    above = min(max(nearest_above(points, line.expected), 1), len(points) - 1)
    before, after = abs(points[above - 1].x - line.expected), abs(points[above].x - line.expected)
    return line.n_points > 0 and (min(before, after) < _TOP * line.usual or max(before, after) < _FLANK * line.usual)


@routine
def measure(
    stretch: Stretch,
    prior: Record,
    widths: Floats,
    peaks: Records,
    listed: Records,
    solution: Solution,
    velocity_range: float,
) -> Records:
    """Fit all lines that reach the part's points. `peaks` are the source's, and `widths` is by band."""
    points = stretch.points
    for point in points:
        point.rest = point.flux
    lines = np.zeros(len(listed) + len(peaks) + 1, LINE)
    n = n_listed = _listed_lines(lines, points, prior, widths, listed, solution, velocity_range)
    for number in range(len(peaks)):
        peak, line = peaks[number], lines[n]
        if _expect(line, points, prior, widths, peak.centre, velocity_range) >= _FLANK:
            continue
        owner = _owner(lines[:n_listed], peak)
        is_sure = abs(peak.sigmas) >= SURE
        if owner >= 0:
            line = lines[owner]
            if abs(peak.sigmas) <= abs(line.sigmas):
                continue
            line.centre = min(max(peak.centre, line.expected - line.reach), line.expected + line.reach)
        elif is_sure and peak.width - 2 * peak.width_err < line.usual * np.exp(_ODD + _FREEDOM * line.spread):
            line.first, line.stop, line.entry = 0, 0, len(listed) + number
            n += 1
        else:
            continue
        line.flux, line.sigmas, line.is_stale = peak.flux, peak.sigmas, True
        if is_sure:
            line.narrowest = max(min(line.narrowest, peak.width / 1.3), SHARPEST * line.step, line.lorentzian)
            line.widest = max(line.widest, 1.3 * peak.width)
    lines = lines[:n]
    # The peaks go first, so that no other line takes their light.
    for stage in range(3):
        if stage == 1:
            for line in lines:
                line.is_stale = not line.n_points
        if stage == 2:
            _roughness(stretch, lines, prior, widths)
        settle(stretch, lines)
    return lines
