"""The glitch rate without raw files, from tables 7.18 and 7.19 of the Handbook."""

import json

import numpy as np
import pytest
from pytest import approx
from support import handbook
from support.handbook import SECOND, START, TDT
from support.helpers import one

from isodb import Archive

pytestmark = pytest.mark.xdist_group("finished-lws")

# Two scans of 100 s, with a gap of 100 s between them.
RAMPS = START + np.concatenate([np.arange(200), 400 + np.arange(200)]) * SECOND // 2
STATISTICS = {"LSRNRMP": 400} | {f"LSRDG1N{n}": 30 + n for n in range(10)}


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def lwgh(folder, more=0, first=0):
    """Detector n has 2n glitches in the scans, and each has one in the flash before them and one in the gap."""
    detector = np.concatenate([np.repeat(np.arange(10), 2 * np.arange(10)), np.arange(10), np.arange(10)]) + first
    ramp = np.concatenate([RAMPS[np.linspace(0, 399, 90).astype(int)], np.repeat([-30, 150], 10) * SECOND + START])
    columns = {
        "LWGHITK": ("J", ramp + 3000),
        "LWGHRITK": ("J", ramp),
        "LWGHDET": ("I", detector),
        "LWGHRAT": ("I", 0 * ramp + 25),
        "LWGHHI": ("E", 0 * ramp + 0.5),
    }
    return handbook.write(folder, "LWGH", columns, LWGHMORE=more)


def lsca(folder):
    columns = {
        "LSCARPID": ("2B", np.ones((2, 2))),
        "LSCAITKS": ("J", RAMPS[[0, 200]]),
        "LSCAITKE": ("J", RAMPS[[199, 399]]),
        "LSCANRMT": ("J", [200, 200]),
        "LSCANRMF": ("10J", np.full((2, 10), 190)),
        "LSCASCNT": ("J", [0, 1]),
        "LSCASDIR": ("J", [0, 1]),
        **{f"LSCA{name}": ("10E", np.full((2, 10), 1e-16)) for name in ("FLX", "BK", "BKU")},
    }
    return handbook.write(folder, "LSCA", columns)


def rates(cli, *paths, status=0):
    cli("ingest", *paths)
    cli("process", "--workers", 1, status=status)
    rows = json.loads(cli("sql", "--format", "json", "FROM glitch_rate").out)
    assert {row["orbit_phase"] for row in rows} <= {0.25}
    return [row["rate"] for row in rows]


@pytest.mark.parametrize("timed_by", [lsca, lambda folder: handbook.lspd(folder, RAMPS, **STATISTICS)])
def test_the_history_counts_without_its_flashes(cli, tmp_path, timed_by):
    found = rates(cli, lwgh(tmp_path), timed_by(tmp_path), handbook.grating_scan(tmp_path))
    assert found == approx(2 * np.arange(10) / 200)
    query = "SELECT [sum(in_flash::INT), max(height), max(height_ratio), max(itk - ramp_itk)] FROM lws_glitches"
    assert one(Archive(), query) == [20, 0.5, 0.25, 3000]


def test_the_statistics_count_although_the_chain_lacks_its_files(cli, tmp_path):
    assert rates(cli, handbook.lspd(tmp_path, RAMPS, **STATISTICS), status=1) == approx((30 + np.arange(10)) / 200)


def test_the_statistics_stand_in_for_a_history_that_overflowed(cli, tmp_path):
    paths = lwgh(tmp_path, more=5), handbook.lspd(tmp_path, RAMPS, **STATISTICS), handbook.grating_scan(tmp_path)
    assert rates(cli, *paths) == approx((30 + np.arange(10)) / 200)


def test_no_count_is_no_rate_of_zero(cli, tmp_path):
    assert rates(cli, lwgh(tmp_path, more=5), lsca(tmp_path), handbook.lspd(tmp_path, RAMPS), status=1) == []


def test_a_history_alone_has_no_exposure(cli, tmp_path):
    assert rates(cli, lwgh(tmp_path)) == []
    assert one(Archive(), "SELECT [count(*), count(in_flash)] FROM lws_glitches") == [110, 0]


def test_a_bad_history_does_not_cost_the_spectrum(cli, tmp_path):
    cli("ingest", lwgh(tmp_path, first=1), handbook.grating_scan(tmp_path))
    assert f"LWGH{TDT} has a detector 10" in " ".join(cli("process", "--workers", 1, status=1).err.split())
    assert one(Archive(), "SELECT count(*) FROM iso_lines WHERE detected") == 1


def test_outputs_are_those_of_the_steps_versions(cli, tmp_path, check_outputs):
    rates(cli, lwgh(tmp_path), lsca(tmp_path))
    check_outputs(Archive(), "lws-glitches")
