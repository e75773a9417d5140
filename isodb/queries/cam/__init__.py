"""The plots and exports of an ISOCAM observation."""

import pkgutil
from typing import Any

from isodb.queries.subject import Exports, Plots, Product, Subject

_PLANES = "cam_maps|cam_cubes"


def _product(function: str, table: str, *options: str) -> Product[Any]:
    def make(subject: Subject) -> Any:  # imported late, since plots and FITS each need a large library
        return pkgutil.resolve_name(f"{__name__}.{function}")(subject)

    return Product(table, make, options)


PLOTS: Plots = {
    "map": _product("plots:mosaic", "cam_maps", "detector", "settings"),
    "spectrum": _product("plots:spectrum", _PLANES, "detector", "settings"),
    "cube": _product("plots:mosaic", _PLANES, "detector", "settings"),
    "stokes": _product("plots:stokes", "cam_stokes", "settings"),
    "pixel": _product("plots:pixel", "cam_frames", "detector", "settings"),
    "flat": _product("plots:flat", "cam_flats", "detector", "settings"),
    "stripes": _product("plots:stripes", "cam_stripes", "detector"),
    "jitter": _product("plots:jitter", "cam_frames", "detector"),
    "transient_fits": _product("plots:transient_fits", "cam_transient_fits"),
    "dark": _product("plots:dark", "cam_dark_images", "detector"),
    "esa": _product("plots:esa", "cam_products", "settings"),
}

EXPORTS: Exports = {
    "map": _product("exports:mosaic", "cam_maps", "detector", "settings"),
    "cube": _product("exports:cube", _PLANES, "detector", "settings"),
    "spectrum": _product("exports:spectrum", _PLANES, "detector", "settings"),
    "stokes": _product("exports:stokes", "cam_stokes", "settings"),
    "images": _product("exports:images", "cam_images", "detector"),
    "frames": _product("exports:frames", "cam_frames", "detector"),
    "esa": _product("exports:esa", "cam_products", "settings"),
}
