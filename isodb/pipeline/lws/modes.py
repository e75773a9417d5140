"""Which observations the steps of LWS apply to."""

from collections.abc import Callable

from isodb.pipeline.step import Observation, Parameter, Parameters

GRATING_AOTS = ("L01", "L02")
FP_AOTS = ("L03", "L04")
TRACKING = "T"  # attitude type in which the raster counter steps without leaving the target

Condition = Callable[[Observation, frozenset[str], Parameters], bool]


def switch(meaning: str, default: bool = False) -> dict[str, Parameter]:
    return {"apply": Parameter(default, meaning, in_recipe=False)}


def having(table: str, aots: tuple[str, ...] | None = None, switched: str | None = None) -> Condition:
    """Observations with this table, of these AOTs, and only if the step `switched` is set to apply."""

    def applies(observation: Observation, tables: frozenset[str], parameters: Parameters) -> bool:
        is_on = switched is None or bool(parameters[switched]["apply"])
        return is_on and table in tables and (aots is None or observation["aot"] in aots)

    return applies
