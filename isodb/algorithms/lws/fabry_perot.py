"""Wavelengths of Fabry-Perot data, and the grating's profile within them (sections 4.4.6 and 6.13 to 6.15)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from isodb.algorithms.arrays import Floats
from isodb.algorithms.lws.profiles import strongest_line
from isodb.algorithms.spectra.profiles import FWHM_PER_SIGMA, voigt

USEFUL = 0.9  # transmission of the grating that a useful mini-scan reaches, 0.195 FWHM from its centre (6.14)
_SIDE_ORDERS = (-2, -1, 1, 2)
_FEWEST_IN_OVERLAP = 3
_LINE_DOUBT = 0.3  # of a point's departure from the continuum, added to its error


def order(gap: Floats, grating_wavelength: Floats) -> Floats:
    """The order nearest to the grating's wavelength, both in um. Eq. 4.12 truncates, and is then often one off."""
    return np.rint(2 * gap / grating_wavelength)


def transmission(offset: Floats, bandwidth: Floats) -> Floats:
    """The grating's profile, a Gaussian of this FWHM, at an offset from its centre (um)."""
    return np.exp(-0.5 * (offset * FWHM_PER_SIGMA / bandwidth) ** 2)


def side_transmission(wavelength: Floats, own_order: Floats, centre: Floats, bandwidth: Floats) -> Floats:
    """The sum of that profile over the two orders on either side (6.15)."""
    return np.sum([transmission(wavelength * own_order / (own_order + n) - centre, bandwidth) for n in _SIDE_ORDERS], 0)


class MiniScan(NamedTuple):
    """One detector's averaged points at one setting of the grating, in rising wavelength."""

    number: int  # of the setting
    wavelength: Floats  # um, as the instrument sees it
    flux: Floats  # with the profile still in it
    error: Floats
    order: float
    centre: float  # um: the grating's nominal wavelength
    dispersion: float  # um per grating position
    bandwidth: float  # um


def _overlap(one: MiniScan, other: MiniScan) -> Floats:
    """A column for each shared point: its wavelength, and then the fields of both scans without theirs."""
    shared = (one.wavelength >= other.wavelength[0]) & (one.wavelength <= other.wavelength[-1])
    at = one.wavelength[shared & (shared.sum() >= _FEWEST_IN_OVERLAP)]
    rows = [at]
    for scan in (one, other):
        flux, error = (np.interp(at, scan.wavelength, values) for values in (scan.flux, scan.error))
        # A line and its wings pass the grating at the line's own wavelength, so they do not trace the profile.
        nominal = transmission(scan.wavelength - scan.centre, np.array(scan.bandwidth))
        line = flux - np.median(scan.flux / nominal) * np.interp(at, scan.wavelength, nominal)
        rows += [flux, np.hypot(error, _LINE_DOUBT * line)]
        rows += [np.full(len(at), value) for value in (scan.number, *scan[4:])]
    return np.array(rows)


def fit_shifts(pairs: Sequence[tuple[MiniScan, MiniScan]], n: int, scatter: float) -> tuple[Floats, Floats]:
    """The shift of each of n settings, in grating positions, that makes overlapping mini-scans agree (6.13).

    All detectors share a setting's shift. `scatter` is how far the grating usually misses, and holds shifts near 0
    where the overlaps say little. Returns the shifts and their errors; NaN for settings without an overlap.
    """
    points = np.hstack([np.empty((15, 0)), *(_overlap(*pair) for pair in pairs)])
    wavelength = points[0]
    sides = points[1:].reshape(2, 7, -1)
    flux, error, number, orders, centre, dispersion, bandwidth = sides.transpose(1, 0, 2)
    used, index = np.unique(number.astype(int), return_inverse=True)
    index = index.reshape(2, -1)
    shifts = np.full(n, np.nan)
    errors = np.full(n, np.nan)
    if not len(used):
        return shifts, errors

    def mismatch(trial: Floats) -> Floats:
        moved = centre + dispersion * trial[index]
        profile = transmission(wavelength - moved, bandwidth) + side_transmission(wavelength, orders, moved, bandwidth)
        # Cross-multiplied, so that the fit gains nothing by shrinking the noise.
        return (flux[0] * profile[1] - flux[1] * profile[0]) / np.hypot(error[0] * profile[1], error[1] * profile[0])

    rows = np.tile(np.arange(len(wavelength)), 2)
    of_points = scipy.sparse.coo_array((np.ones(len(rows)), (rows, index.ravel())))
    pattern = scipy.sparse.vstack([of_points, scipy.sparse.eye(len(used))])
    fit = scipy.optimize.least_squares(
        lambda trial: np.append(mismatch(trial), trial / scatter),
        np.zeros(len(used)),
        jac="3-point",
        jac_sparsity=pattern,
        loss="soft_l1",
        f_scale=2.0,
        # With the usual tolerances, the fifth digit of a shift depends on the processor.
        ftol=1e-13,
        xtol=1e-11,
        tr_options={"atol": 1e-12, "btol": 1e-12},
    )
    excess = max(float(np.median(np.abs(mismatch(fit.x)))) / 0.6745, 1.0)
    shifts[used] = fit.x
    errors[used] = excess * np.sqrt(np.diag(np.linalg.inv((fit.jac.T @ fit.jac).toarray())))
    return shifts, errors


def shift_from_skew(scans: Sequence[MiniScan], elements: Sequence[float], scatter: float) -> tuple[float, float]:
    """The shift, in grating positions, that makes the continuum of one setting's mini-scans flat, and its error.

    This is for a setting that overlaps no other, as in an L04 (6.13). `elements` are the scans' resolution elements
    (um), with which the strongest line in each is fitted out. NaN if none has a continuum.
    """
    estimates = [(0.0, scatter)]
    for scan, element in zip(scans, elements, strict=True):
        x = scan.wavelength
        profile = transmission(x - scan.centre, np.array(scan.bandwidth))
        profile = profile + side_transmission(x, np.array(scan.order), np.array(scan.centre), np.array(scan.bandwidth))
        flux, error = scan.flux / profile, scan.error / profile
        terms = [np.ones(len(x)), x - x.mean()]
        if (line := strongest_line(x, flux, error, element)) is not None:
            terms.append(voigt(x - line["centre"], line["width"], element))
        if len(x) < len(terms) + _FEWEST_IN_OVERLAP or not (error > 0).all():
            continue
        inverse = np.linalg.pinv(design := np.column_stack(terms) / (error / error.mean())[:, None])
        values = inverse @ (scaled := flux / (error / error.mean()))
        noise = max(np.linalg.norm(scaled - design @ values) / np.sqrt(len(x) - len(terms)), error.mean())
        if values[0] > 0:
            # A Gaussian that is moved by s, over one that is not, rises as exp(x s / sigma^2).
            per_slope = (scan.bandwidth / FWHM_PER_SIGMA) ** 2 / values[0] / scan.dispersion
            estimates.append((values[1] * per_slope, abs(noise * np.linalg.norm(inverse[1]) * per_slope)))
    shift, error = np.transpose(estimates)
    weight = error**-2.0
    return (weight @ shift / weight.sum(), weight.sum() ** -0.5) if len(estimates) > 1 else (np.nan, np.nan)
