"""The units of a query's columns.

A column keeps its unit only where the query passes it on unchanged, or through a function such as avg.
`flux * 1e20 AS flux` gets none, rather than a wrong one.
"""

from collections.abc import Mapping

from isodb.queries.syntax import Node, tree_of
from isodb.schema.columns import Table
from isodb.store.sql import Connection

Columns = list[tuple[str, str]]  # name and unit
Scope = list[tuple[str, Columns | None]]  # by alias; None where the columns are unknown

_KEEP_UNIT = frozenset(
    {"abs", "any_value", "arg_max", "arg_min", "avg", "first", "last", "mad", "max", "mean", "median", "min"}
    | {"quantile_cont", "quantile_disc", "round", "stddev", "stddev_pop", "stddev_samp", "sum"}
)


def _renamed(columns: Columns | None, names: list[str]) -> Columns | None:
    if columns is None:
        return None
    return [(names[n].lower() if n < len(names) else name, unit) for n, (name, unit) in enumerate(columns)]


def _joined(join: Node, left: Scope, right: Scope) -> Scope:
    """Of a column that two relations share, the unit is unknown if one of them is."""
    if join.get("join_type") in ("SEMI", "ANTI"):
        return left
    both = left + right
    if all(columns is not None for _, columns in both):
        return both
    if join.get("ref_type") == "NATURAL":
        return [(alias, None) for alias, _ in both]
    return [*both, ("", [(name.lower(), "") for name in join.get("using_columns", [])])]


def _scope(source: Node, tables: Mapping[str, Columns | None]) -> Scope:
    if source["type"] == "EMPTY":
        return []
    if source["type"] == "JOIN":
        return _joined(source, _scope(source["left"], tables), _scope(source["right"], tables))
    name = source.get("table_name", "").lower()
    columns = _query(source["subquery"]["node"], tables) if source["type"] == "SUBQUERY" else tables.get(name)
    return [(source.get("alias", name).lower(), _renamed(columns, source.get("column_name_alias", [])))]


def _visible(scope: Scope, alias: str) -> Columns | None:
    """The columns of one relation or of all. Of a name that occurs with several units, no unit is known."""
    relations = [columns for name, columns in scope if alias in ("", name)]
    units: dict[str, set[str]] = {}
    for columns in relations:
        if columns is None:
            return None
        for name, unit in columns:
            units.setdefault(name, set()).add(unit)
    return [(name, found.pop() if len(found) == 1 else "") for name, found in units.items()]


def _unit(expression: Node, scope: Scope) -> str:
    if expression["class"] == "COLUMN_REF":
        *qualifier, name = (part.lower() for part in expression["column_names"])
        known = [(alias, columns or []) for alias, columns in scope]
        return dict(_visible(known, "".join(qualifier[-1:])) or []).get(name, "")  # type: ignore[arg-type]
    if expression["class"] == "FUNCTION" and expression["function_name"].lower() in _KEEP_UNIT:
        return _unit(expression["arguments"][0]["expression"], scope)
    return ""


def _select(node: Node, tables: Mapping[str, Columns | None]) -> Columns | None:
    scope = _scope(node["from_table"], tables)
    result: Columns = []
    for item in node["select_list"]:
        if item["class"] != "STAR":
            result.append(((item.get("alias") or item.get("column_names", [""])[-1]).lower(), _unit(item, scope)))
            continue
        columns = _visible(scope, item.get("relation_name", "").lower())
        if columns is None or item.get("columns") or item.get("rename_list") or item.get("qualified_exclude_list"):
            return None
        excluded = {name.lower() for name in item.get("exclude_list", [])}
        replaced = {entry["key"].lower() for entry in item.get("replace_list", [])}
        result += [(name, "" if name in replaced else unit) for name, unit in columns if name not in excluded]
    return result


def _query(node: Node, tables: Mapping[str, Columns | None]) -> Columns | None:
    for entry in node.get("cte_map", {}).get("map", []):
        columns = _renamed(_query(entry["value"]["query_node"], tables), entry["value"].get("aliases", []))
        tables = {**tables, entry["key"].lower(): columns}
    if node["type"] == "SELECT_NODE":
        return _select(node, tables)
    if node["type"] == "SET_OPERATION_NODE":
        first, *others = (_query(child, tables) for child in node["children"])
        return first if all(other == first for other in others) else None
    return None


def column_units(connection: Connection, statement: str, names: list[str], views: Mapping[str, Table]) -> list[str]:
    """The unit of each of the statement's columns `names`, or '' where none is known."""
    tables = {name: [(column.name, column.unit) for column in table.columns] for name, table in views.items()}
    tree = tree_of(connection, statement)
    try:
        columns = (_query(tree, tables) if tree else None) or []
    except (KeyError, IndexError, TypeError):  # a syntax tree of another shape
        columns = []
    if len(columns) == len(names) and all(
        ours in ("", name.lower()) for (ours, _), name in zip(columns, names, strict=True)
    ):
        return [unit for _, unit in columns]
    by_name = dict(_visible([("", columns)], "") or [])
    return [by_name.get(name.lower(), "") for name in names]
