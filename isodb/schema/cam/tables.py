"""ISOCAM's input and derived tables. Sections and equations are those of Starck et al. (1999)."""

from dataclasses import replace

from isodb.schema import maps
from isodb.schema.cam.instrument import (
    SIGNAL_UNIT,
)
from isodb.schema.cam.kinds import DETECTOR, FILTER, PFOV, X, Y
from isodb.schema.columns import (
    BOOL,
    CAL_SET,
    DOUBLE,
    DOUBLES,
    INT,
    INTS,
    LONG,
    REAL,
    REALS,
    SIMULATED,
    TDT,
    TEXT,
    Column,
    Table,
)
from isodb.schema.problems import PROBLEMS


def _optional(column: Column) -> Column:
    return replace(column, optional=True)


def _image(name: str, meaning: str, unit: str = "", kind: str = REALS) -> Column:
    return Column(name, kind, f"{meaning}; pixel (x, y) is element 32 y + x + 1", unit)


_TIME = Column("time", DOUBLE, "Start of the integration, from any zero", "s")
_ITK = Column("itk", LONG, "Instrument time key, if the input gives one")
_MODE = Column("mode", TEXT, "OBS (the default), DARK, FLAT, IDLE, CLEAN or WAIT")
_USABLE = Column("usable", BOOL, "On target, with the wheels at rest (the default)")
_WAVELENGTH = Column("wavelength", DOUBLE, "Wavelength of the CVF; for a filter, its reference wavelength", "um")
_INTEGRATION = Column("integration_time", DOUBLE, "Integration time", "s")
_READOUT = (
    _INTEGRATION,
    Column("gain", DOUBLE, "Electronic gain itself, not its code: 1, 2 or 4"),
    Column("accumulated", INT, "Integrations that were added on board; 1 for none"),
)
_ROLL = Column("roll", DOUBLE, "Position angle of the spacecraft's Z axis, east of north", "deg")
_POINTING = (
    Column("ra", DOUBLE, "Right ascension of the array's centre, J2000", "deg"),
    Column("dec", DOUBLE, "Its declination", "deg"),
    _ROLL,
)
_BEAM = Column("beam", INT, "In a beam switch, 0 on the source (the default) and 1 or more on reference fields")
_POLARISER = Column("polariser", DOUBLE, "Angle of the polariser from +Y towards +Z; NULL for none", "deg")
_LENS = Column("lens", TEXT, "Rest position of the lens wheel, left or right; NULL if unknown")
_TEMPERATURE = Column("temperature", DOUBLE, "Detector temperature, in the input's own unit")
_CONFIGURATION = Column("configuration", INT, "Configuration within the observation, from 0")
_SETUP = Column("setup", INT, "Optical setup within the observation, from 0; see `cam_flats`")
_PLANE = Column("plane", INT, "Map within the observation, from 0")
_SPAN = (
    replace(_TIME, meaning="Start of the first frame, from that of the observation's first"),
    Column("n_frames", INT, "Frames"),
)
_BAND = (DETECTOR, FILTER, _WAVELENGTH, PFOV)
_USED = _image("n_used", "Frames in the mean", kind=INTS)
_SATURATED = Column("saturated", INTS, "The pixels that were left out for saturation, as 32 y + x")
_MEMORY_ERR = "Error of the memory's correction, with a sign, since pixels share it"
_CHANGE = "Mean of the later half of the frames minus that of the earlier"

PLAIN_INPUT = Table(
    "raw_camf",
    "frame of ISOCAM's plain input",
    (
        _image("image", "End-of-integration frame; without `reset`, the difference", "adu", DOUBLES),
        _optional(Column("reset", DOUBLES, "Reset frame; for SW also 33 baselines to a line", "adu")),
        _TIME,
        DETECTOR,
        FILTER,
        PFOV,
        *_READOUT,
        *_POINTING,
        *map(_optional, (_WAVELENGTH, _MODE, _USABLE, _BEAM, _POLARISER, _LENS, _ITK, _TEMPERATURE)),
        _optional(Column("raster_position", INT, "Any number that changes with the commanded pointing")),
    ),
)

