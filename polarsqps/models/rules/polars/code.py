"""A polars expression as the Python code that makes it."""

from __future__ import annotations

import math
from contextlib import suppress

import polars as pl

from polarsqps.models.rules.polars.syntax import Syntax, to_expr

OPERATORS = {
    **{"Lt": "<", "LtEq": "<=", "Gt": ">", "GtEq": ">=", "Eq": "==", "NotEq": "!="},
    **{"Plus": "+", "Minus": "-", "Multiply": "*", "TrueDivide": "/", "Pow.Generic": "**"},
    **{"And": "&", "Or": "|", "Xor": "^", "FloorDivide": "//", "Modulus": "%"},
}
PREFIXES = {"Boolean.Not": "~", "Negate": "-"}
METHODS = {
    **{"Abs": "abs", "Exp": "exp", "Log": "log", "Pow.Sqrt": "sqrt", "FillNull": "fill_null"},
    **{"Boolean.IsNull": "is_null", "Boolean.IsNotNull": "is_not_null"},
    **{"Boolean.IsNan": "is_nan", "Boolean.IsNotNan": "is_not_nan"},
}


def as_code(expr: pl.Expr) -> str | None:
    """Return None if the expression has an operation that is not among the common ones."""
    if (root := Syntax.of(expr)) is not None:
        with suppress(LookupError):
            return _code(root)
    return None


def _code(node: Syntax) -> str:
    args = node.args
    if node.kind == "Column":
        return f"pl.col({node.body!r})"
    if node.kind == "Literal":
        return f"pl.lit({_value(node)})"
    if node.kind == "Alias":
        return _code(args[0])
    if node.kind == "Cast":
        return f"{_operand(args[0])}.cast(pl.{node.body['dtype']['Literal']})"
    if node.kind == "Ternary":
        test, met, unmet = (
            _code(Syntax.read(node.body[slot])) for slot in ("predicate", "truthy", "falsy")
        )
        is_chain = Syntax.read(node.body["falsy"]).kind == "Ternary"
        rest = unmet.removeprefix("pl") if is_chain else f".otherwise({unmet})"
        return f"pl.when({test}).then({met}){rest}"
    if node.op in OPERATORS:
        right = _value(args[1]) if args[1].kind == "Literal" else _operand(args[1])
        return f"{_operand(args[0])} {OPERATORS[node.op]} {right}"
    if node.op in PREFIXES:
        return PREFIXES[node.op] + _operand(args[0])
    is_plain_list = node.op == "Boolean.IsIn" and not node.settings["nulls_equal"]
    method = "is_in" if is_plain_list else METHODS[node.op]
    given = (_value(arg) if arg.kind == "Literal" else _code(arg) for arg in args[1:])
    return f"{_operand(args[0])}.{method}({', '.join(given)})"


def _operand(node: Syntax) -> str:
    while node.kind == "Alias":
        node = node.args[0]
    return f"({_code(node)})" if node.op in OPERATORS or node.op in PREFIXES else _code(node)


def _value(node: Syntax) -> str:
    value = pl.select(to_expr(node.data)).to_series().to_list()[0]
    is_special = isinstance(value, float) and not math.isfinite(value)
    return f"float('{value}')" if is_special else repr(value)
