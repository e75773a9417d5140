"""What ISOCAM's chain reads: the plain input, mapped archive tables, ESA's images, CVF cubes and calibration."""

import shutil
import warnings

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from support.cam import MJY_PER_SQUARE_ARCSEC, Case, arrays, calibrated, toml, write_esa_images, write_table
from support.helpers import editing, one

from isodb import Archive
from isodb.algorithms.cam.geometry import Distortion, Optics

pytestmark = pytest.mark.xdist_group("cam")


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return Case(tmp_path_factory.mktemp("plain"), raster="2,1", frames=9, dark_frames=0).process()


@pytest.fixture
def archive(tmp_path):
    """With the calibration, and no observation."""
    return Archive(shutil.copytree(calibrated(), tmp_path / "archive"))


def brightness(archive, cal_set="sim"):
    query = "SELECT brightness FROM cam_images WHERE cal_set = ? ORDER BY configuration"
    return arrays(archive.sql(query, [cal_set]).arrow(), "brightness")


def changed(case, archive, change):
    """Ingests a copy of the observation whose table `change` has edited."""
    with editing(case.raw, archive.path.parent / case.raw.name) as hdus:
        table = Table(np.array(hdus[1].data))
        table["USABLE"] = hdus[1].data["USABLE"]
        change(table, hdus)
        hdus[1] = fits.BinTableHDU(table)
    return archive.ingest(archive.path.parent / case.raw.name)


def configure(archive, **steps):
    (archive.path.parent / "steps.toml").write_text(toml(**steps))
    assert not archive.cal_import("sim", archive.path.parent / "steps.toml").failed


def test_frames_are_stored_as_rows_without_loss(case):
    stored, cube = case.archive.sql("FROM raw_camf ORDER BY record").arrow(), fits.getdata(case.raw)
    assert np.array_equal(arrays(stored, "image"), cube[:, 1].reshape(-1, 1024))
    assert np.array_equal(arrays(stored, "reset"), cube[:, 0].reshape(-1, 1024))
    dark = one(case.archive, "SELECT dark FROM cal_cam_dark WHERE integration_time = 5.04 AND x = 3 AND y = 20")
    signal = one(case.archive, "SELECT signal FROM cam_frame_pixels WHERE frame = 4 AND x = 3 AND y = 20")
    assert signal == pytest.approx((cube[4, 1, 20, 3] - cube[4, 0, 20, 3]) / (2 * 5.04) - dark, rel=1e-6)
    levels = "SELECT avg(dark) FROM cal_cam_dark WHERE detector = 'LW' AND integration_time = 2.1 AND y % 2 = 1"
    assert one(case.archive, levels) == pytest.approx(-7.08, abs=0.1)


def test_other_spellings_of_the_input_give_the_same_images(case, archive):
    def respell(table, hdus):
        table["IMAGE"], hdus[0].data = hdus[0].data[:, 1] - hdus[0].data[:, 0], None
        table["TIME"] = (1000 * table["TIME"] + 8e6) * u.ms
        table["FILTER"], table["INTEGRATION_TIME"] = "lw2", np.float32(5.04)
        table.remove_columns(["MODE", "BEAM", "POLARISER", "WAVELENGTH"])
        table.reverse()

    assert not changed(case, archive, respell).failed
    assert archive.process().failed == []
    assert brightness(archive) == pytest.approx(brightness(case.archive), rel=1e-5, nan_ok=True)


def test_idle_frames_without_a_dark_are_not_taken_for_darkness(case, archive):
    def begin_idle(table, hdus):
        table["MODE"], table["INTEGRATION_TIME"][:2], table["RA"][:2] = ["IDLE"] * 2 + ["OBS"] * 17, 4.2, np.nan

    changed(case, archive, begin_idle)
    assert archive.process().failed == []
    assert np.nanmedian(brightness(archive), axis=1) == pytest.approx(5, rel=0.01)


