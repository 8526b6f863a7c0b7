"""What both ways of learning start from."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Flags, Floats, Indices
from polarsqps.methods.qps.fit.columns import row_weights
from polarsqps.methods.qps.valuation.log import Log, Rows
from polarsqps.sources.passes import Passes
from polarsqps.sources.request import ScoredRows

# A tree is grown on no more rows than this. What is done in each of its leaves depends on them all.
MOST_TREE_ROWS = 400_000


@dataclass(frozen=True)
class Learning:
    """A log in which the rows that are held out have no outcome and no weight.

    Their features and old decisions are still read, so that a budget holds for the whole table.

    Attributes:
        counted: For each arm, 1 if it counts as a recommendation, and 0 if not.
    """

    log: Log
    features: Sequence[str]
    costs: Floats
    counted: Floats

    def read(self, part: ScoredRows) -> Rows:
        return self.log.read(self.log.rows.spec.outcomes[0], part)

    @cached_property
    def passes(self) -> Passes[Rows]:
        return Passes[ScoredRows](self.log.rows.kept).then(lambda part: [self.read(part)], False)

    def weights(self, part: ScoredRows) -> Floats:
        """Return the weights of all the rows, in either half."""
        given = row_weights(part, self.log.rows.settings)
        return np.ones(len(part)) if given is None else given

    def old(self, rows: Rows) -> Floats:
        """(rows, arms): the old algorithm's chances or, where they were not logged, its choice."""
        old, arms = rows.decisions.old, len(self.log.arms)
        return np.eye(arms)[rows.decisions.arm] if old is None else old

    @cached_property
    def rows(self) -> int:
        """How many rows are learned from."""
        return int(self.passes.total(lambda rows: np.count_nonzero(rows.weights)))

    @cached_property
    def totals(self) -> Floats:
        """The weights of the rows that are learned from, of all rows and of those recommended."""

        def sums(rows: Rows) -> Floats:
            weights = self.weights(rows.part)
            recommended = weights @ self.old(rows) @ self.counted
            return np.array([rows.weights.sum(), weights.sum(), recommended])

        return np.asarray(self.passes.total(sums))

    def sample(
        self, chosen: Callable[[Rows], Flags], targets: Callable[[Rows, Flags], Floats]
    ) -> tuple[pl.DataFrame, Floats, Floats]:
        """Gather the features, (rows, targets) and weights of the chosen rows, or of enough."""
        count = self.passes.total(lambda rows: np.count_nonzero(chosen(rows)))
        stride, start, pieces = 1 + count // MOST_TREE_ROWS, 0, []
        for rows in self.passes.map(lambda rows: rows):
            at = chosen(rows)
            thinned, start = slice(-start % stride, None, stride), start + int(at.sum())
            features = pl.DataFrame([rows.part.columns[n].filter(at) for n in self.features])
            found = features[thinned], targets(rows, at)[thinned], rows.weights[at][thinned]
            pieces.append((found[0].rechunk(), found[1].copy(), found[2].copy()))
        frames, values, weights = zip(*pieces, strict=True)
        return pl.concat(frames), np.concatenate(values), np.concatenate(weights)


def sums_by(groups: Indices, values: Floats | Flags, count: int) -> Floats:
    """(count, columns): the sums of (columns, rows) in each group."""
    return np.column_stack([np.bincount(groups, column, count) for column in values])
