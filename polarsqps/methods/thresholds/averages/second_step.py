"""Correction weights: local polynomials across the cutoffs, equations 17 to 23 and 26."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.compiled import kernel
from polarsqps._utils.errors import EstimationError
from polarsqps._utils.threads import ahead
from polarsqps.methods.thresholds.inputs.policy import PolicyEffect, PolicyPoints, TargetPolicy
from polarsqps.stats.local.discontinuities.jump_estimates import (
    ClusteredCovariance,
    JumpCovariance,
    Jumps,
)
from polarsqps.stats.local.small_systems import cholesky_solve, polynomial
from polarsqps.stats.local.smoothing import Kernel

SEARCH_BANDWIDTHS = 32
SEARCH_POINTS = 2_000
FULL_WEIGHT_VARIANCE = 4  # a jump with up to this many times the typical variance keeps its weight
MOST_SHARES = 2**22  # points × cutoffs or clusters held at once, for a clustered curve's variance


class _LocalFitState(IntEnum):
    """How the local polynomial at one point of a policy turned out."""

    SOLVED = 0
    EMPTY = 1  # no cutoff is within the bandwidth
    SINGULAR = 2  # too few of those that are differ from each other


@dataclass(frozen=True)
class _SmoothedJumps:
    """The local polynomials at all the points of a policy."""

    weights: Floats  # (cutoffs,), the correction weights Δ
    curve: Floats  # (2, points): the effect at each point, and its variance
    states: Indices  # (points,), values of `_LocalFitState`
    shares: Floats  # (points, cutoffs), each point's weights. It has no rows unless asked for.

    @property
    def solved(self) -> bool:
        return bool((self.states == _LocalFitState.SOLVED).all())


@dataclass(frozen=True)
class SecondStep:
    """The second step of a sharp design, where a jump is `steps` times a function of `sites`.

    The function is smooth. Regressing the jumps on steps × polynomial smooths the jumps per unit of
    dose with weights of steps², so that a tiny change of dose adds no noise. Nor does a jump
    from a handful of rows, which `precision_weights` discounts.
    """

    sites: Floats  # (cutoffs, 1) for c, or (cutoffs, 3) for c, d and d′
    steps: Floats  # (cutoffs,): d′ - d in the linear form, and otherwise 1
    fits: tuple[Jumps, Jumps]
    smoother: Kernel
    order: int

    @property
    def general(self) -> bool:
        return self.sites.shape[1] == 3

    @cached_property
    def ranges(self) -> Floats:
        """The range of each coordinate of the sites, or 1 where it is constant."""
        ranges = np.ptp(self.sites[self.steps != 0], axis=0)
        return np.where(ranges > 0, ranges, 1.0)

    def evaluate(self, policy: TargetPolicy, bandwidths: Floats) -> list[PolicyEffect]:
        """Estimate the conventional and the bias-corrected effect, with these bandwidths."""
        points, curve_points = self._nodes(policy, bandwidths), policy.curve()
        effects = []
        for corrected in (False, True):
            smoothed = self._smooth(points, bandwidths, corrected=corrected)
            if not smoothed.solved:
                raise self._failure(points, bandwidths, smoothed.states, corrected=corrected)
            curve = smoothed.curve
            if isinstance(covariance := self._effects[corrected][1], ClusteredCovariance):
                curve = self._clustered_curve(
                    curve_points, bandwidths, covariance, corrected=corrected
                )
            elif curve_points is not points:
                curve = self._smooth(curve_points, bandwidths, corrected=corrected).curve
            estimate, variance = self._weighted_sum(smoothed.weights, corrected=corrected)
            effects.append(PolicyEffect(estimate, variance, smoothed.weights, curve))
        return effects

    def search(self, policy: TargetPolicy) -> list[Floats]:
        """List candidate bandwidths, with the least estimated MSE first.

        They run from the least that can be solved, found by bisection, to the cutoffs' range.
        """
        policy = policy.thinned(SEARCH_POINTS)
        low, high = 1e-3 / len(self.sites), 4.0
        if not np.isfinite(self._mse(policy, high)):
            return [high * self.ranges]
        while high > 1.02 * low:
            middle = (low * high) ** 0.5
            solved = np.isfinite(self._mse(policy, middle))
            low, high = (low, middle) if solved else (middle, high)
        shares = np.linspace(1.02 * high, max(1.0, 2 * high), SEARCH_BANDWIDTHS)
        errors = list(ahead(lambda share: self._mse(policy, share), shares, 2))
        return [share * self.ranges for share in shares[np.argsort(errors, kind="stable")]]

    def _mse(self, policy: TargetPolicy, share: float) -> float:
        """Estimate the MSE at a `share` of the ranges. It is infinite if a fit fails."""
        bandwidths = share * self.ranges
        points = self._nodes(policy, bandwidths)
        corrected = self._smooth(points, bandwidths, corrected=True, stop_at_failure=True)
        if not corrected.solved:
            return np.inf
        conventional = self._smooth(points, bandwidths, corrected=False, stop_at_failure=True)
        estimate, variance = self._weighted_sum(conventional.weights, corrected=False)
        corrected_estimate, _ = self._weighted_sum(corrected.weights, corrected=True)
        return (estimate - corrected_estimate) ** 2 + variance

    @cached_property
    def _effects(self) -> list[tuple[Floats, JumpCovariance]]:
        """The jumps and their covariance, conventional and bias-corrected."""
        return [fit.effects() for fit in self.fits]

    @cached_property
    def _precisions(self) -> list[Floats]:
        return [precision_weights(fit.unit_variances) for fit in self.fits]

    def _clustered_curve(
        self,
        points: PolicyPoints,
        bandwidths: Floats,
        covariance: ClusteredCovariance,
        *,
        corrected: bool,
    ) -> Floats:
        """Return the effect at each point and its variance, where any two jumps may covary."""
        size, pieces = max(MOST_SHARES // max(covariance.influence.shape), 1), []
        for start in range(0, len(points.running), size):
            some = points.take(slice(start, start + size))
            smoothed = self._smooth(some, bandwidths, corrected=corrected, keep_shares=True)
            variances = ((covariance.influence @ smoothed.shares.T) ** 2).sum(axis=0)
            effects = smoothed.curve[0]
            pieces.append([effects, np.where(np.isnan(effects), np.nan, variances)])
        return np.concatenate(pieces, axis=1)

    def _weighted_sum(self, weights: Floats, *, corrected: bool) -> tuple[float, float]:
        """Return a weighted sum of the jumps, and its variance."""
        jumps, covariance = self._effects[corrected]
        return float(weights @ jumps), covariance.variance(weights)

    def _degree(self, corrected: bool) -> int:
        return self.order + 1 if corrected else self.order

    def _powers(self, degree: int) -> Indices:
        """List the monomials' exponents, (terms, coordinates). None has both d and d′."""
        exponents = itertools.product(range(degree + 1), repeat=self.sites.shape[1])
        return np.array(
            [p for p in exponents if sum(p) <= degree and not (self.general and p[1] and p[2])]
        )

    def _nodes(self, policy: TargetPolicy, bandwidths: Floats) -> PolicyPoints:
        """Place the nodes of the integral. It has kinks where a cutoff's kernel weight does."""
        cutoffs = np.unique(self.sites[:, 0])
        return policy.nodes(
            np.add.outer(cutoffs, [-bandwidths[0], 0, bandwidths[0]]).ravel(), bandwidths[0]
        )

    def _smooth(
        self,
        points: PolicyPoints,
        bandwidths: Floats,
        *,
        corrected: bool,
        stop_at_failure: bool = False,
        keep_shares: bool = False,
    ) -> _SmoothedJumps:
        """Fit a local polynomial at each point, to the cutoffs where the dose changes."""
        ranking = np.flatnonzero(self.steps)
        ranking = ranking[np.argsort(self.sites[ranking, 0], kind="stable")]
        at, cutoffs = points.coordinates(self.general), self.sites[ranking, 0]
        first = np.searchsorted(cutoffs, at[:, 0] - bandwidths[0])
        last = np.searchsorted(cutoffs, at[:, 0] + bandwidths[0], "right")
        jumps, covariance = self._effects[corrected]
        shared = np.zeros(len(jumps))
        if not isinstance(covariance, ClusteredCovariance):
            shared[:-1] = covariance.shared
        shares = np.zeros((len(at) if keep_shares else 0, len(jumps)))
        weights, curve, states = _local_polynomials(
            at=at,
            mass=points.mass,
            change=np.ones(len(at)) if self.general else points.change,
            reach=np.column_stack([first, last]),
            sites=self.sites[ranking],
            ranking=ranking,
            steps=self.steps,
            precisions=self._precisions[corrected][ranking],
            bandwidths=bandwidths,
            units=np.minimum(bandwidths, self.ranges),
            powers=self._powers(self._degree(corrected)),
            kernel_coefficients=self.smoother.coefficients,
            jumps=jumps.copy(),
            own=covariance.own,
            shared=shared,
            kept_shares=shares,
            stop_at_failure=stop_at_failure,
        )
        return _SmoothedJumps(weights, curve, states, shares)

    def _failure(
        self, points: PolicyPoints, bandwidths: Floats, states: Indices, *, corrected: bool
    ) -> EstimationError:
        """Explain the first point with no cutoff in reach, or else the first singular one."""
        empty = states == _LocalFitState.EMPTY
        first = int((empty if empty.any() else states == _LocalFitState.SINGULAR).argmax())
        where = ", ".join(f"{value:.4g}" for value in points.coordinates(self.general)[first])
        width = ", ".join(f"{value:.4g}" for value in bandwidths)
        where = (
            f"(score, dose before, dose after) = ({where})" if self.general else f"score {where}"
        )
        if empty.any():
            return EstimationError(
                f"The policy lies outside the cutoffs' reach: no cutoff is within the second "
                f"bandwidth, {width}, of {where}. Narrow `over` or raise bandwidth."
            )
        advice = ' If the doses move with the cutoffs, use form="linear".' if self.general else ""
        reason = ", which bias correction needs" if corrected else ""
        return EstimationError(
            f"The second step cannot be solved at {where}: within the bandwidth, {width}, too few "
            f"cutoffs differ to fit a polynomial of order {self._degree(corrected)}"
            f"{reason}. Raise bandwidth, lower order, or use average().{advice}"
        )


