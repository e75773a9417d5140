import gzip
import re
import shutil

import numpy as np
import pytest
from astropy.io import fits
from support.helpers import EARLY, LATE, contents, editing, files_of, one, tar_of

from isodb import Archive, UsageError
from isodb.files import sources

RAW = ("observations", "headers", "raw_lger", "raw_lier", "raw_lsta", "raw_lwhk")


def product(path, columns, name="PPER01234501", **keywords):
    header = fits.Header({"TELESCOP": "ISO", "INSTRUME": "PHT", "FILENAME": name, **keywords})
    fits.HDUList([fits.PrimaryHDU(header=header), fits.BinTableHDU.from_columns(columns)]).writeto(path)
    return path


@pytest.mark.parametrize("code", ["lger", "lier", "lsta", "lwhk"])
def test_records_and_headers_are_lossless(processed, files, code):
    path = files / "raw" / f"{code}{LATE}.fits"
    stored, records = (
        processed.sql(f"FROM raw_{code} WHERE tdt = ? ORDER BY record", [LATE]).astropy(),
        fits.getdata(path),
    )
    for name in records.names:
        np.testing.assert_array_equal(stored[name.lower()], records[name])
    query = "SELECT string_agg(rpad(card, 80, ' '), '' ORDER BY position) FROM headers WHERE file = ? AND hdu = 0"
    cards = one(processed, query, [code.upper() + LATE])
    assert path.read_bytes().startswith(cards.encode() + b"END ")


def test_any_table_by_its_own_columns(tmp_path):
    columns = [
        fits.Column("TDT", "4A", array=["a b", "x"]),
        fits.Column('A "B"; --', "I", bzero=32768, unit="V", array=np.array([1, 65535], "u2")),
        fits.Column("GONE", "J", null=-9, array=[-9, 3]),
        fits.Column("FLAG", "L", array=[True, False]),
        fits.Column("BITS", "3X", array=[[1, 0, 1], [0, 0, 1]]),
        fits.Column("GRID", "4D", dim="(2,2)", array=np.arange(8.0).reshape(2, 2, 2)),
        fits.Column("RAGGED", "PJ()", array=np.array([np.array([1]), np.array([2, 3])], object)),
    ]
    archive = Archive(tmp_path / "a")
    assert archive.ingest(product(tmp_path / "renamed.fit", columns, OBJECT="x" * 90, EOHAAOTN="P03")).failed == []
    result = archive.sql("SELECT * EXCLUDE (record, simulated, result_id) FROM raw_pper ORDER BY record")
    assert [list(row.values()) for row in result.rows()] == [
        ["01234501", "a b", 1, None, True, [True, False, True], [0, 1, 2, 3], [1]],
        ["01234501", "x", 65535, 3, False, [False, False, True], [4, 5, 6, 7], [2, 3]],
    ]
    assert result.units == {'a "b"; --': "V"}
    assert one(archive, "SELECT revolution, target, ra FROM observations") == {
        "revolution": 12,
        "target": "x" * 90,
        "ra": None,
    }
    assert one(archive, "SELECT card FROM headers WHERE keyword = 'EOHAAOTN'").startswith("EOHAAOTN= 'P03")


def test_files_of_one_code_may_differ_in_layout(tmp_path):
    archive = Archive(tmp_path / "a")
    first = product(tmp_path / "1.fits", [fits.Column("Q", "J", array=[1]), fits.Column("OLD", "E", array=[2])])
    second = product(tmp_path / "2.fits", [fits.Column("Q", "2B", array=[[3, 4]])], name="PPER01234502")
    archive.ingest([first, second])
    assert archive.sql("SELECT q, old FROM raw_pper ORDER BY tdt").rows() == [
        {"q": [1], "old": 2},
        {"q": [3, 4], "old": None},
    ]


def test_files_of_a_revolution_belong_to_no_observation(tmp_path):
    archive = Archive(tmp_path / "a")
    archive.ingest(product(tmp_path / "x.fits", [fits.Column("EOHATDTN", "6A", array=["264001"])], name="EOHA264"))
    assert one(archive, "SELECT tdt, eohatdtn FROM raw_eoha") == {"tdt": None, "eohatdtn": "264001"}
    assert len(archive.sql("FROM observations")) == 0


def test_housekeeping_is_decoded(tmp_path, own_files):
    path = own_files / "raw" / f"lwhk{LATE}.fits"
    with editing(path) as hdus:
        hdus[1].data["LWHKFR17"][0] = np.arange(0, 256, 2)  # each word holds its first byte's number
        hdus[1].data["GEPRQUAL"][0] = 8
    archive = Archive(tmp_path / "a")
    archive.ingest(path)
    first, second = archive.sql("FROM lws_housekeeping ORDER BY itk LIMIT 2").rows()
    expected = {"commanded_samples_per_reset": 168, "grating_lvdt_position": 62, "fpl_error_coil_3": 118, "good": False}
    assert {name: first[name] for name in expected} == expected
    assert (second["good"], second["commanded_samples_per_reset"]) == (True, 44)


def test_ingesting_again_changes_nothing(archive, files):
    before = files_of(archive)
    report = archive.ingest(files)
    assert (len(report.ingested), len(report.unchanged), report.failed) == (0, 8, [])
    assert files_of(archive) == before


