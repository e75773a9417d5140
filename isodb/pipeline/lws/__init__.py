"""The steps of the LWS chain. Sections are those of Gry et al. (2003)."""

from isodb.pipeline.lws import analysis, parallel
from isodb.pipeline.lws.modes import FP_AOTS, GRATING_AOTS, having, switch
from isodb.pipeline.step import Observation, Parameter, Parameters, Step

SCIENCE_FILES = frozenset({"raw_lger", "raw_lser", "raw_ller"})
_COMPANIONS = frozenset({"raw_lier", "raw_lsta", "raw_lwhk"})
_SPD_FILES = frozenset({"raw_lspd", "raw_lipd"})


def _start(tables: frozenset[str], parameters: Parameters) -> str | None:
    """Whether an observation starts from 'raw' or 'spd' files; None if it has neither."""
    if not tables & (SCIENCE_FILES | _COMPANIONS | _SPD_FILES):
        return None
    if (chosen := parameters["lws_spd"]["start"]) != "auto":
        return str(chosen)
    has_science = bool(tables & SCIENCE_FILES)
    if has_science and tables >= _COMPANIONS:
        return "raw"
    # Otherwise the route that is complete, or else nearer to it, so that the error names the right file.
    return "spd" if tables >= _SPD_FILES or (tables & _SPD_FILES and not has_science) else "raw"


def _from_raw(observation: Observation, tables: frozenset[str], parameters: Parameters) -> bool:
    return _start(tables, parameters) == "raw"


def _from_spd(observation: Observation, tables: frozenset[str], parameters: Parameters) -> bool:
    return _start(tables, parameters) == "spd"


def _cuts_ramps(observation: Observation, tables: frozenset[str], parameters: Parameters) -> bool:
    # The strong source correction holds for short ramps, and says so itself if it lacks them.
    for_strong = parameters["lws_strong_source"]["apply"] and _from_raw(observation, tables, parameters)
    return "lws_spd" in tables and bool(parameters["lws_quarter_second"]["apply"] or for_strong)


_RAW = ("raw_lger|raw_lser|raw_ller", "raw_lier", "raw_lsta", "raw_lwhk")
_RAMP_KINDS = ("lcdt", "lcal", "lcvc", "lcga", "lcjf", "lcdb", "lcd1", "masks")
_RAMP_FIT = {
    "fewest_readouts": Parameter(10, "Read-outs that a fit needs (4.3.5.4)", minimum=6),
    "remove_spikes": Parameter(True, "Leave spikes out of the fit; the original pipeline only counted them"),
    "shot_noise": Parameter(True, "Measure shot noise and add it to the errors"),
}
_LINEAR = ("lws_quarter_second", "lws_strong_source")
_FLUXES = {
    "velocity_correction": Parameter(True, "Make wavelengths heliocentric"),
    "negative_sigmas": Parameter(
        3.0, "Errors by which a photocurrent must lie below -|dark| to be invalid; the original took 0", minimum=0
    ),
}

