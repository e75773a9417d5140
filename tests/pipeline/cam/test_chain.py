"""Simulated ISOCAM observations through the command line, against the simulator's truth."""

import json

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from reproject import reproject_exact
from support.cam import ALIVE, MJY_PER_SQUARE_ARCSEC, Case, arrays, write_esa_images
from support.commands import isodb
from support.helpers import editing, one

from isodb import Archive

pytestmark = pytest.mark.xdist_group("cam")

RING = (30, 42)


@pytest.fixture(scope="module")
def raster(tmp_path_factory):
    return Case(tmp_path_factory.mktemp("raster"), raster="3,3").process()


@pytest.fixture(scope="module")
def starless(tmp_path_factory):
    """At sharp peaks, some images are left out of the map, and their light with them."""
    return Case(
        tmp_path_factory.mktemp("starless"), raster="2,2", frames=10, source=0, hits=0, galaxy=0.5, background=0.5
    )


@pytest.fixture(scope="module")
def staring(tmp_path_factory):
    """A bright source on small pixels, which jitter moves."""
    return Case(tmp_path_factory.mktemp("staring"), pfov=1.5, frames=100, galaxy=0, stars=0, source=200).process()


@pytest.fixture(scope="module")
def bad_flat(tmp_path_factory):
    return Case(tmp_path_factory.mktemp("flat"), raster="4,4", frames=10, flat_error=0.1, settling=0.1).process()


def test_glitches_are_masked_and_the_source_keeps_its_flux(raster):
    hit, clean = raster.masked()
    assert hit >= 0.99
    assert clean < 0.005
    found = raster.photometry(24, RING).row(0, named=True)
    assert found["flux"] == pytest.approx(60, rel=0.02)
    assert found["background"] == pytest.approx(5, rel=0.005)
    counts = (
        "SELECT count(*) FILTER (glitch AND corrected IS NULL) / count(*) FROM cam_frame_pixels WHERE cal_set = 'sim'"
    )
    assert one(raster.archive, counts) == pytest.approx(np.mean(raster.true("glitch") > 0.7), rel=0.15)


def test_without_deglitching_the_background_is_wrong(raster):
    raster.process("hit", cam_frames={"deglitch": False})
    assert raster.photometry(24, RING, "hit")["background"][0] > 5.2
    assert set(raster.table("cam_configurations", "hit")["scales"].to_pylist()) == {0}


def test_means_have_the_errors_that_they_claim(raster):
    found, error, light = raster.means()
    assert np.isnan(found).mean() < 1e-3
    assert 1.4826 * np.nanmedian(np.abs(found - light) / error) == pytest.approx(1, abs=0.1)
    assert raster.table("cam_configurations", order="configuration")["scales"].to_pylist()[:4] == [3, 4, 0, 4]
    blank = """SELECT 1.4826 * mad((brightness - 5) / brightness_err) FROM cam_maps
               WHERE cal_set = 'sim' AND separation(ra, "dec", ?, ?) > 80"""
    galaxy = raster.truth["galaxy"]
    assert one(raster.archive, blank, [galaxy["ra"], galaxy["dec"]]) == pytest.approx(1, abs=0.12)


def test_transient_steps_come_back(raster):
    assert len(raster.steps()) > 15
    assert np.sqrt(np.mean(raster.steps() ** 2)) < 0.01
    raster.process("measured", cam_frames={"transients": "measured", "tails": False})
    raster.process("slow", cam_frames={"transients": "none", "tails": False})
    assert abs(raster.steps().mean()) < abs(raster.steps("measured").mean()) < abs(raster.steps("slow").mean())
    assert set(raster.table("cam_maps", "slow")["problems"].to_pylist()) >= {"transients"}


def test_the_fit_finds_the_simulated_constants(raster):
    rows = raster.process("fit", cam_transient_fits={"fit": True}).table("cam_transient_fits", "fit")
    assert len(rows) > 20
    assert np.median(rows["instant"]) == pytest.approx(0.6, abs=0.02)
    assert np.median(rows["alpha"]) == pytest.approx(1200, rel=0.05)


