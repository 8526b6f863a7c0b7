"""The clauses of a polars rule, of which a row's draws need only those that are in doubt.

Near a boundary of `a & b & c`, usually only one clause can change within the ball. The draws for
such a row need only that clause and its inputs.
"""

from __future__ import annotations

import operator
from functools import reduce

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Flags, Indices
from polarsqps.models.rules.polars.syntax import Syntax, to_expr
from polarsqps.models.rules.polars.translate import LOGIC, PolarsTranslation
from polarsqps.simulation.screening import intervals, nodes
from polarsqps.simulation.screening.intervals import Value
from polarsqps.simulation.screening.nodes import Leaves

# A set of clauses is a mask with a bit for each, and must fit in a signed 64-bit integer.
MAX_CLAUSES = 62
# Rows get a shorter rule of their own when they need at least this many draws between them.
WORTH_A_GROUP = 1 << 16


class Clauses:
    """The Boolean operands of a rule's outermost "and" or "or". Any other rule has none."""

    def __init__(self, syntax: Syntax, translation: PolarsTranslation, schema: pl.Schema) -> None:
        self._translation, self._schema = translation, schema
        while syntax.kind == "Alias":
            (syntax,) = syntax.args
        self._connective = LOGIC.get(syntax.op)
        self._clauses = self._find(syntax)

    def _find(self, syntax: Syntax) -> list[Syntax]:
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

    def bound(self, leaves: Leaves) -> tuple[Value, list[Flags]]:
        """Return the bounds of the whole rule, and the balls in which each clause drops out.

        A clause drops out of an "and" where it is true, and of an "or" where it is false.
        """
        if not self._clauses:
            return nodes.bound(self._translation.root, leaves), []
        truths = [
            intervals.as_truth(nodes.bound(self._translation.nodes[clause], leaves))
            for clause in self._clauses
        ]
        if self._connective == "and":
            return intervals.conjunction(*truths), [truth.yes for truth in truths]
        return intervals.disjunction(*truths), [truth.no for truth in truths]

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


def group_rows(rows: Indices, drops_out: list[Flags], draws: int) -> list[tuple[int, Indices]]:
    """Group some rows by the mask of their clauses in doubt. Rare masks share one group."""
    row_masks = np.zeros(len(rows), np.int64)
    for bit, flags in enumerate(drops_out):
        row_masks |= (~(flags[rows] if np.ndim(flags) else flags)).astype(np.int64) << bit
    masks, counts = np.unique(row_masks, return_counts=True)
    common = counts * draws >= WORTH_A_GROUP
    groups = [(int(mask), rows[row_masks == mask]) for mask in masks[common]]
    if not common.all():
        rare = masks[~common]
        groups.append((int(np.bitwise_or.reduce(rare)), rows[np.isin(row_masks, rare)]))
    return groups
