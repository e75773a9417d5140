"""An observation's frames in the plain input's terms: from CAMF, or from the archive's tables by a mapping."""

import re
from dataclasses import replace
from typing import NamedTuple

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from isodb.algorithms.arrays import Floats
from isodb.engine.step import Inputs, file_name
from isodb.errors import InputError
from isodb.files.tables import from_arrow
from isodb.pipeline.cam import ARCHIVE_FRAMES, COMPANIONS
from isodb.pipeline.cam.columns import calibration, images_of
from isodb.pipeline.cam.settings import FramesSettings
from isodb.schema.cam.instrument import DETECTORS, LENSES, MODES, PIXELS, SIDE
from isodb.schema.cam.tables import PLAIN_INPUT
from isodb.store import sql
from isodb.store.tables import arrow_schema

_ARRAYS = ("image", "reset")
_SCALARS = [column for column in PLAIN_INPUT.columns if column.name not in _ARRAYS]
ON_SKY = (pl.col("mode") == "OBS") & pl.col("usable")
_SKY_ONLY = ("filter", "pfov", "ra", "dec", "roll")
_IS_CVF = pl.col("filter").str.contains("CVF")


def _among(name: str, choices: tuple[object, ...]) -> tuple[str, pl.Expr, str]:
    return name, pl.col(name).is_in(choices), "one of " + ", ".join(map(str, choices))


# Each catches a code that was given in place of its meaning.
_RULES = (
    _among("detector", DETECTORS),
    _among("mode", MODES),
    _among("lens", LENSES),
    _among("gain", (1.0, 2.0, 4.0)),
    ("pfov", ~ON_SKY | pl.col("pfov").is_in((1.5, 3.0, 6.0, 12.0)), "one of 1.5, 3, 6, 12"),
    ("integration_time", pl.col("integration_time") > 0, "above 0"),
    ("accumulated", pl.col("accumulated") >= 1, "1 or more"),
    ("beam", pl.col("beam") >= 0, "0 or more"),
    ("dec", pl.col("dec").abs() <= 90, "between -90 and 90"),
    ("wavelength", ~ON_SKY | pl.col("wavelength").is_between(2, 19), "between 2 and 19 um"),
    ("wavelength", ~(ON_SKY & _IS_CVF) | pl.col("wavelength").is_not_null(), "given for a CVF"),
    *((name, ~ON_SKY | pl.col(name).is_not_null(), "given for a frame on the sky") for name in _SKY_ONLY),
)


class Plain(NamedTuple):
    """In the order of time."""

    frames: pl.DataFrame  # the columns of `raw_camf` that hold one value
    image: Floats
    reset: Floats | None


def _what_is_needed(inputs: Inputs) -> str:
    files = (name for name in (*ARCHIVE_FRAMES, *COMPANIONS) if inputs.has(name))
    has = "; ".join(f"{name} has {', '.join(inputs.table(name).column_names)}" for name in files)
    needed, optional = (
        ", ".join(column.name for column in PLAIN_INPUT.columns if column.optional == flag) for flag in (False, True)
    )
    return f"It must give {needed}, and may give {optional}. {has}"


def _mapped(inputs: Inputs, query: str) -> pa.Table:
    """The query sees this observation's tables and header cards, and no file."""
    named = set(re.findall(r"\w+", query.lower()))
    with sql.connect() as connection:
        tables = {
            name: inputs.table(name) for name in (*ARCHIVE_FRAMES, *COMPANIONS) if name in named and inputs.has(name)
        }
        headers = (name.replace("raw_", "headers_") for name in (*ARCHIVE_FRAMES, *COMPANIONS))
        if "headers" in named:
            tables["headers"] = pa.concat_tables(inputs.table(name) for name in headers if inputs.has(name))
        for name, table in tables.items():
            connection.register(name, table.append_column("tdt", pa.repeat(inputs.tdt, len(table))))
        connection.execute("SET enable_external_access = false; SET lock_configuration = true")
        try:
            if [statement.type.name for statement in connection.extract_statements(query)] != ["SELECT"]:
                raise InputError("cam_frames.mapping must be one SELECT statement")
            answer: pa.Table = connection.sql(query).to_arrow_table()
        except duckdb.Error as error:
            cause = str(error).partition("\n")[0]
            raise InputError(f"cam_frames.mapping fails: {cause} {_what_is_needed(inputs)}") from error
    table = answer.rename_columns([name.lower() for name in answer.column_names])
    if missing := [c.name for c in PLAIN_INPUT.columns if not c.optional and c.name not in table.column_names]:
        raise InputError(f"cam_frames.mapping gives no {', '.join(missing)}. {_what_is_needed(inputs)}")
    if unknown := [name for name in table.column_names if name not in (*PLAIN_INPUT.names, "tdt")]:
        raise InputError(f"cam_frames.mapping gives {', '.join(unknown)}, which the plain input does not have")
    return table


