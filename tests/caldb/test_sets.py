"""Importing calibration, and choosing the version for an observation."""

import json

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from support.helpers import EARLY, LATE, SPECTRA, editing, files_of, load, one, scaled_response

from isodb import Archive, UsageError
from isodb.schema.lws.instrument import DETECTORS
from isodb.simulate.fits import write_product

DARKS = [float(f"{n}e-17") for n in range(1, 11)]


def dark_table(path, header="detector,dark,dark_err", row="{d},{v},1e-18"):
    path.write_text("\n".join([header, *(row.format(d=d, v=v) for d, v in zip(DETECTORS, DARKS, strict=True))]) + "\n")
    return path


def darks_of(archive, cal_set):
    rows = {row["detector"]: row["dark"] for row in archive.cal_show(cal_set, "lcdk").rows()}
    return [rows[name] for name in DETECTORS]


def test_archive_files_become_typed_tables(processed, files):
    def value(kind, column, where):
        return one(processed, f"SELECT {column} FROM cal_{kind} WHERE cal_set = 'sim' AND {where}")

    def header(kind):
        return fits.getheader(files / "cal" / f"{kind}.fits")

    assert value("lcga", "gain", "detector = 'LW2' AND level = 3") == header("lcga")["LCGADG63"]
    assert value("lcjf", "capacitance", "detector = 'SW5'") == header("lcjf")["LCJFJC4"]
    assert value("lcd1", "(after_positive, drop_ramp, flash_drop_ramp)::VARCHAR", "true") == "(2, false, true)"
    assert (
        value("lcir", "photocurrent", "detector = 'LW1' AND flash_type = 2 AND ramp = 1")
        == fits.getdata(files / "cal" / "lcir.fits")["LCIRPHC"][81, 5]
    )
    assert value("lcgr", "count(*)", "detector = 'SW1'") == 3501  # LSTARPOS to LENDPOS
    assert value("lcgw", "list(DISTINCT last_revolution ORDER BY last_revolution)", "simulated") == [345, 875]
    assert processed.cal_show("sim", "lcgr").units["response"] == "A cm2 W-1"


def test_published_values_are_cited_and_hold_nothing_unpublished(processed):
    rows = processed.cal_show("published").rows()
    of_lws = [row for row in rows if row["version_id"] and row["kind"][0] == "l"]
    assert all("Gry et al. 2003" in row["source"] for row in of_lws)
    assert {row["kind"] for row in rows if row["validity"] == "MISSING" and row["kind"][0] == "l"} == {
        "lcal",
        "lcvc",
        "lcga",
        "lcjf",
        "lcdb",
        "lcd1",
        "lcir",
        "lcgr",
    }


def test_lcfw_lcdk_and_reciprocal_lcgb(archive, files, tmp_path):
    folder = tmp_path / "cal"
    folder.mkdir()
    write_product(
        folder,
        "LCFW",
        {f"LCFWF{etalon}C{n}": n + offset for etalon, offset in (("S", 0.5), ("L", 10.5)) for n in range(4)},
    )
    write_product(folder, "LCDK", {}, {"ANYU": np.full((1, 10), 1e-18, "f4"), "ANY": np.array([DARKS], "f4")})
    with editing(files / "cal" / "lcgb.fits", folder / "lcgb.fits") as hdus:
        hdus[1].data["LCGBSBU"] /= hdus[1].data["LCGBSB"] ** 2
        hdus[1].data["LCGBSB"] **= -1
    assert archive.cal_import("new", folder).failed == []
    assert one(archive, "SELECT c2 FROM cal_lcfw WHERE cal_set = 'new' AND etalon = 'FPL'") == 12.5
    assert darks_of(archive, "new") == pytest.approx(DARKS, rel=1e-6, abs=0)
    widths = one(archive, "SELECT bandwidth, bandwidth_err FROM cal_lcgb WHERE cal_set = 'new' AND detector = 'LW1'")
    assert widths == pytest.approx({"bandwidth": 0.6, "bandwidth_err": 0.006})


