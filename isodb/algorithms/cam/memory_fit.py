"""Which model of the memory an observation follows, and with which constants, from its own steps of light.

Under the right model, the corrected signal is steady at each position. So the constants are those for which a
steady light in each run gives the measured signals, in the pixels that saw the largest steps.
"""

from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Floats, divide, spread
from isodb.algorithms.cam import transients
from isodb.algorithms.cam.memory_steps import UNEVEN, Steps, run_sums

# Recalled as typical, and only where a fit begins.
FOUKS_GUESS = transients.Model(0.55, 600.0, is_fouks=True)

_OUTLIER = 2.5  # sigmas, at which a residual has half of its weight
_TRUST = 2  # frames that the expected noise counts for, beside a run's own scatter
_NUDGES = np.array([2e-3, 1e-2, 1e-2])
_LARGEST_MOVE = np.array([0.1, 0.7, 1.0])
_ROUNDS = 12
_BETTER = 10.0  # in chi-square, from which the data favour a fit over the calibration
_DOUBT = 0.2  # of the correction, if the frames say nothing of the constants
_STRAYED = 0.6
_FAR = 5.0  # a time constant that is so many times more or less than its first guess describes something else
_UNSEEN = 0.35  # of a step's slow part: what may come too slowly to show, times the error of a strayed fit
_UNDECIDED = 0.75  # of the difference between two models that fit alike: the rms error of a choice by chance
_STIRRED = 0.15  # a fitted start from which an arrival is tried
_FROM_SKY = 0.35  # of a source: a fitted past that is so close to the sky was the sky
_HASTE = 0.7  # of the correction, over the frames at a position to the power 1.5: a few hardly show their transient
_DARK_PAST = 0.3  # ADU/G/s: the first guess of what an array remembers before DARK frames
_INSTANT_ERR, _ALPHA_ERR = 0.05, 0.3  # before any fit; the second is that of the logarithm


class Fitted(NamedTuple):
    """A model of the memory, and how well it describes the steps."""

    model: transients.Model
    past: float  # before DARK frames, what all pixels saw in ADU/G/s; else NaN
    instant_err: float
    alpha_err: float  # relative
    cost: float  # as a chi-square in which outliers count less
    misfit: float  # what is left of the transients, over what the model takes out
    start: float = 0.0  # as `residuals` takes it
    is_far: bool = False  # from the first guess

    @property
    def has_arrived(self) -> bool:
        """Whether the start was held at the sky."""
        return self.start == 1


def _past(seen: Steps, model: transients.Model, start: float) -> Floats:
    """`start` is how far the past lay from the first frames towards each pixel's faintest level."""
    first = np.median(seen.signal[: min(3, seen.edges[1])], axis=0)
    if model.starts_dark:
        return np.full(len(first), _DARK_PAST * np.exp(2 * start) if model.is_fouks else np.median(first))
    return np.maximum(first + start * (seen.lowest - first), np.minimum(seen.lowest, first) / 2)


def residuals(seen: Steps, model: transients.Model, start: float, weight: Floats) -> Floats:
    """Measured signals minus those of a steady light in each run, which is their mean with these weights."""

    def steady(values: Floats) -> Floats:
        sums = run_sums(weight * values, seen.edges), run_sums(weight, seen.edges)
        return spread(np.nan_to_num(divide(*sums)), seen.edges)

    past = _past(seen, model, start)
    light = transients.invert(seen.signal, seen.time, model, past)
    counts = spread(run_sums(weight, seen.edges) > 0, seen.edges)
    # The noise of single frames must leave no memory, or the fit would favour models that have little.
    miss = transients.misses(seen.signal, seen.time, model, past, np.where(counts, steady(light), light))
    return miss - steady(miss)


def changed(model: transients.Model, values: Floats) -> transients.Model:
    """With the first value added to its instant share, and the second to the logarithm of its time constant."""
    # Below 0.5, the inversion of the paper's model oscillates and grows.
    lowest, highest = (0.3, 0.9) if model.is_fouks else (0.505, 1.0)
    instant = np.clip(model.instant + values[0], lowest, highest)
    return model._replace(instant=instant, alpha=model.alpha * np.exp(values[1]))


def robust(seen: Steps, miss: Floats) -> tuple[Floats, float]:
    """Weights and their cost. Outliers count less, and so does a whole run of a pixel that scatters too much."""
    squares = (miss / seen.sigma / _OUTLIER) ** 2
    of_runs = _OUTLIER**2 * run_sums(np.log1p(squares), seen.edges)
    n = run_sums(np.isfinite(seen.sigma), seen.edges) + _TRUST
    weight = seen.sigma**-2.0 / (1 + squares) * spread(np.minimum(n / (_TRUST + of_runs), 1), seen.edges)
    return weight, float(np.where(of_runs + _TRUST > n, n - _TRUST + n * np.log((_TRUST + of_runs) / n), of_runs).sum())


