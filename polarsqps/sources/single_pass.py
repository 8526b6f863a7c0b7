"""A lazy frame that is read once, for both the scales of a rule's inputs and a fit's rows.

A ball's size is not known until every row has been read. But the first rows show roughly what it
will be, and a row that a somewhat greater ball settles is settled. So the pass that finds the
scales also counts those rows, and holds the few others. If the scales turn out greater than was
allowed for, that work is thrown away and the table is read again.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import chain, islice

import polars as pl

from polarsqps._utils.columns import take
from polarsqps._utils.errors import QPSError, without_warnings
from polarsqps.models.plan import Plan
from polarsqps.simulation.inputs.input_stats import InputStats
from polarsqps.simulation.inputs.layout import Layout
from polarsqps.simulation.split_rule import SplitRule
from polarsqps.sources.polars import PolarsTable, blocks
from polarsqps.sources.request import RowRequest, ScanTotals
from polarsqps.sources.scorers import ScoredBatches, Scorer, SimulatedScorer, score_in_batches
from polarsqps.sources.settled import count_settled
from polarsqps.sources.spill import Spill
from polarsqps.sources.table import Batches, Table

# Each scale may turn out to be so many times what the first rows show.
HEADROOM = 1.25
# To hold more than this share of the rows would cost about as much as to read them again.
MOST_HELD = 0.125
# The column that says where a held row stood. No table has this name.
POSITION = "\0position"


@contextmanager
def in_one_pass(table: Table, plan: Plan, request: RowRequest) -> Iterator[Table]:
    """Wrap the table, so that it meets this request from the pass that measures the inputs."""
    columns = list(dict.fromkeys([*request.columns, *plan.columns]))
    options, types = plan.options, [table.schema[name] for name in columns]
    is_lazy = isinstance(table, PolarsTable) and not table.in_memory
    can_settle = plan.is_written_rule and options.shortcuts and not options.exact
    # Ids are checked on every row once the scales are known.
    needs_every_row = request.needs_settled_rows or options.id is not None
    can_be_stored = not any(dtype.is_nested() or dtype.is_object() for dtype in types)
    if is_lazy and can_settle and can_be_stored and not needs_every_row:
        with Spill(to_disk=True) as spill:
            yield _OnePass(table, request, columns, spill)
    else:
        yield table


@dataclass(frozen=True)
class _Guess:
    """The rule as the first rows show it, and the radius at which it settles rows."""

    rule: SplitRule
    layout: Layout
    delta: float

    @classmethod
    def of(cls, plan: Plan, first: pl.DataFrame) -> _Guess | None:
        try:
            with without_warnings():
                simulator = plan.ready(plan.input_stats([_only(first, plan.model.inputs)]))
        except QPSError:  # the whole table may have no such fault
            return None
        if (rule := SplitRule.of(simulator.evaluator, simulator.layout)) is None:
            return None
        return cls(rule, simulator.layout, HEADROOM * max(plan.options.deltas))

    def covers(self, scorer: Scorer) -> bool:
        """Return whether the scorer moves the same inputs, in balls inside those of the guess."""
        if not isinstance(scorer, SimulatedScorer):
            return False
        layout, delta = scorer.simulator.layout, max(scorer.plan.options.deltas)
        guessed = self.layout.scales
        return layout.scales.keys() == guessed.keys() and all(
            scale * delta < guessed[name] * self.delta for name, scale in layout.scales.items()
        )


class _OnePass(Table):
    def __init__(self, table: Table, request: RowRequest, columns: list[str], held: Spill) -> None:
        self.schema, self._table = table.schema, table
        self._request, self._columns = request, columns
        self._totals = request.no_totals()  # of the settled rows
        self._held, self._held_rows, self._rows = held, 0, 0
        self._guess: _Guess | None = None  # None once it has been given up

    def batches(self, columns: Sequence[str], limit: int | None = None) -> Batches:
        return self._table.batches(columns, limit)

    def input_stats(self, plan: Plan) -> InputStats:
        with closing(self.batches(self._columns)) as pieces:
            first = list(islice(pieces, 2))
            if len(first) == 1:  # it is the whole table
                self._table = PolarsTable(first[0])
            elif first:
                self._guess = _Guess.of(plan, first[0])
            released = (first.pop(0) for _ in range(len(first)))
            seen = map(self._look_at, chain(released, pieces))
            return plan.input_stats(blocks(_only(piece, plan.model.inputs) for piece in seen))

    def _look_at(self, piece: pl.DataFrame) -> pl.DataFrame:
        """Count the piece's settled rows and hold the others, and return it."""
        if self._guess is None or piece.is_empty():
            return piece
        try:
            verdicts = self._guess.rule.settle(piece, self._guess.delta)
            others = count_settled(piece, verdicts, self._request, self._totals, self._rows == 0)
        except QPSError:  # the second pass reports it, after any fault in the model
            self._guess = None
            return piece
        held = [*take(piece, others), pl.Series(self._rows + others)]
        self._rows, self._held_rows = self._rows + piece.height, self._held_rows + len(others)
        if self._held_rows > MOST_HELD * self._rows:
            self._guess = None
        else:
            self._held.append(pl.DataFrame([one.alias(str(k)) for k, one in enumerate(held)]))
        return piece

    def _scored_batches(
        self, request: RowRequest, scorer: Scorer, totals: ScanTotals
    ) -> ScoredBatches:
        # The held rows serve once. Rows that are revisited are read from the table.
        guess, self._guess = self._guess, None
        if not (guess and guess.covers(scorer)):
            yield from super()._scored_batches(request, scorer, totals)
            return
        totals.merge(self._totals)
        with closing(self._held.map(self._named)) as pieces:
            yield from score_in_batches(
                pieces, scorer, rows=self._held_rows, position_column=POSITION
            )

    def _named(self, part: pl.DataFrame) -> pl.DataFrame:
        named = zip(part, [*self._columns, POSITION], strict=True)
        return pl.DataFrame([column.rechunk().alias(name) for column, name in named])


def _only(rows: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    return pl.DataFrame([rows[name] for name in names])
