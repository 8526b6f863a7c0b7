"""The windows and the jumps of all the cutoffs, in compiled passes over the sorted rows.

A row lies in two windows at most, so the work does not grow with the number of cutoffs. The jumps
are those that `SortedRows.side_fits` gives, one cutoff at a time, to rows that are `plain`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from polarsqps._utils.arrays import Flags, Floats, Indices
from polarsqps._utils.compiled import deferred_kernel
from polarsqps.stats.local.small_systems import cholesky_solve, polynomial


def _windows_nanoseconds(
    running: Floats, cutoffs: Floats, bandwidths: Floats, spans: Indices, **others: Any
) -> float:
    return float(2000 * (spans[:, 2] - spans[:, 0] + 4).sum())


@deferred_kernel(_windows_nanoseconds)
def find_windows(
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
def plain_jumps(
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
