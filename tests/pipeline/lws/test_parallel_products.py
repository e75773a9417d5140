"""LPAA, LSAA and LPAD, as tables 7.30 to 7.32 of the Handbook lay them out."""

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from pytest import approx
from support import handbook
from support.handbook import REST, SECOND, START, TDT
from support.helpers import one

from isodb import Archive

pytestmark = pytest.mark.xdist_group("lws-parallel")

LEVELS = np.array([1e-17, 2e-17, 4e-17])  # of three pointings, 3 arcmin apart
# MJy/sr for 1 W cm-2 um-1 on LW2, with the factor and solid angle of table 5.10.
LW2 = (1 * units.Unit("W cm-2 um-1")).to_value("MJy", units.spectral_density(REST[6] * units.um)) * 0.6734 / 0.1128e-6
OF_LW2 = "FROM lws_pointings WHERE detector = 'LW2' ORDER BY pointing"


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def records(seconds, flux, north, at_rest, unit=""):
    return {
        **handbook.prefix(START + seconds * SECOND),
        "UTK": ("J", 24 * seconds),
        "LWINTKEY": ("J", seconds),
        "FLUX": ("10E", flux, unit),
        "PROCFLGS": ("10I", np.zeros(flux.shape)),
        "OTF": ("I", 0 * seconds + at_rest),
        "STABLE": ("I", 0 * seconds + at_rest),
        "RA": ("D", 0 * seconds + 83.0),
        "DEC": ("D", -5 + north / 3600),
        "ROLL": ("D", 0 * seconds + 30.0),
    }


def noisy(levels):
    return levels[:, None] * np.random.default_rng(1).normal(1, 0.01, (len(levels), 10))


def lpaa(folder, scale=1.0, unit="", code="LPAA"):
    place = np.repeat(np.arange(3), 100)
    columns = records(np.arange(300), scale * noisy(LEVELS[place]), 180.0 * place, 1, unit)
    columns["FLUX"][1][10:20] *= 50
    columns["PROCFLGS"][1][10:20] = 2
    return handbook.write(folder, code, columns, "L//")


def lsaa(folder, unit="MJy/sr", at_rest=0):
    seconds = 1000 + np.arange(60)
    columns = records(seconds, noisy(np.full(60, 500.0)), 900 + 20.0 * np.arange(60) * (1 - at_rest), at_rest, unit)
    return handbook.write(folder, "LSAA", columns | {"SPEED": ("D", np.full(60, 20 / 3600))}, "L//")


def lpad(folder, key="GPSTKEY", without=""):
    flux = np.tile(LEVELS[:, None], 10)
    weight = np.full((3, 10), 25)
    weight[1, 0], weight[2, 1] = 0, 1
    columns = records(100 * np.arange(3), flux, 180.0 * np.arange(3), 1)
    columns = {key: columns.pop("GPSCTKEY"), **columns, "STDEV": ("10E", flux / 10 * (weight > 1))}
    columns |= {"WEIGHT": ("10J", weight)} | {f"{name}ERR": ("D", np.zeros(3)) for name in ("RA", "DEC", "ROLL")}
    columns.pop(without, None)
    return handbook.write(folder, "LPAD", columns, "L//")


def processed(cli, *paths):
    cli("ingest", *paths)
    assert "fluxes are ESA's" in cli("process", "--workers", 1).err
    return Archive()


def peak(cli):
    cli("export", TDT, "map", "-o", "map.fits")
    return np.nanmax(fits.getdata("map.fits", "LW2"))


@pytest.mark.parametrize(("scale", "unit"), [(1, ""), (1e4, "W/m2/um"), (LW2, "MJy/sr"), (LW2, "")])
def test_lpaa_in_either_unit(cli, tmp_path, scale, unit):
    archive = processed(cli, lpaa(tmp_path, scale, unit))
    found = archive.sql(OF_LW2).polars()
    assert found["flux"].to_numpy() == approx(LEVELS, rel=0.004, abs=0)
    assert found["flux_err"].to_numpy() == approx(LEVELS / 1000, rel=0.3, abs=0)
    assert one(archive, "SELECT count(*) FROM lws_parallel WHERE flags = 2 AND flux IS NULL") == 100
    assert peak(cli) == approx(4e-17 * LW2, rel=0.004)


