"""Screening of a polars expression: which rows need draws, and for which part of the rule."""

from __future__ import annotations

import operator
from collections.abc import Callable, Collection, Mapping
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Flags, Indices
from polarsqps.models.polars.syntax import POLARS_ERRORS, Syntax, to_expr
from polarsqps.models.polars.translate import LOGIC, Translation
from polarsqps.simulation import intervals, screening
from polarsqps.simulation.balls import Balls
from polarsqps.simulation.intervals import Range, Truth, Value
from polarsqps.simulation.screening import Outline

# The key of the whole rule. Other keys have a bit for each clause that is still in doubt.
WHOLE = -1
# Rows get a shorter rule of their own when they need at least this many draws between them.
WORTH_A_GROUP = 1 << 16


class Verdict(NamedTuple):
    yes: Flags  # the score is 1
    steady: Flags  # the score is the answer at the centre
    rows: Indices  # these need draws; for all others the score is 0
    keys: Indices  # one for each of `rows`


class RuleScreen:
    """Near a boundary of `a & b & c`, mostly one clause is in doubt, and only it is drawn for."""

    def __init__(self, syntax: Syntax, schema: pl.Schema, moving: Collection[str]) -> None:
        self._schema = schema
        self._tree = tree = Translation(syntax, schema, moving)
        self._boolean = tree.dtypes[syntax] == pl.Boolean
        while syntax.kind == "Alias":
            (syntax,) = syntax.args
        self._joint = LOGIC.get(syntax.op)
        clauses = self._split(syntax) if self._joint in ("and", "or") else []
        usable = all(c in tree.nodes and tree.dtypes[c] == pl.Boolean for c in clauses)
        self._clauses = clauses if usable and len(clauses) < 63 and not syntax.has_selector else []
        self._literals = {
            key: self._fixed(expr, pl.DataFrame())
            for key, expr in enumerate(tree.fixed)
            if expr.meta.is_literal()
        }

    def _split(self, syntax: Syntax) -> list[Syntax]:
        if LOGIC.get(syntax.op) != self._joint or not all(
            a in self._tree.nodes for a in syntax.args
        ):
            return [syntax]
        return [clause for arg in syntax.args for clause in self._split(arg)]

    def judge(self, balls: Balls, scores: Mapping[str, Value]) -> Verdict:
        leaves = self._leaves(balls, scores)
        clauses = [
            intervals.as_truth(screening.bound(self._tree.nodes[clause], leaves))
            for clause in self._clauses
        ]
        if clauses:
            join = intervals.conjunction if self._joint == "and" else intervals.disjunction
            value: Value = join(*clauses)
        else:
            value = screening.bound(self._tree.root, leaves)

        def spread(flags: Any) -> Flags:
            return np.broadcast_to(flags, len(balls))

        decided = value if self._boolean and isinstance(value, Truth) else None
        yes, no = (np.False_, np.False_) if decided is None else (decided.yes, decided.no)
        rows = np.flatnonzero(spread(~value.steady))
        keys = np.full(len(rows), 0 if clauses else WHOLE, np.int64)
        for bit, clause in enumerate(clauses):
            neutral = clause.yes if self._joint == "and" else clause.no
            keys |= (~spread(neutral)[rows]).astype(np.int64) << bit
        return Verdict(spread(yes), spread(value.steady & ~(yes | no)), rows, keys)

    def _leaves(self, balls: Balls, scores: Mapping[str, Value]) -> Callable[[Any], Value]:
        centres = cache(balls.to_polars)

        @cache
        def leaf(key: str | int) -> Value:
            if isinstance(key, str):
                return scores[key] if key in scores else screening.moving_leaf(balls, key)
            if key in self._literals:
                return self._literals[key]
            return self._fixed(self._tree.fixed[key], centres())

        return leaf

    @staticmethod
    def _fixed(expr: pl.Expr, rows: pl.DataFrame) -> Value:
        try:
            return screening.fixed_leaf(rows.select(expr).to_series())
        except POLARS_ERRORS:  # it may lie in a branch that these rows never take
            return intervals.UNKNOWN

    def outline(self) -> Outline | None:
        fixed: dict[Any, str | float | None] = {}
        for key, expr in enumerate(self._tree.fixed):
            literal = self._literals.get(key)
            if isinstance(literal, Range) and np.ndim(literal.low) == 0:
                fixed[key] = float(literal.low)
            else:
                fixed[key] = expr.meta.output_name() if expr.meta.is_column() else None
        return Outline(self._tree.root, fixed) if self._boolean else None

    def groups(self, verdict: Verdict, draws: int) -> list[tuple[int, Indices]]:
        """The rows that need draws, by the clauses that are in doubt for them."""
        keys, counts = np.unique(verdict.keys, return_counts=True)
        common = counts * draws >= WORTH_A_GROUP
        groups = [(int(key), verdict.rows[verdict.keys == key]) for key in keys[common]]
        if not common.all():
            rare = verdict.rows[np.isin(verdict.keys, keys[~common])]
            groups.append((int(np.bitwise_or.reduce(keys[~common])), rare))
        return groups

    def remainder(self, key: int) -> tuple[pl.Expr, Syntax | None, tuple[str, ...]] | None:
        """The clauses in `key` as a rule, with its inputs; None if only the whole rule will do."""
        chosen = [clause for bit, clause in enumerate(self._clauses) if key >> bit & 1]
        parts = [part for clause in chosen if (part := to_expr(clause.data)) is not None]
        if len(parts) != len(chosen) or len(chosen) == len(self._clauses):
            return None
        expr = reduce(operator.and_ if self._joint == "and" else operator.or_, parts)
        inputs = dict.fromkeys(name for clause in chosen for name in clause.columns(self._schema))
        return expr, Syntax.of(expr), tuple(inputs)
