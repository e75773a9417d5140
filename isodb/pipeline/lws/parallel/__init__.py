"""The steps of the parallel and serendipity modes, which borrow their response from other observations (4.5)."""

from collections.abc import Iterator

from isodb.engine.settings import SetSettings
from isodb.engine.step import AnyOf, Observation, Situation, Step, World, having
from isodb.errors import InputError
from isodb.pipeline.lws.parallel import settings
from isodb.pipeline.lws.settings import SpdSettings

_FILES = frozenset({"raw_lpsp", "raw_lssp"})
_FINISHED = ("raw_lpaa", "raw_lsaa", "raw_lpad")
_CLOCK = ("revolution", "orbit_phase", "start_utc", "itk_zero_utc", "itk_seconds")


def _with_flashes(observation: Observation, world: World, revolution: int | None) -> list[Observation]:
    placed = (other for other in world.observations(observation, revolution) if None not in map(other.get, _CLOCK))
    return [other for other in placed if world.has(other, "lws_flashes")]


def _all_flashes(mission: Observation, world: World, _: SetSettings) -> Iterator[tuple[Observation, str]]:
    if not (found := _with_flashes(mission, world, None)):
        raise InputError("no observation has flashes")
    return ((other, "lws_flashes") for other in found)


def _flashes_around(observation: Observation, world: World, chosen: SetSettings) -> Iterator[tuple[Observation, str]]:
    """Those of the same half revolution, and the mission's mean unless they are of two observations or more."""
    if observation["orbit_phase"] is None or observation["start_utk"] is None:
        raise InputError("no header gives its time and orbital phase: EOHAUTCS, TREFUTC1, TREFUTK and TREFPHA1")
    own = chosen.of(settings.ParallelSettings)
    if own.response == "table":
        return
    is_early = observation["orbit_phase"] < own.handover
    near = _with_flashes(observation, world, observation["revolution"])
    near = [other for other in near if (other["orbit_phase"] < own.handover) == is_early]
    yield from ((other, "lws_flashes") for other in near)
    if len(near) < 2:
        if not world.has(mission := world.mission(observation), "lws_response_lines"):
            raise InputError(
                "its response comes from the flashes of prime LWS observations, and the set has none; ingest some, "
                "or import lws_drift and set lws_parallel.response to table"
            )
        yield mission, "lws_response_lines"


def _starts_from_fluxes(situation: Situation) -> bool:
    """As for prime observations, only the built-in sets prefer ESA's fluxes to photocurrents."""
    start = situation.settings.of(SpdSettings).start
    is_preferred = start == "product" or (start == "auto" and situation.is_published)
    return situation.has_any(_FINISHED) and (is_preferred or not situation.has_any(_FILES))


def _has_samples(situation: Situation) -> bool:
    return situation.has_any(_FILES) and not _starts_from_fluxes(situation)


STEPS = (
    Step(
        "lws_mission_response",
        version=1,
        instrument="LWS",
        function="isodb.pipeline.lws.parallel.responses:of_mission",
        inputs=(),
        outputs=("lws_response_lines",),
        settings=settings.MissionResponseSettings,
        others=_all_flashes,
        other_facts=_CLOCK,
        scope="mission",
        applies=having(),
    ),
    Step(
        "lws_parallel",
        version=1,
        instrument="LWS",
        function="isodb.pipeline.lws.parallel.samples:calibrate",
        inputs=(AnyOf("raw_lpsp", "raw_lssp"),),
        outputs=("lws_parallel", "lws_pointings"),
        facts=("revolution", "orbit_phase", "start_utk"),
        calibrations=("lws_rest", "lcgr", "lcgb", "lws_beam", "masks"),
        calibrations_if={"lws_drift": lambda chosen: chosen.of(settings.ParallelSettings).response == "table"},
        settings=settings.ParallelSettings,
        applies=_has_samples,
        others=_flashes_around,
        other_facts=_CLOCK,
    ),
    Step(
        "lws_lpaa",
        version=1,
        instrument="LWS",
        function="isodb.pipeline.lws.parallel.finished:convert",
        inputs=(AnyOf(*_FINISHED),),
        outputs=("lws_parallel", "lws_pointings"),
        calibrations=("lws_rest", "lws_beam", "masks"),
        settings=settings.SampleSettings,
        applies=_starts_from_fluxes,
        note="parallel and serendipity fluxes are ESA's, from LPAA, LSAA or LPAD",
    ),
    Step(
        "lws_maps",
        version=1,
        instrument="LWS",
        function="isodb.pipeline.lws.parallel.maps:of_observation",
        inputs=("lws_parallel", "lws_pointings"),
        outputs=("lws_maps",),
        calibrations=("lws_beam",),
        settings=settings.MapsSettings,
        applies=having("lws_parallel"),
        final=True,
    ),
)
