"""Checks that a polars rule can be evaluated on draws, and what it does with its columns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.errors import DiagnosticWarning, ModelError, warn
from polarsqps.models.rules.polars.syntax import POLARS_ERRORS, Syntax, dtype_of, to_data, to_expr
from polarsqps.simulation.inputs.response import Response


def require_row_wise(expr: pl.Expr, syntax: Syntax | None, schema: pl.Schema) -> None:
    """Refuse a rule whose answer for one row depends on others. `runnable` checks the types."""

    def row_wise(candidate: pl.Expr | None) -> bool:
        return candidate is not None and _is_row_wise(candidate, schema)

    try:
        if row_wise(expr) or (syntax is not None and row_wise(to_expr(_fold_constants(syntax)))):
            return
    except POLARS_ERRORS:
        return
    raise ModelError(
        f"The model is not row-wise: {str(expr)[:200]} looks at other rows, so it would be "
        "recomputed on the draws instead of on your table. Work out means, quantiles, ranks and "
        'windows first and use the number, as in pl.col("x") > df["x"].mean(); or put a cutoff '
        "for each row in a column and name it in discrete=[...]. For the top k in each group, "
        "that cutoff lies midway between the group's scores of rank k and k + 1. A map_batches "
        "that treats each row alone needs is_elementwise=True."
    )


def _is_row_wise(expr: pl.Expr, schema: pl.Schema) -> bool:
    """Return whether the expression gives one answer for each row, from that row alone."""
    try:
        meta = expr.meta
        return meta.is_row_separable(schema=schema) and meta.is_length_preserving(schema=schema)
    except (AttributeError, TypeError):  # polars calls both methods unstable
        return _lets_a_filter_pass(expr, schema)


def _lets_a_filter_pass(expr: pl.Expr, schema: pl.Schema) -> bool:
    """Return whether polars moves a filter ahead of the expression, as it may if it is row-wise."""
    heights = []

    def count(rows: pl.DataFrame) -> pl.DataFrame:
        heights.append(rows.height)
        return rows.clear()

    rows = pl.DataFrame(schema=schema).clear(2).with_row_index("\0row").lazy()
    answers = rows.map_batches(count, predicate_pushdown=True).with_columns(expr.alias("\0answer"))
    answers.filter(pl.col("\0row") == 0).collect()
    return heights == [1]


def _fold_constants(syntax: Syntax) -> Any:
    """Return the JSON with each constant part replaced by its value.

    polars does not count some constants, such as Series.implode(), as row-wise.
    """
    if syntax.references or (syntax.kind == "Literal" and "Series" not in syntax.body):
        return syntax.with_operands([_fold_constants(arg) for arg in syntax.args])
    expr = to_expr(syntax.data)
    if expr is None or len(value := pl.select(expr).to_series()) != 1:
        return syntax.data
    return to_data(pl.lit(value.to_list()[0], dtype=value.dtype))


def runnable(
    expr: pl.Expr, syntax: Syntax | None, schema: pl.Schema, response: Response
) -> pl.Expr:
    """Return the rule in a form that polars can evaluate on this schema, or raise an error."""
    empty = pl.DataFrame(schema=schema)
    try:
        result = empty.select(expr)
    except POLARS_ERRORS as error:
        repaired = None if syntax is None else to_expr(_cast_is_in_to_float(syntax, schema))
        if repaired is None or repaired.meta.eq(expr):
            raise _cannot_run_error(error, schema) from error
        return runnable(repaired, None, schema, response)
    if result.width != 1 or not response.takes(result.dtypes[0]):
        raise ModelError(
            f"The model gives {checks.brief(dict(result.schema))}, and must give one Boolean or "
            "numeric column. Combine several conditions with & or pl.all_horizontal; compare a "
            "label with the one for treatment, or pass pq.Arms(model) to compare several arms."
        )
    return expr


def _cast_is_in_to_float(syntax: Syntax, schema: pl.Schema) -> Any:
    """Return the JSON with integers cast to floats wherever `is_in` looks for a float.

    polars refuses to look for floats among integers, and draws are always floats.
    """
    operands = [_cast_is_in_to_float(arg, schema) for arg in syntax.args]
    if syntax.op == "Boolean.IsIn":
        value, collection = map(to_expr, operands)
        kind, items = dtype_of(value, schema), dtype_of(collection, schema)
        inner = items.inner if isinstance(items, pl.List) else items
        if collection is not None and kind and kind.is_float() and inner and inner.is_integer():
            operands[1] = to_data(collection.cast(kind if inner is items else pl.List(kind)))
    return syntax.with_operands(operands)


def _cannot_run_error(error: BaseException, schema: pl.Schema) -> Exception:
    cause = str(error).strip().splitlines()[0]
    text = [name for name, dtype in schema.items() if dtype == pl.String]
    if text and "str" in cause.lower():
        culprit = next((name for name in text if f'col("{name}")' in str(error)), text[0])
        return checks.stored_as_text(culprit, f"The model cannot use it as text: {cause}")
    return ModelError(
        f"polars cannot evaluate the model: {cause}. Its inputs have the types "
        f"{checks.brief(dict(schema))}. Numbers that move are Float64; to keep one as it is, name "
        "it in discrete=[...]."
    )


def text_used_as_text(syntax: Syntax | None, schema: pl.Schema) -> set[str]:
    """Return the text inputs that the rule never turns into numbers."""
    if syntax is None:
        return set()
    text = {name for name in syntax.columns(schema) if schema[name] == pl.String}
    if not text:
        return text
    for node in syntax.walk():
        if node.op in ("Cast", "StringExpr.ToInteger", "StringExpr.ToDecimal"):
            before, after = (dtype_of(to_expr(n.data), schema) for n in (node.args[0], node))
            if before == pl.String and after is not None and after.is_numeric():
                text -= set(node.columns(schema))
    return text


def tested_for_equality(syntax: Syntax) -> list[str]:
    """Return the columns that the rule tests directly with ==, != or `is_in`."""
    return _operands_of(syntax, ("Eq", "NotEq", "EqValidity", "NotEqValidity", "Boolean.IsIn"))


def tested_for_order(syntax: Syntax | None) -> list[str]:
    """Return the columns that the rule compares directly by size."""
    return _operands_of(syntax, ("Lt", "LtEq", "Gt", "GtEq", "Boolean.IsBetween"))


def tested_for_nan(syntax: Syntax | None) -> frozenset[str]:
    """Return the columns in which the rule itself looks for NaN, as `fill_nan` does."""
    return frozenset(
        _operands_of(syntax, ("Boolean.IsNan", "Boolean.IsNotNan", "Boolean.IsFinite"))
    )


def _operands_of(syntax: Syntax | None, operations: tuple[str, ...]) -> list[str]:
    """Return the columns to which any of these operations is applied directly."""
    nodes = () if syntax is None else (node for node in syntax.walk() if node.op in operations)
    return [arg.body for node in nodes for arg in node.args if arg.kind == "Column"]


def warn_of_overflow(types: Mapping[str, pl.DataType], differing: int, tried: int) -> None:
    """Warn that the rule has other answers in these integer types than in 64 bits."""
    warn(
        f"At {differing:,} of {tried:,} rows tried, polars gives the rule another answer on the "
        f"table itself, where its arithmetic overflows in {checks.brief(types)} and wraps around. "
        "The scores use 64-bit integers, which do not. Cast those columns to pl.Int64 before you "
        "compute decisions from them. If the algorithm did wrap around, write that into the rule.",
        DiagnosticWarning,
    )


def partial_functions(syntax: Syntax, schema: pl.Schema, moving: set[str]) -> list[pl.Expr]:
    """Return the logarithms, roots and powers of moving inputs that no `when` guards.

    They give NaN outside their domain, so the rule watches them while it evaluates the draws.
    """
    if syntax.kind == "Ternary":
        guard, *_ = syntax.args
        tests_nan = any(node.op.endswith("Nan") for node in guard.walk())
        return [] if tests_nan else partial_functions(guard, schema, moving)
    found = [part for arg in syntax.args for part in partial_functions(arg, schema, moving)]
    partial = syntax.op in ("Log", "Log1p", "Pow.Sqrt") or (
        syntax.op == "Pow.Generic" and '"Int"' not in str(syntax.args[1].body).replace("'", '"')
    )
    if partial and not syntax.has_selector and not moving.isdisjoint(syntax.columns(schema)):
        expr = to_expr(syntax.data)
        if expr is not None:
            found.append(expr)
    return found
