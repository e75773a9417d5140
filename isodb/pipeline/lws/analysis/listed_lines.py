"""The lines of one source's sub-spectra at LWS's resolution: their velocity, their fits, and those of no name."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import polars as pl

from isodb.algorithms import line_search, lines
from isodb.algorithms.arrays import Floats
from isodb.algorithms.line_search import Catalogue, Peak, Redshift
from isodb.algorithms.lines import Line, Wanted
from isodb.algorithms.lws.grating import SPEED_OF_LIGHT
from isodb.algorithms.lws.profiles import line_shape
from isodb.pipeline.frames import frame
from isodb.pipeline.line_rows import LineList, given_velocity, line_list, line_row
from isodb.pipeline.line_settings import VelocitySearch
from isodb.pipeline.lws.analysis.points import Part
from isodb.pipeline.step import Inputs
from isodb.schema.problems import Problem, listed, named, seen
from isodb.schema.values import Row

UNIDENTIFIED = "unidentified"
_LEADING = (63.18, 88.36, 157.74)  # um: the lines that are the brightest of nearly any source that has lines
_VELOCITIES = (-1500.0, 30000.0, 3000.0)  # km/s: the lowest, the highest, and the highest that one line may set
_SURE_VELOCITY = 1000.0  # km/s, up to which one line leaves no doubt
_AIMED_CLOSELY = 0.35  # resolution elements; a scan's middle is known to half a step
_PEAK_SIGMAS = 5.0
_FAINT_SIGMAS = 3.0  # of peaks that count only together
_FRINGE_AS_LINE = 0.7  # error of a line's height, in the fringes' amplitudes


class SubSpectrum(NamedTuple):
    """Points of one detector, in rising wavelength (um), with fluxes in W cm-2 um-1."""

    x: Floats
    flux: Floats
    error: Floats
    resolution: Floats
    is_grating: bool
    fringe: float = 0.0  # relative amplitude of the fringes that are left in
    broadening: float = 0.0  # width of the source's lines over their wavelength, where a Fabry-Perot has shown it
    shows_glitches: bool = True  # by repeats, or by their shape; else nothing tells one from a line
    peaks: list[Peak] | None = None  # if they were already searched for

    def element(self, place: float) -> float:
        """The resolution element at a wavelength."""
        return float(np.interp(place, self.x, self.resolution))

    def spans(self, place: float) -> bool:
        """Whether a wavelength lies within a resolution element of a point."""
        return bool(np.abs(self.x - place).min() < self.element(place))


def _peaks(part: SubSpectrum) -> list[Peak]:
    if part.peaks is not None:
        return part.peaks
    width = part.resolution * (1 if part.is_grating else 1.5)
    return line_search.peaks(part.x, part.flux, part.error, width, _FAINT_SIGMAS)


def sub_spectrum(part: Part, is_grating: bool) -> SubSpectrum:
    """From points in rising wavelength."""
    x, flux, error, resolution = (part[name] for name in ("wavelength", "flux", "flux_err", "resolution"))
    return SubSpectrum(x, flux, error, resolution, is_grating)


def peaks_of(part: Part) -> list[Peak]:
    """Those of a sub-spectrum, which is searched once for all steps."""
    return part.remembered("peaks", lambda: _peaks(sub_spectrum(part, part.is_grating)))


def lines_to_avoid(inputs: Inputs, spectra: Part) -> Floats:
    """The wavelengths (um) that a fit of the continuum keeps clear of: listed lines, and strong ones elsewhere."""
    found = [peak for part in spectra.parts() for peak in peaks_of(part) if peak.sigmas >= _PEAK_SIGMAS]
    expected = line_list(inputs).expected
    positions, widths = _places(line_search.merged(found))
    return np.append(expected, positions[(np.abs(expected[:, None] - positions) > widths / 3).all(axis=0)])


def _places(found: list[Peak]) -> tuple[Floats, Floats]:
    """The positions of peaks, and their widths."""
    return np.array([peak.position for peak in found]), np.array([peak.width for peak in found])


def _reach(inputs: Inputs, place: float, width: float) -> float:
    return max(0.4 * width, place * inputs.settings(VelocitySearch).velocity_range / SPEED_OF_LIGHT)


def _catalogue(known: LineList) -> Catalogue:
    is_fine_structure = np.char.startswith(known.species, "[")
    return Catalogue(known.rest, is_fine_structure, np.abs(known.rest[:, None] - _LEADING).min(axis=1) < 0.02)


def _redshift(inputs: Inputs, known: LineList, found: list[Peak], aims: list[Peak]) -> Redshift:
    """The set's velocity if it gives one for the source; else that of the lines, or the one that was aimed at."""
    velocity = given_velocity(inputs)
    if velocity is not None or not inputs.settings(VelocitySearch).find_velocity:
        return Redshift((velocity or 0) / SPEED_OF_LIGHT, 0)
    low, high, alone = np.divide(_VELOCITIES, SPEED_OF_LIGHT)
    catalogue = _catalogue(known)

    def explaining(peaks: list[Peak], lines: Catalogue, expected: float, highest_alone: float) -> Redshift:
        slack = np.array([0.75 * _reach(inputs, peak.position, peak.width) for peak in peaks])
        return line_search.redshift(peaks, slack, lines, expected, (low, high, highest_alone))

    # Among the middles of many scans, chance matches much. But if all leading lines agree, they were aimed at.
    brightest = Catalogue._make(values[catalogue.is_leading] for values in catalogue)
    closely = _AIMED_CLOSELY * np.array([aim.width for aim in aims])
    aimed = line_search.redshift(aims, closely, brightest, 0.0, (low, high, low))
    if aimed.n_lines < len(_LEADING):
        aimed = explaining(aims, catalogue, 0.0, alone)
    # Fine-structure lines are seldom in absorption, so a dip must be twice as sure.
    strong = [peak for peak in found if peak.sigmas >= _PEAK_SIGMAS * (1 if peak.is_emission else 2)]
    of_strong = explaining(strong, catalogue, aimed.value, alone)
    # One strong line that fits no usual velocity may be a leading one that faint peaks bear out.
    if aims or of_strong.value or len(strong) > 1:
        return of_strong
    # Faint peaks count only if several of the leading lines explain them.
    leading = catalogue._replace(is_common=catalogue.is_leading)
    return explaining([peak for peak in found if peak.is_emission], leading, 0.0, low)