FRAMES = Table(
    "cam_frames",
    "frame",
    (
        Column("frame", INT, "Frame within the observation, from 0, in the order of time"),
        replace(_TIME, meaning="Start of the integration, from that of the first frame"),
        _ITK,
        _CONFIGURATION,
        DETECTOR,
        _MODE,
        _USABLE,
        _image("signal", "Normalised, with cross-talk and dark taken out", SIGNAL_UNIT),
        _image("corrected", "The same after transient correction; NULL at glitches and rejected pixels", SIGNAL_UNIT),
        Column("glitches", INTS, "The pixels that were hit, as 32 y + x"),
        Column("n_saturated", INT, "Pixels that were saturated"),
        Column("jitter_x", REAL, "Shift of the sources along x from the configuration's mean", "arcsec"),
        Column("jitter_y", REAL, "Likewise along y; NULL without a bright, well sampled source", "arcsec"),
        Column("jitter_err", REAL, "The larger of their statistical errors", "arcsec"),
        Column("tails", INTS, "The pixels that were masked in the tail of a fader or a dipper"),
    ),
)

CONFIGURATIONS = Table(
    "cam_configurations",
    "run of frames with one pointing and one setting, slews included",
    (
        _CONFIGURATION,
        *_SPAN,
        _MODE,
        _USABLE,
        *_BAND,
        *_READOUT,
        *_POINTING,
        _BEAM,
        _POLARISER,
        _LENS,
        Column("scales", INT, "Scales of the median transform; 0 if it is off, or there are fewer than three frames"),
        _image("signal", "Mean of `cam_frames.corrected`", SIGNAL_UNIT),
        _image("signal_err", "Its statistical error", SIGNAL_UNIT),
        _image("rms", "Standard deviation of the frames", SIGNAL_UNIT),
        _USED,
        _image("change", _CHANGE, SIGNAL_UNIT),
        _image("memory_err", _MEMORY_ERR, SIGNAL_UNIT),
        _image("start_shift", "What the trend of the frames would add for the array's past; NULL if done", SIGNAL_UNIT),
        _image("start_err", "Its error", SIGNAL_UNIT),
        _image("start_share", "By how much the mean is low if the pixel had seen 1 less before the first frame"),
        _SATURATED,
        PROBLEMS,
    ),
)

MEMORY = Table(
    "cam_memory",
    "stretch of frames on the LW array",
    (
        replace(_CONFIGURATION, meaning="Its first configuration"),
        Column("model", TEXT, "starck (eq. 22), fouks_schubert or none"),
        Column("constants", TEXT, "calibration, or fitted to the observation's own steps"),
        Column("instant", REAL, "r or beta: the share of a step that is answered at once; the mean over the array"),
        Column("instant_err", REAL, "Its error, if it was fitted"),
        Column("alpha", REAL, "Alpha or lambda: time constant times signal", "adu"),
        Column("alpha_err", REAL, "Its error, if it was fitted", "adu"),
        Column("n_pixels", INT, "Pixels, or means of blank ones, whose steps were fitted"),
        Column("cost_starck", REAL, "Robust chi-square of the best fit of eq. 22"),
        Column("cost_fouks_schubert", REAL, "That of the other model"),
        Column("misfit", REAL, "What is left of the transients, as a share of their size"),
        Column("correction_err", REAL, "Relative error of the correction"),
        PROBLEMS,
    ),
)

DARK_IMAGES = Table(
    "cam_dark_images",
    "configuration in DARK mode",
    (
        _CONFIGURATION,
        *_SPAN,
        _ITK,
        DETECTOR,
        _INTEGRATION,
        _TEMPERATURE,
        Column("after_light", BOOL, "The array saw light earlier in the observation, and may remember it"),
        Column("level", REAL, "Mean over the array", SIGNAL_UNIT),
        Column("level_err", REAL, "Its statistical error", SIGNAL_UNIT),
        Column("even_minus_odd", REAL, "Mean of the lines with even y, minus that of the others", SIGNAL_UNIT),
        _image("dark", "Mean of the deglitched frames, with no library dark taken out", SIGNAL_UNIT),
        _image("dark_err", "Its statistical error", SIGNAL_UNIT),
    ),
)

