"""One mask changes one observation, and none is taken that would change nothing or too much."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from support.helpers import MASKED, one

from isodb import Archive, UsageError
from isodb.simulate import simulate

OTHERS = f"""SELECT count(*), sum(hash(tdt, wavelength, flux_jy, origin)) FROM iso_spectra WHERE tdt <> '{MASKED}'"""
MASK = ("mask", MASKED, "--detector", "LW2", "--reason", "bad")
DETECTORS = [f"{side}W{number}" for side in "SL" for number in range(1, 6)]


def parts(archive, cal=None):
    return set(archive.sql("FROM iso_spectra WHERE tdt = ?", [MASKED], cal=cal).polars()["part"])


@pytest.mark.parametrize("cal", [None, "edited"])
def test_a_mask_leaves_the_default_set_and_all_other_results_as_they_were(cli, finished, finished_files, cal):
    """defaults/default-set-moves"""
    cli("ingest", finished_files / "raw", "--workers", 1)
    before = one(finished, OTHERS)
    cli(*MASK, *(("--cal", cal, "--base", "published") if cal else ()))
    for _ in range(2):
        assert finished.cal_default() == "published"
        assert finished.sql(OTHERS, cal=cal).rows() == [before]
        assert parts(finished, cal) == set(DETECTORS) - {"LW2"}
        assert finished.process(cal).failed == []
    assert ("LW2" in parts(finished)) == bool(cal)


def test_a_mask_goes_where_the_results_are(cli, finished, finished_files):
    """defaults/default-set-moves"""
    cli("cal", "import", "new", finished_files / "cal")
    before = one(finished, OTHERS)
    cli(*MASK)
    assert (one(finished, OTHERS), "LW2" in parts(finished)) == (before, False)
    cli("process")
    cli("unmask", MASKED)
    assert "LW2" in parts(finished, "new") & parts(finished, "published")


def test_a_set_of_parameters_starts_from_the_products_too(cli, finished, finished_files):
    """defaults/default-set-moves"""
    cli("ingest", finished_files / "raw", "--workers", 1)
    Path("trial.toml").write_text("[lws_average]\nclip_sigmas = 3.0\n")
    cli("cal", "import", "trial", "trial.toml")
    cli("process")
    assert one(finished, "SELECT list(DISTINCT origin) FROM trial.iso_spectra") == ["product"]


def test_only_the_first_import_and_cal_default_choose_the_default_set(cli, finished):
    """defaults/default-set-moves"""
    Path("good.toml").write_text("[lws_defringe]\napply = true\n")
    cli("cal", "derive", "derived", "lcdk", "--recipe")
    assert finished.cal_default() == "published"
    for words in (("a_trial",), ("good",), ("new", "--base", "good")):
        cli("cal", "import", *words, "good.toml")
    assert finished.cal_default() == "a_trial"
    cli("cal", "default", "new")
    for dropped, base in (("new", "good"), ("good", "published")):
        cli("cal", "drop", dropped)
        assert finished.cal_default() == base
    cli("cal", "import", "last", "good.toml")
    assert finished.cal_default() == "published"


@pytest.mark.parametrize(
    "options",
    [("--detector", "P1"), ("--detector", "SWS-3"), ("--itk-start", 1, "--itk-end", 2), ("--wavelengths", "60,70")],
)
def test_a_mask_that_can_match_nothing_of_lws_is_refused(cli, finished, options):
    """defaults/mask-without-effect"""
    assert "can match nothing" in cli("mask", MASKED, "--reason", "bad", *options, status=2).err
    assert len(finished.masks()) == 0


@pytest.mark.parametrize(
    ("aot", "refused"),
    [
        ("S02", [{"detector": "SW3"}, {"itk_start": 1, "itk_end": 2}, {"wavelengths": (60, 70)}]),
        ("C01", [{"itk_start": 1, "itk_end": 999999999}, {"detector": "LW"}, {"frames": (5000, 5001)}]),
        ("P03", [{"detector": "C100"}, {"detector": "LW2"}, {"itk_start": 2**31}]),
    ],
)
def test_so_is_one_of_another_instrument(tmp_path, aot, refused):
    """defaults/mask-without-effect"""
    (tdt,) = simulate(tmp_path / "files", aot, seed=5, settings={"C01": {"frames": 4}, "P03": {"seconds": 4}}.get(aot))
    archive = Archive(tmp_path / "archive")
    archive.ingest(tmp_path / "files" / "raw")
    for options in refused:
        with pytest.raises(UsageError, match="can match nothing"):
            archive.mask(tdt, "bad", **options)
    assert len(archive.mask(tdt, "all of it").added) == len(archive.masks()) == 1


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("masks", f"tdt,det,start,end,reason\n{MASKED},LW2,100,200,spike\n", "unknown columns det, start, end"),
        ("masks", f"tdt,detector,itk_start,itk_end,reason\n{MASKED},LW2,100,200,spike\n", "can match nothing"),
        ("masks", f"tdt,detector,itk_start,itk_end,wave,reason\n{MASKED},LW2,,,120,x\n", "unknown columns wave"),
        ("cam_rejects", "tdt,frame,x,y,reason\n15514051,3,1,2,hit\n", "unknown columns frame"),
        (
            "lcdk",
            "detector,dark,from_revolution,to_revolution\n" + "".join(f"{name},1e-15,800,875\n" for name in DETECTORS),
            "unknown columns from_revolution, to_revolution",
        ),
    ],
)
def test_a_table_that_would_reach_too_far_or_nowhere_is_refused(cli, finished, name, text, cause):
    """defaults/ignored-columns-widen"""
    Path(f"{name}.csv").write_text(text)
    assert cause in cli("cal", "import", "mine", f"{name}.csv", status=1).err
    assert [(row["cal_set"], row["is_default"]) for row in finished.cal_list().rows()] == [
        ("published", True),
        ("recommended", False),
    ]


def test_a_table_may_have_comments_and_the_listing_of_masks_can_be_imported(cli, finished):
    Path("lcdk.csv").write_text("detector,dark,comment\n" + "".join(f"{name},1e-15,new\n" for name in DETECTORS))
    cli(*MASK, "--cal", "one", "--base", "published")
    Path("masks.csv").write_text(cli("masks", "--cal", "one", "--format", "csv").out)
    cli("cal", "import", "two", "lcdk.csv", "masks.csv")
    assert [mask["detector"] for mask in finished.masks(cal="two").rows()] == ["LW2"]


def test_one_point_of_a_flight_swaa_is_masked_though_its_time_key_repeats(cli, reference_data, tmp_path):
    path = reference_data / "real" / "sws_ngc6790.fits"
    records = fits.getdata(path)
    keys = records["SWAAITK"].astype(np.int64) * 100 + records["SWAADETN"]
    values, counts = np.unique(keys, return_counts=True)
    point = records[keys == values[counts.argmax()]][1]
    assert counts.max() > 2
    archive = Archive(tmp_path / "archive")
    archive.ingest(path)
    archive.process()
    query = "SELECT wavelength FROM sws_aar WHERE valid"
    before = set(archive.sql(query).polars()["wavelength"])
    wavelength = float(point["SWAAWAVE"])
    options = ("--detector", f"SWS-{point['SWAADETN']}", "--wavelengths", f"{wavelength - 1e-5},{wavelength + 1e-5}")
    cli("mask", "-a", archive.path, "13401107", *options, "--reason", "spike")
    assert before - set(archive.sql(query).polars()["wavelength"]) == {wavelength}


def test_a_spectrum_of_the_atlas_is_masked_by_wavelength(reference_data, tmp_path):
    path = reference_data / "real" / "sws" / "02400714_sws.fit"
    wavelength = fits.getdata(path)[:, 0]
    archive = Archive(tmp_path / "archive")
    archive.ingest(path)
    archive.process()
    before = one(archive, "SELECT count(*) FROM sws_spectra")
    for options in ({"detector": "SWS-3"}, {"itk_start": 1}, {"wavelengths": (60, 70)}):
        with pytest.raises(UsageError, match="can match nothing"):
            archive.mask("02400714", "bad", **options)
    assert archive.mask("02400714", "bad", wavelengths=(12, 13)).failed == []
    assert before - one(archive, "SELECT count(*) FROM sws_spectra") == ((wavelength >= 12) & (wavelength <= 13)).sum()
