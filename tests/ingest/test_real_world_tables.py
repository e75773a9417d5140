"""Spectra, bands and source lists as astronomers have them. The faults' files are in ISODB_TEST_DATA."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits, votable
from astropy.io.votable import tree
from astropy.table import Table
from pytest import approx
from support.helpers import files_of, one
from support.tables import listed, points

from isodb import Archive, UsageError

UNITS = {"flux_unit": "Jy", "wavelength_unit": "um"}
BAND = {"wavelength_unit": "um", "response": "energy", "reference_wavelength": 80}
SIRIUS = (101.2872, -16.7161)  # J2000. It moves 1.3 arcsec a year


@pytest.fixture
def faults(reference_data):
    return reference_data / "faults" / "tables"


def iras_fluxes(archive):
    found = {row["band"]: row["flux_jy"] for row in archive.study("synthetic_photometry").rows()}
    return found["IRAS60"], found["IRAS100"]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("comment-taken-as-header/silent.txt", UNITS),
        ("comment-taken-as-header/refused.txt", UNITS),
        ("numbered-columns-drop-rows/spectrum.txt", UNITS | {"columns": ["1", "2", "3"]}),
        ("ipac-stray-line/spectrum.tbl", {}),
        ("errors-dropped/spectrum.txt", UNITS),
    ],
)
def test_the_known_spectra(empty, faults, name, options):
    found = points(empty, faults / name, **options)
    assert (len(found), *iras_fluxes(empty)) == approx((200, 600, 1000), rel=2e-3)
    if "drop" in name:
        assert found[:, 2] == approx(0.02 * found[:, 1], rel=1e-3)


@pytest.mark.parametrize(
    ("name", "columns"), [("comment-taken-as-header", None), ("numbered-columns-drop-rows", ["1", "2"])]
)
def test_the_known_bands(empty, faults, name, columns):
    empty.ingest_band("B", faults / name / "band.txt", columns=columns, **BAND)
    assert one(empty, "SELECT [count(*), min(wavelength)] FROM bands WHERE band = 'B'") == [9, 50]


def test_the_known_fits_spectra(empty, faults, tmp_path):
    assert len(points(empty, faults / "fits-spectrum-partly-read" / "two-tables.fits")) == 200
    assert len(points(Archive(tmp_path / "b"), faults / "fits-spectrum-partly-read" / "two-tables.fits", table=2)) == 77
    found = points(Archive(tmp_path / "c"), faults / "fits-spectrum-partly-read" / "wcs-image.fits")
    assert found[[0, -1], :2] == approx(np.array([[25, 250], [199.5, 1995]]))


def test_an_import_says_what_it_understood_and_a_dry_run_stores_nothing(cli, empty, file):
    path = file(
        "My star\nwave(nm) scan flux(mJy) unc flag\n"
        "5000 1 10 1 0\n# 6000 1 0 0 0\n7000 1 -999 1 0\n8000 2 30 3 0\n9000 2 5 1 4\n"
    )
    words = ("ingest", "-a", empty.path, "--spectrum", path, "--target", "T")
    dry = cli(*words, "--dry-run").out
    assert not empty.path.exists()
    assert dry.split("\n")[-2].split() == ["t.txt", "T", "8", "0.03", "0.003"]
    for said in (dry, cli(*words).err):
        for part in (
            "4 rows read, 2 kept",
            "wavelength: column wave, in nm",
            "flux: column flux, in mJy",
            "error: column unc, in mJy",
            "1 rows that the file's own flags reject",
            "1 rows with a fill value",
            "columns ignored: scan",
            "line 1: 'My star'",
            "1 comment(s) among the rows (line 4",
        ):
            assert part in said


def test_so_does_an_import_of_calibration(cli, archive, file):
    before = files_of(archive)
    words = (
        "cal",
        "import",
        "-a",
        archive.path,
        "sim",
        file("tdt,velocity [m/s]\n60001001,3000\n", "lws_velocities.csv"),
    )
    assert cli(*words, "--dry-run").out.split()[-2:] == ["60001001", "3"]
    assert files_of(archive) == before
    assert "1 rows read\n  columns: tdt, velocity in m/s" in cli(*words).err


@pytest.mark.parametrize(
    ("text", "both"),
    [
        ("# wavelength calibrated flux\n50 2 7\n60 3 8\n", "--columns 1,3 or --columns 1,2"),
        ("1 50 2\n2 60 3\n3 70 4\n", "--columns 2,3 or --columns 1,2"),
        ("wave flux fnu\n50 2 7\n60 3 8\n", "flux or fnu"),
        ("wave flux mask\n50 2 1\n60 3 1\n70 3 0\n", "flag=mask, valid=mask"),
    ],
)
def test_two_readings_are_refused_and_both_are_named(empty, file, text, both):
    with pytest.raises(UsageError, match=both):
        empty.ingest_spectrum(file(text), "T", **UNITS)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("NGC 6302\n50 2\n60 3\nEND\n", UNITS),
        ("; made in IDL\n% and MATLAB\n50\t\t2\n60\t3  # the last\n", UNITS),
        ("typedef struct {\n} KFILTER;\nKFILTER 50 2\nKFILTER 60 3\n", UNITS),
        ("# wave flux\n# micron Jy\n50 2\n60 3\n", {}),
        ("lambda/um,flux_mJy\n50,2000\n60,3000\n", {}),
        ("Wavelength (A)   Flux density (mJy)\n5e5   2e3\n6e5   3e3\n", {}),
        ("| x [um] | y [Jy] |\n|---|---|\n| 50 | 2 |\n| 60 | 3 |\n", {}),
        ("|wave|flux|\n|real|real|\n|  um|  Jy|\n 50   2.000\n 60   3.000\n", {}),
        ("|wave|flux|note  |\n|real|real|char  |\n|  um|  Jy|      |\n 50  2.000 a b\n 60  3.000 c d and more\n", {}),
        ("wave,flux,mask\n50,2,1\n55,9,0\n60,3,1\n", UNITS | {"columns": {"valid": "mask", "flag": "none"}}),
        ('wave,flux,note,note\n50,2,a,b\n55,-9999.0,,\n0,1,,\n57,1e38,,\n58,inf,,\n60,3,"c,d\n', UNITS),
        ("wave,flux\n50,20\n60,30\n", {"wavelength_unit": "um", "flux_unit": "MJy/sr", "solid_angle": 1e-7}),
        (
            "wave,flux\n50,20\n60,30\n",
            {"wavelength_unit": "um", "flux_unit": "mJy/arcsec2", "solid_angle": "100 arcsec2"},
        ),
    ],
)
def test_forms_of_a_spectrum(empty, file, text, options):
    assert points(empty, file(text), **options)[:, :2] == approx(np.array([[50, 2], [60, 3]]))


def test_a_surface_brightness_asks_for_its_solid_angle(empty, file):
    with pytest.raises(UsageError, match="--solid-angle"):
        empty.ingest_spectrum(file("wave [um],flux [MJy/sr]\n50,20\n60,30\n"), "T")


def test_flam_and_any_range_of_wavelengths(empty, file):
    found = points(empty, file("wavelength (Angstrom),flux (FLAM)\n10,1e-9\n5000,1e-9\n1e9,1e-20\n"))
    # F_nu = 3.33564e4 lambda^2 F_lambda, in Jy and Angstrom.
    assert found[:, :2] == approx(np.array([[1e-3, 3.33564e-3], [0.5, 833.91], [1e5, 333.564]]), rel=1e-5)


@pytest.mark.parametrize(
    ("heading", "value"), [("ivar", 25), ("variance", 0.04), ("err [%]", 10), ("e_flux [mJy]", 200)]
)
def test_forms_of_an_error(empty, file, heading, value):
    assert points(empty, file(f"wave,flux,{heading}\n50,2,{value}\n60,2,-99\n"), **UNITS)[:, 2] == approx(
        [0.2, np.nan], nan_ok=True
    )


def test_a_logarithmic_axis_with_errors_and_a_mask_in_images(empty, tmp_path):
    from astropy.wcs import WCS

    axis = {"CTYPE1": "WAVE-LOG", "CUNIT1": "um", "CRVAL1": 50.0, "CDELT1": 2.0, "CRPIX1": 2.0, "BUNIT": "mJy"}
    images = [fits.ImageHDU(np.array(values), name=name) for name, values in (("ERR", [1.0] * 4), ("DQ", [0, 0, 8, 0]))]
    fits.HDUList([fits.PrimaryHDU(np.arange(1.0, 5), fits.Header(axis)), *images]).writeto(tmp_path / "s.fits")
    wavelength = 1e6 * WCS(fits.Header(axis)).pixel_to_world_values([0, 1, 3])
    assert points(empty, tmp_path / "s.fits") == approx(np.c_[wavelength, [1e-3, 2e-3, 4e-3], [1e-3] * 3])


def test_a_spectrum_in_the_cells_of_one_row(empty, tmp_path):
    Table({"ORDER": [1], "WAVELENGTH": [[50.0, 60]] * u.um, "FLUX": [[2.0, 3]] * u.Jy}).write(tmp_path / "s.fits")
    assert points(empty, tmp_path / "s.fits")[:, :2].tolist() == [[50, 2], [60, 3]]


def test_a_journals_machine_readable_table(empty, tmp_path):
    Table({"lambda": [50.0, 60] * u.um, "Flux": [2e3, 3e3] * u.mJy}).write(tmp_path / "t.txt", format="ascii.mrt")
    assert points(empty, tmp_path / "t.txt")[:, :2].tolist() == [[50, 2], [60, 3]]


@pytest.mark.parametrize(
    ("name", "position"),
    [
        ("equinox-ignored/b1950.csv", (90.7419, 19.9982)),
        ("equinox-ignored/fk4.fits", (90.7419, 19.9982)),
        ("equinox-ignored/vizier.csv", (90.7419, 19.9982)),
        ("equinox-ignored/j2000.csv", (90.7445, 20)),
        ("iras-letter-codes/minus.csv", (45, -0.00972)),
    ],
)
def test_the_known_positions(empty, faults, name, position):
    assert listed(empty, faults / name, 'ra, "dec"') == [approx(position, abs=2e-4)]


def test_viziers_answer_for_sirius(empty, faults):
    assert listed(empty, faults / "vizier-b1950-names" / "viz_iras.xml", 'ra, "dec"') == [approx(SIRIUS, abs=0.01)]


def test_irass_codes(empty, faults):
    folder = faults / "iras-letter-codes"
    assert listed(empty, folder / "galaxies.csv", "name, fnu_60, fqual_60, fqual_100, fnu_60_err") == [
        ("01000+1000", 0.4, 1, 2, None),
        ("02000+2000", 5.2, 3, 3, None),
    ]
    assert listed(empty, folder / "permille.xml", "fnu_60, fnu_60_err") == [approx((10, 0.8))]
    assert listed(empty, folder / "nulls.csv", "name, class, fnu_60") == [(None, None, 3)]


def test_a_list_has_no_letter_case_and_shows_a_source_once(empty, faults):
    def both():
        own = empty.sql("SELECT name, f60 FROM catalog_iras ORDER BY ALL").polars().rows()
        assert own == empty.sql("SELECT name, fnu_60 FROM listed_sources ORDER BY ALL").polars().rows()
        return own

    empty.ingest_catalog("iras", faults / "catalog-doubled" / "c1.csv")
    empty.ingest_catalog("Iras", faults / "catalog-doubled" / "c2.csv")
    assert both() == [("A", 5), ("B", 2)]
    assert empty.ingest_catalog("IRAS", faults / "catalog-doubled" / "c1.csv").unchanged
    empty.ingest_catalog("IRAS", faults / "catalog-doubled" / "c2.csv", replace=True)
    assert both() == [("A", 5)]


def test_reading_a_file_anew_corrects_its_entries_and_keeps_the_others(empty, file):
    empty.ingest_catalog("c", file("ra,dec\n10,10\n", "other.csv"))
    empty.ingest_catalog("c", path := file("ra,dec\n90,20\n"))
    empty.ingest_catalog("c", path, equinox="B1950")
    assert one(empty, "SELECT list(ra ORDER BY ra) FROM listed_sources") == approx([10, 90.7419], abs=1e-4)
    assert (one(empty, "SELECT count(*) FROM catalog_c"), empty.verify()) == (2, [])


def test_kraemers_classes(empty, reference_data):
    rows = listed(empty, reference_data / "real" / "kraemer_class.csv", "name, class, ra")
    assert (len(rows), rows[0]) == (1248, ("W Cet", "2.SEa:", approx(15 * (2 / 60 + 7.7 / 3600))))
    assert one(empty, "SELECT count(*) FROM catalog_c WHERE tdt LIKE '0_______'") == 122


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("name,glon,glat\nS,227.2303,-8.8903\n", {}),
        ("RA [h],Dec [deg]\n6.75248,-16.7161\n", {}),
        ("ra;dec\n06h45m08.9s;\u221216\u00b042\u203258\u2033\n", {}),
        ("RA (B1950),Dec (B1950),RA (J2000),Dec (J2000)\n1,1,101.2872,-16.7161\n", {}),
        ("RAh,RAm,RAs,DE-,DEd,DEm,DEs\n6,45,8.9,-,16,42,58\n", {}),
        ("# EQUINOX = 1950.0\nra dec\n100.7296 -16.6629\n", {}),
        ("\\EQUINOX = 'B1950'\n|       ra|      dec|\n  100.7296  -16.6629\n", {}),
        ("S 101.2872 -16.7161 x\n", {"columns": ["name=1", "ra=2", "dec=3"]}),
        ("x,y,var,B,b,simulated\n101.2872,-16.7161,Mira,1,2,?\n", {"columns": {"ra": "x", "dec": "y"}}),
    ],
)
def test_forms_of_a_position(empty, file, text, options):
    assert listed(empty, file(text), 'ra, "dec"', **options) == [approx(SIRIUS, abs=2e-3)]


def test_1950_in_a_comment_is_not_passed_over(empty, file):
    with pytest.raises(UsageError, match="--equinox B1950 or J2000"):
        empty.ingest_catalog("c", file("# The positions are B1950.\nra,dec\n90,20\n"))


def test_marks_on_fluxes_and_their_units(empty, file):
    path = file("name,F60 [mJy],F60_err,S100,l_S100\nA,<400,,2,<\nB,1200:,100,-99,\n")
    assert listed(empty, path, "fnu_60, fnu_60_err, fqual_60, fnu_100, fqual_100") == [
        (0.4, None, 1, 2, 1),
        (1.2, 0.1, 2, None, None),
    ]


def test_one_table_of_a_votable_with_its_coordinate_system(empty, tmp_path):
    document = votable.from_table(Table({"ra": [1.0], "dec": [2.0]}))
    resource = document.resources[0]
    resource.coordinate_systems.append(tree.CooSys(ID="old", system="eq_FK4", equinox="B1950"))
    resource.coordinate_systems.append(tree.CooSys(ID="new", system="ICRS"))
    resource.tables.append(second := tree.TableElement.from_table(document, Table({"RA": [90.0], "Dec": [20.0]})))
    second.name = "II/125/main"
    second.fields[0].ref = "old"
    document.to_xml(str(tmp_path / "t.xml"))
    with pytest.raises(UsageError, match=r"table 1, table 2 \(II/125/main\); choose one with --table"):
        empty.ingest_catalog("c", tmp_path / "t.xml")
    assert listed(empty, tmp_path / "t.xml", 'ra, "dec"', table="ii/125/main") == [approx((90.7419, 19.9982), abs=1e-4)]


def test_a_catalogue_of_cds_with_its_readme(empty, file):
    rule = "-" * 80 + "\n"
    columns = """   1- 10  A10   ---     IRAS     Name
  11- 12  I2    h       RAh      Hours, equinox 1950.0, epoch 1983.5
  13- 14  I2    min     RAm      Minutes
  15- 17  I3    ds      RAds     Tenths of seconds
      18  A1    ---     DE-      Sign
  19- 20  I2    deg     DEd      Degrees
  21- 22  I2    arcmin  DEm      Minutes
  23- 24  I2    arcsec  DEs      Seconds
  25- 33  E9.3  Jy      Fnu_60   Flux density
  34- 36  I3    %       e_Fnu_60 Its error
"""
    heading = "   Bytes Format Units   Label    Explanations\n"
    file(f"II/0 A list\nByte-by-byte Description of file: main.dat\n{rule}{heading}{rule}{columns}{rule}", "ReadMe")
    old = SkyCoord("06h42m55.1s", "-00d39m29s", frame="fk4", obstime="J1983.5").icrs
    rows = listed(empty, file("06429-00390642551-0039294.920E+00 10\n", "main.dat"), 'ra, "dec", fnu_60, fnu_60_err')
    assert rows == [approx((old.ra.deg, old.dec.deg, 4.92, 0.492))]
