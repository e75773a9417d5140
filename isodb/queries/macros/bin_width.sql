-- Width in ln(wavelength) of the bins that spectra are stored on.
CREATE OR REPLACE MACRO bin_width() AS $bin_width
