"""The finished products of ISOPHOT and ISOCAM, in made-up files of the published structure."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from pytest import approx
from support.helpers import one
from support.products import iso_header, processed_alone

from isodb import Archive
from isodb.simulate import simulate

TDT = "41300001"
AXES = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 83.8, "CRVAL2": -5.4, "CRPIX1": 2.0, "CRPIX2": 3.0}


def write_image(path, instrument, data, **keywords):
    fits.writeto(path, np.array(data, "f4"), iso_header(instrument, **keywords))
    return path


def write_maps(folder, tdt=TDT, cells=(-15, 46), **keywords):
    """Two filters' maps, with one blank cell."""
    values = 10 + np.arange(2 * 5 * 7, dtype=float).reshape(2, 5, 7)
    values[0, 1, 2] = np.nan
    header = AXES | {"CDELT1": cells[0] / 3600, "CDELT2": cells[1] / 3600, "CROTA2": 30.0, "BUNIT": "MJy/sr"}
    header |= {"EOHAAOTN": "P32", "FILTER1": "C_60", "FILTER2": "C_100"} | keywords
    planes = {"PGAI": (values, {}), "PGAU": (values / 10, {}), "PGAT": (values * 0 + 8, {"BUNIT": "s"})}
    return values, [
        write_image(folder / f"{code}{tdt}.fits", "PHT", data, FILENAME=code + tdt, **header | own)
        for code, (data, own) in planes.items()
    ]


def write_ppap(folder, records, tdt=TDT, **keywords):
    header = iso_header("PHT", FILENAME=f"PPAP{tdt}", EOHAAOTN="P03", ATTRA=83.8, ATTDEC=-5.4, **keywords)
    table = Table(rows=records, names=("PPAPFILT", "PPAPAPER"), dtype=("i4", "i4"))
    fits.HDUList([fits.PrimaryHDU(header=header), fits.BinTableHDU(table)]).writeto(folder / f"ppap{tdt}.fits")
    return folder / f"ppap{tdt}.fits"


def write_survey(path, **keywords):
    values = np.random.default_rng(1).uniform(0.1, 0.2, (32, 32)).astype("f4")
    header = AXES | {"CDELT1": -6 / 3600, "CDELT2": 6 / 3600, "CROTA2": 110.0, "BUNIT": "mJy/arcsec^2"} | keywords
    return values, write_image(path, "CAM", values, **header)


def assert_same_sky(exported, path, values):
    """Each pixel of the file is found in the export, at its place on the sky."""
    y, x = np.indices(values.shape)
    places = WCS(fits.getheader(path), naxis=2, fix=False).wcs_pix2world(x, y, 0)
    own_x, own_y = np.array(exported.wcs.wcs_world2pix(*places, 0))
    assert np.abs([own_x - own_x.round(), own_y - own_y.round()]).max() < 0.01
    np.testing.assert_allclose(exported.data[own_y.round().astype(int), own_x.round().astype(int)], values, rtol=1e-5)


@pytest.mark.parametrize("cells", [(-15, 46), (46, 46), (-46, -46)], ids=["oblong", "mirrored", "upside down"])
def test_pgai_maps_keep_their_values_and_places(tmp_path, cells):
    values, paths = write_maps(tmp_path, cells=cells)
    archive = processed_alone(tmp_path, *paths)
    for plane, name in enumerate(("C_60", "C_100")):
        image = archive.image(TDT, settings={"filter": name})
        assert_same_sky(image, paths[0], values[plane])
        np.testing.assert_allclose(image.uncertainty.array, image.data / 10, rtol=1e-5)
    assert one(archive, "SELECT DISTINCT detector, coverage FROM pht_maps") == {"detector": "C100", "coverage": 8}
    assert "ESA's product" in archive.plot(TDT).get_suptitle()


def test_pgai_alone_has_no_errors_and_knows_its_blanks(tmp_path):
    header = AXES | {"CDELT1": -0.01, "CDELT2": 0.01, "BUNIT": "Jy/sr", "FILENAME": f"PGAI{TDT}", "BLANK": -987654322}
    with pytest.warns(fits.verify.VerifyWarning):
        path = write_image(tmp_path / "map.fits", "PHT", [[2e6, -987654322], [3e6, 4e6]], **header)
    archive = processed_alone(tmp_path, path)
    assert archive.sql("SELECT brightness, brightness_err FROM pht_maps ORDER BY ALL").polars().rows() == [
        (2, None),
        (3, None),
        (4, None),
    ]
    archive.plot(TDT)
    archive.export(TDT, output=tmp_path / "out.fits")


@pytest.mark.parametrize(("keywords", "cause"), [({"BUNIT": "V/s"}, "do not convert"), ({"CTYPE1": "Y"}, "no axes")])
def test_a_map_that_cannot_be_placed_or_scaled_says_so(tmp_path, keywords, cause):
    archive = Archive(tmp_path / "archive")
    archive.ingest(write_maps(tmp_path, **keywords)[1])
    (failure,) = archive.process().failed
    assert failure.cause.startswith(f"PGAI{TDT}")
    assert cause in failure.cause


