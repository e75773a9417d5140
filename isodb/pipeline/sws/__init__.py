"""The steps of SWS, which all start from finished products."""

from isodb.engine.step import AnyOf, Situation, Step
from isodb.pipeline.sws import settings

SPECTRA = ("raw_swaa", "raw_swaa_isap")


def _has_points(situation: Situation) -> bool:
    return situation.has_any(SPECTRA)


def _has_atlas(situation: Situation) -> bool:
    return "raw_swaa_image" in situation.tables and not _has_points(situation)


def _has_survey_only(situation: Situation) -> bool:
    return "sws_survey" in situation.tables and "sws_spectra" not in situation.tables


def _has_spectrum(situation: Situation) -> bool:
    return "sws_spectra" in situation.tables


STEPS = (
    Step(
        "sws_aar",
        version=1,
        instrument="SWS",
        function="isodb.pipeline.sws.points:convert",
        inputs=(AnyOf(*SPECTRA),),
        outputs=("sws_aar",),
        calibrations=("sws_bands", "masks", "sws_masks"),
        applies=_has_points,
        note="the spectrum starts from ESA's finished product, SWAA",
        batch_by=(),
    ),
    Step(
        "sws_average",
        version=2,
        instrument="SWS",
        function="isodb.pipeline.sws.spectra:average",
        inputs=("sws_aar",),
        outputs=("sws_spectra", "sws_checks"),
        calibrations=("sws_bands",),
        settings=settings.AverageSettings,
        applies=_has_points,
        batch_by=(),
    ),
    Step(
        "sws_atlas",
        version=2,
        instrument="SWS",
        function="isodb.pipeline.sws.spectra:of_atlas",
        inputs=("raw_swaa_image", "headers_swaa"),
        outputs=("sws_spectra", "sws_checks"),
        calibrations=("sws_bands", "masks", "sws_masks"),
        settings=settings.AtlasSettings,
        applies=_has_atlas,
        note="the spectrum is that of the SWS atlas",
    ),
    Step(
        "sws_survey",
        version=2,
        instrument="SWS",
        function="isodb.pipeline.sws.spectra:of_survey",
        inputs=("sws_survey",),
        outputs=("sws_spectra", "sws_checks"),
        calibrations=("sws_bands", "masks", "sws_masks"),
        settings=settings.SurveySettings,
        applies=_has_survey_only,
        note="the spectrum is ESA's stand-alone product; its errors come from its own scatter",
    ),
    Step(
        "sws_binned",
        version=2,
        instrument="SWS",
        function="isodb.pipeline.sws.spectra:combine",
        inputs=("sws_spectra", "sws_checks"),
        outputs=("sws_binned",),
        calibrations=("sws_bands",),
        applies=_has_spectrum,
        batch_by=(),
    ),
    Step(
        "sws_lines",
        version=3,
        instrument="SWS",
        function="isodb.pipeline.sws.lines:fit",
        inputs=("sws_spectra", "sws_checks"),
        optional_inputs=("raw_swaa_image",),
        outputs=("sws_lines",),
        facts=("aot",),
        calibrations=("lws_line_list", "lws_velocities", "sws_bands"),
        settings=settings.LinesSettings,
        applies=_has_spectrum,
        final=True,
        batch_by=("aot",),
    ),
)
