"""Published calibration of ISOCAM."""

from isodb.caldb.entries import Entry

ENTRIES: tuple[Entry, ...] = ()
