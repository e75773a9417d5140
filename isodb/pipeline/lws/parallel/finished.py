"""ESA's finished fluxes of the parallel and serendipity modes: LPAA, LSAA and LPAD (tables 7.30 to 7.32)."""

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Floats, divide
from isodb.algorithms.statistics import middle
from isodb.engine.step import Inputs, Outputs, file_name
from isodb.errors import InputError
from isodb.files.units import brightness_factor, flux_factors
from isodb.pipeline.lws.columns import N_DETECTORS, floats, long, masked_ramps
from isodb.pipeline.lws.parallel import samples
from isodb.schema.columns import unit_of
from isodb.schema.lws.instrument import BRIGHTEST, FLUX_UNIT, ITK_PER_SECOND
from isodb.schema.lws.parallel import POINTINGS, SAMPLES
from isodb.schema.values import Columns

_MODES = {"raw_lpaa": 0, "raw_lsaa": 1}  # places in `samples.MODES`
_AVERAGED = "raw_lpad"


def _to_flux(inputs: Inputs, table: str, values: Floats) -> Floats:
    """What turns each detector's values in a file into W cm-2 um-1.

    Section 4.5.1 has all these files in MJy/sr, and the tables only LSAA. The two units differ by some 17 powers
    of ten, so the values' size tells which it is, and a unit that the file states has to agree with it.
    """
    file = file_name(table, inputs.tdt)
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    level = middle(sizes) if len(sizes) else np.nan
    per_flux = samples.brightness_per_flux(inputs)
    stated = unit_of(inputs.table(table, ["flux"]).schema.field("flux"))
    if not stated:
        return 1 / per_flux if level > BRIGHTEST else np.ones(N_DETECTORS)
    factor = brightness_factor(stated, None) / per_flux
    if np.isnan(factor).any():
        try:
            factor = flux_factors(stated, FLUX_UNIT, floats(inputs.calibration("lws_rest"), "wavelength"))
        except InputError as error:
            raise InputError(f"{file}: {error}") from error
    if level * factor.min() > BRIGHTEST or level * (factor * per_flux).max() < BRIGHTEST:
        raise InputError(f"{file} has fluxes of {level:.3g}, which cannot be in {stated}, as it says")
    return factor


def _of_samples(inputs: Inputs, tables: list[str]) -> Outputs:
    parts = {_MODES[table]: samples.read(inputs, table, samples.WIDTHS) for table in tables}
    for table, part in zip(tables, parts.values(), strict=True):
        part["flux"] = part["flux"] * _to_flux(inputs, table, part["flux"])
    records = samples.joined(parts)
    flux, noise, pointing = samples.cleaned(inputs, records)
    origins = ["esa"] * N_DETECTORS
    return samples.tables(inputs, records, pointing, (flux, noise, np.full(flux.shape, np.nan)), None, origins)


def _of_averages(inputs: Inputs, first_number: int) -> Columns:
    """LPAD as rows of `lws_pointings`. STDEV is read as the scatter of the samples, and not as the mean's error."""
    # Table 7.32 spells the time key otherwise than all other tables do.
    key = "gpstkey" if "gpstkey" in inputs.table(_AVERAGED).column_names else "gpsctkey"
    widths = {key if name == "gpsctkey" else name: width for name, width in samples.WIDTHS.items()}
    records = samples.joined({0: samples.read(inputs, _AVERAGED, widths | {"stdev": 10, "weight": 10})})
    factor = _to_flux(inputs, _AVERAGED, records["flux"])
    n = records["weight"].astype(np.int64)
    itk = records[key].astype(np.int64)
    # Which of the samples, a second apart, the time key belongs to is not published.
    reach = np.maximum(n.max(axis=1) - 1, 0) * ITK_PER_SECOND
    usable = samples.usable(inputs, records) & (n > 0) & ~masked_ramps(inputs, itk - reach, itk + reach)
    usable &= (samples.is_at_rest(records) & np.isfinite(records["ra"] + records["dec"]))[:, None]
    scatter = np.where(records["stdev"] > 0, records["stdev"], np.nan)
    fluxes = (records["flux"] * factor, divide(scatter * factor, np.sqrt(np.maximum(n, 0))), np.full(n.shape, np.nan))
    columns = long(
        samples.places(records) | {"pointing": first_number + np.arange(len(itk))},
        {
            **samples.flux_columns(*fluxes, samples.brightness_per_flux(inputs)),
            "wavelength": np.broadcast_to(floats(inputs.calibration("lws_rest"), "wavelength"), n.shape),
            "n_samples": n,
        },
    )
    return {name: values.take(np.flatnonzero(usable)) for name, values in columns.items()}


def convert(inputs: Inputs) -> Outputs:
    """Gives `lws_parallel` and `lws_pointings`. LPAD stands in for LPAA, whose samples are averaged if it is there."""
    tables = [table for table in _MODES if inputs.has(table)]
    if not tables and not inputs.has(_AVERAGED):
        files = " or ".join(file_name(table, inputs.tdt) for table in (*_MODES, _AVERAGED) if table in inputs.names)
        raise InputError(f"{files} has no records")
    if not tables:
        return {SAMPLES.name: {name: [] for name in SAMPLES.names}, POINTINGS.name: _of_averages(inputs, 0)}
    found = dict(_of_samples(inputs, tables))
    if inputs.has(_AVERAGED) and "raw_lpaa" not in tables:
        of_slews = pl.DataFrame(found[POINTINGS.name], nan_to_null=True)
        averages = pl.DataFrame(_of_averages(inputs, max(of_slews["pointing"], default=-1) + 1), nan_to_null=True)
        parts = [part.cast({"detector": pl.String}) for part in (of_slews, averages) if len(part)]
        found[POINTINGS.name] = pl.concat(parts or [averages], how="diagonal_relaxed")
    return found
