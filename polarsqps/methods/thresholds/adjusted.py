"""The jumps with covariates, weights or clusters, one cutoff at a time."""

from __future__ import annotations

import numpy as np

from polarsqps._utils.arrays import Floats, Indices
from polarsqps.methods.thresholds.jumps import ClusterInfluence, Jumps
from polarsqps.methods.thresholds.local_fits import SideFit, net_of_covariates, side_fits
from polarsqps.methods.thresholds.neighbours import NeighbourResiduals
from polarsqps.methods.thresholds.rows import SortedRows
from polarsqps.stats.local.smoothing import Kernel


def adjusted_jumps(
    rows: SortedRows,
    residuals: NeighbourResiduals,
    *,
    places: Indices,
    windows: Indices,
    bandwidths: Floats,
    slopes: Floats,
    order: int,
    kernel: Kernel,
) -> Jumps:
    """Estimate the jumps in the responses, net of the covariates, at the cutoffs in `places`.

    Args:
        windows: (cutoffs, 3). This, `bandwidths` and `slopes` have a row for every cutoff.
        slopes: (cutoffs, responses, covariates).
    """
    count, size = len(places), len(rows.responses)
    values, unit_variances = np.empty((count, size)), np.empty(count)
    own, shared = np.empty((count, size, size)), np.zeros((count, size, size))
    cluster_sums = []
    earlier, earlier_stop = np.empty((size, 0)), 0
    for k, j in enumerate(places):
        below, above = side_fits(rows, windows[j], rows.cutoffs[j], bandwidths[j], order, kernel)
        window = slice(below.part.start, above.part.stop)
        weights = np.concatenate([-below.projection[0], above.projection[0]])
        responses = net_of_covariates(rows, window, slopes[j])
        values[k] = (responses - responses[:, :1]) @ weights
        unit_variances[k] = weights @ weights
        if rows.clusters is None:
            influence = residuals.net_of_covariates(window, slopes[j]) * weights
            if (overlap := earlier_stop - window.start) > 0:
                shared[k] = earlier[:, -overlap:] @ influence[:, :overlap].T
            earlier, earlier_stop = influence, window.stop
        else:
            clusters, influence, effective = _by_cluster(rows.clusters, below, above, responses)
            cluster_sums.append((clusters, np.full(len(clusters), k), influence.T, [effective]))
        own[k] = influence @ influence.T
    clustered = None
    if cluster_sums:
        clustered = ClusterInfluence(*map(np.concatenate, zip(*cluster_sums, strict=True)))
    return Jumps(values, own, shared[1:], unit_variances, clustered)


def _by_cluster(
    clusters: Indices, below: SideFit, above: SideFit, responses: Floats
) -> tuple[Indices, Floats, float]:
    """Sum the rows' shares of a jump's error in each cluster, across both sides.

    The residuals are those of the fit. A row's nearest neighbours may be in its own cluster, and
    would take that cluster's shock away with them.

    Returns:
        The window's clusters, their sums, (responses, clusters), and their effective number.
    """
    found, places = np.unique(clusters[below.part.start : above.part.stop], return_inverse=True)
    sums, squares = np.zeros((len(responses), len(found))), np.zeros(len(found))
    middle = len(below.weights)
    for sign, side, part in ((-1, below, slice(middle)), (1, above, slice(middle, None))):
        weights = sign * side.projection[0]
        sums += side.cluster_sums(
            places[part], side.residuals(responses[:, part]) * weights, len(found)
        )
        squares += np.bincount(places[part], weights**2, len(found))
    return found, sums, float(squares.sum() ** 2 / (squares @ squares))
