"""Simulated observations from files to spectra, against the simulator's truth."""

import numpy as np
import polars as pl
import pytest
from astropy.io import fits
from support.helpers import (
    BRIGHT,
    LATE,
    against_truth,
    assert_recovered,
    editing,
    error_ratios,
    load,
    missed_limits,
    one,
    reduce,
    short,
    worst_detector,
    write_spd_products,
)

from isodb import Archive
from isodb.simulate.fits import write_product
from isodb.simulate.lws.detector import Effects
from isodb.simulate.lws.setup import Setup, Trends
from isodb.simulate.sky import Source

NO_GLITCHES = Effects(glitch_rate=0)
FAST_DRIFT = Trends(response_per_hour=0.6)


@pytest.mark.parametrize(
    ("details", "method", "flash_type"),
    [
        ({"tdt": "15001001"}, "olp8", 1),
        ({"tdt": "30001001"}, "olp8", 2),
        ({"tdt": "44201001"}, "olp10", 3),
        ({"readouts": 22}, "olp10", 3),
        ({"gaps": 12}, "olp10", 3),
        ({"tdt": "15001001", "gaps": 12}, "olp8", 1),
        ({"trends": FAST_DRIFT}, "olp10", 3),
        ({"aot": "L02"}, "olp10", 3),
        ({"aot": "L02", "raster": (2, 2)}, "olp10", 3),
        ({"aot": "L02", "photometry": True, "scans": 12}, "olp10", 3),
    ],
    ids=str,
)
def test_truth_is_recovered(tmp_path, details, method, flash_type):
    archive, truth = reduce(tmp_path, Setup(**{"source": BRIGHT, **details}))
    assert one(archive, "SELECT DISTINCT method, flash_type FROM lws_flashes") == {
        "method": method,
        "flash_type": flash_type,
    }
    assert one(archive, "SELECT count(*) FROM lws_aar") == len(truth)
    hits = pl.col("glitch").cast(int).rolling_sum(3, min_samples=1).over("detector")
    after_gap = pl.col("itk").diff(2).over("detector") > 2.5 * 8192  # a lost ramp's hit is in nobody's record
    assert worst_detector(against_truth(archive, truth.filter(hits == 0, ~after_gap)))["outliers"] < 0.005
    assert missed_limits(against_truth(archive, truth)) == {}


@pytest.mark.parametrize("readouts", [22, 44])
@pytest.mark.parametrize("shot_factor", [0, 2.3])
def test_photocurrent_errors_match_the_scatter_on_every_detector(tmp_path, readouts, shot_factor):
    archive, truth = reduce(tmp_path, Setup(source=BRIGHT, readouts=readouts, scans=8, effects=Effects(0, shot_factor)))
    assert error_ratios(archive, truth, readouts) == pytest.approx([1] * 10, abs=0.1)


def test_flash_errors_match_the_scatter(tmp_path):
    setups = [short(f"{revolution}01001", scans=1, step=200, effects=NO_GLITCHES) for revolution in range(500, 520)]
    archive, truth = reduce(tmp_path, *setups)
    known = truth.group_by("tdt", "detector").agg(true_dark=pl.col("dark").mean(), true=pl.col("response").mean())
    darks = archive.sql("FROM lws_flashes").polars().join(known, on=["tdt", "detector"])
    assert ((darks["dark"] - darks["true_dark"]) ** 2).mean() ** 0.5 == pytest.approx(
        (darks["dark_err"] ** 2).mean() ** 0.5, rel=0.2, abs=0
    )
    responses = archive.sql("FROM lws_groups").polars().join(known, on=["tdt", "detector"])
    pulls = (responses["response"] - responses["true"]) / responses["response_err"]
    assert 0.6 < pulls.std() < 1.2  # the larger of two flashes' errors is up to 1.4 times that of their mean


def test_glitch_history_lists_real_hits(processed, files):
    truth = pl.read_parquet(files / "truth.parquet")
    found = processed.sql(
        "SELECT DISTINCT tdt, ramp_itk AS itk, detector FROM lws_glitches WHERE NOT in_flash"
    ).polars()
    listed = truth.join(found, on=["tdt", "itk", "detector"])
    assert listed["glitch"].mean() > 0.97
    assert len(listed) > 0.6 * truth["glitch"].sum()  # the rest fall in discarded read-outs or under the threshold


