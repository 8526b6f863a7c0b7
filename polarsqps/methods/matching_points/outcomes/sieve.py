"""The nonseparable model: the monotone sieve (equation 4.6) and its efficient step (6.11)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from polarsqps._utils.arrays import Floats
from polarsqps.methods.matching_points.gmm import BOUNDS_SLACK, whitening_matrix
from polarsqps.methods.matching_points.outcomes.gmm_estimates import OutcomeEstimate, gmm_inference
from polarsqps.methods.matching_points.outcomes.system import EquationSystem

# The quantiles at which the sieve has a knot, besides those to be reported.
KNOTS = np.arange(1, 20) / 20
# The paper's λ. It weighs squared increments, in interquartile ranges, against squared errors of
# the equations, in standard errors.
PENALTY = 0.1
# The efficient step stays within this many standard errors of the sieve's estimate.
MOST_STD_ERRORS = 2.0
# An estimate within this many interquartile ranges of a mass point is taken to be at it.
MASS_POINT_TOLERANCE = 0.02


@dataclass(frozen=True)
class _ObservedOutcomes:
    """Each level's outcomes near x₀, which give the optimisers a start, a scale and bounds."""

    quantiles: Floats  # (knots, levels)
    scales: Floats  # (levels,): the interquartile range, unless that is zero
    bounds: Floats  # (2, levels): the least and the greatest outcome
    repeated: Floats  # (values,): the distinct outcomes if most rows tie, or else none


def estimate_nonseparable(
    system: EquationSystem, quantiles: Floats, robust: bool
) -> list[OutcomeEstimate | None]:
    """Estimate the outcome function at each of `quantiles`, which must be sorted.

    A quantile gets None if mass points of the outcome leave it too few equations.
    """
    knots = np.unique(np.append(KNOTS, quantiles).astype(np.float64).round(12))
    observed = _observed_outcomes(system, knots)
    starts = _first_step(system, knots, observed)
    solved = {}
    for quantile in quantiles.tolist():
        start = starts[np.abs(knots - quantile).argmin()]
        if np.isnan(start).any():
            continue
        if estimate := _solve(system, observed, start=start, quantile=quantile, robust=robust):
            solved[quantile] = estimate
    # Sorting undoes any crossing, and brings a curve no further from a monotone truth.
    rearranged = np.sort([estimate.outcomes for estimate in solved.values()], axis=0)
    for (quantile, estimate), outcomes in zip(list(solved.items()), rearranged, strict=True):
        rounding = np.diag(_rounding_variances(observed.repeated, outcomes))
        covariance = estimate.covariance + rounding
        solved[quantile] = replace(estimate, outcomes=outcomes, covariance=covariance)
    return [solved.get(quantile) for quantile in quantiles.tolist()]


def _first_step(system: EquationSystem, knots: Floats, observed: _ObservedOutcomes) -> Floats:
    """(knots, levels): the sieve's estimate, or NaN at a knot that it puts at a mass point.

    The equations of such knots have no solution and pull on the rest, which are fitted again alone.
    """
    found = np.clip(_monotone_sieve(system, knots, observed), *observed.bounds)
    tolerances = MASS_POINT_TOLERANCE * observed.scales
    clear = np.array([0 not in system.points_at_mass(row, tolerances) for row in found])
    found[~clear] = np.nan
    if clear.any() and not clear.all():
        rest = replace(observed, quantiles=observed.quantiles[clear])
        found[clear] = np.clip(_monotone_sieve(system, knots[clear], rest), *observed.bounds)
    return found


def _solve(
    system: EquationSystem,
    observed: _ObservedOutcomes,
    *,
    start: Floats,
    quantile: float,
    robust: bool,
) -> OutcomeEstimate | None:
    """The efficient step on the equations that are clear of mass points, if there are enough."""
    tolerances = MASS_POINT_TOLERANCE * observed.scales
    system = system.without(system.points_at_mass(start, tolerances))
    while len(system.equations) >= len(start):
        estimate = _efficient_step(system, observed, start=start, quantile=quantile, robust=robust)
        clear = system.without(system.points_at_mass(estimate.outcomes, tolerances))
        if clear.equations == system.equations:
            return estimate
        system = clear
    return None


def _rounding_variances(values: Floats, outcomes: Floats) -> Floats:
    """(levels,): the variance of a uniform error, as wide as the gap in `values` at each outcome.

    The estimates of a count pass smoothly between its values, but its quantiles are among them.
    """
    if len(values) < 2:
        return np.zeros_like(outcomes)
    return np.diff(values)[np.searchsorted(values[1:-1], outcomes)] ** 2 / 12


def _observed_outcomes(system: EquationSystem, knots: Floats) -> _ObservedOutcomes:
    windows = system.windows_at_x0
    y = np.concatenate([window.y for window in windows])
    d = np.concatenate([window.d for window in windows])
    samples = [y[d == level] for level in range(windows[0].n_levels)]
    scales = [
        np.ptp(np.quantile(sample, [0.25, 0.75])) or sample.std() or 1.0 for sample in samples
    ]
    values = np.unique(y)
    return _ObservedOutcomes(
        repeated=values if 2 * len(values) < len(y) else values[:0],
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
