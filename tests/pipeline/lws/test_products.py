"""ESA's finished LWS products, with no calibration imported."""

import shutil

import numpy as np
import polars as pl
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import Table
from pytest import approx
from support.helpers import editing, one, write_spd_products
from support.products import as_isap_saves, line_figures, lws_point_figures, processed_alone, reduced, stand_alone

from isodb import Archive

pytestmark = pytest.mark.xdist_group("finished-lws")

O_I = "SELECT flux FROM iso_lines WHERE rest_wavelength = 63.184"


@pytest.fixture
def faults(reference_data):
    return reference_data / "faults" / "products"


@pytest.fixture(scope="module")
def mission(tmp_path_factory):
    folder = tmp_path_factory.mktemp("products")
    return folder, *reduced(folder, "L01", 8, seed=2, drift=0.2)


@pytest.fixture
def files(mission):
    """The first observation's products, by code."""
    tdt = min(mission[2]["line_fluxes"])
    return {path.name[:4].upper(): path for path in (mission[0] / "files" / "products").glob(f"*{tdt}*")}


def tdt_of(files):
    return files["LSAN"].stem[4:]


def test_lsan_alone(cli, faults, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cli("ingest", faults / "lsan-alone")
    assert "starts from ESA's finished product" in cli("process").err
    archive = Archive()
    fluxes = dict(archive.sql("SELECT filter, flux_jy FROM iso_photometry WHERE origin = 'product'").polars().rows())
    assert fluxes == approx({"IRAS60": 652.8, "IRAS100": 522.9}, rel=0.02)
    assert one(archive, O_I) == approx(8e-18, rel=0.02, abs=0)
    assert one(archive, "SELECT flux FROM iso_lines WHERE species = '[C II]'") == approx(1e-18, rel=0.02, abs=0)
    cli("plot", "52301102")
    cli("export", "52301102", "spectrum")
    assert (tmp_path / "52301102.png").stat().st_size
    assert fits.getval("spectrum52301102.fits", "LEVEL") == "product"
    assert len(fits.getdata("spectrum52301102.fits")) == one(archive, "SELECT count(*) FROM iso_spectra")


def test_liac_alone(faults, tmp_path):
    archive = processed_alone(tmp_path, faults / "liac-alone")
    assert one(archive, "SELECT slope_per_revolution FROM dark_trend WHERE detector = 'SW1'") == approx(
        4.96e-19, rel=0.05, abs=0
    )
    given = np.concatenate(
        [fits.getdata(path)["LIACRES"].ravel() for path in sorted((faults / "liac-alone").glob("*.fits"))]
    )
    query = "SELECT list(response ORDER BY tdt, itk, detector_order(detector)) FROM lws_flashes"
    assert one(archive, query) == given.tolist()
    assert one(archive, "SELECT count(slope_per_hour) FROM illuminator_drift") == 50


@pytest.mark.parametrize("left_out", ["", "liac", "liac lspd", "liac lspd lsan"])
def test_no_calibration(faults, tmp_path, left_out):
    """The fault products/no-calibration. LIAC's darks, made without this code, check those from LIPD."""
    folder = faults / "no-calibration"
    archive = processed_alone(tmp_path, *(path for path in folder.glob("*.gz") if path.name[:4] not in left_out))
    darks = archive.sql("FROM dark_points ORDER BY itk, detector_order(detector)").polars()
    summary = fits.getdata(folder / "liac52301103.fits.gz")
    deviations = (darks["dark"] - summary["LIACBK"].ravel().astype(float)) / np.hypot(
        darks["dark_err"], summary["LIACBKU"].ravel()
    )
    assert deviations.abs().max() < 3.5
    if "lsan" not in left_out:
        assert one(archive, O_I) == approx(8e-18, rel=0.03, abs=0)


def test_without_lsan_the_missing_calibration_is_an_error_but_darks_are_there(faults, tmp_path):
    archive = Archive(tmp_path)
    archive.ingest((faults / "no-calibration").glob("l?pd*"))
    (failure,) = archive.process().failed
    assert "lcir is missing" in failure.cause
    assert one(archive, "SELECT count(dark) AS darks, count(response) AS responses FROM lws_flashes") == {
        "darks": 20,
        "responses": 0,
    }


def test_fluxes_and_their_errors_come_back(mission):
    folder, archive, truth = mission
    points, lines = lws_point_figures(archive, folder), line_figures(archive, truth)
    assert points == {"error": approx(1, abs=0.05), "ratio": approx(1, abs=0.002), "scatter": approx(1, abs=0.15)}
    assert (lines["n"], lines["detected"], lines["false"]) == (56, 1, 0)
    assert (lines["ratio"], lines["scatter"]) == (approx(1, abs=0.01), approx(1, abs=0.3))


def test_the_three_studies_run(mission, tmp_path):
    folder, original, truth = mission
    archive = Archive(shutil.copytree(original.path, tmp_path / "archive"))
    archive.ingest_catalog("iras", folder / "files" / "iras.csv")
    for row in archive.study("iras_ratios").polars().filter(sample="all").iter_rows(named=True):
        assert row["ratio"] == approx(1.12, abs=0.04)
    for row in archive.study("dark_trend").rows():
        wanted = truth["dark_slope_per_revolution"][row["detector"]]
        assert abs(row["slope_per_revolution"] - wanted) < 5 * row["slope_per_revolution_err"]
    assert archive.study("illuminator_mean").polars()["slope_per_hour"].to_numpy() == approx(0.2, abs=0.003)


def test_scans_and_groups_stand_in_for_flashes(mission, tmp_path):
    folder, whole, _ = mission
    archive = processed_alone(
        tmp_path, *(path for code in ("lsca", "lgif") for path in folder.glob(f"files/products/{code}*"))
    )
    found, wanted = (own.study("dark_trend").polars() for own in (archive, whole))
    assert found["n"].to_list() == [8] * 10
    assert found["slope_per_revolution"].to_numpy() == approx(wanted["slope_per_revolution"].to_numpy(), abs=1e-22)
    assert archive.study("illuminator_mean").polars()["slope_per_hour"].to_numpy() == approx(0.2, abs=0.003)


def test_a_fixed_dark_in_lsca_is_no_measurement(files, tmp_path):
    with editing(files["LSCA"], tmp_path / "lsca.fits") as hdus:
        hdus[1].data["LSCABK"][:, 0] = 4.96e-16
    found = processed_alone(tmp_path, tmp_path / "lsca.fits").study("dark_points").polars()["detector"]
    assert (len(found), "SW1" in found) == (9, False)


def test_open_flashes_and_missing_values_in_liac_give_no_dark(files, tmp_path):
    with editing(files["LIAC"], tmp_path / "liac.fits") as hdus:
        hdus[1].data["LIACWHAP"][0] = 1
        hdus[1].data["LIACNB"][1, 2] = 0
    darks = processed_alone(tmp_path, tmp_path / "liac.fits").study("dark_points").polars()
    assert darks["dark"].to_list() == np.delete(fits.getdata(files["LIAC"])["LIACBK"][1], 2).tolist()


def test_a_bad_summary_does_not_cost_the_spectrum(files, tmp_path):
    with editing(files["LIAC"], tmp_path / "liac.fits") as hdus:
        hdus[1].columns.change_name("LIACBK", "OTHER")
    archive = Archive(tmp_path / "archive")
    archive.ingest([tmp_path / "liac.fits", files["LSAN"]])
    for _ in range(2):
        (failure,) = archive.process().failed
        assert failure.cause == f"LIAC{tdt_of(files)} has no column LIACBK"
        assert len(archive.sql(O_I)) == 1


@pytest.mark.parametrize("bit", [2, 8, 9, 11, 24])
def test_a_status_bit_keeps_a_wrong_flux_out(mission, files, tmp_path, bit):
    with editing(files["LSAN"], tmp_path / "lsan.fits") as hdus:
        records = hdus[1].data
        wrong = (records["LSANSCNT"] > 0) & (np.abs(records["LSANWAV"] - 100) < 10)
        records["LSANFLX"][wrong] *= 1.5
        records["LSANSTAT"][wrong] |= 1 << bit
    query = f"SELECT flux_jy FROM iso_photometry WHERE filter = 'IRAS100' AND tdt = '{tdt_of(files)}'"
    assert one(processed_alone(tmp_path, tmp_path / "lsan.fits"), query) == approx(one(mission[1], query), rel=0.01)


def test_a_fractional_systematic_error_becomes_absolute(files, tmp_path):
    with editing(files["LSAN"], tmp_path / "lsan.fits") as hdus:
        hdus[1].data["LSANFLXU"] = 0.04
    archive = processed_alone(tmp_path, tmp_path / "lsan.fits")
    assert one(archive, "SELECT median(flux_sys_err / abs(flux)) FROM lws_aar") == approx(0.04)


def test_scans_are_paired_although_their_wavelengths_differ(files, tmp_path):
    with editing(files["LSAN"], tmp_path / "lsan.fits") as hdus:
        records = hdus[1].data
        records["LSANWAV"] += 0.008 * records["LSANSDIR"] + np.random.default_rng(1).normal(0, 0.002, len(records))
    archive = processed_alone(tmp_path, tmp_path / "lsan.fits")
    assert one(archive, "SELECT max(n_ramps) AS most, median(n_ramps) AS usual FROM lws_spectra") == {
        "most": 4,
        "usual": 4,
    }


class TestIsap:
    def test_its_file_gives_the_same_spectrum_less_what_was_masked(self, mission, files, tmp_path):
        def mask(columns):
            columns["FLAG"][columns["DET"] == 9] = 1 << 30

        archive = processed_alone(tmp_path, as_isap_saves(files["LSAN"], tmp_path / "mine.fits", mask))
        query = f"SELECT detector, wavelength, flux FROM lws_spectra WHERE tdt = '{tdt_of(files)}' ORDER BY ALL"
        assert archive.sql(query).polars().equals(mission[1].sql(query).polars().filter(pl.col("detector") != "LW5"))

    def test_averaged_points_need_no_time_keys(self, mission, files, tmp_path):
        def keep_one_scan(columns):
            first = columns["SCNT"] == 0
            columns.update({name: values[first] for name, values in columns.items()})
            columns["ITK"][:] = 0

        archive = processed_alone(tmp_path, as_isap_saves(files["LSAN"], tmp_path / "mine.fits", keep_one_scan))
        assert one(archive, O_I) == approx(mission[2]["line_fluxes"][tdt_of(files)]["63.184"], rel=0.1, abs=0)

    def test_a_stated_unit_is_converted_and_an_unstated_one_refused(self, mission, files, tmp_path):
        def to_jansky(columns):
            density = units.spectral_density(columns["WAVE"].astype(float) * units.um)
            for name in ("FLUX", "STDEV"):
                columns[name] = (columns[name].astype(float) * units.Unit("W cm-2 um-1")).to_value("Jy", density)

        archive = Archive(tmp_path / "archive")
        archive.ingest(as_isap_saves(files["LSAN"], tmp_path / "mine.fits", to_jansky))
        assert "cannot be in W cm-2 um-1" in archive.process().failed[0].cause
        with editing(tmp_path / "mine.fits") as hdus:
            hdus[1].columns["FLUX"].unit = "Jy"
        wanted = one(mission[1], f"{O_I} AND tdt = '{tdt_of(files)}'")
        assert one(processed_alone(tmp_path, tmp_path / "mine.fits"), O_I) == approx(wanted, rel=1e-3, abs=0)


@pytest.mark.parametrize("codes", [("lsan",), ("lsan", "lgif")])
def test_fabry_perot_lines_come_back_with_the_profile_in_their_errors(tmp_path, codes):
    _, truth = reduced(tmp_path, "L04")
    archive = processed_alone(tmp_path, *(path for code in codes for path in tmp_path.glob(f"files/products/{code}*")))
    lines = archive.sql("FROM iso_lines WHERE detected").polars()
    (true,) = truth["line_fluxes"].values()
    assert lines["flux"].to_list() == approx([true[str(at)] for at in lines["rest_wavelength"]], rel=0.05, abs=0)
    assert lines["velocity"].to_list() == approx([12] * 4, abs=1)
    by_memory = archive.sql("FROM lws_lines JOIN lws_checks USING (cal_set, tdt, mode, detector) WHERE detected")
    shares = by_memory.polars().select(
        ((pl.col("flux_sys_err") / pl.col("flux")) ** 2 - pl.col("line_err") ** 2).sqrt()
    )
    assert shares.to_series().to_list() == approx([0.1] * 4, abs=0.003)
    assert one(archive, "SELECT problems FROM quality_summary") is None
    assert one(archive, "SELECT list(DISTINCT mode ORDER BY mode) FROM lws_spectra") == ["FPL", "FPS"]


def test_the_settings_of_an_l03_are_not_averaged_together(tmp_path):
    reduced(tmp_path, "L03")
    archive = processed_alone(tmp_path, *tmp_path.glob("files/products/lsan*"))
    groups = one(
        archive,
        "SELECT count(DISTINCT group_number) FROM lws_aar WHERE detector = 'SW3' AND wavelength BETWEEN 62 AND 64",
    )
    assert (groups, one(archive, "SELECT quantile_disc(n_ramps, 0.99) FROM lws_spectra")) == (6, 4)


def test_corrections_reach_the_photometry(tmp_path):
    """The off position holds the background alone, so the difference is the source."""
    archive, truth = reduced(tmp_path, "L01", settings={"background": 200.0})
    archive.cal_import("mine", tmp_path / "files" / "cal" / "lws_off_positions.ecsv")
    assert archive.process("mine").failed == []
    query = "SELECT flux_jy FROM iso_photometry WHERE cal_set = ? AND filter = 'IRAS100' AND tdt = ?"
    before, after = (one(archive, query, [name, min(truth["line_fluxes"])]) for name in ("published", "mine"))
    listed = Table.read(tmp_path / "files" / "iras.csv")["fnu_100"][0] * 1.12
    assert (before - after, after) == (approx(200, rel=0.05), approx(listed, rel=0.1))


def test_a_mask_takes_a_scan_out(mission, files, tmp_path):
    archive, records = processed_alone(tmp_path, files["LSAN"]), fits.getdata(files["LSAN"])
    (tmp_path / "any.toml").write_text("[lws_average]\nclip_sigmas = 4\n")
    archive.cal_import("mine", tmp_path / "any.toml")
    archive.mask(
        tdt_of(files), "a test", detector="SW2", itk_end=int(records["LSANITK"][records["LSANSCNT"] == 0].max())
    )
    archive.process()
    query = "SELECT list(DISTINCT scan ORDER BY scan) FROM lws_aar WHERE cal_set = 'mine' AND valid AND detector = ?"
    assert [one(archive, query, [name]) for name in ("SW2", "SW3")] == [[1, 2, 3], [0, 1, 2, 3]]


class TestWithLowerLevels:
    @pytest.fixture
    def both(self, mission, files, tmp_path):
        archive, folder = Archive(tmp_path / "archive"), mission[0] / "files"
        archive.ingest([*files.values(), *folder.glob(f"raw/*{tdt_of(files)}*")])
        return archive

    def test_published_is_esas_and_another_set_ours(self, cli, mission, both):
        assert "`isodb cal needs`" in cli("process", "-a", both.path).err
        both.cal_import("olp10", mission[0] / "files" / "cal")
        assert both.process("olp10").failed == []
        assert dict(both.sql("SELECT DISTINCT cal_set, origin FROM iso_spectra").polars().rows()) == {
            "published": "product",
            "olp10": "raw",
        }
        ratios = both.diff("published", "olp10").polars()
        assert ratios["n"].min() > 300
        assert ratios["median_ratio"].to_list() == approx([1] * 10, abs=0.03)
        assert "nothing to compare" in cli("diff", "-a", both.path, "published", "--archive-products", status=2).err

    def test_a_set_that_asks_for_raw_files_fails_without_their_calibration(self, both, tmp_path):
        (tmp_path / "a.toml").write_text('[lws_defringe]\napply = true\n[lws_spd]\nstart = "raw"\n')
        both.cal_import("mine", tmp_path / "a.toml")
        assert "lcal is missing" in both.process("mine").failed[0].cause
        assert len(both.sql("FROM iso_spectra")) == 0
        (tmp_path / "b.toml").write_text('[lws_spd]\nstart = "product"\n')
        both.cal_import("mine", tmp_path / "b.toml")
        assert both.process("mine").computed["lws_defringed"] == 1


def test_every_table_of_a_stand_alone_product_is_a_spectrum(tmp_path):
    wavelength = np.linspace(43, 190, 1500)
    line = 2e-18 * np.exp(-0.5 * ((wavelength - 157.741) / 0.2548) ** 2) / (0.2548 * np.sqrt(2 * np.pi))
    tables = [(wavelength, scale * (2.998e-14 / wavelength / 100 + line)) for scale in (1, 2, 3)]  # 100 Jy at 100 um
    archive = processed_alone(tmp_path, stand_alone(tmp_path / "58002102.fits", "LWS", tables, EOHAAOTN="L01"))
    assert one(archive, "SELECT count(*) FROM iso_spectra WHERE tdt = '58002102' AND origin = 'product'") == 4500
    fluxes = "SELECT list(flux_jy ORDER BY raster_point) FROM iso_photometry WHERE filter = 'IRAS100' AND in_raster"
    assert one(archive, fluxes) == approx([100, 200, 300], rel=0.002)
    lines = "SELECT list(flux ORDER BY raster_point) FROM iso_lines WHERE detected"
    assert one(archive, lines) == approx([2e-18, 4e-18, 6e-18], rel=0.01, abs=0)
    assert len(archive.plot("58002102").axes) == 3
    assert len(archive.spectrum("58002102", raster=(2, 1)).flux) == 1500


@pytest.mark.parametrize("words", [("--target", "MOCK", "--spectrum"), ()])
def test_spectrum_first_table_only(cli, faults, tmp_path, words):
    """The fault products/spectrum-first-table-only."""
    assert (
        "table 3: 200 rows read"
        in cli("ingest", "-a", tmp_path, *words, faults / "spectrum-first-table-only" / "several_tables.fits").err
    )
    counts = Archive(tmp_path).sql("SELECT target, spectrum, count(*) FROM spectra GROUP BY ALL ORDER BY ALL").polars()
    assert counts.rows() == [("MOCK", f"several_tables.fits[{number}]", 200) for number in (1, 2, 3)]


def test_outputs_are_those_of_the_steps_versions(mission, files, tmp_path, check_outputs):
    """Enough observations that each step that takes a finished product runs."""
    tdts, folder = sorted(mission[2]["line_fluxes"]), mission[0] / "files"
    write_spd_products(folder, tdts[1], tmp_path / "spd")
    write_spd_products(folder, tdts[2], tmp_path / "spd")
    wavelength = np.linspace(43, 190, 400)
    survey = stand_alone(
        tmp_path / "58002102.fits", "LWS", [(wavelength, 1e-16 / wavelength * (2 + np.sin(wavelength)))]
    )
    archive = Archive(tmp_path / "archive")
    archive.ingest([*files.values(), tmp_path / "spd", folder / "products" / f"lsan{tdts[1]}.fits", survey])
    assert [failure.tdt for failure in archive.process().failed] == [tdts[2]]
    check_outputs(archive, "lws-products")
