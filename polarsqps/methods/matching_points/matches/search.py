"""The search for the matching points of x₀, and for their own matching points (section 2.3)."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps.methods.matching_points.matches.chain import (
    ChainPoint,
    FailedMatch,
    MatchLink,
    MatchObstacle,
)
from polarsqps.methods.matching_points.matches.point_gmm import MatchProblem
from polarsqps.methods.matching_points.matches.propensity_grid import (
    FEWEST_ROWS_TO_MATCH,
    PropensityGrid,
)
from polarsqps.methods.matching_points.windows.kernel_windows import CodedRows

# The rows of each level that both ends of a match need, to carry that level's outcome across.
FEWEST_ROWS_OF_LEVEL = 3
# Below these p-values the first solution, or a further one, is no match. The first is rarely
# rejected, because dropping a true point can leave the system barely identified. The J-test warns
# of lesser gaps.
FIRST_SOLUTION_P_VALUE = 1e-6
FURTHER_SOLUTION_P_VALUE = 0.01
# A further solution counts if its standard error is under this share of the bandwidth. Noise alone
# seldom makes the propensity scores cross so steeply.
FURTHER_SOLUTION_STD_ERROR = 0.25
MOST_SOLUTIONS = 4  # for one parent and one pair of instrument values
MOST_STEPS = 20
MOST_POINTS = 200

# A function from a point to its match, or to None if it has none.
MatchFunction = Callable[[Floats], Floats | None]
# The matches that the user gave, by the codes (z_from, z_to).
KnownMatches = Mapping[tuple[int, int], MatchFunction]


@dataclass(frozen=True)
class MatchSearch:
    """Finds matching points in the data, or takes them from `known` if that is given."""

    rows: CodedRows
    bandwidths: Floats  # (covariates,): the paper's h_x, for the propensity scores
    outcome_bandwidths: Floats  # (covariates,)
    grid: PropensityGrid
    known: KnownMatches | None
    evenly_spread: bool  # whether the covariates pass for uniform

    def chain(self, at: Floats, steps: int | None) -> tuple[list[ChainPoint], list[FailedMatch]]:
        """The chain that starts at x₀ = `at`, and the failures to match x₀ itself.

        Each step matches the points that the step before it found. If `steps` is None, there is
        one step, and then more until the equations are as many as the levels.
        """
        chain = [ChainPoint(at)]
        failures: list[FailedMatch] = []
        for step in range(MOST_STEPS if steps is None else steps):
            finished = steps is None and step > 0 and self._has_enough_equations(chain)
            if finished or len(chain) > MOST_POINTS:
                break
            for link in self._links_to_try(chain, step):
                found = self._match(chain[link.parent], link)
                if not isinstance(found, FailedMatch):
                    chain.extend(found)
                elif step == 0:
                    failures.append(found)
        return chain, failures

    def _has_enough_equations(self, chain: list[ChainPoint]) -> bool:
        """x₀ gives an equation for each instrument value, and a matching point gives one fewer."""
        n_values = len(self.rows.z_codes)
        return n_values + (len(chain) - 1) * (n_values - 1) >= self.rows.n_levels

    def _links_to_try(self, chain: list[ChainPoint], step: int) -> list[MatchLink]:
        """The links out of the points at `step`, save from a window that is itself a match."""
        pairs = list(permutations(self.rows.z_codes, 2))
        if self.known is not None:
            pairs = [pair for pair in pairs if pair in self.known]
        return [
            MatchLink(index, z_from, z_to)
            for index, point in enumerate(chain)
            for z_from, z_to in pairs
            if point.step == step and not point.is_matched_at(z_from)
        ]

    def _match(self, parent: ChainPoint, link: MatchLink) -> list[ChainPoint] | FailedMatch:
        if shortage := self._row_shortage(parent.x, link.z_from, link):
            return shortage
        problem = MatchProblem(self.rows, self.bandwidths, parent, link)
        if self.known is None:
            return self._estimate_matches(problem)
        x = self.known[link.z_from, link.z_to](parent.x)
        if x is None:
            return []
        return self._row_shortage(x, link.z_to, link) or [problem.known_point(x)]

    def _estimate_matches(self, problem: MatchProblem) -> list[ChainPoint] | FailedMatch:
        """The acceptable solutions from the grid's best starts, or else why the first failed."""
        link = problem.link
        starts = self.grid.starting_points(problem.target, link.z_to, len(self.rows.y))
        matches: list[ChainPoint] = []
        failures: list[FailedMatch] = []
        for start in starts[:MOST_SOLUTIONS]:
            candidate = problem.solve(start, self.grid.bounds)
            least_p_value = FURTHER_SOLUTION_P_VALUE if matches else FIRST_SOLUTION_P_VALUE
            if candidate.p_value < least_p_value:
                failures.append(self._no_solution(problem))
            elif shortage := self._row_shortage(candidate.x, link.z_to, link):
                failures.append(shortage)
            elif self._is_distinct(candidate.x, matches):
                point = problem.estimated_point(candidate)
                if not matches or (self._is_precise(point) and not candidate.on_boundary):
                    matches.append(point)
        if matches:
            return matches
        return failures[0] if failures else FailedMatch(link, MatchObstacle.TOO_FEW_ROWS)

    def _is_distinct(self, x: Floats, others: list[ChainPoint]) -> bool:
        """Whether `x` is over a bandwidth from each of the others, in some covariate."""
        return all((np.abs(x - other.x) > self.bandwidths).any() for other in others)

    def _is_precise(self, point: ChainPoint) -> bool:
        limits = FURTHER_SOLUTION_STD_ERROR * self.bandwidths
        return point.std_errors is not None and bool((point.std_errors < limits).all())

    def _no_solution(self, problem: MatchProblem) -> FailedMatch:
        if self.grid.spans(problem.target.propensities, problem.link.z_to):
            return FailedMatch(problem.link, MatchObstacle.NO_JOINT_SOLUTION)
        return FailedMatch(problem.link, MatchObstacle.OUT_OF_RANGE)

    def _row_shortage(self, x: Floats, z: int, link: MatchLink) -> FailedMatch | None:
        """The failure of `link` if the window at `x` and `z` has too few rows, or else None."""
        window = self.rows.window(x, z, np.minimum(self.bandwidths, self.outcome_bandwidths))
        if window.n_rows < FEWEST_ROWS_TO_MATCH:
            return FailedMatch(link, MatchObstacle.TOO_FEW_ROWS)
        if window.level_counts.min() < FEWEST_ROWS_OF_LEVEL:
            level = int(window.level_counts.argmin())
            return FailedMatch(link, MatchObstacle.TOO_FEW_ROWS, sparse_level=level)
        return None
