"""Samples of the parallel and serendipity modes on the sky: their pointings, their noise and their maps."""

import numpy as np
import polars as pl

from isodb.algorithms import projection
from isodb.algorithms.arrays import Bools, Floats, Ints
from isodb.algorithms.averaging import local_scatter
from isodb.algorithms.projection import ARCSEC

_SLOW = 30.0  # arcsec between samples, at which a point source's neighbours have over half its signal
_SPIKE = 5.0  # sigmas


def unit_vectors(ra: Floats, dec: Floats) -> Floats:
    """From degrees; the last axis has the three components."""
    ra, dec = np.radians(ra), np.radians(dec)
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)


def pointings(ra: Floats, dec: Floats, at_rest: Bools, step: float, breaks: Bools) -> Ints:
    """Number the runs of samples at rest that lie within `step` arcsec of the one before; -1 between them."""
    at_rest = at_rest & np.isfinite(ra + dec)
    moved = np.linalg.norm(np.diff(unit_vectors(ra, dec), axis=0), axis=1) > step * ARCSEC
    starts = at_rest & (breaks | np.append(True, moved | ~at_rest[:-1]))
    return np.where(at_rest, np.cumsum(starts) - 1, -1)


def mean_positions(ra: Floats, dec: Floats, pointing: Ints) -> tuple[Floats, Floats]:
    """Of each pointing, in degrees."""
    known = pointing >= 0
    x, y, z = (np.bincount(pointing[known], part) for part in unit_vectors(ra[known], dec[known]).T)
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def sample_noise(values: Floats, pointing: Ints) -> Floats:
    """The noise of each sample, by column, from the second differences around it, which ignore a gradient."""
    noise = np.full(values.shape, np.nan)
    bends = np.diff(values, 2, axis=0) / np.sqrt(6)
    unbroken = pointing[2:] == pointing[:-2]
    for column, own in enumerate(bends.T):
        if len(known := np.flatnonzero(np.isfinite(own) & unbroken)):
            noise[:, column] = np.interp(np.arange(len(values)), known + 1, local_scatter(own[known]))
    return noise


def spikes(values: Floats, noise: Floats, ra: Floats, dec: Floats) -> Bools:
    """Single samples that stand too sharply above their neighbours to have come through the beam.

    On a fast slew a point source is a single sample too, so nothing is judged there.
    """
    padded = np.pad(values, ((2, 2), (0, 0)), constant_values=np.nan)
    near = np.maximum(padded[1:-3], padded[3:-1])
    far = np.fmin(padded[:-4], padded[4:])
    step = np.pad(np.linalg.norm(np.diff(unit_vectors(ra, dec), axis=0), axis=1), 1) / ARCSEC
    is_slow = np.maximum(step[:-1], step[1:]) <= _SLOW
    return is_slow[:, None] & (values - near > np.maximum(_SPIKE * noise, 2 * (near - far)))


def within(seen: pl.DataFrame, ra: float, dec: float, radius: float) -> pl.DataFrame:
    """The rows within `radius` arcmin of a position."""
    cosine = unit_vectors(seen["ra"].to_numpy(), seen["dec"].to_numpy()) @ unit_vectors(np.array(ra), np.array(dec))
    return seen.filter(cosine >= np.cos(60 * radius * ARCSEC))


def make_maps(seen: pl.DataFrame, cell: float) -> pl.DataFrame:
    """Each detector's map on one grid of `cell` arcsec, with the columns of `lws_maps`.

    A row of `seen` is a pointing or a single sample, with `detector`, `wavelength`, `ra`, `dec`, `brightness`,
    `brightness_err` and `n_samples`, by which it weighs. It is spread over a square of its beam's `solid_angle` (sr).
    """
    side = np.sqrt(seen["solid_angle"].to_numpy()) / ARCSEC
    ra, dec = projection.pixel_corners(seen["ra"].to_numpy(), seen["dec"].to_numpy(), 0.0, 0.0, 0.0, side, side)
    grid = projection.covering(ra, dec, cell)
    maps = []
    for (detector, wavelength), own in seen.with_row_index().group_by("detector", "wavelength", maintain_order=True):
        rows, value, error, n = (
            own[name].to_numpy() for name in ("index", "brightness", "brightness_err", "n_samples")
        )
        image = projection.coadd(grid, projection.overlaps(grid, ra[rows], dec[rows]), value, error, n, n)
        covered = image.coverage != 0
        cells = {
            "detector": detector,
            "wavelength": wavelength,
            **projection.cell_columns(grid, covered),
            "brightness": image.brightness[covered],
            "brightness_err": image.error[covered],
            "coverage": image.coverage[covered],
        }
        maps.append(pl.DataFrame(cells))
    return pl.concat(maps).sort("wavelength", maintain_order=True)
