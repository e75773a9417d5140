"""The parallel and serendipity modes, whose response is that of other observations."""

import shutil

import numpy as np
import polars as pl
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from support.helpers import editing, one
from support.lws import Case, parallel

from isodb import Archive
from isodb.algorithms.lws import sky
from isodb.simulate.lws.mission import schedule
from isodb.simulate.lws.parallel import PEAK, cloud
from isodb.simulate.lws.setup import Setup

pytestmark = pytest.mark.xdist_group("lws-parallel")


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    """Two prime observations, a raster and a slew in one half revolution."""
    return Case(tmp_path_factory.mktemp("parallel"), "--aot", "parallel")


@pytest.fixture(scope="module")
def lonely(tmp_path_factory):
    """One prime observation there, and four in the next revolutions."""
    return Case(tmp_path_factory.mktemp("lonely"), "--aot", "parallel", primes=1)


def own_copy(case, tmp_path):
    return Archive(shutil.copytree(case.archive.path, tmp_path / "archive"))


def tdt_of(archive, mode):
    return one(archive, "SELECT DISTINCT tdt FROM lws_parallel WHERE mode = ?", [mode])


def origins(archive):
    return one(archive, "SELECT list(DISTINCT response_from) FROM lws_parallel")


def test_fluxes_and_their_errors(case, lonely, check_outputs):
    for own, origin in ((case, "half revolution"), (lonely, "mission slope")):
        figures = parallel(own)
        assert origins(own.archive) == [origin]
        assert figures["n"] == 10 * (9 * 7 + 1)
        assert figures["flux"] < 0.02
        assert figures["pulls"] == pytest.approx(1, abs=0.15)
    check_outputs(lonely.archive, "lws-parallel")


def test_the_response_is_that_of_the_drift_study(case):
    rows = case.archive.sql("""
        SELECT p.response / (d.response + slope_per_hour * orbit_hours() * (phase_at(o, itk) - d.orbit_phase)) AS ratio
        FROM lws_parallel p JOIN observations o USING (tdt)
        JOIN illuminator_drift d USING (cal_set, detector, revolution)""")
    assert rows.polars()["ratio"].to_numpy() == pytest.approx(1, abs=1e-5)


def test_flags_and_spikes_are_left_out(case):
    samples = case.archive.sql("FROM lws_parallel").polars().join(case.truth, on=["tdt", "itk", "detector"])
    assert not samples.filter(pl.col("flags") > 0)["valid"].any()
    assert samples.filter("glitch", flags=0)["valid"].mean() < 0.15
    assert samples.filter(~pl.col("glitch"))["valid"].mean() > 0.998


def test_a_point_source_is_no_spike_at_any_speed():
    for step in (10.0, 30.0, 200.0):
        east = step * np.arange(-10, 11)
        values = 100 * 0.5 ** ((east / 40) ** 2)[:, None]
        assert not sky.spikes(values, np.full((21, 1), 0.1), east / 3600, np.zeros(21)).any()


def test_map_and_mosaic(case, cli, tmp_path):
    tdt = tdt_of(case.archive, "parallel")
    source = schedule(Setup(aot="PARALLEL"), 1, 1)[2].source
    cli("export", "-a", case.archive.path, tdt, "-o", tmp_path / "map.fits")
    image, header = fits.getdata(tmp_path / "map.fits", "LW2", header=True)
    ra, dec = WCS(header).wcs_pix2world(*np.indices(image.shape)[::-1], 0)
    east, north = (ra - source.ra) * np.cos(np.radians(dec)) * 3600, (dec - source.dec) * 3600
    true = cloud(east, north) * source.continuum(np.array(122.218)) * 122.218**2 / 2.99792458e-16
    inner = (np.abs(east) < 200) & (np.abs(north) < 140)
    assert image[inner] / true[inner] == pytest.approx(1, abs=0.04)  # a beam smooths the peak
    top = image > 0.9 * np.nanmax(image)
    assert [east[top].mean(), north[top].mean()] == pytest.approx(PEAK, abs=10)
    assert header["BUNIT"] == "MJy sr-1"

    cli("export", "-a", case.archive.path, tdt, "map", "--set", "radius=40", "-o", tmp_path / "mosaic.fits")
    assert fits.getdata(tmp_path / "mosaic.fits", "LW2").shape[1] > 3 * image.shape[1]
    assert tdt_of(case.archive, "serendipity") in str(fits.getheader(tmp_path / "mosaic.fits")["HISTORY"])


@pytest.mark.parametrize("view", [None, "timeline", "raster"])
def test_plots(case, cli, tmp_path, view):
    words = ("--view", view) if view else ("--detector", "LW1")
    cli("plot", "-a", case.archive.path, tdt_of(case.archive, "serendipity"), *words, "-o", tmp_path / "p.png")
    assert (tmp_path / "p.png").stat().st_size > 10_000


