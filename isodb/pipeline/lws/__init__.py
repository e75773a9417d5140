"""The steps of the LWS chain. Sections are those of Gry et al. (2003)."""

from isodb.pipeline.step import Observation, Parameter, Parameters, Step

GRATING_AOTS = ("L01", "L02")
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


def _has_photocurrents(observation: Observation, tables: frozenset[str], parameters: Parameters) -> bool:
    return "lws_spd" in tables


def _is_grating(observation: Observation, tables: frozenset[str], parameters: Parameters) -> bool:
    return "lws_spd" in tables and observation["aot"] in GRATING_AOTS


STEPS = (
    Step(
        "lws_spd",
        version=1,
        instrument="LWS",
        function="isodb.pipeline.lws.spd:derive",
        inputs=("raw_lger|raw_lser|raw_ller", "raw_lier", "raw_lsta", "raw_lwhk"),
        outputs=("lws_spd", "lws_ipd", "lws_glitches"),
        calibrations=("lcdt", "lcal", "lcvc", "lcga", "lcjf", "lcdb", "lcd1", "masks"),
        parameters={
            "start": Parameter(
                "auto",
                "Start from the raw files, or from LSPD and LIPD; auto prefers raw files if they are complete",
                choices=("auto", "raw", "spd"),
                in_recipe=False,
            ),
            "fewest_readouts": Parameter(10, "Read-outs that a fit needs (4.3.5.4)", minimum=6),
            "remove_spikes": Parameter(True, "Leave spikes out of the fit; the original pipeline only counted them"),
            "shot_noise": Parameter(True, "Measure shot noise and add it to the errors"),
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
        applies=_has_photocurrents,
    ),
    Step(
        "lws_groups",
        version=1,
        instrument="LWS",
        function="isodb.pipeline.lws.groups:summarise",
        inputs=("lws_spd", "lws_flashes"),
        outputs=("lws_groups", "lws_scans"),
        facts=("aot", "attitude_type", "revolution", "orbit_phase"),
        calibrations=("lcdk",),
        calibrations_if={"lws_drift": ("drift", "half_revolution")},
        parameters={
            "dark": Parameter(
                "auto",
                "auto takes the fixed dark where the measured one leaves a scan negative, or there is none",
                choices=("auto", "measured", "fixed"),
            ),
            "drift": Parameter(
                "positions",
                "Drift from L01 scans, at equal positions or by their means (olp10); "
                "or for any AOT from its flashes, or from `cal_lws_drift`",
                choices=("positions", "olp10", "flashes", "half_revolution", "none"),
            ),
            "drift_tolerance": Parameter(
                0.02, "Largest relative error at a group's ends at which a drift from positions is applied", minimum=0
            ),
        },
        applies=_is_grating,
    ),
    Step(
        "lws_aar",
        version=1,
        instrument="LWS",
        function="isodb.pipeline.lws.aar:calibrate",
        inputs=("lws_spd", "lws_groups", "lws_scans"),
        outputs=("lws_aar",),
        facts=("velocity", "velocity_itk"),
        calibrations=("lcgw", "lcgr", "lcgb"),
        parameters={
            "velocity_correction": Parameter(True, "Make wavelengths heliocentric"),
            "negative_sigmas": Parameter(
                3.0,
                "Errors by which a photocurrent must lie below -|dark| to be invalid; the original took 0",
                minimum=0,
            ),
        },
        applies=_is_grating,
    ),
    Step(
        "lws_binned",
        version=1,
        instrument="LWS",
        function="isodb.pipeline.lws.binned:combine",
        inputs=("lws_aar", "lws_spd"),
        outputs=("lws_binned",),
        applies=_is_grating,
    ),
)
