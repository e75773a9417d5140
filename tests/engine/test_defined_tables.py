"""Tables that users define in SQL, and those that they ingest."""

import json

import pytest
from support.helpers import EARLY, LATE, assert_whole, files_of, one, scaled_response

from isodb import Archive, UsageError
from isodb.store.writer import write

PEAKS = """-- The brightest point of each detector

-- scope: observation
SELECT tdt, detector, max(flux_jy) AS peak FROM lws_spectra GROUP BY ALL;  -- in Jy
"""
SHARES = (
    "-- unit: twice = Jy\nSELECT tdt, detector, peak, 2 * peak AS twice, peak / max(peak) OVER () AS share FROM peaks"
)


def rows(archive, query, cal=None):
    return archive.sql(f"FROM ({query}\n) ORDER BY ALL", cal=cal).polars().rows()


def assert_peaks_hold(archive, cal=None):
    wanted = rows(archive, "SELECT tdt, detector, max(flux_jy) FROM lws_spectra GROUP BY ALL", cal)
    assert len(wanted) >= 10
    assert rows(archive, "SELECT tdt, detector, peak FROM peaks WHERE problems IS NULL", cal) == wanted


@pytest.fixture
def defined(archive):
    archive.define("peaks", PEAKS)
    archive.define("shares", SHARES)
    assert archive.process().computed == {"peaks": 2, "shares": 1}
    return archive


def test_a_table_is_defined_computed_listed_and_dropped(cli, archive, tmp_path):
    (tmp_path / "peaks.sql").write_bytes(PEAKS.replace("\n", "\r\n").encode("utf-8-sig"))
    place = ("-a", archive.path)
    assert "isodb process" in cli("define", "Peaks", tmp_path / "peaks.sql", *place).err
    assert "has not been computed" in cli("sql", "FROM peaks", *place).err
    planned = json.loads(cli("process", "--dry-run", "--json", *place).out)
    assert planned["computed"] == json.loads(cli("process", "--json", *place).out)["computed"] == {"peaks": 2}
    assert_peaks_hold(archive)
    assert archive.sql("FROM peaks").arrow().schema.metadata == {b"ORIGIN": b"SIMULATED"}
    (listed,) = json.loads(cli("define", "--format", "json", *place).out)
    assert (listed["name"], listed["scope"], listed["current_in"]) == ("peaks", "observation", "sim")
    stored = files_of(archive)
    assert "peaks" in cli("process", *place).out
    assert files_of(archive) == stored

    cli("define", "peaks", "--drop", *place)
    cli("sql", "FROM peaks", *place, status=2)
    archive.gc()
    assert not list(archive.path.glob("tables/peaks-*"))
    assert_whole(archive)


def test_units_pass_from_table_to_table(defined):
    units = "SELECT column_name, unit FROM column_info WHERE view_name = 'shares' AND unit NOTNULL"
    assert rows(defined, units) == [("peak", "Jy"), ("twice", "Jy")]
    assert defined.sql("SELECT avg(peak) FROM shares").arrow().schema[0].metadata == {b"unit": b"Jy"}


def test_only_changed_observations_are_computed_and_until_then_they_are_outdated(defined):
    defined.mask(LATE, "bad", detector="SW1", process=False)
    flagged = "SELECT DISTINCT tdt, problems FROM {}"
    assert rows(defined, flagged.format("peaks")) == [(EARLY, None), (LATE, "outdated")]
    assert rows(defined, flagged.format("shares")) == [(EARLY, "outdated"), (LATE, "outdated")]
    assert defined.process(dry_run=True).computed["peaks"] == 1
    report = defined.process()
    assert (report.computed["peaks"], report.reused["peaks"], report.computed["shares"]) == (1, 1, 1)
    assert_peaks_hold(defined)
    assert one(defined, "SELECT count(*) FROM shares WHERE problems IS NULL") == 19
    defined.gc()
    defined.compact()
    assert_peaks_hold(defined)


