"""The second pass of two-stage least squares: covariances, and the tests of the instruments."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from scipy.linalg import solve_triangular

from polarsqps._utils.arrays import Floats
from polarsqps.stats.covariance import definiteness
from polarsqps.stats.covariance.inference import t_inference
from polarsqps.stats.covariance.sandwich import COVARIANCES, FittedRows, MomentConditions, sandwich
from polarsqps.stats.covariance.small_sample import Correction, SmallSample
from polarsqps.stats.covariance.wald import LEAST_EIGENVALUE, ChiSquaredTest
from polarsqps.stats.regression.anderson_rubin import ReducedForm
from polarsqps.stats.regression.design import Design
from polarsqps.stats.regression.least_squares import EachDesign, Equation, TwoStageFit
from polarsqps.stats.regression.wild_bootstrap import ClusterScores, ScoreKeeper


@dataclass(frozen=True)
class Estimates:
    """A regression's coefficients and their covariance, with its first stages if it has any.

    A statistic is None where it does not apply, and NaN where its covariance cannot be inverted.
    """

    terms: tuple[str, ...]
    values: Floats  # (terms,)
    covariance: Floats  # (terms, terms); NaN for a term whose error the clusters cannot measure
    clusters: tuple[int, ...] = ()  # how many there are, for each way of clustering
    correction: Correction = Correction()  # noqa: RUF009 (it is immutable)
    negative: tuple[str, ...] = ()  # the terms whose variance was below zero, until its repair
    first_stages: tuple[Estimates, ...] = ()
    first_stage_f: float | None = None  # the least of the first stages' F statistics
    conditional_f: float | None = None  # a first stage's own, or else the least of them
    hansen: ChiSquaredTest | None = None  # with more instruments than treatments
    reduced_form: ReducedForm | None = None  # if there is exactly one treatment
    cluster_scores: ClusterScores | None = None  # for the bootstrap, if the clusters are few

    @property
    def repaired(self) -> bool:
        """Whether the covariance's negative eigenvalues were set to zero."""
        return bool(self.negative)

    def inference(self, level: float) -> pl.DataFrame:
        """The numeric columns of `tidy()`."""
        return t_inference(self.values, np.diag(self.covariance), level, self.correction.df)


def estimate(
    fit: TwoStageFit,
    each: EachDesign,
    cov: str,
    *,
    ways: int,
    spill_rows: int = 0,
    small_sample: SmallSample | None = None,
) -> Estimates:
    """Add the covariances to a fit. `ways` and `spill_rows` are as in `FittedRows`."""
    pairs, keeper = fit.pairs, ScoreKeeper(fit, each, ways)
    rows = FittedRows(
        lambda work: keeper.each(partial(_on_conditions, fit, work)),
        pairs=pairs,
        instruments=len(fit.instruments),
        equations=len(fit.residuals),
        ways=ways,
        residual_covariance=fit.residual_covariance,
        spill_rows=spill_rows,
    )
    matrices, clusters = COVARIANCES[cov](rows)
    meats = _Meats(fit, dict(zip(pairs, matrices, strict=True)), clusters, small_sample)
    main = meats.estimates(fit.main)
    if not fit.first_stages:
        return main
    stages = [meats.estimates(stage) for stage in fit.first_stages]
    count = fit.tested.shape[1]
    own = [meats.wald(*pair) / count for pair in zip(fit.first_stages, stages, strict=True)]
    # Sanderson and Windmeijer (2016): the other treatments use up one instrument each.
    conditional = [meats.wald(one) / (count - len(stages) + 1) for one in fit.conditional] or own
    return replace(
        main,
        first_stages=tuple(
            replace(stage, conditional_f=f) for stage, f in zip(stages, conditional, strict=True)
        ),
        first_stage_f=float(np.min(own)),
        conditional_f=float(np.min(conditional)),
        hansen=meats.hansen(),
        reduced_form=meats.reduced_form(),
        cluster_scores=keeper.scores(),
    )


def _on_conditions(
    fit: TwoStageFit,
    work: Callable[[MomentConditions], Any],
    design: Design,
    clusters: Sequence[pl.Series],
) -> Any:
    return work(fit.conditions(design, clusters))