def test_sources_lie_where_they_are_and_keep_their_flux_across_the_distorted_array(raster):
    galaxy = raster.truth["galaxy"]
    total = raster.photometry(24, star=galaxy)["flux"][0] / MJY_PER_SQUARE_ARCSEC - 5 * np.pi * 24**2
    # Projection widens the Gaussian by the pixel's variance and the cell's.
    variance = galaxy["sigma"] ** 2 + 3 * 36 / 12
    assert total == pytest.approx(8 * 2 * np.pi * galaxy["sigma"] ** 2 * -np.expm1(-(24**2) / 2 / variance), rel=0.02)
    centroid = """SELECT separation(sum(ra * (brightness - 5)) / sum(brightness - 5),
                                    sum("dec" * (brightness - 5)) / sum(brightness - 5), $1, $2)
                  FROM cam_maps WHERE cal_set = $3 AND separation(ra, "dec", $1, $2) < 45"""
    raster.process("plain", cam_images={"distortion": False})
    assert one(raster.archive, centroid, [galaxy["ra"], galaxy["dec"], "sim"]) < 0.3
    assert one(raster.archive, centroid, [galaxy["ra"], galaxy["dec"], "plain"]) > 0.6
    query = "SELECT flux, flux_err FROM cam_image_photometry(?, ?, 9, 18, 30) WHERE cal_set = 'sim'"
    single = raster.archive.sql(query, [raster.target["ra"], raster.target["dec"]]).polars().drop_nulls()
    assert len(single) >= 6
    assert single["flux"].to_numpy() == pytest.approx(60, rel=0.012)
    assert (
        single["flux"].std() < single["flux_err"].mean() < 0.6
    )  # jitter moves light between pixels, and counts in each


@pytest.mark.parametrize("settings", [{"cell": 2.0}, {"cell": 9.0, "up": "array"}])
def test_the_mosaic_conserves_flux(raster, starless, settings):
    name = f"cell{settings['cell']:g}"
    assert starless.process(name, cam_maps=settings).flux_kept(name) == pytest.approx(1, abs=1e-3)
    assert raster.process(name, cam_maps=settings).photometry(24, RING, name)["flux"][0] == pytest.approx(60, rel=0.01)


def test_diff_compares_maps(staring):
    staring.process("hit", cam_frames={"deglitch": False})
    (row,) = staring.archive.diff("sim", "hit").rows()
    before, after = (staring.archive.sql("FROM cam_maps WHERE cal_set = ?", [name]).polars() for name in ("sim", "hit"))
    both = before.join(after, on=["x", "y"])
    assert row["median_ratio"] == pytest.approx((both["brightness_right"] / both["brightness"]).median())
    assert row["median_ratio"] > 1.001
    assert (row["n"], row["median_change"]) == (both["brightness"].count(), None)


