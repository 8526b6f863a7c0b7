"""The boundary's instrument for several moving inputs: a combination of five adjacent gaps.

For a smooth outcome g, E[γ_r g] = a₂r² + a₄r⁴ + ..., while E[γ_r z] = b₁r + b₂r² + ..., whatever
the boundary's shape. So Σ c_k γ_k has no bias of order r if Σ c_k r_k = 1 and Σ c_k r_k² = 0,
which is order 1. Order 2 also has Σ c_k r_k³ = 0, and is the one that is reported. Both leave a
bias of order r³, but order 2's has a smaller constant.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from polarsqps._utils.arrays import Flags, Floats
from polarsqps._utils.columns import floats
from polarsqps.methods.qps.estimators.balls.index import SmoothIndex
from polarsqps.methods.qps.estimators.balls.sorting import density_jump_in_balls
from polarsqps.methods.qps.estimators.recentred.boundary import (
    Boundary,
    Choice,
    Fitter,
    Rung,
    curvature_warning,
)
from polarsqps.methods.qps.estimators.recentred.window import Window
from polarsqps.methods.qps.fit.regression import Regression
from polarsqps.methods.qps.fit.study import InstrumentedRows
from polarsqps.methods.qps.inputs import input_text
from polarsqps.methods.qps.inputs.controls import NumericInput
from polarsqps.methods.qps.inputs.sharing import Sharing
from polarsqps.simulation.draws.quantiles import QuantileMap
from polarsqps.sources.passes import Passes
from polarsqps.sources.request import ScoredRows
from polarsqps.sources.scorers import OWN_ANSWER, ScoreSets
from polarsqps.stats.covariance.sandwich import Summands, covariance_of_sums
from polarsqps.stats.local.bandwidths.pretests import MOST_DISAGREEMENT
from polarsqps.stats.regression.least_squares import TwoStageFit

WINDOW_RUNGS = 5
# A window narrower than the widest is tried only if it holds so many rows.
LEAST_WINDOW_ROWS = 100
# The share of the boundary that may lie in an empty stretch of an input.
MOST_ACROSS_HOLE = 0.2
# A stretch along the boundary is empty if a rung's gaps add up to less than this share of what the
# widest rung's would lead one to expect, and that is at least so much.
LEAST_FILLED, LEAST_EXPECTED = 0.1, 5.0


@dataclass(frozen=True)
class Ladder:
    """Radii that fall from `top` by steps of √2."""

    top: float
    rungs: int
    key: float | None = None  # names its sets in place of `top`, where each group has its own top

    @property
    def radii(self) -> Floats:
        return np.asarray(self.top * 2.0 ** (-np.arange(self.rungs) / 2))

    @property
    def names(self) -> tuple[str, ...]:
        """The name of the set of scores that holds each rung's gaps."""
        return tuple(f"gap {self.key or self.top!r} {rung}" for rung in range(self.rungs))


@dataclass(frozen=True, eq=False)
class BallWindow(Window):
    delta: float
    rows: int
    names: tuple[str, ...]  # of its rungs' gaps, from the widest
    coefficients: Floats  # (2, rungs): c for order 1, and for order 2
    half_widths: dict[str, float]
    sharing: Sharing | None = None
    index: SmoothIndex | None = None
    curves: tuple[float, ...] = ()  # the steepness of each curve in the index that is a control

    def controls(self, rows: ScoredRows) -> list[Any]:
        return [self.index.curve(rows.columns, one) for one in self.curves] if self.index else []

    def gaps(self, scores: ScoreSets) -> Floats:
        return np.array([scores[name] for name in self.names])

    def keeps(self, scores: ScoreSets) -> Flags:
        return np.asarray(np.any([scores[name] != 0 for name in self.names], axis=0))

    def gamma(self, scores: ScoreSets) -> Floats:
        return np.asarray(self.coefficients[1] @ self.gaps(scores))

    def weights(self, scores: ScoreSets) -> Floats:
        return np.asarray(np.abs(self.gaps(scores)).mean(axis=0))

    def qps(self, scores: ScoreSets) -> Floats:
        return np.asarray((scores[OWN_ANSWER] - scores[self.names[0]]).clip(0, 1))

    def widths(self) -> dict[str, float]:
        return self.half_widths


