"""`counterfactual` from end to end."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import polars as pl
from formulaic.parser.types import Term

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import ArgumentError, EstimationError
from polarsqps.formula.parse import Specification, parse
from polarsqps.methods.qps.advice import for_more_rows
from polarsqps.methods.qps.contrast_table import ContrastTable
from polarsqps.methods.qps.counterfactual.gain import (
    ConstantEffect,
    Means,
    Method,
    Proposed,
    Valuation,
    VaryingEffect,
)
from polarsqps.methods.qps.counterfactual.importance import importance
from polarsqps.methods.qps.counterfactual.result import CounterfactualResult
from polarsqps.methods.qps.protocol import Sample
from polarsqps.methods.qps.settings import Settings
from polarsqps.methods.qps.valuation.boundary import BoundaryEffects
from polarsqps.methods.qps.valuation.log import Log, open_log, read_covariates
from polarsqps.methods.qps.valuation.policies import ChanceColumns, Chances
from polarsqps.methods.qps.valuation.trial import OutcomeModel
from polarsqps.sources.passes import Passes
from polarsqps.sources.request import ScoredRows
from polarsqps.sources.table import Table
from polarsqps.stats.covariance.inference import normal_inference
from polarsqps.stats.covariance.wald import wald_test

# With a constant effect, a greater share of the changes beyond the rows used brings a warning. With
# a varying one, a greater share of which the data say nothing does.
MOST_EXTRAPOLATED, MOST_UNSUPPORTED = 0.5, 0.01
LEAST_P_VALUE = 0.01
# At a cutoff, the effect is a polynomial of this degree in the margin.
DEGREE = 2
NOTHING_TO_LEARN_FROM = (
    "No row was randomised, and none lies near a cutoff, so the log says nothing of what another "
    "decision would do. Check that the formula names the algorithm that made the decisions."
)


def run_counterfactual(
    table: Table,
    formula: str,
    settings: Settings,
    *,
    new_model: Any,
    inputs: Any,
    controls: Any,
    cost: Any,
    effect: str | None,
    scope: dict[str, Any],
) -> CounterfactualResult:
    if effect is not None:
        checks.choice(effect, "effect", ("constant", "varying"))
    spec = parse(formula, table.schema, scope, allows_chosen=True)
    controls = read_covariates(controls, "controls", spec, table.schema)
    chances = Chances.of(table, new_model, inputs)
    return value(table, spec, settings, chances, controls=controls, cost=cost, effect=effect)


def value(
    table: Table,
    spec: Specification,
    settings: Settings,
    chances: Chances,
    *,
    controls: Sequence[str],
    cost: Any,
    effect: str | None,
) -> CounterfactualResult:
    """Value an algorithm that has been matched to the table."""
    table, new = chances.added_to(table, "new")
    settings = replace(settings, prefers_margins=effect != "constant")
    with open_log(table, spec, settings, [*controls, *new.inputs], required=new.names) as log:
        outcomes = [
            _Outcome(log, term, new, log.costs(cost), effect) for term in log.rows.spec.outcomes
        ]
        terms, facts = (
            pl.concat(tables) for tables in zip(*(one.tables() for one in outcomes), strict=True)
        )
        has_no_effect = facts["effect"].is_null() & (facts["method"] == "constant")
        if facts["nobs"].sum() == 0 or has_no_effect.all():
            raise EstimationError(
                "The recommendation has no variation among the kept rows that have an outcome and "
                "an answer from the new model. Check the columns, or "
                f"{for_more_rows(facts['delta'][0])}."
            )
    return CounterfactualResult(terms, facts, spec.formula, tuple(dict.fromkeys(log.rows.notes)))


@dataclass(frozen=True)
class _Outcome:
    """The value and the gain for one outcome, at each delta."""

    log: Log
    term: Term
    new: ChanceColumns
    costs: Floats
    effect: str | None  # as it was given

    @cached_property
    def _places(self) -> Sequence[int]:
        """The position of each of the new algorithm's arms among the log's."""
        if self.new.arms:
            return self.log.positions(self.new.arms, "The new algorithm can pick").tolist()
        if isinstance(self.log.rows, ContrastTable):
            return [0, 1]
        if len(self.log.arms) > 2:
            raise ArgumentError(
                "The log has several arms, so pass the new model as pq.Arms(model)."
            )
        return self.log.positions((0, 1), "The new algorithm can pick").tolist()

    def _proposed(self, part: ScoredRows) -> Proposed:
        new = np.zeros((len(part), len(self.log.arms)))
        new[:, self._places] = np.nan_to_num(self.new.read(part))
        return Proposed(self.log.read(self.term, part), new)

    @cached_property
    def _passes(self) -> Passes[Proposed]:
        return Passes[ScoredRows](self.log.rows.kept).then(
            lambda part: [self._proposed(part)], False
        )

    @cached_property
    def _trial(self) -> OutcomeModel | None:
        rows = self.log.rows
        if isinstance(rows, ContrastTable) and not rows.has_probabilities:
            return None
        passes = self._passes.then(lambda proposed: [proposed.rows])
        return OutcomeModel.fit(passes, self.log.controls, len(self.log.arms))

    def _is_constant(self, sample: Sample | None) -> bool:
        rows = self.log.rows
        if not isinstance(rows, ContrastTable):
            if self.effect == "constant":
                raise ArgumentError('effect="constant" is for a yes/no model. Leave it out.')
            return False
        if self.effect is not None:
            return self.effect == "constant"
        assert sample is not None
        return self._trial is None and (sample.delta is not None or not rows.has_model)

    def _constant(self, sample: Sample) -> Valuation:
        rows = self.log.rows
        assert isinstance(rows, ContrastTable)
        fit = rows.fit(lambda part: self.log.read(self.term, part).piece.values, 1, sample)
        return Valuation(ConstantEffect(fit, self.costs, not rows.has_model), self._passes)

    def _varying(self, sample: Sample | None) -> tuple[Valuation, Sequence[str]]:
        boundary = BoundaryEffects((), ())
        if sample is not None and (
            self._trial is None or any(self._passes.map(_changes_elsewhere))
        ):
            parts = sample.near.then(lambda part: [self.log.read(self.term, part).piece], False)
            boundary = BoundaryEffects.fit(sample, parts, self.log.controls, DEGREE)
        has_nothing = self._trial is None and not boundary.regions
        if has_nothing and not self._is_constant(sample) and not (sample and sample.delta):
            raise EstimationError(next(iter(boundary.warnings), NOTHING_TO_LEARN_FROM))
        method = VaryingEffect(self._trial, boundary, self.costs)
        return Valuation(method, self._passes), boundary.warnings

    def tables(self) -> tuple[pl.DataFrame, pl.DataFrame]:
        """Return the outcome's rows of `tidy()` and of `glance()`."""
        rows = self.log.rows
        samples = rows.samples if isinstance(rows, ContrastTable) else [None]
        found = [self._at(sample) for sample in samples]
        return pl.concat(terms for terms, _ in found), pl.concat(facts for _, facts in found)

    def _at(self, sample: Sample | None) -> tuple[pl.DataFrame, pl.DataFrame]:
        rows, is_constant = self.log.rows, self._is_constant(sample)
        varying, warnings = self._varying(sample)
        valuation, effective = varying, None
        if is_constant:
            assert sample is not None
            valuation = self._constant(sample)
            warnings = self._constant_warnings(valuation, varying)
        else:
            chosen = rows.spec.qps.name if rows.spec.qps.is_chosen else None
            effective, more = importance(self._passes, chosen) if self._trial else (None, [])
            warnings = [*warnings, *more, *self._support_warnings(varying.means)]
        rows.warnings.extend(warnings)
        means = valuation.means
        (covariance,), _ = rows.covariances(
            lambda part: valuation.influence(self._proposed(part)), 1, 2
        )
        supported = means.changed - means.unsupported
        gain = means.gain if supported > 1e-12 * means.changed or not means.changed else np.nan
        estimates = np.array([means.current + gain, gain])
        variances = np.where(np.isnan(estimates), np.nan, np.diag(covariance))
        labels = {
            "outcome": pl.lit(rows.spec.vocabulary.label(self.term)),
            "delta": pl.lit(sample and sample.delta, pl.Float64),
        }
        terms = normal_inference(estimates, variances, rows.settings.level)
        effect = means.effect / supported if supported and len(self.log.arms) == 2 else np.nan
        if isinstance(valuation.method, ConstantEffect):
            effect = valuation.method.fit.estimates[0]
        facts = pl.select(**labels).with_columns(
            nobs=pl.lit(means.used, pl.Int64),
            n_total=pl.lit(rows.kept.totals.rows, pl.Int64),
            n_missing=pl.lit(rows.kept.totals.rows - means.rows, pl.Int64),
            current_value=float(means.current),
            effect=_number(effect),
            changed=float(means.changed),
            extrapolated=_number(means.extrapolated / (means.changed or np.nan)),
            unsupported=_number(means.unsupported / (means.changed or np.nan)),
            effective_rows=_number(effective),
            method=pl.lit("constant" if is_constant else "varying"),
        )
        terms = terms.with_columns(**labels, term=pl.Series(["value", "gain"]))
        return terms.select(*labels, "term", pl.exclude(*labels, "term")), facts

    def _support_warnings(self, means: Means) -> list[str]:
        if means.unsupported <= MOST_UNSUPPORTED * means.changed:
            return []
        where = "lie outside any trial and beyond every cutoff's window"
        if not isinstance(self.log.rows, ContrastTable):
            counts = self._passes.total(_unsupported_by_arm)
            arms = checks.listed(self.log.arms[arm] for arm in np.flatnonzero(counts))
            where = f"give a row an arm that it had no chance of getting ({arms})"
        return [
            f"{means.unsupported / means.changed:.0%} of the changed decisions {where}. The data "
            "say nothing of their effect, so the gain leaves them out, as if they kept the old "
            "decision. Try a new algorithm nearer the current one."
        ]

    def _constant_warnings(self, constant: Valuation, varying: Valuation) -> list[str]:
        """Warn of extrapolation, and if an effect that may vary gives another gain."""
        means, warnings = constant.means, []
        if means.extrapolated > MOST_EXTRAPOLATED * means.changed:
            warnings.append(
                f"{means.extrapolated / means.changed:.0%} of the changed decisions fall where the "
                "score is 0 or 1. The data say nothing of the effect there, so the gain assumes "
                "that it is the same as elsewhere. Try a new algorithm nearer the current one."
            )
        # The two are compared on the changes that both can speak for.
        passes = self._passes.then(partial(_supported_changes, varying.method))
        both = [replace(one, passes=passes) for one in (constant, varying)]

        def influence(part: ScoredRows) -> Floats:
            (proposed,) = _supported_changes(varying.method, self._proposed(part))
            return (both[0].influence(proposed) - both[1].influence(proposed))[1:]

        (covariance,), _ = self.log.rows.covariances(influence, 1, 1)
        difference = np.array([both[0].means.gain - both[1].means.gain])
        if (p_value := wald_test(difference, covariance).p_value) < LEAST_P_VALUE:
            warnings.append(
                f"The data reject a constant effect (p = {p_value:.1g}): it differs among the rows "
                'whose decision would change, so this gain is biased. Pass effect="varying".'
            )
        return warnings


def _supported_changes(method: Method, proposed: Proposed) -> list[Proposed]:
    """Undo the changes of which the data say nothing."""
    old, lost = proposed.rows.decisions.old, method.gains(proposed).unsupported > 0
    assert old is not None
    return [proposed._replace(new=np.where(lost[:, None], old, proposed.new))]


def _changes_elsewhere(proposed: Proposed) -> bool:
    rows, old = proposed.rows, proposed.rows.decisions.old
    return old is not None and bool(
        (proposed.new != old)[(rows.weights > 0) & ~rows.in_trial].any()
    )


def _unsupported_by_arm(proposed: Proposed) -> Floats:
    rows, old = proposed.rows, proposed.rows.decisions.old
    if old is None:
        old = np.where(
            rows.in_trial[:, None], 1.0, np.eye(proposed.new.shape[1])[rows.decisions.arm]
        )
    return np.asarray(rows.weights @ (proposed.new * (old == 0)))


def _number(value: float | None) -> pl.Expr:
    return pl.lit(value, pl.Float64).fill_nan(None)