STEPS = (
    Step(
        "lws_spd",
        version=1,
        instrument="LWS",
        function="isodb.pipeline.lws.spd:derive",
        inputs=_RAW,
        outputs=("lws_spd", "lws_ipd", "lws_glitches"),
        calibrations=_RAMP_KINDS,
        parameters={
            "start": Parameter(
                "auto",
                "Start from the raw files, or from LSPD and LIPD; auto prefers raw files if they are complete",
                choices=("auto", "raw", "spd"),
                in_recipe=False,
            ),
            **_RAMP_FIT,
            "position_tolerance": Parameter(
                0.0, "Distance from the commanded grating position that sets bit 14; 0 checks nothing", minimum=0
            ),
        },
        applies=_from_raw,
    ),
    Step(
        "lws_spd_import",
        version=1,
        instrument="LWS",
        function="isodb.pipeline.lws.spd_import:convert",
        inputs=("raw_lspd", "raw_lipd"),
        outputs=("lws_spd", "lws_ipd"),
        facts=("aot",),
        calibrations=("lcdt", "masks"),
        parameters={
            "readout_rate": Parameter(88.0, "Read-outs per second (2.6.1.1)", minimum=1),
            "lipd_photocurrent": Parameter("", "LIPD column of photocurrents; by default the one that ends in PHC"),
            "lipd_rms": Parameter("", "LIPD column of their rms; by default the one that ends in PHCU"),
            "lipd_illuminator": Parameter("", "LIPD column of the commanded status; by default the one ending in ICS"),
        },
        applies=_from_spd,
    ),
    Step(
        "lws_quarter_second",
        version=1,
        instrument="LWS",
        function="isodb.pipeline.lws.strong:quarter_second",
        inputs=("lws_spd", *_RAW),
        outputs=("lws_quarter_second",),
        calibrations=_RAMP_KINDS,
        parameters={
            **switch("Fit the first quarter second of the LW detectors' ramps, where whole ones sag (5.8)"),
            "least_loss": Parameter(0.003, "Share that bright ramps must lose to be cut; 0 cuts all", minimum=0),
            **_RAMP_FIT,
        },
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
        parameters={
            **switch("Apply eq. 5.6, after cutting the ramps to a quarter second"),
            "least_effect": Parameter(0.005, "Share that its quadratic term must reach on bright ramps", minimum=0),
        },
        applies=having("lws_spd", switched="lws_strong_source"),
    ),
    Step(
        "lws_flashes",
        version=1,
        instrument="LWS",
        function="isodb.pipeline.lws.flashes:analyse",
        inputs=("lws_ipd", "lws_spd"),
        optional_inputs=("raw_liac",),
        outputs=("lws_flashes", "lws_illuminators"),
        facts=("aot",),
        calibrations=("lcir", "lws_flash_scheme"),
        parameters={
            "method": Parameter("auto", "How ratios are averaged; auto goes by revolution", ("auto", "olp8", "olp10")),
            "robust_clipping": Parameter(True, "Clip by a deviation that the tails of glitches do not inflate"),
            "recovery_ramps": Parameter(2, "Ramps left out after a glitch; the original left out none", minimum=0),
            "pause": Parameter(120.0, "Seconds without illuminator data that end a flash", minimum=1),
        },
        applies=having("lws_spd"),
    ),
    Step(
        "lws_groups",
        version=1,
        instrument="LWS",
        function="isodb.pipeline.lws.groups:summarise",
        inputs=("lws_spd", "lws_flashes"),
        optional_inputs=_LINEAR,
        outputs=("lws_groups", "lws_scans"),
        facts=("aot", "attitude_type", "revolution", "orbit_phase"),
        calibrations=("lcdk",),
        calibrations_if={"lws_drift": ("drift", "half_revolution")},
        parameters={
            "dark": Parameter(
                "auto",
                "auto takes the fixed dark for a Fabry-Perot, and where the measured one is missing or "
                "leaves a scan negative",
                choices=("auto", "measured", "fixed"),
            ),
            "drift": Parameter(
                "positions",
                "Drift from L01 and L03 scans, at equal positions or by their means (olp10); "
                "or for any AOT from its flashes, or from `cal_lws_drift`",
                choices=("positions", "olp10", "flashes", "half_revolution", "none"),
            ),
            "drift_tolerance": Parameter(
                0.02, "Largest relative error at a group's ends at which a drift from positions is applied", minimum=0
            ),
        },
        applies=having("lws_spd", GRATING_AOTS + FP_AOTS),
    ),
    Step(
        "lws_transients",
        version=1,
        instrument="LWS",
        function="isodb.pipeline.lws.transients:correct",
        inputs=("lws_spd", "lws_groups", "lws_scans"),
        optional_inputs=_LINEAR,
        outputs=("lws_steady", "lws_transients"),
        calibrations=("lws_memory",),
        parameters={
            **switch("Remove the transients that forward and backward scans show (6.9)"),
            "least_gain": Parameter(25.0, "Fall of their chi-square from which a detector is corrected", minimum=0),
        },
        applies=having("lws_spd", GRATING_AOTS, "lws_transients"),
    ),
    Step(
        "lws_aar",
        version=2,
        instrument="LWS",
        function="isodb.pipeline.lws.aar:calibrate",
        inputs=("lws_spd", "lws_groups", "lws_scans"),
        optional_inputs=(*_LINEAR, "lws_steady"),
        outputs=("lws_aar",),
        facts=("velocity", "velocity_itk"),
        calibrations=("lcgw", "lcgr", "lcgb"),
        parameters=_FLUXES,
        applies=having("lws_spd", GRATING_AOTS),
    ),
    Step(
        "lws_fabry_perot",
        version=1,
        instrument="LWS",
        function="isodb.pipeline.lws.fabry_perot:calibrate",
        inputs=("lws_spd", "lws_groups", "lws_scans"),
        optional_inputs=(*_LINEAR, "headers_lspd", "raw_lsta", "raw_lsan"),
        outputs=("lws_aar", "lws_miniscans"),
        facts=("velocity", "velocity_itk"),
        calibrations=("lcgw", "lcgr", "lcgb", "lcfw", "lctp", "lws_resolving_power"),
        parameters={
            **_FLUXES,
            "remove_profile": Parameter(False, "Divide each mini-scan by the grating's profile (6.13)"),
            "fit_shifts": Parameter(
                True, "First shift that profile so that mini-scans agree where they overlap, or else are flat"
            ),
            "shift_scatter": Parameter(3.0, "Grating positions by which the grating usually misses", minimum=0.01),
            "least_transmission": Parameter(
                0.5, "Of the profile, for a point to be nominal once it is removed; until then 0.9", minimum=0.02
            ),
            "side_orders": Parameter(False, "Subtract the continuum that neighbouring orders let through (6.15)"),
        },
        applies=having("lws_spd", FP_AOTS),
    ),
    Step(
        "lws_binned",
        version=1,
        instrument="LWS",
        function="isodb.pipeline.lws.binned:combine",
        inputs=("lws_aar", "lws_spd"),
        outputs=("lws_binned",),
        applies=having("lws_spd", GRATING_AOTS),
    ),
    *analysis.STEPS,
    *parallel.STEPS,
)
