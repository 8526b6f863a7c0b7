"""Correction weights: local polynomials across the cutoffs, equations 17 to 23 and 26."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.compiled import kernel
from polarsqps._utils.errors import EstimationError
from polarsqps._utils.threads import ahead
from polarsqps.methods.thresholds.jumps import Jumps
from polarsqps.methods.thresholds.policy import PolicyEffect, PolicyPoints, TargetPolicy
from polarsqps.stats.linalg import cholesky_solve, polynomial
from polarsqps.stats.smoothing import Kernel

GRID = 32
SEARCH_POINTS = 2_000
SOLVED, EMPTY, SINGULAR = 0, 1, 2


@dataclass(frozen=True)
class SecondStep:
    """A jump is `steps` times a smooth function of `sites`.

    Regressing the jumps on steps × polynomial smooths the jumps per unit of dose with weights of
    steps², so that a tiny change of dose adds no noise.
    """

    sites: Floats  # (cutoffs, 1) for c, or (cutoffs, 3) for c, d and d′
    steps: Floats  # (cutoffs,)
    fits: tuple[Jumps, Jumps]
    kernel: Kernel
    order: int

    @property
    def general(self) -> bool:
        return self.sites.shape[1] == 3

    @cached_property
    def ranges(self) -> Floats:
        ranges = np.ptp(self.sites[self.steps != 0], axis=0)
        return np.where(ranges > 0, ranges, 1.0)

    def evaluate(self, policy: TargetPolicy, widths: Floats) -> list[PolicyEffect]:
        """The conventional and the bias-corrected effect."""
        points, curve, found = self._nodes(policy, widths), policy.curve(), []
        for extra in (0, 1):
            weights, values, states = self._smooth(points, widths, extra, False)
            if states.any():
                raise self._failure(points, widths, states, extra)
            if curve is not points:
                values = self._smooth(curve, widths, extra, False)[1]
            found.append(PolicyEffect(*self._sum(weights, extra), weights, values))
        return found

    def search(self, policy: TargetPolicy) -> list[Floats]:
        """Bandwidths from the least that can be solved to the cutoffs' range, best MSE first."""
        policy = policy.thinned(SEARCH_POINTS)
        low, high = 1e-3 / len(self.sites), 4.0
        if not np.isfinite(self._mse(policy, high)):
            return [high * self.ranges]
        while high > 1.02 * low:
            middle = (low * high) ** 0.5
            solved = np.isfinite(self._mse(policy, middle))
            low, high = (low, middle) if solved else (middle, high)
        shares = np.linspace(1.02 * high, max(1.0, 2 * high), GRID)
        errors = list(ahead(lambda share: self._mse(policy, share), shares, 2))
        return [share * self.ranges for share in shares[np.argsort(errors, kind="stable")]]

    def _mse(self, policy: TargetPolicy, share: float) -> float:
        widths = share * self.ranges
        points = self._nodes(policy, widths)
        corrected, _, states = self._smooth(points, widths, 1, True)
        if states.any():
            return np.inf
        estimate, variance = self._sum(self._smooth(points, widths, 0, True)[0], 0)
        return (estimate - self._sum(corrected, 1)[0]) ** 2 + variance

    @cached_property
    def _effects(self) -> list[tuple[Floats, Floats, Floats]]:
        parts = (fit.effects() for fit in self.fits)
        return [(jumps.copy(), cov.own, np.append(cov.shared, 0.0)) for jumps, cov in parts]

    def _sum(self, weights: Floats, extra: int) -> tuple[float, float]:
        jumps, covariance = self.fits[extra].effects()
        return float(weights @ jumps), covariance.variance(weights)

    def _nodes(self, policy: TargetPolicy, widths: Floats) -> PolicyPoints:
        cutoffs = np.unique(self.sites[:, 0])
        return policy.nodes(np.add.outer(cutoffs, [-widths[0], 0, widths[0]]).ravel(), widths[0])

    def _smooth(
        self, points: PolicyPoints, widths: Floats, extra: int, brief: bool
    ) -> tuple[Floats, Floats, Indices]:
        degree, size = self.order + extra, self.sites.shape[1]
        powers = [
            p
            for p in itertools.product(range(degree + 1), repeat=size)
            if sum(p) <= degree and not (self.general and p[1] and p[2])
        ]
        ranking = np.flatnonzero(self.steps)
        ranking = ranking[np.argsort(self.sites[ranking, 0], kind="stable")]
        at, cutoffs = points.coordinates(self.general), self.sites[ranking, 0]
        first = np.searchsorted(cutoffs, at[:, 0] - widths[0])
        last = np.searchsorted(cutoffs, at[:, 0] + widths[0], "right")
        return _smooth(
            at,
            points.mass,
            np.ones(len(at)) if self.general else points.change,
            np.column_stack([first, last]),
            self.sites[ranking],
            ranking,
            self.steps,
            widths,
            np.minimum(widths, self.ranges),
            np.array(powers),
            self.kernel.coefficients,
            *self._effects[extra],
            brief,
        )

    def _failure(
        self, points: PolicyPoints, widths: Floats, states: Indices, extra: int
    ) -> EstimationError:
        first = int((states == EMPTY if EMPTY in states else states).argmax())
        where = ", ".join(f"{value:.4g}" for value in points.coordinates(self.general)[first])
        width = ", ".join(f"{value:.4g}" for value in widths)
        where = (
            f"(score, dose before, dose after) = ({where})" if self.general else f"score {where}"
        )
        if states[first] == EMPTY:
            return EstimationError(
                f"The policy lies outside the cutoffs' reach: no cutoff is within the second "
                f"bandwidth, {width}, of {where}. Narrow `over` or raise bandwidth."
            )
        advice = ' If the doses move with the cutoffs, use form="linear".' * self.general
        return EstimationError(
            f"The second step cannot be solved at {where}: within the bandwidth, {width}, too few "
            f"cutoffs differ to fit a polynomial of order {self.order + extra}"
            f"{', which bias correction needs' * extra}. Raise bandwidth, lower order, or use "
            f"average().{advice}"
        )


