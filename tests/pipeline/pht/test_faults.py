"""Observations that were simulated without this project's code, on which a release gave wrong fluxes."""

import pytest
from pytest import approx
from support.helpers import one

from isodb import Archive
from isodb.schema.pht.instrument import Status

pytestmark = pytest.mark.xdist_group("p32")


@pytest.fixture
def reduced(reference_data, tmp_path):
    """The archive of a folder of faults, the causes of its failures, and its final fluxes."""

    def reduce(name):
        folder, archive = reference_data / "faults" / name, Archive(tmp_path / "archive")
        is_p32 = name.startswith("p32")
        assert not archive.ingest(list(folder.glob("*.gz")) if is_p32 else folder / "raw").failed
        assert not archive.cal_import("v", (folder.parent if is_p32 else folder) / "cal").failed
        failed = [failure.cause for failure in archive.process(workers=1).failed]
        return archive, failed, fluxes(archive, "v")

    return reduce


def fluxes(archive, cal_set):
    query = "FROM pht_photometry WHERE cal_set = ? AND subtracted AND method <> 'uncorrected' ORDER BY tdt"
    return archive.sql(query, [cal_set]).polars().to_dicts()


@pytest.mark.parametrize(
    ("name", "in_circle", "total", "tolerance", "problems"),
    [
        ("pht/raster-step", [9.02, 9.79, 9.72], 10, 0.03, None),
        ("pht/raster-peak-lost", [9.15], 10, 0.03, None),
        ("pht/raster-peak-saturated", [355], 400, 0.03, "saturated, undersampled"),
        ("pht/digitised-deglitch", [1.2] * 3, 1.2, 0.01, None),
        ("p32/bright-runaway", [100], 109, 0.05, None),
        ("p32/c200-z-step", [20], 20, 0.03, None),
        ("p32/chi-square-blind", [18.2], 20, 0.03, "extended"),
        ("p32/chopper-slip", [0.96], 1, 0.06, "chopper, off_centre"),
        ("p32/faint-sky-fails", [1], 1, 0.06, None),
        ("p32/ramp-pattern", [3], 3, 0.03, None),
    ],
)
def test_sources_come_back(reduced, name, in_circle, total, tolerance, problems):
    archive, failed, rows = reduced(name)
    assert failed == []
    assert [row["flux"] for row in rows] == approx(in_circle, rel=tolerance)
    for row in rows:
        assert row["total_flux"] == approx(total, abs=min(tolerance * total, 3 * row["total_flux_err"]))
        assert (row["valid"], row["problems"]) == (True, problems)
    shown = archive.sql("SELECT flux_jy, problems FROM iso_photometry ORDER BY tdt").polars().rows()
    assert shown == [(row["total_flux"], problems) for row in rows]
    assert one(archive, "SELECT max(problems) FROM quality_summary") == problems
    assert bool(one(archive, "SELECT bool_or(unsolved) FROM pht_maps")) == ("saturated" in name)


@pytest.mark.parametrize("name", ["pht/drifting-false-alarm", "pht/ramps-vignetting-ghost", "p32/c200-sky-bias"])
def test_blank_sky_has_no_source_and_no_flag(reduced, name):
    (row,) = reduced(name)[2]
    assert row["flux"] == approx(0, abs=min(2 * row["flux_err"], 0.03))
    assert (row["status"], row["problems"]) == (0, None)
    if "sky-bias" in name:
        assert row["background"] == approx(6, rel=0.01)


def test_a_slow_detector_makes_no_source(reduced):
    chopped, staring = reduced("pht/switch-on-ghost")[2]
    assert chopped["flux"] == approx(0, abs=min(2 * chopped["flux_err"], 0.02))
    assert staring["flux"] == approx(0, abs=2 * staring["flux_err"])
    assert (chopped["problems"], staring["problems"], staring["status"]) == (None, "drifting", Status.DRIFTING)


def test_an_orbital_phase_beyond_the_orbit_is_refused(reduced):
    archive, (cause,), _ = reduced("pht/orbit-phase-unchecked")
    assert "from 0 to 1, but the header gives 6957" in cause
    assert one(archive, "SELECT list(brightness) FROM pht_photometry") == approx([1, 1], abs=0.03)


@pytest.mark.parametrize(("name", "true"), [("p32/self-calibration-c100", 20), ("p32/self-calibration-c200", 39.4)])
def test_self_calibration_works_on_the_papers_sequence(reduced, cli, name, true):
    archive, _, (before,) = reduced(name)
    cli("cal", "derive", "-a", archive.path, "tuned", "p32_transients", "--recipe")
    assert archive.process("tuned", workers=1).failed == []
    (after,) = fluxes(archive, "tuned")
    for row in (before, after):
        assert row["flux"] == approx(true, abs=min(0.05 * true, 2.5 * row["flux_err"]))
