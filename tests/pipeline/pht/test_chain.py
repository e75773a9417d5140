"""Simulated ISOPHOT observations, from their files to fluxes, maps, spectra and studies."""

import json
import shutil

import numpy as np
import polars as pl
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from pytest import approx
from support.helpers import one
from support.pht import against_truth, simulated, variant

from isodb import Archive
from isodb.schema.pht.instrument import Correction, Status
from isodb.simulate.pht.instrument import detector

pytestmark = pytest.mark.xdist_group("pht")

BRIGHT = {"flux": 6}
RUNS = {
    "staring": ("P22", BRIGHT | {"format": "parquet", "count": 4}),
    "filters": ("P03", BRIGHT | {"filters": "P_60,P_100", "format": "archive"}),
    "rectangular": ("P22", BRIGHT | {"mode": "chopped", "seconds": 128}),
    "triangular": ("P03", BRIGHT | {"mode": "chopped", "chopping": "triangular"}),
    "raster": ("P22", BRIGHT | {"mode": "raster", "format": "archive"}),
    "uneven": ("P22", {"flux": 1, "raster": (7, 7), "background": 60, "flat_error": 0.05}),
    "polarimetry": ("P50", BRIGHT),
    "sparse": ("P37", BRIGHT),
    "spectrum": ("P40", BRIGHT),
    "chopped_spectrum": ("P40", BRIGHT | {"mode": "chopped"}),
}


