"""A fit's Anderson-Rubin set, from the test's large-sample distribution or from the bootstrap."""

from __future__ import annotations

import math
from operator import attrgetter
from typing import Any

from polarsqps._utils import checks
from polarsqps._utils.errors import ArgumentError, EstimationError, warn
from polarsqps.methods.qps.checks.clusters import repair_note, why_singular
from polarsqps.methods.qps.fit.record import FitRecord
from polarsqps.methods.qps.fit.regression import each_design
from polarsqps.methods.qps.fit.study import InstrumentedRows
from polarsqps.methods.qps.results.confidence_set import ConfidenceSet
from polarsqps.stats.regression.anderson_rubin import anderson_rubin_set
from polarsqps.stats.regression.least_squares import all_at_once, solve
from polarsqps.stats.regression.moments import Moments
from polarsqps.stats.regression.wild_bootstrap import (
    ClusterScores,
    bootstrap_set,
)

MOST_DRAWS = 1_000_000


def anderson_rubin(record: FitRecord, level: Any, bootstrap: Any, seed: Any) -> ConfidenceSet:
    design, settings, form = record.design, record.settings, record.estimates.reduced_form
    if form is None:
        raise EstimationError(
            "An Anderson-Rubin set needs a 2SLS fit with exactly one treatment. "
            + (record.problem or "Fit each treatment on its own; for OLS, write [z ~ z].")
        )
    level = settings.level if level is None else checks.level(level)
    seed = checks.whole(seed, "seed", 0, 2**64 - 1)
    draws = None if bootstrap is None else _draws(bootstrap, level, settings.cluster)
    if not form.invertible:
        cause = why_singular(record.estimates.clusters, len(form.stage), "instruments")
        raise EstimationError(f"There is no Anderson-Rubin set: {cause}")
    term = design.endogenous.names[0]
    if draws is not None and not form.exact:  # an exact fit leaves nothing to draw from
        return ConfidenceSet(term, level, bootstrap_set(_scores(record), level, draws, seed), draws)
    if form.was_repaired:
        warn(repair_note("the Anderson-Rubin test"))
    inflation = 1.0
    if settings.cov == "unadjusted" and not settings.small_sample:
        # The classical test divides by n - k.
        inflation = design.rows / (design.rows - design.first_stage_width)
    return ConfidenceSet(term, level, anderson_rubin_set(form, level, inflation))


def _draws(bootstrap: Any, level: float, cluster: tuple[str, ...]) -> int:
    draws = checks.whole(bootstrap, "bootstrap", 1, MOST_DRAWS)
    if draws < (least := math.ceil(1 / (1 - level) - 1e-9) - 1):
        raise ArgumentError(
            f"bootstrap={draws} is too few draws to reject any effect at a level of {level:g}. "
            f"Use well over {least:,}, such as 9999."
        )
    if len(cluster) != 1:
        raise ArgumentError(
            "bootstrap draws a weight for each cluster, so the fit must be clustered by exactly "
            "one column. Fit it again with cluster=... naming one."
        )
    return draws


def _scores(record: FitRecord) -> ClusterScores:
    """Take the clusters' scores from the fit, which keeps a few, or else from its rows."""
    if record.estimates.cluster_scores is not None:
        return record.estimates.cluster_scores
    if record.settings.engine != "streaming":
        return ClusterScores.of(solve(Moments.of(record.design)), all_at_once(record.design))
    with record.revisit.rows() as passes:
        pieces = passes.then(lambda some: [InstrumentedRows(some.rows, some.design)])
        return ClusterScores.of(next(passes.map(attrgetter("solution"))), each_design(pieces))
