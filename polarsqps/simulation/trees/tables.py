"""Several ensembles packed into the flat arrays that the kernels read."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from polarsqps._utils.arrays import Floats, Indices
from polarsqps.simulation.trees.ensemble import Ensemble, Link

MISSING_LEFT, ZERO_MISSING, CATEGORICAL = 1, 2, 4


class Tables(NamedTuple):
    """A node is referred to by its number: from 0 up for a split, and from -1 down for a leaf."""

    roots: NDArray[np.int32]
    # (splits, 4), all that the quick descent reads: the threshold's float32 bits (NaN for a split
    # that needs care), the feature's slot, the left child and the right child.
    splits: NDArray[np.int32]
    thresholds: Floats
    kinds: NDArray[np.uint8]
    member_starts: Indices  # (splits + 1,) into `members`
    members: Indices
    leaves: Floats  # (leaves, 1 or 2)
    # (sums, 4): its first tree, one past its last, its column of `leaves`, and 1 if it is single.
    sums: Indices
    starts: Floats


def pack(parts: Sequence[tuple[Ensemble, Link, Indices]]) -> Tables:
    """Each part comes with the slot that holds each of its features."""
    trees = [tree for ensemble, _, _ in parts for tree in ensemble.trees]
    sizes = np.array([len(tree.feature) for tree in trees])
    offsets = np.cumsum(sizes) - sizes

    def joined(field: str, dtype: Any, among: Sequence[Any] = trees) -> NDArray[Any]:
        return np.concatenate(
            [getattr(tree, field) for tree in among], dtype=dtype, casting="unsafe"
        )

    width = max(len(link.sums) for _, link, _ in parts)
    slots, thresholds, values, sums, starts, first = [], [], [], [], [], 0
    for ensemble, link, slot_of in parts:
        feature = joined("feature", np.int32, ensemble.trees)
        threshold = joined("threshold", np.float64, ensemble.trees)[feature >= 0]
        slots.append(np.where(feature < 0, -1, slot_of[feature]))
        thresholds.append(ensemble.recast(threshold) if ensemble.recast else threshold)
        leaves = np.hstack([tree.values for tree in ensemble.trees], dtype=np.float64)
        values.append(leaves[[link.sums[0], link.sums[-1]][:width]].compress(feature < 0, axis=1))
        for row, which in enumerate(link.sums):
            sums.append((first, first + len(ensemble.trees), row, ensemble.single))
            starts.append(ensemble.start[which])
        first += len(ensemble.trees)

    slot = np.concatenate(slots)
    splitting = np.flatnonzero(slot >= 0)
    numbers = -np.cumsum(slot < 0, dtype=np.int32)
    numbers[splitting] = np.arange(len(splitting))
    owners = np.repeat(np.arange(len(trees), dtype=np.int32), sizes)

    kinds = joined("missing_left", np.uint8) * np.uint8(MISSING_LEFT)
    counts, members = np.zeros(len(splitting) + 1, np.int64), [np.empty(0, np.int64)]
    for tree, offset in zip(trees, offsets, strict=True):
        if tree.zero_missing is not None:
            kinds[offset + np.flatnonzero(tree.zero_missing)] |= ZERO_MISSING
        for at in sorted(tree.members):
            if tree.feature[at] >= 0:
                kinds[offset + at] |= CATEGORICAL
                counts[numbers[offset + at] + 1] = len(tree.members[at])
                members.append(tree.members[at])
    kinds, threshold = kinds[splitting], np.concatenate(thresholds)

    splits = np.empty((len(splitting), 4), np.int32)
    with np.errstate(over="ignore"):
        rough = np.where(kinds > MISSING_LEFT, np.nan, threshold).astype(np.float32)
    splits[:, 0], splits[:, 1] = rough.view(np.int32), slot[splitting]
    for column, side in ((2, "left"), (3, "right")):
        splits[:, column] = numbers[joined(side, np.int32)[splitting] + offsets[owners[splitting]]]
    return Tables(
        numbers[offsets],
        splits,
        threshold,
        kinds,
        np.cumsum(counts),
        np.concatenate(members, dtype=np.int64, casting="unsafe"),
        np.ascontiguousarray(np.hstack(values).T),
        np.array(sums, np.int64),
        np.array(starts, np.float64),
    )
