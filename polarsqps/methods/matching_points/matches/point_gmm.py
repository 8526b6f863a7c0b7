"""One matching point by two-step GMM, with its standard errors (sections 4 and 6.1).

The moments are p(x, z_to) - p(parent, z_from), where p is the vector of propensity scores.
Distances in x are measured in bandwidths, so that nothing depends on the covariates' units.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import least_squares

from polarsqps._utils.arrays import Floats
from polarsqps.methods.matching_points.gmm import (
    BOUNDS_SLACK,
    overidentifying_directions,
    whitening_matrix,
)
from polarsqps.methods.matching_points.matches.chain import ChainPoint, MatchLink, ResidualGap
from polarsqps.methods.matching_points.windows.influence import Influence
from polarsqps.methods.matching_points.windows.kernel_windows import CodedRows, LocalWindow
from polarsqps.stats.covariance.wald import ChiSquaredTest

# A solution within this many bandwidths of a bound of the search counts as being on it.
BOUNDARY_TOLERANCE = 0.01


@dataclass(frozen=True)
class MatchCandidate:
    """A local minimum of the GMM objective, which may or may not be a match."""

    x: Floats  # (covariates,)
    gap: Floats  # (levels - 1,): the moments at x, in standard errors
    whitening: Floats  # (levels, levels - 1): the square root of the second step's weights
    on_boundary: bool

    @property
    def p_value(self) -> float:
        """The p-value of the gap. A point on the boundary uses up no degrees of freedom."""
        n_free = 0 if self.on_boundary else len(self.x)
        return ChiSquaredTest(float(self.gap @ self.gap), max(len(self.gap) - n_free, 1)).p_value


@dataclass(frozen=True)
class MatchProblem:
    """The problem of matching one parent point across one pair of instrument values."""

    rows: CodedRows
    bandwidths: Floats  # (covariates,), for the propensity scores
    parent: ChainPoint
    link: MatchLink

    @cached_property
    def target(self) -> LocalWindow:
        """The parent's window, whose propensity scores are to be matched."""
        return self.rows.window(self.parent.x, self.link.z_from, self.bandwidths)

    def solve(self, start: Floats, bounds: Floats) -> MatchCandidate:
        """Minimise the objective within one bandwidth of `start` and the (2, covariates) bounds."""
        box = np.clip((bounds - start) / self.bandwidths, -1, 1) + BOUNDS_SLACK

        def moments(shift: Floats, whitening: Floats) -> Floats:
            return self._gap(self._window(start + shift * self.bandwidths), whitening)

        identity = np.eye(self.rows.n_levels)
        first_step = least_squares(moments, np.zeros_like(start), bounds=box, args=(identity,))
        whitening = self._whitening(self._window(start + first_step.x * self.bandwidths))
        second_step = least_squares(moments, first_step.x, bounds=box, args=(whitening,))
        x = start + second_step.x * self.bandwidths
        margins = np.minimum(x - bounds[0], bounds[1] - x) / self.bandwidths
        return MatchCandidate(
            x=x,
            gap=second_step.fun / np.sqrt(self.target.design_effect),
            whitening=whitening,
            on_boundary=bool(margins.min() < BOUNDARY_TOLERANCE),
        )

    def known_point(self, x: Floats) -> ChainPoint:
        """A matching point that the user gave. Nothing is estimated, so the whole gap is tested."""
        window = self._window(x)
        whitening = self._whitening(window)
        influence = self._gap_influence(window, whitening)
        gap = ResidualGap(self._gap(window, whitening), influence)
        return ChainPoint(x=x, step=self.parent.step + 1, link=self.link, gap=gap)

    def estimated_point(self, candidate: MatchCandidate) -> ChainPoint:
        """An accepted candidate with its sampling error, which includes that of its parent."""
        x, whitening = candidate.x, candidate.whitening
        window = self._window(x)
        gap, gap_influence = self._gap(window, whitening), self._gap_influence(window, whitening)
        jacobian = whitening.T @ self._propensity_slopes(x, self.link.z_to)
        # A point on the boundary was not free to close its gap, so all of the gap is tested.
        tested = np.eye(len(gap)) if candidate.on_boundary else overidentifying_directions(jacobian)
        residual_gap = ResidualGap(gap @ tested, gap_influence @ tested)

        if self.parent.influence is not None:
            parent_slopes = self._propensity_slopes(self.parent.x, self.link.z_from)
            gap_influence += self.parent.influence @ -(parent_slopes.T @ whitening)
        x_influence = gap_influence @ _response_to_gap(jacobian, least_singular_value=1e-9)
        # Along a ridge of solutions the position is arbitrary, but the search stays within one
        # bandwidth. The error that is passed on to later estimates is capped to match.
        capped_influence = gap_influence @ _response_to_gap(jacobian, least_singular_value=1)
        std_errors = plain_std_errors = self._std_errors(x_influence.unclustered())
        if x_influence.clusters is not None:
            std_errors = self._std_errors(x_influence)
        return ChainPoint(
            x=x,
            step=self.parent.step + 1,
            link=self.link,
            gap=residual_gap,
            std_errors=std_errors,
            plain_std_errors=plain_std_errors,
            influence=capped_influence,
        )

    def _std_errors(self, x_influence: Influence) -> Floats:
        return self.bandwidths * np.sqrt(np.diag(x_influence.covariance()))

    def _window(self, x: Floats) -> LocalWindow:
        return self.rows.window(x, self.link.z_to, self.bandwidths)

    def _gap(self, window: LocalWindow, whitening: Floats) -> Floats:
        return (window.propensities - self.target.propensities) @ whitening

    def _gap_influence(self, window: LocalWindow, whitening: Floats) -> Influence:
        return window.propensity_influence(whitening) + self.target.propensity_influence(-whitening)

    def _whitening(self, window: LocalWindow) -> Floats:
        """(levels, levels - 1): turns a gap into uncorrelated terms with unit variance.

        The first level gets no weight, because the propensity scores sum to 1.
        """
        covariance = _propensity_covariance(window) + _propensity_covariance(self.target)
        return np.vstack([np.zeros(window.n_levels - 1), whitening_matrix(covariance[1:, 1:])])

    def _propensity_slopes(self, x: Floats, z: int) -> Floats:
        """(levels, covariates): the change for each bandwidth, by differences over half of one."""

        def propensities(at: Floats) -> Floats:
            return self.rows.window(at, z, self.bandwidths).propensities

        steps = np.diag(self.bandwidths) / 4
        return np.array([propensities(x + step) - propensities(x - step) for step in steps]).T * 2


def _propensity_covariance(window: LocalWindow) -> Floats:
    """(levels, levels): the multinomial covariance (diag(p) - p p') / n."""
    p = window.propensities
    return (np.diag(p) - np.outer(p, p)) / max(window.effective_size, 1)


def _response_to_gap(jacobian: Floats, least_singular_value: float) -> Floats:
    """(moments, covariates): how the solution moves with an error in the moments.

    It is minus the transposed pseudoinverse of the Jacobian, with a floor on its singular values.
    """
    left, singular_values, right = np.linalg.svd(jacobian, full_matrices=False)
    return -(left / np.maximum(singular_values, least_singular_value) @ right)
