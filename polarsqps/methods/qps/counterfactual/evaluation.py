"""One outcome's value and gain, by the method that suits the log."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
from formulaic.parser.types import Term

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.errors import ArgumentError, EstimationError
from polarsqps.methods.qps.contrast_table import ContrastTable
from polarsqps.methods.qps.counterfactual import assumptions
from polarsqps.methods.qps.counterfactual.gain import (
    ConstantEffect,
    Proposed,
    Valuation,
    VaryingEffect,
)
from polarsqps.methods.qps.counterfactual.importance import importance
from polarsqps.methods.qps.protocol import Sample
from polarsqps.methods.qps.valuation.boundary import BoundaryEffects
from polarsqps.methods.qps.valuation.log import Log
from polarsqps.methods.qps.valuation.policies import ChanceColumns
from polarsqps.methods.qps.valuation.trial import OutcomeModel
from polarsqps.sources.passes import Passes
from polarsqps.sources.request import ScoredRows
from polarsqps.stats.covariance.inference import normal_inference, t_inference

# At a cutoff, the effect is a polynomial of this degree in the margin, or a cubic if it bends.
DEGREE = 2
NO_TRIAL_OR_CUTOFF = (
    "No row was randomised, and none lies near a cutoff, so the log says nothing of what another "
    "decision would do. Check that the formula names the algorithm that made the decisions."
)
NO_TRIAL_OF_ARMS = (
    "No row's arm was drawn at random, and a log of arms is valued from such rows alone. For the "
    "effects at the cutoffs between arms, use iv."
)


@dataclass(frozen=True)
class Evaluation:
    """The value and the gain for one outcome, at each delta."""

    log: Log
    term: Term
    new: ChanceColumns
    costs: Floats
    effect: str | None  # as it was given

    def tables(self) -> tuple[pl.DataFrame, pl.DataFrame]:
        """Return the outcome's rows of `tidy()` and of `glance()`."""
        rows = self.log.rows
        samples: Sequence[Sample | None] = [None]
        if isinstance(rows, ContrastTable):
            samples = rows.samples
        terms, facts = zip(*map(self._at, samples), strict=True)
        return pl.concat(terms), pl.concat(facts)

    @cached_property
    def _places(self) -> Indices:
        """The position of each of the new algorithm's arms among the log's."""
        if self.new.arms:
            return self.log.positions(self.new.arms, "The new algorithm can pick")
        if self.log.no_and_yes is None:
            raise ArgumentError(
                f"The log's arms are {checks.listed(self.log.arms)}, and the new model answers yes "
                "or no. Make it name an arm, and pass it as pq.Arms(model)."
            )
        return self.log.no_and_yes

    def _proposed(self, part: ScoredRows) -> Proposed:
        new = np.zeros((len(part), len(self.log.arms)))
        new[:, self._places] = np.nan_to_num(self.new.read(part))
        return Proposed(self.log.read(self.term, part), new)

    @cached_property
    def _passes(self) -> Passes[Proposed]:
        parts = Passes[ScoredRows](self.log.rows.kept)
        return parts.then(lambda part: [self._proposed(part)], thread_safe=False)

    @cached_property
    def _trial(self) -> OutcomeModel | None:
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
        is_simulated = sample.delta is not None or not rows.has_probabilities
        return self._trial is None and is_simulated

    def _constant(self, sample: Sample | None) -> Valuation:
        rows = self.log.rows
        assert isinstance(rows, ContrastTable)
        assert sample is not None
        fit = rows.fit(lambda part: self.log.read(self.term, part).piece.values, 1, sample)
        return Valuation(ConstantEffect(fit, self.costs, not rows.has_model), self._passes)

    def _boundary(self, sample: Sample | None) -> BoundaryEffects:
        """Fit the effects at the boundary, unless a trial speaks for every change that it could."""
        rows = self.log.rows
        if sample is None or not isinstance(rows, ContrastTable):
            return BoundaryEffects((), ())
        if self._trial and not (rows.has_model and any(self._passes.map(_changes_outside_trial))):
            return BoundaryEffects((), ())
        parts = sample.near.then(lambda part: [self.log.read(self.term, part).piece], False)
        return BoundaryEffects.fit(sample, parts, self.log.controls, DEGREE)

    def _at(self, sample: Sample | None) -> tuple[pl.DataFrame, pl.DataFrame]:
        rows, is_constant = self.log.rows, self._is_constant(sample)
        outcome = rows.spec.vocabulary.label(self.term)
        boundary, effective_rows = self._boundary(sample), None
        varying = Valuation(VaryingEffect(self._trial, boundary, self.costs), self._passes)
        if is_constant:
            valuation = self._constant(sample)
            rows.warnings.extend(
                assumptions.constant_warnings(valuation, varying, rows, self._proposed)
            )
        else:
            valuation = varying
            self._require_experiment(sample, boundary)
            rows.warnings.extend(boundary.warnings)
            rows.warnings.extend(assumptions.support_warnings(varying, self.log))
            rows.warnings.extend(assumptions.few_events_warnings(varying, outcome))
            if self._trial is not None:
                chosen = rows.spec.qps.name if rows.spec.qps.is_chosen else None
                effective_rows, warnings = importance(self._passes, chosen)
                rows.warnings.extend([*warnings, *assumptions.input_warnings(self.new, rows)])
        labels = pl.select(
            outcome=pl.lit(outcome),
            delta=pl.lit(sample and sample.delta, pl.Float64),
        )
        terms, facts = self._terms(valuation), self._facts(valuation, effective_rows)
        return labels[[0, 0]].hstack(terms), labels.hstack(facts)

    def _require_experiment(self, sample: Sample | None, boundary: BoundaryEffects) -> None:
        """Raise if nothing can be estimated, but let one of several fits go without."""
        if self._trial or boundary.regions or (sample and sample.delta):
            return
        if len(self.log.rows.spec.outcomes) > 1 and boundary.warnings:
            return
        if not any(self._passes.map(lambda proposed: proposed.rows.weights.any())):
            return
        otherwise = NO_TRIAL_OF_ARMS if sample is None else NO_TRIAL_OR_CUTOFF
        raise EstimationError(next(iter(boundary.warnings), otherwise))

    def _terms(self, valuation: Valuation) -> pl.DataFrame:
        rows, means = self.log.rows, valuation.means
        (covariance,), clusters = rows.covariances(
            lambda part: valuation.influence(self._proposed(part)), 1, 2
        )
        is_known = means.rows and (means.supported or not means.changed)
        gain = means.gain if is_known else np.nan
        estimates = np.array([means.current + gain, gain])
        variances = np.where(np.isnan(estimates), np.nan, np.diag(covariance))
        if isinstance(valuation.method, ConstantEffect):
            terms = normal_inference(estimates, variances, rows.settings.level)
        else:  # Satterthwaite's (1946) degrees of freedom allow for a variance that few rows decide
            most = max(min(clusters, default=np.inf) - 1, 1)
            terms = pl.concat(
                t_inference(estimates[[k]], variances[[k]], rows.settings.level, min(2 * one, most))
                for k, one in enumerate(valuation.deciding_rows)
            )
        return terms.select(pl.Series("term", ["value", "gain"]), pl.all())

    def _facts(self, valuation: Valuation, effective_rows: float | None) -> pl.DataFrame:
        means, method, total = valuation.means, valuation.method, self.log.rows.kept.totals.rows
        changed, effect, unsupported = means.changed or np.nan, None, None
        if isinstance(method, ConstantEffect):
            effect = method.fit.estimates[0]
        else:
            unsupported = means.unsupported / changed
            if means.supported and (places := self.log.no_and_yes) is not None:
                effect = (places[1] - places[0]) * means.effect / means.supported
        return pl.select(
            nobs=pl.lit(means.used, pl.Int64),
            n_total=pl.lit(total, pl.Int64),
            n_missing=pl.lit(total - means.rows, pl.Int64),
            current_value=float(means.current),
            effect=_number(effect),
            changed=float(means.changed),
            extrapolated=_number(means.extrapolated / changed),
            unsupported=_number(unsupported),
            effective_rows=_number(effective_rows),
            method=pl.lit("constant" if isinstance(method, ConstantEffect) else "varying"),
        )


def _changes_outside_trial(proposed: Proposed) -> bool:
    rows = proposed.rows
    return bool((proposed.new != rows.decisions.old)[(rows.weights > 0) & ~rows.in_trial].any())


def _number(value: float | None) -> pl.Expr:
    return pl.lit(value, pl.Float64).fill_nan(None)