def _aims(parts: Sequence[SubSpectrum], wavelengths: Sequence[float]) -> list[Peak]:
    """Commanded wavelengths, as if they were lines."""
    aims = [
        Peak(place, _PEAK_SIGMAS, part.element(place)) for place in wavelengths for part in parts if part.spans(place)
    ]
    return line_search.merged(aims)


def _middles(inputs: Inputs) -> list[float]:
    """The middle (um) of each scan of each detector. Ramps that are not valid count, since they were aimed too."""
    ramps = frame(inputs.table("lws_aar", ["group_number", "detector", "wavelength"])).drop_nulls("wavelength")
    middle = (pl.col("wavelength").min() + pl.col("wavelength").max()) / 2
    return ramps.group_by("group_number", "detector").agg(middle)["wavelength"].sort().to_list()


def commanded(inputs: Inputs) -> list[float]:
    """The wavelengths (um) that an L02 or L04 was aimed at, by a header (table 7.15).

    Without one, they are the middles of all scans, most of which are of detectors that looked at nothing special.
    """
    if inputs.facts["aot"] not in ("L02", "L04"):
        return []
    headers = [inputs.header(code) for code in ("lspd", "lsan") if inputs.has(f"headers_{code}")]
    values = (value for header in headers for key, value in header.items() if re.fullmatch(r"LEIWAV\d+", key))
    given = sorted({value for value in values if isinstance(value, float) and value > 0})
    return given or _middles(inputs)


