"""The ISOPHOT chain on noiseless read-outs and round calibration values, where every number can be worked out."""

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from pytest import approx
from support.helpers import one
from support.pht import TDT, exact_readouts, variant, write_readouts

from isodb import Archive
from isodb.schema.pht.instrument import Correction

pytestmark = pytest.mark.xdist_group("pht")

# Volts grow by 1.1, and signals become 2 s + 0.1, less a dark of 0.3 at phase 0.25, times 1.5: 3.3 s - 0.3.
TABLES = {
    "pht_linearity": "detector,volts,correction\nP3,-1.2,-0.12\nP3,1.2,0.12",
    "pht_selection": "detector,readouts,dropped\nP3,7,2",
    "pht_reset": "detector,reset_interval,data_reduction,a0,a1\nP3,0.5,1,0.1,2\nP3,1,1,9,9",
    "pht_dark": "detector,orbit_phase,dark\nP3,0,0.2\nP3,0.24,0.3\nP3,0.26,0.3\nP3,1,0.9",
    "pht_simple_dark": "detector,mean_dark\nP3,0.1",
    "pht_signal_linearity": "detector,signal,corrected\nP3,-10,-15\nP3,10,15",
    "pht_vignetting": "detector,throw,factor\nP3,0,1\nP3,180,2",
    "pht_capacitance": "detector,capacitance\nP3,1e-13",
    "pht_fcs_power": "detector,fcs,emitter,heating,power\nP3,1,1,1,1e-16\nP3,1,1,4,1e-14",
    "pht_apertures": "detector,aperture,diameter,area\nP3,1,50,2.5\nP3,3,100,10",
    "pht_responsivity": "detector,orbit_phase,responsivity\nP3,0.5,12",
    "pht_filter_flat": "detector,filter,factor\nP3,P_60,0.5\nP3,P_100,1",
    "pht_flux_conversion": "detector,c1\nP3,1e11",
    "pht_psf": "detector,fraction\nP3,0.8",
    "pht_solid_angle": "detector,aperture,solid_angle\nP3,1,5e-8\nP3,3,2e-7",
    "pht_chopping_loss": "detector,dwell,seen\nP3,1,0.7\nP3,4,0.9",
    "pht_pattern_ramps": "detector,logical_ramp\nP3,4\nP3,8",
    "pht_pattern_loss": "detector,dwell,signal,corrected\nP3,2,0,0\nP3,2,10,20\nP3,4,10,11",
    "pht_colour": "detector,filter,shape,parameter,factor\n"
    + "\n".join(f"P3,{name},blackbody,{row}" for name in ("P_60", "P_100") for row in ("20,1", "40,1.5")),
}
FCS = {"beam": "fcs1", "fcs_power": 2.0, "emitter": 1}  # 1e-15 W/mm2, so 1e-14 W
STEPS = [1] * 4 + [2] * 4
READOUTS = exact_readouts(
    FCS | {"signals": [1.0] * 4},  # 3 V/s: 30 A/W at 1 s
    {"signals": [2.0] * 4},  # 6.3 V/s at 3 s
    {"signals": [0.5] * 4, "aperture": 1},  # 1.35 V/s at 5 s
    {"signals": [2.0] * 4, "filter": "P_100"},
    FCS | {"signals": [2.0] * 4},  # 63 A/W at 9 s
    {"signals": [0.6, 0.5, 0.5, 0.4, 1.0, 1.2, 1.2, 1.4] * 2, "chopper_step": STEPS * 2, "chopper_offset": 0.0},
    {"signals": [1.0] * 4, "chopper_offset": 90.0},
    FCS
    | {"signals": [1.0, 2.0, 1.0], "beam": ["fcs1", "sky", "fcs1"], "chopper_step": [2, 1, 2], "aperture": 1}
    | {"chopper_offset": 0.0},
)


