"""Files that this project's code did not make."""

import json
import shutil

import numpy as np
import polars as pl
import pytest
from astropy.io import fits
from support.helpers import against_truth, assert_recovered, editing, load, one

from isodb import Archive

TDT = "52301102"


def test_independent_observation_through_the_command_line(cli, tmp_path, reference_data):
    data = reference_data / "lws-l01"
    cli("ingest", "-a", tmp_path, data / "raw")
    cli("cal", "import", "-a", tmp_path, "sim", data / "cal")
    assert json.loads(cli("process", "-a", tmp_path, "--json").out)["computed"]["lws_aar"] == 1

    archive, truth = Archive(tmp_path), pl.read_parquet(data / "truth.parquet")
    points = against_truth(archive, truth)
    assert_recovered(points)
    # These ramps have read noise only, and none may be invented for them.
    for ratio in points.group_by("detector").agg((pl.col("flux_err") / pl.col("noise")).median())["flux_err"]:
        assert ratio == pytest.approx(1, abs=0.05)
    darks = archive.sql("SELECT detector, dark AS found, dark_err FROM lws_flashes").polars()
    darks = darks.join(truth.select("detector", "dark").unique(), on="detector")
    assert ((darks["found"] - darks["dark"]).abs() < 4 * darks["dark_err"]).all()


@pytest.mark.parametrize("change", ["gaps", "quarter-second", "olp8"])
def test_variations_of_the_independent_observation(tmp_path, reference_data, change):
    data = shutil.copytree(reference_data / "lws-l01", tmp_path / "files", copy_function=shutil.copyfile)
    truth = pl.read_parquet(data / "truth.parquet")
    for folder in ("raw", "cal"):
        (data / folder).chmod(0o755)
    if change == "olp8":
        (data / "cal" / "method.toml").write_text('[lws_flashes]\nmethod = "olp8"\n')
    elif change == "gaps":
        for code in ("lger", "lier"):
            with editing(data / "raw" / f"{code}{TDT}.fits") as hdus:
                hdus[1].data = hdus[1].data[(np.arange(len(hdus[1].data)) + 400) % 3011 >= 130]
    else:  # the first half of each ramp: 2.5 times fewer read-outs, and 3.7 times the noise
        with editing(data / "raw" / f"lger{TDT}.fits") as hdus:
            hdus[1].data = hdus[1].data[np.arange(len(hdus[1].data)) % 44 < 22]
        with editing(data / "raw" / f"lwhk{TDT}.fits") as hdus:
            hdus[1].data["LWHKFR17"][:, 84] = 22
        truth = truth.with_columns(pl.col("noise") * np.sqrt(38 * (38**2 - 1) / (16 * (16**2 - 1))))
    archive = load(tmp_path / "archive", data)
    assert archive.process().failed == []
    points = against_truth(archive, truth)
    if change == "quarter-second":  # a hit in the half that was cut away leaves a tail that nothing can flag
        recent = pl.col("glitch").cast(int).rolling_sum(3, min_samples=1).over("detector") > 0
        points = points.sort("itk").filter(~recent)
    assert_recovered(points)


def test_flight_file_gives_its_known_values(tmp_path, reference_data):
    path = reference_data / "real" / "sws_ngc6790.fits"
    archive = Archive(tmp_path)
    assert archive.ingest(path).ingested == [str(path)]
    found = one(archive, "SELECT * REPLACE (start_utc::VARCHAR AS start_utc) FROM observations")
    known = {"tdt": "13401107", "instrument": "SWS", "aot": "S01", "revolution": 134, "simulated": False}
    known |= {"start_utc": "1996-03-30 08:36:26", "target": "NGC 6790"}
    assert {name: found[name] for name in known} == known
    assert found["orbit_phase"] == pytest.approx(0.467, abs=5e-4)

    stored, records = archive.sql("FROM raw_swaa ORDER BY record").astropy(), fits.getdata(path)
    assert len(stored) == 1985
    assert stored["swaaflux"].unit == "Jy"
    for name in records.names:
        np.testing.assert_array_equal(stored[name.lower()], records[name])
    assert archive.process().failed == []
