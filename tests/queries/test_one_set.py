"""No query counts a result twice unless it asks for several sets. All of this is defaults/sets-add-up."""

import shutil
from pathlib import Path

import duckdb
import pytest
from pytest import approx
from support.helpers import LATE, one, scaled_response

from isodb import Archive, UsageError

CARBON = "SELECT sum(flux) AS total, count(*) AS n FROM iso_lines WHERE detected AND species = '[C II]'"
SUM = "SELECT sum(a.flux) FROM lws_aar a"
JOINED = f"{SUM} JOIN lws_spd s USING (tdt, itk, detector)"
TIED = f"{SUM} JOIN lws_spd s USING (cal_set, tdt, itk, detector)"
LAST = "SELECT sum(f) FROM ({})"

# The sum of each query, in units of that of the default set. The set `half` has half of its fluxes.
PLAIN = {
    SUM: 1,
    f"{SUM} -- of each cal_set = 'half'": 1,
    "SELECT sum(flux), max(cal_set) FROM lws_aar": 1,
    "SELECT sum(flux), any_value(cal_set) AS cal_set FROM lws_aar GROUP BY ALL": 1,
    LAST.format("SELECT cal_set, flux AS f FROM lws_aar ORDER BY cal_set"): 1,
    JOINED: 1,
    TIED: 1,
    f"{SUM} WHERE cal_set = 'half'": 0.5,
    f"{SUM} WHERE 'half' = a.CAL_SET": 0.5,
    f"{SUM} WHERE cal_set IN ('sim', 'half')": 1.5,
    f"{SUM} WHERE cal_set <> 'sim'": 0.5,
    f"{TIED} WHERE cal_set = 'half'": 0.5,
    f"{JOINED} WHERE a.cal_set = 'half'": 0.5,
    f"{JOINED} WHERE s.cal_set = 'half'": 0.5,
    f"{JOINED} WHERE a.cal_set = 'half' AND s.cal_set = 'sim'": 0.5,
    f"{JOINED} WHERE a.cal_set = s.cal_set AND s.cal_set LIKE 'h%'": 0.5,
    f"{SUM} WHERE tdt IN (SELECT tdt FROM provenance WHERE cal_set = 'half')": 0.5,
    "SELECT sum(flux) FILTER (cal_set = 'half') FROM lws_aar": 0.5,
    "SELECT sum(CASE WHEN cal_set = 'sim' THEN 0 ELSE flux END) FROM lws_aar": 0.5,
    "SELECT min(f) FROM (SELECT cal_set, sum(flux) AS f FROM lws_aar GROUP BY ALL)": 0.5,
    "SELECT min(f) FROM (SELECT cal_set AS s, sum(flux) AS f FROM lws_aar GROUP BY 1)": 0.5,
    "SELECT min(f) FROM (SELECT sum(flux) OVER (PARTITION BY cal_set) AS f FROM lws_aar)": 0.5,
    "SELECT half FROM (PIVOT (SELECT cal_set, flux FROM lws_aar) ON cal_set USING sum(flux))": 0.5,
    "SELECT sum(flux) FROM half.lws_aar": 0.5,
    "SELECT sum(a.flux + b.flux) FROM sim.lws_aar a JOIN half.lws_aar b USING (tdt, itk, detector)": 1.5,
}
# What only the syntax tree tells.
NESTED = {
    "WITH x(s, f) AS (SELECT cal_set, flux FROM lws_aar) SELECT sum(f) FROM x WHERE s = 'half'": 0.5,
    "SELECT sum(f) FROM (SELECT upper(cal_set) AS s, flux AS f FROM lws_aar) WHERE s = 'HALF'": 0.5,
    """WITH x AS (FROM lws_aar) SELECT sum(a.flux + b.flux) FROM x a JOIN x b USING (tdt, itk, detector)
        WHERE a.cal_set = 'sim' AND b.cal_set = 'half'""": 1.5,
    f"{SUM} JOIN cal_sets USING (cal_set) WHERE base = 'sim'": 0.5,
    f"{SUM} WHERE tdt IN (SELECT tdt FROM observations, cal_sets WHERE cal_set = 'half')": 1,
    f"{SUM} WHERE cal_set = 'half' AND EXISTS (FROM lws_spd s WHERE s.cal_set = a.cal_set AND s.tdt = a.tdt)": 0.5,
    "CREATE TABLE t AS SELECT cal_set, flux FROM lws_aar; SELECT sum(flux) FROM t": 1,
    "CREATE TABLE é AS (FROM lws_aar WHERE cal_set = 'half'); SELECT sum(flux) FROM é": 0.5,
    "CREATE VIEW v AS FROM lws_aar; SELECT sum(flux) FROM v WHERE cal_set = 'half'": 0.5,
    "CREATE VIEW v AS FROM lws_aar WHERE cal_set = 'half'; SELECT sum(flux) FROM v": 0.5,
    "CREATE MACRO m() AS TABLE FROM lws_aar WHERE cal_set = 'half'; SELECT sum(flux) FROM m()": 0.5,
    f"SELECT count(*) FROM lws_spd GROUP BY cal_set; {SUM}": 1,
    "SELECT sum(flux) FROM query_table('lws_aar') WHERE cal_set = 'half'": 0.5,
    "USE half; SELECT sum(flux) FROM lws_aar": 0.5,
}
LOOSE = [
    f"{JOINED} GROUP BY a.cal_set",
    f"{JOINED} WHERE a.cal_set IN ('sim', 'half')",
    f"{JOINED} WHERE a.cal_set = 'sim' OR a.cal_set = 'half'",
    f"{SUM} WHERE tdt IN (SELECT tdt FROM provenance WHERE cal_set <> 'x')",
]