def test_results_follow_the_flashes_that_they_used_and_no_others(case, lonely, tmp_path):
    archive = own_copy(case, tmp_path)
    elsewhere = [path for path in (lonely.files / "raw").iterdir() if path.stem[4:7] != case.tdt[:3]]
    archive.ingest(elsewhere)
    assert one(archive, "SELECT count(*) FROM provenance WHERE outdated") == 0
    assert archive.process().reused["lws_parallel"] == 2

    archive.mask(
        case.tdt,
        "its first flash",
        itk_end=one(archive, f"SELECT min(itk_end) FROM lws_flashes WHERE tdt = '{case.tdt}'"),
        process=False,
    )
    assert one(archive, "SELECT count(*) FROM provenance WHERE outdated AND table_name = 'lws_parallel'") == 2
    reasons = {step.reason for step in archive.process(dry_run=True).plan if step.step == "lws_parallel"}
    assert reasons == {"results of other observations changed"}
    # Choosing the parallel observations brings along those that they need.
    report = archive.process(where="aot = 'L//'")
    assert (report.computed["lws_parallel"], report.computed["lws_flashes"], report.failed) == (2, 1, [])
    assert f"of {case.tdt}" in str(archive.why(tdt_of(archive, "parallel")))
    archive.gc()
    assert archive.verify() == []
    assert archive.process().computed == {}


def test_a_prime_observation_that_fails_leaves_the_missions_mean(lonely, tmp_path):
    archive = own_copy(lonely, tmp_path)
    with editing(lonely.files / "raw" / f"lier{lonely.tdt}.fits", tmp_path / "lier.fits") as hdus:
        hdus[1].data["LIERICS"] = 1  # follows no reference sequence, which only processing finds
    archive.ingest(tmp_path / "lier.fits", replace=True)
    assert [(failure.tdt, failure.step) for failure in archive.process().failed] == [(lonely.tdt, "lws_flashes")]
    assert origins(archive) == ["mission"]
    assert archive.sql("SELECT DISTINCT tdt, n FROM lws_response_lines").rows() == [{"tdt": None, "n": 2}]
    assert archive.sql("SELECT avg(slope_per_hour) FROM lws_response_lines").polars().item() == pytest.approx(
        0.02, abs=0.001
    )
    assert "lws_parallel" not in archive.process().computed
    (tmp_path / "other.toml").write_text("[lws_lines]\nlimit_sigmas = 2.0\n")  # so that the set is looked at again
    archive.cal_import("sim", tmp_path / "other.toml")
    assert one(archive, "SELECT count(*) FROM provenance WHERE outdated AND table_name = 'lws_parallel'") == 0
    assert archive.status().sets[-1]["unprocessed"] == 0


def test_without_flashes_the_response_must_be_given(case, tmp_path):
    archive = Archive(tmp_path / "a")
    archive.ingest([*(case.files / "raw").glob("lpsp*")])
    archive.cal_import("s", case.files / "cal")
    assert "flashes of prime LWS observations" in archive.process().failed[0].cause
    rows = (f"0,{name},0.3,2,0" for name in case.truth["detector"].unique())
    (tmp_path / "lws_drift.csv").write_text(
        "phase_start,detector,orbit_phase,response,slope_per_hour\n" + "\n".join(rows)
    )
    (tmp_path / "p.toml").write_text('[lws_parallel]\nresponse = "table"\n')
    archive.cal_import("s", [tmp_path / "lws_drift.csv", tmp_path / "p.toml"])
    assert archive.process().failed == []
    assert archive.sql("SELECT DISTINCT response, response_from FROM lws_parallel").polars().rows() == [(2, "table")]

    (path,) = (case.files / "raw").glob("lpsp*")
    with editing(path, tmp_path / "flagged.fits") as hdus:
        hdus[1].data["PROCFLGS"] = 4
    archive.ingest(tmp_path / "flagged.fits", replace=True)
    assert "rejected_flags" in archive.process().failed[0].cause


def test_flight_data_take_no_response_from_simulated_flashes(case, tmp_path):
    archive, (path,) = own_copy(case, tmp_path), (case.files / "raw").glob("lpsp*")
    with editing(path, tmp_path / "flight.fits") as hdus:
        hdus[0].header.update(ORIGIN="ESA", FILENAME=f"LPSP{case.tdt[:3]}99999")
    with editing(case.files / "cal" / "lcgr.fits", tmp_path / "lcgr.fits") as hdus:
        hdus[0].header["ORIGIN"] = "ESA"
    archive.ingest(tmp_path / "flight.fits")
    archive.cal_import("flight", tmp_path / "lcgr.fits")
    (failure,) = archive.process("flight", where="NOT simulated").failed
    assert "flashes of prime LWS observations" in failure.cause
