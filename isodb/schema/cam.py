"""Derived tables and calibration kinds of ISOCAM."""

from isodb.schema.columns import Table
from isodb.schema.kinds import Kind

DETECTORS: tuple[str, ...] = ()
TABLES: tuple[Table, ...] = ()
KINDS: tuple[Kind, ...] = ()
