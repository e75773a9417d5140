"""What an astronomer might write in place of isodb: medians of an LSAN's scans, and its lines by specutils."""

import sys
import warnings

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.modeling import models
from specutils import Spectrum
from specutils.fitting import fit_lines

_REACH = 4  # resolution elements on either side of a line
_FEWEST_POINTS = 7


def fluxes(path, lines):
    """Those of the lines at these wavelengths (um) that each detector spans."""
    records = fits.getdata(path, 1)
    records = records[records["LSANSTAT"] & (1 << 8 | 1 << 11) == 0]
    for detector in np.unique(records["LSANDET"]):
        own = records[records["LSANDET"] == detector]
        element = 0.29 if detector < 5 else 0.6
        bins = np.rint(own["LSANWAV"] / (element / 4))
        wavelength, flux = (
            np.array([np.median(values[bins == number]) for number in np.unique(bins)])
            for values in (np.array(own["LSANWAV"], float), own["LSANFLX"] * 1e18)
        )
        for centre in lines[(lines > wavelength[0]) & (lines < wavelength[-1])]:
            near = np.abs(wavelength - centre) < _REACH * element
            if near.sum() >= _FEWEST_POINTS:
                level = np.median(flux[near])
                spectrum = Spectrum(flux[near] * units.Jy, spectral_axis=wavelength[near] * units.um)
                model = models.Gaussian1D(flux[near].max() - level, centre, element / 2.355) + models.Linear1D(0, level)
                fit = fit_lines(spectrum, model)
                yield fit.amplitude_0.value * fit.stddev_0.value * np.sqrt(2 * np.pi)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[2:]:
        print(name, *fluxes(name, np.array(sys.argv[1].split(), float)))
