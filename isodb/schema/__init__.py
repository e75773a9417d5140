"""Every table and column, once: type, unit, meaning and flag bits."""

from isodb.schema import lws

DERIVED = {table.name: table for table in lws.TABLES}
