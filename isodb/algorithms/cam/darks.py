"""The dark in time: for each pixel a polynomial in a few variables (Biviano et al. 1999, astro-ph/9910297)."""

import numpy as np

from isodb.algorithms.arrays import Floats

_SPARE = 2  # measurements beyond the number of terms
_DISTINCT = 0.05  # rms that a term must keep beside the earlier ones, on a scale of -1 to 1
_BETTER = 1.5  # times the usual gain of a useless term, over all pixels
_OUTLIER, _ROUNDS = 4.0, 3


def scaled(values: Floats, low: Floats, high: Floats) -> Floats:
    """Variables as -1 to 1 over their ranges."""
    return (2 * values - low - high) / (high - low)


def _solved(design: Floats, darks: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """Weighted least squares for each pixel: coefficients (terms, pixels), and residuals."""
    normal = np.einsum("ma,mb,mp->pab", design, design, weight) + 1e-9 * np.eye(design.shape[1])
    found = np.linalg.solve(normal, np.einsum("ma,mp->pa", design, weight * darks)[..., None])[..., 0].T
    return found, darks - design @ found


def fit(variables: Floats, darks: Floats) -> tuple[Floats, Floats]:
    """Each pixel's dark at 0, and the coefficients (variable, power, pixel) of the first two powers.

    `variables` (measurement, variable) run from -1 to 1, or are NaN where one is not to be used. A term that the
    measurements cannot tell from the earlier ones, or do not need, gets NaN. So does a pixel with too few.
    """
    known = np.isfinite(darks)
    darks = np.nan_to_num(darks)
    weight = known * 1.0
    design = np.ones((len(darks), 1))
    terms = []
    for power, variable in np.ndindex(2, variables.shape[1]):
        term = variables[:, variable] ** (power + 1)
        if not np.isfinite(term).all() or len(darks) < design.shape[1] + 1 + _SPARE:
            continue
        if (term - design @ np.linalg.lstsq(design, term)[0]).std() < _DISTINCT:
            continue
        wider = np.column_stack([design, term])
        before, after = ((weight * _solved(own, darks, weight)[1] ** 2).sum() for own in (design, wider))
        if power == 0 or before - after > _BETTER * after / (len(darks) - wider.shape[1]):
            design = wider
            terms.append((variable, power))
    for _ in range(_ROUNDS):
        found, residuals = _solved(design, darks, weight)
        rms = np.sqrt((weight * residuals**2).sum() / weight.sum() * len(darks) / max(len(darks) - len(found), 1))
        weight = known / np.maximum(np.abs(residuals) / (_OUTLIER * rms + 1e-12), 1) ** 2
    found[:, known.sum(axis=0) < len(found)] = np.nan
    coefficients = np.full((variables.shape[1], 2, darks.shape[1]), np.nan)
    for term, values in zip(terms, found[1:], strict=True):
        coefficients[term] = values
    return found[0], coefficients


def evaluate(middle: Floats, coefficients: Floats, variables: Floats) -> Floats:
    """The darks (measurement, pixel) of a fit. A term with NaN is left out."""
    powers = np.nan_to_num(variables)[..., None] ** np.array([1, 2])
    return middle + np.einsum("mvn,vnp->mp", powers, np.nan_to_num(coefficients))
