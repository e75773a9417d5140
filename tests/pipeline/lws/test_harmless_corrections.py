"""Corrections against their rivals: fringes and lines, memory and drift, a bad flash and a boost.

A test that takes `fault` names its folder in faults/corrections.
Those files were simulated without this project's code.
"""

import pytest
from pytest import approx
from support.helpers import one, short

from isodb import Archive
from isodb.errors import UsageError
from isodb.simulate.lws.detector import MEMORY
from isodb.simulate.lws.mission import write_mission
from isodb.simulate.lws.setup import Options
from isodb.simulate.sky import Source

LINES = """SELECT round(rest_wavelength, 1) AS rest, flux, sqrt(flux_err ^ 2 + flux_sys_err ^ 2) AS error, problems
           FROM lws_lines WHERE detected"""


@pytest.fixture
def fault(reference_data, tmp_path):
    def processed(name, base):
        folder = reference_data / "faults" / "corrections" / name
        archive = Archive(tmp_path / base)
        archive.ingest(folder / "raw")
        if (folder / "cal").exists():
            archive.cal_import("own", folder / "cal", base=base)
        else:
            archive.cal_default(base)
        assert archive.process().failed == []
        return archive

    return processed


def lines_of(archive, cal=None):
    return {row["rest"]: row for row in archive.sql(LINES, cal=cal).rows()}


def simulated(folder, *setups):
    write_mission(folder, setups, seed=3)
    archive = Archive(folder / "archive")
    archive.ingest((folder / "products").glob("l[si]a[nc]*"))
    return archive


@pytest.mark.parametrize("base", ["published", "recommended"])
def test_slow_detector_lines_low(fault, base):
    found = lines_of(fault("slow-detector-lines-low", base))
    for rest, true in {121.9: 5.29e-19, 145.5: 2.90e-19, 157.7: 6.03e-19}.items():
        assert abs(found[rest]["flux"] - true) < 2 * found[rest]["error"] < 0.5 * true


def test_recommended_clears_transients(fault):
    archive = fault("recommended-clears-transients", "recommended")
    assert one(archive, "SELECT beta, e FROM lws_transients WHERE corrected AND detector = 'LW2'") == {
        "beta": approx(0.774, abs=0.02),
        "e": approx(3.9, rel=0.15),
    }
    found = lines_of(archive)
    for rest, true in {121.9: 1.32e-18, 145.5: 8.98e-20, 157.7: 1.73e-19}.items():
        assert found[rest]["flux"] == approx(true, rel=0.08, abs=0)
        assert abs(found[rest]["flux"] - true) < 2 * found[rest]["error"]
    figure = archive.plot("22730906", view="lines")
    panel = next(axes for axes in figure.axes if "C II" in axes.get_title("right"))
    assert panel.texts[0].get_text().startswith(f"{found[157.7]['flux']:.3g}")
    assert panel.lines[-1].get_ydata().max() == approx(panel.lines[0].get_ydata().max(), rel=0.03, abs=0)


def test_recommended_invents_memory(fault):
    archive = fault("recommended-invents-memory", "recommended")
    assert one(archive, "SELECT count(*) FILTER (corrected) AS corrected, count(*) AS n FROM lws_transients") == {
        "corrected": 0,
        "n": 10,
    }
    assert lines_of(archive)[63.2]["flux"] == approx(1.961e-16, rel=0.02, abs=0)


def test_recommended_defringes_lines(fault):
    archive = fault("recommended-defringes-lines", "recommended")
    assert one(archive, "SELECT max(abs(fringe)) FROM lws_defringed") == 0
    found = lines_of(archive)
    assert 121.9 not in found
    for rest, true in {99.5: 5.92e-19, 118.6: 1.78e-18, 124.2: 1.82e-18}.items():
        assert (found[rest]["flux"], found[rest]["problems"]) == (approx(true, rel=0.12, abs=0), None)


def test_bad_flash(fault):
    archive = fault("bad-flash", "published")
    halves = archive.study("illuminator_drift").polars().filter(detector="SW2")
    assert halves["boost_phase"].is_between(0.362, 0.581).all()
    assert halves["slope_per_hour"].to_list() == approx([0.019, 0.033], abs=0.001)
    assert halves["n_outliers"].to_list() == [1, 0]
    flux = "SELECT flux_jy FROM iso_photometry WHERE tdt = '46900007' AND filter = 'IRAS100'"
    assert one(archive, flux) == approx(37.5, rel=0.02)


