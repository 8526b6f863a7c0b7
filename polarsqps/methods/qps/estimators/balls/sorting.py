"""The test for sorting across a boundary among several inputs."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.columns import floats, normalise
from polarsqps.methods.qps.estimators.recentred.window import Window
from polarsqps.methods.qps.inputs.controls import NumericInput
from polarsqps.sources.passes import Passes
from polarsqps.sources.request import ScoredRows
from polarsqps.stats.covariance.sandwich import Summands, covariance_of_sums

# An input's range is cut into cells, with so many to the ball's radius and so many rows at least.
CELLS_PER_RADIUS, CELL_ROWS = 32, 8
# The degree of the polynomial that stands for the smooth part of an input's log density.
TREND_DEGREE = 5
# An input with so many heaps is taken to be rounded. Fewer may be bunching, and are tested.
ROUNDING_HEAPS = 4


@dataclass(frozen=True)
class _Roughness:
    """How far one input's log density lies from a smooth curve, in each cell of its range."""

    edges: Floats  # cell k holds the values above edge k - 1, up to and including edge k
    residuals: Floats  # (edges + 1,), with zero in the first and last, which have no width
    rows: Floats
    dispersion: float  # the variance of the cells' counts, as a multiple of Poisson's
    left_out: Floats  # atoms and heaps, whose rows count as lying on the smooth curve

    @classmethod
    def of(cls, one: NumericInput, radius: float) -> _Roughness | None:
        quantiles = one.quantiles
        heaps = one.heaps if len(one.heaps) >= ROUNDING_HEAPS else np.empty(0)
        # A heap keeps as many rows as the knots beside it have.
        beside = np.convolve(quantiles.at, [0.5, 0, 0.5], "same")
        excess = np.where(np.isin(quantiles.knots, heaps), (quantiles.at - beside).clip(min=0), 0)
        through = quantiles.through - np.cumsum(excess)
        scores = ndtri(quantiles.through / (quantiles.through[-1] + 1))
        ends = [0]
        while True:
            wide = np.searchsorted(scores, scores[ends[-1]] + radius / CELLS_PER_RADIUS)
            end = int(max(wide, np.searchsorted(through, through[ends[-1]] + CELL_ROWS)))
            if end >= len(through):
                break
            ends.append(end)
        if len(ends) < 2 * (TREND_DEGREE + 1):
            return None
        edges, rows = quantiles.knots[ends], np.diff(through[ends])
        middles = (scores[ends][1:] + scores[ends][:-1]) / 2
        density = np.log(rows / np.diff(edges))
        trend = np.polynomial.Polynomial.fit(middles, density, TREND_DEGREE, w=np.sqrt(rows))
        residuals = density - trend(middles)
        poisson = np.convolve(1 / rows, [1, 4, 1], "valid")
        dispersion = np.average(np.diff(residuals, 2) ** 2 / poisson, weights=rows[1:-1])
        padded_rows = np.pad(rows.astype(float), 1, constant_values=np.inf)
        return cls(
            edges,
            np.pad(residuals, 1),
            padded_rows,
            max(1.0, dispersion),
            np.append(one.stored_atoms, heaps),
        )

    def cells(self, part: ScoredRows, name: str) -> Indices:
        """A row that is missing or left out goes in a cell whose residual is zero."""
        values = floats(part.columns[name])
        cells = np.searchsorted(self.edges, values)
        cells[np.isin(values, self.left_out)] = 0
        return cells


def density_jump_in_balls(
    near: Passes[ScoredRows],
    window: Window,
    inputs: Mapping[str, NumericInput],
    cluster: Sequence[str],
) -> float | None:
    """The statistic Σ γ g / √Σ (γ g)², which is standard normal if the density is smooth.

    With g = 1 it would miss a jump in one input's own density, since ranks make each input normal.
    So g restores it: g is 1 plus each input's roughness at the row. Heaps make an input rough
    everywhere, and the variance grows to allow for that.
    """
    found = {name: _Roughness.of(one, window.delta) for name, one in inputs.items()}
    roughness = {name: one for name, one in found.items() if one is not None}
    pieces = near.then(partial(_density_terms, window, roughness, cluster))
    total = pieces.total(lambda piece: piece[0].values.sum())
    (covariance,), _ = covariance_of_sums(
        pieces.map, lambda piece: piece[0], sums=1, ways=len(cluster), spill_rows=window.rows
    )
    variance = covariance.item()
    by_cell = [piece_sums for piece_sums in pieces.map(lambda piece: piece[1])]
    for name, one in roughness.items():
        sums, squares = np.sum([piece[name] for piece in by_cell], axis=0)
        variance += (one.dispersion - 1) * max(0.0, np.sum((sums**2 - squares) / one.rows))
    return float(total / math.sqrt(variance)) if variance > 0 else None


def _density_terms(
    window: Window, roughness: Mapping[str, _Roughness], cluster: Sequence[str], part: ScoredRows
) -> list[tuple[Summands, dict[str, Floats]]]:
    """Each row's γ g, and for each input the sums of γ and of γ² in its cells."""
    gamma, g = window.gamma(part.scores), np.ones(len(part))
    by_cell: dict[str, Any] = {}
    for name, one in roughness.items():
        cells = one.cells(part, name)
        g += one.residuals[cells]
        by_cell[name] = np.array([np.bincount(cells, v, len(one.rows)) for v in (gamma, gamma**2)])
    labels = [normalise(part.columns[name]) for name in cluster]
    return [(Summands((gamma * g)[None], labels), by_cell)]
