"""What a statement does with `cal_set`, at each place where it reads a view that has results of several sets.

The column is followed through aliases, subqueries, CTEs and the user's own views. To filter, group or partition by
it asks for sets. To select, sort or aggregate it does not.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from isodb.queries.syntax import Node, queries_in
from isodb.queries.views import Views
from isodb.store.sql import Connection

_EQUAL = ("COMPARE_EQUAL", "COMPARE_NOT_DISTINCT_FROM")
_CONDITIONS = ("filter", "filter_expr", "partitions", "when_expr")  # parts of an expression that choose rows


@dataclass(eq=False)
class Use:
    """One place where a view is read."""

    view: str
    alias: str
    is_asked: bool = False
    equals: set[str] = field(default_factory=set)  # the sets that conditions `cal_set = ...` name
    tied: list["Use"] = field(default_factory=list)  # those that a join gives the same set, itself among them


Columns = list[tuple[str, set[Use]]]  # each column's name, and the uses whose `cal_set` it is made from
Scope = list[tuple[str, Columns | None]]  # by alias; None where the columns are unknown
Named = Mapping[str, Node | None]  # CTEs; None within a CTE's own definition


def _ask(uses: Iterable[Use]) -> None:
    for use in uses:
        use.is_asked = True


def _compare(left: set[Use], right: set[Use]) -> None:
    """An equality ties two views' sets together. Against anything else it chooses sets."""
    if not (left and right):
        _ask(left | right)
        return
    tied = list(dict.fromkeys(other for use in left | right for other in use.tied))
    for use in tied:
        use.tied = tied


def _all(columns: Columns | None, name: str | None = None) -> set[Use]:
    return {use for own, uses in columns or () if name in (None, own) for use in uses}


def _flat(scope: Scope) -> Columns:
    return [column for _, columns in scope for column in columns or ()]


def _renamed(columns: Columns, names: list[str]) -> Columns:
    return [(names[n].lower() if n < len(names) else name, uses) for n, (name, uses) in enumerate(columns)]


def _column(path: list[str], scopes: list[Scope]) -> set[Use]:
    *qualifier, name = (part.lower() for part in path)
    for scope in scopes:
        relations = [columns for alias, columns in scope if qualifier[-1:] in ([], [alias])]
        if any(columns is None or name in dict(columns) for columns in relations):
            return {use for columns in relations for use in _all(columns, name)}
    return set()


def _conjuncts(condition: Node | None) -> Iterator[Node]:
    if condition and condition["type"] == "CONJUNCTION_AND":
        for child in condition["children"]:
            yield from _conjuncts(child)
    elif condition:
        yield condition


