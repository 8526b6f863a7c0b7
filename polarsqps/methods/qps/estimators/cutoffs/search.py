"""With one moving input, each row's distance from the nearest cutoff. No draws are needed.

Rows that agree on every fixed input lie on one line. The model is asked along a grid on each line,
and each change is narrowed to a cutoff by bisection.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Flags, Floats, Indices
from polarsqps._utils.columns import floats, normalise
from polarsqps._utils.progress import Progress
from polarsqps.methods.qps.arm_pair import ArmPair
from polarsqps.methods.qps.estimators.cutoffs.bandwidth import CutoffBoundary, CutoffFacts
from polarsqps.methods.qps.estimators.cutoffs.windows import AT_ATOM, CUTOFF, DISTANCE, JUMP, REACH
from polarsqps.methods.qps.estimators.recentred.answer_sets import answer_sets, pair_sets
from polarsqps.methods.qps.estimators.recentred.boundary import AnswerScorer, Boundary
from polarsqps.methods.qps.estimators.recentred.group_sample import LOT, GroupSample, lots
from polarsqps.methods.qps.inputs.marginals import Marginal
from polarsqps.methods.qps.inputs.probes import Brackets, narrow_to_jumps, with_values
from polarsqps.methods.qps.inputs.sharing import Sharing
from polarsqps.models.plan import Plan
from polarsqps.simulation.inputs.input_stats import InputStats
from polarsqps.simulation.simulator import Simulator
from polarsqps.sources.passes import Passes
from polarsqps.sources.request import ScoredRows
from polarsqps.sources.scorers import ScoreSets, named

# A line's grid has so many points for each of its rows, up to a limit.
POINTS_PER_ROW, MOST_POINTS = 24, 512
# Points at which the model is asked in one call.
GRID_BATCH = 1 << 18
# Less than this, across a cutoff, is the slope of an arm's probability.
LEAST_ARM_JUMP = 1e-6
# The values that lie just beside a row's cutoff, on its own side and on the other.
OWN_SIDE, OTHER_SIDE = "own side", "other side"


@dataclass(frozen=True)
class LineCutoffs:
    """Arrays of (cutoffs, lines), in order along each line, and filled out with infinity."""

    low: Floats  # the jump lies between these two, which are all but equal
    high: Floats
    low_answer: Floats
    high_answer: Floats
    reach: Floats  # half of the distance to the nearest other cutoff

    @classmethod
    def of(cls, jumps: Brackets, lines: int) -> LineCutoffs:
        counts = np.bincount(jumps.line, minlength=lines)
        rank = np.arange(len(jumps.line)) - (np.cumsum(counts) - counts)[jumps.line]
        padded = np.full((4, max(1, counts.max()), lines), np.inf)
        padded[2:] = 0
        padded[:, rank, jumps.line] = jumps[1:]
        low, high, low_answer, high_answer = padded
        with np.errstate(invalid="ignore"):
            gaps = np.diff(high, axis=0, prepend=-np.inf, append=np.inf)
        return cls(low, high, low_answer, high_answer, reach=np.fmin(gaps[:-1], gaps[1:]) / 2)

    def nearest(self, line: Indices, x: Floats, answers: Floats) -> ScoreSets:
        """The scores of rows at `x` on these lines, where the model's probe has these values.

        They include `OWN_SIDE` and `OTHER_SIDE`.
        """
        best, distance = line, np.abs(x - self.high[0][line])
        for rank in range(1, len(self.high)):
            other = np.abs(x - self.high[rank][line])
            best = np.where(other < distance, rank * self.high.shape[1] + line, best)
            distance = np.fmin(other, distance)
        low, high = self.low.take(best), self.high.take(best)
        below, above = self.low_answer.take(best), self.high_answer.take(best)
        # A row exactly at the cutoff lies on the side whose answer it shares.
        like_above = np.abs(answers - above) < np.abs(answers - below)
        is_above = (x >= high) | ((x > low) & like_above)
        return {
            DISTANCE: distance,
            JUMP: np.where(is_above, above - below, below - above),
            REACH: self.reach.take(best),
            CUTOFF: high,
            OWN_SIDE: np.where(is_above, high, low),
            OTHER_SIDE: np.where(is_above, low, high),
        }


class CutoffScorer(AnswerScorer):
    """Gives the scores that `cutoff_windows` describes.

    Args:
        by_group: Whether to keep every row that has a cutoff, since a small group needs a wider
            window than the whole table does.

    Attributes:
        facts: What the sample shows of the cutoffs, or None if the model has none.
    """

    score_sets: tuple[str, ...] = (DISTANCE, JUMP, REACH, CUTOFF, AT_ATOM)
    nearness_sets = (JUMP,)
    reaches_across = False

    def __init__(
        self,
        plan: Plan,
        stats: InputStats,
        simulator: Simulator,
        *,
        sample: pl.DataFrame,
        marginal: Marginal,
        sharing: Sharing | None,
        adapts: bool,
        by_group: bool = False,
    ) -> None:
        super().__init__(plan, stats, simulator)
        self._adapts, self._by_group = adapts, by_group
        self.score_sets += (LOT,) * by_group
        ((self._running, scale),) = simulator.layout.scales.items()
        self._fixed, self._atoms = list(simulator.layout.fixed), marginal.stored_atoms
        self.first_batch = 1 << 16
        lines = len(self._lines(sample)[0])
        points = min(MOST_POINTS, POINTS_PER_ROW * sample.height // lines)
        evenly = np.linspace(marginal.values[0], marginal.values[-1], points // 4)
        self._grid = np.union1d(marginal.quantiles(np.linspace(0, 1, points - len(evenly))), evenly)
        self._grid = self._grid[~np.isin(self._grid, self._atoms)]
        self._example = sample.head(1)
        few = sample if lines < sample.height / 8 else sample.head(1 << 13)
        self._facts_of = partial(
            CutoffFacts.of,
            running=self._running,
            dtype=marginal.dtype,
            scale=scale,
            deltas=plan.options.deltas,
            rows_per_sampled=stats.rows / few.height,
            sharing=sharing,
            adapts=adapts,
        )
        scores = self._distances(few)
        self._sampled = {}
        if plan.options.response.arms:  # each pair of arms has facts of its own
            self._sampled = {
                **scores,
                **self._jumps_by_arm(few, scores, np.isfinite(scores[DISTANCE])),
            }
        self.facts = self._facts_of(scores)

    def _lines(self, batch: pl.DataFrame) -> tuple[Indices, Indices]:
        """The first row on each line, and each row's line."""
        if not self._fixed:
            return np.zeros(1, np.int64), np.zeros(batch.height, np.int64)
        fixed = pl.DataFrame({str(k): normalise(batch[name]) for k, name in enumerate(self._fixed)})
        first_alike = pl.col("row").first().over(fixed.columns)
        firsts = fixed.with_row_index("row").select(first_alike).to_series().to_numpy()
        is_first = firsts == np.arange(batch.height)
        return np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[firsts]

    def _search(self, examples: pl.DataFrame) -> LineCutoffs:
        """The cutoffs on the line of each of these rows."""
        grid, found = self._grid, []

        def answers(line: Indices, x: Floats) -> Floats:
            return self.simulator.probe(with_values(examples[line], {self._running: x}))

        step = math.ceil(GRID_BATCH / len(grid))
        for start in range(0, examples.height, step):
            lines = np.arange(start, min(start + step, examples.height))
            at = answers(lines.repeat(len(grid)), np.tile(grid, len(lines))).reshape(len(lines), -1)
            line, cell = np.nonzero(at[:, 1:] != at[:, :-1])
            found.append(
                Brackets(
                    line=lines[line],
                    low=grid[cell],
                    high=grid[cell + 1],
                    low_answer=at[line, cell],
                    high_answer=at[line, cell + 1],
                ).changing()
            )
        brackets = Brackets._make(map(np.concatenate, zip(*found, strict=True)))
        return LineCutoffs.of(narrow_to_jumps(answers, brackets), examples.height)

    @cached_property
    def _only_line(self) -> LineCutoffs:
        return self._search(self._example)

    def _distances(self, batch: pl.DataFrame) -> ScoreSets:
        firsts, line = self._lines(batch)
        inputs = pl.DataFrame([batch[name] for name in (self._running, *self._fixed)])
        cutoffs = self._search(inputs[firsts]) if self._fixed else self._only_line
        x, answers = floats(batch[self._running]), self.simulator.own_answers(inputs)
        at_atom = np.isin(x, self._atoms).astype(np.float64)
        scores = cutoffs.nearest(line, x, self.simulator.as_probe(answers))
        own = answer_sets(answers, self._plan.options.response, difference=scores[JUMP])
        return {**scores, AT_ATOM: at_atom, **own}

    def _jumps_by_arm(self, batch: pl.DataFrame, scores: ScoreSets, near: Flags) -> ScoreSets:
        """The jump in each arm's probability, for the rows that are near a cutoff."""
        rows = batch.filter(near)
        own, other = (
            self.simulator.own_answers(with_values(rows, {self._running: scores[side][near]}))
            for side in (OWN_SIDE, OTHER_SIDE)
        )
        jumps = np.zeros((batch.height, own.shape[1]))
        jumps[near] = np.where(np.abs(own - other) > LEAST_ARM_JUMP, own - other, 0.0)
        return named(JUMP, jumps)

    def scores(self, batch: pl.DataFrame, positions: Indices, progress: Progress) -> ScoreSets:
        assert self.facts is not None
        scores = self._distances(batch)
        near = scores[DISTANCE] < np.minimum(scores[REACH], self.facts.widest)
        if self._by_group:
            near = np.isfinite(scores[DISTANCE])
            scores |= lots(batch, positions, self._plan.options)
        if self._sampled:
            scores |= self._jumps_by_arm(batch, scores, near)
        progress.advance(batch.height)
        return _only_near(scores, near)

    def pair_scores(self) -> Callable[[ArmPair, ScoreSets], ScoreSets]:
        return _pair_scores

    def boundaries(
        self, near: Passes[ScoredRows], pair: ArmPair | None
    ) -> Sequence[Boundary | None]:
        assert self.facts is not None
        facts: CutoffFacts | None = self.facts
        if pair is not None and (facts := self._facts_of(_pair_scores(pair, self._sampled))):
            # No row was kept beyond the widest window for all the arms together.
            facts = replace(facts, widest=min(facts.widest, self.facts.widest))
        deltas: Sequence[float | None] = self._plan.options.deltas or [None]
        return [None if facts is None else CutoffBoundary(facts, near, delta) for delta in deltas]

    def group_boundaries(
        self, near: Passes[ScoredRows], sample: GroupSample
    ) -> Sequence[Boundary | None]:
        sharing = sample.sharing([sample.rows.columns[self._running]]) if self._adapts else None
        facts = self._facts_of(
            sample.rows.scores, rows_per_sampled=sample.rows_per_sampled, sharing=sharing
        )
        deltas: Sequence[float | None] = self._plan.options.deltas or [None]
        return [None if facts is None else CutoffBoundary(facts, near, delta) for delta in deltas]


def _pair_scores(pair: ArmPair, scores: ScoreSets) -> ScoreSets:
    """A row whose nearest cutoff does not part these two arms is near none of theirs."""
    found = pair_sets(CutoffScorer.score_sets, CutoffScorer.nearness_sets, pair, scores)
    return _only_near(found, found[JUMP] != 0)


def _only_near(scores: ScoreSets, near: Flags) -> ScoreSets:
    """The scores, with those of a row that has no cutoff for the rows that are not near one."""
    far = {JUMP: 0.0, DISTANCE: np.inf, REACH: 1.0, CUTOFF: 0.0}
    return scores | {name: np.where(near, scores[name], value) for name, value in far.items()}
