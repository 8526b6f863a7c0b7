"""Bounds with covariates: the orthogonal moment of section 6.1, and Theorem 3."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.errors import EstimationError
from polarsqps.methods.lee_bounds.sample import SIGNS, Bounds, Sample, kernel, pseudo_outcome

LEAST_KEPT = 0.01


@dataclass(frozen=True)
class Nuisance:
    selection: Floats  # (doses, rows), s(d, x)
    density: Floats  # (doses, rows), μ_d(x)
    sufficient: Indices  # (rows,), the place in the grid of d_AT(x)
    quantiles: Floats  # (2, doses, rows), at which each bound trims
    trimmed: Floats  # (2, doses, rows), ρ_dL(x) and ρ_dU(x)
    means: Floats  # (doses, rows), untrimmed


def kept_share(always: Floats, selection: Floats, nu: float) -> Floats:
    return np.maximum(np.minimum(always / selection, 1) - nu, LEAST_KEPT)


class Moments:
    """Each row's terms, whose means are π and π times a bound."""

    def __init__(self, sample: Sample, nuisance: Nuisance, widths: Floats) -> None:
        self._sample, self._nuisance, self._widths = sample, nuisance, widths
        own = nuisance.sufficient, np.arange(len(sample.y))
        weight = kernel(sample.dose - sample.grid[own[0]], widths[own[0]]) / nuisance.density[own]
        self._always = nuisance.selection[own]
        self.always = self._always + weight * (sample.selected - self._always)  # ψ

    def weights(self, j: int) -> Floats:
        distance = self._sample.dose - self._sample.grid[j]
        return kernel(distance, self._widths[j]) / self._nuisance.density[j]

    def kept(self, j: int) -> Floats:
        untrimmed = (self._nuisance.sufficient == j) | self._sample.whole
        kept = kept_share(self._always, self._nuisance.selection[j], self._sample.nu)
        return np.where(untrimmed, 1.0, kept)

    def bounds(self, j: int) -> Floats:
        """(2, rows), g: π(x) ρ(x), corrected for the errors in ρ, π and s.

        With ν = 0 it is the paper's m + cor. With ν > 0 it keeps the weights π(x), where the
        paper's would shrink the bounds toward zero by about ν times their level.
        """
        sample, nuisance, weights, kept = (
            self._sample,
            self._nuisance,
            self.weights(j),
            self.kept(j),
        )
        selection, terms = nuisance.selection[j], np.empty((2, len(sample.y)))
        ratio, untrimmed = self._always / selection, nuisance.sufficient == j
        shift = self.always - self._always - ratio * weights * (sample.selected - selection)
        # Where the share kept was capped, the bound goes on along its tangent.
        shift += selection * (ratio - sample.nu - kept) * (kept < 1)
        for side, sign in enumerate(SIGNS):
            cut = nuisance.quantiles[side, j]
            mean = np.where(untrimmed, nuisance.means[j], nuisance.trimmed[side, j])
            surprise = sample.selected * (pseudo_outcome(sample.y, cut, kept, sign) - mean)
            terms[side] = self.always * mean + ratio * (
                weights * surprise + (cut - mean) / kept * shift
            )
        return terms

    def solve(self, j: int) -> tuple[Floats, Floats]:
        """The two bounds, and their influence functions."""
        terms, total = self.bounds(j), self.always.sum()
        values = terms.sum(axis=1) / total
        return values, (terms - values[:, None] * self.always) / total

    def errors(self, j: int) -> Floats:
        return self.solve(j)[1]


def debiased_bounds(sample: Sample, nuisance: Nuisance, widths: Floats) -> Bounds:
    moments, n, doses = Moments(sample, nuisance, widths), len(sample.y), range(len(widths))
    if (always := float(moments.always.mean())) <= 0:
        raise EstimationError("No always-takers are left. Use a grid where more outcomes are seen.")

    def selection(j: int) -> tuple[float, float]:
        chance = nuisance.selection[j]
        terms = chance + moments.weights(j) * (sample.selected - chance)
        return terms.mean(), terms.var() / n

    found = np.array(
        [(values, np.square(errors).sum(axis=1)) for values, errors in map(moments.solve, doses)]
    )
    return Bounds(
        found[:, 0],
        found[:, 1],
        np.array([selection(j) for j in doses]),
        np.array([moments.kept(j).mean() for j in doses]),
        (always, float(moments.always.var() / n)),
        np.bincount(nuisance.sufficient, minlength=len(widths)) / n,
        moments.errors,
    )
