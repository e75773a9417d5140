"""The steps from calibrated ramps to averaged spectra and lines: what ISAP and LIA did by hand (section 8.2)."""

from typing import Any

from isodb.pipeline.lws.modes import having, switch
from isodb.pipeline.step import Observation, Parameter, Parameters, Step, linked
from isodb.schema.lws import DETECTORS
from isodb.schema.lws_analysis import STAGES

_STAGES = [table.name for table in STAGES]
_VELOCITY = {
    "velocity": Parameter(0.0, "km/s at which lines are expected, unless `cal_lws_velocities` says", minimum=-3e4)
}
_LINE_KINDS = ("lws_line_list", "lws_velocities")
_DETECTION = {
    "velocity_range": Parameter(150.0, "km/s by which a line may miss that; 0.4 widths at least", minimum=0),
    "detection_sigmas": Parameter(4.0, "Errors that a flux must reach to be detected", minimum=1),
    "limit_sigmas": Parameter(3.0, "Errors that an upper limit lies above the flux, or above 0", minimum=0),
}


def _step(name: str, function: str, output: str, **details: Any) -> Step:
    """One that starts from the last stage before its own."""
    earlier = _STAGES[: _STAGES.index(output)] if output in _STAGES else _STAGES
    is_switched = "apply" in details.get("parameters", ())
    defaults: dict[str, Any] = {
        "inputs": ("lws_averaged",),
        "optional_inputs": tuple(earlier[1:]),
        "applies": having("lws_averaged", switched=name if is_switched else None),
    }
    return Step(name, 1, "LWS", f"isodb.pipeline.lws.analysis.{function}", outputs=(output,), **defaults | details)


def _is_raster(observation: Observation, tables: frozenset[str], parameters: Parameters) -> bool:
    return "lws_lines" in tables and observation["attitude_type"] == "R"


def _fits_spectra(observation: Observation, tables: frozenset[str], parameters: Parameters) -> bool:
    return bool(parameters["spectra_lines"]["apply"])


STEPS = (
    _step(
        "lws_average",
        "averaging:average",
        "lws_averaged",
        inputs=("lws_aar", "lws_spd"),
        facts=("attitude_type",),
        calibrations=("lcgb", "lws_resolving_power"),
        parameters={
            **switch("Average the scans; all later steps need it", True),
            "directions": Parameter("together", "Whether forward and backward scans are joined", ("together", "apart")),
            "clip_sigmas": Parameter(3.0, "Errors from the median beyond which a ramp is left out", minimum=1),
        },
        applies=having("lws_aar", switched="lws_average"),
        final=True,
    ),
    _step(
        "lws_off",
        "corrections:subtract_off",
        "lws_on_off",
        calibrations=("lws_off_positions",),
        only_if_named="lws_off_positions",
        others=linked("lws_off_positions", "lws_averaged"),
    ),
    _step(
        "lws_defringe",
        "corrections:defringe",
        "lws_defringed",
        calibrations=_LINE_KINDS,
        parameters={
            **switch("Remove fringes where they are seen (6.2)"),
            "method": Parameter("divide", "Dividing also corrects the lines", ("divide", "subtract")),
            "grating_period": Parameter(3.33, "cm-1: 1 / 2h for the mirror's step of 1.5 mm", minimum=0.5),
            "fp_period": Parameter(0.0095, "cm-1, in Fabry-Perot spectra", minimum=0.001),
            "tolerance": Parameter(0.2, "Share by which the fitted period may differ from those", minimum=0),
            "least_sigmas": Parameter(6.0, "Significance from which a fringe is removed", minimum=0),
            **_VELOCITY,
        },
    ),
    _step(
        "lws_leak",
        "corrections:remove_leak",
        "lws_leak_free",
        calibrations=("lws_leak", *_LINE_KINDS),
        parameters={
            **switch("Remove the features of the near-infrared leak where they are seen (6.7)"),
            "least_sigmas": Parameter(
                6.0, "Significance that one whole feature needs; the others need half", minimum=0
            ),
            **_VELOCITY,
        },
    ),
    _step(
        "lws_off_axis",
        "corrections:to_axis",
        "lws_on_axis",
        calibrations=("lws_offsets", "lws_beam"),
        only_if_named="lws_offsets",
        parameters={
            "diameter": Parameter(0.6, "Of the telescope, in m", minimum=0.1),
            "obscuration": Parameter(0.3, "Share of that which the secondary hides: 9% of the area", minimum=0),
        },
    ),
    _step(
        "lws_scale",
        "corrections:join_detectors",
        "lws_scaled",
        calibrations=_LINE_KINDS,
        parameters={
            **switch("Scale the detectors of a grating spectrum to agree where they overlap (6.5)"),
            "reference": Parameter("median", "The detector that keeps its scale", ("median", *DETECTORS)),
            "largest_error": Parameter(0.02, "Relative error up to which an overlap is trusted", minimum=0),
            **_VELOCITY,
        },
    ),
    _step(
        "lws_spectra",
        "averaging:finish",
        "lws_spectra",
        parameters={"bin_width": Parameter(0.0, "Of a regular grid, in resolution elements; 0 for none", minimum=0)},
    ),
    _step(
        "lws_extended",
        "averaging:to_brightness",
        "lws_extended",
        inputs=("lws_spectra",),
        optional_inputs=(),
        calibrations=("lws_beam",),
        parameters=switch("Give spectra in MJy/sr as well (5.9.4)"),
    ),
    _step(
        "lws_lines",
        "lines:of_observation",
        "lws_lines",
        calibrations=_LINE_KINDS,
        parameters={**switch("Fit the lines of `cal_lws_line_list`", True), **_VELOCITY, **_DETECTION},
    ),
    _step(
        "lws_line_maps",
        "lines:of_raster",
        "lws_line_maps",
        inputs=("lws_lines",),
        optional_inputs=(),
        calibrations=("lws_beam", "lws_raster"),
        parameters={name: _DETECTION[name] for name in ("detection_sigmas", "limit_sigmas")},
        applies=_is_raster,
    ),
    _step(
        "spectra_lines",
        "lines:of_spectrum",
        "lws_lines",
        inputs=("spectra",),
        optional_inputs=(),
        calibrations=("lws_line_list", "lws_resolving_power", "lws_ranges"),
        parameters={
            **switch("Fit those lines in ingested spectra too", True),
            "resolution": Parameter("grating", "What those spectra were taken with", ("grating", "fabry_perot")),
            "velocity": Parameter(0.0, "km/s at which lines are expected", minimum=-3e4),
            **_DETECTION,
        },
        applies=_fits_spectra,
        scope="spectrum",
    ),
)
