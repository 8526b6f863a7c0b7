"""One outcome's estimate: the boundary's, the trial's, and the two pooled."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import polars as pl

from polarsqps._utils.errors import EstimationError
from polarsqps.formula.design import Designer
from polarsqps.formula.parse import Specification
from polarsqps.methods.qps.checks.interactions import modifiers, without_modifiers
from polarsqps.methods.qps.checks.strength import few_rows_warnings
from polarsqps.methods.qps.estimators.recentred.boundary import (
    Boundary,
    Choice,
    ConditionFit,
    Fitter,
    Setup,
)
from polarsqps.methods.qps.estimators.recentred.column_effects import RecentredEffects
from polarsqps.methods.qps.estimators.recentred.instrument import RecentredInstrument
from polarsqps.methods.qps.estimators.recentred.population import recentred_population
from polarsqps.methods.qps.fit.columns import ColumnStudy, PartValues
from polarsqps.methods.qps.fit.record import Diagnostics, FitRecord, Recentring, SimulationFacts
from polarsqps.methods.qps.fit.regression import Regression, regress
from polarsqps.methods.qps.fit.rows import FormulaStudy
from polarsqps.methods.qps.fit.study import Study
from polarsqps.methods.qps.inputs.controls import InputControls
from polarsqps.methods.qps.protocol import Estimate, Region, Sample, ScoredTable
from polarsqps.sources.passes import Passes
from polarsqps.sources.request import ScoredRows
from polarsqps.stats.covariance.inference import t_inference
from polarsqps.stats.covariance.wald import wald_test
from polarsqps.stats.regression.collinearity import CollinearityError

LEAST_P_VALUE = 0.01


@dataclass(frozen=True)
class _Parts:
    """One outcome's regressions, in each part that the algorithm has and in both together."""

    headline: Regression
    trial: Regression | None
    boundary: Choice | None
    problems: Mapping[str, EstimationError]  # of the parts that are left out


@dataclass(eq=False)
class Experiment(Sample):
    """The rows of a scored table that an algorithm's trial or boundary can speak for."""

    scored: ScoredTable
    setup: Setup
    near: Passes[ScoredRows]
    boundary: Boundary | None
    trial_rows: int
    delta: float | None
    tests_sorting: bool

    def __post_init__(self) -> None:
        self.rule = self.setup.rule

    @property
    def warnings(self) -> Sequence[str]:
        return () if self.boundary is None else self.boundary.warnings

    def estimate(self, study: Study) -> Estimate:
        try:
            parts = self._fit(study)
        except CollinearityError as error:
            self._refuse_slopes(error)
            raise
        warnings = [
            f"The estimate leaves out the {name}. {why}" for name, why in parts.problems.items()
        ]
        if parts.boundary is not None:
            warnings += parts.boundary.warnings
        if parts.boundary is not None and parts.trial is not None:
            warnings += _disagreement_warnings(parts.trial, parts.boundary.fit)
        recentring = self._recentring(parts)
        warnings += _sorting_warnings(recentring)
        return Estimate(parts.headline, self._facts(parts.boundary), recentring, warnings)

    def _fit(self, study: Study) -> _Parts:
        """If one of two parts has too few rows, the other stands alone."""
        fitter, choice, trial, problems = Fitter(study, self.setup.controls), None, None, {}
        if self.boundary is not None:
            try:
                choice = self.boundary.choose(fitter)
            except EstimationError as error:
                problems["boundary"] = error
        if self.trial_rows:
            try:
                trial = fitter.in_trial(self.trial_rows)
            except EstimationError as error:
                problems["trial"] = error
        if self.boundary is not None and choice is not None and trial is not None:
            return _Parts(self.boundary.with_trial(fitter, choice, trial), trial, choice, problems)
        if (alone := trial if choice is None else choice.fit) is None:
            raise next(
                iter(problems.values()), EstimationError("Too few rows lie near a boundary.")
            )
        return _Parts(alone, trial, choice, problems)

    def _refuse_slopes(self, error: CollinearityError) -> None:
        """Explain the collinearity of a term such as x:z, where x is the one input that moves."""
        moving, spec = list(self.setup.scorer.simulator.layout.scales), self.scored.spec
        if len(moving) == 1 and moving[0] in spec.vocabulary.columns(spec.instruments):
            raise EstimationError(
                f"The estimator already fits a curve in {moving[0]!r} on each side of the cutoff, "
                "and the effect is that at the cutoff. Drop the terms that multiply it by the "
                "recommendation or the treatment."
            ) from error

    def without_estimate(self) -> tuple[SimulationFacts, Recentring]:
        return self._facts(None), self._choices()

    def _facts(self, choice: Choice | None) -> SimulationFacts:
        scorer, delta, widths = self.setup.scorer, self.delta, {}
        if choice is not None:
            delta, widths = delta or choice.window.delta, choice.window.widths()
        if choice is not None and self.setup.estimator == "margins":
            read = (name for one in choice.conditions for name in one.inputs)
            widths = {name: math.nan for name in read if name not in self.setup.fixed}
        return SimulationFacts.of(scorer.simulator, delta, scorer.draws, widths, self.setup.fixed)

    def _choices(self) -> Recentring:
        setup = self.setup
        return Recentring(setup.estimator, setup.reason, self.delta is None, self._manipulation)

    @cached_property
    def _manipulation(self) -> float | None:
        """The statistic of the boundary's test for sorting, if it can be run."""
        if self.boundary is None or not self.tests_sorting:
            return None
        try:
            return self.boundary.manipulation(self.settings.cluster)
        except EstimationError:  # the rows lie in one cluster, which the fit itself reports
            return None

    def _recentring(self, parts: _Parts) -> Recentring:
        level, choice = self.settings.level, parts.boundary
        fits = {"trial": parts.trial, "boundary": None if choice is None else choice.fit}
        facts = replace(
            self._choices(),
            controls=parts.headline.designs.controls,
            parts=pl.concat(_part_rows(name, fit, level) for name, fit in fits.items() if fit),
        )
        if choice is None:
            return facts
        return replace(
            facts,
            ladder=_ladder(choice, level),
            running=choice.window.running,
            cutoffs=choice.window.cutoffs_shown(),
            conditions=_condition_rows(choice.conditions, level) if choice.conditions else None,
        )

    def diagnose(self, record: FitRecord, fit: Regression) -> Diagnostics:
        layout, is_exact = self.setup.scorer.simulator.layout, self.setup.estimator == "margins"
        found = Diagnostics(warnings=tuple(few_rows_warnings(fit)))
        spec, z = self.scored.spec, self.scored.replay.recommendation
        # The population is that of the first treatment, which must not be one segment's alone.
        if z and modifiers(spec, z.name) and (is_exact or spec.endogenous[0].degree > 1):
            try:
                fit = self._refit(without_modifiers(spec, z.name), record.outcome, fit)
            except EstimationError:
                return found
        return replace(found, population=recentred_population(fit, layout, by_loadings=is_exact))

    def _refit(self, spec: Specification, outcome: str, fit: Regression) -> Regression:
        """Fit other terms with the same instrument."""
        term = max(spec.outcomes, key=lambda one: spec.vocabulary.label(one) == outcome)
        designer, z = Designer(spec, term, self.scored.schema), self.scored.replay.recommendation
        return regress(FormulaStudy(designer, self.settings, z, self.near), fit.instrument)

    def regions(self, study: Study, inputs: InputControls) -> list[Region]:
        if self.boundary is None:
            return []
        choice = self.boundary.choose(Fitter(study, inputs))
        warnings = [*choice.warnings, *_sorting_warnings(self._choices())]
        if not choice.conditions:
            return [Region("the boundary", choice.fit.instrument, warnings=warnings)]
        return [
            Region(
                label=repr(one.label),
                instrument=RecentredInstrument(inputs, one.window.without_slopes()),
                position=partial(one.window.position, one.reach),
                reach=one.reach,
                members=one.members,
                warnings=warnings,
            )
            for one in choice.conditions
        ]

    def column_effects(self, parts: Passes[PartValues], count: int) -> RecentredEffects:
        fits: list[Regression | EstimationError] = []
        for position in range(count):
            try:
                fits.append(self._fit(ColumnStudy(parts, position, self.settings)).headline)
            except EstimationError as error:
                fits.append(error)
        return RecentredEffects(fits, self.rule)


