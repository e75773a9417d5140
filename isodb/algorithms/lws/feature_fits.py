"""Stretches of spectrum, and fits of their continuum, for `features`.

Fluxes and their errors may be in any one unit, and wavelengths are in um.
"""

import math
from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, Ints
from isodb.algorithms.compiler import kernel, routine
from isodb.algorithms.routines import count_below, interpolate, least_squares, select_median
from isodb.algorithms.spectra.profiles import FWHM_PER_SIGMA
from isodb.algorithms.statistics import SIGMA_PER_MAD

ROUNDS = 3  # of clipping
_CLIP = 3.5  # sigmas
_WILD = 4.0  # sigmas, in an overlap
_RIDGE = 1e-14  # keeps terms finite that the points do not tell apart


class Stretches(NamedTuple):
    """Runs of one detector's points in rising wavelength, end to end."""

    wavelength: Floats
    flux: Floats
    error: Floats
    resolution: Floats
    usable: Bools  # away from the lines that stand out
    first: Ints  # of each stretch's points
    stop: Ints
    # A Fabry-Perot's lines have wings. These are the lines, their offsets in resolution elements, and each stretch's.
    # A line whose offset is NaN is a grating's, with a Gaussian profile.
    winged: Floats
    summit: Floats
    first_winged: Ints
    stop_winged: Ints


@routine
def _summit(wavelength: Floats, flux: Floats, error: Floats, resolution: Floats, line: float, search: float) -> float:
    """The offset of a line's highest point; NaN if it does not stand out from its flanks.

    The offset is in resolution elements, like the distance from its place within which the line is searched.
    """
    flank_wavelength, flank_flux = np.empty(len(flux)), np.empty(len(flux))
    n = 0
    for point in range(len(flux)):
        if search + 0.75 < abs(wavelength[point] - line) / resolution[point] < search + 1.8:
            flank_wavelength[n], flank_flux[n] = wavelength[point], flux[point]
            n += 1
    total = noise = highest = summit = 0.0
    for point in range(len(flux) if n >= 2 else 0):
        offset = (wavelength[point] - line) / resolution[point]
        if abs(offset) < search:
            excess = flux[point] - interpolate(wavelength[point], flank_wavelength[:n], flank_flux[:n])
            total += excess
            noise += error[point]
            if abs(excess) > highest:
                highest, summit = abs(excess), offset
    return summit if abs(total) > 3 * noise else np.nan


@kernel
def set_lines_aside(own: Stretches, is_grating: Bools, lines: Floats, first_line: Ints, stop_line: Ints) -> Floats:
    """Fill in `usable` and the places among the winged lines. Returns those lines, each followed by its offset."""
    winged = [0.0]
    for stretch in range(len(own.first)):
        first, stop = own.first[stretch], own.stop[stretch]
        # Both are in resolution elements; a Fabry-Perot resolves velocities.
        reach, search = (1.5, 0.45) if is_grating[stretch] else (4.0, 5.0)
        widest = 0.0
        for point in range(first, stop):
            widest = max(widest, own.resolution[point])
        own.first_winged[stretch] = len(winged) // 2
        wavelength, around = own.wavelength[first:stop], (search + reach + 1.8) * widest
        for line in lines[first_line[stretch] : stop_line[stretch]]:
            if not wavelength[0] - search * widest < line < wavelength[-1] + search * widest:
                continue
            low, high = first + count_below(wavelength, line - around), first + count_below(wavelength, line + around)
            near = slice(low, high)
            summit = _summit(own.wavelength[near], own.flux[near], own.error[near], own.resolution[near], line, search)
            if np.isnan(summit):
                continue
            if is_grating[stretch]:
                summit = 0.0
            else:
                winged.append(line)
                winged.append(summit)
            for point in range(low, high):
                own.usable[point] &= abs((own.wavelength[point] - line) / own.resolution[point] - summit) >= reach
        own.stop_winged[stretch] = len(winged) // 2
    found = np.empty(len(winged) - 1)  # the first only told the compiler the list's type
    for place in range(len(found)):
        found[place] = winged[place + 1]
    return found


@routine
def median_of(values: Floats, chosen: Bools, start: float, stop: float) -> float:
    """Of the chosen values, from so many thirds of them up to so many."""
    own, n = np.empty(len(values)), 0
    for point in range(len(values)):
        own[n] = values[point]
        n += chosen[point]
    return select_median(own[math.ceil(start * n / 3) : math.ceil(stop * n / 3)])


