"""What an SWS band's points say against its spectrum. Wavelengths are in um and rise, and fluxes share one unit."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from isodb.algorithms import segments, splits
from isodb.algorithms.arrays import Bools, Floats, Ints, changes, divide, edges, owners, spread, sums
from isodb.algorithms.compiler import plain
from isodb.algorithms.statistics import SIGMA_PER_MAD, median

_CELL = 0.004  # in the logarithm of wavelength: a little more than a line of the fastest scan
_REACH = 5  # cells on either side of a join
_MOCK_JOINS = 20  # on either side, at which the step's noise is measured
_FEWEST_CELLS = 3
_FEWEST_CYCLES = 8  # of a fringe in a band
_FEWEST_IN_CELL = 5  # points of one half of the scans
_MEDIAN_ERROR = np.sqrt(np.pi / 2)  # over that of the mean
_PIECES = 3  # of a band, any of which may lie under zero


class Band(NamedTuple):
    """The points of one band."""

    wavelength: Floats
    flux: Floats
    error: Floats


class Step(NamedTuple):
    """Between two bands."""

    size: float = np.nan  # of the red band over the blue one
    error: float = np.nan
    level: float = np.nan  # the larger of their fluxes at the join


def _cells(wavelength: Floats, values: Floats, origin: float) -> tuple[Ints, Floats]:
    """The number of each cell that has points, counted from a wavelength, and their median."""
    cell = np.floor(np.log(wavelength / origin) / _CELL).astype(np.int64)
    bounds = edges(changes(cell))
    return cell[bounds[:-1]], segments.medians(plain(values), bounds)


def _row(band: Band, join: float, reach: int) -> Floats:
    """The median flux in each of `reach` cells on either side of a wavelength; NaN where there is no point."""
    cell, flux = _cells(band.wavelength, band.flux, join)
    is_near = (cell >= -reach) & (cell < reach)
    row = np.full(2 * reach, np.nan)
    row[cell[is_near] + reach] = flux[is_near]
    return row


def _levels(blue: Floats, red: Floats) -> tuple[Floats, Floats]:
    """By column: the values at the middle of two parallel lines, of the median slope, through two sides' cells."""
    place = np.arange(len(blue)) - (len(blue) - 1) / 2
    first, second = np.triu_indices(len(blue), 1)
    slopes = [(side[second] - side[first]) / (second - first)[:, None] for side in (blue, red)]
    tilt = median(np.concatenate(slopes)) * place[:, None]
    return median(blue - tilt), median(red - tilt)


def _where_they_overlap(blue: Band, red: Band, sides: list[Floats]) -> Step:
    """The median difference at equal wavelengths. Its error comes from the scatter between successive cells."""
    is_shared = red.wavelength <= blue.wavelength[-1]
    at, above = red.wavelength[is_shared], red.flux[is_shared]
    below = np.interp(at, blue.wavelength, blue.flux)
    jumps = np.column_stack([np.diff(side) for side in sides])
    noise = np.linalg.norm(SIGMA_PER_MAD * median(np.abs(jumps - median(jumps)))) / np.sqrt(2)
    n_cells = max(np.log(at[-1] / at[0]) / _CELL, 1)
    level = max(abs(np.median(below)), abs(np.median(above)))
    return Step(float(np.median(above - below)), _MEDIAN_ERROR * noise / np.sqrt(n_cells), float(level))


def _where_they_meet(sides: list[Floats]) -> Step:
    """The jump between lines through either side. Its error is the scatter of that at mock joins within the bands."""
    windows = [np.lib.stride_tricks.sliding_window_view(side, 2 * _REACH).T for side in sides]
    near = [own[:, [_MOCK_JOINS]] for own in windows]
    mock = np.hstack(windows)
    mock = mock[:, np.isfinite(mock).sum(axis=0) > 1.5 * _REACH]
    if min(np.isfinite(own).sum() for own in near) < _FEWEST_CELLS or mock.shape[1] < _REACH:
        return Step()
    is_red = np.arange(2 * _REACH)[:, None] >= _REACH
    mock_steps = np.subtract(*_levels(np.where(is_red, np.nan, mock), np.where(is_red, mock, np.nan)))
    (below,), (above,) = _levels(*near)
    return Step(above - below, SIGMA_PER_MAD * float(np.median(np.abs(mock_steps))), max(abs(below), abs(above)))