def precision_weights(unit_variances: Floats) -> Floats:
    """Weight jumps of like precision equally, as the paper does, and discount far noisier ones.

    The weight falls from 1 to the inverse of the variance, relative to that of the typical jump:
    the one at which, from the most precise, half of all the precision is reached. The variances
    come from the scores alone. Estimated ones would move with a skewed outcome and bias the mean.
    """
    ascending = np.sort(unit_variances)
    reached = np.cumsum(1 / ascending)
    relative = ascending[np.searchsorted(reached, reached[-1] / 2)] / unit_variances
    return np.minimum(np.maximum((FULL_WEIGHT_VARIANCE * relative) ** 2, relative), 1.0)


@kernel
def _local_polynomials(
    at: Floats,
    mass: Floats,
    change: Floats,
    reach: Indices,
    sites: Floats,
    ranking: Indices,
    steps: Floats,
    precisions: Floats,
    bandwidths: Floats,
    units: Floats,
    powers: Indices,
    kernel_coefficients: Floats,
    jumps: Floats,
    own: Floats,
    shared: Floats,
    kept_shares: Floats,
    stop_at_failure: bool,
) -> tuple[Floats, Floats, Indices]:
    """Fit the local polynomial at each point, and return the fields of `_SmoothedJumps`.

    Args:
        at: (points, coordinates). `mass` and `change` are (points,).
        reach: (points, 2), the range of `sites` whose cutoff is within the first bandwidth.
        sites: (sites, coordinates), sorted by cutoff.
        ranking: (sites,), each site's place in `steps`, `jumps`, `own` and `shared`.
        precisions: (sites,), which multiply the kernel's weights.
        units: (coordinates,), which scale the distances before their powers are taken.
        shared: (cutoffs,), each jump's covariance with the next. The last is zero.
        kept_shares: (points, cutoffs), to receive each point's weights, or else with no rows.
        stop_at_failure: Whether to stop at the first point that cannot be solved.
    """
    size, count = len(powers), len(steps)
    weights, curve = np.zeros(count), np.full((2, len(at)), np.nan)
    states = np.zeros(len(at), dtype=np.int64)
    gram, solution = np.empty((size, size)), np.empty(size)
    terms, shares = np.empty((count, size)), np.zeros(count + 1)
    near, kernel_weights = np.empty(count, dtype=np.int64), np.empty(count)
    for p in range(len(at)):
        found = 0
        gram[:] = 0.0
        for s in range(reach[p, 0], reach[p, 1]):
            weight = precisions[s]
            for axis in range(len(bandwidths)):
                u = abs(sites[s, axis] - at[p, axis]) / bandwidths[axis]
                weight *= polynomial(kernel_coefficients, u) if u <= 1 else 0.0
            if weight <= 0:
                continue
            for a in range(size):
                terms[found, a] = steps[ranking[s]]
            for axis in range(len(bandwidths)):
                u = (sites[s, axis] - at[p, axis]) / units[axis]
                for a in range(1, size):
                    for _ in range(powers[a, axis]):
                        terms[found, a] *= u
            for a in range(size):
                for b in range(a + 1):
                    gram[a, b] += weight * terms[found, a] * terms[found, b]
            near[found], kernel_weights[found] = ranking[s], weight
            found += 1
        solution[:] = 0.0
        solution[0] = change[p]
        if found < size or not cholesky_solve(gram, solution, size):
            states[p] = _LocalFitState.SINGULAR.value if found else _LocalFitState.EMPTY.value
            if stop_at_failure:
                break
            continue
        value = variance = 0.0
        for f in range(found):
            share = 0.0
            for a in range(size):
                share += solution[a] * terms[f, a]
            shares[near[f]] = share * kernel_weights[f]
        for j in near[:found]:
            weights[j] += mass[p] * shares[j]
            value += shares[j] * jumps[j]
            variance += shares[j] * (shares[j] * own[j] + 2 * shares[j + 1] * shared[j])
        if len(kept_shares):
            for j in near[:found]:
                kept_shares[p, j] = shares[j]
        for j in near[:found]:
            shares[j] = 0.0
        curve[0, p], curve[1, p] = value, max(variance, 0.0)
    return weights, curve, states
