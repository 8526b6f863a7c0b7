"""Two-stage least squares in two passes over rows that may come in parts.

The first pass gives `Moments`, from which `solve` finds the coefficients. The second gives each
row's residuals, from which a function in `covariance` finds their errors.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import EstimationError
from polarsqps.stats.anderson_rubin import ReducedForm
from polarsqps.stats.covariance import COVARIANCES, FittedRows, Meat, MomentConditions, sandwich
from polarsqps.stats.design import Block, Design
from polarsqps.stats.moments import Moments
from polarsqps.stats.orthonormal import orthonormal
from polarsqps.stats.wald import wald_statistic

# The least correlation between treatments and instruments that is more than rounding.
IRRELEVANT = 1e-7
# A row's leverage counts as no more than this, since at 1 its residual is zero over zero.
MOST_LEVERAGE = 0.9


@dataclass(frozen=True)
class Estimates:
    """A regression's coefficients and their covariance, with its first stages if it has any."""

    terms: tuple[str, ...]
    values: Floats  # (terms,)
    covariance: Floats  # (terms, terms)
    clusters: tuple[int, ...] = ()  # how many there are, for each way of clustering
    first_stages: tuple[Estimates, ...] = ()
    first_stage_f: float | None = None  # the least of the first stages' F statistics
    reduced_form: ReducedForm | None = None  # if there is exactly one treatment


@dataclass(frozen=True)
class Equation:
    """One regression among the columns of `Design.stacked`."""

    terms: tuple[str, ...]
    coefficients: Floats  # (terms,)
    residual: Floats  # (columns,): the combination of columns that is the residual
    bread: Floats  # (terms, instruments)

    def estimates(self, meat: Floats, clusters: tuple[int, ...]) -> Estimates:
        return Estimates(self.terms, self.coefficients, sandwich(self.bread, meat), clusters)


@dataclass(frozen=True)
class TwoStageFit:
    """The main equation and each first stage, before their covariances are known."""

    origin: Floats  # (columns,), which is taken from each column before any other step
    instruments: Floats  # (instruments, columns): gives orthonormal instruments and controls
    main: Equation
    first_stages: list[Equation]
    reduced_form: Equation | None  # with one treatment: the main residual on the instruments
    excluded: slice  # where the instruments lie among a first stage's terms
    residuals: Floats  # (equations, columns)
    residual_covariance: Floats  # (equations, equations)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """Each equation with itself, and then the reduced form with itself and the first stage."""
        pairs = [(k, k) for k in range(1 + len(self.first_stages))]
        if self.reduced_form is not None:
            # With one instrument the reduced form explains nothing, and shares the main residual.
            reduced = 2 if len(self.residuals) == 3 else 0
            pairs += [(reduced, reduced), (reduced, 1)]
        return pairs

    def conditions(self, design: Design, clusters: Sequence[pl.Series]) -> MomentConditions:
        """The instruments and residuals of some of the rows."""
        columns = self._shifted(design)
        instruments, residuals = self.instruments @ columns, self.residuals @ columns
        if design.weights is not None:
            residuals *= design.weights
        if design.leverage is not None:
            own = np.einsum("ij,ij->j", instruments, instruments)
            leverage = design.leverage + (own if design.weights is None else own * design.weights)
            residuals /= 1 - np.minimum(leverage, MOST_LEVERAGE)
        return MomentConditions(instruments, residuals, clusters)

    def main_residuals(self, design: Design) -> Floats:
        """(rows,): the main equation's residuals in some of the rows, unweighted."""
        return self.main.residual @ self._shifted(design)

    def _shifted(self, design: Design) -> Floats:
        columns = design.stacked()
        columns -= self.origin[:, None]
        return columns

    def estimates(
        self,
        cov: str,
        each: Callable[[Callable[[MomentConditions], Any]], Iterable[Any]],
        *,
        ways: int,
        spill_rows: int,
    ) -> Estimates:
        """Add the covariances. The arguments after `cov` are as in `FittedRows`."""
        rows = FittedRows(
            each,
            pairs=self.pairs,
            instruments=len(self.instruments),
            equations=len(self.residuals),
            ways=ways,
            residual_covariance=self.residual_covariance,
            spill_rows=spill_rows,
        )
        meat = COVARIANCES[cov](rows)
        main, *stages = (
            equation.estimates(matrix, meat.clusters)
            for equation, matrix in zip(
                [self.main, *self.first_stages], meat.matrices, strict=False
            )
        )
        return replace(
            main,
            first_stages=tuple(stages),
            first_stage_f=min(map(self._f_statistic, stages), default=None),
            reduced_form=self._reduced_form(stages, meat),
        )

    def _f_statistic(self, stage: Estimates) -> float:
        values = stage.values[self.excluded]
        return wald_statistic(values, stage.covariance[self.excluded, self.excluded]) / len(values)

    def _reduced_form(self, stages: list[Estimates], meat: Meat) -> ReducedForm | None:
        if self.reduced_form is None:
            return None
        excluded, (stage,) = self.excluded, stages
        bread = self.reduced_form.bread[excluded]
        return ReducedForm(
            estimate=self.main.coefficients[-1],
            residual=self.reduced_form.coefficients[excluded],
            residual_covariance=sandwich(bread, meat.matrices[-2]),
            stage=stage.values[excluded],
            stage_covariance=stage.covariance[excluded, excluded],
            mixed=2 * sandwich(bread, meat.matrices[-1]),
        )


