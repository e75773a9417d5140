"""Changing a set that has been processed, and lifting masks."""

import json

import pytest
from support.helpers import EARLY, LATE, contents, one

from isodb import UsageError
from isodb.store.writer import Writer

HEADING = "tdt,detector,itk_start,itk_end,reason\n"


def outdated(archive):
    return [row["tdt"] for row in archive.sql("SELECT DISTINCT tdt FROM provenance WHERE outdated").rows()]


def written(path, text):
    path.write_text(text)
    return path


def test_a_mask_flags_its_own_observation_until_that_is_processed(archive):
    """store/mask-flags-wrong-observation"""
    archive.mask(LATE, "x", detector="LW2", process=False)
    assert outdated(archive) == [LATE]
    archive.process(where=f"tdt = '{EARLY}'")
    assert outdated(archive) == [LATE]
    archive.process()
    assert outdated(archive) == []


def test_a_change_and_its_flags_are_one_commit(archive, monkeypatch):
    seen = []
    commit = Writer.commit

    def watched(writer):
        commit(writer)
        seen.append((len(archive.masks()), outdated(archive)))

    monkeypatch.setattr(Writer, "commit", watched)
    archive.mask(LATE, "x", process=False)
    assert seen == [(1, [LATE])]


def test_off_positions_and_offsets_go_into_a_processed_set(cli, archive, tmp_path):
    """store/off-position-refused. Both observations are of one source, so little is left of it."""
    level = f"SELECT median(flux) FROM lws_spectra WHERE tdt = '{LATE}' AND detector = 'LW2'"
    before = one(archive, level)
    off = written(tmp_path / "lws_off_positions.csv", f"tdt,other_tdt\n{LATE},{EARLY}\n")
    cli("cal", "import", "-a", archive.path, "sim", off)
    assert outdated(archive) == [LATE]
    assert archive.process().failed == []
    assert abs(one(archive, level)) < 0.03 * before
    cli("cal", "derive", "-a", archive.path, "sim", "lws_offsets", "--sql", f"SELECT '{EARLY}' tdt, 20 distance")
    assert EARLY in outdated(archive)


def test_an_empty_table_lifts_the_last_mask(cli, archive, processed, tmp_path):
    """store/last-mask-stays"""
    archive.mask(LATE, "x", detector="LW2")
    archive.process()
    empty = written(tmp_path / "masks.csv", HEADING)
    assert "--replace" in cli("cal", "import", "-a", archive.path, "sim", empty, status=1).err
    assert "removed masks" in cli("cal", "import", "-a", archive.path, "sim", empty, "--replace").out
    assert outdated(archive) == [LATE]
    archive.process()
    assert contents(archive) == contents(processed)


def test_an_empty_table_of_another_kind_removes_nothing(archive, tmp_path):
    empty = written(tmp_path / "lws_line_list.csv", "species,rest_wavelength\n")
    assert "no rows" in archive.cal_import("sim", empty, replace=True).failed[0].cause


def test_masks_are_listed_and_lifted_one_by_one(cli, archive, processed, tmp_path):
    rows = f"{LATE},LW2,,,a\n{LATE},SW1,5,2000000000,b\n{EARLY},,,,c\n"
    archive.cal_import("sim", written(tmp_path / "masks.csv", HEADING + rows))
    archive.process()
    listed = {row["reason"]: row for row in json.loads(cli("masks", "-a", archive.path, "--format", "json").out)}
    assert [listed["b"][name] for name in ("tdt", "detector", "itk_start", "itk_end")] == [LATE, "SW1", 5, 2000000000]
    assert "reason a" in cli("unmask", "-a", archive.path, listed["a"]["id"], "--no-process").out
    assert outdated(archive) == [LATE]
    assert archive.masks(LATE).rows() == [listed["b"]]
    assert "no mask" in cli("unmask", "-a", archive.path, listed["a"]["id"], status=2).err
    archive.unmask([EARLY, listed["b"]["id"]])
    archive.process()
    assert contents(archive) == contents(processed)


def test_a_mask_is_lifted_in_the_set_that_has_it(archive, tmp_path):
    archive.mask(LATE, "x")
    archive.cal_import("child", written(tmp_path / "p.toml", "lws_spd.shot_noise = false"), base="sim")
    assert [row["owner"] for row in archive.masks(cal="child").rows()] == ["sim"]
    with pytest.raises(UsageError, match="comes from the set 'sim'"):
        archive.unmask(LATE, cal="child")
    archive.unmask(LATE, cal="sim")
    assert len(archive.masks(cal="child")) == 0


def test_replace_keeps_all_that_it_is_given(archive, tmp_path):
    files = [written(tmp_path / f"masks-{tdt}.csv", f"{HEADING}{tdt},LW1,,,x\n") for tdt in (EARLY, LATE)]
    archive.cal_import("sim", files[0])
    archive.mask(LATE, "to be replaced")
    archive.cal_import("sim", files, replace=True)
    assert [(row["tdt"], row["reason"]) for row in archive.masks().rows()] == [(EARLY, "x"), (LATE, "x")]


def test_a_mask_can_create_its_set_and_frames_are_only_isocams(cli, archive):
    where = ("mask", "-a", archive.path, LATE, "--reason", "bad")
    assert "--base creates it" in cli(*where, "--cal", "mine", status=2).err
    cli(*where, "--cal", "mine", "--base", "sim", "--detector", "LW2")
    assert [(mask["detector"], mask["owner"]) for mask in archive.masks(cal="mine").rows()] == [("LW2", "mine")]
    assert "ISOCAM's" in cli(*where, "--frames", "1,2", status=2).err
    assert len(archive.masks(cal="sim")) == 0
