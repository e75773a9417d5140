"""LSPD of an AOT other than L01 to L04."""

import json

import pytest
from astropy.io import fits
from pytest import approx
from support.helpers import editing, one

from isodb import Archive


@pytest.fixture
def spd(cli, tmp_path, monkeypatch):
    """The LSPD of a simulated L01, which like its LIPD is named L99."""
    monkeypatch.chdir(tmp_path)
    cli("simulate", "files", "--set", "spd=true", "--set", "jansky=3000")
    (lipd, lspd) = paths = sorted(tmp_path.glob("files/*/l[is]pd*"))
    for path in paths:
        fits.setval(path, "EOHAAOTN", value="L99")
    cli("ingest", lipd)
    cli("cal", "import", "sim", "files/cal")
    return lspd


def test_grating_scans_give_their_lines_with_the_fixed_dark(cli, spd, tmp_path):
    cli("ingest", spd)
    cli("process", "--workers", 1)
    (true,) = json.loads((tmp_path / "files" / "truth.json").read_text())["line_fluxes"].values()
    found = one(Archive(), "SELECT flux FROM iso_lines WHERE rest_wavelength = 63.184")
    assert found == approx(true["63.184"], rel=0.05, abs=0)
    assert one(Archive(), "SELECT bool_and(fixed_dark) FROM lws_aar")
    assert "no closed flash" in one(Archive(), "SELECT problems FROM quality_summary")


def test_a_scan_behind_an_etalon_is_refused(cli, spd):
    with editing(spd) as hdus:
        hdus[1].data["LSPDFPOS"] = 1500
    cli("ingest", spd)
    assert "no plain scan of the grating" in " ".join(cli("process", "--workers", 1, status=1).err.split())
    assert one(Archive(), "SELECT count(*) FROM lws_aar") == 0