TRANSIENT_FITS = Table(
    "cam_transient_fits",
    "passage of a pixel over a source (section 6.6)",
    (
        _CONFIGURATION,
        X,
        Y,
        Column("background", REAL, "Signal before the passage", SIGNAL_UNIT),
        Column("inverted", REAL, "Signal on the source, by the inversion", SIGNAL_UNIT),
        Column("source", REAL, "The same by the fit; NULL if it failed. Not for photometry", SIGNAL_UNIT),
        Column("source_err", REAL, "Its error", SIGNAL_UNIT),
        Column("instant", REAL, "Fitted r"),
        Column("instant_err", REAL, "Its error"),
        Column("alpha", REAL, "Fitted time constant times signal", "adu"),
        Column("alpha_err", REAL, "Its error", "adu"),
        Column("rms", REAL, "Scatter about the fit", SIGNAL_UNIT),
    ),
)

IMAGES = Table(
    "cam_images",
    "usable configuration on the sky",
    (
        _CONFIGURATION,
        _SETUP,
        *_SPAN,
        *_BAND,
        *_POINTING,
        _BEAM,
        _POLARISER,
        Column("frame_seconds", DOUBLE, "Integration in one frame", "s"),
        Column("response", REAL, "Drift that was divided out: alpha of eq. 16, or 1"),
        _image("signal", "Mean, with stripes and flat taken out", SIGNAL_UNIT),
        _image("rms", "Standard deviation of the frames, likewise", SIGNAL_UNIT),
        _USED,
        _image("brightness", "Surface brightness", "MJy/sr"),
        _image("brightness_err", "Its statistical error", "MJy/sr"),
        _image("flux", "Flux density within the pixel, with the area flat of eq. 25", "mJy"),
        _image("flux_err", "Its statistical error", "mJy"),
        _image("pixel_ra", "Right ascension", "deg", DOUBLES),
        _image("pixel_dec", "Declination", "deg", DOUBLES),
        Column("drift", REAL, "Slow drift that was subtracted from all pixels, before the flat", SIGNAL_UNIT),
        Column("offset_east", REAL, "What was added to the pointing, from the star of `cam_stars`", "arcsec"),
        Column("offset_north", REAL, "Likewise to the north", "arcsec"),
        _image("change", _CHANGE, "MJy/sr"),
        _image("memory_err", _MEMORY_ERR, "MJy/sr"),
        _image("start_err", "How far a source may be off for what the array saw before the first frame", "MJy/sr"),
        _SATURATED,
        Column("outliers", INTS, "The pixels that were masked since other pointings saw no such light"),
        PROBLEMS,
    ),
)

FLATS = Table(
    "cam_flats",
    "optical setup of an observation",
    (
        _SETUP,
        *_BAND,
        _POLARISER,
        _LENS,
        Column("method", TEXT, "Where the flat comes from"),
        Column("library_wavelength", DOUBLE, "That of the optical flat taken from the library", "um"),
        Column("sensitivity", DOUBLE, "Signal of 1 mJy", f"{SIGNAL_UNIT} mJy-1"),
        _image("flat", "The flat that was divided out"),
        _image("area_flat", "Area of the central pixel over that of this one (eq. 25)"),
        Column("row_angle", DOUBLE, "Position angle towards which y grows, minus the roll", "deg"),
        Column("corner_x", DOUBLES, "The 33 x 33 pixel corners: offsets 90 degrees clockwise of y", "arcsec"),
        Column("corner_y", DOUBLES, "Their offsets along y", "arcsec"),
    ),
)