def test_lcdk_of_unclear_layout_is_not_guessed(archive, tmp_path):
    path = write_product(tmp_path, "LCDK", {}, {name: np.array(DARKS, "f4") for name in ("ONE", "TWO")})
    assert "ONE, TWO" in archive.cal_import("new", path).failed[0].cause


@pytest.mark.parametrize("name", ["darks.ecsv", "darks.parquet", "darks.fits", "darks.csv", "darks.vot", "darks.tbl"])
def test_a_kind_from_any_plain_table(archive, tmp_path, name):
    table = Table({"Detector": [d.lower() for d in DETECTORS[::-1]], "dark": DARKS[::-1]})
    if name.endswith("parquet"):
        import pyarrow as pa
        import pyarrow.parquet as pq

        pq.write_table(pa.table({column: table[column].tolist() for column in table.colnames}), tmp_path / name)
    else:
        if not name.endswith("csv"):
            table["dark"] = table["dark"] * 1e15
            table["dark"].unit = "fA"
        table.write(tmp_path / name, format={"vot": "votable", "tbl": "ascii.ipac"}.get(name[6:]))
    assert archive.cal_import("new", tmp_path / name, base="sim").failed == []
    assert darks_of(archive, "new") == pytest.approx(DARKS, rel=1e-12, abs=0)


def test_an_exported_kind_comes_back_as_the_same_values(cli, archive, tmp_path):
    (tmp_path / "lcgw.csv").write_bytes(cli("cal", "show", "-a", archive.path, "sim", "lcgw", "--format", "csv").data)
    archive.cal_import("copy", tmp_path / "lcgw.csv", base="sim")
    assert archive.process("copy").computed == {}
    assert one(archive, "SELECT bool_and(simulated) FROM cal_lcgw WHERE cal_set = 'copy'")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text.replace("LW5", "LW4"), "2 rows for detector LW4"),
        (lambda text: text.replace("LW5", "LW6"), "line 11: detector 'LW6'"),
        (lambda text: text.rpartition("LW5")[0], "no row for detector LW5"),
        (lambda text: text.replace("1e-17", "4.96"), "line 2 breaks the rule"),
        (lambda text: text.replace("2e-17", "n/a"), "line 3: dark is empty"),
        (lambda text: text.replace("2e-17", "two"), "line 3: dark 'two' is not a number"),
        (lambda text: text.replace(",dark,", ",dark [V],"), "does not convert to A"),
        (lambda text: text.replace(",dark,", ",black,"), "no column 'dark'"),
    ],
)
def test_bad_table_is_refused_whole(archive, tmp_path, change, cause):
    path, before = dark_table(tmp_path / "lcdk.csv"), files_of(archive)
    path.write_text(change(path.read_text()))
    (failure,) = archive.cal_import("new", path).failed
    assert (failure.file, cause in failure.cause) == (str(path), True), failure
    assert files_of(archive) == before


def test_bad_archive_files_are_named(cli, tmp_path, own_files):
    cal = own_files / "cal"
    fits.delval(cal / "lcga.fits", "LCGADG37")
    (cal / "lcgr.fits").write_bytes((cal / "lcgr.fits").read_bytes()[:50_000])
    gain, response = cli("cal", "import", "-a", tmp_path / "a", "sim", own_files, status=1).errors
    assert "lcga.fits: has no keyword LCGADG37" in gain
    assert "lcgr.fits: truncated" in response


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[lws_grups]\ndark = 'fixed'", "not a step"),
        ("[lws_groups]\ndrak = 'fixed'", "no parameter 'drak'"),
        ("[lws_groups]\ndark = 'none'", "must be one of"),
        ("[lws_spd]\nfewest_readouts = 2", "at least 6"),
        ("[lws_spd]\nshot_noise = 'no'", "true or false"),
        ("[lws_spd", "not valid TOML"),
    ],
)
def test_bad_parameters_are_refused(archive, tmp_path, text, cause):
    (tmp_path / "p.toml").write_text(text)
    assert cause in archive.cal_import("new", tmp_path / "p.toml").failed[0].cause


