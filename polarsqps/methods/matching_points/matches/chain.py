"""Matching points, failures to find one, and the tests that the points do match.

A chain is a list of points. The first is x₀, and each later one matches an earlier one.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps.methods.matching_points.gmm import j_test, whitened_j_test
from polarsqps.methods.matching_points.windows.influence import Influence
from polarsqps.stats.covariance.wald import NO_TEST, ChiSquaredTest


class MatchLink(NamedTuple):
    """Says that a point's propensity scores at `z_to` equal its parent's at `z_from`."""

    parent: int  # the parent's position in the chain
    z_from: int
    z_to: int


class ResidualGap(NamedTuple):
    """The difference in propensity scores that is left at a match, in standard errors."""

    values: Floats  # (overidentifying restrictions,)
    influence: Influence


@dataclass(frozen=True)
class ChainPoint:
    """x₀, for which only `x` is set, or a matching point.

    A matching point that the user gave has no `std_errors` or `influence`.
    """

    x: Floats  # (covariates,)
    step: int = 0  # the number of links back to x₀
    link: MatchLink | None = None
    gap: ResidualGap | None = None
    std_errors: Floats | None = None  # (covariates,)
    plain_std_errors: Floats | None = None  # (covariates,), without clusters
    influence: Influence | None = None  # of x, measured in propensity bandwidths

    def is_matched_at(self, z: int) -> bool:
        """Whether this point's window at instrument value `z` is the one matching its parent."""
        return self.link is not None and self.link.z_to == z

    @property
    def j_test(self) -> ChiSquaredTest:
        """The test that this point matches every level's propensity score."""
        if self.gap is None:
            return NO_TEST
        values, influence = self.gap
        if influence.clusters is not None:
            return j_test(values, influence.covariance())
        return whitened_j_test(values)


class MatchObstacle(Enum):
    """Why there is no matching point."""

    TOO_FEW_ROWS = auto()
    OUT_OF_RANGE = auto()  # some level's propensity score is reached nowhere
    NO_JOINT_SOLUTION = auto()  # each level's is reached, but not all at the same point


@dataclass(frozen=True)
class FailedMatch:
    """A pair of instrument values that gave no matching point."""

    link: MatchLink
    obstacle: MatchObstacle
    sparse_level: int | None = None  # set if one level in particular has too few rows


def chain_links(chain: list[ChainPoint]) -> dict[int, MatchLink]:
    """Each matching point's link by its position in the chain. Parents come before children."""
    return {index: point.link for index, point in enumerate(chain) if point.link is not None}


def joint_j_test(chain: list[ChainPoint], robust: bool) -> ChiSquaredTest:
    """Test that every matching point matches every level's propensity score.

    With `robust`, the covariance allows for windows that share rows.
    """
    gaps = [point.gap for point in chain if point.gap is not None]
    sizes = [len(gap.values) for gap in gaps]
    if not sum(sizes):
        return NO_TEST
    stacked = np.concatenate([gap.values for gap in gaps])
    if not robust:
        return whitened_j_test(stacked)
    # Each block of the identity moves one point's gap to its position in the stacked vector.
    blocks = np.split(np.eye(len(stacked)), np.cumsum(sizes)[:-1])
    influence = Influence.total(
        gap.influence @ block for gap, block in zip(gaps, blocks, strict=True)
    )
    return j_test(stacked, influence.covariance())
