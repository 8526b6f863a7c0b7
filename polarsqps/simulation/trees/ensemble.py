"""A tree ensemble in terms that belong to no library."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from polarsqps._utils.arrays import Floats, Indices

# LightGBM counts values up to this size as zero.
ZERO = float(np.float32(1e-35))


class Tree(NamedTuple):
    """Arrays with an entry for each node, the root first. A value goes left if <= `threshold`."""

    feature: NDArray[Any]  # -1 at a leaf
    threshold: NDArray[Any]
    left: NDArray[Any]
    right: NDArray[Any]
    missing_left: NDArray[Any]
    values: NDArray[Any]  # (sums, nodes): what a leaf adds to each of the ensemble's sums
    members: Mapping[int, NDArray[Any]] = {}  # for a categorical split, the codes that go left
    zero_missing: NDArray[Any] | None = None  # where zero goes the way of a missing value

    @staticmethod
    def codes_in(bitset: NDArray[np.uint32]) -> Indices:
        """Return the positions of the set bits, which are the codes of a set of categories."""
        return np.flatnonzero(np.unpackbits(bitset.astype("<u4").view(np.uint8), bitorder="little"))


@dataclass(frozen=True)
class Ensemble:
    """Trees that produce one or more sums, such as a margin or the votes for each class.

    Each sum begins at its `start` and adds one leaf of each tree, in order.
    """

    trees: Sequence[Tree]
    start: tuple[float, ...]
    # Adjusts the thresholds, if the library casts its input before comparing it.
    recast: Callable[[Floats], Floats] | None = None
    single: bool = False  # whether the library adds in single precision


class Link(NamedTuple):
    """The function that turns one or two of an ensemble's sums into the model's prediction.

    `sums` says which sums `apply` takes. `apply` is monotone in each and, given two, moves with
    them in opposite directions.
    """

    sums: tuple[int, ...]
    apply: Callable[..., NDArray[Any]]
    # For a decision, the second class's probability, which makes a far sharper spot check.
    probability: Callable[..., NDArray[Any]] | None = None


def through_float32(thresholds: Floats) -> Floats:
    """For each threshold t, the greatest double x for which float32(x) <= t."""
    with np.errstate(over="ignore", invalid="ignore"):
        below = thresholds.astype(np.float32)
        below = np.where(below > thresholds, np.nextafter(below, np.float32(-np.inf)), below)
        middle = (below.astype(np.float64) + np.nextafter(below, np.float32(np.inf))) / 2
        return np.where(middle.astype(np.float32) <= below, middle, np.nextafter(middle, -np.inf))
