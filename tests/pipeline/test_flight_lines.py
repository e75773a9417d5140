"""Lines in flight spectra, against fits that were made without this project's code, and against added ones."""

import numpy as np
import polars as pl
import pytest
from pytest import approx
from support import flight_lines
from support.helpers import one
from support.products import processed_alone

from isodb import Archive

pytestmark = pytest.mark.xdist_group("flight-lines")

# Flux and error in 1e-20 W cm-2, of a free Gaussian on a straight continuum, by spectrum and rest wavelength.
FITTED = {
    "02400714": {4.052: (171, 1.7), 7.318: (29.9, 1.7), 10.51: (3670, 1.6), 15.555: (6360, 2.6), 21.829: (39.7, 3.8)}
    | {22.925: (14.4, 2.5), 34.814: (13.5, 3.1)},
    "68901006": {9.665: (305, 26), 10.51: (2130, 50)},
    "71102004": {12.814: (1860, 16)},
    "Orion D2": {8.991: (247, 5.8), 12.814: (1110, 7.5), 18.713: (1440, 2.3)},
    "Orion D8": {15.555: (4810, 12), 36.014: (1050, 18)},
    "NGC 6302": {3.092: (36.6, 0.84), 3.191: (8.98, 1.1), 6.492: (34.4, 7.7), 7.318: (66.6, 3.3), 7.46: (55.8, 3.3)}
    | {7.652: (8170, 3.3), 8.611: (153, 3.7), 9.665: (28.8, 3.8), 63.184: (2980, 13)},
    "GL 7009S": {63.184: (144, 14), 157.741: (211, 11)},
}


@pytest.fixture(scope="module")
def flight(tmp_path_factory, reference_data):
    archive = Archive(tmp_path_factory.mktemp("flight") / "archive")
    for name, own in flight_lines.FLIGHT.items():
        path = reference_data / "real" / own.path
        if name.isdigit():
            archive.ingest(path, workers=1)
        else:
            unit = "Jy" if own.jansky else "W cm-2 um-1"
            archive.ingest_spectrum(path, name, flux_unit=unit, wavelength_unit="um")
    assert archive.process(workers=1).failed == []
    return archive


@pytest.fixture(scope="module")
def lines(flight):
    return flight.sql("SELECT coalesce(tdt, target) AS name, * FROM iso_lines").polars()


@pytest.fixture
def fault(reference_data):
    return lambda name: reference_data / "faults" / "spectra" / name


def line_at(lines, rest, **keys):
    (row,) = lines.filter((pl.col("rest_wavelength") - rest).abs() < 0.002, **keys).rows(named=True)
    return row


def processed(archive):
    assert archive.process(workers=1).failed == []
    return archive.sql("FROM iso_lines").polars()


@pytest.mark.parametrize("name", FITTED)
def test_fluxes_are_those_of_a_plain_fit(lines, name):
    """The choice of profile and continuum moves a strong line by a few per cent, and a weak one by about its error."""
    for rest, (flux, error) in FITTED[name].items():
        line = line_at(lines, rest, name=name)
        assert 1e20 * line["flux"] == approx(flux, rel=0.06, abs=2 * np.hypot(error, 1e20 * line["flux_err"]))
        assert line["problems"] is None
        assert line["detected"] or flux < 6 * error


def test_the_brightest_lines_of_ngc_6302_have_names_and_one_velocity(lines):
    found = lines.filter("detected", pl.col("rest_wavelength") < 43, name="NGC 6302")
    assert {"[Mg VII]", "[Si VII]", "[Na VI]", "[K VII]", "He II 7-6", "H2 1-0 O(3)"} <= set(found["species"])
    assert "unidentified" not in set(found["species"])
    strong = found.filter(pl.col("flux") > 20 * pl.col("flux_err"))
    assert (strong["velocity"] - strong["velocity"].median()).abs().max() < 75


