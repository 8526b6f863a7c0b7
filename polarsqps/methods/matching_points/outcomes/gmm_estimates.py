"""GMM inference on the outcome function, and the estimator of the separable model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps.methods.matching_points.gmm import (
    j_test,
    overidentifying_directions,
    whitening_matrix,
)
from polarsqps.methods.matching_points.outcomes.system import EquationSystem
from polarsqps.stats.covariance.wald import NO_TEST, ChiSquaredTest


@dataclass(frozen=True)
class OutcomeEstimate:
    """The outcome function at one x₀, and at one quantile in the nonseparable model."""

    outcomes: Floats  # (levels,)
    covariance: Floats  # (levels, levels)
    j_test: ChiSquaredTest
    # The next two are (levels,), and choose between local constants and lines. The standard errors
    # are robust and unclustered, so that `cov` and `cluster` do not change the choice.
    plain_std_errors: Floats
    off_centre_bias: Floats
    bounds: Floats | None = None  # (2, levels): an interval, where there is no standard error

    @classmethod
    def missing(cls, n_levels: int) -> OutcomeEstimate:
        unknown = np.full(n_levels, np.nan)
        return cls(unknown, np.full((n_levels, n_levels), np.nan), NO_TEST, unknown, unknown)


def estimate_separable(system: EquationSystem, robust: bool) -> OutcomeEstimate:
    """Equation 4.3 with the optimal weights, which do not depend on the estimate.

    The equations are linear, so one Gauss-Newton step from the mean outcome solves them.
    """
    mean_outcome = np.mean([system.windows[key].y.mean() for key in system.equations])
    start = np.full(system.propensities.shape[1], mean_outcome)
    jacobian, influence = system.linearise(start)
    whitening = whitening_matrix(influence.disjoint_covariance())
    step = np.linalg.lstsq(whitening.T @ jacobian, system.left_sides(start) @ whitening)[0]
    return gmm_inference(system, start - step, right_side=0.0, whitening=whitening, robust=robust)


def gmm_inference(
    system: EquationSystem, outcomes: Floats, *, right_side: float, whitening: Floats, robust: bool
) -> OutcomeEstimate:
    """Add the sandwich covariance G⁺ V G⁺' and the J-test to a GMM estimate (Hansen, 1982).

    G is the Jacobian of the whitened equations, and V is their covariance.

    Args:
        outcomes: (levels,), which minimise |(left sides - right_side) @ whitening|.
        whitening: (equations, equations)
        robust: Whether V includes what vanishes in the paper's limit: the overlap of the windows,
            and the errors of the propensity scores and the matching points.
    """
    jacobian, influence = system.linearise(outcomes)
    full_influence = influence + system.first_stage_influence(outcomes)
    plain_covariance = full_influence.unclustered().covariance()
    if not robust:
        covariance = influence.disjoint_covariance()
    elif full_influence.clusters is None:
        covariance = plain_covariance
    else:
        covariance = full_influence.covariance()
    covariance = whitening.T @ covariance @ whitening
    jacobian = whitening.T @ jacobian
    moments = (system.left_sides(outcomes) - right_side) @ whitening

    # Scaling the columns keeps the pseudoinverse's cutoff from depending on the levels' units.
    column_norms = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-300)
    bread = np.linalg.pinv(jacobian / column_norms, 1e-14) / column_norms[:, None]
    response = bread @ whitening.T
    bias = np.zeros_like(outcomes)
    if not system.windows_at_x0[0].linear:
        bias = response @ system.off_centre_bias(outcomes)
    tested = overidentifying_directions(jacobian)
    return OutcomeEstimate(
        outcomes=outcomes,
        covariance=bread @ covariance @ bread.T,
        j_test=j_test(moments @ tested, tested.T @ covariance @ tested),
        plain_std_errors=np.sqrt(np.abs(np.diag(response @ plain_covariance @ response.T))),
        off_centre_bias=bias,
    )
