"""An algorithm's scores for `lee_bounds("y ~ z | qps(model, delta=0.1)")`, and its replay."""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Flags, Floats
from polarsqps._utils.errors import DataError, EstimationError, FormulaError
from polarsqps.formula.qps_term import QPSTerm
from polarsqps.sources.scorers import OWN_ANSWER, at_delta, score_in_batches
from polarsqps.sources.table import Table
from polarsqps.stats.agreement import Agreement, LevelSums, model_warnings


@dataclass(frozen=True)
class AlgorithmScores:
    """The QPS and the model's own answer at every row of the table, or NaN where it has none."""

    delta: float
    qps: Floats
    answers: Floats

    @classmethod
    def simulate(cls, table: Table, term: QPSTerm) -> AlgorithmScores:
        options = term.options
        if options is None or not options.deltas:
            raise FormulaError(
                "lee_bounds does not choose a radius, so qps(...) needs one, as in "
                "qps(model, delta=0.1)."
            )
        if len(options.deltas) > 1:
            raise FormulaError(
                f"lee_bounds takes one delta, not {len(options.deltas):,}, since each gives bounds "
                "for other rows. Call it once for each."
            )
        (delta,) = options.deltas
        scorer = table.scorer(table.match(term.model, options), own_answer=True)
        with closing(table.batches(scorer.columns)) as pieces:
            sets = [scores for _, scores in score_in_batches(pieces, scorer)]
        qps, answers = (
            np.concatenate([one[name] for one in sets]) for name in (at_delta(delta), OWN_ANSWER)
        )
        return cls(delta, qps, answers)

    def settled(self) -> Flags:
        """Flag the rows that score 0 or 1. It is an error if no row lies between."""
        zeros, ones = self.qps == 0, self.qps == 1
        if not ((self.qps > 0) & (self.qps < 1)).any():
            raise EstimationError(
                f"No row has 0 < QPS < 1 at delta={self.delta:g}: of {len(zeros):,} rows, "
                f"{zeros.sum():,} score 0, {ones.sum():,} score 1 and {np.isnan(self.qps).sum():,} "
                "have no score. Raise delta, and check that the model's cutoffs are in the units "
                "of the columns."
            )
        return np.asarray(zeros | ones)

    def replay_warnings(self, z: pl.Series) -> list[str]:
        """Compare the logged recommendation with the model's answers, in every row."""
        levels = z.drop_nulls().unique().sort()
        if len(levels) != 2:
            raise DataError(
                f"With qps(...), the first term after ~ is the recommendation, which has two "
                f"values. {z.name!r} holds {checks.listed(levels, 5)}. Recode it, or put the "
                "recommendation first."
            )
        ranks, sums = z.rank("dense").fill_null(0).to_numpy(), (LevelSums(), LevelSums())
        for rank, one in enumerate(sums, 1):
            one.add(self.answers[ranks == rank])
        readings = [Agreement(sums[1 - no], sums[no]) for no in (1, 0)]
        # Of zeros and ones, the ones recommend. Of other values, whichever fits the model does.
        is_binary = levels.to_list() == [0, 1]
        yes = int(is_binary or readings[1].squared_error <= readings[0].squared_error)
        return model_warnings(z.name, checks.brief(levels[yes]), readings[yes])