def _misfit(seen: Steps, miss: Floats, weight: Floats) -> float:
    """Successive residuals share what the model misses, but not their noise. Only a certain misfit counts."""
    transient = residuals(seen, transients.Model(1.0, 1.0), 0.0, weight) * np.sqrt(weight)
    miss = np.clip(miss * np.sqrt(weight), -2 * _OUTLIER, 2 * _OUTLIER)
    shared, size = (run_sums(values * np.roll(values, 1, axis=0), seen.edges) for values in (miss, transient))
    n = run_sums(weight > 0, seen.edges)
    clear = size > 3 * n
    if not clear.any():
        return 0.0
    # Taking a run's mean out makes its residuals anticorrelated by about 1.
    certain = (shared[clear] + 0.5).sum() - 2 * np.sqrt(n[clear].sum())
    return float(np.sqrt(max(certain, 0) / size[clear].sum()))


def _errors(information: Floats, slopes: Floats, weighted_miss: Floats) -> Floats:
    """Of the fitted values. Jitter moves all pixels of a frame at once, so what each frame asks for counts as one."""
    covariance = np.linalg.inv(information)
    pulls = covariance @ (slopes.reshape(-1, *weighted_miss.shape) * weighted_miss).sum(axis=2)
    return np.sqrt(np.maximum(np.diag(covariance), (pulls**2).sum(axis=1)))


def fit(seen: Steps, guess: transients.Model, is_held: bool = False, has_arrived: bool = False) -> Fitted:
    """Robust least squares for the two constants and the start, or for the start alone if they are held.

    With `has_arrived`, the start is held instead: the pixels saw their faintest level until the first frame.
    """
    prior = np.array([_INSTANT_ERR, _ALPHA_ERR, 1.0])
    free = np.flatnonzero([not is_held, not is_held, not has_arrived])
    own = guess.of(seen.pixels)

    def tried(values: Floats, weight: Floats) -> Floats:
        return residuals(seen, changed(own, values), values[2], weight)

    values = np.array([0.0, 0.0, has_arrived])
    weight = seen.sigma**-2.0
    for done in range(_ROUNDS):
        miss = tried(values, weight)
        # At a limit, only a step away from it shows a slope.
        nudges = _NUDGES * np.where(values > 0, -1, 1)
        slopes = np.array([(tried(values + np.eye(3)[n] * nudges, weight) - miss).ravel() / nudges[n] for n in free])
        weight, _ = robust(seen, miss)
        information = (slopes * weight.ravel()) @ slopes.T + np.diag(prior[free] ** -2)
        move = -np.linalg.solve(information, slopes @ (weight * miss).ravel() + values[free] / prior[free] ** 2)
        values[free] += move / max(np.abs(move / _LARGEST_MOVE[free]).max(), 1)
        values[0] = np.mean(changed(own, values).instant - own.instant) * (not is_held)
        if done and move @ information @ move < 0.3:
            break
    miss = tried(values, weight)
    errors = prior.copy()
    errors[free] = _errors(information, slopes, weight * miss)
    cost = robust(seen, miss)[1] + ((values / prior) ** 2).sum()
    past = float(_past(seen, own, values[2])[0]) if guess.starts_dark else np.nan
    model = guess if is_held else changed(guess, values)
    misfit = _misfit(seen, miss, weight)
    is_far = bool(abs(values[1]) > np.log(_FAR))
    return Fitted(model, past, float(errors[0]), float(errors[1]), float(cost), misfit, values[2], is_far)


class Choice(NamedTuple):
    """The model that corrects an observation."""

    chosen: Fitted
    is_fitted: bool  # else its constants are the calibration's
    error: float  # relative, of the correction
    rival: Fitted | None  # the other kind of model, unless the frames rule it out
    rival_share: float  # how much of the difference between the two counts as an error
    costs: dict[bool, float]  # of the fits, by `is_fouks`
    unseen: float = 0.0  # error of a source's light, also where the model has settled and corrects nothing


def _correction_error(found: Fitted, used: transients.Model) -> float:
    """The correction is 1 / instant - 1 of a step at first, and hangs on the time constant less than in proportion."""
    instant = np.mean(used.instant)
    of_instant = np.hypot(found.instant_err, np.mean(found.model.instant) - instant) / (instant * max(1 - instant, 0.2))
    of_alpha = np.hypot(found.alpha_err, np.log(np.mean(found.model.alpha / used.alpha))) / 2
    return float(np.hypot(of_instant, of_alpha))