def test_lsaa_is_a_surface_brightness(cli, tmp_path):
    archive = processed(cli, lsaa(tmp_path))
    query = "SELECT avg(brightness) AS sky, avg(flux) AS flux FROM lws_parallel WHERE detector = 'LW2'"
    assert one(archive, query) == approx({"sky": 500, "flux": 500 / LW2}, rel=0.004, abs=0)
    assert one(archive, "SELECT DISTINCT mode FROM lws_parallel") == "serendipity"
    assert peak(cli) == approx(500, rel=0.03)
    cli("plot", TDT, "--view", "timeline")


@pytest.mark.parametrize("key", ["GPSTKEY", "GPSCTKEY"])
def test_lpad_alone(cli, tmp_path, key):
    archive = processed(cli, lpad(tmp_path, key))
    found = archive.sql(OF_LW2).polars()
    assert found["flux"].to_numpy() == approx(LEVELS, rel=1e-6, abs=0)
    assert found["flux_err"].to_numpy() == approx(LEVELS / 50, rel=1e-6, abs=0)
    assert one(archive, "SELECT [count(flux), count(flux_err)] FROM lws_pointings") == [29, 28]
    assert peak(cli) == approx(4e-17 * LW2, rel=1e-4)
    cli("plot", TDT)
    cli("export", TDT, "pointings")
    assert cli("plot", TDT, "--view", "raster", status=2).errors


@pytest.mark.parametrize(("others", "n_pointings"), [(lpaa, 3), (lsaa, 3), (lambda folder: lsaa(folder, at_rest=1), 4)])
def test_no_pointing_counts_twice(cli, tmp_path, others, n_pointings):
    archive = processed(cli, lpad(tmp_path), others(tmp_path))
    found = archive.sql(OF_LW2).polars()
    assert found["pointing"].to_list() == list(range(n_pointings))
    assert found["flux"].to_numpy()[-3:] == approx(LEVELS, rel=0.004, abs=0)


def test_a_mask_takes_the_average_that_it_touches(cli, tmp_path):
    archive = processed(cli, lpad(tmp_path))
    archive.mask(TDT, "a test", detector="LW2", itk_start=START + 110 * SECOND, itk_end=START + 111 * SECOND)
    assert archive.sql(OF_LW2).polars()["pointing"].to_list() == [0, 2]


def test_the_built_in_set_prefers_esas_fluxes_to_photocurrents(cli, tmp_path):
    archive = processed(cli, lpaa(tmp_path), lpaa(tmp_path, 100, code="LPSP"))
    assert one(archive, "SELECT DISTINCT response_from FROM lws_parallel") == "esa"


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda folder: lpaa(folder, 1, "MJy/sr"), f"LPAA{TDT} has fluxes of"),
        (lambda folder: lsaa(folder, "W/cm2/um"), f"LSAA{TDT} has fluxes of"),
        (lambda folder: lpaa(folder, 1, "A"), f"LPAA{TDT}: its fluxes are in A"),
        (lambda folder: lpad(folder, without="WEIGHT"), f"LPAD{TDT} has no column WEIGHT"),
    ],
)
def test_bad_files_are_named(cli, tmp_path, write, cause):
    cli("ingest", write(tmp_path))
    assert cause in " ".join(cli("process", "--workers", 1, status=1).err.split())


def test_outputs_are_those_of_the_steps_versions(cli, tmp_path, check_outputs):
    check_outputs(processed(cli, lpad(tmp_path), lsaa(tmp_path, at_rest=1)), "lws-parallel-products")
