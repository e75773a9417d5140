"""Exported products as the objects of astropy and specutils."""

import io
from typing import TYPE_CHECKING

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.wcs import WCS

from isodb.errors import UsageError

if TYPE_CHECKING:
    from specutils import Spectrum


def spectrum_of(hdus: fits.HDUList) -> "Spectrum":
    """In rising wavelength. Points that have no flux, are not valid or have a problem are masked."""
    try:
        from specutils import Spectrum
    except ImportError:
        raise UsageError("a spectrum object needs specutils; install isodb with the extra [spectra]") from None
    columns, rows = hdus[1].columns, hdus[1].data
    if "mask" not in columns.names:
        raise UsageError("its wavelengths are not known, so it is no spectrum")
    if "POLARISER" in columns.names and len(np.unique(rows["POLARISER"])) > 1:
        raise UsageError("this holds a spectrum for each polariser; export it as a table")
    if sum(hdu.name == "SPECTRUM" for hdu in hdus) > 1:
        raise UsageError("this holds several spectra; choose one by its raster position, detector or settings")
    wavelength, flux, error = (
        units.Quantity(rows[name], columns[name].unit, float) for name in ("WAVELENGTH", "FLUX", "FLUX_ERR")
    )
    mask = np.array(rows["mask"])
    return Spectrum(
        flux, wavelength, uncertainty=StdDevUncertainty(error), mask=mask, meta={"header": hdus[0].header.copy()}
    )


def image_of(hdus: fits.HDUList) -> CCDData:
    """In every export of maps, an image is followed by its error. ESA's cubes have none."""
    # Only a file's own tables can give wcslib a cube's wavelengths.
    hdus.writeto(file := io.BytesIO())
    hdus = fits.HDUList.fromstring(file.getvalue())
    errors = [number for number, hdu in enumerate(hdus) if hdu.name == "ERROR" or hdu.name.endswith("_ERR")]
    if len(errors) > 1:
        raise UsageError(f"this holds {len(errors)} maps; choose one by its detector, or by settings such as a filter")
    image = hdus[errors[0] - 1 if errors else 0]
    header = hdus[0].header.copy()
    header.extend(image.header, unique=True)
    return CCDData(
        image.data.astype(float),
        uncertainty=StdDevUncertainty(hdus[errors[0]].data.astype(float)) if errors else None,
        mask=np.isnan(image.data),
        wcs=WCS(image.header, hdus, fix=False),
        meta=header,
        unit=image.header["BUNIT"],
    )