@pytest.mark.parametrize(
    ("method", "corrected"), [("positions", True), ("olp10", True), ("flashes", True), ("none", False)]
)
def test_drift_methods(tmp_path, method, corrected):
    setup = Setup(source=BRIGHT, trends=FAST_DRIFT, effects=NO_GLITCHES)
    archive, truth = reduce(tmp_path, setup, parameters=f'[lws_groups]\ndrift = "{method}"')
    points = against_truth(archive, truth).filter(detector="LW3").drop_nulls("flux_found")
    tilt = np.polyfit(np.linspace(0, 1, len(points)), points["flux_found"] / points["flux"], 1)[0]
    put_in = points["response"].max() / points["response"].min() - 1
    assert tilt == pytest.approx(0 if corrected else put_in, abs=0.1 * put_in)
    assert points["drift_corrected"].all() == corrected


def test_no_drift_is_fitted_to_noise_and_faint_fluxes_stay_unbiased(tmp_path):
    archive, _ = reduce(tmp_path, Setup(source=Source(jansky=1e-3), effects=NO_GLITCHES))
    assert one(archive, "SELECT count(drift) FROM lws_groups") == 0
    assert one(archive, "SELECT avg(valid::INT) FROM lws_aar WHERE detector = 'LW2' AND nominal") > 0.99


def test_groups_follow_raster_positions_and_lines(tmp_path):
    archive, _ = reduce(tmp_path, short(aot="L02", raster=(3, 2)))
    groups = archive.sql(
        "SELECT raster_point, raster_line, n_scans, drift FROM lws_groups WHERE detector = 'SW1' ORDER BY itk_start"
    )
    assert [tuple(row.values()) for row in groups.rows()] == [
        (p, n, 4, None) for n in (1, 2) for p in (1, 2, 3) for _ in range(3)
    ]


def test_tracking_ignores_the_raster_counter(tmp_path):
    def track(files):
        for path in (files / "raw").iterdir():
            fits.setval(path, "ATTTYPE", value="T")

    archive, _ = reduce(tmp_path, short(raster=(2, 1)), edit=track)
    assert one(archive, "SELECT count(DISTINCT group_number) FROM lws_groups") == 1


def test_open_flashes_before_revolution_100_take_the_fixed_dark(tmp_path):
    archive, truth = reduce(tmp_path, Setup(tdt="05001001", source=BRIGHT))
    assert one(archive, "SELECT DISTINCT closed, used FROM lws_flashes") == {"closed": None, "used": True}
    assert one(archive, "SELECT DISTINCT dark, fixed_dark FROM lws_scans WHERE detector = 'SW1'") == {
        "dark": pytest.approx(4.96e-16, abs=1e-22),
        "fixed_dark": True,
    }
    points = against_truth(archive, truth)
    assert points["fixed_dark"].all()
    assert (points["flux_found"] / points["flux"]).median() == pytest.approx(1, abs=0.02)


def test_liac_overrules_the_rule_for_the_wheel(archive, tmp_path):
    spans = archive.sql(f"SELECT DISTINCT itk, itk_end FROM lws_flashes WHERE tdt = '{LATE}' ORDER BY itk").polars()
    columns = {"LIACIKS": spans["itk"], "LIACIKE": spans["itk_end"], "LIACWHAP": [1, 2]}
    archive.ingest(write_product(tmp_path, f"LIAC{LATE}", {}, {name: np.array(v, "i4") for name, v in columns.items()}))
    assert "lws_spd" not in archive.process().computed
    flashes = archive.sql(
        f"SELECT closed, used, dark FROM lws_flashes WHERE tdt = '{LATE}' AND detector = 'LW1' ORDER BY itk"
    )
    assert [(row["closed"], row["used"]) for row in flashes.rows()] == [(False, False), (True, True)]
    assert (
        one(archive, f"SELECT DISTINCT dark FROM lws_scans WHERE tdt = '{LATE}' AND detector = 'LW1'")
        == flashes.rows()[1]["dark"]
    )


