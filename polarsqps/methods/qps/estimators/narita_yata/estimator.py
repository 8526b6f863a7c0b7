"""The paper's estimator, with a sample for each delta, and its comparison fits."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import EstimationError
from polarsqps.formula.design import Designer
from polarsqps.formula.parse import Specification
from polarsqps.methods.qps.arm_pair import ArmPair
from polarsqps.methods.qps.checks.own_score import TRIED_ROWS, USE_MARGINS, OwnScores, scored_inputs
from polarsqps.methods.qps.checks.replay import ReplayMonitor
from polarsqps.methods.qps.checks.score_jump import checked_rows
from polarsqps.methods.qps.checks.strength import few_draws_warnings, few_sides_warnings
from polarsqps.methods.qps.checks.windows import noise_warnings, window_warnings
from polarsqps.methods.qps.estimators.narita_yata.instrument import ScoreControl
from polarsqps.methods.qps.estimators.narita_yata.population import Population
from polarsqps.methods.qps.fit.columns import PartValues, row_weights
from polarsqps.methods.qps.fit.population import population_table
from polarsqps.methods.qps.fit.prepare import treatment_terms
from polarsqps.methods.qps.fit.record import Diagnostics, FitRecord, SimulationFacts
from polarsqps.methods.qps.fit.regression import Regression, regress
from polarsqps.methods.qps.fit.study import Study
from polarsqps.methods.qps.inputs.controls import InputControls
from polarsqps.methods.qps.protocol import Estimate, Estimator, Region, Sample, ScoredTable
from polarsqps.methods.qps.recommendation import candidates
from polarsqps.methods.qps.settings import Settings
from polarsqps.methods.qps.specify import treatment_column
from polarsqps.models.plan import Plan
from polarsqps.simulation.simulator import Simulator
from polarsqps.sources.overlap import KeepRule
from polarsqps.sources.passes import Passes
from polarsqps.sources.request import KeptRows, Monitor, RowRequest
from polarsqps.sources.scorers import (
    GIVEN,
    OWN_ANSWER,
    ColumnScorer,
    ScoreSets,
    SimulatedScorer,
    at_delta,
    with_arm_sets,
)
from polarsqps.sources.single_pass import in_one_pass
from polarsqps.sources.table import Table
from polarsqps.stats.regression.contrasts import ContrastRows, Contrasts
from polarsqps.stats.regression.design import Design

NO_CONTROL = ScoreControl(None)


class NaritaYata(Estimator):
    """Controls for the QPS, which is simulated unless `plan` is None and it is a column.

    Args:
        compare: Whether to add the benchmarks of Narita and Yata (2021), section 5.
    """

    name = "narita_yata"

    def __init__(
        self, table: Table, spec: Specification, plan: Plan | None, *, compare: bool = False
    ) -> None:
        self.table, self._plan, self._qps_name = table, plan, spec.qps.name
        self._candidates = candidates(spec, table.schema, in_any_term=False)
        self._comparisons = _comparisons(spec, plan) if compare else {}
        self._controls, self.columns = [ScoreControl(GIVEN)], []
        if plan is not None:
            self._controls = [ScoreControl(at_delta(one), one) for one in plan.options.deltas]
        self.reach_sets = tuple(str(control.score_set) for control in self._controls)
        self.score_sets = self.reach_sets
        if plan is not None and (self._candidates or compare):
            self.score_sets = with_arm_sets([OWN_ANSWER, *self.reach_sets], plan.options.response)
            self.columns = [n for n in plan.model.inputs if checks.holds_numbers(table.schema[n])]
            self.columns += scored_inputs(plan)
        self.rules = tuple(one.rule for one in (*self._comparisons.values(), *self._controls))

    @cached_property
    def scorer(self) -> ColumnScorer | SimulatedScorer:
        if self._plan is None:
            return ColumnScorer(self._qps_name)
        return self.table.scorer(self._plan, own_answer=OWN_ANSWER in self.score_sets)

    @property
    def simulator(self) -> Simulator | None:
        return self.scorer.simulator if isinstance(self.scorer, SimulatedScorer) else None

    @cached_property
    def warnings(self) -> Sequence[str]:
        scorer = self.scorer
        return window_warnings(self.table, scorer) if isinstance(scorer, SimulatedScorer) else []

    def monitor(self, spec: Specification) -> Monitor:
        return ReplayMonitor(self._candidates, self._qps_name if self._plan is None else None)

    @contextmanager
    def select(self, request: RowRequest) -> Iterator[KeptRows]:
        with ExitStack() as stack:
            if self._plan is not None:
                self.table = stack.enter_context(in_one_pass(self.table, self._plan, request))
            yield stack.enter_context(super().select(request))

    def pair_scores(self) -> Callable[[ArmPair, ScoreSets], ScoreSets]:
        """Control for the probability of one arm, given that the draw got one of the two."""
        return partial(_shares, [OWN_ANSWER, *self.reach_sets])

    def samples(self, scored: ScoredTable, pair: ArmPair | None = None) -> list[Sample]:
        simulated = self.scorer if isinstance(self.scorer, SimulatedScorer) else None
        labelled = [*self._comparisons.items(), *((None, one) for one in self._controls)]
        return [
            ScoreSample(scored, control, None if label else simulated, label)
            for label, control in labelled
        ]


def _comparisons(spec: Specification, plan: Plan | None) -> dict[str, ScoreControl]:
    found = {"OLS, no control": replace(NO_CONTROL, instrumented=False)}
    if spec.endogenous:
        found["2SLS, no control"] = NO_CONTROL
    if plan is not None:
        found["own probability"] = ScoreControl(OWN_ANSWER)
    return found


def _shares(names: Sequence[str], pair: ArmPair, scores: ScoreSets) -> ScoreSets:
    return {name: pair.share(scores, name) for name in names}


class ScoreSample(Sample):
    """The rows with 0 < QPS < 1 in one set of scores or, with no control, every row."""

    def __init__(
        self,
        scored: ScoredTable,
        control: ScoreControl,
        scorer: SimulatedScorer | None = None,
        comparison: str | None = None,
    ) -> None:
        self.scored, self._scorer, self.comparison = scored, scorer, comparison
        self._simulator = None if scorer is None else scorer.simulator
        self._control = replace(control, known_treatments=_known_treatments(scored))
        self.rule, self.delta = control.rule, control.delta
        self.near = Passes.over(scored.kept, self.rule)

    @property
    def settings(self) -> Settings:
        settings = self.scored.settings
        return replace(settings, saturate=False) if self._control.score_set is None else settings

    def require_rows(self) -> None:
        if (counts := self.counts).kept:
            return
        if self._control.score_set == OWN_ANSWER:
            raise EstimationError(
                "The model never randomises, so its own probability keeps no row."
            )
        where, advice = "", "Check that the column holds probabilities, and not decisions."
        if self.delta is not None:
            where = f" at delta={self.delta:g}"
            advice = (
                "Raise delta, and check that the model's cutoffs are in the units of the columns."
            )
        raise EstimationError(
            f"No row has 0 < QPS < 1{where}: of {counts.total:,} rows, {counts.zeros:,} score 0, "
            f"{counts.ones:,} score 1 and {counts.unscored:,} have no score. {advice}"
        )

    def estimate(self, study: Study) -> Estimate:
        return Estimate(regress(study, self._control), self._facts())

    def without_estimate(self) -> tuple[SimulationFacts | None, None]:
        return self._facts(), None

    def names_only(self, designer: Designer) -> tuple[Design, tuple[str, ...]]:
        design = self._control.adapt(designer.names_only())
        return design, treatment_terms(design, self._control.treatments(design))

    def _facts(self) -> SimulationFacts | None:
        if self._simulator is None:
            return None
        options, layout = self._simulator.options, self._simulator.layout
        draws = None if options.exact else options.draws
        return SimulationFacts.of(self._simulator, self.delta, draws, layout.scales, layout.fixed)

    @cached_property
    def warnings(self) -> Sequence[str]:
        if self._scorer is None or self.delta is None:
            return []
        noise = noise_warnings(self.near, self.delta, self.scored.replay, self._scorer.simulator)
        return [*noise, *self._jump_warnings(self._scorer)]

    def _jump_warnings(self, scorer: SimulatedScorer) -> list[str]:
        """Warn if the model's own score jumps. Arms' scores belong to no one pair."""
        plan, count, z = scorer.plan, self.counts.kept, self.scored.replay.recommendation
        if z is None or not scored_inputs(plan) or plan.options.response.arms:
            return []
        moving = list(scorer.simulator.layout.scales)
        if not moving or not (rows := checked_rows(self.near, count, moving)):
            return []
        with closing(self.scored.table.batches(plan.columns, limit=TRIED_ROWS)) as batches:
            sample = next(batches)
        scores = OwnScores(plan, scorer.stats, rows, sample, moving)
        return scores.warnings(
            replace(self._control, known_treatments=frozenset()), count, USE_MARGINS
        )

    def diagnose(self, record: FitRecord, fit: Regression) -> Diagnostics:
        """Assumption 5 of Narita and Yata (2021) needs more draws than the root of the rows."""
        enough_draws, z = None, self.scored.replay.recommendation
        if record.simulation is not None:
            enough_draws = (record.simulation.draws or math.inf) ** 2 >= record.counts.total
        warnings = few_draws_warnings(record) if enough_draws is False else []
        warnings += [] if z is None else few_sides_warnings(record, fit.sides, z)
        found = Diagnostics(enough_draws=enough_draws, warnings=tuple(warnings))
        return found if self._population is None else replace(found, population=self._population)

    @cached_property
    def _population(self) -> pl.DataFrame | None:
        """Whom the estimate describes, which is the same for every outcome."""
        scored, z = self.scored, self.scored.replay.recommendation
        if z is None or self._simulator is None or self._control.score_set is None:
            return None
        layout, treatment = self._simulator.layout, None
        if scored.spec.endogenous and not (
            treatment := treatment_column(scored.spec, scored.schema)
        ):
            unknown = np.full(len(layout.means), np.nan)
            return population_table(unknown, unknown, layout)
        cluster = scored.settings.cluster
        return Population(self._control.score_set, z, treatment, layout, cluster).table(scored.kept)

    def regions(self, study: Study, inputs: InputControls) -> list[Region]:
        return [Region("the boundary", self._control)] if self.counts.kept else []

    def column_effects(self, parts: Passes[PartValues], count: int) -> ScoreContrasts:
        each = parts.map(partial(_contrast_sums, self._control.score_set, self.settings))
        sums = sum(each, np.zeros((count, 3, 5)))
        return ScoreContrasts(Contrasts.solve(sums), self._control, self.settings)


def _known_treatments(scored: ScoredTable) -> frozenset[str]:
    """Find the columns that only the treatments read or, with no brackets, the one replayed."""
    spec, z = scored.spec, scored.replay.recommendation
    if spec.endogenous:
        inside, outside = (
            frozenset(spec.vocabulary.columns(terms)) for terms in (spec.endogenous, spec.exogenous)
        )
        return inside - outside or inside
    return frozenset() if z is None else frozenset([z.name])


class ScoreContrasts:
    """The `ColumnEffects` of the paper's estimator, which finds them all in one pass."""

    warnings: Sequence[str] = ()
    problem: EstimationError | None = None

    def __init__(self, fit: Contrasts, control: ScoreControl, settings: Settings) -> None:
        self.fit, self.control, self._settings = fit, control, settings
        self.estimates, self.rows, self.intercepts = fit.estimates, fit.rows, fit.coefficients[:, 0]

    def rule_of(self, position: int) -> KeepRule:
        return self.control.rule

    def influence(self, piece: PartValues) -> Floats:
        return self.fit.influence(_contrast_rows(self.control.score_set, self._settings, piece))


def _contrast_rows(score_set: str | None, settings: Settings, piece: PartValues) -> ContrastRows:
    qps = None if score_set is None else piece.part.scores[score_set]
    return ContrastRows(piece.values, piece.z, qps, row_weights(piece.part, settings))


def _contrast_sums(score_set: str | None, settings: Settings, piece: PartValues) -> Floats:
    return _contrast_rows(score_set, settings, piece).sums()
