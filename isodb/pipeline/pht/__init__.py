"""The steps of the ISOPHOT chain. Sections are those of the PIA User Manual, version 9.0."""

from isodb.engine.step import AnyOf, Condition, Situation, Step, having, linked
from isodb.pipeline.pht import settings
from isodb.pipeline.pht.p32 import settings as p32_settings

PRODUCTS = ("pper", "p1er", "p2er", "p2es", "pser")
HEADERS = ("phtv", "irph", *PRODUCTS, "iiph")  # in the order in which their keywords count
_RAW = tuple(f"raw_{code}" for code in PRODUCTS)
_KEYWORDS = tuple(f"headers_{code}" for code in HEADERS)
_P32_INPUTS = ("pht_measurements", "pht_srd", "pht_scp", "pht_responsivity", "p32_plateaus")
_P32_KINDS = (
    "p32_transients",
    "pht_vignetting",
    "pht_signal_linearity",
    "pht_responsivity",
    "pht_filter_flat",
    "pht_wheels",
)
_PHASE = ("orbit_phase", "start_utc", "itk_zero_utc")


def _starts_low(situation: Situation) -> bool:
    """Whether the chain starts from read-outs, whose calibration was never published."""
    is_finished = situation.has_any(("raw_pgai_image", "headers_ppap"))
    return situation.has_any(("raw_phtv", *_RAW)) and not (situation.is_published and is_finished)


def _from_product(table: str) -> Condition:
    return lambda situation: table in situation.tables and not _starts_low(situation)


def _from_archive(situation: Situation) -> bool:
    return _starts_low(situation) and "raw_phtv" not in situation.tables


def _is_p32(situation: Situation) -> bool:
    is_enabled = situation.settings.of(p32_settings.TimelineSettings).enabled
    return "pht_responsivity" in situation.tables and situation.observation["aot"] == "P32" and is_enabled


def _is_not_p32(situation: Situation) -> bool:
    return "pht_responsivity" in situation.tables and not _is_p32(situation)


