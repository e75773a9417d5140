"""Results that borrow columns from their inputs."""

import numpy as np
import pytest
from astropy.io import fits
from support.helpers import MASKED, assert_whole, contents, one

from isodb import StoreError

VIEWS = ("lws_aar", "lws_spectra")


def stored_bytes(archive, table):
    return sum(path.stat().st_size for path in archive.path.glob(f"tables/{table}-*"))


def test_copies_take_less_room_than_what_they_copy_and_show_the_files_values(finished, finished_files):
    assert stored_bytes(finished, "lws_aar") < 0.7 * stored_bytes(finished, "raw_lsan")
    assert stored_bytes(finished, "lws_spectra") < 0.4 * stored_bytes(finished, "lws_averaged")
    file = fits.getdata(finished_files / "products" / f"lsan{MASKED}.fits")
    file = file[np.lexsort([file["LSANDET"], file["LSANITK"]])]
    found = finished.sql(f"FROM lws_aar WHERE tdt = '{MASKED}' ORDER BY itk, detector_order(detector)").polars()
    valid = found["valid"].to_numpy()
    assert 0.5 < valid.mean() < 1
    assert (found["wavelength"].to_numpy() == file["LSANWAV"]).all()
    assert (found["flux"].to_numpy()[valid] == file["LSANFLX"][valid]).all()
    assert found["flux"].null_count() == (~valid).sum()
    in_jansky = "SELECT max(abs(flux_jy / (flux * 1e30 * wavelength ** 2 / 2.99792458e14) - 1)) FROM lws_spectra"
    assert one(finished, in_jansky) < 2e-7


def test_they_outlast_compacting_and_feed_later_steps(finished, tmp_path):
    before = contents(finished, VIEWS)
    (tmp_path / "other.toml").write_text("[lws_average]\nclip_sigmas = 3.0\n[lws_extended]\napply = true\n")
    finished.cal_import("other", tmp_path / "other.toml")
    assert "lws_aar" not in finished.process("other").computed
    same = "SELECT count(*) FROM {} JOIN other.lws_spectra USING (tdt, detector, wavelength)"
    assert one(finished, same.format("other.lws_extended")) == one(finished, "SELECT count(*) FROM other.lws_spectra")
    finished.cal_drop("other")
    finished.gc()
    finished.compact()
    assert contents(finished, VIEWS) == before
    assert_whole(finished)


@pytest.mark.parametrize(("lender", "view"), [("raw_lsan", "lws_aar"), ("lws_averaged", "lws_spectra")])
def test_a_lost_lender_is_noticed_and_takes_its_borrowers_along(finished, finished_files, lender, view):
    before = contents(finished, VIEWS)
    next(finished.path.glob(f"tables/{lender}-*")).unlink()
    with pytest.raises(StoreError, match="verify"):
        finished.sql(f"FROM {view}")
    finished.verify(repair=True)
    assert finished.sql(f"FROM provenance WHERE table_name = '{view}'").rows() == []
    finished.ingest(finished_files / "products")
    finished.process()
    assert contents(finished, VIEWS) == before
    assert_whole(finished)
