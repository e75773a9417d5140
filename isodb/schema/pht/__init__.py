"""Derived tables and calibration kinds of ISOPHOT."""

from isodb.schema.pht import kinds, p32, tables
from isodb.schema.pht.instrument import PIXELS

# What masks and studies can name: a detector, or one pixel of it.
DETECTORS = (*PIXELS, *(f"{name}-{pixel + 1}" for name, n in PIXELS.items() if n > 1 for pixel in range(n)))
TABLES = (*tables.TABLES, *p32.TABLES)
KINDS = (*kinds.KINDS, p32.PARAMETERS)
