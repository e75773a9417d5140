"""The detectors, derived tables and calibration kinds of LWS."""

from isodb.schema.lws import analysis, instrument, kinds, parallel, tables

DETECTORS = instrument.DETECTORS
TABLES = (*tables.TABLES, *analysis.TABLES, *parallel.TABLES)
KINDS = kinds.KINDS
