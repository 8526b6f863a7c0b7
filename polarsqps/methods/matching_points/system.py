"""The equations at a point and its matches (3.2, and 3.5 to 3.7), and their errors.

Each says that a site's curves, averaged over the levels, equal zero or the quantile.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps.methods.matching_points.curves import Curves
from polarsqps.methods.matching_points.influence import (
    Influence,
    Test,
    j_test,
    leftover,
    whitener,
)
from polarsqps.methods.matching_points.points import FEWEST_OF_LEVEL, Matcher, Point
from polarsqps.methods.matching_points.sites import Site

FEWEST = 10

Key = tuple[int, int]  # a point's number and an instrument value


@dataclass(frozen=True)
class Estimate:
    values: Floats  # (levels,)
    covariance: Floats
    test: Test


@dataclass(frozen=True)
class System:
    points: list[Point]
    sites: dict[Key, Site]
    curves: dict[Key, Curves]
    equations: list[Key]
    # For each estimated point and covariate: the system with the point moved a window back and
    # forth (a shorter step would measure noise), and the distance between the two in units of h_x.
    moved: dict[int, list[tuple[System, System, float]]]

    @classmethod
    def of(cls, matcher: Matcher, points: list[Point], kind: Callable[[Site], Curves]) -> System:
        rows, widths = matcher.rows, matcher.outcome_widths

        def around(k: int, x: Floats) -> dict[Key, Site]:
            return {(k, z): rows.near(x, z, widths) for z in rows.arms}

        sites = {key: s for k, point in enumerate(points) for key, s in around(k, point.x).items()}
        new = [(k, z) for k, z in sites if z != points[k].z_to and len(sites[k, z].y) >= FEWEST]
        system = cls(points, sites, {key: kind(site) for key, site in sites.items()}, new, {})

        def shifted(k: int, step: Floats) -> System:
            near = around(k, points[k].x + step)
            fewest = {key: np.minimum(sites[key].counts, FEWEST_OF_LEVEL - 1) for key in near}
            ends = [(k, points[k].z_to), *((k, p.z_from) for p in points if p.parent == k)]
            if any((near[key].counts < fewest[key]).any() for key in ends) or any(
                not len(near[key].y) for key in new if key in near
            ):
                return system
            curves = {key: kind(site) for key, site in near.items()}
            return replace(system, sites=sites | near, curves=system.curves | curves, moved={})

        for k in (k for k, point in enumerate(points) if point.errors is not None):
            system.moved[k] = []
            for step, ratio in zip(np.diag(widths), widths / matcher.widths, strict=True):
                back, forth = shifted(k, -step), shifted(k, step)
                halves = (back is not system) + (forth is not system)
                system.moved[k].append((back, forth, ratio * max(halves, 1)))
        return system

    @property
    def shares(self) -> Floats:
        """(equations, levels), the paper's Π."""
        return np.array([self.sites[key].shares for key in self.equations])

    def carried(self, values: Floats) -> list[Floats]:
        """The outcome function at each point, given its values at the first: equations 2.6, 2.8."""
        found = [values]
        for k, point in enumerate(self.points[1:], 1):
            common = self.curves[point.parent, point.z_from].value(found[point.parent])
            found.append(self.curves[k, point.z_to].inverse(common))
        return found

    def terms(self, values: Floats) -> Floats:
        """(..., equations, levels): their sum over the levels is each equation's left side."""
        found = self.carried(values)
        parts = [self.curves[k, z].value(found[k]) for k, z in self.equations]
        return np.stack(parts, axis=-2) * self.shares

    def linearise(self, values: Floats) -> tuple[Floats, Influence]:
        """The equations' Jacobian, and their errors from the curves alone: the paper's Σ."""
        found, size = self.carried(values), len(self.equations)
        gains, chains = [np.ones(len(values))], [dict[Key, Floats]()]
        for k, point in enumerate(self.points[1:], 1):
            source, target = (point.parent, point.z_from), (k, point.z_to)
            stretch = 1 / self.curves[target].slope(found[k])
            ratio = stretch * self.curves[source].slope(found[point.parent])
            chain = {key: ratio * part for key, part in chains[point.parent].items()}
            chains.append({**chain, source: chain.get(source, 0) + stretch, target: -stretch})
            gains.append(ratio * gains[point.parent])
        jacobian = np.empty((size, len(values)))
        loadings = {key: np.zeros((len(values), size)) for key in self.sites}
        for e, (k, z) in enumerate(self.equations):
            pull = self.sites[k, z].shares * self.curves[k, z].slope(found[k])
            jacobian[e] = pull * gains[k]
            loadings[k, z][:, e] += self.sites[k, z].shares
            for key, part in chains[k].items():
                loadings[key][:, e] += pull * part
        return jacobian, Influence.total(
            self.sites[key].mean_errors(self.curves[key].terms(found[key[0]]), loading)
            for key, loading in loadings.items()
            if loading.any()
        )

    def infer(self, values: Floats, target: float, root: Floats, robust: bool) -> Estimate:
        """For the estimate that minimises |(equations - target) @ root|.

        `robust` adds what vanishes in the paper's limit: the overlap of windows, and the errors of
        the propensity scores and the matching points.
        """
        jacobian, errors = self.linearise(values)
        noise = (errors + self._other_errors(values)).covariance() if robust else errors.apart()
        noise, jacobian = root.T @ noise @ root, root.T @ jacobian
        lengths = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-300)
        bread = np.linalg.pinv(jacobian / lengths, 1e-14) / lengths[:, None]
        spare, misfit = leftover(jacobian), (self.terms(values).sum(axis=-1) - target) @ root
        test = j_test(misfit @ spare, spare.T @ noise @ spare)
        return Estimate(values, bread @ noise @ bread.T, test)

    def _other_errors(self, values: Floats) -> Influence:
        found, picks = self.carried(values), np.eye(len(self.equations))
        parts = [
            self.sites[k, z].share_errors(np.outer(self.curves[k, z].value(found[k]), pick))
            for (k, z), pick in zip(self.equations, picks, strict=True)
        ]
        for k, moves in self.moved.items():
            slopes = [(b.terms(values) - a.terms(values)).sum(axis=-1) / gap for a, b, gap in moves]
            parts.append((self.points[k].errors or Influence([])) @ np.array(slopes))
        return Influence.total(parts)

    def rank_test(self) -> Test:
        """That Π lacks full rank, by the least canonical correlation of level and equation."""
        shares, sizes = self.shares, np.array([self.sites[key].size for key in self.equations])
        mean = sizes @ shares / sizes.sum()
        table = np.sqrt(sizes)[:, None] * (shares - mean) / np.sqrt(mean)
        least = np.linalg.svd(table, compute_uv=False)[len(mean) - 2]
        return Test(float(least**2), len(sizes) - len(mean) + 1)


def separable(system: System, robust: bool) -> Estimate:
    """Equation 4.3 with the optimal weights, which do not depend on the estimate."""
    start = np.mean([system.sites[key].y.mean() for key in system.equations]) + 0 * system.shares[0]
    jacobian, errors = system.linearise(start)
    root = whitener(errors.apart())
    step = np.linalg.lstsq(root.T @ jacobian, system.terms(start).sum(axis=-1) @ root)[0]
    return system.infer(start - step, 0.0, root, robust)
