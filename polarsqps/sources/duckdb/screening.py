"""Screening in SQL, so that the rows that a rule settles never leave the database.

It knows less than `intervals` does: logic over comparisons of linear expressions, and of a date
with a constant. The rows that it leaves in doubt are screened again in full. NULL stands for
"unknown".
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import polars as pl

from polarsqps._utils import temporal
from polarsqps._utils.checks import holds_numbers
from polarsqps.simulation.inputs.layout import Layout
from polarsqps.simulation.screening.calendar import MOST_DAYS
from polarsqps.simulation.screening.nodes import Node, Outline
from polarsqps.sources.duckdb.names import quote

# Rounding, as a share of the size of the terms: far more than any order of operations gives.
SLACK = 1e-11


class _Coefficient(NamedTuple):
    """A column's coefficient in a linear expression, or the expression's constant."""

    value: float
    size: float  # the sum of the absolute values of its terms, which bounds the rounding error


_ZERO = _Coefficient(0.0, 0.0)

# A linear expression has a coefficient for each column. Its constant has no column, so is at None.
_Terms = dict[str | None, _Coefficient]


def number(name: str) -> str:
    """A column as a double, with NULL for NaN."""
    return f"nullif({quote(name)}::DOUBLE, 'nan'::DOUBLE)"


def literal(value: float) -> str:
    return f"'{float(value)!r}'::DOUBLE"


def ticks(name: str, dtype: pl.DataType) -> str:
    """A date, time or interval as the number that polars stores for it, as a double."""
    # DuckDB has few functions of timestamps in seconds or milliseconds.
    column = f"{quote(name)}::TIMESTAMP" if dtype == pl.Datetime("ms") else quote(name)
    if dtype == pl.Date:
        count = f"epoch({column}) / {temporal.SECONDS_PER_DAY}"
    else:
        count = f"epoch_{getattr(dtype, 'time_unit', 'ns')}({column})::DOUBLE"
    if dtype not in (pl.Date, pl.Datetime):
        return f"({count})"
    return (
        f"(CASE WHEN isfinite({column}) THEN {count} WHEN isinf({column}) THEN 'inf'::DOUBLE END)"
    )


def screening_sql(outline: Outline, layout: Layout, delta: float) -> str | None:
    """SQL that is TRUE where every draw is treated, FALSE where none is, and otherwise NULL."""
    text = _ScreeningTranslator(outline, layout, delta).truth(outline.root)
    return None if "CASE" not in text else text


class _ScreeningTranslator:
    """Writes a rule as SQL that gives its answer only where the whole ball agrees."""

    def __init__(self, outline: Outline, layout: Layout, delta: float) -> None:
        self._fixed, self._layout, self._delta = outline.fixed, layout, delta

    def truth(self, node: Node) -> str:
        """Return SQL for a Boolean part of the rule, which is NULL if it cannot be translated."""
        if node.op in ("and", "or"):
            return "(" + f" {node.op.upper()} ".join(map(self.truth, node.args)) + ")"
        if node.op == "not":
            return f"(NOT {self.truth(node.args[0])})"
        name = self._fixed.get(node.constants[0]) if node.op == "leaf" else None
        if isinstance(name, str) and self._layout.schema.get(name) == pl.Boolean:
            return quote(name)
        if node.op in ("<", "<=", ">", ">="):
            larger, smaller = node.args if ">" in node.op else reversed(node.args)
            if (terms := self._terms(Node("-", (larger, smaller)))) is not None:
                return self._sign(terms)
            if (order := self._date_order(larger, smaller)) is not None:
                return order
        return "NULL::BOOLEAN"

    def _date_order(self, larger: Node, smaller: Node) -> str | None:
        """Return SQL for whether one date is later throughout a row's ball, if one is constant."""
        (first, first_slack), (second, second_slack) = map(self._plain_date, (larger, smaller))
        name, constant = (first, second) if isinstance(first, str) else (second, first)
        if not isinstance(name, str) or not isinstance(constant, float):
            return None
        dtype = self._layout.stored[name]
        if not dtype.is_temporal() or not abs(constant) <= MOST_DAYS:
            return None
        per_day = temporal.ticks_per_day(dtype)
        # A draw is rounded by up to half a tick.
        radius = (self._layout.scales.get(name, 0.0) * self._delta + 0.5) / per_day
        margin = literal(radius + first_slack + second_slack + SLACK * MOST_DAYS)
        days = f"({ticks(name, dtype)} / {literal(per_day)})"
        gap, sign = f"({days} - {literal(constant)})", ">" if name == first else "<"
        in_range = f"abs({days}) + {margin} <= {literal(MOST_DAYS)}"
        return f"(CASE WHEN abs({gap}) > {margin} AND {in_range} THEN {gap} {sign} 0 END)"

    def _plain_date(self, node: Node) -> tuple[str | float | None, float]:
        """Return the column or constant that a temporal part is, if any, and its slack in days."""
        slack, is_temporal = 0.0, False
        while node.op in ("within", "blur"):
            slack += node.constants[0] if node.op == "blur" else 0.0
            is_temporal |= node.op == "within"
            (node,) = node.args
        if is_temporal and node.op == "leaf":
            return self._fixed.get(node.constants[0]), slack
        if is_temporal and node.op == "affine" and node.args[0].op == "ticks":
            return node.args[0].args[0].constants[0], slack
        return None, slack

    def _sign(self, terms: _Terms) -> str:
        """Return SQL for whether a linear expression is positive throughout a row's ball.

        The sign is known where the value at the centre is further from zero than a draw and
        rounding together can move it.
        """
        constant, constant_size = terms.pop(None, _ZERO)
        radii = {name: self._layout.scales.get(name or "", 0.0) * self._delta for name in terms}
        reach = math.hypot(*(weight * radii[name] for name, (weight, _) in terms.items()))
        reach += SLACK * (
            constant_size + sum(size * radii[name] for name, (_, size) in terms.items())
        )
        centre, margin = [literal(constant)], [literal(reach + 1e-300)]
        for name, (weight, size) in terms.items():
            centre.append(f"{literal(weight)} * {number(str(name))}")
            margin.append(f"{literal(SLACK * size)} * abs({number(str(name))})")
        value, threshold = " + ".join(centre), " + ".join(margin)
        return f"(CASE WHEN abs({value}) > {threshold} AND isfinite({value}) THEN {value} > 0 END)"

    def _terms(self, node: Node) -> _Terms | None:
        """Return the coefficients of an expression, or None if it is not linear."""
        if node.op == "leaf":
            return self._leaf(node.constants[0])
        if node.op not in ("+", "sum", "-", "negate", "*", "/"):
            return None
        parts = [part for arg in node.args if (part := self._terms(arg)) is not None]
        if len(parts) < len(node.args):
            return None
        if node.op in ("*", "/"):
            # The result is linear only if the factor is a nonzero constant with no cancellation.
            varying, by = parts[::-1] if node.op == "*" and parts[1].keys() != {None} else parts
            if by.keys() != {None} or not by[None].value or abs(by[None].value) != by[None].size:
                return None
            factors = [by[None].value if node.op == "*" else 1 / by[None].value]
            parts = [varying]
        else:
            factors = {"-": [1.0, -1.0], "negate": [-1.0]}.get(node.op, [1.0] * len(parts))
        total: _Terms = {}
        for factor, part in zip(factors, parts, strict=True):
            for name, (weight, size) in part.items():
                before = total.get(name, _ZERO)
                total[name] = _Coefficient(
                    before.value + factor * weight, before.size + abs(factor) * size
                )
        return total

    def _leaf(self, key: Any) -> _Terms | None:
        meaning = key if isinstance(key, str) else self._fixed.get(key)
        if isinstance(meaning, float):
            return {None: _Coefficient(meaning, abs(meaning))} if math.isfinite(meaning) else None
        dtype = self._layout.schema.get(meaning or "")
        # An atom that is stored in single precision is read as written, which SQL would not do.
        usable = dtype is not None and holds_numbers(dtype) and meaning not in self._layout.atoms
        return {meaning: _Coefficient(1.0, 1.0)} if usable else None