def test_every_listed_line_that_a_spectrum_spans_has_a_flux_or_a_limit_and_a_continuum(lines, reference_data):
    for name, own in flight_lines.FLIGHT.items():
        x, jansky, _ = flight_lines.points(reference_data / "real" / own.path, own.jansky)
        rows = lines.filter(name=name)
        named = {species for joined in rows["species"] for species in joined.split(" + ")}
        spanned = [species for rest, species in flight_lines.LISTED.items() if np.abs(x / rest - 1).min() < 1e-3]
        assert set(spanned) <= named, name
        assert (rows["detected"] != rows["upper_limit"].is_not_null()).all()
        beside = np.median(jansky[np.abs(x - 22.3) < 0.1]) * flight_lines.JANSKY / 22.3**2
        assert line_at(rows, 22.925)["continuum"] == approx(beside, rel=0.25, abs=0)


def test_added_lines_come_back(tmp_path, reference_data):
    """A sample of the benchmark, with its limits. LWS's few places are counted with SWS's."""
    cases = [(101, 0), (102, 0), (103, 0), *((104, velocity) for velocity in flight_lines.VELOCITIES)]
    trials = [flight_lines.trial(tmp_path / f"{seed}-{v}", reference_data / "real", seed, v) for seed, v in cases]
    rows = pl.concat(trials, how="diagonal_relaxed")
    found = flight_lines.figures(rows)
    assert found["added"] > 600
    assert (found["weak"], found["strong"]) == (approx(1, abs=0.05), approx(1, abs=0.02))
    assert found["wrong"] <= 0.01
    assert 0.7 <= found["pull"] <= 1.3
    assert min(found["usable"], found["unlisted"]) >= 0.9
    assert rows.filter(kind="decoy", shift=0)["detected"].mean() <= 0.005
    assert found["moved"] >= 0.95


def test_a_detected_line_has_the_errors_that_it_needs(fault, tmp_path, lines):
    """The fault spectra/detected-under-threshold."""
    archive = Archive(tmp_path / "a")
    archive.ingest_spectrum(fault("detected-under-threshold") / "orion_d8_10to16.ipac", "D8")
    for found in (processed(archive), lines):
        detected = found.filter("detected")
        assert len(detected) >= 3
        assert (detected["flux"].abs() / detected["flux_err"]).min() >= 4


def test_dust_and_ice_are_no_lines_in_absorption(fault, tmp_path, lines):
    """The fault spectra/false-absorption-lines."""
    own = processed_alone(tmp_path, fault("false-absorption-lines") / "71102004_sws.fit").sql("FROM iso_lines").polars()
    assert not line_at(own, 6.109)["detected"]
    assert not line_at(own, 4.673)["detected"]
    on_ice = line_at(lines, 4.673, name="32900920")
    assert (on_ice["detected"], on_ice["problems"]) == (False, "negative")
    # GL 7009S has OH at 119 um in absorption.
    assert lines.filter("detected", pl.col("flux") < 0).select("name", "species").rows() == [("GL 7009S", "OH")]


def test_a_fast_galaxys_only_line_is_found(fault, tmp_path):
    """The fault spectra/fast-galaxy-limit."""
    line = line_at(
        processed_alone(tmp_path, fault("fast-galaxy-limit") / "raw").sql("FROM iso_lines").polars(), 157.741
    )
    assert (line["detected"], line["problems"]) == (True, None)
    assert line["velocity"] == approx(5170, abs=150)
    assert line["flux"] == approx(3.81e-20, abs=2 * line["flux_err"])


def test_an_l04s_short_scans_keep_their_lines(fault, tmp_path):
    """The fault spectra/fp-line-vanishes."""
    found = processed_alone(tmp_path, fault("fp-line-vanishes") / "raw").sql("FROM iso_lines").polars()
    for rest, flux in ((63.184, 2e-16), (157.741, 2e-17)):
        line = line_at(found, rest)
        assert (line["flux"], line["problems"]) == (approx(flux, rel=0.05, abs=0), None)


def test_made_up_lines_in_a_flight_lws_spectrum_scatter_as_their_errors_say(fault, tmp_path):
    """The fault spectra/lws-line-errors-too-small."""
    folder, archive = fault("lws-line-errors-too-small"), Archive(tmp_path / "a")
    units = {"flux_unit": "W/cm2/um", "wavelength_unit": "um"}
    archive.ingest_spectrum(folder / "gl7009s_lws.txt", "GL7009S", instrument="LWS", **units)
    archive.cal_import("decoy", folder / "decoys.csv", kind="lws_line_list")
    found = processed(archive)
    decoys = found.filter(species="decoy")
    assert (len(decoys), decoys["detected"].sum()) == (52, 0)
    assert 1.4826 * (decoys["flux"] / decoys["flux_err"]).abs().median() == approx(1, abs=0.3)
    assert not found.filter(species="[N II]")["detected"].item()


