"""The response and drift of each group, and the dark of each scan (sections 4.4.1 and 4.4.2)."""

from typing import NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa

from isodb.algorithms.arrays import (
    Bools,
    Floats,
    Ints,
    changes,
    divide,
    edges,
    numbered,
    owners,
    spread,
    starts_of,
    sums,
)
from isodb.algorithms.lws import drift
from isodb.algorithms.lws.groups import (
    Bracket,
    bracket,
    doubt_flashes,
    is_too_high,
    new_lines,
    new_settings,
    takes_fixed_dark,
)
from isodb.algorithms.statistics import Mean, run_means, run_statistics
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.pipeline.lws.columns import (
    N_DETECTORS,
    clock,
    corrected_spd,
    each_ramp,
    floats,
    grating_steps,
    is_resting,
    long,
    mode_rows,
    nullable,
    numbers_of,
    ramp_edges,
    shared,
    valid_currents,
    wide,
    wide_flags,
)
from isodb.pipeline.lws.modes import GRATING_AOTS, TRACKING
from isodb.pipeline.lws.settings import GroupsSettings
from isodb.schema.lws.instrument import DETECTORS, ITK_PER_SECOND, MODES, REVOLUTION_HOURS
from isodb.schema.values import Row

_POSITION = ("raster_point", "raster_line", "line")
_COUNTERS = ("itk", "scan", "direction", *_POSITION)
_MECHANISM = ("grating_commanded", "grating_position", "fp_position")
_REPEATED = ("L01", "L03")  # whose scans give a drift
_LARGEST_DRIFT = 0.5  # from a group's middle to its end; a fit beyond this has followed noise


class _Layout(NamedTuple):
    """Where observations, groups and scans begin and end among the ramps."""

    itk: Ints
    observations: Ints
    groups: Ints
    scans: Ints

    @property
    def owner(self) -> Ints:
        """The observation of each group."""
        return owners(self.groups.searchsorted(self.observations))

    @property
    def scans_of_groups(self) -> Ints:
        return np.searchsorted(self.scans, self.groups)

    def middle(self, bounds: Ints) -> Ints:
        return (self.itk[bounds[:-1]] + self.itk[bounds[1:] - 1]) // 2

    def span(self, bounds: Ints) -> dict[str, Ints]:
        return {"itk_start": self.itk[bounds[:-1]], "itk_end": self.itk[bounds[1:] - 1]}


