"""ISOPHOT calibration that is fitted to the archive's observations."""

from isodb.caldb.recipe import Recipe, lazy

RECIPES: dict[str, Recipe] = {"p32_transients": lazy("isodb.caldb.pht.p32_tuning:fit")}
