"""ISOPHOT calibration that is fitted to the archive's observations."""

from typing import Any

from isodb.caldb.recipe import Measurements, Recipe
from isodb.settings import Settings


def _transients(measurements: Measurements, settings: Settings) -> dict[str, Any]:
    from isodb.caldb.p32_tuning import fit

    return fit(measurements, settings)


RECIPES: dict[str, Recipe] = {"p32_transients": _transients}