def test_impossible_sws_results_say_so(fault, tmp_path):
    """The fault spectra/sws-results-unchecked."""
    folder, archive = fault("sws-results-unchecked"), Archive(tmp_path / "a")
    archive.ingest(sorted(folder.glob("*.fit")), workers=1)
    archive.ingest_band("L", folder / "box.csv", response="energy", reference_wavelength=3.4)
    found = processed(archive)
    assert one(archive, "SELECT problems FROM iso_photometry WHERE filter = 'L' AND tdt = '02400714'") == "negative"
    assert line_at(found, 10.51, tdt="02400807")["problems"] == "broad"
    assert line_at(found, 8.991, tdt="02400807")["problems"] is None
    assert "negative" in one(archive, "SELECT problems FROM quality_summary WHERE tdt = '02400714'")


@pytest.mark.parametrize("velocity", [400, 1500])
def test_a_moving_sources_lines_are_found(fault, tmp_path, cli, velocity):
    """The fault spectra/velocity-not-found."""
    archive = Archive(tmp_path / "a")
    archive.ingest_spectrum(fault("velocity-not-found") / f"galaxy{velocity}.csv", "G")
    found = processed(archive).filter("detected").sort("rest_wavelength")
    assert found["species"].to_list() == ["[S IV]", "[Ne II]", "[Ne III]", "[S III]"]
    assert (1e19 * found["flux"]).to_list() == approx([1, 2, 1, 1], rel=0.05)
    assert found["velocity"].to_list() == approx([velocity] * 4, abs=15)
    assert found["problems"].null_count() == 4


def test_a_faint_line_in_smooth_noise_keeps_its_width(fault, tmp_path):
    """The fault spectra/weak-line-too-narrow."""
    archive = Archive(tmp_path / "a")
    archive.ingest_spectrum(fault("weak-line-too-narrow") / "nebula.csv", "N")
    line = line_at(processed(archive), 22.925)
    assert line["flux"] == approx(1.3e-19, rel=0.2, abs=0)
    assert line["fwhm"] == approx(0.038, rel=0.2)


def test_clear_flight_lines_keep_their_flux(fault, tmp_path):
    """The fault spectra/weak-lines-too-narrow. Orion IRc2's continuum ripples on the scale of its lines."""
    folder, archive = fault("weak-lines-too-narrow"), Archive(tmp_path / "a")
    archive.ingest(folder / "68901006_sws.fit")
    archive.ingest_spectrum(folder / "ngc6302_7to11.txt", "NGC 6302", flux_unit="Jy", wavelength_unit="um")
    found = processed(archive)
    right = {"user": {7.318: 68, 7.46: 50, 9.665: 28}, "product": {4.052: 563, 9.665: 292}}
    for origin, own in right.items():
        for rest, flux in own.items():
            line = line_at(found, rest, origin=origin)
            assert line["flux"] == approx(1e-20 * flux, abs=1.5 * line["flux_err"])
            assert line["flux"] == approx(1e-20 * flux, rel=0.25, abs=0)


def test_flight_bands_that_step_ripple_or_lie_under_zero_are_named(flight):
    rows = flight.sql("SELECT tdt, band, unnest(string_split(problems, ', ')) FROM sws_checks").polars().rows()
    # In the file, NGC 6790 steps from 19 Jy to 16 at 16.3 um; and from 30 to 24 at 27.5 um, and back at 28.8 um.
    assert sorted(row[1] for row in rows if row[::2] == ("13401107", "mismatch")) == ["3A", "3C", "3E"]
    assert {("32900920", "3A", "fringes"), ("02400714", "1E", "negative")} <= set(rows)
    assert not {"68901006", "71102004"} & {row[0] for row in rows}
    query = "SELECT DISTINCT problems FROM iso_spectra WHERE tdt = '32900920' AND wavelength BETWEEN 13 AND 16"
    assert one(flight, query) == "fringes"
    assert flight.spectrum("32900920").mask.any()
