"""What `lws_checks` found, for the points and lines of each detector."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from isodb.algorithms.arrays import Floats
from isodb.engine.step import Inputs
from isodb.pipeline.lws.analysis.points import Part
from isodb.schema.lws.analysis import CHECKED, CHECKS

_KEYS = [column.name for column in CHECKED]


class Verdict(NamedTuple):
    """The sizes are shares of the flux, and 0 where they are not known."""

    problems: str | None = None
    fringe: float = 0.0
    scale_err: float = 0.0
    response_err: float = 0.0


def _by_detector(checks: pa.Table) -> dict[tuple[object, ...], Verdict]:
    return {
        tuple(row[name] for name in _KEYS): Verdict(row["problems"], *(row[name] or 0 for name in Verdict._fields[1:]))
        for row in checks.select([*_KEYS, *Verdict._fields]).to_pylist()
    }


def of_parts(inputs: Inputs, parts: Sequence[Part]) -> list[Verdict]:
    """For each part, which is of one detector, that detector's verdict."""
    known = _by_detector(inputs.table(CHECKS.name)) if inputs.has(CHECKS.name) else {}
    return [known.get(part.key(_KEYS), Verdict()) for part in parts]


class Judged(NamedTuple):
    """The points of each position and detector, with what the checks add to them."""

    parts: list[Part]
    problems: list[str | None]  # by part
    systematic: Floats  # by point: `flux_sys_err`, with its detector's error of scale


def judged(inputs: Inputs, spectra: Part) -> Judged:
    """Of all points of a table."""
    parts = spectra.parts(_KEYS)
    found = of_parts(inputs, parts)
    scale = np.repeat([verdict.scale_err for verdict in found], [len(part) for part in parts]) * spectra["flux"]
    return Judged(parts, [verdict.problems for verdict in found], np.hypot(spectra["flux_sys_err"], scale))
