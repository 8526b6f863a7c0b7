"""Bounds without covariates: section 4, with the influence functions of equation 4."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.compiled import deferred_kernel
from polarsqps._utils.errors import EstimationError
from polarsqps._utils.threads import ahead
from polarsqps.methods.lee_bounds.bounds.dose_sample import (
    REACH,
    SIGNS,
    BoundEstimates,
    DoseSample,
    kernel_weights,
    pseudo_outcome,
)
from polarsqps.stats.sampling import group_sums


def sorted_by_outcome(sample: DoseSample) -> DoseSample:
    """Put the rows in the order that `plain_bounds` needs, so that no window has to be sorted."""
    return sample.take(np.argsort(sample.y, kind="stable"))


def plain_bounds(
    sample: DoseSample, sufficient: list[int] | int, bandwidths: Floats
) -> BoundEstimates:
    """Estimate the bounds as trimmed kernel means. The sample must be sorted by its outcome.

    `sufficient` has the sufficient doses' indices in the grid, or is the number of doses to choose.
    """
    fit = _TrimmedMeans(sample, sufficient, bandwidths)
    always, variance = fit.always_takers[0], sample.variance(fit.always_takers_influence)
    if (fit.kept[:, 0] <= 0).any():
        if sample.control is not None:
            raise EstimationError(
                "Too few outcomes are seen near the boundary to find any always-takers. Raise "
                "delta, or use more data."
            )
        raise EstimationError(
            f"The sufficient set leaves no always-takers: their share could be as low as "
            f"{max(always, 0):.3g}. Use fewer sufficient doses, or a grid where more outcomes are "
            "seen."
        )

    def summarise(j: int) -> tuple[Floats, Floats]:
        values, influence = fit.bounds(j)
        return values, np.square(sample.independent_parts(influence)).sum(axis=1)

    values, variances = np.transpose(list(ahead(summarise, range(len(bandwidths)), 2)), (1, 0, 2))
    return BoundEstimates(
        values=values,
        variances=variances,
        selection=fit.shares[:, 0],
        selection_variances=np.array([variance for _, variance in fit.selection]),
        kept=fit.kept[:, 0],
        always_takers=always,
        always_takers_variance=variance,
        sufficient=np.isin(np.arange(len(bandwidths)), fit.sufficient_indices).astype(np.float64),
        influence=fit.influence,
    )


@dataclass(frozen=True)
class _TrimmedMeans:
    """The steps of the estimator. `j` is a dose's index in the grid.

    Each share is estimated 1 + folds times: on the whole sample, and then with each fold left out.
    """

    sample: DoseSample
    sufficient: list[int] | int
    bandwidths: Floats

    def window(self, j: int) -> tuple[Indices, Floats]:
        """The rows near a dose, and their kernel weights, which sum to 1."""
        sample, dose, reach = self.sample, self.sample.grid[j], REACH * self.bandwidths[j]
        rows = np.flatnonzero((sample.dose >= dose - reach) & (sample.dose <= dose + reach))
        weights = sample.weighted(
            kernel_weights(sample.dose[rows] - dose, self.bandwidths[j]), rows
        )
        return rows, weights / weights.sum()

    @cached_property
    def selection(self) -> list[tuple[Floats, float]]:
        """The 1 + folds estimates of s(d) at each dose, and the variance of the first."""

        def at_dose(j: int) -> tuple[Floats, float]:
            (rows, weights), folds = self.window(j), self.sample.folds
            seen, fold = self.sample.selected[rows], self.sample.fold[rows]
            sums = group_sums(fold, (weights * seen, weights), folds)
            total = sums.sum(axis=1, keepdims=True)
            # A fold that holds every outcome of the window is not left out.
            rest = np.where(sums[0] < total[0] * (1 - 1e-9), total - sums, total)
            shares = np.divide(*np.hstack([total, rest]))
            return shares, self.sample.variance(weights * (seen - shares[0]), rows)

        return list(ahead(at_dose, range(len(self.bandwidths)), 2))

    @cached_property
    def shares(self) -> Floats:
        """(doses, 1 + folds): s(d), the share whose outcome is seen."""
        return np.array([shares for shares, _ in self.selection])

    @cached_property
    def sufficient_indices(self) -> list[int]:
        """The sufficient doses' indices in the grid.

        If only their number is given, they are evenly spaced, except that the dose of least
        selection replaces the one nearest to it.
        """
        if not isinstance(self.sufficient, int):
            return self.sufficient
        least = int(self.shares[:, 0].argmin())
        indices = np.linspace(0, len(self.bandwidths) - 1, self.sufficient).round().astype(int)
        indices[np.abs(indices - least).argmin()] = least
        return list(indices)

    @cached_property
    def always_takers(self) -> Floats:
        """(1 + folds,): π, or for M sufficient doses its bound Σ s(d) - M + 1 (Theorem 1)."""
        return self.shares[self.sufficient_indices].sum(axis=0) - len(self.sufficient_indices) + 1

    @cached_property
    def always_takers_influence(self) -> Floats:
        """(rows,): each row's share of the error in π."""
        influence = np.zeros(len(self.sample.y))
        for j in self.sufficient_indices:
            rows, weights = self.window(j)
            influence[rows] += weights * (self.sample.selected[rows] - self.shares[j, 0])
        return influence

    def untrimmed(self, j: int) -> bool:
        """Whether all who are seen at this dose are always-takers."""
        return self.sample.all_selected or self.sufficient_indices == [j]

    @cached_property
    def kept(self) -> Floats:
        """(doses, 1 + folds): p = min(π / s(d), 1) - ν, the share that trimming keeps."""
        kept = np.minimum(self.always_takers / np.maximum(self.shares, 1e-300), 1) - self.sample.nu
        kept[[self.untrimmed(j) and self.always_takers[0] > 0 for j in range(len(kept))]] = 1
        return kept

    def bounds(self, j: int) -> tuple[Floats, Floats]:
        """The two bounds at a dose, (2,), and each row's influence on them, (2, rows)."""
        sample, (rows, weights) = self.sample, self.window(j)
        seen, kept, share = sample.selected[rows], self.kept[j], self.shares[j, 0]
        seen_rows, mass = rows[seen], weights[seen] / share
        y, fold = sample.y[seen_rows], sample.fold[seen_rows]
        values, influence = np.empty(2), np.zeros((2, len(sample.y)))
        for side, sign in enumerate(SIGNS):
            cuts = _quantiles(y, mass, fold, 1 - kept[1:], sign > 0)[fold]
            terms = pseudo_outcome(y, cuts, kept[0], sign)
            values[side] = (mass * terms).sum()
            if not self.untrimmed(j):
                # The share kept is estimated too, through both π and s(d).
                slope = ((mass * cuts).sum() - values[side]) / (kept[0] * share)
                np.multiply(self.always_takers_influence, slope, out=influence[side])
                influence[side, rows] -= (
                    slope * self.always_takers[0] / share * weights * (seen - share)
                )
            influence[side, seen_rows] += mass * (terms - values[side])
        return values, influence

    def influence(self, j: int) -> Floats:
        return self.sample.independent_parts(self.bounds(j)[1])


