"""The steps of the LWS chain. Sections are those of Gry et al. (2003)."""

from isodb.engine.step import AnyOf, Condition, Situation, Step, having
from isodb.pipeline.lws import analysis, parallel, settings
from isodb.pipeline.lws.modes import FP_AOTS, GRATING_AOTS, STANDARD_AOTS
from isodb.pipeline.lws.starts import SPECTRA, from_product, from_raw, from_spd


def _cuts_ramps(situation: Situation) -> bool:
    # The strong source correction holds for short ramps, and says so itself if it lacks them.
    for_strong = situation.settings.of(settings.StrongSourceSettings).apply and from_raw(situation)
    cutting = situation.settings.of(settings.QuarterSecondSettings)
    is_asked = cutting.apply and (from_raw(situation) or not cutting.only_from_raw)
    return "lws_spd" in situation.tables and (is_asked or for_strong)


def _esas_summary(table: str) -> Condition:
    """A set that will not make its own flashes, groups and scans takes ESA's."""
    return lambda situation: table in situation.tables and (situation.is_published or from_product(situation))


def _counts_esas_glitches(situation: Situation) -> bool:
    has_count = "raw_lspd" in situation.tables or situation.tables >= {"raw_lwgh", "raw_lsca"}
    return has_count and _takes_esas_glitches(situation)


def _takes_esas_glitches(situation: Situation) -> bool:
    return situation.is_published or not from_raw(situation)


def _has_scans(situation: Situation) -> bool:
    is_known = situation.observation["aot"] in STANDARD_AOTS or from_spd(situation)
    return "lws_spd" in situation.tables and is_known


def _lacks_reference_flash(situation: Situation) -> bool:
    has_ramps = "lws_ipd" in situation.tables and "lws_flashes" not in situation.tables
    return has_ramps and not situation.has_calibration("lcir")


def _has_lsan(situation: Situation) -> bool:
    # A set that insists on finished products fails where it has lower levels only.
    insists = (
        situation.has_any(("raw_lger", "raw_lser", "raw_ller", "raw_lspd")) and "lws_survey" not in situation.tables
    )
    return from_product(situation) and (situation.has_any(SPECTRA) or insists)


def _has_survey_only(situation: Situation) -> bool:
    return from_product(situation) and "lws_survey" in situation.tables and "lws_aar" not in situation.tables


def _has_unused_lspd(situation: Situation) -> bool:
    return from_product(situation) and "raw_lspd" in situation.tables


def _has_darks_in_lipd_only(situation: Situation) -> bool:
    return from_product(situation) and "raw_lipd" in situation.tables and "lws_flashes" not in situation.tables


_RAW = (AnyOf("raw_lger", "raw_lser", "raw_ller"), "raw_lier", "raw_lsta", "raw_lwhk")
_RAMP_KINDS = ("lcdt", "lcal", "lcvc", "lcga", "lcjf", "lcdb", "lcd1", "masks")
_LINEAR = ("lws_quarter_second", "lws_strong_source")

