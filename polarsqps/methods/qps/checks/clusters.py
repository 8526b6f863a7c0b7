"""Warnings about clustered standard errors."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from polarsqps._utils import checks
from polarsqps.stats.regression.standard_errors import Estimates

FEW_CLUSTERS = 20


def error_notes(estimates: Estimates) -> list[str]:
    """Say what the user should know of a regression's clustered standard errors."""
    if not estimates.clusters:
        return []
    notes = few_clusters_notes(estimates.clusters, _few_clusters_advice(estimates))
    if estimates.repaired:
        notes.append(repair_note("the estimates", estimates.negative))
    notes += [
        repair_note("the first stage", stage.negative)
        for stage in estimates.first_stages
        if stage.repaired
    ]
    unmeasured = np.flatnonzero(np.isnan(np.diag(estimates.covariance)))
    return notes + no_error_notes([estimates.terms[k] for k in unmeasured])


def _few_clusters_advice(estimates: Estimates) -> str:
    bootstrap = "anderson_rubin(bootstrap=9999)"
    if estimates.reduced_form is None or len(estimates.clusters) > 1:
        bootstrap += ", which needs one treatment in brackets and one column of clusters"
    if estimates.correction.df is None:
        return f"Pass small_sample=True, and report {bootstrap}."
    return f"small_sample=True mends only part of that, so report {bootstrap}."


def few_clusters_notes(counts: tuple[int, ...], advice: str) -> list[str]:
    """`counts` has the number of clusters for each way of clustering."""
    fewest = min(counts, default=FEW_CLUSTERS)
    if fewest >= FEW_CLUSTERS:
        return []
    return [
        f"The kept rows lie in only {fewest} clusters. With so few, clustered standard errors "
        f"tend to be too small. {advice}"
    ]


def repair_note(whose: str, negative: Sequence[str] = ()) -> str:
    """`negative` has the terms whose own variance was below zero."""
    doubt = "which may still leave an error too small"
    if negative:
        doubt = f"but do not trust the standard error of {checks.listed(negative)}"
    return (
        f"Two-way clustering gave {whose} a negative variance, as it can with few clusters or many "
        f"terms. The covariance's negative eigenvalues were set to zero, {doubt}. Compare with "
        "clustering by one column."
    )


def no_error_notes(terms: Sequence[str]) -> list[str]:
    if not terms:
        return []
    return [
        f"There is no standard error for {checks.listed(terms)}: the clustered variance is not "
        "above zero, as when a term varies in too few clusters. Cluster by one, finer column."
    ]


def why_singular(counts: tuple[int, ...], tested: int, what: str) -> str:
    """The cause and the remedy, where the covariance of `tested` estimates has no inverse.

    Args:
        what: The things that they belong to, such as "instruments".
    """
    if counts and min(counts) <= tested:
        return (
            f"{min(counts):,} clusters are too few for {tested:,} {what}, whose covariance is "
            f"therefore singular. Use fewer {what}, or cluster by a finer column."
        )
    if len(counts) == 2:
        return (
            f"two-way clustering gave the {what} a covariance that is not positive definite. "
            "Cluster by one column."
        )
    return (
        f"the covariance of the {what} is singular, as when one of them varies in too few "
        f"{'clusters' if counts else 'rows'} or its rows are fitted exactly. Pool or drop such "
        f"{what}."
    )
