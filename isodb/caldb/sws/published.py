"""Published calibration of SWS."""

from isodb.caldb.entries import Entry, rows_of
from isodb.schema.sws.kinds import KINDS

# Band, first and last detector, order, aperture, range in um, and the highest resolving power.
_BANDS = (
    ("1A", 1, 12, 4, 1, 2.38, 2.60, 2110),
    ("1B", 1, 12, 3, 1, 2.60, 3.02, 1750),
    ("1D", 1, 12, 3, 2, 3.02, 3.52, 2150),
    ("1E", 1, 12, 2, 2, 3.52, 4.08, 1540),
    ("2A", 13, 24, 2, 2, 4.08, 5.30, 2130),
    ("2B", 13, 24, 1, 2, 5.30, 7.00, 1250),
    ("2C", 13, 24, 1, 3, 7.00, 12.0, 2450),
    ("3A", 25, 36, 2, 1, 12.0, 16.5, 1760),
    ("3C", 25, 36, 2, 2, 16.5, 19.5, 2380),
    ("3D", 25, 36, 1, 2, 19.5, 27.5, 1270),
    ("3E", 25, 36, 1, 3, 27.5, 29.0, 1300),
    ("4", 37, 48, 1, 3, 29.0, 45.2, 1630),
    ("5A", 49, 50, 3, 1, 11.4, 12.2, 24000),
    ("5B", 49, 50, 2, 1, 12.2, 16.0, 32000),
    ("5C", 49, 50, 2, 2, 16.0, 19.0, 34500),
    ("5D", 49, 50, 1, 2, 19.0, 26.0, 35500),
    ("6", 51, 52, 1, 3, 26.0, 44.5, 31000),
)

ENTRIES = (Entry("sws_bands", "ISO Handbook V, table 2.1", rows_of(tuple(KINDS[0].table.names), _BANDS)),)
