"""Every table and column, once: type, unit, meaning and flag bits."""

from isodb.schema import cam, lws, pht

DERIVED = {table.name: table for instrument in (lws, pht, cam) for table in instrument.TABLES}
