"""Queries: their formats, their units, and the prompt."""

import csv
import io
import json
import os
import pty
import subprocess
import sys

import astropy.units as u
import pyarrow.parquet as pq
import pytest
from support.helpers import DERIVED, LATE, command, one

from isodb import Archive, schema

FLUX = "W cm-2 um-1"
QUERY = f"SELECT tdt, itk, wavelength, flux, valid FROM lws_aar WHERE tdt = '{LATE}' ORDER BY itk, detector"


def test_formats_hold_the_same_rows(cli, processed):
    def run(form):
        return cli("sql", "-a", processed.path, "--format", form, QUERY)

    rows = processed.sql(QUERY).rows()
    assert any(row["flux"] is None for row in rows)
    assert json.loads(run("json").out) == rows
    table = pq.read_table(io.BytesIO(run("parquet").data))
    assert (table.to_pylist(), table.schema.field("flux").metadata) == (rows, {b"unit": FLUX.encode()})
    assert table.schema.metadata == {b"ORIGIN": b"SIMULATED"}
    fluxes = [float(row["flux"]) if row["flux"] else None for row in csv.DictReader(io.StringIO(run("csv").out))]
    assert fluxes == [row["flux"] for row in rows]
    lines = run("table").out.splitlines()
    assert (len(lines), lines[1].endswith(FLUX)) == (len(rows) + 3, True)


def test_query_from_a_file_or_standard_input(cli, processed, tmp_path, monkeypatch):
    script = """CREATE MACRO twice(x) AS 2 * x;  -- a comment;
                SELECT twice(count(*)) AS n, sum(revolution) AS s FROM observations;"""
    (tmp_path / "q.sql").write_text(script, encoding="utf-8-sig")
    monkeypatch.setattr(sys, "stdin", io.StringIO(script))
    for words in ([tmp_path / "q.sql"], ["-f", tmp_path / "q.sql"], []):
        assert json.loads(cli("sql", "-a", processed.path, "--format", "json", *words).out) == [{"n": 4, "s": 800}]


def test_astropy_and_polars(processed):
    result = processed.sql(QUERY)
    table = result.astropy()
    assert (table["flux"].unit, table["wavelength"].unit) == (u.W / u.cm**2 / u.um, u.um)
    assert (table.meta, processed.sql("SELECT 1").astropy().meta) == ({"ORIGIN": "SIMULATED"}, {})
    assert table["flux"].mask.tolist() == (~result.polars()["valid"]).to_list()


@pytest.mark.parametrize(
    ("query", "units"),
    [
        (
            "SELECT flux AS f, median(wavelength), count(flux) FROM lws_aar GROUP BY ALL",
            {"f": FLUX, "median(wavelength)": "um"},
        ),
        ("SELECT flux * 1e20 AS flux, wavelength::INT AS wavelength FROM lws_aar", {}),
        ("SELECT flux FROM (SELECT * REPLACE (2 * flux AS flux) FROM lws_aar)", {}),
        ("WITH lws_aar AS (SELECT 1 AS flux) SELECT flux FROM lws_aar", {}),
        (
            "WITH t(a) AS (SELECT dark FROM lws_flashes) SELECT t.a, o.ra FROM t, observations o",
            {"a": "A", "ra": "deg"},
        ),
        (
            "SELECT * FROM (SELECT tdt, ra FROM observations) JOIN (SELECT tdt, dark FROM lws_scans) USING (tdt)",
            {"ra": "deg", "dark": "A"},
        ),
        ("SELECT flux FROM lws_aar UNION ALL SELECT photocurrent FROM lws_spd", {}),
        ("SELECT x FROM (SELECT 1 AS x, flux FROM lws_aar) t(flux, x)", {"x": FLUX}),
    ],
)
def test_a_unit_survives_only_where_it_is_still_right(processed, query, units):
    assert processed.sql(query + " LIMIT 1").units == units


