"""Wald's test, and the one rule for the rank of a covariance."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from polarsqps._utils.arrays import Floats

# An eigenvalue of the estimates' correlation matrix at or below this is taken to be zero.
LEAST_EIGENVALUE = 1e-10


class ChiSquaredTest(NamedTuple):
    """A statistic and its degrees of freedom. With none, there was nothing to test."""

    statistic: float
    df: int

    @property
    def p_value(self) -> float:
        return float(chdtrc(self.df, self.statistic)) if self.df else math.nan


NO_TEST = ChiSquaredTest(math.nan, 0)


def wald_test(estimates: Floats, covariance: Floats) -> ChiSquaredTest:
    """Test that all the estimates b are zero, by b' V⁺ b.

    An estimate that is missing or has no variance is left out. So is any combination that the
    others determine, such as the last level of a category, so that the degrees of freedom are the
    rank of V. The rank is judged on the correlation matrix, and so does not depend on units.

    Args:
        estimates: (k,)
        covariance: (k, k)
    """
    variances = np.diag(covariance)
    usable = np.isfinite(estimates) & (variances > 0)
    if not usable.any():
        return NO_TEST
    errors = np.sqrt(variances[usable])
    correlation = covariance[np.ix_(usable, usable)] / np.outer(errors, errors)
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    informative = eigenvalues > LEAST_EIGENVALUE
    components = (estimates[usable] / errors) @ eigenvectors[:, informative]
    statistic = np.sum(components**2 / eigenvalues[informative])
    return ChiSquaredTest(float(statistic), int(informative.sum()))


def wald_statistic(estimates: Floats, covariance: Floats) -> float:
    """The statistic of `wald_test`, or infinity where an estimate has no error at all.

    The covariance must have no negative eigenvalue.
    """
    if (np.diag(covariance) <= 1e-24 * np.abs(estimates).max() ** 2).any():
        return math.inf if estimates.any() else 0.0
    return wald_test(estimates, covariance).statistic
