"""The labels that a polars expression can give, where it shows them."""

from __future__ import annotations

from typing import Any

import polars as pl

from polarsqps.models.rules.polars.syntax import Syntax, calls_python, dtype_of, to_expr


def written_labels(expr: pl.Expr, syntax: Syntax | None, schema: pl.Schema) -> tuple[Any, ...]:
    """Return the labels of an Enum, a struct or a chain of `when` and `then`, or else none."""
    dtype = None if calls_python(expr) else dtype_of(expr, schema)
    if isinstance(dtype, pl.Enum):
        return tuple(dtype.categories)
    if isinstance(dtype, pl.Struct):
        return tuple(field.name for field in dtype.fields)
    if dtype == pl.Boolean:
        return False, True
    values = None if syntax is None else _branches(syntax)
    return tuple(value for value in dict.fromkeys(values or ()) if value is not None)


def _branches(syntax: Syntax) -> list[Any] | None:
    """Return the value of each branch, or None unless all are constants."""
    if syntax.kind == "Literal" and (constant := to_expr(syntax.data)) is not None:
        return pl.select(constant).to_series().to_list()
    if syntax.kind not in ("Ternary", "Alias"):
        return None
    values: list[Any] = []
    for branch in syntax.args[-2:]:
        if (more := _branches(branch)) is None:
            return None
        values += more
    return values
