"""The nonseparable model: the monotone sieve (equation 4.6) and its efficient step (6.11)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from polarsqps._utils.arrays import Floats
from polarsqps.methods.matching_points.estimates import OutcomeEstimate, gmm_inference
from polarsqps.methods.matching_points.gmm import BOUNDS_SLACK, whitening_matrix
from polarsqps.methods.matching_points.system import EquationSystem

# The quantiles at which the sieve has a knot, besides those to be reported.
KNOTS = np.arange(1, 20) / 20
# The paper's λ. It weighs squared increments, in interquartile ranges, against squared errors of
# the equations, in standard errors.
PENALTY = 0.1
# The efficient step stays within this many standard errors of the sieve's estimate.
MOST_STD_ERRORS = 2.0


@dataclass(frozen=True)
class _ObservedOutcomes:
    """Each level's outcomes near x₀, which give the optimisers a start, a scale and bounds."""

    quantiles: Floats  # (knots, levels)
    scales: Floats  # (levels,): the interquartile range, unless that is zero
    bounds: Floats  # (2, levels): the least and the greatest outcome


def estimate_nonseparable(
    system: EquationSystem, quantiles: Floats, robust: bool
) -> list[OutcomeEstimate]:
    """Estimate the outcome function at each of `quantiles`, which must be sorted."""
    knots = np.unique(np.append(KNOTS, quantiles).astype(np.float64).round(12))
    observed = _observed_outcomes(system, knots)
    first_step = np.clip(_monotone_sieve(system, knots, observed), *observed.bounds)
    estimates = []
    for quantile in quantiles.tolist():
        start = first_step[np.abs(knots - quantile).argmin()]
        estimates.append(
            _efficient_step(system, observed, start=start, quantile=quantile, robust=robust)
        )
    # Sorting undoes any crossing, and brings a curve no further from a monotone truth.
    rearranged = np.sort([estimate.outcomes for estimate in estimates], axis=0)
    return [
        replace(estimate, outcomes=outcomes)
        for estimate, outcomes in zip(estimates, rearranged, strict=True)
    ]


def _observed_outcomes(system: EquationSystem, knots: Floats) -> _ObservedOutcomes:
    windows = system.windows_at_x0
    y = np.concatenate([window.y for window in windows])
    d = np.concatenate([window.d for window in windows])
    samples = [y[d == level] for level in range(windows[0].n_levels)]
    scales = [
        np.ptp(np.quantile(sample, [0.25, 0.75])) or sample.std() or 1.0 for sample in samples
    ]
    return _ObservedOutcomes(
        quantiles=np.array([np.quantile(sample, knots) for sample in samples]).T,
        scales=np.array(scales),
        bounds=np.array([[sample.min(), sample.max()] for sample in samples]).T,
    )


def _scaled_jacobian(system: EquationSystem, outcomes: Floats, scales: Floats) -> Floats:
    """(..., equations, levels): the left sides' derivatives with respect to outcomes / scales.

    Each level enters only its own terms, so one central difference gives the whole Jacobian.
    """
    step = 0.005 * scales
    return (system.terms(outcomes + step) - system.terms(outcomes - step)) / 0.01


def _monotone_sieve(system: EquationSystem, knots: Floats, observed: _ObservedOutcomes) -> Floats:
    """(knots, levels): the outcome function at all the knots, by penalised least squares.

    The unknowns are each level's value at the first knot and its increments from knot to knot,
    in units of `observed.scales`. No increment may be negative.
    """
    start, scales = observed.quantiles, observed.scales
    n_knots, n_levels = start.shape
    weights = 2 * np.sqrt(system.effective_sizes)  # one over the standard error of a share of 1/2
    cumulative_sum = np.tril(np.ones((n_knots, n_knots)))
    penalty = np.sqrt(PENALTY) * np.eye(n_knots * n_levels)[n_levels:]

    def outcomes(increments: Floats) -> Floats:
        return start[0] + scales * increments.reshape(n_knots, n_levels).cumsum(axis=0)

    def residuals(increments: Floats) -> Floats:
        errors = (system.left_sides(outcomes(increments)) - knots[:, None]) * weights
        return np.concatenate([errors.ravel(), penalty @ increments])

    def jacobian(increments: Floats) -> Floats:
        slopes = _scaled_jacobian(system, outcomes(increments), scales) * weights[:, None]
        # j is the equation's knot, e the equation, k the increment's knot and l the level.
        by_increment = np.einsum("jel,jk->jekl", slopes, cumulative_sum)
        return np.vstack([by_increment.reshape(-1, len(increments)), penalty])

    # The small constant puts the start strictly inside the bounds.
    initial = np.diff(start, axis=0, prepend=start[:1]).ravel() / np.tile(scales, n_knots) + 1e-3
    lower = np.where(np.arange(len(initial)) < n_levels, -np.inf, 0)
    solution = least_squares(
        residuals, initial, jac=jacobian, bounds=(lower, np.inf), ftol=1e-6, max_nfev=200
    )
    return outcomes(solution.x)


def _efficient_step(
    system: EquationSystem,
    observed: _ObservedOutcomes,
    *,
    start: Floats,
    quantile: float,
    robust: bool,
) -> OutcomeEstimate:
    """Optimally weighted GMM at one quantile, near the sieve's (levels,) estimate `start`."""
    scales = observed.scales
    jacobian, influence = system.linearise(start)
    whitening = whitening_matrix(influence.disjoint_covariance())
    scaled_std_errors = np.linalg.norm(np.linalg.pinv(whitening.T @ jacobian * scales), axis=1)
    radius = MOST_STD_ERRORS * scaled_std_errors
    box = np.clip((observed.bounds - start) / scales, -radius, radius) + BOUNDS_SLACK

    def moments(shift: Floats) -> Floats:
        return (system.left_sides(start + shift * scales) - quantile) @ whitening

    def moment_slopes(shift: Floats) -> Floats:
        return whitening.T @ _scaled_jacobian(system, start + shift * scales, scales)

    shift = least_squares(moments, np.zeros_like(start), jac=moment_slopes, bounds=box).x
    return gmm_inference(
        system, start + shift * scales, right_side=quantile, whitening=whitening, robust=robust
    )
