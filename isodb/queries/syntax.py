"""DuckDB's syntax trees of the queries in a statement."""

import json
import re
from typing import Any

import duckdb

from isodb.store.sql import Connection

Node = dict[str, Any]

_WORD = re.compile(rb'\w+|"[^"]*"|.', re.DOTALL)


def tree_of(connection: Connection, statement: str) -> Node | None:
    """That of one SELECT statement; None for any other text."""
    query = "SELECT json_serialize_sql(?::VARCHAR, skip_empty := true, skip_null := true)"
    ((tree,),) = connection.execute(query, [statement]).fetchall()
    statements = json.loads(tree).get("statements", [])
    return statements[0]["node"] if len(statements) == 1 else None


def queries_in(connection: Connection, statement: str) -> tuple[list[Node], set[str]]:
    """The trees of the outermost queries in a statement, and its words that lie outside them.

    DuckDB gives no tree of CREATE, INSERT or COPY, nor of a PIVOT that finds its own columns.
    """
    if tree := tree_of(connection, statement):
        return [tree], set()
    text = statement.encode()  # tokens are placed in bytes
    tokens = [(start, _WORD.findall(text[start : start + 200])[0].lower()) for start, _ in duckdb.tokenize(statement)]
    trees, outside, done = [], set(), 0
    for number, (start, word) in enumerate(tokens):
        if start < done:
            continue
        is_query = word in (b"select", b"from", b"with")
        end = (_end_of_bracket(tokens[number:]) or len(text)) if is_query else start
        if is_query and (tree := tree_of(connection, text[start:end].decode())):
            trees.append(tree)
            done = end
        else:
            outside.add(word.decode(errors="replace").strip('"'))
    return trees, outside


def _end_of_bracket(tokens: list[tuple[int, bytes]]) -> int | None:
    """Where the bracket closes that the first token stands in."""
    depth = 0
    for start, word in tokens:
        depth += (word == b"(") - (word == b")")
        if depth < 0:
            return start
    return None
