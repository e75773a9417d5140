"""ISOCAM calibration that is fitted to the archive's observations."""

from isodb.caldb.recipe import Recipe, lazy

RECIPES: dict[str, Recipe] = {
    "cam_dark_model": lazy("isodb.caldb.cam.dark_model:fit"),
    "cam_fouks_schubert": lazy("isodb.caldb.cam.memory_constants:fit"),
}