@pytest.mark.parametrize("miss", [0.2, -0.2])
@pytest.mark.parametrize("level", ["raw", "products"])
def test_the_error_covers_a_bad_flash_of_either_sign(tmp_path, level, miss):
    fluxes = []
    for share in (0, miss):
        folder = tmp_path / str(share)
        write_mission(folder, [short(step=20, options=Options(bad_flash=share, spd=True, products=True))], seed=3)
        archive = Archive(folder / "archive")
        archive.ingest(folder / level)
        archive.cal_import("sim", folder / "cal")
        archive.process()
        fluxes.append(one(archive, "SELECT flux_jy, flux_err_jy FROM iso_photometry WHERE filter = 'IRAS100'"))
    sound, bad = fluxes
    assert abs(bad["flux_jy"] - sound["flux_jy"]) < 2.5 * bad["flux_err_jy"]
    assert sound["flux_err_jy"] < 0.02 * sound["flux_jy"]


def test_defringed_unflagged(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cli("simulate", "off", "--set", "products=true", "--seed", 3, "--set", "fringes=0.2", "--set", "offset=30")
    archive = Archive(tmp_path / "archive")
    archive.ingest("off/products")
    archive.process("recommended")
    assert lines_of(archive, "recommended")[157.7]["problems"] == "extended_or_off_axis"
    assert "extended_or_off_axis" in one(archive, "SELECT problems FROM recommended.quality_summary")
    tdt = one(archive, "SELECT tdt FROM observations")
    answers = {"lws_offsets.csv": f"tdt,distance\n{tdt},30\n", "wide.toml": "[lws_extended]\napply = true\n"}
    for name, text in zip(("placed", "wide"), answers.items(), strict=True):
        (tmp_path / text[0]).write_text(text[1])
        archive.cal_import(name, text[0], base="recommended")
        archive.process(name)
        assert lines_of(archive, name)[157.7]["problems"] is None
    assert lines_of(archive, "placed")[157.7]["flux"] == approx(2.167e-18, rel=0.05, abs=0)


def _mission(folder, seconds, n, jansky):
    source = Source(jansky=jansky, equivalent_widths=(0.5, 0.2, 0.6, 0.5, 0.5, 0.6, 1.5))
    options = Options(memory_seconds=seconds, spd=True, products=True)
    setups = [short(f"{500 + k}01001", aot="L02", step=10, scans=4, source=source, options=options) for k in range(n)]
    archive = simulated(folder, *setups)
    archive.process()
    return archive, {round(rest, 1): flux for rest, flux in source.lines()}


@pytest.mark.parametrize(("seconds", "jansky"), [(0, 5000), (6, 600)])
def test_the_archive_tells_the_memory_that_its_lsan_files_are_mended_by(tmp_path, seconds, jansky):
    archive, true = _mission(tmp_path, seconds, 6, jansky)
    archive.cal_derive("mine", "lws_lags")
    archive.process("mine")
    beta = one(archive, "SELECT beta FROM mine.cal_lws_lags WHERE detector = 'LW4'")
    assert beta == approx(MEMORY[1, 8] if seconds else 1, abs=0.04)
    before, after = (archive.sql(LINES, cal=cal).polars().filter(rest=157.7) for cal in ("published", "mine"))
    assert (before["flux"].mean() < 0.9 * true[157.7]) == (seconds > 0)
    assert after["flux"].mean() == approx(true[157.7], rel=0.04, abs=0)
    assert ((after["flux"] - true[157.7]).abs() < 2 * after["error"]).all()
    assert after["error"].mean() < before["error"].mean()


def test_faint_sources_cannot_tell_the_memory(tmp_path):
    archive, _ = _mission(tmp_path, 6, 1, 2)
    with pytest.raises(UsageError, match="do not tell"):
        archive.cal_derive("mine", "lws_lags")


def test_warm_up_condemns_the_stressed_detectors_only(tmp_path):
    archive = simulated(tmp_path, short("72002004", options=Options(products=True)))
    archive.process()
    warm = "SELECT list(detector ORDER BY detector) FROM lws_checks WHERE contains(problems, 'warm detectors')"
    assert one(archive, warm) == ["LW2", "LW3", "LW4", "LW5"]
