"""What the pipeline needs of an estimator.

An `Estimator` scores the table, and divides the kept rows into samples: one for each delta, say. A
`Sample` estimates each outcome, by one or more regressions with instruments of its own choice.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps.formula.design import Designer
from polarsqps.formula.parse import Specification
from polarsqps.methods.qps.arm_pair import ArmPair
from polarsqps.methods.qps.checks.replay import Findings
from polarsqps.methods.qps.fit.columns import ColumnEffects, PartValues
from polarsqps.methods.qps.fit.record import Diagnostics, FitRecord, Recentring, SimulationFacts
from polarsqps.methods.qps.fit.regression import Regression
from polarsqps.methods.qps.fit.study import Instrument, Study
from polarsqps.methods.qps.inputs.controls import InputControls
from polarsqps.methods.qps.settings import Settings
from polarsqps.simulation.simulator import Simulator
from polarsqps.sources.overlap import KeepRule, ScoreCounts
from polarsqps.sources.passes import Passes
from polarsqps.sources.request import KeptRows, Monitor, RowRequest, ScoredRows
from polarsqps.sources.scorers import Scorer, ScoreSets
from polarsqps.sources.table import Table
from polarsqps.stats.regression.design import Design

T = TypeVar("T")


@dataclass(frozen=True)
class ScoredTable:
    """The kept rows of one call, and the formula as it applies to them."""

    table: Table
    spec: Specification
    schema: pl.Schema
    settings: Settings
    kept: KeptRows
    replay: Findings
    reports_first_stage: bool  # false where the recommendation only instruments itself
    group: int | None = None  # which of `settings.groups` the rows are


@dataclass(frozen=True)
class Estimate:
    """One outcome's regression in one sample, and what the estimator chose on the way to it."""

    headline: Regression
    simulation: SimulationFacts | None
    recentring: Recentring | None = None
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class Region:
    """A stretch of boundary, with an instrument that leaves the effect free to vary.

    Attributes:
        position: At a cutoff, each row's distance from it as a share of `reach`. It is positive on
            the recommended side, and infinite for a row that is not pivotal. Balls have none.
        reach: The widest window that the design allows, in the margin's units.
        members: The cutoff's positions among the algorithm's conditions, if those are known.
    """

    label: str
    instrument: Instrument
    position: Callable[[ScoreSets], Floats] | None = None
    reach: float = 1.0
    members: tuple[int, ...] = ()
    warnings: Sequence[str] = ()


class Sample(ABC):
    """The rows from which one fit of each outcome is made."""

    scored: ScoredTable
    rule: KeepRule
    near: Passes[ScoredRows]  # the rows that the rule keeps
    delta: float | None  # as it was given
    comparison: str | None = None  # which of the paper's comparison fits this is

    @property
    def counts(self) -> ScoreCounts:
        """What the rule did with every row of the table."""
        return self.scored.kept.totals.counts[self.rule]

    @property
    def settings(self) -> Settings:
        return self.scored.settings

    @property
    def warnings(self) -> Sequence[str]:
        """The warnings about its scores, which hold for every outcome."""
        return ()

    def require_rows(self) -> None:  # noqa: B027
        """Raise an `EstimationError` if the sample is empty."""

    @abstractmethod
    def estimate(self, study: Study) -> Estimate: ...

    @abstractmethod
    def without_estimate(self) -> tuple[SimulationFacts | None, Recentring | None]:
        """Describe the scores, for a fit that has no estimate."""

    def names_only(self, designer: Designer) -> tuple[Design, tuple[str, ...]]:
        """Return the terms of a fit that has no estimate, and those of them that are treatments."""
        design = designer.names_only()
        return design, design.endogenous.names

    @abstractmethod
    def diagnose(self, record: FitRecord, fit: Regression) -> Diagnostics:
        """Run the estimator's own checks of a fit, and find whom it describes."""

    @abstractmethod
    def regions(self, study: Study, inputs: InputControls) -> list[Region]:
        """Choose the boundary's windows for an outcome. Their instruments control for `inputs`."""

    @abstractmethod
    def column_effects(self, parts: Passes[PartValues], count: int) -> ColumnEffects:
        """Estimate the recommendation's effect on each of `count` columns of `near`."""


class Estimator(ABC):
    """A way to score a table's rows, and to draw samples from those that it keeps.

    Attributes:
        columns: The model's inputs that its fits read.
        reach_sets: The sets in which an arm's part is not zero for a row that could get that arm.
        reaches_across: Whether arms that are in reach of each other may have a third between them.
    """

    name: str  # as the argument `estimator` has it
    table: Table
    columns: Sequence[str]
    score_sets: tuple[str, ...]
    rules: tuple[KeepRule, ...]
    reach_sets: Sequence[str]
    reaches_across: bool = True

    @property
    @abstractmethod
    def scorer(self) -> Scorer: ...

    @property
    @abstractmethod
    def simulator(self) -> Simulator | None:
        """None where the scores are a column."""

    @property
    @abstractmethod
    def warnings(self) -> Sequence[str]:
        """The warnings about the scores, which hold for every outcome."""

    @abstractmethod
    def monitor(self, spec: Specification) -> Monitor:
        """Make what is to compare every row with the model's answer."""

    def request(
        self, columns: Sequence[str], weights: str | None, monitor: Monitor, *more: KeepRule
    ) -> RowRequest:
        """Ask for these columns, in the rows that any of its rules or of `more` keeps."""
        columns, rules = (*columns, *self.columns), (*self.rules, *more)
        return RowRequest(_distinct(columns), self.score_sets, _distinct(rules), weights, monitor)

    @contextmanager
    def select(self, request: RowRequest) -> Iterator[KeptRows]:
        """Score the table once, and hold the rows that are asked for until the block ends."""
        with self.table.select(request, self.scorer) as kept:
            checks.require_rows(kept.totals.rows)
            yield kept

    def prepared(self, scored: ScoredTable) -> ScoredTable:
        """Rewrite the formula or add columns, as the estimator's regressions need."""
        return scored

    @abstractmethod
    def samples(self, scored: ScoredTable, pair: ArmPair | None = None) -> list[Sample]:
        """Draw the samples. If the model has arms, the rows and scores are those of `pair`."""

    @abstractmethod
    def pair_scores(self) -> Callable[[ArmPair, ScoreSets], ScoreSets]:
        """Return what makes a pair's scores from those of all the arms. It can be pickled."""


def _distinct(items: Sequence[T]) -> tuple[T, ...]:
    return tuple(dict.fromkeys(items))
