"""The MSE-optimal bandwidth of Calonico, Cattaneo and Titiunik (2014), section 4.

For the jump in the ν-th derivative of a fit of order p, the MSE at a bandwidth h is

    h^(2(p + 1 - ν)) B² + V / h^(2ν + 1).

B depends on the derivative of order p + 1, whose own best bandwidth is found in the same way. So
there are three steps, from a global polynomial down to the jump itself. V and the constant in B are
computed from the sample at a rule-of-thumb bandwidth, which lets them count weights, clusters and
covariates (Calonico, Cattaneo, Farrell and Titiunik, 2019).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps.stats.local.discontinuities.jump_estimates import DOSE, OUTCOME
from polarsqps.stats.local.discontinuities.sorted_rows import SideFit, SortedRows, covariate_slopes
from polarsqps.stats.local.smoothing import Kernel, spread

# The constant of the normal-reference bandwidth for a density, (8 √π ∫K² / (3 (∫u²K)²))^(1/5).
PILOT_CONSTANTS = {"triangular": 2.576, "uniform": 1.843, "epanechnikov": 2.345}
REGULARISATION = 3  # times the variance of B's estimate, added to B² lest that be near zero
# A preliminary fit reaches this many distinct scores on each side, if there are so many.
FEWEST_SCORES = 10


def mse_bandwidth(rows: SortedRows, order: int, kernel: Kernel, place: int) -> float:
    """Choose one bandwidth for both sides of a cutoff. It is NaN if the scores are too few."""
    selector = _Selector(rows, order, kernel, place)
    if min(map(len, selector.distances)) < order + 4:
        return np.nan
    try:
        curvature = selector.best(order + 2, order + 2, None)
        bias = selector.best(order + 1, order + 1, curvature)
        return selector.best(order, 0, bias)
    except np.linalg.LinAlgError:
        return np.nan


@dataclass(frozen=True)
class _Selector:
    """The rows between one cutoff's neighbours, and the fits that the three steps make to them."""

    rows: SortedRows
    order: int
    kernel: Kernel
    place: int

    def best(self, order: int, derivative: int, bias_bandwidth: float | None) -> float:
        """Return the bandwidth with the least MSE for the jump in a derivative.

        Args:
            bias_bandwidth: For the fit of one more order that estimates B. With None, that fit
                takes all the rows, and B is not regularised.
        """
        variance = bias = bias_variance = 0.0
        for side in (0, 1):
            fit = self._fit(side, self._pilot, order)
            slopes, _ = covariate_slopes(self.rows, [fit])
            _, own_variance = self._coefficient(fit, derivative, slopes)
            variance += own_variance * self._pilot ** (2 * derivative + 1)
            leak = fit.projection[derivative] @ (fit.powers[-1] * self._scores(fit) / fit.unit)
            constant = leak * (fit.unit / self._pilot) ** (order + 1 - derivative)
            width = bias_bandwidth or self.distances[side][-1] * (1 + 1e-8)
            higher = self._fit(side, self._reaching_enough(width), order + 1)
            coefficient, noise = self._coefficient(higher, order + 1, slopes)
            bias += (2 * side - 1) * constant * coefficient
            bias_variance += constant**2 * noise
        squared_bias = bias**2 + (REGULARISATION * bias_variance if bias_bandwidth else 0.0)
        ratio = (2 * derivative + 1) * variance / (2 * (order + 1 - derivative) * squared_bias)
        if not ratio > 0:
            raise np.linalg.LinAlgError("The outcome does not vary near the cutoff.")
        return float(min(ratio ** (1 / (2 * order + 3)), self._extent))

    @cached_property
    def distances(self) -> tuple[Floats, Floats]:
        """The distinct distances from the cutoff, ascending, below it and above."""
        start, middle, stop = self.rows.spans[self.place]
        running, cutoff = self.rows.running, self.rows.cutoffs[self.place]
        return np.unique(cutoff - running[start:middle]), np.unique(running[middle:stop] - cutoff)

    @cached_property
    def _extent(self) -> float:
        return float(max(side[-1] for side in self.distances))

    @cached_property
    def _pilot(self) -> float:
        """The rule of thumb, which counts a repeated score once."""
        start, _, stop = self.rows.spans[self.place]
        scale = spread(self.rows.running[start:stop]) * sum(map(len, self.distances)) ** -0.2
        return self._reaching_enough(min(PILOT_CONSTANTS[self.kernel.name] * scale, self._extent))

    @cached_property
    def _combination(self) -> Floats:
        """The responses' weights in the estimate's error: y, or in a fuzzy design y - τ d."""
        combination = np.zeros(len(self.rows.responses))
        combination[OUTCOME] = 1
        if len(combination) > 1:
            fits = [self._fit(side, self._pilot, self.order) for side in (0, 1)]
            slopes, _ = covariate_slopes(self.rows, fits)
            below, above = (
                self.rows.net_responses(fit.part, slopes) @ fit.projection[0] for fit in fits
            )
            jumps = above - below
            if abs(jumps[DOSE]) > 1e-9 * abs(above[DOSE]):
                combination[DOSE] = -jumps[OUTCOME] / jumps[DOSE]
        return combination

    def _reaching_enough(self, width: float) -> float:
        enough = max(side[:FEWEST_SCORES][-1] for side in self.distances)
        return float(max(width, enough * (1 + 1e-8)))

    def _scores(self, fit: SideFit) -> Floats:
        return np.asarray(self.rows.running[fit.part] - self.rows.cutoffs[self.place])

    def _fit(self, side: int, width: float, order: int) -> SideFit:
        """Set up a fit below the cutoff (side 0) or above it (side 1)."""
        start, stop = self.rows.spans[self.place, side : side + 2]
        cutoff = self.rows.cutoffs[self.place]
        ends = start + np.searchsorted(
            self.rows.running[start:stop], [cutoff - width, cutoff + width]
        )
        return self.rows.side_fit(self.place, slice(*ends), width, order, self.kernel)

    def _coefficient(self, fit: SideFit, power: int, slopes: Floats) -> tuple[float, float]:
        """Return a fit's coefficient on a power of the score, and its variance."""
        weights = fit.projection[power] / fit.unit**power
        values = self._combination[None] @ self.rows.net_responses(fit.part, slopes)
        if self.rows.clusters is None:
            errors = self._combination @ self.rows.net_residuals(fit.part, slopes)
            influence = errors * weights
        else:
            found, places = np.unique(self.rows.clusters[fit.part], return_inverse=True)
            influence = fit.cluster_sums(places, fit.residuals(values) * weights, len(found))[0]
        centred = values[0] - values[0, 0] if power else values[0]
        return centred @ weights, influence @ influence
