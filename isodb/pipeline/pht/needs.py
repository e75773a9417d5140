"""Which calibration the steps will ask for, given what an observation's measurements were."""

from collections.abc import Iterator

from isodb.engine.settings import SetSettings
from isodb.engine.step import Inputs, Wanted
from isodb.pipeline.pht import readouts
from isodb.pipeline.pht.frames import Measurement
from isodb.pipeline.pht.settings import (
    AapSettings,
    PhotometrySettings,
    RampsSettings,
    ResponsivitySettings,
    ScpSettings,
    SpdSettings,
    SrdSettings,
)
from isodb.schema.pht.instrument import ARRAYS

_DARKS = {"orbit": "pht_dark", "simple": "pht_simple_dark"}


def _of_signals(measurement: Measurement, chosen: SetSettings) -> dict[str, object]:
    """Whether each kind is needed on the way from read-outs to the signals of plateaus."""
    ramps = chosen.of(RampsSettings)
    srd = chosen.of(SrdSettings)
    scp = chosen.of(ScpSettings)
    is_s = measurement.detector == "S"
    is_lit = measurement.purpose != "dark"
    is_usual = (measurement.reset_interval, measurement.data_reduction) == (0.25, 1)
    dark = srd.dark if srd.dark != "none" else scp.dark
    subtracting = [level for level in (scp, chosen.of(SpdSettings), chosen.of(AapSettings)) if level.background]
    restores = subtracting and subtracting[0].chopping_loss and measurement.source_step is not None
    return {
        "pht_linearity": ramps.linearity and not is_s,
        "pht_selection": ramps.leading_readouts < 0,
        "pht_reset": srd.reset_interval and not is_s and not is_usual,
        **{kind: dark == name for name, kind in _DARKS.items()},
        "pht_signal_linearity": scp.signal_linearity and not is_s and is_lit,
        "pht_pattern_ramps": measurement.is_pattern,
        "pht_pattern_loss": measurement.is_pattern and scp.chopping_loss,
        "pht_chopping_loss": restores and not measurement.is_pattern and not is_s,
        "pht_vignetting": scp.vignetting and not is_s and measurement.purpose in ("sky", "absolute"),
    }


def _of_flashes(measurement: Measurement, chosen: SetSettings) -> dict[str, object]:
    """Likewise for the responsivity from an FCS."""
    is_array = measurement.detector in ARRAYS
    return {
        "pht_fcs_power": True,
        "pht_capacitance": True,
        "pht_apertures": not is_array,
        "pht_illumination": is_array and chosen.of(ResponsivitySettings).illumination,
    }


def _of_spectra(measurement: Measurement, chosen: SetSettings) -> dict[str, object]:
    spd = chosen.of(SpdSettings)
    is_chopped = measurement.source_step is not None
    return {
        "pht_spectral_response": True,
        "pht_dynamic": spd.dynamic and measurement.chopper_mode == "staring" and not measurement.is_raster,
        "pht_chopped_response": spd.chopped_correction and is_chopped,
    }


def _of_fluxes(measurement: Measurement, flashes: list[Measurement], chosen: SetSettings) -> dict[str, object]:
    """Likewise from the signals of a measurement on the sky to its fluxes."""
    spd = chosen.of(SpdSettings)
    is_array = measurement.detector in ARRAYS
    filters = {flash.filter for flash in flashes if flash.detector == measurement.detector}
    is_default = spd.calibration == "default" or not filters
    return {
        "pht_responsivity": is_default,
        "pht_filter_flat": spd.filter_flat and (is_default or measurement.filter not in filters),
        "pht_capacitance": True,
        "pht_flux_conversion": True,
        "pht_solid_angle": True,
        "pht_psf": True,
        "pht_pixels": is_array and measurement.is_raster,
        "pht_apertures": not is_array,
        "pht_colour": chosen.of(PhotometrySettings).spectrum != "none",
    }


def foresee(inputs: Inputs, chosen: SetSettings) -> Iterator[Wanted]:
    """`inputs` are those of the step `pht_ramps`."""
    settings = inputs.settings(RampsSettings)
    measurements = [
        readouts.describe(data, settings.source_step, settings.chopped == "pattern") for data in readouts.read(inputs)
    ]
    is_linear = inputs.has("raw_phtv") and inputs.header("phtv").get("PR_LINE", False) not in (False, 0, "F")
    flashes = [own for own in measurements if own.purpose in ("fcs", "absolute") and own.detector != "S"]
    flashes = flashes if chosen.of(ResponsivitySettings).enabled else []
    for measurement in measurements:
        needs = [_of_signals(measurement, chosen) | ({"pht_linearity": False} if is_linear else {})]
        if measurement in flashes:
            needs.append(_of_flashes(measurement, chosen))
        if measurement.purpose in ("sky", "absolute"):
            is_s = measurement.detector == "S"
            needs.append(_of_spectra(measurement, chosen) if is_s else _of_fluxes(measurement, flashes, chosen))
        keys = {"detector": measurement.detector, "filter": measurement.filter, "aperture": measurement.aperture}
        yield from (Wanted(kind, keys) for own in needs for kind, is_needed in own.items() if is_needed)
