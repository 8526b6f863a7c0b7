"""Everything that is known of one fit, as plain data for its result, summary, table and plots."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import polars as pl

from polarsqps._utils.arrays import Floats
from polarsqps.methods.qps.fit.linearmodels_fit import by_linearmodels, has_covariance
from polarsqps.methods.qps.fit.plot_rows import PlotRows
from polarsqps.methods.qps.fit.population import POPULATION_SCHEMA
from polarsqps.methods.qps.fit.revisit import Revisit
from polarsqps.methods.qps.groups import Groups
from polarsqps.methods.qps.recommendation import Recommendation
from polarsqps.methods.qps.settings import Settings
from polarsqps.simulation.simulator import Simulator
from polarsqps.sources.overlap import ScoreCounts
from polarsqps.stats.regression.design import Design
from polarsqps.stats.regression.standard_errors import Estimates


@dataclass(frozen=True)
class RowCounts:
    """Every row is counted once, under the first field after `total` that applies to it."""

    total: int
    score_0: int
    score_1: int
    missing: int
    zero_weight: int
    singleton: int  # alone in an absorbed group
    used: int

    @classmethod
    def of(
        cls, counts: ScoreCounts, used: int = 0, zero_weight: int = 0, singleton: int = 0
    ) -> RowCounts:
        """Count as missing every row that is in no other count."""
        missing = counts.total - counts.zeros - counts.ones - zero_weight - singleton - used
        return cls(counts.total, counts.zeros, counts.ones, missing, zero_weight, singleton, used)


@dataclass(frozen=True)
class SimulationFacts:
    """How a fit's scores were simulated."""

    delta: float | None  # None for a recentred fit with no boundary
    draws: int | None  # None where the score is exact
    seed: int
    moved: Mapping[str, float]  # each with its scale or, in a recentred fit, its window
    fixed: Mapping[str, str]  # each with the reason
    atoms: Mapping[str, tuple[float, ...]]
    path: str  # how the model was evaluated
    types: Mapping[str, pl.DataType]  # of the inputs; the numbers above count a date's ticks

    @classmethod
    def of(
        cls,
        simulator: Simulator,
        delta: float | None,
        draws: int | None,
        moved: Mapping[str, float],
        fixed: Mapping[str, str],
    ) -> SimulationFacts:
        layout, seed, path = simulator.layout, simulator.options.seed, simulator.evaluator.path
        return cls(delta, draws, seed, moved, fixed, layout.atoms, path, layout.stored)


@dataclass(frozen=True)
class Recentring:
    """What an estimator that needs no delta chose and found."""

    estimator: str  # "margins" or "recentred"
    reason: str  # why that one
    automatic: bool  # whether it chose delta
    manipulation: float | None  # a standard normal statistic, if there is a boundary to test
    controls: int = 0  # functions of the inputs that it added
    parts: pl.DataFrame | None = None  # the effects in the trial and at the boundary
    ladder: pl.DataFrame | None = None  # the boundary's first effect at each delta tried
    running: str | None = None  # the input that moves, if only one does
    cutoffs: tuple[float, ...] = ()  # its cutoffs, if they are few
    conditions: pl.DataFrame | None = None  # the effects at each cutoff, unless balls were used

    @property
    def manipulation_p_value(self) -> float | None:
        return None if self.manipulation is None else math.erfc(abs(self.manipulation) / 2**0.5)


@dataclass(frozen=True)
class Diagnostics:
    """The checks of a fit's design. One that could not run is None."""

    recommendation: Recommendation | None = None  # what was taken for z
    replay_mismatch: float | None = None
    replay_p_value: float | None = None
    n_recommended: int | None = None
    n_not_recommended: int | None = None
    enough_draws: bool | None = None
    population: pl.DataFrame = field(default_factory=POPULATION_SCHEMA.to_frame)
    modifiers: tuple[str, ...] = ()  # the columns with which the formula lets the effect vary
    warnings: tuple[str, ...] = ()
    used_rows: PlotRows | None = None  # the columns "outcome", "qps" and perhaps "treatment"
    input_rows: PlotRows | None = None  # the model's numeric inputs


