"""The value of a new algorithm and its gain, for one outcome.

The gain is the mean over the rows of (τ - cost) × (new - old), where τ is a row's effect. Its error
counts that of τ and that of the mean, which share rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from polarsqps._utils.arrays import Flags, Floats
from polarsqps.methods.qps.fit.columns import ColumnEffects
from polarsqps.methods.qps.valuation.boundary import BoundaryEffects
from polarsqps.methods.qps.valuation.log import Rows
from polarsqps.methods.qps.valuation.trial import OutcomeModel
from polarsqps.sources.passes import Passes


class Proposed(NamedTuple):
    """Some rows, with the new algorithm's (rows, arms) chances."""

    rows: Rows
    new: Floats


class RowGains(NamedTuple):
    """Each row's part in the means, before its weight. Every array but the last is (rows,)."""

    current: Floats  # the outcome under the old algorithm, less its cost
    gain: Floats
    changed: Floats  # the chance that its decision changes
    extrapolated: Floats  # the part of that which rests on an assumption about the effect
    unsupported: Floats  # the part of that of which the data say nothing
    effect: Floats  # the last arm's effect over the first, times the rest of its change
    used: Flags  # whether its outcome bears on any effect
    loadings: Floats  # (coefficients,): the weighted sum of the gain's slopes in them


class Method(Protocol):
    """A way to give each row an effect."""

    def gains(self, proposed: Proposed) -> RowGains: ...

    def influence(self, rows: Rows) -> Floats:
        """(coefficients, rows): each row's share of the error of each fitted coefficient."""


@dataclass(frozen=True)
class ConstantEffect:
    """The formula of Narita and Yata (2021), section 8: every row has the one estimated effect."""

    fit: ColumnEffects
    costs: Floats
    old_is_logged: bool  # with a column of scores, the recommendation stands for the old algorithm

    def gains(self, proposed: Proposed) -> RowGains:
        rows, effect = proposed.rows, self.fit.estimates[0]
        assert rows.decisions.old is not None
        old = rows.decisions.arm if self.old_is_logged else rows.decisions.old[:, 1]
        change, (fixed, cost) = proposed.new[:, 1] - old, (self.costs[0], np.diff(self.costs)[0])
        used = self.fit.rule_of(0).keeps(rows.part.scores, len(change))
        return RowGains(
            current=rows.y - fixed - cost * old,
            gain=(effect - cost) * change,
            changed=np.abs(change),
            extrapolated=np.abs(change) * ~used,
            unsupported=np.zeros(len(change)),
            effect=effect * np.abs(change),
            used=used,
            loadings=np.array([rows.weights @ change]),
        )

    def influence(self, rows: Rows) -> Floats:
        return self.fit.influence(rows.piece)


@dataclass(frozen=True)
class VaryingEffect:
    """Doubly robust scores in a trial, and a fitted effect near a boundary."""

    trial: OutcomeModel | None
    boundary: BoundaryEffects
    costs: Floats

    def gains(self, proposed: Proposed) -> RowGains:
        rows, new = proposed
        logged = np.eye(len(self.costs))[rows.decisions.arm]
        old = logged if rows.decisions.old is None else rows.decisions.old
        changed = np.abs(new - old).sum(axis=1) / 2
        gain, effect = np.zeros((2, len(changed)))
        current, unsupported, used = rows.y - old @ self.costs, changed.copy(), rows.in_trial.copy()
        if self.trial is not None and (at := rows.in_trial).any():
            scores = self.trial.scores(rows)
            net, chances, lost = scores - self.costs, new[at], np.zeros(len(scores))
            if rows.decisions.old is not None:
                # A chance that the new algorithm gives to an impossible arm stays with the old one.
                possible = old[at] > 0
                lost = (chances * ~possible).sum(axis=1)
                chances = chances * possible + lost[:, None] * old[at]
                current[at] = (old[at] * net).sum(axis=1)
            gain[at], unsupported[at] = (chances * net).sum(axis=1) - current[at], lost
            effect[at] = (scores[:, -1] - scores[:, 0]) * changed[at]
        nearest, loadings = self.boundary.nearest(rows.part), [np.zeros(0)]
        for position, region in enumerate(self.boundary.regions):
            at = (nearest == position) & ~rows.in_trial & (changed * rows.weights > 0)
            terms, change = region.basis.terms(rows.part.where(at))[0], (new - old)[at, 1]
            effects = region.coefficients @ terms
            gain[at] = (effects - np.diff(self.costs)[0]) * change
            effect[at], unsupported[at] = effects * changed[at], 0
            loadings.append(terms @ (rows.weights[at] * change))
            used |= region.fit.instrument.keeps(rows.part.scores, len(used))
        extrapolated = np.where(rows.in_trial, unsupported, changed)
        slopes = np.concatenate(loadings)
        return RowGains(current, gain, changed, extrapolated, unsupported, effect, used, slopes)

    def influence(self, rows: Rows) -> Floats:
        shares = (region.influence(rows.piece) for region in self.boundary.regions)
        return np.vstack([np.zeros((0, len(rows.y))), *shares])


class Means(NamedTuple):
    """The weighted means of the fields of `RowGains`, and two counts."""

    current: float
    gain: float
    changed: float
    extrapolated: float
    unsupported: float
    effect: float
    used: int
    rows: int  # that have every value and some weight
    weight: float
    loadings: Floats

    @property
    def supported(self) -> float:
        """The share of decisions that change, and that the data speak for."""
        share = self.changed - self.unsupported
        return share if share > 1e-12 * self.changed else 0.0


@dataclass(frozen=True)
class Valuation:
    """A new algorithm's value and gain by one method."""

    method: Method
    passes: Passes[Proposed]

    @cached_property
    def means(self) -> Means:
        sums = self.passes.total(self._sums)
        used, rows, weight = sums[6:9]
        means = sums / (weight or 1)
        return Means._make([*means[:6], round(used), round(rows), weight, means[9:]])

    def _sums(self, proposed: Proposed) -> Floats:
        found, weights = self.method.gains(proposed), proposed.rows.weights
        counts = np.count_nonzero(found.used & (weights > 0)), np.count_nonzero(weights)
        by_row: Sequence[Floats] = found[:6]
        return np.array(
            [*(weights @ one for one in by_row), *counts, weights.sum(), *found.loadings]
        )

    def influence(self, proposed: Proposed) -> Floats:
        """(2, rows): each row's share of the errors of the value and of the gain."""
        found, means = self.method.gains(proposed), self.means
        shares = proposed.rows.weights / (means.weight or 1)
        gain = np.nan_to_num(shares * (found.gain - means.gain))
        gain += means.loadings @ self.method.influence(proposed.rows)
        return np.array([gain + shares * (found.current - means.current), gain])

    @cached_property
    def deciding_rows(self) -> Floats:
        """For the value and the gain, how many equal rows would make its variance as uncertain."""
        squares, fourths = self.passes.total(self._powers)
        return np.divide(squares**2, fourths, out=np.full(2, np.inf), where=fourths > 0)

    def _powers(self, proposed: Proposed) -> Floats:
        squares = np.square(self.influence(proposed))
        return np.array([squares.sum(axis=1), np.square(squares).sum(axis=1)])
