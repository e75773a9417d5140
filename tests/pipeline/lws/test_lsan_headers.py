"""What an LSAN's keywords and AOT decide, and SW2's false line."""

import numpy as np
import pytest
from pytest import approx
from support import handbook
from support.handbook import REST, TDT, etalon_scan, grating_scan
from support.helpers import one
from support.products import stand_alone

from isodb import Archive

pytestmark = pytest.mark.xdist_group("finished-lws")

STANDARD = {"OLPVERS": "OLP_101", "LODRKOPT": 3, "LOABSOPT": 2, "LORELOPT": 2, "LOABSDN": True, "LORELDN": True}
ORDERS = 100 / np.repeat(np.arange(104, 96, -1), 5)[:, None]  # of a resting etalon behind a scanning grating
FLUX = "SELECT flux FROM iso_lines WHERE detected"


@pytest.fixture
def process(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        cli("ingest", *words)
        return cli("process", "--workers", 1, status=status).err

    return run


@pytest.mark.parametrize(
    ("scan", "keywords", "cause"),
    [
        (grating_scan, {"LOABSDN": False}, "absolute responsivity"),
        (grating_scan, {"LOABSOPT": 0}, "absolute responsivity"),
        (grating_scan, {"LODRKOPT": 0}, "dark current"),
        (etalon_scan, {"LOSKPTHP": True}, "throughput"),
        (etalon_scan, {"LOSKPVEL": True}, "velocity"),
        (etalon_scan, {"OLPVERS": "OLP_70"}, "before OLP 8"),
    ],
)
def test_a_skipped_step_is_refused(process, tmp_path, scan, keywords, cause):
    said = " ".join(process(scan(tmp_path, **STANDARD | keywords), status=1).split())
    assert f"LSAN{TDT} has {next(iter(keywords))}" in said
    assert cause in said
    assert one(Archive(), "SELECT count(*) FROM lws_aar") == 0


def test_a_flux_per_resolution_element_is_refused_by_its_unit(process, tmp_path):
    assert "no flux densities" in " ".join(process(etalon_scan(tmp_path, unit="W/cm2"), status=1).split())


@pytest.mark.parametrize(
    ("scan", "keywords", "flux", "is_flagged"),
    [
        (grating_scan, {"OLPVERS": "OLP_70", "LOSKPTHP": True, "LOSKPVEL": True}, 1e-17, False),
        (etalon_scan, {"OLPVERS": "OLP_86", "LORELDN": False, "LOSKPTHP": False, "LOSKPVEL": False}, 1e-16, False),
        (grating_scan, {"LORELDN": False}, 1e-17, True),
        (grating_scan, {"LORELOPT": 0}, 1e-17, True),
    ],
)
def test_other_keywords_cost_no_flux(process, tmp_path, scan, keywords, flux, is_flagged):
    process(scan(tmp_path, **STANDARD | keywords))
    assert one(Archive(), FLUX) == approx(flux, rel=0.05, abs=0)
    assert ("no_drift_correction" in (one(Archive(), "SELECT problems FROM quality_summary") or "")) == is_flagged


@pytest.mark.parametrize(("scan", "mode", "flux"), [(grating_scan, "grating", 1e-17), (etalon_scan, "FPS", 1e-16)])
def test_another_aot_is_taken_by_its_wavelengths(process, tmp_path, scan, mode, flux):
    process(scan(tmp_path, aot="L99"))
    assert one(Archive(), "SELECT DISTINCT mode FROM lws_spectra") == mode
    assert one(Archive(), FLUX) == approx(flux, rel=0.05, abs=0)


def test_a_resting_grating_is_known_by_its_keyword(process, tmp_path):
    process(handbook.lsan(tmp_path, np.tile(REST, (20, 1)), lambda at: 1e-17, aot="L99", LPHOTOM=True))
    assert one(Archive(), "SELECT avg(flux) FROM lws_aar WHERE mode = 'grating'") == approx(1e-17, rel=0.01, abs=0)


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda folder: grating_scan(folder, aot="L99", LEOHFPS=True), "signs of both"),
        (lambda folder: etalon_scan(folder, aot="L99", status=0), "without an active detector"),
        (lambda folder: handbook.lsan(folder, REST * ORDERS, lambda at: 1e-17, aot="L99"), "tell its mode"),
        (lambda folder: etalon_scan(folder, aot="L99", LOSKPTHP=True), "throughput"),
        (lambda folder: handbook.lsan(folder, np.tile(REST, (20, 1)), lambda at: 1e-17, aot="L99"), "tell its mode"),
    ],
)
def test_another_aot_is_refused_if_its_fluxes_are_in_doubt(process, tmp_path, write, cause):
    assert cause in " ".join(process(write(tmp_path), status=1).split())


@pytest.mark.parametrize(
    ("centre", "detector", "name"), [(57.16, 1, "artefact"), (57.16, 2, "unidentified"), (55.0, 1, "unidentified")]
)
def test_the_false_line_is_named_on_sw2_only(process, tmp_path, centre, detector, name):
    process(etalon_scan(tmp_path, centre=centre, active=detector))
    found = one(Archive(), "SELECT species, problems FROM iso_lines WHERE detected")
    assert found == {"species": name, "problems": name}


@pytest.mark.parametrize("is_plain", [False, True])
def test_the_false_line_is_named_where_the_detector_is_not_known(cli, process, tmp_path, is_plain):
    at = np.arange(57.0, 57.5, 0.0015)
    flux = 1e-15 + handbook.etalon_line(at, 57.33, 1e-16) + handbook.etalon_line(at, 57.16, 2e-17)
    flux *= np.random.default_rng(1).normal(1, 0.01, len(at))
    path = stand_alone(tmp_path / f"{TDT}.fits", "LWS", [(at, flux)], EOHAAOTN="L03")
    cli("ingest", *("--target", "MOCK", "--spectrum") * is_plain, path)
    (tmp_path / "fine.toml").write_text('[spectra_lines]\nresolution = "fabry_perot"\n')
    cli("cal", "import", "fine", tmp_path / "fine.toml")
    cli("process", "--workers", 1)
    found = one(Archive(), "SELECT list(species ORDER BY wavelength) FROM iso_lines WHERE detected")
    assert found == ["artefact", "[N III]"]