def test_saturated_and_rejected_pixels_are_left_out(case, archive, tmp_path):
    def saturate(table, hdus):
        hdus[0].data[2:9, 1, 5, 6] = hdus[0].data[3, 1, 5, 8] = 4095

    changed(case, archive, saturate)
    (tmp_path / "cam_rejects.csv").write_text(f"tdt,first_frame,last_frame,x,y,reason\n{case.tdt},10,,2,,a fader\n")
    (tmp_path / "cam_dead_pixels.csv").write_text("detector,x,y\nLW,30,31\n")
    assert not archive.cal_import("sim", list(tmp_path.glob("*.csv"))).failed
    configure(archive, cam_frames={"tails": False})
    archive.process()
    expected = np.zeros((2, 32, 32), bool)
    expected[:, 5, 6] = expected[1, :, 2] = expected[:, :, 23] = expected[:, 31, 30] = True
    assert np.array_equal(np.isnan(brightness(archive)), expected.reshape(2, -1))
    assert one(archive, "SELECT sum(n_saturated) FROM cam_frames") == 8


def test_blank_frames_are_no_measurement(case, archive):
    changed(case, archive, lambda table, hdus: hdus[0].data.fill(0))
    assert "is blank, saturated or rejected" in archive.process().failed[0].cause


@pytest.mark.parametrize(
    ("column", "value", "cause"),
    [
        ("GAIN", 0, "CAMF{tdt}: row 1: gain is 0.0; it must be one of 1.0, 2.0, 4.0"),
        ("PFOV", 360, "pfov is 360.0"),
        ("INTEGRATION_TIME", 36, "integrates for 36 s, but the next begins 5.04 s later"),
        ("INTEGRATION_TIME", 4.2, "cam_dark (CCGLWDARK) has no dark of 4.2 s; it has 0.28 s, 2.1 s"),
        ("FILTER", "125", "filter '125' is not in cal_cam_filters"),
        ("FILTER", "CVF1", "wavelength is empty; it must be given for a CVF"),
        ("FILTER", "LW9", "cam_sensitivity has nothing for LW9 at 15 um"),
        ("ROLL", np.nan, "roll is empty"),
        ("USABLE", False, "none of its 19 frames is usable"),
        ("BEAM", 1, "has no source field in LW2"),
        ("POLARISER", 120.0, "need three polarisers, and LW2 has those at 120 degrees"),
    ],
)
def test_wrong_values_are_named(case, archive, column, value, cause):
    changed(case, archive, lambda table, hdus: table.replace_column(column, [value] * len(table)))
    (failure,) = archive.process().failed
    assert cause.format(tdt=case.tdt) in failure.cause


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda table, hdus: table.remove_column("ACCUMULATED"), "has no column ACCUMULATED"),
        (lambda table, hdus: table.remove_row(0), "has 19 frames, but 18 rows"),
        (lambda table, hdus: setattr(hdus[0], "data", hdus[0].data[..., :30]), "its image is 30 x 32 x 2 x 19"),
    ],
)
def test_wrong_layouts_are_refused(case, archive, change, cause):
    (failure,) = changed(case, archive, change).failed
    assert case.raw.name in str(failure)
    assert cause in str(failure)


def test_missing_calibration_is_named(case, tmp_path):
    archive = Archive(tmp_path / "archive")
    archive.ingest(case.raw)
    for name, wanted in (
        ("ccglwdark.fits", "CCGLWDARK"),
        ("cam_detector_flat.parquet", "CCGLWDFLT"),
        ("cam_optical_flat.parquet", "CCGLWOFLT"),
        ("cam_distortion.parquet", "cam_distortion is missing"),
    ):
        assert wanted in archive.process().failed[0].cause
        archive.cal_import("own", case.files / "cal" / name)
    # LW2's sensitivity, the transients and the orientation are built in.
    assert archive.process().failed == []
    assert brightness(archive, "own") == pytest.approx(brightness(case.archive), rel=1e-5, nan_ok=True)


SETTINGS = """
    'LW' AS detector, CASE wheel WHEN 125 THEN 'LW2' END AS filter, 6 AS pfov, code * 0.14 AS integration_time,
    2 ** 1 AS gain, 1 AS accumulated, key * 0.14 AS time, key AS itk, xra AS ra, xdec AS dec, otf = 1 AS usable,
    (SELECT number FROM headers WHERE keyword = 'INSTROLL') AS roll"""


