"""Each row's margins and jumps, from one call of the model and no draws."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from functools import partial

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.columns import take
from polarsqps._utils.progress import Progress
from polarsqps.methods.qps.arm_pair import ArmPair
from polarsqps.methods.qps.estimators.margins.boundary import MarginBoundary
from polarsqps.methods.qps.estimators.margins.margin import Margin
from polarsqps.methods.qps.estimators.margins.survey import margins_of_group, survey
from polarsqps.methods.qps.estimators.recentred.answer_sets import answer_sets
from polarsqps.methods.qps.estimators.recentred.boundary import AnswerScorer, Boundary
from polarsqps.methods.qps.estimators.recentred.group_sample import LOT, GroupSample, lots
from polarsqps.methods.qps.inputs.marginals import Marginal
from polarsqps.methods.qps.inputs.sample import RowSample
from polarsqps.models.conditions.base import NoMargins, Split
from polarsqps.models.conditions.find import as_points, at_rows, find_conditions
from polarsqps.models.conditions.segments import Move, Segments
from polarsqps.models.plan import Plan
from polarsqps.simulation.draws.balls import Balls
from polarsqps.simulation.inputs.input_stats import InputStats
from polarsqps.sources.passes import Passes
from polarsqps.sources.request import ScoredRows
from polarsqps.sources.scorers import ScoreSets, named


class MarginScorer(AnswerScorer):
    """Gives the scores that `Margin` names. It raises `NoMargins` if the algorithm has none.

    Args:
        moving: The inputs with enough values for a cutoff in them to be studied.
        by_group: Whether to keep every pivotal row, since a small group needs a wider window than
            the whole table does.
    """

    reaches_across = False

    def __init__(
        self,
        plan: Plan,
        stats: InputStats,
        sample: RowSample,
        moving: Mapping[str, Marginal],
        *,
        by_group: bool = False,
    ) -> None:
        plan = at_rows(plan)
        super().__init__(plan, stats, plan.ready(stats))
        points = as_points(Balls.at_rows(sample.inputs, self.simulator.layout))
        self.conditions, split = find_conditions(self.simulator.evaluator, points, moving)
        self.survey = survey(self.conditions.items, split, sample, moving, self.simulator)
        self._holds, self._off_cutoff = split.holds, np.abs(split.margins) > 0
        margins = self.survey.margins
        self.nearness_sets = tuple(one.jump_set for one in margins)
        others = [one.value_set for one in margins] + [
            one.atom_set for one in margins if one.has_atoms
        ]
        self.score_sets = (*self.nearness_sets, *others, *[LOT] * by_group)
        self._by_group = by_group
        self.first_batch = 1 << 16
        # A model may be slow to call, so it is not asked about the sample's rows again.
        self._known: tuple[Indices, ScoreSets] | None = None
        if not plan.is_written_rule:
            order, sets = np.argsort(sample.positions), self._sets(split, sample.inputs)
            self._known = sample.positions[order], {name: one[order] for name, one in sets.items()}

    def require_free_slopes(self, interacted: Collection[str]) -> None:
        """Refuse instruments that read a margin's one input, whose slopes the fit takes out."""
        for margin in self.survey.margins:
            if margin.running in interacted:
                raise NoMargins(
                    f"the formula lets the effect vary with {margin.running!r}, which is constant "
                    "along its own cutoff"
                )

    def moves(self, margin: Margin, shifts: Segments[float]) -> dict[int, Move]:
        """Say what is to replace each of a margin's conditions, if its cutoff is shifted."""
        first = margin.members[0]
        holds = self._holds[:, self._off_cutoff[first]]
        return {
            member: Move(first, bool(np.mean(holds[member] != holds[first]) > 0.5), shifts)
            for member in margin.members
        }

    def scores(self, batch: pl.DataFrame, positions: Indices, progress: Progress) -> ScoreSets:
        progress.advance(batch.height)
        drawn = lots(batch, positions, self._plan.options) if self._by_group else {}
        if self._known is None:
            return self._evaluated(batch) | drawn
        known, sets = self._known
        places = np.searchsorted(known, positions).clip(max=len(known) - 1)
        scores = {name: values[places] for name, values in sets.items()}
        if len(others := np.flatnonzero(known[places] != positions)):
            for name, values in self._evaluated(take(batch, others)).items():
                scores[name][others] = values
        return scores | drawn

    def _evaluated(self, batch: pl.DataFrame) -> ScoreSets:
        pieces = [
            self._sets(
                self.conditions.split(self.simulator.evaluator, as_points(balls)), balls.block
            )
            for balls, _ in self.simulator.blocks(batch, None)
        ]
        return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}

    def _sets(self, split: Split, rows: pl.DataFrame) -> ScoreSets:
        """A dose's higher side is that of the cutoff which is nearest, for its window's width."""
        sets: ScoreSets = {}
        response = self._plan.options.response
        nearest, difference = np.full(rows.height, np.inf), np.zeros(rows.height)
        for margin, facts in self.survey.margins.items():
            values, jumps = margin.values(split), margin.jumps(split)
            jumps[~(np.abs(values) < (np.inf if self._by_group else facts.widest))] = 0
            sets |= {margin.value_set: values, **named(margin.jump_set, jumps)}
            if margin.has_atoms:
                sets[margin.atom_set] = margin.at_atom(split, rows).astype(np.float64)
            if response.kind == "amount":
                distances: Floats = np.where(jumps != 0, np.abs(values) / facts.top, np.inf)
                difference = np.where(distances < nearest, jumps, difference)
                nearest = np.minimum(nearest, distances)
        return sets | answer_sets(split.answers, response, difference)

    def boundaries(
        self, near: Passes[ScoredRows], pair: ArmPair | None
    ) -> Sequence[Boundary | None]:
        margins = self.survey.margins
        if pair is not None:  # most conditions part other arms than these two
            margins = {
                one: facts
                for one, facts in margins.items()
                if any(near.map(partial(_has_any, one.jump_set)))
            }
        deltas: Sequence[float | None] = self._plan.options.deltas or [None]
        return [MarginBoundary(margins, near, delta) for delta in deltas]

    def group_boundaries(
        self, near: Passes[ScoredRows], sample: GroupSample
    ) -> Sequence[Boundary | None]:
        given = self._plan.options.deltas
        margins = margins_of_group(self.survey.margins, sample, given)
        deltas: Sequence[float | None] = given or [None]
        return [MarginBoundary(margins, near, delta) if margins else None for delta in deltas]


def _has_any(name: str, part: ScoredRows) -> bool:
    return bool(part.scores[name].any())
