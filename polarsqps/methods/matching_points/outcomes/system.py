"""The equations at x₀ and its matching points (3.2, and 3.5 to 3.7), and their sampling errors.

Each equation belongs to one window. It says that the window's outcome curves, averaged over the
levels with the propensity scores as weights, equal zero (separable model) or the quantile
(nonseparable model). The unknowns, called `outcomes`, are the outcome function at x₀ for each
level. Its values at the matching points follow from those.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps.methods.matching_points.matches.chain import ChainPoint, MatchLink, chain_links
from polarsqps.methods.matching_points.matches.search import FEWEST_ROWS_OF_LEVEL, MatchSearch
from polarsqps.methods.matching_points.outcomes.curves import OutcomeCurves
from polarsqps.methods.matching_points.windows.influence import Influence
from polarsqps.methods.matching_points.windows.kernel_windows import LocalWindow
from polarsqps.stats.covariance.wald import ChiSquaredTest

FEWEST_ROWS_FOR_EQUATION = 10

WindowKey = tuple[int, int]  # a point's position in the chain, and an instrument value
CurveFactory = Callable[[LocalWindow], OutcomeCurves]


class _CarriedDerivatives(NamedTuple):
    """The derivatives of the outcome function at one point of the chain. Each is (levels,)."""

    by_outcomes: Floats  # with respect to the outcome function at x₀
    by_curves: dict[WindowKey, Floats]  # with respect to each curve that links the point to x₀


class _CurveLoading(NamedTuple):
    """How the errors of one window's curves enter the equations."""

    window: LocalWindow
    row_terms: Floats  # (rows,): their mean within each level is that level's curve
    loading: Floats  # (levels, equations)


class _ShiftedSystems(NamedTuple):
    """The system with one matching point moved each way along one covariate."""

    back: EquationSystem
    forth: EquationSystem
    distance: float  # between the two positions, in propensity bandwidths

    def slopes(self, outcomes: Floats) -> Floats:
        """(equations,): the derivatives of the left sides with respect to the point's position."""
        difference = self.forth.terms(outcomes) - self.back.terms(outcomes)
        return difference.sum(axis=-1) / self.distance


