"""One pixel's sky and detector state, fitted together to its whole timeline by least squares.

The paper solves plateau after plateau, and so hands each error on to the next; on a bright source that runs away.
Here every plateau also answers for what it does to the later ones. Units are those of `transients`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage

from isodb.algorithms.arrays import Bools, Floats, Ints, divide, spread
from isodb.algorithms.pht import joint_model
from isodb.algorithms.pht.joint_model import ROWS, STATES, Layout, Response
from isodb.algorithms.pht.transients import Solution, Timeline
from isodb.algorithms.statistics import SIGMA_PER_MAD

# Of a source's signal. Half an arcsecond of pointing changes it by 1%, and does so in all sweeps of a pointing.
_UNSTEADY = 0.02
_PATH = 0.1  # of the signal's steps on a slew: how far one illumination for each plateau leaves the state wrong
_OUTLIER = 2.5  # sigmas beyond which a plateau weighs less, as in the tail of a glitch
_TIGHT = 0.02  # of the noise: a tie that is meant to be exact
_HALVINGS = 8
_FIRST_GUESS = 1.5  # times the signal's contrast
_UNDER_ZERO = 10.0  # times a plateau's noise
_DARKEST_SLEW = 0.3  # of the background
_SETTLED = 0.03  # of chi-square: what a further step may still promise
_HELD = 20.0  # times a plateau's noise
_DIMMEST = 2.0  # times a plateau's noise: a fainter sky is mostly that, and would make the laws jitter
_BRIGHT, _FEWEST_BRIGHT = 0.4, 8  # jitter over noise, and plateaus that have it
_POOR = 2.0  # sigmas
_ROUGHLY = 2.5  # times `_UNSTEADY`, while the sky is far off


class Ties(NamedTuple):
    """Where the detector's state is not simply carried on."""

    cuts: Ints  # plateaus at which it is free
    after_slews: bool  # it may change by what the slew's path leaves open


class Step(NamedTuple):
    """The normal equations at one point, solved for the sky and the state."""

    move: Floats  # of the unknowns, if the parameters stay
    follow: Floats  # their further move for a unit step along each direction
    information: Floats  # on the steps along the directions, with sky and state free
    gradient: Floats  # half the fall of chi-square along each
    gain: float  # the fall of chi-square that `move` promises
    links: Floats  # the rows of the Jacobian that tell the nudges


def _sums(line: Timeline, noise: Floats) -> tuple[Floats, Floats, Floats]:
    """The factors of each plateau's mean and tilt, and these with their errors. Read noise drowns all finer detail."""
    share = np.nan_to_num(divide(line.weight, line.weight.sum(axis=1, keepdims=True)))
    slot = np.arange(share.shape[1])
    factors = np.stack([share, share * (slot - (share @ slot)[:, None]) / len(slot)], axis=1)
    # Neighbouring signals share a read-out, so it is the factors' steps that carry the noise.
    error = noise[:, None] * np.sqrt((np.diff(factors, axis=2, prepend=0, append=0) ** 2).sum(axis=2) / 2)
    sums = (factors * np.nan_to_num(line.signal)[:, None]).sum(axis=2)
    error[line.cell < 0, 1] = 0  # on a slew, the tilt is the sky's
    return factors, sums, np.where(error > 1e-9 * noise[:, None], error, np.inf)


