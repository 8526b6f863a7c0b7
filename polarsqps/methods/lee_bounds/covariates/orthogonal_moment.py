"""Bounds with covariates: the orthogonal moment of section 6.1, and Theorem 3."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.errors import EstimationError
from polarsqps.methods.lee_bounds.bounds.dose_sample import (
    SIGNS,
    BoundEstimates,
    DoseSample,
    kernel_weights,
    pseudo_outcome,
)

LEAST_KEPT = 0.01


@dataclass(frozen=True)
class Nuisance:
    """The nuisance functions, predicted for each row at each dose."""

    selection: Floats  # (doses, rows), s(d, x): the probability that the outcome is seen
    density: Floats  # (doses, rows), μ_d(x): the dose's density, or generalised propensity score
    sufficient: Indices  # (rows,), the index in the grid of the sufficient dose d_AT(x)
    quantiles: Floats  # (2, doses, rows), at which each bound trims
    trimmed: Floats  # (2, doses, rows), the trimmed means ρ_dL(x) and ρ_dU(x)
    means: Floats  # (doses, rows), untrimmed


def kept_share(always: Floats, selection: Floats, nu: float) -> Floats:
    """The share that trimming keeps, min(π(x) / s(d, x), 1) - ν, but at least `LEAST_KEPT`."""
    return np.maximum(np.minimum(always / selection, 1) - nu, LEAST_KEPT)


class OrthogonalMoments:
    """Each row's terms, whose means are π and π times a bound. `j` is a dose's index in the grid.

    `always` has the terms ψ for π: the predicted share of always-takers π(x), plus the weighted
    residual of selection at the row's sufficient dose.
    """

    def __init__(self, sample: DoseSample, nuisance: Nuisance, bandwidths: Floats) -> None:
        self._sample, self._nuisance, self._bandwidths = sample, nuisance, bandwidths
        sufficient = nuisance.sufficient
        at_sufficient = sufficient, np.arange(len(sample.y))
        distance = sample.dose - sample.grid[sufficient]
        weights = kernel_weights(distance, bandwidths[sufficient]) / nuisance.density[at_sufficient]
        self._predicted_always = nuisance.selection[at_sufficient]
        self.always = self._predicted_always + weights * (sample.selected - self._predicted_always)

    def weights(self, j: int) -> Floats:
        """(rows,): the inverse density weights K_h(D - d) / μ_d(x)."""
        distance = self._sample.dose - self._sample.grid[j]
        return kernel_weights(distance, self._bandwidths[j]) / self._nuisance.density[j]

    def kept(self, j: int) -> Floats:
        """(rows,): the share that trimming keeps, which is 1 at a row's sufficient dose."""
        untrimmed = (self._nuisance.sufficient == j) | self._sample.all_selected
        kept = kept_share(self._predicted_always, self._nuisance.selection[j], self._sample.nu)
        return np.where(untrimmed, 1.0, kept)

    def selection(self, j: int) -> tuple[float, float]:
        """The doubly robust estimate of the share selected, and its variance."""
        predicted = self._nuisance.selection[j]
        terms = predicted + self.weights(j) * (self._sample.selected - predicted)
        return self._sample.mean(terms), self._sample.variance_of_mean(terms)

    def bounds(self, j: int) -> Floats:
        """(2, rows): the moment g, which is π(x) ρ(x) corrected for the errors in ρ, π and s.

        With ν = 0 it is the paper's m + cor. With ν > 0 it keeps the weights π(x), where the
        paper's would shrink the bounds toward zero by about ν times their level.
        """
        sample, nuisance = self._sample, self._nuisance
        weights, kept, selection = self.weights(j), self.kept(j), nuisance.selection[j]
        ratio, untrimmed = self._predicted_always / selection, nuisance.sufficient == j
        # s(d, x) times the correction to the share kept.
        shift = self.always - self._predicted_always
        shift -= ratio * weights * (sample.selected - selection)
        # Where the share kept was capped, the bound goes on along its tangent.
        shift += selection * (ratio - sample.nu - kept) * (kept < 1)
        terms = np.empty((2, len(sample.y)))
        for side, sign in enumerate(SIGNS):
            cut = nuisance.quantiles[side, j]
            mean = np.where(untrimmed, nuisance.means[j], nuisance.trimmed[side, j])
            residual = sample.selected * (pseudo_outcome(sample.y, cut, kept, sign) - mean)
            correction = weights * residual + (cut - mean) / kept * shift
            terms[side] = self.always * mean + ratio * correction
        return terms

    def solve(self, j: int) -> tuple[Floats, Floats]:
        """The two bounds Σ g / Σ ψ, (2,), and the influence on them, (2, rows or clusters)."""
        sample = self._sample
        terms, always = sample.weighted(self.bounds(j)), sample.weighted(self.always)
        values = terms.sum(axis=1) / always.sum()
        return values, sample.independent_parts((terms - values[:, None] * always) / always.sum())

    def influence(self, j: int) -> Floats:
        return self.solve(j)[1]


def debiased_bounds(sample: DoseSample, nuisance: Nuisance, bandwidths: Floats) -> BoundEstimates:
    """Estimate the bounds at each dose from cross-fitted nuisance functions."""
    moments, doses = OrthogonalMoments(sample, nuisance, bandwidths), range(len(bandwidths))
    if (always_takers := sample.mean(moments.always)) <= 0:
        raise EstimationError("No always-takers are left. Use a grid where more outcomes are seen.")
    values, variances = np.empty((2, len(doses), 2))
    for j in doses:
        values[j], influence = moments.solve(j)
        variances[j] = np.square(influence).sum(axis=1)
    selection, selection_variances = np.transpose([moments.selection(j) for j in doses])
    rows_by_dose = np.bincount(nuisance.sufficient, sample.weights, len(doses))
    return BoundEstimates(
        values=values,
        variances=variances,
        selection=selection,
        selection_variances=selection_variances,
        kept=np.array([sample.mean(moments.kept(j)) for j in doses]),
        always_takers=always_takers,
        always_takers_variance=sample.variance_of_mean(moments.always),
        sufficient=rows_by_dose / rows_by_dose.sum(),
        influence=moments.influence,
    )
