"""The actual responsivity, from each plateau on a fine calibration source (section 5.3)."""

import numpy as np
import polars as pl

from isodb.algorithms.pht.fluxes import fcs_power
from isodb.algorithms.pht.plateaus import scaled, shifted
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.pipeline.pht.calibration import Calibration, pixel_index
from isodb.pipeline.pht.frames import Measurement, by_measurement, mark, stored
from isodb.pipeline.pht.settings import ResponsivitySettings
from isodb.schema.pht.instrument import ARRAYS, Correction
from isodb.schema.pht.tables import RESPONSIVITY

Level = list[tuple[Measurement, pl.DataFrame]]


def _straylight(rows: pl.DataFrame, measurement: Measurement, level: Level, factor: float) -> pl.DataFrame:
    """A share of the background's signal, which is the faintest sky measurement's with the same filter and aperture."""
    skies = [(other, own) for other, own in level if other.setup == measurement.setup and "sky" in own["beam"]]
    if not skies:
        raise InputError(f"`straylight` needs a sky measurement with the filter and aperture of {measurement}")
    levels = (
        own.filter(pl.col("beam") == "sky", pl.col("chopper_step").ne_missing(other.source_step))
        .group_by("pixel")
        .agg(pl.col("value").median())
        .sort("pixel")["value"]
        .to_numpy()
        for other, own in skies
    )
    stray = factor * np.fmin.reduce(list(levels))
    stray = stray[pixel_index(rows)]
    return mark(shifted(rows, -stray).with_columns(straylight=stray), Correction.STRAYLIGHT)


def _expected(rows: pl.DataFrame, cal: Calibration, measurement: Measurement, illumination: bool) -> pl.DataFrame:
    """`rows` see one emitter."""
    fcs = int(rows["beam"][0][-1])
    emitter = rows["emitter"][0]
    heating = rows["fcs_power"].to_numpy()
    if emitter is None or np.isnan(heating).any():
        raise InputError(f"{measurement} looks at FCS{fcs}, but lacks its emitter or its heating power")
    table = cal.rows("pht_fcs_power", measurement, fcs=fcs, emitter=int(emitter)).sort("heating")
    nodes = table["heating"].to_numpy()
    power = fcs_power(heating, nodes, table["power"].to_numpy())
    if np.isnan(power).any():
        raise InputError(
            f"{measurement} heats FCS{fcs} with {heating[np.isnan(power)][0]:.3g} mW, but calibration pht_fcs_power "
            f"covers {nodes[0]:.3g} to {nodes[-1]:.3g} mW"
        )
    error = np.interp(heating, nodes, (table["power_err"].fill_null(0) / table["power"]).to_numpy())
    if measurement.detector not in ARRAYS:
        power = power * cal.rows("pht_apertures", measurement)["area"][0]
    elif illumination:
        share, share_err = cal.factors("pht_illumination", measurement, "factor", fcs=fcs)
        power = power * share[pixel_index(rows)]
        error = np.hypot(error, share_err[pixel_index(rows)])
    capacitance = cal.rows("pht_capacitance", measurement)["capacitance"][0]
    return scaled(rows, capacitance / power, error).with_columns(power=power, aperture=measurement.aperture)


def derive(inputs: Inputs) -> Outputs:
    """From the plateaus of `pht_scp` on an FCS to `pht_responsivity`, in A/W."""
    cal = Calibration(inputs)
    settings = inputs.settings(ResponsivitySettings)
    parts = []
    level = list(by_measurement(inputs, "pht_scp", "signal"))
    for measurement, rows in level:
        rows = rows.filter(pl.col("beam").is_in(["fcs1", "fcs2"]))
        if rows.is_empty() or measurement.detector == "S" or not settings.enabled:
            continue
        if settings.straylight:
            rows = _straylight(rows, measurement, level, settings.straylight)
        found = [
            _expected(own, cal, measurement, settings.illumination) for own in rows.partition_by("beam", "emitter")
        ]
        # A detector that gives no signal on the FCS has no responsivity to divide by.
        positive = pl.when(pl.col("value") > 0).then(pl.col("value", "median"))
        parts.append(pl.concat(found).sort("plateau", "pixel").with_columns(positive).drop("valid"))
    return {RESPONSIVITY.name: stored(RESPONSIVITY, parts, "responsivity")}