def summarise(inputs: Inputs) -> Outputs:
    """From photocurrents and flashes to `lws_groups`, with response and drift, and `lws_scans`, with darks."""
    grating = inputs.facts["aot"] in GRATING_AOTS
    columns = ["mode", "photocurrent", "valid", *_MECHANISM, *_COUNTERS]
    spd, observations = mode_rows(inputs, corrected_spd(inputs, columns), grating)
    if not np.diff(observations).all():
        needed = "grating data, but there is no LGER" if grating else "Fabry-Perot data, but there is no LSER or LLER"
        raise InputError(f"an {inputs.facts['aot']} needs {needed}{inputs.tdt}")
    ramps = {name: shared(spd, name) for name in _COUNTERS}
    ramps["step"] = grating_steps(spd, observations) if grating else shared(spd, "fp_position")
    settings = None if grating else new_settings(each_ramp(spd, "grating_position")) | _new_etalons(spd)
    layout = _divide(inputs, ramps, observations, settings)
    of_groups = layout.groups.searchsorted(observations)
    reference = layout.middle(layout.groups)
    current = valid_currents(spd)
    mean_current, n_valid = run_means(current, layout.scans)

    darks = _around(inputs, layout, "dark", "closed", "itk")
    responses = _around(inputs, layout, "response", "used", "itk_lit")
    has_ramps = sums(n_valid, layout.scans.searchsorted(observations)).any(axis=1)
    if (
        has_ramps & ~sums(np.isfinite(responses.before), of_groups).any(axis=1)
    ).any():  # an observation masked as a whole is no failure
        raise InputError(f"no flash in LIER{inputs.tdt} or LIPD{inputs.tdt} has enough valid ramps to give a response")
    measured = (darks.before + darks.after) / 2
    fixed, fixed_error = (floats(inputs.calibration("lcdk"), name) for name in ("dark", "dark_err"))
    choice = inputs.settings(GroupsSettings).dark
    choice = "fixed" if choice in ("auto", "olp10") and not grating else choice
    # The dark may have changed at any time between flashes that disagree.
    unexplained = (darks.after - darks.before) ** 2 / 2 - (2 * darks.error) ** 2
    dark_error = np.sqrt(darks.error**2 / (1 + darks.enclosed) + np.fmax(unexplained, 0) / 6)
    if choice == "measured" and not sums(np.isfinite(measured), of_groups).any(axis=1).all():
        raise InputError("no flash is known to be closed, so there is no measured dark; set lws_groups.dark to auto")

    def by_scan(values: Floats) -> Floats:
        return spread(values, layout.scans_of_groups)

    if choice == "auto":
        level = Mean._make(own[layout.owner] for own in run_statistics(current, observations))
        is_useless = np.isnan(measured) | is_too_high(level, measured, dark_error, fixed)
        use_fixed = spread(is_useless, layout.scans_of_groups)
    elif choice == "olp10":
        use_fixed = takes_fixed_dark(mean_current, by_scan(measured), fixed)
    else:
        use_fixed = np.full(mean_current.shape, choice == "fixed")

    # One dark for the whole group here: a change of dark between scans would pass for a drift.
    steady_dark = np.where(np.isnan(measured) | (choice == "fixed"), fixed, measured)
    signal = current - spread(steady_dark, layout.groups)
    time = (layout.itk - spread(reference, layout.groups)) / ITK_PER_SECOND
    of_scans = drift.by_position(layout.groups, ramps["step"], time, signal)
    if inputs.settings(GroupsSettings).drift in ("positions", "none"):
        responses = doubt_flashes(responses, *_pooled(*of_scans, of_groups), ITK_PER_SECOND)
    rate, rate_error = _drift(inputs, layout, of_scans, mean_current, responses)
    # With a flash on one side only, the drift carries its response to the middle of the group.
    carried = np.where(responses.enclosed, 0, responses.time_before - reference[:, None]) / ITK_PER_SECOND
    factor = 1 + np.nan_to_num(rate * carried)
    response = responses.at(reference.astype(float)) / np.where(factor > 0, factor, np.nan)
    if inputs.facts["aot"] == "L03" and inputs.settings(GroupsSettings).drift == "half_revolution":
        # Section 6.16: the half revolution gives the gradient, and the observation's own flashes the level.
        elapsed = (reference[:, None] - (responses.time_before + responses.time_after) / 2) / ITK_PER_SECOND
        response = (responses.before + responses.after) / 2 * (1 + np.nan_to_num(rate) * elapsed)

    first = layout.groups[:-1]
    scan_first = layout.scans[:-1]
    numbers = numbered(np.ones(len(first), bool), of_groups)
    each_group = {
        "tdt": layout.owner,
        "group_number": numbers,
        **layout.span(layout.groups),
        "itk_reference": reference,
        **{name: nullable(ramps[name][first]) for name in _POSITION},
        "n_scans": np.diff(layout.scans_of_groups),
    }
    each_scan = {
        "tdt": spread(layout.owner, layout.scans_of_groups),
        "group_number": spread(numbers, layout.scans_of_groups),
        **layout.span(layout.scans),
        **{name: nullable(ramps[name][scan_first]) for name in ("scan", "direction")},
        "n_ramps": np.diff(layout.scans),
    }
    return {
        "lws_groups": long(
            each_group,
            {
                "response": response,
                "response_err": responses.error,
                "bracketed": responses.enclosed,
                "drift": rate,
                "drift_err": rate_error,
            },
        ),
        "lws_scans": long(
            each_scan,
            {
                "mean_photocurrent": mean_current,
                "n_valid": n_valid,
                "dark": np.where(use_fixed, fixed, by_scan(measured)),
                "dark_err": np.where(use_fixed, fixed_error, by_scan(dark_error)),
                "fixed_dark": use_fixed,
            },
        ),
    }


def _new_etalons(spd: pa.Table) -> Bools:
    return changes(numbers_of(spd, "mode", MODES)[::N_DETECTORS])


def _divide(inputs: Inputs, ramps: dict[str, Ints], observations: Ints, settings: Bools | None) -> _Layout:
    """`settings` marks where the grating takes a new one, in a Fabry-Perot observation."""
    flashes = clock(shared(inputs.table("lws_flashes", ["itk"]), "itk"), ramp_edges(inputs, "lws_flashes"))
    keys = [np.searchsorted(flashes, clock(ramps["itk"], observations)), ramps["line"]]
    if inputs.facts["attitude_type"] != TRACKING:  # tracking steps the raster counter without leaving the target
        keys += [ramps["raster_point"], ramps["raster_line"]]
    new_group = changes(*keys) | starts_of(observations) | (False if settings is None else settings)
    # Photometry counts each ramp as a scan; choosing a dark ramp by ramp would bias faint fluxes upwards.
    is_scanning = spread(~is_resting(ramps["step"], observations), observations)
    new_scan = new_group | (changes(ramps["scan"], ramps["direction"]) & is_scanning)
    if inputs.facts["aot"] != "L01":
        new_group |= new_lines(np.cumsum(new_scan), ramps["step"])
    return _Layout(ramps["itk"], observations, edges(new_group), edges(new_scan))


