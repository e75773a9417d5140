"""The continuum of averaged spectra between their lines, and the instrument's features in it."""

import numpy as np
import polars as pl

from isodb.algorithms import segments
from isodb.algorithms.arrays import Bools, Floats, Ints, edges_of, owners, reduced, spread, sums
from isodb.algorithms.lws import features
from isodb.algorithms.lws.feature_fits import Stretches
from isodb.algorithms.spectra import finder
from isodb.algorithms.spectra.line_fit import SURE
from isodb.engine.step import Inputs
from isodb.pipeline.frames import codes, runs
from isodb.pipeline.lws.analysis import points
from isodb.pipeline.lws.analysis.lines import as_sources
from isodb.pipeline.lws.analysis.points import DETECTOR, KEYS, SPECTRUM
from isodb.pipeline.lws.analysis.settings import Fringes
from isodb.pipeline.spectra.line_list import given_redshifts, line_list
from isodb.schema.lws.instrument import DETECTORS

ALSO_SEEN = 3.0  # sigmas from which an effect counts that another detector has made certain
DEEPEST_FRINGE = 0.9  # relative amplitude beyond which a fringe has been fitted to no continuum


def _lines_to_avoid(inputs: Inputs, rows: pl.DataFrame) -> tuple[Floats, Ints]:
    """Each observation's listed lines and its strong ones elsewhere (um), end to end, and their edges."""
    parts = runs(rows, KEYS)
    peaks = finder.find_peaks(as_sources(rows, parts, len(inputs.tdts)))
    peaks = peaks[np.abs(peaks["sigmas"]) >= SURE]
    owner = codes(rows["tdt"])[parts[peaks["part"]]]
    expected = np.outer(1 + np.nan_to_num(given_redshifts(inputs)), line_list(inputs).lines.rest)
    is_new = (np.abs(expected[owner] - peaks["centre"][:, None]) > peaks["width"][:, None] / 3).all(axis=1)
    owner = np.append(np.repeat(np.arange(len(expected)), expected.shape[1]), owner[is_new])
    lines = np.append(expected, peaks["centre"][is_new])[np.argsort(owner, kind="stable")]
    return lines, edges_of(np.bincount(owner, minlength=len(expected)))


class Continua:
    """Of the last stage that a batch went through."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        self.rows = points.latest(inputs)
        key = ("lines", given_redshifts(inputs).tobytes())
        self._lines = inputs.shared(points.latest_name(inputs), key, lambda: _lines_to_avoid(inputs, self.rows))
        self.parts = runs(self.rows, KEYS)
        self.firsts = self.rows.select(KEYS)[self.parts[:-1]]  # a row for each sub-spectrum
        self.spectra = runs(self.firsts, SPECTRUM)  # edges among those
        self.stretches = self.cut(self.rows, self.parts)

    def _lines_of(self, firsts: pl.DataFrame) -> features.Lines:
        lines, of_observations = self._lines
        owner = codes(firsts["tdt"])
        return features.Lines(lines, of_observations[owner], of_observations[owner + 1])

    def cut(self, rows: pl.DataFrame, bounds: Ints) -> Stretches:
        """These runs of points, clear of their observation's lines."""
        firsts = rows[bounds[:-1]]
        values = tuple(rows[name].to_numpy() for name in ("wavelength", "flux", "flux_err", "resolution"))
        return features.around_lines(values, bounds, points.is_grating(firsts), self._lines_of(firsts))

    def fringes(self) -> features.Fringes:
        """Those of each sub-spectrum, with one period for all detectors of a position."""
        settings = self.inputs.settings(Fringes)
        is_grating, lines = points.is_grating(self.firsts), self._lines_of(self.firsts)
        period = np.where(is_grating, settings.grating_period, settings.fp_period)
        listed = lines._replace(stop=np.where(is_grating, lines.stop, lines.first))
        peak, width = (spread(own, self.parts) for own in self._leaks())
        may_leak = np.abs(self.stretches.wavelength - peak) < width
        tolerance = min(settings.tolerance, 0.5)
        return features.fit_fringes(self.stretches, owners(self.spectra), period, tolerance, listed, may_leak)

    def _leaks(self) -> tuple[Floats, Floats]:
        """The peak and FWHM (um) of the near-infrared leak in each sub-spectrum; the FWHM is NaN where it has none."""
        templates = np.full((2, len(DETECTORS)), np.nan)
        for row in self.inputs.calibration("lws_leak").to_pylist():
            templates[:, DETECTORS.index(row["detector"])] = row["peak"], row["fwhm"]
        peak, width = templates[:, codes(self.firsts["detector"])]
        return peak, np.where(points.is_grating(self.firsts), width, np.nan)

    def is_fringed(self, found: features.Fringes, least: float) -> Bools:
        """By piece: whether its observation has fringes of `least` sigmas.

        Lines that nobody expected may pass for a fringe in one piece, so the grating needs a hint in a second.
        """
        is_fitted = reduced(np.maximum, np.abs(found.relative), found.edges) < DEEPEST_FRINGE
        owner = codes(self.firsts["tdt"])[found.stretch]
        n_certain, n_seen = (
            np.bincount(owner, is_fitted & (found.significance >= limit))[owner] for limit in (least, ALSO_SEEN)
        )
        return np.asarray((n_certain > 0) & (n_seen >= 1 + points.is_grating(self.firsts)[found.stretch]))

    def leak(self, least: float) -> Floats:
        """The near-infrared leak's flux at each point, where it reaches `least` sigmas; NaN where no fit can tell."""
        peak, width = self._leaks()
        leak, sigmas = features.fit_leaks(self.stretches, peak, width)
        start, end = (self.stretches.wavelength[own] for own in (self.parts[:-1], self.parts[1:] - 1))
        # A wing alone could be the continuum's own curvature.
        is_seen = spread(sums((sigmas >= least) & (start < peak) & (peak < end), self.spectra) > 0, self.spectra)
        is_absent = np.isnan(width) | (sigmas < least / 2) | (np.isfinite(sigmas) & ~is_seen)
        return np.where(spread(is_absent, self.parts), 0, leak)

    def overlaps(self) -> tuple[Floats, Floats, Floats]:
        """By spectrum and pair of neighbouring detectors: the red one's flux over the blue one's, NaN if unknown.

        Also returns the relative errors of that, from the noise and from what the detectors' points share.
        """
        rows, own, detectors = self.rows, self.stretches, runs(self.rows, DETECTOR)
        if len(detectors) < len(self.parts):  # the directions were kept apart
            rows = rows[segments.rising(rows["wavelength"].to_numpy(), detectors)]
            own = self.cut(rows, detectors)
        firsts = rows[detectors[:-1]]
        spectrum, detector = owners(runs(firsts, SPECTRUM)), codes(firsts["detector"])
        blue = np.flatnonzero((np.diff(spectrum) == 0) & (np.diff(detector) == 1) & points.is_grating(firsts)[1:])
        found = np.full((3, len(self.spectra) - 1, len(DETECTORS) - 1), np.nan)
        shared = features.shared_error(own, rows["flux_sys_err"].to_numpy(), blue)
        found[:, spectrum[blue], detector[blue]] = *features.overlap_ratios(own, blue), shared
        return found[0], found[1], found[2]
