"""The dark signal and the response that each illuminator flash measures (section 4.4.1.2)."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from isodb.algorithms.arrays import Bools, Floats, Ints, changes, edges
from isodb.algorithms.lws import flashes
from isodb.algorithms.lws.flashes import Estimate, Reference
from isodb.algorithms.statistics import run_means
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.pipeline.lws.columns import N_DETECTORS, floats, ints, long, shared, valid_currents, wide
from isodb.pipeline.lws.modes import FP_AOTS
from isodb.pipeline.lws.settings import DarksSettings, FlashesSettings, FlashRamps
from isodb.pipeline.lws.spd_import import illuminator_ramps
from isodb.schema.lws.instrument import GLITCH, ITK_PER_SECOND, WHEEL_OPEN
from isodb.schema.lws.tables import IPD
from isodb.schema.values import Columns
from isodb.store.tables import conform

_SHORTEST_OBSERVATION = 20.0  # s between two flashes, where no science ramps show what lay between
_TEMPERATURES = ("detector_temperature", "structure_temperature")


class _Flash(NamedTuple):
    itk_lit: int | None
    flash_type: int | None
    dark: Estimate
    response: Estimate
    illuminators: dict[int, Estimate]


def _references(lcir: pa.Table) -> tuple[dict[int, Reference], Floats, Floats]:
    """The reference of each type of flash, and each detector's limits of clipping for darks and for ratios."""

    def by_ramp(values: np.ndarray) -> np.ndarray:
        return values.reshape(N_DETECTORS, -1).T

    current = by_ramp(floats(lcir, "photocurrent"))
    current = np.where((by_ramp(ints(lcir, "usable")) == 1) & (current != 0), current, np.nan)
    types, status = (by_ramp(ints(lcir, name))[:, 0] for name in ("flash_type", "illuminator_status"))
    references = {
        int(types[start]): Reference(status[start:stop] & 0xFFFF, current[start:stop])
        for start, stop in pairwise(edges(changes(types)))
    }
    return references, by_ramp(floats(lcir, "dark_sigmas"))[0], by_ramp(floats(lcir, "flash_sigmas"))[0]


class _Analysis:
    """Analyses flashes against the references in force."""

    def __init__(self, inputs: Inputs) -> None:
        settings = inputs.settings(FlashesSettings)
        self.references, self.dark_sigmas, self.sigmas = inputs.calibration_as("lcir", _references)
        (scheme,) = inputs.calibration("lws_flash_scheme").to_pylist()
        self.expected_type = scheme["flash_type"]
        self.method = scheme["method"] if settings.method == "auto" else settings.method
        self.robust = settings.robust_clipping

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
            ratios = (current - dark.value) / expected
            ratio_errors = error / np.abs(expected)

        settings = np.unique(status[matched])
        each = flashes.clipped_means(ratios, ratio_errors, status == settings[:, None], self.sigmas, self.robust)
        illuminators = dict(zip(settings.tolist(), each, strict=True))
        if self.method == "olp10" and illuminators:
            response = flashes.weighted_response(list(illuminators.values()))
        else:
            response = flashes.clipped_mean(ratios[matched], ratio_errors[matched], self.sigmas, self.robust)
        middle = int(itk[matched][[0, -1]].mean()) if matched.any() else None
        return _Flash(middle, flash_type, dark, response, illuminators)


class _Ramps:
    """An observation's illuminator ramps, cut into flashes. `science` holds the time keys of its other ramps."""

    def __init__(self, inputs: Inputs, table: pa.Table, science: Ints) -> None:
        self.inputs = inputs
        self.table = table
        self.science = science
        self.itk = shared(table, "itk")
        self.status = shared(table, "illuminator_status")
        self.current = valid_currents(table)
        self.error = wide(table, "photocurrent_err")
        glitched = (ints(table, "status") & GLITCH > 0).reshape(self.current.shape)
        self.current[flashes.recovering(self.itk, glitched, inputs.settings(FlashRamps).recovery_ramps)] = np.nan
        pause = (
            inputs.settings(FlashRamps).pause
            if len(science)
            else min(inputs.settings(FlashRamps).pause, _SHORTEST_OBSERVATION)
        )
        self.bounds = flashes.split_flashes(self.itk, science, pause * ITK_PER_SECOND)
        self.start = self.itk[self.bounds[:-1]]
        self.end = self.itk[self.bounds[1:] - 1]

    @property
    def outer(self) -> Bools:
        """Which flashes come before or after all science."""
        if not len(self.science):
            return np.isin(self.start, self.start[[0, -1]])
        return (self.end < self.science[0]) | (self.start > self.science[-1])

    def closed(self) -> list[bool | None]:
        """Whether the wheel shut out the source. Its place in the housekeeping is not published, but LIAC has it."""
        (scheme,) = self.inputs.calibration("lws_flash_scheme").to_pylist()
        by_rule = (self.inputs.facts["aot"] in FP_AOTS) | (self.outer & scheme["closed"])
        closed: list[bool | None] = [True if known else None for known in by_rule]
        if self.inputs.has("raw_liac"):
            summary = self.inputs.table("raw_liac")
            overlap = (ints(summary, "liaciks") <= self.end[:, None]) & (
                ints(summary, "liacike") >= self.start[:, None]
            )
            for flash, record in np.argwhere(overlap):
                closed[flash] = bool(ints(summary, "liacwhap")[record] != WHEEL_OPEN)
        return closed

    def columns(self) -> Columns:
        """Those of `lws_flashes` that need no reference flash, with a value for each flash."""
        return {
            "flash": np.arange(len(self.start)),
            "itk": self.start,
            "itk_end": self.end,
            "closed": pa.array(self.closed(), pa.bool_()),
            **{name: run_means(wide(self.table, name)[:, 0], self.bounds)[0] for name in _TEMPERATURES},
        }


