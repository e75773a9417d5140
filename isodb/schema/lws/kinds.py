"""Calibration kinds of the Long Wavelength Spectrometer."""

from dataclasses import replace
from typing import Any

from isodb.schema.columns import BOOL, DOUBLE, INT, TDT, TEXT, Column
from isodb.schema.kinds import Kind
from isodb.schema.lws.instrument import DETECTORS, ETALONS
from isodb.schema.lws.tables import DETECTOR, RASTER
from isodb.schema.spectra import POSITION


def _per_detector(name: str, title: str, *columns: Column, key: tuple[str, ...] = (), **details: Any) -> Kind:
    details = {"archive_file": name.upper(), "complete": {"detector": DETECTORS}} | details
    return Kind(name, title, (DETECTOR, *columns), ("detector", *key), **details)


def _polynomial(of: str, unit: str) -> tuple[Column, ...]:
    return tuple(Column(f"c{n}", DOUBLE, f"Coefficient of position^{n} in the {of}", unit) for n in range(4))


def _per_observation(
    name: str, title: str, *columns: Column, key: tuple[str, ...] = (), rules: tuple[str, ...] = ()
) -> Kind:
    rules = ("regexp_full_match(tdt, '[0-9]{8}')", *rules)
    return Kind(name, title, (TDT, *columns), ("tdt", *key), rules=rules, optional=True, per_observation=True)


_RASTER = tuple(column.name for column in RASTER)
_ANY_POSITION = tuple(replace(column, meaning=column.meaning + "; NULL for all", optional=True) for column in RASTER)
_WHOLE_POSITION = "(raster_point IS NULL) = (raster_line IS NULL)"
_FLASH_TYPE = Column("flash_type", INT, "Illuminator sequence (table 5.3)")

