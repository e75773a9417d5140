"""ISOCAM's source list and photometry on a detector like the real one, and the calibration that is fitted to it."""

import json

import numpy as np
import pytest
from support.cam import ALIVE, Case, arrays
from support.commands import isodb
from support.helpers import editing, one
from support.surveys import cam as survey
from support.surveys import judged

from isodb import Archive
from isodb.simulate.cam import instrument

pytestmark = pytest.mark.xdist_group("cam")

REAL = {"beam": "airy", "memory": "fouks_schubert", "faders": 0.3, "dippers": 0.1, "dark_frames": 0}


@pytest.fixture(scope="module")
def real(tmp_path_factory):
    constants = {"fouks_beta": 0.52, "fouks_lambda": 750, "fouks_spread": 0.03, "offset_east": 7, "offset_north": -4}
    folder = tmp_path_factory.mktemp("real")
    return Case(folder, raster="3,3", frames=12, galaxy=0, drift=0.1, **constants, **REAL).process()


def imported(case, name, kind, text):
    (case.folder / f"{kind}.csv").write_text(text)
    isodb("cal", "import", "-a", case.path, name, case.folder / f"{kind}.csv", "--base", "sim")
    return name


def test_stars_are_listed_with_their_flux_under_the_fitted_memory(real):
    memory = one(real.archive, "FROM cam_memory WHERE cal_set = 'sim'")
    assert memory["model"] == "fouks_schubert"
    assert (memory["instant"], memory["alpha"]) == pytest.approx((0.52, 750), rel=0.1)
    assert len(real.table("cam_sources")) == len(real.truth["stars"])
    for star in real.truth["stars"]:
        assert real.found(star)["flux"] == pytest.approx(star["flux_mjy"], rel=0.03)


def test_a_galaxy_is_one_extended_entry_and_no_crowd_of_stars(tmp_path):
    case = Case(tmp_path, raster="3,3", frames=12, galaxy=8, stars=0).process()
    sources = case.archive.sql("SELECT valid, problems FROM cam_sources ORDER BY valid").rows()
    assert [source["valid"] for source in sources] == [False, True]
    assert "extended" in sources[0]["problems"]
    assert one(case.archive, "SELECT flux_jy FROM iso_photometry") == pytest.approx(0.06, rel=0.03)


def test_a_wrong_model_of_memory_on_short_positions_shows_in_the_error(tmp_path):
    """Three frames cannot tell the models apart, and the errors of the two must not cancel."""
    hurried = {"filter": "LW3", "integration_time": 2.1, "frames": 3, "source": 20, "stars": 0, "galaxy": 0}
    case = Case(tmp_path, raster="4,3", fouks_beta=0.5, **hurried, **REAL).process()
    found = case.found(case.target)
    true = case.target["flux_mjy"] * (14.3 / 6.7) ** 0.5
    assert found["flux"] == pytest.approx(true, abs=2 * found["flux_err"])


def test_a_memory_that_follows_neither_model_shows_in_the_error(tmp_path):
    """A bright star settles at once under the fitted model, while a seventh of its light takes half a minute."""
    stare = {"memory": "lagging", "beam": "airy", "integration_time": 2.1, "frames": 38, "dark_frames": 10}
    found = Case(tmp_path, source=90, stars=0, galaxy=0, **stare).process().found()
    assert found["flux"] < 0.96 * 90
    assert found["flux"] == pytest.approx(90, abs=2.5 * found["flux_err"])


@pytest.mark.parametrize("seed", [19, 32])
def test_the_rim_of_a_star_on_the_dead_column_is_no_sound_source(tmp_path, seed):
    case = Case(tmp_path, seed=seed, pfov=12, scatter=9, stars=0, galaxy=0, source=80, beam="airy").process()
    assert case.target["pixels"][0][0] == pytest.approx(23, abs=0.35)
    sources = case.archive.sql("SELECT flux, problems FROM cam_sources").rows()
    assert sources
    for source in sources:
        assert "dead_pixels" in (source["problems"] or "")


def test_a_star_that_has_just_come_into_view_is_right_or_else_flagged(tmp_path):
    stare = REAL | {"start": "background", "pfov": 3, "integration_time": 2.1, "background": 2, "galaxy": 0, "stars": 0}
    bright = Case(tmp_path / "bright", source=200, frames=25, **stare).process()
    assert bright.found()["problems"] is None
    assert bright.found()["flux"] == pytest.approx(200, abs=2 * bright.found()["flux_err"])
    assert bright.found()["flux_err"] < 10
    faint = Case(tmp_path / "faint", source=20, frames=10, **stare).process()
    assert faint.found()["problems"] == one(faint.archive, "SELECT problems FROM quality_summary") == "unknown_start"


