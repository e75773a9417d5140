"""Nothing changes between a file and its table. Folders are those of faults/readers in ISODB_TEST_DATA."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.io import fits
from pytest import approx
from support.helpers import one
from support.tables import listed, points, rows

from isodb import UsageError

PHOTOMETRY = "SELECT filter, flux_jy, flux_err_jy FROM iso_photometry WHERE coverage > 0.9 ORDER BY 1"


def refusal(archive, path, **options):
    try:
        (failure,) = archive.ingest_spectrum(path, "T", **options).failed
    except UsageError as error:
        return str(error)
    return failure.cause


@pytest.mark.parametrize("is_reversed", [False, True])
def test_band_step_becomes_slope(empty, readers, file, is_reversed):
    head, *lines = (readers / "band-step-becomes-slope" / "box.csv").read_text().splitlines()
    box = file("\n".join([head, *lines[:: -1 if is_reversed else 1]]))
    empty.ingest_band("BOX", box, response="energy", reference_wavelength=15)
    empty.ingest_spectrum(readers / "band-step-becomes-slope" / "source.csv", "S")
    assert rows(empty, PHOTOMETRY)[0][:2] == ("BOX", approx(18.79, rel=0.004))


def test_catalog_nan(empty, readers, tmp_path):
    pq.write_table(pa.table({"name": ["a", "b", "c"], "w4": [1, np.nan, 2]}), tmp_path / "list.parquet")
    for path in (readers / "catalog-nan" / "list.fits", tmp_path / "list.parquet"):
        empty.ingest_catalog("a", path, replace=True)
        assert rows(empty, "SELECT count(*) FILTER (w4 > 5), avg(w4) FROM catalog_a") == [(0, 1.5)]


def test_long_integers(empty, readers):
    empty.ingest_catalog("a", readers / "long-integers" / "list.csv")
    assert one(empty, "SELECT list(source_id ORDER BY name) FROM catalog_a") == [
        4111222333444555601,
        4111222333444555699,
    ]


def test_each_column_of_text_gets_the_type_that_holds_it(empty, file):
    text = "name,n,x,seen,code,huge,mixed\nA,1,1,true,007,123456789012345678901234,9007199254740993\n"
    text += "B,NaN,2.5,False,8,1,0.5\n"
    empty.ingest_catalog("a", file(text))
    assert rows(empty, "SELECT n, x, seen, code, huge, mixed FROM catalog_a ORDER BY name") == [
        (1, 1.0, True, "007", "123456789012345678901234", "9007199254740993"),
        (None, 2.5, False, "8", "1", "0.5"),
    ]
    assert one(empty, "SELECT DISTINCT typeof(n) FROM catalog_a") == "BIGINT"


def test_ipac_null_undeclared(empty, readers):
    empty.ingest_catalog("a", readers / "ipac-null-undeclared" / "list.tbl")
    assert rows(empty, "SELECT ra, j_m FROM catalog_a ORDER BY ra") == [(15, 14.24), (17.5, None)]


def test_one_error_missing(empty, readers):
    report = empty.ingest_spectrum(readers / "one-error-missing" / "spectrum.csv", "S")
    assert "1 points have no error" in report.understood[0]
    assert [row[2] for row in rows(empty, PHOTOMETRY)] == approx([0.0034, 0.0036], abs=5e-5)


def test_a_band_has_no_error_only_where_a_stretch_of_its_spectrum_has_none(empty, file):
    wavelength = np.geomspace(6, 35, 600)

    def errors(is_missing):
        lines = (f"{own},1,{'' if lacks else 0.1}" for own, lacks in zip(wavelength, is_missing, strict=True))
        empty.ingest_spectrum(file("wave [um],flux [Jy],error\n" + "\n".join(lines)), "S", replace=True)
        return [row[2] for row in rows(empty, PHOTOMETRY)]

    whole = errors(wavelength < 0)
    assert errors(np.arange(600) % 7 == 0) == approx(whole)
    assert errors(wavelength > 24) == [approx(whole[0]), None]


def test_empty_rows_are_no_measurements(empty, file):
    path = file("wave [um],flux [Jy],error\n50,2,1\n55,0,0\n60,0,1\n")
    assert points(empty, path).tolist() == [[50, 2, 1], [60, 0, 1]]
    assert listed(empty, file("name,f60,f60_err\nA,0,0\nB,0,1\n"), "fnu_60, fnu_60_err") == [(None, None), (0, 1)]


def test_one_bad_error_is_named_and_does_not_drop_the_others(empty, file):
    assert "line 3: error 'x'" in refusal(empty, file("wave [um],flux [Jy],error\n50,2,1\n55,2,x\n60,2,1\n"))
    assert (
        "line 3: f60_err" in empty.ingest_catalog("c", file("name,f60,f60_err\nA,1,1\nB,1,x\nC,1,1\n")).failed[0].cause
    )


def test_heading_words_ignored(empty, readers):
    assert "logarithm" in refusal(empty, readers / "heading-words-ignored" / "sed.csv")


@pytest.mark.parametrize("options", [{}, {"columns": ["1", "2"]}, {"flux_unit": "Jy", "wavelength_unit": "um"}])
@pytest.mark.parametrize(
    ("heading", "cause"),
    [
        *((f"wave [um],{own}", "logarithm") for own in ("logF_Jy", "log nuFnu [W/m2]", "ln(flux)", "flux [log Jy]")),
        ("1/wave [um],flux [Jy]", "factor"),
        ("log wavelength [um],flux [Jy]", "logarithm"),
        *((f"wave [um],{own}", "factor") for own in ("flux x 1e18 [W/cm2/um]", "flux/1e-3 [Jy]", "flux (x 1e18)")),
        *(
            (f"wave [um],{own}", "factor")
            for own in ("10^3 flux [Jy]", "flux*100 [Jy]", "Flux \u00d710\u207b\u00b3 [Jy]")
        ),
    ],
)
def test_a_logarithm_or_factor_is_never_passed_over(empty, file, heading, cause, options):
    assert cause in refusal(empty, file(heading + "\n50,2\n60,3\n"), **options)


def test_the_user_settles_a_factor_or_an_unknown_word(empty, file):
    path = file("wave [um],flux x 1e3 [Jy]\n50,2000\n60,3000\n")
    assert points(empty, path, flux_unit="1e-3 Jy")[:, 1] == approx([2, 3])
    path = file("wave [um],flux squared [Jy]\n50,4\n60,5\n")
    assert "'squared'" in refusal(empty, path)
    assert points(empty, path, columns={"flux": "flux_squared"}, replace=True)[:, 1] == approx([4, 5])


@pytest.mark.parametrize(
    ("heading", "scale"), [("Observed flux density [Jy]", 1), ("flux [1e-3 Jy]", 1e-3), ("flux_MJy", 1e6)]
)
def test_headings_that_are_understood(empty, file, heading, scale):
    assert points(empty, file(f"wave [um],{heading}\n50,2\n60,3\n"))[:, 1] == approx([2 * scale, 3 * scale])


def test_stated_unit_cannot_be_overruled(cli, empty, readers):
    words = ("ingest", "-a", empty.path, "--band", "B", readers / "stated-unit-cannot-be-overruled" / "curve.txt")
    words += ("--response", "photon", "--reference-wavelength", 12)
    assert "--wavelength-unit" in cli(*words, status=2).err
    assert "Angstrom overrules it" in cli(*words, "--wavelength-unit", "Angstrom").err
    assert rows(empty, "SELECT min(wavelength), max(wavelength) FROM bands WHERE band = 'B'") == [approx((8, 15))]


def test_the_unit_of_an_images_axis_can_be_overruled(empty, tmp_path):
    axis = {"CTYPE1": "WAVE", "CUNIT1": "nm", "CRVAL1": 50.0, "CD001001": 10.0, "CRPIX1": 1.0, "BUNIT": "Jy"}
    fits.writeto(tmp_path / "s.fits", np.array([2.0, 3]), fits.Header(axis))
    assert points(empty, tmp_path / "s.fits", wavelength_unit="um")[:, 0] == approx([50, 60])


def test_list_units_cannot_be_given(cli, empty, readers):
    roles = "name=IR:NAME,ra=IR:RA,dec=IR:DEC,fnu_60=IR:FNU_60,fnu_60_err=IR:RELUNC_60"
    words = ("ingest", "-a", empty.path, "--catalog", "a", readers / "list-units-cannot-be-given" / "list.csv")
    for options, truth in (((), (1.5, 0.15)), (("--flux-unit", "mJy"), (1.5e-3, 1.5e-4))):
        cli(*words, "--columns", roles, *options)
        assert rows(empty, "SELECT fnu_60, fnu_60_err FROM listed_sources") == [approx(truth)]


def test_the_users_unit_overrules_those_of_a_lists_fluxes_and_errors(empty, file):
    path = file("name,f60 [Jy],f60_err [Jy]\nA,1500,100\n")
    assert listed(empty, path, "fnu_60, fnu_60_err", flux_unit="mJy") == [approx((1.5, 0.1))]
    assert "logarithm" in empty.ingest_catalog("d", file("name,logF60\nA,1\n"), columns=["fnu_60=2"]).failed[0].cause