def test_overlapping_validity_is_refused(archive, files, tmp_path):
    other = scaled_response(files, tmp_path / "lcgr.fits", 2)
    assert "overlaps" in archive.cal_import("sim", other).failed[0].cause
    assert archive.cal_import("new", other, base="sim", revolutions=(1, 345)).failed == []
    assert "overlaps" in archive.cal_import("new", other, revolutions=(345, 875)).failed[0].cause
    assert archive.cal_import("new", other, revolutions=(346, 875)).failed == []
    before = files_of(archive)
    assert archive.cal_import("sim", files / "cal").added == []
    assert files_of(archive) == before


def chosen_versions(archive, cal_set):
    assert archive.process(cal_set).failed == []
    query = """SELECT p.tdt, parse_filename(source) AS file FROM provenance p JOIN provenance_inputs USING (result_id)
               WHERE cal_set = ? AND name = 'lcgr'"""
    return {row["tdt"]: row["file"] for row in archive.sql(query, [cal_set]).rows()}


def test_selection_by_time(archive, files, tmp_path):
    path = scaled_response(files, tmp_path / "late.fits", 2)
    fits.setval(path, "LVLSTART", value=fits.getval(files / "raw" / f"lger{LATE}.fits", "TREFUTK"))
    archive.cal_import("new", path, base="sim")
    assert chosen_versions(archive, "new") == {EARLY: "lcgr.fits", LATE: "late.fits"}


def test_selection_by_bias_level(tmp_path, own_files):
    with editing(own_files / "raw" / f"lger{EARLY}.fits") as hdus:
        hdus[0].header.update({f"LBIAS{name}": 2 for name in DETECTORS})
    archive = load(tmp_path / "a", own_files)
    for factor, name, levels in (
        (2, "low", [2] * 10),
        (3, "usual", [4, 4, 3, 3, 3, 3, 2, 3, 3, 2]),
        (4, "high", [5] * 10),
    ):
        with editing(scaled_response(own_files, tmp_path / f"{name}.fits", factor)) as hdus:
            hdus[0].header.update({f"LVLBIA{n}": level for n, level in enumerate(levels)})
        assert archive.cal_import("new", tmp_path / f"{name}.fits", base="sim").failed == []
    assert chosen_versions(archive, "new") == {EARLY: "low.fits", LATE: "usual.fits"}


def test_missing_calibration_stops_only_those_who_need_it(cli, tmp_path, own_files):
    response = (own_files / "cal" / "lcgr.fits").rename(tmp_path / "lcgr.fits")
    archive = load(tmp_path / "a", own_files)
    assert all("lcgr is missing: import the archive file LCGR" in failure.cause for failure in archive.process().failed)
    archive.cal_import("sim", response, revolutions=(346, None))
    run = cli("process", "-a", archive.path, "--json", status=1)
    (line,) = run.errors
    assert all(word in line for word in (EARLY, "LCGR", "revolution 200"))
    assert json.loads(run.out)["computed"] == dict.fromkeys(SPECTRA, 1)
    assert one(archive, "SELECT tdt, step FROM failures") == {"tdt": EARLY, "step": "lws_aar"}
    archive.cal_import("sim", response, revolutions=(None, 345))
    assert archive.process().computed == dict.fromkeys(SPECTRA, 1)
    assert len(archive.sql("FROM failures")) == 0


@pytest.fixture
def with_flight(tmp_path, own_files):
    for path in (own_files / "raw").glob(f"*{EARLY}*"):
        fits.setval(path, "ORIGIN", value="ESA")
    return load(tmp_path / "a", own_files)


def test_simulated_calibration_is_refused_for_flight_data(with_flight):
    (failure,) = with_flight.process().failed
    assert (failure.tdt, "refused for flight data" in failure.cause) == (EARLY, True)


