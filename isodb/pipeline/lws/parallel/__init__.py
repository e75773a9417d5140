"""The steps of the parallel and serendipity modes, which borrow their response from other observations (4.5)."""

from collections.abc import Iterator, Mapping

from isodb.errors import InputError
from isodb.pipeline.lws.modes import having
from isodb.pipeline.step import Observation, Parameter, Parameters, Step, Value, World

_FILES = frozenset({"raw_lpsp", "raw_lssp"})
_HANDOVER = {"handover": Parameter(0.5, "Orbital phase of the second bias boost", minimum=0)}
_CLOCK = ("revolution", "orbit_phase", "start_utc", "itk_zero_utc", "itk_seconds")


def _with_flashes(observation: Observation, world: World, revolution: int | None) -> list[Observation]:
    placed = (other for other in world.observations(observation, revolution) if None not in map(other.get, _CLOCK))
    return [other for other in placed if world.has(other, "lws_flashes")]


def _all_flashes(mission: Observation, world: World, _: Mapping[str, Value]) -> Iterator[tuple[Observation, str]]:
    if not (found := _with_flashes(mission, world, None)):
        raise InputError("no observation has flashes")
    return ((other, "lws_flashes") for other in found)


def _flashes_around(
    observation: Observation, world: World, parameters: Mapping[str, Value]
) -> Iterator[tuple[Observation, str]]:
    """Those of the same half revolution, and the mission's mean unless they are of two observations or more."""
    if observation["orbit_phase"] is None or observation["start_utk"] is None:
        raise InputError("no header gives its time and orbital phase: EOHAUTCS, TREFUTC1, TREFUTK and TREFPHA1")
    if parameters["response"] == "table":
        return
    is_early = observation["orbit_phase"] < parameters["handover"]
    near = _with_flashes(observation, world, observation["revolution"])
    near = [other for other in near if (other["orbit_phase"] < parameters["handover"]) == is_early]
    yield from ((other, "lws_flashes") for other in near)
    if len(near) < 2:
        if not world.has(mission := world.mission(observation), "lws_response_lines"):
            raise InputError(
                "its response comes from the flashes of prime LWS observations, and the set has none; ingest some, "
                "or import lws_drift and set lws_parallel.response to table"
            )
        yield mission, "lws_response_lines"


def _has_samples(observation: Observation, tables: frozenset[str], parameters: Parameters) -> bool:
    return bool(tables & _FILES)


STEPS = (
    Step(
        "lws_mission_response",
        version=1,
        instrument="LWS",
        function="isodb.pipeline.lws.parallel.responses:of_mission",
        inputs=(),
        outputs=("lws_response_lines",),
        parameters=_HANDOVER,
        others=_all_flashes,
        other_facts=_CLOCK,
        scope="mission",
    ),
    Step(
        "lws_parallel",
        version=1,
        instrument="LWS",
        function="isodb.pipeline.lws.parallel.samples:calibrate",
        inputs=("raw_lpsp|raw_lssp",),
        outputs=("lws_parallel", "lws_pointings"),
        facts=("revolution", "orbit_phase", "start_utk"),
        calibrations=("lws_rest", "lcgr", "lcgb", "lws_beam", "masks"),
        calibrations_if={"lws_drift": ("response", "table")},
        parameters={
            "response": Parameter("flashes", "From other observations, or from `cal_lws_drift`", ("flashes", "table")),
            **_HANDOVER,
            "rejected_flags": Parameter(0xFFFF, "Bits of PROCFLGS that make a sample invalid", minimum=0),
            "remove_spikes": Parameter(True, "Make single samples invalid that are sharper than the beam"),
            "pointing_step": Parameter(10.0, "Arcsec between samples that start a new pointing", minimum=0),
            "clip_sigmas": Parameter(
                3.0, "Errors from a pointing's median beyond which a sample is left out", minimum=1
            ),
        },
        applies=_has_samples,
        others=_flashes_around,
        other_facts=_CLOCK,
    ),
    Step(
        "lws_maps",
        version=1,
        instrument="LWS",
        function="isodb.pipeline.lws.parallel.maps:of_observation",
        inputs=("lws_parallel", "lws_pointings"),
        outputs=("lws_maps",),
        calibrations=("lws_beam",),
        parameters={
            "cell": Parameter(40.0, "Side of a cell, in arcsec", minimum=5),
            "radius": Parameter(120.0, "Arcmin from the middle sample beyond which data are left out", minimum=1),
        },
        applies=having("lws_parallel"),
    ),
)