@pytest.mark.parametrize(
    ("code", "mapping"),
    [
        ("CISP", f"SELECT pixels AS image, {SETTINGS} FROM raw_cisp ASOF JOIN raw_iiph ON key >= since"),
        (
            "CIER",
            f"""SELECT pixels AS image, lag(pixels) OVER (ORDER BY raw_cier.record) AS reset, {SETTINGS}
                FROM raw_cier ASOF JOIN raw_iiph ON key >= since QUALIFY is_end""",
        ),
    ],
)
def test_a_mapping_leads_archive_tables_into_the_chain(case, archive, tmp_path, code, mapping):
    """The column names here are made up, as the real ones are not published."""
    cube, frames = fits.getdata(case.raw), fits.getdata(case.raw, "FRAMES")
    key = 5000 + 36 * np.arange(len(cube))
    columns = {"KEY": key, "PIXELS": cube[:, 1] - cube[:, 0]}
    if code == "CIER":
        columns = {"KEY": key.repeat(2), "PIXELS": cube.reshape(-1, 32, 32), "IS_END": [False, True] * len(cube)}
    records = Table(columns)
    records["WHEEL"], records["CODE"] = 125, 36
    pointing = Table({"SINCE": key - 1, "XRA": frames["RA"], "XDEC": frames["DEC"], "OTF": frames["USABLE"] * 1})
    write_table(tmp_path, code + case.tdt, records)
    write_table(tmp_path, "IIPH" + case.tdt, pointing, INSTROLL=frames["ROLL"][0])
    archive.ingest(list(tmp_path.glob("*.fits")))

    cause = archive.process().failed[0].cause
    assert f"the columns of {code}{case.tdt} are not published" in cause
    assert "It must give image, time, detector" in cause
    assert f"raw_{code.lower()} has record, key, pixels" in cause
    (tmp_path / "secret.csv").write_text("a\n1\n")
    for wrong, said in (
        (mapping.replace("AS gain", "AS gian"), "gives no gain"),
        (mapping.replace("AS usable", "AS useable"), "gives useable"),
        (mapping.replace("pixels AS image", "pixels[:9] AS image"), "image has 9 values per frame"),
        (f"FROM read_csv('{tmp_path / 'secret.csv'}')", "Permission"),
    )[:: 1 if code == "CISP" else 4]:
        configure(archive, cam_frames={"mapping": wrong})
        assert said in archive.process().failed[0].cause
    configure(archive, cam_frames={"mapping": mapping})
    assert archive.process().failed == []
    assert brightness(archive) == pytest.approx(brightness(case.archive), rel=1e-5, nan_ok=True)


def test_esa_images_are_scaled_and_placed(tmp_path, cli):
    stored = np.arange(1200).reshape(30, 40)
    stored[2, 5] = -32768
    axes = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 50.0, "CRVAL2": 60.0, "CRPIX1": 11.0, "CRPIX2": 21.0}
    axes |= {"CDELT1": -0.001, "CDELT2": 0.001, "BZERO": 100.0}
    images = [
        (stored, stored * 0 + 4, stored * 0 + 60, {**axes, "BSCALE": 0.5, "BUNIT": "mJy/arcsec2"}),
        (stored[:3, :8], stored[:3, :8], stored[:3, :8], {**axes, "BSCALE": 0.0, "BUNIT": "Jy/pixel"}),
    ]
    write_esa_images(tmp_path, "CMAP12345678", images)
    archive = Archive(tmp_path / "archive")
    archive.ingest(tmp_path / "cmap12345678.fits")
    assert "no step goes beyond" not in cli("process", "-a", archive.path).err
    pixel = one(archive, "FROM cam_products WHERE image = 0 AND x = 10 AND y = 21")
    assert (pixel["flux"], pixel["flux_err"], pixel["exposure"]) == (525, 2, 30)
    assert (pixel["ra"], pixel["dec"]) == pytest.approx((50, 60.001), abs=1e-9)
    assert pixel["brightness"] == pytest.approx(525 / MJY_PER_SQUARE_ARCSEC, rel=1e-5)
    pixel = one(archive, "FROM cam_products WHERE image = 1 AND x = 7 AND y = 1")
    assert pixel["brightness"] == pytest.approx(147e3 / 3.6**2 / MJY_PER_SQUARE_ARCSEC, rel=1e-5)
    assert one(archive, "SELECT [x, y] FROM cam_products WHERE flux IS NULL AND image = 0") == [5, 2]
    assert one(archive, "SELECT count(flux) FROM cam_products") == 1199 + 23
    cli("plot", "12345678", "-a", archive.path, "-o", tmp_path / "esa.png", "--set", "image=1")
    cli("export", "12345678", "-a", archive.path, "-o", tmp_path / "esa.fits")
    image, header = fits.getdata(tmp_path / "esa.fits", header=True)
    assert image[21, 10] == 525
    assert WCS(header).wcs_pix2world(10, 21, 0) == pytest.approx((50, 60.001), abs=1e-9)

    with editing(tmp_path / "cmap12345678.fits") as hdus:
        hdus[1].data["TYPE"][1] = "EXPOSURE"
    archive.ingest(tmp_path / "cmap12345678.fits", replace=True)
    assert "CMAP12345678: record 1 is of TYPE EXPOSURE, where FLUX_ERR is due" in archive.process().failed[0].cause


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("plot", "--set", "filter=LW3"), "it has LW2 with pfov 6"),
        (("plot", "--view", "pixel", "--set", "x=32", "--set", "y=0"), "from 0 to 31"),
        (("export", "cube"), "needs several wavelengths"),
        (("export", "spectrum", "--set", "ra=1", "--set", "dec=1"), "lies outside the maps"),
        (("export", "spectrum", "--set", "radius=300"), "of the aperture was observed"),
        (("export", "spectrum", "--set", "sky_outer=30"), "0 < sky_inner < sky_outer"),
    ],
)
def test_wrong_calls(case, cli, tmp_path, words, cause):
    said = cli(words[0], case.tdt, *words[1:], "-a", case.path, "-o", tmp_path / "out.png", status=2)
    assert cause in said.errors[0]