@pytest.fixture(scope="module")
def exact(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exact")
    archive = Archive(folder / "archive")
    assert not archive.ingest(write_readouts(folder / f"phtv{TDT}.parquet", READOUTS)).failed
    assert variant(archive, folder, "sim", base=None, **TABLES) == []
    return archive, folder


def value(archive, column, view, measurement, cal_set="sim", where="true"):
    query = f"SELECT list(DISTINCT {column}) FROM {view} WHERE cal_set = ? AND measurement = ? AND {where}"
    return sorted(one(archive, query, [cal_set, measurement]))


def test_each_level_holds_its_hand_worked_value(exact):
    archive, power = exact[0], 6.3e-13 / 38.25  # a quarter of the way from 30 to 63 A/W
    for column, view, measurement, expected in (
        ("signal", "pht_ramps", 2, 2.2),
        ("n_readouts", "pht_ramps", 2, 5),
        ("signal", "pht_srd", 2, 4.2),
        ("signal", "pht_scp", 2, 6.3),
        ("signal", "pht_scp", 7, 3 * 1.5),  # vignetted
        ("responsivity", "pht_responsivity", 1, 30),
        ("responsivity", "pht_spd", 2, 38.25),
        ("responsivity", "pht_spd", 4, 2 * 54.75),  # another filter
        ("responsivity", "pht_spd", 8, 120),  # absolute, through a quarter of the area
        ("power * 1e14", "pht_spd", 2, power * 1e14),
        ("flux", "pht_aap", 2, power / 1e11 / 0.8 * 1e26),
        ("brightness", "pht_aap", 2, power / (1e11 * 0.91 * 2e-7) * 1e20),
        ("normalised_flux", "pht_photometry", 2, power / 1e11 * 1e26 / 4),
    ):
        assert value(archive, column, view, measurement)[0] == approx(expected, rel=2e-3), (column, view)


def test_a_pattern_takes_its_chosen_ramps_through_the_loss_table(exact):
    assert value(exact[0], "round(signal, 4)", "pht_ramps", 6) == approx([0.44, 0.55, 0.66, 1.1, 1.32, 1.54])
    assert value(exact[0], "signal", "pht_scp", 6, where="beam = 'difference'") == approx([2 * 3.3])


@pytest.mark.parametrize(
    ("toml", "column", "view", "measurement", "expected"),
    [
        ('[pht_ramps]\nchopped = "ramps"', "signal", "pht_scp", 6, 3.3 * 0.7 / 0.8),
        ('[pht_srd]\ndark = "none"\n[pht_scp]\ndark = "simple"', "signal", "pht_scp", 2, 4.4 * 1.5),
        ('[pht_srd]\ndark_sampling = "observation"\n[pht_scp]\ndark = "simple"', "signal", "pht_scp", 2, 6.3),  # once
        ("[pht_ramps]\nlinearity = false\n[pht_srd]\nreset_interval = false", "signal", "pht_srd", 2, 1.7),
        ("[pht_spd]\nbackground = true\n[pht_aap]\nbackground = true", "responsivity", "pht_spd", 6, 63),  # once
        ('[pht_spd]\ncalibration = "default"', "responsivity", "pht_spd", 2, 6),
        ('[pht_spd]\ncalibration = "actual"', "responsivity", "pht_spd", 2, 30),
        ("[pht_responsivity]\nstraylight = 0.1", "responsivity", "pht_responsivity", 1, 30 + 0.63),  # off: 1.02 - 1.65
        ('[pht_photometry]\nspectrum = "blackbody"', "flux", "pht_photometry", 2, 6.3e2 / 38.25 / 0.8 / 1.25),
    ],
)
def test_options(exact, request, toml, column, view, measurement, expected):
    name = f"option{request.node.callspec.indices['toml']}"
    assert variant(*exact, name, toml) == []
    where = "beam = 'difference'" if measurement == 6 else "true"
    assert value(exact[0], column, view, measurement, name, where) == approx([expected], rel=2e-3)


@pytest.mark.parametrize(("level", "power"), [("scp", (6.3 - 4 * 1.35) / 38.25), ("spd", 6.3 / 38.25 - 4 * 1.35 / 120)])
def test_another_measurement_is_scaled_to_the_aperture_and_subtracted(exact, level, power):
    links = f"tdt,role,measurement,other_measurement,level\n{TDT},background,2,3,{level}"
    assert variant(*exact, level, pht_links=links) == []
    assert value(exact[0], "flux", "pht_photometry", 2, level) == approx([power * 100 / 0.8], rel=3e-3)
    assert value(exact[0], "corrections", "pht_photometry", 2, level)[0] & Correction.BACKGROUND


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"pht_links": f"tdt,role,measurement,other_measurement\n{TDT},background,2,4"}, "0 backgrounds"),
        ({"pht_links": f"tdt,role,measurement,other_measurement\n{TDT},background,6,2"}, "already been subtracted"),
        ({"pht_links": f"tdt,role,measurement,other_measurement\n{TDT},background,2,6"}, "no staring measurement"),
        (
            {"pht_reset": "detector,reset_interval,data_reduction,a0,a1\nP3,1,1,0,1"},
            "no row for detector P3, reset_interval 0.5",
        ),
        ({"pht_fcs_power": "detector,fcs,emitter,heating,power\nP3,1,1,3,1e-16\nP3,1,1,4,1e-14"}, "covers 3 to 4 mW"),
        ({"toml": '[pht_photometry]\nspectrum = "blackbody"\ntemperature = 50'}, "covers 20 to 40"),
    ],
)
def test_what_cannot_be_done_is_refused(exact, request, change, cause):
    (failure,) = variant(*exact, f"refused{request.node.callspec.indices['cause']}", **change)
    assert cause in failure