STEPS = (
    # ESA's summaries come first, so that the studies have them even where the chain stops for want of calibration.
    Step(
        "lws_liac",
        version=1,
        instrument="LWS",
        function="isodb.pipeline.lws.summaries:flashes",
        inputs=("raw_liac",),
        outputs=("lws_flashes",),
        calibrations=("masks",),
        applies=_esas_summary("raw_liac"),
        final=True,
        aside=True,
        note="darks and responses are ESA's, from LIAC",
    ),
    Step(
        "lws_lgif",
        version=1,
        instrument="LWS",
        function="isodb.pipeline.lws.summaries:groups",
        inputs=("raw_lgif",),
        outputs=("lws_groups",),
        applies=_esas_summary("raw_lgif"),
        final=True,
        aside=True,
    ),
    Step(
        "lws_lsca",
        version=1,
        instrument="LWS",
        function="isodb.pipeline.lws.summaries:scans",
        inputs=("raw_lsca",),
        optional_inputs=("raw_lgif",),
        outputs=("lws_scans",),
        facts=("aot",),
        calibrations=("lcdk",),
        applies=_esas_summary("raw_lsca"),
        final=True,
        aside=True,
    ),
    Step(
        "lws_lwgh",
        version=1,
        instrument="LWS",
        function="isodb.pipeline.lws.glitch_history:glitches",
        inputs=("raw_lwgh",),
        optional_inputs=("raw_lspd", "raw_lsca"),
        outputs=("lws_glitches",),
        applies=lambda situation: "raw_lwgh" in situation.tables and _takes_esas_glitches(situation),
        aside=True,
    ),
    Step(
        "lws_glitch_counts",
        version=1,
        instrument="LWS",
        function="isodb.pipeline.lws.glitch_history:counts",
        inputs=(AnyOf("raw_lspd", "raw_lsca"),),
        optional_inputs=("raw_lwgh", "headers_lwgh", "headers_lspd"),
        outputs=("lws_glitch_counts",),
        applies=_counts_esas_glitches,
        aside=True,
    ),
    Step(
        "lws_spd",
        version=3,
        instrument="LWS",
        function="isodb.pipeline.lws.spd:derive",
        inputs=_RAW,
        outputs=("lws_spd", "lws_ipd", "lws_glitches"),
        calibrations=_RAMP_KINDS,
        settings=settings.SpdSettings,
        applies=from_raw,
        batch_by=(),
    ),
    Step(
        "lws_spd_import",
        version=4,
        instrument="LWS",
        function="isodb.pipeline.lws.spd_import:convert",
        inputs=("raw_lspd", "raw_lipd"),
        outputs=("lws_spd", "lws_ipd"),
        facts=("aot",),
        calibrations=("lcdt", "masks"),
        settings=settings.SpdImportSettings,
        applies=from_spd,
    ),
    Step(
        "lws_quarter_second",
        version=3,
        instrument="LWS",
        function="isodb.pipeline.lws.strong:quarter_second",
        inputs=("lws_spd", *_RAW),
        outputs=("lws_quarter_second",),
        calibrations=_RAMP_KINDS,
        settings=settings.QuarterSecondSettings,
        applies=_cuts_ramps,
    ),
    Step(
        "lws_strong_source",
        version=1,
        instrument="LWS",
        function="isodb.pipeline.lws.strong:correct",
        inputs=("lws_spd",),
        optional_inputs=_LINEAR[:1],
        outputs=("lws_strong_source",),
        calibrations=("lws_nonlinearity",),
        settings=settings.StrongSourceSettings,
        applies=having("lws_spd", switched=settings.StrongSourceSettings),
    ),
    Step(
        "lws_darks",
        version=2,
        instrument="LWS",
        function="isodb.pipeline.lws.flashes:darks",
        inputs=("lws_ipd", "lws_spd"),
        optional_inputs=("raw_liac",),
        outputs=("lws_flashes",),
        facts=("aot",),
        calibrations=("lws_flash_scheme",),
        settings=settings.DarksSettings,
        applies=_lacks_reference_flash,
    ),
    Step(
        "lws_flashes",
        version=2,
        instrument="LWS",
        function="isodb.pipeline.lws.flashes:analyse",
        inputs=("lws_ipd", "lws_spd"),
        optional_inputs=("raw_liac",),
        outputs=("lws_flashes", "lws_illuminators"),
        facts=("aot",),
        calibrations=("lcir", "lws_flash_scheme"),
        settings=settings.FlashesSettings,
        applies=having("lws_spd"),
        batch_by=("aot",),
    ),
    Step(
        "lws_groups",
        version=3,
        instrument="LWS",
        function="isodb.pipeline.lws.other_aots:summarise",
        inputs=("lws_spd", "lws_flashes"),
        optional_inputs=_LINEAR,
        outputs=("lws_groups", "lws_scans"),
        facts=("aot", "attitude_type", "revolution", "orbit_phase"),
        calibrations=("lcdk",),
        calibrations_if={"lws_drift": lambda chosen: chosen.of(settings.GroupsSettings).drift == "half_revolution"},
        settings=settings.GroupsSettings,
        applies=_has_scans,
        batch_by=("aot", "attitude_type"),
    ),
    Step(
        "lws_transients",
        version=2,
        instrument="LWS",
        function="isodb.pipeline.lws.transients:correct",
        inputs=("lws_spd", "lws_groups", "lws_scans"),
        optional_inputs=_LINEAR,
        outputs=("lws_steady", "lws_transients"),
        calibrations=("lws_memory",),
        settings=settings.TransientsSettings,
        applies=having("lws_spd", aots=GRATING_AOTS, switched=settings.TransientsSettings),
    ),
    Step(
        "lws_aar",
        version=4,
        instrument="LWS",
        function="isodb.pipeline.lws.aar:calibrate",
        inputs=("lws_spd", "lws_groups", "lws_scans"),
        optional_inputs=(*_LINEAR, "lws_steady"),
        outputs=("lws_aar",),
        facts=("velocity", "velocity_itk"),
        calibrations=("lcgw", "lcgr", "lcgb"),
        settings=settings.AarSettings,
        applies=lambda situation: _has_scans(situation) and situation.observation["aot"] not in FP_AOTS,
        batch_by=(),
    ),
    Step(
        "lws_fabry_perot",
        version=4,
        instrument="LWS",
        function="isodb.pipeline.lws.fabry_perot:calibrate",
        inputs=("lws_spd", "lws_groups", "lws_scans"),
        optional_inputs=(*_LINEAR, "headers_lspd", "raw_lsta", "raw_lsan"),
        outputs=("lws_aar", "lws_miniscans"),
        facts=("velocity", "velocity_itk"),
        calibrations=("lcgw", "lcgr", "lcgb", "lcfw", "lctp", "lws_resolving_power"),
        settings=settings.FabryPerotSettings,
        applies=having("lws_spd", aots=FP_AOTS),
    ),
    Step(
        "lws_lsan",
        version=3,
        instrument="LWS",
        function="isodb.pipeline.lws.lsan:convert",
        inputs=(AnyOf(*SPECTRA),),
        optional_inputs=("headers_lsan", "raw_lspd", "raw_lgif"),
        outputs=("lws_aar",),
        facts=("aot", "attitude_type", "velocity"),
        calibrations=("lcgb", "lws_resolving_power", "lws_ranges", "masks"),
        calibrations_if_asked=("lcgw",),
        applies=_has_lsan,
        note="the spectrum starts from ESA's finished product, LSAN",
        batch_by=("aot", "attitude_type"),
    ),
    Step(
        "lws_survey",
        version=4,
        instrument="LWS",
        function="isodb.pipeline.lws.survey:convert",
        inputs=("lws_survey",),
        outputs=("lws_spectra", "lws_binned", "lws_lines"),
        facts=("aot",),
        calibrations=("lws_ranges", "lws_resolving_power", "lws_line_list", "lws_velocities"),
        settings=settings.SurveySettings,
        applies=_has_survey_only,
        final=True,
        note="the spectrum is ESA's stand-alone product, which has no errors; LSAN would give them",
    ),
    *analysis.STEPS,
    # Last, so that the steps above do not take their tables for the start of a chain.
    Step(
        "lws_lspd",
        version=3,
        instrument="LWS",
        function="isodb.pipeline.lws.spd_import:convert_science",
        inputs=("raw_lspd",),
        outputs=("lws_spd",),
        facts=("aot",),
        calibrations=("lcdt", "masks"),
        settings=settings.LspdSettings,
        applies=_has_unused_lspd,
        aside=True,
    ),
    Step(
        "lws_lipd",
        version=2,
        instrument="LWS",
        function="isodb.pipeline.lws.flashes:darks_of_lipd",
        inputs=("raw_lipd",),
        optional_inputs=("raw_lspd", "raw_lsan"),
        outputs=("lws_ipd", "lws_flashes"),
        facts=("aot",),
        calibrations=("lcdt", "lws_flash_scheme", "masks"),
        settings=settings.LipdSettings,
        applies=_has_darks_in_lipd_only,
        final=True,
        aside=True,
        note="darks are measured in LIPD; responses take LIAC, or LSPD and the calibration LCIR",
    ),
    *parallel.STEPS,
)
