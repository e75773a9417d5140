"""The ISOCAM calibration files of the ISO archive as tables."""

from isodb.caldb.entries import Reader

READERS: tuple[Reader, ...] = ()
