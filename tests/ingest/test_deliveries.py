"""Files as they arrive give the tables of clean files, and come out again as they went in."""

import gzip
import shutil

import numpy as np
import pytest
from astropy.io import fits
from support.helpers import EARLY, LATE, assert_whole, contents, editing, files_of, one, tar_of

from isodb import Archive
from isodb.engine import run as process
from isodb.files import sources
from isodb.ingest import run as ingest


def disguised(rng, number, path):
    """A name and bytes under which the file might arrive."""
    name = rng.choice([path.name, path.name.upper(), f"{path.stem[:8]}.{number:03d}", f"{number}.FIT", f"my {number}"])
    name, data = str(name), path.read_bytes()
    if rng.random() < 0.5 and data.rstrip(b"\0") != data and path.parent.name == "raw":
        with fits.open(path) as hdus:
            data = data[: hdus[1].fileinfo()["datLoc"] + hdus[1].size]
    for _ in range(rng.integers(3)):
        members = {f"././ISO{number}//{name}": data, "README": b"Read me", "icon.gif": b"GIF89a"}
        options = [(name + ".gz", gzip.compress(data, 1)), (f"{number}.tar", tar_of(members))]
        options.append((f"{number}.tgz", gzip.compress(options[1][1], 1)))
        name, data = options[rng.integers(3)]
    return name, data


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_results_depend_on_no_wrapping_order_or_batching(tmp_path, files, processed, monkeypatch, seed):
    rng, archive = np.random.default_rng(seed), Archive(tmp_path / "archive")
    monkeypatch.setattr(ingest, "BATCH_FILES", int(rng.integers(2, 9)))
    monkeypatch.setattr(process, "SHARE_OBSERVATIONS", 1 + seed % 2)
    paths = rng.permutation([*sorted((files / "raw").iterdir()), *sorted((files / "cal").glob("lc*.fits"))])
    deliveries = [tmp_path / f"delivery{n}" for n in range(3)]
    for number, path in enumerate(paths):
        name, data = disguised(rng, number, path)
        (folder := deliveries[rng.integers(3)] / f"{number:02d}").mkdir(parents=True)
        (folder / name).write_bytes(data)
    assert archive.cal_import("sim", [*deliveries, *set((files / "cal").iterdir()) - set(paths)]).failed == []
    for delivery in deliveries:
        assert archive.ingest(delivery).failed == []
        archive.process()  # with companions still missing
    assert archive.process().failed == []
    # Ids follow from the checksums of files, which their padding is part of.
    assert contents(archive, without="result_id") == contents(processed, without="result_id")
    assert_whole(archive)


@pytest.mark.parametrize(
    "card",
    [
        b"OBSERVER= 'O'NEIL'",
        b"OBSERVER= UNQUOTED / text",
        b"observer= 'lower case'",
        b"OBSERVER='no blank'",
        b"OBSERVER= 1.5d+03",
        b"OBSERVER= 'M\xfcller'\t/ Latin-1, and a tab",
        b"OBSERVER=",
        b"OBS.ERVR= 'a dot in the keyword'",
    ],
)
def test_cards_that_break_the_standard_are_kept(tmp_path, files, card):
    with editing(files / "raw" / f"lsta{LATE}.fits", tmp_path / "x.fits") as hdus:
        hdus[0].header["PLACE"] = 0
    data = (tmp_path / "x.fits").read_bytes()
    start = data.index(b"PLACE   =")
    (tmp_path / "x.fits").write_bytes(data[:start] + card.ljust(80) + data[start + 80 :])
    archive = Archive(tmp_path / "a")
    assert archive.ingest(tmp_path / "x.fits").failed == []
    assert one(archive, "SELECT count(*) FROM headers WHERE card = ?", [card.decode("latin-1")]) == 1
    exported = archive.export(LATE, "raw_lsta", tmp_path / "out.fits")
    assert fits.getdata(exported).tolist() == fits.getdata(files / "raw" / f"lsta{LATE}.fits").tolist()


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"FILENAME": f"LIER{LATE}"}, "has no column"),
        ({"INSTRUME": "CAM"}, "INSTRUME"),
        ({"EOHAUTCE": "96001000000"}, "ends before it starts"),
        ({"EOHAUTCS": "97999999999"}, "not a time"),
    ],
)
def test_a_file_that_contradicts_itself_is_refused(cli, archive, files, tmp_path, keywords, cause):
    with editing(files / "raw" / f"lger{LATE}.fits", tmp_path / "odd.fits") as hdus:
        hdus[0].header.update(keywords)
    before = files_of(archive)
    (line,) = cli("ingest", "-a", archive.path, tmp_path / "odd.fits", "--replace", status=1).errors
    assert "odd.fits" in line
    assert cause in line
    assert files_of(archive) == before