@pytest.fixture(scope="module")
def two_sets(tmp_path_factory, processed, files):
    folder = tmp_path_factory.mktemp("one-set")
    archive = Archive(shutil.copytree(processed.path, folder / "archive"))
    archive.cal_import("half", scaled_response(files, folder / "lcgr.fits", 2), base="sim")
    archive.process("half")
    return archive


@pytest.fixture(scope="module")
def alone(processed):
    return one(processed, SUM)


@pytest.fixture(scope="module")
def plain(tmp_path_factory, two_sets):
    two_sets.export_duckdb(path := tmp_path_factory.mktemp("plain") / "iso.duckdb")
    with duckdb.connect(path, read_only=True) as connection:
        yield connection


@pytest.mark.parametrize(("query", "share"), (PLAIN | NESTED).items())
def test_a_query_gets_the_sets_that_it_asks_for(two_sets, alone, query, share):
    assert two_sets.sql(query).arrow()[0].to_pylist() == [approx(share * alone, rel=1e-5, abs=0)]


@pytest.mark.parametrize(("query", "share"), PLAIN.items())
def test_so_it_does_in_plain_duckdb(plain, alone, query, share):
    assert plain.execute(query).fetchall()[0][0] == approx(share * alone, rel=1e-5, abs=0)


@pytest.mark.parametrize("query", LOOSE)
def test_a_loose_view_that_cannot_follow_is_refused_with_the_mend(two_sets, plain, processed, query):
    for ask in (two_sets.sql, two_sets.confined_sql):
        with pytest.raises(UsageError, match=r"add the condition \w+\.cal_set = \w+\.cal_set"):
            ask(query)
    with pytest.raises(duckdb.Error, match="once for each calibration set"):
        plain.execute(query).fetchall()
    assert len(processed.sql(query)) == 1, "one set of results cannot count twice"