STRIPES = Table(
    "cam_stripes",
    "filter, lens and integration time whose residual dark was removed",
    (
        DETECTOR,
        _INTEGRATION,
        Column("method", TEXT, "fourier or entropy"),
        _image("pattern", "What was subtracted", SIGNAL_UNIT),
        Column("rms_before", REAL, "Spatial rms of the image in which it was found", SIGNAL_UNIT),
        Column("rms_after", REAL, "The same without the pattern", SIGNAL_UNIT),
        Column("even_minus_odd_before", REAL, "Mean of the lines with even y, minus that of the others", SIGNAL_UNIT),
        Column("even_minus_odd_after", REAL, "The same without the pattern", SIGNAL_UNIT),
        FILTER,
        PFOV,
    ),
)

MAPS = Table(
    "cam_maps",
    "observed cell of a mosaic, or of a plane of a CVF scan",
    (
        _PLANE,
        *_BAND,
        _POLARISER,
        replace(_ROLL, meaning="Mean roll of its images"),
        Column("differenced", BOOL, "Reference fields were subtracted"),
        *maps.CELL,
        *maps.BRIGHTNESS,
        Column("flux", REAL, "Flux density within the cell", "mJy"),
        Column("sum_err", REAL, "Adds in quadrature to the error of a sum of cells, which share pixels", "MJy/sr"),
        Column("pixel_rms", REAL, "Weighted rms of the pixels' errors (eq. 27); not the cell's error", "MJy/sr"),
        Column("coverage", REAL, "Integration time on the cell", "s"),
        Column("filled", REAL, "Largest share of the cell that one image saw"),
        *maps.GRID,
        Column("memory_err", REAL, _MEMORY_ERR.replace("pixels", "cells"), "MJy/sr"),
        Column(
            "start_err", REAL, "How far a source may be off for what the array saw before; cells share it", "MJy/sr"
        ),
        Column("pattern_err", REAL, "Scatter of blank cells beyond `sum_err`, as from the flat and the dark", "MJy/sr"),
        PROBLEMS,
    ),
)

PLANES = Table(
    "cam_planes",
    "map, with the growth of a point source's light in it",
    (
        _PLANE,
        *_BAND,
        _POLARISER,
        Column("n_images", INT, "Images in the map"),
        Column("growth_step", DOUBLE, "Step of the radii of `growth`", "arcsec"),
        Column("growth", DOUBLES, "Share of a point source's light within 0, 1, 2, ... steps of it, on the map"),
        replace(PROBLEMS, meaning="Those of all its cells, by the names in the view `problem_names`; else NULL"),
    ),
)

SOURCES = Table(
    "cam_sources",
    "point source and filter",
    (
        Column("source", INT, "Source within the observation, from 0; within a filter, the brightest come first"),
        *_BAND,
        Column("ra", DOUBLE, "Right ascension, J2000", "deg"),
        Column("dec", DOUBLE, "Declination", "deg"),
        Column("position_err", REAL, "Statistical error along each axis; that of the pointing is not in it", "arcsec"),
        Column("flux", DOUBLE, "Flux density of the whole source, for constant lambda F_lambda", "mJy"),
        Column("flux_err", DOUBLE, "Its error, without that of the sensitivity", "mJy"),
        Column("flux_sys_err", DOUBLE, "The part of that from the memory, the start and the beam", "mJy"),
        Column("significance", REAL, "Flux over the noise of the blank sky"),
        Column("background", REAL, "Surface brightness under it", "MJy/sr"),
        Column("n_images", INT, "Images that saw it"),
        Column("n_pointings", INT, "Separate pointings among them"),
        Column("chi_square", REAL, "Reduced chi-square of the fit"),
        Column("valid", BOOL, "The flux is not known to be wrong"),
        PROBLEMS,
    ),
)

STOKES = Table(
    "cam_stokes",
    "cell seen through three polarisers",
    (
        _PLANE,
        *_BAND,
        *maps.CELL,
        *(
            column
            for name, meaning in (("i", "Stokes I"), ("q", "Stokes Q, positive north-south"), ("u", "Stokes U (IAU)"))
            for column in (Column(name, REAL, meaning, "MJy/sr"), Column(f"{name}_err", REAL, "Its error", "MJy/sr"))
        ),
        Column("fraction", REAL, "Polarised share of I, background included; biased high where noisy"),
        Column("fraction_err", REAL, "Its error"),
        Column("angle", REAL, "Direction of the electric vector, east of north", "deg"),
        Column("angle_err", REAL, "Its error", "deg"),
        *maps.GRID,
    ),
)

