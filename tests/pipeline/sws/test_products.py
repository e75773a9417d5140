"""SWS, from ESA's finished products: flight files, and simulated ones."""

import numpy as np
import pytest
from astropy.io import fits
from pytest import approx
from support.helpers import editing, one
from support.products import as_isap_saves, line_figures, processed_alone, reduced, stand_alone, sws_point_figures

from isodb import Archive

pytestmark = pytest.mark.xdist_group("sws")

IRAS = "SELECT list(flux_jy ORDER BY wavelength) FROM iso_photometry WHERE problems IS NULL"


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sws")
    return *reduced(folder, "S01", 4, seed=5), min(folder.glob("files/raw/*"))


def lines_of(archive):
    rows = archive.sql("FROM iso_lines WHERE detected").rows()
    return {(row["species"], round(row["rest_wavelength"], 1)): row for row in rows}


def write_spectrum(path, wavelength, flux):
    np.savetxt(path, np.transpose([wavelength, flux]), header="wavelength[um] flux[Jy]", comments="")
    return path


def gaussian(wavelength, centre, flux, fwhm):
    """Jy, of a line with this flux in W cm-2."""
    profile = np.exp(-4 * np.log(2) * ((wavelength - centre) / fwhm) ** 2) / (1.064467 * fwhm)
    return flux * profile * wavelength**2 / 2.99792458e-16


def test_sws_dead_end(cli, reference_data, tmp_path, monkeypatch):
    """The fault products/sws-dead-end."""
    monkeypatch.chdir(tmp_path)
    cli("ingest", reference_data / "real" / "sws_ngc6790.fits")
    assert "run `isodb process`" in cli("plot", "13401107", status=2).err
    cli("process")
    archive = Archive()
    assert one(archive, IRAS) == approx([12.28, 27.84], rel=0.02)
    assert archive.status().sets[0] == {
        "cal_set": "published",
        "processed": 1,
        "outdated": 0,
        "failed": 0,
        "unprocessed": 0,
    }
    for view in ("spectrum", "lines", "points"):
        cli("plot", "13401107", "--view", view, "--overwrite")
    spectrum, records = archive.spectrum("13401107"), fits.getdata(reference_data / "real" / "sws_ngc6790.fits")
    assert (spectrum.flux.unit, spectrum.flux.max().value) == ("Jy", records["SWAAFLUX"].max())
    assert np.isin(spectrum.flux.value, records["SWAAFLUX"]).all(), "a rebinned file is not averaged again"
    assert fits.getdata(cli("export", "13401107", "lines").out.strip())["DETECTED"].any()
    # In an S01, SWAALINE numbers the bands.
    bands = archive.sql("SELECT DISTINCT line, band FROM sws_aar ORDER BY line").polars()["band"]
    assert " ".join(bands) == "1A 1B 1D 1E 2A 2B 2C 3A 3C 3D 3E 4"


@pytest.mark.parametrize("words", [(), ("--columns", "swaawave,swaaflux")])
def test_sws_flags_unread(cli, reference_data, tmp_path, words):
    """The fault products/sws-flags-unread."""
    path = reference_data / "faults" / "products" / "sws-flags-unread" / "swaa_flagged.fits"
    assert "left out 199 rows" in cli("ingest", "-a", tmp_path / "a", "--spectrum", path, "--target", "F", *words).err
    assert one(Archive(tmp_path / "a"), "SELECT count(*) AS n, count_if(flux_jy = 0) AS zeros FROM spectra") == {
        "n": 1786,
        "zeros": 0,
    }
    assert one(processed_alone(tmp_path, path), IRAS) == approx([12.28, 27.84], rel=0.02)


def test_sws_line_fluxes(reference_data, tmp_path):
    """The fault products/sws-line-fluxes."""
    folder, archive = reference_data / "faults" / "products" / "sws-line-fluxes", Archive(tmp_path)
    archive.ingest_spectrum(folder / "spectrum.csv", "T", instrument="SWS")
    archive.cal_import("s", folder / "lws_line_list.csv")
    archive.process()
    wanted = {"flux": approx(1e-17, rel=0.01, abs=0), "fwhm": approx(0.015, rel=0.01), "detected": True}
    assert one(archive, "SELECT flux, fwhm, detected FROM lws_lines") == wanted


