"""What is gathered from every row while a table is scored, beside the rows that are kept."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.columns import floats
from polarsqps.methods.qps.population import SUMS_SHAPE, population_sums, weighted_mean
from polarsqps.methods.qps.replay import ColumnReplay, Replay
from polarsqps.methods.qps.specify import DecisionColumns
from polarsqps.simulation.column_stats import as_stored
from polarsqps.simulation.layout import Layout
from polarsqps.sources.request import ScoredRows
from polarsqps.sources.scorers import OWN_ANSWER, ScoreSets

MOST_SAMPLED = 5_000


class ReplayMonitor:
    """Compares the columns that may hold the recommendation with the model's own answers."""

    def __init__(self, recommendations: Sequence[str]) -> None:
        self.recommendations = recommendations
        self.replay = Replay(recommendations)

    def add(self, batch: pl.DataFrame, scores: ScoreSets) -> None:
        for name, replay in self.replay.columns.items():
            replay.add(floats(batch[name]), scores[OWN_ANSWER])

    def add_settled(self, column: str, *, rows: int, mismatches: int, not_binary: int) -> None:
        settled = ColumnReplay(rows, mismatches, not_binary, squared_error=mismatches)
        self.replay.columns[column].merge(settled)

    def merge(self, later: ReplayMonitor) -> None:
        for name, replay in later.replay.columns.items():
            self.replay.columns[name].merge(replay)


class PopulationMonitor(ReplayMonitor):
    """Also takes the sums behind `population()` at each delta, and some rows for the plots.

    Args:
        score_sets: The names of the QPS at each delta.
        sample: Whether to keep rows for the plot of the inputs.
    """

    def __init__(
        self, columns: DecisionColumns, layout: Layout, score_sets: Sequence[str], sample: bool
    ) -> None:
        super().__init__(columns.recommendations)
        self._columns, self._layout, self._score_sets = columns, layout, score_sets
        self._sums = {
            (name, score_set): np.zeros((len(layout.means), *SUMS_SHAPE))
            for name in columns.recommendations
            for score_set in score_sets
        }
        self._sample = EvenSample() if sample else None

    def add(self, batch: pl.DataFrame, scores: ScoreSets) -> None:
        super().add(batch, scores)
        overlap = [(scores[name] > 0) & (scores[name] < 1) for name in self._score_sets]
        kept = np.flatnonzero(np.any(overlap, axis=0))
        if self._columns.treatment is not None or not self._columns.instrumented:
            self._add_sums(batch, scores, slice(None) if len(kept) == batch.height else kept)
        if self._sample is not None:
            names = dict.fromkeys([*self._layout.means, *self.recommendations])
            self._sample.add(ScoredRows(pl.DataFrame([batch[n] for n in names]), scores), kept)

    def _add_sums(self, batch: pl.DataFrame, scores: ScoreSets, rows: slice | Indices) -> None:
        inputs = [centred_input(batch[name], self._layout)[rows] for name in self._layout.means]
        treatment = self._columns.treatment
        for name, replay in self.replay.columns.items():
            if replay.not_binary:
                continue
            z = floats(batch[name])[rows]
            d = z if treatment is None else floats(batch[treatment])[rows]
            for score_set in self._score_sets:
                self._sums[name, score_set] += population_sums(
                    scores[score_set][rows], z, d, inputs
                )

    def merge(self, later: ReplayMonitor) -> None:
        super().merge(later)
        assert isinstance(later, PopulationMonitor)
        for key, sums in later._sums.items():
            self._sums[key] += sums

    def weighted_means(self, recommendation: str, score_set: str) -> list[float | None]:
        """Each numeric input's mean under the estimator's weights."""
        sums = self._sums[recommendation, score_set]
        return list(map(weighted_mean, sums, self._layout.means.values()))

    @property
    def sample(self) -> ScoredRows | None:
        return None if self._sample is None else self._sample.rows


class EvenSample:
    """Every so many rows of a stream. The stride doubles whenever they grow too many."""

    def __init__(self) -> None:
        self.rows: ScoredRows | None = None
        self._seen, self._stride = 0, 1

    def add(self, batch: ScoredRows, candidates: Indices) -> None:
        while self._seen + len(candidates) > MOST_SAMPLED * self._stride:
            self._stride *= 2
            if self.rows is not None:
                self.rows = self.rows.take(np.arange(0, len(self.rows), 2))
        chosen = batch.take(candidates[-self._seen % self._stride :: self._stride])
        self._seen += len(candidates)
        self.rows = chosen if self.rows is None else ScoredRows.concat([self.rows, chosen])


def centred_input(column: pl.Series, layout: Layout) -> Floats:
    """An input less its mean in the table, with NaN at its atoms."""
    values = floats(column)
    if atoms := layout.atoms.get(column.name):
        values = np.where(np.isin(values, as_stored(atoms, column.dtype)), np.nan, values)
    return values - layout.means[column.name]