def _ramps_of_chain(inputs: Inputs) -> _Ramps:
    return _Ramps(inputs, inputs.table("lws_ipd"), shared(inputs.table("lws_spd", ["itk"]), "itk"))


def analyse(inputs: Inputs) -> Outputs:
    """From the illuminator ramps to each flash's dark (A) and response, and each illuminator's own response."""
    ramps = _ramps_of_chain(inputs)
    analysis = _Analysis(inputs)
    found = [
        analysis.of(ramps.itk[a:b], ramps.status[a:b], ramps.current[a:b], ramps.error[a:b])
        for a, b in pairwise(ramps.bounds)
    ]
    if all(flash.flash_type is None for flash in found):
        raise InputError(
            f"no flash in LIER{inputs.tdt} or LIPD{inputs.tdt} follows a reference sequence of LCIR, which has "
            f"types {', '.join(map(str, analysis.references))}; the revolution's is {analysis.expected_type}"
        )

    is_closed = np.array([state is True for state in ramps.closed()])
    each_flash = {
        **ramps.columns(),
        "itk_lit": pa.array([flash.itk_lit for flash in found], pa.int64()),
        # An open flash still gives the response, since its background takes the source away with it.
        "used": is_closed if is_closed.any() else ramps.outer | ~ramps.outer.any(),
        "flash_type": pa.array([flash.flash_type for flash in found], pa.int64()),
        "method": [analysis.method] * len(found),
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


def _columns(name: str, estimates: list[Estimate]) -> Columns:
    return {
        column: np.array([estimate[part] for estimate in estimates])
        for part, column in enumerate((name, f"{name}_err", f"n_{name}"))
    }


def _darks_alone(ramps: _Ramps) -> Columns:
    """The columns of `lws_flashes`, without responses."""
    unlit = flashes.unlit_status(ramps.status, ramps.current)
    settings = ramps.inputs.settings(DarksSettings)
    found = []
    for start, stop in pairwise(ramps.bounds):
        runs = edges(changes(ramps.status[start:stop]))
        # A lone unlit run may be the one after the illuminators, which still remembers them.
        first = slice(start, start + (runs[1] if len(runs) > 2 and ramps.status[start] == unlit else 0))
        limit = np.full(N_DETECTORS, settings.clip_sigmas)
        found.append(flashes.clipped_mean(ramps.current[first], ramps.error[first], limit, settings.robust_clipping))
    each_flash = ramps.columns() | dict.fromkeys(("itk_lit", "flash_type", "method"))
    each_detector = _columns("dark", found) | dict.fromkeys(("response", "response_err", "n_response"))
    return long(each_flash | {"used": np.zeros(len(found), bool)}, each_detector)


def darks(inputs: Inputs) -> Outputs:
    """For a set that lacks LCIR: the dark signal needs no reference flash."""
    return {"lws_flashes": _darks_alone(_ramps_of_chain(inputs))}


def darks_of_lipd(inputs: Inputs) -> Outputs:
    """Likewise from LIPD, for an observation whose science starts from a finished product, or is not at hand."""
    columns = illuminator_ramps(inputs)
    science = np.zeros(0, np.int64)
    for table, key in (("raw_lsan", "lsanitk"), ("raw_lspd", "gpsctkey")):
        if inputs.has(table):
            science = np.unique(ints(inputs.table(table, [key]), key))
    return {"lws_ipd": columns, "lws_flashes": _darks_alone(_Ramps(inputs, conform(IPD, columns), science))}
