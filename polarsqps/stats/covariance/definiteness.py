"""Covariances that are not positive definite: their repair, and tests that must not use them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.linalg import eigh

from polarsqps._utils.arrays import Floats
from polarsqps.stats.covariance.wald import LEAST_EIGENVALUE

# An estimate below this many errors, in a direction that has no variance, is zero but for rounding.
NEGLIGIBLE = 1e-6


def is_indefinite(covariance: Floats, errors: Floats) -> bool:
    """Whether some combination of the estimates has a variance below zero, beyond rounding.

    Args:
        errors: (k,), the size of each estimate's error.
    """
    eigenvalues = np.linalg.eigvalsh(covariance / _units(errors))
    return bool(eigenvalues[0] < -_tolerance(eigenvalues))


def is_positive_definite(standardised: Floats) -> bool:
    """Test a covariance that is in units in which each variance would ordinarily be about one."""
    eigenvalues = np.linalg.eigvalsh(standardised)
    return bool(eigenvalues[0] > _tolerance(eigenvalues))


def without_negative_eigenvalues(covariance: Floats) -> Floats:
    """The repair of Cameron, Gelbach and Miller (2011), which sets them to zero.

    It lowers no variance. It depends on the estimates' units.
    """
    # In this order, the QR algorithm keeps the digits of variances that are small beside others.
    order = np.argsort(-np.abs(np.diag(covariance)), kind="stable")
    eigenvalues, eigenvectors = eigh(covariance[np.ix_(order, order)], driver="ev")
    negative = eigenvectors[np.argsort(order)] * np.sqrt(-eigenvalues.clip(max=0))
    return np.asarray(covariance + negative @ negative.T)


def repaired_in_any_units(covariance: Floats, errors: Floats) -> Floats:
    """Repair a covariance whose estimates share no unit. `errors` is as in `is_indefinite`."""
    units = _units(errors)
    return without_negative_eigenvalues(covariance / units) * units


def wald_if_defined(estimates: Floats, covariance: Floats) -> float:
    """b' V⁻¹ b, in units in which V would be the identity if the errors were homoskedastic.

    It is NaN if some combination has a negative variance, or has none and yet is not zero, as with
    more estimates than clusters. One that is exactly zero, with no variance, adds nothing.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    components, tolerance = estimates @ eigenvectors, _tolerance(eigenvalues)
    varies = eigenvalues > tolerance
    unexplained = np.linalg.norm(components[~varies])
    if eigenvalues[0] < -tolerance or unexplained > NEGLIGIBLE * max(1, *np.abs(components)):
        return math.nan
    return float(np.sum(components[varies] ** 2 / eigenvalues[varies]))


def _tolerance(eigenvalues: Any) -> float:
    return LEAST_EIGENVALUE * max(1.0, float(eigenvalues[-1]))


def _units(errors: Floats) -> Floats:
    errors = np.where(errors > 0, errors, 1.0)
    return np.outer(errors, errors)
