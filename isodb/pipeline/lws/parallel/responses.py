"""The response at any time of a half revolution, from the flashes of prime observations (section 4.5.1)."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from isodb.algorithms.arrays import Floats
from isodb.algorithms.lws.responses import Trend, fit_trend, mean_trend
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.pipeline.lws.columns import N_DETECTORS, wide, wide_flags
from isodb.pipeline.lws.groups import drift_lines
from isodb.pipeline.lws.parallel.settings import MissionResponseSettings, ParallelSettings
from isodb.schema.lws.instrument import DETECTORS, REVOLUTION_HOURS
from isodb.schema.lws.parallel import RESPONSE_LINES

Flashes = list[tuple[Mapping[str, Any], pa.Table]]
_COLUMNS = ("itk_lit", "response", "response_err", "used")


def _half(phase: float, inputs: Inputs) -> int:
    return 1 if phase < inputs.settings(MissionResponseSettings).handover else 2


def _trends(observations: Flashes) -> list[Trend]:
    """Each detector's line against the hours since the start of the revolution."""
    parts = [np.empty((3, 0, N_DETECTORS))]
    for facts, flashes in observations:
        seconds = (facts["itk_zero_utc"] - facts["start_utc"]).total_seconds() + wide(flashes, "itk_lit") * facts[
            "itk_seconds"
        ]
        response = np.where(wide_flags(flashes, "used"), wide(flashes, "response"), np.nan)
        parts.append(
            np.array(
                [facts["orbit_phase"] * REVOLUTION_HOURS + seconds / 3600, response, wide(flashes, "response_err")]
            )
        )
    return [fit_trend(*own[:, (own > 0).all(axis=0)]) for own in np.concatenate(parts, axis=1).transpose(2, 0, 1)]


def of_mission(inputs: Inputs) -> Outputs:
    """From all observations' flashes to `lws_response_lines`: the mean course through each half revolution."""
    halves: dict[tuple[int, int], Flashes] = defaultdict(list)
    for facts, flashes in inputs.others("lws_flashes", _COLUMNS):
        halves[_half(facts["orbit_phase"], inputs), facts["revolution"]].append((facts, flashes))
    trends = {key: _trends(observations) for key, observations in halves.items()}
    rows = [
        (half, name, mean.centre / REVOLUTION_HOURS, *mean[1:])
        for half in (1, 2)
        for number, name in enumerate(DETECTORS)
        if (mean := mean_trend([own[number] for key, own in trends.items() if key[0] == half])).n
    ]
    return {RESPONSE_LINES.name: {name: [row[n] for row in rows] for n, name in enumerate(RESPONSE_LINES.names)}}


def _listed(row: Mapping[str, Any]) -> Trend:
    errors = (row.get(name) or 0.0 for name in ("response_err", "slope_per_hour_err"))
    return Trend(
        row["orbit_phase"] * REVOLUTION_HOURS, row["response"], next(errors), row["slope_per_hour"], next(errors), 1
    )


def at(inputs: Inputs, hours: Floats) -> tuple[Floats, Floats, list[str]]:
    """The response and its error by sample and detector, and where each detector's comes from."""
    if inputs.settings(ParallelSettings).response == "table":
        trends = [_listed(row) for row in drift_lines(inputs)]
        origins = ["table"] * N_DETECTORS
    else:
        near = inputs.others("lws_flashes", _COLUMNS)
        trends = _trends(near)
        origins = ["half revolution"] * N_DETECTORS
        half = _half(inputs.facts["orbit_phase"], inputs)
        means = {
            row["detector"]: _listed(row)
            for _, table in inputs.others(RESPONSE_LINES.name)
            for row in table.to_pylist()
            if row["half"] == half
        }
        # One observation's flashes are too close in time to give a slope for hours around.
        for number, name in enumerate(DETECTORS) if len(near) < 2 else ():
            own = trends[number]
            mean = means.get(name, Trend())
            trends[number] = own._replace(slope=mean.slope, slope_err=mean.slope_err) if own.n else mean
            origins[number] = "mission slope" if own.n else "mission"
    response, error = np.transpose([trend.at(hours) for trend in trends], (1, 2, 0))
    if not (response > 0).any():
        raise InputError(
            "no prime LWS observation in its half of any revolution has flashes that give a response; ingest some, "
            "or import lws_drift and set lws_parallel.response to table"
        )
    return np.where(response > 0, response, np.nan), error, origins
