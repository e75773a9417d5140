"""The recipe for LCGR, with an observation of the calibrator whose stressed detectors were warm."""

from support.helpers import editing

from isodb import Archive

STRESSED = ["LW2", "LW3", "LW4", "LW5"]


def test_both_warm_observations_of_uranus_are_listed(cli, tmp_path):
    cli("simulate", tmp_path / "files", "--aot", "L02")
    cli("ingest", "-a", tmp_path / "archive", tmp_path / "files" / "raw")
    listed = cli("cal", "show", "-a", tmp_path / "archive", "published", "lws_warm_up", "--format", "csv").out
    assert "70601702" in listed and "72002004" in listed  # table 5.2


def test_warm_detectors_stay_out_of_the_response(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cli("simulate", "files", "--count", 2, "--set", "source=uranus", "--set", "spd=true")
    first, second = sorted(tmp_path.glob("files/*/lspd*"))
    with editing(second) as hdus:
        hdus[1].data["LSPDPHC"][::3, 6:] *= 1.02
    cli("ingest", *tmp_path.glob("files/*/l[is]pd*"))
    cli("ingest", "--spectrum", "files/model.ecsv", "--target", "SIM Uranus")
    cli("cal", "import", "sim", "files/cal")

    def derived(name, warm, *words, status=0):
        (tmp_path / "lws_warm_up.csv").write_text(f"tdt\n{warm.stem[4:]}\n")
        cli("cal", "import", f"{name}-base", "lws_warm_up.csv", "--base", "sim")
        cli("process", "--cal", f"{name}-base", "--workers", 1)
        recipe = ("lcgr", "--recipe", "--base", f"{name}-base", "--set", "target=SIM Uranus")
        return cli("cal", "derive", name, *recipe, *words, status=status)

    derived("both", second)
    derived("first", second, "--where", f"tdt = '{first.stem[4:]}'")
    both, alone = (
        Archive().cal_show(name, "lcgr").polars().select("detector", "wavelength", "response")
        for name in ("both", "first")
    )
    same = [
        name for name in both["detector"].unique() if both.filter(detector=name).equals(alone.filter(detector=name))
    ]
    assert sorted(same) == STRESSED
    assert "sets the scale" in " ".join(derived("none", first, status=2).err.split())
