"""Results in the hands of other programs: files, plain DuckDB, specutils, notebooks and shells."""

import csv
import os
import pty
import select
import subprocess

import duckdb
import numpy as np
import pyarrow.parquet as pq
import pytest
from astropy import units
from astropy.table import Table
from support.helpers import LATE, command, run_process

from isodb import UsageError

FLUXES = f"SELECT detector, wavelength, flux FROM lws_aar WHERE tdt = '{LATE}' ORDER BY itk, detector"
AWKWARD = """
    FROM (VALUES ('#1', 999999, true, 1.5, TIMESTAMP '1997-03-01 12:00:00', [1, 2], [1.5, 2.5], -3::TINYINT, NULL),
                 ('<M\u00fcller> & "co"', NULL, NULL, NULL, NULL, [3], [3.5, 4.5], 4, NULL))
    t(name, n, flag, x, utc, ragged, pair, tiny, nothing)
"""


@pytest.mark.parametrize("suffix", ["fits", "vot", "ecsv"])
def test_astropy_reads_saved_results_with_units(cli, processed, tmp_path, suffix):
    path, form = tmp_path / f"result.{suffix}", {"format": "votable"} if suffix == "vot" else {}
    cli("sql", "-a", processed.path, FLUXES, "-o", path)
    table, expected = Table.read(path, **form), processed.sql(FLUXES).polars()
    assert (table["wavelength"].unit, table["flux"].unit) == (units.um, units.W / units.cm**2 / units.um)
    assert expected["flux"].null_count() > 0
    assert table["flux"].tolist() == expected["flux"].to_list()
    assert b"SIMULATED" in path.read_bytes()

    assert "exists" in cli("sql", "-a", processed.path, AWKWARD, "-o", path, status=2).err
    processed.sql(AWKWARD).write(path, overwrite=True)
    table = Table.read(path, **form)
    second = '<M\\xfcller> & "co"' if suffix == "fits" else '<M\u00fcller> & "co"'
    assert list(table["name"]) == ["#1", second]
    assert [table[name].tolist() for name in ("n", "flag", "x")] == [[999999, None], [True, None], [1.5, None]]
    assert (table["utc"][0], table["ragged"][1]) == ("1997-03-01T12:00:00", "[3]")
    assert (table["pair"].tolist(), table["tiny"].tolist()) == ([[1.5, 2.5], [3.5, 4.5]], [-3, 4])

    processed.sql(FLUXES + " LIMIT 0").write(path, overwrite=True)
    assert Table.read(path, **form).colnames == expected.columns


def test_csv_and_parquet_files_carry_units(cli, processed, tmp_path):
    for name in ("a.csv", "a.parquet"):
        cli("sql", "-a", processed.path, FLUXES, "-o", tmp_path / name)
    header, first, *_ = csv.reader((tmp_path / "a.csv").read_text().splitlines())
    assert header[:2] + header[3:] == ["detector", "wavelength [um]", "simulated"]
    assert units.Unit(header[2][6:-1]) == units.W / units.cm**2 / units.um
    assert (float(first[1]), first[3]) == (processed.sql(FLUXES).rows()[0]["wavelength"], "true")
    assert pq.read_schema(tmp_path / "a.parquet").field("wavelength").metadata == {b"unit": b"um"}


def test_a_long_sum_stays_exact(processed):
    assert processed.sql("SELECT sum(9007199254740993) AS n").astropy()["n"].tolist() == [9007199254740993]


def test_an_interval_is_given_in_seconds(cli, processed, tmp_path):
    query = "SELECT end_utc - start_utc AS span, epoch(span) AS seconds, [span] AS spans FROM observations"
    cli("sql", "-a", processed.path, query, "-o", tmp_path / "a.fits")
    for table in (Table.read(tmp_path / "a.fits"), processed.sql(query).astropy()):
        assert list(table["span"].to("s").value) == list(table["seconds"])


@pytest.mark.parametrize(
    ("query", "name", "message"),
    [
        ("SELECT 1", "a.xlsx", "must end in"),
        ("SELECT 1", "no/a.csv", "cannot be written"),
        ("SELECT if(n < 500000, n, error('late')) FROM range(600000) t(n)", "a.parquet", "late"),
    ],
)
def test_a_failed_save_leaves_no_file(cli, processed, tmp_path, query, name, message):
    assert message in cli("sql", "-a", processed.path, query, "-o", tmp_path / name, status=2).err
    assert list(tmp_path.iterdir()) == []


