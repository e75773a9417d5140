"""Encodings, our own CSV, and tables that are too large. Folders are those of faults/readers in ISODB_TEST_DATA."""

import gzip
import random
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.io import fits
from astropy.table import Table
from support.tables import listed, rows

from isodb import Archive
from isodb.files import limits, records
from isodb.files.formats import read_table
from isodb.files.sources import Source

GREEK = "name,ra,dec\n\u03b7 Car,161.26,-59.68\n\u03b1 Ori,88.79,7.41\n"
NAMES = [("\u03b7 Car",), ("\u03b1 Ori",)]
MEASURED = """
import sys
from isodb import Archive
for path in sys.argv[2:]:
    print(Archive(sys.argv[1]).ingest_spectrum(path, "X", flux_unit="Jy", wavelength_unit="um").failed[0].cause)
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


@pytest.fixture
def empty(tmp_path):
    return Archive(tmp_path / "a")


def test_text_by_guess(cli, empty, tmp_path):
    """The fault readers/text-by-guess."""
    words = ("ingest", "-a", empty.path, "--catalog", "c", path := tmp_path / "list.csv")
    for data, line in ((GREEK.encode() + b"# r\351sum\351\n", 4), (GREEK.encode("cp1253"), 2)):
        path.write_bytes(data)
        assert f"line {line} is not UTF-8 text; --encoding" in cli(*words, status=1).errors[0]
    assert "not a known encoding" in cli(*words, "--encoding", "elvish", status=2).err
    cli(*words, "--encoding", "cp1253")
    assert rows(empty, "SELECT name FROM listed_sources ORDER BY entry") == NAMES


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_needs_no_option(empty, tmp_path, encoding):
    (tmp_path / "list.csv").write_bytes(GREEK.encode(encoding))
    assert listed(empty, tmp_path / "list.csv", "name") == NAMES


def test_a_votable_names_its_own_encoding(empty, tmp_path):
    Table({"name": ["M\u00fcller 1"]}).write(path := tmp_path / "t.xml", format="votable")
    path.write_bytes(path.read_text("utf-8").replace("utf-8", "ISO-8859-1").encode("latin-1"))
    assert listed(empty, path, "name") == [("M\u00fcller 1",)]


def test_calibration_takes_an_encoding(cli, empty, tmp_path):
    (path := tmp_path / "lws_velocities.csv").write_bytes(b"# r\351sum\351\ntdt,velocity\n60001001,3\n")
    assert "--encoding" in cli("cal", "import", "-a", empty.path, "s", path, "--dry-run", status=1).errors[0]
    assert "60001001" in cli("cal", "import", "-a", empty.path, "s", path, "--dry-run", "--encoding", "cp1252").out


def test_csv_round_trip(cli, empty, tmp_path):
    """The fault readers/csv-round-trip."""
    names = ["A", "#1", "=2+2", "'=quoted", "-x", "% a", "; b", 'two\nlines, "c"', "@d", "'plain"]
    given = {"name": names, "ra": ["05:35:17.3"] * 10, "dec": ["-05:23:28", "+05:23:28"] * 5, "note": ["x;=2+2"] * 10}
    given |= {"id": [2**62 + n for n in range(10)], "seen": [True, None] * 5, "x": [-1e-30, None] * 5}
    pq.write_table(pa.table(given), tmp_path / "list.parquet")
    empty.ingest_catalog("one", tmp_path / "list.parquet")
    cli("sql", "-a", empty.path, f"SELECT {', '.join(given)} FROM catalog_one", "-o", tmp_path / "out.csv")
    text = (tmp_path / "out.csv").read_text()
    assert 'A,05:35:17.3,-05:23:28,"x;=2+2"' in text
    assert "\n'=2+2," in text
    cli("ingest", "-a", empty.path, "--catalog", "two", tmp_path / "out.csv")
    assert empty.sql(f"SELECT {', '.join(given)} FROM catalog_two ORDER BY id").arrow().to_pydict() == given


@pytest.mark.parametrize("separator", [",", ";", "\t", "|", " "])
def test_rows_that_are_split_at_once_are_those_that_are_split_one_by_one(monkeypatch, separator):
    rng = random.Random(1)
    cells = ["1", "-2.5", "word", '"a b"', '"say ""x"""', '"1,2;3|4"', '14"', "\u03b7"]
    cells += ["", " padded ", '""', '"two\n1,2,3,4\nlines"'] * (separator != " ")
    lines = [
        separator.join(
            [rng.choice([f"n{n}", "[a]", "" if separator != " " else "-"]), str(n), *rng.choices(cells, k=2)]
        )
        for n in range(600)
    ]
    for extra in ("", "# a, b; c| d", "-" * 9, separator.join(["name", "ra", "p", "q"])):
        lines.insert(rng.randrange(450, 550), extra)
    source = Source("t", "\n".join([separator.join(["name", "ra", "p", "q"]), *lines]).encode())
    at_once = read_table(source, ["name", "ra"])
    monkeypatch.setattr("isodb.files.delimited.plain_rows", lambda *given: records.plain_rows(*given).clear())
    singly = read_table(source, ["name", "ra"])
    assert (len(at_once), at_once.notes, at_once.lines.tolist()) == (600, singly.notes, singly.lines.tolist())
    assert all(at_once.cells(name) == singly.cells(name) for name in singly.columns)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_limits_unclear(tmp_path):
    """The fault readers/limits-unclear."""
    rows = pa.table({"wavelength_um": np.full(10**6, 50.0), "flux_jy": np.ones(10**6)})
    with pq.ParquetWriter(tmp_path / "big.parquet", rows.schema) as writer:
        for _ in range(100):
            writer.write_table(rows)
    with (tmp_path / "big.fits").open("wb") as file:
        file.write(fits.Header({"SIMPLE": True, "BITPIX": -32, "NAXIS": 1, "NAXIS1": 2 * 10**8}).tostring().encode())
        file.truncate(8 * 10**8)
    (tmp_path / "long.csv.gz").write_bytes(gzip.compress(b"50.0,1.0\n" * 10**6, 1) * 70)
    texts = {
        "line.txt": " ".join(f"{n * 0.01:.2f}" for n in range(10**6)),
        "wide.txt": " ".join(f"{n * 0.01:.2f}" for n in range(10**5)),
        "line.csv": "wavelength [um],flux [Jy]\n1,2\n3," + "9" * 2_000_000,
        "cell.csv": "wavelength [um],flux [Jy]\n1,2\n3," + "9" * 200_000,
        "word.csv": "wavelength [um],flux [Jy]\n1,2\n2,2\n3," + "x" * 90_000,
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    paths = [tmp_path / name for name in ("big.parquet", "big.fits", "long.csv.gz", *texts)]
    *said, peak = subprocess.check_output(
        [sys.executable, "-c", MEASURED, tmp_path / "a", *paths], text=True
    ).splitlines()
    assert said == [
        *["has more rows than the limit of 10,000,000"] * 3,
        "line 1 is longer than the limit of 1,000,000 bytes",
        "line 1 has more columns than the limit of 2,000",
        "line 3 is longer than the limit of 1,000,000 bytes",
        "column 2 has a cell longer than the limit of 100,000 bytes",
        f"line 4: flux '{'x' * 49}... is not a number",
    ]
    assert int(peak) < 500_000


def test_a_table_at_the_limits_is_read():
    names = ["name", "ra", *(f"c{n}" for n in range(limits.COLUMNS - 2))]
    lines = [names, *(["x" * (1 if n else limits.CELL_BYTES), *["1"] * (len(names) - 1)] for n in range(60))]
    table = read_table(Source("t", "\n".join(map(",".join, lines)).encode()), names[:2])
    assert (len(table), len(table.columns)) == (60, limits.COLUMNS)