def least_noisy_combination(products: Floats, radii: Floats, order: int, rows: int) -> Floats:
    """The c of least Σγ² among those that meet the order's conditions. It reads no outcome.

    Args:
        products: (rungs, rungs), the sums of products of the gaps.
    """
    # A rung that happens to have no row would otherwise seem to be free of noise.
    ridge = (1e-3 + 10 / max(rows, 1)) * radii / radii.sum()
    noise = products / (np.trace(products) or 1) + np.diag(ridge)
    conditions = (radii / radii[0]) ** np.arange(1, order + 2)[:, None]
    directions = np.linalg.solve(noise, conditions.T)
    targets = np.eye(order + 1)[0] / radii[0]
    return np.asarray(directions @ np.linalg.solve(conditions @ directions, targets))


class _LadderSums(NamedTuple):
    products: Floats  # (rungs, rungs)
    window_rows: Floats  # (windows,)
    places: Floats  # (inputs, 2): the weight of the rows that have the input, and its normal score


def ladder_windows(
    ladder: Ladder,
    near: Passes[ScoredRows],
    inputs: Mapping[str, NumericInput],
    sharing: Sharing | None,
) -> list[BallWindow]:
    """Make the windows of one ladder, from the widest down."""
    maps = {name: one.quantiles for name, one in inputs.items()}
    found = list(near.map(partial(_ladder_sums, ladder, maps)))
    sums = _LadderSums._make(np.sum(field, axis=0) for field in zip(*found, strict=True))
    return [
        replace(_window(ladder, first, sums, maps), sharing=sharing)
        for first, rows in enumerate(sums.window_rows)
        if first == 0 or rows >= LEAST_WINDOW_ROWS
    ]


def _window(
    ladder: Ladder, first: int, sums: _LadderSums, maps: Mapping[str, QuantileMap]
) -> BallWindow:
    rungs, rows = slice(first, first + WINDOW_RUNGS), int(sums.window_rows[first])
    radii, products = ladder.radii[rungs], sums.products[rungs, rungs]
    half_widths = {}
    for (name, quantiles), (weight, total) in zip(maps.items(), sums.places, strict=True):
        low, high = quantiles.map_back(total / (weight or 1) + radii[0] * np.array([-1.0, 1.0]))
        half_widths[name] = float(high - low) / 2
    orders = [least_noisy_combination(products, radii, order, rows) for order in (1, 2)]
    return BallWindow(float(radii[0]), rows, ladder.names[rungs], np.array(orders), half_widths)


@dataclass(frozen=True)
class BallBoundary(Boundary):
    """The windows of one ladder that may be used, from the widest down."""

    ladder: Ladder
    windows: Sequence[BallWindow]
    near: Passes[ScoredRows]
    inputs: Mapping[str, NumericInput]
    failed_checks: Sequence[str] = ()

    @cached_property
    def warnings(self) -> list[str]:
        return [*self.failed_checks, *(self._hole_warnings() or self._empty_warnings())]

    def choose(self, fitter: Fitter) -> Choice:
        """Walk up the ladder, and stop below the first window in which the two orders disagree."""
        widest = fitter.in_window(self.windows[0])
        ladder, disagreements = _along_the_ladder(widest, self.windows)
        biased = np.flatnonzero(disagreements > MOST_DISAGREEMENT)
        if not len(biased):
            return Choice(self.windows[0], widest, ladder, [])
        narrowest = len(self.windows) - 1
        chosen = min(int(biased[-1]) + 1, narrowest)
        fit = fitter.in_window(self.windows[chosen]) if chosen else widest
        outcome = fit.outline.outcome.names[0]
        warnings = [curvature_warning(outcome)] if biased[-1] == narrowest else []
        return Choice(self.windows[chosen], fit, ladder, warnings)

    def _hole_warnings(self) -> list[str]:
        """Ranks close up an input's empty stretch, so a boundary inside it would pass unseen."""
        warnings, rung = [], self.windows[0].names[-1]
        for name, one in self.inputs.items():
            if one.hole is None:
                continue
            across, total = self.near.total(partial(_across_hole, name, one.hole[0], rung))
            if abs(across) > MOST_ACROSS_HOLE * total:
                low, high = (input_text.value(end, one.dtype, ".4g") for end in one.hole)
                warnings.append(
                    f"Too few rows lie near the boundary: {name!r} has no value between "
                    f"{low} and {high}, where the model's answer changes. "
                    "The estimate extrapolates across that gap."
                )
        return warnings

    def _empty_warnings(self) -> list[str]:
        """Warn if rows keep away from the boundary, whichever way it runs.

        The sum of a rung's gaps is then not in proportion to its radius, but falls away sooner.
        """
        sizes = self.near.total(partial(_gap_sizes, self.ladder.names))
        expected = sizes[0] * self.ladder.radii / self.ladder.top
        if not ((sizes < LEAST_FILLED * expected) & (expected > LEAST_EXPECTED)).any():
            return []
        return [
            "Too few rows lie near the boundary: there is an all but empty stretch along it. The "
            "estimate extrapolates across that gap. For a map, fit the signed distance from the "
            "boundary as the one input."
        ]

    def manipulation(self, cluster: Sequence[str]) -> float | None:
        return density_jump_in_balls(self.near, self.windows[0], self.inputs, cluster)