@routine
def continuum_terms(own: Stretches, stretch: int, degree: int, n_before: int) -> tuple[Floats, Floats]:
    """A coordinate from -1 to 1, and by point the polynomials in it times a rough power law, and the lines' wings.

    They are scaled to the usual error, and leave `n_before` columns free.
    """
    points = slice(own.first[stretch], own.stop[stretch])
    wavelength, resolution, usable = own.wavelength[points], own.resolution[points], own.usable[points]
    first, last = median_of(own.flux[points], usable, 0, 1), median_of(own.flux[points], usable, 2, 3)
    slope = min(max(0.75 * math.log(last / first), -2), 2) if min(first, last) > 0 else 0.0
    scale = select_median(own.error[points].copy())
    lines = range(own.first_winged[stretch], own.stop_winged[stretch])
    x, terms = np.empty(len(usable)), np.empty((len(usable), n_before + degree + 1 + 3 * len(lines)))
    extent = math.log(wavelength[-1] / wavelength[0])
    for point in range(len(x)):
        x[point] = 2 * math.log(wavelength[point] / wavelength[0]) / extent - 1
        term = scale * math.exp(slope * x[point])
        for power in range(degree + 1):
            terms[point, n_before + power] = term
            term *= x[point]
    n = n_before + degree + 1
    for line in lines:
        if np.isnan(own.summit[line]):
            largest = 0.0
            is_near = wavelength[0] - resolution[0] < own.winged[line] < wavelength[-1] + resolution[-1]
            for point in range(len(x) if is_near else 0):
                offset = (wavelength[point] - own.winged[line]) / resolution[point]
                profile = math.exp(-0.5 * (offset * FWHM_PER_SIGMA) ** 2) if abs(offset) < 3 else 0.0
                terms[point, n], largest = scale * profile, max(largest, profile * usable[point])
            n += largest > 0.5
            continue
        for shape in range(3):
            largest = 0.0
            for point in range(len(x)):
                offset = (wavelength[point] - own.winged[line]) / resolution[point] - own.summit[line]
                lorentzian = 1 / (1 + 4 * offset**2)
                wing = lorentzian if shape == 0 else lorentzian**2 * (offset if shape == 1 else 1)
                terms[point, n], largest = scale * wing, max(largest, abs(wing))
            n += largest > 1e-4
    return x, terms[:, :n].copy()


@routine
def clipped(design: Floats, flux: Floats, error: Floats, usable: Bools, n_rounds: int) -> tuple[Floats, Floats, Bools]:
    """Least squares without what stands out, in so many rounds: the values, their covariance, and the points kept.

    `design` has a row for each point. The covariance grows to match the residuals.
    """
    n_points, n_terms = design.shape
    kept = np.zeros(n_points, np.bool_)
    weight, distance, of_usable = np.empty(n_points), np.zeros(n_points), np.empty(n_points)
    limit = np.inf
    for done in range(n_rounds + 1):
        n_kept = n_changed = 0
        for point in range(n_points):
            is_kept = usable[point] and distance[point] < limit
            n_changed += is_kept != kept[point]
            n_kept += is_kept
            kept[point] = is_kept
            weight[point] = 1 / error[point] if is_kept else 0.0
        if done and not n_changed:
            break
        values, covariance, squares = least_squares(design, flux, weight, _RIDGE)
        if done == n_rounds:
            break
        n_usable = 0
        for point in range(n_points):
            residual = flux[point]
            for term in range(n_terms):
                residual -= design[point, term] * values[term]
            distance[point] = abs(residual) / error[point]
            of_usable[n_usable] = distance[point]
            n_usable += usable[point]
        limit = _CLIP * max(SIGMA_PER_MAD * select_median(of_usable[:n_usable]), 1)
    excess = max(squares / max(n_kept - n_terms, 1), 1)
    for one in range(n_terms):
        for other in range(n_terms):
            covariance[one, other] *= excess
    return values, covariance, kept


