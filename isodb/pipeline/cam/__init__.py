"""The steps of the ISOCAM chain. Sections and equations are those of Starck et al. (1999)."""

from isodb.engine.step import AnyOf, Situation, Step
from isodb.pipeline.cam import settings

ARCHIVE_FRAMES = ("raw_cisp", "raw_cier", "raw_cpsp", "raw_cper")
COMPANIONS = ("raw_csta", "raw_iiph", "raw_irph", "raw_ciph", "raw_crph")
PRODUCTS = ("raw_cmos", "raw_cmap", "raw_ccim")
SURVEY = "raw_cam_survey_image"
_FRAME_FILES = ("raw_camf", *ARCHIVE_FRAMES)


def _has_products(situation: Situation) -> bool:
    return situation.has_any((*PRODUCTS, SURVEY))


def _has_frames(situation: Situation) -> bool:
    """The darks and flats that frames need were never published."""
    is_finished = _has_products(situation) or "cam_cubes" in situation.tables
    return situation.has_any(_FRAME_FILES) and not (situation.is_published and is_finished)


def _maps_survey(situation: Situation) -> bool:
    return SURVEY in situation.tables and not _has_frames(situation)


def _wants_fits(situation: Situation) -> bool:
    return "cam_frames" in situation.tables and situation.settings.of(settings.TransientFitsSettings).fit


STEPS = (
    # First, so that ESA's images are there even if the frames cannot be read.
    Step(
        "cam_products",
        version=2,
        instrument="CAM",
        function="isodb.pipeline.cam.products:decode",
        inputs=(AnyOf(*PRODUCTS, SURVEY),),
        optional_inputs=("headers_cam_survey",),
        outputs=("cam_products",),
        applies=_has_products,
        final=True,
        note="ESA's finished images are in the view cam_products",
    ),
    Step(
        "cam_survey",
        version=2,
        instrument="CAM",
        function="isodb.pipeline.cam.products:survey_map",
        inputs=(SURVEY, "headers_cam_survey"),
        outputs=("cam_maps",),
        applies=_maps_survey,
        note="the map is ESA's survey image, which has no errors",
    ),
    Step(
        "cam_frames",
        version=4,
        instrument="CAM",
        function="isodb.pipeline.cam.frames:correct",
        inputs=(AnyOf(*_FRAME_FILES),),
        optional_inputs=(*COMPANIONS, *(name.replace("raw_", "headers_") for name in (*ARCHIVE_FRAMES, *COMPANIONS))),
        outputs=("cam_frames", "cam_configurations", "cam_dark_images", "cam_memory"),
        facts=("revolution", "orbit_phase"),
        calibrations=("cam_filters", "cam_dead_pixels", "cam_rejects"),
        calibrations_if_asked=("cam_dark", "cam_dark_model", "cam_crosstalk", "cam_transient", "cam_fouks_schubert"),
        settings=settings.FramesSettings,
        applies=_has_frames,
        foresee="isodb.pipeline.cam.needs:foresee",
    ),
    Step(
        "cam_transient_fits",
        version=1,
        instrument="CAM",
        function="isodb.pipeline.cam.transient_fits:diagnose",
        inputs=("cam_frames", "cam_configurations"),
        outputs=("cam_transient_fits",),
        calibrations=("cam_transient",),
        settings=settings.TransientFitsSettings,
        applies=_wants_fits,
    ),
    Step(
        "cam_images",
        version=4,
        instrument="CAM",
        function="isodb.pipeline.cam.images:calibrate",
        inputs=("cam_configurations",),
        outputs=("cam_images", "cam_flats", "cam_stripes"),
        calibrations=("cam_filters", "cam_stars"),
        calibrations_if_asked=(
            "cam_detector_flat",
            "cam_optical_flat",
            "cam_orientation",
            "cam_distortion",
            "cam_sensitivity",
            "cam_psf",
        ),
        settings=settings.ImagesSettings,
        applies=_has_frames,
    ),
    Step(
        "cam_maps",
        version=4,
        instrument="CAM",
        function="isodb.pipeline.cam.maps:project",
        inputs=("cam_images", "cam_flats"),
        outputs=("cam_maps", "cam_planes"),
        facts=("aot",),
        calibrations=("cam_filters",),
        calibrations_if_asked=("cam_psf",),
        settings=settings.MapsSettings,
        applies=_has_frames,
    ),
    Step(
        "cam_sources",
        version=3,
        instrument="CAM",
        function="isodb.pipeline.cam.sources:extract",
        inputs=("cam_images", "cam_flats"),
        outputs=("cam_sources",),
        calibrations=("cam_filters",),
        calibrations_if_asked=("cam_psf",),
        settings=settings.SourcesSettings,
        applies=_has_frames,
    ),
    Step(
        "cam_stokes",
        version=1,
        instrument="CAM",
        function="isodb.pipeline.cam.stokes:solve",
        inputs=("cam_maps",),
        outputs=("cam_stokes",),
        calibrations_if_asked=("cam_polarisers",),
        applies=_has_frames,
        final=True,
    ),
)