class PixelFit:
    """The fit of one pixel, as it stands. `line` and `noise` have no axis of pixels, and some signal is valid."""

    def __init__(self, parameters: Floats, line: Timeline, noise: Floats, layout: Layout, ties: Ties, n_steps: int):
        self.line, self.layout, self.parameters = line, layout, parameters
        self.factors, self.sums, self.error = _sums(line, noise)
        self._own_error = self.error
        has_signal = np.isfinite(self.error[:, 0])
        known = np.flatnonzero(has_signal)
        means = np.interp(np.arange(len(noise)), known, self.sums[known, 0])
        self.noise = float(np.median(self.error[known, 0]))
        steps = np.abs(np.diff(means, prepend=means[0]))
        self.floor = _UNSTEADY * (np.abs(means - np.median(means)) + steps)[:, None] * [1, 0.1]
        self.scale = 1.0  # of the errors
        self.is_robust = False
        self.passes = 0
        self.has_settled = False
        reach = 10 * (np.abs(means).max() + self.noise)
        # What the signal does beyond its noise, around each plateau. A lost one may have seen anything nearby.
        unrest = np.sqrt(np.maximum(ndimage.uniform_filter1d(steps**2, n_steps) - 3 * self.noise**2, 0))
        unrest = np.where(has_signal, unrest, ndimage.maximum_filter1d(unrest, 8 * n_steps))
        on_slew = line.cell < 0
        # Left wholly free, a slew's sky would follow the noise, which the one-way jump of eq. 4 turns into a bias.
        self.smoothness = np.where(on_slew, 10 * unrest + 0.5 * self.noise, reach)
        self.looseness = np.full((len(layout.bounds) - 1, STATES), _TIGHT * self.noise)
        if ties.after_slews:
            path = np.add.reduceat(on_slew * np.where(has_signal, _PATH, 1) ** 2 * unrest**2, layout.bounds[:-1])
            self.looseness[1:] += np.sqrt(path[:-1, None]) * [1, 1, 0]
        self.looseness[np.isin(layout.bounds[:-1], ties.cuts)] = reach * np.array([1, 1, 0.01])
        count = np.bincount(layout.sky, minlength=layout.size)
        # After a bright source the signal sinks far under the sky, so the first guess counts from each sweep's lowest.
        lowest = ndimage.minimum_filter1d(means, n_steps)
        background = max(float(np.quantile(lowest, 0.75)), self.noise)
        guess = background + _FIRST_GUESS * (means - lowest)
        self.unknowns: Floats = np.bincount(layout.sky, guess / line.gain, layout.size) / np.maximum(count, 1)
        self._is_sky = count > 0
        self._lowest = np.full(layout.size, -_UNDER_ZERO * self.noise)
        self._lowest[layout.sky[on_slew]] += _DARKEST_SLEW * background
        self.directions: Floats = np.zeros((0, len(parameters)))
        self.response = self._respond(np.zeros(self.looseness.shape))
        block = spread(np.arange(len(self.looseness)), layout.bounds)
        self._rows = (
            block[:, None],
            (STATES + ROWS * (np.arange(len(block)) - layout.bounds[block]))[:, None] + range(ROWS),
        )

    @property
    def sky(self) -> Floats:
        """By plateau, in V/s at a gain of 1."""
        return self.unknowns[self.layout.sky]

    @property
    def errors(self) -> Floats:
        """Of each plateau's mean and tilt."""
        return np.hypot(self.scale * self.error, self.floor * (1 if self.is_robust else _ROUGHLY))

    @property
    def pulls(self) -> Floats:
        """Their residuals, in those errors."""
        pulls = (self.sums - self.response.sums) / self.errors
        pulls[0] = 0  # it only sets up the state
        return pulls

    @property
    def _room(self) -> Floats:
        """How far each unknown may fall. No sky is negative beyond its noise, and a false minimum lies there."""
        return np.where(self._is_sky, np.maximum(self.unknowns - self._lowest, _TIGHT * self.noise), np.inf)

    def _respond(self, nudges: Floats, anchors: Floats | float = np.nan) -> Response:
        line = self.line
        # A state that is loosely tied goes where the step says, whatever the slew before it turns out to do.
        anchors = np.where(self.looseness > self.noise, anchors, np.nan)
        arguments = (
            self.sky,
            line.gain,
            nudges,
            anchors,
            self.factors,
            line.interval,
            self.layout,
            _DIMMEST * self.noise,
        )
        return joint_model.respond(self.parameters, self.directions, *arguments)

    def _weights(self, pulls: Floats) -> Floats:
        return 1 / np.sqrt(1 + (pulls / _OUTLIER) ** 2) if self.is_robust else np.ones(pulls.shape)

    def _roughness(self) -> Floats:
        return np.diff(self.sky, prepend=self.sky[0]) / self.smoothness

    def cost(self) -> float:
        """Chi-square, with the ties. Once the fit is robust, large residuals count linearly."""
        pulls = self.pulls
        weights = self._weights(pulls)
        ties = np.sum(self._roughness() ** 2) + np.sum((self.response.nudges / self.looseness) ** 2)
        return float(np.sum(2 * weights / (1 + weights) * pulls**2) + ties)

    def make_robust(self) -> None:
        """Once the sky is roughly known: take the errors from the residuals, and let outliers weigh less."""
        self.is_robust = True
        self.scale = 1.0
        pulls = self.pulls[np.isfinite(self.error[:, 0]) & (self.line.cell >= 0), 0]
        self.scale = max(SIGMA_PER_MAD * float(np.median(np.abs(pulls))), 1)

    def withhold(self, plateaus: Bools) -> None:
        """Leave these plateaus, and no others, out of the fit."""
        self.error = np.where(plateaus[:, None], np.inf, self._own_error)

    def withheld(self) -> Floats:
        """What each withheld mean and tilt would add to the cost, if its sky was fitted to other plateaus."""
        is_told = np.bincount(self.layout.sky, np.isfinite(self.error[:, 0]))[self.layout.sky] > 0
        errors = np.hypot(self.scale * self._own_error, self.floor)
        pulls = ((self.sums - self.response.sums) / errors)[
            is_told[:, None] & np.isinf(self.error) & np.isfinite(errors)
        ]
        weights = self._weights(pulls)
        return 2 * weights / (1 + weights) * pulls**2

    def attend_to(self, directions: Floats) -> None:
        """Let the steps tell of these changes of the parameters too."""
        self.directions = directions
        self.response = self._respond(self.response.nudges)

    def step(self) -> Step:
        """A step of Gauss and Newton."""
        layout, jacobian = self.layout, self.response.jacobian
        size, width = layout.size, layout.unknowns.shape[1]
        links = -jacobian[:, :STATES]
        links[:, :, STATES : 2 * STATES] += np.eye(STATES)
        pulls = self.pulls
        root = np.sqrt(self._weights(pulls))
        weights = np.zeros(jacobian.shape[:2])
        weights[self._rows] = np.column_stack([root / self.errors, 1 / self.smoothness])
        weights[0, STATES:] = 0
        misses = np.zeros(jacobian.shape[:2])
        misses[self._rows] = np.column_stack([root * pulls, -self._roughness()])
        misses[:-1, :STATES] = -(self.response.nudges / self.looseness)[1:]
        design = np.concatenate([jacobian * weights[..., None], misses[..., None]], axis=2)
        # A slew whose sky is held smooth would call for a higher gain, with which that sky could follow the noise.
        held = self.smoothness < _HELD * self.noise
        design[self._rows[0][held], self._rows[1][held], width:-1] *= (self.line.cell[held] >= 0)[:, None, None]
        design[:-1, :STATES, :-1] = links[:-1] / self.looseness[1:, :, None]
        products = design.transpose(0, 2, 1) @ design
        row, column = np.broadcast_arrays(layout.unknowns[:, :, None], layout.unknowns[:, None, :])
        lower = (row >= column) & (row < size)
        below, column = (row - column)[lower], column[lower]
        flat = np.bincount(below * size + column, products[:, :width, :width][lower], (below.max() + 1) * size)
        band = np.reshape(flat, (-1, size)).astype(float)
        band[0] = band[0] * (1 + 1e-10) + 1e-12 / self.noise**2  # what nothing tells stays where it is
        band[0] += self._room**-2.0
        border = np.zeros((size + 1, design.shape[2] - width))
        np.add.at(border, layout.unknowns, products[:, :width, width:])
        solved = linalg.solveh_banded(band, border[:size], lower=True, check_finite=False)
        explained = border[:size].T @ solved
        rest = products[:, width:, width:].sum(axis=0) - explained
        return Step(solved[:, -1], -solved[:, :-1], rest[:-1, :-1], rest[:-1, -1], float(explained[-1, -1]), links)

    def take(self, step: Step, along: Floats, share: float) -> tuple[Floats, Floats, Response]:
        """Move by a `share` of the step and of the moves `along` the directions. Returns what `restore` takes."""
        before = (self.unknowns, self.parameters, self.response)
        move = share * (step.move + step.follow @ along)
        local = np.append(move, 0)[self.layout.unknowns]
        local = np.hstack([local, np.tile(share * along, (len(local), 1))])
        nudges = self.response.nudges + np.vstack([np.zeros(STATES), (step.links @ local[..., None])[:-1, :, 0]])
        falls = self._is_sky & (move < 0)
        move[falls] = self._room[falls] * np.expm1(move[falls] / self._room[falls])
        self.unknowns = self.unknowns + move
        self.parameters = self.parameters + share * along @ self.directions
        self.response = self._respond(nudges, self.response.states + local[:, :STATES])
        return before

    def restore(self, before: tuple[Floats, Floats, Response]) -> None:
        """Take a step back."""
        self.unknowns, self.parameters, self.response = before

    @property
    def is_poor(self) -> bool:
        """Whether the model misses the bright plateaus, even allowing for glitches and the pointing's jitter."""
        is_bright = (self.floor[:, 0] > _BRIGHT * self.scale * self.error[:, 0]) & (self.line.cell >= 0)
        return bool(is_bright.sum() >= _FEWEST_BRIGHT and np.median(np.abs(self.pulls[is_bright, 0])) > _POOR)

    def judge(self, step: Step) -> None:
        """Note whether a further step would change little."""
        self.has_settled = step.gain < max(_SETTLED * self.cost(), 1)

    def settle(self, passes: int, tolerance: float) -> None:
        """Fit sky and state with the parameters held, until the sky changes by less than the relative `tolerance`."""
        on_target = self.line.cell >= 0
        for _ in range(passes):
            step, sky = self.step(), self.sky[on_target]
            share = descend([self], [step], np.zeros(len(self.directions)))
            self.passes += 1
            self.judge(step)
            change = np.linalg.norm(self.sky[on_target] - sky) / np.linalg.norm(sky)
            if step.gain < 1 or not share or (change < tolerance * share and self.has_settled):
                break


