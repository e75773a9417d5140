"""All that the archive has on one object, or one ingested spectrum, as a plot or as FITS."""

import logging
from dataclasses import dataclass
from typing import Any, NamedTuple

import polars as pl
from astropy.io import fits
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from isodb.errors import UsageError
from isodb.output.cells import header_text
from isodb.output.figures import (
    JANSKY_LABEL,
    WAVELENGTH_LABEL,
    add_warning,
    figure_of,
    logarithmic_wavelengths,
    panels,
    with_gaps,
)
from isodb.output.fits import FRAMES, add_circumstances, add_problems, describe, jansky_spectrum_hdu, table_hdu
from isodb.output.lines import plot_gaussian_lines
from isodb.products.lws.exports import is_heliocentric
from isodb.queries import scripts
from isodb.queries.running import run, select_observations
from isodb.queries.views import Views
from isodb.schema import results
from isodb.schema.problems import Problem, seen
from isodb.schema.spectra import IRAS_BANDS
from isodb.settings import Settings, with_settings
from isodb.store.sql import literal

log = logging.getLogger(__name__)

_SOURCE = ("instrument", "tdt", "spectrum", "target")  # what tells an observation or an ingested spectrum from others
_SPECTRUM = (*_SOURCE, "raster_point", "raster_line")
_MOST_LABELS = 12


@dataclass(frozen=True)
class _Reach:
    radius: float = 60.0  # arcsec within which data under other names count as the target's


class Target(NamedTuple):
    """The observations, ingested spectra and listed sources that go by a name."""

    views: Views
    name: str
    cal_set: str
    members: pl.DataFrame  # the rows of reports/target.sql

    def rows(self, view: str, order: str) -> pl.DataFrame:
        """Its rows of a view that has the columns `_SOURCE`, or some of them."""
        query = f"""FROM {view} WHERE coalesce(cal_set, $cal_set) = $cal_set
                    AND (tdt IN (SELECT unnest($tdts::VARCHAR[])) OR spectrum IN (SELECT unnest($spectra::VARCHAR[])))
                    ORDER BY {order}"""
        named = {"tdts": self.members["tdt"].to_list(), "spectra": self.members["spectrum"].to_list()}
        rows = pl.DataFrame(run(self.views, query, named | {"cal_set": self.cal_set}).read_all())
        keys = [name for name in _SOURCE if name in rows.columns]
        return rows.join(self.members, on=keys, how="semi", nulls_equal=True, maintain_order="left")

    @property
    def listed(self) -> pl.DataFrame:
        """The target's entries in source lists."""
        return self.members.drop_nulls("catalog")

    @property
    def is_outdated(self) -> bool:
        """Whether any result of its observations or ingested spectra is."""
        query = """SELECT 1 FROM catalogue.set_results
                   WHERE outdated AND cal_set = ? AND list_contains(?::VARCHAR[], coalesce(tdt, instrument))"""
        spectra = "spectrum " + self.members.drop_nulls("spectrum")["target"]
        return bool(self.views.catalogue.values(query, [self.cal_set, [*self.members["tdt"], *spectra]]))

    @property
    def title(self) -> str:
        """A figure's title: the name and the set."""
        return f"{self.name}, set {self.cal_set}"

    def lacks(self, what: str) -> UsageError:
        """The error to raise if the target has none of `what`."""
        return UsageError(
            f"{self.name} has no {what} in set {self.cal_set!r}; run `isodb process`, and see `isodb status`"
        )


def find(views: Views, name: str, cal_set: str, settings: Settings) -> Target:
    """By the target's name and the positions that go with it, or by the file name of an ingested spectrum."""
    radius = with_settings(_Reach(), settings, "a target").radius
    members = pl.DataFrame(
        run(views, scripts.folder("reports")["target"].sql, {"name": name, "radius": radius}).read_all()
    )
    if members.is_empty():
        raise UsageError(
            f"{name!r} is not a TDT, which has 8 digits, nor the name of a target or an ingested spectrum; "
            "the view `observations` and `isodb status` list those"
        )
    return Target(views, name, cal_set, members)


