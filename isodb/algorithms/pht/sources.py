"""The target on a raster or a P32 map, from a fit of the beam to the plateaus themselves.

Places are in arcsec from the target, along the pixels' edges. Values are in MJy/sr, and so is a source's amplitude:
what a pixel would read with all of its light.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from isodb.algorithms import point_sources, splits
from isodb.algorithms.arrays import Floats, Ints, divide
from isodb.algorithms.pht import beams
from isodb.algorithms.pht.beams import Optics
from isodb.algorithms.point_sources import Beam, Fit

_ROUGH = 0.01  # of a source's signal: what pointing and flat field do to a single plateau
_NOISY = 1.7  # times the usual error: less is the chance of a few ramps
_AIM = 0.25  # beam widths, to which a position is known before the fit
_LOCATED = 4.0  # signal-to-noise ratio from which the position is fitted
_BETTER, _CERTAIN, _ELSEWHERE = 4.0, 12.0, 25.0  # falls of chi-square
_SHARED = 3.0  # plateaus that share an error, as of the detector's state; it makes wings that are not there
_SHARE_ERROR = 0.1  # of the calibration's PSF fraction
_HOPELESS = 100.0  # logarithm of a chi-square
WIDER = 0.95  # of a point source's share: what an extended one has at most
_HARMLESS = 0.02  # change of the flux
_MOST_NEIGHBOURS = 3
_FAINTEST_NEIGHBOUR = 0.05  # of the source's peak: less may be a ring of its own pattern
_MANY = 30  # degrees of freedom that tell the noise better than the errors do
_FEWEST_FOR_SHAPE = 3  # likewise, to try widths


class Samples(NamedTuple):
    """Valid plateaus."""

    x: Floats
    y: Floats
    value: Floats
    error: Floats
    group: Ints  # from 0; each has its own background, as each pixel has


class Source(NamedTuple):
    """A fitted shape."""

    pattern: Beam
    fit: Fit
    throughput: float = 1.0  # the amplitude over that which the whole flux would give
    is_point: bool = True
    has_wings: bool = True  # known of points only

    @property
    def total(self) -> float:
        """The amplitude of the whole flux."""
        return self.fit.flux / self.throughput

    def shares(self, x: Floats, y: Floats) -> Floats:
        """Of its light, on pixels at these places."""
        return self.pattern(x - self.fit.x, y - self.fit.y)

    def at(self, x: Floats, y: Floats) -> Floats:
        """Its brightness."""
        return self.fit.flux * self.shares(x, y)


class Found(NamedTuple):
    """The target, and what the fit says against it."""

    source: Source
    neighbours: list[Source]
    errors: Floats  # of the samples, as the residuals show them
    shape_err: float  # from the other shapes that fit about as well
    misfit: splits.Split  # of the samples on the source, over its peak
    groups: splits.Split  # between the amplitudes that the groups give alone
    n_groups: float  # that count


def _steadied(samples: Samples) -> Floats:
    """A plateau's own error comes from a few ramps, and is too noisy for a weight."""
    known = samples.error[samples.error > 0]
    floor = 1e-6 * np.abs(samples.value).max() + 1e-30
    usual = np.sqrt(np.mean(known[known <= _NOISY * np.median(known)] ** 2)) if len(known) else 0.0
    return np.where(samples.error > _NOISY * usual, samples.error, usual) + floor


def _noise(fit: Fit) -> float:
    """The factor on the variances that the residuals call for."""
    return max(fit.chi_square / fit.freedom, 0.5 if fit.freedom >= _MANY else 1) if fit.freedom else 1.0


def _fit(pattern: Beam, samples: Samples, start: tuple[float, float], position_err: float) -> Fit | None:
    for plane in (True, False):
        own = (samples.x, samples.y, samples.value, samples.error)
        if fit := point_sources.fit(pattern, *own, start, position_err, plane, samples.group):
            return fit
    return None


def _brightest(samples: Samples, values: Floats, among: np.ndarray) -> tuple[float, float]:
    peak = np.where(among, values, -np.inf).argmax()
    return float(samples.x[peak]), float(samples.y[peak])


def _locate(pattern: Beam, samples: Samples, radius: float) -> tuple[tuple[float, float], float] | None:
    """Where to seek the source, and how freely. A faint one is held at the target, lest the fit climb the noise."""
    held = _fit(pattern, samples, (0.0, 0.0), 0)
    if held is None:
        return None
    leeway = _AIM * pattern.width
    near = _fit(pattern, samples, (0.0, 0.0), leeway) or held
    start = _brightest(samples, samples.value - held.background, np.hypot(samples.x, samples.y) <= radius)
    far = _fit(pattern, samples, start, 2 * leeway)
    if far and far.flux > 0 and near.chi_square - far.chi_square > _ELSEWHERE * _noise(far):
        return (far.x, far.y), 2 * leeway
    is_clear = near.flux > _LOCATED * near.flux_err * _noise(near) ** 0.5 or held.flux > _LOCATED * held.flux_err
    # Between the pixels of a mini-map its flux is uncertain, however surely it is there.
    is_aside = near.flux > 0 and held.chi_square - near.chi_square > _ELSEWHERE * _noise(near)
    return (0.0, 0.0), leeway * (is_clear or is_aside)