def test_one_flash_is_carried_along_the_drift(tmp_path):
    def lose_last_flash(files):
        with editing(files / "raw" / "lier50001001.fits") as hdus:
            hdus[1].data = hdus[1].data[: len(hdus[1].data) // 2]

    archive, truth = reduce(tmp_path, Setup(source=BRIGHT, trends=FAST_DRIFT, phase=0.13), edit=lose_last_flash)
    assert one(archive, "SELECT bool_or(bracketed) FROM lws_groups") is False
    assert_recovered(against_truth(archive, truth))


def test_velocity_shifts_wavelengths_the_right_way(tmp_path):
    archive, truth = reduce(tmp_path, short(velocity=30.0))
    points = against_truth(archive, truth)
    assert (points["wavelength_found"] / points["wavelength"] - 1).mean() * 3e5 == pytest.approx(0, abs=2)


def test_status_words_agree_with_the_columns(processed):
    assert one(
        processed,
        """SELECT bool_and(a.valid = (a.status & 256 = 0) AND a.nominal = (a.status & 2048 = 0)
                           AND a.valid = (flux IS NOT NULL)
                           AND a.status & 255 IN (s.status, if(a.valid, -1, s.status | 8))
                           AND s.valid = (s.status & 4 = 0) AND (s.photocurrent IS NULL) = (s.status >> 5 = 0)
                           AND mechanism_status = 44 * 16 + 1)
                  AND count(*) FILTER (NOT a.valid) > 0 AND count(*) FILTER (NOT a.nominal) > 0
           FROM lws_aar a JOIN lws_spd s USING (cal_set, tdt, itk, detector)""",
    )


def test_falling_ramp_is_an_invalid_photocurrent(tmp_path):
    def reverse_a_ramp(files):
        with editing(files / "raw" / f"lger{LATE}.fits") as hdus:
            words = hdus[1].data["LGERDLW3"]
            words[30 * 44 + 1 : 31 * 44] = words[30 * 44 + 1 : 31 * 44][::-1].copy()

    archive, _ = reduce(tmp_path, short(effects=NO_GLITCHES), edit=reverse_a_ramp)
    assert one(archive, "SELECT detector, valid, flux FROM lws_aar WHERE status & (1 << 24) > 0") == {
        "detector": "LW3",
        "valid": False,
        "flux": None,
    }


def test_repeated_and_shuffled_records_change_nothing(tmp_path, own_files, processed):
    with editing(own_files / "raw" / f"lger{LATE}.fits") as hdus:
        hdus[1].data = hdus[1].data[np.random.default_rng(0).permutation(np.r_[0 : len(hdus[1].data), 100:300])]
    with editing(own_files / "raw" / f"lsta{LATE}.fits") as hdus:
        hdus[1].columns.change_name("LSTALTYP", "LSTATYPE")
    archive = load(tmp_path / "archive", own_files)
    archive.process()
    query = "SELECT flux FROM lws_aar ORDER BY tdt, itk, detector"
    assert archive.sql(query).arrow() == processed.sql(query).arrow()


def test_fabry_perot_files_reach_photocurrents(tmp_path, own_files, processed):
    """The grating's records, relabelled as FPS for two scans and FPL for two."""
    raw = own_files / "raw"
    records = fits.getdata(raw / f"lger{LATE}.fits")
    halves = {"LSER": (records[: len(records) // 2], "SCP"), "LLER": (records[len(records) // 2 :], "LCP")}
    for code, (half, position) in halves.items():
        columns = {
            name.replace("LGERGCP", code + position).replace("LGER", code): np.array(half[name]) for name in half.names
        }
        write_product(raw, code + LATE, {}, columns)
    (raw / f"lger{LATE}.fits").unlink()
    with editing(raw / f"lsta{LATE}.fits") as hdus:
        hdus[1].data["LSTALTYP"][3:7] = [0x300, 0x300, 0x400, 0x400]
    for path in raw.glob(f"*{LATE}*"):
        fits.setval(path, "EOHAAOTN", value="L04")
    archive = load(tmp_path / "archive", own_files)
    assert archive.process(where=f"tdt = '{LATE}'").failed == []
    assert archive.sql("SELECT DISTINCT mode FROM lws_spd ORDER BY mode").rows() == [{"mode": "FPL"}, {"mode": "FPS"}]
    query = f"SELECT undeglitched_photocurrent FROM lws_spd WHERE tdt = '{LATE}' ORDER BY itk, detector"
    assert archive.sql(query).arrow() == processed.sql(query).arrow()


class TestFromSpdFiles:
    @pytest.fixture
    def case(self, tmp_path):
        from_raw, truth = reduce(tmp_path, Setup(tdt=LATE, source=BRIGHT, effects=Effects(0, 0)))
        files, archive = tmp_path / "files", Archive(tmp_path / "spd")
        # Those who hold only LSPD and LIPD need no calibration of the ramps.
        archive.cal_import("sim", [files / "cal" / f"{name}.fits" for name in ("lcir", "lcgr", "lcgw")])
        return files, archive, from_raw, truth

    def test_fluxes_and_errors(self, case, tmp_path):
        files, archive, _, truth = case
        archive.ingest(write_spd_products(files, LATE, tmp_path / "products"))
        assert archive.process().failed == []
        points = against_truth(archive, truth)
        assert_recovered(points)
        assert (points["flux_err"] / points["noise"]).median() == pytest.approx(1, abs=0.05)

    def test_measured_positions_stand_in_for_unfilled_commanded_ones(self, case, tmp_path):
        files, archive, from_raw, truth = case
        products = write_spd_products(files, LATE, tmp_path / "products")
        with editing(products / f"lspd{LATE}.fits") as hdus:
            hdus[1].data["LSPDGCP"] = 0
        archive.ingest(products)
        archive.process()
        assert_recovered(against_truth(archive, truth))
        query = "SELECT flux_jy FROM synthetic_photometry WHERE band = 'IRAS100'"
        assert one(archive, query) == pytest.approx(one(from_raw, query), rel=0.002)

    def test_zeros_are_missing_values(self, case, tmp_path):
        files, archive, *_ = case
        products = write_spd_products(files, LATE, tmp_path / "products")
        with editing(products / f"lspd{LATE}.fits") as hdus:
            for name in ("LSPDPHC", "LSPDPHCU", "LSPDSTAT"):
                hdus[1].data[name][7, 2] = 0
        archive.ingest(products)
        archive.process()
        assert one(archive, "SELECT detector, photocurrent FROM lws_spd WHERE NOT valid") == {
            "detector": "SW3",
            "photocurrent": None,
        }

    def test_unknown_lipd_columns_are_asked_for(self, case, tmp_path):
        files, archive, *_ = case
        archive.ingest(write_spd_products(files, LATE, tmp_path / "products", ("LIPDPHC", "LIPDPHCU", "LIPDLAMP")))
        (failure,) = archive.process().failed
        assert all(word in failure.cause for word in (f"LIPD{LATE}", "LIPDLAMP", "lipd_illuminator"))
        (tmp_path / "names.toml").write_text('[lws_spd_import]\nlipd_illuminator = "LIPDLAMP"')
        archive.cal_import("sim", tmp_path / "names.toml")
        assert archive.process().failed == []

    def test_lspd_alone_names_its_companion(self, case, tmp_path):
        files, archive, *_ = case
        archive.ingest(write_spd_products(files, LATE, tmp_path / "products") / f"lspd{LATE}.fits")
        assert f"LIPD{LATE}" in archive.process().failed[0].cause

    def test_raw_files_are_preferred_unless_the_set_says_otherwise(self, case, tmp_path):
        files, _, archive, _ = case
        archive.ingest(write_spd_products(files, LATE, tmp_path / "products"))
        assert archive.process().computed == {"lws_lines": 1}  # which reads LSPD's header
        (tmp_path / "start.toml").write_text('[lws_spd]\nstart = "spd"')
        archive.cal_import("esa", tmp_path / "start.toml", base="sim")
        archive.process("esa")
        query = "SELECT cal_set, step FROM provenance WHERE table_name = 'lws_spd' GROUP BY ALL ORDER BY cal_set"
        steps = archive.sql(query).rows()
        assert [row["step"] for row in steps] == ["lws_spd_import", "lws_spd"]
