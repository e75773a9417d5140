"""The steps of the ISOCAM chain. Sections and equations are those of Starck et al. (1999)."""

from isodb.pipeline.step import Observation, Parameter, Parameters, Step

ARCHIVE_FRAMES = ("raw_cisp", "raw_cier", "raw_cpsp", "raw_cper")
COMPANIONS = ("raw_csta", "raw_iiph", "raw_irph", "raw_ciph", "raw_crph")
PRODUCTS = ("raw_cmos", "raw_cmap", "raw_ccim")
_FRAME_FILES = ("raw_camf", *ARCHIVE_FRAMES)


def _has_products(observation: Observation, tables: frozenset[str], parameters: Parameters) -> bool:
    return not tables.isdisjoint(PRODUCTS)


def _has_frames(observation: Observation, tables: frozenset[str], parameters: Parameters) -> bool:
    return not tables.isdisjoint(_FRAME_FILES)


def _wants_fits(observation: Observation, tables: frozenset[str], parameters: Parameters) -> bool:
    return "cam_frames" in tables and bool(parameters["cam_transient_fits"]["fit"])


STEPS = (
    # First, so that ESA's images are there even if the frames cannot be read.
    Step(
        "cam_products",
        version=1,
        instrument="CAM",
        function="isodb.pipeline.cam.products:decode",
        inputs=("|".join(PRODUCTS),),
        outputs=("cam_products",),
        applies=_has_products,
        final=True,
    ),
    Step(
        "cam_frames",
        version=1,
        instrument="CAM",
        function="isodb.pipeline.cam.frames:correct",
        inputs=("|".join(_FRAME_FILES),),
        optional_inputs=(*COMPANIONS, *(name.replace("raw_", "headers_") for name in (*ARCHIVE_FRAMES, *COMPANIONS))),
        outputs=("cam_frames", "cam_configurations", "cam_dark_images"),
        calibrations=("cam_filters", "cam_dead_pixels", "cam_rejects"),
        calibrations_if_asked=("cam_dark", "cam_crosstalk", "cam_transient"),
        parameters={
            "mapping": Parameter("", "A SELECT on the archive's tables that gives the columns of `raw_camf`"),
            "pointing_tolerance": Parameter(1.0, "A move of more arcsec begins a configuration", minimum=0),
            "saturation": Parameter(4095.0, "ADU of one integration from which a pixel is saturated", minimum=1),
            "crosstalk": Parameter(True, "Take the cross-talk out of SW frames"),
            "deglitch": Parameter(True, "Mask glitches by the multiresolution median transform (2.3)"),
            "sigmas": Parameter(4.0, "Significance of a glitch: k of eq. 2", minimum=1),
            "most_scales": Parameter(4, "Most scales; j of them find glitches of up to 2^(j-1) frames", minimum=1),
            "protect_sources": Parameter(True, "Do not take the jitter of point sources for glitches"),
            "expected_jitter": Parameter(0.1, "Its rms in arcsec (7)", minimum=0),
            "jitter_correction": Parameter(False, "Move each frame's sources back by the measured jitter"),
            "transients": Parameter(
                "iterated",
                "Invert the LW memory (6.4), with time constants from the corrected signal, or from the measured one",
                choices=("iterated", "measured", "none"),
            ),
            "faintest": Parameter(0.05, "Signals closer to 0, in ADU/G/s, have its time constant", minimum=1e-4),
            "stable_frames": Parameter(
                5, "Fewest first frames whose mean the array is taken to have seen before", minimum=1
            ),
        },
        applies=_has_frames,
    ),
    Step(
        "cam_transient_fits",
        version=1,
        instrument="CAM",
        function="isodb.pipeline.cam.transient_fits:diagnose",
        inputs=("cam_frames", "cam_configurations"),
        outputs=("cam_transient_fits",),
        calibrations=("cam_transient",),
        parameters={
            "fit": Parameter(False, "Fit the transient model to passages over sources (6.6)", in_recipe=False),
            "most": Parameter(50, "Passages to fit, the highest first", minimum=1),
        },
        applies=_wants_fits,
    ),
    Step(
        "cam_images",
        version=1,
        instrument="CAM",
        function="isodb.pipeline.cam.images:calibrate",
        inputs=("cam_configurations",),
        outputs=("cam_images", "cam_flats", "cam_stripes"),
        calibrations_if_asked=(
            *("cam_detector_flat", "cam_optical_flat"),
            *("cam_orientation", "cam_distortion", "cam_sensitivity"),
        ),
        parameters={
            "stripes": Parameter("none", "Remove the residual dark pattern (3)", ("none", "fourier", "entropy")),
            "stripe_sigmas": Parameter(2.0, "Significance of a frequency that belongs to the pattern", minimum=0),
            "stripe_smoothing": Parameter(3.0, "Weight of the entropy: alpha sigma^2 over the level", minimum=0),
            "flat": Parameter(
                "library",
                "From the library, or from the data: their median (4), a blank region, the reference beams, or "
                "overlapping pointings (5)",
                choices=("library", "median", "region", "reference", "iterative", "none"),
            ),
            "flat_region": Parameter("", "Blank sky, as circles 'RA DEC ARCSEC; ...' or configurations '0-3, 8'"),
            "flat_start": Parameter("library", "First guess of the iterative flat", ("library", "median")),
            "flat_drift": Parameter(True, "Fit a response to each pointing with the iterative flat (eq. 16)"),
            "flat_rounds": Parameter(200, "Most iterations", minimum=1),
            "least_flat": Parameter(0.3, "Pixels with a lower flat count as not illuminated", minimum=0.001),
            "distortion": Parameter(True, "Correct the field distortion (8)"),
            "lens": Parameter("auto", "Rest position of the lens wheel, unless given", ("auto", "left", "right")),
        },
        applies=_has_frames,
    ),
    Step(
        "cam_maps",
        version=1,
        instrument="CAM",
        function="isodb.pipeline.cam.maps:project",
        inputs=("cam_images", "cam_flats"),
        outputs=("cam_maps",),
        facts=("aot",),
        parameters={
            "cell": Parameter(0.0, "Side of a cell in arcsec; 0 takes that of a pixel", minimum=0),
            "up": Parameter("north", "What the map's y axis follows", ("north", "array")),
            "subtract_reference": Parameter(True, "In a beam switch, map source minus reference, not both fields"),
        },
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
    ),
)