@dataclass(frozen=True)
class Group:
    """The group whose rows a fit used."""

    groups: Groups
    position: int
    # Between this fit's effects and each group's, by its position. There are none without clusters.
    covariances: Mapping[int, Floats] = field(default_factory=dict)

    @property
    def label(self) -> str:
        return self.groups.label(self.position)

    @property
    def name(self) -> str:
        return self.groups.name(self.position)


@dataclass(frozen=True)
class FitRecord:
    formula: str
    qps_name: str
    settings: Settings  # with the engine that was used
    design: Design
    estimates: Estimates
    treatments: tuple[str, ...]  # the terms whose coefficients are effects
    counts: RowCounts
    simulation: SimulationFacts | None  # None where the scores were a column
    comparison: str | None = None  # which of the paper's comparison fits this is
    problem: str | None = None  # why there is no estimate
    notes: tuple[str, ...] = ()
    dropped: tuple[str, ...] = ()  # terms that are collinear or empty among the rows used
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    recentring: Recentring | None = None  # None for the paper's estimator
    is_first_stage: bool = False  # of another fit, which holds the checks
    revisit: Revisit = field(default_factory=Revisit)
    group: Group | None = None

    @property
    def cov_engine(self) -> str | None:
        """The package that computed the covariance."""
        if self.problem is not None:
            return None
        is_theirs = self.settings.engine == "linearmodels"
        return (
            "linearmodels"
            if is_theirs and has_covariance(self.estimates, self.design)
            else "polarsqps"
        )

    @property
    def estimator(self) -> str:
        return "narita_yata" if self.recentring is None else self.recentring.estimator

    @property
    def outcome(self) -> str:
        return self.design.outcome.names[0]

    @property
    def delta(self) -> float | None:
        return None if self.simulation is None else self.simulation.delta

    @property
    def given_delta(self) -> float | None:
        """The delta, unless the estimator chose it."""
        return None if self.recentring is not None and self.recentring.automatic else self.delta

    def labels(self) -> list[pl.Expr]:
        """The first columns of `tidy()` and `glance()`."""
        labels = [
            pl.lit(self.outcome).alias("outcome"),
            pl.lit(self.delta, pl.Float64).alias("delta"),
        ]
        if self.group is None:
            return labels
        return [pl.lit(self.group.groups.values).get(self.group.position).alias("group"), *labels]

    @property
    def effect_positions(self) -> list[int]:
        """The positions of the treatments among the terms."""
        return [k for k, term in enumerate(self.estimates.terms) if term in self.treatments]

    def tidy(self) -> pl.DataFrame:
        table = self.estimates.inference(self.settings.level)
        return table.select(*self.labels(), pl.Series("term", self.estimates.terms), pl.all())

    def effects(self) -> list[dict[str, Any]]:
        """The treatments' rows of `tidy()`. In OLS they are the recommendation's."""
        return [row for row in self.tidy().to_dicts() if row["term"] in self.treatments]

    @cached_property
    def first_stages(self) -> list[FitRecord]:
        """The regression of each treatment on the instruments and controls, by the same engine."""
        design, none = self.design, self.design.endogenous.take([])
        if design.written is None:
            exogenous = design.exogenous + design.instruments
            shared = replace(design, exogenous=exogenous, endogenous=none, instruments=none)
        else:
            shared = replace(design, endogenous=design.written)
        records = []
        for position, estimates in enumerate(self.estimates.first_stages):
            stage = replace(shared, outcome=design.endogenous.take([position]))
            if self.settings.engine == "linearmodels":
                estimates = by_linearmodels(estimates, stage, self.settings.cov)
            records.append(
                replace(
                    self,
                    design=stage,
                    estimates=estimates,
                    treatments=design.instruments.names,
                    diagnostics=Diagnostics(),
                    is_first_stage=True,
                    recentring=self.recentring
                    and replace(self.recentring, parts=None, ladder=None, conditions=None),
                    revisit=Revisit(),
                )
            )
        return records