def _ladder(choice: Choice, level: float) -> pl.DataFrame:
    """Tabulate the boundary's first effect at each delta that was tried."""
    fit, at = choice.fit, choice.fit.first_treatment
    # The other rungs borrow their controls from a wider window. The chosen one has its own fit.
    rungs = {rung.delta: rung[1:] for rung in choice.ladder}
    rungs[choice.window.delta] = fit.effect, fit.estimates.covariance[at, at]
    deltas = sorted(rungs)
    estimates, variances = np.array([rungs[delta] for delta in deltas]).T
    table = t_inference(estimates, variances, level, fit.estimates.correction.df)
    return table.with_columns(delta=pl.Series(deltas))


def _part_rows(name: str, fit: Regression, level: float) -> pl.DataFrame:
    estimates, first = fit.estimates, fit.first_treatment
    return estimates.inference(level)[first:].select(
        pl.lit(name).alias("part"),
        pl.Series("term", estimates.terms[first:]),
        pl.all(),
        nobs=pl.lit(fit.rows, pl.Int64),
    )


def _condition_rows(conditions: Sequence[ConditionFit], level: float) -> pl.DataFrame:
    """Tabulate each condition's effects, with its share of the pooled first stage."""
    return pl.concat(
        _part_rows(one.label, one.fit, level).select(
            pl.col("part").alias("condition"),
            pl.lit(one.weight).alias("weight"),
            pl.lit(one.bandwidth).alias("bandwidth"),
            pl.lit(one.delta).alias("delta"),
            pl.exclude("part"),
            unit=pl.lit(one.unit),
        )
        for one in conditions
    )


def _sorting_warnings(found: Recentring) -> list[str]:
    statistic, p_value = found.manipulation, found.manipulation_p_value
    if statistic is None or p_value is None or p_value >= LEAST_P_VALUE:
        return []
    return [
        f"The rows are {'denser' if statistic > 0 else 'sparser'} on the recommended side of the "
        f"boundary than on the other (manipulation test, p = {p_value:.1g}). If people can sort "
        "across it, the estimate is biased. Check balance(), and how the inputs were recorded."
    ]


def _disagreement_warnings(trial: Regression, boundary: Regression) -> list[str]:
    """The two instruments are uncorrelated, so the variances of their estimates add."""
    terms = [t for t in trial.outline.endogenous.names if t in boundary.outline.endogenous.names]
    values, covariances = [], []
    for fit in (trial, boundary):
        at = [fit.estimates.terms.index(term) for term in terms]
        values.append(fit.estimates.values[at])
        covariances.append(fit.estimates.covariance[np.ix_(at, at)])
    test = wald_test(values[0] - values[1], covariances[0] + covariances[1])
    if not test.p_value < LEAST_P_VALUE:
        return []
    return [
        f"The trial and the boundary disagree on the effect on {trial.outline.outcome.names[0]!r} "
        f"(p = {test.p_value:.1g}). They describe different people, so the effect may vary. The "
        "headline is an average of the two; report parts() as well."
    ]
