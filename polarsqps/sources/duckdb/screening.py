"""Screening in SQL, so that the rows that a rule settles never leave the database.

It knows less than `intervals` does: logic over comparisons of linear expressions. The rows that it
leaves in doubt are screened again in full. NULL stands for "unknown".
"""

from __future__ import annotations

import math
from typing import Any

import polars as pl

from polarsqps._utils.checks import holds_numbers
from polarsqps.simulation.layout import Layout
from polarsqps.simulation.screening import Node, Outline
from polarsqps.sources.duckdb.names import quote

# Rounding, as a share of the size of the terms: far more than any order of operations gives.
SLACK = 1e-11

# A linear expression: for each column its coefficient, and the sum of its terms' sizes; the
# constant is under None.
_Terms = dict[str | None, tuple[float, float]]


def number(name: str) -> str:
    """A column as a double, with NULL for NaN."""
    return f"nullif({quote(name)}::DOUBLE, 'nan'::DOUBLE)"


def literal(value: float) -> str:
    return f"'{float(value)!r}'::DOUBLE"


def verdict(outline: Outline, layout: Layout, delta: float) -> str | None:
    """SQL that is TRUE where every draw is treated, FALSE where none is, and otherwise NULL."""
    text = _Translator(outline, layout, delta).truth(outline.root)
    return None if "CASE" not in text else text


class _Translator:
    def __init__(self, outline: Outline, layout: Layout, delta: float) -> None:
        self._fixed, self._layout, self._delta = outline.fixed, layout, delta

    def truth(self, node: Node) -> str:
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
        constant, size = terms.pop(None, (0.0, 0.0))
        radii = {name: self._layout.scales.get(name or "", 0.0) * self._delta for name in terms}
        reach = math.hypot(*(weight * radii[name] for name, (weight, _) in terms.items()))
        reach += SLACK * (size + sum(bulk * radii[name] for name, (_, bulk) in terms.items()))
        centre, margin = [literal(constant)], [literal(reach + 1e-300)]
        for name, (weight, bulk) in terms.items():
            centre.append(f"{literal(weight)} * {number(str(name))}")
            margin.append(f"{literal(SLACK * bulk)} * abs({number(str(name))})")
        value, room = " + ".join(centre), " + ".join(margin)
        return f"(CASE WHEN abs({value}) > {room} AND isfinite({value}) THEN {value} > 0 END)"

    def _terms(self, node: Node) -> _Terms | None:
        if node.op == "leaf":
            return self._leaf(node.constants[0])
        if node.op not in ("+", "sum", "-", "negate", "*", "/"):
            return None
        parts = [part for arg in node.args if (part := self._terms(arg)) is not None]
        if len(parts) < len(node.args):
            return None
        if node.op in ("*", "/"):
            varying, by = parts[::-1] if node.op == "*" and parts[1].keys() != {None} else parts
            if by.keys() != {None} or not by[None][0] or abs(by[None][0]) != by[None][1]:
                return None
            factors = [by[None][0] if node.op == "*" else 1 / by[None][0]]
            parts = [varying]
        else:
            factors = {"-": [1.0, -1.0], "negate": [-1.0]}.get(node.op, [1.0] * len(parts))
        total: _Terms = {}
        for factor, part in zip(factors, parts, strict=True):
            for name, (weight, bulk) in part.items():
                before = total.get(name, (0.0, 0.0))
                total[name] = before[0] + factor * weight, before[1] + abs(factor) * bulk
        return total

    def _leaf(self, key: Any) -> _Terms | None:
        meaning = key if isinstance(key, str) else self._fixed.get(key)
        if isinstance(meaning, float):
            return {None: (meaning, abs(meaning))} if math.isfinite(meaning) else None
        dtype = self._layout.schema.get(meaning or "")
        # An atom that is stored in single precision is read as written, which SQL would not do.
        usable = dtype is not None and holds_numbers(dtype) and meaning not in self._layout.atoms
        return {meaning: (1.0, 1.0)} if usable else None
