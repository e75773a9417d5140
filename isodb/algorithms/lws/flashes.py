"""Dark signal and detector response from illuminator flashes (section 4.4.1.2)."""

from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from isodb.algorithms import segments
from isodb.algorithms.arrays import Bools, Floats, Ints, changes, divide, edges, spread, starts_of
from isodb.algorithms.statistics import mean, median, median_clip, middle

_FEWEST_FOR_SCATTER = 3


class Reference(NamedTuple):
    """One type of reference flash."""

    status: Ints  # commanded illuminator status of each ramp
    current: Floats  # A, background subtracted; NaN where it is to be ignored


class Estimate(NamedTuple):
    """One value per detector."""

    value: Floats
    error: Floats
    n: Ints


def split_flashes(itk: Ints, science_itk: Ints, pause: float, observations: Ints) -> Ints:
    """Edges of the flashes among illuminator ramps. Science, or `pause` time keys of silence, ends a flash."""
    starts = changes(np.searchsorted(science_itk, itk)) | starts_of(observations)
    starts[1:] |= np.diff(itk) > pause
    return edges(starts)


def recovering(itk: Ints, glitched: Bools, n_ramps: int, observations: Ints) -> Bools:
    """The `n_ramps` after each glitched one, counted in time, in which the detector still responds too strongly."""
    duration = segments.medians(np.diff(itk, prepend=0), observations, ~starts_of(observations))
    latest = np.maximum.accumulate(np.where(glitched, itk[:, None], -np.inf), axis=0)
    since = itk[:, None] - np.vstack([np.full_like(latest[:1], -np.inf), latest[:-1]])
    return since < (n_ramps + 0.5) * spread(duration, observations)[:, None]


def _is_among(status: Ints, settings: Ints) -> Bools:
    """As numpy's `isin`, which is slow to start for so few settings."""
    return np.asarray((status == settings[changes(settings), None]).any(axis=0))


def is_lit(status: Ints, references: Mapping[int, Reference]) -> Bools:
    """Which ramps of a flash have an illuminator on. The coding of the status is not published, so it is compared."""
    lit = _is_among(status, np.concatenate([reference.status for reference in references.values()]))
    # A reference may hold the pauses between illuminators; their status is the one that frames the flash.
    framed = status[0] == status[-1] and (status != status[0]).any()
    return lit & (status != status[0]) if framed else lit


def unlit_status(status: Ints, current: Floats) -> int | None:
    """The commanded status under which no illuminator shines, for want of a reference flash that tells.

    It is the one with the least photocurrent (A, by ramp and detector). None if the ramps have but one status, since
    they may then all be lit.
    """
    settings = np.unique(status)
    levels = median(np.transpose([median(current[status == setting]) for setting in settings]))
    known = np.isfinite(levels)
    return int(settings[known][levels[known].argmin()]) if known.sum() > 1 else None


def _usual_length(status: Ints) -> float:
    return middle(np.diff(edges(changes(status))))


def flash_type(lit_status: Ints, references: Mapping[int, Reference], expected: int | None) -> int | None:
    """The reference that a flash follows: the one `expected` for its revolution, unless only another fits.

    Types 1 and 2 share their settings and revolution 236 (table 5.3), so the ramps per setting count too.
    """
    if not len(lit_status):
        return None
    possible = [number for number, reference in references.items() if _is_among(lit_status, reference.status).all()]
    fitting = [
        number
        for number in possible
        if _usual_length(references[number].status[_is_among(references[number].status, lit_status)])
        == _usual_length(lit_status)
    ]
    if len(fitting) == 1:
        return fitting[0]
    return expected if expected in (fitting or possible) else None


def match_ramps(itk: Ints, status: Ints, reference_status: Ints) -> Ints:
    """Row of the reference for each ramp of a flash, or -1.

    Ramps are placed by time within their illuminator setting, so a telemetry gap costs only its own ramps.
    """
    rows = np.full(len(itk), -1)
    if len(itk) < 2:
        return rows
    duration = middle(np.diff(itk))
    adjacent = np.concatenate([[False], np.diff(itk) < 1.5 * duration, [False]])
    settings = edges(changes(reference_status))
    upcoming = 0
    for start, stop in pairwise(edges(changes(status))):
        later = np.flatnonzero(reference_status[settings[upcoming:-1]] == status[start])
        if not len(later) or (status[start] == status[0] == status[-1] and stop - start < len(status)):
            continue
        upcoming += later[0] + 1
        first = settings[upcoming - 1]
        length = settings[upcoming] - settings[upcoming - 1]
        place = np.rint((itk[start:stop] - itk[start]) / duration).astype(int)
        missing = length - 1 - place[-1]
        if missing > 0 and not adjacent[start]:
            if not adjacent[stop]:  # both ends lost: the ramps could be anywhere on the detector's transient
                continue
            place += missing
        rows[start:stop] = np.where(place < length, first + place, -1)
    return rows


def clipped_mean(values: Floats, errors: Floats, sigmas: Floats | float, robust: bool) -> Estimate:
    """Mean and standard error after median clipping; too few values to show a scatter take their largest error.

    This gives a background from photocurrents and, over a whole flash, the 'OLP 8' response from ratios.
    """
    values = median_clip(values, sigmas, robust)
    average = mean(values)
    largest = np.fmax.reduce(np.where(np.isfinite(values), errors, np.nan), axis=0, initial=np.nan)
    return Estimate(average.value, np.where(average.n < _FEWEST_FOR_SCATTER, largest, average.error), average.n)


def clipped_means(values: Floats, errors: Floats, chosen: Bools, sigmas: Floats, robust: bool) -> list[Estimate]:
    """The `clipped_mean` of several sets of ramps. Values are by ramp, flash and detector, `chosen` by set and ramp."""
    longest = chosen.sum(axis=1).max(initial=0)
    rows = np.argsort(~chosen, axis=1, kind="stable")[:, :longest]
    is_own = np.take_along_axis(chosen, rows, axis=1)
    by_set = np.where(is_own.T[..., None, None], values[rows.T], np.nan)  # by ramp, set, flash and detector
    return list(map(Estimate, *clipped_mean(by_set, errors[rows.T], sigmas, robust)))


def weighted_response(illuminators: list[Estimate]) -> Estimate:
    """The 'OLP 10' method: each illuminator's mean ratio, weighted by the inverse variance of its ratios.

    Eq. 4.7 prints the ratio squared; this is the weighted mean that its text describes.
    """
    value, error, n = (np.array(part) for part in zip(*illuminators, strict=True))
    usable = n >= _FEWEST_FOR_SCATTER
    # Ratios are stored in single precision, so no real scatter is smaller than this.
    deviation = np.maximum(error * np.sqrt(n), np.finfo(np.float32).eps)
    weight = np.where(usable, 1 / deviation**2, 0)
    total = weight.sum(axis=0)
    return Estimate(
        divide(np.nansum(weight * value, axis=0), total),
        divide(np.sqrt(np.nansum((weight * error) ** 2, axis=0)), total),
        np.where(usable, n, 0).sum(axis=0),
    )
