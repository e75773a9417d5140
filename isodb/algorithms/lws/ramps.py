"""Cutting a stream of read-outs into ramps (section 4.3.2)."""

from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Floats, Ints
from isodb.algorithms.compiler import kernel
from isodb.algorithms.statistics import middle


class Ramps(NamedTuple):
    """Ramp i is records `first[i]` up to `stop[i]`, and had `length[i]` read-outs before any were lost."""

    first: Ints
    stop: Ints
    length: Ints
    slot: Ints  # of each record: its place in its ramp, counting lost read-outs


def ramp_starts(words: Ints) -> Ints:
    """Records whose start bit is set, from signed detector words with one row per detector.

    Detectors are reset together, so a vote overrules one corrupted word.
    """
    return np.flatnonzero(2 * (words < 0).sum(axis=0, dtype=np.int8) > len(words))


def readout_interval(itk: Ints) -> float:
    """The usual step between time keys."""
    return middle(np.diff(itk[:2001]))


@kernel
def cut_ramps(itk: Ints, first: Ints, commanded: Ints, intervals: Floats, files: Ints) -> Ramps:
    """Find where each ramp ends. `files` are edges among the records, and each file has its own interval.

    A ramp that runs without a gap into the next start bit is as long as it looks. Otherwise the commanded
    length decides which read-outs after the gap are still its own; the rest lost their start and are dropped.
    """
    stop = np.empty_like(first)
    length = np.empty_like(first)
    slot = np.zeros(len(itk), np.int32)
    file = 0
    for ramp in range(len(first)):
        start = first[ramp]
        while files[file + 1] <= start:
            file += 1
        last, interval = files[file + 1], intervals[file]
        end = min(first[ramp + 1], last) if ramp + 1 < len(first) else last
        unbroken, place = 1, 0
        for record in range(start + 1, end):
            step = itk[record] - itk[record - 1]
            place += 1 if step < 1.5 * interval else round(step / interval)
            slot[record] = place
            unbroken += place == record - start
        whole = unbroken == end - start and end < last and itk[end] - itk[end - 1] < 1.5 * interval
        length[ramp] = unbroken if whole else max(unbroken, commanded[ramp])
        while slot[end - 1] >= length[ramp]:
            end -= 1
        stop[ramp] = end
    return Ramps(first, stop, length, slot)


def shortened(ramps: Ramps, length: int) -> Ramps:
    """The same ramps, as if each had been reset after at most this many read-outs (section 5.8)."""
    early = np.append(0, np.cumsum(ramps.slot < length))
    stop = ramps.first + early[ramps.stop] - early[ramps.first]
    return Ramps(ramps.first, stop, np.minimum(ramps.length, length), ramps.slot)


@kernel
def settled_mean(values: Ints, itk: Ints, ramps: Ramps, discard: Floats) -> tuple[Floats, Floats]:
    """Mean of a channel over each ramp and its standard error, without its first `discard` time keys."""
    means = np.full(len(ramps.first), np.nan)
    errors = np.full(len(ramps.first), np.nan)
    for ramp in range(len(ramps.first)):
        start = ramps.first[ramp]
        n = 0
        total = 0.0
        squares = 0.0
        for record in range(start, ramps.stop[ramp]):
            if itk[record] - itk[start] >= discard[ramp] and ramps.slot[record] < ramps.length[ramp] - 1:
                n += 1
                total += values[record]
                squares += float(values[record]) ** 2
        if n:
            means[ramp] = total / n
        if n > 1:
            errors[ramp] = np.sqrt(max(squares - total**2 / n, 0.0) / (n * (n - 1)))
    return means, errors


def containing(starts: Ints, ends: Ints, itk: Ints) -> Ints:
    """Index of the period that holds each time key, or -1. Periods include both ends."""
    if not len(starts):
        return np.full(len(itk), -1)
    order = np.argsort(starts, kind="stable")
    latest = order[np.maximum(np.searchsorted(starts[order], itk, "right") - 1, 0)]
    return np.where((starts[latest] <= itk) & (itk <= ends[latest]), latest, -1)
