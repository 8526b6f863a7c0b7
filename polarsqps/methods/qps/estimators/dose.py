"""`iv` for a model that answers with an amount.

The recentred estimator serves with or without a delta. The paper's would not: its one control
cannot take out the outcome's slope where the amount has slopes of its own, or jumps of many sizes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.columns import floats
from polarsqps._utils.errors import DataError, FormulaError
from polarsqps.formula.parse import Specification
from polarsqps.methods.qps.estimators.recentred.answer_sets import AMOUNT
from polarsqps.methods.qps.estimators.recentred.estimator import Recentred
from polarsqps.methods.qps.estimators.setup import set_up
from polarsqps.methods.qps.protocol import ScoredTable
from polarsqps.methods.qps.recommendation import Candidate, Recommendation
from polarsqps.methods.qps.settings import Settings
from polarsqps.models.plan import Plan
from polarsqps.sources.request import ScoredRows
from polarsqps.sources.scorers import OWN_ANSWER, ScoreSets
from polarsqps.sources.table import Table
from polarsqps.stats.agreement import MOST_MISMATCH

# Columns that are added to the kept rows: the model's own amount, and 1 on a jump's higher side.
MODEL_AMOUNT, HIGHER_SIDE = "the model's amount", "\0higher side"
# A logged amount may differ from the model's by this share of the amounts' spread, as by rounding.
TOLERANCE = 1e-3


class DoseEstimator(Recentred):
    """Takes the higher side of each jump in the amount for the recommendation."""

    def __init__(self, table: Table, spec: Specification, plan: Plan, settings: Settings) -> None:
        self._possible = _amount_columns(spec, plan, table.schema)
        super().__init__(table, set_up(table, spec, plan, settings))

    def monitor(self, spec: Specification) -> AmountMonitor:
        tolerance = TOLERANCE * self.simulator.unit
        return AmountMonitor(self._possible, tolerance, is_instrument=bool(spec.endogenous))

    def prepared(self, scored: ScoredTable) -> ScoredTable:
        spec, replay = scored.spec, scored.replay
        assert isinstance(replay, AmountFindings)
        return replace(
            scored,
            spec=spec if spec.endogenous else _instrumented_by_the_model(spec, replay.column),
            schema=pl.Schema({**scored.schema, MODEL_AMOUNT: pl.Float64()}),
            kept=scored.kept.then(_with_amounts),
            reports_first_stage=True,
        )


def _amount_columns(spec: Specification, plan: Plan, schema: pl.Schema) -> list[str]:
    """The columns that may hold the amount: among the instruments, or else among all the terms."""
    names = spec.vocabulary.columns(spec.instruments or spec.exogenous)
    numeric = [name for name in names if name in schema and checks.holds_numbers(schema[name])]
    if MODEL_AMOUNT in schema:
        raise DataError(f"The frame has a column {MODEL_AMOUNT!r}, which the fit adds. Rename it.")
    if possible := [name for name in numeric if name not in plan.model.inputs]:
        return possible
    raise FormulaError(
        'A Dose needs a numeric column with the amount, as grant is in "y ~ grant | qps(model)" '
        'and in "y ~ [received ~ grant] | qps(model)". The formula has none that is not an input '
        "of the model."
    )


def _instrumented_by_the_model(spec: Specification, column: str) -> Specification:
    """The formula with the terms of the amount received instrumented by the model's own amount."""
    vocabulary = spec.vocabulary
    moved = tuple(term for term in spec.exogenous if column in vocabulary.columns([term]))
    return replace(
        spec,
        exogenous=tuple(term for term in spec.exogenous if term not in moved),
        endogenous=moved,
        instruments=tuple(vocabulary.substituted(term, column, MODEL_AMOUNT) for term in moved),
    )


def _with_amounts(part: ScoredRows) -> ScoredRows:
    added = [
        pl.Series(MODEL_AMOUNT, part.scores[AMOUNT]),
        pl.Series(HIGHER_SIDE, part.scores[OWN_ANSWER]),
    ]
    return ScoredRows(part.columns.hstack(added), part.scores)


@dataclass(frozen=True)
class Amounts(Recommendation):
    """The instrument of a dose. `yes` and `no` are any two of its values that a term can take."""

    is_amount: ClassVar[bool] = True

    @property
    def is_zero_or_one(self) -> bool:
        return False

    def indicator(self, rows: pl.DataFrame) -> Floats:
        return floats(rows[HIGHER_SIDE])

    def written(self, recommended: bool) -> str:
        return "the higher side of a jump" if recommended else "the lower side"


@dataclass(frozen=True)
class AmountFindings:
    """The replay of the column that is closest to the model's amounts."""

    column: str
    recommendation: Amounts
    mismatch_share: float | None  # None for the amount received, which need not be the model's
    agreement: None = None

    @property
    def statistics(self) -> tuple[float | None, None]:
        return self.mismatch_share, None

    def warnings(self) -> list[str]:
        if self.mismatch_share is None or self.mismatch_share <= MOST_MISMATCH:
            return []
        return [
            f"The model's amount differs from {self.column!r} on {self.mismatch_share:.1%} of "
            "rows. Check that it is the version that made the decisions, and the columns' units."
        ]


class AmountMonitor:
    """Compares some columns with the model's own amounts, on every row.

    Args:
        is_instrument: Whether the column should hold the model's very amount.
    """

    recommendations = None  # it needs whole rows

    def __init__(self, columns: Sequence[str], tolerance: float, is_instrument: bool) -> None:
        self._columns, self._tolerance, self._is_instrument = columns, tolerance, is_instrument
        self._sums = np.zeros((len(columns), 3))  # the rows, the mismatches and Σ |difference|
        self._greatest = np.zeros(1 + len(columns))  # the model's amount, and then each column

    def add(self, batch: pl.DataFrame, scores: ScoreSets) -> None:
        values = np.array([scores[AMOUNT], *(floats(batch[name]) for name in self._columns)])
        self._greatest = np.fmax(self._greatest, np.fmax.reduce(np.abs(values), axis=1, initial=0))
        gaps = np.abs(values[1:] - values[0])
        known, differing = (~np.isnan(gaps)).sum(axis=1), (gaps > self._tolerance).sum(axis=1)
        self._sums += np.column_stack([known, differing, np.nansum(gaps, axis=1)])

    def add_settled(self, column: str, counts: object) -> None:
        raise AssertionError("No row of a dose is settled.")

    def merge(self, later: AmountMonitor) -> None:
        self._sums += later._sums
        self._greatest = np.fmax(self._greatest, later._greatest)

    def findings(self) -> AmountFindings:
        rows, mismatches, distances = self._sums.T
        best = int(np.argmin(np.where(rows > 0, distances / rows.clip(min=1), np.inf)))
        column = self._columns[best]
        name, greatest = (
            (column, self._greatest[1 + best])
            if self._is_instrument
            else (MODEL_AMOUNT, self._greatest[0])
        )
        amounts = Amounts(Candidate(name), yes=float(greatest or 1), no=float(greatest / 2))
        share = float(mismatches[best] / max(rows[best], 1)) if self._is_instrument else None
        return AmountFindings(column, amounts, share)
