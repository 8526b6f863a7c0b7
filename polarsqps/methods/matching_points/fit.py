"""The fit at one point x₀: its matching points, the outcome function and the diagnostics."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polarsqps._utils.arrays import Flags, Floats
from polarsqps.methods.matching_points import diagnostics
from polarsqps.methods.matching_points.curves import DistributionCurves, MeanCurves
from polarsqps.methods.matching_points.estimates import OutcomeEstimate, estimate_separable
from polarsqps.methods.matching_points.inputs import MatchingData
from polarsqps.methods.matching_points.points import ChainPoint, joint_j_test
from polarsqps.methods.matching_points.search import MatchSearch
from polarsqps.methods.matching_points.sieve import estimate_nonseparable
from polarsqps.methods.matching_points.system import EquationSystem, build_system
from polarsqps.stats.wald import NO_TEST, ChiSquaredTest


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
    problem: str | None
    notes: list[str]  # the problem, or else any warnings

    @property
    def at(self) -> Floats:
        return self.chain[0].x


def fit_at_point(
    data: MatchingData, search: MatchSearch, at: Floats, settings: MatchingSettings
) -> FitAtPoint:
    """Find the matching points of x₀ = `at`, and solve their equations if they identify it."""
    quantiles = settings.quantiles
    chain, failures = search.chain(at, settings.steps)
    system = build_system(search, chain, MeanCurves if quantiles is None else DistributionCurves)
    points_test = joint_j_test(chain, settings.robust)
    problem = diagnostics.identification_problem(data, system, failures)
    if problem is None:
        estimates = _estimate(system, settings)
        rank_test = system.rank_test()
        notes = diagnostics.specification_warnings(system, points_test, estimates)
        notes += diagnostics.support_warnings(data, at, search.outcome_bandwidths, failures)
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
        used_rows=_used_rows(system, len(data.rows.y)),
        problem=problem,
        notes=notes,
    )


def _estimate(system: EquationSystem, settings: MatchingSettings) -> list[OutcomeEstimate]:
    if settings.quantiles is None:
        return [estimate_separable(system, settings.robust)]
    return estimate_nonseparable(system, settings.quantiles, settings.robust)


def _used_rows(system: EquationSystem, n_rows: int) -> Flags:
    used = np.zeros(n_rows, dtype=bool)
    for window in system.windows.values():
        used[window.row_numbers] = True
    return used
