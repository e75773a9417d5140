"""The one reader of users' tables. It tells the format by the content, and leaves astropy's own formats to astropy."""

import io
import re
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from isodb.errors import InputError
from isodb.files import delimited, text
from isodb.files.sources import Source, printable
from isodb.files.tables import UserTable, assemble, from_arrow, is_unit

SUFFIXES = (".csv", ".tsv", ".ecsv", ".parquet")

_BYTE_BY_BYTE = re.compile(r"(?i)Byte-by-byte Description of files?:?(.*)")
_MINUS_ZERO = re.compile(r"\s*-0+\s*")
_GUARD = r"^'('*(?:\s*[=+\-@]|[\t\r]))"  # in our CSV, an apostrophe keeps a spreadsheet from running a cell
_KEYWORD = re.compile(r"\s*([A-Za-z][\w-]*)\s*[=:]\s*'?([^'/]*)")


@contextmanager
def _reading(form: str) -> Iterator[None]:
    with warnings.catch_warnings(action="ignore"):
        try:
            yield
        except InputError:
            raise
        except Exception as error:  # astropy's parsers raise many kinds
            raise InputError(f"not a readable {form} table: {' '.join(str(error).split())[:300]}") from error


def _cells(column: Any) -> Any:
    """As an Arrow array, also where cells hold arrays, or the column times. What has no type there becomes text."""
    values = np.ma.asarray(getattr(column, "isot", column))
    if values.ndim == 1 and values.dtype.kind in "biufU":
        return pa.array(np.asarray(values.data), mask=np.ma.getmaskarray(values))
    cells = [cell.tolist() if hasattr(cell, "tolist") else cell for cell in values.tolist()]
    try:
        return pa.array(cells)
    except (pa.ArrowException, OverflowError, TypeError):
        return pa.array([None if cell is None else str(cell) for cell in cells])


def _from_astropy(table: Any) -> UserTable:
    units = [str(getattr(column, "unit", None) or "") for column in table.itercols()]
    result = assemble(table.colnames, [_cells(column) for column in table.itercols()], units)
    comments = [str(comment) for comment in table.meta.get("comments", ())]
    result.remarks = [] if "2000" in "".join(comments) else comments  # they may describe several pairs of columns
    result.descriptions = {
        name: column.info.description or "" for name, column in zip(result.columns, table.itercols(), strict=False)
    }
    keywords = {key: own.get("value") for key, own in table.meta.get("keywords", {}).items() if isinstance(own, dict)}
    result.meta = {str(key).upper(): value for key, value in {**table.meta, **keywords}.items()}
    result.simulated |= str(result.meta.get("ORIGIN", "")).upper() == "SIMULATED"
    return result


def _ascii(lines: list[str], form: str) -> UserTable:
    from astropy.io import ascii as astropy_ascii

    reader = astropy_ascii.get_reader(
        {"ipac": astropy_ascii.Ipac, "cds": astropy_ascii.Cds}.get(form, astropy_ascii.Ecsv)
    )
    make_table = reader.outputter

    def keep_minus_zero(columns: list[Any], meta: Any) -> Any:
        """As a whole number, a declination of -00 would lose its sign."""
        for column in columns:
            is_whole = issubclass(column.type, astropy_ascii.IntType) or "int" in str(column.dtype)
            if is_whole and any(map(_MINUS_ZERO.fullmatch, set(column.str_vals))):
                column.type = astropy_ascii.FloatType
                column.dtype = column.dtype and "float64"
        return make_table(columns, meta)

    reader.outputter = keep_minus_zero
    if form == "ipac":
        reader.data.fill_values = [("", "0"), ("null", "0")]
    with _reading(form):
        table = reader.read([line for line in lines if line.strip()])
        sky = [name for name in table.colnames if hasattr(table[name], "icrs")]
        for name in sky:  # ECSV keeps a SkyCoord whole, with its frame
            position = table[name].icrs
            table.remove_column(name)
            table.add_columns([position.ra.deg, position.dec.deg], names=["ra_icrs", "dec_icrs"], rename_duplicate=True)
        return _from_astropy(table)


