"""The finder's lines as the columns that all tables of lines have."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from isodb.algorithms.arrays import Bools, Floats, Ints, divide, edges_of, spread, sums
from isodb.algorithms.constants import SPEED_OF_LIGHT
from isodb.algorithms.spectra.finder import Part, Source, find_lines
from isodb.algorithms.spectra.measuring import widening
from isodb.algorithms.spectra.records import Records
from isodb.engine.step import Inputs
from isodb.pipeline import problems
from isodb.pipeline.spectra.line_list import COMMON, NamedLines, given_redshifts, line_list
from isodb.pipeline.spectra.settings import LineSearch
from isodb.schema.problems import Problem
from isodb.schema.values import Columns

UNIDENTIFIED = "unidentified"

_CERTAIN = 0.9  # posterior probability of the velocity
_SEARCHED = 1.0  # errors that a line needs more where that is not known, since noise then has more places
_BESIDE = 2.0  # widths within which lines are each other's neighbours
_FASTEST = 2000.0  # km/s: a wider line may be a band of dust
_UNDERSAMPLED = 1.4  # steps between points, under which they cannot tell a line's width
_UNKNOWN_WIDTH = 0.2  # spread of a prior, from which the width must come from the spectrum


class Found(NamedTuple):
    """A row for each line and part that spans it."""

    part: Ints  # counted through all sources
    place: Floats  # um: where the line is, or was looked for
    columns: Columns  # those of `FITTED_LINE` but `problems`
    signs: dict[Problem, Bools]

    def problems(self, inherited: Ints | int = 0) -> pa.Array:
        """By row: its own problems, with the bits of those that it inherits."""
        return problems.as_texts(problems.of_signs(self.signs) | inherited)


def redshifts_of(inputs: Inputs) -> Floats:
    """Each target's, if the set gives it or forbids the search for it; else NaN."""
    given = given_redshifts(inputs)
    return given if inputs.settings(LineSearch).find_velocity else np.nan_to_num(given)


def _reported(lines: Records, source: Ints, may_be_glitch: Bools, settings: LineSearch) -> Records:
    """The listed lines, and the others where they are detected, if they are strong in any part of their source."""
    sigmas = np.abs(lines["flux"]) / lines["flux_err"]
    entry = source * (lines["entry"].max(initial=0) + 1) + lines["entry"]
    is_line = np.abs(widening(lines)) < 1
    is_strong = is_line & ~may_be_glitch & (sigmas >= (settings.unidentified_sigmas or math.inf))
    is_seen = np.isin(entry, entry[is_strong]) & (sigmas >= settings.detection_sigmas)
    kept = lines[(lines["stop"] > 0) | is_seen]
    return kept[np.lexsort([kept["expected"], kept["part"]])]


def _is_displaced(lines: Records) -> Bools:
    """Whether the row before or after each is a line of no name, in emission and close enough to be this one."""
    is_displaced = np.zeros(len(lines), bool)
    is_unknown = (lines["stop"] == 0) & (lines["flux"] > 0)
    is_close = (np.diff(lines["part"]) == 0) & (np.diff(lines["expected"]) < _BESIDE * lines["usual"][1:])
    is_displaced[1:] |= is_close & is_unknown[:-1]
    is_displaced[:-1] |= is_close & is_unknown[1:]
    return is_displaced


def _names(lines: Records, known: NamedLines) -> tuple[pa.Array, pa.Array]:
    """Of each row's own lines, and of the other listed lines beside it."""
    edges = (lines["expected"] + np.outer([-_BESIDE, _BESIDE], lines["usual"])) / (1 + lines["redshift"])
    low, high = np.searchsorted(known.lines.rest, edges)
    shape = [len(known.species) + 1] * 4
    kinds, row = np.unique(np.ravel_multi_index([low, lines["first"], lines["stop"], high], shape), return_inverse=True)
    species = known.species
    own, others = [], []
    for start, first, stop, end in np.transpose(np.unravel_index(kinds, shape)).tolist():
        own.append(" + ".join(dict.fromkeys(species[first:stop])) or UNIDENTIFIED)
        others.append(", ".join(species[start:first] + species[max(stop, start) : end]) or None)
    return pa.array(own, pa.string()).take(row), pa.array(others, pa.string()).take(row)