def test_each_set_has_its_own_rows_and_a_definition_may_compare_with_another(defined, files, tmp_path):
    defined.cal_import("new", scaled_response(files, tmp_path / "lcgr.fits", 1.25), base="sim")
    defined.define("ratios", "SELECT a.peak / b.peak AS ratio FROM peaks a JOIN sim.peaks b USING (tdt, detector)")
    defined.process("new")
    assert_peaks_hold(defined)
    assert_peaks_hold(defined, "new")
    assert one(defined, "SELECT avg(ratio) FROM new.ratios") == pytest.approx(0.8, rel=1e-4)

    defined.cal_import("new", scaled_response(files, tmp_path / "own.fits", 1.25), replace=True)
    defined.cal_import("sim", scaled_response(files, tmp_path / "other.fits", 2.5), replace=True)
    defined.process("sim")
    assert one(defined, "SELECT list(DISTINCT problems) FROM new.ratios") == ["outdated"]
    defined.process("new")
    assert one(defined, "SELECT avg(ratio) FROM new.ratios") == pytest.approx(2, rel=1e-4)


def test_a_new_query_reaches_the_tables_that_read_it(defined):
    defined.define("peaks", "SELECT tdt, detector, 1.0::DOUBLE AS peak, [1, 2] AS more FROM lws_checks")
    assert one(defined, "SELECT list(DISTINCT problems) FROM shares") == ["outdated"]
    assert defined.process().computed == {"peaks": 1, "shares": 1}
    assert rows(defined, "SELECT DISTINCT twice, share, more FROM shares JOIN peaks USING (tdt)") == [(2, 1, [1, 2])]


def test_why_explains_a_table_down_to_its_files(cli, defined):
    whole = cli("why", "shares", "-a", defined.path).out
    assert all(part in whole for part in ("max(peak) OVER ()", "read peaks: 20 rows of 2 observations", "lws_spectra"))
    own = cli("why", LATE, "peaks", "-a", defined.path).out
    assert f"LGER{LATE}" in own
    assert f"LGER{EARLY}" not in own


def test_all_columns_and_types_come_back_as_the_query_gave_them(archive):
    query = """SELECT *, sum(n_points) OVER () AS total, {'a': flux} AS "it's ""odd"" -- so", DATE '1997-01-01' AS day,
                      NULL AS nothing, 'x'::ENUM('x', 'y') AS choice, 1.5 AS exact, true AS outdated
               FROM lws_lines"""
    for scope in ("archive", "observation"):
        own = query.replace("OVER ()", "OVER (PARTITION BY tdt)")
        archive.define("copied", f"-- scope: {scope}\n{own}")
        assert archive.process().failed == []
        assert one(archive, "SELECT count(*) FROM copied") > 20
        assert archive.sql(f"(FROM copied EXCEPT ALL {own}) UNION ALL ({own} EXCEPT ALL FROM copied)").rows() == []


def test_rows_that_depend_on_other_observations_are_refused_the_narrow_scope(archive):
    archive.define("wrong", "-- scope: observation\nSELECT tdt, flux / avg(flux) OVER () AS share FROM lws_spectra")
    archive.define("later", "SELECT count(*) AS n FROM wrong")
    assert ["depend on other" in own.cause or own.cause for own in archive.process().failed] == [
        True,
        "it reads wrong, which failed",
    ]
    assert archive.sql("FROM wrong").rows() == archive.sql("FROM later").rows() == []
    assert_whole(archive)


def test_an_observation_on_which_the_query_fails_fails_alone(cli, archive):
    archive.define(
        "odd", f"-- scope: observation\nSELECT tdt, if(tdt = '{LATE}', error('no'), 1) AS a FROM observations"
    )
    (error,) = cli("process", "-a", archive.path, status=1).errors
    assert f"table odd: define: for {LATE}: " in error
    assert rows(archive, "SELECT tdt FROM odd") == [(EARLY,)]


