"""Results set side by side: two calibration sets, or one set and ESA's own products."""

import pyarrow as pa

from isodb.errors import UsageError
from isodb.queries import scripts
from isodb.queries.running import run, select_observations
from isodb.queries.views import Views
from isodb.schema.lws.instrument import DETECTORS, FLUX_UNIT

_UNITS = {"median_change": FLUX_UNIT, "wavelength_shift": "um"}


def diff(views: Views, a: str, b: str | None, where: str | None) -> pa.Table:
    """Set `a` against set `b`, or against the ingested LSPD and LSAN if `b` is None."""
    catalogue = views.catalogue
    reports = scripts.folder("reports")
    for name in filter(None, (a, b)):
        if not catalogue.has_results(name):
            raise UsageError(f"set {name!r} has no results; run `isodb process` with it first")
    tdts = [observation["tdt"] for observation in select_observations(catalogue, where)]
    if b is None:
        table = run(views, reports["diff_products"].sql, {"a": a, "tdts": tdts, "detectors": DETECTORS}).read_all()
        if not len(table):
            raise UsageError(
                f"nothing to compare: ingest the LSPD or LSAN files of observations that set {a!r} processes "
                "from a lower level"
            )
    else:
        table = run(views, reports["diff_sets"].sql, {"a": a, "b": b, "tdts": tdts}).read_all()
    return table.cast(pa.schema([field.with_metadata({"unit": _UNITS.get(field.name, "")}) for field in table.schema]))
