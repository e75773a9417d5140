"""The dark signal and the response that each illuminator flash measures (section 4.4.1.2)."""

from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from isodb.algorithms.arrays import Bools, Floats, Ints, changes, edges, edges_of, numbered, owners, spread, sums
from isodb.algorithms.lws import flashes
from isodb.algorithms.lws.flashes import Estimate, Reference
from isodb.algorithms.statistics import run_means
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.pipeline.lws.columns import (
    N_DETECTORS,
    UNKNOWN,
    clock,
    each_ramp,
    floats,
    ints,
    labels,
    long,
    nullable,
    ramp_edges,
    shared,
    valid_currents,
    wide,
)
from isodb.pipeline.lws.modes import FP_AOTS, GRATING_AOTS
from isodb.pipeline.lws.settings import DarksSettings, FlashesSettings, FlashRamps
from isodb.pipeline.lws.spd_import import illuminator_ramps
from isodb.schema.lws.instrument import GLITCH, ITK_PER_SECOND, WHEEL_OPEN
from isodb.schema.lws.tables import IPD
from isodb.schema.values import Columns
from isodb.store.tables import conform

_SHORTEST_OBSERVATION = 20.0  # s between two flashes, where no science ramps show what lay between
_TEMPERATURES = ("detector_temperature", "structure_temperature")


class _Flashes(NamedTuple):
    """The analysis of flashes that were commanded alike. Estimates are by flash and detector."""

    middle: float  # time keys from a flash's start to the middle of its lit ramps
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

    def of(self, itk: Ints, status: Ints, current: Floats, error: Floats) -> _Flashes:
        """`itk` counts from the flashes' starts. Currents are by ramp, flash and detector."""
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
            expected = np.where(matched[:, None], reference.current[rows], np.nan)[:, None]
            ratios = (current - dark.value) / expected
            ratio_errors = error / np.abs(expected)

        settings = np.unique(status[matched])
        each = flashes.clipped_means(ratios, ratio_errors, status == settings[:, None], self.sigmas, self.robust)
        illuminators = dict(zip(settings.tolist(), each, strict=True))
        if self.method == "olp10" and illuminators:
            response = flashes.weighted_response(list(illuminators.values()))
        else:
            response = flashes.clipped_mean(ratios[matched], ratio_errors[matched], self.sigmas, self.robust)
        middle = itk[matched][[0, -1]].mean() if matched.any() else np.nan
        return _Flashes(middle, flash_type, dark, response, illuminators)


class _Ramps:
    """The illuminator ramps of a batch, cut into flashes.

    `science` holds the times of its other ramps on the batch's clock, and `observations` are edges among the ramps.
    """

    def __init__(self, inputs: Inputs, table: pa.Table, observations: Ints, science: Ints) -> None:
        self.inputs = inputs
        self.table = table
        self.itk = shared(table, "itk")
        self.status = shared(table, "illuminator_status")
        self.current = valid_currents(table)
        self.error = wide(table, "photocurrent_err")
        settings, time = inputs.settings(FlashRamps), clock(self.itk, observations)
        glitched = (ints(table, "status") & GLITCH > 0).reshape(self.current.shape)
        self.current[flashes.recovering(time, glitched, settings.recovery_ramps, observations)] = np.nan
        pause = settings.pause if len(science) else min(settings.pause, _SHORTEST_OBSERVATION)
        self.bounds = flashes.split_flashes(time, science, pause * ITK_PER_SECOND, observations)
        self.observations = self.bounds.searchsorted(observations)  # edges among the flashes
        self._start, self._end = time[self.bounds[:-1]], time[self.bounds[1:] - 1]
        self._science = science

    @property
    def outer(self) -> Bools:
        """Which flashes come before or after all science."""
        if not len(self._science):
            return np.isin(self._start, self._start[[0, -1]])
        science = (
            ramp_edges(self.inputs, "lws_spd") if "lws_spd" in self.inputs.names else np.array([0, len(self._science)])
        )
        first, last = (spread(self._science[own], self.observations) for own in (science[:-1], science[1:] - 1))
        return (self._end < first) | (self._start > last)

    def closed(self) -> tuple[Bools, Bools]:
        """Whether the wheel shut out the source, and whether that is known.

        Its place in the housekeeping is not published, but LIAC has it.
        """
        (scheme,) = self.inputs.calibration("lws_flash_scheme").to_pylist()
        aot = self.inputs.facts["aot"]
        closed = (aot in FP_AOTS) | (self.outer & scheme["closed"] & (aot in GRATING_AOTS))
        is_known = closed.copy()
        if self.inputs.has("raw_liac"):
            summary, files = self.inputs.table("raw_liac"), edges_of(self.inputs.lengths("raw_liac"))
            start, end = (clock(ints(summary, name), files) for name in ("liaciks", "liacike"))
            flash, record = np.nonzero((start <= self._end[:, None]) & (end >= self._start[:, None]))
            closed[flash], is_known[flash] = ints(summary, "liacwhap")[record] != WHEEL_OPEN, True
        return closed, is_known

    def any_of_observation(self, is_set: Bools) -> Bools:
        """For each flash: whether a flag is true for any of its observation's."""
        return spread(sums(is_set, self.observations) > 0, self.observations)

    def alike(self) -> list[Ints]:
        """The flashes, in groups whose ramps have the same statuses at the same times from their start."""
        elapsed = self.itk - spread(self.itk[self.bounds[:-1]], self.bounds)
        pattern = np.column_stack([elapsed, self.status])
        groups = defaultdict(list)
        for flash, (start, stop) in enumerate(pairwise(self.bounds.tolist())):
            groups[pattern[start:stop].tobytes()].append(flash)
        return list(map(np.array, groups.values()))

    def columns(self) -> Columns:
        """Those of `lws_flashes` that need no reference flash, with a value for each flash."""
        closed, is_known = self.closed()
        return {
            "tdt": owners(self.observations),
            "flash": numbered(np.ones(len(closed), bool), self.observations),
            "itk": self.itk[self.bounds[:-1]],
            "itk_end": self.itk[self.bounds[1:] - 1],
            "closed": pa.array(closed, mask=~is_known),
            **{name: run_means(each_ramp(self.table, name), self.bounds)[0] for name in _TEMPERATURES},
        }