def test_a_background_can_be_another_observation_and_linear_volts_are_left_alone(exact, tmp_path):
    archive, folder = exact
    blank = exact_readouts(FCS | {"signals": [1.1] * 4}, {"signals": [1.1] * 4})  # 1e-14 W
    archive.ingest(write_readouts(tmp_path / "phtv50001002.parquet", blank, PR_LINE="T"))
    assert (
        variant(archive, folder, "other", pht_links=f"tdt,role,measurement,other_tdt\n{TDT},background,2,50001002")
        == []
    )
    assert value(archive, "round(signal, 4)", "pht_ramps", 1, "other", "tdt = '50001002'") == approx([1.1])
    flux = value(archive, "flux", "pht_photometry", 2, "other", f"tdt = '{TDT}'")
    assert flux == approx([(6.3e-13 / 38.25 - 1e-14) * 1e15 / 0.8], rel=3e-3)


def test_the_stability_report_gives_the_change_per_minute(tmp_path):
    archive = Archive(tmp_path / "archive")
    rows = exact_readouts({"signals": (1 + np.arange(-30, 10) / 1200).tolist()})  # 10% a minute about the last ten
    archive.ingest(write_readouts(tmp_path / f"phtv{TDT}.parquet", rows))
    toml = '[pht_ramps]\nlinearity = false\nleading_readouts = 0\ndeglitch = "none"\n'
    toml += '[pht_srd]\nreset_interval = false\ndark = "none"'
    (cause,) = variant(archive, tmp_path, "sim", toml, base=None)
    assert "pht_signal_linearity is missing: import the archive file PP1SLINR" in cause
    row = one(archive, "FROM pht_stability")
    assert (row["stability"], row["n_signals"], row["n_accepted"]) == ("none", 40, 10)
    assert row["variation"] == approx(10, rel=0.01)


def test_bad_readout_tables_are_refused_with_the_cause(tmp_path):
    rows, archive = exact_readouts({"signals": [1.0] * 2}), Archive(tmp_path / "archive")
    millivolts = rows.to_arrow()
    millivolts = millivolts.cast(millivolts.schema.set(1, pa.field("volts", pa.float64(), metadata={"unit": "mV"})))
    cases = {
        "has no column destructive": rows.drop("destructive"),
        "holds double, not whole numbers": rows.with_columns(pl.col("itk") / 16384),
        "is in mV, not V": millivolts,
        "detector 'P4' is not one of": rows.with_columns(detector=pl.lit("P4")),
        "'C_60' is no filter of P3": rows.with_columns(filter=pl.lit("C_60")),
        "C100 has 9 pixels": rows.with_columns(detector=pl.lit("C100"), filter=pl.lit("C_60")),
        "time keys do not rise": rows.reverse(),
        "its aperture changes": rows.with_columns(aperture=pl.int_range(1, 17)),
    }
    for number, table in enumerate(cases.values()):
        write_readouts(tmp_path / f"phtv5000100{number}.parquet", table)
    (tmp_path / "phtv50001009.parquet").write_bytes(b"PAR1 and no more")
    causes = [str(failure) for failure in (*archive.ingest(tmp_path).failed, *archive.process().failed)]
    assert "phtv50001009.parquet: truncated" in causes.pop(3)
    for number, (expected, cause) in enumerate(zip(cases, causes, strict=True)):
        assert expected in cause
        assert f"phtv5000100{number}" in cause.lower()