def _rest_wavelengths(lines: Records, known: NamedLines) -> Floats:
    """The mean of each row's listed lines; for a line of no name, its place at the source's velocity."""
    n = np.maximum(lines["stop"] - lines["first"], 0)
    members = edges_of(n)
    total = sums(known.lines.rest[np.arange(members[-1]) + spread(lines["first"] - members[:-1], members)], members)
    return np.where(n, divide(total, n), lines["expected"] / (1 + lines["redshift"]))


def fit_sources(
    known: NamedLines, settings: LineSearch, sources: Sequence[Source], may_hide_glitches: Bools | None = None
) -> Found:
    """The lines of spectra in um and W cm-2 um-1.

    `may_hide_glitches` marks the parts in which nothing tells a glitch from a line, so that only listed ones count.
    """
    parts: list[Part] = [part for source in sources for part in source.parts]
    lines = find_lines(sources, known.lines, settings.velocity_range)
    source = np.repeat(np.arange(len(sources)), [len(source.parts) for source in sources])
    may_be_glitch = np.zeros(len(parts), bool) if may_hide_glitches is None else may_hide_glitches
    lines = _reported(lines, source[lines["part"]], may_be_glitch[lines["part"]], settings)
    first, stop, flux, centre, width = (lines[name] for name in ("first", "stop", "flux", "centre", "width"))
    is_listed = stop > 0
    absorbers = np.append(0, np.cumsum(known.lines.absorbs))
    rest = _rest_wavelengths(lines, known)
    is_uncertain = is_listed & (lines["certainty"] < _CERTAIN)
    needed = settings.detection_sigmas + _SEARCHED * is_uncertain
    is_significant = np.abs(flux) >= needed * lines["flux_err"]
    is_impossible = is_significant & is_listed & (flux < 0) & (absorbers[stop] == absorbers[first])
    is_fast = (width > centre * _FASTEST / SPEED_OF_LIGHT) & (width > 2 * lines["element"])
    is_broad = is_significant & (is_fast | (widening(lines) > 1))
    # Bands of dust and ice are common, and only a line that is common too is likelier than one.
    is_band = is_broad & ((flux < 0) | (lines["chance"] < COMMON))
    detected = is_significant & ~is_impossible & ~is_band
    error = np.where(detected, lines["flux_err"], np.hypot(lines["flux_err"], lines["elsewhere_err"]))
    limit = np.maximum(np.maximum(flux, 0) + settings.limit_sigmas * error, lines["elsewhere"])
    if_detected, if_named = np.where(detected, 1, np.nan), np.where(detected & is_listed, 1, np.nan)
    species, neighbours = _names(lines, known)
    has_errors = np.array([np.isfinite(part.error).any() for part in parts], bool)[lines["part"]]
    is_width_unknown = np.array([part.prior.spread > _UNKNOWN_WIDTH for part in parts], bool)[lines["part"]]
    columns = {
        "species": species,
        "rest_wavelength": rest,
        "wavelength": if_detected * centre,
        "wavelength_err": if_detected * lines["centre_err"],
        "velocity": if_named * SPEED_OF_LIGHT * (centre / rest - 1),
        "velocity_err": if_named * SPEED_OF_LIGHT * lines["centre_err"] / rest,
        "flux": flux,
        "flux_err": error,
        "detected": detected,
        "upper_limit": np.where(detected, np.nan, limit),
        "fwhm": width,
        "fwhm_err": lines["width_err"],
        "continuum": lines["continuum"],
        "continuum_slope": lines["slope"],
        "blend": neighbours,
        "chi_square": np.where(has_errors, lines["chi_square"], np.nan),
        "n_points": lines["n_points"],
        "detection_sigmas": needed,
    }
    signs = {
        Problem.BLEND: stop - first > 1,
        Problem.BROAD: is_broad,
        Problem.DISPLACED: ~detected & _is_displaced(lines),
        Problem.NEGATIVE: is_impossible,
        Problem.UNCERTAIN_VELOCITY: detected & is_uncertain,
        Problem.UNDERSAMPLED: detected & is_width_unknown & (width < _UNDERSAMPLED * lines["step"]),
        Problem.UNIDENTIFIED: ~is_listed,
    }
    return Found(lines["part"], centre, columns, signs)


def fit_observations(inputs: Inputs, sources: Sequence[Source], may_hide_glitches: Bools | None = None) -> Found:
    """`fit_sources` for a source of each observation, with the set's list and settings, and at its given velocity."""
    sources = [own._replace(redshift=redshift) for own, redshift in zip(sources, redshifts_of(inputs), strict=True)]
    return fit_sources(line_list(inputs), inputs.settings(LineSearch), sources, may_hide_glitches)