PRODUCTS = Table(
    "cam_products",
    "pixel of an image of ESA's pipeline",
    (
        Column("product", TEXT, "CMAP, CMOS, CCIM or SURVEY"),
        Column("image", INT, "Image within the file, from 0; its FLUX row is record 3 image of the raw table"),
        *maps.CELL,
        Column("flux", DOUBLE, "Value of the FLUX row, scaled"),
        Column("flux_err", DOUBLE, "That of the FLUX_ERR row"),
        Column("unit", TEXT, "BUNIT of both"),
        Column("exposure", DOUBLE, "That of the EXPOSURE row"),
        Column("exposure_unit", TEXT, "Its BUNIT"),
        *(replace(column, meaning=f"{column.meaning}, if the unit converts") for column in maps.BRIGHTNESS),
    ),
)

TABLES = (
    FRAMES,
    CONFIGURATIONS,
    DARK_IMAGES,
    MEMORY,
    TRANSIENT_FITS,
    IMAGES,
    FLATS,
    STRIPES,
    MAPS,
    PLANES,
    SOURCES,
    STOKES,
    PRODUCTS,
)

CUBES = Table(
    "cam_cubes",
    "plane and pixel of an ingested CVF cube",
    (
        Column("plane", INT, "Plane of the file, from 0; they are not in the order of wavelength"),
        Column("wavelength", DOUBLE, "Wavelength", "um"),
        Column("segment", INT, "The file's FLAG: scan direction and CVF segment"),
        *maps.CELL,
        maps.BRIGHTNESS[0],
        *maps.GRID,
    ),
)

PHOTOMETRY = Table(
    "cam_photometry",
    "map or plane of a cube, from the macro of this name",
    (
        _PLANE,
        FILTER,
        _WAVELENGTH,
        _POLARISER,
        Column("flux", DOUBLE, "Flux density within the aperture, minus the background", "mJy"),
        Column("flux_err", DOUBLE, "Its error, without that of the sensitivity", "mJy"),
        Column("brightness", DOUBLE, "Mean over the observed part, minus the background", "MJy/sr"),
        Column("background", DOUBLE, "Median of the sky ring", "MJy/sr"),
        Column("coverage", DOUBLE, "Observed share of the aperture"),
        Column(
            "flux_sys_err", DOUBLE, "The part of the error that comes from the memory, the start and the flat", "mJy"
        ),
        Column("aperture_correction", DOUBLE, "Factor from `flux` to all the light of a centred point source"),
        PROBLEMS,
    ),
)

_PIXEL = (CAL_SET, TDT, _CONFIGURATION, X, Y)


def _scalars(table: Table, *names: str) -> tuple[Column, ...]:
    columns = (table[name] for name in names)
    return tuple(replace(c, type=c.type.removesuffix("[]"), meaning=c.meaning.partition("; pixel")[0]) for c in columns)


# Each is defined by the file queries/views/<name>.sql.
FROM_SQL = (
    Table(
        "cam_frame_pixels",
        "frame and pixel",
        (
            *_PIXEL,
            *_scalars(FRAMES, "frame", "time", "detector", "mode", "usable", "signal", "corrected"),
            Column("glitch", BOOL, "Hit by a cosmic ray"),
            SIMULATED,
        ),
    ),
    Table(
        "cam_image_pixels",
        "image and pixel",
        (
            *_PIXEL,
            *_scalars(IMAGES, "detector", "filter", "wavelength", "beam", "polariser"),
            Column("ra", DOUBLE, "Right ascension of the pixel, J2000", "deg"),
            Column("dec", DOUBLE, "Its declination", "deg"),
            *_scalars(IMAGES, "signal", "rms", "n_used", "brightness", "brightness_err", "flux", "flux_err"),
            SIMULATED,
        ),
    ),
)
