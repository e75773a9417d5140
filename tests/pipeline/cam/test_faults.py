"""ISOCAM observations that were simulated without this project's code, and once came out wrong."""

import numpy as np
import pytest
from astropy.io import fits
from support.commands import isodb
from support.helpers import one

from isodb import Archive

pytestmark = pytest.mark.xdist_group("cam")

STAR = "cam_photometry(149.994088, 20.006944, 15, sky_inner := 24, sky_outer := 36)"
TDTS = {
    "saturated-mosaic": "41000101",
    "saturated-differences": "41000201",
    "frame-weights": "41000301",
    "dead-column-mosaic": "41000401",
    "one-frame-errors": "41000501",
    "slew-glitch-hole": "41000601",
    "fouks-schubert": "41000701",
    "small-lens-distortion": "41000801",
    "faint-staring": "41000901",
}


@pytest.fixture(scope="module")
def folder(reference_data):
    return reference_data / "faults" / "cam"


@pytest.fixture(scope="module")
def archive(tmp_path_factory, folder):
    archive = Archive(tmp_path_factory.mktemp("faults") / "archive")
    assert not archive.ingest(sorted(folder.glob("*/camf*.fits"))).failed
    archive.cal_import("v1", folder / "cal")
    assert archive.process(where="tdt < '41001000'").failed == []
    return archive


def of(archive, fault, query, cal_set="v1"):
    return one(archive, f"{query} WHERE tdt = '{TDTS[fault]}' AND cal_set = '{cal_set}'")


@pytest.mark.parametrize(
    ("fault", "total", "in_aperture"),
    [("dead-column-mosaic", 30, 28.6), ("saturated-mosaic", 280, 266.9), ("fouks-schubert", 100, 95.3)],
)
def test_the_star_keeps_its_flux(archive, fault, total, in_aperture):
    found = of(archive, fault, f"FROM {STAR}")
    assert found["flux"] == pytest.approx(in_aperture, rel=0.02)
    assert found["flux"] * found["aperture_correction"] == pytest.approx(total, abs=2 * found["flux_err"])
    assert found["problems"] is None
    listed = of(archive, fault, "SELECT flux_jy, problems FROM iso_photometry")
    assert listed == {"flux_jy": pytest.approx(total / 1000, rel=0.015), "problems": None}


def test_fouks_schubert_is_recognised_and_the_galaxy_is_right(archive):
    found = of(archive, "fouks-schubert", "FROM cam_memory")
    assert (found["model"], found["constants"]) == ("fouks_schubert", "fitted")
    assert (found["instant"], found["alpha"]) == pytest.approx((0.55, 600), rel=0.04)
    galaxy = "SELECT flux FROM cam_photometry(150.008868, 19.993889, 21, sky_inner := 24, sky_outer := 36)"
    assert of(archive, "fouks-schubert", galaxy) == pytest.approx(99.8, rel=0.03)
    assert of(archive, "fouks-schubert", "SELECT list(problems) FILTER (NOT valid) FROM cam_sources") == ["extended"]


def test_frame_weights(archive, folder):
    archive.cal_import("rej", folder / "frame-weights" / "cam_rejects.csv", base="v1")
    archive.process("rej", where=f"tdt = '{TDTS['frame-weights']}'")
    for cal_set in ("v1", "rej"):
        found = of(archive, "frame-weights", f"SELECT flux, problems FROM {STAR}", cal_set)
        assert found == {"flux": pytest.approx(28.6, rel=0.015), "problems": None}


def test_saturated_differences(archive, tmp_path):
    found = of(archive, "saturated-differences", f"FROM {STAR}")
    assert found["flux"] is None
    assert "saturated" in found["problems"]
    assert of(archive, "saturated-differences", "SELECT min(n_saturated) FROM cam_frames") == 1
    assert of(archive, "saturated-differences", "SELECT problems FROM quality_summary") == "saturated"
    assert of(archive, "saturated-differences", "SELECT count(*) FROM iso_photometry") == 0
    tdt = TDTS["saturated-differences"]
    isodb("export", tdt, "map", "-a", archive.path, "--cal", "v1", "-o", tmp_path / "map.fits")
    with fits.open(tmp_path / "map.fits") as hdus:
        assert hdus["MASK"].header["BIT0"] == "saturated"
        assert hdus["MASK"].data.ravel()[np.nanargmax(hdus[0].data)] == 1
        assert np.count_nonzero(hdus["MASK"].data) < 50
    isodb("export", tdt, "sources", "-a", archive.path, "--cal", "v1", "-o", tmp_path / "sources.fits")
    assert list(fits.getdata(tmp_path / "sources.fits")["PROBLEMS"]) == ["saturated"]


def test_faint_staring(archive):
    found = of(archive, "faint-staring", f"FROM {STAR}")
    assert found["problems"] is None
    assert found["flux"] == pytest.approx(7.62, rel=0.03)
    assert found["flux"] == pytest.approx(7.62, abs=found["flux_err"])


def test_one_frame_errors(archive):
    assert of(archive, "one-frame-errors", "SELECT count(*) - count(brightness_err) FROM cam_maps") == 0
    assert 0 < of(archive, "one-frame-errors", f"SELECT flux_err FROM {STAR}") < 1


def test_slew_glitch_hole(archive):
    pixel = "(FROM cam_image_pixels WHERE x = 10 AND y = 10 AND configuration = 3)"
    assert of(archive, "slew-glitch-hole", f"SELECT brightness FROM {pixel}") == pytest.approx(5, abs=0.2)


def test_small_lens_distortion(archive):
    median = of(archive, "small-lens-distortion", "SELECT median(brightness) FROM cam_maps")
    assert median == pytest.approx(100, rel=0.005)


def test_stripes_two_filters(archive, folder):
    own = folder / "stripes-two-filters"
    archive.cal_import("st", [own / "p.toml", own / "cam_detector_flat.csv"], base="v1")
    archive.process("st", where="tdt > '41001000'")
    query = "SELECT 1.4826 * mad(brightness) AS rms FROM cam_maps WHERE cal_set = 'st' AND filter = 'LW2' GROUP BY tdt"
    assert archive.sql(query).polars()["rms"].to_list() == pytest.approx([0.042, 0.042], rel=0.1)
