"""The source on a raster or a P32 map: its fluxes, their errors, and what speaks against them."""

from typing import NamedTuple

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Floats
from isodb.algorithms.pht import beams, maps, sources
from isodb.algorithms.pht.beams import Optics
from isodb.algorithms.pht.fluxes import OBSCURATION
from isodb.algorithms.pht.plateaus import INHERITED, has
from isodb.algorithms.projection import ARCSEC, Grid
from isodb.engine.step import Inputs
from isodb.errors import InputError
from isodb.pipeline.pht.calibration import Calibration
from isodb.pipeline.pht.frames import Measurement
from isodb.pipeline.pht.problems import is_drifting, judged, with_drift
from isodb.pipeline.pht.settings import MapSource
from isodb.schema.pht.instrument import ARRAYS, FILTERS, Correction, Status
from isodb.schema.problems import Problem, seen

_LEAST_RADIUS = 1.5  # pixels: a point source spills over a smaller circle
_DEFAULT_RADIUS = 2 / 3  # of the way to the map's nearest edge
_CERTAIN = 5.0  # sigmas
_MISFIT = 0.05  # of the peak
_DISAGREEMENT = 0.15  # of the flux, between pixels
_UNEXPLAINED = 0.1  # of the flux: residuals in the circle, or a neighbour
_CROWDED = 1.5  # beam widths
_UNEVEN = 0.03  # what the sampling may cost a sum
_FLANK, _WING = 0.2, 0.05  # of the peak: the nearest sample must reach these for a sound flux, and for a valid one
_FEWEST_PIXELS = 2  # on the source, to compare them
_WORST_FLAT = 0.05
_WINGS = 0.007  # of the whole flux: what the beam's unknown shape does even to a good fit
_EXTRAPOLATED = 0.03  # of the flux
_DRIFT = (0.06, 2.0)  # of the flux, and of its noise; the error has a smaller drift
_LOCATED = 0.1  # beam widths
_OFF_PEAK = (0.02, 0.06)  # error of a flux that rests on the flank of a pixel, or on an aperture's steeper one
_UNSEEN_LAG = 0.06  # s, over a raster plateau's length: the share that a slow response can take unnoticed


def optics_of(cal: Calibration, measurement: Measurement, size: float) -> Optics:
    """The share is NaN if the set has no `pht_psf` for an array's filter, which a map can do without."""
    is_array = measurement.detector in ARRAYS
    optics = Optics(FILTERS[measurement.detector][str(measurement.filter)], size, not is_array, np.nan)
    try:
        psf = cal.rows("pht_psf", measurement).row(0, named=True)
    except InputError:
        return optics
    # Brightness counts the light against the solid angle of the calibration, and the beam against the pixel's area.
    geometry = (size * ARCSEC) ** 2 / (
        OBSCURATION * cal.factors("pht_solid_angle", measurement, "solid_angle")[0].mean()
    )
    if not is_array:
        return optics._replace(share=psf["fraction"] * geometry)
    y, z = cal.rows("pht_pixels", measurement).select("y", "z").to_numpy().T
    pattern = optics.diffraction()
    share = geometry * (psf["pixel_fraction"] or psf["fraction"] * pattern.peak / pattern(y, z).sum())
    corner = (float(np.abs(y).mean()), geometry * psf["fraction"] / 4) if measurement.detector == "C200" else None
    return optics._replace(share=share, corner=corner)


class _Flux(NamedTuple):
    """In Jy."""

    value: float
    noise: float
    systematic: float
    drift: float
    extrapolated: float  # what samples beyond a calibration table give

    @classmethod
    def of(cls, samples: pl.DataFrame, weights: Floats, value: float | None = None, doubt: float = 0.0) -> "_Flux":
        """`weights` carry the samples' errors into the flux; `doubt` is a further error."""
        samples = samples.with_columns(weight=weights)
        own, noise, systematic = maps.source_flux(samples)
        weight, part = pl.col("weight"), pl.col("weight") * pl.col("value")
        model, *parts = samples.select(
            model=(weight * pl.col("model_err")).sum(),
            drift=(part * pl.col("drift")).sum(),
            extrapolated=part.filter(has("status", Status.EXTRAPOLATED)).sum(),
        ).row(0)
        return cls(own if value is None else value, float(np.linalg.norm([noise, doubt, model])), systematic, *parts)

    @property
    def error(self) -> float:
        return with_drift(self.value, self.noise, self.drift)


