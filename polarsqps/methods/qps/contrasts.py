"""Regressions of many columns on (1, z, score), each over its own rows, from sums."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from polarsqps._utils.arrays import Floats


def _prepared(values: Floats, z: Floats, score: Floats) -> tuple[Floats, Floats, Floats]:
    usable = (score > 0) & (score < 1) & ~np.isnan(z)
    present = usable & ~np.isnan(values)
    regressors = np.where(usable, [np.ones(len(z)), z, score - 0.5], 0.0)
    return regressors, present.astype(np.float64), np.where(present, values, 0.0)


def contrast_sums(values: Floats, z: Floats, score: Floats) -> Floats:
    """(columns, 3, 4), which add over parts. `values` is (columns, rows) with NaN for missing."""
    regressors, present, filled = _prepared(values, z, score)
    products = (regressors[:, None] * regressors).reshape(9, -1)
    squares = (present @ products.T).reshape(-1, 3, 3)
    return np.concatenate([squares, (filled @ regressors.T)[:, :, None]], axis=2)


@dataclass(frozen=True)
class Contrasts:
    rows: Floats  # (columns,)
    coefficients: Floats  # (columns, 3); NaN where z does not vary given the score
    weights: Floats  # (columns, 3): z's row of the inverse cross-product

    @classmethod
    def solve(cls, sums: Floats) -> Contrasts:
        # A constant score is collinear with the intercept, which the pseudo-inverse allows.
        inverses: Any = np.linalg.pinv(sums[:, :, :3], rcond=1e-11, hermitian=True)
        identified = np.abs((inverses @ sums[:, :, :3])[:, 1, 1] - 1) < 1e-6
        coefficients = (inverses @ sums[:, :, 3:])[:, :, 0]
        identified &= sums[:, 0, 0] > 3
        return cls(
            sums[:, 0, 0], np.where(identified[:, None], coefficients, np.nan), inverses[:, 1]
        )

    @property
    def estimates(self) -> Floats:
        return self.coefficients[:, 1]

    def influence(self, values: Floats, z: Floats, score: Floats) -> Floats:
        """(columns, rows): each row's part in each estimate's error."""
        regressors, present, filled = _prepared(values, z, score)
        residuals = present * (filled - np.nan_to_num(self.coefficients) @ regressors)
        residuals[np.abs(residuals) <= 1e-12 * np.abs(filled)] = 0  # a constant has none
        return np.asarray((self.weights @ regressors) * residuals)


def joint_test(estimates: Floats, covariance: Floats) -> tuple[float | None, int, float | None]:
    """Wald's statistic, degrees of freedom and p-value. Redundant columns, such as the last level
    of a category, add nothing."""
    from scipy.special import chdtrc

    usable = np.isfinite(estimates) & (np.diag(covariance) > 0)
    if not usable.any():
        return None, 0, None
    errors = np.sqrt(np.diag(covariance)[usable])
    sizes, axes = np.linalg.eigh(covariance[np.ix_(usable, usable)] / np.outer(errors, errors))
    real = sizes > 1e-10
    statistic = float((((estimates[usable] / errors) @ axes)[real] ** 2 / sizes[real]).sum())
    return statistic, int(real.sum()), float(chdtrc(real.sum(), statistic))