def _with_unknown(inputs: Inputs, known: LineList, found: list[Peak], stretch: float) -> LineList:
    """The list, and the strong peaks that match none of it."""
    least = inputs.settings(VelocitySearch).unidentified_sigmas
    places = [
        peak.position
        for peak in found
        if 0 < least <= peak.sigmas
        and not (
            np.abs(known.expected - peak.position) <= max(_reach(inputs, peak.position, peak.width), peak.width / 2)
        ).any()
    ]
    expected = np.append(known.expected, places)
    order = np.argsort(expected, kind="stable")
    species = np.append(known.species, [UNIDENTIFIED] * len(places))
    return LineList(species[order], np.append(known.rest, np.divide(places, stretch))[order], expected[order])


def _allowing_for_fringes(line: Line, fringe: float, sigmas: float) -> Line:
    """With the error that fringes add, so that no line is detected that they could have made."""
    error = math.hypot(line.flux_err, _FRINGE_AS_LINE * fringe * line.continuum * line.width)
    return line._replace(flux_err=error, detected=line.detected and abs(line.flux) >= sigmas * error)


def _wanted(inputs: Inputs, part: SubSpectrum, centres: Floats) -> list[Wanted]:
    """How each line is to be fitted."""
    elements = np.interp(centres, part.x, part.resolution).tolist()
    found = []
    for number, (centre, element) in enumerate(zip(centres.tolist(), elements, strict=True)):
        shape = line_shape(element, part.is_grating)
        shape = shape._replace(gaussian=max(shape.gaussian, min(part.broadening * centre, shape.widest)))
        found.append(Wanted(number, shape, _reach(inputs, centre, shape.width())))
    return found


def _fits(inputs: Inputs, part: SubSpectrum, known: LineList, found: list[Peak]) -> Iterator[Row]:
    sigmas = inputs.settings(VelocitySearch).detection_sigmas
    within = known.within(part.x[0] - part.resolution[0], part.x[-1] + part.resolution[-1])
    bounds = lines.unresolved(within.expected, np.interp(within.expected, part.x, part.resolution))
    runs = [slice(*run) for run in pairwise(bounds.tolist())]
    names = [within.name(run) for run in runs]
    centres = np.add.reduceat(within.expected, bounds[:-1]) / np.diff(bounds)
    positions, widths = _places(found)
    is_peak = np.asarray((np.abs(positions - centres[:, None]) < widths / 2).any(axis=1))
    wanted = _wanted(inputs, part, centres)
    # Sparse points cannot hold neighbours that are not even there.
    fitted = lines.fit_each(part.x, part.flux, part.error, centres, wanted, sigmas, is_firm=is_peak)
    places = centres.tolist()
    is_sure = [line is not None and line.detected and abs(line.flux) >= _PEAK_SIGMAS * line.flux_err for line in fitted]
    for (number, _, reach), run, centre, line in zip(wanted, runs, places, fitted, strict=True):
        if line is None:
            continue
        line = _allowing_for_fringes(line, part.fringe, sigmas)
        # Of the many molecular lines, noise makes one now and then if the fit may also stray from its place.
        is_stray = "[" not in names[number] and abs(line.centre - centre) > reach / 3
        line = line._replace(
            detected=line.detected and not (is_stray and abs(line.flux) < (sigmas + 1) * line.flux_err)
        )
        beside = [other for other, place in enumerate(places) if 0 < abs(place - centre) < 2 * line.width]
        others = [names[other] for other in beside if is_sure[other] or UNIDENTIFIED not in names[other]]
        is_unexplained = abs(line.flux) >= _PEAK_SIGMAS * line.flux_err and not any(is_peak[other] for other in beside)
        is_unknown = UNIDENTIFIED in names[number]
        is_displaced = not line.detected and (is_unexplained or UNIDENTIFIED in others)
        if not is_unknown or (line.detected and abs(line.flux) >= _PEAK_SIGMAS * line.flux_err):
            row = line_row(inputs, within, run, line, others)
            signs = {Problem.UNIDENTIFIED: is_unknown, Problem.DISPLACED: is_displaced}
            row["problems"] = listed(named(row["problems"]) | seen(signs))
            row |= dict.fromkeys(("velocity", "velocity_err") * is_unknown + ("upper_limit",) * bool(is_displaced))
            yield row


