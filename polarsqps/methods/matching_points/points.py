"""Matching points by two-step GMM (sections 4 and 6.1), and chains of them (section 2.3)."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import permutations
from typing import Literal, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from polarsqps._utils.arrays import Floats
from polarsqps.methods.matching_points.grid import FEWEST, Grid
from polarsqps.methods.matching_points.influence import (
    NO_TEST,
    Influence,
    Test,
    j_test,
    leftover,
    whitener,
)
from polarsqps.methods.matching_points.sites import Rows, Site

# Rows of each level that both ends of a match need, to carry that level's outcome across.
FEWEST_OF_LEVEL = 3
# Below these p-values the best solution, and any further one, is no match. The first is strict
# because a true point that is dropped can leave the system barely identified. The J-test warns of
# lesser gaps.
HOPELESS, DOUBTFUL = 1e-6, 0.01
# A further solution counts if its standard error is under this share of the bandwidth. Noise alone
# seldom crosses so steeply.
ISOLATED = 0.25
MOST_SOLUTIONS, MOST_STEPS, MOST_POINTS = 4, 20, 200

# For a pair of instrument values, a function from a point to its match, or to None.
Known = Mapping[tuple[int, int], Callable[[Floats], Floats | None]]


@dataclass(frozen=True)
class Point:
    """The scores at `x` and `z_to` are those at point number `parent` and `z_from`."""

    x: Floats
    parent: int = -1
    z_from: int = -1
    z_to: int = -1
    step: int = 0
    std_errors: Floats | None = None  # None where the point is known
    errors: Influence | None = None
    misfit: tuple[Floats, Influence] | None = None  # the gap that is left, in standard errors

    @property
    def test(self) -> Test:
        if self.misfit is None or not len(gap := self.misfit[0]):
            return NO_TEST
        return Test(float(gap @ gap), len(gap))


class Miss(NamedTuple):
    """Why a pair of instrument values gave no matching point."""

    z_from: int
    z_to: int
    reason: Literal["thin", "reach", "shape"]
    level: int = -1  # the one with too few rows


@dataclass(frozen=True)
class Matcher:
    rows: Rows
    widths: Floats  # h_x, of the propensity scores
    outcome_widths: Floats
    grid: Grid
    known: Known | None

    def chain(self, at: Floats, steps: int | None) -> tuple[list[Point], list[Miss]]:
        """`at` and the points linked to it. By default, steps go on until the equations suffice."""
        points, misses, arms = [Point(at)], [], len(self.rows.arms)
        for step in range(MOST_STEPS if steps is None else steps):
            enough = arms + (len(points) - 1) * (arms - 1) >= self.rows.levels
            if len(points) > MOST_POINTS or (steps is None and step and enough):
                break
            for parent in [k for k, point in enumerate(points) if point.step == step]:
                for z_from, z_to in permutations(self.rows.arms, 2):
                    wanted = self.known is None or (z_from, z_to) in self.known
                    if wanted and z_from != points[parent].z_to:
                        found = self._matches(points, parent, z_from, z_to)
                        if isinstance(found, Miss):
                            misses += [found] * (step == 0)
                        else:
                            points += found
        return points, misses

    def _matches(
        self, points: list[Point], parent: int, z_from: int, z_to: int
    ) -> list[Point] | Miss:
        origin = points[parent]
        if (level := self._thin(origin.x, z_from)) is not None:
            return Miss(z_from, z_to, "thin", level)
        target = self.rows.near(origin.x, z_from, self.widths)
        link = _Link(self, origin, parent, z_from, z_to, target)
        if self.known is not None:
            if (x := self.known[z_from, z_to](origin.x)) is None:
                return []
            level = self._thin(x, z_to)
            return [link.point(x)] if level is None else Miss(z_from, z_to, "thin", level)
        found: list[Point] = []
        miss = None
        for start in self.grid.starts(target, z_to, len(self.rows.y))[:MOST_SOLUTIONS]:
            x, gap, root = link.solve(start)
            margin = np.minimum(x - self.grid.bounds[0], self.grid.bounds[1] - x) / self.widths
            edge = bool(margin.min() < 0.01)
            spare = max(self.rows.levels - 1 - (0 if edge else len(x)), 1)
            if Test(float(gap @ gap), spare).p_value < (DOUBTFUL if found else HOPELESS):
                miss = miss or Miss(z_from, z_to, "shape" if link.straddled() else "reach")
            elif (level := self._thin(x, z_to)) is not None:
                miss = miss or Miss(z_from, z_to, "thin", level)
            elif all((np.abs(x - other.x) > self.widths).any() for other in found):
                point = link.point(x, root, edge)
                sharp = np.less(np.asarray(point.std_errors), ISOLATED * self.widths).all()
                found += [point] * bool(not found or (sharp and not edge))
        return found or miss or Miss(z_from, z_to, "thin")

    def _thin(self, x: Floats, z: int) -> int | None:
        """A level with too few rows here; -1 if all are short."""
        site = self.rows.near(x, z, np.minimum(self.widths, self.outcome_widths))
        if len(site.y) < FEWEST:
            return -1
        return int(site.counts.argmin()) if site.counts.min() < FEWEST_OF_LEVEL else None


@dataclass(frozen=True)
class _Link:
    matcher: Matcher
    origin: Point
    parent: int
    z_from: int
    z_to: int
    target: Site

    def site(self, x: Floats, z: int | None = None) -> Site:
        return self.matcher.rows.near(x, self.z_to if z is None else z, self.matcher.widths)

    def solve(self, start: Floats) -> tuple[Floats, Floats, Floats]:
        """The point within a bandwidth of `start`, its gap in standard errors, and its weights."""
        widths, bounds = self.matcher.widths, self.matcher.grid.bounds
        box = np.clip((bounds - start) / widths, -1, 1) + np.array([[-1e-9], [1e-9]])

        def gap(shift: Floats, root: Floats) -> Floats:
            return (self.site(start + shift * widths).shares - self.target.shares) @ root

        first = least_squares(gap, 0 * start, bounds=box, args=(np.eye(self.target.levels),)).x
        root = self._root(self.site(start + first * widths))
        second = least_squares(gap, first, bounds=box, args=(root,))
        return start + second.x * widths, second.fun, root

    def straddled(self) -> bool:
        """Whether each level's score, taken alone, can be matched somewhere."""
        seen, wanted = (
            self.matcher.grid.shares[self.z_to][self.matcher.grid.open],
            self.target.shares,
        )
        return bool(((seen.min(axis=0) <= wanted) & (wanted <= seen.max(axis=0))).all())

    def point(self, x: Floats, root: Floats | None = None, edge: bool = False) -> Point:
        """Without `root`, the weights with which it was estimated, the point is known. One at the
        edge of the search was not free to close its gap, so all of that is tested."""
        site, widths, known = self.site(x), self.matcher.widths, root is None
        root = self._root(site) if root is None else root
        gap = (site.shares - self.target.shares) @ root
        errors = site.share_errors(root) + self.target.share_errors(-root)
        link = self.parent, self.z_from, self.z_to, self.origin.step + 1
        if known:
            return Point(x, *link, misfit=(gap, errors))
        slopes = root.T @ self._slopes(x, self.z_to)
        spare = np.eye(len(gap)) if edge else leftover(slopes)
        misfit = gap @ spare, errors @ spare
        if self.origin.errors is not None:
            errors += self.origin.errors @ -(self._slopes(self.origin.x, self.z_from).T @ root)
        left, strengths, right = np.linalg.svd(slopes, full_matrices=False)
        shift = errors @ -(left / np.maximum(strengths, 1e-9) @ right)
        std_errors = widths * np.sqrt(np.diag(shift.covariance()))
        # Along a ridge of solutions the place is arbitrary, but the search stays in one bandwidth.
        return Point(
            x, *link, std_errors, errors @ -(left / np.maximum(strengths, 1) @ right), misfit
        )

    def _root(self, site: Site) -> Floats:
        """(levels, levels - 1): it turns a gap in the scores into independent unit errors."""
        covariance = sum(
            (np.diag(one.shares) - np.outer(one.shares, one.shares)) / max(one.size, 1)
            for one in (site, self.target)
        )
        return np.vstack([np.zeros(site.levels - 1), whitener(np.asarray(covariance)[1:, 1:])])

    def _slopes(self, x: Floats, z: int) -> Floats:
        """(levels, covariates), for each bandwidth of distance."""
        steps = np.diag(self.matcher.widths) / 4
        return (
            np.array([self.site(x + s, z).shares - self.site(x - s, z).shares for s in steps]).T * 2
        )


def joint_test(points: list[Point], overlap: bool) -> Test:
    """That every point matches all the scores."""
    parts = [point.misfit for point in points if point.misfit is not None]
    if not parts or not len(gap := np.concatenate([gap for gap, _ in parts])):
        return NO_TEST
    if not overlap:
        return Test(float(gap @ gap), len(gap))
    blocks = np.split(np.eye(len(gap)), np.cumsum([len(part[0]) for part in parts])[:-1])
    pairs = zip(parts, blocks, strict=True)
    return j_test(gap, Influence.total(errors @ block for (_, errors), block in pairs).covariance())
