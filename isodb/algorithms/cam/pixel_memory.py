"""Fouks and Schubert's two constants for each pixel, from the steps of many observations."""

import numpy as np

from isodb.algorithms.arrays import Floats
from isodb.algorithms.cam import memory_fit
from isodb.algorithms.cam.memory_steps import Steps

_SPREAD = np.array([0.03, 0.15])  # between pixels: of beta, and of the logarithm of lambda
_NUDGES = np.array([[0, 0], [2e-3, 0], [0, 1e-2]])
_ROUNDS = 5
_INDEPENDENT = 0.35  # share of the samples that count, since jitter and slews leave a memory in the others


def fit(observations: list[tuple[Steps, bool]], pixels: int) -> tuple[Floats, Floats]:
    """Rows of beta and of lambda in ADU/G, and of their errors. Each observation says whether it starts in the dark.

    A pixel keeps the values of the whole array, as far as its own steps do not say otherwise.
    """
    guess = memory_fit.FOUKS_GUESS
    fits = [memory_fit.fit(seen, guess._replace(starts_dark=is_dark)) for seen, is_dark in observations]
    found = np.array([(own.model.instant - guess.instant, np.log(own.model.alpha / guess.alpha)) for own in fits])
    errors = np.array([(own.instant_err, own.alpha_err) for own in fits])
    usual = np.average(found, axis=0, weights=1 / (errors**2 + (_SPREAD / 5) ** 2))
    values = np.tile(usual, (pixels, 1))
    weights = [seen.sigma**-2.0 for seen, _ in observations]
    for _ in range(_ROUNDS):
        information = np.tile(np.diag(_SPREAD**-2), (pixels, 1, 1))
        pull = (values - usual) / _SPREAD**2
        for n, (seen, is_dark) in enumerate(observations):
            own = guess._replace(starts_dark=is_dark)
            models = (memory_fit.changed(own, (values[seen.pixels] + nudge).T) for nudge in _NUDGES)
            miss, *others = (memory_fit.residuals(seen, model, fits[n].start, weights[n]) for model in models)
            slopes = (np.array(others) - miss) / _NUDGES.sum(axis=0)[:, None, None]
            weights[n], _ = memory_fit.robust(seen, miss)
            information[seen.pixels] += _INDEPENDENT * np.einsum("atp,btp,tp->pab", slopes, slopes, weights[n])
            pull[seen.pixels] += _INDEPENDENT * np.einsum("atp,tp->pa", slopes, weights[n] * miss)
        values -= np.linalg.solve(information, pull[..., None])[..., 0].clip(-2 * _SPREAD, 2 * _SPREAD)
    model = memory_fit.changed(guess, values.T)
    errors = np.sqrt(np.diagonal(np.linalg.inv(information), axis1=1, axis2=2)).T
    return np.array([model.instant, model.alpha]), np.array([errors[0], errors[1] * model.alpha])
