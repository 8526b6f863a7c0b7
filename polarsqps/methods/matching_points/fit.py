"""The fit at one point x₀: its matching points, the outcome function and the diagnostics."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from polarsqps._utils.arrays import Flags, Floats
from polarsqps.methods.matching_points import diagnostics
from polarsqps.methods.matching_points.inputs.data import MatchingData
from polarsqps.methods.matching_points.matches.chain import ChainPoint, joint_j_test
from polarsqps.methods.matching_points.matches.search import MatchSearch
from polarsqps.methods.matching_points.outcomes.curves import DistributionCurves, MeanCurves
from polarsqps.methods.matching_points.outcomes.gmm_estimates import (
    OutcomeEstimate,
    estimate_separable,
)
from polarsqps.methods.matching_points.outcomes.mass_points import bound_unsolved
from polarsqps.methods.matching_points.outcomes.sieve import estimate_nonseparable
from polarsqps.methods.matching_points.outcomes.system import EquationSystem, build_system
from polarsqps.stats.covariance.wald import NO_TEST, ChiSquaredTest

# Local constants stand while their bias is under this many standard errors, at which a 95% interval
# still covers 92%.
MOST_RELATIVE_BIAS = 0.5
# The limit for the position of a matching point, which matters less than the outcomes.
MOST_POINT_SHIFT = 1.0
# The limit for the bias that a single fit shows. That figure includes about 0.3 standard errors of
# chance imbalance, which the interval already allows for.
MOST_OFF_CENTRE_BIAS = 0.75


@dataclass(frozen=True)
class MatchingSettings:
    """The checked options that apply to every x₀."""

    quantiles: Floats | None  # None for the separable model
    steps: int | None  # None for as many as are needed
    robust: bool
    confidence_level: float


@dataclass(frozen=True)
class FitAtPoint:
    """What was found at one x₀. If there is a `problem`, the estimates are NaN."""

    chain: list[ChainPoint]
    estimates: list[OutcomeEstimate]  # one for each quantile, or one in the separable model
    n_equations: int
    points_test: ChiSquaredTest
    rank_test: ChiSquaredTest
    used_rows: Flags  # (rows,): whether each row is in some window
    n_clusters: int | None  # among those rows
    linear: bool  # whether the windows fit local lines
    reaches_points: bool  # whether the rows of every such window let its line reach its point
    problem: str | None
    notes: list[str]  # the problem, or else any warnings

    @property
    def at(self) -> Floats:
        return self.chain[0].x


def fit_at_point(
    data: MatchingData, search: MatchSearch, at: Floats, settings: MatchingSettings
) -> FitAtPoint:
    """Fit at x₀ = `at` by the paper's local constants if their bias is small, or else by lines.

    With evenly spread covariates, away from their edge, one fit shows the bias. Otherwise it is
    taken to be the difference between the two fits.
    """
    by_constants = _fit(data, search, at, settings)
    is_inside = (data.distances_to_edge(at) >= search.outcome_bandwidths).all()
    is_centred = search.evenly_spread and is_inside
    if is_centred and not any(map(_is_off_centre, by_constants.estimates)):
        return by_constants
    by_lines = _fit(data, replace(search, rows=replace(search.rows, linear=True)), at, settings)
    return by_constants if not is_centred and _agree(by_constants, by_lines) else by_lines


def _is_off_centre(estimate: OutcomeEstimate) -> bool:
    limits = MOST_OFF_CENTRE_BIAS * estimate.plain_std_errors
    return bool((np.abs(estimate.off_centre_bias) > limits).any())


def _agree(by_constants: FitAtPoint, by_lines: FitAtPoint) -> bool:
    """Whether the lines reach their points, and give nearly the same matches and estimates."""
    links = [[point.link for point in fit.chain] for fit in (by_constants, by_lines)]
    if links[0] != links[1] or not by_lines.reaches_points:
        return False
    for one, other in zip(by_constants.chain, by_lines.chain, strict=True):
        errors = other.plain_std_errors
        if errors is not None and (np.abs(one.x - other.x) > MOST_POINT_SHIFT * errors).any():
            return False
    return all(
        (np.abs(one.outcomes - other.outcomes) <= MOST_RELATIVE_BIAS * other.plain_std_errors).all()
        for one, other in zip(by_constants.estimates, by_lines.estimates, strict=True)
    )


def _fit(
    data: MatchingData, search: MatchSearch, at: Floats, settings: MatchingSettings
) -> FitAtPoint:
    """Find the matching points of x₀ = `at`, and solve their equations if they identify it."""
    quantiles = settings.quantiles
    chain, failures = search.chain(at, settings.steps)
    system = build_system(search, chain, MeanCurves if quantiles is None else DistributionCurves)
    points_test = joint_j_test(chain, settings.robust)
    problem = diagnostics.identification_problem(data, system, failures)
    used_rows = _used_rows(system, len(data.rows.y))
    n_clusters = data.rows.count_clusters(used_rows)
    problem = diagnostics.cluster_problem(n_clusters, len(system.equations)) or problem
    reaches_points = all(window.reaches_point for window in system.windows.values())
    if problem is None:
        estimates = _estimate(system, settings)
        rank_test = system.rank_test()
        notes = diagnostics.specification_warnings(system, points_test, estimates)
        notes += diagnostics.support_warnings(data, at, search.outcome_bandwidths, failures)
        if not reaches_points:
            notes.append(diagnostics.COARSE_COVARIATE)
        if quantiles is not None:
            notes += diagnostics.blur_warnings(data, system)
            notes += diagnostics.mass_point_warnings(data, quantiles, estimates)
        notes += diagnostics.cluster_warnings(data, system, n_clusters)
    else:
        n_estimates = 1 if quantiles is None else len(quantiles)
        estimates = [OutcomeEstimate.missing(data.rows.n_levels) for _ in range(n_estimates)]
        rank_test = NO_TEST
        notes = [problem]
    return FitAtPoint(
        chain=chain,
        estimates=estimates,
        n_equations=len(system.equations),
        points_test=points_test,
        rank_test=rank_test,
        used_rows=used_rows,
        n_clusters=n_clusters,
        linear=search.rows.linear,
        reaches_points=reaches_points,
        problem=problem,
        notes=notes,
    )


def _estimate(system: EquationSystem, settings: MatchingSettings) -> list[OutcomeEstimate]:
    if settings.quantiles is None:
        return [estimate_separable(system, settings.robust)]
    estimates = estimate_nonseparable(system, settings.quantiles, settings.robust)
    return bound_unsolved(system, settings.quantiles, estimates, settings.confidence_level)


def _used_rows(system: EquationSystem, n_rows: int) -> Flags:
    used = np.zeros(n_rows, dtype=bool)
    for window in system.windows.values():
        used[window.row_numbers] = True
    return used