def test_a_stare_after_the_dark_leaves_its_unsettled_frames_out(tmp_path):
    stare = REAL | {"dark_frames": 10, "fouks_spread": 0.03, "filter": "LW3", "frames": 55, "galaxy": 0, "stars": 0}
    case = Case(tmp_path, source=5, background=10, **stare).process()
    case.process("all", cam_frames={"skip_unsettled": False})
    scatter = [np.nanstd(np.subtract(*tuple(case.means(name))[::2])) for name in ("sim", "all")]
    assert scatter[0] < scatter[1] / 2
    assert case.found()["problems"] is None
    assert case.found()["flux"] == pytest.approx(5 * (14.3 / 6.7) ** 0.5, rel=0.1)


def test_tails_cost_a_deep_raster_no_coverage(tmp_path):
    deep = {"pfov": 12, "integration_time": 2.1, "frames": 8, "step": 5.8, "hits": 80, "stars": 0, "galaxy": 0}
    case = Case(tmp_path, raster="4,4", source=20, **deep, **REAL).process()
    assert one(case.archive, "SELECT avg((problems IS NOT NULL)::INT) FROM cam_maps") < 0.03
    assert case.photometry(36, (48, 72))["problems"].to_list() == [None]


def test_a_lasting_dipper_beside_a_star_takes_none_of_its_flux(tmp_path):
    def dig(case):
        x, y = np.round(case.target["pixels"][0]).astype(int)
        with editing(case.raw) as hdus:
            hdus[0].data[..., y, x + 2] -= 100

    plain = {"memory": "none", "pairs": False, "source": 5, "stars": 0, "galaxy": 0, "dark_frames": 0}
    case = Case(tmp_path, edit=dig, **plain).process("plain", cam_frames={"transients": "none"})
    image = arrays(case.table("cam_images", "plain"), "flux")
    assert np.nanmedian(image) - np.nanmin(image) > 3
    assert case.photometry(21, (24, 36), "plain")["flux"].to_list() == pytest.approx([5], rel=0.1)


def test_the_drift_is_solved(real):
    images = real.table("cam_images", order="configuration")
    true = real.true("drift")[(images["time"].to_numpy() / 5.04).round().astype(int) + 6]
    assert true[0] < -0.3
    assert images["drift"].to_numpy() == pytest.approx(true - true[-1], abs=0.05)


def test_tails_are_masked(real):
    frames = real.table("cam_frames", order="frame")
    is_off = np.abs(arrays(frames, "corrected") - real.true("light")) > 4 * real.true("noise") / 0.52
    left = is_off & np.array(frames["usable"])[:, None]
    for sign in (1, -1):
        strong = (sign * real.true("glitch") > 4 * real.true("noise")) & ALIVE
        lasting = strong & np.roll(strong, 1, axis=0) & np.roll(strong, 2, axis=0) & np.roll(strong, 3, axis=0)
        assert left[lasting].mean() < 0.1


def test_a_listed_star_gives_the_offset_and_apertures_their_correction(real):
    star = real.target
    assert real.found()["away"] == pytest.approx(np.hypot(7, 4), abs=0.3)
    real.process(imported(real, "placed", "cam_stars", f"tdt,ra,dec\n{real.tdt},{star['ra']},{star['dec']}\n"))
    offset = one(real.archive, "SELECT DISTINCT offset_east, offset_north FROM cam_images WHERE cal_set = 'placed'")
    assert list(offset.values()) == pytest.approx([7, -4], abs=0.3)
    assert max(real.found(other, "placed")["away"] for other in real.truth["stars"]) < 0.5
    found = real.photometry(12, (18, 30), "placed").row(0, named=True)
    assert found["aperture_correction"] > 1.05
    assert found["flux"] * found["aperture_correction"] == pytest.approx(60, rel=0.025)
    wrong = imported(real, "lost", "cam_stars", f"tdt,ra,dec\n{real.tdt},{star['ra']},{star['dec'] / 2}\n")
    assert "no source lies within 21 arcsec" in real.failure(wrong)


def test_a_box_has_the_cells_of_a_finely_sampled_one(real):
    cells = real.archive.sql("FROM cam_maps WHERE cal_set = 'sim'").polars()
    middle = cells.row(cells["brightness"].arg_max(), named=True)
    fine = (np.arange(40) + 0.5) / 40 - 0.5
    east = -6 * ((cells["x"].to_numpy() - middle["x"])[:, None, None] + fine)
    north = 6 * ((cells["y"].to_numpy() - middle["y"])[:, None, None] + fine[:, None])
    sin, cos = np.sin(np.radians(30)), np.cos(np.radians(30))
    share = ((abs(east * cos - north * sin) < 4) & (abs(east * sin + north * cos) < 15)).mean(axis=(1, 2))
    query = "FROM cam_box_photometry(?, ?, 8, 30, angle := 30) WHERE cal_set = 'sim'"
    found = one(real.archive, query, [middle["ra"], middle["dec"]])
    assert found["flux"] == pytest.approx(share @ cells["flux"].to_numpy(), rel=2e-3)


