"""A SQL rule's syntax tree, from DuckDB's own parser."""

from __future__ import annotations

import json
import threading
from collections.abc import Iterator
from functools import cache
from typing import Any

import duckdb

from polarsqps._utils import checks
from polarsqps._utils.errors import ModelError

MAX_LENGTH = 100_000
Tree = dict[str, Any]

_REFUSED = {
    "SUBQUERY": "a subquery",
    "WINDOW": "a window",
    "STAR": "a * or COLUMNS(...)",
    "PARAMETER": "a parameter",
    "POSITIONAL_REFERENCE": "a column by position",
}
_LOCAL = threading.local()


def engine() -> Any:
    """This thread's connection to an empty database that can reach no file and load nothing."""
    if not hasattr(_LOCAL, "connection"):
        closed = (
            "enable_external_access",
            "autoinstall_known_extensions",
            "autoload_known_extensions",
        )
        _LOCAL.connection = duckdb.connect(config={**dict.fromkeys(closed, False), "threads": 1})
    return _LOCAL.connection


def _one(query: str, value: str) -> Any:
    return engine().execute(query, [value]).fetchall()[0][0]


def _statements(text: str) -> Any:
    return json.loads(_one("SELECT json_serialize_sql(?)", text))


def parse(rule: str) -> Tree:
    if not isinstance(rule, str) or len(rule) > MAX_LENGTH:
        raise ModelError(
            f"A SQL rule must be a string of at most {MAX_LENGTH:,} characters, such as "
            f'"a >= 0.2 AND b < 3", not {checks.brief(rule)}.'
        )
    try:
        parsed = _statements(f"SELECT {rule}")
    except (RecursionError, duckdb.Error):
        raise ModelError("The SQL rule is nested too deeply. Simplify it.") from None
    if parsed["error"] and parsed["error_type"] == "parser":
        raise ModelError(f"The SQL rule does not parse: {parsed['error_message']}. Correct it.")
    if parsed["error"] or len(parsed["statements"]) > 1:
        raise not_row_wise("a second statement")
    select = parsed["statements"][0]["node"]
    trees = select.get("select_list", [])
    bare = _statements("SELECT 1")["statements"][0]["node"]
    if len(trees) != 1 or {**select, "select_list": []} != {**bare, "select_list": []}:
        raise not_row_wise("more than an expression")
    aggregates, volatile = _functions()
    for node in walk(trees[0]):
        name = node.get("function_name", "").lower()
        if node["class"] in _REFUSED:
            raise not_row_wise(_REFUSED[node["class"]])
        if name in aggregates:
            raise not_row_wise(f"the aggregate {name}()")
        if name in volatile:
            raise not_row_wise(f"{name}(), whose value is not a function of the row")
    return {**trees[0], "alias": ""}


def not_row_wise(part: str) -> ModelError:
    return ModelError(
        f"A SQL rule must be one row-wise expression, and this one has {part}. Work out such "
        "values first and write the number, or put them in a column. If the algorithm randomises, "
        "give the probability."
    )


@cache
def _functions() -> tuple[set[str], set[str]]:
    rows = engine().sql("SELECT function_name, function_type, stability FROM duckdb_functions()")
    listing = rows.fetchall()
    aggregates = {name for name, kind, _ in listing if kind == "aggregate"} | {"count_star"}
    scalars = {name for name, kind, _ in listing if kind == "scalar"}
    return aggregates - scalars, {name for name, _, stability in listing if stability == "VOLATILE"}


def walk(tree: Any) -> Iterator[Tree]:
    """Every expression in the tree, from left to right."""
    stack = [tree]
    while stack:
        item = stack.pop()
        if isinstance(item, dict) and "class" in item:
            yield item
        if isinstance(item, dict | list):
            stack.extend(reversed(item.values() if isinstance(item, dict) else item))


def references(tree: Tree) -> list[str]:
    """The names of the columns that it reads, as they are written."""
    nodes = list(walk(tree))
    lambdas = [node["lhs"] for node in nodes if node["class"] == "LAMBDA"]
    bound = {n["column_names"][0] for lhs in lambdas for n in walk(lhs) if "column_names" in n}
    names = (node["column_names"][0] for node in nodes if node["class"] == "COLUMN_REF")
    return list(dict.fromkeys(name for name in names if name not in bound))


def operands(tree: Tree) -> list[Tree]:
    if "arguments" in tree:
        return [argument["expression"] for argument in tree["arguments"]]
    keys = ("left", "right", "input", "lower", "upper", "child")
    return tree.get("children") or [tree[key] for key in keys if key in tree]


def unguarded(tree: Tree) -> Iterator[Tree]:
    """The expressions that no CASE, if() or lambda stands over."""
    stack = [tree]
    while stack:
        yield (node := stack.pop())
        guards = node.get("function_name", "").lower() in ("if", "isnan", "isfinite")
        stack += [] if guards else operands(node)


def is_partial(tree: Tree) -> bool:
    """Whether it gives NaN for a negative number."""
    name = tree.get("function_name", "").lower()
    if name in ("^", "**", "pow", "power"):
        return bool(operands(tree)[-1].get("literal", {}).get("kind") != "INTEGER")
    return name in ("ln", "log", "log2", "log10", "sqrt")


def to_text(tree: Tree) -> str:
    """DuckDB's own spelling, which has no comments and keeps its brackets."""
    statement = _statements("SELECT 1")
    statement["statements"][0]["node"]["select_list"] = [tree]
    text: str = _one("SELECT json_deserialize_sql(?)", json.dumps(statement))
    return text.removeprefix("SELECT ")
