"""The detectors, derived tables and calibration kinds of SWS."""

from isodb.schema.sws import instrument, kinds, tables

DETECTORS = instrument.DETECTORS
TABLES = tables.TABLES
KINDS = kinds.KINDS
