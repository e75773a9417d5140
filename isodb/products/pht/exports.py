"""An ISOPHOT observation's results as FITS."""

from collections.abc import Callable

from astropy.io import fits

from isodb.output.fits import add_position, spectrum_hdu, table_hdu
from isodb.output.maps import map_hdus
from isodb.products.pht.choice import ALL_OPTIONS, WHOLE_OPTIONS, chosen, sky_maps
from isodb.products.subject import Exports, Product, Subject
from isodb.schema import DERIVED
from isodb.schema.pht.tables import LINES, MAPS, SPECTRA

_PLANES = {"BRIGHTNESS": "brightness", "ERROR": "brightness_err", "COVERAGE": "coverage"}
_P32_PLANES = {"UNCORRECTED": "uncorrected", "UNCORRECTED_ERROR": "uncorrected_err"}
_SPECTRUM = ("measurement", "raster_line", "raster_point")
_SHARED = ("detector", "filter", *_SPECTRUM, "pixel")
_ORDER = ("measurement", "raster_line", "raster_point", "plateau", "itk", "logical_ramp", "pixel", "wavelength")


def maps(subject: Subject) -> fits.HDUList:
    """The planes of each map share an EXTVER."""
    hdus = fits.HDUList([fits.PrimaryHDU()])
    for version, cells in enumerate(sky_maps(subject).values(), 1):
        setup = cells.select("detector", "filter", "aperture", "polariser").row(0, named=True)
        keywords = {name[:8].upper(): value for name, value in setup.items() if value is not None}
        wanted = _PLANES | ({"MASK": "unsolved"} if cells["unsolved"].count() else {})
        wanted |= _P32_PLANES if cells["uncorrected"].count() else {}
        planes = {name: (column, MAPS[column].unit) for name, column in wanted.items()}
        for hdu in map_hdus(cells, planes):
            hdu.header.update(keywords | {"EXTVER": version})
            hdus.append(hdu)
    return hdus


def tables(main: str, *others: str) -> Callable[[Subject], fits.HDUList]:
    """A table, and those that go with it if they have rows."""

    def export(subject: Subject) -> fits.HDUList:
        hdus = fits.HDUList([fits.PrimaryHDU()])
        kept = chosen(subject, subject.table(main), f"{main} rows")
        for name in (main, *others):
            rows = kept if name == main else subject.table(name)
            shared = [key for key in _SHARED if key in rows.columns and key in kept.columns]
            rows = rows.join(kept.select(shared).unique(), on=shared, how="semi", nulls_equal=True)
            if len(rows):
                order = [
                    key for key in _ORDER if key in rows.columns and (key[:6] != "raster" or "itk" not in rows.columns)
                ]
                hdus.append(table_hdu(rows.sort(order or "filter"), DERIVED[name], name.removeprefix("pht_").upper()))
        return hdus

    return export


def spectrum(subject: Subject) -> fits.HDUList:
    """A table for each measurement and raster position, which EXTVER counts, and then the fitted lines."""
    points = chosen(subject, subject.table(SPECTRA.name), "pht_spectra rows").sort(_SPECTRUM)
    places = subject.table("pht_aap").drop_nulls("ra")
    hdus = fits.HDUList([fits.PrimaryHDU()])
    for version, own in enumerate(points.partition_by(_SPECTRUM), 1):
        hdus.append(hdu := spectrum_hdu(own, SPECTRA, "flux"))
        hdu.ver = version
        for place in places.join(own.head(1), on=_SPECTRUM, how="semi", nulls_equal=True).head(1).to_dicts():
            add_position(hdu.header, place["ra"], place["dec"], "this measurement")
    lines = subject.table(LINES.name).join(points, on=_SPECTRUM, how="semi", nulls_equal=True)
    if len(lines):
        hdus.append(table_hdu(lines.sort(*_SPECTRUM, "wavelength"), LINES, "LINES"))
    return hdus


EXPORTS: Exports = {
    "map": Product(("pht_maps",), maps, WHOLE_OPTIONS),
    "spectrum": Product(("pht_spectra",), spectrum, ALL_OPTIONS),
    "photometry": Product(("pht_photometry",), tables("pht_photometry", "pht_polarimetry"), WHOLE_OPTIONS),
    "timeline": Product(
        ("p32_timeline",), tables("p32_timeline", "p32_plateaus", "p32_solution", "p32_fits"), ("settings",)
    ),
    "aap": Product(("pht_aap",), tables("pht_aap"), ALL_OPTIONS),
    "spd": Product(("pht_spd",), tables("pht_spd"), ALL_OPTIONS),
    "scp": Product(("pht_scp",), tables("pht_scp", "pht_differences", "pht_drifts"), ALL_OPTIONS),
    "srd": Product(("pht_srd",), tables("pht_srd", "pht_stability"), ALL_OPTIONS),
    "responsivity": Product(("pht_responsivity",), tables("pht_responsivity"), WHOLE_OPTIONS),
}
