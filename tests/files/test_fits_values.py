"""The values in FITS tables are those of the standard, and come back as they went in."""

import numpy as np
import pytest
from astropy.io import fits

from isodb import Archive

TDT = "12345678"


def write(path, kind, records, heap=b"", **cards):
    """A product whose one table has these very bytes."""
    primary = fits.PrimaryHDU(header=fits.Header({"TELESCOP": "ISO", "INSTRUME": "SWS", "FILENAME": f"SXYZ{TDT}"}))
    shape = {"NAXIS1": len(records[0]), "NAXIS2": len(records), "PCOUNT": len(heap), "GCOUNT": 1, "TFIELDS": 1}
    start = {"TBCOL1": 1} if kind == "TABLE" else {}
    header = fits.Header({"XTENSION": kind, "BITPIX": 8, "NAXIS": 2, **shape, "TTYPE1": "V", **start, **cards})
    data = b"".join(records) + heap
    filler = b" " if kind == "TABLE" else b"\0"
    path.write_bytes((primary.header.tostring() + header.tostring()).encode() + data + filler * (-len(data) % 2880))
    return path


def values(archive, code):
    return [row["v"] for row in archive.sql(f"SELECT v FROM raw_{code} ORDER BY record").rows()]


def words(kind, *rows):
    return [np.array(row, kind).tobytes() for row in rows]


def test_the_known_cases(cli, reference_data, tmp_path):
    folder = reference_data / "faults" / "tables" / "fits-values"
    archive = Archive(tmp_path / "a")
    assert archive.ingest(folder).failed == []
    assert 98302 in values(archive, "sscu")
    assert values(archive, "svls") == [[1.5, 2.5], [3.5]]
    assert any(32769 in cell for cell in values(archive, "svlu"))
    assert any(None in cell for cell in values(archive, "svla"))
    assert values(archive, "sasp") == [1.25]
    assert all(None in values(archive, code) for code in ("sasi", "slog", "ssca"))
    for path in folder.glob("*.fits"):
        code = path.stem.lower()
        cli("export", "-a", archive.path, TDT, f"raw_{code}", "-o", tmp_path / path.name)
        Archive(tmp_path / "b").ingest(tmp_path / path.name)
        assert values(Archive(tmp_path / "b"), code) == values(archive, code)
        assert code in ("sasp", "svla") or (tmp_path / path.name).read_bytes() == path.read_bytes()


@pytest.mark.parametrize(
    ("cards", "records", "heap", "expected"),
    [
        ({"TFORM1": "I", "TSCAL1": 0.5, "TZERO1": 32768, "TNULL1": 7}, words(">i2", -2, 7), b"", [32767, None]),
        ({"TFORM1": "B", "TZERO1": -128}, words("u1", 0, 255), b"", [-128, 127]),
        ({"TFORM1": "K", "TZERO1": 2**63, "TNULL1": 0}, words(">i8", 2**63 - 1, 0), b"", [2**64 - 1, None]),
        ({"TFORM1": "2E", "TSCAL1": 2, "TZERO1": 1}, words(">f4", [1.5, -1]), b"", [[4, -1]]),
        ({"TFORM1": "3L"}, [b"T\0F"], b"", [[True, None, False]]),
        ({"TFORM1": "4A", "TDIM1": "(2,2)"}, [b"a bc"], b"", [["a", "bc"]]),
        ({"TFORM1": "1QJ(2)", "TSCAL1": 2}, words(">u8", [2, 0], [0, 8]), b"".join(words(">i4", 1, -3)), [[2, -6], []]),
        ({"TFORM1": "PA(3)"}, words(">u4", [3, 0], [1, 3]), b"abcd", ["abc", "d"]),
        ({"TFORM1": "PL"}, words(">u4", [2, 0]), b"T\0", [[True, None]]),
    ],
)
def test_binary_fields(tmp_path, cards, records, heap, expected):
    archive = Archive(tmp_path / "a")
    assert archive.ingest(path := write(tmp_path / "x.fits", "BINTABLE", records, heap, **cards)).failed == []
    assert values(archive, "sxyz") == expected
    assert archive.export(TDT, "raw_sxyz", tmp_path / "back.fits").read_bytes() == path.read_bytes()


@pytest.mark.parametrize(
    ("cards", "fields", "expected"),
    [
        ({"TFORM1": "F6.2"}, ["123456", "  -125", "1.2345", "      ", "******"], [1234.56, -1.25, 1.2345, None, None]),
        (
            {"TFORM1": "E9.2", "TNULL1": "-9.99"},
            [" 1.50D-17", "  150E+01", "1.234-105", "-9.99    "],
            [1.5e-17, 15, 1.234e-105, None],
        ),
        ({"TFORM1": "I3", "TSCAL1": 0.1, "TZERO1": 5, "TNULL1": "*"}, [" 12", "*  "], [6.2, None]),
        ({"TFORM1": "A4", "TNULL1": "none"}, [" a  ", "none"], [" a", None]),
    ],
)
def test_ascii_fields(tmp_path, cards, fields, expected):
    path = write(tmp_path / "x.fits", "TABLE", [field.encode() for field in fields], **cards)
    for name in ("first", "again"):
        archive = Archive(tmp_path / name)
        assert archive.ingest(path).failed == []
        assert values(archive, "sxyz") == expected
        path = archive.export(TDT, "raw_sxyz", tmp_path / f"{name}.fits")


@pytest.mark.parametrize(
    ("kind", "form", "record", "cause"),
    [
        ("TABLE", "F4.1", b"1x.2", "row 1: V '1x.2' is not a number"),
        ("BINTABLE", "PJ", words(">u4", [5, 0])[0], "points beyond"),
        ("BINTABLE", "2J", b"1234", "does not lie within a record"),
    ],
)
def test_a_damaged_field_is_named(tmp_path, kind, form, record, cause):
    assert (
        cause in Archive(tmp_path / "a").ingest(write(tmp_path / "x.fits", kind, [record], TFORM1=form)).failed[0].cause
    )
