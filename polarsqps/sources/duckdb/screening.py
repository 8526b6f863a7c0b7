"""Screening in SQL, so that the rows that a rule settles never leave the database.

It knows less than `intervals` does: logic over comparisons of linear expressions. The rows that it
leaves in doubt are screened again in full. NULL stands for "unknown".
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import polars as pl

from polarsqps._utils.checks import holds_numbers
from polarsqps.simulation.layout import Layout
from polarsqps.simulation.screening import Node, Outline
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
        return "NULL::BOOLEAN"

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