def _quantiles_in_numpy(
    y: Floats, mass: Floats, fold: Indices, trimmed: Floats, rising: bool
) -> Floats:
    own, found = np.bincount(fold, mass, len(trimmed)), np.full(len(trimmed), np.nan)
    total = own.cumsum()[-1]  # which adds in the kernel's order
    alone = own >= total * (1 - 1e-9)
    wanted = np.minimum(trimmed, 1 - 1e-9) * (total - own * ~alone)
    if not rising:
        y, mass, fold = y[::-1], mass[::-1], fold[::-1]
    cumulative = mass.cumsum()
    for f in range(len(trimmed)):
        seen = 0.0 if alone[f] else np.where(fold == f, mass, 0.0).cumsum()
        if (past := cumulative - seen > wanted[f]).any():
            found[f] = y[past.argmax()]
    return found


def _nanoseconds(y: Floats, mass: Floats, fold: Indices, trimmed: Floats, rising: bool) -> float:
    return (1e4 + 6 * len(y)) * (1 + len(trimmed))


@deferred_kernel(_nanoseconds, _quantiles_in_numpy)
def _quantiles(y: Floats, mass: Floats, fold: Indices, trimmed: Floats, rising: bool) -> Floats:
    """(folds,): for each fold, a weighted quantile of the other folds' outcomes.

    `y` is sorted. The quantile cuts off the fold's share `trimmed` of the mass, from the bottom if
    `rising` and otherwise from the top.
    """
    count = len(trimmed)
    own, seen, found = np.zeros(count), np.zeros(count), np.full(count, np.nan)
    for i in range(len(y)):
        own[fold[i]] += mass[i]
    total, cumulative, left = own.sum(), 0.0, count
    alone = own >= total * (1 - 1e-9)  # with one fold, nothing is left out
    wanted = np.minimum(trimmed, 1 - 1e-9) * (total - own * ~alone)
    for step in range(len(y)):
        i = step if rising else len(y) - 1 - step
        cumulative += mass[i]
        seen[fold[i]] += mass[i] * (not alone[fold[i]])
        for f in range(count):
            if np.isnan(found[f]) and cumulative - seen[f] > wanted[f]:
                found[f], left = y[i], left - 1
        if not left:
            break
    return found
