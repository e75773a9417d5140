"""Derived tables and calibration kinds of ISOPHOT."""

from isodb.schema import p32, pht_kinds, pht_tables
from isodb.schema.pht_instrument import PIXELS

# What masks and studies can name: a detector, or one pixel of it.
DETECTORS = (*PIXELS, *(f"{name}-{pixel + 1}" for name, n in PIXELS.items() if n > 1 for pixel in range(n)))
TABLES = (*pht_tables.TABLES, *p32.TABLES)
KINDS = (*pht_kinds.KINDS, p32.PARAMETERS)
