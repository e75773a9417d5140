"""The catalogue: which files, results and calibration sets an archive holds."""

from isodb.schema.columns import (
    BOOL,
    CAL_SET,
    DOUBLE,
    DOUBLES,
    INSTRUMENT,
    INT,
    INTS,
    LONG,
    RESULT_ID,
    SIMULATED,
    TDT,
    TEXT,
    TEXTS,
    TIME,
    Column,
    Table,
)

PUBLISHED = "published"  # the built-in set, on which all others build
RECOMMENDED = "recommended"

TABLE_NAME = Column("table_name", TEXT, "Table that the rows belong to")
VERSION_ID = Column("version_id", TEXT, "Calibration version")
CREATED = Column("created", TIME, "When it was stored, UTC")

# What a primary header says about its observation.
HEADER_FACTS = (
    Column("aot", TEXT, "Observing template, such as L01"),
    Column("target", TEXT, "The proposer's name for the target"),
    Column("ra", DOUBLE, "Intended right ascension, J2000", "deg"),
    Column("dec", DOUBLE, "Intended declination, J2000", "deg"),
    Column("start_utc", TIME, "Start of the observation"),
    Column("end_utc", TIME, "End of the observation"),
    Column("orbit_phase", DOUBLE, "Orbital phase at the start: 0 at perigee, 0.5 at apogee"),
    Column("start_utk", LONG, "Uniform time key of the start"),
    Column("itk_zero_utc", TIME, "The instant at which the instrument time key was 0"),
    Column("itk_seconds", DOUBLE, "Length of one instrument time key", "s"),
    Column("bias", INTS, "Bias level of each detector, where a header gives it"),
    Column("velocity", DOUBLES, "ISO's velocity towards the target at the start, middle and end", "km/s"),
    Column("velocity_itk", DOUBLES, "Instrument time keys of those velocities"),
    Column("attitude_type", TEXT, "P pointing, R raster, T tracking"),
    Column("attitude_error", INT, "0 good; 1 target not acquired; 2 telemetry break"),
)

VALIDITY = (
    Column("first_revolution", INT, "First revolution of validity; NULL if open"),
    Column("last_revolution", INT, "Last revolution of validity; NULL if open"),
    Column("first_utk", LONG, "First uniform time key of validity; NULL if open"),
    Column("last_utk", LONG, "Last uniform time key of validity; NULL if open"),
    Column("bias", INTS, "Bias level of each detector that it holds for; NULL for any"),
)

_LENDER_TABLE = Column("lender_table", TEXT, "The table from which its rows borrow columns")

SETTINGS = Table("settings", "setting", (Column("name", TEXT, "Setting"), Column("value", TEXT, "Its value")))

DATA_FILES = Table(
    "data_files",
    "Parquet file",
    (
        Column("path", TEXT, "Path within the archive folder"),
        TABLE_NAME,
        Column("layout", TEXT, "JSON list of [name, type, unit] of its columns"),
        Column("bytes", LONG, "Size"),
        Column("sha256", TEXT, "Checksum"),
        _LENDER_TABLE,
    ),
)

RESULTS = Table(
    "results",
    "stored result",
    (
        RESULT_ID,
        TABLE_NAME,
        TDT,
        SIMULATED,
        Column("path", TEXT, "Parquet file that holds the rows; NULL if there are none"),
        Column("first_row", LONG, "Where they start in the file"),
        Column("n_rows", LONG, "Number of rows"),
        Column("step", TEXT, "Step that computed it; NULL for ingested and calibration rows"),
        Column("step_version", INT, "Declared version of the step"),
        Column("parameters", TEXT, "The step's parameters, as JSON"),
        Column("facts", TEXT, "Columns of `observations` that the step used, as JSON"),
        Column("inputs", TEXTS, "Results that the step read"),
        Column("calibrations", TEXTS, "Calibration versions that the step used"),
        Column("software", TEXT, "Release of isodb that stored it"),
        CREATED,
        Column("lender", TEXT, "The input that has the columns which it does not store; NULL if it stores all"),
        _LENDER_TABLE,
    ),
)

FILES = Table(
    "files",
    "ingested file",
    (
        Column("sha256", TEXT, "Checksum of the uncompressed file"),
        Column("name", TEXT, "Archive name, such as LGER52301102"),
        Column("code", TEXT, "Product code, such as LGER"),
        TDT,
        INSTRUMENT,
        Column("source", TEXT, "Where it was read from"),
        Column("file_version", INT, "FILEVERS of the header"),
        Column("file_date", TIME, "DATE of the header"),
        Column("live", BOOL, "False once a newer version of the file has been ingested"),
        SIMULATED,
        Column("table_names", TEXTS, "Tables that it was stored in"),
        Column("result_ids", TEXTS, "Its result in each of them"),
        CREATED,
        *HEADER_FACTS,
        Column("has_date", BOOL, "The header has a DATE, whether or not it could be read"),
    ),
)

