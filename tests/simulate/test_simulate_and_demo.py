import numpy as np
import pytest
from astropy.io import fits
from support.helpers import LATE, files_of, one


def test_a_seed_gives_the_same_marked_files(cli, tmp_path):
    for name, seed in (("a", 3), ("b", 3), ("c", 4)):
        cli("simulate", tmp_path / name, "--aot", "L02", "--count", 2, "--seed", seed, "--scans", 1)
    a, b, c = ({path.name: path.read_bytes() for path in (tmp_path / name).rglob("*.fits")} for name in "abc")
    assert a == b
    assert {name for name in a if a[name] == c.get(name)} == {
        path.name for path in (tmp_path / "a" / "cal").glob("*.fits")
    }
    assert {fits.getval(path, "ORIGIN") for path in tmp_path.rglob("*.fits")} == {"SIMULATED"}


@pytest.mark.parametrize(("code", "length"), [("lger", 40), ("lier", 40), ("lsta", 80), ("lwhk", 520)])
def test_records_have_the_handbooks_lengths(files, code, length):
    assert fits.getval(files / "raw" / f"{code}{LATE}.fits", "NAXIS1", ext=1) == length


@pytest.mark.parametrize(
    "words", [["--aot", "X01"], ["--count", 0], ["--photometry"], ["--raster", "3"], ["--ramp-seconds", 2]]
)
def test_wrong_simulations_write_nothing(cli, tmp_path, words):
    cli("simulate", tmp_path / "out", *words, status=2)
    assert not (tmp_path / "out").exists()


def test_simulate_overwrites_nothing(cli, own_files):
    assert "exists" in cli("simulate", own_files, status=2).err


def test_plot_shows_the_valid_nominal_points(cli, processed, tmp_path):
    cli("plot", "-a", processed.path, LATE, "-o", tmp_path / "plot.png")
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    figure = processed.plot(LATE)
    dots = np.concatenate([line.get_ydata() for line in figure.axes[0].lines if line.get_marker() == "."])
    expected = one(
        processed, f"SELECT list(flux ORDER BY flux) FROM lws_aar WHERE tdt = '{LATE}' AND valid AND nominal"
    )
    assert sorted(dots) == expected
    assert "SIMULATED" in figure.get_suptitle()


def test_the_demo_runs_and_a_second_run_computes_nothing(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first = cli("demo").out
    assert "computed: lws_groups 24, lws_scans 24, lws_aar 24" in first
    assert "median_ratio" in first.rpartition("$ isodb diff")[2]
    assert (tmp_path / "iso-demo" / "spectrum.png").exists()
    assert cli("demo").out.count("computed: nothing") == 3
    cli("verify", "-a", "iso-demo")


def test_demo_keeps_out_of_other_archives(cli, archive):
    before = files_of(archive)
    cli("demo", "-a", archive.path, status=2)
    assert files_of(archive) == before