def test_a_parameter_names_a_set_and_labelled_rows_of_a_join_come_for_each(two_sets, alone):
    for query, values in (
        (f"{JOINED} WHERE s.cal_set = ?", ["half"]),
        (f"{JOINED} WHERE s.cal_set = $S", {"S": "half"}),
    ):
        assert one(two_sets, query, values) == approx(alone / 2, rel=1e-5, abs=0)
    labelled = two_sets.sql("SELECT cal_set, flux FROM lws_aar JOIN lws_spd USING (cal_set, tdt, itk, detector)")
    for rows in (labelled, two_sets.sql("SELECT DISTINCT cal_set FROM iso_spectra")):
        assert set(rows.polars()["cal_set"]) == {"sim", "half"}


def test_a_schema_holds_its_set_in_studies_too(two_sets):
    query = "SELECT sum(flux_jy) FROM {}.synthetic_photometry"
    assert one(two_sets, query.format("half")) == approx(one(two_sets, query.format("sim")) / 2)
    assert one(two_sets, "SELECT count(fixed_dark) FROM half.dark_trend") == 10
    assert one(two_sets, "SELECT count(*) FROM published.lws_aar") == 0


@pytest.mark.parametrize("name", ["main", "Catalogue", "SIM"])
def test_a_set_cannot_take_the_name_of_another_schema(archive, files, name):
    with pytest.raises(UsageError, match="is taken"):
        archive.cal_import(name, files / "cal")


def test_the_only_set_with_results_is_read_while_the_default_has_none(archive, alone, files, tmp_path):
    archive.cal_import("new", scaled_response(files, tmp_path / "lcgr.fits", 2), base="sim")
    archive.cal_default("new")
    assert one(archive, SUM) == alone
    assert set(archive.study("dark_trend").polars()["cal_set"]) == {"sim"}
    assert set(archive.sql("FROM cal_lcgr").polars()["cal_set"]) == {"new"}


def test_derived_calibration_counts_each_flash_once(two_sets, processed, tmp_path):
    query = """SELECT detector, avg(dark) AS dark, stddev(dark) / sqrt(count(*)) AS dark_err
               FROM lws_flashes GROUP BY ALL"""
    archive = Archive(shutil.copytree(two_sets.path, tmp_path / "archive"))
    archive.cal_derive("mine", "lcdk", query)
    stored = dict(archive.sql("SELECT detector, dark_err FROM mine.cal_lcdk").polars().rows())
    assert stored == approx({row["detector"]: row["dark_err"] for row in processed.sql(query).rows()}, rel=1e-6, abs=0)


def test_every_command_gives_the_line_flux_of_one_set(cli, finished):
    total = f"{one(finished, CARBON)['total']:.4g}".partition("e")[0][:4]
    cli("process", "--cal", "recommended")
    Path("mine.sql").write_text(CARBON)
    join = """SELECT sum(l.flux), count(*) FROM iso_lines l JOIN iso_photometry p USING (tdt)
              WHERE l.cal_set = 'published' AND detected AND species = '[C II]' AND p.filter = 'IRAS100'"""
    calls = [(name, "mine.sql", *options) for name in ("sql", "study") for options in ((), ("--cal", "published"))]
    for words in (*calls, ("sql", join)):
        flux, count = cli(*words, "--format", "csv").out.split()[-1].split(",")
        assert (flux[:4], count) == (total, "2")
    cli("report", "mine.sql", "--cal", "published")
    assert f">{total}" in Path("report.html").read_text().partition("<code>mine.sql")[2]


def test_plain_duckdb_serves_no_damaged_file(archive, tmp_path):
    """defaults/flipped-bit"""
    archive.export_duckdb(tmp_path / "iso.duckdb")
    (path,) = archive.path.glob("tables/lws_aar-*")
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 0x40
    path.write_bytes(data)
    with duckdb.connect(tmp_path / "iso.duckdb") as connection, pytest.raises(duckdb.Error, match="is damaged"):
        connection.execute(f"SELECT count(*) FROM lws_aar WHERE tdt = '{LATE}'").fetchall()