USER_TABLES = Table(
    "user_tables",
    "ingested spectrum, band, source list or other table",
    (
        Column("sequence", INT, "Order of arrival"),
        Column("kind", TEXT, "spectrum, band, catalog or own"),
        Column("name", TEXT, "Name given to it"),
        Column("source", TEXT, "Where it was read from"),
        Column("sha256", TEXT, "Checksum of the uncompressed file"),
        SIMULATED,
        Column("result_ids", TEXTS, "Its stored results"),
        CREATED,
    ),
)

SET_RESULTS = Table(
    "set_results",
    "set, observation and derived table",
    (
        CAL_SET,
        TDT,
        INSTRUMENT,
        TABLE_NAME,
        RESULT_ID,
        Column("outdated", BOOL, "The set, the observation's files or the release have changed since it was processed"),
    ),
)

FAILURES = Table(
    "failures",
    "set and observation whose last processing failed",
    (
        CAL_SET,
        TDT,
        INSTRUMENT,
        Column("step", TEXT, "Step that could not be done"),
        Column("cause", TEXT, "Why"),
        CREATED,
        Column(
            "result_id", TEXT, "Result that the step could not make of its inputs; NULL if it never got to read them"
        ),
    ),
)

SETTLED = Table(
    "settled",
    "set and observation that need not be planned again, for as long as its state is the same",
    (
        CAL_SET,
        TDT,
        INSTRUMENT,
        Column("state", TEXT, "Hash of the software, the calibration, and its files and results"),
        Column("notes", TEXTS, "What `process` says of it, as JSON"),
    ),
)

CAL_SETS = Table(
    "cal_sets",
    "calibration set",
    (
        CAL_SET,
        Column("base", TEXT, "Set that it builds on"),
        Column("parameters", TEXT, "Step parameters that it sets, as JSON"),
        CREATED,
    ),
)

CAL_VERSIONS = Table(
    "cal_versions",
    "calibration version",
    (
        VERSION_ID,
        Column("kind", TEXT, "Calibration kind; its rows are in `cal_<kind>`"),
        Column("content", TEXT, "Hash of its values"),
        *VALIDITY,
        SIMULATED,
        Column("source", TEXT, "File or publication that it came from"),
        Column("source_sha256", TEXT, "Checksum of that file"),
        Column("query", TEXT, "The query that derived it"),
        CREATED,
        Column("part", TEXT, "The detector or other part that it holds for, if the kind has versions for each"),
    ),
)

CAL_MEMBERS = Table(
    "cal_members",
    "set and calibration version in force in it",
    (CAL_SET, VERSION_ID, Column("owner", TEXT, "The set itself, or the base that the version comes from")),
)

DEFINITIONS = Table(
    "definitions",
    "table that a user has defined, or that an installed package makes",
    (
        Column("name", TEXT, "Name of its view"),
        Column("scope", TEXT, "archive or observation; NULL for a package's table"),
        Column("query", TEXT, "Its SQL; NULL for a package's table"),
        Column("row", TEXT, "What one row is"),
        Column("columns", TEXT, "JSON list of [name, type, meaning, unit] of its columns"),
        CREATED,
    ),
)

DEFINED_RESULTS = Table(
    "defined_results",
    "set, defined table and observation; a NULL tdt stands for all rows that are of no observation",
    tuple(column for column in SET_RESULTS.columns if column is not INSTRUMENT),
)

DERIVATIONS = Table(
    "cal_derivations",
    "set and calibration version of its own that was derived from the archive",
    (
        CAL_SET,
        VERSION_ID,
        Column("request", TEXT, "What `cal derive` was asked for, as JSON"),
        Column("reads", TEXT, "The sets, views and observations that it read, as JSON"),
        Column("inputs", TEXTS, "The results that it read"),
        Column("state", TEXT, "Hash of all that it read, but for the effects of its own kind"),
        CREATED,
    ),
)

TABLES = {
    table.name: table
    for table in (
        SETTINGS,
        DATA_FILES,
        RESULTS,
        FILES,
        USER_TABLES,
        SET_RESULTS,
        FAILURES,
        SETTLED,
        CAL_SETS,
        CAL_VERSIONS,
        CAL_MEMBERS,
        DEFINITIONS,
        DEFINED_RESULTS,
        DERIVATIONS,
    )
}
