"""Choosing among an observation's maps, and measuring in them."""

from dataclasses import dataclass, replace

import polars as pl

from isodb.errors import UsageError
from isodb.products.subject import Subject
from isodb.schema.values import Row
from isodb.settings import with_settings

_UNSET = -999.0


@dataclass(frozen=True)
class Choice:
    """The settings that narrow the maps down."""

    filter: str = ""
    wavelength: float = 0.0  # um; the nearest is taken
    pfov: float = 0.0


@dataclass(frozen=True)
class Aperture(Choice):
    """The settings of photometry: a circle, and perhaps a ring of sky around it. Radii are in arcsec."""

    ra: float = _UNSET  # degrees; by default the target's
    dec: float = _UNSET
    radius: float = 0.0  # arcsec; by default three cells
    sky_inner: float = 0.0
    sky_outer: float = 0.0
    least_coverage: float = 0.999


@dataclass(frozen=True)
class EsaImage:
    """The settings that choose one of the images of ESA's pipeline."""

    product: str = ""  # by default the first of CMOS, CMAP and CCIM
    image: int = 0


def narrowed(subject: Subject, rows: pl.DataFrame, choice: Choice, by_wavelength: bool = True) -> pl.DataFrame:
    """The rows of the chosen detector, filter, lens and wavelength, of which there must be some."""
    kept = subject.chosen(rows, "map")
    if choice.filter:
        kept = kept.filter(pl.col("filter") == choice.filter.upper())
    if choice.pfov:
        kept = kept.filter(pl.col("pfov") == choice.pfov)
    if kept.is_empty():
        has = rows.select("filter", "pfov").unique(maintain_order=True).rows()
        listed = ", ".join(
            (name or "an unknown filter") + (f" with pfov {pfov:g}" if pfov else "") for name, pfov in has
        )
        raise UsageError(f"observation {subject.tdt} has no such filter and lens; it has {listed}")
    if choice.wavelength and by_wavelength:
        away = (pl.col("wavelength") - choice.wavelength).abs()
        kept = kept.filter(away == away.min())
    return kept


def map_cells(subject: Subject) -> pl.DataFrame:
    """The set's maps, or else the ingested cube, which has no errors. In the order of wavelength."""
    rows = subject.table("cam_maps", "wavelength, plane, y, x")
    if len(rows):
        return rows
    return subject.rows("""
        SELECT *, 'CVF' AS "filter", NULL::DOUBLE AS pfov, NULL::DOUBLE AS polariser, false AS differenced
        FROM cam_cubes WHERE tdt = $tdt ORDER BY wavelength, plane, y, x""")


def one_grid(subject: Subject, rows: pl.DataFrame) -> pl.DataFrame:
    """The rows as they are, if they are all of one array and lens and so lie on one grid."""
    if rows.n_unique([name for name in ("detector", "pfov") if name in rows.columns]) > 1:
        raise UsageError(f"observation {subject.tdt} has several arrays or lenses; choose by --detector or --set pfov=")
    return rows


def heading_of(plane: Row) -> str:
    """The words that tell a map from the observation's others, given one of its rows."""
    text = plane["filter"] or f"ESA's survey image, plane {plane['plane']}"
    text += f" {plane['wavelength']:g} \u00b5m" if "CVF" in text else ""
    text += f", {plane['pfov']:g}\u2033 lens" if plane["pfov"] else ""
    text += "" if plane.get("polariser") is None else f", polariser {plane['polariser']:g}\u00b0"
    return text + (", minus reference" if plane.get("differenced") else "")


def photometry(subject: Subject) -> tuple[Aperture, pl.DataFrame, pl.DataFrame]:
    """The aperture with its defaults filled in, the chosen maps, and the flux in each."""
    given = with_settings(Aperture(), subject.settings, "an aperture")
    rows = narrowed(subject, map_cells(subject), given, by_wavelength=False)
    if rows["wavelength"].is_null().all():
        raise UsageError(f"the survey image of {subject.tdt} has no known wavelength; measure it with cam_photometry")
    if (given.ra == _UNSET) != (given.dec == _UNSET) or (given.dec != _UNSET and abs(given.dec) > 90):
        raise UsageError("an aperture's centre needs both ra and dec, in degrees")
    if given.radius < 0 or ((given.sky_inner or given.sky_outer) and not 0 < given.sky_inner < given.sky_outer):
        raise UsageError("radius must be positive, and a sky ring needs 0 < sky_inner < sky_outer")
    centres = (
        (given.ra, given.dec),
        (subject.observation["ra"], subject.observation["dec"]),
        rows["grid_ra", "grid_dec"].row(0),
    )
    ra, dec = next(centre for centre in centres if None not in centre and _UNSET not in centre)
    aperture = replace(given, ra=ra, dec=dec, radius=given.radius or round(3 * rows["grid_cell"][0], 2))
    found = subject.rows(
        """FROM cam_photometry($ra, $dec, $radius, sky_inner := $inner::DOUBLE, sky_outer := $outer::DOUBLE,
                               least_coverage := $least)
           WHERE tdt = $tdt AND cal_set IS NOT DISTINCT FROM $chosen::VARCHAR ORDER BY wavelength, plane""",
        ra=ra,
        dec=dec,
        radius=aperture.radius,
        least=given.least_coverage,
        inner=given.sky_inner or None,
        outer=given.sky_outer or None,
        chosen=subject.cal_set if "cal_set" in rows.columns else None,
    ).filter(pl.col("plane").is_in(rows["plane"].unique().to_list()))
    if found.is_empty():
        raise UsageError(f"the aperture at {ra:.5f}, {dec:.5f} lies outside the maps of {subject.tdt}")
    if found["flux"].is_null().all():
        if given.sky_outer and found["background"].is_null().all():
            raise UsageError("no observed cell lies in the sky ring")
        raise UsageError(
            f"at most {found['coverage'].to_numpy().max():.1%} of the aperture was observed; move or shrink it, "
            "or accept the loss with --set least_coverage=0"
        )
    return aperture, rows, found


def esa_image(subject: Subject) -> pl.DataFrame:
    """The rows of `cam_products` of the chosen image, line by line."""
    choice = with_settings(EsaImage(), subject.settings, "ESA's images")
    rows = subject.table("cam_products", "product DESC, image, y, x")
    kept = rows.filter(product=choice.product.upper() or rows["product"][0], image=choice.image)
    if kept.is_empty():
        counts = rows.group_by("product", maintain_order=True).agg(pl.col("image").max()).rows()
        has = ", ".join(f"{product} with images 0 to {last}" for product, last in counts)
        raise UsageError(f"observation {subject.tdt} has no such image; it has {has}")
    return kept
