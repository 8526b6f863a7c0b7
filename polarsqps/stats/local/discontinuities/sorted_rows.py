"""The rows of a study in order of group and running variable, and fits to ranges of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polarsqps._utils.arrays import Floats, Indices
from polarsqps.stats.local.discontinuities.neighbours import neighbour_residuals
from polarsqps.stats.local.polynomials import PolynomialFit, fit_polynomial
from polarsqps.stats.local.smoothing import Kernel
from polarsqps.stats.sampling import count_clusters, group_sums

# A combination of covariates with less than this share of its variance left is redundant.
REDUNDANT = 1e-10


@dataclass(frozen=True)
class SideFit(PolynomialFit):
    """A polynomial in the signed distance from a cutoff, on one side of it."""

    part: slice  # of the sorted rows
    weights: Floats  # (rows,)
    unit: float  # the distance of the farthest row, which keeps the powers well scaled

    def cluster_sums(self, clusters: Indices, influence: Floats, size: int) -> Floats:
        """Sum `influence`, (columns, rows), in each cluster, with the usual small-sample factor.

        Args:
            clusters: (rows,), numbered from 0 to below `size`.
        """
        (terms, count), present = self.powers.shape, count_clusters(clusters)
        factor = (count - 1) / max(count - terms, 1) * present / max(present - 1, 1)
        return np.sqrt(factor) * group_sums(clusters, influence, size)


@dataclass(frozen=True)
class SortedRows:
    """The rows in order of group and running variable, and the range around each cutoff."""

    running: Floats  # (rows,)
    responses: Floats  # (responses, rows)
    covariates: Floats  # (covariates, rows), of which there may be none
    weights: Floats | None  # (rows,), all positive
    clusters: Indices | None  # (rows,), numbered from 0
    cutoffs: Floats  # (cutoffs,)
    spans: Indices  # (cutoffs, 3): first row past the previous cutoff, this one, and the next

    @property
    def plain(self) -> bool:
        """Whether there are no covariates, weights or clusters."""
        return not len(self.covariates) and self.weights is None and self.clusters is None

    def side_fit(
        self, place: int, part: slice, width: float, order: int, kernel: Kernel
    ) -> SideFit:
        """Set up the fit to some rows beside a cutoff. Too few raise `LinAlgError`."""
        distances = self.running[part] - self.cutoffs[place]
        unit = float(max(-distances[0], distances[-1]))
        weights = kernel(distances / width)
        if self.weights is not None:
            weights *= self.weights[part]
        fit = fit_polynomial(distances, weights, order, unit)
        return SideFit(fit.powers, fit.projection, part, weights, unit)

    def side_fits(
        self, place: int, window: Indices, width: float, order: int, kernel: Kernel
    ) -> list[SideFit]:
        """Set up the fits below and above a cutoff. `window` is like its row of `spans`."""
        parts = map(slice, window, window[1:])
        return [self.side_fit(place, part, width, order, kernel) for part in parts]

    def net_responses(self, part: slice, slopes: Floats) -> Floats:
        """Return the responses in a range of rows, less what the covariates explain."""
        return self.responses[:, part] - slopes @ self.covariates[:, part]

    def net_residuals(self, part: slice, slopes: Floats) -> Floats:
        """Return the nearest-neighbour residuals of `net_responses`."""
        return self.residuals[:, part] - slopes @ self._covariate_residuals[:, part]

    @cached_property
    def residuals(self) -> Floats:
        """(responses, rows): the responses' departures from their nearest neighbours."""
        return neighbour_residuals(self.running, self.responses, self.spans)

    @cached_property
    def _covariate_residuals(self) -> Floats:
        return neighbour_residuals(self.running, self.covariates, self.spans)


def covariate_slopes(rows: SortedRows, sides: Sequence[SideFit]) -> tuple[Floats, int]:
    """Regress the responses on the covariates and on each side's polynomial.

    The sides share the slopes, as in Calonico, Cattaneo, Farrell and Titiunik (2019). A covariate
    that adds nothing in these rows, such as a level that none of them has, gets no slope.

    Returns:
        The slopes, (responses, covariates), and the number of covariates that add something.
    """
    count = len(rows.covariates)
    if not count:
        return np.zeros((len(rows.responses), 0)), 0
    gram, cross = np.zeros((count, count)), np.zeros((len(rows.responses), count))
    squares = np.zeros(count)
    for side in sides:
        covariates = rows.covariates[:, side.part]
        left = side.residuals(covariates)
        gram += left * side.weights @ left.T
        cross += side.residuals(rows.responses[:, side.part]) * side.weights @ left.T
        squares += (covariates - covariates[:, :1]) ** 2 @ side.weights
    varies = np.diag(gram) > REDUNDANT * squares
    scales = varies / np.sqrt(np.where(varies, np.diag(gram), 1))
    sizes, directions = np.linalg.eigh(gram * np.outer(scales, scales))
    kept = sizes > REDUNDANT
    whitening = scales[:, None] * directions[:, kept] / np.sqrt(sizes[kept])
    return cross @ whitening @ whitening.T, int(kept.sum())
