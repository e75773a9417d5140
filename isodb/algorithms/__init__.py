"""Arrays in, arrays out: no files, no SQL and no calibration values. NaN marks a missing value."""
