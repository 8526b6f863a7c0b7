"""The folds for cross-fitting."""

from __future__ import annotations

import numpy as np

from polarsqps._utils.arrays import Floats, Indices
from polarsqps.methods.lee_bounds.inputs.data import LeeInputs

# Folds cut across the clusters once this share of them have a dummy of their own.
MOST_WITH_DUMMIES = 0.1


def deal_folds(inputs: LeeInputs, folds: int, seed: int) -> tuple[Indices, int]:
    """Each row's fold, at random, and the number of folds. A cluster stays in one fold."""
    seen = inputs.y[inputs.selected]
    if inputs.covariates is None and np.isin(seen, (seen.min(), seen.max())).all():
        folds = 1  # a binary outcome has no quantile to fit (Remark 2)
    rng = np.random.default_rng(seed)
    if inputs.cluster is None or splits_clusters(inputs):
        return rng.permutation(len(inputs.y)) % folds, folds
    count = int(inputs.cluster.max()) + 1
    return (rng.permutation(count) % folds)[inputs.cluster], min(folds, count)


def splits_clusters(inputs: LeeInputs) -> bool:
    """Whether the covariates hold the clusters' own effects, as C(site) does with cluster="site".

    Other clusters say nothing of such an effect, so folds of whole clusters would ignore it.
    """
    cluster = inputs.cluster
    if cluster is None or inputs.covariates is None:
        return False
    owners = {_only_cluster(column, cluster) for column in inputs.covariates.T} - {None}
    return bool(len(owners) > MOST_WITH_DUMMIES * (cluster.max() + 1))


def _only_cluster(column: Floats, cluster: Indices) -> int | None:
    """The cluster that a dummy marks, or None if it is not the dummy of one cluster."""
    marked = column > column.min()
    owner = int(cluster[marked.argmax()])
    return owner if np.array_equal(marked, cluster == owner) else None