@kernel
def leaks(own: Stretches, peak: Floats, width: Floats, leak: Floats) -> Floats:
    """Fill in the flux of a Gaussian of each stretch's peak and FWHM. Returns its significance; NaN if untold."""
    sigmas = np.empty(len(peak))
    for stretch in range(len(peak)):
        sigmas[stretch] = np.nan
        points = slice(own.first[stretch], own.stop[stretch])
        wavelength, usable, profile = own.wavelength[points], own.usable[points], leak[points]
        n_usable, n_clear, highest = 0, 0, 0.0
        for point in range(len(usable) if width[stretch] > 0 else 0):
            profile[point] = math.exp(
                -0.5 * ((wavelength[point] - peak[stretch]) * FWHM_PER_SIGMA / width[stretch]) ** 2
            )
            n_usable += usable[point]
            highest = max(highest, profile[point] * usable[point])
        for point in range(len(usable)):
            n_clear += usable[point] and profile[point] < 0.01 * highest
        if n_usable < 20 or highest < 0.01 or n_clear < 0.25 * n_usable:
            continue
        _, design = continuum_terms(own, stretch, 3, 1)
        scale = select_median(own.error[points].copy()) / highest
        for point in range(len(usable)):
            design[point, 0] = profile[point] * scale
        values, covariance, _ = clipped(design, own.flux[points], own.error[points], usable, ROUNDS)
        for point in range(len(usable)):
            profile[point] = values[0] * design[point, 0]
        sigmas[stretch] = values[0] / np.sqrt(covariance[0, 0])
    return sigmas


@routine
def _usable(own: Stretches, stretch: int) -> Floats:
    """Rows of the wavelength, flux and error of a stretch's usable points."""
    found, n = np.empty((3, own.stop[stretch] - own.first[stretch])), 0
    for point in range(own.first[stretch], own.stop[stretch]):
        found[0, n], found[1, n], found[2, n] = own.wavelength[point], own.flux[point], own.error[point]
        n += own.usable[point]
    return found[:, :n].copy()


@routine
def _ratio(one: Floats, other: Floats) -> tuple[float, float]:
    theirs = other[0]
    spare, pairs = np.empty(max(len(theirs), one.shape[1])), np.empty((one.shape[1], 5))
    for point in range(len(theirs) - 1):
        spare[point] = theirs[point + 1] - theirs[point]
    usual_step = select_median(spare[: len(theirs) - 1])
    n = 0
    for point in range(one.shape[1]):
        at = one[0, point]
        after = count_below(theirs, at)
        if theirs[0] <= at <= theirs[-1] and min(theirs[after] - at, abs(at - theirs[after - 1])) <= usual_step:
            pairs[n, 0], pairs[n, 1] = one[1, point], one[2, point]
            pairs[n, 2], pairs[n, 3] = interpolate(at, theirs, other[1]), interpolate(at, theirs, other[2])
            spare[n] = pairs[n, 0] - pairs[n, 2]
            n += 1
    if n < 3:
        return np.nan, np.nan
    # A point that no other scan has checked may hold a glitch.
    offset = select_median(spare[:n])
    for place, pair in enumerate(pairs[:n]):
        spare[place] = pair[4] = abs(pair[0] - pair[2] - offset) / math.hypot(pair[1], pair[3])
    limit = _WILD * max(SIGMA_PER_MAD * select_median(spare[:n]), 1)
    own = their = own_variance = their_variance = 0.0
    for pair in pairs[:n]:
        weight = pairs[0, 1] ** 2 / (pair[1] ** 2 + pair[3] ** 2) * (pair[4] <= limit)
        own, their = own + weight * pair[0], their + weight * pair[2]
        own_variance += (weight * pair[1]) ** 2
        their_variance += (weight * pair[3]) ** 2
    if min(own, their) <= 0:
        return np.nan, np.nan
    return their / own, np.sqrt(own_variance / own**2 + their_variance / their**2)


@kernel
def overlap_ratios(own: Stretches, ones: Ints, others: Ints) -> Floats:
    """Rows of the other's flux over the first's where both have continuum, and its relative error; NaN without any."""
    found = np.empty((2, len(ones)))
    for pair in range(len(ones)):
        one, other = _usable(own, ones[pair]), _usable(own, others[pair])
        is_enough = min(one.shape[1], other.shape[1]) >= 2
        found[0, pair], found[1, pair] = _ratio(one, other) if is_enough else (np.nan, np.nan)
    return found
