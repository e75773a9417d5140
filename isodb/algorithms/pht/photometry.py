"""Pixels added up to a source's flux, and polarimetry (section 5.5)."""

from typing import NamedTuple

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Bools, Floats

CENTRE = 4  # of C100, counting from 0
_CERTAIN = 4.0  # sigmas
_LOPSIDED = {2: 0.25, 3: 0.12}  # of the array's sum, by the pixels to a side
_LOST = 0.055  # of the flux, at those limits
_WIDE = 0.2  # of the central pixel's share
_ALIKE = {9: ((0, 2, 6, 8), (1, 3, 5, 7)), 4: ((0, 1, 2, 3),), 1: ()}  # corners and sides


def is_central(used: Bools) -> bool:
    """Whether, of C100's nine pixels, the central one alone is used."""
    return len(used) == 9 and np.flatnonzero(used).tolist() == [CENTRE]


def pixel_weights(used: Bools) -> Floats | None:
    """What each pixel counts for in the array's sum, when those not `used` become the mean of their like.

    C200 may lose one pixel, and C100 one corner and one side, or all but its centre. Otherwise, None.
    """
    weights = used.astype(float)
    if is_central(used):
        return weights
    for group in map(list, _ALIKE[len(used)]):
        if used[group].sum() == len(group) - 1:
            weights[group] *= len(group) / (len(group) - 1)
    return weights if np.isclose(weights.sum(), len(used)) else None


def _lopsidedness(flux: Floats, error: Floats) -> tuple[Floats, Floats]:
    """The differences of pixels that should be alike, and their errors: C100's opposite ones, and all of C200's."""
    other = np.arange(len(flux))[::-1] if len(flux) == 9 else np.arange(len(flux))[:, None]
    return flux - flux[other], np.hypot(error, error[other])


def centring_error(flux: Floats, error: Floats) -> float:
    """The share of an array's flux that may be lost since the source is off its centre, as far as the pixels show.

    It is most for a sharp beam, which moves onto the gaps between the pixels.
    """
    difference, noise = _lopsidedness(flux, error)
    total = np.nansum(flux)
    if not total > _CERTAIN * np.sqrt(np.nansum(error**2)):
        return 0.0
    beyond_noise = np.nanmax(difference**2 - (2 * noise) ** 2, initial=0)
    return float(_LOST * min(np.sqrt(beyond_noise) / (_LOPSIDED[round(len(flux) ** 0.5)] * total), 3))


def misplaced(flux: Floats, error: Floats, central: float | None, drift: Floats | float = 0.0) -> tuple[bool, bool]:
    """Whether an array's pixels show a source that is off its centre, and whether one that is too wide.

    `central` is the share of their sum that C100's central pixel should have. The limits cost some 3% of the flux.
    `drift` is what a slow response may have added to each pixel, which looks like a wide source.
    """
    side = round(len(flux) ** 0.5)
    total = np.nansum(flux)
    if not total > _CERTAIN * np.sqrt(np.nansum(error**2)):
        return False, False
    known = np.isfinite(flux)
    difference, noise = _lopsidedness(flux, error)
    is_lopsided = bool((difference > np.maximum(_LOPSIDED[side] * total, _CERTAIN * noise)).any())
    if side != 3 or not central or not known.all():
        return is_lopsided, False
    weights = central - (np.arange(len(flux)) == CENTRE)
    doubt = np.hypot(np.linalg.norm(weights * error), np.nansum(weights * drift))
    return is_lopsided, bool(weights @ flux > max(_WIDE * central * total, _CERTAIN * doubt))


class Polarisation(NamedTuple):
    """A source's linear polarisation. I, Q and U are in the unit of the fluxes."""

    stokes_i: float
    stokes_i_err: float
    stokes_q: float
    stokes_q_err: float
    stokes_u: float
    stokes_u_err: float
    degree: float
    degree_err: float
    angle: float  # deg, from 0 to 180
    angle_err: float


def polarisation(angles: Floats, flux: Floats, error: Floats) -> Polarisation:
    """Least squares of flux = (I + Q cos 2 angle + U sin 2 angle) / 2, for three or more ideal polarisers (deg)."""
    turn = np.radians(2 * angles)
    solution = np.linalg.pinv(np.stack([np.ones(len(turn)), np.cos(turn), np.sin(turn)], axis=1) / 2)
    i, q, u = solution @ flux
    length = np.hypot(q, u)
    with np.errstate(divide="ignore", invalid="ignore"):
        gradients = np.vstack(
            [
                np.eye(3),
                np.array([-length / i, q / length, u / length]) / i,
                np.degrees(np.array([0, -u, q]) / (2 * length**2)),
            ]
        )
        values = (i, q, u, length / i, np.degrees(np.arctan2(u, q)) / 2 % 180)
    errors = np.linalg.norm(gradients @ solution * error, axis=1)
    return Polarisation(*(float(number) for pair in zip(values, errors, strict=True) for number in pair))


def pixel_sums(pixels: pl.DataFrame, weights: Floats, seen: float) -> dict[str, float]:
    """A source's flux (Jy) and mean brightness (MJy/sr) with their errors, under the names that the pixels' have.

    `weights` are those of `pixel_weights` for these rows, and `seen` is the share of a point source that they catch.
    """

    def terms(name: str, factor: Floats) -> Floats:
        return pixels[name].to_numpy() * factor

    to_flux = weights / seen
    to_mean = weights / weights.sum()
    return {
        "flux": terms("flux", to_flux).sum(),
        "flux_err": float(np.linalg.norm(terms("flux_err", to_flux))),
        "flux_sys_err": terms("flux_sys_err", to_flux).sum(),
        "drift": float(np.nansum(terms("flux", to_flux) * pixels["drift"].to_numpy())),
        "noise": float(np.linalg.norm(terms("noise", to_flux))),
        "brightness": terms("brightness", to_mean).sum(),
        "brightness_err": float(np.linalg.norm(terms("brightness_err", to_mean))),
    }


def mean_right_ascension(ra: Floats) -> float:
    """In degrees, of positions that lie close together, perhaps on both sides of 0."""
    from_first = (ra - ra[0] + 180) % 360 - 180
    return (from_first.mean() + ra[0]) % 360