def test_tars_and_gzip_give_the_same_tables(tmp_path, files, processed):
    members = {f"././ISO1//{path.name.upper()}": path.read_bytes() for path in (files / "raw").glob(f"*{EARLY}*")}
    inner = {f"../{path.name}.gz": gzip.compress(path.read_bytes()) for path in (files / "raw").glob(f"*{LATE}*")}
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / "all.tar.gz").write_bytes(tar_of(members | {"x.tar": tar_of(inner), "a.gif": b"GIF89a"}, "w:gz"))
    archive = Archive(tmp_path / "a")
    report = archive.ingest(tmp_path / "in")
    assert (len(report.ingested), len(report.skipped), report.failed) == (8, 1, [])
    assert contents(archive, RAW) == contents(processed, RAW)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda data: data[: len(data) // 2], "truncated"),
        (lambda data: data[:1000], "truncated"),
        (lambda data: data[:2880], "truncated"),
        (lambda data: data[:4000], "truncated"),
        (lambda data: gzip.compress(data)[:5000], "truncated"),
        (lambda data: tar_of({"x.fits": data})[:90000], "truncated"),
        (lambda data: b"", "empty"),
        (lambda data: re.sub(rb"TFIELDS = .{20}", b"TFIELDS = " + b"9" * 20, data, count=1), "exceeds 999"),
        (lambda data: data.replace(b"'GPSCFILL'", b"12345     "), "damaged"),
        (lambda data: re.sub(rb"NAXIS2  = .{20}", b"NAXIS2  = %20d" % -144, data, count=1), "negative size"),
        (lambda data: b"<html>Not found</html>", "not a FITS file"),
        (lambda data: data.replace(b"'ISO ", b"'HST ").replace(b"'LWS ", b"'ACS "), "not an ISO product"),
        (lambda data: data.replace(b"LGERDSW3", b"SOMETHIN"), "no column LGERDSW3"),
        (lambda data: data.replace(b"LGER" + LATE.encode(), b"../../../etc"), "not an ISO product name"),
        (lambda data: data.replace(b"NAXIS1  =                   40", b"NAXIS1  =                   38"), "damaged"),
    ],
)
def test_bad_file_gets_one_line_and_the_rest_goes_on(cli, tmp_path, own_files, damage, cause):
    path = own_files / "raw" / f"lger{LATE}.fits"
    path.write_bytes(damage(path.read_bytes()))
    (line,) = cli("ingest", "-a", tmp_path / "a", own_files / "raw", status=1).errors
    assert path.name in line
    assert cause in line
    assert one(Archive(tmp_path / "a"), "SELECT list(DISTINCT tdt) FROM raw_lger") == [EARLY]


def test_failed_ingest_leaves_the_archive_untouched(archive, tmp_path):
    before = files_of(archive)
    (failure,) = archive.ingest(tmp_path / "nowhere.fits").failed
    assert "No such file" in failure.cause
    assert files_of(archive) == before


def test_missing_padding_is_no_damage(tmp_path, files):
    path = files / "raw" / f"lger{LATE}.fits"
    with fits.open(path) as hdus:
        end = hdus[1].fileinfo()["datLoc"] + hdus[1].size
    assert end < path.stat().st_size
    (tmp_path / "cut.fits").write_bytes(path.read_bytes()[:end])
    assert len(Archive(tmp_path / "a").ingest(tmp_path / "cut.fits").ingested) == 1


def test_limits_on_size_and_nesting(tmp_path, monkeypatch):
    data = b"SIMPLE  " + bytes(5000)
    (tmp_path / "large.fits").write_bytes(data)
    for _ in range(sources.MAX_NESTING + 1):
        data = gzip.compress(data)
    (tmp_path / "deep.fits").write_bytes(data)
    monkeypatch.setattr(sources, "MAX_BYTES", 1000)
    deep, large = sources.find(tmp_path)
    assert "layers" in deep.cause
    assert "limit" in large.cause


class TestVersionsOfAFile:
    def changed(self, files, path, **keywords):
        with editing(files / "raw" / f"lger{LATE}.fits", path) as hdus:
            hdus[1].data["LGERGLVP"] += 10
            hdus[0].header.update(keywords)
        return path

    @pytest.mark.parametrize("keywords", [{"FILEVERS": "2690"}, {"DATE": "18/08/97"}, {"DATE": "2001-12-14"}])
    @pytest.mark.parametrize("order", [1, -1])
    def test_the_newer_is_shown_whatever_the_order(self, tmp_path, files, keywords, order):
        old, new = files / "raw" / f"lger{LATE}.fits", self.changed(files, tmp_path / "new.fits", **keywords)
        archive = Archive(tmp_path / "a")
        for path in [old, new][::order]:
            assert archive.ingest(path).failed == []
        assert one(archive, "SELECT sum(lgerglvp) FROM raw_lger") == fits.getdata(new)["LGERGLVP"].sum()
        assert archive.gc().results_removed == 0

    def test_a_tie_is_the_users_to_decide(self, archive, files, tmp_path):
        other, before = self.changed(files, tmp_path / "other.fits"), contents(archive)
        assert "--replace" in archive.ingest(other).failed[0].cause
        archive.ingest(other, replace=True)
        assert one(archive, "SELECT list(DISTINCT tdt) FROM provenance WHERE outdated") == [LATE]
        archive.ingest(files / "raw", replace=True)
        assert contents(archive) == before
        assert one(archive, "SELECT bool_or(outdated) FROM provenance") is False

    def test_flight_and_simulated_files_never_mix(self, archive, files, tmp_path):
        flight = self.changed(files, tmp_path / "flight.fits", ORIGIN="ESA", FILEVERS="9999")
        assert "mix simulated and flight" in archive.ingest(flight).failed[0].cause


def test_archive_is_not_made_among_foreign_tables(tmp_path, files):
    shutil.copytree(files / "cal", tmp_path / "tables")
    with pytest.raises(UsageError, match="choose another folder"):
        Archive(tmp_path).ingest(files)
