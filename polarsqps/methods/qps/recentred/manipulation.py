"""Tests for sorting across the boundary, which would make the density of the rows jump there."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.columns import floats, normalise
from polarsqps.methods.qps.recentred.controls import NumericInput
from polarsqps.methods.qps.recentred.cutoff_windows import AT_ATOM, DISTANCE, JUMP, REACH
from polarsqps.methods.qps.recentred.instrument import Window
from polarsqps.sources.passes import Passes
from polarsqps.sources.request import ScoredRows
from polarsqps.stats.covariance.sandwich import Summands, covariance_of_sums

# An input's range is cut into cells, with so many to the ball's radius and so many rows at least.
CELLS_PER_RADIUS, CELL_ROWS = 32, 8
# The degree of the polynomial that stands for the smooth part of an input's log density.
TREND_DEGREE = 5
# An input with so many heaps is taken to be rounded. Fewer may be bunching, and are tested.
ROUNDING_HEAPS = 4
# With one input, each side of the cutoff is cut into about so many cells.
CELLS_PER_SIDE = 20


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
        from scipy.special import ndtri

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


def density_jump_at_cutoffs(
    near: Passes[ScoredRows], bandwidth: float, step: float
) -> float | None:
    """A test like that of McCrary (2008), by a local quadratic in the log of binned counts.

    Any scatter of the counts beyond Poisson's, as from heaps, widens the standard error.

    Args:
        step: The spacing of the running variable's lattice, or 0. Each cell then holds the same
            number of its points.
    """
    starts = _first_edges(near, step)
    width = bandwidth / CELLS_PER_SIDE
    if step:
        width = step * math.ceil(width / step)
    count = int((bandwidth - starts.max()) / width)
    if count < 3:
        return None
    counts, at_atoms = near.total(partial(_cell_counts, starts, width, count, bandwidth))
    positions = (starts[:, None] + width * (np.arange(count) + 0.5)) / (bandwidth + width)
    # Cells beyond the end of the data, and those that an atom hides, say nothing of the density.
    usable = (np.cumsum(counts[:, ::-1], axis=1)[:, ::-1] > 0) & (at_atoms == 0)
    if usable.sum(axis=1).min() < 3:
        return None
    (low, low_variance, low_pearson), (high, high_variance, high_pearson) = (
        _log_density_at_zero(positions[side, usable[side]], counts[side, usable[side]])
        for side in (0, 1)
    )
    statistic = (high - low) / math.sqrt(low_variance + high_variance)
    pearson, spare = low_pearson + high_pearson, int(usable.sum()) - 6
    if spare and pearson > spare:  # the dispersion is estimated, so the statistic is Student's
        from scipy.special import ndtri, stdtr

        tail = stdtr(spare, -abs(statistic) / math.sqrt(pearson / spare))
        statistic = math.copysign(-ndtri(max(tail, 1e-300)), statistic)
    return statistic if math.isfinite(statistic) else None


def _first_edges(near: Passes[ScoredRows], step: float) -> Floats:
    """For each side, the distance at which its first cell begins: midway between lattice points."""
    if not step:
        return np.zeros(2)
    nearest = np.min(list(near.map(_least_distances)), axis=0)
    # A row that is a whole number of steps from the cutoff would be one step from it, or at it.
    at_cutoff = nearest < 1e-3 * step
    phase = np.where(np.isfinite(nearest), nearest, 0) / step
    first = np.where(at_cutoff, 0, phase - np.ceil(phase - 1e-3) + 1)
    if at_cutoff.all():  # some cutoffs count with one side and some with the other
        first += 1
    elif not at_cutoff.any() and (first > 0.999).all():  # the rows at the cutoff are gone
        first[1] = 0
    return np.asarray((first - 0.5) * step)


def _least_distances(part: ScoredRows) -> list[float]:
    distances, jumps = part.scores[DISTANCE], part.scores[JUMP]
    return [distances[side].min(initial=np.inf) for side in (jumps < 0, jumps > 0)]


def _cell_counts(
    starts: Floats, width: float, count: int, bandwidth: float, part: ScoredRows
) -> Floats:
    """(2, 2, count): the rows, and the rows at an atom, on each side and in each cell."""
    scores = part.scores
    side = (scores[JUMP] > 0).astype(np.int64)
    cells = np.floor((scores[DISTANCE] - starts[side]) / width)
    inside = (cells >= 0) & (cells < count) & (scores[REACH] >= bandwidth)
    places = (cells[inside] + count * side[inside]).astype(np.int64)
    both = [np.bincount(places, weights, 2 * count) for weights in (None, scores[AT_ATOM][inside])]
    return np.array(both, np.float64).reshape(2, 2, count)


def _log_density_at_zero(u: Floats, counts: Floats) -> tuple[float, float, float]:
    """A kernel-weighted Poisson regression's intercept, its variance, and Pearson's χ²."""
    powers, kernel = np.vander(u, 3, increasing=True), 1 - u
    means = np.full(len(u), counts.mean())
    for _ in range(50):
        inverse = np.linalg.pinv((powers.T * (kernel * means)) @ powers)
        solver = inverse @ (powers.T * kernel)
        coefficients = solver @ (means * np.log(means) + counts - means)
        previous, means = means, np.exp((powers @ coefficients).clip(-20, 40))
        if np.allclose(previous, means, rtol=1e-10):
            break
    pearson = np.sum((counts - means) ** 2 / np.maximum(means, 1))
    return float(coefficients[0]), float(solver[0] ** 2 @ means), float(pearson)
