"""The problems of ISOPHOT's fluxes."""

import math
from collections.abc import Iterable

from isodb.schema.pht.instrument import Status
from isodb.schema.problems import Problem, listed, named, seen
from isodb.schema.values import Row

_SLIGHT = 0.015  # of a flux
_DETECTED = 2.0  # errors
_OF_STATUS = {
    Status.DRIFTING: Problem.DRIFTING,
    Status.EXTRAPOLATED: Problem.EXTRAPOLATED,
    Status.INCOMPLETE: Problem.INCOMPLETE,
    Status.MANY_GLITCHES: Problem.GLITCHES,
    Status.POOR_FIT: Problem.POOR_FIT,
}


def is_drifting(flux: float, noise: float, drift: float, tolerated: float, sigmas: float) -> bool:
    """Whether the part of a flux that is due to the detector's `drift` could mislead. All have one unit.

    Up to the share `tolerated`, or to `sigmas` times the noise, it only enlarges the error.
    """
    return bool(abs(drift) > max(tolerated * abs(flux), sigmas * noise) and abs(flux) > _DETECTED * noise)


def with_drift(flux: float, noise: float, drift: float) -> float:
    """A `flux_err`. The slight drift that every detector has is no scatter, and counts in `total_flux_err` alone."""
    return math.hypot(noise, drift) if abs(drift) > _SLIGHT * abs(flux) else noise


def judged(row: Row, more: Iterable[Problem] = ()) -> Row:
    """A row of `pht_photometry` or `pht_spectra`, with these problems added, and those that its other columns tell."""
    signs = {problem: row["status"] & flag for flag, problem in _OF_STATUS.items()}
    signs[Problem.BACKGROUND_INCLUDED] = not row["subtracted"]
    return row | {"problems": listed({*more, *seen(signs), *named(row.get("problems"))})}
