"""The transient model over one pixel's whole timeline, with the derivatives that a least-squares fit needs.

Units and `parameters` are those of `transients`, with two more for the hook: an overshoot as a share of each step,
and the logarithm of its time constant. The signal is the illumination plus three parts that decay: the slow one, the
fast one and the hook.

The timeline is cut into blocks, each with a state of its own at its start. A block then depends on a few unknowns
only, which makes the normal equations banded, and their cost proportional to the timeline's length.
"""

from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, Ints, changes, edges, spread
from isodb.algorithms.compiler import kernel
from isodb.algorithms.pht.transients import BETA1_RANGE, BETA2_RANGE, FAINTEST, TAU_RANGE

HOOK, HOOK_TIME = 12, 13  # their places among the parameters
HOOK_SECONDS = 2.0  # unless fitted; the paper's section 3 gives 1 to 10 s
STATES = 3
ROWS = 3  # of a plateau: its mean, its tilt, and the sky's step from the plateau before
_LONGEST_BLOCK = 96  # plateaus
_RANGES = np.array([BETA1_RANGE, TAU_RANGE, BETA2_RANGE, TAU_RANGE])
_SIGNS = np.array([[1], [-1], [1], [-1]])


class Laws(NamedTuple):
    """beta1, tau1, beta2 and tau2 (eq. 6 to 9) along the first axis, for each illumination."""

    values: Floats
    slopes: Floats  # along a last axis: with the illumination, and then along each direction
    bounded: Bools  # by illumination: one had to be kept within its range


def laws(parameters: Floats, level: Floats, directions: Floats, faintest: float = FAINTEST) -> Laws:
    """`directions` has a row for each change of the parameters that is of interest.

    Illuminations under the `faintest` take its values.
    """
    offset, factor, exponent = parameters[:HOOK].reshape(4, 3).T[..., None]
    lit = np.maximum(level, faintest)
    log = _SIGNS * np.log(lit)
    power = np.exp(exponent * log)
    free = offset + factor * power
    values = np.clip(free, _RANGES[:, :1], _RANGES[:, 1:])
    by_level = _SIGNS * factor * exponent * power / lit * (level > faintest)
    by_parameter = np.stack([np.ones(power.shape), power, factor * power * log], axis=-1)
    along = by_parameter @ directions[:, :HOOK].reshape(-1, 4, 3).transpose(1, 2, 0)
    slopes = np.concatenate([by_level[..., None], along], axis=-1) * (values == free)[..., None]
    return Laws(values, slopes, np.asarray((values != free).any(axis=0)))


class Layout(NamedTuple):
    """Where each plateau stands in the blocks, and each unknown in the normal equations."""

    bounds: Ints  # of the blocks, among the plateaus
    sky: Ints  # by plateau: the unknown that is its sky. On a slew, each has its own
    column: Ints  # by plateau: the place of that among its block's columns
    column_before: Ints  # and of the sky of the plateau before it
    unknowns: Ints  # by block and column: the block's state, the next one's, and the skies. Unused ones are `size`
    size: int


def lay_out(cell: Ints, cuts: Ints) -> Layout:
    """Blocks begin after slews, and at the plateaus `cuts`. A `cell` under 0 is on a slew."""
    n = len(cell)
    starts = (cell >= 0) & changes(cell >= 0)
    starts[np.concatenate([[0, 1], cuts[cuts < n]])] = True
    bounds = edges(starts)
    bounds = edges((np.arange(n) - spread(bounds[:-1], bounds)) % _LONGEST_BLOCK == 0)
    n_blocks = len(bounds) - 1
    _, first, sky = np.unique(np.where(cell >= 0, cell, -1 - np.arange(n)), return_index=True, return_inverse=True)
    # Numbered by their first appearance, unknowns that share a block lie close together.
    times = np.concatenate([first, np.repeat(bounds, STATES)])
    number = np.argsort(np.argsort(times, kind="stable"))
    sky, states = number[sky], number[len(first) :].reshape(-1, STATES)
    block = np.tile(spread(np.arange(n_blocks), bounds), 2)
    pairs, pair = np.unique(block * len(number) + np.concatenate([sky, sky[:1], sky[:-1]]), return_inverse=True)
    owner = pairs // len(number)
    place = 2 * STATES + np.arange(len(pairs)) - np.searchsorted(owner, owner)
    unknowns = np.full((n_blocks, place.max() + 1), len(number))
    unknowns[:, : 2 * STATES] = np.hstack([states[:-1], states[1:]])
    unknowns[owner, place] = pairs % len(number)
    return Layout(bounds, sky, place[pair[:n]], place[pair[n:]], unknowns, len(number))


class Response(NamedTuple):
    """What a pixel gives, by plateau."""

    model: Floats  # the signal in each slot
    sums: Floats  # that times each of the two `factors`, summed over the slots
    slope: Floats  # of the first sum with the plateau's own illumination
    states: Floats  # by block: the three parts' signals at its start
    nudges: Floats  # by which these exceed what the block before left
    jacobian: Floats  # by block, row and column; rows begin with its last state, and columns end with the directions


