"""P32: the transient model against the paper's equations, its inversion, and simulated maps."""

import shutil

import numpy as np
import polars as pl
import pyarrow.parquet as pq
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from pytest import approx
from support.helpers import one
from support.pht import against_truth, simulated, variant

from isodb import Archive
from isodb.algorithms.pht import adaptation, conditioning, exposures, joint, sweeps, transients, tuning
from isodb.algorithms.pht.transients import SLEW, Rules, Timeline
from isodb.schema.pht.p32_model import PUBLISHED

pytestmark = pytest.mark.xdist_group("p32")

# As the caption of figure 6 gives them.
PIXEL_8 = np.array([0.96, -0.28, 0.075, 7.73, 11.60, -1.28, 1.171, -0.870, -0.0145, 0.333, 0.381, 0.584])
HOOKLESS = np.append(PIXEL_8, [0.0, np.log(2)])
RULES = Rules(False, 0.0, 100.0, 30, 1e-7, 5, True, True)
SKY = np.array([0.3, 0.5, 4.0, 0.8, 0.3])


def paper(levels, times, before, p=PIXEL_8, dwell=0.5):
    """Equations 1 to 9 at these times after each step, from equilibrium with `before`."""
    beta2 = p[6] + p[7] * before ** p[8]
    slow, fast, signals = (1 - beta2) * before, beta2 * before, []
    for level in levels:
        beta1, tau1 = p[0] + p[1] * level ** p[2], p[3] + p[4] * level ** -p[5]
        beta2, tau2 = p[6] + p[7] * level ** p[8], p[9] + p[10] * level ** -p[11]
        t = np.append(times, dwell)
        slow = (1 - beta2) * level * (1 - np.exp(-t / tau1)) + (beta1 * (level - before) + slow) * np.exp(-t / tau1)
        fast = beta2 * level * (1 - np.exp(-t / tau2)) + fast * np.exp(-t / tau2)
        signals.append((slow + fast)[:-1])
        slow, fast, before = slow[-1], fast[-1], level
    return np.array(signals)


def swept(levels, before=0.3, p=PIXEL_8, gain=1.0):
    signal = paper(levels * gain, (np.arange(16) + 0.5) / 32, before, p)[None]
    cell = np.arange(len(levels)) % 5
    return Timeline(signal, conditioning.slope_weights(signal), gain * np.ones((1, len(cell))), cell, cell, 1 / 32)


def solved(line, edges=None, **rules):
    return transients.solve(PIXEL_8[None], line, np.array(edges or [0, len(line.cell)]), RULES._replace(**rules))


def test_the_step_response_is_that_of_equations_1_to_5():
    assert [values[7] for values in PUBLISHED["C100"].values()] == PIXEL_8.tolist()
    state, model = transients.equilibrium(PIXEL_8, 0.2), np.empty((3, 3000))
    for row, level in zip(model, (3.0, 0.5, 1.0), strict=True):
        state = transients.respond(PIXEL_8, state, level, 0.001, row)
    assert model == approx(paper([3.0, 0.5, 1.0], (np.arange(3000) + 0.5) / 1000, 0.2, dwell=3.0), rel=1e-6)
    assert transients.primary(PIXEL_8, 1.0) == approx((0.68, 19.33, 0.301, 0.714, False))


def test_parameters_are_bounded_where_the_model_leaves_its_range():
    pixel_5 = np.array([values[4] for values in PUBLISHED["C100"].values()])
    assert 14.89 - 14.24 * 0.01**-0.01025 < 0
    assert transients.primary(pixel_5, 0.01)[3:] == (0.02, True)


def test_the_solver_recovers_the_sky_through_vignetting_a_gap_and_an_unknown_start():
    gain = np.tile([0.9, 1, 1, 1, 0.8], 12)
    line = swept(np.tile(SKY, 12), before=2.0, gain=gain)
    line.signal[0, 31:34], line.weight[0, 31:34] = np.nan, 0
    found, report = solved(line)
    assert found.history[0] / gain == approx(np.tile(SKY, 12), abs=2e-3)
    assert np.flatnonzero(np.isnan(found.solved)).tolist() == [31, 32, 33]
    assert report[0, 0, 1] < 1e-7
    assert abs(solved(line, find_start=False)[0].history[0, 0] / 0.9 - 0.3) > 0.01