def _doubt(optics: Optics, source: Source, noise: float) -> float:
    """A shape's chi-square, for weighing it against others; more if it does not have the calibration's share."""
    strain = np.nan_to_num(np.log(source.pattern.peak / optics.share) / _SHARE_ERROR)
    return float(source.fit.chi_square / noise / _SHARED + (strain if source.is_point else max(strain, 1)) ** 2)


def _as_points(optics: Optics, samples: Samples, start: tuple[float, float], leeway: float) -> list[Source]:
    """The shapes of a point source, the chosen one first. Where they fit alike, that is the diffraction pattern."""
    found = []
    winged = beams.winged_points(optics)
    for number, pattern in enumerate(winged + beams.gaussian_points(optics)):
        if fit := _fit(pattern, samples, start, leeway):
            best = float(pattern(samples.x - fit.x, samples.y - fit.y).max())
            throughput = beams.throughput(optics, pattern, best)
            found.append(Source(pattern, fit, throughput, has_wings=number < len(winged)))
    noise = min((_noise(own.fit) for own in found), default=1.0)
    return sorted(found, key=lambda own: _doubt(optics, own, noise) - (own is found[0]) / _SHARED)


def _of_any_width(
    shape: Callable[[float], Beam], optics: Optics, samples: Samples, place: tuple[float, float], leeway: float
) -> Source | None:
    def chi_square(log_width: float) -> float:
        fit = _fit(shape(np.exp(log_width)), samples, place, 0)
        return np.log(fit.chi_square + 1) if fit and fit.flux > 0 else _HOPELESS + log_width

    least, largest = optics.widths
    # A map tells a source from the sky up to a quarter of its extent, but a mini-map's may be wider than that.
    widest = max(float(np.ptp(samples.x)) / 4, float(np.ptp(samples.y)) / 4, optics.across)
    bounds = np.log([least / (1 if shape == optics.gaussian else 2), max(min(largest, widest), 2 * least)])
    best = optimize.minimize_scalar(chi_square, bounds=bounds, method="bounded", options={"xatol": 0.01})
    pattern = shape(np.exp(best.x))
    fit = _fit(pattern, samples, place, leeway)
    return Source(pattern, fit, is_point=False) if fit and fit.flux > 0 else None


def _widened(
    shape: Callable[[float], Beam],
    optics: Optics,
    samples: Samples,
    point: Fit,
    start: tuple[float, float],
    leeway: float,
) -> list[Source]:
    """The source with any width. A point that is fitted to an extended one can move far, to cover more pixels."""
    place = (point.x, point.y)
    distance = np.hypot(*np.subtract(place, start))
    found = []
    if there := _of_any_width(shape, optics, samples, place, leeway):
        # A fit with a free position counts its distance from the start, which for this one was the point's.
        moved = (distance / leeway) ** 2 if leeway else 0
        found.append(there._replace(fit=there.fit._replace(chi_square=there.fit.chi_square + moved)))
    if distance > leeway / 2 and (at_start := _of_any_width(shape, optics, samples, start, leeway)):
        found.append(at_start)
    return found


def _may_hide_wings(optics: Optics, point: Source) -> bool:
    """Whether the point is a Gaussian, although the calibration allows the telescope's own pattern.

    On a small map, that pattern around a slightly extended source has the same core, and far more light.
    """
    return not point.has_wings and point.fit.freedom < _MANY and optics.diffraction().peak > WIDER * optics.share


def _shaped(optics: Optics, samples: Samples, start: tuple[float, float], leeway: float) -> tuple[Source, float] | None:
    """The shape that the samples call for, and the error of its total that the others leave."""
    points = _as_points(optics, samples, start, leeway)
    if not points:
        return None
    chosen = points[0]
    rivals = list(points)
    if chosen.fit.freedom >= _FEWEST_FOR_SHAPE:
        shapes = (optics.diffraction, optics.gaussian)
        wide = [own for shape in shapes for own in _widened(shape, optics, samples, chosen.fit, start, leeway)]
        free = min(wide, key=lambda own: own.fit.chi_square, default=chosen)
        gain = (chosen.fit.chi_square - free.fit.chi_square) / _noise(free.fit)
        # Only a well sampled map can show a source to be sharper than the calibration says that a point is.
        is_credible = free.fit.freedom >= _MANY or not free.pattern.peak > WIDER * optics.share
        if gain > _CERTAIN and is_credible and abs(free.total - chosen.total) > _HARMLESS * free.total:
            rivals, chosen = wide, free
        elif _may_hide_wings(optics, chosen):
            rivals += wide
        elif gain > _BETTER:
            rivals.append(free)
    cost = np.array([_doubt(optics, own, _noise(chosen.fit)) for own in rivals])
    odds = np.exp((cost.min() - cost) / 2)
    return chosen, float(np.sqrt(np.average([(own.total - chosen.total) ** 2 for own in rivals], weights=odds)))


