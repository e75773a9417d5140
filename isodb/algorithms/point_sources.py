"""The flux of a point source, from a fit of the telescope's beam to samples of the sky.

A sum over a map needs even and complete sampling. A fit takes samples wherever they lie, and its residuals tell
whether the source is a point. Offsets are in arcsec, along the edges of the pixels.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize, special

from isodb.algorithms.arrays import Floats, Ints

DIAMETER = 0.6  # m
OBSCURATION = 0.3  # share of the diameter that the secondary mirror hides: 9% of the area

_ARCSEC = np.pi / 648_000
_STEP = 1 / 6  # of the table, in wavelengths per diameter; the pattern has no detail under 1/2
_WINGS = 24  # of the same unit: how far beyond the pixel's edge the table goes
_WAVELENGTHS = 7  # that stand for a band
_SINGULAR = 1e-12


def _overlap(first: float, second: float, distance: Floats) -> Floats:
    """The area that two discs of these radii share."""
    distance = np.maximum(distance, 1e-12)
    area = np.zeros_like(distance)
    for near, far in ((first, second), (second, first)):
        angle = np.arccos(np.clip((distance**2 + near**2 - far**2) / (2 * distance * near), -1, 1))
        area += near**2 * (angle - np.sin(2 * angle) / 2)
    return area


def _transfer(frequency: Floats, blur: float, bandwidth: float) -> Floats:
    """The pupil's autocorrelation, over a flat band and times a Gaussian's. The cut-off is at a frequency of 1."""
    outer, inner = 0.5, OBSCURATION / 2
    nodes = np.linspace(0, 2, 4001)
    shifts = np.outer(1 + bandwidth * ((np.arange(_WAVELENGTHS) + 0.5) / _WAVELENGTHS - 0.5), nodes)
    shared = _overlap(outer, outer, shifts) - 2 * _overlap(outer, inner, shifts) + _overlap(inner, inner, shifts)
    transfer = shared.mean(axis=0) / (np.pi * (outer**2 - inner**2))
    return np.interp(frequency, nodes, transfer) * np.exp(-2 * (np.pi * blur * frequency) ** 2)


@dataclass(frozen=True, eq=False)
class Beam:
    """The share of a point source's light that one pixel or aperture takes. `beam` makes it."""

    spline: Floats  # coefficients over a quadrant, or along a radius
    step: float  # between them, arcsec
    width: float  # about the full width at half maximum, arcsec

    def __call__(self, x: Floats | float, y: Floats | float) -> Floats:
        """For a source at these offsets from the pixel's centre, of any shape."""
        x, y = np.broadcast_arrays(np.abs(x), np.abs(y))
        places = np.stack([x.ravel(), y.ravel()]) / self.step
        if self.spline.ndim == 1:
            places = np.hypot(*places)[None]
        # Beyond the table the rings average out, and fall as the cube of the distance.
        beyond = np.maximum(places.max(axis=0) / (len(self.spline) - 1), 1)
        share = ndimage.map_coordinates(self.spline, places / beyond, mode="mirror", prefilter=False)
        return (share / beyond**3).reshape(x.shape)

    @property
    def peak(self) -> float:
        """The share of a centred source."""
        return float(self(0.0, 0.0))


@lru_cache(maxsize=128)
def beam(wavelength: float, size: float, is_round: bool = False, blur: float = 0.0, bandwidth: float = 0.0) -> Beam:
    """The diffraction pattern at a wavelength (um), over a square pixel or round aperture `size` arcsec across.

    `blur` is the standard deviation (arcsec) of a Gaussian that widens it, such as the pointing's jitter, and
    `bandwidth` is the band's width over its wavelength, under 1. The integral is taken over spatial frequencies,
    where the pupil bounds it.
    """
    unit = wavelength * 1e-6 / DIAMETER / _ARCSEC
    across = size / unit
    places = np.arange(0, across / 2 + 4 * blur / unit + _WINGS, _STEP)
    spacing = 1 / ((40 if is_round else 6) * places[-1])
    frequency = np.arange(spacing / 2, 1 / (1 - bandwidth / 2), spacing)
    phases = 2 * np.pi * np.outer(places, frequency)
    if is_round:
        disc = np.pi * across * special.j1(np.pi * across * frequency) * spacing
        table = special.j0(phases) @ (disc * _transfer(frequency, blur / unit, bandwidth))
    else:
        waves = 2 * spacing * across * np.sinc(across * frequency) * np.cos(phases)
        table = waves @ _transfer(np.hypot(frequency[:, None], frequency), blur / unit, bandwidth) @ waves.T
    width = float(np.hypot(max(size, unit), 2.355 * blur))
    return Beam(ndimage.spline_filter(table, mode="mirror"), _STEP * unit, width)