def test_orions_lines(cli, reference_data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cli("ingest", "--spectrum", reference_data / "real" / "Orion_D2_ISO-SWS_original.ipac", "--target", "Orion Bar")
    cli("process")
    lines = lines_of(Archive())
    for line, flux in ((("[Ne II]", 12.8), 1.09e-17), (("[S III]", 18.7), 1.46e-17)):
        assert (lines[line]["flux"], lines[line]["fwhm"]) == (approx(flux, rel=0.05, abs=0), approx(0.041, rel=0.05))
        assert (lines[line]["origin"], lines[line]["problems"]) == ("user", None)
    cli("plot", "Orion Bar", "--view", "lines")


def test_the_atlas_file_is_a_spectrum_and_its_fringes_are_no_lines(reference_data, tmp_path):
    path = reference_data / "real" / "W33A_ISO_SWS.fits"
    archive = processed_alone(tmp_path, path)
    found = archive.sql("SELECT wavelength, flux_jy, flux_err_jy, flux_sys_err_jy FROM sws_spectra ORDER BY wavelength")
    np.testing.assert_array_equal(found.polars().to_numpy(), fits.getdata(path))
    assert lines_of(archive).keys() <= {("H I 5-4", 4.1)}  # its young star does show Brackett alpha, at 4 errors


@pytest.mark.parametrize("step", [1, -1])
def test_an_atlas_file_stands_beside_the_swaa_of_its_name(reference_data, tmp_path, step):
    swaa = reference_data / "real" / "sws_ngc6790.fits"
    with fits.open(reference_data / "real" / "W33A_ISO_SWS.fits") as hdus:
        hdus[0].header.update(FILENAME="SWAA13401107", DATE="2020-01-01")
        hdus.writeto(atlas := tmp_path / "atlas.fit", output_verify="ignore")
    archive = Archive(tmp_path / "archive")
    for path in [swaa, atlas][::step]:
        assert (archive.ingest(path).failed, archive.process().failed) == ([], [])
    counts = "SELECT [(SELECT count(*) FROM raw_swaa), (SELECT count(*) FROM raw_swaa_image)]"
    assert (one(archive, counts), archive.verify()) == ([1985, 49283], [])
    flux = one(archive, "SELECT flux_jy FROM iso_photometry WHERE filter = 'IRAS12'")
    assert flux == approx(12.28, rel=0.01)
    for name, path in (("raw_swaa", swaa), ("raw_swaa_image", atlas)):
        assert len(fits.getdata(archive.export("13401107", name, tmp_path / f"{name}.fits"))) == len(fits.getdata(path))


def test_an_atlas_file_with_overlapping_segments_keeps_each_to_its_band(tmp_path):
    segments = [np.arange(16, 19.9, 0.01), np.arange(19.2, 27, 0.01)]
    rows = np.concatenate(
        [np.transpose([at, at * 0 + level, at * 0 + 1, at * 0]) for at, level in zip(segments, (10, 20), strict=True)]
    )
    header = fits.Header({"TELESCOP": "ISO", "INSTRUME": "SWS", "FILENAME": "SWAA32900920", "NSEG": 2})
    fits.writeto(tmp_path / "32900920_pws.fit", rows.astype("f4"), header)
    archive = processed_alone(tmp_path, tmp_path / "32900920_pws.fit")
    found = archive.sql("SELECT DISTINCT part, wavelength < 19.505, flux_jy FROM iso_spectra ORDER BY ALL").polars()
    assert found.rows() == [("3C", True, 10), ("3D", False, 20)]


def test_averaged_points_and_their_errors(scans):
    archive, truth, _ = scans
    assert sws_point_figures(archive, truth) == {"ratio": approx(1, abs=0.002), "scatter": approx(1, abs=0.1)}


@pytest.mark.parametrize(
    ("aot", "count", "settings"),
    [("S01", 4, {}), ("S01", 4, {"smear": 8, "fringes": 0.05}), ("S01", 5, {"lines": 0.15}), ("S02", 6, {})],
)
def test_lines_and_their_errors_at_any_resolution(tmp_path, aot, count, settings):
    lines = line_figures(*reduced(tmp_path, aot, count, seed=6, settings=settings))
    assert lines["n"] == 7 * count
    assert lines["ratio"] == approx(1, abs=0.05 if "lines" in settings else 0.01)
    assert lines["scatter"] == approx(1, abs=0.35)
    assert lines["false"] <= 0.01 * lines["absent"]


@pytest.mark.parametrize(
    ("column", "bits"), [("SWAASTAT", 1 << 24), ("SWAASTAT", 1 << 23), ("SWAASTAT", 3 << 4), ("SWAAFLAG", 1 << 30)]
)
def test_darks_calibrators_and_masked_points_are_not_sky(scans, tmp_path, column, bits):
    with editing(scans[2], tmp_path / "swaa.fits") as hdus:
        wrong = hdus[1].data["SWAASDIR"] == 1
        hdus[1].data["SWAAFLUX"][wrong] *= 1.2
        hdus[1].data[column][wrong] |= bits
    wanted = one(scans[0], f"{IRAS} AND tdt = '{scans[2].stem[4:]}'")
    assert one(processed_alone(tmp_path, tmp_path / "swaa.fits"), IRAS) == approx(wanted, rel=0.005)


def test_isaps_file_with_cleared_flags_gives_the_same_fluxes(scans, tmp_path):
    def clear(columns):
        good = (columns["FLAG"] & 24 == 0) & (columns["FLAG"] >> 5 & 7 != 7)
        columns.update({name: values[good] for name, values in columns.items()})
        columns["FLAG"][:] = columns["STATUS"][:] = 0

    archive = processed_alone(tmp_path, as_isap_saves(scans[2], tmp_path / "mine.fits", clear))
    assert one(archive, IRAS) == approx(one(scans[0], f"{IRAS} AND tdt = '{scans[2].stem[4:]}'"), rel=0.002)


def test_a_mask_takes_a_detector_out(scans, tmp_path):
    archive = processed_alone(tmp_path, scans[2])
    (tmp_path / "masks.csv").write_text(f"tdt,detector,reason\n{scans[2].stem[4:]},SWS-34,noisy\n")
    archive.cal_import("mine", tmp_path / "masks.csv")
    archive.process()
    masked = "SELECT detector FROM sws_aar WHERE cal_set = 'mine' GROUP BY ALL HAVING NOT bool_or(valid)"
    assert one(archive, f"SELECT list(detector) FROM ({masked})") == [34]


@pytest.mark.parametrize("velocity", [400, 1500])
def test_the_lines_of_a_moving_source(tmp_path, velocity):
    """The fault spectra/velocity-not-found, with SWS's own files."""
    archive, truth = reduced(tmp_path, "S01", settings={"velocity": velocity})
    lines = line_figures(archive, truth)
    assert (lines["n"], lines["detected"], lines["false"], lines["ratio"]) == (7, 1, 0, approx(1, abs=0.02))
    assert [line["velocity"] for line in lines_of(archive).values()] == approx([velocity] * 7, abs=30)


def test_an_observation_that_is_masked_whole_is_not_sound(scans, tmp_path):
    archive = processed_alone(tmp_path, scans[2])
    archive.mask(scans[2].stem[4:], reason="mispointed")
    assert one(archive, "SELECT problems FROM quality_summary") == "no spectrum"
    assert len(archive.sql("FROM iso_lines")) == 0


def test_sound_scans_have_no_problem(scans):
    assert scans[0].sql("SELECT DISTINCT problems FROM quality_summary").rows() == [{"problems": None}]


def _scaled(band, factor):
    return lambda rows: rows["SWAAFLUX"] * np.where(rows["SWAALINE"] == band, factor(rows), 1)


@pytest.mark.parametrize(
    ("change", "problem", "bands"),
    [
        (_scaled(8, lambda rows: 1.2), "mismatch", ["3A"]),
        (lambda rows: rows["SWAAFLUX"] * np.where(rows["SWAALINE"] > 7, 1.25, 1), "mismatch", ["2C", "3A"]),
        (_scaled(8, lambda rows: 1 + 0.1 * rows["SWAASDIR"]), "disagreement", ["3A"]),
        (_scaled(8, lambda rows: 1 + 0.06 * np.sin(2e4 * np.pi / rows["SWAAWAVE"] / 3.6)), "fringes", ["3A"]),
        (_scaled(1, lambda rows: -1), "negative", ["1A"]),
    ],
)
def test_a_bands_trouble_is_named_and_travels(scans, tmp_path, change, problem, bands):
    with editing(scans[2], tmp_path / "swaa.fits") as hdus:
        hdus[1].data["SWAAFLUX"] = change(hdus[1].data)
    archive = processed_alone(tmp_path, tmp_path / "swaa.fits")
    query = "SELECT list(DISTINCT part ORDER BY part) FROM iso_spectra WHERE contains(problems, ?)"
    assert one(archive, query, [problem]) == bands
    assert problem in one(archive, "SELECT problems FROM quality_summary")
    line = lines_of(archive)["[Ne II]", 12.8]
    true = scans[1][scans[2].stem[4:]]["line_fluxes"]["12.81354"]
    assert line["problems"] == (problem if problem in ("mismatch", "disagreement") else None)
    assert abs(line["flux"] - true) < 3 * np.hypot(line["flux_err"], line["flux_sys_err"])


class TestMeasuredWidths:
    wavelength = np.exp(np.arange(np.log(10), np.log(20), 1 / 3000))
    noise = np.random.default_rng(4).normal(0, 0.3, len(wavelength))

    def fitted(self, folder, flux, toml="", **options):
        archive = Archive(folder / "archive")
        archive.ingest_spectrum(
            write_spectrum(folder / "s.txt", self.wavelength, 30 + flux + self.noise), "T", **options
        )
        if toml:
            (folder / "p.toml").write_text(toml)
            archive.cal_import("mine", folder / "p.toml")
        assert archive.process().failed == []
        return archive

    def test_without_a_line_all_have_limits_which_a_given_width_tightens(self, tmp_path):
        unknown = self.fitted(tmp_path, 0).sql("FROM iso_lines").polars()
        given = self.fitted(tmp_path, 0, "[spectra_lines]\nresolving_power = 1500\nfind_velocity = false\n")
        given = given.sql("FROM iso_lines WHERE cal_set = 'mine'").polars()
        assert min(len(unknown), len(given)) > 10
        assert unknown["upper_limit"].null_count() == given["upper_limit"].null_count() == 0
        assert (given["rest_wavelength"] / given["fwhm"]).median() == approx(1500, rel=0.1)
        assert given["upper_limit"].median() < unknown["upper_limit"].median()

    @pytest.mark.parametrize(("fwhm", "problem"), [(0.003, "undersampled"), (0.12, "broad"), (0.02, None)])
    def test_a_doubtful_width_is_named(self, tmp_path, fwhm, problem):
        line = lines_of(self.fitted(tmp_path, gaussian(self.wavelength, 12.81354, 2e-18, fwhm)))["[Ne II]", 12.8]
        assert line["problems"] == problem

    def test_a_dust_band_under_a_listed_line_is_not_that_line(self, tmp_path):
        narrow = sum(gaussian(self.wavelength, at, 1e-18, at / 700) for at in (10.51049, 12.81354, 15.55505))
        lines = lines_of(self.fitted(tmp_path, narrow + gaussian(self.wavelength, 11.3, 5e-18, 0.14)))
        trusted = {species for (species, _), line in lines.items() if line["problems"] != "broad"}
        assert trusted == {"[S IV]", "[Ne II]", "[Ne III]"}

    @pytest.mark.parametrize("instrument", ["PACS", None])
    def test_another_spectrometer_in_lwss_range_has_its_own_width(self, tmp_path, instrument):
        self.wavelength = 5 * self.wavelength
        line = lines_of(self.fitted(tmp_path, gaussian(self.wavelength, 63.184, 1e-18, 0.06), instrument=instrument))[
            "[O I]", 63.2
        ]
        assert (line["flux"], line["fwhm"]) == (approx(1e-18, rel=0.01, abs=0), approx(0.06, rel=0.01))


def test_outputs_are_those_of_the_steps_versions(tmp_path, check_outputs):
    archive, (simulated,) = reduced(tmp_path, "S02")
    wavelength = np.linspace(12, 14, 300).round(4)
    flux = 20 + np.sin(997 * wavelength) + gaussian(wavelength, 12.81354, 1e-18, 0.03)
    header = fits.Header({"TELESCOP": "ISO", "INSTRUME": "SWS", "FILENAME": "SWAA32900920", "NSEG": 1})
    fits.writeto(tmp_path / "atlas.fit", np.transpose([wavelength, flux, flux / 20, flux / 10]).astype("f4"), header)
    archive.ingest([tmp_path / "atlas.fit", stand_alone(tmp_path / "2003805.fits", "SWS", [(wavelength, flux)])])
    assert archive.process().failed == []
    found = one(
        archive, "SELECT list([flux, flux_err]) FROM iso_lines WHERE tdt <> ? AND species = '[Ne II]'", [simulated]
    )
    # The made-up noise is a ripple of four line widths, which moves a flux by a tenth.
    assert found == [[approx(1e-18, abs=1.5 * error), approx(1e-19, rel=0.3, abs=0)] for _, error in found]
    assert len(found) == 2
    check_outputs(archive, "sws")