def _neighbour(optics: Optics, samples: Samples, source: Source, known: list[Source]) -> Source | None:
    """The next point source in the residuals. It may be negative, as the other beam of a chopped raster is."""
    fit = source.fit
    width = optics.diffraction().width
    apart = np.all([np.hypot(samples.x - own.fit.x, samples.y - own.fit.y) > width for own in (source, *known)], axis=0)
    strength = np.abs(fit.residuals) * apart
    if fit.freedom < _MANY / 3 or strength.max() < _FAINTEST_NEIGHBOUR * abs(fit.flux) * source.pattern.peak:
        return None
    if (strength / samples.error).max() < _LOCATED:
        return None
    rest = samples._replace(value=fit.residuals)
    found = _as_points(optics, rest, _brightest(samples, strength, apart), 2 * _AIM * width)
    if found and fit.chi_square - found[0].fit.chi_square > max(
        2 * _ELSEWHERE * _noise(found[0].fit), 0.1 * fit.chi_square
    ):
        return found[0] if np.hypot(found[0].fit.x - fit.x, found[0].fit.y - fit.y) > 0.75 * width else None
    return None


def _without(samples: Samples, sources: list[Source]) -> Samples:
    return samples._replace(value=samples.value - sum(own.at(samples.x, samples.y) for own in sources))


def _crowd(optics: Optics, samples: Samples, first: Source) -> list[Source]:
    """All point sources, fitted in turn on what the others leave, the one nearest to the target first."""
    sources = [first]
    for _ in range(_MOST_NEIGHBOURS):
        if (new := _neighbour(optics, samples, sources[0], sources[1:])) is None:
            break
        sources.append(new)
        for number in 3 * [*range(len(sources))] + [0]:
            own = sources[number]
            rest = _without(samples, sources[:number] + sources[number + 1 :])
            sources[number] = (_as_points(optics, rest, (own.fit.x, own.fit.y), _AIM * own.pattern.width) or [own])[0]
    return sorted(sources, key=lambda own: np.hypot(own.fit.x, own.fit.y))


def _checks(samples: Samples, source: Source) -> tuple[splits.Split, splits.Split, float]:
    fit, weight = source.fit, samples.error**-2.0
    shares = source.shares(samples.x, samples.y)
    core = shares > 0.1 * shares.max()
    peak = abs(fit.flux) * shares.max()
    misfit = splits.compare(divide(fit.residuals[core], peak), divide(samples.error[core], peak))
    profile = (
        shares - divide(np.bincount(samples.group, weight * shares), np.bincount(samples.group, weight))[samples.group]
    )
    information = np.bincount(samples.group, weight * profile**2)
    seen = information > 0.01 * information.max()
    if seen.sum() < 2:
        return misfit, splits.AGREEMENT, 1.0
    information = information[seen]
    excess = np.bincount(samples.group, weight * profile * fit.residuals)[seen] / information
    error = np.sqrt(np.maximum(1 / information - 1 / information.sum(), 0))
    return misfit, splits.compare(excess, error), float(information.sum() ** 2 / (information**2).sum())


def find(optics: Optics, samples: Samples, radius: float) -> Found | None:
    """The source nearest to the target, sought within `radius`; None if the samples cannot tell one from the sky."""
    samples = samples._replace(error=_steadied(samples))
    levels = divide(np.bincount(samples.group, samples.value), np.bincount(samples.group))
    excess = samples.value - levels[samples.group]
    samples = samples._replace(error=np.hypot(samples.error, _ROUGH * (excess - np.quantile(excess, 0.25))))
    place = _locate(optics.diffraction(), samples, radius)
    shaped = place and _shaped(optics, samples, *place)
    if not shaped:
        return None
    neighbours: list[Source] = []
    # An extended source would leave false neighbours around a point, so they are sought beside its own shape.
    if _neighbour(optics, samples, shaped[0], []):
        nearest, *neighbours = _crowd(optics, samples, shaped[0])
        rest = _without(samples, neighbours)
        again = _shaped(optics, rest, (nearest.fit.x, nearest.fit.y), _AIM * nearest.pattern.width)
        # Bright spots on an extended source are part of it.
        is_apart = all(np.hypot(own.fit.x, own.fit.y) > shaped[0].pattern.width for own in neighbours)
        if again and again[0].fit.chi_square < shaped[0].fit.chi_square and (again[0].is_point or is_apart):
            samples, shaped = rest, again
        else:
            neighbours = []
    source, shape_err = shaped
    scale = np.sqrt(_noise(source.fit))
    return Found(source, neighbours, samples.error * scale, shape_err, *_checks(samples, source))
