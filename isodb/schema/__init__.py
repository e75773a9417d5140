"""Every table and column, once: type, unit, meaning and flag bits."""

from isodb.schema import cam, lws, lws_analysis, lws_parallel, pht

DERIVED = {
    table.name: table for instrument in (lws, lws_analysis, lws_parallel, pht, cam) for table in instrument.TABLES
}
# Some or all of their results are of no single observation.
WITHOUT_TDT = ("lws_lines", "lws_response_lines")
