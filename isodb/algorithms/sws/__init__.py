"""The Short Wavelength Spectrometer, from ESA's finished product onwards."""