def _label(row: dict[str, object]) -> str:
    """Matplotlib would take a dollar sign for mathematics, and hide a label that begins with an underscore."""
    words = (row["instrument"], row["tdt"] or row["spectrum"])
    return " ".join(str(word) for word in words if word).replace("$", r"\$").lstrip("_")


def _draw_spectra(axes: Axes, points: pl.DataFrame) -> None:
    sources = points.partition_by(_SOURCE)
    for number, own in enumerate(sources):
        label = _label(own.row(0, named=True)) if len(sources) <= _MOST_LABELS else own["instrument"][0]
        label = f"{label} ({problems})" if (problems := next(iter(own["problems"].drop_nulls()), None)) else label
        for part in own.partition_by("raster_point", "raster_line", "part"):
            curve = with_gaps(part["wavelength"], part["flux_jy"])
            axes.plot(*curve, "-" if len(part) > 1 else ".", color=f"C{number % 10}", linewidth=0.7, label=label)


def _draw_photometry(axes: Axes, fluxes: pl.DataFrame) -> None:
    """A flux with a problem is hollow. A band that a spectrum hardly covers is left out."""
    is_synthetic = pl.col("method") == "synthetic"
    shown = fluxes.filter(~is_synthetic | pl.col("problems").is_null()).with_columns(synthetic=is_synthetic)
    for (synthetic, instrument, problems), own in shown.group_by(
        "synthetic", "instrument", "problems", maintain_order=True
    ):
        label = "spectra through bands" if synthetic else instrument + (f" ({problems})" if problems else "")
        marker, colour = ("D", "0.35") if synthetic else ("o", "C3")
        style: dict[str, Any] = {"color": colour, "markerfacecolor": "white" if problems else colour, "markersize": 5}
        error = own["flux_err_jy"].fill_null(0)
        axes.errorbar(own["wavelength"], own["flux_jy"], error, fmt=marker, label=label, zorder=3, **style)


def _draw_listed(axes: Axes, listed: pl.DataFrame) -> None:
    for row in listed.iter_rows(named=True):
        for band in (band for band in IRAS_BANDS if row[f"fnu_{band}"] is not None):
            is_limit = row[f"fqual_{band}"] == 1
            label = _label({"instrument": "list", "tdt": row["catalog"]}) + ", upper limit" * is_limit
            style: dict[str, Any] = {"fmt": "sv"[is_limit], "color": "k", "markerfacecolor": "none", "markersize": 8}
            axes.errorbar(band, row[f"fnu_{band}"], row[f"fnu_{band}_err"], label=label, zorder=4, **style)


def _logarithmic_fluxes(axes: Axes, measured: pl.Series, listed: pl.DataFrame) -> None:
    """Where the fluxes span a decade. The noise of a spectrum's faint end must not set the lower limit."""
    positive = measured.filter(measured > 0)
    floors = [positive.quantile(0.05), *listed.select(pl.col(r"^fnu_\d+$").min()).row(0)]
    low = min((floor for floor in floors if floor and floor > 0), default=0)
    if len(positive) >= 0.7 * len(measured) and axes.dataLim.y1 > 10 * low > 0:
        axes.set_yscale("log")
        axes.set_ylim(low / 2, 2 * axes.dataLim.y1)


def _energy_distribution(target: Target) -> Figure:
    points, fluxes = (target.rows(view, "wavelength") for view in ("iso_spectra", "iso_photometry"))
    has_listed = target.listed.select(pl.any_horizontal(pl.col(r"^fnu_\d+$").is_not_null()).any()).item()
    if points.is_empty() and fluxes.is_empty() and not has_listed:
        raise target.lacks("spectrum or flux")
    drawn = {*points["tdt"], *fluxes["tdt"]}
    if others := sorted(set(target.members["tdt"].drop_nulls()) - drawn):
        log.info("Not shown, for want of a spectrum or a flux: %s; `isodb plot TDT` draws maps", ", ".join(others))
    (axes,) = grid = panels(target.title, target.members["simulated"].any(), 1, (WAVELENGTH_LABEL, JANSKY_LABEL))
    _draw_spectra(axes, points)
    _draw_photometry(axes, fluxes)
    _draw_listed(axes, target.listed)
    logarithmic_wavelengths(axes)
    _logarithmic_fluxes(axes, pl.concat([points["flux_jy"], fluxes["flux_jy"]]).drop_nulls(), target.listed)
    return figure_of(grid, legend=True)


