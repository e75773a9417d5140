"""The detectors, derived tables and calibration kinds of ISOCAM."""

from isodb.schema.cam import instrument, kinds, tables

DETECTORS = instrument.DETECTORS
TABLES = tables.TABLES
KINDS = kinds.KINDS