def step(blue: Band, red: Band) -> Step:
    """How far two bands disagree where they overlap or meet. Medians keep lines out of it."""
    end, start = blue.wavelength[-1], red.wavelength[0]
    sides = [_row(band, np.sqrt(end * start), _REACH + _MOCK_JOINS) for band in (blue, red)]
    return _where_they_overlap(blue, red, sides) if start < end else _where_they_meet(sides)


def lowest_sigmas(band: Band) -> float:
    """The mean flux of the lowest third of a band, over its error.

    Neighbouring points share their noise, so the error is no less than the scatter between cells says.
    """
    found = []
    for piece in np.array_split(np.arange(len(band.flux)), min(_PIECES, len(band.flux))):
        cells = _cells(band.wavelength[piece], band.flux[piece], 1.0)[1]
        if len(cells) >= _FEWEST_CELLS:
            scatter = np.sqrt(np.mean(np.diff(cells) ** 2) / 2 / len(cells))
            stated = np.linalg.norm(np.nan_to_num(band.error[piece])) / len(piece)
            error = max(scatter, stated)
            found.append(cells.mean() / error if error else 0.0)
    return float(min(found, default=np.nan))


def fringe(band: Band) -> tuple[float, float]:
    """The relative amplitude of the strongest ripple that is periodic in wavenumber, and its significance.

    That is the periodogram's peak against its own median within a factor 2 in frequency, so that noise of any colour
    makes none. NaN if the band is too short or too faint to tell.
    """
    n = len(band.flux)
    if n < 8 * _FEWEST_CYCLES:
        return np.nan, np.nan
    wavenumber = 1 / band.wavelength[::-1]
    even = np.interp(np.linspace(wavenumber[0], wavenumber[-1], n), wavenumber, band.flux[::-1])
    level = ndimage.median_filter(even, 2 * n // _FEWEST_CYCLES | 1, mode="nearest")
    limit = 4 * SIGMA_PER_MAD * np.median(np.abs(even - level))
    if not np.median(level) > limit > 0:
        return np.nan, np.nan
    power = signal.periodogram(np.clip(even - level, -limit, limit) / np.median(level), window="hann")[1] / n
    knots = np.geomspace(_FEWEST_CYCLES, len(power) - 1, 24).astype(int)
    usual = [np.median(power[knot // 2 : 2 * knot]) / np.log(2) for knot in knots]
    background = np.interp(np.arange(len(power)), knots, usual)
    excess = ndimage.uniform_filter1d(power - background, 5)
    peak = _FEWEST_CYCLES + int(excess[_FEWEST_CYCLES:].argmax())
    near = slice(int(0.85 * peak), int(1.15 * peak) + 1)
    amplitude = np.sqrt(2 * max((power - background)[near].sum(), 0))
    return float(amplitude), float(np.sqrt(2 * (power[near] / background[near]).max()))


def _halves(flux: Floats, is_first: Bools, cells: Ints, band: Ints, n_bands: int) -> splits.Split:
    sides = []
    for is_own in (is_first, ~is_first):
        middle, n = segments.medians(flux, cells, is_own), sums(is_own, cells)
        scatter = SIGMA_PER_MAD * segments.medians(np.abs(flux - spread(middle, cells)), cells, is_own)
        sides += [np.where(n >= _FEWEST_IN_CELL, middle, np.nan), divide(_MEDIAN_ERROR * scatter, np.sqrt(n))]
    one, one_error, other, other_error = sides
    error = np.hypot(one_error, other_error)
    level = np.hypot((one + other) / 2, error)
    return splits.compare_groups(band, n_bands, divide(one - other, level), divide(error, level))


def halves(wavelength: Floats, flux: Floats, time: Ints, is_up: Bools, bands: Ints) -> splits.Split:
    """By band, as a share of its flux: up against down scans or early against late ones, whichever differ more.

    The points are those before averaging, in any order between the edges `bands`.
    """
    cell = np.floor(np.log(wavelength) / _CELL).astype(np.int64)
    order, shared = segments.sorted_runs(bands, np.ones(len(flux), bool), cell)
    cells, time = edges(shared == 0), time[order]
    is_early = time < spread(segments.medians(time, cells), cells)
    band = owners(cells.searchsorted(bands))
    one, other = (_halves(flux[order], half, cells, band, len(bands) - 1) for half in (is_up[order], is_early))
    is_worse = (other.excess > one.excess) | ((other.excess == one.excess) & (other.sigmas > one.sigmas))
    return splits.Split(*np.where(is_worse, other, one))