def test_a_tar_writes_nothing(tmp_path, files):
    data = (files / "raw" / f"lsta{EARLY}.fits").read_bytes()
    (inside := tmp_path / "a" / "b").mkdir(parents=True)
    (inside / "x.tar").write_bytes(tar_of({"../../up.fits": data, f"{tmp_path}/absolute.fits": data}))
    assert len(Archive(inside / "archive").ingest(inside / "x.tar").ingested) == 1
    assert list(tmp_path.rglob("*.fits")) == []


def test_an_oversized_file_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "_content", None)
    with (tmp_path / "huge.fits").open("wb") as file:
        file.write(b"SIMPLE  ")
        file.truncate(sources.MAX_BYTES + 1)
    (failure,) = sources.find(tmp_path)
    assert "limit of 2 GiB" in failure.cause


def random_column(rng, name, n):
    code, width = rng.choice(list("BIJKEDLAUSC")), int(rng.choice([1, 1, 3]))
    shape = (n,) if width == 1 else (n, width)
    if code == "A":
        return fits.Column(name, "6A", array=rng.choice(["", "a b", "=1+1", "'; --", "<b>"], n))
    if code == "L":
        return fits.Column(name, f"{width}L", array=rng.random(shape) < 0.5)
    if code == "U":
        return fits.Column(name, f"{width}I", bzero=2**15, array=rng.integers(2**16, size=shape, dtype="u2"))
    if code == "S":
        return fits.Column(name, "6E", dim="(3,2)", array=rng.random((n, 2, 3)))
    if code == "C":
        return fits.Column(name, "C", array=rng.random(n) + 1j * rng.random(n))
    if code in "ED":
        values = rng.choice([np.nan, np.inf, -0.0, 1e-38, *rng.standard_normal(6)], shape)
        return fits.Column(name, f"{width}{code}", unit="V", array=values)
    limits = np.iinfo({"B": "u1", "I": "i2", "J": "i4", "K": "i8"}[code])
    values = rng.choice(np.array([limits.min, limits.max, 0, 7], limits.dtype), shape)
    return fits.Column(name, f"{width}{code}", null=7 if rng.random() < 0.5 else None, array=values)


def test_ingest_then_export_is_lossless(tmp_path):
    (tmp_path / "in").mkdir()
    for seed in range(25):
        rng, primary = np.random.default_rng(seed), fits.PrimaryHDU()
        primary.header.update(TELESCOP="ISO", INSTRUME="SWS", FILENAME=f"SWZZ500010{seed:02d}", LONG="long " * 30 + ".")
        hdus = fits.HDUList([primary])
        for _ in range(rng.integers(1, 4)):
            n, names = rng.choice([0, 1, 50]), rng.permutation(["TDT", "RECORD", "A", "SELECT", "B_2"])
            table = fits.BinTableHDU.from_columns([random_column(rng, str(name), n) for name in names])
            image = fits.ImageHDU(rng.integers(99, size=(2, 3, 4)).astype(rng.choice(["i2", "u2", "f4"])))
            hdus.append(table if rng.random() < 0.8 else image)
        hdus.writeto(tmp_path / "in" / f"500010{seed:02d}.fits")
    archive = Archive(tmp_path / "archive")
    assert archive.ingest(tmp_path / "in").failed == []
    for path in sorted((tmp_path / "in").iterdir()):
        exported = archive.export(path.stem, "raw_swzz", tmp_path / path.name)
        assert (difference := fits.FITSDiff(path, exported)).identical, difference.report()


def test_flight_and_simulated_files_come_out_as_they_went_in(cli, reference_data, files, tmp_path):
    (tmp_path / "in").mkdir()
    for path in (reference_data / "real" / "W33A_ISO_SWS.fits", *(files / "raw").glob(f"*{LATE}*")):
        shutil.copy(path, tmp_path / "in")
    archive = Archive(tmp_path / "archive")
    archive.ingest(tmp_path / "in")
    listed = archive.sql("SELECT tdt, code, source FROM catalogue.files").rows()
    assert {file["code"] for file in listed} == {"SWAA", "LGER", "LIER", "LSTA", "LWHK"}
    for file in listed:
        cli("export", "-a", archive.path, file["tdt"], f"raw_{file['code']}", "-o", tmp_path / "x.fits", "--overwrite")
        assert (difference := fits.FITSDiff(file["source"], tmp_path / "x.fits")).identical, difference.report()