# Which kinds a step asks for depends on the detector and the mode.
STEPS = (
    Step(
        "pht_pgai",
        version=2,
        instrument="PHT",
        function="isodb.pipeline.pht.products:maps",
        inputs=("raw_pgai_image", "headers_pgai"),
        optional_inputs=("raw_pgau_image", "headers_pgau", "raw_pgat_image", "headers_pgat"),
        outputs=("pht_maps",),
        applies=_from_product("raw_pgai_image"),
        final=True,
        aside=True,
        note="the maps are ESA's finished product, PGAI",
    ),
    Step(
        "pht_ppap",
        version=2,
        instrument="PHT",
        function="isodb.pipeline.pht.products:photometry",
        inputs=("headers_ppap",),
        optional_inputs=("raw_ppap",),
        outputs=("pht_photometry",),
        applies=_from_product("headers_ppap"),
        final=True,
        aside=True,
        note="the photometry is ESA's, from the header of PPAP",
    ),
    Step(
        "pht_records",
        version=1,
        instrument="PHT",
        function="isodb.pipeline.pht.records:decode",
        inputs=(AnyOf(*_RAW),),
        optional_inputs=("raw_psta",),
        outputs=("pht_records",),
        calibrations_if_asked=("pht_layout", "pht_thermometers"),
        applies=_from_archive,
    ),
    Step(
        "pht_readouts",
        version=1,
        instrument="PHT",
        function="isodb.pipeline.pht.decoding:to_volts",
        inputs=("pht_records", AnyOf(*_RAW), "raw_psta"),
        optional_inputs=("raw_iiph", "raw_irph", *_KEYWORDS),
        outputs=("pht_readouts",),
        calibrations_if_asked=("pht_layout", "pht_codes", "pht_volts", "pht_chopper", "pht_wheels"),
        applies=_from_archive,
    ),
    Step(
        "pht_ramps",
        version=2,
        instrument="PHT",
        function="isodb.pipeline.pht.ramps:derive",
        inputs=(AnyOf("raw_phtv", "pht_readouts"),),
        optional_inputs=("headers_phtv",),
        outputs=("pht_measurements", "pht_ramps"),
        calibrations=("masks",),
        calibrations_if_asked=("pht_linearity", "pht_selection"),
        settings=settings.RampsSettings,
        applies=_starts_low,
        foresee="isodb.pipeline.pht.needs:foresee",
    ),
    Step(
        "pht_srd",
        version=2,
        instrument="PHT",
        function="isodb.pipeline.pht.srd:correct",
        inputs=("pht_measurements", "pht_ramps"),
        outputs=("pht_srd", "pht_stability"),
        facts=_PHASE,
        calibrations_if_asked=("pht_reset", "pht_dark", "pht_simple_dark", "pht_signal_linearity", "pht_wheels"),
        settings=settings.SrdSettings,
        applies=having("pht_ramps"),
    ),
    Step(
        "pht_scp",
        version=3,
        instrument="PHT",
        function="isodb.pipeline.pht.scp:average",
        inputs=("pht_measurements", "pht_srd"),
        outputs=("pht_scp", "pht_drifts", "pht_differences"),
        calibrations_if_asked=(
            "pht_dark",
            "pht_simple_dark",
            "pht_signal_linearity",
            "pht_vignetting",
            "pht_chopping_loss",
            "pht_pattern_ramps",
            "pht_pattern_loss",
            "pht_wheels",
        ),
        settings=settings.ScpSettings,
        applies=having("pht_srd"),
    ),
    Step(
        "pht_responsivity",
        version=2,
        instrument="PHT",
        function="isodb.pipeline.pht.responsivity:derive",
        inputs=("pht_measurements", "pht_scp"),
        outputs=("pht_responsivity",),
        calibrations_if_asked=("pht_capacitance", "pht_fcs_power", "pht_illumination", "pht_apertures", "pht_wheels"),
        settings=settings.ResponsivitySettings,
        applies=having("pht_scp"),
    ),
    Step(
        "pht_spd",
        version=2,
        instrument="PHT",
        function="isodb.pipeline.pht.spd:calibrate",
        inputs=("pht_measurements", "pht_srd", "pht_scp", "pht_responsivity"),
        outputs=("pht_spd",),
        calibrations=("pht_links",),
        calibrations_if_asked=(
            "pht_capacitance",
            "pht_responsivity",
            "pht_filter_flat",
            "pht_solid_angle",
            "pht_chopping_loss",
            "pht_vignetting",
            "pht_wheels",
            "pht_spectral_response",
            "pht_dynamic",
            "pht_chopped_response",
        ),
        settings=settings.SpdSettings,
        applies=_is_not_p32,
        others=linked("pht_links", "pht_measurements", "pht_scp", "pht_responsivity"),
    ),
    Step(
        "pht_aap",
        version=2,
        instrument="PHT",
        function="isodb.pipeline.pht.aap:convert",
        inputs=("pht_measurements", "pht_spd"),
        optional_inputs=_KEYWORDS,
        outputs=("pht_aap",),
        facts=("ra", "dec"),
        calibrations=("pht_links",),
        calibrations_if_asked=(
            "pht_flux_conversion",
            "pht_psf",
            "pht_solid_angle",
            "pht_apertures",
            "pht_pixels",
            "pht_chopping_loss",
            "pht_vignetting",
            "pht_spectral_response",
            "pht_wheels",
        ),
        settings=settings.AapSettings,
        applies=having("pht_spd"),
        others=linked("pht_links", "pht_measurements", "pht_spd"),
    ),
    Step(
        "pht_spectra",
        version=3,
        instrument="PHT",
        function="isodb.pipeline.pht.spectra:extract",
        inputs=("pht_measurements", "pht_aap"),
        outputs=("pht_spectra", "pht_lines", "pht_listed_lines"),
        calibrations=("lws_line_list",),
        calibrations_if_asked=("pht_line_widths",),
        settings=settings.SpectraSettings,
        applies=having("pht_aap"),
    ),
    Step(
        "pht_maps",
        version=4,
        instrument="PHT",
        function="isodb.pipeline.pht.maps:project",
        inputs=("pht_measurements", "pht_aap"),
        outputs=("pht_maps", "pht_map_sources"),
        facts=("ra", "dec"),
        calibrations=("pht_links",),
        calibrations_if_asked=("pht_psf", "pht_solid_angle", "pht_pixels", "pht_wheels"),
        settings=settings.MapsSettings,
        applies=having("pht_aap"),
        others=linked("pht_links", "pht_measurements", "pht_aap"),
    ),
    Step(
        "p32_timeline",
        version=2,
        instrument="PHT",
        function="isodb.pipeline.pht.p32.timeline:condition",
        inputs=("pht_measurements", AnyOf("raw_phtv", "pht_readouts")),
        optional_inputs=_KEYWORDS,
        outputs=("p32_plateaus", "p32_timeline"),
        facts=(*_PHASE, "ra", "dec"),
        calibrations=("masks",),
        calibrations_if_asked=("pht_linearity", "pht_selection", "pht_reset", "pht_dark", "pht_simple_dark"),
        settings=p32_settings.TimelineSettings,
        applies=_is_p32,
    ),
    Step(
        "p32_solution",
        version=3,
        instrument="PHT",
        function="isodb.pipeline.pht.p32.solution:correct",
        inputs=(*_P32_INPUTS, "p32_timeline"),
        outputs=("p32_solution", "p32_model", "p32_fits"),
        calibrations_if_asked=_P32_KINDS,
        settings=p32_settings.SolutionSettings,
        applies=having("p32_timeline"),
    ),
    Step(
        "p32_maps",
        version=4,
        instrument="PHT",
        function="isodb.pipeline.pht.p32.maps:project",
        inputs=(*_P32_INPUTS, "p32_solution", "p32_fits"),
        outputs=("pht_maps", "pht_map_sources"),
        facts=("ra", "dec"),
        calibrations_if_asked=(
            *_P32_KINDS,
            "pht_capacitance",
            "pht_flux_conversion",
            "pht_solid_angle",
            "pht_pixels",
            "pht_psf",
        ),
        settings=p32_settings.P32MapsSettings,
        applies=having("p32_solution"),
    ),
    Step(
        "pht_photometry",
        version=3,
        instrument="PHT",
        function="isodb.pipeline.pht.photometry:combine",
        inputs=("pht_measurements", "pht_map_sources"),
        optional_inputs=("pht_aap",),
        outputs=("pht_photometry", "pht_polarimetry"),
        calibrations_if_asked=("pht_psf", "pht_apertures", "pht_colour", "pht_wheels"),
        settings=settings.PhotometrySettings,
        applies=having("pht_map_sources"),
        final=True,
    ),
)