def _votables(document: bytes) -> list[UserTable]:
    from astropy.io.votable import parse

    if re.search(rb"<TD>\s*-0+\s*</TD>", document):  # whole degrees of -00 must keep their sign
        of_degrees = rb'(?i)(<FIELD(?=[^>]*(?:unit="deg|name="de))[^>]*datatype=")(?:short|int|long)'
        document = re.sub(of_degrees, rb"\1double", document)
    tables = []
    with _reading("votable"):
        parsed = parse(io.BytesIO(document), verify="ignore")
        systems = {own.ID: f"{own.system or ''} equinox {own.equinox or ''}" for own in parsed.iter_coosys()}
        only = next(iter(systems.values())) if len(set(systems.values())) == 1 else ""
        meta = {own.name: own.value for own in parsed.iter_fields_and_params() if hasattr(own, "value")}
        meta |= {own.name: own.value for own in parsed.iter_info() if own.name == "ORIGIN"}
        for element in parsed.iter_tables():
            table = _from_astropy(element.to_table(use_names_over_ids=True))
            for name, field in zip(table.columns, element.fields, strict=False):
                table.descriptions[name] = f"{systems.get(field.ref, '')} {field.description or ''} ucd {field.ucd}"
            table.simulated |= meta.get("ORIGIN") == "SIMULATED"
            tables.append(replace(table, name=element.name or "", meta=meta | ({"COOSYS": only} if only else {})))
    if not tables:
        raise InputError("holds no table")
    return tables


def _ipac_header(lines: list[str]) -> range | None:
    """The lines between bars of an IPAC table. In a table that bars merely separate, the rows have them too."""
    first = next((index for index, line in enumerate(lines[:2000]) if re.fullmatch(r"\s*\|.*\|\s*", line)), None)
    if first is None:
        return None
    stop = next((index for index in range(first, len(lines)) if not lines[index].lstrip().startswith("|")), len(lines))
    rows = [line for line in lines[stop : stop + 50] if line.strip() and not line.startswith(("+", "-" * 3))]
    return range(first, stop) if stop - first <= 4 and rows and "|" not in rows[0] else None


def _ipac_cells(number: int, line: str, bars: list[int]) -> list[str]:
    """The values of a row that does not keep between the header's bars."""
    if len(line.split()) == len(bars) - 1:
        return line.split()
    if any(re.fullmatch(r"\S{3}", line[bar - 1 : bar + 2]) for bar in bars[1:-1]):
        raise InputError(f"line {number} has neither {len(bars) - 1} values nor values between the header's bars")
    # What stands under a bar belongs to the value that it touches.
    cuts = [0, *(bar + bool(line[bar - 1 : bar].strip()) for bar in bars[1:-1]), len(line)]
    return [line[start:stop].strip() for start, stop in pairwise(cuts)]


def _ipac(lines: list[str], header: range) -> UserTable:
    stray = [number for number, line in enumerate(lines[: header.start], 1) if line.strip() and line[0] != "\\"]
    numbered = [(number, line) for number, line in enumerate(lines[header.stop :], header.stop + 1) if line.strip()]
    numbered = [(number, line) for number, line in numbered if line[0] != "\\"]
    rows = [line for _, line in numbered]
    keywords = [line for line in lines[: header.start] if line.startswith("\\")]
    headings = [line.rstrip() for line in lines[header.start : header.stop]]
    bars = [place for place, mark in enumerate(headings[0]) if mark == "|"]
    # astropy would cut off whatever stands under a bar, such as a sign or a digit.
    if any(
        "".join(row[bar : bar + 1] for bar in bars).strip() or row[bars[-1] :].strip() or "\t" in row for row in rows
    ):
        names = [[cell.strip() for cell in line.split("|")[1:-1]] for line in headings]
        cells = [_ipac_cells(number, line, bars) for number, line in numbered]
        width = max(len(cell) for row in (*names, *cells) for cell in row)
        headings = ["|" + "|".join(cell.rjust(width) for cell in row) + "|" for row in names]
        rows = [" " + " ".join(cell.rjust(width) for cell in row) for row in cells]
    table = _ascii([*keywords, *headings, *rows], "ipac")
    if stray:
        shown = printable(lines[stray[0] - 1].strip()[:50])
        table.notes.append(f"passed over {len(stray)} line(s) of text above the table (line {stray[0]}: {shown!r})")
    return table


