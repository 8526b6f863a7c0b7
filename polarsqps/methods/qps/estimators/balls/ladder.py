"""Scores along a ladder of radii, in balls among the inputs' normal scores.

A row's gap at radius r is γ_r = A - p_r: the model's answer there, less its mean over the ball.
The instrument is linear in the gaps, so their simulation error adds variance and no bias.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from itertools import chain

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Flags, Floats, Indices
from polarsqps._utils.columns import take
from polarsqps._utils.labels import MISSING
from polarsqps._utils.progress import Progress
from polarsqps.methods.qps.arm_pair import ArmPair
from polarsqps.methods.qps.checks.own_score import TRIED_ROWS, OwnScores, scored_inputs
from polarsqps.methods.qps.checks.score_jump import checked_rows
from polarsqps.methods.qps.estimators.balls.index import SmoothIndex
from polarsqps.methods.qps.estimators.balls.jumps import JumpsOnly
from polarsqps.methods.qps.estimators.balls.self_check import SelfCheck
from polarsqps.methods.qps.estimators.balls.windows import (
    WINDOW_RUNGS,
    BallBoundary,
    BallWindow,
    Ladder,
    ladder_windows,
)
from polarsqps.methods.qps.estimators.recentred.answer_sets import answer_sets
from polarsqps.methods.qps.estimators.recentred.boundary import AnswerScorer, Boundary
from polarsqps.methods.qps.estimators.recentred.group_sample import LOT, GroupSample, lots
from polarsqps.methods.qps.groups import Groups
from polarsqps.methods.qps.inputs.controls import InputControls
from polarsqps.methods.qps.inputs.sharing import Sharing, rows_per_point
from polarsqps.models.plan import Plan
from polarsqps.simulation import loop
from polarsqps.simulation.draws import keys
from polarsqps.simulation.draws.balls import Balls
from polarsqps.simulation.inputs.input_stats import InputStats
from polarsqps.simulation.screening.rank_tables import LEAST_RADIUS
from polarsqps.simulation.simulator import Simulator
from polarsqps.simulation.split_rule import Verdicts
from polarsqps.sources.passes import Passes
from polarsqps.sources.request import ScoredRows
from polarsqps.sources.scorers import OWN_ANSWER, ScoreSets, named

# Windows that the ladder offers below the widest.
NARROWER_WINDOWS = 3
# One in so many rows goes down the whole ladder, whatever its draws show.
AUDIT = 32
# The draws at each rung are as many as this budget of calls for each row allows, within limits.
# With few inputs, fewer draws bring the standard error as close to its limit.
BUDGET = 250
FEWEST_DRAWS, MOST_DRAWS = 16, 96
FEW_INPUTS, MOST_DRAWS_FOR_FEW = 3, 48
# The rungs below the widest window mostly serve to check it, and get this share of the draws.
SHARE_BELOW = 2 / 3
PILOT_ROWS, PILOT_DRAWS = 256, 48
# A gap below this share of the answers' unit is rounding alone.
ROUNDING = 1e-12


def starting_radius(rows: int, inputs: int) -> float:
    """The radius at which one coordinate of a draw has a standard deviation of c n^(-1/5).

    With few inputs the controls can follow the outcome more closely, which allows a greater c.
    """
    constant = 2.0 if inputs <= FEW_INPUTS else 1.6
    return float(min(constant * rows**-0.2, 0.5) * math.sqrt(inputs + 2))


class LadderScorer(AnswerScorer):
    """Gives each row's gap at each rung of one ladder, or of one for each delta.

    Args:
        least_radius: Below this, a ball would hold too few values of some input.
        sloped_jump: For an amount that has slopes as well as jumps, the size of a typical jump.
        adapts: Whether a window that fails its check is to be mended, and not just warned of.
        groups: Groups that each get their own radii, among the ranks of their `group_controls`.
    """

    def __init__(
        self,
        plan: Plan,
        stats: InputStats,
        simulator: Simulator,
        *,
        sample: pl.DataFrame,
        controls: InputControls,
        least_radius: float,
        sloped_jump: float | None,
        sharing: Sharing | None,
        adapts: bool,
        groups: Groups | None = None,
        group_controls: Sequence[InputControls] = (),
    ) -> None:
        super().__init__(plan, stats, simulator)
        inputs = {name: controls.numeric[name] for name in simulator.layout.scales}
        self._inputs, self._controls, self._sloped_jump = inputs, controls, sloped_jump
        self._sharing, self._adapts, self._sample = sharing, adapts, sample.head(TRIED_ROWS)
        self._axes = tuple(one.quantiles for one in inputs.values())
        self._ladders = [Ladder(delta, WINDOW_RUNGS) for delta in plan.options.deltas]
        if not self._ladders:
            top = starting_radius(int(stats.rows / rows_per_point(sharing)), len(inputs))
            spare = int(2 * math.log2(max(top / least_radius, 1)))
            self._ladders = [Ladder(top, WINDOW_RUNGS + min(NARROWER_WINDOWS, spare))]
        self.nearness_sets = tuple(name for ladder in self._ladders for name in ladder.names)
        self.score_sets = (*self.nearness_sets, *[LOT] * (groups is not None))
        self._groups, self._group_controls = groups, group_controls
        self.checked_inputs = [*inputs, *scored_inputs(plan)]
        self.draws = plan.options.draws if plan.options.draws_given else self._affordable(sample)
        self.first_batch = 1 << 15 if plan.is_written_rule else 1 << 12

    def _affordable(self, sample: pl.DataFrame) -> int:
        """The draws that the budget allows, given how far down the ladder a few rows go."""
        most = MOST_DRAWS_FOR_FEW if len(self._axes) <= FEW_INPUTS else MOST_DRAWS
        if self._plan.is_written_rule:
            return most
        rows = sample.head(max(8, min(PILOT_ROWS, self._stats.rows // 24)))
        ladder = max(self._ladders, key=lambda ladder: ladder.top)
        balls, _ = next(self.simulator.blocks(rows, np.arange(rows.height)))
        gaps = self._gaps(
            balls.on_ranks(self._axes), self.simulator.answers_at(balls), ladder, PILOT_DRAWS
        )
        shares = np.where(np.arange(1, ladder.rungs) < WINDOW_RUNGS, 1, SHARE_BELOW)
        costs = 1 + shares @ _any_arm(gaps[:-1] != 0, axes=2)
        cost = costs.mean() + costs.std() / math.sqrt(len(costs)) + shares.sum() / AUDIT
        return int(np.clip(BUDGET / cost // 8 * 8, FEWEST_DRAWS, most))

    def scores(self, batch: pl.DataFrame, positions: Indices, progress: Progress) -> ScoreSets:
        if self._groups is None:
            return self._scores(batch, positions, progress)
        found, codes = lots(batch, positions, self._plan.options), self._groups.codes(batch)
        for group in np.unique(codes):
            rows, scorer = np.flatnonzero(codes == group), self._of_group(group)
            for name, values in scorer._scores(
                take(batch, rows), positions[rows], progress
            ).items():
                found.setdefault(name, np.empty(batch.height))[rows] = values
        return found

    def _of_group(self, group: int) -> LadderScorer:
        """Copy the scorer, with a group's own ranks and with radii that suit its fewer rows.

        The radii stay if they were given, or if they count clusters, which may span the groups.
        """
        if self._groups is None or group == MISSING:
            return self
        own = copy.copy(self)
        own.simulator, own._controls = self.simulator, self._group_controls[group]
        own._inputs = {name: own._controls.numeric[name] for name in self._inputs}
        own._axes = tuple(one.quantiles for one in own._inputs.values())
        if not self._plan.options.deltas and self._sharing is None:
            (whole,), rows = self._ladders, max(self._groups.sizes[group], 1)
            own._ladders = [Ladder(starting_radius(rows, len(own._axes)), whole.rungs, whole.top)]
        return own

    def _scores(self, batch: pl.DataFrame, positions: Indices, progress: Progress) -> ScoreSets:
        assert self.draws is not None
        response, pieces = self._plan.options.response, []
        for balls, _ in self.simulator.blocks(batch, positions):
            answers, ranked = self.simulator.answers_at(balls), balls.on_ranks(self._axes)
            gaps = [self._gaps(ranked, answers, ladder, self.draws) for ladder in self._ladders]
            piece = answer_sets(answers, response, difference=np.concatenate(gaps).sum(axis=0))
            for name, gap in zip(self.nearness_sets, chain.from_iterable(gaps), strict=True):
                piece |= named(name, gap)
            pieces.append(piece)
            progress.advance(len(balls))
        return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}

    @property
    def settles(self) -> bool:
        return self.simulator.split_rule is not None

    def settle(self, batch: pl.DataFrame) -> Verdicts:
        widest = max(radius for ladder in self._ladders for radius in ladder.radii)
        return self.simulator.settle(batch, widest, self._axes)

    def _gaps(self, balls: Balls, answers: Floats, ladder: Ladder, draws: int) -> Floats:
        """(rungs, rows), or (rungs, rows, arms), from the widest rung down.

        A row whose draws all agree with it at one rung will almost surely do so at the next, so it
        stops there. To keep every gap unbiased, one such row in `AUDIT` goes on, and its later gaps
        count `AUDIT` times (Russian roulette).
        """
        gaps, evaluator = np.zeros((ladder.rungs, *answers.shape)), self.simulator.evaluator
        if self._sloped_jump is not None:
            evaluator = JumpsOnly(evaluator, self._sloped_jump)
        rows, factors = np.arange(len(balls)), np.ones(len(balls))
        audited = keys.uniforms(balls.keys, stream=0) < 1 / AUDIT
        for rung, (gap, radius) in enumerate(zip(gaps, ladder.radii, strict=True)):
            count = draws if rung < WINDOW_RUNGS else math.ceil(draws * SHARE_BELOW)
            if (rule := self.simulator.split_rule) is not None and radius >= LEAST_RADIUS:
                qps = rule.scores(balls, [radius], count, _ignore)[:, 0]
            else:
                qps = np.empty((len(rows), *answers.shape[1:]))
                loop.score(evaluator, [(balls.scaled(radius), qps)], count, _ignore)
            change = answers[rows] - qps
            change[np.abs(change) <= ROUNDING * self.simulator.unit] = 0
            gap[rows] = (change.T * factors).T
            changed = _any_arm(np.abs(change) > 0, axes=1)
            going_on = np.flatnonzero(changed | audited[rows])
            if not len(going_on):
                break
            rows, balls = rows[going_on], balls.take(going_on)
            factors = np.where(changed, factors, AUDIT)[going_on]
        return gaps

    def boundaries(
        self, near: Passes[ScoredRows], pair: ArmPair | None
    ) -> Sequence[Boundary | None]:
        check, found = self._self_check(near, pair), []
        for ladder in self._ladders:
            windows: Sequence[BallWindow] = ladder_windows(
                ladder, near, self._inputs, self._sharing
            )
            windows, warnings = (
                (windows, []) if check is None else check.vetted(windows, self._adapts)
            )
            found.append(BallBoundary(ladder, windows, near, self._inputs, warnings))
        return found

    def group_boundaries(
        self, near: Passes[ScoredRows], sample: GroupSample
    ) -> Sequence[Boundary | None]:
        own = self._of_group(sample.group)
        if self._sharing is not None:
            own._sharing = sample.sharing([sample.rows.columns[name] for name in self._inputs])
        return own.boundaries(near, None)

    def _self_check(self, near: Passes[ScoredRows], pair: ArmPair | None) -> SelfCheck | None:
        count = near.total(len)
        if (rows := checked_rows(near, count, list(self._inputs))) is None or not len(rows):
            return None
        index = SmoothIndex.of(self._inputs, rows.columns, rows.scores[OWN_ANSWER], self._sample)
        scores = None
        if pair is None and scored_inputs(self._plan):
            scores = OwnScores(self._plan, self._stats, rows, self._sample, list(self._inputs))
        return SelfCheck(rows, count, self._controls, index, scores)


def _any_arm(flags: Flags, axes: int) -> Flags:
    """Reduce the flags to so many axes, if they have one more for the arms."""
    return flags if flags.ndim == axes else np.asarray(flags.any(axis=-1))


def _ignore(rows: float) -> None:
    """Progress is counted by the block, since a row's number of rungs is not known ahead."""