def _flat_error(samples: pl.DataFrame, background: Floats) -> float:
    """The relative error of one pixel's response, from how the pixels differ on the sky. A faint sky tells little."""
    levels = samples.with_columns(sky=background).group_by("pixel").agg(pl.col("sky").mean())["sky"].to_numpy()
    return float(min(levels.std(ddof=1) / abs(levels.mean()), _WORST_FLAT)) if len(levels) > 1 else 0.0


class _Fitted:
    """What the fit of a map's valid `samples` gives, beside their sum within `radius` if there is one."""

    def __init__(
        self, optics: Optics, found: sources.Found, samples: pl.DataFrame, summed: maps.Source | None, radius: float
    ) -> None:
        self.optics, self.found, self.samples, self.summed, self.radius = optics, found, samples, summed, radius
        self.x, self.y, self.exposure = (samples[name].to_numpy() for name in ("x", "y", "exposure"))
        self.to_jansky = 1e6 * (optics.size * ARCSEC) ** 2
        source, fit = found.source, found.source.fit
        self.noise = float(np.linalg.norm(fit.weights * found.errors))
        self.is_detected = fit.flux > _CERTAIN * self.noise
        best = source.shares(self.x, self.y).max()
        # Unless the samples tell the position well, the fit may have moved from the target to where they are.
        if not self.is_detected or np.hypot(fit.x_err, fit.y_err) > _LOCATED * source.pattern.width:
            best = min(best, source.pattern(self.x, self.y).max())
        self.nearest = float(best / source.pattern.peak)  # the share of the peak that the best sample has
        peak = np.fmin(optics.share, optics.diffraction().peak)
        self.is_wide = not source.is_point and source.pattern.peak < sources.WIDER * peak

    def _doubt(self) -> float:
        """The error (Jy) that the samples' noise does not tell."""
        found, fit = self.found, self.found.source.fit
        of_position = np.sqrt(max(fit.flux_err**2 - self.noise**2, 0)) if fit.x_err else 0.0
        of_pixels = found.groups.excess / np.sqrt(found.n_groups)
        if found.n_groups < _FEWEST_PIXELS:
            of_pixels = max(of_pixels, fit.flux * _flat_error(self.samples, fit.background))
        of_flank = _OFF_PEAK[self.optics.is_round] * (1 - self.nearest) * fit.flux
        return self.to_jansky * float(np.linalg.norm([found.shape_err, of_position, of_pixels, of_flank]))

    def _in_circle(self, source: sources.Source) -> float:
        """The Jy that a unit of its amplitude gives a sum with even sampling: in the circle, less the level outside."""
        size, radius, summed = self.optics.size, self.radius, self.summed
        shares = source.shares(self.x, self.y)
        if self.optics.is_integrated and summed and summed.complete and maps.is_even(self.x, self.y, size, radius):
            # P32's flux is that on its natural grid, although the rows may be as far apart as the pixels.
            return float(summed.weights @ shares)
        outside = np.hypot(self.x, self.y) > radius
        level = np.average(shares[outside], weights=self.exposure[outside]) if outside.any() else 0.0
        inside = beams.encircled(source.pattern, size, source.fit.x, source.fit.y, radius)
        return self.to_jansky * float(inside - level * np.pi * (radius / size) ** 2)

    def _as_fitted(self) -> tuple[_Flux, _Flux]:
        source, fit = self.found.source, self.found.source.fit
        samples = self.samples.with_columns(error=self.found.errors)
        doubt, share = self._doubt(), self._in_circle(source)
        others = sum(self._in_circle(own) * own.fit.flux for own in self.found.neighbours)
        flux = _Flux.of(samples, share * fit.weights, share * fit.flux + others, share * doubt / self.to_jansky)
        total = self.to_jansky * source.total
        lag = 0.0 if self.optics.is_integrated else _UNSEEN_LAG / np.median(self.exposure)
        doubt = float(np.linalg.norm([doubt, _WINGS * total, lag * total]))
        return flux, _Flux.of(samples, self.to_jansky * fit.weights / source.throughput, total, doubt)

    def _is_misfit(self, flux: float) -> bool:
        """Whether the residuals show more than the fit has: on the source, or summed over the circle."""
        if self.is_detected and self.found.misfit.is_large(_MISFIT, _CERTAIN):
            return True
        weights = self.summed.weights if self.summed and self.summed.complete else np.zeros(len(self.x))
        limit = max(_CERTAIN * np.linalg.norm(weights * self.found.errors), _UNEXPLAINED * abs(flux))
        return bool(weights @ self.found.source.fit.residuals > limit)

    def _problems(self, lost: pl.DataFrame) -> set[Problem]:
        source, fit = self.found.source, self.found.source.fit
        x, y = lost["x"].to_numpy(), lost["y"].to_numpy()
        # The fit does not know that a lost plateau was bright, and may move the source off it.
        is_near = np.hypot(x - fit.x, y - fit.y) < _CROWDED * source.pattern.width
        on_source = is_near | (source.shares(x, y) > _FLANK * source.pattern.peak)
        bright = [own for own in self.found.neighbours if abs(own.fit.flux) > _UNEXPLAINED * fit.flux]
        distances = [np.hypot(own.fit.x - fit.x, own.fit.y - fit.y) for own in bright]
        signs = {
            Problem.EXTENDED: self.is_wide,
            Problem.SATURATED: lost.filter(on_source).select(has("status", Status.SATURATED).any()).item(),
            Problem.UNDERSAMPLED: self.nearest < _FLANK,
            Problem.OFF_CENTRE: np.hypot(fit.x, fit.y) > source.pattern.width,
            Problem.CROWDED: min(distances, default=np.inf) < _CROWDED * source.pattern.width,
            Problem.DISAGREEMENT: self.is_detected and self.found.groups.is_large(_DISAGREEMENT * fit.flux, _CERTAIN),
        }
        return seen(signs)

    def fluxes(self, lost: pl.DataFrame) -> tuple[_Flux, _Flux, set[Problem]]:
        """The flux in the circle, the whole flux, and their problems. `lost` are the plateaus without a value."""
        flux, total = self._as_fitted()
        problems = self._problems(lost) | seen({Problem.POOR_FIT: self._is_misfit(flux.value)})
        if not self.summed or not problems & {Problem.EXTENDED, Problem.POOR_FIT}:
            return flux, total, problems
        model = sum(own.at(self.x, self.y) for own in (self.found.source, *self.found.neighbours))
        sampled = float(np.sum(self.summed.weights * model))
        is_uneven = abs(sampled - flux.value) > max(_UNEVEN * abs(flux.value), flux.noise)
        problems |= seen({Problem.UNDERSAMPLED: is_uneven, Problem.INCOMPLETE: not self.summed.complete})
        flux = _Flux.of(self.samples, self.summed.weights)
        if self.summed.complete:  # the shape tells only what lies outside, and what the sampling misses
            total = total._replace(value=total.value + flux.value - sampled, noise=max(total.noise, flux.noise))
        return flux, total, problems