class Uses:
    """Walks one statement. `own` has the SQL of the user's views and macros, and nothing for their tables."""

    def __init__(self, views: Views, own: Mapping[str, str], parameters: Mapping[str, object]) -> None:
        self._views = views
        self._connection: Connection = views.catalogue.connection
        self._own = dict(own)
        self._parameters = parameters
        self._found: list[Use] = []

    def of(self, statement: str) -> list[Use]:
        """All uses in the statement."""
        # Rows that are joined set by set and still show their set cannot be mistaken, so each set may come.
        _ask(use for use in _all(self._statement(statement)) if len(use.tied) > 1)
        return self._found

    @cached_property
    def _aggregates(self) -> set[str]:
        query = "SELECT DISTINCT function_name FROM duckdb_functions() WHERE function_type = 'aggregate'"
        return {name for (name,) in self._connection.execute(query).fetchall()}

    def _statement(self, statement: str) -> Columns:
        trees, outside = queries_in(self._connection, statement)
        columns = [column for tree in trees for column in self._query(tree, [], {})]
        columns += [column for name in sorted(outside) for column in self._relation(name, name, {}) or ()]
        if "cal_set" in outside and "pivot" in outside:
            _ask(_all(columns))
        return columns

    def _relation(self, name: str, alias: str, named: Named) -> Columns | None:
        if name in named:
            return self._query(node, [], {**named, name: None}) if (node := named[name]) else None
        if name in self._own:
            definition, self._own[name] = self._own[name], ""  # it may name itself
            columns = self._statement(definition) if definition else None
            self._own[name] = definition
            return columns
        names = self._views.all[name].table.names if name in self._views.all else None
        if not self._views.holds_sets(name):
            return [(column, set()) for column in names] if names else None
        use = Use(name, alias)
        use.tied = [use]
        self._found.append(use)
        return [(column, {use} if column == "cal_set" else set()) for column in names or ["cal_set"]]

    def _function(self, call: Node, alias: str, named: Named) -> Columns | None:
        """A macro of ours, or one that is given a table by name, as `with_outliers` and `query_table` are."""
        name = call["function_name"].lower()
        given = [argument["expression"] for argument in call.get("arguments", ())]
        self._value(given, [], named)
        first = given[0] if given else {}
        text = self._text(first) or "".join(first.get("column_names", [])[-1:])
        if name == "query":
            return self._statement(text)
        if name in ("query_table", "with_outliers"):
            return self._relation(text.lower(), alias, named)
        return self._relation(name, alias, {})

    def _scope(self, source: Node, outer: list[Scope], named: Named) -> Scope:
        kind = source["type"]
        if kind == "EMPTY":
            return []
        if kind == "JOIN":
            return self._join(source, outer, named)
        name: str = source.get("table_name") or source.get("function", {}).get("function_name", "")
        alias = str(source.get("alias", name)).lower()
        columns = None
        if kind == "BASE_TABLE" and source.get("schema_name", "main").lower() in ("main", "memory", "temp"):
            columns = self._relation(name.lower(), alias, named)
        elif kind == "TABLE_FUNCTION":
            columns = self._function(source["function"], alias, named)
        elif kind == "SUBQUERY":
            columns = self._query(source["subquery"]["node"], outer, named)
        elif kind == "SHOW_REF" and "query" in source:
            self._query(source["query"], outer, named)
        elif kind == "PIVOT":
            inner = self._scope(source["source"], outer, named)
            groups = [{"class": "COLUMN_REF", "column_names": [group]} for group in source.get("groups", ())]
            _ask(self._value([source["pivots"], groups], [inner], named))
            columns = _flat(inner)
        return [(alias, columns and _renamed(columns, source.get("column_name_alias", [])))]

    def _join(self, join: Node, outer: list[Scope], named: Named) -> Scope:
        left = self._scope(join["left"], outer, named)
        right = self._scope(join["right"], [left, *outer], named)
        shared = {name.lower() for name in join.get("using_columns", ())}
        if join.get("ref_type") == "NATURAL":
            shared = dict(_flat(left)).keys() & dict(_flat(right)).keys()
        for name in shared:
            _compare(_all(_flat(left), name), _all(_flat(right), name))
        is_inner = join.get("join_type") in ("INNER", "SEMI")
        self._filter(join.get("condition"), [left + right, *outer], named, keeps_others=not is_inner)
        return left if join.get("join_type") in ("SEMI", "ANTI") else left + right

    def _text(self, expression: Node) -> str | None:
        """The value of a literal or of a parameter."""
        if expression.get("class") == "CAST":
            return self._text(expression["child"])
        value = self._parameters.get(
            expression.get("identifier", "").lower(), expression.get("literal", {}).get("text")
        )
        return None if value is None else str(value)

    def _filter(self, condition: Node | None, scopes: list[Scope], named: Named, *, keeps_others: bool = False) -> None:
        """The condition of an outer join `keeps_others`, and so limits no view to one set."""
        for part in _conjuncts(condition):
            if part["type"] in _EQUAL:
                left, right = (self._value(part[side], scopes, named) for side in ("left", "right"))
                _compare(left, right)
                for uses, own, other in ((left, part["left"], part["right"]), (right, part["right"], part["left"])):
                    if own["class"] == "COLUMN_REF" and not keeps_others and (text := self._text(other)) is not None:
                        for use in uses:
                            use.equals.add(text)
            elif part.get("subquery_type") == "ANY" and part["comparison_type"] in _EQUAL:
                inner = self._query(part["subquery"]["node"], scopes, named)
                _compare(self._value(part["child"], scopes, named), _all(inner))
            else:
                _ask(self._value(part, scopes, named))

    def _value(self, node: object, scopes: list[Scope], named: Named, *, is_selected: bool = False) -> set[Use]:
        """The uses whose `cal_set` an expression is made from. One that `is_selected` loses them in an aggregate."""
        if isinstance(node, list):
            return {use for child in node for use in self._value(child, scopes, named, is_selected=is_selected)}
        if not isinstance(node, dict):
            return set()
        if node.get("class") == "COLUMN_REF":
            return _column(node["column_names"], scopes)
        uses = set()
        for key, child in node.items():
            if key == "subquery":
                columns = self._query(child["node"], scopes, named)
                uses |= set() if "EXISTS" in node["subquery_type"] else _all(columns)
            elif key in _CONDITIONS:
                _ask(self._value(child, scopes, named))
            else:
                uses |= self._value(child, scopes, named, is_selected=is_selected)
        if str(node.get("type")).startswith("COMPARE_") or "~~" in node.get("function_name", ""):  # ~~ is LIKE
            _ask(uses)
        return set() if uses and is_selected and node.get("function_name", "").lower() in self._aggregates else uses

    def _select(self, node: Node, outer: list[Scope], named: Named) -> Columns:
        scope = self._scope(node["from_table"], outer, named)
        columns: Columns = []
        spelled: Columns = []  # those that no star stands for
        for item in node["select_list"]:
            if item["class"] == "STAR":
                own = [relation for relation in scope if item.get("relation_name", "").lower() in ("", relation[0])]
                excluded = {name.lower() for name in item.get("exclude_list", ())}
                columns += [] if item.get("columns") else [column for column in _flat(own) if column[0] not in excluded]
                continue
            name = (item.get("alias") or item.get("column_names", [""])[-1]).lower()
            spelled.append((name, self._value(item, [scope, [("", spelled)], *outer], named, is_selected=True)))
            columns.append(spelled[-1])
        scopes: list[Scope] = [scope, [("", spelled)], *outer]
        for clause in ("where_clause", "having", "qualify"):
            self._filter(node.get(clause), scopes, named)
        for group in node.get("group_expressions", ()):
            place = self._text(group) or ""
            _ask(_all(columns[int(place) - 1 : int(place)]) if place.isdecimal() else self._value(group, scopes, named))
        if node.get("aggregate_handling") == "FORCE_AGGREGATES":  # GROUP BY ALL
            _ask(_all(spelled))
        for modifier in node.get("modifiers", ()):
            uses = self._value(modifier, scopes, named)
            if modifier["type"] == "DISTINCT_MODIFIER":
                _ask(uses if "distinct_on_targets" in modifier else _all(spelled))
        return columns

    def _query(self, node: Node, outer: list[Scope], named: Named) -> Columns:
        for entry in node.get("cte_map", {}).get("map", ()):
            cte = entry["value"]
            named = {**named, entry["key"].lower(): cte["query_node"] | {"names": cte.get("aliases", [])}}
        if node["type"] == "SELECT_NODE":
            return _renamed(self._select(node, outer, named), node.get("names", []))
        children = node.get("children") or [node[side] for side in ("left", "right") if side in node]
        parts = [self._query(child, outer, named) for child in children]
        if node.get("setop_type") == "UNION_BY_NAME" or len(set(map(len, parts))) != 1:
            return [column for part in parts for column in part]
        columns = [(alike[0][0], _all(list(alike))) for alike in zip(*parts, strict=True)]
        return _renamed(columns, node.get("names", []))
