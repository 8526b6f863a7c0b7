"""Local polynomials on each side of each cutoff: equations 7 to 10, 14 and 15.

Rows are sorted by group and running variable, so a window is a range of them. A row lies in two
windows at most, and the work is one pass over the rows, whatever the number of cutoffs.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from polarsqps._utils.arrays import Flags, Floats, Indices
from polarsqps._utils.compiled import deferred_kernel
from polarsqps._utils.threads import ahead
from polarsqps.methods.thresholds.adjusted import adjusted_jumps
from polarsqps.methods.thresholds.jumps import Jumps
from polarsqps.methods.thresholds.local_fits import covariate_slopes, side_fits
from polarsqps.methods.thresholds.neighbours import NEIGHBOURS, NeighbourResiduals
from polarsqps.methods.thresholds.rows import SortedRows
from polarsqps.stats.local.small_systems import cholesky_solve, polynomial
from polarsqps.stats.local.smoothing import Kernel

MAX_ORDER = 4  # of the polynomials in either step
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


def first_step(
    rows: SortedRows,
    residuals: NeighbourResiduals,
    bandwidths: Floats,
    order: int,
    smoother: Kernel,
) -> FirstStep:
    """Estimate the jump in every response at every cutoff that has enough rows.

    The conventional fit has polynomials of `order`. The bias-corrected fit has one order more, at
    the same `bandwidths`, (cutoffs,), and with the same slopes for the covariates.
    """
    minimum = side_minimum(order)
    windows, usable = _windows(
        rows.running,
        rows.cutoffs,
        bandwidths,
        rows.spans,
        fewest_rows=minimum.rows,
        fewest_distinct=minimum.distinct,
        closed=not smoother.outer,
    )

    def fit(degree: int) -> Jumps:
        values, own, shared, unit_variances = _jumps(
            rows.running,
            rows.responses,
            residuals.responses,
            cutoffs=rows.cutoffs[usable],
            bandwidths=bandwidths[usable],
            windows=windows[usable],
            kernel_coefficients=smoother.coefficients,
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

    slopes = np.zeros((len(usable), len(rows.responses), len(rows.covariates)))
    ranks = np.zeros(len(usable), dtype=np.int64)
    if not rows.plain:
        for j in np.flatnonzero(usable):
            sides = side_fits(rows, windows[j], rows.cutoffs[j], bandwidths[j], order, smoother)
            slopes[j], ranks[j] = covariate_slopes(rows, sides)
            spare_rows = windows[j, 2] - windows[j, 0] - 2 * minimum.rows
            usable[j] = spare_rows >= ROWS_PER_COVARIATE * ranks[j] and (
                rows.clusters is None
                or all(len(np.unique(rows.clusters[s.part])) >= minimum.clusters for s in sides)
            )
        if usable.any():
            conventional, corrected = (
                adjusted_jumps(
                    rows,
                    residuals,
                    places=np.flatnonzero(usable),
                    windows=windows,
                    bandwidths=bandwidths,
                    slopes=slopes,
                    order=degree,
                    kernel=smoother,
                )
                for degree in (order, order + 1)
            )
    return FirstStep(usable, windows, (conventional, corrected), slopes[usable], ranks[usable])


def _windows_nanoseconds(
    running: Floats, cutoffs: Floats, bandwidths: Floats, spans: Indices, **others: Any
) -> float:
    return float(2000 * (spans[:, 2] - spans[:, 0] + 4).sum())


@deferred_kernel(_windows_nanoseconds)
def _windows(
    running: Floats,
    cutoffs: Floats,
    bandwidths: Floats,
    spans: Indices,
    fewest_rows: int,
    fewest_distinct: int,
    closed: bool,
) -> tuple[Indices, Flags]:
    """Find each cutoff's rows with some weight, and whether both sides have enough of them.

    `closed` says that the kernel gives weight to a row exactly one bandwidth away.
    """
    windows, usable = spans.copy(), np.ones(len(cutoffs), dtype=np.bool_)
    for j in range(len(cutoffs)):
        for side in (0, 2):
            step, count, distinct, last = side - 1, 0, 0, np.nan
            first = spans[j, 1] - (side == 0)
            while count < abs(spans[j, side] - spans[j, 1]):
                value = running[first + step * count]
                distance = abs(value - cutoffs[j]) / bandwidths[j]
                if distance > 1 or (distance > 1 - 1e-12 and not closed):
                    break
                count, distinct, last = count + 1, distinct + (value != last), value
            windows[j, side] = spans[j, 1] + step * count
            usable[j] &= count >= fewest_rows and distinct >= fewest_distinct
    return windows, usable


def _jumps_nanoseconds(
    running: Floats, responses: Floats, residuals: Floats, windows: Indices, **others: Any
) -> float:
    return float((windows[:, 2] - windows[:, 0] + 10).sum() * (5000 + 1500 * len(responses) ** 2))


@deferred_kernel(_jumps_nanoseconds)
def _jumps(
    running: Floats,
    responses: Floats,
    residuals: Floats,
    cutoffs: Floats,
    bandwidths: Floats,
    windows: Indices,
    kernel_coefficients: Floats,
    order: int,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Compute each jump as a weighted sum of its window's responses.

    Returns:
        The fields of `Jumps`, except that `shared` has a row for every cutoff: `shared[j]` is the
        covariance with cutoff j - 1. A jump whose fit is singular is NaN.
    """
    count, m, size = len(cutoffs), len(responses), order + 1
    values, own, shared = np.zeros((count, m)), np.zeros((count, m, m)), np.zeros((count, m, m))
    gram, sums, solution = np.empty((size, size)), np.empty(2 * size - 1), np.empty(size)
    unit_variances = np.zeros(count)
    longest = 0
    for j in range(count):
        longest = max(longest, windows[j, 1] - windows[j, 0], windows[j, 2] - windows[j, 1])
    weights, earlier, distances = np.empty(longest), np.empty(longest), np.empty(longest)
    for j in range(count):
        for side in range(2):
            start, stop = windows[j, side], windows[j, side + 1]
            # In units of the farthest row, which keeps the powers well scaled.
            unit = 1 / abs(running[stop - 1 if side else start] - cutoffs[j])
            shrink = 1 / (unit * bandwidths[j])
            sums[:] = 0.0
            for i in range(stop - start):
                distances[i] = u = abs(running[start + i] - cutoffs[j]) * unit
                weights[i] = term = polynomial(kernel_coefficients, u * shrink)
                for power in range(len(sums)):
                    sums[power] += term
                    term *= u
            for a in range(size):
                solution[a] = (2.0 * side - 1) * (a == 0)
                for b in range(size):
                    gram[a, b] = sums[a + b]
            if not cholesky_solve(gram, solution, size):
                solution[:] = np.nan
            squares = 0.0
            for i in range(stop - start):
                weights[i] *= polynomial(solution, distances[i])
                squares += weights[i] * weights[i]
            unit_variances[j] += squares
            overlap = windows[j - 1, 2] - start if j and not side else 0
            offset = start - windows[j - 1, 1]
            for a in range(m):
                base, total = responses[a, windows[j, 1]], 0.0
                for i in range(stop - start):
                    total += weights[i] * (responses[a, start + i] - base)
                values[j, a] += total
                for b in range(m):
                    first, second = residuals[a, start:stop], residuals[b, start:stop]
                    square = cross = 0.0
                    for i in range(stop - start):
                        square += weights[i] * weights[i] * first[i] * second[i]
                    for i in range(overlap):
                        cross += weights[i] * earlier[offset + i] * first[i] * second[i]
                    own[j, a, b] += square
                    shared[j, a, b] += cross
        weights, earlier = earlier, weights
    return values, own, shared, unit_variances
