"""Reading calibration from archive files, plain tables and parameter files into a set."""

import json
import logging
import re
import tomllib
from collections.abc import Iterable

from isodb.caldb import masks
from isodb.caldb.drafts import Draft, EmptyTableError, Origin, make_drafts
from isodb.caldb.sets import CalibrationReport, SetEditor
from isodb.caldb.validity import Range, Validity
from isodb.engine.settings import Parameters
from isodb.errors import InputError, UsageError
from isodb.files import formats, text
from isodb.files.account import PREVIEW_ROWS, Account
from isodb.files.sources import FileFailure, Found, Skipped, Source
from isodb.files.tables import UserTable
from isodb.output.tables import as_text
from isodb.pipeline import STEPS
from isodb.schema.calibration import KINDS
from isodb.schema.kinds import Kind
from isodb.schema.views import CALIBRATION_TAGS

log = logging.getLogger(__name__)

SUFFIXES = (*formats.SUFFIXES, ".toml")


def kind_named(name: str) -> Kind:
    """The kind of this name, in any case. Raises UsageError if there is none."""
    if name.lower() not in KINDS:
        raise UsageError(f"no calibration kind {name!r}; the kinds are {', '.join(KINDS)}")
    return KINDS[name.lower()]


def _kind_in_name(source: Source) -> Kind | None:
    named = [kind for kind in KINDS.values() if re.search(rf"(?<![a-z]){kind.name}(?![a-z])", source.base_name)]
    return max(named, key=lambda kind: len(kind.name), default=None)


def _kind_by_columns(table: UserTable) -> Kind | None:
    """The only kind that has all of the table's columns of values, and needs no others."""
    given = {name for name in table.columns if any(name in kind.table.names for kind in KINDS.values())}
    fitting = [
        kind
        for kind in KINDS.values()
        if {column.name for column in kind.columns if not column.optional} <= given <= set(kind.table.names)
    ]
    fitting = [kind for kind in fitting if given == set(kind.table.names)] or fitting
    return fitting[0] if len(fitting) == 1 else None


def _plain_table(source: Source, kind: Kind | None) -> tuple[Kind, UserTable] | None:
    kind = kind or _kind_in_name(source)
    if kind:
        return kind, formats.read_table(source, kind.table.names)
    try:
        table = formats.read_table(source, {name for kind in KINDS.values() for name in kind.table.names})
    except InputError:
        if source.named:
            raise
        return None
    if kind := _kind_by_columns(table):
        return kind, table
    if source.named:
        raise InputError(f"its columns ({', '.join(table.columns)}) do not tell the calibration kind; give --kind")
    return None


def _read(source: Source, kind: Kind | None, revolutions: Range, understood: list[str]) -> list[Draft] | None:
    """None if the file is not calibration that isodb uses. How a plain table was read is added to `understood`."""
    origin = Origin(source.name, source.sha256)
    validity = Validity(*revolutions)
    if source.is_fits or re.search(r"\.(fits?|fts)$", source.base_name):
        from isodb.caldb.archive_files import recognise
        from isodb.files import fits, fits_sums

        with fits.open_fits(source, check_sums=False) as hdus:
            header = fits.keywords(hdus[0].header)
            known = recognise(header, source.base_name)
            own_names = any(fits.is_table(hdu) and "detector" in map(str.lower, hdu.columns.names) for hdu in hdus)
            if known and not (own_names and "FILENAME" not in header):
                fits_sums.check(source, hdus)
                code, reader = known
                parts = reader.read(code, hdus, source.name)
                if not parts and code.lower() in KINDS:
                    log.warning(
                        "%s: the layout of %s is not published; import its values as a table", source.name, code
                    )
                elif not parts:
                    log.info("%s: isodb does not use %s", source.name, code)
                elif kind and kind.name not in (name for name, _, _ in parts):
                    raise InputError(f"is an {code} file, not {kind.name}")
                return [
                    draft
                    for name, table, own in parts
                    for draft in make_drafts(KINDS[name], table, own.within(revolutions), origin)
                ]
            if "FILENAME" in header and not (source.named or kind):  # a data product among the calibration
                return None
    if not (found := _plain_table(source, kind)):
        return None
    drafts = make_drafts(*found, validity, origin)
    understood.append(str(_account(source, *found, drafts)))
    return drafts


def _account(source: Source, kind: Kind, table: UserTable, drafts: list[Draft]) -> Account:
    account = Account(f"{source.name}, as {kind.name}", table, used={column.name for column in CALIBRATION_TAGS})
    taken = [column for column in kind.columns if column.name in table.columns]
    units = [table.units.get(column.name) or column.unit for column in taken]
    account.roles.append(
        "columns: " + ", ".join(c.name + f" in {u}" * bool(u) for c, u in zip(taken, units, strict=True))
    )
    account.used.update(column.name for column in taken)
    account.leave_out(len(table) - sum(len(draft.rows) for draft in drafts), "that hold for other revolutions")
    return account


def preview(found: Iterable[Found], kind: Kind | None, revolutions: Range, report: CalibrationReport) -> None:
    """Put into the report how each file would be understood, with its first rows."""
    for item in found:
        if isinstance(item, FileFailure):
            report.failed.append(item)
        elif isinstance(item, Source):
            try:
                if item.base_name.endswith(".toml"):
                    report.understood.append(f"{item.name}: {json.dumps(_parameters(item))}")
                    continue
                for draft in _read(item, kind, revolutions, report.understood) or ():
                    rows = as_text(draft.rows, PREVIEW_ROWS)
                    report.understood.append(f"{item.name}: {draft.kind.name} ({draft.validity})\n{rows}")
            except InputError as error:
                report.failed.append(FileFailure(item.name, str(error)))


def _parameters(source: Source) -> Parameters:
    try:
        given = tomllib.loads(text.decode(source))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"not valid TOML: {error}") from error
    if not given:
        raise InputError("sets no parameter")
    return STEPS.checked(given)


def import_files(editor: SetEditor, found: Iterable[Found], kind: Kind | None, revolutions: Range) -> None:
    """Add files to the set that is being edited. What became of each goes into the editor's report."""
    report = editor.report
    has_cleared = False
    for item in found:
        if isinstance(item, FileFailure):
            report.failed.append(item)
        elif isinstance(item, Skipped):
            report.skipped.append(item.name)
        else:
            try:
                if item.base_name.endswith(".toml"):
                    editor.set_parameters(_parameters(item))
                elif drafts := _read(item, kind, revolutions, report.understood):
                    masks.check(editor, drafts)
                    editor.add(drafts)
                else:
                    report.skipped.append(item.name)
            except InputError as error:
                if isinstance(error, EmptyTableError) and error.kind.per_observation and editor.replace:
                    editor.clear(error.kind.name)
                    has_cleared = True
                else:
                    report.failed.append(FileFailure(item.name, str(error)))
    for lines in report.understood:
        log.info("%s", lines)
    if not (report.added or report.unchanged or report.failed or has_cleared):
        raise UsageError(f"found no calibration among {len(report.skipped)} files")
