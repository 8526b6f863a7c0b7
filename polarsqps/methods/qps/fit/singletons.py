"""Rows that are alone in an absorbed group.

Such a row's own fixed effect fits it exactly, so it says nothing of any other coefficient. Counted
among the rows or the clusters, it would make the standard errors look better founded than they are
(Correia, 2015).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from polarsqps._utils.arrays import Flags, Indices


def singletons(groups: Sequence[Indices]) -> Flags:
    """The rows that are alone in a group of some factor, or are once other such rows are gone.

    Args:
        groups: For each factor, each row's code from 0.
    """
    rows = np.arange(len(groups[0]))
    alone = np.zeros(len(rows), bool)
    sizes = [np.bincount(codes) for codes in groups]
    # Once a group is down to one row, the sum of its rows' positions is that row. So a round costs
    # only as much as the rows that it drops, however long a chain of them runs.
    totals = [np.bincount(codes, rows).astype(np.int64) for codes in groups]
    found = np.concatenate([total[size == 1] for size, total in zip(sizes, totals, strict=True)])
    while len(found := np.unique(found)):
        alone[found] = True
        left_alone = []
        for codes, size, total in zip(groups, sizes, totals, strict=True):
            touched = codes[found]
            np.subtract.at(size, touched, 1)
            np.subtract.at(total, touched, found)
            left_alone.append(total[touched[size[touched] == 1]])
        found = np.concatenate(left_alone)
    return alone
