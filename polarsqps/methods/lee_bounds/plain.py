"""Bounds without covariates: section 4, with the influence functions of equation 4."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.compiled import kernel as compiled
from polarsqps._utils.errors import EstimationError
from polarsqps._utils.threads import ahead
from polarsqps.methods.lee_bounds.sample import (
    REACH,
    SIGNS,
    Bounds,
    Sample,
    kernel,
    pseudo_outcome,
)


def by_outcome(sample: Sample) -> Sample:
    """The order that `plain_bounds` needs. A window's rows then need no sorting of their own."""
    return sample.take(np.argsort(sample.y, kind="stable"))


def plain_bounds(sample: Sample, sufficient: list[int] | int, widths: Floats) -> Bounds:
    """`sufficient` has places in the grid, or is the number of doses to choose."""
    fit = _Fit(sample, sufficient, widths)
    always, variance = fit.always[0], float(np.square(fit.always_errors).sum())
    if (fit.kept[:, 0] <= 0).any():
        raise EstimationError(
            f"The sufficient set leaves no always-takers: their share could be as low as "
            f"{max(always, 0):.3g}. Use fewer sufficient doses, or a grid where more outcomes are "
            "seen."
        )

    def summarise(j: int) -> tuple[Floats, Floats]:
        values, errors = fit.bounds(j)
        return values, np.square(errors).sum(axis=1)

    values, variances = np.transpose(list(ahead(summarise, range(len(widths)), 2)), (1, 0, 2))
    selection = np.array([(shares[0], variance) for shares, variance in fit.selection])
    chosen = np.isin(np.arange(len(widths)), fit.places).astype(np.float64)
    return Bounds(
        values, variances, selection, fit.kept[:, 0], (always, variance), chosen, fit.errors
    )


@dataclass(frozen=True)
class _Fit:
    """Shares come first for the whole sample, and then with each fold left out."""

    sample: Sample
    sufficient: list[int] | int
    widths: Floats

    def window(self, j: int) -> tuple[Indices, Floats]:
        sample, dose, reach = self.sample, self.sample.grid[j], REACH * self.widths[j]
        rows = np.flatnonzero((sample.dose >= dose - reach) & (sample.dose <= dose + reach))
        weights = kernel(sample.dose[rows] - dose, self.widths[j])
        return rows, weights / weights.sum()

    @cached_property
    def selection(self) -> list[tuple[Floats, float]]:
        """For each dose, s(d) and its variance."""

        def one(j: int) -> tuple[Floats, float]:
            (rows, weights), folds = self.window(j), self.sample.folds
            seen, fold = self.sample.selected[rows], self.sample.fold[rows]
            sums = np.array([np.bincount(fold, w, folds) for w in (weights * seen, weights)])
            total = sums.sum(axis=1, keepdims=True)
            rest = np.where(sums[0] < total[0] * (1 - 1e-9), total - sums, total)
            shares = np.divide(*np.hstack([total, rest]))
            return shares, float(np.square(weights * (seen - shares[0])).sum())

        return list(ahead(one, range(len(self.widths)), 2))

    @cached_property
    def shares(self) -> Floats:
        return np.array([shares for shares, _ in self.selection])

    @cached_property
    def places(self) -> list[int]:
        """The dose of least selection, in place of the nearest of some evenly spaced ones."""
        if not isinstance(self.sufficient, int):
            return self.sufficient
        least = int(self.shares[:, 0].argmin())
        places = np.linspace(0, len(self.widths) - 1, self.sufficient).round().astype(int)
        places[np.abs(places - least).argmin()] = least
        return list(places)

    @cached_property
    def always(self) -> Floats:
        """π, or Theorem 1's lower bound on it."""
        return self.shares[self.places].sum(axis=0) - len(self.places) + 1

    @cached_property
    def always_errors(self) -> Floats:
        errors = np.zeros(len(self.sample.y))
        for j in self.places:
            rows, weights = self.window(j)
            errors[rows] += weights * (self.sample.selected[rows] - self.shares[j, 0])
        return errors

    def untrimmed(self, j: int) -> bool:
        return self.sample.whole or self.places == [j]

    @cached_property
    def kept(self) -> Floats:
        kept = np.minimum(self.always / np.maximum(self.shares, 1e-300), 1) - self.sample.nu
        kept[[self.untrimmed(j) and self.always[0] > 0 for j in range(len(kept))]] = 1
        return kept

    def bounds(self, j: int) -> tuple[Floats, Floats]:
        """The two bounds, and their influence functions."""
        sample, (rows, weights) = self.sample, self.window(j)
        seen, kept, share = sample.selected[rows], self.kept[j], self.shares[j, 0]
        held, mass = rows[seen], weights[seen] / share
        y, fold = sample.y[held], sample.fold[held]
        values, errors = np.empty(2), np.zeros((2, len(sample.y)))
        for side, sign in enumerate(SIGNS):
            cuts = _quantiles(y, mass, fold, 1 - kept[1:], sign > 0)[fold]
            terms = pseudo_outcome(y, cuts, kept[0], sign)
            values[side] = (mass * terms).sum()
            if not self.untrimmed(j):
                slope = ((mass * cuts).sum() - values[side]) / (kept[0] * share)
                np.multiply(self.always_errors, slope, out=errors[side])
                errors[side, rows] -= slope * self.always[0] / share * weights * (seen - share)
            errors[side, held] += mass * (terms - values[side])
        return values, errors

    def errors(self, j: int) -> Floats:
        return self.bounds(j)[1]


@compiled
def _quantiles(y: Floats, mass: Floats, fold: Indices, trimmed: Floats, rising: bool) -> Floats:
    """For each fold, the outcome at which the other folds' rows from one end reach a share."""
    count = len(trimmed)
    own, seen, found = np.zeros(count), np.zeros(count), np.full(count, np.nan)
    for i in range(len(y)):
        own[fold[i]] += mass[i]
    total, running, left = own.sum(), 0.0, count
    alone = own >= total * (1 - 1e-9)  # with one fold, nothing is left out
    wanted = np.minimum(trimmed, 1 - 1e-9) * (total - own * ~alone)
    for step in range(len(y)):
        i = step if rising else len(y) - 1 - step
        running += mass[i]
        seen[fold[i]] += mass[i] * (not alone[fold[i]])
        for f in range(count):
            if np.isnan(found[f]) and running - seen[f] > wanted[f]:
                found[f], left = y[i], left - 1
        if not left:
            break
    return found
