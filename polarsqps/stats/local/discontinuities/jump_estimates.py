"""Jumps at the cutoffs, with their covariance."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from polarsqps._utils.arrays import Floats, Indices

# The places of the responses. A sharp design has only the outcome.
OUTCOME = 0
DOSE = 1
BASIS = slice(2, None)


@dataclass(frozen=True)
class TridiagonalCovariance:
    """A covariance across cutoffs. It is tridiagonal because only neighbouring windows overlap."""

    own: Floats  # (cutoffs,), the variances
    shared: Floats  # (cutoffs - 1,), between each cutoff and the next

    @cached_property
    def matrix(self) -> Any:
        """The whole covariance, as a sparse array."""
        diagonals, shape = [self.own, self.shared, self.shared], (len(self.own),) * 2
        return sparse.diags_array(diagonals, offsets=[0, 1, -1], shape=shape, format="csr")

    def of_sums(self, weights: Floats) -> Floats:
        """Return the covariance of sums over the cutoffs, for (sums, cutoffs) weights."""
        return np.asarray(weights @ (self.matrix @ weights.T))

    def variance(self, weights: Floats) -> float:
        """Return the variance of one weighted sum over the cutoffs (equations 14 and 26)."""
        return max(float(self.of_sums(weights)), 0.0)


@dataclass(frozen=True)
class ClusteredCovariance:
    """A covariance across cutoffs, any two of which may share a cluster.

    It has the methods of `TridiagonalCovariance`.
    """

    influence: Any  # a sparse array, (clusters, cutoffs): each cluster's share of each error

    @cached_property
    def own(self) -> Floats:
        return np.asarray(self.influence.power(2).sum(axis=0)).ravel()

    @property
    def matrix(self) -> Any:
        return self.influence.T @ self.influence

    def of_sums(self, weights: Floats) -> Floats:
        shares = self.influence @ weights.T
        return np.asarray(shares.T @ shares)

    def variance(self, weights: Floats) -> float:
        return float(self.of_sums(weights))


JumpCovariance = TridiagonalCovariance | ClusteredCovariance


@dataclass(frozen=True)
class ClusterInfluence:
    """Each cluster's share of the error in each jump, with an entry for each window it is in."""

    clusters: Indices  # (entries,)
    cutoffs: Indices  # (entries,)
    sums: Floats  # (entries, responses)
    effective_clusters: Floats  # (cutoffs,): the number of equal clusters that are as informative

    def covariance(self, combination: Floats) -> ClusteredCovariance:
        """Return the covariance of a combination of the responses, (cutoffs, responses)."""
        entries = np.vecdot(self.sums, combination[self.cutoffs])
        return ClusteredCovariance(sparse.csc_array((entries, (self.clusters, self.cutoffs))))


@dataclass(frozen=True)
class Jumps:
    """The jump in each response at each cutoff.

    The responses are the outcome and, in a fuzzy design, the dose and the basis's columns.
    """

    values: Floats  # (cutoffs, responses)
    own: Floats  # (cutoffs, responses, responses), the covariance at each cutoff
    shared: Floats  # (cutoffs - 1, responses, responses), with the next cutoff
    unit_variances: Floats  # (cutoffs,): a jump's variance if rows were independent with variance 1
    clustered: ClusterInfluence | None = None  # which takes the place of `shared`

    def covariance(self, combination: Floats) -> JumpCovariance:
        """Return the covariance across cutoffs of a linear combination of the responses' jumps.

        Args:
            combination: (responses,) for all cutoffs, or (cutoffs, responses).
        """
        combination = np.broadcast_to(combination, self.values.shape)
        if self.clustered is not None:
            return self.clustered.covariance(combination)
        return TridiagonalCovariance(
            np.maximum(np.einsum("ja,jab,jb->j", combination, self.own, combination), 0),
            np.einsum("ja,jab,jb->j", combination[:-1], self.shared, combination[1:]),
        )

    def effects(self) -> tuple[Floats, JumpCovariance]:
        """Return each cutoff's effect, (cutoffs,), and their covariance.

        The effect is the outcome's jump. In a fuzzy design it is divided by the dose's jump, is NaN
        where that is zero, and has its covariance by the delta method.
        """
        if self.values.shape[1] == 1:
            return self.values[:, OUTCOME], self.covariance(np.ones(1))
        ratios, gradient = self._ratios()
        return ratios, self.covariance(gradient)

    def variance_of_average(self, mass: Floats) -> float:
        """Return the variance of a weighted sum of the effects. Those that are NaN have no mass."""
        gradient = np.ones(1) if self.values.shape[1] == 1 else np.nan_to_num(self._ratios()[1])
        return self.covariance(gradient).variance(mass)

    def _ratios(self) -> tuple[Floats, Floats]:
        """Return the ratios of the outcome's jumps to the dose's, and their gradients."""
        dose_jumps = np.where(self.values[:, DOSE] == 0, np.nan, self.values[:, DOSE])
        ratios = self.values[:, OUTCOME] / dose_jumps
        gradient = np.zeros_like(self.values)
        gradient[:, OUTCOME] = 1 / dose_jumps
        gradient[:, DOSE] = -ratios / dose_jumps
        return ratios, gradient
