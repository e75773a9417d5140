"""Ramps and plateaus among the read-outs, and which read-outs count (section 5.1)."""

from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, Ints, edges, spread
from isodb.algorithms.compiler import kernel

_GAP = 1.5  # usual intervals between read-outs
_FOLD_BACK = 0.6  # V, above which a falling ramp is saturated


class Ramps(NamedTuple):
    """Indices of read-outs, one of each for a ramp."""

    start: Ints  # its first read-out, selected or not
    first: Ints  # the first that is selected
    stop: Ints  # one past the last that is selected


def resets(seconds: Floats, destructive: Bools) -> Bools:
    """True where a ramp begins: after a destructive read-out, or after a gap, which may hide one."""
    step = np.diff(seconds)
    after_gap = step > _GAP * np.median(step) if len(step) else step > 0
    return np.append(True, destructive[:-1] | after_gap)


def nominal_readouts(begins: Bools) -> int:
    """Non-destructive read-outs of a whole ramp: 0, 1, 3, 7, ..."""
    usual = int(np.bincount(np.diff(edges(begins))).argmax())
    return 2 ** (usual - 1).bit_length() - 1


def select(begins: Bools, plateau_begins: Bools, destructive: Bools, leading: int, keep_destructive: bool) -> Ramps:
    """Ramps without their `leading` read-outs. One that runs into another plateau is split there."""
    whole = edges(begins)
    parts = edges(begins | plateau_begins)
    start, end = parts[:-1], parts[1:]
    stop = end - (destructive[end - 1] & (not keep_destructive))
    return Ramps(start, np.minimum(np.maximum(spread(whole[:-1], whole)[start] + leading, start), stop), stop)


def subdivide(ramps: Ramps, size: int) -> Ramps:
    """Pseudo-ramps of `size` selected read-outs. A remainder is one too, if it has more than half as many."""
    whole, rest = np.divmod(ramps.stop - ramps.first, size)
    pieces = whole + (2 * rest > size)
    within = np.arange(pieces.sum()) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    first = np.repeat(ramps.first, pieces) + size * within
    return Ramps(first, first, np.minimum(first + size, np.repeat(ramps.stop, pieces)))


def before_slew(on_target: Bools, chopper_moves: Bools) -> Bools:
    """On target, and not on a chopper plateau that has been off target since it was last on (section 5.2)."""
    left = np.cumsum(np.append(False, on_target[:-1] & ~on_target[1:]) & ~chopper_moves)
    runs = edges(chopper_moves)
    return on_target & (left == spread(left[runs[:-1]], runs))


@kernel
def in_range(volts: Floats, ramp_edges: Ints, lowest: float, highest: float) -> Bools:
    """False for read-outs beyond the limits (V), and from where a ramp falls back from above 0.6 V."""
    good = np.empty(volts.shape, np.bool_)
    for pixel in range(len(volts)):
        own = volts[pixel]
        for ramp in range(len(ramp_edges) - 1):
            folded = False
            for i in range(ramp_edges[ramp], ramp_edges[ramp + 1]):
                folded = folded or (i > ramp_edges[ramp] and own[i - 1] > _FOLD_BACK and own[i] < own[i - 1])
                good[pixel, i] = lowest <= own[i] <= highest and not folded
    return good


def temperature(raw: Floats, a: float, b: float, k: float, c1: float, c2: float, series: float, shunt: float) -> Floats:
    """A sensor's temperature (K), NaN for an impossible reading. Resistances are in kohm (ISO Handbook IV, app. B)."""
    with np.errstate(divide="ignore", invalid="ignore"):
        level = np.log10(1000 * (1 / (1 / (c1 * raw - c2) - 1 / shunt) - series))
        kelvin = b / (level + k / level - a)
    return np.where(kelvin > 0, kelvin, np.nan)


def chopper_steps(offset: Floats, settled: Bools, tolerance: float) -> tuple[Ints, Floats]:
    """Step (from 1, towards +Y) and offset of each read-out, from measured offsets that scatter (arcsec).

    Settled offsets within `tolerance` of each other are one step. A moving chopper counts to the step that it reaches.
    """
    if not settled.any():
        return np.ones(len(offset), int), offset
    ordered = np.sort(offset[settled])
    groups = edges(np.append(True, np.diff(ordered) > tolerance))
    centres = ordered[(groups[:-1] + groups[1:]) // 2]
    known = np.flatnonzero(settled)
    reached = offset[known[np.minimum(np.searchsorted(known, np.arange(len(offset))), len(known) - 1)]]
    step = np.searchsorted(ordered[groups[:-1]], reached, "right")
    return step, centres[step - 1]


def count_between(flags: Bools, first: Ints, stop: Ints) -> Ints:
    """How many flags are set in each range [first, stop) of the last axis, which is of read-outs."""
    padded = np.concatenate([flags, np.zeros((*flags.shape[:-1], 1), bool)], axis=-1)
    counts = np.add.reduceat(padded, np.column_stack([first, stop]).ravel(), axis=-1, dtype=np.int32)
    return counts[..., ::2] * (stop > first)
