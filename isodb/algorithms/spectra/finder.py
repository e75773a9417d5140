"""The lines of any spectra. An instrument supplies only its resolution element, and a prior for the lines' width.

1. `peaks` searches each part with the `matched_filter`, and so measures its noise.
2. `likelihood` finds the velocity and the scale of widths that explain all of a source's peaks.
3. `measuring` fits every listed line at those, and every strong peak that is none of them, by `line_fit`.

Wavelengths and widths (FWHM) are in um, and a line's flux is in um times the unit of the spectrum.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, Ints, edges_of, reduced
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
    band: Ints | None = None  # of each point, from 0
    start: float = 0.0  # the range in which lines are reported
    end: float = math.inf
    is_rebinned: bool = False  # so that its errors may be the scatter within bins, which a line's flanks raise


class Source(NamedTuple):
    """Parts whose lines share one velocity."""

    parts: list[Part]
    redshift: float = math.nan  # if it is known
    aims: Sequence[float] = ()  # wavelengths that the observer may have aimed at a line
    aim_odds: float = 0.0  # how much likelier such a wavelength is to lie on a line, if that is always there


class LineList(NamedTuple):
    """In rising wavelength."""

    rest: Floats
    chance: Floats  # that a spectrum with lines shows this one
    absorbs: Bools


NO_LINES = LineList(np.empty(0), np.empty(0), np.empty(0, bool))


def _records(kind: np.dtype, *columns: Any) -> Records:
    """From their first fields, in order."""
    found = np.zeros(len(columns[0]), kind)
    for name, values in zip(kind.names or (), columns, strict=False):
        found[name] = values
    return found


def _points(parts: Sequence[Part]) -> tuple[Records, Ints]:
    """Those that are known, end to end, and the parts' edges among them."""
    x, flux, error, element = (np.concatenate([(), *(part[field] for part in parts)]) for field in range(4))
    bounds = edges_of(np.array([len(part.flux) for part in parts], int))
    points = _records(records.POINT, x, flux, error, element)
    for number, part in enumerate(parts):
        if part.band is not None:
            points["band"][bounds[number] : bounds[number + 1]] = part.band
    known = np.flatnonzero(np.isfinite(flux + x + element) & ~np.isinf(error))
    return points if len(known) == len(points) else points[known], known.searchsorted(bounds)


def _batch(sources: Sequence[Source], lines: LineList, velocity_range: float) -> tuple[Batch, Ints]:
    """With each of its parts' number among all that were given. Those of too few points are left out."""
    given = [part for source in sources for part in source.parts]
    owner = np.repeat(np.arange(len(sources)), [len(source.parts) for source in sources])
    points, bounds = _points(given)
    x = np.append(points["x"], np.nan)
    numbers = np.flatnonzero((np.diff(bounds) >= FEWEST_POINTS) & (x[bounds[1:] - 1] > x[bounds[:-1]]))
    kept, owner = [given[number] for number in numbers.tolist()], owner[numbers]
    # The parts of a source that have the same prior share its place.
    priors: dict[tuple[int, WidthPrior], int] = {}
    prior = [
        priors.setdefault((source, part.prior), len(priors)) for source, part in zip(owner.tolist(), kept, strict=True)
    ]
    of_parts, of_priors = (
        np.searchsorted(own, np.arange(len(sources) + 1)) for own in (owner, [key[0] for key in priors])
    )
    of_aims = edges_of(np.array([len(source.aims) for source in sources], int))
    first, stop = bounds[numbers], bounds[numbers + 1]
    start, end, is_rebinned = np.reshape([(part.start, part.end, part.is_rebinned) for part in kept], (-1, 3)).T
    n_bands = reduced(np.maximum, points["band"], bounds)[numbers] + 1
    span = np.maximum(start, x[first]), np.minimum(end, x[stop - 1])
    part_rows = _records(records.PART, *span, first, stop, prior - of_priors[owner], n_bands, is_rebinned)
    known = np.reshape([(source.redshift, source.aim_odds) for source in sources], (-1, 2)).T
    places = (own for bounds in (of_parts, of_priors, of_aims) for own in (bounds[:-1], bounds[1:]))
    source_rows = _records(records.SOURCE, *known, *places)[np.diff(of_parts) > 0]
    aims = np.array([aim for source in sources for aim in source.aims], float)
    prior_rows = np.array([own for _, own in priors], records.PRIOR)
    listed = _records(records.LISTED, *lines)
    return Batch(source_rows, part_rows, prior_rows, points, aims, listed, float(velocity_range)), numbers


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