@dataclass(frozen=True)
class EquationSystem:
    """The equations for the outcome function at one x₀. `build_system` makes it."""

    chain: list[ChainPoint]
    windows: dict[WindowKey, LocalWindow]
    curves: dict[WindowKey, OutcomeCurves]
    equations: list[WindowKey]  # the windows that give an equation
    # By the position of each estimated point, with an entry for each covariate.
    shifts: dict[int, list[_ShiftedSystems]] = field(default_factory=dict)

    @cached_property
    def links(self) -> dict[int, MatchLink]:
        return chain_links(self.chain)

    @property
    def propensities(self) -> Floats:
        """(equations, levels): the paper's Π."""
        return np.array([self.windows[key].propensities for key in self.equations])

    @property
    def effective_sizes(self) -> Floats:
        """(equations,)"""
        return np.array([self.windows[key].effective_size for key in self.equations])

    @property
    def windows_at_x0(self) -> list[LocalWindow]:
        return [window for (index, _), window in self.windows.items() if index == 0]

    def terms(self, outcomes: Floats) -> Floats:
        """(..., equations, levels): each level's term in the equations, at (..., levels) values."""
        carried = self._carry(outcomes)
        values = [self.curves[index, z].value(carried[index]) for index, z in self.equations]
        return np.stack(values, axis=-2) * self.propensities

    def left_sides(self, outcomes: Floats) -> Floats:
        """(..., equations): the terms summed over the levels."""
        return self.terms(outcomes).sum(axis=-1)

    def linearise(self, outcomes: Floats) -> tuple[Floats, Influence]:
        """Linearise the left sides at (levels,) outcomes.

        Returns:
            Their (equations, levels) Jacobian, and their influence through the outcome curves
            alone, whose disjoint covariance is the paper's Σ.
        """
        jacobian, curves = self._linearise(outcomes)
        parts = [window.mean_influence(terms, loading) for window, terms, loading in curves]
        return jacobian, Influence.total(parts)

    def off_centre_bias(self, outcomes: Floats) -> Floats:
        """(equations,): the bias of the left sides under local constants, at (levels,) outcomes."""
        _, curves = self._linearise(outcomes)
        parts = [window.off_centre_bias(terms) @ loading for window, terms, loading in curves]
        return np.sum(parts, axis=0)

    def _linearise(self, outcomes: Floats) -> tuple[Floats, list[_CurveLoading]]:
        carried = self._carry(outcomes)
        derivatives = self._carried_derivatives(carried)
        n_equations, n_levels = len(self.equations), len(outcomes)
        jacobian = np.empty((n_equations, n_levels))
        # How an error in each level's curve of a window enters each equation.
        loadings = {key: np.zeros((n_levels, n_equations)) for key in self.windows}
        for equation, (index, z) in enumerate(self.equations):
            propensities = self.windows[index, z].propensities
            slopes = propensities * self.curves[index, z].slope(carried[index])
            jacobian[equation] = slopes * derivatives[index].by_outcomes
            loadings[index, z][:, equation] += propensities
            for key, derivative in derivatives[index].by_curves.items():
                loadings[key][:, equation] += slopes * derivative
        parts = []
        for (index, z), loading in loadings.items():
            if loading.any():
                row_terms = self.curves[index, z].row_terms(carried[index])
                parts.append(_CurveLoading(self.windows[index, z], row_terms, loading))
        return jacobian, parts

    def first_stage_influence(self, outcomes: Floats) -> Influence:
        """The left sides' influence through the estimated propensity scores and matching points."""
        carried = self._carry(outcomes)
        parts = []
        for (index, z), selector in zip(self.equations, np.eye(len(self.equations)), strict=True):
            loadings = np.outer(self.curves[index, z].value(carried[index]), selector)
            parts.append(self.windows[index, z].propensity_influence(loadings))
        for index, point in enumerate(self.chain):
            if point.influence is not None:
                slopes = np.array([shift.slopes(outcomes) for shift in self.shifts[index]])
                parts.append(point.influence @ slopes)
        return Influence.total(parts)

    def points_at_mass(self, outcomes: Floats, tolerances: Floats) -> set[int]:
        """The points of the chain at which (levels,) outcomes put some level at a mass point.

        Ranks cannot be carried through such a point, so the points that match it count too.
        """
        carried = self._carry(outcomes)
        lost = {
            index
            for (index, _), curves in self.curves.items()
            for masses, y, near in zip(curves.mass_points, carried[index], tolerances, strict=True)
            if (np.abs(masses - y) <= near).any()
        }
        for index, link in self.links.items():
            if link.parent in lost:
                lost.add(index)
        return lost

    def without(self, points: set[int]) -> EquationSystem:
        """The system less the equations of some points of the chain."""
        equations = [key for key in self.equations if key[0] not in points]
        shifts = {
            index: [
                _ShiftedSystems(
                    replace(back, equations=equations), replace(forth, equations=equations), length
                )
                for back, forth, length in by_covariate
            ]
            for index, by_covariate in self.shifts.items()
        }
        return replace(self, equations=equations, shifts=shifts)

    def rank_test(self) -> ChiSquaredTest:
        """Test the null hypothesis that Π lacks full rank, so that the levels are not identified.

        The statistic is n times the least squared canonical correlation of level and equation.
        With clusters, each window's n is divided by its design effect (Rao and Scott, 1981).
        """
        propensities = self.propensities
        sizes = self.effective_sizes / [self.windows[key].design_effect for key in self.equations]
        n_equations, n_levels = propensities.shape
        pooled = sizes @ propensities / sizes.sum()
        residuals = np.sqrt(sizes)[:, None] * (propensities - pooled) / np.sqrt(pooled)
        # Centring removes one dimension, so full rank leaves levels - 1 singular values.
        least = np.linalg.svd(residuals, compute_uv=False)[n_levels - 2]
        return ChiSquaredTest(float(least**2), n_equations - n_levels + 1)

    def _carry(self, outcomes: Floats) -> list[Floats]:
        """The outcome function at each point of the chain, given it at x₀ (equations 2.6, 2.8)."""
        carried = [outcomes]
        for index, link in self.links.items():
            common_value = self.curves[link.parent, link.z_from].value(carried[link.parent])
            carried.append(self.curves[index, link.z_to].inverse(common_value))
        return carried

    def _carried_derivatives(self, carried: list[Floats]) -> list[_CarriedDerivatives]:
        """Differentiate `_carry` at its result, by the chain rule along the links."""
        derivatives = [_CarriedDerivatives(np.ones(len(carried[0])), {})]
        for index, link in self.links.items():
            source, target = (link.parent, link.z_from), (index, link.z_to)
            inverse_slope = 1 / self.curves[target].slope(carried[index])
            by_parent = inverse_slope * self.curves[source].slope(carried[link.parent])
            parent = derivatives[link.parent]
            by_curves = {key: by_parent * part for key, part in parent.by_curves.items()}
            by_curves[source] = by_curves.get(source, 0) + inverse_slope
            by_curves[target] = -inverse_slope
            derivatives.append(_CarriedDerivatives(by_parent * parent.by_outcomes, by_curves))
        return derivatives


