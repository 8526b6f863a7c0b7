"""Why a point has no estimate, or why its estimate needs care."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.stats import chi2_contingency

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import EstimationError
from polarsqps.methods.matching_points.inputs.data import MatchingData
from polarsqps.methods.matching_points.matches.chain import FailedMatch, MatchObstacle
from polarsqps.methods.matching_points.matches.search import FEWEST_ROWS_OF_LEVEL
from polarsqps.methods.matching_points.outcomes.gmm_estimates import OutcomeEstimate
from polarsqps.methods.matching_points.outcomes.system import EquationSystem
from polarsqps.methods.matching_points.windows.blur import MOST_BLUR, blur
from polarsqps.stats.covariance.wald import ChiSquaredTest

# The significance levels of the J-tests and the rank test, and of the instrument's relevance.
TEST_SIZE = 0.05
RELEVANCE_TEST_SIZE = 0.01
FEW_CLUSTERS = 20
COARSE_COVARIATE = (
    "The covariate has too few values around the point or one of its matching points, so the "
    "estimates describe rows to one side of it. Raise bandwidth, or choose another point."
)


def require_levels(data: MatchingData, at: Floats, bandwidths: Floats) -> None:
    """Raise an error unless every level of the treatment has enough rows near the point `at`."""
    rows = data.rows
    counts = np.sum([rows.window(at, z, bandwidths).level_counts for z in rows.z_codes], axis=0)
    sparse = np.flatnonzero(counts < FEWEST_ROWS_OF_LEVEL)
    if len(sparse):
        raise EstimationError(
            f"Level {checks.listed(data.levels.gather(sparse))} of {data.levels.name!r} has no "
            f"rows, or under {FEWEST_ROWS_OF_LEVEL}, near {data.describe_point(at)}. Raise "
            "bandwidth, choose another point, or merge levels."
        )


def identification_problem(
    data: MatchingData, system: EquationSystem, failures: Sequence[FailedMatch]
) -> str | None:
    """Why the system does not identify the outcome function, or None if it does."""
    n_equations, n_levels = len(system.equations), data.rows.n_levels
    if n_equations < n_levels:
        advice = "Allow more steps, give more points, or merge levels."
        if failures:
            advice = _describe_failures(data, failures)
        return f"{n_equations} equations cannot identify {n_levels} levels. {advice}"
    shows_full_rank = system.rank_test().p_value < TEST_SIZE
    if not shows_full_rank and _instrument_is_irrelevant(data, system):
        return (
            f"The system is rank-deficient: the instrument {data.instrument_values.name!r} does "
            "not move the treatment, here or in the whole table. Use a stronger instrument."
        )
    if np.linalg.matrix_rank(system.propensities, 1e-8) < n_levels:
        return (
            "The system is rank-deficient: the matching points repeat the same propensity scores, "
            "so the covariate is too weak to separate the levels. Use another covariate, or merge "
            "levels."
        )
    return None


def specification_warnings(
    system: EquationSystem, points_test: ChiSquaredTest, estimates: Sequence[OutcomeEstimate]
) -> list[str]:
    """Warnings from the J-tests of the points and of the outcome's equations, and the rank test."""
    warnings = []
    single_tests = [point.j_test for point in system.chain]
    p_value = min(_bonferroni_p_value([points_test]), _bonferroni_p_value(single_tests))
    if p_value < TEST_SIZE:
        warnings.append(
            f"The J-test rejects the matching points (p = {p_value:.2g}): they do not match every "
            'level\'s propensity score. See plot("points"), and add or change a covariate.'
        )
    p_value = _bonferroni_p_value([estimate.j_test for estimate in estimates])
    if p_value < TEST_SIZE:
        warnings.append(
            f"The J-test rejects the outcome's equations (p = {p_value:.2g}): the instrument or "
            "the covariate may not be exogenous here. Try another point, or a smaller bandwidth."
        )
    p_value = system.rank_test().p_value
    if p_value >= TEST_SIZE:
        warnings.append(
            f"The levels are weakly identified (rank test p = {p_value:.2g}): the propensity "
            "scores differ little between the equations, so intervals may mislead. Merge levels, "
            "or use more rows or a stronger instrument."
        )
    return warnings


def support_warnings(
    data: MatchingData, at: Floats, bandwidths: Floats, failures: Sequence[FailedMatch]
) -> list[str]:
    """Warnings that `at` is within half a bandwidth of the data's edge, or lacks some matches."""
    warnings = []
    if (data.distances_to_edge(at) < bandwidths / 2).any():
        warnings.append(
            "The point is near the edge of the data, so its window is one-sided and the estimates "
            "rest on rows further in. Choose another point, or lower bandwidth."
        )
    if failures:
        warnings.append(f"{_describe_failures(data, failures)} The other equations were used.")
    return warnings