def _description_beside(source: Source) -> list[str]:
    """The part of CDS's ReadMe in a file's folder that describes that file's bytes; empty if there is none."""
    readme = Path(source.name).with_name("ReadMe")
    if not (source.named and readme.is_file()):
        return []
    lines = readme.read_text("ascii", errors="replace").split("\n")  # as CDS's standard has it
    for start, line in enumerate(lines):
        patterns = re.findall(r"[^\s,]+", match[1].lower()) if (match := _BYTE_BY_BYTE.match(line)) else []
        if any(Path(source.base_name).match(pattern) for pattern in patterns):
            rules = [index for index in range(start, len(lines)) if lines[index].startswith("------")]
            return lines[start : rules[2] + 1] if len(rules) > 2 else []
    return []


def _delimited(lines: list[str], expected: Collection[str]) -> UserTable:
    cells = delimited.split(lines, expected, is_unit)
    width = len(cells.columns)
    columns = [own.str.replace(_GUARD, "$1") if own.str.starts_with("'").any() else own for own in cells.columns]
    table = assemble(cells.names or [""] * width, columns, cells.units or [""] * width)
    keywords = (match for remark in cells.remarks if (match := _KEYWORD.match(remark)))
    return replace(
        table,
        lines=cells.lines,
        decimal=cells.decimal,
        meta={match[1].upper(): match[2].strip() for match in keywords},
        has_names=cells.names is not None,
        header_is_comment=cells.header_is_comment,
        remarks=cells.remarks,
        notes=cells.notes,
    )


def read_tables(source: Source, expected: Collection[str]) -> list[UserTable]:
    """Every table of a file; there is at least one. `expected` names help to tell a text file's header from a title."""
    if source.is_fits:
        from isodb.files.fits_users import tables_of

        return tables_of(source)
    if source.data.startswith(b"PAR1"):
        try:
            return [from_arrow(pq.ParquetFile(pa.BufferReader(source.data)).read())]
        except (OSError, pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
            raise InputError("truncated or damaged Parquet file") from error
    if source.data.startswith(b"<?xml") and b"VOTABLE" in source.data[:20_000] and not source.encoding:
        return _votables(source.data)  # it names its own encoding
    content = text.decode(source)
    if re.match(r"\s*<", content) and re.search(r"<(\w+:)?VOTABLE", content[:20_000]):
        return _votables(re.sub(r"<\?xml.*?\?>", "", content, count=1).strip().encode())
    lines = content.split("\n")
    if re.match(r"\s*# %ECSV", content):
        return [_ascii(content.strip().split("\n"), "ecsv")]
    if any(map(_BYTE_BY_BYTE.match, lines[:500])):
        return [_ascii(lines, "cds")]
    if description := _description_beside(source):
        table = _ascii([*description, *lines], "cds")
        return [replace(table, notes=["its columns are those that the ReadMe beside it describes"])]
    if header := _ipac_header(lines):
        return [_ipac(lines, header)]
    return [_delimited(lines, expected)]


def read_table(source: Source, expected: Collection[str]) -> UserTable:
    """A file's table. Of several, it is the one with the most `expected` columns, and a tie is refused."""
    tables = read_tables(source, expected)
    known = [len(table.columns.keys() & set(expected)) for table in tables]
    if known.count(max(known)) > 1:
        raise InputError(f"holds {known.count(max(known))} tables that could be meant; give each as a file of its own")
    table = tables[known.index(max(known))]
    if len(tables) > 1:
        table.notes.append(f"of its {len(tables)} tables, only number {known.index(max(known)) + 1} is read")
    return table
