"""Finding the plot or the export that is asked for, among those of an observation's instruments."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

from isodb.errors import UsageError
from isodb.output.saving import draft_of
from isodb.products.subject import Option, Product, Subject
from isodb.queries import explain
from isodb.queries.running import select_observations
from isodb.queries.views import Views
from isodb.schema import DERIVED
from isodb.schema.problems import listed
from isodb.schema.unread import advice_for, has_advice
from isodb.schema.values import Row
from isodb.settings import Settings
from isodb.store.sql import literal

if TYPE_CHECKING:
    from astropy.io.fits import HDUList
    from matplotlib.figure import Figure

_T = TypeVar("_T")
_FLAGS: dict[Option, str] = {"detector": "--detector", "raster": "--raster", "settings": "--set"}


class Wish(NamedTuple):
    """Which plot or export the user asks for, and of which part of the observation."""

    tdt: str
    cal_set: str
    names: tuple[str, ...]  # any of these will do; none asks for the default
    instrument: str | None
    detector: str | None
    raster: tuple[int, int] | None
    settings: Settings


class Export(NamedTuple):
    """A FITS file that is ready to be written."""

    name: str
    content: "HDUList | bytes"

    @property
    def hdus(self) -> "HDUList":
        """Those of a file of our own."""
        assert not isinstance(self.content, bytes)
        return self.content

    def write(self, path: Path, overwrite: bool) -> None:
        """Our own files must meet the standard, and get checksums. ESA's keep their flaws."""
        with draft_of(path, overwrite) as draft:
            if isinstance(self.content, bytes):
                draft.write_bytes(self.content)
            else:
                self.content.writeto(draft, "exception", checksum=True)


class _Offer(NamedTuple, Generic[_T]):
    """A product that an observation has the rows for."""

    name: str
    product: Product[_T]
    table: str
    observation: Row


def _why_nothing(views: Views, wish: Wish) -> str:
    """For an observation without a result, with what to do."""
    catalogue = views.catalogue
    whose = [wish.tdt, wish.cal_set]
    for failure in catalogue.rows("FROM catalogue.failures WHERE tdt = ? AND cal_set = ?", whose):
        return "it failed at {step}: {cause}".format(**failure)
    if catalogue.values("SELECT 1 FROM catalogue.set_results WHERE tdt = ? AND cal_set = ?", whose):
        return f"`isodb why {wish.tdt}` shows what was made of it"
    codes = catalogue.values("SELECT code FROM catalogue.files WHERE tdt = ? AND live ORDER BY code", [wish.tdt])
    if all(map(has_advice, codes)):
        return "; ".join(f"{code}: {advice_for(code)}" for code in codes)
    return "run `isodb process`, and see `isodb status`"


def _offers(
    views: Views, wish: Wish, by_instrument: Mapping[str, Mapping[str, Product[_T]]], of_any: Mapping[str, Product[_T]]
) -> list[_Offer[_T]]:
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
    chosen = [row for row in observations if not wish.instrument or wish.instrument.upper() == row["instrument"]]
    groups = [(row, by_instrument.get(row["instrument"], {})) for row in chosen]
    offers = []
    for row, products in (*groups, (observations[0], of_any)):
        for name, product in products.items():
            if table := next((table for table in product.tables if table in stored), None):
                offers.append(_Offer(name, product, table, row))
    return offers


def _choose(views: Views, wish: Wish, offers: list[_Offer[_T]], what: str) -> tuple[_Offer[_T], Subject]:
    names = [name.lower() for name in wish.names]
    for offer in offers:
        is_wanted = offer.name in names if names else not offer.product.is_original
        if not is_wanted:
            continue
        for option, flag in _FLAGS.items():
            if getattr(wish, option) and option not in offer.product.options:
                raise UsageError(f"the {what} {offer.name} takes no {flag}")
        return offer, Subject(views, offer.observation, wish.cal_set, wish.detector, wish.raster, wish.settings)
    hints = ["it has " + ", ".join(offer.name for offer in offers)] if offers else []
    if not any(offer.table in DERIVED for offer in offers):
        hints.append(_why_nothing(views, wish))
    wanted = f"no {what} {' or '.join(wish.names)!r}" if names else f"nothing to {what}"
    raise UsageError(f"observation {wish.tdt} has {wanted} in set {wish.cal_set!r}; {'; '.join(hints)}")


def plot(views: Views, wish: Wish) -> "Figure":
    """The figure that is wished for. Raises UsageError, with what there is instead, if it cannot be drawn."""
    # Imported here, so that exports need not load matplotlib.
    from isodb.output.figures import add_warning
    from isodb.products.cam import plots as cam
    from isodb.products.lws import plots as lws
    from isodb.products.pht import plots as pht
    from isodb.products.sws import plots as sws

    offers = _offers(views, wish, {"LWS": lws.PLOTS, "SWS": sws.PLOTS, "PHT": pht.PLOTS, "CAM": cam.PLOTS}, {})
    offer, subject = _choose(views, wish, offers, "plot")
    figure = offer.product.make(subject)
    if offer.table in DERIVED:
        add_warning(figure, listed(subject.problems))
    return figure


def _export_offers(views: Views, wish: Wish) -> list[_Offer["HDUList | bytes"]]:
    from isodb.products import originals
    from isodb.products.cam import exports as cam
    from isodb.products.lws import exports as lws
    from isodb.products.pht import exports as pht
    from isodb.products.sws import exports as sws

    by_instrument = {"LWS": lws.EXPORTS, "SWS": sws.EXPORTS, "PHT": pht.EXPORTS, "CAM": cam.EXPORTS}
    return _offers(views, wish, by_instrument, originals.exports(views.catalogue, wish.tdt))


def export_names(views: Views, wish: Wish) -> list[str]:
    """The exports that the observation has rows for."""
    return list(dict.fromkeys(offer.name for offer in _export_offers(views, wish)))


def export(views: Views, wish: Wish) -> Export:
    """The file that is wished for. The first header of our own says what it is of and how it was made."""
    from isodb.output.fits import add_problems, describe

    offers = _export_offers(views, wish)
    offer, subject = _choose(views, wish, offers, "export")
    hdus = offer.product.make(subject)
    if isinstance(hdus, bytes):
        return Export(offer.name.removeprefix("raw_"), hdus)
    if offer.table in DERIVED:
        provenance = str(explain.why(views, wish.tdt, offer.table, wish.cal_set))
        history = explain.without_folders(views.catalogue, provenance, wish.tdt).split("\n")
        describe(hdus, subject.observation | {"origin": subject.origin}, wish.cal_set, history)
        add_problems(hdus[0].header, subject.problems)
    else:
        describe(hdus, subject.observation, None, [])
    return Export(offer.name, hdus)