def blur_warnings(data: MatchingData, system: EquationSystem) -> list[str]:
    """A warning if the windows at x₀ widen the outcome's distribution by far too much."""
    if blur(system.windows_at_x0) <= 2 * MOST_BLUR:
        return []
    return [
        f"{data.outcome!r} changes so fast with {checks.listed(data.covariates)} that the window "
        "spreads its quantiles too far apart. Lower outcome_bandwidth, or subtract the trend from "
        "the outcome first."
    ]


def mass_point_warnings(
    data: MatchingData, quantiles: Floats, estimates: Sequence[OutcomeEstimate]
) -> list[str]:
    """A warning that names the quantiles that have bounds in place of estimates."""
    is_bounded = [estimate.bounds is not None for estimate in estimates]
    if not any(is_bounded):
        return []
    return [
        f"The model is not identified at quantile {checks.listed(quantiles[is_bounded].tolist())}, "
        f"because many rows share one value of {data.outcome!r} there, as when it is censored. "
        "conf_low and conf_high are bounds. For estimates, choose quantiles away from that value."
    ]


def cluster_problem(n_clusters: int | None, n_equations: int) -> str | None:
    """Why the clusters give no covariance of the equations, or None if they give one."""
    if n_clusters is None or n_clusters > n_equations:
        return None
    return (
        f"The rows nearby lie in {n_clusters} clusters, too few for {n_equations} equations. "
        "Cluster by a finer column, or raise bandwidth."
    )


def cluster_warnings(
    data: MatchingData, system: EquationSystem, n_clusters: int | None
) -> list[str]:
    """A warning if the clusters are few in all, or near x₀ at some value of the instrument."""
    if n_clusters is None:
        return []
    windows = [window for window in system.windows_at_x0 if window.n_rows]
    fewest = min(data.rows.count_clusters(window.row_numbers) or 0 for window in windows)
    if n_clusters < FEW_CLUSTERS:
        finding = f"The rows nearby lie in only {n_clusters} clusters."
    elif fewest < FEW_CLUSTERS / 2:
        name = data.instrument_values.name
        finding = f"At one value of {name!r}, the rows nearby lie in only {fewest} clusters."
    else:
        return []
    return [
        f"{finding} With so few, clustered standard errors tend to be too small. Cluster by a "
        "finer column if the design allows it."
    ]


def _bonferroni_p_value(tests: Sequence[ChiSquaredTest]) -> float:
    """The least p-value times the number of tests that were made, or 1 if none was."""
    p_values = [test.p_value for test in tests if test.df]
    return min(p_values) * len(p_values) if p_values else 1.0


def _instrument_is_irrelevant(data: MatchingData, system: EquationSystem) -> bool:
    """Whether Pearson's test finds no link of instrument and treatment, overall or near x₀."""
    rows = data.rows
    weights = np.ones(len(rows.d)) if rows.weights is None else rows.weights
    arms = zip(*(np.split(part, rows.z_starts[1:-1]) for part in (rows.d, weights)), strict=True)
    overall = [np.bincount(d, w, rows.n_levels) * w.sum() / (w @ w) for d, w in arms]
    local = [
        window.propensities * window.effective_size / window.design_effect
        for window in system.windows_at_x0
        if window.effective_size
    ]
    return all(
        chi2_contingency(counts, correction=False).pvalue > RELEVANCE_TEST_SIZE
        for counts in (overall, local)
    )


def _describe_failures(data: MatchingData, failures: Sequence[FailedMatch]) -> str:
    """Name the pairs of instrument values that have no match, grouped by the reason."""
    values = data.instrument_values
    pairs_by_reason: dict[str, list[str]] = {}
    for failure in failures:
        pair = f"{values[failure.link.z_from]!r} to {values[failure.link.z_to]!r}"
        pairs_by_reason.setdefault(_reason(data, failure), []).append(pair)
    return " ".join(
        f"No matching point exists for {values.name!r} from {' or '.join(pairs)}, because {reason}"
        for reason, pairs in pairs_by_reason.items()
    )


def _reason(data: MatchingData, failure: FailedMatch) -> str:
    covariates = checks.listed(data.covariates)
    if failure.obstacle is MatchObstacle.OUT_OF_RANGE:
        return (
            f"the covariate is too weak, or the instrument too strong: no value of {covariates} "
            f"offsets the change in {data.instrument_values.name!r}. Use a covariate that moves "
            "the treatment more, or a point further inside the data."
        )
    if failure.obstacle is MatchObstacle.NO_JOINT_SOLUTION:
        return (
            f"the covariate is too weak to match every level at once: no value of {covariates} "
            "gives all the propensity scores. Add a matching covariate."
        )
    rows = "rows"
    if failure.sparse_level is not None:
        rows = f"rows of level {data.levels[failure.sparse_level]!r}"
    return f"too few {rows} lie nearby. Raise bandwidth, or merge levels."
