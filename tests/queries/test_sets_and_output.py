"""Queries over several sets, and what their results keep."""

import csv
import io
import json
import shutil

import pyarrow.parquet as pq
import pytest
from astropy.table import Table
from pytest import approx
from support.helpers import LATE, load, one, scaled_response

from isodb import Archive, UsageError

TOTAL = f"SELECT sum(flux) FROM lws_aar WHERE tdt = '{LATE}' AND valid"
TWINS = (
    "SELECT a.flux, 2 * b.flux AS flux FROM lws_aar a JOIN lws_aar b USING (tdt, itk, detector) WHERE a.valid LIMIT 3"
)


@pytest.fixture(scope="module")
def two_sets(tmp_path_factory, processed, files):
    """The set "it's half" has twice the response of 'sim'."""
    folder = tmp_path_factory.mktemp("two-sets")
    archive = Archive(shutil.copytree(processed.path, folder / "archive"))
    archive.cal_import("it's half", scaled_response(files, folder / "lcgr.fits", 2), base="sim")
    archive.process("it's half")
    return archive


def test_cal_limits_a_query_to_one_set(cli, two_sets, processed):
    alone = one(processed, TOTAL)
    for options, share in ((["--cal", "sim"], 1), (["--cal", "it's half"], 0.5), ([], 1)):
        said = cli("sql", "-a", two_sets.path, TOTAL, "--format", "csv", *options)
        assert float(said.out.split()[1]) == approx(share * alone, rel=1e-5, abs=0)
    with pytest.raises(UsageError, match="no calibration set 'x'"):
        two_sets.sql("SELECT 1", cal="x")


def test_it_limits_every_view(two_sets):
    names = two_sets.sql("SELECT DISTINCT view_name FROM column_info WHERE column_name = 'cal_set'").rows()
    query = " UNION ".join(f"SELECT cal_set FROM {row['view_name']}" for row in names)
    assert {row["cal_set"] for row in two_sets.sql(query, cal="sim").rows()} == {"sim"}


def test_one_processed_set_needs_no_warning(processed, caplog):
    processed.sql("FROM iso_lines")
    assert caplog.text == ""


def test_two_columns_of_one_name_both_survive(cli, processed, tmp_path):
    """store/query-output"""
    result = processed.sql(TWINS)
    assert result.units == {"flux": "W cm-2 um-1"}
    tables = [result.rows(), result.polars().to_dicts(), result.astropy()]
    tables.append(json.loads(cli("sql", "-a", processed.path, TWINS, "--format", "json").out))
    tables.append(list(csv.DictReader(io.StringIO(cli("sql", "-a", processed.path, TWINS, "--format", "csv").out))))
    for name in ("a.fits", "a.vot", "a.ecsv", "a.parquet"):
        result.write(tmp_path / name)
        tables.append(pq.read_table(tmp_path / name).to_pylist() if "parq" in name else Table.read(tmp_path / name))
    for rows in tables:
        assert [float(row["flux_1"]) / float(row["flux"]) for row in rows] == [2, 2, 2]
    assert processed.sql("SELECT 1 a, 2 a, 3 a_1").rows() == [{"a": 1, "a_2": 2, "a_1": 3}]


@pytest.mark.parametrize(
    "query",
    [
        "SELECT flux, wavelength FROM {mine} SEMI JOIN lws_aar USING (tdt)",
        "SELECT flux, wavelength FROM {mine} ANTI JOIN lws_aar USING (wavelength)",
        "SELECT flux FROM {mine} LEFT JOIN lws_aar USING (flux)",
        "SELECT flux, wavelength FROM {mine} NATURAL LEFT JOIN lws_aar",
        "CREATE TEMP TABLE lws_aar AS FROM {mine}; SELECT flux, wavelength FROM lws_aar",
        "CREATE OR REPLACE VIEW lws_aar AS FROM {mine}; FROM lws_aar",
        "CREATE SCHEMA s; CREATE TABLE s.lws_aar AS FROM {mine}; FROM s.lws_aar",
    ],
)
def test_a_users_columns_get_no_unit_of_ours(processed, tmp_path, query):
    """store/query-output"""
    (tmp_path / "mine.csv").write_text(f"tdt,flux,wavelength\n{LATE},1.5,2.5\n")
    result = processed.sql(query.format(mine=f"read_csv('{tmp_path}/mine.csv', types = {{tdt: varchar}})"))
    assert (len(result), result.units) == (1, {})


def test_our_columns_keep_theirs_beside_a_users(processed):
    query = "CREATE TEMP TABLE mine AS SELECT 'LW2' AS detector; SELECT flux FROM lws_aar JOIN mine USING (detector)"
    assert processed.sql(query).units == {"flux": "W cm-2 um-1"}


def test_files_to_pass_on_name_no_folder_of_the_users(files, tmp_path):
    private = shutil.copytree(files, tmp_path / "private notes")
    (private / "v.csv").write_text(f"tdt,velocity\n{LATE},10\n")
    archive = load(private / "archive", private)
    archive.cal_derive("sim", "lws_velocities", f"FROM read_csv('{private}/v.csv', all_varchar = true)")
    archive.process()
    for product in ("spectrum", "lsan", "lspd"):
        text = archive.export(LATE, product, tmp_path / f"{product}.fits").read_bytes().replace(b"HISTORY ", b"")
        assert (f"lger{LATE}.fits".encode() in text, b"private" in text) == (True, False)
    assert str(private) in str(archive.why(LATE))


def test_a_study_names_the_set_only_if_the_user_chose_none(cli, two_sets):
    for options in ([], ["--cal", "sim"], ["--all-sets"]):
        said = cli("study", "dark_trend", "-a", two_sets.path, *options)
        assert (f"Using the default calibration set {two_sets.cal_default()!r}" in said.err) == (not options)


def test_a_printed_table_aligns_each_kind_of_value(cli, processed):
    query = """FROM (VALUES (1 / 3, 7, 'a' || chr(9), true, [0.5::DOUBLE]),
                            (NULL, NULL, NULL, NULL, NULL),
                            (-2e-19, 1200, 'a' || chr(9), false, [])) AS t(x, n, words, good, list)"""
    assert cli("sql", "-a", processed.path, query).out.splitlines() == [
        "        x     n  words  good   list",
        "---------  ----  -----  -----  -----",
        "0.3333333     7  a\\t    true   [0.5]",
        "     NULL  NULL  NULL   NULL   NULL",
        "   -2e-19  1200  a\\t    false  []",
    ]