def test_joining_two_views_never_pairs_all_observations_of_a_set(processed):
    plan = processed.sql("EXPLAIN (FORMAT json) FROM lws_aar JOIN lws_spd USING (cal_set, tdt, itk, detector)").rows()

    def conditions(node):
        own = [str(node["extra_info"]["Conditions"])] if "JOIN" in node["name"] else []
        return own + [condition for child in node["children"] for condition in conditions(child)]

    found = conditions(json.loads(plan[0]["explain_value"])[0])
    assert len(found) == 3
    assert all("tdt" in condition for condition in found)


def test_squares_of_fluxes_do_not_underflow(processed):
    assert one(processed, "SELECT min(flux_err * flux_err * flux_err) FROM lws_aar") > 0


def test_units_and_meanings_show_in_sql(processed):
    assert (
        one(processed, "SELECT unit FROM column_info WHERE view_name = 'lws_spd' AND column_name = 'photocurrent'")
        == "A"
    )
    assert FLUX in one(
        processed, "SELECT comment FROM duckdb_columns() WHERE table_name = 'lws_aar' AND column_name = 'flux'"
    )
    assert {"observations", "raw_lger", "cal_lcgr", *DERIVED} <= {
        row["name"] for row in processed.sql("SHOW TABLES").rows()
    }


def test_every_view_answers_in_an_empty_archive_and_marks_simulated_rows_in_a_full_one(processed, tmp_path):
    empty = Archive(tmp_path / "a")
    empty.ingest([])
    names = {row["name"] for row in empty.sql("SHOW TABLES").rows()}
    plain = {name for name in names if name in schema.DERIVED or name.startswith(("cal_", "raw_"))}
    # The others each get a query of their own, which must define all that they stand on.
    for own in (plain, *([name] for name in names - plain)):
        assert empty.sql(";".join(f"FROM {name} LIMIT 1" for name in own)).arrow().num_columns > 0
    for view in ("observations", "headers", "raw_lger", "lws_housekeeping", "cal_lcgr", *DERIVED):
        assert one(processed, f"SELECT bool_and(simulated) FROM {view}") is True


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["sql", "SELECT flx FROM lws_aar"], "flux"),
        (["sql", "FROM lws_arr"], "lws_aar"),
        (["sql", "SELECT detector::INT FROM lws_aar"], "Conversion"),
        (["sql", "missing.sql"], "missing.sql"),
        (["process", "--cal", "typo"], "'sim'"),
        (["plot", "12345678"], "not in the archive"),
        (["plot", "../x"], "not a TDT"),
        (["plot", LATE, "-o", "plot.doc"], ".png"),
        (["diff", "sim"], "second set"),
        (["diff", "sim", "published"], "no results"),
    ],
)
def test_wrong_calls_exit_with_2(cli, processed, words, message):
    assert message in cli(*words, "-a", processed.path, status=2).err


def test_reading_creates_no_archive(cli, tmp_path):
    for words in (["sql", "SELECT 1"], ["status"], ["process"], ["gc"], ["verify"]):
        assert "no archive here" in cli(*words, "-a", tmp_path / "none", status=2).err
    assert list(tmp_path.iterdir()) == []


def test_prompt_keeps_the_users_tables_and_survives_errors(processed, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    keyboard, terminal = pty.openpty()
    lines = [
        "CREATE TABLE mine AS SELECT count(*) * 111 AS n",
        "FROM observations;",
        "FROM nothing;",
        "FROM mine;",
        ".columns lws_aar",
        ".tables",
        ".quit",
    ]
    os.write(keyboard, "\n".join(lines).encode() + b"\n")
    run = subprocess.run(
        command("sql", "-a", processed.path), stdin=terminal, capture_output=True, text=True, timeout=60, check=True
    )
    os.close(keyboard)
    os.close(terminal)
    assert all(text in run.stdout for text in ("222", "Heliocentric wavelength", "lws_glitches"))
    assert "nothing" in run.stderr


@pytest.mark.parametrize("words", [["--help"], ["sql", "SELECT max(flux) FROM lws_aar"], ["process", "--dry-run"]])
def test_light_commands_load_neither_numba_nor_astropy(processed, words):
    python, *rest = command(*words, *(["-a", processed.path] if len(words) > 1 else []))
    run = subprocess.run([python, "-X", "importtime", *rest], capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip().partition(".")[0] for line in run.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numba", "astropy", "matplotlib", "scipy"}
