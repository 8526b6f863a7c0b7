"""Curves in single covariates and products of pairs, where the data show that lines miss them."""

from __future__ import annotations

import numpy as np
import polars as pl
from scipy.special import chdtrc, ndtri

from polarsqps._utils.arrays import Floats

# The chance of finding a curve, or a product, for a target that is linear in every covariate.
FALSE_ALARMS = 0.01
# A curve is piecewise linear in the covariate's normal score, with these knots.
KNOTS = np.array([-1.2, -0.4, 0.4, 1.2])
MOST_PRODUCTS = 20


def spline(values: Floats) -> Floats:
    """(rows, 1 + knots): a basis for curves. It uses only ranks, so no outlier has leverage."""
    scores = ndtri((pl.Series(values).rank().to_numpy() - 0.5) / len(values))[:, None]
    return np.hstack([scores, np.maximum(np.sign(KNOTS) * (scores - KNOTS), 0)])


def nonlinear_terms(x: Floats, residuals: Floats) -> Floats:
    """(rows, terms): the splines and products that explain some target's residuals.

    x: (rows, covariates), standardised. residuals: (targets, rows), from linear fits, and zero
    where a target is not seen. The score tests are robust to heteroskedasticity.
    """
    many_valued = [j for j in range(x.shape[1]) if not is_two_valued(x[:, j])]
    terms, scores = [np.empty((len(x), 0))], x.copy()
    for j in many_valued:
        basis = spline(x[:, j])
        scores[:, j] = basis[:, 0]
        if _least_p_value(basis, x[:, j], residuals) < FALSE_ALARMS / len(many_valued):
            terms.append(basis)
    for first, second in _telling_pairs(scores, residuals):
        product = x[:, first] * x[:, second]
        terms.append(np.column_stack([product, scores[:, first] * scores[:, second]]))
    return np.hstack(terms)


def is_two_valued(values: Floats) -> bool:
    return bool(((values == values.min()) | (values == values.max())).all())


def _least_p_value(basis: Floats, line: Floats, residuals: Floats) -> float:
    """Test that the basis adds nothing to the standardised `line`, for each target in turn."""
    bends = basis - basis.mean(axis=0) - np.outer(line, line @ basis / len(line))
    least = 1.0
    for residual in residuals:
        terms = bends * residual[:, None]
        variances, directions = np.linalg.eigh(terms.T @ terms)
        if (usable := variances > 1e-9 * (residual @ residual)).any():
            statistic = np.sum((terms.sum(axis=0) @ directions[:, usable]) ** 2 / variances[usable])
            least = min(least, chdtrc(usable.sum(), statistic))
    return least


def _telling_pairs(x: Floats, residuals: Floats) -> list[tuple[int, int]]:
    """The pairs of covariates whose product is correlated with some target's residuals."""
    first, second = np.triu_indices(x.shape[1], 1)
    squares, statistics = np.square(x), np.zeros(len(first))
    for residual in residuals:
        sums = (x.T * residual) @ x
        variances = (squares.T * residual**2) @ squares
        found = np.abs(sums[first, second]) / np.sqrt(variances[first, second] + 1e-300)
        statistics = np.maximum(statistics, found)
    critical = -ndtri(FALSE_ALARMS / 2 / max(len(first), 1))
    strongest = np.argsort(-statistics, kind="stable")[:MOST_PRODUCTS]
    return [(first[k], second[k]) for k in strongest if statistics[k] > critical]
