"""Indices that sum up what a sparse, linear model of the covariates would miss.

The Lasso drops effects that are small one by one, as those of fifty sites are, though together they
confound. It also fits only lines. So the outcome, selection and the dose are each regressed on all
the covariates and on any curves that the data show, pooling the doses. Where that explains more
than the Lasso's choice does, its ridge prediction joins the covariates. The Lasso then needs one
coefficient for it, which even the rows near a single dose can estimate.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from polarsqps._utils.arrays import Flags, Floats, Indices
from polarsqps.methods.lee_bounds.bounds.dose_sample import DoseSample
from polarsqps.methods.lee_bounds.covariates import lasso
from polarsqps.methods.lee_bounds.covariates.nonlinear_terms import (
    FALSE_ALARMS,
    is_two_valued,
    nonlinear_terms,
    spline,
)
from polarsqps.methods.lee_bounds.inputs.dose_grid import MOST_LEVELS

# With more covariates than this, or than half the outcomes, the Lasso stands alone.
MOST_COVARIATES = 1_000
RIDGE_PENALTIES = np.geomspace(1e-2, 1e4, 25)


@dataclass(frozen=True)
class _Target:
    """Something that the covariates may predict, given some functions of the dose."""

    name: str
    values: Floats  # (rows,)
    seen: Flags  # (rows,)
    given: Floats  # (rows, columns), with a constant
    penalty: float  # the Lasso's level, at which it chooses what the nuisance's own fits would

    def regress(self, terms: Floats) -> tuple[Floats, int]:
        """The residuals on `given` and these terms, zero where it is not seen, and their rank."""
        design = np.hstack([self.given, terms]) * self.seen[:, None]
        values = (self.values - self.values[self.seen].mean()) * self.seen
        slopes, _, rank, _ = np.linalg.lstsq(design.T @ design, values @ design, rcond=1e-11)
        return values - design @ slopes, int(rank)


@dataclass(frozen=True)
class _Ridge:
    """A target's regression on the terms, as cross-products from which a fold can be taken."""

    target: _Target
    weights: Floats  # (rows,), zero where the target is not seen
    products: Floats  # of the given columns, the terms and the target, over all rows
    penalties: Floats  # (given columns + terms,)

    def slopes(self, terms: Floats, left_out: Indices) -> Floats:
        products = self.products - _cross_products(self.target, terms, self.weights, left_out)
        found = np.linalg.solve(products[:-1, :-1] + np.diag(self.penalties), products[:-1, -1])
        return np.asarray(found[self.target.given.shape[1] :], dtype=np.float64)


@dataclass(frozen=True)
class CovariateIndices:
    """The covariates, and a regression for each target that needs an index."""

    x: Floats  # (rows, covariates), standardised
    terms: Floats  # (rows, terms): the covariates and then their curves, on the ridge's scale
    ridges: tuple[_Ridge, ...] = ()

    @classmethod
    def learn(
        cls, sample: DoseSample, x: Floats, dose_penalty: float, local_penalty: float
    ) -> CovariateIndices:
        """Find which targets need an index. The penalties are the Lasso's, on the whole sample."""
        if x.shape[1] > min(MOST_COVARIATES, sample.selected.sum() / 2):
            return cls(x, x)
        targets = _targets(sample, dose_penalty, local_penalty)
        curves = nonlinear_terms(x, np.array([target.regress(x)[0] for target in targets]))
        terms, ridges = _on_ridge_scale(np.hstack([x, curves])), []
        for target in targets:
            chosen = _lasso_choice(target, x)
            if _explains_more(target, terms, than=x[:, chosen]):
                weights = sample.weighted(target.seen.astype(np.float64))
                ridges.append(_ridge(target, terms, chosen, weights))
        return cls(x, terms, tuple(ridges))

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(ridge.target.name for ridge in self.ridges))

    def features(self, left_out: Indices) -> Floats:
        """(rows, covariates + indices), with the indices fitted on all rows but these."""
        if not self.ridges:
            return self.x
        slopes = [ridge.slopes(self.terms, left_out) for ridge in self.ridges]
        indices = self.terms @ np.transpose(slopes)
        return np.hstack([self.x, indices / np.maximum(indices.std(axis=0), 1e-300)])


