"""Translates polars' operations on dates, times and durations for screening."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable, Sequence

import polars as pl

from polarsqps.models.rules.polars.syntax import Syntax, to_expr
from polarsqps.simulation.screening import calendar
from polarsqps.simulation.screening.calendar import Family
from polarsqps.simulation.screening.nodes import UNKNOWN, Node

COMPARISONS = ("Lt", "LtEq", "Gt", "GtEq", "Eq", "NotEq", "Boolean.IsBetween")
# How many of each unit there are in a day.
_TOTALS = {
    "TemporalExpr.TotalDays": 1,
    "TemporalExpr.TotalHours": 24,
    "TemporalExpr.TotalMinutes": 24 * 60,
    "TemporalExpr.TotalSeconds": 24 * 3600,
}
_FAMILIES: dict[type, Family] = {
    pl.Date: "date",
    pl.Datetime: "date",
    pl.Time: "time",
    pl.Duration: "duration",
}
_ANY_DAY = dt.datetime(2000, 1, 1)


def family(dtype: pl.DataType | None) -> Family | None:
    return None if dtype is None else _FAMILIES.get(dtype.base_type())


def aligned(args: Sequence[Node], dtypes: Sequence[pl.DataType | None]) -> tuple[Node, ...]:
    """The operands, with allowance for a shift if they are dates in different time zones."""
    zones = {getattr(dtype, "time_zone", None) for dtype in dtypes if family(dtype) == "date"}
    if len(zones) < 2:
        return tuple(args)
    return tuple(calendar.widened(arg, calendar.ZONE_SLACK) for arg in args)


def operation(
    syntax: Syntax,
    args: tuple[Node, ...],
    dtypes: Sequence[pl.DataType | None],
    result: pl.DataType,
    fixed: Callable[[pl.Expr], Node],
) -> Node:
    """Translate an operation, other than a comparison, whose operands have these `dtypes`.

    `fixed` makes a leaf from an expression that no draw changes.
    """
    op, families = syntax.op, [family(dtype) for dtype in dtypes]
    if op in ("Plus", "Minus"):
        sign = "+" if op == "Plus" else "-"
        if not calendar.is_arithmetic(sign, families):
            return UNKNOWN
        total = Node(sign, aligned(args, dtypes))
        return calendar.widened(total, 1.0) if result == pl.Date else total  # hours are dropped
    if op == "Ternary" and dtypes[1] == dtypes[2]:
        return Node("when", args)
    if op in ("Alias", "RenameAlias"):
        return args[0]
    if op in ("Abs", "Negate"):
        return Node(op.lower(), args)
    if op in _TOTALS:
        total = calendar.scaled(args[0], _TOTALS[op])
        return total if result.is_float() else Node("trunc", (total,))
    if families[:1] != ["date"]:
        return UNKNOWN
    if op == "TemporalExpr.Year":
        return calendar.year(args[0])
    if op in ("Cast", "TemporalExpr.Date") and family(result) == "date":
        return calendar.widened(args[0], 1 + calendar.ZONE_SLACK)
    if op == "TemporalExpr.OffsetBy" and not syntax.args[1].references:
        if (offset := to_expr(syntax.args[1].data)) is None:
            return UNKNOWN
        shift = fixed(pl.lit(_ANY_DAY).dt.offset_by(offset) - pl.lit(_ANY_DAY))
        return calendar.widened(Node("+", (args[0], shift)), calendar.MONTH_SLACK)
    return UNKNOWN
