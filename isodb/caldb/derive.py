"""Calibration made within the archive: from a query, or by a recipe."""

import json

import pyarrow as pa

from isodb.caldb.cam import recipes as cam_recipes
from isodb.caldb.drafts import Draft, Origin, make_drafts
from isodb.caldb.library import Library
from isodb.caldb.lws import recipes as lws_recipes
from isodb.caldb.pht import recipes as pht_recipes
from isodb.caldb.recipe import Measurements
from isodb.caldb.validity import Validity
from isodb.errors import InputError, UsageError
from isodb.files.tables import from_arrow
from isodb.queries import scripts
from isodb.queries.running import open_views, run, select_observations
from isodb.schema.kinds import Kind
from isodb.settings import Settings
from isodb.store.catalogue import Catalogue
from isodb.store.sql import literal

_FITTED = lws_recipes.RECIPES | pht_recipes.RECIPES | cam_recipes.RECIPES
_MARKED = ("files", "user_tables", "cal_versions")


def _answer(catalogue: Catalogue, query: str, flight_only: bool) -> pa.Table:
    with open_views(catalogue.root) as views:
        connection = views.catalogue.connection
        statements = connection.extract_statements(query)
        if len(statements) != 1 or statements[0].type.name != "SELECT":
            raise UsageError("a calibration is derived from one SELECT statement")
        connection.execute("SET threads = 1")  # sums in one order, so that the same query gives the same version
        views.flight_only = flight_only
        views.refuses_outdated = True
        return run(views, query, is_users=True).read_all()


def _uses_simulated(catalogue: Catalogue, query: str, answer: pa.Table) -> bool:
    """Whether the answer would be another without the archive's simulated rows."""
    if not any(catalogue.values(f"SELECT bool_or(simulated) FROM catalogue.{table}")[0] for table in _MARKED):
        return False
    try:
        flight = _answer(catalogue, query, flight_only=True)
    except UsageError:
        return True
    return sorted(map(repr, flight.to_pylist())) != sorted(map(repr, answer.to_pylist()))


def from_query(catalogue: Catalogue, kind: Kind, query: str, validity: Validity) -> list[Draft]:
    """New versions of a kind, from the rows of a user's query."""
    answer = _answer(catalogue, query, flight_only=False)
    try:
        table = from_arrow(answer.replace_schema_metadata())  # the mark there is for the views, not these rows
        table.simulated |= _uses_simulated(catalogue, query, answer)
        return make_drafts(kind, table, validity, Origin("query", query=query))
    except InputError as error:
        raise UsageError(f"the query's result is no {kind.name} table: {error}") from error


def from_recipe(
    catalogue: Catalogue, kind: Kind, cal_set: str, where: str | None, settings: Settings, validity: Validity
) -> list[Draft]:
    """The kind's ready query, or its fit, on a set's results."""
    queries = scripts.folder("recipes")
    if kind.name in queries:
        if where or settings:
            raise UsageError(f"the recipe for {kind.name} is a query, and takes neither --where nor --set")
        return from_query(catalogue, kind, queries[kind.name].sql.replace("$cal_set", literal(cal_set)), validity)
    if kind.name not in _FITTED:
        raise UsageError(
            f"no recipe makes {kind.name}; there are recipes for {', '.join(sorted([*queries, *_FITTED]))}"
        )
    with open_views(catalogue.root) as views:
        views.catalogue.connection.execute("SET threads = 1")
        views.refuses_outdated = True
        views.show(cal_set)
        chosen = select_observations(views.catalogue, where)
        measurements = Measurements(views, Library(views.catalogue)[cal_set], chosen)
        try:
            columns = _FITTED[kind.name](measurements, settings)
            table = from_arrow(pa.table({name: pa.array(values, from_pandas=True) for name, values in columns.items()}))
            table.simulated = measurements.simulated
            asked = json.dumps({"cal_set": cal_set, "where": where, **{k: str(v) for k, v in settings.items()}})
            return make_drafts(kind, table, validity, Origin("recipe", query=asked))
        except InputError as error:
            raise UsageError(f"the recipe gives no {kind.name} table: {error}") from error