def test_plain_duckdb_gives_the_same_rows(cli, archive, files, tmp_path):
    archive.ingest_catalog("iras", files / "iras.csv")
    cli("export", "--duckdb", tmp_path / "iso.duckdb", "-a", archive.path)
    views = ("observations", "lws_aar", "raw_lger", "cal_lcgr", "provenance", "illuminator_drift", "iras_matches")
    queries = [f"SELECT count(*), count(COLUMNS(*)) FROM {view}" for view in views]
    queries += [
        "SELECT count(*) FROM observations_near(0, 0, 1e6)",
        "SELECT list(half ORDER BY half) FROM flash_responses()",
    ]
    expected = [[column[0].as_py() for column in archive.sql(query).arrow().columns] for query in queries]
    assert all(row[0] for row in expected[:5] + expected[6:])
    archive.mask(LATE, "a later write replaces the catalogue's files")
    with duckdb.connect(tmp_path / "iso.duckdb", read_only=True) as plain:
        assert [list(plain.sql(query).fetchall()[0]) for query in queries] == expected
        comment = "SELECT comment FROM duckdb_columns() WHERE table_name = 'lws_aar' AND column_name = 'wavelength'"
        assert plain.sql(comment).fetchall()[0][0].endswith("[um]")
    assert "exists" in cli("export", "--duckdb", tmp_path / "iso.duckdb", "-a", archive.path, status=2).err
    assert "alone" in cli("export", LATE, "--duckdb", tmp_path / "b.duckdb", "-a", archive.path, status=2).err


def test_a_spectrum_is_a_specutils_object(processed):
    spectrum = processed.spectrum(LATE, detector="LW2")
    query = f"FROM lws_spectra WHERE tdt = '{LATE}' AND detector = 'LW2' ORDER BY wavelength"
    rows = processed.sql(query).polars()
    assert spectrum.spectral_axis.to_value("um") == pytest.approx(rows["wavelength"].to_numpy())
    jansky = spectrum.flux.to_value("Jy", units.spectral_density(spectrum.spectral_axis))
    assert jansky == pytest.approx(rows["flux_jy"].to_numpy(), rel=1e-5)
    assert np.array_equal(spectrum.uncertainty.array, rows["flux_err"])
    assert spectrum.meta["header"]["ORIGIN"] == "SIMULATED"
    with pytest.raises(UsageError, match="no export 'map or cube'"):
        processed.image(LATE)


def test_a_notebook_shows_text_as_text(processed):
    page = processed.sql("""SELECT '<script>' AS "<b>", wavelength FROM lws_aar""")._repr_html_()
    assert all(text in page for text in ("&lt;script&gt;", "&lt;b&gt;", "<small>um<", "first 20 of", "simulated"))
    assert processed.plot(LATE)._repr_png_().startswith(b"\x89PNG")


def at_a_terminal(archive, home, *lines):
    """Types each line once the prompt is there. Returns all that was shown."""
    keyboard, terminal = pty.openpty()
    streams = {"stdin": terminal, "stdout": terminal, "stderr": terminal}
    environment, shown = os.environ | {"XDG_STATE_HOME": str(home), "TERM": "dumb"}, b""
    with subprocess.Popen(command("sql", "-a", archive.path), env=environment, **streams):
        for number, line in enumerate((*lines, ".quit")):
            while shown.count(b"\nisodb> ") <= number:  # editline draws the prompt anew within a line
                assert select.select([keyboard], [], [], 120)[0], shown
                shown += os.read(keyboard, 4096)
            os.write(keyboard, line.encode() + b"\n")
    os.close(keyboard)
    os.close(terminal)
    return shown.decode()


def test_the_prompt_completes_names_and_remembers_queries(processed, tmp_path):
    assert "222" in at_a_terminal(processed, tmp_path, "SELECT count(*) * 111 FROM observations\b\b\t;")
    assert "222" in at_a_terminal(processed, tmp_path, "\x10\x10")  # Ctrl-P, past .quit


def test_the_shell_completes_commands_and_options():
    def completions(line):
        asking = {"_ISODB_COMPLETE": "complete_bash", "COMP_WORDS": line, "COMP_CWORD": str(line.count(" "))}
        return run_process(env=os.environ | asking).stdout.split()

    assert completions("isodb pro") == ["process"]
    assert completions("isodb process --sch") == ["--scheduler"]
