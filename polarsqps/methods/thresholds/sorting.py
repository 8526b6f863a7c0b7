"""Rows in order of group and score.

The cutoffs split the rows into segments. One pass deals the rows into them, and each is then sorted
in cache, which keeps the time near linear where one large sort would not be.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.compiled import kernel
from polarsqps._utils.threads import ahead
from polarsqps.methods.thresholds.first_step import SortedRows

PARTS = 8


def sort_rows(
    x: Floats,
    responses: list[Floats],
    groups: Indices | None,
    cutoffs: Floats,
    cutoff_groups: Indices,
) -> SortedRows:
    """`cutoffs` is sorted within `cutoff_groups`, their groups, which count from 0 without gaps."""
    firsts = np.searchsorted(cutoff_groups, np.arange(cutoff_groups[-1] + 2))
    segments, cuts = np.empty(len(x), dtype=np.int64), np.linspace(0, len(x), PARTS + 1, dtype=int)
    members = np.empty(0, dtype=np.int64) if groups is None else groups

    def locate(part: slice) -> None:
        _locate(_frozen(x[part]), _frozen(members[part]), _frozen(cutoffs), firsts, segments[part])

    list(ahead(locate, map(slice, cuts, cuts[1:]), PARTS))
    sizes = np.bincount(segments, minlength=len(cutoffs) + len(firsts) - 1)
    edges = np.append(0, np.cumsum(sizes))
    sources, table = [x, *responses], np.empty((1 + len(responses), len(x)))

    def deal(place: int) -> None:
        _deal(_frozen(sources[place]), segments, edges[:-1].copy(), table[place])

    def sort(part: Indices) -> None:
        for segment in part:
            rows = table[:, edges[segment] : edges[segment + 1]]
            rows[:] = rows.take(rows[0].argsort(), axis=1)

    list(ahead(deal, range(len(sources)), PARTS))
    list(ahead(sort, np.array_split(np.flatnonzero(sizes > 1), PARTS), PARTS))
    below = np.arange(len(cutoffs)) + cutoff_groups
    return SortedRows(table[0], table[1:], np.array(cutoffs), edges[below[:, None] + np.arange(3)])


def _frozen(values: Floats | Indices) -> Any:
    """One type of array, so that a kernel is compiled once."""
    view = np.ascontiguousarray(values).view()
    view.flags.writeable = False
    return view


@kernel
def _locate(x: Floats, groups: Indices, cutoffs: Floats, firsts: Indices, out: Indices) -> None:
    """A binary search with no branch to mispredict."""
    for i in range(len(x)):
        group = groups[i] if len(groups) else 0
        base, size = np.uint64(firsts[group]), np.uint64(firsts[group + 1] - firsts[group])
        while size > 1:
            half = size >> np.uint64(1)
            base += half * np.uint64(cutoffs[base + half] <= x[i])
            size -= half
        out[i] = np.int64(base) + (cutoffs[base] <= x[i]) + group


@kernel
def _deal(values: Floats, segments: Indices, free: Indices, out: Floats) -> None:
    for i in range(len(values)):
        out[free[segments[i]]] = values[i]
        free[segments[i]] += 1