@dataclass(frozen=True)
class _Span:
    """An orthonormal basis for some of the columns."""

    terms: tuple[str, ...]
    vectors: Floats  # (compressed rows, terms)
    from_columns: Floats  # (columns, terms): gives the basis from the shifted columns
    to_terms: Floats  # (terms, terms): turns its coefficients into those of the terms as written


class _CompressedRows:
    """A few rows that have the same cross-products as all the weighted rows."""

    def __init__(self, moments: Moments, intercept: bool) -> None:
        self.names = [name for block in moments.outline.blocks.values() for name in block.names]
        self.origin = np.zeros_like(moments.origin)
        if intercept:  # it takes up any shift of the other columns
            self.origin[:] = moments.origin
            self.origin[moments.outline.positions()["exogenous"][0]] = 0
        self.values = moments.about(self.origin)[:, 1:]
        self._sizes = np.linalg.norm(moments.about(np.zeros_like(self.origin))[:, 1:], axis=0)

    def span(self, positions: list[int]) -> _Span:
        block = Block(tuple(self.names[k] for k in positions), self.values[:, positions])
        found = orthonormal(block, weights=None, intercept=False, sizes=self._sizes[positions])
        transform = found.transform / np.sqrt(len(self.values))
        from_columns = np.zeros((len(self.origin), len(positions)))
        from_columns[positions] = transform
        to_terms = transform.copy()
        to_terms[0] -= self.origin[positions] @ transform
        return _Span(block.names, self.values @ from_columns, from_columns, to_terms)

    def regress(self, target: Floats, regressors: _Span, instruments: _Span) -> Equation:
        """2SLS of a combination of the shifted columns. It is OLS if the two spans are one."""
        inverse: Any = np.eye(len(instruments.terms))
        if regressors is not instruments:
            inverse = np.linalg.pinv(instruments.vectors.T @ regressors.vectors)
        in_basis = inverse @ (instruments.vectors.T @ (self.values @ target))
        return Equation(
            terms=regressors.terms,
            coefficients=regressors.to_terms @ in_basis,
            residual=target - regressors.from_columns @ in_basis,
            bread=regressors.to_terms @ inverse,
        )

    def regress_column(self, position: int, regressors: _Span, instruments: _Span) -> Equation:
        equation = self.regress(np.eye(len(self.origin))[position], regressors, instruments)
        equation.coefficients[0] += self.origin[position]
        return equation


def solve(moments: Moments, outline: Design) -> TwoStageFit:
    """The coefficients of 2SLS and of its first stages.

    Args:
        outline: That of the moments, perhaps with its intercept dropped.
    """
    at = moments.outline.positions()
    exogenous = at["exogenous"][len(at["exogenous"]) - len(outline.exogenous.names) :]
    rows = _CompressedRows(moments, outline.intercept)
    regressors = rows.span(exogenous + at["qps"] + at["endogenous"])
    instruments = rows.span(exogenous + at["instruments"] + at["qps"])
    require_relevance(outline, instruments.vectors.T @ regressors.vectors)

    main = rows.regress_column(at["outcome"][0], regressors, instruments)
    # A first stage is in the units of the instruments as written, which any recentred versions
    # of them instrument in turn.
    written = rows.span(exogenous + at["written"] + at["qps"]) if "written" in at else instruments
    stages = [rows.regress_column(k, written, instruments) for k in at["endogenous"]]
    equations, reduced_form = [main, *stages], None
    if len(stages) == 1:
        reduced_form = rows.regress(main.residual, written, instruments)
        if len(at["instruments"]) > 1:
            equations.append(reduced_form)
    residuals = np.array([equation.residual for equation in equations])
    errors = rows.values @ residuals.T
    return TwoStageFit(
        origin=rows.origin,
        instruments=instruments.from_columns.T,
        main=main,
        first_stages=stages,
        reduced_form=reduced_form,
        excluded=slice(len(exogenous), len(exogenous) + len(at["instruments"])),
        residuals=residuals,
        residual_covariance=errors.T @ errors / outline.rows,
    )


def fit_at_once(design: Design, cov: str) -> Estimates:
    """Both passes, for rows that are all in memory."""
    moments = Moments.of(design)
    fit = solve(moments, moments.outline)
    clusters = [] if design.clusters is None else [pl.Series(codes) for codes in design.clusters.T]
    return fit.estimates(
        cov, lambda work: [work(fit.conditions(design, clusters))], ways=len(clusters), spill_rows=0
    )


def require_relevance(design: Design, correlations: Floats) -> None:
    """Refuse a first stage of zero.

    Args:
        correlations: Between orthonormal bases of the instruments and of the regressors.
    """
    if np.linalg.svd(correlations, compute_uv=False).min() < IRRELEVANT:
        raise EstimationError(
            f"The instruments ({checks.listed(design.instruments.names)}) do not move the "
            f"treatments ({checks.listed(design.endogenous.names)}) among the kept rows: the first "
            "stage is zero. Check both columns, or drop a treatment that no instrument moves."
        )
