"""Two-stage least squares in two passes over rows that may come in parts.

The first pass gives `Moments`, from which `solve` finds the coefficients. The second gives each
row's residuals, from which `estimates` finds their errors.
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
from polarsqps.stats.covariance.sandwich import MomentConditions, by_unit
from polarsqps.stats.regression.design import Block, Design
from polarsqps.stats.regression.moments import Moments
from polarsqps.stats.regression.orthonormal import orthonormal

# The least correlation between treatments and instruments that is more than rounding.
IRRELEVANT = 1e-7
# A row's leverage counts as no more than this, since at 1 its residual is zero over zero.
MOST_LEVERAGE = 0.9
# A residual with less than this share of its outcome's spread is rounding: the fit is exact.
EXACT = 1e-11

# Applies a function to each part's design and its labels for each way of clustering, in order. The
# function may be sent to other machines.
EachDesign = Callable[[Callable[[Design, Sequence[pl.Series]], Any]], Iterable[Any]]


@dataclass(frozen=True, eq=False)
class Equation:
    """One regression among the columns of `Design.stacked`."""

    terms: tuple[str, ...]
    coefficients: Floats  # (terms,)
    residual: Floats  # (columns,): the combination of columns that is the residual
    bread: Floats  # (terms, instruments)
    deviation: float  # the root mean square of the weighted residuals
    exact: bool

    @property
    def plain_errors(self) -> Floats:
        """(terms,): the unadjusted standard errors."""
        return np.asarray(self.deviation * np.linalg.norm(self.bread, axis=1))


@dataclass(frozen=True)
class TwoStageFit:
    """The main equation and those that test it, before their covariances are known."""

    origin: Floats  # (columns,), which is taken from each column before any other step
    instruments: Floats  # (instruments, columns): gives orthonormal instruments and controls
    main: Equation
    first_stages: list[Equation]
    # With several treatments: what the others leave of each, on the instruments.
    conditional: list[Equation]
    reduced_form: Equation | None  # with one treatment: the main residual on the instruments
    equations: list[Equation]  # those whose residuals differ, in the order of `residuals`
    residual_covariance: Floats  # (equations, equations)
    excluded: slice  # where the instruments lie among a first stage's terms
    # Orthonormal combinations of `instruments`, one in each column: those that are uncorrelated
    # with the controls, and those that are uncorrelated with the treatments too.
    tested: Floats
    surplus: Floats
    surplus_moments: Floats  # the sums of `surplus` times the main residual
    # With one treatment, (2 + instruments, columns): gives the main residual, the treatment and
    # the `tested` instruments, each less the controls' part in it.
    under_the_null: Floats | None

    @property
    def residuals(self) -> Floats:
        """(equations, columns)"""
        return np.array([equation.residual for equation in self.equations])

    def row_of(self, equation: Equation) -> int:
        """Find an equation's residual. With one instrument, the reduced form's is the main one."""
        return self.equations.index(equation) if equation in self.equations else 0

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """Each equation with itself, and then the reduced form with the first stage."""
        pairs = [(k, k) for k in range(len(self.equations))]
        if self.reduced_form is not None:
            pairs.append((self.row_of(self.reduced_form), 1))
        return pairs

    def conditions(self, design: Design, clusters: Sequence[pl.Series]) -> MomentConditions:
        """The instruments and residuals of some of the rows."""
        columns = self.shifted(design)
        instruments, residuals = self.instruments @ columns, self.residuals @ columns
        if design.weights is not None:
            residuals *= design.weights
        if design.leverage is not None:
            own = np.einsum("ij,ij->j", instruments, instruments)
            leverage = design.leverage + (own if design.weights is None else own * design.weights)
            leverage = leverage if design.copies is None else leverage * design.copies
            residuals /= 1 - np.minimum(leverage, MOST_LEVERAGE)
        return MomentConditions(instruments, residuals, clusters, design.units)

    def influence(self, design: Design) -> Floats:
        """(terms, rows): each of these rows' shares of the main equation's errors."""
        conditions = self.conditions(design, ())
        shares = (self.main.bread @ conditions.instruments) * conditions.residuals[0]
        return by_unit(shares, design.units)

    def loadings(self, design: Design) -> Floats:
        """(terms, rows): the factor by which each row's outcome enters each coefficient."""
        loadings = self.main.bread @ self.instruments @ self.shifted(design)
        return by_unit(
            loadings if design.weights is None else loadings * design.weights, design.units
        )

    def main_residuals(self, design: Design) -> Floats:
        """(rows,): the main equation's residuals in some of the rows, unweighted."""
        return self.main.residual @ self.shifted(design)

    def shifted(self, design: Design) -> Floats:
        """(columns, rows): the design's columns, each less its origin."""
        columns = design.stacked()
        columns -= self.origin[:, None]
        return columns


