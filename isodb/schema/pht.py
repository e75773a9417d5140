"""Derived tables and calibration kinds of ISOPHOT."""

from isodb.schema.columns import Table
from isodb.schema.kinds import Kind

DETECTORS: tuple[str, ...] = ()
TABLES: tuple[Table, ...] = ()
KINDS: tuple[Kind, ...] = ()