def test_frames_are_exported_as_a_cube(case, cli, tmp_path):
    cli("export", case.tdt, "frames", "-a", case.path, "-o", tmp_path / "frames.fits")
    with fits.open(tmp_path / "frames.fits") as hdus:
        assert np.nanmedian(hdus[0].data / case.true("light").reshape(-1, 32, 32)) == pytest.approx(1, abs=0.005)
        assert hdus["PLANES"].data["CONFIGURATION"].tolist() == [0] * 9 + [1] + [2] * 9


@pytest.mark.parametrize("setting", ["pfov=5", "filter=LW2,SW1", "frames=0", "memory=long", "frames=60000"])
def test_the_simulator_refuses_what_it_cannot_make(cli, tmp_path, setting):
    assert setting.partition("=")[0] in cli("simulate", tmp_path, "--aot", "C01", "--set", setting, status=2).errors[0]


@pytest.fixture(scope="module")
def m31(tmp_path_factory, reference_data):
    path, archive = reference_data / "real" / "cvf76100601.fits", Archive(tmp_path_factory.mktemp("m31") / "archive")
    assert not archive.ingest(path).failed
    with fits.open(path) as hdus, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cube = np.where(hdus[2].data == -32768, np.nan, hdus[2].data)
        return archive, np.array(hdus[1].data), cube, WCS(hdus[2].header).celestial


def test_the_flight_cube_is_ingested(m31):
    archive, planes, cube, _ = m31
    found = one(archive, "SELECT tdt, instrument, aot, target, start_utc::VARCHAR, simulated FROM observations")
    assert list(found.values()) == ["76100601", "CAM", "C04", "M31_CVF", "1997-12-15 20:47:27", False]
    rows = archive.sql("FROM cam_cubes ORDER BY plane, y, x").polars()
    assert (rows["wavelength"].n_unique(), rows["wavelength"].min(), rows["wavelength"].max()) == (161, 4.956, 17.07)
    assert np.array_equal(rows["brightness"].to_numpy(), cube.ravel(), equal_nan=True)
    assert np.array_equal(
        arrays(archive.sql("FROM raw_cvf ORDER BY record").arrow(), "sigma").ravel(), planes["SIGMA"].ravel()
    )
    # The nucleus, by 2MASS.
    nucleus = 'SELECT arg_max(separation(ra, "dec", 10.68479, 41.26906), brightness) FROM cam_cubes WHERE plane = 20'
    assert one(archive, nucleus) < 6


def test_the_built_in_orientation_is_that_of_the_flight_cube(m31):
    archive, planes, cube, wcs = m31
    built_in = one(archive, "SELECT row_angle, mirrored FROM cal_cam_orientation")
    image, projected = planes["CUBE"][2:60].mean(axis=0).ravel(), cube[2:60].mean(axis=0)

    def agreement(row_angle, mirrored):
        sky = Optics(6.0, row_angle, mirrored, Distortion()).sky(*np.array([[10.68376], [41.26944], [262.39011]]))
        x, y = np.rint(wcs.wcs_world2pix(*sky, 0)).astype(int)[:, 0].clip(0, 35)
        both = (image > -100) & np.isfinite(projected[y, x])
        return np.corrcoef(image[both], projected[y, x][both])[0, 1]

    scores = {
        (angle, mirrored): agreement(angle, mirrored) for angle in (0, 90, 180, 270) for mirrored in (False, True)
    }
    assert max(scores, key=scores.get) == tuple(built_in.values())


