"""A SQL rule's syntax tree, from DuckDB's own parser.

DuckDB does not promise to keep the form of that tree. If it has changed, a rule is one opaque node,
and every draw goes through DuckDB.
"""

from __future__ import annotations

import json
import threading
from collections.abc import Collection, Iterator
from functools import cache, lru_cache
from typing import Any

import duckdb

from polarsqps._utils import checks
from polarsqps._utils.errors import ModelError
from polarsqps.models.rules.sql.opaque import OPAQUE, opaque_tree

MAX_LENGTH = 100_000
# An expression, in the JSON form of DuckDB's parser.
SQLTree = dict[str, Any]

_REFUSED = {
    "SUBQUERY": "a subquery",
    "WINDOW": "a window",
    "STAR": "a * or COLUMNS(...)",
    "PARAMETER": "a parameter",
    "POSITIONAL_REFERENCE": "a column by position",
}
_LOCAL = threading.local()


def connection(statements: tuple[str, ...] = ()) -> Any:
    """Return this thread's connection to an empty database in which these statements have run."""
    if not hasattr(_LOCAL, "connect"):
        _LOCAL.connect = lru_cache(maxsize=4)(_connect)
    return _LOCAL.connect(statements)


def _connect(statements: tuple[str, ...]) -> Any:
    """Open a database that is closed to files and extensions."""
    disabled = (
        "enable_external_access",
        "autoinstall_known_extensions",
        "autoload_known_extensions",
    )
    opened = duckdb.connect(config={**dict.fromkeys(disabled, False), "threads": 1})
    for statement in statements:
        opened.execute(statement)
    return opened


@lru_cache(maxsize=128)
def _query_value(query: str, value: str) -> Any:
    """Ask DuckDB to parse or to print some SQL. A run asks about the same text many times."""
    return connection().execute(query, [value]).fetchall()[0][0]


def _serialise(text: str) -> Any:
    """Parse SQL statements into DuckDB's JSON form, without running them."""
    return json.loads(_query_value("SELECT json_serialize_sql(?)", text))


def parse(rule: str) -> SQLTree:
    """Return a rule's syntax tree, or raise an error unless it is one row-wise expression."""
    if not isinstance(rule, str) or len(rule) > MAX_LENGTH:
        raise ModelError(
            f"A SQL rule must be a string of at most {MAX_LENGTH:,} characters, such as "
            f'"a >= 0.2 AND b < 3", not {checks.brief(rule)}.'
        )
    tree = _read_tree(rule) if _form_is_known() else opaque_tree(rule)
    _require_row_wise(tree)
    return tree


@cache
def _form_is_known() -> bool:
    """Return whether a rule with the usual kinds of node is read as this module expects."""
    rule = "CASE WHEN abs(a) BETWEEN 1 AND 2 THEN b::INT < (SELECT 1) ELSE NOT c END"
    expected = ["CASE", "BETWEEN", "FUNCTION", "COMPARISON", "CAST", "SUBQUERY", "OPERATOR"]
    try:
        tree = _read_tree(rule)
        nodes = {node["class"]: node for node in walk(tree)}
        counts = [len(operands(nodes[kind])) for kind in expected]
        names = references(tree), nodes["FUNCTION"]["function_name"]
        again = references(_read_tree(to_text(tree)))
    except (ModelError, duckdb.Error, LookupError, TypeError, ValueError):
        return False
    return counts == [0, 3, 1, 2, 1, 1, 1] and names == (again, "abs") and again == ["a", "b", "c"]


def _read_tree(rule: str) -> SQLTree:
    try:
        parsed = _serialise(f"SELECT {rule}")
    except (RecursionError, duckdb.Error):
        raise ModelError("The SQL rule is nested too deeply. Simplify it.") from None
    if parsed["error"] and parsed["error_type"] == "parser":
        raise ModelError(f"The SQL rule does not parse: {parsed['error_message']}. Correct it.")
    if parsed["error"] or len(parsed["statements"]) > 1:
        raise not_row_wise_error("a second statement")
    select = parsed["statements"][0]["node"]
    trees = select.get("select_list", [])
    bare = _serialise("SELECT 1")["statements"][0]["node"]
    if len(trees) != 1 or {**select, "select_list": []} != {**bare, "select_list": []}:
        raise not_row_wise_error("more than an expression")
    return {**trees[0], "alias": ""}


def _require_row_wise(tree: SQLTree) -> None:
    """Refuse an expression whose value is not a function of one row."""
    aggregates, volatile = _refused_functions()
    for node in walk(tree):
        name = node.get("function_name", "").lower()
        if node["class"] in _REFUSED:
            raise not_row_wise_error(_REFUSED[node["class"]])
        if name in aggregates:
            raise not_row_wise_error(f"the aggregate {name}()")
        if name in volatile:
            raise not_row_wise_error(f"{name}(), whose value is not a function of the row")