def _targets(sample: DoseSample, dose_penalty: float, local_penalty: float) -> list[_Target]:
    """The dose, and the outcome and selection given the dose. Constants are left out."""
    every, constant = np.ones(len(sample.y), dtype=bool), np.ones((len(sample.y), 1))
    levels = np.unique(sample.dose)
    if sample.discrete and len(levels) <= MOST_LEVELS:
        basis = 1.0 * (sample.dose[:, None] == levels[1:])
        doses = [1.0 * (sample.dose == dose) for dose in sample.grid[int(len(levels) == 2) :]]
    else:
        basis = spline(sample.dose)
        doses = [basis[:, 0]]
    given = np.hstack([constant, basis])
    y = sample.y - sample.y[sample.selected].mean()
    targets = [
        _Target("the outcome", y, sample.selected, given, local_penalty),
        _Target("selection", sample.selected.astype(np.float64), every, given, local_penalty),
        *(_Target("the dose", dose, every, constant, dose_penalty) for dose in doses),
    ]
    return [target for target in targets if np.ptp(target.values[target.seen]) > 0]


def _on_ridge_scale(terms: Floats) -> Floats:
    """Centre the terms. A dummy gets a range of 1, so that a small group is shrunk the most."""
    scales = [np.ptp(one) if is_two_valued(one) else 2 * one.std() for one in terms.T]
    return (terms - terms.mean(axis=0)) / np.where(np.greater(scales, 1e-9), scales, np.inf)


def _lasso_choice(target: _Target, x: Floats) -> Indices:
    residuals = target.regress(x[:, :0])[0][target.seen]
    start, weights = np.zeros((1, x.shape[1] + 1)), np.ones(len(residuals))
    fit = lasso.fit_lasso(
        x[target.seen], weights, residuals[None], False, target.penalty, 1.0, start
    )
    return np.flatnonzero(fit[0, 1:])


def _explains_more(target: _Target, terms: Floats, than: Floats) -> bool:
    """An F test of all the terms against a few of them."""
    (few, few_rank), (full, rank) = target.regress(than), target.regress(terms)
    added, left, gain = rank - few_rank, target.seen.sum() - rank, few @ few - full @ full
    if min(added, left) < 1 or gain <= 1e-12 * np.square(target.values[target.seen]).sum():
        return False
    return bool(fdtrc(added, left, gain / added / max(full @ full / left, 1e-300)) < FALSE_ALARMS)


def _cross_products(target: _Target, terms: Floats, weights: Floats, rows: Indices) -> Floats:
    columns = np.column_stack([target.given[rows], terms[rows], target.values[rows]])
    columns *= np.sqrt(weights[rows])[:, None]
    return columns.T @ columns


def _ridge(target: _Target, terms: Floats, chosen: Indices, weights: Floats) -> _Ridge:
    """Penalise the terms that the Lasso did not choose, by generalised cross-validation."""
    products = _cross_products(target, terms, weights, np.flatnonzero(weights))
    given = target.given.shape[1]
    free = np.concatenate([np.arange(given), given + chosen])
    inverse = np.linalg.pinv(products[np.ix_(free, free)], rcond=1e-11, hermitian=True)
    rest = products - products[:, free] @ inverse @ products[free]
    variances, directions = np.linalg.eigh(rest[:-1, :-1])
    variances, squares = np.maximum(variances, 0), np.square(rest[-1, :-1] @ directions)
    shrunk = variances + RIDGE_PENALTIES[:, None]
    errors = rest[-1, -1] - (squares * (2 * shrunk - variances) / shrunk**2).sum(axis=1)
    left = target.seen.sum() - len(free) - (variances / shrunk).sum(axis=1)
    penalties = np.full(len(variances), RIDGE_PENALTIES[np.argmin(errors / left**2)])
    penalties[free] = 1e-9 * weights.sum()  # enough to solve for a column that a fold empties
    return _Ridge(target, weights, products, penalties)
