"""The lines of any spectra. An instrument supplies only its resolution element, and a prior for the lines' width.

1. `peaks` searches each part with the `matched_filter`, and so measures its noise.
2. `likelihood` finds the velocity and the scale of widths that explain all of a source's peaks.
3. `measuring` fits every listed line at those, and every strong peak that is none of them, by `line_fit`.

Wavelengths and widths (FWHM) are in um, and a line's flux is in um times the unit of the spectrum.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, Ints
from isodb.algorithms.spectra import records
from isodb.algorithms.spectra.line_fit import WIDTH_STEP
from isodb.algorithms.spectra.matched_filter import FEWEST_POINTS
from isodb.algorithms.spectra.records import Records
from isodb.algorithms.spectra.sources import Batch, lines_of


class WidthPrior(NamedTuple):
    """What is known of the lines' width, in resolution elements. Spreads are those of its natural logarithm."""

    usual: float
    spread: float  # between sources
    least: float  # the range that is searched; a strong line may lie somewhat beyond
    most: float
    band_spread: float  # between the bands of one source
    line_spread: float  # between the lines of one band
    lorentzian: float = 0.0  # width of the Lorentzian in the profile; the rest is Gaussian
    bend: float = math.inf  # sigma of a Gaussian that the continuum may bend as, such as an order sorter's profile


class Part(NamedTuple):
    """A stretch of spectrum in rising wavelength, such as one detector's."""

    wavelength: Floats
    flux: Floats
    error: Floats  # weights the points; NaN if unknown
    element: Floats  # of resolution
    prior: WidthPrior  # the parts of a source that have the same share one scale of widths
    band: Ints | int = 0  # from 0
    start: float = 0.0  # the range in which lines are reported
    end: float = math.inf
    is_rebinned: bool = False  # so that its errors may be the scatter within bins, which a line's flanks raise


class Source(NamedTuple):
    """Parts whose lines share one velocity."""

    parts: Sequence[Part]
    redshift: float = math.nan  # if it is known
    aims: Sequence[float] = ()  # wavelengths that the observer may have aimed at a line
    aim_odds: float = 0.0  # how much likelier such a wavelength is to lie on a line, if that is always there


class LineList(NamedTuple):
    """In rising wavelength."""

    rest: Floats
    chance: Floats  # that a spectrum with lines shows this one
    absorbs: Bools


NO_LINES = LineList(np.empty(0), np.empty(0), np.empty(0, bool))


def _batch(sources: Sequence[Source], lines: LineList, velocity_range: float) -> tuple[Batch, Ints]:
    """With each of its parts' number among all that were given. Those of too few points are left out."""
    given = [part for source in sources for part in source.parts]
    points = np.zeros(sum(len(part.flux) for part in given), records.POINT)
    source_rows: list[tuple[float, ...]] = []
    part_rows: list[tuple[float, ...]] = []
    priors: list[WidthPrior] = []
    aims: list[float] = []
    numbers = []
    n_points = n_given = 0
    for source in sources:
        own_priors: dict[WidthPrior, int] = {}
        first_part = len(part_rows)
        for number, part in enumerate(source.parts, n_given):
            own = points[n_points : n_points + len(part.flux)]
            own["x"], own["flux"], own["error"], own["element"] = part[:4]
            own["band"] = part.band
            if not (known := np.isfinite(part.flux + part.wavelength + part.element) & ~np.isinf(part.error)).all():
                own[: known.sum()] = own[known]
                own = own[: known.sum()]
            if len(own) >= FEWEST_POINTS and own["x"][-1] > own["x"][0]:
                prior = own_priors.setdefault(part.prior, len(own_priors))
                span = max(part.start, own["x"][0]), min(part.end, own["x"][-1])
                part_rows.append((*span, n_points, n_points + len(own), prior, own["band"].max() + 1, part.is_rebinned))
                numbers.append(number)
                n_points += len(own)
        n_given += len(source.parts)
        if own_priors:
            places = first_part, len(part_rows), len(priors), len(priors) + len(own_priors)
            source_rows.append((source.redshift, source.aim_odds, *places, len(aims), len(aims) + len(source.aims)))
            priors += own_priors
            aims += source.aims
    listed = np.zeros(len(lines.rest), records.LISTED)
    listed["rest"], listed["chance"], listed["absorbs"] = lines
    batch = Batch(
        np.array(source_rows, records.SOURCE),
        np.array(part_rows, records.PART),
        np.array(priors, records.PRIOR),
        points,
        np.array(aims, float),
        listed,
        float(velocity_range),
    )
    return batch, np.array(numbers, np.int64)


def _run(sources: Sequence[Source], lines: LineList, velocity_range: float, with_fits: bool) -> Records:
    batch, numbers = _batch(sources, lines, velocity_range)
    widest = (batch.priors["most"] / batch.priors["least"]).max(initial=1)
    noise = np.ones((int(math.log(widest, WIDTH_STEP)) + 2, len(batch.points)))
    found = lines_of(batch, noise, with_fits)
    found["part"] = numbers[found["part"]]
    return found[np.isfinite(found["flux"] + found["flux_err"]) & (found["flux_err"] > 0)]


def find_lines(sources: Sequence[Source], lines: LineList, velocity_range: float) -> Records:
    """A `records.LINE` for each part and each listed line or strong peak that it spans, in one compiled call.

    Its `part` counts through the parts of all sources. A line may miss the place that its source's velocity gives it
    by `velocity_range` (km/s), or by 0.4 widths. No result depends on the other sources.
    """
    return _run(sources, lines, velocity_range, with_fits=True)


def find_peaks(sources: Sequence[Source]) -> Records:
    """A `records.LINE` for all that stands out as a line does, once for each source and without a name."""
    return _run(sources, NO_LINES, 0.0, with_fits=False)