@pytest.mark.parametrize(
    ("name", "query", "cause"),
    [
        ("lws_aar", "SELECT 1 AS a", "taken"),
        ("select", "SELECT 1 AS a", "taken"),
        ("a;b", "SELECT 1 AS a", "cannot name"),
        ("t", "FROM read_text('/etc/hostname')", "cannot be used"),
        ("t", "FROM '{outside}'", "isabled|does not exist"),
        ("t", "COPY (SELECT 1) TO '{outside}'", "only one query"),
        ("t", "SELECT 1 AS a; SELECT 2", "only one query"),
        ("t", "FROM catalogue.results", "not the catalogue"),
        ("t", "SELECT flx FROM lws_aar", "flx"),
        ("t", "SELECT 1 AS a, 2 AS A", "2 columns named a"),
        ("t", "-- scope: observation\nSELECT 1 AS a", "the column tdt"),
        ("t", "-- scope: obsevation\nFROM observations", "scope must be"),
        ("peaks", "FROM shares", "read each other"),
        ("peaks", "FROM peaks", "read itself"),
    ],
)
def test_a_wrong_definition_is_refused_with_its_cause(defined, tmp_path, name, query, cause):
    (outside := tmp_path / "outside.csv").write_text("a\n1\n")
    stored = files_of(defined)
    with pytest.raises(UsageError, match=cause):
        defined.define(name, query.format(outside=outside))
    assert files_of(defined) == stored
    assert outside.read_text() == "a\n1\n"


def test_a_table_that_another_reads_cannot_be_dropped(defined):
    with pytest.raises(UsageError, match="shares must be dropped first"):
        defined.undefine("peaks")


def test_sql_that_came_with_an_archive_runs_confined(defined, tmp_path):
    (outside := tmp_path / "outside.csv").write_text("a\n1\n")
    with write(defined.path) as writer:
        writer.update("definitions", "query = ? WHERE name = 'shares'", [f"FROM '{outside}'"])
        writer.commit()
    (failure,) = defined.process().failed
    assert failure.instrument == "table shares"
    assert defined.sql("FROM shares").rows() == []


def test_a_create_that_would_vanish_points_to_define(cli, processed):
    place = ("-a", processed.path)
    assert "isodb define" in cli("sql", "CREATE TABLE t AS SELECT 1", *place, status=2).errors[0]
    assert "isodb define" in cli("sql", "CREATE VIEW t AS SELECT 7; FROM t", *place).err
    assert "define" not in cli("sql", "CREATE TEMP TABLE t AS SELECT 7; FROM t", *place).err


def test_an_own_table_joins_by_tdt_and_feeds_a_definition(cli, files, tmp_path):
    archive, path = Archive(tmp_path / "archive"), tmp_path / "notes.csv"
    path.write_text(f"TDT;Distance [pc];note\n{LATE};1,5;=1+1\n{EARLY};2,25;far\n1234567;;gone\n")
    cli("ingest", "--own", "Notes", path, "-a", archive.path)
    assert rows(archive, "SELECT tdt, distance, note FROM own_notes") == [
        ("01234567", None, "gone"),
        (EARLY, 2.25, "far"),
        (LATE, 1.5, "=1+1"),
    ]
    query = "SELECT tdt, distance, aot FROM own_notes LEFT JOIN observations USING (tdt)"
    archive.define("placed", "-- scope: observation\n" + query)
    for tdt in (LATE, EARLY):
        archive.ingest(list((files / "raw").glob(f"*{tdt}*")))
        archive.process()
        assert rows(archive, "SELECT tdt, distance, aot FROM placed") == rows(archive, query)
    assert one(archive, "SELECT unit FROM column_info WHERE view_name = 'placed' AND column_name = 'distance'") == "pc"

    path.write_text(f"tdt,distance\n{LATE},near\n")
    assert "--replace" in cli("ingest", "--own", "notes", path, "-a", archive.path, status=1).errors[0]
    cli("ingest", "--own", "notes", path, "--replace", "-a", archive.path)
    assert one(archive, "SELECT list(DISTINCT problems) FROM placed") == ["outdated"]
    archive.process()
    assert rows(archive, "SELECT tdt, distance FROM placed") == [(LATE, "near")]