def _ladder_sums(ladder: Ladder, maps: Mapping[str, QuantileMap], part: ScoredRows) -> _LadderSums:
    gaps = np.array([part.scores[name] for name in ladder.names])
    firsts = range(ladder.rungs - WINDOW_RUNGS + 1)
    nonzero = gaps != 0
    rows = [np.count_nonzero(nonzero[k : k + WINDOW_RUNGS].any(axis=0)) for k in firsts]
    # The rows closest to the boundary say where it lies.
    close = np.flatnonzero(nonzero[WINDOW_RUNGS - 1])
    places = []
    for name, quantiles in maps.items():
        scores = quantiles.normal_scores(floats(part.columns[name])[close])
        scores = scores[np.abs(scores) < 8]  # leaves out missing values and atoms at an edge
        places.append([len(scores), scores.sum()])
    return _LadderSums(gaps @ gaps.T, np.array(rows), np.array(places))


def _gap_sizes(names: Sequence[str], part: ScoredRows) -> Floats:
    return np.array([np.abs(part.scores[name]).sum() for name in names])


def _across_hole(name: str, edge: float, rung: str, part: ScoredRows) -> Floats:
    """The sum of the gaps, with opposite signs on the hole's two sides, and that of their sizes.

    Where the boundary lies elsewhere, the gaps cancel on each side.
    """
    gaps, values = part.scores[rung], floats(part.columns[name])
    return np.array([gaps[values > edge].sum() - gaps[values <= edge].sum(), np.abs(gaps).sum()])


def _along_the_ladder(
    widest: Regression, windows: Sequence[BallWindow]
) -> tuple[list[Rung], Floats]:
    """Each window's estimate, and by how many standard errors its two orders disagree.

    Every window uses the controls as they were fitted in the widest. Its estimate then differs from
    that window's by Σ γ e / Σ γ d, and its two orders by Σ (γ₁ - γ₂) e over the same denominator.
    """
    treatment = widest.solution.origin[widest.outline.positions()["endogenous"][0]]
    terms = widest.passes.then(partial(_ladder_terms, widest.solution, windows, treatment))
    count = len(windows)
    shifts, differences, first_stages = terms.total(lambda t: t.values.sum(axis=1)).reshape(3, -1)
    (covariance,), _ = covariance_of_sums(
        terms.map,
        lambda some: Summands(some.values[: 2 * count], some.clusters),
        sums=2 * count,
        ways=len(widest.settings.cluster),
        spill_rows=widest.outline.rows,
    )
    variances, difference_variances = np.diag(covariance).reshape(2, -1)
    with np.errstate(all="ignore"):
        estimates = widest.effect + shifts / first_stages
        rungs = zip(windows, estimates, variances / first_stages**2, strict=True)
        disagreements = np.abs(differences) / np.sqrt(difference_variances)
    return [Rung(window.delta, *numbers) for window, *numbers in rungs], disagreements


def _ladder_terms(
    solution: TwoStageFit, windows: Sequence[BallWindow], mean: float, found: InstrumentedRows
) -> list[Summands]:
    """Stack each window's γ₂ e, then each one's (γ₁ - γ₂) e, then each γ₂ (d - its mean)."""
    scores, weights = found.rows.source.scores, found.rows.design.weights
    residuals = solution.main_residuals(found.design)
    treatment = found.design.endogenous.values[:, 0] - mean
    if weights is not None:
        residuals, treatment = residuals * weights, treatment * weights
    terms = np.empty((3, len(windows), len(residuals)))
    for k, window in enumerate(windows):
        first, second = window.coefficients @ window.gaps(scores)
        terms[:, k] = second * residuals, (first - second) * residuals, second * treatment
    return [Summands(terms.reshape(-1, len(residuals)), found.rows.clusters)]
