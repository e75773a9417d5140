"""Positions of lists and images in every frame. Folders are those of faults/readers in ISODB_TEST_DATA."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import FK4, FK5, SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from pytest import approx
from support.products import iso_header, processed_alone
from support.tables import listed, rows

from isodb import UsageError

PLACE = 'ra, "dec"'


def moved(equinox, ra=65.0, dec=25.5):
    place = SkyCoord(ra, dec, unit="deg", frame=(FK4 if equinox[0] == "B" else FK5)(equinox=equinox)).icrs
    return approx((place.ra.deg, place.dec.deg), abs=2e-4)


def test_equinox_not_read(empty, readers):
    folder = readers / "equinox-not-read"
    for options in ({}, {"equinox": "B1875"}):
        assert listed(empty, folder / "clouds.txt", PLACE, **options)[0] == approx((66.9059, 25.7836), abs=1e-4)
    assert "2 rows read\n" in empty.ingest_catalog("c", folder / "clouds.txt", dry_run=True).understood[0]
    assert listed(empty, folder / "targets.csv", PLACE)[0] == approx((83.8144, -5.3852), abs=1e-4)


def test_minus_zero_declination(empty, readers):
    assert listed(empty, readers / "minus-zero-declination" / "list.tbl", '"dec"') == [(-0.5,), (-1.5,)]


def test_position_part_units(empty, readers):
    found = listed(empty, readers / "position-part-units" / "tenths.txt", PLACE)
    assert found == [approx((187.6875, -10.5083), abs=1e-4)]


@pytest.mark.parametrize(
    ("text", "equinox"),
    [
        ("RA1875,DE1875\n65,25.5\n", "B1875"),
        ("RA (1855.0),Dec (1855.0)\n65,25.5\n", "B1855"),
        ('"RA (deg, J1991.25)","Dec (deg, J1991.25)"\n65,25.5\n', "J1991.25"),
        ("RAh1970,RAm1970,DE1970-,DEd1970,DEm1970\n4,20,+,25,30\n", "B1970"),
        ("# Equinox: 1925\nra,dec\n65,25.5\n", "B1925"),
        ("# EQUINOX = 1975\n# RADESYS = FK5\nra,dec\n65,25.5\n", "J1975"),
        ("# EQUINOX = 2010.5\nra,dec\n65,25.5\n", "J2010.5"),
        ("ra,dec,Equinox\n65,25.5,1900.0\n", "B1900"),
        ("ra,dec,epoch\n65,25.5,1950\n", "B1950"),
        ("ra,dec,epoch\n65,25.5,1997.3\n", "J2000"),
        ("ra,dec,epoch\n65,25.5,1954.9\n", "J2000"),
        ("ra_deg,dec_deg,ra_min,ra_max,dec_min\n65,25.5,1,70,2\n", "J2000"),
        ("RAJ2000,DEJ2000,equinox\n65,25.5,B1950\n", "J2000"),
    ],
)
def test_wherever_text_states_an_equinox(empty, file, text, equinox):
    assert listed(empty, file(text), PLACE) == [moved(equinox)]


@pytest.mark.parametrize("form", ["ascii.ecsv", "votable", "fits"])
@pytest.mark.parametrize(
    ("words", "equinox"),
    [
        ("Right ascension (1970)", "B1970"),
        ("Right ascension, epoch 1900", "B1900"),
        ("Right ascension (FK5, Equinox=J2000.0) at Epoch=J1950", "J2000"),
        ("Right ascension (ICRS) at Ep=2016.0", "J2000"),
        ("Position from the survey of 1998", "J2000"),
    ],
)
def test_an_equinox_in_a_description(empty, tmp_path, form, words, equinox):
    table = Table({"ra": [65.0], "dec": [25.5]}, descriptions={"ra": words})
    table.meta |= {"TCOMM1": words} if form == "fits" else {}
    table.write(tmp_path / "t", format=form)
    assert listed(empty, tmp_path / "t", PLACE) == [moved(equinox)]


def test_each_row_has_its_own_equinox(empty, file):
    text = "ra,dec,equinox\n65,25.5,B1950\n65,25.5,2000\n65,25.5,J1975\n"
    assert listed(empty, file(text), PLACE) == [moved("B1950"), moved("J2000"), moved("J1975")]
    assert "line 5: equinox 'date'" in empty.ingest_catalog("d", file(text + "1,2,date\n")).failed[0].cause


def test_an_equinox_in_mere_words_is_asked_for(empty, file):
    with pytest.raises(UsageError, match="--equinox"):
        empty.ingest_catalog("c", file("# Coordinates are for 1875.\nra,dec\n65,25.5\n"))


@pytest.mark.parametrize("form", ["ascii.ecsv", "ascii.ipac", "ascii.mrt", "votable", "fits"])
def test_minus_zero_in_every_typed_format(empty, file, tmp_path, form):
    table = Table({"RAh": [12, 12], "RAm": [30, 30], "DEd": [-77, 0], "DEm": [30, 30]})
    if form == "fits":
        fits.TableHDU.from_columns([fits.Column(name, "I3", array=table[name]) for name in table.colnames]).writeto(
            tmp_path / "t"
        )
    else:
        table.write(tmp_path / "t", format=form)
    path = file((tmp_path / "t").read_bytes().replace(b"-77", b"-00"))
    assert listed(empty, path, PLACE) == [(187.5, -0.5), (187.5, 0.5)]


@pytest.mark.parametrize(
    "text",
    [
        "RAh,RAm,RAs,RAcs,DE-,DEd,DEm,DEs,DEds\n12,30,45,50,-,10,30,30,5\n",
        "ra_hr,ra_min,ra_sec,dec_deg,dec_min,dec_sec\n12,30,45.5,-10,30,30.5\n",
        "RAd,RAm [arcmin],RAs [arcsec],DEd,DEm [min],DEs [10 mas]\n187,41,22.5,-10,30,3050\n",
        "ra [rad],dec [arcsec]\n3.27580120,-37830.5\n",
        "ra [s],dec [arcmin]\n45045.5,-630.508333\n",
    ],
)
def test_parts_and_units_of_a_position(empty, file, text):
    place = SkyCoord("12h30m45.5s", "-10d30m30.5s")
    assert listed(empty, file(text), PLACE) == [approx((place.ra.deg, place.dec.deg), abs=1e-6)]


def test_a_part_that_is_too_large_for_its_unit_is_refused(empty, file):
    assert "ras '450'" in empty.ingest_catalog("c", file("RAh,RAm,RAs,DEd,DEm\n1,2,450,3,4\n")).failed[0].cause


def test_old_wcs_keywords(readers, tmp_path):
    archive = processed_alone(tmp_path, *(readers / "old-wcs-keywords").glob("*.fits"))
    assert rows(archive, f"SELECT {PLACE} FROM cam_maps WHERE flux > 50 ORDER BY tdt") == [
        approx((149.97635, 30.00600), abs=2e-5),
        approx((150.70439, 29.77477), abs=2e-5),
    ]


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_an_image_lies_where_astropy_puts_it(tmp_path):
    cell = 6 / 3600
    axes = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0, "CRVAL2": 60.0, "CRPIX1": 3.0, "CRPIX2": 9.0}
    square = {"CDELT1": -cell, "CDELT2": cell}
    cases = [
        {"CD001001": -0.8 * cell, "CD001002": 0.6 * cell, "CD002001": 0.6 * cell, "CD002002": 0.8 * cell},
        square | {"LONPOLE": 150.0},
        square | {"RADECSYS": "FK4"},
        square | {"RADESYS": "FK5", "EQUINOX": 1975.0},
        square | {"EQUINOX": 1950.0, "CROTA2": 20.0},
        square | {"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN"},
        square | {"CTYPE1": "DEC--TAN", "CTYPE2": "RA---TAN", "CRVAL1": 60.0, "CRVAL2": 150.0},
    ]
    image = np.zeros((32, 32), "f4")
    image[25, 5] = 100
    headers = {f"5000010{n}": iso_header("CAM", BUNIT="MJy/sr", **axes | case) for n, case in enumerate(cases)}
    for tdt, header in headers.items():
        fits.writeto(tmp_path / f"cam{tdt}.fits", image, header)
    archive = processed_alone(tmp_path, *tmp_path.glob("*.fits"))
    for tdt, header in headers.items():
        truth = WCS(header).pixel_to_world(5, 25)
        exported = archive.image(tdt)
        places = [exported.wcs.pixel_to_world(*np.argwhere(exported.data > 50)[0][::-1])]
        for view in ("cam_maps", "cam_products"):
            (place,) = rows(archive, f"SELECT {PLACE} FROM {view} WHERE brightness > 50 AND tdt = '{tdt}'")
            places.append(SkyCoord(*place, unit="deg"))
        assert all(truth.icrs.separation(place.icrs) < 0.1 * u.arcsec for place in places), tdt
