"""The compiled fit of fringes: sinusoids in wavenumber that multiply the continuum. Periods are in cm-1."""

import math

import numpy as np

from isodb.algorithms.arrays import Floats, Ints
from isodb.algorithms.compiler import kernel, routine
from isodb.algorithms.lws.feature_fits import ROUNDS, Stretches, clipped, continuum_terms
from isodb.algorithms.routines import dot, invert

MOST_PERIODS = 16.0  # that one sinusoid is fitted over
RELATIVE, CONTINUUM, KEPT = range(3)  # rows of what is fitted, by point

_WAVES = 4  # terms: amplitude and phase may change linearly across a stretch
_STEP = 1 / (4 * MOST_PERIODS)  # between the periods that are tried first, as a share
_FINE_STEPS = 20  # in one of those
_NO_FRINGE = 16.0  # fall of chi-square under which a stretch is not worth a careful fit
_RIDGE = 1e-14
_DEPENDENT = 1e-26  # share of the largest term's squares, under which what is left of another is rounding
# Taylor's coefficients, in falling powers of the angle's square.
_COSINE = np.array([(-1) ** power / math.factorial(2 * power) for power in range(9, -1, -1)])
_SINE = np.array([(-1) ** power / math.factorial(2 * power + 1) for power in range(9, -1, -1)])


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


@routine
def _add_falls(own: Stretches, stretch: int, terms: Floats, fit: Floats, periods: Floats, falls: Floats) -> None:
    """Add by how much a plain sinusoid of each period lowers the chi-square of a fit of the continuum's terms."""
    n = 0
    for point in range(own.first[stretch], own.stop[stretch]):
        n += fit[KEPT, point] > 0
    wavelength, flux, continuum = np.empty(n), np.empty(n), np.empty(n)
    rows, n = np.empty((terms.shape[1] - _WAVES, n)), 0
    for place, point in enumerate(range(own.first[stretch], own.stop[stretch])):
        if fit[KEPT, point]:
            weight = 1 / own.error[point]
            wavelength[n], flux[n] = own.wavelength[point], own.flux[point] * weight
            continuum[n] = fit[CONTINUUM, point] * weight
            for term in range(len(rows)):
                rows[term, n] = terms[place, _WAVES + term] * weight
            n += 1
    basis = _orthonormal(rows)
    cosine, sine = np.empty(n), np.empty(n)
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
        falls[trial] += along_cosine**2 / (cosines + ridge) + along_rest**2 / (sines + ridge - tilt * mixed)


@routine
def _refine(own: Stretches, stretch: int, x: Floats, terms: Floats, period: float, rounds: int, fit: Floats) -> float:
    """Fit the fringe and the continuum that it multiplies, in turn. Returns its significance.

    Without any rounds, the continuum alone is fitted.
    """
    points = slice(own.first[stretch], own.stop[stretch])
    relative, continuum, is_kept = fit[RELATIVE, points], fit[CONTINUUM, points], fit[KEPT, points]
    waves = np.zeros((len(x), _WAVES))
    for point in range(len(x) if rounds else 0):
        cosine, sine = _cosine_and_sine(1e4 / own.wavelength[points][point] / period)
        waves[point, 0], waves[point, 1] = cosine, sine
        waves[point, 2], waves[point, 3] = x[point] * cosine, x[point] * sine
    for _ in range(max(rounds, 1)):
        for point in range(len(x)):
            for wave in range(_WAVES):
                terms[point, wave] = waves[point, wave] * continuum[point] if rounds else 0.0
        n_clips = ROUNDS if rounds else 0
        values, covariance, kept = clipped(terms, own.flux[points], own.error[points], own.usable[points], n_clips)
        for point in range(len(x)):
            relative[point] = dot(waves[point], values)
            continuum[point] = dot(values[_WAVES:], terms[point, _WAVES:])
            is_kept[point] = kept[point]
    precision, strength = invert(covariance[:_WAVES, :_WAVES].copy()), 0.0
    for wave in range(_WAVES):
        strength += values[wave] * dot(precision[wave], values)
    return np.sqrt(max(strength, 0))


@routine
def _best(
    own: Stretches, first: int, terms: list[Floats], fit: Floats, around: float, reach: float, step: float
) -> float:
    """The period that suits a spectrum's stretches best, within a share `reach` of another."""
    periods = np.empty(math.ceil(2 * reach / step + 0.5))
    falls = np.zeros(len(periods))
    for trial in range(len(periods)):
        periods[trial] = around * (1 - reach + trial * step)
    for number in range(len(terms)):
        _add_falls(own, first + number, terms[number], fit, periods, falls)
    best = 0
    for trial in range(len(periods)):
        best = trial if falls[trial] > falls[best] else best
    return periods[best]


@kernel
def fit_all(own: Stretches, degree: Ints, spectra: Ints, period: Floats, tolerance: float, fit: Floats) -> Floats:
    """Fill in `fit`, and move each spectrum's period to the best. Returns each stretch's significance.

    `spectra` are edges among the stretches, and `degree` is that of each one's continuum.
    """
    sigmas = np.empty(len(degree))
    for spectrum in range(len(spectra) - 1):
        first, stop = spectra[spectrum], spectra[spectrum + 1]
        designs = [continuum_terms(own, stretch, degree[stretch], _WAVES) for stretch in range(first, stop)]
        terms = [design[1] for design in designs]
        for stage in range(3):  # the continuum alone, the fringe at a rough period, and that at the best
            largest = 0.0
            for stretch in range(first, stop if stage != 1 or tolerance > 0 else first):
                x, own_terms = designs[stretch - first]
                sigmas[stretch] = _refine(own, stretch, x, own_terms, period[spectrum], ROUNDS * (stage > 0), fit)
            if stage < 2 and tolerance > 0:
                reach, step = (_STEP, _STEP / _FINE_STEPS) if stage else (tolerance, _STEP)
                period[spectrum] = _best(own, first, terms, fit, period[spectrum], reach, step)
            for stretch in range(first, stop if stage == 0 else first):
                fall = np.zeros(1)
                _add_falls(own, stretch, terms[stretch - first], fit, period[spectrum : spectrum + 1], fall)
                sigmas[stretch], largest = np.sqrt(abs(fall[0])), max(largest, fall[0])
            if stage == 0 and largest < _NO_FRINGE:
                break
    return sigmas