@pytest.mark.parametrize("by_readout", [False, True])
def test_slews_are_solved_for_their_own_illumination(by_readout):
    levels = np.concatenate([np.tile(SKY, 3), [1.0, 6.0, 2.0, 1.0, 0.4], np.tile(SKY, 3)])
    line = swept(levels)
    line = line._replace(cell=np.where(np.arange(35) // 5 == 3, SLEW, line.cell))
    assert solved(line, by_readout=by_readout, refit=False)[0].history[0] == approx(levels, abs=2e-3)


def test_segments_are_solved_apart_and_a_signal_out_of_bounds_has_no_solution():
    levels = np.concatenate([np.tile(SKY, 10), np.tile(2 * SKY, 10)])
    assert solved(swept(levels), [0, 50, 100])[0].history[0] == approx(levels, abs=0.01)
    assert np.isnan(solved(swept(levels), highest=3.0)[0].solved[0, 2::5]).all()


def test_plateaus_after_a_bright_peak_are_marked():
    marked = transients.after_peaks(np.array([[1.0, 1, 12, 30, 11, 1, 1, 1, 5, 1, 1]]), 10.0, 2)
    assert np.flatnonzero(marked).tolist() == [4, 5]


def noisy(line, noise, seed=0):
    """One pixel's timeline with read noise, which neighbouring signals share."""
    reads = np.random.default_rng(seed).normal(0, noise / 2**0.5, (len(line.cell), 17))
    return line._replace(signal=line.signal + np.diff(reads)).of_pixel(0), np.full(len(line.cell), noise)


def fitted(line, noise=1e-3, seed=0):
    return joint.fit_pixel(HOOKLESS, *noisy(line, noise, seed), joint.Ties(np.array([1]), True), 5, 30, 1e-5)


def test_the_joint_fit_recovers_a_bright_sky_through_vignetting_a_slew_a_gap_and_an_unknown_start():
    bright = SKY * [1, 1, 3, 1, 1]
    levels = np.concatenate([np.tile(SKY, 4), [1.0, 6.0, 2.0, 1.0, 0.4], np.tile(bright, 5)])
    gain = np.tile([0.9, 1, 1, 1, 0.8], 10)
    line = swept(levels, before=2.0, gain=gain)
    cell = np.concatenate([line.cell[:20], [SLEW] * 5, line.cell[25:] + 5])
    line.signal[0, 31:34], line.weight[0, 31:34] = np.nan, 0
    fit = fitted(line._replace(cell=cell))
    assert fit.has_settled
    assert fit.sky[cell >= 0] == approx(levels[cell >= 0], rel=0.01)


def test_the_joint_fits_derivatives_are_those_of_its_response():
    fit = fitted(swept(np.tile(SKY, 4)))
    fit.parameters = HOOKLESS + 0.1 * np.eye(14)[12]
    fit.attend_to(adaptation.directions(fit.parameters, 1.0))
    start, exact = fit.parameters, fit.response.jacobian[1, 3::3, -8:][:19]
    sums = fit.response.sums[1:, 0]
    states = fit.response.states
    for column, direction in enumerate(fit.directions):
        fit.parameters = start + 1e-6 * direction
        moved = fit._respond(fit.response.nudges)
        moved = fit._respond(fit.response.nudges + np.array([[0], [1]]) * (states - moved.states))
        assert (moved.sums[1:, 0] - sums) / 1e-6 == approx(exact[:, column], abs=1e-4)


@pytest.mark.parametrize("factor", [1.0, 1.15])
def test_parameters_follow_the_timeline_only_where_it_calls_for_that(factor):
    true = PIXEL_8 * np.repeat([factor, 1 / factor, factor, 1], 3) ** np.tile([1, 1, 0], 4)
    levels = np.concatenate([np.tile(SKY, 8), np.full(40, 0.3)])
    line = swept(levels, p=true)
    line = line._replace(cell=line.cell + 5 * (np.arange(80) >= 40))
    fits = [fitted(line, 0.01, seed) for seed in range(3)]
    held = np.mean([fit.sky[2] for fit in fits])
    adapted = adaptation.adapt(fits, np.tile(HOOKLESS, (3, 1)), 80, True)
    assert adapted.is_adapted == (factor != 1)
    assert (abs(held / 4 - 1) > 0.05) == (factor != 1)
    assert np.mean([fit.sky[2] for fit in fits]) == approx(4, abs=2 * abs(adapted.shift[:, 2].mean()))
    assert abs(adapted.shift[:, 2].mean()) < 0.1 * 4


def test_self_calibration_finds_the_parameters_and_keeps_those_that_are_right():
    true = PIXEL_8 + np.eye(12)[[0, 6, 9]].T @ [-0.06, 0.03, 0.1]
    levels = np.concatenate([np.tile(SKY, 8), np.full(40, 0.3)])
    cell = np.arange(80) % 5 + 5 * (np.arange(80) >= 40)
    other, right = (
        tuning.tune(HOOKLESS, [0, 6, 9], [tuning.Portion(*noisy(swept(levels, p=own)._replace(cell=cell), 1e-3), 5)])
        for own in (true, PIXEL_8)
    )
    assert other.parameters[:12] == approx(true, abs=0.01)
    assert other.after < other.before / 2
    assert (right.parameters.tolist(), right.after) == (HOOKLESS.tolist(), right.before)


@pytest.mark.parametrize("before", [0.1, np.nan])
def test_fcs_exposures_give_the_slow_parameters(before):
    true = PIXEL_8 * np.array([0.9, 1.2, 1, 1.2, 0.8, 1, *[1] * 6])
    time = np.arange(5, 64, 0.5)
    signal = np.concatenate([paper([level], time, 0.1, true)[0] for level in (0.3, 0.6, 1.2)])
    data = tuning.Exposures(
        np.full(3, before), np.repeat(range(3), len(time)), np.tile(time, 3), signal, signal * 0 + 1e-5
    )
    found = transients.primary(tuning.tune(HOOKLESS, range(6), [], data).parameters, 0.6)
    # Without the illumination before, the jump cannot be told.
    assert found[:2] == approx(
        (transients.primary(true if before > 0 else PIXEL_8, 0.6)[0], transients.primary(true, 0.6)[1]), rel=0.01
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_fcs_exposures_give_their_asymptote_and_the_sign_of_tau12(sign):
    true = PIXEL_8 * np.where(np.arange(12) == 5, sign, 1)
    time = np.arange(5, 32, 0.5)
    values = paper([0.3], time, 3.0, true).T + np.random.default_rng(0).normal(0, 0.003, (len(time), 200))
    level, error, _ = exposures.asymptotes(np.tile(true, (200, 1)), time, values)
    assert np.sqrt(np.mean(((level - 0.3) / error) ** 2)) == approx(0.8, abs=0.4)
    preference = exposures.sign_preference(np.tile(PIXEL_8, (9, 1)), time, values[:, :9])
    assert exposures.favoured_sign(preference) == sign
    assert exposures.favoured_sign(np.array([90.0, 1, -2, 0])) is None


def test_the_clock_follows_a_lasting_slip_but_not_a_short_one():
    index = np.arange(4000)
    late = np.where(index >= 2000, 37, 0) + np.where((index > 500) & (index < 700), 16, 0)
    step = (index - late) // 16 % 13 + 1
    clock = sweeps.find_clock(index[:1900] / 32, step[:1900])
    delay, skipped = sweeps.slips(clock, index / 32, step, 1 / 32)
    followed = (clock.plateau(index / 32 + delay, 1 / 32) + skipped) % 13 + 1
    assert (followed == step)[2020:].all()
    assert (followed == index // 16 % 13 + 1)[:2000].all()


def test_the_choppers_rhythm_is_found_among_wrong_steps_and_gaps():
    index = np.delete(np.arange(40, 2000), np.s_[300:420])
    step = index // 16 % 13 + 1
    recorded = np.where((index // 16 == 50) | (index == 1203), 2, step)
    clock = sweeps.find_clock(index / 32, recorded)
    assert clock == approx((0, 0.5, 13))
    assert (clock.plateau(index / 32, 1 / 32) % 13 + 1).tolist() == step.tolist()


@pytest.mark.parametrize(("step", "spacing"), [(69, 23), (92, 46), (61.33, 46 / 3)])
def test_the_natural_grid_has_the_coarsest_rows_that_fit(step, spacing):
    places = (7 + step * np.arange(6)[:, None] + [-46, 0, 46]).ravel() + np.tile([0.5, -0.5], 9)
    assert sweeps.fit_rows(places, 46.0) == approx((-39, spacing), abs=0.3)


def test_conditioning_removes_the_ramps_pattern_and_spikes_but_not_transients():
    line = swept(np.where(np.arange(2000) % 250 < 25, np.tile(SKY, 400), 0.3))
    pattern, rng = np.array([0, -0.5, -0.2, *[0] * 12, 0.1]), np.random.default_rng(0)
    signal = line.signal + pattern + rng.normal(0, 0.1, line.signal.shape)
    signal[0, 7, 3] += 30
    found = conditioning.ramp_pattern(signal, np.tile(np.arange(16), (2000, 1)), 3, 14)
    assert found[0] == approx(pattern, abs=0.015)
    spikes, noise = conditioning.spikes_and_noise(signal - found, 5.0)
    assert np.argwhere(spikes).tolist() == [[0, 7, 3]]
    assert np.median(noise) == approx(0.1, rel=0.05)


def test_weighted_differences_are_the_least_squares_slope_and_tails_follow_spikes():
    volts = np.random.default_rng(1).normal(size=9)
    signal = np.diff(volts)[None, None]
    assert conditioning.plateau_means(signal, conditioning.slope_weights(signal)).item() == approx(
        np.polyfit(range(9), volts, 1)[0]
    )
    excess = np.array([[9.0, 0, 9, 9, 0, 9, 9, 9, 9, 9, 9]])
    assert np.flatnonzero(conditioning.tails(np.isin(np.arange(11), [1, 6])[None], excess, 3.0, 2)).tolist() == [
        2,
        3,
        6,
        7,
        8,
    ]


RUNS = {
    "C100": ("P32", {"raster": (3, 5), "gaps": 5, "format": "parquet"}),
    "C200": ("P32", {"raster": (5, 5), "filters": "C_160", "point_seconds": 16, "size": 25}),
    "hook": ("P32", {"raster": (5, 5), "hook": 0.1, "parameter_error": 0.1, "tail": 3}),
}


@pytest.fixture(scope="module")
def maps(tmp_path_factory):
    folder = tmp_path_factory.mktemp("p32")
    archive, truth = simulated(folder, RUNS)
    tdts = dict(truth.select("run", "tdt").rows())
    assert archive.process(where=f"tdt = '{tdts['C100']}'", workers=1).failed == []
    shutil.copytree(archive.path, folder / "few")
    assert archive.process(workers=1).failed == []
    return archive, truth, tdts, folder


def test_outputs_are_those_of_the_steps_versions(maps, check_outputs):
    check_outputs(Archive(maps[3] / "few"), "p32")


def test_sources_come_back_where_the_uncorrected_maps_lose_much(maps):
    rows = against_truth(*maps[:2]).filter(pl.col("run") != "hook").sort("run")
    assert rows.filter(method="map")["ratio"].to_list() == approx([1, 1], abs=0.02)
    assert rows.filter(method="map")["miss"].max() < 2
    assert rows.filter(method="uncorrected")["ratio"].max() < 0.9
    figures = one(
        maps[0],
        "SELECT median(chi_square) a, bool_and(converged) b FROM p32_fits WHERE tdt = ? AND cal_set = 'sim'",
        [maps[2]["C100"]],
    )
    assert figures == {"a": approx(1, abs=0.2), "b": True}


def test_errors_of_cells_match_the_scatter_of_blank_sky(maps):
    query = """SELECT stddev(pull) FROM (
        SELECT (brightness - median(brightness) OVER (PARTITION BY y)) / brightness_err AS pull FROM pht_maps
        WHERE tdt = ? AND cal_set = 'sim' AND abs(y - (grid_height - 1) / 2) > 3 AND coverage > 5)"""
    assert one(maps[0], query, [maps[2]["C100"]]) == approx(1, abs=0.25)


def test_a_detector_that_departs_from_the_model_is_followed_or_self_calibrated(maps, cli):
    archive, truth, tdts, folder = maps
    where = ("-a", archive.path, "--where", f"tdt = '{tdts['hook']}'")
    assert variant(archive, folder, "held", "[p32_solution]\nadapt = false", where[-1]) == []
    cli("cal", "derive", "tuned", "p32_transients", "--recipe", "--set", "portions=1", *where)
    cli("process", "--cal", "tuned", "--workers", 1, *where)
    adapted, held, tuned = (
        against_truth(archive, truth, cal_set=name).filter(run="hook", method="map").row(0, named=True)
        for name in ("sim", "held", "tuned")
    )
    assert (adapted["ratio"], tuned["ratio"]) == approx((1, 1), abs=0.04)
    assert 0.08 < held["ratio"] - 1 < 2 * held["flux_err"] / held["flux_true"]
    query = "SELECT bool_and(chi_square < chi_square_before) FROM tuned.cal_p32_transients WHERE method = 'self'"
    assert one(archive, query)
    cli("cal", "derive", "slow", "p32_transients", "--recipe", "--set", "method=fcs", "--set", "pixels=5", *where)
    query = "SELECT pixel FROM slow.cal_p32_transients WHERE method = 'fcs' AND simulated"
    assert one(archive, f"{query} AND chi_square <= chi_square_before") == 5
    assert (
        "parameters are some of"
        in cli("cal", "derive", "x", "p32_transients", "--recipe", "--set", "parameters=tau3", *where, status=2).err
    )


def test_masked_peaks_leave_unsolved_cells(maps):
    archive, _, tdts, folder = maps
    toml = '[p32_solution]\nmask_after_peak = 3\nsolver = "stepwise"\nsegments = "pointings"\n'
    toml += '[p32_maps]\nflat_field = "median"\nc100_without = "1 3 4 6 7 9"'
    assert variant(archive, folder, "masked", toml, f"tdt = '{tdts['C100']}'") == []
    cells = archive.sql("FROM pht_maps WHERE cal_set = 'masked' AND unsolved").polars()
    assert len(cells) > 0
    assert (cells["brightness"].count(), cells["uncorrected"].count()) == (0, len(cells))


def test_wrong_chopper_steps_are_put_right(maps, tmp_path):
    _, truth, tdts, folder = maps
    table = pq.read_table(folder / "C100" / "raw" / f"phtv{tdts['C100']}.parquet")
    steps = table["chopper_step"].to_numpy().copy()
    steps[8000:8100] = steps[8000:8100] % 13 + 1
    pq.write_table(
        table.set_column(table.column_names.index("chopper_step"), "chopper_step", [steps]), tmp_path / "wrong.parquet"
    )
    archive = Archive(shutil.copytree(folder / "few", tmp_path / "archive"))
    archive.ingest(tmp_path / "wrong.parquet", replace=True)
    assert archive.process(where=f"tdt = '{tdts['C100']}'", workers=1).failed == []
    assert one(archive, "SELECT sum(n_rephased) FROM p32_plateaus") == 100
    assert against_truth(archive, truth)["flux"].to_list() == approx(
        against_truth(maps[0], truth).filter(run="C100")["flux"].to_list(), rel=1e-4
    )


def test_the_timeline_is_exported(maps, tmp_path):
    archive, _, tdts, _ = maps
    with fits.open(archive.export(tdts["C100"], "timeline", tmp_path / "timeline.fits", cal="sim")) as hdus:
        for name in ("timeline", "plateaus", "solution", "fits"):
            query = f"SELECT count(*) FROM p32_{name} WHERE tdt = ? AND cal_set = 'sim'"
            assert len(hdus[f"P32_{name}"].data) == one(archive, query, [tdts["C100"]])


def test_the_natural_grid_is_exported_and_drawn(maps, cli, tmp_path):
    archive, truth, tdts, _ = maps
    cli("export", tdts["C100"], "-a", archive.path, "-o", tmp_path / "map.fits")
    with fits.open(tmp_path / "map.fits") as hdus:
        assert [hdu.name for hdu in hdus[1:]] == [
            "BRIGHTNESS",
            "ERROR",
            "COVERAGE",
            "MASK",
            "UNCORRECTED",
            "UNCORRECTED_ERROR",
        ]
        wcs, excess = WCS(hdus[1].header), np.clip(np.nan_to_num(hdus[1].data) - 20, 0, None)
    assert [scale.to_value("arcsec") for scale in wcs.proj_plane_pixel_scales()] == approx([15, 23], abs=0.2)
    y, x = (np.average(axis, weights=excess) for axis in np.indices(excess.shape))
    assert [x, y] == approx(
        np.array(wcs.wcs_world2pix(*truth.filter(run="C100").select("ra", "dec").row(0), 0)), abs=0.1
    )
    corner = one(
        archive, "SELECT ra, dec FROM pht_maps WHERE tdt = ? AND cal_set = 'sim' AND x + y = 0", [tdts["C100"]]
    )
    assert np.array(wcs.wcs_world2pix(*corner.values(), 0)) == approx([0, 0], abs=1e-3)
    cli("plot", tdts["C100"], "-a", archive.path, "--view", "timeline", "-o", tmp_path / "plot.svg")
    assert "trial map" in (tmp_path / "plot.svg").read_text()
