"""Averaging, rebinning and line fitting, and the files and plots that come of them."""

import shutil

import numpy as np
import polars as pl
import pytest
import specutils
from astropy.io import fits
from astropy.modeling.models import Gaussian1D
from astropy.wcs import WCS
from support.helpers import one, write_spd_products
from support.lws import Case

from isodb import Archive
from isodb.algorithms import averaging

pytestmark = pytest.mark.xdist_group("lws-analysis")

X = np.arange(150, 166, 0.1)
UNITS = {"flux_unit": "Jy", "wavelength_unit": "um"}


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return Case(tmp_path_factory.mktemp("l01"), "--scans", 6, jansky=600)


@pytest.fixture(scope="module")
def raster(tmp_path_factory):
    return Case(tmp_path_factory.mktemp("raster"), "--aot", "L02", "--raster", "3x2", "--scans", 3, jansky=2000)


def gaussian(flux, centre, fwhm, x=X):
    sigma = fwhm / 2.354820
    return Gaussian1D(flux / sigma / np.sqrt(2 * np.pi), centre, sigma)(x)


@pytest.mark.parametrize("understated", [1, 3])
def test_means_have_real_errors_despite_outliers(understated):
    rng = np.random.default_rng(1)
    error = rng.uniform(1, 2, 6000)
    values = 10 + understated * error * (rng.standard_normal(6000) + 20 * (rng.random(6000) < 0.03))
    means = averaging.clipped_means(np.arange(6000) % 6 == 0, values, error, 3.0)
    assert np.std((means.value - 10) / means.error) == pytest.approx(1, abs=0.1)
    assert np.mean(means.value) == pytest.approx(10, abs=0.06 * understated)


def test_two_ramps_that_disagree_get_the_error_of_their_difference():
    means = averaging.clipped_means(np.arange(200) % 2 == 0, np.append(np.zeros(199), 40), np.ones(200), 3.0)
    assert (means.value[-1], means.error[-1], means.error[0]) == pytest.approx((20, 20, 0.5**0.5))


def test_rebinning_conserves_flux_and_leaves_gaps_empty():
    x = np.concatenate([np.arange(0.05, 10, 0.3), np.arange(20.05, 30, 0.3)])
    overlaps = averaging.rebinning(x, 0.2, np.array([0, len(x)]))
    assert overlaps.bins.tolist() == [*range(1, 10), *range(21, 30)]
    assert overlaps.mean(gaussian(7, 5.2, 0.9, x)).sum() == pytest.approx(7, rel=1e-4)
    assert overlaps.mean(x) == pytest.approx(overlaps.bins, abs=0.02)


def test_averaged_points_scatter_as_their_errors_say(case):
    points = case.points().with_columns(pl.col("ratio") - pl.col("ratio").median().over("detector"))
    pulls = points["ratio"] * points["true"] / points["flux_err"]
    assert 1.4826 * pulls.abs().median() == pytest.approx(1, abs=0.1)
    assert (pulls.abs() > 5).mean() < 0.003
    after_glitches = [case.rows(view).filter(pl.col("status") & 8 > 0).height for view in ("lws_aar", "lws_spd")]
    assert case.rows("lws_averaged")["n_clipped"].sum() + after_glitches[0] - after_glitches[1] > 50


def test_lines_are_found_where_they_are_and_limits_hold_elsewhere(case):
    found = case.lines()
    assert found["rest_wavelength"].n_unique() == 7 and found["detected"].all()
    assert (
        (found["flux"] - found["true"]) / (found["flux_err"] ** 2 + (0.01 * found["true"]) ** 2).sqrt()
    ).abs().max() < 3.5
    absent = case.rows("lws_lines").join(found, on="rest_wavelength", how="anti")
    assert len(absent) > 30 and not absent["detected"].any()
    assert (absent["flux"] / absent["flux_err"]).std() == pytest.approx(1, abs=0.3)
    assert (absent["upper_limit"] >= 3 * absent["flux_err"]).all()
    assert found.filter(rest_wavelength=145.525)["blend"].to_list() == ["CO 18-17"] * 2


def test_directions_apart_and_a_regular_grid(case):
    name = case.process("grid", '[lws_average]\ndirections = "apart"\n[lws_spectra]\nbin_width = 0.5\n')
    points = case.points(name).filter(detector="LW2")
    assert set(points["direction"]) == {0, 1}
    assert points["wavelength"].to_numpy() / 0.3 == pytest.approx(np.rint(points["wavelength"].to_numpy() / 0.3))
    assert points["ratio"].median() == pytest.approx(1, abs=0.005)
    assert points["n_ramps"].sum() == pytest.approx(case.points().filter(detector="LW2")["n_ramps"].sum(), rel=0.03)