@kernel
def _smooth(
    at: Floats,
    mass: Floats,
    change: Floats,
    reach: Indices,
    sites: Floats,
    ranking: Indices,
    steps: Floats,
    widths: Floats,
    units: Floats,
    powers: Indices,
    shape: Floats,
    jumps: Floats,
    own: Floats,
    shared: Floats,
    brief: bool,
) -> tuple[Floats, Floats, Indices]:
    """The weights, the curve with its variance, and each point's state.

    `sites` is sorted by cutoff, and `ranking` gives each one's place in the other arrays. `brief`
    stops at the first point that cannot be solved.
    """
    size, count = len(powers), len(steps)
    weights, curve = np.zeros(count), np.full((2, len(at)), np.nan)
    states = np.zeros(len(at), dtype=np.int64)
    gram, solution = np.empty((size, size)), np.empty(size)
    terms, shares = np.empty((count, size)), np.zeros(count + 1)
    near, nearness = np.empty(count, dtype=np.int64), np.empty(count)
    for p in range(len(at)):
        found = 0
        gram[:] = 0.0
        for s in range(reach[p, 0], reach[p, 1]):
            weight = 1.0
            for axis in range(len(widths)):
                u = abs(sites[s, axis] - at[p, axis]) / widths[axis]
                weight *= polynomial(shape, u) if u <= 1 else 0.0
            if weight <= 0:
                continue
            for a in range(size):
                terms[found, a] = steps[ranking[s]]
            for axis in range(len(widths)):
                u = (sites[s, axis] - at[p, axis]) / units[axis]
                for a in range(1, size):
                    for _ in range(powers[a, axis]):
                        terms[found, a] *= u
            for a in range(size):
                for b in range(a + 1):
                    gram[a, b] += weight * terms[found, a] * terms[found, b]
            near[found], nearness[found] = ranking[s], weight
            found += 1
        solution[:] = 0.0
        solution[0] = change[p]
        if found < size or not cholesky_solve(gram, solution, size):
            states[p] = SINGULAR if found else EMPTY
            if brief:
                break
            continue
        value = variance = 0.0
        for f in range(found):
            share = 0.0
            for a in range(size):
                share += solution[a] * terms[f, a]
            shares[near[f]] = share * nearness[f]
        for j in near[:found]:
            weights[j] += mass[p] * shares[j]
            value += shares[j] * jumps[j]
            variance += shares[j] * (shares[j] * own[j] + 2 * shares[j + 1] * shared[j])
        for j in near[:found]:
            shares[j] = 0.0
        curve[0, p], curve[1, p] = value, max(variance, 0.0)
    return weights, curve, states
