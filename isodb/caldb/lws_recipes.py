"""LWS calibration that is fitted to the archive's observations."""

from isodb.caldb.recipe import Recipe

RECIPES: dict[str, Recipe] = {}
