"""Rows in order of group and running variable.

The cutoffs split the rows into segments. One pass scatters the rows into them, and each is then
sorted in cache, which keeps the time near linear where one large sort would not be.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.compiled import deferred_kernel
from polarsqps._utils.threads import ahead
from polarsqps.stats.local.discontinuities.sorted_rows import SortedRows

PARTS = 8


def sort_rows(
    running: Floats,
    responses: list[Floats],
    *,
    covariates: list[Floats],
    weights: Floats | None,
    clusters: Indices | None,
    groups: Indices | None,
    cutoffs: Floats,
    cutoff_groups: Indices,
    compared: tuple[Floats, Floats],
) -> SortedRows:
    """Sort the rows, and find the range of them on each side of each cutoff.

    Args:
        running: (rows,)
        responses: Each is (rows,), as are each of `covariates`, `weights` and `clusters`.
        groups: (rows,), or None if there is one group.
        cutoffs: (cutoffs,), sorted within each group.
        cutoff_groups: (cutoffs,), ascending from 0 without gaps.
        compared: `running` and `cutoffs` at the precision that decides each row's side.
    """
    first_cutoffs = np.searchsorted(cutoff_groups, np.arange(cutoff_groups[-1] + 2))
    segments = np.empty(len(running), dtype=np.int64)
    cuts = np.linspace(0, len(running), PARTS + 1, dtype=int)
    members = np.empty(0, dtype=np.int64) if groups is None else groups

    def locate(part: slice) -> None:
        _locate(
            _read_only(compared[0][part]),
            _read_only(members[part]),
            _read_only(compared[1]),
            first_cutoffs,
            segments[part],
        )

    list(ahead(locate, map(slice, cuts, cuts[1:]), PARTS))
    sizes = np.bincount(segments, minlength=len(cutoffs) + len(first_cutoffs) - 1)
    edges = np.append(0, np.cumsum(sizes))
    sources = [running, *responses, *covariates]
    first_covariate, past_covariates = 1 + len(responses), len(sources)
    if weights is not None:
        sources.append(weights)
    if clusters is not None:
        sources.append(clusters.astype(np.float64))
    table = np.empty((len(sources), len(running)))

    def scatter(place: int) -> None:
        _scatter(_read_only(sources[place]), segments, edges[:-1].copy(), table[place])

    def sort(part: Indices) -> None:
        for segment in part:
            rows = table[:, edges[segment] : edges[segment + 1]]
            rows[:] = rows.take(rows[0].argsort(), axis=1)

    list(ahead(scatter, range(len(sources)), PARTS))
    list(ahead(sort, np.array_split(np.flatnonzero(sizes > 1), PARTS), PARTS))
    below = np.arange(len(cutoffs)) + cutoff_groups
    return SortedRows(
        running=table[0],
        responses=table[1:first_covariate],
        covariates=table[first_covariate:past_covariates],
        weights=None if weights is None else table[past_covariates],
        clusters=None if clusters is None else table[-1].astype(np.int64),
        cutoffs=np.array(cutoffs),
        spans=edges[below[:, None] + np.arange(3)],
    )


def _read_only(values: Floats | Indices) -> Any:
    """Return a contiguous read-only view, so that a kernel is compiled for one type of array."""
    view = np.ascontiguousarray(values).view()
    view.flags.writeable = False
    return view


@deferred_kernel(lambda running, *others: 8000 * len(running))
def _locate(
    running: Floats, groups: Indices, cutoffs: Floats, first_cutoffs: Indices, out: Indices
) -> None:
    """Write each row's segment into `out`, by a binary search with no branch to mispredict.

    A group with k cutoffs has k + 1 segments. `groups` is empty if there is one group.
    """
    for i in range(len(running)):
        group = groups[i] if len(groups) else 0
        base, size = (
            np.uint64(first_cutoffs[group]),
            np.uint64(first_cutoffs[group + 1] - first_cutoffs[group]),
        )
        while size > 1:
            half = size >> np.uint64(1)
            base += half * np.uint64(cutoffs[base + half] <= running[i])
            size -= half
        out[i] = np.int64(base) + (cutoffs[base] <= running[i]) + group


@deferred_kernel(lambda values, *others: 600 * len(values))
def _scatter(values: Floats, segments: Indices, next_rows: Indices, out: Floats) -> None:
    """Copy each value to the next free row of its segment in `out`."""
    for i in range(len(values)):
        out[next_rows[segments[i]]] = values[i]
        next_rows[segments[i]] += 1
