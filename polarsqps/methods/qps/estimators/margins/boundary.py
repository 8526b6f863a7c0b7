"""Each condition's own fit, and the fits pooled."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri

from polarsqps._utils.arrays import Floats
from polarsqps._utils.columns import floats
from polarsqps._utils.errors import EstimationError
from polarsqps.methods.qps.estimators.cutoffs.bandwidth import CutoffBoundary, CutoffFacts
from polarsqps.methods.qps.estimators.cutoffs.windows import CutoffWindow
from polarsqps.methods.qps.estimators.margins.margin import Margin
from polarsqps.methods.qps.estimators.recentred.boundary import Boundary, Choice, Fitter, Rung
from polarsqps.methods.qps.estimators.recentred.stacked import first_stages
from polarsqps.methods.qps.fit.regression import Regression
from polarsqps.sources.passes import Passes
from polarsqps.sources.request import ScoredRows
from polarsqps.sources.scorers import OWN_ANSWER
from polarsqps.stats.local.bandwidths.pretests import LEAST_VALUES

# With errors of unit variance, a local quadratic jump has this variance over the sum of its rows'
# triangular weights. It is twice the integral of the squared equivalent kernel.
JUMP_VARIANCE = 144 / 7


@dataclass(frozen=True)
class MarginBoundary(Boundary):
    margins: Mapping[Margin, CutoffFacts]
    near: Passes[ScoredRows]
    delta: float | None

    def choose(self, fitter: Fitter) -> Choice:
        """Choose each condition's window, and leave out any that has too few rows or values.

        A condition with enough values for a fit, but not for a check of it, is a last resort.
        """
        choices, problems = self._fit_each(fitter, LEAST_VALUES)
        if not choices:
            choices, problems = self._fit_each(fitter, LEAST_VALUES - 1)
        if not choices:
            raise next(iter(problems.values()))
        warnings = [text for choice in choices.values() for text in choice.warnings]
        warnings += [margin.left_out_warning(str(error)) for margin, error in problems.items()]
        conditions = []
        for margin, choice in choices.items():
            facts, (own,) = self.margins[margin], choice.conditions
            widest = facts.window(facts.top if self.delta is None else own.bandwidth, rows=0)
            precision = self.near.total(partial(_precision, widest, fitter.study.settings.weights))
            label, inputs, unit, *_ = margin.condition
            conditions.append(
                own._replace(
                    label=label,
                    inputs=inputs,
                    unit=unit,
                    members=margin.members,
                    precision=precision,
                )
            )
        heaviest = max(
            zip(conditions, choices.values(), strict=True), key=lambda pair: pair[0].precision
        )[1]
        if len(conditions) == 1:
            return Choice(heaviest.window, heaviest.fit, heaviest.ladder, warnings, conditions)
        pooled = fitter.stacked([(one.fit, one.precision) for one in conditions])
        own_stages, stages = np.array([first_stages(one.fit) for one in conditions]).T
        weights = np.array([one.precision for one in conditions]) * stages / np.abs(own_stages)
        weights /= weights.sum()
        conditions = [one._replace(weight=w) for one, w in zip(conditions, weights, strict=True)]
        ladder = _pooled_ladder(heaviest, list(choices.values()), weights, pooled)
        return Choice(heaviest.window, pooled, ladder, warnings, conditions)

    def _fit_each(
        self, fitter: Fitter, least_values: int
    ) -> tuple[dict[Margin, Choice], dict[Margin, EstimationError]]:
        choices, problems = {}, {}
        for margin, facts in self.margins.items():
            boundary = CutoffBoundary(facts, self.near, self.delta, least_values)
            try:
                choices[margin] = boundary.choose(fitter)
            except EstimationError as error:
                problems[margin] = error
        return choices, problems

    def with_trial(self, fitter: Fitter, choice: Choice, trial: Regression) -> Regression:
        precision = self.near.total(partial(_trial_precision, fitter.study.settings.weights))
        conditions = [(one.fit, one.precision) for one in choice.conditions]
        return fitter.stacked([*conditions, (trial, precision)])

    def manipulation(self, cluster: Sequence[str]) -> float | None:
        """Test each margin, and allow for their number in the most extreme statistic (Šidák).

        A lattice that is too coarse to enter the estimate is not tested.
        """
        tests = [
            CutoffBoundary(facts, self.near, self.delta, LEAST_VALUES)
            for facts in self.margins.values()
        ]
        tests = [one for one in tests if not (one.facts.step and one.too_few_values())] or tests
        statistics = [found for test in tests if (found := test.manipulation(cluster)) is not None]
        if len(statistics) < 2:
            return next(iter(statistics), None)
        extreme = max(statistics, key=abs)
        with np.errstate(divide="ignore"):
            p_value = -np.expm1(len(statistics) * np.log1p(-2 * ndtr(-abs(extreme))))
        return math.copysign(-ndtri(max(p_value, 1e-300) / 2), extreme)


def _pooled_ladder(
    heaviest: Choice, choices: Sequence[Choice], weights: Floats, pooled: Regression
) -> list[Rung]:
    """Widen or narrow all the windows by one factor, as far as each condition's ladder goes.

    The rungs are named for the heaviest condition's delta. Their variances keep the pooled fit's
    allowance for the rows that two conditions share.
    """
    if not all(choice.ladder for choice in choices):
        return []

    def pooled_at(factor: float) -> tuple[float, float]:
        rungs = [_nearest(choice.ladder, factor * choice.window.delta) for choice in choices]
        _, estimates, variances = np.array(rungs).T
        return weights @ estimates, weights**2 @ variances

    at, (_, chosen), ladder = pooled.first_treatment, pooled_at(1.0), []
    allowance = pooled.estimates.covariance[at, at] / chosen if chosen else 1.0
    for rung in heaviest.ladder:
        estimate, variance = pooled_at(rung.delta / heaviest.window.delta)
        ladder.append(Rung(rung.delta, estimate, allowance * variance))
    return ladder


def _nearest(ladder: Sequence[Rung], delta: float) -> Rung:
    return min(ladder, key=lambda rung: abs(math.log(rung.delta / delta)))


def _precision(window: CutoffWindow, weights: str | None, part: ScoredRows) -> float:
    """Sum what each row would add to the precision of a sharp fit, if all errors were alike."""
    shares = window.weights(part.scores) * np.abs(window.jumps(part.scores)) / JUMP_VARIANCE
    return float(np.nansum(shares if weights is None else shares * floats(part.columns[weights])))


def _trial_precision(weights: str | None, part: ScoredRows) -> float:
    shares = part.scores[OWN_ANSWER] * (1 - part.scores[OWN_ANSWER])
    return float(np.nansum(shares if weights is None else shares * floats(part.columns[weights])))