def _broadening(parts: Sequence[SubSpectrum], rows: Sequence[list[Row]]) -> float:
    """What the strong lines of Fabry-Perot scans show of the source's own width, which the faint ones share."""
    found = [
        line_shape(part.element(row["wavelength"]), is_grating=False).gaussian_of(row["fwhm"]) / row["wavelength"]
        for part, own in zip(parts, rows, strict=True)
        for row in own
        if not part.is_grating and row["detected"] and row["fwhm_err"] < row["fwhm"] / 5
    ]
    return float(np.median(found)) if found else 0.0


def _may_be_far(inputs: Inputs, rows: Sequence[Row]) -> list[Row]:
    """The only line of a spectrum, if it is more likely a leading one of a fast source, and the limits of that one."""
    detected = [row for row in rows if row["detected"]]
    is_sought = given_velocity(inputs) is None and inputs.settings(VelocitySearch).find_velocity
    if not is_sought or len({row["rest_wavelength"] for row in detected}) != 1:
        return []
    if "[" in detected[0]["species"] or detected[0]["flux"] < 0:
        return []
    velocities = SPEED_OF_LIGHT * (detected[0]["wavelength"] / np.array(_LEADING) - 1)
    at_rest = np.array(_LEADING)[(velocities > 0) & (velocities < _VELOCITIES[1])]
    limits = [row for row in rows if (np.abs(row["rest_wavelength"] - at_rest) < 0.02).any()]
    return detected + limits if len(at_rest) else []


def fit_source(inputs: Inputs, parts: Sequence[SubSpectrum], aimed_at: Sequence[float] = ()) -> list[list[Row]]:
    """For each sub-spectrum, a row for each listed line that it spans, and for each strong one that is not listed.

    All share one velocity, which the lines tell together with the wavelengths that the observer `aimed_at`.
    """
    by_part = [_peaks(part) for part in parts]
    found = line_search.merged([peak for own in by_part for peak in own])
    known = line_list(inputs)
    shift = _redshift(inputs, known, found, _aims(parts, aimed_at))
    found = [peak for peak in found if peak.sigmas >= _PEAK_SIGMAS]
    checked = [peak for part, own in zip(parts, by_part, strict=True) if part.shows_glitches for peak in own]
    known = known._replace(expected=known.rest * (1 + shift.value))
    known = _with_unknown(inputs, known, [peak for peak in found if peak in checked], 1 + shift.value)
    rows = [list(_fits(inputs, part, known, found)) for part in parts]
    if broadening := _broadening(parts, rows):
        rows = [list(_fits(inputs, part._replace(broadening=broadening), known, found)) for part in parts]
    # One line leaves a doubt only if it could as well be another that is at rest.
    at_rest = line_list(inputs).expected
    has_rival = any(np.abs(at_rest - peak.position).min() < _reach(inputs, peak.position, peak.width) for peak in found)
    doubtful = [row for own in rows for row in own]
    if not (shift.n_lines == 1 and abs(shift.value) * SPEED_OF_LIGHT > _SURE_VELOCITY and has_rival):
        doubtful = [] if aimed_at else _may_be_far(inputs, doubtful)
    for row in doubtful:
        row["problems"] = listed({*named(row["problems"]), Problem.UNCERTAIN_VELOCITY})
    return rows
