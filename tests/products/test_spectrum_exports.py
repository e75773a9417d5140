"""Exported spectra as specutils reads them."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.time import Time
from specutils import Spectrum
from support.helpers import LATE, one
from support.pht import simulated
from support.products import processed_alone

from isodb import UsageError


def test_an_lws_spectrum_has_its_date_position_and_frame(archive, tmp_path):
    header = Spectrum.read(archive.export(LATE, "spectrum", tmp_path / "a.fits")).meta["header"]
    seen = one(archive, f"SELECT start_utc, ra, dec FROM observations WHERE tdt = '{LATE}'")
    assert Time(header["DATE-OBS"]).datetime == seen["start_utc"]
    assert header["MJD-OBS"] == pytest.approx(Time(seen["start_utc"]).mjd, abs=1e-6)
    assert (header["RA"], header["DEC"], header["SPECSYS"]) == (seen["ra"], seen["dec"], "HELIOCEN")
    (tmp_path / "off.toml").write_text("[lws_aar]\nvelocity_correction = false\n")
    archive.cal_import("off", tmp_path / "off.toml", base="sim")
    archive.process("off", where=f"tdt = '{LATE}'")
    assert fits.getval(archive.export(LATE, "spectrum", tmp_path / "b.fits", cal="off"), "SPECSYS") == "TOPOCENT"


def test_flight_spectra_of_sws_and_isocam(cli, reference_data, tmp_path):
    archive = processed_alone(
        tmp_path, *(reference_data / "real" / name for name in ("sws_ngc6790.fits", "cvf76100601.fits"))
    )
    for number, words in enumerate((["13401107"], ["--target", "NGC 6790"])):
        cli("export", "-a", archive.path, *words, "-o", tmp_path / f"{number}.fits")
        header = Spectrum.read(tmp_path / f"{number}.fits").meta["header"]
        assert (header["DATE-OBS"], header["SPECSYS"]) == ("1996-03-30T08:36:26", "HELIOCEN")
        assert header["RA"] == fits.getval(reference_data / "real" / "sws_ngc6790.fits", "ATTRA")
    cube = Spectrum.read(archive.export("76100601", "spectrum", tmp_path / "cam.fits"))
    assert cube.spectral_axis[[0, -1]].value == pytest.approx([4.956, 17.07])
    assert (cube.flux.unit, cube.meta["header"]["SPECSYS"]) == ("mJy", "TOPOCENT")


def test_each_measurement_of_a_p40_is_a_spectrum_with_its_flags(tmp_path):
    archive, _ = simulated(tmp_path, {"two": ("P40", {"seconds": 32, "raster": (2, 1)})})
    tdt = one(archive, "SELECT tdt FROM observations")
    assert archive.process().failed == []
    path = archive.export(tdt, "spectrum", tmp_path / "s.fits")
    parts = archive.sql("FROM pht_spectra ORDER BY raster_point, wavelength").polars().partition_by("raster_point")
    assert len(parts) == 2
    for number, rows in enumerate(parts, 1):
        spectrum = Spectrum.read(path, hdu=number)
        assert np.array_equal(spectrum.flux.value, rows["flux"].to_numpy(), equal_nan=True)
        assert spectrum.mask.tolist() == (rows["problems"].is_not_null() | ~rows["valid"]).to_list()
    assert fits.getval(path, "RA", 1) != fits.getval(path, "RA", 2)
    with pytest.raises(UsageError, match="several spectra"):
        archive.spectrum(tdt)
