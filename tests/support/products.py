"""Simulated finished products of LWS and SWS, and the figures by which their reduction is judged."""

import json

import numpy as np
import polars as pl
from astropy.io import fits
from astropy.table import Table

from isodb import Archive
from isodb.simulate import simulate
from support.helpers import editing


def reduced(folder, aot, count=1, seed=0, **options):
    """An archive of nothing but the simulation's finished products, processed, and what was put in."""
    settings = options.pop("settings", {}) | ({"products": True} if aot.startswith("L") else {})
    simulate(folder / "files", aot, count, seed, settings=settings, **options)
    archive = Archive(folder / "archive")
    assert archive.ingest(folder / "files" / ("products" if aot.startswith("L") else "raw")).failed == []
    assert archive.process().failed == []
    return archive, json.loads((folder / "files" / "truth.json").read_text())


def line_figures(archive, truth):
    """Of the lines that were put in: the share detected, the mean ratio to the truth, and the rms of error units."""
    fluxes = truth.get("line_fluxes") or {tdt: own["line_fluxes"] for tdt, own in truth.items()}
    true = pl.DataFrame(
        [(tdt, round(float(at), 2), flux) for tdt, own in fluxes.items() for at, flux in own.items()],
        ["tdt", "at", "true"],
        orient="row",
    )
    found = archive.sql("SELECT tdt, rest_wavelength, flux, flux_err, detected FROM iso_lines").polars()
    found = found.with_columns(at=pl.Series([round(at, 2) for at in found["rest_wavelength"]], dtype=pl.Float64))
    both = found.join(true, on=["tdt", "at"])
    absent = found.join(true, on=["tdt", "at"], how="anti")
    weight = (both["true"] / both["flux_err"]) ** 2
    return {
        "n": len(both),
        "detected": both["detected"].sum() / max(len(both), 1),
        "ratio": (both["flux"] / both["true"] * weight).sum() / weight.sum(),
        "scatter": float(np.sqrt((((both["flux"] - both["true"]) / both["flux_err"]) ** 2).mean())),
        "absent": len(absent),
        "false": absent["detected"].sum(),
    }


def lws_point_figures(archive, folder):
    """Of the valid ramps: their error over the true noise. Of the averaged points: the rms of error units."""
    truth = pl.read_parquet(folder / "files" / "truth.parquet")
    ramps = archive.sql("FROM lws_aar WHERE valid AND nominal").polars().join(truth, on=["tdt", "itk", "detector"])
    means = ramps.group_by("tdt", "detector", "mechanism_step").agg(pl.col("wavelength", "flux_right").mean())
    points = archive.sql("FROM lws_averaged ORDER BY wavelength").polars()
    points = points.join_asof(
        means.sort("wavelength"), on="wavelength", by=["tdt", "detector"], strategy="nearest", check_sortedness=False
    )
    deviations = (points["flux"] - points["flux_right"]) / points["flux_err"]
    return {
        "error": (ramps["flux_err"] / ramps["noise"]).median(),
        "ratio": (points["flux"] / points["flux_right"]).median(),
        "scatter": deviations.std(),
    }


def sws_point_figures(archive, truth):
    """Of the averaged continuum: the median ratio to the truth, and the rms of error units."""
    ratios, deviations = [], []
    for tdt, own in truth.items():
        points = archive.sql("FROM iso_spectra WHERE tdt = ?", [tdt]).polars()
        at, flux, error = (points[name].to_numpy() for name in ("wavelength", "flux_jy", "flux_err_jy"))
        known = np.log([(float(wavelength), value) for wavelength, value in own["continuum"].items()])
        true = np.exp(np.interp(np.log(at), *known.T))
        is_clear = np.abs(at[:, None] / np.array(list(own["line_fluxes"]), float) - 1).min(axis=1) > 0.01
        ratios += list((flux / true)[is_clear])
        deviations += list(((flux - true) / error)[is_clear])
    return {"ratio": float(np.median(ratios)), "scatter": float(np.std(deviations))}


def iso_header(instrument, **keywords):
    return fits.Header({"TELESCOP": "ISO", "INSTRUME": instrument, "OBJECT": "MOCK", **keywords})


def stand_alone(path, instrument, tables, **keywords):
    """A file in the structure of ESA's stand-alone spectra, from pairs of wavelengths and fluxes."""
    unit = {"LWS": "W/cm^2/um", "SWS": "Jy"}[instrument]
    hdus = [
        fits.TableHDU.from_columns(
            [
                fits.Column("WAVE", "F8.4", "um", array=np.array(wavelength, float)),
                fits.Column("FLUX", "E11.3", unit, array=np.array(flux, float)),
                fits.Column("OTHER", "I2", array=np.ones(len(flux), int)),
            ]
        )
        for wavelength, flux in tables
    ]
    fits.HDUList([fits.PrimaryHDU(header=iso_header(instrument, **keywords)), *hdus]).writeto(path)
    return path


def as_isap_saves(path, copy, change=lambda columns: None):
    """An LSAN or SWAA under ISAP's names of columns, which `change` may edit."""
    endings = {"WAV": "WAVE", "WAVU": "WAVEU", "FLX": "FLUX", "FLXU": "STDEV", "STDV": "STDEV", "DETN": "DET"}
    endings |= {"STAT": "STATUS", "FILL": "SPARE"}
    records = fits.getdata(path)
    columns = {endings.get(name[4:], name[4:]): np.array(records[name]) for name in records.names}
    columns.setdefault("FLAG", np.zeros(len(records), "i4"))
    change(columns)
    fits.HDUList([fits.PrimaryHDU(header=fits.getheader(path)), fits.BinTableHDU(Table(columns))]).writeto(copy)
    return copy


def processed_alone(folder, *paths):
    archive = Archive(folder / "alone")
    assert archive.ingest(paths).failed == []
    assert archive.process().failed == []
    return archive


def add_spike(path):
    """Makes one ramp of LW2 in an LSAN three times too bright, and returns its time key."""
    with editing(path) as hdus:
        records = hdus[1].data
        is_sound = (records["LSANSTAT"] & 0x90F == 0) & (records["LSANDET"] == 6)
        row = np.argmin(np.where(is_sound, np.abs(records["LSANWAV"] - 115), np.inf))
        records["LSANFLX"][row] *= 3
        return int(records["LSANITK"][row])
