"""Observations that were simulated without this project's code, each with one ordinary difficulty."""

import pytest
from pytest import approx
from support.helpers import one

from isodb import Archive

PROBLEMS = "SELECT problems FROM quality_summary"
# W cm-2, by rest wavelength
LINES = {51.815: 1e-17, 57.33: 4e-18, 63.184: 8e-18, 88.356: 5e-18, 121.898: 2e-19, 145.525: 3e-19, 157.741: 1e-18}


@pytest.fixture
def fault(reference_data, tmp_path):
    def processed(name, settings=None, base=None):
        folder = reference_data / "faults" / "lws" / name
        archive = Archive(tmp_path / f"{name}-{base}-{bool(settings)}")
        archive.ingest(sorted(folder.glob("*.fits*")))
        (tmp_path / "settings.toml").write_text(settings or "")
        given = [reference_data / "lws-l01" / "cal", *folder.glob("*.csv"), tmp_path / "settings.toml"]
        archive.cal_import("v1", given, base=base)
        assert archive.process().failed == []
        return archive

    return processed


def band(archive, name):
    return one(archive, "SELECT flux_jy, flux_err_jy FROM synthetic_photometry WHERE band = ?", [name])


def detected(archive, tdt):
    query = "SELECT rest_wavelength, flux, flux_err, velocity FROM iso_lines WHERE detected AND tdt = ?"
    return {row["rest_wavelength"]: row for row in archive.sql(query, [tdt]).rows()}


def assert_lines(found, velocity):
    for rest, flux in LINES.items():
        assert found[rest]["flux"] == approx(flux, rel=0.05, abs=0)
        assert abs(found[rest]["flux"] - flux) < 3 * found[rest]["flux_err"]
        assert found[rest]["velocity"] == approx(velocity, abs=40)


def test_blank_sky_dark(fault):
    """The fault lws/blank-sky-dark."""
    found = band(fault("blank-sky-dark"), "IRAS60")
    assert found["flux_jy"] == approx(0, abs=0.5)
    assert 0.4 < found["flux_err_jy"] < 1  # the dark's error is in it: the noise alone gives 0.17
    original = fault("blank-sky-dark", '[lws_groups]\ndark = "olp10"\n')
    assert band(original, "IRAS60")["flux_jy"] > 2


def test_fringe_false_lines(fault):
    """The fault lws/fringe-false-lines: 5% at 180 um, and no line."""
    archive = fault("fringe-false-lines")
    assert detected(archive, "73700101") == {}
    assert one(archive, PROBLEMS) == "fringes"
    assert one(archive, "SELECT fringe FROM lws_checks WHERE detector = 'LW5'") == approx(0.05, abs=0.005)
    corrected = fault("fringe-false-lines", base="recommended")
    assert detected(corrected, "73700101") == {}
    assert one(corrected, PROBLEMS) == "extended_or_off_axis"


def test_handover(fault):
    """The fault lws/handover: the boost is at 0.53, between observations that start at 0.51 and later."""
    query = "SELECT slope_per_hour, boost_phase FROM illuminator_drift WHERE detector = 'LW2' AND half = 2"
    found = one(fault("handover"), query)
    assert found["slope_per_hour"] == approx(0.041, abs=0.001)
    assert 0.51 < found["boost_phase"] <= 0.53


def test_idle_as_science(fault):
    """The fault lws/idle-as-science."""
    archive = fault("idle-as-science")
    query = "SELECT arg_min(flux_jy, abs(wavelength - 122.98)) FROM lws_spectra WHERE detector = 'LW2'"
    assert one(archive, query) == approx(352, rel=0.01)
    assert one(archive, "SELECT count(*) FROM lws_spectra WHERE n_ramps > 8") == 0


def test_idle_before_flash(fault):
    """The fault lws/idle-before-flash."""
    archive = fault("idle-before-flash")
    found = band(archive, "IRAS60")
    assert abs(found["flux_jy"] - 15.7) < found["flux_err_jy"] < 1
    assert one(archive, "SELECT count(*) FROM dark_points") == 20
    assert one(archive, PROBLEMS) is None


def test_shifted_lines(fault):
    """The fault lws/shifted-lines."""
    archive = fault("shifted-lines")
    assert_lines(detected(archive, "61500101"), 550)
    assert detected(archive, "66300101")[157.741]["velocity"] == approx(200, abs=2)


def test_sparse_sampling(fault):
    """The fault lws/sparse-sampling."""
    found = detected(fault("sparse-sampling"), "64500101")
    assert found.keys() == LINES.keys()
    assert_lines(found, 0)


def test_tracking_photometry(fault):
    """The fault lws/tracking-photometry. Its source is that of the independent L01."""
    rows = fault("tracking-photometry").sql("SELECT band, flux_jy FROM synthetic_photometry").polars().rows()
    assert rows == [("IRAS60", approx(652.8, rel=0.02)), ("IRAS100", approx(522.9, rel=0.02))]
