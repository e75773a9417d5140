"""The dark signal and the response that each illuminator flash measures (section 4.4.1.2)."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from isodb.algorithms.arrays import Floats, Ints, changes, edges
from isodb.algorithms.lws import flashes
from isodb.algorithms.lws.flashes import Estimate, Reference
from isodb.algorithms.statistics import run_means
from isodb.errors import InputError
from isodb.pipeline.lws.columns import N_DETECTORS, floats, ints, long, shared, valid_currents, wide
from isodb.pipeline.lws.modes import FP_AOTS
from isodb.pipeline.step import Inputs, Outputs
from isodb.schema.lws import GLITCH, ITK_PER_SECOND

_WHEEL_OPEN = 1
_TEMPERATURES = ("detector_temperature", "structure_temperature")


class _Flash(NamedTuple):
    itk_lit: int | None
    flash_type: int | None
    dark: Estimate
    response: Estimate
    illuminators: dict[int, Estimate]


class _Analysis:
    """Analyses flashes against the references in force."""

    def __init__(self, inputs: Inputs) -> None:
        table = inputs.calibration("lcir")
        (scheme,) = inputs.calibration("lws_flash_scheme").to_pylist()
        self.expected_type, self.closed_by_rule = scheme["flash_type"], scheme["closed"]
        self.method = scheme["method"] if inputs.parameters["method"] == "auto" else inputs.parameters["method"]
        self.robust = inputs.parameters["robust_clipping"]

        def by_ramp(values: Any) -> Any:
            return values.reshape(N_DETECTORS, -1).T

        current = by_ramp(floats(table, "photocurrent"))
        current = np.where((by_ramp(ints(table, "usable")) == 1) & (current != 0), current, np.nan)
        types, status = (by_ramp(ints(table, name))[:, 0] for name in ("flash_type", "illuminator_status"))
        self.references = {
            int(types[start]): Reference(status[start:stop] & 0xFFFF, current[start:stop])
            for start, stop in pairwise(edges(changes(types)))
        }
        self.dark_sigmas, self.sigmas = (by_ramp(floats(table, name))[0] for name in ("dark_sigmas", "flash_sigmas"))

    def of(self, itk: Ints, status: Ints, current: Floats, error: Floats) -> _Flash:
        lit = flashes.is_lit(status, self.references)
        # Only the background before the illuminators counts: the one after them still remembers them.
        n_dark = edges(changes(status))[1] if lit.any() and not lit[0] else 0
        dark = flashes.clipped_mean(current[:n_dark], error[:n_dark], self.dark_sigmas, self.robust)
        flash_type = flashes.flash_type(status[lit], self.references, self.expected_type)
        ratios = ratio_errors = np.full_like(current, np.nan)
        matched = np.zeros_like(lit)
        if flash_type is not None:
            reference = self.references[flash_type]
            rows = flashes.match_ramps(itk, status, reference.status)
            matched = lit & (rows >= 0)
            expected = np.where(matched[:, None], reference.current[rows], np.nan)
            ratios, ratio_errors = (current - dark.value) / expected, error / np.abs(expected)

        def averaged(chosen: Any) -> Estimate:
            return flashes.clipped_mean(ratios[chosen], ratio_errors[chosen], self.sigmas, self.robust)

        illuminators = {int(setting): averaged(status == setting) for setting in np.unique(status[matched])}
        if self.method == "olp10" and illuminators:
            response = flashes.weighted_response(list(illuminators.values()))
        else:
            response = averaged(matched)
        middle = int(itk[matched][[0, -1]].mean()) if matched.any() else None
        return _Flash(middle, flash_type, dark, response, illuminators)


def analyse(inputs: Inputs) -> Outputs:
    ramps = inputs.table("lws_ipd")
    itk, status = shared(ramps, "itk"), shared(ramps, "illuminator_status")
    current, error = valid_currents(ramps), wide(ramps, "photocurrent_err")
    glitched = (ints(ramps, "status") & GLITCH > 0).reshape(current.shape)
    current[flashes.recovering(itk, glitched, inputs.parameters["recovery_ramps"])] = np.nan
    science = shared(inputs.table("lws_spd", ["itk"]), "itk")
    bounds = flashes.split_flashes(itk, science, inputs.parameters["pause"] * ITK_PER_SECOND)
    analysis = _Analysis(inputs)
    found = [analysis.of(itk[a:b], status[a:b], current[a:b], error[a:b]) for a, b in pairwise(bounds)]
    if all(flash.flash_type is None for flash in found):
        raise InputError(
            f"no flash in LIER{inputs.tdt} or LIPD{inputs.tdt} follows a reference sequence of LCIR, which has "
            f"types {', '.join(map(str, analysis.references))}; the revolution's is {analysis.expected_type}"
        )

    start, end = itk[bounds[:-1]], itk[bounds[1:] - 1]
    outer = (end < science[0]) | (start > science[-1])
    closed = _closed(inputs, start, end, outer, analysis.closed_by_rule)
    is_closed = np.array([state is True for state in closed])
    each_flash = {
        "flash": np.arange(len(found)),
        "itk": start,
        "itk_end": end,
        "itk_lit": pa.array([flash.itk_lit for flash in found], pa.int64()),
        "closed": pa.array(closed, pa.bool_()),
        # An open flash still gives the response, since its background takes the source away with it.
        "used": is_closed if is_closed.any() else outer | ~outer.any(),
        "flash_type": pa.array([flash.flash_type for flash in found], pa.int64()),
        "method": [analysis.method] * len(found),
        **{name: run_means(wide(ramps, name)[:, 0], bounds)[0] for name in _TEMPERATURES},
    }
    settings = [(number, *item) for number, flash in enumerate(found) for item in flash.illuminators.items()]
    return {
        "lws_flashes": long(
            each_flash,
            _columns("dark", [flash.dark for flash in found]) | _columns("response", [f.response for f in found]),
        ),
        "lws_illuminators": long(
            {
                "flash": np.array([number for number, _, _ in settings], int),
                "illuminator_status": np.array([setting for _, setting, _ in settings], int),
            },
            _columns("response", [estimate for _, _, estimate in settings]),
        ),
    }


def _columns(name: str, estimates: list[Estimate]) -> dict[str, Any]:
    return {
        column: np.array([estimate[part] for estimate in estimates])
        for part, column in enumerate((name, f"{name}_err", f"n_{name}"))
    }


def _closed(inputs: Inputs, start: Ints, end: Ints, outer: Any, closed_by_rule: bool) -> list[bool | None]:
    """Whether the wheel shut out the source. Its place in the housekeeping is not published, but LIAC has it."""
    by_rule = (inputs.facts["aot"] in FP_AOTS) | (outer & closed_by_rule)
    closed: list[bool | None] = [True if known else None for known in by_rule]
    if inputs.has("raw_liac"):
        summary = inputs.table("raw_liac")
        overlap = (ints(summary, "liaciks") <= end[:, None]) & (ints(summary, "liacike") >= start[:, None])
        for flash, record in np.argwhere(overlap):
            closed[flash] = bool(ints(summary, "liacwhap")[record] != _WHEEL_OPEN)
    return closed
