"""Nearest-neighbour residuals, from which variances are estimated: equation 15."""

from __future__ import annotations

import math

import numpy as np

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.compiled import deferred_kernel, inline
from polarsqps._utils.threads import ahead

NEIGHBOURS = 3
PARTS = 8  # into which the work is split, for threads


def neighbour_residuals(running: Floats, columns: Floats, spans: Indices) -> Floats:
    """(columns, rows): each row's departure from its nearest neighbours between the same cutoffs.

    It is zero where a row has too few neighbours. `spans` is that of `SortedRows`.
    """
    out = np.zeros(columns.shape)
    if len(columns):
        sides = np.unique(np.concatenate([spans[:, :2], spans[:, 1:]]), axis=0)
        sides = sides[sides[:, 1] - sides[:, 0] > NEIGHBOURS]
        parts = [np.ascontiguousarray(part) for part in np.array_split(sides, PARTS)]
        list(ahead(lambda part: _residuals(running, columns, part, out), parts, PARTS))
    return out


@inline
def _past_ties(running: Floats, at: int, step: int, end: int) -> int:
    """Move from `at` by `step` to the first row with another value, or to `end`."""
    value = running[at]
    while at != end and running[at] == value:
        at += step
    return at


def _nanoseconds(running: Floats, responses: Floats, sides: Indices, out: Floats) -> float:
    return float((sides[:, 1] - sides[:, 0]).sum() * (6000 + 2000 * len(responses)))


@deferred_kernel(_nanoseconds)
def _residuals(running: Floats, responses: Floats, sides: Indices, out: Floats) -> None:
    """Write the nearest-neighbour residuals of equation 15 into `out`, (responses, rows).

    Neighbours are sought within each range of rows in `sides`, (sides, 2). Rows as near as the
    third neighbour all count, so their order cannot matter.
    """
    for s in range(len(sides)):
        start, stop = sides[s, 0], sides[s, 1]
        a = start
        while a < stop:
            b = _past_ties(running, a, 1, stop)
            low, high, slack = a, b, 1e-15 * abs(running[a])
            while high - low <= NEIGHBOURS:
                left = running[a] - running[low - 1] if low > start else np.inf
                right = running[high] - running[a] if high < stop else np.inf
                if left * (1 - 1e-12) <= right + slack:
                    low = _past_ties(running, low - 1, -1, start - 1) + 1
                if right * (1 - 1e-12) <= left + slack:
                    high = _past_ties(running, high, 1, stop)
            count = high - low
            stretch = math.sqrt(count / (count - 1))
            for r in range(len(responses)):
                base, total = responses[r, a], 0.0
                for i in range(low, high):
                    total += responses[r, i] - base
                for i in range(a, b):
                    out[r, i] = stretch * (responses[r, i] - base - total / count)
            a = b
