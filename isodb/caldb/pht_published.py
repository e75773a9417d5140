"""Published calibration of ISOPHOT."""

from isodb.caldb.entries import Entry

ENTRIES: tuple[Entry, ...] = ()
