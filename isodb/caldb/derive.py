"""Calibration made within the archive: from a query, or by a recipe."""

import json
from dataclasses import replace
from typing import NamedTuple

import pyarrow as pa

from isodb.caldb.cam import recipes as cam_recipes
from isodb.caldb.derivations import Request
from isodb.caldb.drafts import Draft, Origin, make_drafts
from isodb.caldb.library import Library
from isodb.caldb.lws import recipes as lws_recipes
from isodb.caldb.pht import recipes as pht_recipes
from isodb.caldb.recipe import Measurements
from isodb.caldb.validity import Validity
from isodb.engine.readings import Reading
from isodb.errors import InputError, UsageError
from isodb.files.tables import from_arrow
from isodb.queries import confined, scripts
from isodb.queries.running import open_views, run, select_observations
from isodb.queries.views import Views
from isodb.schema.calibration import KINDS
from isodb.store.catalogue import Catalogue
from isodb.store.sql import literal

_FITTED = lws_recipes.RECIPES | pht_recipes.RECIPES | cam_recipes.RECIPES
_MARKED = ("files", "user_tables", "cal_versions")


class Derived(NamedTuple):
    """New versions, with what to ask for to get them anew, and what that reads."""

    drafts: list[Draft]
    request: Request
    reading: Reading


def _reading(views: Views, query: str = "") -> Reading:
    sets = [views.shown] if views.shown else Library(views.catalogue).stored
    return Reading(frozenset(views.used), frozenset({*sets, *views.schemas_in(query)}))


def _answer(
    catalogue: Catalogue, request: Request, is_stored: bool, flight_only: bool
) -> tuple[pa.Table, str | None, Reading]:
    query = request.query or ""
    with open_views(catalogue.root) as views:
        connection = views.catalogue.connection
        statements = connection.extract_statements(query)
        if len(statements) != 1 or statements[0].type.name != "SELECT":
            raise UsageError("a calibration is derived from one SELECT statement")
        connection.execute("SET threads = 1")  # sums in one order, so that the same query gives the same version
        views.flight_only = flight_only
        views.refuses_outdated = True
        if is_stored:
            confined.admit(views, query, "in a query that the archive holds")
            views.show(request.cal_set)
        return run(views, query, is_users=not is_stored).read_all(), views.shown, _reading(views, query)


def _uses_simulated(catalogue: Catalogue, request: Request, is_stored: bool, answer: pa.Table) -> bool:
    """Whether the answer would be another without the archive's simulated rows."""
    if not any(catalogue.values(f"SELECT bool_or(simulated) FROM catalogue.{table}")[0] for table in _MARKED):
        return False
    try:
        flight, *_ = _answer(catalogue, request, is_stored, flight_only=True)
    except UsageError:
        return True
    return sorted(map(repr, flight.to_pylist())) != sorted(map(repr, answer.to_pylist()))


def _from_query(catalogue: Catalogue, request: Request, is_stored: bool) -> Derived:
    kind = KINDS[request.kind]
    answer, shown, reading = _answer(catalogue, request, is_stored, flight_only=False)
    try:
        table = from_arrow(answer.replace_schema_metadata())  # the mark there is for the views, not these rows
        table.simulated |= _uses_simulated(catalogue, request, is_stored, answer)
        origin = Origin("query", query=request.query)
        is_lifted = is_stored and kind.per_observation and not len(table)
        drafts = [] if is_lifted else make_drafts(kind, table, Validity(*request.revolutions), origin)
    except InputError as error:
        raise UsageError(f"the query's result is no {kind.name} table: {error}") from error
    return Derived(drafts, replace(request, cal_set=shown), reading)


def _from_fit(catalogue: Catalogue, request: Request, is_stored: bool) -> Derived:
    kind = KINDS[request.kind]
    with open_views(catalogue.root) as views:
        views.catalogue.connection.execute("SET threads = 1")
        views.refuses_outdated = True
        if is_stored and request.where:
            confined.admit(
                views, f"FROM observations WHERE ({request.where}\n)", "in a condition that the archive holds"
            )
        views.show(request.cal_set)
        chosen = select_observations(views.catalogue, request.where)
        measurements = Measurements(views, Library(views.catalogue)[request.cal_set], chosen)
        try:
            columns = _FITTED[kind.name](measurements, request.settings)
            table = from_arrow(pa.table({name: pa.array(values, from_pandas=True) for name, values in columns.items()}))
            table.simulated = measurements.simulated
            asked = json.dumps({"cal_set": request.cal_set, "where": request.where, **request.settings})
            drafts = make_drafts(kind, table, Validity(*request.revolutions), Origin("recipe", query=asked))
        except InputError as error:
            raise UsageError(f"the recipe gives no {kind.name} table: {error}") from error
        return Derived(drafts, request, _reading(views))


def derive(catalogue: Catalogue, request: Request, *, is_stored: bool = False) -> Derived:
    """By the user's query, by the kind's ready one, or by its fit. SQL that `is_stored` in the archive is confined."""
    queries = scripts.folder("recipes")
    if request.query is not None:
        return _from_query(catalogue, request, is_stored)
    if request.kind in queries:
        if request.where or request.settings:
            raise UsageError(f"the recipe for {request.kind} is a query, and takes neither --where nor --set")
        query = queries[request.kind].sql.replace("$cal_set", literal(request.cal_set or ""))
        return _from_query(catalogue, replace(request, query=query), is_stored)._replace(request=request)
    if request.kind not in _FITTED:
        known = ", ".join(sorted([*queries, *_FITTED]))
        raise UsageError(f"no recipe makes {request.kind}; there are recipes for {known}")
    return _from_fit(catalogue, request, is_stored)