def _untried(model: transients.Model) -> Fitted:
    return Fitted(model, _DARK_PAST if model.starts_dark and model.is_fouks else np.nan, np.nan, np.nan, np.nan, 0.0)


def _from_either_start(seen: Steps, guess: transients.Model) -> Fitted:
    """Fouks and Schubert's memory hangs on the logarithm of the past, so a fit seldom gets from a source to the sky."""
    found = fit(seen, guess)
    if not guess.is_fouks or guess.starts_dark or found.start < _STIRRED:
        return found
    arrived = fit(seen, guess, has_arrived=True)
    # Where the free fit came close to the sky anyway, the arrival need not be better.
    allowance = _BETTER / 2 if found.start > 1 - _FROM_SKY else -_BETTER / 2
    return arrived if arrived.cost < found.cost + allowance else found


def choose(seen: Steps | None, given: transients.Model | None, guesses: list[transients.Model]) -> Choice | None:
    """The calibration's model, unless the fit of one of the `guesses` is clearly better. None if there is neither."""
    if seen is None:
        if given is None:
            return None
        # Whoever has constants for the newer model has no need to doubt it.
        rival = next((_untried(own) for own in guesses if own.is_fouks and not given.is_fouks), None)
        return Choice(_untried(given), False, _DOUBT, rival, 1.0, {})
    fits = sorted((_from_either_start(seen, guess) for guess in guesses), key=lambda found: found.cost)
    held = None if given is None else fit(seen, given, is_held=True)
    chosen = held if held and not (fits and fits[0].cost < held.cost - _BETTER) else fits[0]
    own = next((found for found in fits if found.model.is_fouks == chosen.model.is_fouks), None)
    error = _correction_error(own or fit(seen, chosen.model), chosen.model)
    strayed = 0.0
    if chosen is held:
        error = min(error, _DOUBT)
    elif given and not given.is_fouks and not chosen.model.is_fouks:
        # A fit of eq. 22 may look good and be wrong (section 6.6), the more so the further it had to go.
        strayed = _correction_error(chosen._replace(instant_err=0, alpha_err=0), given) * _STRAYED
    rival = next((found for found in fits if found.model.is_fouks != chosen.model.is_fouks), None)
    share = _UNDECIDED * min(np.exp((chosen.cost - rival.cost) / _BETTER), 1.0) if rival else 0.0
    of_haste = _HASTE / np.median(np.diff(seen.edges)[~seen.idle[seen.edges[:-1]]]) ** 1.5
    error = float(np.linalg.norm([error, strayed, chosen.misfit, UNEVEN, of_haste]))
    costs = {found.model.is_fouks: found.cost for found in fits}
    unseen = _UNSEEN * strayed * float(1 - np.mean(chosen.model.instant))
    return Choice(chosen, chosen is not held, error, rival if share > 0.05 else None, float(share), costs, unseen)


def arrival(seen: Steps, given: transients.Model | None, guesses: list[transients.Model]) -> tuple[Choice, float]:
    """The model for sources that had just come into view, and the weight that the frames give to that start.

    The weight is 1 if they show it. Else it is a half at most, and the model is that of Fouks and Schubert: after a
    faint sky it stays level for a while, so steady first frames do not show a settled detector.
    """
    fouks = fit(seen, next(own for own in (given, *guesses) if own and own.is_fouks), has_arrived=True)
    others = [fit(seen, own) for own in guesses if not own.is_fouks]
    held = fit(seen, given or guesses[0], is_held=True)
    settled = robust(seen, residuals(seen, held.model.of(seen.pixels), 0.0, seen.sigma**-2.0))[1]
    lead = min([held.cost, *(own.cost + _BETTER for own in others)]) - fouks.cost
    share = float(np.exp(-abs(lead) / (2 * _BETTER)))
    # The calibration's model may show the arrival too, and then only the choice of a model is in doubt.
    agrees = abs(held.start - 1) < _FROM_SKY and settled > held.cost + 2 * _BETTER
    chosen, rival = (held, fouks) if agrees and lead < 0 else (fouks, held)
    own = next(own for own in (fouks, *others) if own.model.is_fouks == chosen.model.is_fouks)
    error = float(np.linalg.norm([_correction_error(own, chosen.model), chosen.misfit, UNEVEN]))
    costs = {own.model.is_fouks: own.cost for own in (*others, fouks)}
    choice = Choice(chosen, chosen is fouks, error, rival if agrees else None, share, costs)
    if agrees or lead > _BETTER:
        return choice, 1.0
    return choice, share / 2 if lead < 0 else 0.5