def test_a_targets_velocity_moves_the_search(case, tmp_path):
    (tmp_path / "v.csv").write_text(f"tdt,velocity\n{int(case.tdt)},1500\n")
    case.run("cal", "import", "moved", tmp_path / "v.csv", "--base", "sim")
    assert case.archive.process("moved").computed.keys() == {"lws_checks", "lws_binned", "lws_spectra", "lws_lines"}
    assert not case.lines("moved").filter(pl.col("rest_wavelength") != 145.525)["detected"].any()


def test_lines_of_a_flight_spectrum(cli, tmp_path, reference_data):
    archive = Archive(tmp_path / "a")
    archive.ingest_spectrum(reference_data / "real" / "NGC6302.tab", "NGC 6302", **UNITS)
    cli("process", "-a", archive.path)
    for species, rest, centre, flux in (("[O I]", 63.184, 63.180, 3.0e-17), ("[O III]", 51.815, 51.824, 1.7e-17)):
        line = one(archive, "FROM lws_lines WHERE rest_wavelength = ?", [rest])
        assert (line["species"], line["target"], line["tdt"], line["simulated"]) == (species, "NGC 6302", None, False)
        assert line["wavelength"] == pytest.approx(centre, abs=0.02)
        assert line["flux"] == pytest.approx(flux, rel=0.1)


def test_lines_follow_an_ingested_spectrum_that_is_replaced(tmp_path, check_outputs):
    archive, path = Archive(tmp_path / "a"), tmp_path / "s.txt"
    query = "SELECT target, round(flux * 1e18, 2) FROM lws_lines WHERE species = '[C II]'"
    for target, flux in (("A", 1e-18), ("A", 2e-18), ("B", 2e-18)):
        noise = 1e-21 * np.sin(1000 * X**2)
        np.savetxt(path, np.c_[X, 1e-18 + gaussian(flux, 157.741, 0.6) + noise])
        archive.ingest_spectrum(path, target, flux_unit="W cm-2 um-1", wavelength_unit="um", replace=True)
        assert one(archive, "SELECT count(*) FROM provenance WHERE NOT outdated") == 0
        assert archive.process().failed == []
        assert archive.sql(query).polars().rows() == [(target, flux * 1e18)]
    assert archive.status().sets[0]["processed"] == 0
    archive.gc()
    archive.compact()
    assert archive.verify() == [] and len(archive.sql(query)) == 1
    check_outputs(archive, "lws-spectra")


def test_line_maps_lie_on_the_sky(raster, cli, tmp_path, check_outputs):
    check_outputs(raster.archive, "lws-raster")
    cells = raster.rows("lws_line_maps").filter(species="[C II]")
    true = raster.put_in["line_fluxes"][raster.tdt]["157.741"]
    profile = np.exp(-0.5 * ((cells["raster_point"] - 2) ** 2 + (cells["raster_line"] - 1.5) ** 2).to_numpy())
    assert cells["flux"].to_numpy() == pytest.approx(true * profile, rel=0.02)
    assert (cells["intensity"] / cells["flux"]).to_numpy() == pytest.approx(0.5495 / 0.0908e-6, rel=0.005)  # table 5.10
    cli("export", "-a", raster.archive.path, raster.tdt, "line-maps", "-o", tmp_path / "m.fits")
    hdu = next(hdu for hdu in fits.open(tmp_path / "m.fits", memmap=False) if hdu.header.get("SPECIES") == "[C II]")
    x, y = WCS(hdu.header).wcs_world2pix(cells["ra"], cells["dec"], 1)
    assert np.c_[x, y] == pytest.approx(cells.select("raster_point", "raster_line").to_numpy(), abs=0.01)
    assert hdu.data[cells["raster_line"] - 1, cells["raster_point"] - 1] == pytest.approx(cells["flux"].to_numpy())


def test_an_off_position_within_a_raster(raster, tmp_path):
    archive = Archive(shutil.copytree(raster.archive.path, tmp_path / "a"))
    (tmp_path / "lws_off_positions.csv").write_text(
        f"tdt,raster_point,raster_line\n{raster.tdt},1,1\n{raster.tdt},3,2\n"
    )
    archive.cal_import("off", tmp_path / "lws_off_positions.csv", base="sim")
    assert archive.process("off").failed == []
    fluxes = dict(
        archive.sql("""SELECT raster_point * 10 + raster_line, flux FROM lws_line_maps
                                 WHERE cal_set = 'off' AND species = '[C II]'""")
        .polars()
        .rows()
    )
    true = raster.put_in["line_fluxes"][raster.tdt]["157.741"]
    peak = true * (np.exp(-0.125) - np.exp(-0.625))
    assert fluxes == pytest.approx({21: peak, 31: 0, 12: 0, 22: peak}, abs=0.02 * true)


