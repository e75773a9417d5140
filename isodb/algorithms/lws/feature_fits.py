"""The compiled parts of `features`. Fluxes and their errors may be in any one unit, and wavelengths are in um."""

import math

import numpy as np

from isodb.algorithms.arrays import Bools, Floats
from isodb.algorithms.compiler import kernel, routine
from isodb.algorithms.routines import dot, interpolate, least_squares, select_median
from isodb.algorithms.statistics import SIGMA_PER_MAD

_CLIP = 3.5  # sigmas
_RIDGE = 1e-14  # keeps terms finite that the points do not tell apart
_DEPENDENT = 1e-26  # share of the largest term's squares, under which what is left of another is rounding
# Taylor's coefficients, in falling powers of the angle's square.
_COSINE = np.array([(-1) ** power / math.factorial(2 * power) for power in range(9, -1, -1)])
_SINE = np.array([(-1) ** power / math.factorial(2 * power + 1) for power in range(9, -1, -1)])


@kernel
def standing_lines(
    wavelength: Floats, flux: Floats, error: Floats, resolution: Floats, lines: Floats, search: float
) -> Floats:
    """For each line, the offset of its highest point; NaN if it does not stand out from its flanks.

    The offsets are in resolution elements, like the distance from its place within which a line is searched.
    """
    offsets = np.empty(len(lines))
    flank_wavelength, flank_flux = np.empty(len(flux)), np.empty(len(flux))
    for line in range(len(lines)):
        offsets[line] = np.nan
        n = 0
        for point in range(len(flux)):
            if search + 0.75 < abs(wavelength[point] - lines[line]) / resolution[point] < search + 1.8:
                flank_wavelength[n], flank_flux[n] = wavelength[point], flux[point]
                n += 1
        if n < 2:
            continue
        total = noise = highest = summit = 0.0
        for point in range(len(flux)):
            offset = (wavelength[point] - lines[line]) / resolution[point]
            if abs(offset) < search:
                excess = flux[point] - interpolate(wavelength[point], flank_wavelength[:n], flank_flux[:n])
                total += excess
                noise += error[point]
                if abs(excess) > highest:
                    highest, summit = abs(excess), offset
        if abs(total) > 3 * noise:
            offsets[line] = summit
    return offsets


@kernel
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


@routine
def _cosine_and_sine(turns: float) -> tuple[float, float]:
    """To 1e-13, by the series of the half angle. Unlike the library's, it can work on several angles at once."""
    half = np.pi * (turns - np.rint(turns))
    cosine = sine = 0.0
    for term in range(len(_COSINE)):
        cosine = cosine * half**2 + _COSINE[term]
        sine = sine * half**2 + _SINE[term]
    sine *= half
    return cosine**2 - sine**2, 2 * sine * cosine


@routine
def _take_out(values: Floats, basis: Floats) -> None:
    """Subtract what the orthonormal rows of a basis explain."""
    for row in range(len(basis)):
        share = dot(basis[row], values)
        for point in range(len(values)):
            values[point] -= share * basis[row, point]


@routine
def _orthonormal(terms: Floats) -> Floats:
    """Rows that span the same as those given, which are overwritten (Gram and Schmidt)."""
    largest = 0.0
    for row in range(len(terms)):
        largest = max(largest, dot(terms[row], terms[row]))
    n = 0
    for row in range(len(terms)):
        for _ in range(2):  # the second pass takes out the rounding of the first
            _take_out(terms[row], terms[:n])
        squares = dot(terms[row], terms[row])
        if squares > _DEPENDENT * largest:
            for point in range(terms.shape[1]):
                terms[n, point] = terms[row, point] / np.sqrt(squares)
            n += 1
    return terms[:n]


@kernel
def falls(wavelength: Floats, flux: Floats, continuum: Floats, terms: Floats, periods: Floats) -> Floats:
    """By how much a sinusoid of each period (cm-1) lowers the chi-square of a fit of the terms.

    The flux, the continuum that the sinusoid multiplies, and each row of `terms` are divided by the errors.
    """
    basis = _orthonormal(terms)
    cosine, sine = np.empty(len(flux)), np.empty(len(flux))
    found = np.empty(len(periods))
    for trial in range(len(periods)):
        turns_at_1_um = 1e4 / periods[trial]
        for point in range(len(flux)):
            along, across = _cosine_and_sine(turns_at_1_um / wavelength[point])
            cosine[point] = continuum[point] * along
            sine[point] = continuum[point] * across
        _take_out(cosine, basis)
        _take_out(sine, basis)
        cosines, sines, mixed = dot(cosine, cosine), dot(sine, sine), dot(cosine, sine)
        ridge = _RIDGE * max(cosines, sines) + 1e-150
        along_cosine = dot(cosine, flux)
        tilt = mixed / (cosines + ridge)
        along_rest = dot(sine, flux) - tilt * along_cosine
        found[trial] = along_cosine**2 / (cosines + ridge) + along_rest**2 / (sines + ridge - tilt * mixed)
    return found
