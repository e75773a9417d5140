"""Refusing a mask that can match none of its observation's data."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from isodb.caldb.library import CalSet
from isodb.engine.planner import Planner
from isodb.engine.subjects import Subjects
from isodb.errors import InputError
from isodb.pipeline import STEPS
from isodb.queries.running import select_observations
from isodb.schema.calibration import DETECTORS, MASKED_INSTRUMENTS
from isodb.schema.loans import LOANS
from isodb.schema.values import Row
from isodb.store.catalogue import Catalogue
from isodb.store.parquet import Location, ResultReader, locations
from isodb.store.sql import is_among, literal

Points = dict[str, np.ndarray]  # the columns of one table, under the names that masks give them

_COLUMNS = {
    "itk": re.compile(r"itk(_end)?|gpsc?tkey|(lsan|swaa)itk|liacik[se]"),
    "detector": re.compile(r"detector|swaadetn"),
    "wavelength": re.compile(r"wavelength|swaawave"),
    "frame": re.compile(r"frame|record"),
}
_LONGEST_RECORD = 2 * 16384  # time keys. A ramp or a record of LWS or ISOPHOT lasts beyond its own key
_MASKED_TABLES = {
    table for step in STEPS.values() if MASKED_INSTRUMENTS.keys() & step.calibrations for table in step.outputs
}


def _ranges(mask: Row) -> dict[str, tuple[float, float]]:
    ends = {name: (mask.get(f"{name}_start"), mask.get(f"{name}_end")) for name in ("itk", "wavelength")}
    ends["frame"] = mask.get("first_frame"), mask.get("last_frame")
    return {
        name: (-np.inf if first is None else first, np.inf if last is None else last)
        for name, (first, last) in ends.items()
        if (first, last) != (None, None)
    }


def _points(reader: ResultReader, location: Location, names: list[str]) -> list[Points]:
    """Those of a stored table, once for each of its columns of time: a flash has a start and an end."""
    roles = {name: role for name in names for role, pattern in _COLUMNS.items() if pattern.fullmatch(name)}
    table = reader.read(location, list(roles))
    columns = [
        (role, (table[name].cast(pa.string()) if role == "detector" else table[name]).to_numpy())
        for name, role in roles.items()
        if not pa.types.is_nested(table[name].type)
    ]
    times = [dict(columns) | {role: values} for role, values in columns if role == "itk"]
    return times or [dict(columns)] * bool(columns)


def _hits(mask: Row, points: Points, instrument: str) -> bool:
    """SWS's masks take single points. The others take the ramps that they touch, which only the steps know."""
    found = np.ones(len(next(iter(points.values()))), bool)
    if mask.get("detector") and "detector" in points:
        name, _, number = mask["detector"].partition("-")
        found &= points["detector"] == (number if instrument == "SWS" else name)
    for name, (first, last) in _ranges(mask).items():
        if name not in points:
            continue
        values = points[name]
        if instrument == "SWS":
            found &= (values >= first) & (values <= last)
        else:
            found &= (np.nanmin(values) <= last) and (first <= np.nanmax(values) + _LONGEST_RECORD * (name == "itk"))
    return bool(found.any())


def _miss(mask: Row, tables: list[Points], instrument: str) -> str | None:
    """Why a mask takes nothing of one instrument's data; None if it may take something."""
    named = {*_ranges(mask), *(["detector"] if mask.get("detector") else [])}
    if "itk" in named and not any("itk" in points for points in tables):
        return "its data have no time keys"
    complete = [points for points in tables if named <= points.keys()]
    judged = complete or [points for points in tables if points.keys() & named - {"detector"}]
    if not (named and judged) or any(_hits(mask, points, instrument) for points in judged):
        return None
    spans = [
        f"{name} runs from {min(own):.10g} to {max(own):.10g}"
        for name in _ranges(mask)
        if (own := [end(points[name]) for points in judged if name in points for end in (np.nanmin, np.nanmax)])
    ]
    return "; ".join([f"no point has that {' and '.join(sorted(named))}", *spans])


def _instruments(kind: str, mask: Row) -> list[str]:
    return [name for name in MASKED_INSTRUMENTS[kind] if mask.get("detector") in (None, *DETECTORS[name])]


def check(catalogue: Catalogue, cal_set: str, kind: str, masks: Sequence[Row]) -> None:
    """Raise InputError for a mask that matches nothing. One whose observation is not yet ingested passes."""
    among = is_among("tdt", {mask["tdt"] for mask in masks})
    results: dict[str, list[Row]] = defaultdict(list)
    for result in catalogue.rows(
        f"""WITH own AS (SELECT tdt, instrument, unnest(result_ids) AS result_id FROM catalogue.files WHERE live
                         UNION ALL SELECT tdt, instrument, result_id FROM catalogue.set_results
                         WHERE cal_set = ? AND NOT outdated AND {is_among("table_name", _MASKED_TABLES)})
            SELECT own.*, json_extract_string(layout, '$[*][0]') AS names
            FROM (FROM own WHERE instrument NOTNULL AND {among}) own
            JOIN catalogue.results USING (result_id) JOIN catalogue.data_files USING (path)""",
        [cal_set],
    ):
        results[result["tdt"]].append(result)
    reader = ResultReader(catalogue.data_files())
    places = locations(catalogue, [result["result_id"] for own in results.values() for result in own])
    by_tdt: dict[str, list[Row]] = defaultdict(list)
    for mask in masks:
        by_tdt[mask["tdt"]].append(mask)
    for tdt, own in sorted(results.items()):
        tables: dict[str, list[Points]] = {result["instrument"]: [] for result in own}
        for result in own:
            place = places[result["result_id"]]
            tables[result["instrument"]] += _points(
                reader, place, result["names"] + list(LOANS[place.loan].columns if place.loan else ())
            )
        for mask in by_tdt[tdt]:
            causes = [_miss(mask, tables[name], name) for name in _instruments(kind, mask) if name in tables]
            if None not in causes:
                scope = ", ".join(f"{name} {value}" for name, value in mask.items() if value is not None)
                hint = ", which takes frames and pixels" * ("CAM" in tables)
                cause = causes[0] if causes else f"the observation is of {' and '.join(sorted(tables))}{hint}"
                raise InputError(f"the mask ({scope}) can match nothing: {cause}")


def check_level(cal_set: CalSet, kind: str, mask: Row) -> None:
    """Raise InputError if the set starts the observation from a product that has nothing for the mask to name."""
    catalogue = cal_set.library.catalogue
    observations = select_observations(catalogue, f"tdt = {literal(mask['tdt'])}")
    planner = Planner(Subjects(catalogue, [mask["tdt"]]), cal_set)
    plans = [planner.until(own, len(STEPS)) for own in observations if own["instrument"] in _instruments(kind, mask)]
    steps = [task.step for plan in plans for task in plan.tasks if kind in task.calibrations]
    is_averaged = any("sws_spectra" in STEPS[step].outputs for step in steps)
    if any(plan.failure for plan in plans) or (steps and not (is_averaged and mask.get("detector"))):
        return
    raise InputError(
        f"the mask can match nothing: in set {cal_set.name!r}, {mask['tdt']} starts from a finished product that has "
        f"no single read-outs or detectors; {'give --wavelengths' if is_averaged else 'start it from a lower level'}"
    )
