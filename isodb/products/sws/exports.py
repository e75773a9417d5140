"""An SWS observation's results as FITS."""

from astropy.io import fits

from isodb.output.fits import jansky_spectrum_hdu, table_hdu
from isodb.products.subject import Exports, Product, Subject
from isodb.schema.sws.tables import LINES, SPECTRA


def spectrum(subject: Subject) -> fits.HDUList:
    """Each band within its own range, in Jy."""
    points = subject.chosen(subject.table(SPECTRA.name, "wavelength, band").filter("nominal"), "spectrum")
    return fits.HDUList([fits.PrimaryHDU(), jansky_spectrum_hdu(points.drop("nominal"), SPECTRA)])


def lines(subject: Subject) -> fits.HDUList:
    """A table of the fitted lines and upper limits."""
    return fits.HDUList([fits.PrimaryHDU(), table_hdu(subject.table(LINES.name, "rest_wavelength"), LINES, "LINES")])


EXPORTS: Exports = {
    "spectrum": Product(("sws_spectra",), spectrum),
    "lines": Product(("sws_lines",), lines),
}
