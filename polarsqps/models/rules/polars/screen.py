"""Screening of a polars expression: which rows need draws, and for which part of the rule."""

from __future__ import annotations

import operator
from collections.abc import Callable, Collection, Mapping
from functools import cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Flags, Indices
from polarsqps.models.rules.columns import RuleColumns
from polarsqps.models.rules.polars.syntax import POLARS_ERRORS, Syntax, to_expr
from polarsqps.models.rules.polars.translate import LOGIC, PolarsTranslation
from polarsqps.simulation.draws.balls import Balls
from polarsqps.simulation.screening import intervals, nodes
from polarsqps.simulation.screening.intervals import Range, Truth, Value
from polarsqps.simulation.screening.nodes import Outline

# A set of clauses is a mask with a bit for each, and must fit in a signed 64-bit integer.
MAX_CLAUSES = 62
# Rows get a shorter rule of their own when they need at least this many draws between them.
WORTH_A_GROUP = 1 << 16


class ScreenedRows(NamedTuple):
    """What the bounds show for a block of balls. A row in none of these groups has a QPS of 0."""

    treated: Flags  # (balls,): the QPS is 1
    constant: Flags  # (balls,): the QPS is the rule's answer at the centre
    rows: Indices  # the rows that need draws
    masks: Indices  # for each of `rows`, the clauses in doubt; 0 if the rule has no clauses


class RuleScreen:
    """Bounds a rule over balls, to find the rows that need draws and the clauses in doubt.

    Near a boundary of `a & b & c`, usually only one clause can change within the ball. The draws
    for such a row need only that clause and its inputs.
    """

    def __init__(
        self, syntax: Syntax, schema: pl.Schema, moving: Collection[str], columns: RuleColumns
    ) -> None:
        self._schema, self._columns = schema, columns
        self._translation = translation = PolarsTranslation(syntax, schema, moving)
        self._boolean = translation.dtypes[syntax] == pl.Boolean
        while syntax.kind == "Alias":
            (syntax,) = syntax.args
        self._connective = LOGIC.get(syntax.op)
        self._clauses = self._find_clauses(syntax)
        self._literals = {
            key: self._fixed_value(expr, pl.DataFrame())
            for key, expr in enumerate(translation.fixed)
            if expr.meta.is_literal()
        }

    def _find_clauses(self, syntax: Syntax) -> list[Syntax]:
        """Return the Boolean clauses of an "and" or an "or", or none if it cannot be split."""
        if self._connective not in ("and", "or") or syntax.has_selector:
            return []
        clauses = self._split(syntax)
        known, dtypes = self._translation.nodes, self._translation.dtypes
        usable = all(clause in known and dtypes[clause] == pl.Boolean for clause in clauses)
        return clauses if usable and len(clauses) <= MAX_CLAUSES else []

    def _split(self, syntax: Syntax) -> list[Syntax]:
        """Flatten nested uses of the rule's outermost connective into a list of clauses."""
        same_connective = LOGIC.get(syntax.op) == self._connective
        if same_connective and all(arg in self._translation.nodes for arg in syntax.args):
            return [clause for arg in syntax.args for clause in self._split(arg)]
        return [syntax]

    def classify(self, balls: Balls, prediction_bounds: Mapping[str, Value]) -> ScreenedRows:
        """Sort the rows into those whose QPS the bounds settle and those that need draws."""
        leaves = self._leaves(balls, prediction_bounds)
        clauses = [
            intervals.as_truth(nodes.bound(self._translation.nodes[clause], leaves))
            for clause in self._clauses
        ]
        if clauses:
            join = intervals.conjunction if self._connective == "and" else intervals.disjunction
            value: Value = join(*clauses)
        else:
            value = nodes.bound(self._translation.root, leaves)

        def per_ball(flags: Any) -> Flags:
            return np.broadcast_to(flags, len(balls))

        decided = value if self._boolean and isinstance(value, Truth) else None
        yes, no = (np.False_, np.False_) if decided is None else (decided.yes, decided.no)
        rows = np.flatnonzero(per_ball(~value.steady))
        masks = np.zeros(len(rows), np.int64)
        for bit, clause in enumerate(clauses):
            # A clause drops out of an "and" where it is true, and of an "or" where it is false.
            neutral = clause.yes if self._connective == "and" else clause.no
            masks |= (~per_ball(neutral)[rows]).astype(np.int64) << bit
        constant = per_ball(value.steady & ~(yes | no))
        return ScreenedRows(treated=per_ball(yes), constant=constant, rows=rows, masks=masks)

    def is_steady(self, balls: Balls, bounds: Mapping[str, Value]) -> Any:
        """Return where the rule has one answer for all predictions and inputs within `bounds`."""
        return nodes.bound(self._translation.root, self._leaves(balls, bounds)).steady

    def _leaves(
        self, balls: Balls, prediction_bounds: Mapping[str, Value]
    ) -> Callable[[Any], Value]:
        """Return a function that gives the bounds of a leaf of the screening tree from its key."""
        centres = cache(lambda: self._columns.at_centres(balls))

        @cache
        def leaf(key: str | int) -> Value:
            if isinstance(key, str):
                if key in prediction_bounds:
                    return prediction_bounds[key]
                return nodes.moving_leaf(balls, key)
            if key in self._literals:
                return self._literals[key]
            return self._fixed_value(self._translation.fixed[key], centres())

        return leaf

    @staticmethod
    def _fixed_value(expr: pl.Expr, rows: pl.DataFrame) -> Value:
        """Evaluate a part of the rule that no draw changes."""
        try:
            return nodes.fixed_leaf(rows.select(expr).to_series())
        except POLARS_ERRORS:  # it may lie in a branch that these rows never take
            return intervals.UNKNOWN

    def outline(self) -> Outline | None:
        """Return the rule in a form that a database can screen with, if it is Boolean."""
        fixed: dict[Any, str | float | None] = {}
        for key, expr in enumerate(self._translation.fixed):
            literal = self._literals.get(key)
            if isinstance(literal, Range) and np.ndim(literal.low) == 0:
                fixed[key] = float(literal.low)
            else:
                fixed[key] = expr.meta.output_name() if expr.meta.is_column() else None
        leaves = partial(self._leaves, prediction_bounds={})
        return Outline(self._translation.root, fixed, leaves) if self._boolean else None

    def groups(self, screened: ScreenedRows, draws: int) -> list[tuple[int, Indices]]:
        """Group the rows that need draws by their mask. Rare masks are merged into one group."""
        masks, counts = np.unique(screened.masks, return_counts=True)
        common = counts * draws >= WORTH_A_GROUP
        groups = [(int(mask), screened.rows[screened.masks == mask]) for mask in masks[common]]
        if not common.all():
            rare = screened.rows[np.isin(screened.masks, masks[~common])]
            groups.append((int(np.bitwise_or.reduce(masks[~common])), rare))
        return groups

    def reduced(self, mask: int) -> tuple[pl.Expr, tuple[str, ...]] | None:
        """Return the clauses in `mask` as a rule, and the names that it reads.

        Return None if the whole rule is needed, as it always is when there are no clauses.
        """
        chosen = [clause for bit, clause in enumerate(self._clauses) if mask >> bit & 1]
        parts = [part for clause in chosen if (part := to_expr(clause.data)) is not None]
        if len(parts) != len(chosen) or len(chosen) == len(self._clauses):
            return None
        expr = reduce(operator.and_ if self._connective == "and" else operator.or_, parts)
        inputs = dict.fromkeys(name for clause in chosen for name in clause.columns(self._schema))
        return expr, tuple(inputs)