def build_system(
    search: MatchSearch, chain: list[ChainPoint], make_curves: CurveFactory
) -> EquationSystem:
    """Set up an equation for each window of the chain that has enough rows.

    A window that matches its parent's gives none, because it would repeat the parent's equation.
    """
    windows: dict[WindowKey, LocalWindow] = {}
    for index, point in enumerate(chain):
        windows |= _windows_at(search, index, point.x)
    equations = [
        (index, z)
        for (index, z), window in windows.items()
        if not chain[index].is_matched_at(z) and window.n_rows >= FEWEST_ROWS_FOR_EQUATION
    ]
    curves = {key: make_curves(window) for key, window in windows.items()}
    system = EquationSystem(chain, windows, curves, equations)
    shifts = {
        index: _shift_point(system, search, index, make_curves)
        for index, point in enumerate(chain)
        if point.influence is not None
    }
    return replace(system, shifts=shifts)


def _windows_at(search: MatchSearch, index: int, x: Floats) -> dict[WindowKey, LocalWindow]:
    rows = search.rows
    return {(index, z): rows.window(x, z, search.outcome_bandwidths) for z in rows.z_codes}


def _shift_point(
    system: EquationSystem, search: MatchSearch, index: int, make_curves: CurveFactory
) -> list[_ShiftedSystems]:
    """Move one point an outcome bandwidth each way, along each covariate in turn.

    A shorter step would measure noise. Where one side has too few rows, the point stays put on
    that side, and the difference is one-sided.
    """

    def moved_by(step: Floats) -> EquationSystem | None:
        windows = _windows_at(search, index, system.chain[index].x + step)
        if not _can_replace(system, index, windows):
            return None
        curves = {key: make_curves(window) for key, window in windows.items()}
        return replace(system, windows=system.windows | windows, curves=system.curves | curves)

    shifts = []
    lengths = search.outcome_bandwidths / search.bandwidths
    for step, length in zip(np.diag(search.outcome_bandwidths), lengths, strict=True):
        back, forth = moved_by(-step), moved_by(step)
        distance = length if back is None or forth is None else 2 * length
        shifts.append(_ShiftedSystems(back or system, forth or system, distance))
    return shifts


def _can_replace(system: EquationSystem, index: int, windows: dict[WindowKey, LocalWindow]) -> bool:
    """Whether new windows for one point have the rows that its links and equations need."""
    linked_values = [system.links[index].z_to]
    linked_values += [link.z_from for link in system.links.values() if link.parent == index]
    for z in linked_values:
        needed = np.minimum(system.windows[index, z].level_counts, FEWEST_ROWS_OF_LEVEL - 1)
        if (windows[index, z].level_counts < needed).any():
            return False
    return all(windows[key].n_rows > 0 for key in system.equations if key in windows)