KINDS = (
    _per_detector(
        "lcdt",
        "LWS discard times after a reset",
        Column("discard", DOUBLE, "Time dropped from ramps of up to `long_ramp` read-outs", "ms"),
        Column("discard_long", DOUBLE, "Time dropped from longer ramps", "ms"),
        Column("long_ramp", INT, "Read-outs above which a ramp is long"),
        rules=("discard >= 0", "discard_long >= 0"),
    ),
    _per_detector(
        "lcal",
        "LWS read-out limits",
        Column("minimum", INT, "Lowest usable read-out"),
        Column("maximum", INT, "Highest usable read-out"),
        rules=("minimum < maximum",),
    ),
    Kind(
        "lcvc",
        "LWS voltage conversion",
        (Column("factor", DOUBLE, "Volts per read-out unit", "V"), Column("zero", DOUBLE, "Read-out of 0 V")),
        archive_file="LCVC",
        rules=("factor <> 0",),
    ),
    _per_detector(
        "lcga",
        "LWS amplifier gains",
        Column("level", INT, "Gain level, 0 to 7"),
        Column("gain", DOUBLE, "Gain"),
        rules=("gain <> 0",),
        key=("level",),
        grid=(("detector",), ("level",)),
        complete={"detector": DETECTORS, "level": tuple(range(8))},
    ),
    _per_detector(
        "lcjf",
        "LWS JF4 amplifiers",
        Column("gain", DOUBLE, "Gain"),
        Column("capacitance", DOUBLE, "Capacitance", "F"),
        rules=("gain <> 0", "capacitance > 0"),
    ),
    _per_detector(
        "lcdb",
        "LWS saturation thresholds",
        Column("saturation", DOUBLE, "Voltage above which a ramp is flagged", "V"),
    ),
    Kind(
        "lcd1",
        "LWS deglitching settings",
        (
            Column("sigmas", DOUBLE, "Standard deviations that make a difference an outlier"),
            Column("glitch_fraction", DOUBLE, "Smallest glitch, as a fraction of the ramp's height"),
            Column("spike_fraction", DOUBLE, "Smallest spike, likewise"),
            Column("after_positive", INT, "Ramps dropped after a positive glitch"),
            Column("after_negative", INT, "Ramps dropped after a negative glitch"),
            Column("drop_ramp", BOOL, "Drop the whole glitched ramp"),
            Column("flash_after_positive", INT, "As `after_positive`, in flashes"),
            Column("flash_after_negative", INT, "As `after_negative`, in flashes"),
            Column("flash_drop_ramp", BOOL, "As `drop_ramp`, in flashes"),
        ),
        archive_file="LCD1",
        rules=(
            "sigmas > 0",
            "least(glitch_fraction, spike_fraction) >= 0",
            "least(after_positive, after_negative, flash_after_positive, flash_after_negative) >= 0",
        ),
    ),
    _per_detector(
        "lcir",
        "LWS reference flashes",
        _FLASH_TYPE,
        Column("ramp", INT, "Ramp within the sequence, from 0"),
        Column("illuminator_status", INT, "Commanded status of the illuminators"),
        Column("photocurrent", DOUBLE, "Reference photocurrent, background subtracted; 0 is ignored", "A"),
        Column("photocurrent_err", DOUBLE, "Its error", "A", optional=True),
        Column("usable", BOOL, "Use this ramp"),
        Column("dark_sigmas", DOUBLE, "Clipping limit for the background"),
        Column("flash_sigmas", DOUBLE, "Clipping limit for the ratios"),
        rules=("dark_sigmas > 0", "flash_sigmas > 0"),
        key=("flash_type", "ramp"),
        grid=(("detector",), ("flash_type", "ramp", "illuminator_status")),
    ),
    _per_detector(
        "lcgw",
        "LWS grating wavelengths",
        Column("angle", DOUBLE, "Angle between the input beam and the detector", "deg"),
        Column("grating_order", INT, "Diffraction order"),
        Column("lines", DOUBLE, "Ruling of the grating", "1/um"),
        *_polynomial("input angle", "deg"),
        Column("c4", DOUBLE, "Coefficient of position^4; the published fits have none", "deg", optional=True),
        rules=("grating_order > 0", "lines > 0"),
    ),
    _per_detector(
        "lcgr",
        "LWS grating spectral response",
        Column("wavelength", DOUBLE, "Wavelength", "um"),
        Column("response", DOUBLE, "Photocurrent per power in one resolution element; 0 if unknown", "A cm2 W-1"),
        Column("response_err", DOUBLE, "Its error", "A cm2 W-1", optional=True),
        Column("nominal_start", DOUBLE, "Start of the well calibrated range", "um"),
        Column("nominal_end", DOUBLE, "End of that range", "um"),
        rules=("wavelength > 0", "nominal_start < nominal_end"),
        key=("wavelength",),
    ),
    _per_detector(
        "lcgb",
        "LWS grating bandwidths",
        Column("bandwidth", DOUBLE, "Width of the resolution element", "um"),
        Column("bandwidth_err", DOUBLE, "Its error", "um", optional=True),
        rules=("bandwidth > 0",),
    ),
    Kind(
        "lcfw",
        "LWS Fabry-Perot gaps",
        (Column("etalon", TEXT, "FPS or FPL"), *_polynomial("gap", "um")),
        ("etalon",),
        "LCFW",
        {"etalon": ("FPS", "FPL")},
    ),
    Kind(
        "lctp",
        "LWS Fabry-Perot throughput: transmission times resolution element",
        (
            Column("etalon", TEXT, "FPS or FPL"),
            Column("first_detector", TEXT, "First detector that the polynomial holds for"),
            Column("last_detector", TEXT, "Last one"),
            *(Column(f"c{n}", DOUBLE, f"Coefficient of (wavelength / um)^{n}", "um", optional=n > 0) for n in range(4)),
            Column("relative_err", DOUBLE, "Relative error of the throughput", optional=True),
        ),
        ("etalon", "first_detector"),
        "LCTP",
        choices={"etalon": tuple(ETALONS), "first_detector": DETECTORS, "last_detector": DETECTORS},
        rules=("relative_err >= 0",),
        optional=True,
        readable=False,
    ),
    _per_detector(
        "lcdk",
        "LWS fixed dark currents",
        Column("dark", DOUBLE, "Dark current", "A"),
        Column("dark_err", DOUBLE, "Its error", "A", optional=True),
        # Catches a table in units of 1e-16 A, as the literature prints them.
        rules=("abs(dark) < 1e-10", "dark_err BETWEEN 0 AND 1e-10"),
    ),
    Kind(
        "lws_flash_scheme",
        "LWS flash practice of an epoch",
        (
            replace(_FLASH_TYPE, optional=True),
            Column("method", TEXT, "olp8 or olp10"),
            Column("closed", BOOL, "The first and last flashes of a grating observation were closed"),
        ),
        choices={"method": ("olp8", "olp10")},
    ),
    _per_detector("lws_bias", "LWS bias levels of an epoch", Column("level", INT, "Bias level"), archive_file=""),
    Kind(
        "lws_drift",
        "LWS response drift by half revolution",
        (
            Column("revolution", INT, "Revolution; NULL for those without a row of their own", optional=True),
            Column("phase_start", DOUBLE, "Orbital phase of the bias boost from which the row holds"),
            DETECTOR,
            Column("orbit_phase", DOUBLE, "Phase at which the response is given"),
            Column("response", DOUBLE, "Response relative to the reference flash"),
            Column("slope_per_hour", DOUBLE, "Change of the response", "1/h"),
            Column("slope_per_hour_err", DOUBLE, "Its error", "1/h", optional=True),
        ),
        ("revolution", "phase_start", "detector"),
        complete={"detector": DETECTORS},
        rules=("response > 0",),
        optional=True,
    ),
    _per_detector(
        "lws_beam",
        "LWS beam",
        Column("wavelength", DOUBLE, "Wavelength", "um"),
        Column("extended_factor", DOUBLE, "Puts a smooth extended source on the point source scale"),
        Column("solid_angle", DOUBLE, "Effective solid angle", "sr"),
        key=("wavelength",),
        rules=("extended_factor > 0", "solid_angle > 0"),
        archive_file="",
    ),
    Kind(
        "lws_standard_lines",
        "Lines that calibrate the LWS grating",
        (Column("species", TEXT, "Line"), Column("wavelength", DOUBLE, "Rest wavelength", "um"), DETECTOR),
        ("wavelength", "detector"),
        choices={"detector": DETECTORS},
    ),
    Kind(
        "lws_resolving_power",
        "LWS Fabry-Perot resolving power",
        (
            Column("etalon", TEXT, "FPS or FPL"),
            Column("wavelength", DOUBLE, "Wavelength", "um"),
            Column("resolving_power", DOUBLE, "Wavelength over the width of the resolution element"),
        ),
        ("etalon", "wavelength"),
        complete={"etalon": tuple(ETALONS)},
        rules=("resolving_power > 0",),
    ),
    _per_detector(
        "lws_rest",
        "LWS in parallel and serendipity mode",
        Column("wavelength", DOUBLE, "Wavelength at the grating's rest position", "um"),
        Column("dark", DOUBLE, "Dark current", "A"),
        rules=("wavelength > 0", "abs(dark) < 1e-10"),
        archive_file="",
    ),
    _per_detector(
        "lws_ranges",
        "LWS nominal ranges and resolution, for ingested spectra and for a response that is derived anew",
        Column("nominal_start", DOUBLE, "Start of the well calibrated range", "um"),
        Column("nominal_end", DOUBLE, "End of that range", "um"),
        Column("resolution", DOUBLE, "Width of the grating's resolution element", "um"),
        rules=("nominal_start < nominal_end", "resolution > 0"),
        archive_file="",
    ),
    Kind(
        "lws_nonlinearity",
        "LWS strong source correction, a I + b I^2, for quarter-second ramps",
        (DETECTOR, Column("a", DOUBLE, "Linear coefficient"), Column("b", DOUBLE, "Quadratic one", "1/A")),
        ("detector",),
        choices={"detector": DETECTORS},
        rules=("a > 0",),
        optional=True,
    ),
    _per_detector(
        "lws_memory",
        "LWS transient parameters that a fit starts from",
        Column("alpha", DOUBLE, "Exponent of eq. 6.3"),
        Column("beta", DOUBLE, "Share of a step that the detector follows at once"),
        rules=("alpha > 0", "beta BETWEEN 0.5 AND 1"),
        archive_file="",
    ),
    _per_detector(
        "lws_lags",
        "LWS memory as a mission's scans show it, from which lines are mended",
        Column("beta", DOUBLE, "Share of a step that the detector follows at once"),
        Column("beta_err", DOUBLE, "How far an observation's may lie from it"),
        Column("seconds", DOUBLE, "Time constant of the rest, times the root of beta", "s"),
        Column("log_seconds_err", DOUBLE, "How far the natural logarithm of an observation's may lie from it"),
        rules=("beta BETWEEN 0.5 AND 1", "beta_err > 0", "seconds > 0", "log_seconds_err > 0"),
        archive_file="",
        optional=True,
    ),
    Kind(
        "lws_leak",
        "LWS features from the near-infrared leak",
        (DETECTOR, Column("peak", DOUBLE, "Wavelength of the peak", "um"), Column("fwhm", DOUBLE, "Width", "um")),
        ("detector",),
        choices={"detector": DETECTORS},
        rules=("fwhm > 0",),
    ),
    Kind(
        "lws_line_list",
        "Lines that are fitted in the spectra of LWS and SWS, and in ingested ones",
        (Column("species", TEXT, "Name of the line"), Column("rest_wavelength", DOUBLE, "In vacuum", "um")),
        ("rest_wavelength",),
        rules=("rest_wavelength BETWEEN 1 AND 300",),
    ),
    _per_observation(
        "lws_velocities",
        "Velocities at which lines are looked for",
        Column("velocity", DOUBLE, "Heliocentric velocity of the target, cz", "km/s"),
        rules=("velocity BETWEEN -3e4 AND 1e6",),
    ),
    _per_observation(
        "lws_off_positions",
        "Off positions to subtract; several rows are averaged",
        Column("other_tdt", TEXT, "Observation of the off position; NULL for the same", optional=True),
        *_ANY_POSITION,
        key=("other_tdt", *_RASTER),
        rules=(
            "regexp_full_match(other_tdt, '[0-9]{8}')",
            _WHOLE_POSITION,
            "coalesce(other_tdt, tdt) <> tdt OR raster_point IS NOT NULL",
        ),
    ),
    _per_observation(
        "lws_offsets",
        "Point sources that were observed off axis",
        *_ANY_POSITION,
        Column("distance", DOUBLE, "From the optical axis. Beyond 60, the beam's unknown wings dominate", "arcsec"),
        key=_RASTER,
        rules=("distance BETWEEN 0 AND 60", _WHOLE_POSITION),
    ),
    _per_observation(
        "lws_raster",
        "Where the positions of an LWS raster lie on the sky",
        *RASTER,
        *POSITION,
        key=_RASTER,
        rules=("ra BETWEEN 0 AND 360", 'abs("dec") <= 90'),
    ),
    Kind("lws_warm_up", "LWS observations known to have had warm detectors", (TDT,), ("tdt",)),
)
