"""Small and hard ISOPHOT maps, and a sample of the survey."""

import polars as pl
import pytest
from astropy.io import fits
from pytest import approx
from support import surveys
from support.pht import against_truth, simulated, variant
from support.surveys import pht

pytestmark = pytest.mark.xdist_group("pht")

QUIET = {"beam": "diffraction", "flux": 6, "noise": 0.3, "format": "parquet", "offset": 4}
C200 = QUIET | {"filters": "C_160", "step": 92}
RUNS = {
    "2 x 2": ("P22", C200 | {"raster": (2, 2)}),
    "3 x 3": ("P22", C200 | {"raster": (3, 3), "pointing": False}),
    "4 x 2": ("P22", C200 | {"raster": (4, 2)}),
    "nodding": ("P03", QUIET | {"raster": (3, 1), "step": 200}),
    "saturated": ("P22", QUIET | {"raster": (5, 5), "flux": 400, "point_seconds": 4}),
    "slow": ("P22", QUIET | {"raster": (5, 5), "late": 0.35, "point_seconds": 4}),
    "slow stare": ("P22", QUIET | {"flux": 0.3, "late": 0.3, "late_seconds": 12, "seconds": 16, "offset": 0}),
    "sawtooth": (
        "P03",
        QUIET | {"mode": "chopped", "chopping": "sawtooth", "filters": "P_25", "flux": 20, "offset": 0},
    ),
}


@pytest.fixture(scope="module")
def hard(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hard")
    archive, truth = simulated(folder, RUNS)
    assert archive.process(workers=1).failed == []
    rows = against_truth(archive, truth).with_columns(total=pl.col("total_flux") / pl.col("flux_true"))
    return archive, truth, {row["run"]: row for row in rows.to_dicts()}, folder


@pytest.mark.parametrize("run", list(RUNS)[:4])
def test_mini_maps_and_nodding_give_the_flux(hard, run):
    row = hard[2][run]
    assert (row["total"], row["valid"], row["problems"]) == (approx(1, abs=0.03), True, None)
    assert row["total_flux"] == approx(row["flux_true"], abs=3 * row["total_flux_err"])
    assert 0.75 < row["flux"] / row["total_flux"] < 1


def test_a_source_as_wide_as_the_pixels_of_a_mini_map_is_extended(tmp_path):
    wide = C200 | {"raster": (2, 2), "size": 80, "flux": 1.8, "point_seconds": 24, "offset": 0, "count": 4}
    archive, truth = simulated(tmp_path, {"wide": ("P22", wide)})
    assert archive.process(workers=1).failed == []
    problems = against_truth(archive, truth)["problems"].fill_null("")
    assert problems.str.contains("extended").to_list() == 4 * [True]


def test_a_source_that_passes_for_a_gaussian_beam_has_its_wings_in_the_error(tmp_path):
    """The diffraction pattern around this source has the core of a Gaussian with the calibration's share."""
    nodding = QUIET | {"filters": "C_100", "raster": (3, 1), "step": 180, "size": 12.9, "offset": 1, "count": 4}
    archive, truth = simulated(tmp_path, {"wide": ("P22", nodding)})
    assert archive.process(workers=1).failed == []
    unflagged = against_truth(archive, truth).filter(pl.col("problems").is_null())
    assert len(unflagged) > 0
    assert ((unflagged["total_flux"] - unflagged["flux_true"]).abs() < 4 * unflagged["total_flux_err"]).all()


def test_a_saturated_peak_is_fitted_from_its_wings_and_masked(hard, cli, tmp_path):
    row = hard[2]["saturated"]
    assert (row["total"], "saturated" in row["problems"]) == (approx(1, abs=0.05), True)
    for product in ("map", "photometry"):
        cli("export", row["tdt"], product, "-a", hard[0].path, "--cal", "sim", "-o", tmp_path / f"{product}.fits")
    assert 0 < fits.getdata(tmp_path / "map.fits", "MASK").mean() < 0.3
    assert fits.getdata(tmp_path / "photometry.fits", "PHOTOMETRY")["PROBLEMS"].tolist() == [row["problems"]]


def test_a_saturated_plateau_counts_although_the_fit_moves_the_source_off_it(tmp_path):
    """The source lies on the rims of two apertures, and saturates one."""
    rims = {"filters": "P_25", "aperture": 1, "step": 50.6, "raster": (5, 6), "flux": 354, "background": 3.7}
    others = {"beam": "gaussian", "point_seconds": 12, "noise": 0.75, "format": "parquet", "count": 8}
    archive, truth = simulated(tmp_path, {"rims": ("P03", rims | others)})
    assert archive.process(workers=1).failed == []
    low = against_truth(archive, truth).filter(pl.col("total_flux") < 0.5 * pl.col("flux_true"))
    assert len(low) > 0
    assert all("saturated" in (problems or "") for problems in low["problems"])


def test_a_raster_with_a_slow_detector_says_so(hard):
    row = hard[2]["slow"]
    assert row["total"] < 0.9
    assert "drifting" in row["problems"]


def test_a_stare_with_a_slow_detector_says_so(hard):
    row = hard[2]["slow stare"]
    assert row["problems"] == "drifting"
    assert row["total_flux"] == approx(row["flux_true"], abs=2 * row["total_flux_err"])


def test_sawtooth_chopping_gives_the_flux_either_way(hard):
    archive, truth, rows, folder = hard
    assert (
        variant(archive, folder, "ramps", '[pht_ramps]\nchopped = "ramps"', f"tdt = '{rows['sawtooth']['tdt']}'") == []
    )
    ratios = [rows["sawtooth"]["ratio"], against_truth(archive, truth, cal_set="ramps")["ratio"].item()]
    assert ratios == approx([1, 1], abs=0.015)


def test_a_sample_of_the_survey_is_right_or_flagged(tmp_path):
    rows = surveys.judged(pht.run(tmp_path, 11, 7))
    assert rows["mode"].n_unique() == 6
    assert not rows["is_wrong"].any()
    assert not (rows["is_sound"] & rows["is_flagged"]).any()
    assert rows.filter(~pl.col("is_flagged"))["pull"].abs().le(2).mean() >= 0.8