def _array(table: pa.Table, name: str, sizes: tuple[int, ...]) -> Floats:
    kind = table[name].type
    is_list = pa.types.is_list(kind) or pa.types.is_fixed_size_list(kind)
    found = set(pc.list_value_length(table[name]).unique().to_pylist()) if is_list else {1}
    if len(found) > 1 or not found <= set(sizes):
        given = " or ".join(sorted(str(size or 0) for size in found))
        raise InputError(f"{name} has {given} values per frame, not {' or '.join(map(str, sizes))}")
    values = images_of(table, name, np.float32)
    values[np.isinf(values)] = np.nan
    return values


def _frames(table: pa.Table) -> pl.DataFrame:
    given = from_arrow(table.select([column.name for column in _SCALARS if column.name in table.column_names]))
    values = {c.name: given.values(replace(c, optional=c.optional or c.name in _SKY_ONLY)) for c in _SCALARS}
    schema = pa.schema([arrow_schema(PLAIN_INPUT).field(name) for name in values])
    frames = pl.DataFrame(pa.table(values, schema)).with_columns(
        pl.col("detector", "filter").str.to_uppercase(),
        pl.col("mode").str.to_uppercase().fill_null("OBS"),
        pl.col("lens").str.to_lowercase(),
        pl.col("usable").fill_null(True),
        pl.col("beam").fill_null(0),
        pl.col("integration_time", "wavelength", "polariser").round(5),  # undoes four-byte floats
    )
    for name, holds, wanted in _RULES:
        broken = frames.with_row_index("row").filter(~holds)
        if len(broken):
            found = "empty" if broken[name][0] is None else repr(broken[name][0])
            raise InputError(f"row {broken['row'][0] + 1}: {name} is {found}; it must be {wanted}")
    return frames


def _check_times(frames: pl.DataFrame) -> None:
    """A frame that begins before the last has ended has a time, or an integration time, in the wrong unit."""
    room = frames.select(
        "time", "integration_time", "accumulated", gap=pl.col("time").shift(-1) - pl.col("time")
    ).filter(pl.col("gap") < 0.5 * pl.col("integration_time") * pl.col("accumulated"))
    if len(room):
        time, each, number, gap = room.row(0)
        raise InputError(
            f"the frame at time {time:g} integrates for {each * number:g} s, but the next begins {gap:g} s later"
        )


def _with_wavelengths(frames: pl.DataFrame, inputs: Inputs) -> pl.DataFrame:
    middle = (pl.col("wavelength_start") + pl.col("wavelength_end")) / 2
    known = calibration(inputs, "cam_filters").select(
        pl.col("filter").str.to_uppercase(), usual=pl.coalesce("wavelength", middle)
    )
    frames = frames.join(known, "filter", "left", maintain_order="left")
    frames = frames.with_columns(wavelength=pl.coalesce("wavelength", "usual"))
    if len(unknown := frames.filter(ON_SKY & pl.col("wavelength").is_null())):
        raise InputError(
            f"filter {unknown['filter'][0]!r} is not in cal_cam_filters, and its frames give no wavelength"
        )
    return frames.drop("usual")


def read(inputs: Inputs) -> Plain:
    """An observation's frames: from the plain input, or from the archive's tables through the set's mapping."""
    query = inputs.settings(FramesSettings).mapping.strip()
    present = [name for name in ARCHIVE_FRAMES if inputs.has(name)]
    if inputs.has("raw_camf"):
        table = inputs.table("raw_camf")
        source = file_name("raw_camf", inputs.tdt)
    elif not present:
        raise InputError("its file of frames has no records")
    elif not query:
        raise InputError(
            f"the columns of {file_name(present[0], inputs.tdt)} are not published: name them with a SELECT in the "
            f"parameter cam_frames.mapping. {_what_is_needed(inputs)}"
        )
    else:
        table = _mapped(inputs, query)
        source = "the result of cam_frames.mapping"
    try:
        if not len(table):
            raise InputError("has no frames")
        frames = _with_wavelengths(_frames(table), inputs)
        order = np.argsort(frames["time"].to_numpy(), kind="stable")
        _check_times(frames[order])
        table = table.select([name for name in _ARRAYS if name in table.column_names])
        table = table if (np.diff(order) == 1).all() else table.take(order)
        reset = _array(table, "reset", (PIXELS, PIXELS + SIDE)) if "reset" in table.column_names else None
        if reset is not None and reset.shape[1] != PIXELS and (frames["detector"] != "SW").any():
            raise InputError("reset has 33 values to a line, which only SW frames can have")
        return Plain(frames[order], _array(table, "image", (PIXELS,)), reset)
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
