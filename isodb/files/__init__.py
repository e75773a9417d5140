"""Reading what users bring: folders, tars, FITS files and plain tables. Nothing here knows an archive."""
