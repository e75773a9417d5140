"""The steps of the ISOPHOT chain. Sections are those of the PIA User Manual, version 9.0."""

from typing import Any

from isodb.pipeline.pht import settings
from isodb.pipeline.step import Observation, Parameters, Step, linked

PRODUCTS = ("pper", "p1er", "p2er", "p2es", "pser")
HEADERS = ("phtv", "irph", *PRODUCTS, "iiph")  # in the order in which their keywords count
_RAW = tuple(f"raw_{code}" for code in PRODUCTS)
_KEYWORDS = tuple(f"headers_{code}" for code in HEADERS)
_P32_INPUTS = ("pht_measurements", "pht_srd", "pht_scp", "pht_responsivity", "p32_plateaus")
_P32_KINDS = "p32_transients vignetting signal_linearity responsivity filter_flat wheels"
_PHASE = ("orbit_phase", "start_utc", "itk_zero_utc")


def _from_archive(observation: Observation, tables: frozenset[str], parameters: Parameters) -> bool:
    return "raw_phtv" not in tables and not tables.isdisjoint(_RAW)


def _has_readouts(observation: Observation, tables: frozenset[str], parameters: Parameters) -> bool:
    return not tables.isdisjoint(("raw_phtv", "pht_readouts"))


def _is_p32(observation: Observation, tables: frozenset[str], parameters: Parameters) -> bool:
    return "pht_responsivity" in tables and observation["aot"] == "P32" and bool(parameters["p32_timeline"]["enabled"])


def _is_not_p32(observation: Observation, tables: frozenset[str], parameters: Parameters) -> bool:
    return "pht_responsivity" in tables and not _is_p32(observation, tables, parameters)


def _step(name: str, function: str, inputs: tuple[str, ...], *outputs: str, kinds: str = "", **details: Any) -> Step:
    """Which `kinds` are needed depends on the detector and the mode. A step applies once its inputs are there."""

    def has_inputs(observation: Observation, tables: frozenset[str], parameters: Parameters) -> bool:
        return tables.issuperset(inputs)

    asked = tuple(kind if kind.startswith("p32_") else f"pht_{kind}" for kind in kinds.split())
    usual: dict[str, Any] = {"version": 1, "applies": has_inputs, "calibrations_if_asked": asked}
    details = usual | details
    return Step(name, instrument="PHT", function=f"{__name__}.{function}", inputs=inputs, outputs=outputs, **details)


STEPS = (
    _step(
        "pht_records",
        "records:decode",
        ("|".join(_RAW),),
        "pht_records",
        kinds="layout thermometers",
        optional_inputs=("raw_psta",),
        applies=_from_archive,
    ),
    _step(
        "pht_readouts",
        "decoding:to_volts",
        ("pht_records", "|".join(_RAW), "raw_psta"),
        "pht_readouts",
        kinds="layout codes volts chopper wheels",
        optional_inputs=("raw_iiph", "raw_irph", *_KEYWORDS),
        applies=_from_archive,
    ),
    _step(
        "pht_ramps",
        "ramps:derive",
        ("raw_phtv|pht_readouts",),
        *("pht_measurements", "pht_ramps"),
        kinds="linearity selection",
        calibrations=("masks",),
        optional_inputs=("headers_phtv",),
        parameters=settings.RAMPS,
        applies=_has_readouts,
    ),
    _step(
        "pht_srd",
        "srd:correct",
        ("pht_measurements", "pht_ramps"),
        *("pht_srd", "pht_stability"),
        kinds="reset dark simple_dark signal_linearity wheels",
        facts=_PHASE,
        parameters=settings.SRD,
    ),
    _step(
        "pht_scp",
        "scp:average",
        ("pht_measurements", "pht_srd"),
        *("pht_scp", "pht_drifts", "pht_differences"),
        kinds="dark simple_dark signal_linearity vignetting chopping_loss pattern_ramps pattern_loss wheels",
        parameters=settings.SCP,
    ),
    _step(
        "pht_responsivity",
        "responsivity:derive",
        ("pht_measurements", "pht_scp"),
        "pht_responsivity",
        kinds="capacitance fcs_power illumination apertures wheels",
        parameters=settings.RESPONSIVITY,
    ),
    _step(
        "pht_spd",
        "spd:calibrate",
        ("pht_measurements", "pht_srd", "pht_scp", "pht_responsivity"),
        "pht_spd",
        kinds="capacitance responsivity filter_flat solid_angle chopping_loss wheels "
        "spectral_response dynamic chopped_response",
        calibrations=("pht_links",),
        others=linked("pht_links", "pht_measurements", "pht_scp", "pht_responsivity"),
        parameters=settings.SPD,
        applies=_is_not_p32,
    ),
    _step(
        "pht_aap",
        "aap:convert",
        ("pht_measurements", "pht_spd"),
        "pht_aap",
        kinds="flux_conversion psf solid_angle apertures pixels chopping_loss spectral_response wheels",
        calibrations=("pht_links",),
        others=linked("pht_links", "pht_measurements", "pht_spd"),
        optional_inputs=_KEYWORDS,
        facts=("ra", "dec"),
        parameters=settings.AAP,
    ),
    _step(
        "pht_spectra",
        "spectra:extract",
        ("pht_measurements", "pht_aap"),
        *("pht_spectra", "pht_lines"),
        kinds="line_widths",
        parameters=settings.SPECTRA,
    ),
    _step(
        "pht_maps",
        "maps:project",
        ("pht_measurements", "pht_aap"),
        *("pht_maps", "pht_map_sources"),
        calibrations=("pht_links",),
        others=linked("pht_links", "pht_measurements", "pht_aap"),
        facts=("ra", "dec"),
        parameters=settings.MAPS,
    ),
    _step(
        "p32_timeline",
        "p32.timeline:condition",
        ("pht_measurements", "raw_phtv|pht_readouts"),
        *("p32_plateaus", "p32_timeline"),
        kinds="linearity selection reset dark simple_dark",
        calibrations=("masks",),
        optional_inputs=_KEYWORDS,
        facts=(*_PHASE, "ra", "dec"),
        parameters=settings.P32_TIMELINE,
        applies=_is_p32,
    ),
    _step(
        "p32_solution",
        "p32.solution:correct",
        (*_P32_INPUTS, "p32_timeline"),
        *("p32_solution", "p32_model", "p32_fits"),
        kinds=_P32_KINDS,
        parameters=settings.P32_SOLUTION,
    ),
    _step(
        "p32_maps",
        "p32.maps:project",
        (*_P32_INPUTS, "p32_solution"),
        *("pht_maps", "pht_map_sources"),
        kinds=f"{_P32_KINDS} capacitance flux_conversion solid_angle pixels",
        facts=("ra", "dec"),
        parameters=settings.P32_MAPS,
    ),
    _step(
        "pht_photometry",
        "photometry:combine",
        ("pht_measurements", "pht_map_sources"),
        *("pht_photometry", "pht_polarimetry"),
        kinds="psf apertures colour wheels",
        optional_inputs=("pht_aap",),
        parameters=settings.PHOTOMETRY,
    ),
)
