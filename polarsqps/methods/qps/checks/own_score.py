"""Whether a fit finds a jump in the model's own score, and whether that is a sign of bias.

A continuous score cannot jump, so a jump in it is the estimator's error. The score of a tree
ensemble does jump wherever a tree splits. That harms no estimate, unless the trees were trained on
these very rows and so bend around them. They are then surer at the rows than just beside them.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import polars as pl
from scipy.special import expit, ndtr, ndtri

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.columns import floats
from polarsqps._utils.errors import without_warnings
from polarsqps.methods.qps.checks.score_jump import false_jump, jump_warning
from polarsqps.methods.qps.fit.study import Instrument
from polarsqps.models.conditions.base import NoMargins
from polarsqps.models.conditions.find import as_points, at_rows, find_conditions
from polarsqps.models.function import FunctionModel
from polarsqps.models.plan import Plan
from polarsqps.simulation.draws.balls import Balls, Draws
from polarsqps.simulation.inputs.input_stats import InputStats
from polarsqps.sources.request import ScoredRows

# The rows of the table at which the model is tried beside their own values.
TRIED_ROWS = 8192
# Each is moved so many times, by this much in normal scores.
MOVES, MOVE = 4, 0.1
# The model has learned the rows by heart if it is surer at them by so many standard errors.
LEAST_ERRORS = 4.0
USE_MARGINS = (
    "Leave out delta, draws, seed and estimator, so that the fit can compare rows with like scores."
)


def scored_inputs(plan: Plan) -> Sequence[str]:
    """Name the columns that `OwnScores` needs, or none if the model can have no score."""
    has_score = not (plan.is_written_rule or isinstance(plan.model, FunctionModel))
    can_be_stored = all(plan.schema[name] != pl.Object for name in plan.model.inputs)
    return plan.model.inputs if has_score and can_be_stored else ()


class OwnScores:
    """The scores that an algorithm's fitted models give to some rows near its boundary.

    Args:
        sample: Rows from the whole table, with the model's inputs.
        moving: The inputs that move.
    """

    def __init__(
        self,
        plan: Plan,
        stats: InputStats,
        rows: ScoredRows,
        sample: pl.DataFrame,
        moving: Sequence[str],
    ) -> None:
        self._rows, self._sample, self._moving = rows, sample.head(TRIED_ROWS), moving
        with without_warnings():  # they were given when the model was first made ready
            self._simulator = at_rows(plan).ready(stats)
        self._margins: dict[int, Floats] = {}
        try:
            evaluator, points = self._simulator.evaluator, self._points(rows.columns)
            self._conditions, split = find_conditions(evaluator, points, moving)
        except NoMargins:
            return
        for position, margins in enumerate(split.margins):
            known = margins[np.isfinite(margins)]
            if self._conditions.items[position].is_predicted and len(np.unique(known)) > 2:
                self._margins[position] = margins

    def warnings(self, instrument: Instrument, count: int, advice: str) -> list[str]:
        """Warn of the first score that shows bias. The rows stand for `count` of the table's."""
        for position, margins in self._margins.items():
            values, spread = self._bounded(position, margins), self._spread(position)
            share = false_jump(self._rows, values, instrument, count, spread)
            what = f"the model's own score ({self._conditions.items[position].label})"
            if share and not self._is_stepwise(position):
                cause = "The model separates the rows well, or contrasts correlated inputs."
                return [jump_warning(what, share, f"{cause} {advice}")]
            if share and self._is_surer_at_rows(position):
                cause = "The model seems to have been trained on these rows, and bends around them."
                return [jump_warning(what, share, f"{cause} {advice}")]
        return []

    def _spread(self, position: int) -> float:
        """Measure a score's spread in the whole table, in a way that no outlier decides."""
        margins = self._own_margins[position]
        if self._conditions.items[position].unit == "log odds":
            return float(np.nanstd(expit(margins)))
        return float(np.nanstd(margins.clip(*np.nanquantile(margins, [0.01, 0.99]))))

    def _bounded(self, position: int, margins: Floats) -> Floats:
        """Turn log odds into a chance less a half, and clip any other margin."""
        if self._conditions.items[position].unit == "log odds":
            return np.asarray(expit(margins) - 0.5)
        return np.asarray(margins.clip(*np.nanquantile(self._margins[position], [0.01, 0.99])))

    def _is_stepwise(self, position: int) -> bool:
        """Move one input of each row to its next value, and see whether the score mostly stays."""
        turn, count = np.arange(self._sample.height) % len(self._moving), self._sample.height
        steps = [np.where(turn == k, 1, 0) for k in range(len(self._moving))]
        ranks = [
            np.minimum(own + step, count - 1) for own, step in zip(self._ranks, steps, strict=True)
        ]
        moved = self._at_ranks(ranks)
        differs = np.any(
            [floats(moved[name]) != floats(self._sample[name]) for name in self._moving], axis=0
        )
        stays = self._margins_at(moved)[position] == self._own_margins[position]
        return not differs.any() or bool(stays[differs].mean() > 0.5)

    def _is_surer_at_rows(self, position: int) -> bool:
        """Compare the margin's size at the rows with its size at like points beside them."""
        rng, count = np.random.default_rng(0), self._sample.height
        scores = ndtri((np.array(self._ranks) + 0.5) / count)
        gaps = np.abs(self._bounded(position, self._own_margins[position]))
        for _ in range(MOVES):
            moved = np.sqrt(1 - MOVE**2) * scores + MOVE * rng.standard_normal(scores.shape)
            ranks = (ndtr(moved) * count).astype(np.int64).clip(max=count - 1)
            margins = self._margins_at(self._at_ranks(list(ranks)))[position]
            gaps -= np.abs(self._bounded(position, margins)) / MOVES
        gaps = gaps[~np.isnan(gaps)]
        return bool(gaps.sum() > LEAST_ERRORS * np.linalg.norm(gaps))

    @cached_property
    def _ranks(self) -> list[Indices]:
        """Each sampled row's place among the values of each moving input."""
        orders = (np.argsort(floats(self._sample[name]), kind="stable") for name in self._moving)
        return [np.argsort(order) for order in orders]

    def _at_ranks(self, ranks: Sequence[Indices]) -> pl.DataFrame:
        """Give the sampled rows the values at these places, which keeps every column's type."""
        columns = self._sample.to_dict()
        for name, own, wanted in zip(self._moving, self._ranks, ranks, strict=True):
            columns[name] = columns[name].gather(np.argsort(own)[wanted])
        return pl.DataFrame(columns)

    @cached_property
    def _own_margins(self) -> Floats:
        return self._margins_at(self._sample)

    def _margins_at(self, rows: pl.DataFrame) -> Floats:
        return self._conditions.split(self._simulator.evaluator, self._points(rows)).margins

    def _points(self, rows: pl.DataFrame) -> Draws:
        return as_points(Balls.at_rows(rows, self._simulator.layout))