def not_row_wise_error(part: str) -> ModelError:
    return ModelError(
        f"A SQL rule must be one row-wise expression, and this one has {part}. Work out such "
        "values first and write the number, or put them in a column and name it in discrete=[...]. "
        "For the top k in each group, compare the score with a column of cutoffs, midway between "
        "the group's scores of rank k and k + 1. If the algorithm randomises, give the probability."
    )


@cache
def _refused_functions() -> tuple[set[str], set[str]]:
    """Return the names of DuckDB's aggregates, and of its volatile functions such as random()."""
    rows = connection().sql(
        "SELECT function_name, function_type, stability FROM duckdb_functions()"
    )
    listing = rows.fetchall()
    aggregates = {name for name, kind, _ in listing if kind == "aggregate"} | {"count_star"}
    scalars = {name for name, kind, _ in listing if kind == "scalar"}
    return aggregates - scalars, {name for name, _, stability in listing if stability == "VOLATILE"}


def walk(tree: Any) -> Iterator[SQLTree]:
    """Yield every expression in the tree, from left to right."""
    stack = [tree]
    while stack:
        item = stack.pop()
        if isinstance(item, dict) and "class" in item:
            yield item
        if isinstance(item, dict | list):
            stack.extend(reversed(item.values() if isinstance(item, dict) else item))


def references(tree: SQLTree) -> list[str]:
    """Return the names of the columns that the tree reads, as they are written."""
    nodes = list(walk(tree))
    lambdas = [node["lhs"] for node in nodes if node["class"] == "LAMBDA"]
    bound = {n["column_names"][0] for lhs in lambdas for n in walk(lhs) if "column_names" in n}
    names = (node["column_names"][0] for node in nodes if node["class"] == "COLUMN_REF")
    return list(dict.fromkeys(name for name in names if name not in bound))


def type_names(tree: SQLTree) -> list[str]:
    """Return the names of the types that the tree casts to."""
    return list(dict.fromkeys(node["type_name"] for node in walk(tree) if node["class"] == "TYPE"))


def unchain_calls(tree: SQLTree, columns: Collection[str]) -> None:
    """Rewrite `a.abs()` as `abs(a)`, in place. The parser takes the column for a schema."""
    names = {name.lower() for name in columns} - {"main"}
    for node in list(walk(tree)):
        *qualifiers, _ = node.get("qualified_name", {}).get("path") or [""]
        if node["class"] == "FUNCTION" and qualifiers and qualifiers[0].lower() in names:
            call = filled("f(_0)", {**parse("a"), "column_names": qualifiers})
            node.update(
                schema="",
                catalog="",
                qualified_name={"path": [node["function_name"]]},
                arguments=[*call["arguments"], *node["arguments"]],
            )


def filled(template: str, *parts: SQLTree) -> SQLTree:
    """Return the tree of an expression in which `_0`, `_1`, ... stand for these parts."""
    tree = parse(template)
    for node in [node for node in walk(tree) if node["class"] == "COLUMN_REF"]:
        replace_node(node, parts[int(node["column_names"][0][1:])])
    return tree


def replace_node(node: SQLTree, other: SQLTree) -> None:
    """Make a node, wherever it stands in a tree, into another."""
    node.clear()
    node.update(other)


def operands(tree: SQLTree) -> list[SQLTree]:
    """Return a node's direct operands. Those of a CASE or a lambda are not included."""
    if "arguments" in tree:
        return [argument["expression"] for argument in tree["arguments"]]
    keys = ("left", "right", "input", "lower", "upper", "child")
    return tree.get("children") or [tree[key] for key in keys if key in tree]


def branches(tree: SQLTree) -> list[SQLTree]:
    """Return the expressions of which a CASE gives one. Any other expression is its own branch."""
    if tree["class"] != "CASE":
        return [tree]
    parts = [*(check["then_expr"] for check in tree["case_checks"]), tree["else_expr"]]
    return [branch for part in parts for branch in branches(part)]


def unguarded(tree: SQLTree) -> Iterator[SQLTree]:
    """Yield the expressions that are not inside a CASE, a lambda, if(), isnan() or isfinite()."""
    stack = [tree]
    while stack:
        yield (node := stack.pop())
        guards = node.get("function_name", "").lower() in ("if", "isnan", "isfinite")
        if not guards:
            stack += operands(node)


def is_partial(tree: SQLTree) -> bool:
    """Return whether the node is a function that gives NaN for a negative number."""
    name = tree.get("function_name", "").lower()
    if name in ("^", "**", "pow", "power"):
        return bool(operands(tree)[-1].get("literal", {}).get("kind") != "INTEGER")
    return name in ("ln", "log", "log2", "log10", "sqrt")


def to_text(tree: SQLTree) -> str:
    """Return the tree as DuckDB writes it, with no comments and with explicit brackets."""
    if tree["class"] == OPAQUE:
        return str(tree["text"])
    statement = _serialise("SELECT 1")
    statement["statements"][0]["node"]["select_list"] = [tree]
    text: str = _query_value("SELECT json_deserialize_sql(?)", json.dumps(statement))
    return text.removeprefix("SELECT ")