def test_chopped_ppap_photometry_meets_iras(tmp_path):
    keywords = {
        "FILTER1": "P2_25_UM",
        "FILTER2": "P3_60_UM",
        "SOURCE1": 11.0,
        "SOURCU1": 0.5,
        "SOURCE2": 4.4,
        "SOURCU2": 0.2,
    }
    archive = processed_alone(tmp_path, write_ppap(tmp_path, [(12, 2), (13, 6)], SBACK1=30.0, SBACK2=20.0, **keywords))
    query = "SELECT filter, wavelength, flux_jy, flux_err_jy, origin, problems FROM iso_photometry ORDER BY wavelength"
    assert archive.sql(query).polars().rows() == [
        ("P_25", 25, 11, 0.5, "product", None),
        ("P_60", 60, 4.4, 0.2, "product", None),
    ]
    (tmp_path / "iras.csv").write_text("name,ra,dec,fnu_25,fnu_60\nA,83.8,-5.4,10,4\n")
    archive.ingest_catalog("iras", tmp_path / "iras.csv")
    assert archive.study("iras_comparison").polars()["ratio"].to_list() == approx([1.1, 1.1])
    archive.plot(TDT)
    assert len(fits.getdata(archive.export(TDT, output=tmp_path / "out.fits"))) == 2


def test_staring_ppap_photometry_says_that_the_sky_is_in_it(tmp_path):
    """Several apertures of one filter: the fluxes are numbered by record."""
    keywords = {"FILTER1": "P_60", "SBACK1": 3.0, "SBACKU1": 0.1, "SBACK2": 5.0, "SBACKU2": 0.1, "SOURCE1": 0.0}
    archive = processed_alone(tmp_path, write_ppap(tmp_path, [(13, 2), (13, 4)], **keywords))
    assert archive.sql("SELECT filter, flux_jy, problems FROM iso_photometry ORDER BY ALL").polars().rows() == [
        ("P_60", 3, "background_included"),
        ("P_60", 5, "background_included"),
    ]
    archive.plot(TDT)


def test_early_chopped_photometry_is_flagged_and_an_unknown_filter_keeps_its_wavelength(tmp_path):
    keywords = {"OLPVERS": "OLP_71", "FILTER1": "other", "LAMBDA1": "2.38E-05", "SOURCE1": 2.0, "SOURCU1": 0.1}
    archive = processed_alone(tmp_path, write_ppap(tmp_path, [(0, 0)], **keywords))
    found = one(archive, "SELECT filter, wavelength, problems FROM iso_photometry")
    assert found == {"filter": "other", "wavelength": 23.8, "problems": "not_validated"}


@pytest.mark.parametrize(("name", "keywords"), [("80001538.fits", {}), ("any.fits", {"FILENAME": "CSP80001538"})])
def test_a_survey_image_is_a_map(tmp_path, name, keywords):
    values, path = write_survey(tmp_path / name, **keywords)
    archive = processed_alone(tmp_path, path)
    assert_same_sky(archive.image("80001538"), path, values * 42.545)
    assert one(archive, "SELECT sum(flux) FROM cam_maps") == approx(36 * values.sum(), rel=1e-5)
    for view in (None, "esa"):
        archive.plot("80001538", view=view)


@pytest.mark.parametrize(
    ("words", "cause"), [(("--view", "spectrum"), "no known wavelength"), (("--set", "filter=LW2"), "unknown filter")]
)
def test_a_survey_image_has_no_filter_to_choose_or_plot_by(cli, tmp_path, words, cause):
    archive = processed_alone(tmp_path, write_survey(tmp_path / f"{TDT}.fits", BUNIT="MJy/sr")[1])
    assert cause in cli("plot", "-a", archive.path, TDT, *words, status=2).err


def test_a_survey_image_without_a_unit_is_kept_and_says_why_it_is_no_map(tmp_path):
    archive = Archive(tmp_path / "archive")
    archive.ingest(write_survey(tmp_path / "80001538.fits", BUNIT="")[1])
    assert "no BUNIT" in archive.process().failed[0].cause
    assert one(archive, "SELECT count(flux) FROM cam_products") == 1024
    assert (
        "name the file after its observation"
        in archive.ingest(write_survey(tmp_path / "image.fits")[1]).failed[0].cause
    )


@pytest.mark.parametrize("aot", ["P03", "C01"])
def test_published_starts_from_the_product_and_a_users_set_from_the_raw_files(tmp_path, aot):
    (tdt,) = simulate(tmp_path / "files", aot, settings={"frames": 6} if aot == "C01" else {"seconds": 16})
    if aot == "P03":
        product = write_ppap(tmp_path, [(13, 3)], tdt, ORIGIN="SIMULATED", SBACK1=3.0, SBACKU1=0.1)
    else:
        product = write_survey(tmp_path / f"{tdt}.fits", ORIGIN="SIMULATED")[1]
    archive = processed_alone(tmp_path, tmp_path / "files" / "raw", product)
    archive.cal_import("sim", tmp_path / "files" / "cal")
    assert archive.process().failed == []
    assert dict(archive.sql("SELECT cal_set, origin FROM origins()").polars().rows()) == {
        "published": "product",
        "sim": "raw",
    }


def test_published_apertures_have_the_areas_of_their_sizes(processed):
    """The telescope's scale is 22.9 arcsec to the mm; the smallest stops were not made to size."""
    rows = processed.sql(
        "FROM cal_pht_apertures WHERE cal_set = 'published' AND detector = 'P3' AND diameter > 11"
    ).polars()
    assert len(rows) == 10
    assert (rows["diameter"] / (4 * rows["area"] / np.pi).sqrt()).to_list() == approx([22.9] * 10, rel=0.025)


def test_outputs_are_those_of_the_steps_versions(tmp_path, check_outputs):
    paths = [*write_maps(tmp_path)[1], write_ppap(tmp_path, [(13, 3)], SOURCE1=3.0, SOURCU1=0.1)]
    check_outputs(processed_alone(tmp_path, *paths, write_survey(tmp_path / "80001538.fits")[1]), "images")