@dataclass(frozen=True)
class _Meats:
    """The covariances of the sums of instrument × residual, for each pair of equations."""

    fit: TwoStageFit
    matrices: dict[tuple[int, int], Floats]
    clusters: tuple[int, ...]
    small_sample: SmallSample | None

    def _correction(self, equation: Equation) -> Correction:
        if self.small_sample is None:
            return Correction()
        return self.small_sample.correction(len(equation.terms), self.clusters)

    def _meat(self, first: Equation, second: Equation | None = None) -> Floats:
        pair = self.fit.row_of(first), self.fit.row_of(second or first)
        return self.matrices[pair] * self._correction(first).factor

    def _too_few_clusters(self, restrictions: int) -> bool:
        """The clusters' scores add up to zero, so G of them can test only G - 1 restrictions.

        A correction for leverage keeps their covariance from being exactly singular, and no more.
        """
        return restrictions >= min(self.clusters, default=math.inf)

    def estimates(self, equation: Equation) -> Estimates:
        """A two-way covariance is repaired only if a term has no standard error without that."""
        terms, covariance = equation.terms, sandwich(equation.bread, self._meat(equation))
        negative: tuple[str, ...] = ()
        if self.clusters and not equation.exact:
            rounding = LEAST_EIGENVALUE * equation.plain_errors**2
            negative = tuple(terms[k] for k in np.flatnonzero(np.diag(covariance) < -rounding))
            if negative:
                covariance = definiteness.without_negative_eigenvalues(covariance)
            unmeasured = np.diag(covariance) <= rounding
            covariance[unmeasured, :] = covariance[:, unmeasured] = np.nan
        correction = self._correction(equation)
        return Estimates(
            terms, equation.coefficients, covariance, self.clusters, correction, negative
        )

    def wald(self, equation: Equation, reported: Estimates | None = None) -> float:
        """The statistic of the test that the instruments' coefficients are all zero.

        A repair lifts a negative variance only to about zero, which would pass for strength. So the
        repaired covariance is used only if the instruments' own part of it needed none.
        """
        if equation.exact:  # as in a sharp design, where the instrument is the treatment
            return math.inf
        if self._too_few_clusters(self.fit.tested.shape[1]):
            return math.nan
        excluded = self.fit.excluded
        basis, triangle = np.linalg.qr(equation.bread[excluded].T)
        unit = triangle.T * equation.deviation
        to_standard = solve_triangular(unit, np.eye(len(unit)), lower=True)
        values = to_standard @ equation.coefficients[excluded]
        covariance = sandwich(basis.T, self._meat(equation)) / equation.deviation**2
        statistic = definiteness.wald_if_defined(values, covariance)
        if reported is None or not reported.repaired or math.isnan(statistic):
            return statistic
        repaired = np.nan_to_num(reported.covariance[excluded, excluded])
        return definiteness.wald_if_defined(values, sandwich(to_standard, repaired))

    def hansen(self) -> ChiSquaredTest | None:
        """Hansen's (1982) J at the two-step GMM estimate, which is Sargan's if `cov` is unadjusted.

        The least value of g' S⁻¹ g is the Wald statistic of those combinations of the moments g
        that no coefficient moves, so the second step need not be taken.
        """
        fit, main = self.fit, self.fit.main
        if main.exact or not (df := fit.surplus.shape[1]):
            return None
        if self._too_few_clusters(df):
            return ChiSquaredTest(math.nan, df)
        covariance = sandwich(fit.surplus.T, self.matrices[0, 0]) / main.deviation**2
        values = fit.surplus_moments / main.deviation
        return ChiSquaredTest(definiteness.wald_if_defined(values, covariance), df)

    def reduced_form(self) -> ReducedForm | None:
        fit = self.fit
        if (reduced := fit.reduced_form) is None:
            return None
        excluded, (stage,) = fit.excluded, fit.first_stages
        bread, meat = reduced.bread[excluded], self._meat(reduced)
        form = ReducedForm(
            estimate=fit.main.coefficients[-1],
            residual=reduced.coefficients[excluded],
            residual_covariance=sandwich(bread, meat),
            stage=stage.coefficients[excluded],
            stage_covariance=sandwich(bread, self._meat(stage)),
            mixed=2 * sandwich(bread, self._meat(reduced, stage)),
            df=self._correction(reduced).df,
        )
        if reduced.exact:
            return replace(form, exact=True)
        standardised = sandwich(fit.tested.T, meat) / reduced.deviation**2
        if self._too_few_clusters(len(bread)) or not definiteness.is_positive_definite(
            standardised
        ):
            return replace(form, invertible=False)
        if len(self.clusters) < 2 or stage.exact:
            return form
        return form.repaired(reduced.plain_errors[excluded], stage.plain_errors[excluded])
