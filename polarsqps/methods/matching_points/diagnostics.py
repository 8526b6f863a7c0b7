"""Why a point has no estimate, or why its estimate needs care."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.stats import chi2_contingency

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import EstimationError
from polarsqps.methods.matching_points.influence import Test
from polarsqps.methods.matching_points.inputs import Study
from polarsqps.methods.matching_points.points import FEWEST_OF_LEVEL, Miss, Point
from polarsqps.methods.matching_points.system import Estimate, System

SIZE = 0.05


def require_levels(study: Study, at: Floats, widths: Floats) -> None:
    counts = np.sum([study.rows.near(at, z, widths).counts for z in study.rows.arms], axis=0)
    if len(short := np.flatnonzero(counts < FEWEST_OF_LEVEL)):
        raise EstimationError(
            f"Level {checks.listed(study.levels.gather(short))} of {study.levels.name!r} has no "
            f"rows, or under {FEWEST_OF_LEVEL}, near {study.name(at)}. Raise bandwidth, choose "
            "another point, or merge levels."
        )


def at_edge(study: Study, at: Floats, widths: Floats) -> list[str]:
    room = np.minimum(at - study.rows.x.min(axis=1), study.rows.x.max(axis=1) - at)
    note = (
        "The point is near the edge of the data, so its window is one-sided and the estimates "
        "describe rows further in. Choose another point, or lower bandwidth."
    )
    return [note] * bool((room < widths / 2).any())


def missed(study: Study, misses: Sequence[Miss]) -> str:
    covariates, z = checks.listed(study.covariates), study.arms.name
    reasons: dict[str, list[str]] = {}
    for miss in misses:
        level = "" if miss.level < 0 else f" of level {study.levels[miss.level]!r}"
        reason = {
            "thin": f"too few rows{level} lie nearby. Raise bandwidth, or merge levels.",
            "reach": f"the covariate is too weak, or the instrument too strong: no value of "
            f"{covariates} offsets the change in {z!r}. Use a covariate that moves the treatment "
            "more, or a point further inside the data.",
            "shape": f"the covariate is too weak to match every level at once: no value of "
            f"{covariates} gives all the propensity scores. Add a matching covariate.",
        }[miss.reason]
        pair = f"{study.arms[miss.z_from]!r} to {study.arms[miss.z_to]!r}"
        reasons.setdefault(reason, []).append(pair)
    return " ".join(
        f"No matching point exists for {z!r} from {' or '.join(pairs)}, because {reason}"
        for reason, pairs in reasons.items()
    )


def unidentified(study: Study, system: System, misses: Sequence[Miss]) -> str | None:
    count, levels = len(system.equations), study.rows.levels
    if count < levels:
        why = missed(study, misses) or "Allow more steps, give more points, or merge levels."
        return f"{count} equations cannot identify {levels} levels. {why}"
    deficient = "The system is rank-deficient:"
    if not system.rank_test().p_value < SIZE and _irrelevant(study, system):
        return (
            f"{deficient} the instrument {study.arms.name!r} does not move the treatment, here or "
            "in the whole table. Use a stronger instrument."
        )
    if np.linalg.matrix_rank(system.shares, 1e-8) < levels:
        return (
            f"{deficient} the matching points repeat the same propensity scores, so the covariate "
            "is too weak to separate the levels. Use another covariate, or merge levels."
        )
    return None


def _irrelevant(study: Study, system: System) -> bool:
    rows = study.rows
    whole = [np.bincount(d, minlength=rows.levels) for d in np.split(rows.d, rows.starts[1:-1])]
    here = [site.shares * site.size for (k, _), site in system.sites.items() if not k and site.size]
    return all(chi2_contingency(table, False).pvalue > 0.01 for table in (whole, here))


def doubts(
    system: System, points: Sequence[Point], joint: Test, estimates: Sequence[Estimate]
) -> list[str]:
    """Where several tests ask one question, the least p-value is multiplied by their number."""

    def least(tests: Sequence[Test]) -> float:
        made = [test.p_value for test in tests if test.df]
        return min(made, default=1.0) * max(len(made), 1)

    found = []
    if (p := min(least([joint]), least([point.test for point in points]))) < SIZE:
        found.append(
            f"The J-test rejects the matching points (p = {p:.2g}): they do not match every "
            'level\'s propensity score. See plot("points"), and add or change a covariate.'
        )
    if (p := least([estimate.test for estimate in estimates])) < SIZE:
        found.append(
            f"The J-test rejects the outcome's equations (p = {p:.2g}): the instrument or the "
            "covariate may not be exogenous here. Try another point, or a smaller bandwidth."
        )
    if (p := system.rank_test().p_value) >= SIZE:
        found.append(
            f"The levels are weakly identified (rank test p = {p:.2g}): the propensity scores "
            "differ little between the equations, so intervals may mislead. Merge levels, or use "
            "more rows or a stronger instrument."
        )
    return found