def test_the_constants_are_derived_for_each_pixel_and_then_used(real):
    isodb("cal", "derive", "-a", real.path, "own", "cam_fouks_schubert", "--recipe", "--base", "sim")
    rows = real.archive.sql("FROM cal_cam_fouks_schubert WHERE cal_set = 'own' ORDER BY y, x").polars()
    beta, _ = instrument.fouks_constants(0.52, 750, 0.03)
    assert (rows["beta"].mean(), rows["lambda"].mean()) == pytest.approx((0.52, 750), rel=0.1)
    told = rows["beta_err"].to_numpy() < 0.025
    assert told.sum() > 10
    pulls = ((rows["beta"] - beta) / rows["beta_err"]).to_numpy()[told]
    assert np.sqrt(np.mean(pulls**2)) < 1.3
    real.process("own")
    assert one(real.archive, "SELECT constants FROM cam_memory WHERE cal_set = 'own'") == "calibration"


def test_the_outputs_of_the_source_list(tmp_path, check_outputs):
    case = Case(tmp_path, frames=12, stars=0, galaxy=0, hits=0).process()
    assert case.found()["flux"] == pytest.approx(60, rel=0.02)
    check_outputs(case.archive, "cam-sources")


def test_a_stare_needs_a_table_for_fouks_schubert(tmp_path):
    case = Case(tmp_path, frames=30, start="background", galaxy=0, stars=0, **REAL)
    assert "no step of light" in case.failure("asked", cam_frames={"transients": "fouks_schubert"})
    case.process(imported(case, "table", "cam_fouks_schubert", "beta,lambda\n0.55,600\n"))
    assert one(case.archive, "SELECT model FROM cam_memory WHERE cal_set = 'table'") == "fouks_schubert"
    assert case.found(cal_set="table")["flux"] == pytest.approx(60, rel=0.03)


@pytest.mark.parametrize("frames", [2, 4])
def test_short_positions_are_deglitched_across_pointings(tmp_path, frames):
    case = Case(tmp_path, raster="3,3", frames=frames, step=4.3, source=0, galaxy=0, dark_frames=0).process()
    case.process("alone", cam_images={"compare_up_to": 0})
    spoilt = "SELECT count(*) FROM cam_maps WHERE cal_set = ? AND brightness > 5.6 AND coverage > ?"
    assert one(case.archive, spoilt, ["sim", 20 * frames]) <= one(case.archive, spoilt, ["alone", 20 * frames]) / 4
    assert one(case.archive, "SELECT sum(len(outliers)) FROM cam_images WHERE cal_set = 'sim'") > 0
    assert len(case.table("cam_sources")) == 0


def test_a_dark_model_follows_the_mission_the_orbit_and_the_temperature(tmp_path):
    files, archive = tmp_path / "files", Archive(tmp_path / "archive")
    given = ("frames=3", "source=0", "galaxy=0", "dark_per_hour=0.005", "dark_per_kelvin=0.5", "memory=none")
    isodb("simulate", files, "--aot", "C01", "--count", 12, *(f"--set={own}" for own in given))
    truth = json.loads((files / "truth.json").read_text())["observations"]
    *darks, last = sorted((files / "raw").iterdir(), key=lambda path: path.name[4:12] == sorted(truth)[5])
    for path in darks:
        with editing(path) as hdus:
            hdus[1].data["USABLE"][-3:] = False
    archive.cal_import("sim", files / "cal")
    archive.ingest(darks)
    archive.process()
    isodb("cal", "derive", "-a", archive.path, "own", "cam_dark_model", "--recipe", "--base", "sim")
    archive.ingest(last)
    sky = {}
    for name in ("sim", "own"):
        assert archive.process(name, where=f"tdt = '{last.name[4:12]}'").failed == []
        level = "SELECT median(signal) FROM cam_frame_pixels WHERE mode = 'DARK' AND cal_set = ? AND tdt = ?"
        sky[name] = one(archive, level, [name, last.name[4:12]])
    assert abs(sky["own"]) < 0.015 < abs(sky["sim"]) / 3


def test_a_sample_of_the_survey(tmp_path):
    results = judged(survey.run(tmp_path, 10, 7))
    trusted = results.filter(~results["is_flagged"])
    assert len(trusted) > 15
    assert not results["is_wrong"].any()
    assert (trusted["pull"].abs() <= 2).mean() > 0.85