def descend(
    fits: Sequence[PixelFit], steps: Sequence[Step], along: Floats, penalty: Callable[[Floats], float] | None = None
) -> float:
    """Take, and return, a share of the steps that lowers the cost with the `penalty` of the move `along`."""

    def cost(share: float) -> float:
        return sum(fit.cost() for fit in fits) + (penalty(share * along) if penalty else 0)

    start = cost(0)
    for share in 0.5 ** np.arange(_HALVINGS):
        before = [fit.take(step, along, share) for fit, step in zip(fits, steps, strict=True)]
        if cost(share) <= start:
            return float(share)
        for fit, own in zip(fits, before, strict=True):
            fit.restore(own)
    return 0.0


def fit_pixel(
    parameters: Floats, line: Timeline, noise: Floats, ties: Ties, n_steps: int, passes: int, tolerance: float
) -> PixelFit | None:
    """Sky and state for these parameters; None if hardly a plateau has a signal. `n_steps` are those of a sweep."""
    if np.count_nonzero(line.weight[line.cell >= 0].any(axis=1)) < n_steps:
        return None
    fit = PixelFit(parameters, line, noise, joint_model.lay_out(line.cell, ties.cuts), ties, n_steps)
    fit.settle(passes, 10 * tolerance)
    fit.make_robust()
    fit.settle(passes, tolerance)
    return fit


