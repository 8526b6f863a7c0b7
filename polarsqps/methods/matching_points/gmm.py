"""The parts of GMM that the matching points and the outcome's equations share."""

from __future__ import annotations

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps.stats.covariance.wald import NO_TEST, ChiSquaredTest, wald_test

# Windows that nearly coincide leave some contrasts with almost no first-order noise. A test takes
# their variance to be at least this share of what it would be if the windows were disjoint.
LEAST_VARIANCE = 0.1
# `least_squares` needs each lower bound to be strictly below its upper bound. Add this to
# (2, unknowns) bounds that may coincide.
BOUNDS_SLACK = np.array([[-1e-9], [1e-9]])


def whitening_matrix(covariance: Floats) -> Floats:
    """A matrix A such that A' V A is the identity. A A' is then the optimal weight matrix."""
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    floor = 1e-12 * eigenvalues.max() or 1.0
    return eigenvectors / np.sqrt(np.maximum(eigenvalues, floor))


def overidentifying_directions(jacobian: Floats) -> Floats:
    """An orthonormal basis of the combinations of moments that the unknowns cannot move.

    Args:
        jacobian: (moments, unknowns)

    Returns:
        (moments, moments - unknowns), with no columns if the moments do not outnumber the unknowns.
    """
    left_vectors = np.linalg.svd(jacobian)[0]
    return left_vectors[:, jacobian.shape[1] :]


def j_test(moments: Floats, covariance: Floats) -> ChiSquaredTest:
    """Test that overidentifying moments g are zero, by J = g' V⁻¹ g (Hansen, 1982).

    The eigenvalues of V are first raised to at least `LEAST_VARIANCE`.

    Args:
        moments: (k,), scaled so that disjoint windows would give them the identity covariance.
        covariance: (k, k), on the same scale.
    """
    if not len(moments):
        return NO_TEST
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    # Along the eigenvectors the moments are uncorrelated, so the Wald test keeps all k degrees of
    # freedom however far apart the eigenvalues are.
    return wald_test(moments @ eigenvectors, np.diag(np.maximum(eigenvalues, LEAST_VARIANCE)))


def whitened_j_test(moments: Floats) -> ChiSquaredTest:
    """The J-test of (k,) moments whose covariance is the identity."""
    return wald_test(moments, np.eye(len(moments)))