class TestDerive:
    QUERY = "SELECT detector, avg(dark) AS dark FROM lws_flashes WHERE cal_set = 'sim' GROUP BY ALL"

    def test_a_query_becomes_a_version(self, cli, archive):
        cli("cal", "derive", "-a", archive.path, "mine", "LCDK", "--sql", self.QUERY)
        means = archive.sql("SELECT detector, dark FROM lws_flashes").polars().group_by("detector").mean()
        assert darks_of(archive, "mine") == pytest.approx(
            [dict(means.rows())[name] for name in DETECTORS], rel=1e-12, abs=0
        )
        assert archive.process("mine").computed == dict.fromkeys(["lws_groups", "lws_scans", *SPECTRA], 2)
        assert self.QUERY in str(archive.why(LATE, cal="mine"))
        assert one(archive, "SELECT simulated FROM cal_versions WHERE query IS NOT NULL") is True

    def test_it_is_simulated_only_if_simulated_rows_went_into_it(self, with_flight):
        query = "SELECT detector, dark * 2 AS dark FROM cal_lcdk WHERE cal_set = 'published'"
        with_flight.cal_derive("doubled", "lcdk", query)
        assert one(with_flight, "SELECT simulated FROM cal_versions WHERE query IS NOT NULL") is False

    @pytest.mark.parametrize("query", ["SELECT 'SW1' AS detector, 1e-17 AS dark", "SELEC", "CREATE TABLE t (a INT)"])
    def test_a_wrong_query_changes_nothing(self, archive, query):
        before = files_of(archive)
        with pytest.raises(UsageError):
            archive.cal_derive("mine", "lcdk", query)
        assert files_of(archive) == before


def test_list_default_and_drop(cli, archive, tmp_path):
    archive.cal_import("child", dark_table(tmp_path / "d.csv"), base="sim")
    listed = json.loads(cli("cal", "list", "-a", archive.path, "--format", "json").out)
    assert {row["cal_set"]: (row["base"], row["is_default"], row["observations"]) for row in listed} == {
        "published": (None, False, 0),
        "recommended": ("published", False, 0),
        "sim": ("published", True, 2),
        "child": ("sim", False, 0),
    }
    cli("cal", "default", "-a", archive.path, "child")
    assert "'child'" in cli("process", "-a", archive.path).err
    assert "'child'" in cli("cal", "drop", "-a", archive.path, "sim", status=2).err
    cli("cal", "drop", "-a", archive.path, "published", status=2)
    cli("cal", "import", "-a", archive.path, "published", tmp_path / "d.csv", status=2)
    cli("cal", "drop", "-a", archive.path, "child")
    assert (archive.cal_default(), one(archive, "SELECT list(DISTINCT cal_set) FROM lws_aar")) == ("sim", ["sim"])


def test_cal_diff_names_values_and_observations(cli, archive, files, tmp_path):
    with editing(files / "cal" / "lcgw.fits", tmp_path / "lcgw.fits") as hdus:
        hdus[1].data["LCGWADET"][1, 3] = 41
    (tmp_path / "p.toml").write_text("[lws_aar]\nnegative_sigmas = 5")
    archive.cal_import("angle", tmp_path / "lcgw.fits", base="sim")
    archive.cal_import("both", tmp_path / "p.toml", base="angle")
    found = [
        [row[name] for name in ("kind", "validity", "name", "row", "value_a", "value_b", "observations")]
        for row in archive.cal_diff("sim", "both").rows()
    ]
    assert found == [
        ["lcgw", "revolutions 346-875", "angle", "SW4", "40.75", "41.0", 1],
        ["parameter", "always", "lws_aar.negative_sigmas", "", "3.0", "5.0", 2],
    ]
    assert cli("cal", "diff", "-a", archive.path, "sim", "angle").out.endswith(f"Observations affected (1): {LATE}\n")
    assert len(archive.cal_diff("sim", "sim")) == 0
    assert "lcgr" in [row["kind"] for row in archive.cal_diff("published", "sim").rows()]


def test_calibration_can_come_before_data(tmp_path, files):
    archive = Archive(tmp_path)
    archive.cal_import("sim", files / "cal")
    assert (archive.process().computed, archive.status().observations) == ({}, [])
