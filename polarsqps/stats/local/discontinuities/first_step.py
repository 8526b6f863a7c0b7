"""Local polynomials on each side of each cutoff: equations 7 to 10, 14 and 15."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polarsqps._utils.arrays import Flags, Floats, Indices
from polarsqps._utils.threads import ahead
from polarsqps.stats.local.discontinuities.compiled_fits import find_windows, plain_jumps
from polarsqps.stats.local.discontinuities.jump_estimates import ClusterInfluence, Jumps
from polarsqps.stats.local.discontinuities.neighbours import NEIGHBOURS
from polarsqps.stats.local.discontinuities.sorted_rows import SideFit, SortedRows, covariate_slopes
from polarsqps.stats.local.smoothing import Kernel
from polarsqps.stats.sampling import effective_size

MAX_ORDER = 4  # of a polynomial, before bias correction adds one
ROWS_PER_COVARIATE = 2  # that a window needs beyond what its sides do


@dataclass(frozen=True)
class FirstStep:
    """The jumps, and the cutoffs and rows that they were estimated from."""

    usable: Flags  # (cutoffs,)
    windows: Indices  # (cutoffs, 3): like `spans`, for the rows with some weight
    fits: tuple[Jumps, Jumps]  # of the usable cutoffs: conventional and bias-corrected
    slopes: Floats  # (usable cutoffs, responses, covariates)
    ranks: Indices  # (usable cutoffs,): the covariates that are not redundant in each window


class SideMinimum(NamedTuple):
    """What each side of a cutoff must have inside the bandwidth."""

    rows: int
    distinct: int  # values of the running variable
    clusters: int  # if there are any. With fewer, a fit's residuals can sum to zero in each.


def side_minimum(order: int) -> SideMinimum:
    """Return what a side needs for the bias-corrected fit and its variance."""
    return SideMinimum(rows=max(order + 3, NEIGHBOURS + 1), distinct=order + 2, clusters=order + 3)


def first_step(rows: SortedRows, bandwidths: Floats, order: int, kernel: Kernel) -> FirstStep:
    """Estimate the jump in every response at every cutoff that has enough rows.

    The conventional fit has polynomials of `order`. The bias-corrected fit has one order more, at
    the same `bandwidths`, (cutoffs,), and with the same slopes for the covariates.
    """
    minimum = side_minimum(order)
    windows, usable = find_windows(
        rows.running,
        rows.cutoffs,
        bandwidths,
        rows.spans,
        fewest_rows=minimum.rows,
        fewest_distinct=minimum.distinct,
        closed=not kernel.outer,
    )
    residuals = rows.residuals

    def fit(degree: int) -> Jumps:
        values, own, shared, unit_variances = plain_jumps(
            rows.running,
            rows.responses,
            residuals,
            cutoffs=rows.cutoffs[usable],
            bandwidths=bandwidths[usable],
            windows=windows[usable],
            kernel_coefficients=kernel.coefficients,
            order=degree,
        )
        return Jumps(values, own, shared[1:], unit_variances)

    while True:
        conventional, corrected = ahead(fit, (order, order + 1), 2)
        solved = np.isfinite(conventional.values + corrected.values).all(axis=1)
        if solved.all():
            break
        # A fit is singular where values of the running variable differ by rounding alone. Such
        # cutoffs are dropped, and the others are fitted again.
        usable[usable] = solved

    def side_fits(degree: int) -> Iterator[list[SideFit]]:
        for j in np.flatnonzero(usable).tolist():
            yield rows.side_fits(j, windows[j], bandwidths[j], degree, kernel)

    slopes = np.zeros((len(usable), len(rows.responses), len(rows.covariates)))
    ranks = np.zeros(len(usable), dtype=np.int64)
    if not rows.plain:
        for j, sides in zip(np.flatnonzero(usable), side_fits(order), strict=True):
            slopes[j], ranks[j] = covariate_slopes(rows, sides)
            spare_rows = windows[j, 2] - windows[j, 0] - 2 * minimum.rows
            usable[j] = spare_rows >= ROWS_PER_COVARIATE * ranks[j] and (
                rows.clusters is None
                or all(len(np.unique(rows.clusters[s.part])) >= minimum.clusters for s in sides)
            )
        if usable.any():
            conventional = _adjusted_jumps(rows, side_fits(order), slopes[usable])
            corrected = _adjusted_jumps(rows, side_fits(order + 1), slopes[usable])
    return FirstStep(usable, windows, (conventional, corrected), slopes[usable], ranks[usable])


def _adjusted_jumps(rows: SortedRows, sides: Iterable[list[SideFit]], slopes: Floats) -> Jumps:
    """Estimate the jumps with covariates, weights or clusters, one cutoff at a time.

    Args:
        sides: The fits below and above each cutoff.
        slopes: (cutoffs, responses, covariates).
    """
    count, size = len(slopes), len(rows.responses)
    values, unit_variances = np.empty((count, size)), np.empty(count)
    own, shared = np.empty((count, size, size)), np.zeros((count, size, size))
    cluster_sums = []
    earlier, earlier_stop = np.empty((size, 0)), 0
    for k, (below, above) in enumerate(sides):
        window = slice(below.part.start, above.part.stop)
        weights = np.concatenate([-below.projection[0], above.projection[0]])
        responses = rows.net_responses(window, slopes[k])
        values[k] = (responses - responses[:, :1]) @ weights
        unit_variances[k] = weights @ weights
        if rows.clusters is None:
            influence = rows.net_residuals(window, slopes[k]) * weights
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
    return found, sums, effective_size(squares)
