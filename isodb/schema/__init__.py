"""Every table and column, once: type, unit, meaning and flag bits."""

from isodb.schema import cam, lws, pht, sws

_INSTRUMENTS = (lws, sws, pht, cam)
DERIVED = {table.name: table for instrument in _INSTRUMENTS for table in instrument.TABLES}
# Some or all of their results are of no single observation.
WITHOUT_TDT = ("lws_lines", "lws_response_lines")
