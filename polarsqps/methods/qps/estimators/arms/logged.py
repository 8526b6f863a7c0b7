"""The column that logs each row's arm, and its replay."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from typing import Any

import numpy as np
import polars as pl
from scipy.special import ndtr

from polarsqps._utils import checks
from polarsqps._utils.errors import DataError, FormulaError
from polarsqps._utils.labels import UNKNOWN, label_codes
from polarsqps.formula.parse import Specification
from polarsqps.methods.qps.recommendation import candidates
from polarsqps.simulation.simulator import Simulator
from polarsqps.sources.scorers import OWN_ANSWER, ScoreSets, of_arm
from polarsqps.sources.table import Table
from polarsqps.stats.agreement import LEAST_P_VALUE, LEAST_VARIANCE, MOST_MISMATCH

# The first rows, from which the column of arms is told from the controls.
PEEKED_ROWS = 2048


def logged_column(table: Table, spec: Specification, simulator: Simulator) -> str:
    """The instrument or, with no brackets, the term whose values are most like the model's arms."""
    found = candidates(spec, table.schema, in_any_term=False)
    possible = [one.name for one in found if one.computed is None]
    if not possible:
        raise FormulaError(
            "The formula needs the column that logs each row's arm, as arm is in \"y ~ arm | "
            'qps(arms)" and in "y ~ [taken ~ arm] | qps(arms)".'
        )
    if len(possible) == 1:
        return possible[0]
    columns = list(dict.fromkeys([*possible, *simulator.layout.stored]))
    with closing(table.batches(columns, limit=PEEKED_ROWS)) as batches:
        rows = pl.concat(batches)
    answers = np.nan_to_num(simulator.own_answers(rows))

    def likeness(name: str) -> tuple[float, int]:
        codes = label_codes(rows[name], simulator.options.response.arms)
        chances = np.where(codes >= 0, answers[np.arange(rows.height), codes.clip(min=0)], 0.0)
        return round(float(chances.mean()), 1), len(set(codes[codes >= 0]))

    return max(possible, key=likeness)


class ArmMonitor:
    """Compares the logged arm with the model's own answers, on every row.

    Attributes:
        rows: For each arm, the rows that got it and have an answer from the model.
    """

    recommendations = None  # it needs whole rows

    def __init__(self, column: str, arms: Sequence[Any]) -> None:
        self.column, self._arms = column, arms
        # For each arm: the rows that got it, those that could not have, and Σ p.
        self._sums = np.zeros((3, len(arms)))
        # For each arm, and for w as 1 and as p less an even share: Σ w (z - p), and Σ w² p (1 - p).
        self._tests = np.zeros((len(arms), 2, 2))

    @property
    def rows(self) -> list[int]:
        return [int(count) for count in self._sums[0]]

    def add(self, batch: pl.DataFrame, scores: ScoreSets) -> None:
        codes = label_codes(batch[self.column], self._arms)
        if (unknown := codes == UNKNOWN).any():
            raise self._never_given(batch[self.column].filter(unknown).unique(maintain_order=True))
        known = (codes >= 0) & ~np.isnan(scores[OWN_ANSWER])
        for arm, sums in enumerate(self._sums.T):
            chances, got = scores[of_arm(OWN_ANSWER, arm)][known], codes[known] == arm
            impossible = np.count_nonzero(chances[got] == 0)
            sums += np.count_nonzero(got), impossible, chances.sum()
            tilt, variances = chances - 1 / len(self._arms), chances * (1 - chances)
            self._tests[arm, 0] += (got - chances).sum(), variances.sum()
            self._tests[arm, 1] += tilt @ (got - chances), tilt**2 @ variances

    def add_settled(self, column: str, counts: object) -> None:
        raise AssertionError("No row of a model with arms is settled.")

    def merge(self, later: ArmMonitor) -> None:
        self._sums += later._sums
        self._tests += later._tests

    def require_given(self) -> None:
        """Refuse a logged arm that the model gives to no row."""
        got, _, expected = self._sums
        if never := [self._arms[k] for k in np.flatnonzero((got > 0) & (expected == 0)).tolist()]:
            raise self._never_given(never)

    def _never_given(self, labels: Any) -> DataError:
        return DataError(
            f"Column {self.column!r} holds {checks.listed(list(labels))}, which the model never "
            f"gives. Its arms are {checks.listed(self._arms)}. Check the spelling and the model's "
            "version, or filter out those rows."
        )

    @property
    def mismatch_share(self) -> float:
        """The share of the rows whose logged arm has no chance under the model."""
        return float(self._sums[1].sum() / max(self._sums[0].sum(), 1))

    def warnings(self) -> list[str]:
        got, impossible, _ = self._sums
        advice = "Check that it is the version that made the decisions, and the columns' units."
        if self.mismatch_share > MOST_MISMATCH:
            return [
                f"The model disagrees with {self.column!r} on {impossible.sum():,.0f} of "
                f"{got.sum():,.0f} rows ({self.mismatch_share:.1%}). {advice}"
            ]
        tested = np.flatnonzero(self._tests[:, 0, 1] >= 4 * LEAST_VARIANCE)
        excess, variances = self._tests[tested].T
        statistics = (np.abs(excess) / np.sqrt(variances + 1e-9)).max(axis=0)
        if len(tested) and 4 * len(tested) * ndtr(-statistics.max()) < LEAST_P_VALUE:  # Bonferroni
            return [
                f"{self.column!r} is not {self._arms[tested[statistics.argmax()]]!r} as often as "
                f"the model's probabilities say. {advice}"
            ]
        return []