@pytest.fixture(scope="module")
def mission(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pht")
    archive, truth = simulated(folder, RUNS)
    tdts = dict(truth.group_by("run").agg(pl.col("tdt").first()).rows())
    few = tuple(tdts[name] for name in ("filters", "triangular", "raster", "chopped_spectrum"))
    assert archive.process(where=f"tdt IN {few}", workers=1).failed == []
    shutil.copytree(archive.path, folder / "few")
    assert archive.process(workers=1).failed == []
    return archive, truth, tdts, folder


def test_outputs_are_those_of_the_steps_versions(mission, check_outputs):
    check_outputs(Archive(mission[3] / "few"), "pht")


def test_fluxes_and_positions_come_back(mission):
    rows = against_truth(*mission[:2]).filter(pl.col("run").is_in(list(RUNS)[:5]))
    assert len(rows) == 9
    assert rows["ratio"].to_list() == approx([1] * 9, abs=0.03)
    assert rows["miss"].max() < 4.35
    assert rows.select("valid", "subtracted", "calibration").unique().rows() == [(True, True, "interpolated")]
    assert rows.filter(run="raster")["background"].item() == approx(10, rel=0.03)


def test_errors_match_the_scatter_of_blank_sky(mission):
    """A raster's plateaus share the responsivity's error, so each pixel's own mean is taken out."""
    archive, _, tdts, _ = mission
    query = """SELECT stddev(pull) FROM (
        SELECT (brightness - avg(brightness) OVER (PARTITION BY pixel)) / brightness_err AS pull
        FROM pht_aap a JOIN observations o USING (tdt)
        WHERE tdt = ? AND cal_set = 'sim' AND separation(a.ra, a."dec", o.ra, o."dec") > 75)"""
    assert one(archive, query, [tdts["uneven"]]) == approx(1, abs=0.25)


def test_spectra_and_their_lines_come_back(mission):
    archive, truth, _, folder = mission
    points = against_truth(archive, truth, "pht_spectra")
    assert points.group_by("calibration").len().sort("calibration").rows() == [("chopped", 128), ("dynamic", 128)]
    assert ((points["ratio"] - 1).abs() < 0.03).mean() > 0.98  # a chopped pixel's own noise is 0.7%
    assert points.group_by("tdt").agg(pl.col("ratio").median())["ratio"].to_list() == approx([1, 1], abs=0.015)
    true = json.loads((folder / "spectrum" / "truth.json").read_text())["line_flux_per_jansky"]
    for lines in archive.sql("FROM pht_lines WHERE cal_set = 'sim' ORDER BY wavelength").polars().partition_by("tdt"):
        assert lines["wavelength"].to_list() == approx(list(map(float, true)), abs=0.002)
        assert (lines["flux"] / 6 / np.array(list(true.values()))).to_list() == approx([1] * 5, abs=0.03)


def test_the_listed_lines_of_a_spectrum_have_names_and_the_others_limits(mission):
    true = json.loads((mission[3] / "spectrum" / "truth.json").read_text())["line_flux_per_jansky"]
    query = "FROM iso_lines WHERE cal_set = 'sim' AND species NOTNULL ORDER BY rest_wavelength"
    spectra = mission[0].sql(query).polars().partition_by("tdt")
    assert len(spectra) == 2
    for lines in spectra:
        found = lines.filter("detected")
        names = ("PAH 3.3", "H I 5-4", "[Ar II]", "[Ar III]", "[S IV]")
        assert [name in species for name, species in zip(names, found["species"], strict=True)] == [True] * 5
        assert (found["flux"] * 1e4 / 6 / np.array(list(true.values()))).to_list() == approx([1] * 5, abs=0.03)
        assert lines["upper_limit"].count() == len(lines) - 5 > 30


@pytest.mark.xfail(strict=True, reason="one chopped pixel of 256 is 3.2% off; see docs/accuracy.md")
def test_every_pixel_of_a_spectrum_is_within_the_limit(mission):
    assert (against_truth(*mission[:2], "pht_spectra")["ratio"] - 1).abs().max() < 0.03


def test_polarisation_comes_back(mission):
    row = one(mission[0], "FROM pht_polarimetry WHERE cal_set = 'sim' AND subtracted")
    assert (row["stokes_i"], row["degree"]) == (approx(1.5, rel=0.02), approx(0.1, abs=3 * row["degree_err"]))
    assert row["angle"] == approx(30, abs=3 * row["angle_err"])
    assert row["degree_err"] < 0.01


def test_a_sparse_map_joins_observations_and_lends_them_its_fcs_measurements(mission):
    archive, _, tdts, _ = mission
    query = (
        "SELECT list(calibration) FROM pht_photometry JOIN observations USING (tdt) WHERE aot > 'P36' AND aot < 'P40'"
    )
    assert one(archive, query) == ["interpolated"] * 3
    cells = archive.sql("FROM pht_maps WHERE tdt = ? AND coverage > 0", [tdts["sparse"]]).polars()
    assert (cells["grid_width"][0] * cells["grid_cell"][0]) == approx(4 * 46 + 43.5, abs=15)


@pytest.mark.parametrize("method", ["central", "median", "partial", "quartile"])
def test_flat_fields_come_back(mission, method):
    archive, _, tdts, folder = mission
    toml = f'[pht_aap]\nflat_field = "{method}"\nflat_end = 900'
    assert variant(archive, folder, method, toml, f"tdt = '{tdts['uneven']}'") == []
    found = one(
        archive,
        "SELECT list(f ORDER BY pixel) FROM (SELECT pixel, avg(flat) f FROM pht_aap WHERE cal_set = ? GROUP BY 1)",
        [method],
    )
    true = json.loads((folder / "uneven" / "truth.json").read_text())["sky_flat"]["C100"]
    assert np.std(true) > 0.03
    assert np.sqrt(np.mean((np.multiply(found, true) - 1) ** 2)) < 0.01


@pytest.mark.parametrize(
    ("run", "toml", "check"),
    [
        ("raster", '[pht_aap]\npointing = "design"\n[pht_maps]\nnorth_up = true\nc100_without = "3"', Correction.DARK),
        ("triangular", '[pht_ramps]\nchopped = "ramps"\ndeglitch = "both"\nsubdivide = 6', Correction.RAMP_DEGLITCH),
        (
            "rectangular",
            '[pht_ramps]\nchopped = "ramps"\n[pht_scp]\nbackground = false\n[pht_aap]\nbackground = true',
            Correction.CHOPPING_LOSS,
        ),
        (
            "filters",
            '[pht_scp]\ndrift_model = "two_exponentials"\n[pht_spd]\ncalibration = "average"',
            Correction.DRIFT_MODEL,
        ),
        (
            "staring",
            '[pht_spd]\ncalibration = "default"\n[pht_photometry]\nc100_without = "1 2 3 4 6 7 8 9"',
            Correction.FILTER_FLAT,
        ),
    ],
)
def test_other_routes_give_the_same_flux(mission, run, toml, check):
    archive, truth, tdts, folder = mission
    assert variant(archive, folder, f"other-{run}", toml, f"tdt = '{tdts[run]}'") == []
    rows = against_truth(archive, truth, cal_set=f"other-{run}")
    assert (rows["ratio"] - 1).abs().max() < 0.03
    assert rows["miss"].max() < 4.35
    assert rows["corrections"].bitwise_or() & check
    changes = archive.diff("sim", f"other-{run}", where=f"tdt = '{tdts[run]}'").polars()
    query = "FROM pht_photometry WHERE cal_set = ? AND valid"
    before, after = (archive.sql(query, [name]).polars() for name in ("sim", f"other-{run}"))
    ratios = before.join(after, on=["tdt", "measurement"], nulls_equal=True).group_by("filter")
    expected = ratios.agg((pl.col("flux_right") / pl.col("flux")).median()).sort("filter")
    assert changes["median_ratio"].to_list() == pytest.approx(expected["flux_right"].to_list())


def test_the_pointing_can_come_from_irph(mission):
    archive, truth, tdts, folder = mission
    items = ("raster_point,SIMPLACE,1", "raster_line,SIMPLACE,2", "ra,SIMRA,", "dec,SIMDEC,", "roll,SIMROLL,")
    layout = "product,item,field,element\nIIPH,ra,XRA,\n" + "\n".join(f"IRPH,{item}" for item in items)
    assert variant(archive, folder, "irph", where=f"tdt = '{tdts['raster']}'", pht_layout=layout) == []
    query = "SELECT count(DISTINCT pointing_ra) FROM pht_readouts WHERE cal_set = 'irph' AND beam = 'sky'"
    assert one(archive, query) == 49
    assert against_truth(archive, truth, cal_set="irph")["miss"].item() < 1


def test_a_masked_pixel_is_replaced_and_a_masked_centre_gives_no_flux(mission):
    archive, truth, tdts, folder = mission
    for pixel, expected in ((1, (True, Status.REPLACED)), (5, (False, Status.NO_SIGNAL))):
        masks = f"tdt,detector,reason\n{tdts['staring']},C100-{pixel},noisy"
        assert variant(archive, folder, f"mask{pixel}", where=f"tdt = '{tdts['staring']}'", masks=masks) == []
        row = against_truth(archive, truth, cal_set=f"mask{pixel}").row(0, named=True)
        assert (row["valid"], row["status"] & ~Status.DRIFTING) == expected
        assert row["ratio"] == (approx(1, abs=0.03) if row["valid"] else None)


def test_the_studies_take_in_isophot(mission, tmp_path):
    archive, _, _, folder = mission
    darks = archive.study("dark_trend", cal="sim").polars().filter(pl.col("detector").str.starts_with("C100"))
    assert darks.select("detector", "unit").rows() == [(f"C100-{n}", "V/s") for n in range(1, 10)]
    assert (darks["dark"] / detector("C100").dark).to_list() == approx([1.1] * 9, abs=0.25)
    true = json.loads((folder / "staring" / "truth.json").read_text())
    drifts = archive.study("illuminator_drift", cal="sim").polars().filter(n=8)
    assert drifts["slope_per_hour"].mean() == approx(true["response_slope_per_hour"] / 1.1, rel=0.2)
    for name in ("staring", "raster", "filters"):
        archive.ingest_catalog(name, folder / name / "iras.csv")
    matches = archive.study("iras_comparison", cal="sim").polars()
    assert matches.group_by("filter", "band").len().sort("filter").rows() == [
        ("C_100", "IRAS100", 5),
        ("P_100", "IRAS100", 1),
        ("P_60", "IRAS60", 1),
    ]
    assert matches["ratio"].mean() == approx(true["iso_over_iras"], rel=0.04)
    for name in ("dark_trend", "illuminator_drift", "iras_comparison"):
        archive.study(name, cal="sim", plot=tmp_path / f"{name}.svg")


def test_maps_and_tables_are_exported(mission, cli, tmp_path):
    archive, truth, tdts, _ = mission
    cli("export", tdts["raster"], "-a", archive.path, "-o", tmp_path / "map.fits")
    with fits.open(tmp_path / "map.fits") as hdus:
        assert [(hdu.name, hdu.header["ORIGIN"]) for hdu in hdus[1:]] == [
            (name, "SIMULATED") for name in ("BRIGHTNESS", "ERROR", "COVERAGE")
        ]
        excess = np.clip(np.nan_to_num(hdus[1].data) - 15, 0, None)
        y, x = (np.average(axis, weights=excess) for axis in np.indices(excess.shape))
        true = WCS(hdus[1].header).wcs_world2pix(*truth.filter(run="raster").select("ra", "dec").row(0), 0)
        assert (x, y) == approx(np.array(true), abs=0.3)  # cells of a third of a pixel
    cli("export", tdts["spectrum"], "-a", archive.path, "-o", tmp_path / "spectrum.fits", "--set", "measurement=2")
    assert [len(fits.getdata(tmp_path / "spectrum.fits", name)) for name in ("SPECTRUM", "LINES")] == [128, 5]
    image, spectrum = archive.image(tdts["raster"]), archive.spectrum(tdts["spectrum"], settings={"measurement": 2})
    assert np.array_equal(image.data, fits.getdata(tmp_path / "map.fits"), equal_nan=True)
    assert np.array_equal(image.uncertainty.array, fits.getdata(tmp_path / "map.fits", "ERROR"), equal_nan=True)
    assert (image.unit, image.wcs.has_celestial, image.meta["ORIGIN"]) == ("MJy/sr", True, "SIMULATED")
    assert (spectrum.flux.unit, len(spectrum.flux)) == ("Jy", len(fits.getdata(tmp_path / "spectrum.fits")))
    cli("export", tdts["polarimetry"], "photometry", "-a", archive.path, "-o", tmp_path / "table.fits")
    assert fits.getdata(tmp_path / "table.fits", "POLARIMETRY")["DEGREE"].max() == approx(0.1, abs=0.02)
    assert "of filter C_60" in cli("export", tdts["raster"], "-a", archive.path, "--set", "filter=C_60", status=2).err


@pytest.mark.parametrize(
    ("run", "view", "label"),
    [
        ("raster", "map", "C_100, coverage"),
        ("spectrum", "spectrum", "3.29"),
        ("filters", "photometry", "P_100"),
        ("filters", "erd", "Read-out (V)"),
        ("filters", "srd", "before the stable part"),
        ("triangular", "spd", "difference"),
    ],
)
def test_plots(mission, cli, tmp_path, run, view, label):
    cli("plot", mission[2][run], "-a", mission[0].path, "--view", view, "-o", tmp_path / "plot.svg")
    assert label in (tmp_path / "plot.svg").read_text()


@pytest.mark.parametrize("setting", ["filters=P_60", "mode=apertures", "readouts=5", "seconds=1e9"])
def test_the_simulator_refuses_what_it_cannot_do(cli, tmp_path, setting):
    assert cli("simulate", tmp_path, "--aot", "P22", "--set", setting, status=2).errors
    assert list(tmp_path.iterdir()) == []