@kernel
def _respond(
    level: Floats,
    gain: Floats,
    values: Floats,
    slopes: Floats,
    hook: Floats,
    factors: Floats,
    interval: float,
    anchors: Floats,
    layout: Layout,
    out: Response,
) -> None:
    """`hook` has a row for each of its two parameters: the value, followed by its change along each direction."""
    n_slots = factors.shape[2]
    n_columns = out.jacobian.shape[2]
    first_direction = layout.unknowns.shape[1]
    state = np.zeros(STATES)
    taus, shares, amplitude, kept = np.zeros(STATES), np.zeros(STATES), np.zeros(STATES), np.zeros(STATES)
    seen = np.zeros((2, STATES))  # a decay of unit amplitude, in each sum
    seen_later = np.zeros((2, STATES))  # its change with the logarithm of the time constant
    for block in range(len(layout.bounds) - 1):
        rows = out.jacobian[block]
        for part in range(STATES):
            if not np.isnan(anchors[block, part]):
                out.nudges[block, part] = anchors[block, part] - state[part]
            state[part] += out.nudges[block, part]
            out.states[block, part] = state[part]
            rows[part, part] = 1.0
        for k in range(layout.bounds[block], layout.bounds[block + 1]):
            own, beta1, beta2 = level[k], values[0, k], values[2, k]
            step = own - level[max(k - 1, 0)]
            taus[0], taus[1], taus[2] = values[1, k], values[3, k], np.exp(hook[1, 0])
            shares[0], shares[1], shares[2] = 1 - beta2, beta2, -hook[0, 0]
            state[0] += beta1 * step
            for slot in range(n_slots):
                out.model[k, slot] = own
            for part in range(STATES):
                # Nothing is known of the time before, so the first plateau only sets up an equilibrium.
                amplitude[part] = state[part] - shares[part] * own if k else 0.0
                pace = interval / taus[part]
                loss = -np.expm1(-pace)
                decay = loss / pace
                age = 1 - pace * (1 - loss) / loss
                seen[0, part] = seen[1, part] = seen_later[0, part] = seen_later[1, part] = 0.0
                for slot in range(n_slots):
                    out.model[k, slot] += amplitude[part] * decay
                    for m in range(2):
                        seen[m, part] += factors[k, m, slot] * decay
                        seen_later[m, part] += factors[k, m, slot] * decay * (age + slot * pace)
                    decay *= 1 - loss
                kept[part] = decay * pace / loss if k else 0.0
                state[part] = shares[part] * own + amplitude[part] * kept[part]
            total = 0.0
            for slot in range(n_slots):
                total += factors[k, 0, slot]
                for m in range(2):
                    out.sums[k, m] += factors[k, m, slot] * out.model[k, slot]
            out.slope[k] = total + (beta1 - shares[0]) * seen[0, 0] - shares[1] * seen[0, 1] - shares[2] * seen[0, 2]
            row = STATES + ROWS * (k - layout.bounds[block])
            for column in range(n_columns):
                is_own = column == layout.column[k]
                d_own = gain[k] * is_own
                d_step = d_own - gain[max(k - 1, 0)] * (column == layout.column_before[k])
                which = max(column - first_direction + 1, 0)
                scale = 1.0 if which else d_own
                rows[0, column] += beta1 * d_step + scale * slopes[0, k, which] * step
                rows[row, column] = total * d_own
                for part in range(STATES):
                    if part < 2:
                        d_share = (2 * part - 1) * scale * slopes[2, k, which]
                        d_log_tau = scale * slopes[1 + 2 * part, k, which] / taus[part]
                    else:
                        d_share, d_log_tau = -hook[0, which] * (which > 0), hook[1, which] * (which > 0)
                    d_target = d_share * own + shares[part] * d_own
                    d_amplitude = rows[part, column] - d_target
                    stretch = amplitude[part] * d_log_tau
                    for m in range(2):
                        rows[row + m, column] += d_amplitude * seen[m, part] + stretch * seen_later[m, part]
                    lasting = stretch * n_slots * interval / taus[part]
                    rows[part, column] = d_target + (d_amplitude + lasting) * kept[part]
                rows[row + 2, column] = 1.0 * is_own - (column == layout.column_before[k])


def respond(
    parameters: Floats,
    directions: Floats,
    sky: Floats,
    gain: Floats,
    nudges: Floats,
    anchors: Floats,
    factors: Floats,
    interval: float,
    layout: Layout,
    faintest: float,
) -> Response:
    """The response to each plateau's `sky` times `gain`, with `nudges` added to the state at each block's start.

    Where `anchors` are not NaN, they are that state instead.
    `factors` are by plateau, sum and slot. Those of the second sum add up to 0.
    """
    n, n_blocks = len(sky), len(layout.bounds) - 1
    level = sky * gain
    own = laws(parameters, level, directions, max(faintest, FAINTEST))
    shape = (n_blocks, STATES + ROWS * np.diff(layout.bounds).max(), layout.unknowns.shape[1] + len(directions))
    by_plateau = (np.zeros((n, factors.shape[2])), np.zeros((n, 2)), np.zeros(n))
    out = Response(*by_plateau, np.zeros(nudges.shape), nudges.copy(), np.zeros(shape))
    hook = np.ascontiguousarray(np.vstack([parameters, directions])[:, HOOK:].T)
    _respond(level, np.ascontiguousarray(gain), own.values, own.slopes, hook, factors, interval, anchors, layout, out)
    return out
