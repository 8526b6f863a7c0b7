"""What a sample shows of one input: its atoms, heaps and lattice, and its quantiles."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
from scipy.special import ndtr, ndtri

from polarsqps._utils.arrays import Flags, Floats, Indices
from polarsqps._utils.columns import floats
from polarsqps.simulation.draws.quantiles import QuantileMap, last_knot_at_or_below
from polarsqps.simulation.inputs.column_stats import as_stored

# A value is a heap if it has at least so many rows, and so many times those of either neighbour.
HEAP_ROWS, HEAP_RATIO = 8, 3
# A heap is an atom if it holds this share of the rows, at an end of the range or inside it.
EDGE_ATOM, INNER_ATOM = 0.02, 0.05
# Every value is a knot if there are no more than this. Otherwise the knots are so many quantiles,
# evenly spaced in normal score, and the values that hold more than their share of the rows.
MOST_VALUES, QUANTILES = 4096, 1024
# A gap is a hole if it takes this share of the range that 0.6 of a normal score covers around it,
# and is so many times as wide as so many gaps on either side of it.
HOLE_SHARE, HOLE_RATIO, HOLE_NEIGHBOURS = 0.1, 20, 5


@dataclass(frozen=True)
class Marginal:
    """One numeric input's distribution in the sample, apart from its atoms."""

    values: Floats  # distinct and increasing
    counts: Indices
    atoms: tuple[float, ...]  # as the user wrote them, or as they were found
    stored_atoms: Floats  # as the column holds them
    heaps: Floats  # smaller than atoms, so they move like other values
    has_gaps: bool
    dtype: pl.DataType  # the column's; the numbers above count a date's ticks

    @classmethod
    def of(cls, column: pl.Series, atoms: Sequence[float] | None) -> Marginal:
        """Describe a column, and find its atoms unless they are given."""
        values = floats(column)
        present = values[~np.isnan(values)]
        distinct, counts = np.unique(present, return_counts=True)
        heaps = _heaps(counts)
        if atoms is None:
            least_share = np.full(len(counts), INNER_ATOM)
            least_share[:1] = least_share[-1:] = EDGE_ATOM
            atoms = distinct[heaps & (counts >= least_share * len(present))].tolist()
        stored = as_stored(atoms, column.dtype)
        ordinary = ~np.isin(distinct, stored)
        return cls(
            values=distinct[ordinary],
            counts=counts[ordinary],
            atoms=tuple(atoms),
            stored_atoms=stored,
            heaps=distinct[heaps & ordinary],
            has_gaps=len(present) < len(values),
            dtype=column.dtype,
        )

    @cached_property
    def step(self) -> float:
        """The range of normal scores that a typical row shares with those that tie with it."""
        through = np.append(0, np.cumsum(self.counts))
        typical = self._positions(np.linspace(0.005, 0.995, 199))
        low, high = ndtri((through[[typical, typical + 1]] + 0.5) / (through[-1] + 1))
        return float(np.median(high - low))

    @property
    def whole(self) -> bool:
        return bool((self.values == np.rint(self.values)).all())

    @property
    def hole(self) -> tuple[float, float] | None:
        """The two values around a wide stretch that is empty, amid the rows and unlike a step."""
        gaps, ranks = np.diff(self.values), np.cumsum(self.counts[:-1]) / self.counts.sum()
        central = np.flatnonzero((ranks > 0.01) & (ranks < 0.99))
        if len(central) < HOLE_NEIGHBOURS:
            return None
        widest = central[gaps[central] >= np.quantile(gaps[central], 0.99)]
        lows, highs = (self.quantiles(ndtr(ndtri(ranks[widest]) + by)) for by in (-0.3, 0.3))
        shares = gaps[widest] / np.maximum(highs - lows, gaps[widest])
        at = widest[shares.argmax()]
        beside = gaps[max(0, at - HOLE_NEIGHBOURS) : at + HOLE_NEIGHBOURS + 1]
        if shares.max() < HOLE_SHARE or gaps[at] < HOLE_RATIO * np.median(beside):
            return None
        return float(self.values[at]), float(self.values[at + 1])

    def quantiles(self, shares: Floats) -> Floats:
        return self.values[self._positions(shares)]

    def _positions(self, shares: Floats) -> Indices:
        through = np.cumsum(self.counts)
        return np.searchsorted(through, shares * through[-1]).clip(max=len(through) - 1)

    def quantile_map(self) -> QuantileMap:
        """The map that the sample gives."""
        total = self.counts.sum()
        chosen = np.ones(len(self.values), bool)
        if len(self.values) > MOST_VALUES:
            chosen = self.counts > total / QUANTILES / 2
            reach = -ndtri(1 / total)
            chosen[self._positions(ndtr(np.linspace(-reach, reach, QUANTILES)))] = True
            chosen[[0, -1]] = True
        at = self.counts[chosen]
        between = np.diff(np.cumsum(self.counts)[chosen]) - at[1:]
        return QuantileMap(self.values[chosen], at, between, atoms=self.atoms, whole=self.whole)


def _heaps(counts: Indices) -> Flags:
    padded = np.pad(counts, 1)
    neighbours = np.maximum(padded[:-2], padded[2:])
    return (counts >= HEAP_ROWS) & (counts > HEAP_RATIO * neighbours) & (neighbours > 0)


@dataclass(frozen=True)
class KnotCounts:
    """How all of a table's rows lie among the knots that a sample gave.

    A map from the sample alone would leave ripples in the density of the normal scores. In a large
    table they would be much greater than the standard error.
    """

    cells: Indices  # the rows below the first knot, at it, between it and the next, and so on
    least: float
    greatest: float
    whole: bool

    @classmethod
    def of(cls, column: pl.Series, knots: Floats, stored_atoms: Floats) -> KnotCounts:
        values = floats(column)
        if len(stored_atoms) or np.isnan(values.sum()):
            values = values[~np.isnan(values) & ~np.isin(values, stored_atoms)]
        knot = last_knot_at_or_below(knots, values)
        cells = np.bincount(2 * knot + 2 - (values == knots[knot]), minlength=2 * len(knots) + 1)
        return cls(
            cells=cells,
            least=values.min(initial=np.inf),
            greatest=values.max(initial=-np.inf),
            whole=bool((values == np.rint(values)).all()),
        )

    def merge(self, other: KnotCounts) -> KnotCounts:
        return KnotCounts(
            cells=self.cells + other.cells,
            least=min(self.least, other.least),
            greatest=max(self.greatest, other.greatest),
            whole=self.whole and other.whole,
        )

    def quantile_map(self, knots: Floats, atoms: Sequence[float]) -> QuantileMap:
        below, *_, above = self.cells
        cells = self.cells[1:-1]
        if below:
            knots, cells = np.append(self.least, knots), np.append([1, below - 1], cells)
        if above:
            knots, cells = np.append(knots, self.greatest), np.append(cells, [above - 1, 1])
        return QuantileMap(knots, cells[::2], cells[1::2], atoms=atoms, whole=self.whole)
