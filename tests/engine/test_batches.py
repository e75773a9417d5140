"""A result never depends on the observations that shared its batch."""

import logging
import shutil

import pytest
from support.helpers import contents, editing, short
from support.surveys import lws

from isodb import Archive
from isodb.engine import worker
from isodb.pipeline import STEPS
from isodb.simulate import simulate
from isodb.simulate.lws.mission import write_mission

pytestmark = pytest.mark.xdist_group("batches")

BATCHED = {name: step for name, step in STEPS.items() if step.batch_by is not None}
EVERYTHING = """
[lws_defringe]
apply = true
[lws_leak]
apply = true
[lws_scale]
apply = true
[lws_extended]
apply = true
"""
OTHERWISE = '[lws_average]\ndirections = "apart"\n[lws_spectra]\nbin_width = 0.5\n[lws_groups]\ndrift = "olp10"\n'


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """Observations of all modes with many troubles, from raw files and from LSAN, and some of SWS."""
    folder = tmp_path_factory.mktemp("mixed")
    tdts = [setup.tdt for setup in lws.simulate(folder, 14, 3)]
    simulate(folder / "rasters", "L01", 2, 3, raster=(2, 1), scans=2, settings={"step": 40, "products": "true"})
    sws = simulate(folder / "sws", "S02", 3, 3)
    archive = Archive(folder / "archive")
    archive.ingest(
        [folder / "raw", *folder.glob("**/products/lsan*"), folder / "rasters" / "raw", folder / "sws" / "raw"]
    )
    (folder / "everything.toml").write_text(EVERYTHING)
    (folder / "otherwise.toml").write_text(OTHERWISE)
    (folder / "lws_velocities.csv").write_text(f"tdt,velocity\n{tdts[1]},300\n{tdts[4]},-50\n{sws[1]},100\n")
    (folder / "masks.csv").write_text(f"tdt,detector,reason\n{tdts[2]},SW1,bad\n{tdts[3]},,bad\n{sws[0]},,bad\n")
    own = [folder / name for name in ("everything.toml", "lws_velocities.csv", "masks.csv")]
    assert archive.cal_import("products", own, base="published").failed == []
    assert archive.cal_import("raw", [folder / "cal", folder / "otherwise.toml"], base="products").failed == []
    return archive


def test_results_are_the_same_to_the_last_bit_in_a_batch_and_alone(mixed, tmp_path, monkeypatch, caplog):
    sizes = {}
    run = worker._run

    def counting(step, members, *rest):
        sizes[step.name] = max(sizes.get(step.name, 0), len(members))
        return run(step, members, *rest)

    monkeypatch.setattr(worker, "_run", counting)
    monkeypatch.setattr(worker, "BATCH_ROWS", 10**8)
    together, alone = (Archive(shutil.copytree(mixed.path, tmp_path / name)) for name in ("together", "alone"))
    with caplog.at_level(logging.DEBUG, "isodb"):
        assert together.process("products").failed == together.process("raw").failed == []
    assert "a batch of" not in caplog.text, "a batch failed, and was taken apart"
    assert [name for name in BATCHED if sizes.get(name, 0) < 2] == []

    sizes.clear()
    for step in BATCHED.values():
        monkeypatch.setitem(vars(step), "batch_by", None)
    assert alone.process("products").failed == alone.process("raw").failed == []
    assert set(sizes.values()) == {1}
    tables = sorted({table for step in BATCHED.values() for table in step.outputs})
    assert contents(together, tables) == contents(alone, tables)


def test_one_bad_observation_fails_alone(tmp_path):
    tdts = [f"6000{number}001" for number in range(5)]
    write_mission(tmp_path, [short(tdt, scans=2) for tdt in tdts], seed=1)
    sound = Archive(tmp_path / "sound")
    sound.ingest([path for path in (tmp_path / "raw").iterdir() if tdts[2] not in path.name])
    with editing(tmp_path / "raw" / f"lwhk{tdts[2]}.fits") as hdus:
        hdus[1].data["GEPRQUAL"] = 1
    archive = Archive(tmp_path / "archive")
    archive.ingest(tmp_path / "raw")
    for own in (sound, archive):
        own.cal_import("sim", tmp_path / "cal")
    assert sound.process().failed == []
    assert [str(failure) for failure in archive.process().failed] == [
        f"{tdts[2]}: lws_spd: LWHK{tdts[2]} has no frame of good quality"
    ]
    assert contents(archive, ["lws_aar", "lws_lines"]) == contents(sound, ["lws_aar", "lws_lines"])