def _ingested_lines(target: Target) -> Figure:
    found = target.rows("lws_lines", "rest_wavelength").filter("detected", pl.col("tdt").is_null())
    if found.is_empty():
        raise target.lacks("detected line in an ingested spectrum")
    return plot_gaussian_lines(target.title, found, target.rows("iso_spectra", "wavelength"), "spectrum")


def plot(target: Target, view: str | None) -> Figure:
    """Its spectral energy distribution, or the `lines` of its ingested spectra."""
    views = {"spectrum": _energy_distribution, "lines": _ingested_lines}
    if (view := (view or "spectrum").lower()) not in views:
        raise UsageError(f"a target has no plot {view!r}; it has {', '.join(views)}")
    figure = views[view](target)
    add_warning(figure, Problem.OUTDATED if target.is_outdated else None)
    return figure


def _spectrum_hdus(target: Target) -> list[fits.BinTableHDU]:
    """One for each spectrum, which EXTVER numbers."""
    hdus = []
    for number, own in enumerate(target.rows("iso_spectra", "tdt, spectrum, wavelength").partition_by(_SPECTRUM), 1):
        hdus.append(
            jansky_spectrum_hdu(own.select("wavelength", "flux_jy", "flux_err_jy", "part", "problems"), results.SPECTRA)
        )
        first = own.row(0, named=True)
        names = {"INSTRUME": "instrument", "TDT": "tdt", "OBJECT": "target", "LEVEL": "origin", "SPECFILE": "spectrum"}
        names |= {"RASPOINT": "raster_point", "RASLINE": "raster_line"}
        hdus[-1].header.update({key: header_text(str(first[name])) for key, name in names.items() if first[name]})
        hdus[-1].header["EXTVER"] = number
        if first["tdt"]:
            whose = select_observations(target.views.catalogue, f"tdt = {literal(first['tdt'])}")
            is_helio = is_heliocentric(target.views, target.cal_set, first["tdt"])
            hdus[-1].header["SPECSYS"] = FRAMES[first["instrument"]] if is_helio else "TOPOCENT"
        else:
            whose = target.members.filter(spectrum=first["spectrum"], target=first["target"]).to_dicts()
        for row in (row for row in whose if row["instrument"] == first["instrument"]):
            add_circumstances(hdus[-1].header, row)
    return hdus


def export(target: Target, product: str | None) -> tuple[str, fits.HDUList]:
    """The product's name and file: `spectrum`, `lines` or `photometry`, or by default all of them."""
    tables = {
        "lines": (results.LINES, "tdt, spectrum, rest_wavelength"),
        "photometry": (results.PHOTOMETRY, "wavelength"),
    }
    if product is not None and (product := product.lower()) not in ("spectrum", *tables):
        raise UsageError(f"a target has no export {product!r}; it has spectrum, {', '.join(tables)}")
    hdus = _spectrum_hdus(target) if product in (None, "spectrum") else []
    for name, (table, order) in tables.items():
        if product in (None, name) and len(rows := target.rows(table.name, order)):
            hdus.append(table_hdu(rows, table, name.upper()))
    if not hdus:
        raise target.lacks(product or "spectrum or flux")
    file = fits.HDUList([fits.PrimaryHDU(), *hdus])
    whose = dict.fromkeys(("instrument", "aot", "tdt")) | {"target": target.name}
    describe(file, whose | {"simulated": target.members["simulated"].any()}, target.cal_set, [])
    add_problems(file[0].header, seen({Problem.OUTDATED: target.is_outdated}))
    return product or "target", file
