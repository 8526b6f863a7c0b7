"""Local polynomials on each side of each cutoff: equations 7 to 10, 14 and 15.

Rows are sorted by group and score, so a window is a range of them. A row lies in two windows at
most, and the work is one pass over the rows, whatever the number of cutoffs.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from polarsqps._utils.arrays import Flags, Floats, Indices
from polarsqps._utils.compiled import inline, kernel
from polarsqps._utils.threads import ahead
from polarsqps.methods.thresholds.jumps import Jumps
from polarsqps.stats.linalg import cholesky_solve, polynomial
from polarsqps.stats.smoothing import Kernel

MAX_ORDER = 4  # of the polynomials in either step
NEIGHBOURS = 3  # for the nearest-neighbour residuals


@dataclass(frozen=True)
class SortedRows:
    x: Floats  # (rows,)
    responses: Floats  # (responses, rows)
    cutoffs: Floats  # (cutoffs,)
    spans: Indices  # (cutoffs, 3): first row past the previous cutoff, this one, and the next


@dataclass(frozen=True)
class FirstStep:
    usable: Flags  # (cutoffs,)
    windows: Indices  # (cutoffs, 3): like `spans`, for the rows with some weight
    fits: tuple[Jumps, Jumps]  # of the usable cutoffs: conventional and bias-corrected


def first_step(rows: SortedRows, widths: Floats, order: int, shape: Kernel) -> FirstStep:
    fewest, closed = fewest_rows(order), not shape.outer
    windows, usable = _windows(rows.x, rows.cutoffs, widths, rows.spans, fewest, closed)
    residuals = np.empty_like(rows.responses)
    sides = np.unique(np.concatenate([rows.spans[usable, :2], rows.spans[usable, 1:]]), axis=0)
    parts = [np.ascontiguousarray(part) for part in np.array_split(sides, 8)]
    list(ahead(lambda part: _residuals(rows.x, rows.responses, part, residuals), parts, 8))

    def fit(degree: int) -> Jumps:
        chosen = rows.cutoffs[usable], widths[usable], windows[usable]
        values, own, shared = _jumps(
            rows.x, rows.responses, residuals, *chosen, shape.coefficients, degree
        )
        return Jumps(values, own, shared[1:])

    while True:
        plain, corrected = ahead(fit, (order, order + 1), 2)
        solved = np.isfinite(plain.values + corrected.values).all(axis=1)
        if solved.all():
            return FirstStep(usable, windows, (plain, corrected))
        usable[usable] = solved  # scores that differ by rounding alone


def fewest_rows(order: int) -> tuple[int, int]:
    """Rows and distinct scores that a side needs, for the bias-corrected fit and its variance."""
    return max(order + 3, NEIGHBOURS + 1), order + 2


@kernel
def _windows(
    x: Floats,
    cutoffs: Floats,
    widths: Floats,
    spans: Indices,
    fewest: tuple[int, int],
    closed: bool,
) -> tuple[Indices, Flags]:
    windows, usable = spans.copy(), np.ones(len(cutoffs), dtype=np.bool_)
    for j in range(len(cutoffs)):
        for side in (0, 2):
            step, count, distinct, last = side - 1, 0, 0, np.nan
            first = spans[j, 1] - (side == 0)
            while count < abs(spans[j, side] - spans[j, 1]):
                value = x[first + step * count]
                distance = abs(value - cutoffs[j]) / widths[j]
                if distance > 1 or (distance > 1 - 1e-12 and not closed):
                    break
                count, distinct, last = count + 1, distinct + (value != last), value
            windows[j, side] = spans[j, 1] + step * count
            usable[j] &= count >= fewest[0] and distinct >= fewest[1]
    return windows, usable


@inline
def _past_ties(x: Floats, at: int, step: int, end: int) -> int:
    value = x[at]
    while at != end and x[at] == value:
        at += step
    return at


@kernel
def _residuals(x: Floats, responses: Floats, sides: Indices, out: Floats) -> None:
    """Equation 15. Rows as near as the third neighbour all count, so their order cannot matter."""
    for s in range(len(sides)):
        start, stop = sides[s, 0], sides[s, 1]
        a = start
        while a < stop:
            b = _past_ties(x, a, 1, stop)
            low, high, slack = a, b, 1e-15 * abs(x[a])
            while high - low <= NEIGHBOURS:
                left = x[a] - x[low - 1] if low > start else np.inf
                right = x[high] - x[a] if high < stop else np.inf
                if left * (1 - 1e-12) <= right + slack:
                    low = _past_ties(x, low - 1, -1, start - 1) + 1
                if right * (1 - 1e-12) <= left + slack:
                    high = _past_ties(x, high, 1, stop)
            count = high - low
            stretch = math.sqrt(count / (count - 1))
            for r in range(len(responses)):
                base, total = responses[r, a], 0.0
                for i in range(low, high):
                    total += responses[r, i] - base
                for i in range(a, b):
                    out[r, i] = stretch * (responses[r, i] - base - total / count)
            a = b


@kernel
def _jumps(
    x: Floats,
    responses: Floats,
    residuals: Floats,
    cutoffs: Floats,
    widths: Floats,
    windows: Indices,
    shape: Floats,
    order: int,
) -> tuple[Floats, Floats, Floats]:
    """A jump is a weighted sum of its window's responses. `shared[j]` is with cutoff j - 1."""
    count, m, size = len(cutoffs), len(responses), order + 1
    values, own, shared = np.zeros((count, m)), np.zeros((count, m, m)), np.zeros((count, m, m))
    gram, sums, solution = np.empty((size, size)), np.empty(2 * size - 1), np.empty(size)
    longest = 0
    for j in range(count):
        longest = max(longest, windows[j, 1] - windows[j, 0], windows[j, 2] - windows[j, 1])
    weights, earlier, distances = np.empty(longest), np.empty(longest), np.empty(longest)
    for j in range(count):
        for side in range(2):
            start, stop = windows[j, side], windows[j, side + 1]
            # In units of the farthest row, which keeps the powers well scaled.
            unit = 1 / abs(x[stop - 1 if side else start] - cutoffs[j])
            shrink = 1 / (unit * widths[j])
            sums[:] = 0.0
            for i in range(stop - start):
                distances[i] = u = abs(x[start + i] - cutoffs[j]) * unit
                weights[i] = term = polynomial(shape, u * shrink)
                for power in range(len(sums)):
                    sums[power] += term
                    term *= u
            for a in range(size):
                solution[a] = (2.0 * side - 1) * (a == 0)
                for b in range(size):
                    gram[a, b] = sums[a + b]
            if not cholesky_solve(gram, solution, size):
                solution[:] = np.nan
            for i in range(stop - start):
                weights[i] *= polynomial(solution, distances[i])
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
    return values, own, shared