def source(
    inputs: Inputs, measurement: Measurement, grid: Grid, plateaus: pl.DataFrame, optics: Optics | None
) -> pl.DataFrame:
    """A row of `pht_map_sources` for the target; none if the map cannot tell it from the sky.

    `plateaus` are a level in MJy/sr, with those that have no value. Without `optics`, the circle is only summed.
    """
    settings = inputs.settings(MapSource)
    aim = (inputs.facts["ra"], inputs.facts["dec"])
    ra, dec = (grid.ra, grid.dec) if None in aim else aim
    plane = Grid(ra, dec, 1.0, plateaus["roll"][0], 1, 1)
    size = plateaus["size"][0]
    x, y = plane.locate(plateaus["ra"].to_numpy(), plateaus["dec"].to_numpy())
    plateaus = plateaus.with_columns(pl.col("drift", "model_err").fill_nan(0).fill_null(0), x=x, y=y)
    samples = plateaus.drop_nulls("value")
    x, y, value, error, exposure = (samples[name].to_numpy() for name in ("x", "y", "value", "error", "exposure"))
    room = _DEFAULT_RADIUS * (min(-x.min(), x.max(), -y.min(), y.max()) + size / 2)
    least = _LEAST_RADIUS * size
    radius = settings.radius or (max(room, least) if optics else room)
    summed = maps.measure(value, x, y, exposure, size, radius)
    if summed and room < least and not settings.radius:
        summed = summed._replace(complete=False)
    group = np.unique(samples.select(pl.col("part") * 1000 + pl.col("pixel")).to_series(), return_inverse=True)[1]
    found = optics and sources.find(optics, sources.Samples(x, y, value, error, group), radius)
    total = None
    if optics and found:
        fitted = _Fitted(optics, found, samples, summed, radius)
        flux, total, problems = fitted.fluxes(plateaus.filter(pl.col("value").is_null()))
        is_valid = fitted.nearest >= _WING and Problem.INCOMPLETE not in problems
        place = (found.source.fit.x, found.source.fit.y)
        background = float(np.mean(found.source.fit.background))
    elif summed:
        flux, is_valid, place = _Flux.of(samples, summed.weights), summed.complete, summed.centroid
        problems = seen({Problem.INCOMPLETE: not is_valid, Problem.FEW_DATA: optics})
    else:
        return pl.DataFrame()
    near = pl.col("x") ** 2 + pl.col("y") ** 2 <= max(radius**2, (x**2 + y**2).min())
    status = int(samples.filter(near)["status"].bitwise_or()) & INHERITED  # type: ignore[arg-type]
    if measurement.source_step is None:
        drifts = is_drifting(flux.value, flux.noise, flux.drift, *_DRIFT)
        status = status & ~int(Status.DRIFTING) | Status.DRIFTING * drifts
    if abs(flux.extrapolated) < max(_EXTRAPOLATED * abs(flux.value), flux.noise):
        status &= ~int(Status.EXTRAPOLATED)
    status |= Status.INCOMPLETE * (Problem.INCOMPLETE in problems)
    solid_angle = summed.solid_angle if summed and not found else np.pi * (radius * ARCSEC) ** 2
    ra, dec = plane.wcs().wcs_pix2world(*place, 0)
    row = {
        **measurement.setup,
        "measurement": measurement.measurement,
        "method": "map",
        "diameter": 2 * radius,
        "subtracted": True,
        "flux": flux.value,
        "flux_err": flux.error,
        "aperture_flux": flux.value,
        "total_flux": total.value if total else None,
        "total_flux_err": float(np.hypot(total.noise, total.drift)) if total else None,
        "background": summed.background if summed else background,
        "flux_sys_err": flux.systematic,
        "brightness": 1e-6 * flux.value / solid_angle,
        "brightness_err": 1e-6 * flux.error / solid_angle,
        "ra": float(ra),
        "dec": float(dec),
        "calibration": samples["calibration"][0],
        "valid": bool(is_valid),
        "wavelength": FILTERS[measurement.detector][str(measurement.filter)],
        "status": int(status),
        "corrections": samples["corrections"].bitwise_or() | int(Correction.BACKGROUND),  # type: ignore[operator]
    }
    return pl.DataFrame([judged(row, problems)])
