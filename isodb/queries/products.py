"""Finding the plot or the export that is asked for, among those of an observation's instruments."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from isodb.errors import UsageError
from isodb.queries import cam, explain, lws, originals, pht
from isodb.queries.running import select_observations
from isodb.queries.subject import Product, Subject
from isodb.queries.views import Views
from isodb.schema import DERIVED
from isodb.settings import Settings
from isodb.store.sql import literal

if TYPE_CHECKING:
    from astropy.io.fits import HDUList
    from matplotlib.figure import Figure

_T = TypeVar("_T")
_INSTRUMENTS = {"LWS": lws, "PHT": pht, "CAM": cam}
_FLAGS = {"detector": "--detector", "raster": "--raster", "settings": "--set"}


class Wish(NamedTuple):
    tdt: str
    cal_set: str
    name: str | None
    instrument: str | None
    detector: str | None
    raster: tuple[int, int] | None
    settings: Settings


def _find(
    views: Views, wish: Wish, offered: Mapping[str, Mapping[str, Product[_T]]], what: str
) -> tuple[str, Product[_T], Subject]:
    observations = select_observations(views.catalogue, f"tdt = {literal(wish.tdt)}")
    if not observations:
        raise UsageError(f"observation {wish.tdt} is not in the archive")
    stored = views.catalogue.values(
        """SELECT table_name FROM catalogue.results WHERE n_rows > 0 AND result_id IN (
               SELECT result_id FROM catalogue.set_results WHERE tdt = $tdt AND cal_set = $cal_set
               UNION ALL SELECT unnest(result_ids) FROM catalogue.files WHERE tdt = $tdt AND live)""",
        {"tdt": wish.tdt, "cal_set": wish.cal_set},
    )
    # The prime instrument, whose AOT it is, comes before those that observed in parallel.
    observations.sort(key=lambda row: (row["aot"] or " ")[0] != row["instrument"][0])
    possible = [
        (name, replace(product, table=table), row)
        for row in observations
        if (wish.instrument or row["instrument"]).upper() == row["instrument"]
        for name, product in offered.get(row["instrument"], {}).items()
        for table in [table for table in product.table.split("|") if table in stored][:1]
    ]
    for name, product, row in possible:
        if name in (wish.name or name).lower().split(" or "):
            for option, flag in _FLAGS.items():
                if getattr(wish, option) and option not in product.options:
                    raise UsageError(f"the {what} {name} takes no {flag}")
            return name, product, Subject(views, row, wish.cal_set, wish.detector, wish.raster, wish.settings)
    names = [name for name, _, _ in possible] + (originals.names(views.catalogue, wish.tdt) if what == "export" else [])
    others = "it has " + ", ".join(names) if names else "see `isodb status`"
    wanted = f"no {what} {wish.name!r}" if wish.name else f"nothing to {what}"
    raise UsageError(f"observation {wish.tdt} has {wanted} in set {wish.cal_set!r}; {others}")


def plot(views: Views, wish: Wish) -> "Figure":
    _, product, subject = _find(views, wish, {name: own.PLOTS for name, own in _INSTRUMENTS.items()}, "plot")
    return product.make(subject)


def export(views: Views, wish: Wish) -> tuple[str, "HDUList"]:
    """The product's name, and its file, whose first header says what it is of and how it was made."""
    from isodb.output.fits import describe

    if wish.name and wish.name.lower() in originals.names(views.catalogue, wish.tdt):
        if any(getattr(wish, option) for option in _FLAGS):
            raise UsageError(
                f"the export {wish.name} is the whole file, and takes none of {', '.join(_FLAGS.values())}"
            )
        return wish.name.lower().removeprefix("raw_"), originals.original(views.catalogue, wish.tdt, wish.name.lower())
    name, product, subject = _find(views, wish, {name: own.EXPORTS for name, own in _INSTRUMENTS.items()}, "export")
    hdus = product.make(subject)
    if product.table in DERIVED:
        history = str(explain.why(views, wish.tdt, product.table, wish.cal_set)).split("\n")
        describe(hdus, subject.observation, wish.cal_set, history)
    else:
        describe(hdus, subject.observation, None, [])
    return name, hdus
