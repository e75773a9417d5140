"""Views over the catalogue and the raw tables, and the columns that views add to stored rows."""

from isodb.schema import catalogue
from isodb.schema.catalogue import CREATED, HEADER_FACTS, TABLE_NAME, VALIDITY, VERSION_ID
from isodb.schema.columns import BOOL, CAL_SET, INSTRUMENT, INT, LONG, RESULT_ID, SIMULATED, TDT, TEXT, Column, Table
from isodb.schema.problems import PROBLEMS
from isodb.schema.raw import HOUSEKEEPING_BYTES

REVOLUTION = Column("revolution", INT, "Revolution: the first three digits of the TDT")
_OUTDATED = Column(PROBLEMS.name, TEXT, "outdated, if `isodb process` must renew what the row is made from; else NULL")
CALIBRATION_TAGS = (CAL_SET, VERSION_ID, *VALIDITY, SIMULATED)


def with_problems(table: Table) -> Table:
    """Any result can be outdated, so each view of results has the column `problems`."""
    if PROBLEMS.name in table.names or CAL_SET.name not in table.names:
        return table
    return Table(table.name, table.row, (*table.columns, _OUTDATED))


def derived_view(table: Table) -> Table:
    """The view of a derived table: its columns, and whose result they are in which set."""
    return with_problems(Table(table.name, table.row, (CAL_SET, TDT, *table.columns, SIMULATED, RESULT_ID)))


def ingested_view(table: Table) -> Table:
    """The view of a table that comes from an observation's files."""
    return Table(table.name, table.row, (TDT, *table.columns, SIMULATED, RESULT_ID))


def user_view(table: Table) -> Table:
    """The view of a table that users ingest, which belongs to no observation."""
    return Table(
        table.name, table.row, (*table.columns, *(tag for tag in (SIMULATED, RESULT_ID) if tag.name not in table.names))
    )


def defined_view(table: Table) -> Table:
    """The view of a table that the user has defined: its columns, and whose result they are in which set."""
    return with_problems(Table(table.name, table.row, (CAL_SET, *user_view(table).columns)))


def calibration_view(table: Table) -> Table:
    """The view of a calibration kind: its columns, with their set and version."""
    return Table(table.name, table.row, (CAL_SET, *table.columns, *CALIBRATION_TAGS[1:]))


def _part(table: Table, *names: str) -> tuple[Column, ...]:
    return tuple(table[name] for name in names)


OBSERVATIONS = Table(
    "observations",
    "observation and instrument",
    (TDT, INSTRUMENT, HEADER_FACTS[0], REVOLUTION, *HEADER_FACTS[1:], SIMULATED),
)

# Shown as the catalogue has them, but for its internal columns.
FROM_CATALOGUE = (
    Table(
        "files",
        catalogue.FILES.row,
        _part(
            catalogue.FILES,
            "name",
            "code",
            "tdt",
            "instrument",
            "source",
            "sha256",
            "file_version",
            "file_date",
            "live",
            "simulated",
            "created",
        ),
    ),
    Table(
        "user_tables",
        catalogue.USER_TABLES.row,
        _part(catalogue.USER_TABLES, "kind", "name", "source", "sha256", "simulated", "created"),
    ),
    Table(
        "failures",
        catalogue.FAILURES.row,
        _part(catalogue.FAILURES, "cal_set", "tdt", "instrument", "step", "cause", "created"),
    ),
    catalogue.CAL_SETS,
    catalogue.CAL_VERSIONS,
    catalogue.CAL_MEMBERS,
    Table(
        "cal_derivations",
        catalogue.DERIVATIONS.row,
        _part(catalogue.DERIVATIONS, "cal_set", "version_id", "request", "inputs", "created"),
    ),
)

PROVENANCE = Table(
    "provenance",
    "set, observation and derived table",
    (
        *_part(catalogue.SET_RESULTS, "cal_set", "tdt", "table_name", "result_id", "outdated"),
        *_part(catalogue.RESULTS, "step", "step_version", "parameters", "facts", "n_rows", "software"),
        CREATED,
        SIMULATED,
    ),
)

PROVENANCE_INPUTS = Table(
    "provenance_inputs",
    "derived result and thing that it was computed from",
    (
        RESULT_ID,
        TDT,
        TABLE_NAME,
        Column("role", TEXT, "result, file or calibration"),
        Column("name", TEXT, "The input's table, archive file name or calibration kind"),
        Column("input_id", TEXT, "Its result id or version id"),
        Column("source", TEXT, "The file or publication that it came from"),
        Column("sha256", TEXT, "Checksum of that file"),
        catalogue.CAL_VERSIONS["query"],
        SIMULATED,
    ),
)

HOUSEKEEPING = Table(
    "lws_housekeeping",
    "LWS telemetry format (tables 7.13 to 7.15)",
    (
        TDT,
        Column("itk", LONG, "Instrument time key"),
        Column("good", BOOL, "The frames arrived whole"),
        *(
            Column(name, INT, f"Bytes {byte} and {byte + 1} of frame 17, raw")
            for name, byte in HOUSEKEEPING_BYTES.items()
        ),
        SIMULATED,
    ),
)

COLUMN_INFO = Table(
    "column_info",
    "column of a view",
    (
        Column("view_name", TEXT, "View"),
        Column("column_name", TEXT, "Column"),
        Column("unit", TEXT, "Unit"),
        Column("meaning", TEXT, "Meaning"),
    ),
)

# Each is defined by the file queries/views/<name>.sql.
FROM_SQL = (PROVENANCE, PROVENANCE_INPUTS)