def _around(inputs: Inputs, layout: _Layout, name: str, condition: str, time: str) -> Bracket:
    """The flashes' measurements around the middle of each group."""
    flashes, observations = inputs.table("lws_flashes"), ramp_edges(inputs, "lws_flashes")
    value = np.where(wide_flags(flashes, condition), wide(flashes, name), np.nan)
    if name == "response":
        value = np.where(value > 0, value, np.nan)
    times = each_ramp(flashes, time)
    placed = clock(np.where(np.isnan(times), shared(flashes, "itk"), times).astype(np.int64), observations)
    next_flash = placed.searchsorted(
        clock(layout.middle(layout.groups), layout.groups.searchsorted(layout.observations))
    )
    own = observations[layout.owner], observations[layout.owner + 1]
    return bracket(times, value, wide(flashes, f"{name}_err"), next_flash, *own)


def drift_lines(inputs: Inputs) -> list[Row]:
    """Each detector's row of `cal_lws_drift`: the half revolution's own, or the mission's."""
    revolution = inputs.facts["revolution"]
    phase = inputs.facts["orbit_phase"]
    if phase is None:
        raise InputError(f"no header gives the orbital phase TREFPHA1; ingest LSPD{inputs.tdt} or LSAN{inputs.tdt}")
    table = pl.DataFrame(inputs.calibration("lws_drift"))
    table = table.filter(pl.col("revolution").fill_null(revolution) == revolution)
    # The revolution's own boost, where it was seen, also parts the mission's lines.
    starts = table.filter(pl.col("phase_start") > 0).sort("revolution")["phase_start"]
    if table.filter(revolution=revolution)["phase_start"].gt(0).any() and starts.n_unique() == 2:
        table = table.with_columns(phase_start=pl.when(pl.col("phase_start") > 0).then(starts[-1]).otherwise(0.0))
    half = table.filter(pl.col("phase_start") <= phase).filter(pl.col("phase_start") == pl.col("phase_start").max())
    lines = {row["detector"]: row for row in half.sort("revolution").iter_rows(named=True)}  # own rows come last
    if missing := [name for name in DETECTORS if name not in lines]:
        raise InputError(
            f"calibration lws_drift has no line for {missing[0]} in revolution {revolution} at phase {phase:.2f}"
        )
    return [lines[name] for name in DETECTORS]


def _tabulated_drift(inputs: Inputs) -> tuple[Floats, Floats]:
    """Each detector's relative drift (1/s) and its error."""
    lines = drift_lines(inputs)
    phase = inputs.facts["orbit_phase"]
    response, centre, slope, error = (
        np.array([line[column] for line in lines], float)
        for column in ("response", "orbit_phase", "slope_per_hour", "slope_per_hour_err")
    )
    scale = 3600 * (response + slope * (phase - centre) * REVOLUTION_HOURS)
    return slope / scale, error / scale


def _pooled(rate: Floats, error: Floats, observations: Ints) -> tuple[Floats, Floats]:
    """For each group: the mean drift of its observation's groups, and the error of that."""
    weight = np.nan_to_num(divide(np.isfinite(rate) * 1.0, error**2))
    total, moment = (spread(sums(own, observations), observations) for own in (weight, weight * np.nan_to_num(rate)))
    return divide(moment, total), divide(np.ones_like(total), np.sqrt(total))


def _drift(
    inputs: Inputs, layout: _Layout, of_scans: tuple[Floats, Floats], mean_current: Floats, responses: Bracket
) -> tuple[Floats, Floats]:
    """Relative drift (1/s) and its error, by group and detector; NaN where none is applied."""
    settings = inputs.settings(GroupsSettings)
    method = settings.drift
    reference = layout.middle(layout.groups)
    reach = (reference - layout.itk[layout.groups[:-1]])[:, None] / ITK_PER_SECOND
    rate = error = np.full(responses.before.shape, np.nan)
    if method == "flashes":
        scale = ITK_PER_SECOND / responses.at(reference.astype(float))
        rate = responses.slope * scale
        error = divide(np.sqrt(2) * responses.error, responses.time_after - responses.time_before) * scale
    elif method == "half_revolution":
        rate, error = np.stack([_tabulated_drift(one) for one in inputs.each()], axis=1)[:, layout.owner]
    elif method == "olp10" and inputs.facts["aot"] in _REPEATED:
        time = (layout.middle(layout.scans) - spread(reference, layout.scans_of_groups)) / ITK_PER_SECOND
        rate, error = drift.by_scan_mean(layout.scans_of_groups, time, mean_current, np.diff(layout.scans))
    elif method == "positions" and inputs.facts["aot"] in _REPEATED:
        rate, error = of_scans
        rate = np.where(error * reach <= settings.drift_tolerance, rate, np.nan)
    applied = np.abs(rate) * reach < _LARGEST_DRIFT
    return np.where(applied, rate, np.nan), np.where(applied, error, np.nan)
