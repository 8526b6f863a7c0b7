"""Several ensembles packed into the flat arrays that the kernels read."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from polarsqps._utils.arrays import Flags, Floats, Indices
from polarsqps.simulation.draws.quantiles import QuantileMap
from polarsqps.simulation.trees.ensemble import Ensemble, Tree

# The bits of a split's kind.
MISSING_LEFT, ZERO_MISSING, CATEGORICAL = 1, 2, 4


class PackedTrees(NamedTuple):
    """The nodes of all the trees, in flat arrays.

    A node is referred to by its number: from 0 up for a split, and from -1 down for a leaf.
    """

    roots: NDArray[np.int32]  # (trees,)
    split_starts: Indices  # (trees + 1,), the number of splits before each tree
    leaf_starts: Indices  # likewise
    # (splits, 4), all that the quick descent reads: the threshold's float32 bits (NaN for a split
    # that needs care), the feature's slot, the left child and the right child.
    splits: NDArray[np.int32]
    thresholds: Floats  # (splits,), in double precision
    kinds: NDArray[np.uint8]  # (splits,)
    member_starts: Indices  # (splits + 1,) into `members`
    members: Indices  # the codes that go left, for one categorical split after another
    leaves: Floats  # (leaves, the most sums that any ensemble has)
    # (sums, 4): its first tree, one past its last, its column of `leaves`, and 1 if it is single.
    sums: Indices
    starts: Floats  # (sums,), each sum's value before the first tree


class Nodes(NamedTuple):
    """An ensemble with the parts of its nodes that may be rewritten, one tree after another."""

    ensemble: Ensemble
    feature: NDArray[np.int32]  # -1 at a leaf
    threshold: Floats  # for the features in double precision
    missing_left: Flags

    @classmethod
    def of(cls, ensemble: Ensemble) -> Nodes:
        feature = _joined(ensemble.trees, "feature", np.int32)
        threshold = _joined(ensemble.trees, "threshold", np.float64)
        if ensemble.recast is not None:
            splitting = np.flatnonzero(feature >= 0)
            threshold[splitting] = ensemble.recast(threshold[splitting])
        return cls(ensemble, feature, threshold, _joined(ensemble.trees, "missing_left", np.bool_))

    def features_used(self) -> list[int]:
        return list(np.flatnonzero(np.bincount(self.feature + 1)[1:]).tolist())


def _joined(trees: Sequence[Tree], field: str, dtype: Any) -> NDArray[Any]:
    return np.concatenate([getattr(tree, field) for tree in trees], dtype=dtype, casting="unsafe")


def pack(parts: Sequence[Nodes]) -> PackedTrees:
    """Join the trees of all the ensembles, in order, and number their splits and leaves.

    Each node's feature must by now be the slot that the kernels read it from.
    """
    trees = [tree for part in parts for tree in part.ensemble.trees]
    sizes = np.array([len(tree.feature) for tree in trees])
    offsets = np.cumsum(sizes) - sizes

    width = max(part.ensemble.width for part in parts)
    values, sums, first = [], [], 0
    for ensemble, feature, _, _ in parts:
        leaves = np.hstack([tree.values for tree in ensemble.trees], dtype=np.float64)
        if leaves.shape != (ensemble.width, len(feature)):
            raise ValueError("The nodes do not each have a value for every sum.")
        values.append(
            np.pad(leaves.compress(feature < 0, axis=1), ((0, width - len(leaves)), (0, 0)))
        )
        last = first + len(ensemble.trees)
        sums += [(first, last, row, ensemble.single) for row in range(ensemble.width)]
        first = last

    slot = np.concatenate([part.feature for part in parts])
    splitting = np.flatnonzero(slot >= 0)
    numbers = -np.cumsum(slot < 0, dtype=np.int32)
    numbers[splitting] = np.arange(len(splitting))
    owners = np.repeat(np.arange(len(trees), dtype=np.int32), sizes)

    kinds = np.concatenate([part.missing_left for part in parts]) * np.uint8(MISSING_LEFT)
    member_starts, members = _mark_special_splits(trees, offsets, numbers, kinds)
    kinds = kinds[splitting]
    threshold = np.concatenate([part.threshold for part in parts])[splitting]

    splits = np.empty((len(splitting), 4), np.int32)
    with np.errstate(over="ignore"):
        rough = np.where(kinds > MISSING_LEFT, np.nan, threshold).astype(np.float32)
    splits[:, 0], splits[:, 1] = rough.view(np.int32), slot[splitting]
    left, right = (_joined(trees, side, np.int32)[splitting] for side in ("left", "right"))
    children = _positions(np.stack([left, right]), owners[splitting], sizes)
    splits[:, 2:] = numbers[children].T
    split_starts = np.searchsorted(splitting, np.append(offsets, len(slot)))
    return PackedTrees(
        roots=numbers[offsets],
        split_starts=split_starts,
        leaf_starts=np.append(offsets, len(slot)) - split_starts,
        splits=splits,
        thresholds=threshold,
        kinds=kinds,
        member_starts=member_starts,
        members=members,
        leaves=np.ascontiguousarray(np.hstack(values).T),
        sums=np.array(sums, np.int64),
        starts=np.concatenate([part.ensemble.start for part in parts], dtype=np.float64),
    )


def _positions(children: NDArray[np.int32], owners: NDArray[np.int32], sizes: Indices) -> Indices:
    """Return where the splits' children, (2, splits), lie among all the nodes.

    The kernels check no bounds. So they are given only true trees, in which every child lies in
    its parent's tree, is not the root, and has no second parent.
    """
    positions = children + (np.cumsum(sizes) - sizes)[owners]
    inside = ((children > 0) & (children < sizes[owners])).all()
    if not inside or np.bincount(positions.ravel()).max(initial=0) > 1:
        raise ValueError("The nodes do not form trees.")
    return positions


def _mark_special_splits(
    trees: Sequence[Tree], offsets: Indices, numbers: NDArray[np.int32], kinds: NDArray[np.uint8]
) -> tuple[Indices, Indices]:
    """Set the ZERO_MISSING and CATEGORICAL bits of `kinds`, and collect the categories.

    Args:
        trees: All the trees, in order.
        offsets: (trees,), the position of each tree's root among all the nodes.
        numbers: (nodes,), each node's number, as `PackedTrees` defines it.
        kinds: (nodes,), which is changed in place.

    Returns:
        The fields `member_starts` and `members` of `PackedTrees`.
    """
    counts = np.zeros(np.count_nonzero(numbers >= 0) + 1, np.int64)
    members = [np.empty(0, np.int64)]
    for tree, offset in zip(trees, offsets, strict=True):
        if tree.zero_missing is not None:
            kinds[offset + np.flatnonzero(tree.zero_missing)] |= ZERO_MISSING
        for at in sorted(tree.members):
            if tree.feature[at] >= 0:
                kinds[offset + at] |= CATEGORICAL
                counts[numbers[offset + at] + 1] = len(tree.members[at])
                members.append(tree.members[at])
    return np.cumsum(counts), np.concatenate(members, dtype=np.int64, casting="unsafe")


def on_ranks(tables: PackedTrees, maps: Sequence[QuantileMap]) -> PackedTrees:
    """Rewrite the trees for draws of normal scores. `maps` has one for each of the first slots."""
    thresholds, splits = tables.thresholds.copy(), tables.splits.copy()
    for slot, quantiles in enumerate(maps):
        nodes = np.flatnonzero(splits[:, 1] == slot)
        limits, positions = np.unique(thresholds[nodes], return_inverse=True)
        thresholds[nodes] = quantiles.thresholds(limits)[positions]
        splits[nodes, 0] = thresholds[nodes].astype(np.float32).view(np.int32)
    return tables._replace(thresholds=thresholds, splits=splits)
