"""What the estimator needs of a boundary, whether one input moves or several do."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.progress import Progress
from polarsqps.methods.qps.arm_pair import ArmPair
from polarsqps.methods.qps.estimators.recentred.answer_sets import answer_sets, pair_sets
from polarsqps.methods.qps.estimators.recentred.group_sample import GroupSample
from polarsqps.methods.qps.estimators.recentred.instrument import RecentredInstrument
from polarsqps.methods.qps.estimators.recentred.stacked import StackedInstrument
from polarsqps.methods.qps.estimators.recentred.window import Candidates, Window
from polarsqps.methods.qps.fit.regression import Regression, regress
from polarsqps.methods.qps.fit.study import Study
from polarsqps.methods.qps.inputs.controls import InputControls
from polarsqps.models.plan import Plan
from polarsqps.simulation.inputs.input_stats import InputStats
from polarsqps.simulation.simulator import Simulator
from polarsqps.sources.passes import Passes
from polarsqps.sources.request import ScoredRows
from polarsqps.sources.scorers import OWN_ANSWER, Scorer, ScoreSets


@dataclass(frozen=True)
class Fitter:
    """Fits one outcome with any of the recentred instruments."""

    study: Study
    controls: InputControls

    def in_window(self, window: Window) -> Regression:
        return regress(self.study, RecentredInstrument(self.controls, window))

    def in_trial(self, rows: int) -> Regression:
        return regress(self.study, RecentredInstrument(self.controls, None, rows))

    def stacked(self, fits: Sequence[tuple[Regression, float]]) -> Regression:
        """Pool some fits of this outcome, each with its weight."""
        return regress(self.study, StackedInstrument.of(fits))


class ConditionFit(NamedTuple):
    """The fit at one condition's cutoff."""

    label: str
    inputs: tuple[str, ...]
    unit: str  # of the bandwidth, unless it is that of the condition's two sides
    bandwidth: float
    delta: float  # the bandwidth in standard deviations
    fit: Regression
    window: Window
    reach: float  # the widest bandwidth that the design allows
    members: tuple[int, ...] = ()  # its positions among the algorithm's conditions
    precision: float = 1.0  # in its widest window, by design; it reads no outcome
    weight: float = 1.0  # its share of the pooled first stage


class Rung(NamedTuple):
    """The boundary's estimate of the first treatment's effect, in one of the windows tried."""

    delta: float
    estimate: float
    variance: float


@dataclass(frozen=True)
class Choice:
    """The fit in the window that was chosen, and the estimates along the ladder of windows."""

    window: Window
    fit: Regression
    ladder: Sequence[Rung]
    warnings: Sequence[str]
    conditions: Sequence[ConditionFit] = ()  # balls do not tell one from another


class Boundary(ABC):
    """A boundary and its scored rows, for one delta or for none."""

    near: Passes[ScoredRows]

    @property
    def warnings(self) -> Sequence[str]:
        """The warnings about its windows that hold for every outcome."""
        return ()

    @abstractmethod
    def choose(self, fitter: Fitter) -> Choice:
        """Fit an outcome in the given window, or in the widest that shows no sign of bias."""

    def with_trial(self, fitter: Fitter, choice: Choice, trial: Regression) -> Regression:
        """Weigh each part by its precision, as it would be if every row's error had one variance.

        That makes λ the slope of A on γ_b, as the trial's slope of z on z - A is 1.
        """
        (gg, ga, g), (ww, wa, w) = self.near.total(partial(_pooling_sums, choice.window))
        if (slope := (ga - g * wa / w) / gg) <= 0:
            return trial
        assert isinstance(trial.instrument, RecentredInstrument)
        factors = {"gamma_factor": slope, "weight_factor": slope * math.sqrt(gg / ww)}
        return regress(fitter.study, replace(trial.instrument, window=choice.window, **factors))

    @abstractmethod
    def manipulation(self, cluster: Sequence[str]) -> float | None:
        """A standard normal statistic for a jump in the density, or None if it cannot be tested.

        It is positive if the rows are denser on the recommended side.
        """


def _pooling_sums(window: Window, part: ScoredRows) -> Floats:
    """(2, 3): Σ v², Σ v A and Σ v, for v as γ_b and then as its weights."""
    answers = part.scores[OWN_ANSWER]
    both = window.gamma(part.scores), window.weights(part.scores)
    return np.array([[one @ one, one @ answers, one.sum()] for one in both])


class AnswerScorer(Scorer):
    """Gives the model's answer at each row, which is all that a trial needs.

    A subclass adds the scores from which a boundary's instrument is made.
    """

    draws: int | None = None
    # Whether two arms that are in reach of each other may yet have a third arm between them.
    reaches_across = True
    # Its sets of scores but the own answers, and those that are zero away from the boundary. The
    # second have a part for each arm, if there are arms.
    score_sets: tuple[str, ...] = ()
    nearness_sets: tuple[str, ...] = ()
    checked_inputs: Sequence[str] = ()  # the inputs that a check of its windows reads

    def __init__(self, plan: Plan, stats: InputStats, simulator: Simulator) -> None:
        self._plan, self._stats, self.simulator = plan, stats, simulator
        self.columns = plan.columns
        self.first_batch = 1 << 14

    @cached_property
    def simulator(self) -> Simulator:
        """The simulator, which each worker builds anew since it holds locks and compiled tables."""
        return self._plan.ready(self._stats)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "simulator"}

    def scores(self, batch: pl.DataFrame, positions: Indices, progress: Progress) -> ScoreSets:
        answers = self.simulator.own_answers(batch)
        progress.advance(batch.height)
        return answer_sets(answers, self._plan.options.response)

    def pair_scores(self) -> Callable[[ArmPair, ScoreSets], ScoreSets]:
        """Makes the scores of the yes/no model that chooses between two arms. It can be pickled."""
        return partial(pair_sets, self.score_sets, self.nearness_sets)

    def progress(self, rows: int | None = None) -> Progress:
        return Progress(self._stats.rows, self._plan.options.progress)

    def progress_per_row(self) -> int:
        return 1

    def check(self, rows: pl.DataFrame) -> None:
        self.simulator.check_ids(rows)

    def boundaries(
        self, near: Passes[ScoredRows], pair: ArmPair | None
    ) -> Sequence[Boundary | None]:
        """The boundary for each delta, or for none, from the rows that `Candidates` keeps."""
        return [None] * max(1, len(self._plan.options.deltas))

    def group_boundaries(
        self, near: Passes[ScoredRows], sample: GroupSample
    ) -> Sequence[Boundary | None]:
        """Make the boundaries of one group, with windows that suit its own rows."""
        return self.boundaries(near, None)


@dataclass(frozen=True)
class Setup:
    """What is settled from a sample of the rows, before the table is scored."""

    scorer: AnswerScorer
    controls: InputControls
    fixed: Mapping[str, str]  # the inputs that do not move, each with the reason
    warnings: tuple[str, ...]
    reason: str  # why this estimator was chosen
    estimator: str = "recentred"
    tied_set: str | None = None  # the scores by whose values the errors are clustered
    group_controls: Sequence[InputControls] = ()

    @property
    def rule(self) -> Candidates:
        return Candidates(self.scorer.nearness_sets)


def curvature_warning(outcome: str, place: str = "the boundary") -> str:
    return (
        f"Even in the narrowest window that the rows allow, {outcome!r} bends too sharply near "
        f"{place} for the bias correction to be trusted. Look at plot(), and report the interval "
        "with that caveat."
    )