def test_the_flight_spectrum_is_that_of_a_finely_sampled_circle(m31, cli, tmp_path):
    archive, planes, cube, wcs = m31
    aperture = ("--set", "ra=10.68479", "--set", "dec=41.26906", "--set", "radius=20")
    cli("export", "76100601", "spectrum", "-a", archive.path, "-o", tmp_path / "spectrum.fits", *aperture)
    y, x = (np.indices((37 * 20, 36 * 20)) + 0.5) / 20 - 0.5
    inside = wcs.pixel_to_world(x, y).separation(SkyCoord(10.68479, 41.26906, unit="deg", frame="fk5")).arcsec < 20
    share, order = inside.reshape(37, 20, 36, 20).mean(axis=(1, 3)), np.argsort(planes["WAVE"])
    expected = (cube[:, share > 0] @ share[share > 0] * u.MJy / u.sr * (6 * u.arcsec) ** 2).to_value("mJy")
    found = Table.read(tmp_path / "spectrum.fits")
    assert found["FLUX"].unit == "mJy"
    assert np.array(found["FLUX"]) == pytest.approx(expected[order], rel=1e-3)
    spectrum = archive.spectrum("76100601", settings=dict(word.split("=") for word in aperture[1::2]))
    assert spectrum.flux.to_value("mJy") == pytest.approx(expected[order], rel=1e-3)
    image = archive.image("76100601")
    assert image.data[:, 18, 15] == pytest.approx(cube[order, 18, 15], rel=1e-4)
    assert image.wcs.pixel_to_world(3, 30, 0)[1].to_value("um") == pytest.approx(4.956)
    cli("plot", "76100601", "-a", archive.path, "-o", tmp_path / "spectrum.svg", *aperture)
    assert "Radius 20" in (tmp_path / "spectrum.svg").read_text()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("axis", ["table", "linear"])
def test_the_flight_cube_is_exported_with_a_spectral_axis(m31, tmp_path, axis):
    archive, planes, cube, wcs = m31
    archive.export("76100601", "cube", tmp_path / "cube.fits", settings={"axis": axis})
    order = np.argsort(planes["WAVE"])
    with fits.open(tmp_path / "cube.fits", checksum=True) as hdus:
        hdus.verify("exception")
        place, wavelength = WCS(hdus[0].header, hdus).pixel_to_world(3, 30, np.arange(len(hdus[0].data)))
        assert place[0].separation(wcs.pixel_to_world(3, 30)).arcsec < 0.01
        assert wavelength.to_value("um")[[0, -1]] == pytest.approx([4.956, 17.07])
        expected = np.interp(wavelength.to_value("um"), planes["WAVE"][order], cube[order, 18, 15])
        assert hdus[0].data[:, 18, 15] == pytest.approx(expected, rel=1e-4)
        assert (len(hdus[0].data) == 161) == (axis == "table")
        assert u.Unit(hdus[0].header["BUNIT"]) == u.MJy / u.sr


def test_frames_and_pixels_are_masked_and_lifted_by_command(cli, tmp_path):
    case = Case(tmp_path, frames=8, dark_frames=0).process()
    where = ("-a", case.path)
    lost = "SELECT list((frame, x, y)::STRUCT(f INT, x INT, y INT) ORDER BY frame, x) FROM cam_frame_pixels"
    lost += " WHERE corrected IS NULL AND NOT glitch AND x IN (3, 4) AND y = 5"
    assert "takes frames" in cli("mask", *where, case.tdt, "--itk-start", 1, "--reason", "old", status=2).err
    cli("mask", *where, case.tdt, "--frames", "2,3", "--pixel", "3,5", "--pixel", "4,5", "--reason", "tail")
    assert [tuple(cell.values()) for cell in one(case.archive, lost)] == [(2, 3, 5), (2, 4, 5), (3, 3, 5), (3, 4, 5)]
    assert "not a usable mask" in cli("mask", *where, case.tdt, "--pixel", "32,0", "--reason", "x", status=2).err
    cli("unmask", *where, case.tdt)
    assert one(case.archive, lost) is None