class Fit(NamedTuple):
    """A point source on its background. Errors follow from those of the samples, whatever the chi-square."""

    flux: float  # what a sample would read if it took all of the source's light
    flux_err: float
    x: float  # arcsec
    y: float
    x_err: float  # 0 if the position was held
    y_err: float
    chi_square: float  # the sum, not the mean; the distance from `start` counts by `position_err`
    freedom: int  # samples less parameters
    background: Floats  # at each sample, also at those left out
    residuals: Floats  # value less model; NaN for samples left out
    weights: Floats  # the change of the flux with each value, which carries errors that samples share into it


class _Background:
    """Takes the best background out of any values: a level for each group, and slopes that all groups share."""

    def __init__(self, groups: Ints, weight: Floats, slopes: list[Floats]) -> None:
        self.groups = np.unique(groups, return_inverse=True)[1]
        self.weight = weight
        self.totals = np.bincount(self.groups, weight)
        self.slopes: list[Floats] = []
        for slope in slopes:
            rest = self.removed(slope)
            # Samples along one line tell one slope only.
            if weight @ rest**2 > _SINGULAR * (weight @ slope**2):
                self.slopes.append(rest / np.sqrt(weight @ rest**2))
        self.n_parameters = int(np.count_nonzero(self.totals)) + len(self.slopes)

    def removed(self, values: Floats) -> Floats:
        levels = np.bincount(self.groups, self.weight * values) / np.where(self.totals > 0, self.totals, 1)
        rest = values - levels[self.groups]
        for slope in self.slopes:
            rest = rest - slope * (slope @ (self.weight * rest))
        return rest


def fit(
    pattern: Beam,
    x: Floats,
    y: Floats,
    value: Floats,
    error: Floats,
    start: tuple[float, float] = (0.0, 0.0),
    position_err: float = np.inf,
    plane: bool = False,
    groups: Ints | None = None,
) -> Fit | None:
    """Weighted least squares of flux x pattern + background. Samples with a NaN, or without an error, are left out.

    The source is sought near `start`, which is known to `position_err` arcsec in each axis: 0 holds it there, and
    infinity leaves it free. The background is a level, or one for each of the samples' `groups`; `plane` adds two
    slopes, which the groups share. None if the samples cannot tell the source from the background.
    """
    placed = np.isfinite(x) & np.isfinite(y)
    used = placed & np.isfinite(value) & np.isfinite(error) & (error > 0)
    if not used.any():
        return None
    x, y, value = np.where(placed, x, 0), np.where(placed, y, 0), np.where(used, value, 0)
    root = used / np.where(used, error, 1)
    weight = root**2
    sky = _Background(np.zeros(len(x), int) if groups is None else groups, weight, [x, y] if plane else [])
    excess = sky.removed(value)
    is_free = position_err > 0
    freedom = int(used.sum()) - sky.n_parameters - 1 - 2 * bool(np.isinf(position_err))

    def shape(place: Floats) -> Floats:
        return sky.removed(pattern(x - place[0], y - place[1]))

    def amplitude(profile: Floats) -> float:
        return float((weight * profile) @ excess / (weight @ profile**2))

    def misses(shift: Floats) -> Floats:
        profile = shape(start + (shift - 1) * pattern.width)
        return np.append(root * (excess - amplitude(profile) * profile), (shift - 1) * pattern.width / position_err)

    place = np.array(start, float)
    if freedom < 0 or weight @ shape(place) ** 2 <= _SINGULAR * pattern.peak**2 * weight.sum():
        return None
    if is_free:
        # The search begins at 1, since its steps and tolerances are relative. The first stays within the beam.
        shift = optimize.leastsq(misses, np.ones(2), ftol=1e-9, xtol=1e-7, epsfcn=1e-10, factor=0.2, full_output=True)
        place += (shift[0] - 1) * pattern.width
    profile = shape(place)
    flux = amplitude(profile)
    columns = [profile]
    if is_free:
        nudge = 1e-3 * pattern.width
        columns += [flux * (shape(place + step) - shape(place - step)) / (2 * nudge) for step in nudge * np.eye(2)]
    design = np.array(columns)
    information = (design * weight) @ design.T
    if is_free:
        # A direction of which the samples tell nothing gets a huge error, and leaves the flux alone.
        information[[1, 2], [1, 2]] += max(position_err**-2.0, (1e3 * pattern.width) ** -2.0)
    scale = np.sqrt(np.diag(information))
    covariance = np.linalg.inv(information / np.outer(scale, scale) + _SINGULAR * np.eye(len(scale)))
    covariance /= np.outer(scale, scale)
    errors = np.append(np.sqrt(np.diag(covariance)), [0.0, 0.0])
    residuals = excess - flux * profile
    background = value - residuals - flux * pattern(x - place[0], y - place[1])
    return Fit(
        flux=flux,
        flux_err=float(errors[0]),
        x=float(place[0]),
        y=float(place[1]),
        x_err=float(errors[1]),
        y_err=float(errors[2]),
        chi_square=float(weight @ residuals**2 + (np.sum(((place - start) / position_err) ** 2) if is_free else 0)),
        freedom=freedom,
        background=np.where(placed & (sky.totals > 0)[sky.groups], background, np.nan),
        residuals=np.where(used, residuals, np.nan),
        weights=covariance[0] @ design * weight,
    )