def _ramps_of_chain(inputs: Inputs) -> _Ramps:
    science = clock(shared(inputs.table("lws_spd", ["itk"]), "itk"), ramp_edges(inputs, "lws_spd"))
    return _Ramps(inputs, inputs.table("lws_ipd"), ramp_edges(inputs, "lws_ipd"), science)


def analyse(inputs: Inputs) -> Outputs:
    """From the illuminator ramps to each flash's dark (A) and response, and each illuminator's own response."""
    ramps = _ramps_of_chain(inputs)
    analysis = _Analysis(inputs)
    each_flash = ramps.columns()
    groups, found = ramps.alike(), []
    for group in groups:
        own = np.arange(*ramps.bounds[group[0] :][:2])
        rows = own[:, None] - own[0] + ramps.bounds[group]
        found.append(
            analysis.of(ramps.itk[own] - ramps.itk[own[0]], ramps.status[own], ramps.current[rows], ramps.error[rows])
        )
    order, sizes = np.argsort(np.concatenate(groups)), list(map(len, groups))
    flash_type = np.repeat([UNKNOWN if own.flash_type is None else own.flash_type for own in found], sizes)[order]
    if not ramps.any_of_observation(flash_type != UNKNOWN).all():
        raise InputError(
            f"no flash in LIER{inputs.tdt} or LIPD{inputs.tdt} follows a reference sequence of LCIR, which has "
            f"types {', '.join(map(str, analysis.references))}; the revolution's is {analysis.expected_type}"
        )

    is_closed, _ = ramps.closed()
    lit = each_flash["itk"] + np.repeat([own.middle for own in found], sizes)[order]
    each_flash |= {
        "itk_lit": pa.array(np.nan_to_num(lit).astype(np.int64), mask=np.isnan(lit)),
        # An open flash still gives the response, since its background takes the source away with it.
        "used": np.where(
            ramps.any_of_observation(is_closed), is_closed, ramps.outer | ~ramps.any_of_observation(ramps.outer)
        ),
        "flash_type": nullable(flash_type),
        "method": labels(np.zeros(len(order), int), (analysis.method,)),
    }
    estimates = _columns("dark", [own.dark for own in found], order) | _columns(
        "response", [own.response for own in found], order
    )
    settings = [(group, *item) for group, own in zip(groups, found, strict=True) for item in own.illuminators.items()]
    flash = np.concatenate([order[:0], *(group for group, _, _ in settings)])
    status = np.repeat([setting for _, setting, _ in settings], [len(group) for group, _, _ in settings]).astype(int)
    order = np.argsort(flash, kind="stable")
    each_setting = {name: each_flash[name][flash[order]] for name in ("tdt", "flash")}
    return {
        "lws_flashes": long(each_flash, estimates),
        "lws_illuminators": long(
            each_setting | {"illuminator_status": status[order]},
            _columns("response", [estimate for _, _, estimate in settings], order),
        ),
    }


def _columns(name: str, estimates: list[Estimate], order: Ints | slice) -> Columns:
    """From estimates by detector, or by flash and detector, with the flashes in this order."""
    return {
        column: np.vstack([np.zeros((0, N_DETECTORS), int), *(estimate[part] for estimate in estimates)])[order]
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
    each_detector = _columns("dark", found, slice(None)) | dict.fromkeys(("response", "response_err", "n_response"))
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
    table = conform(IPD, columns)
    ramps = _Ramps(inputs, table, np.array([0, len(table) // N_DETECTORS]), science)
    return {"lws_ipd": columns, "lws_flashes": _darks_alone(ramps)}
