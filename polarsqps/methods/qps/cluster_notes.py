"""Warnings about clustered standard errors."""

from __future__ import annotations

import numpy as np

from polarsqps._utils.arrays import Floats

FEW_CLUSTERS = 20


def cluster_notes(counts: tuple[int, ...], covariance: Floats) -> list[str]:
    """`counts` has the number of clusters for each way of clustering."""
    notes = []
    fewest = min(counts, default=FEW_CLUSTERS)
    if fewest < FEW_CLUSTERS:
        notes.append(
            f"The kept rows lie in only {fewest} clusters. With so few, clustered standard errors "
            "are too small; cluster by a finer column if the design allows."
        )
    if len(counts) == 2 and (np.diag(covariance) < 0).any():
        notes.append(
            "Two-way clustering gave a negative variance, as it can with few clusters, so that "
            "term has no standard error. Cluster by one column."
        )
    return notes