def solution(fits: Sequence[PixelFit | None], line: Timeline, starts: Ints, highest: float) -> tuple[Solution, Floats]:
    """The pixels' fits in the form that `transients.solve` gives, for segments that begin at the plateaus `starts`."""
    solved, slope, history = (np.full(line.gain.shape, np.nan) for _ in range(3))
    bounded = np.zeros(line.gain.shape, bool)
    out = Solution(solved, slope, history, bounded, np.full(line.signal.shape, np.nan), np.zeros(line.gain.shape))
    reports = np.full((len(fits), len(starts), 4), np.nan)
    for pixel, fit in enumerate(fits):
        if fit is None:
            continue
        level = fit.sky * fit.line.gain
        has_signal = np.isfinite(fit.error[:, 0])
        slope[pixel] = np.where(has_signal, fit.response.slope, np.nan)
        own = np.nan_to_num(divide(fit.pulls[:, 0] * np.where(has_signal, fit.errors[:, 0], 0), slope[pixel]))
        # The views of a direction keep their scatter, but their mean is the fit's sky.
        exposure = np.isfinite(fit.line.signal).sum(axis=1)
        mean = divide(np.bincount(fit.layout.sky, exposure * own), np.bincount(fit.layout.sky, exposure))
        solved[pixel] = np.where(has_signal & (level <= highest), level + own - mean[fit.layout.sky], np.nan)
        history[pixel] = level
        bounded[pixel] = joint_model.laws(fit.parameters, level, fit.directions[:0]).bounded
        out.model[pixel] = fit.response.model
        reports[pixel, :, :2] = fit.passes, 0 if fit.has_settled else np.inf
        reports[pixel, :, 2:] = fit.response.states[np.searchsorted(fit.layout.bounds, starts, "right") - 1, :2]
    return out, reports