@dataclass(frozen=True)
class _Span:
    """An orthonormal basis for some of the columns."""

    terms: tuple[str, ...]
    vectors: Floats  # (compressed rows, terms)
    from_columns: Floats  # (columns, terms): gives the basis from the shifted columns
    to_terms: Floats  # (terms, terms): turns its coefficients into those of the terms as written


class _CompressedRows:
    """A few rows that have the same cross-products as all the weighted rows."""

    def __init__(self, moments: Moments) -> None:
        self.names = [name for block in moments.outline.blocks.values() for name in block.names]
        self.origin = moments.centre()
        self.values = moments.about(self.origin)[:, 1:]
        self.count = moments.outline.rows
        self._sizes = moments.lengths(np.zeros_like(self.origin))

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
        in_basis = inverse @ self.moments_of(target, instruments)
        residual = target - regressors.from_columns @ in_basis
        length = np.linalg.norm(self.values @ residual)
        return Equation(
            terms=regressors.terms,
            coefficients=regressors.to_terms @ in_basis,
            residual=residual,
            bread=regressors.to_terms @ inverse,
            deviation=float(length / np.sqrt(self.count)),
            exact=bool(length <= EXACT * np.linalg.norm(self.values @ target)),
        )

    def regress_column(self, position: int, regressors: _Span, instruments: _Span) -> Equation:
        equation = self.regress(self.column(position), regressors, instruments)
        equation.coefficients[0] += self.origin[position]
        return equation

    def regress_residual(self, first: Equation, regressors: _Span, instruments: _Span) -> Equation:
        equation = self.regress(first.residual, regressors, instruments)
        return replace(equation, exact=equation.exact or first.exact)

    def column(self, position: int) -> Floats:
        """The combination that is one column."""
        return np.eye(1, len(self.origin), position)[0]

    def moments_of(self, target: Floats, instruments: _Span) -> Floats:
        """The sums of each orthonormal instrument times a combination of the columns."""
        return instruments.vectors.T @ (self.values @ target)


def solve(moments: Moments) -> TwoStageFit:
    """The coefficients of 2SLS, of its first stages and of the regressions that test them."""
    at, rows = moments.outline.positions(), _CompressedRows(moments)
    exogenous, treatments = at["exogenous"], at["endogenous"]
    controls = exogenous + at["qps"]
    regressors = rows.span(controls + treatments)
    instruments = rows.span(exogenous + at["instruments"] + at["qps"])
    correlations = instruments.vectors.T @ regressors.vectors
    _require_relevance(moments.outline, correlations)

    main = rows.regress_column(at["outcome"][0], regressors, instruments)
    # A first stage is in the units of the instruments as written, which any recentred versions
    # of them instrument in turn.
    written = rows.span(exogenous + at["written"] + at["qps"]) if "written" in at else instruments
    stages = [rows.regress_column(k, written, instruments) for k in treatments]
    # The regressors' basis begins with one for the controls, and so does this for the instruments.
    rotation = np.linalg.qr(correlations, mode="complete").Q
    tested, surplus = rotation[:, len(controls) :], rotation[:, len(regressors.terms) :]

    conditional, reduced_form, under_the_null = [], None, None
    equations = [main, *stages]
    if len(treatments) == 1:
        reduced_form = rows.regress_residual(main, written, instruments)
        if len(at["instruments"]) > 1:
            equations.append(reduced_form)
        treatment = rows.column(treatments[0])
        on_controls = rows.moments_of(treatment, regressors)[:-1]
        treatment -= regressors.from_columns[:, :-1] @ on_controls
        under_the_null = np.vstack(
            [main.residual, treatment, (instruments.from_columns @ tested).T]
        )
    else:
        for k in treatments:
            others = rows.span(controls + [other for other in treatments if other != k])
            given_others = rows.regress_column(k, others, instruments)
            conditional.append(rows.regress_residual(given_others, written, instruments))
        equations += conditional
    errors = rows.values @ np.array([equation.residual for equation in equations]).T
    return TwoStageFit(
        origin=rows.origin,
        instruments=instruments.from_columns.T,
        main=main,
        first_stages=stages,
        conditional=conditional,
        reduced_form=reduced_form,
        equations=equations,
        residual_covariance=errors.T @ errors / rows.count,
        excluded=slice(len(exogenous), len(exogenous) + len(at["instruments"])),
        tested=tested,
        surplus=surplus,
        surplus_moments=surplus.T @ rows.moments_of(main.residual, instruments),
        under_the_null=under_the_null,
    )


def all_at_once(design: Design) -> EachDesign:
    """Pass over a design whose rows are all in memory."""
    clusters = [] if design.clusters is None else [pl.Series(codes) for codes in design.clusters.T]
    return lambda work: [work(design, clusters)]


def _require_relevance(design: Design, correlations: Floats) -> None:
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
