"""Files that were damaged on their way to us."""

import gzip
import random
import shutil
import subprocess
import sys
import tarfile
from datetime import datetime

import numpy as np
import pytest
from astropy.io import fits
from support.helpers import LATE, editing, one, tar_of

from isodb import Archive
from isodb.files import sources
from isodb.ingest.headers import file_date

MEASURED = """
import resource, sys
from isodb import Archive
report = Archive(sys.argv[1]).ingest(sys.argv[2])
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
if sys.platform == "linux":  # where that figure starts from the parent's
    peak = 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
print(len(report.ingested), peak, *report.failed)
"""


@pytest.fixture
def members(files):
    return {path.name: path.read_bytes() for path in sorted((files / "raw").glob(f"*{LATE}*"))}


@pytest.fixture
def faults(reference_data):
    return reference_data / "faults" / "store"


def written(path, data):
    path.write_bytes(data)
    return path


def with_sums(path, copy, change=0):
    """A copy with astropy's checksums, in which a byte of the last HDU's data is then changed."""
    with fits.open(path) as hdus:
        hdus.writeto(copy, checksum=True)
    with fits.open(copy) as hdus:
        place = hdus[-1].fileinfo()["datLoc"] + 3
    data = bytearray(copy.read_bytes())
    data[place] ^= change
    return written(copy, data)


@pytest.mark.parametrize("name", ["bad-header.tar", "cut-in-header.tar"])
def test_a_bad_header_is_not_the_end_of_a_tar(empty, faults, name):
    (failure,) = empty.ingest(faults / "damaged-tar" / name).failed
    assert failure.file.endswith(name)