def test_the_exported_map_is_that_of_reproject(staring, tmp_path):
    staring.process("equal", cam_frames={"deglitch": False})  # so that all pixels weigh the same
    for product in ("images", "map"):
        isodb("export", staring.tdt, product, "--cal", "equal", "-a", staring.path, "-o", tmp_path / f"{product}.fits")
    image, pointing = fits.getdata(tmp_path / "images.fits")[0], fits.getdata(staring.raw, "FRAMES")[-1]
    own = WCS({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": pointing["RA"], "CRVAL2": pointing["DEC"]})
    own.wcs.crpix, own.wcs.cdelt, own.wcs.radesys = [16.5, 16.5], [-1.5 / 3600, 1.5 / 3600], "FK5"
    own.wcs.crota = [0, -(pointing["ROLL"] + 180)]
    with fits.open(tmp_path / "map.fits") as hdus:
        expected, seen = reproject_exact((np.nan_to_num(image), own), WCS(hdus[0].header), hdus[0].shape)
        whole = seen > 0.999
        whole &= reproject_exact((np.isnan(image) * 1.0, own), WCS(hdus[0].header), hdus[0].shape)[0] < 1e-6
        assert whole.sum() > 600
        assert hdus[0].data[whole] == pytest.approx(expected[whole], rel=2e-3)
        assert hdus["COVERAGE"].data[whole] == pytest.approx(504, rel=2e-3)


def test_a_jittering_source_is_protected_and_its_jitter_measured(staring):
    staring.process("bare", cam_frames={"protect_sources": False})
    used = "SELECT min(n_used) FROM cam_image_pixels WHERE cal_set = ? AND flux > 10"
    assert one(staring.archive, used, ["bare"]) < 40
    assert one(staring.archive, used, ["sim"]) > 88
    assert staring.photometry(6, (7, 10))["flux"][0] == pytest.approx(200, rel=0.02)
    frames = staring.table("cam_frames", order="frame")[10:]
    for axis in ("jitter_x", "jitter_y"):
        assert np.std(frames[axis].to_numpy() - staring.true(axis)[10:]) < 0.04  # of 0.1 arcsec
    staring.process("steady", cam_frames={"jitter_correction": True})
    scatter = "SELECT max(rms) FROM cam_image_pixels WHERE cal_set = ?"
    assert one(staring.archive, scatter, ["steady"]) < 0.6 * one(staring.archive, scatter, ["sim"])


def test_an_aperture_across_the_dead_column_has_no_flux(staring):
    found = staring.photometry(15).row(0, named=True)
    assert found["flux"] is None
    assert found["coverage"] == pytest.approx(1 - 1.5 * 2 * np.sqrt(15**2 - 11.25**2) / (np.pi * 15**2), abs=0.003)


def test_jitter_is_not_reported_from_pixels_larger_than_the_beam(raster):
    assert raster.table("cam_frames")["jitter_x"].null_count == 10 + 9 * 20 + 8


@pytest.mark.parametrize("seconds", [2.1, 10.08])
def test_the_residual_darks_of_table_2(tmp_path, seconds):
    blank = {"background": 0, "source": 0, "galaxy": 0, "dark_frames": 0}
    case = Case(tmp_path, integration_time=seconds, frames=300, residual_dark="lines", **blank)
    mean, rms, difference = {}, {}, {}
    for method in ("none", "fourier", "entropy"):
        case.process(method, cam_images={"flat": "none", "lens": "right", "stripes": method})
        mean[method], rms[method], difference[method] = case.dark_figures(method)
    table_2 = {2.1: (-0.597, 0.279, -0.455), 10.08: (-0.174, 0.0686, -0.105)}[seconds]
    assert (mean["none"], rms["none"], difference["none"]) == pytest.approx(table_2, rel=0.05)
    for method, fold in (("fourier", 50), ("entropy", 10)):
        assert mean[method] == pytest.approx(mean["none"], rel=0.02)
        assert rms[method] <= rms["none"] / 2
        assert abs(difference[method]) <= abs(difference["none"]) / fold
    assert "too faint to show it" in case.failure()


@pytest.mark.parametrize("flat", ["library", "iterative"])
def test_stripes_are_told_from_the_flat(tmp_path, flat):
    error = 0.0 if flat == "library" else 0.02
    case = Case(tmp_path, raster="3,3", frames=10, integration_time=2.1, residual_dark="lines", flat_error=error)
    case.process("even", cam_images={"stripes": "fourier", "flat": flat})
    true, found = np.array(case.truth["residual_dark"]), arrays(case.table("cam_stripes", "even"), "pattern")[0]
    assert (true - found)[ALIVE].std() < (0.45 if flat == "library" else 0.65) * true.std()
    if flat == "iterative":  # what is left of the dark goes into the flat
        case.process("striped", cam_images={"flat": flat})
        assert case.flat_error("even") < 0.7 * case.flat_error("striped")


@pytest.mark.parametrize(
    "settings",
    [
        {"flat": "median"},
        {"flat": "iterative"},
        {"flat": "iterative", "flat_start": "median"},
        {"flat": "region", "flat_region": "1-5, 7"},
    ],
)
def test_a_flat_with_ten_percent_error_is_mended(bad_flat, settings):
    name = "-".join(settings.values()).replace(", ", "")
    assert bad_flat.flat_error("sim") == pytest.approx(0.1, abs=0.01)
    bad_flat.process(name, cam_images=settings)
    if settings["flat"] == "region":  # these pointings see some stars too
        ratio = arrays(bad_flat.table("cam_flats", name), "flat")[0] / bad_flat.truth["flat"]
        assert np.nanmedian(abs(ratio / np.nanmedian(ratio) - 1)) < 0.01
    else:
        assert bad_flat.flat_error(name) < 0.02
    if "flat_start" in settings:
        images = bad_flat.table("cam_images", name, "configuration")
        true = bad_flat.true("response")[(images["time"].to_numpy() / 5.04).round().astype(int) + 5]
        assert images["response"].to_numpy() == pytest.approx(true / true[-1], abs=0.01)


def test_a_flat_from_circles_of_blank_sky(bad_flat):
    ra, dec = bad_flat.target["ra"], bad_flat.target["dec"]
    assert "pixels see the blank sky" in bad_flat.failure(
        "small", cam_images={"flat": "region", "flat_region": f"{ra} {dec} 9"}
    )
    assert "must be circles" in bad_flat.failure("typo", cam_images={"flat": "region", "flat_region": "1 2"})
    cells = bad_flat.archive.sql(
        """SELECT ra, "dec" FROM cam_maps WHERE cal_set = 'sim' AND x % 5 = 0 AND y % 5 = 0
           AND separation(ra, "dec", ?, ?) > 80""",
        [bad_flat.truth["galaxy"]["ra"], bad_flat.truth["galaxy"]["dec"]],
    ).rows()
    stars = np.array([(star["ra"], star["dec"]) for star in bad_flat.truth["stars"]])
    scale = 3600 * np.array([np.cos(np.radians(dec)), 1])
    blank = [cell for cell in cells if np.hypot(*((stars - list(cell.values())) * scale).T).min() > 35]
    region = "; ".join(f"{cell['ra']:.5f} {cell['dec']:.5f} 22" for cell in blank)
    bad_flat.process("circles", cam_images={"flat": "region", "flat_region": region})
    assert bad_flat.flat_error("circles") < 0.02


def test_flats_from_the_data_are_refused_where_they_would_erase_the_sky(staring):
    assert "needs a raster of 5 pointings, and it has 1" in staring.failure("median", cam_images={"flat": "median"})


def test_the_left_lens_position_is_recognised(tmp_path):
    case = Case(
        tmp_path, lens="left", stars=0, galaxy=0, pairs=False, gain=1, integration_time=0.28, accumulated=4
    ).process()
    assert case.table("cam_flats")["lens"].to_pylist() == ["left"]
    assert case.photometry(20, (24, 34))["flux"][0] == pytest.approx(60, rel=0.03)
    pixels = "SELECT list(DISTINCT x ORDER BY x) FROM cam_image_pixels WHERE brightness IS NULL AND cal_set = 'sim'"
    assert one(case.archive, pixels) == [0, 23]
    away = """SELECT separation(sum(ra * flux) / sum(flux), sum("dec" * flux) / sum(flux), ?, ?)
              FROM cam_image_pixels WHERE cal_set = ? AND flux > 14"""
    case.process("right", cam_images={"lens": "right"})
    left, right = (one(case.archive, away, [case.target["ra"], case.target["dec"], name]) for name in ("sim", "right"))
    assert left < 2.5
    assert right > 5


def test_sw_frames_lose_their_baselines_and_cross_talk(tmp_path):
    case = Case(tmp_path, filter="SW1", integration_time=6.02, source=2000, galaxy=0, stars=0).process()
    case.process("echo", cam_frames={"crosstalk": False})
    true = 2000 * (3.6 / 6.7) ** 0.5
    assert case.photometry(24, RING)["flux"][0] == pytest.approx(true, rel=0.01)
    assert case.photometry(24, RING, "echo")["flux"][0] == pytest.approx(1.03 * true, rel=0.01)


def test_a_beam_switch_removes_the_background_and_the_dark(tmp_path):
    case = Case(tmp_path, "C03", residual_dark="lines", cycles=2, flat_error=0.05, dark_frames=0)
    case.process("own", cam_images={"flat": "reference"})
    assert case.photometry(24, cal_set="own")["flux"][0] == pytest.approx(60, rel=0.02)
    cells = case.table("cam_maps", "own")
    z = cells["brightness"].to_numpy() / cells["brightness_err"].to_numpy()
    assert np.median(cells["brightness"]) == pytest.approx(0, abs=0.02)
    assert -np.percentile(z, 16) == pytest.approx(1, abs=0.25)
    case.process("both", cam_maps={"subtract_reference": False})
    assert len(case.table("cam_maps", "both")) > 2.8 * len(cells)


def test_a_cvf_scan_gives_the_spectrum_and_a_cube(tmp_path):
    case = Case(tmp_path, "C04", cvf_steps=16, source=300, background=20).process()
    found = case.photometry(24, RING)
    wavelength = np.geomspace(5.1, 16.5, 16)
    bands = sum(0.8 / (1 + ((wavelength - centre) / 0.3) ** 2) for centre in (7.7, 11.3))
    assert found["wavelength"].to_numpy() == pytest.approx(wavelength, abs=1e-3)
    true = 300 * (wavelength / 6.7) ** 0.5 * (1 + bands)
    assert (found["flux"] / true).mean() == pytest.approx(1, abs=0.01)
    assert ((found["flux"] - true) / found["flux_err"]).abs().max() < 3 and (found["flux_err"] / true).max() < 0.03
    isodb("export", case.tdt, "-a", case.path, "-o", tmp_path / "cube.fits")
    with fits.open(tmp_path / "cube.fits") as hdus:
        assert WCS(hdus[0].header, hdus).wcs_pix2world(0, 0, np.arange(16), 0)[2] == pytest.approx(wavelength, abs=1e-3)
        assert np.nanmedian(hdus[0].data, axis=(1, 2)) == pytest.approx(20 * (wavelength / 6.7) ** 1.5, rel=0.015)
        assert {hdu.header["ORIGIN"] for hdu in hdus} == {"SIMULATED"}


def test_polarisation_and_the_outputs_of_every_step(tmp_path, check_outputs):
    def add_esa_image(case):
        values = np.arange(6).reshape(2, 3)
        header = {"BSCALE": 0.5, "BZERO": 1.0, "BUNIT": "MJy/sr"}
        write_esa_images(case.files / "raw", f"CMOS{case.tdt}", [(values, values, values, header)])

    case = Case(tmp_path, "C05", "3,1", frames=12, galaxy=40, polarisation_angle=125, edit=add_esa_image)
    case.process("all", cam_transient_fits={"fit": True, "most": 3}, cam_images={"stripes": "fourier"})
    check_outputs(case.archive, "cam")
    found = one(
        case.archive,
        "SELECT avg(sqrt(q * q + u * u) / (i - 5)) AS p, avg(angle) AS a FROM cam_stokes WHERE i > 25",
    )
    assert found["p"] == pytest.approx(0.1, abs=0.003)
    assert found["a"] == pytest.approx(125, abs=1)
    isodb("plot", case.tdt, "--view", "stokes", "--cal", "all", "-a", case.path, "-o", tmp_path / "stokes.png")
    isodb("export", case.tdt, "stokes", "--cal", "all", "-a", case.path, "-o", tmp_path / "stokes.fits")
    with fits.open(tmp_path / "stokes.fits") as hdus:
        assert np.nanmedian(hdus["ANGLE"].data[hdus["I"].data > 25]) == pytest.approx(125, abs=1)


def test_darks_give_a_trend_and_a_library(tmp_path):
    files, archive = tmp_path / "files", Archive(tmp_path / "archive")
    isodb("simulate", files, "--aot", "C01", "--count", 5, "--set", "frames=1", "--set", "dark_frames=20")
    truth = json.loads((files / "truth.json").read_text())["observations"]
    for path in (files / "raw").iterdir():  # nothing but darks, which need no calibration
        with editing(path) as hdus:
            hdus[1].data["USABLE"][-1] = False
    archive.ingest(files / "raw")
    assert archive.process().failed == []
    darks = archive.sql("FROM cam_darks() ORDER BY tdt").polars()
    assert set(darks["detector"]) == {"LW 5.04 s"}
    assert darks["dark"].to_numpy() == pytest.approx([truth[tdt]["dark_level"] for tdt in darks["tdt"]], abs=0.012)
    assert darks["dark_err"].to_numpy() == pytest.approx(0.15 / np.sqrt(19 * 992), rel=0.15)
    trend = one(archive, "FROM dark_trend WHERE instrument = 'CAM'")
    assert trend["slope_per_revolution"] == pytest.approx(2e-4 * (-4.87 - 3.63) / 2, rel=0.02)
    isodb("cal", "derive", "-a", archive.path, "own", "cam_dark", "--recipe")
    stripes = (
        "SELECT avg(dark) FILTER (y % 2 = 0) / avg(dark) FILTER (y % 2 = 1) FROM cal_cam_dark WHERE cal_set = 'own'"
    )
    assert one(archive, stripes) == pytest.approx(4.87 / 3.63, rel=0.02)


@pytest.mark.parametrize(
    ("view", "cal_set"),
    [
        *((view, "sim") for view in ("map", "spectrum", "pixel", "flat", "jitter", "dark")),
        ("stripes", "all"),
        ("transient_fits", "all"),
    ],
)
def test_plots(raster, staring, tmp_path, view, cal_set):
    case = staring if view == "jitter" else raster
    if view == "stripes":
        case.process("all", cam_images={"stripes": "entropy"}, cam_transient_fits={"fit": True, "most": 5})
    if view == "transient_fits":
        cal_set = "few"
        case.process("few", cam_transient_fits={"fit": True, "most": 5})
    isodb("plot", case.tdt, "-a", case.path, "--cal", cal_set, "--view", view, "-o", tmp_path / "plot.svg")
    assert f"{case.tdt}, set {cal_set}" in (tmp_path / "plot.svg").read_text()
    assert "[SIMULATED]" in (tmp_path / "plot.svg").read_text()