def test_specutils_opens_a_spectrum_that_says_how_it_was_made(case, cli, tmp_path):
    name = case.process("tied", "[lws_spectra]\nbin_width = 1\n")  # detectors then repeat wavelengths
    words = ("export", "-a", case.archive.path, case.tdt, "--cal", name, "-o", tmp_path / "s.fits")
    cli(*words)
    assert "--overwrite" in cli(*words, status=2).err
    spectrum, points = specutils.Spectrum.read(tmp_path / "s.fits"), case.rows("lws_spectra", name)
    assert sorted(spectrum.flux.to_value("W cm-2 um-1")) == sorted(points["flux"])
    assert sorted(spectrum.uncertainty.array) == sorted(points["flux_err"])
    assert spectrum.spectral_axis.to_value("um") == pytest.approx(points["wavelength"].sort().to_numpy())
    header = fits.getheader(tmp_path / "s.fits")
    assert (header["ORIGIN"], header["CAL_SET"]) == ("SIMULATED", name)
    assert "bin_width=1.0" in "".join(header["HISTORY"]) and "calibration lcgr" in "".join(header["HISTORY"])


def test_lspd_and_lsan_have_the_handbooks_layouts_and_read_back(case, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = [cli("export", "-a", case.archive.path, case.tdt, product).out.strip() for product in ("lspd", "lsan")]
    offsets = (
        {
            "LSPDTYPE": 8,
            "LSPDGLVP": 32,
            "LSPDPHC": 44,
            "LSPDPHCU": 84,
            "LSPDDUUD": 164,
            "LSPDSTAT": 204,
            "LSPDMAUX": 214,
        },
        {"LSANRPID": 4, "LSANDET": 12, "LSANWAV": 24, "LSANFLX": 32, "LSANSTAT": 40, "LSANITK": 44},
    )
    for file, expected, length in zip(files, offsets, (216, 48), strict=True):
        layout = fits.getdata(file).dtype
        assert ({name: layout.fields[name][1] for name in expected}, layout.itemsize) == (expected, length)
    lsan, history = fits.getdata(files[1]), fits.getdata(case.files / "raw" / f"lsta{case.tdt}.fits")
    assert abs(lsan["LSANUTK"][0] - history["CSGPUKST"][history["CSGPIKST"] == lsan["LSANITK"][0]]) <= 1

    other = Archive(tmp_path / "other")
    other.ingest([*files, write_spd_products(case.files, case.tdt, tmp_path / "spd", codes=["LIER"])])
    other.cal_import("s", case.files / "cal")
    assert other.process().failed == []
    query = "SELECT photocurrent, status, scan, direction FROM lws_spd WHERE valid AND cal_set IN ('s', 'sim')"
    query += " ORDER BY itk, detector"
    assert other.sql(query).polars().equals(case.archive.sql(query).polars())
    assert other.diff("s", archive_products=True).polars()["median_ratio"].to_numpy() == pytest.approx(1, abs=0.02)
    assert "median_ratio" in cli("diff", "-a", other.path, "s", "--archive-products").out


@pytest.mark.parametrize(
    ("view", "shown"),
    [
        ("averaged", "SELECT max(flux) FROM lws_spectra"),
        ("lines", "SELECT max(flux) FROM lws_spectra"),
        ("photocurrents", "SELECT max(photocurrent) FILTER (valid) FROM lws_spd"),
        ("flashes", "SELECT max(photocurrent) FILTER (valid) FROM lws_ipd"),
        ("response", "SELECT max(response) FROM lws_flashes"),
        ("rsrf", "SELECT max(wavelength) FILTER (valid) FROM lws_aar"),
    ],
)
def test_a_view_shows_its_table(case, view, shown):
    figure = case.archive.plot(case.tdt, view=view, detector="LW4")
    drawn = np.concatenate([np.ravel(line.get_xydata()) for axes in figure.axes for line in axes.lines])
    assert one(case.archive, f"{shown} WHERE cal_set = 'sim' AND detector = 'LW4'") in drawn


def test_the_ramps_view_shows_the_files_read_outs(case):
    figure = case.archive.plot(case.tdt, view="ramps", detector="SW1", settings={"start": 10, "seconds": 1})
    records = fits.getdata(case.files / "raw" / f"lger{case.tdt}.fits")
    seconds = (records["GPSCTKEY"] - records["GPSCTKEY"][0]) / 16384
    drawn = np.concatenate([line.get_ydata() for line in figure.axes[0].lines[:2]])
    assert sorted(drawn) == sorted(records["LGERDSW1"][(seconds >= 10) & (seconds <= 11)] & 4095)


def test_views_of_a_raster_and_wrong_requests(raster, cli, tmp_path):
    words = ("plot", "-a", raster.archive.path, raster.tdt, "-o", tmp_path / "p.png", "--overwrite")
    for view in ("raster", "line-maps"):
        cli(*words, "--view", view)
    assert "choose one with --raster" in cli(*words, "--view", "lines", status=2).err
    assert "it has spectrum, averaged" in cli(*words, "--view", "sunset", status=2).err
    assert "takes no --detector" in cli(*words, "--view", "raster", "--detector", "LW1", status=2).err
    assert "no setting 'end'" in cli(*words, "--view", "ramps", "--set", "end=3", status=2).err