@pytest.mark.parametrize("form", [tarfile.USTAR_FORMAT, tarfile.GNU_FORMAT, tarfile.PAX_FORMAT])
def test_a_tar_is_whole_only_with_its_closing_block(tmp_path, form):
    with tarfile.open(path := tmp_path / "a.tar", "w", format=form) as tar:
        for name in ("one.txt", "folder/" * 20 + "two.txt"):
            tar.add(written(tmp_path / "member", b"text" + bytes(1500)), name)
        tar.add(tmp_path, "folder", recursive=False)
    data = path.read_bytes()
    end = -(-len(data.rstrip(b"\0")) // 512) * 512 + 512
    for length in range(128, end + 513, 128):
        found = list(sources.find(written(path, data[:length])))
        assert isinstance(found[-1], sources.FileFailure) == (length < end), length
    assert "joined" in list(sources.find(written(path, data + data)))[-1].cause


def test_nor_is_a_blank_one(empty, members, tmp_path):
    data = bytearray(tar_of(members))
    start = data.index(list(members)[1].encode())
    data[start : start + 512] = bytes(512)
    assert "a header is blank" in empty.ingest(written(tmp_path / "a.tar", data)).failed[0].cause


def test_the_good_copy_follows_a_corrupt_one(empty, faults):
    report = empty.ingest(faults / "damaged-tar" / "one-bit.tar.gz")
    assert (report.ingested, len(report.failed)) == ([], 1)
    report = empty.ingest(faults / "damaged-tar" / "good.tar.gz")
    assert (len(report.ingested), report.failed) == (3, [])


@pytest.mark.parametrize("kept", [0, 2**26], ids=["unpacked twice", "kept in memory"])
@pytest.mark.parametrize("nested", [False, True])
def test_nothing_comes_out_of_a_gzip_with_a_flipped_bit(empty, members, tmp_path, monkeypatch, nested, kept):
    monkeypatch.setattr(sources, "_KEPT_BYTES", kept)
    good = gzip.compress(tar_of(members), 1)
    wrapped = (lambda data: tar_of({"inner.tar.gz": data})) if nested else bytes
    for place in [*random.Random(2).sample(range(20, len(good) - 20), 5), len(good) - 6]:
        bad = bytearray(good)
        bad[place] ^= 4
        report = empty.ingest(written(tmp_path / "a.tar.gz", wrapped(bad)))
        assert (report.ingested, len(report.failed)) == ([], 1)
    assert len(empty.ingest(written(tmp_path / "a.tar.gz", wrapped(good))).ingested) == len(members)


def test_a_gzip_past_the_limit_takes_little_memory_and_stops_no_other_file(files, tmp_path):
    """store/gzip-memory"""
    folder = tmp_path / "delivery"
    folder.mkdir()
    written(folder / "a.fits.gz", gzip.compress(b"SIMPLE  =") + 180 * gzip.compress(bytes(2**24), 1))
    for path in (files / "raw").glob("lsta*"):
        shutil.copy(path, folder)
    said = subprocess.check_output([sys.executable, "-c", MEASURED, tmp_path / "archive", folder], text=True)
    ingested, peak, failure = said.split(maxsplit=2)
    assert (ingested, int(peak) < 300e6) == ("2", True)
    assert "a.fits.gz: larger than the limit" in failure


def test_the_known_bad_datasums(cli, empty, faults):
    for words in (
        ("ingest", faults / "datasum-ignored" / "lsta.fits"),
        ("cal", "import", "s", faults / "datasum-not-checked" / "lcdk-altered.fits"),
    ):
        assert "DATASUM" in cli(*words, "-a", empty.path, status=1).errors[0]
        assert cli(*words, "-a", empty.path, "--accept-bad-checksum").err.count("DATASUM") == 1


@pytest.mark.parametrize("kind", [fits.BinTableHDU, fits.TableHDU])
def test_every_reader_checks_datasum(empty, tmp_path, caplog, kind):
    columns = [
        fits.Column("wavelength", "E", "um", array=np.arange(50.0, 90)),
        fits.Column("flux", "E", "Jy", array=np.ones(40)),
    ]
    kind.from_columns(columns).writeto(tmp_path / "plain.fits")
    assert empty.ingest_spectrum(with_sums(tmp_path / "plain.fits", tmp_path / "good.fits"), "good").failed == []
    assert "SUM" not in caplog.text
    bad = with_sums(tmp_path / "plain.fits", tmp_path / "bad.fits", 1)
    for report in (empty.ingest_spectrum(bad, "bad"), empty.ingest_catalog("c", bad), empty.ingest_band("b", bad)):
        assert "HDU 1 do not match its DATASUM" in report.failed[0].cause


def test_a_checksum_that_no_datasum_clears_is_refused(cli, empty, files, tmp_path):
    """defaults/checksum-only"""
    with fits.open(files / "raw" / f"lsta{LATE}.fits") as hdus:
        for hdu in hdus:
            hdu.add_checksum(override_datasum=True)
        hdus.writeto(good := tmp_path / "good.fits")
    with fits.open(good) as hdus:
        assert "DATASUM" not in hdus[1].header
        data = bytearray(good.read_bytes())
        data[hdus[1].fileinfo()["datLoc"] + 3] ^= 1
    words = ("ingest", written(tmp_path / "bad.fits", data), "-a", empty.path)
    assert "HDU 1 does not match its CHECKSUM" in cli(*words, status=1).errors[0]
    assert one(empty, "SELECT count(*) FROM files") == 0
    assert "1 ingested" in cli(*words, "--accept-bad-checksum").out
    assert "SUM" not in cli("ingest", good, "-a", tmp_path / "other").err


def test_a_header_edited_after_its_checksum_is_only_warned_of(empty, files, tmp_path, caplog):
    path = with_sums(files / "raw" / f"lsta{LATE}.fits", tmp_path / "lsta.fits")
    written(path, path.read_bytes().replace(b"OBJECT  = 'S", b"OBJECT  = 'X"))
    assert empty.ingest(path).failed == []
    assert "the header of HDU 0 was changed" in caplog.text


def test_an_exported_original_passes_the_check_again(empty, files, tmp_path):
    image = fits.PrimaryHDU(
        np.arange(12.0).reshape(3, 4), fits.Header({"TELESCOP": "ISO", "ORIGIN": "SIMULATED", "INSTRUME": "CAM"})
    )
    image.scale("int16", bscale=0.5, bzero=3)
    image.writeto(tmp_path / f"cxyz{LATE}.fits", checksum=True)
    empty.ingest([with_sums(files / "raw" / f"lsta{LATE}.fits", tmp_path / "lsta.fits"), tmp_path / f"cxyz{LATE}.fits"])
    (tmp_path / "out").mkdir()
    for code in ("lsta", "cxyz"):
        path = empty.export(LATE, f"raw_{code}", tmp_path / "out" / f"{code}{LATE}.fits")
        assert Archive(tmp_path / "again").ingest(path).failed == []


def test_a_date_with_a_fraction_is_newer(empty, faults):
    for name in ("old.fits", "new.fits"):
        assert empty.ingest(faults / "newer-date-ignored" / name).failed == []
    assert one(empty, "SELECT target FROM observations") == "new"


@pytest.mark.parametrize(
    ("text", "moment"),
    [
        ("2003-01-01T10:00:00.123456789", datetime(2003, 1, 1, 10, 0, 0, 123457)),
        ("1998-12-31T23:59:60", datetime(1998, 12, 31, 23, 59, 59, 999999)),
        ("+02003-01-01", datetime(2003, 1, 1)),
        ("2003-01-01T10:00:00Z", datetime(2003, 1, 1, 10)),
        ("14/10/96", datetime(1996, 10, 14)),
        ("97/032", datetime(1997, 2, 1)),
        ("2003-02-30", None),
        ("last spring", None),
    ],
)
def test_dates(text, moment):
    assert file_date(text) == moment


@pytest.mark.parametrize(
    "headers",
    [
        ({"DATE": "2001-05-01"}, {"DATE": "May 2003"}),
        ({"DATE": "May 2003"}, {"DATE": "2001-05-01"}),
        ({"DATE": "2001-05-01T10:00:00"}, {"DATE": "2001-05-01"}),
        ({"DATE": "2001-05-01", "FILEVERS": "0002"}, {"DATE": "2003-01-01"}),
    ],
)
def test_a_file_of_unknown_age_is_refused_and_not_set_aside(empty, files, tmp_path, headers):
    for number, keywords in enumerate(headers):
        with editing(files / "raw" / f"lsta{LATE}.fits", tmp_path / f"{number}.fits") as hdus:
            hdus[0].header.update(keywords)
    empty.ingest(tmp_path / "0.fits")
    assert "--replace" in empty.ingest(tmp_path / "1.fits").failed[0].cause
