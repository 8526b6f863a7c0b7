"""The test for sorting across a cutoff, which would make the density of the rows jump there."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from scipy.special import ndtri, stdtr

from polarsqps._utils.arrays import Floats
from polarsqps.methods.qps.estimators.cutoffs.windows import AT_ATOM, DISTANCE, JUMP, REACH
from polarsqps.sources.passes import Passes
from polarsqps.sources.request import ScoredRows

# Each side of the cutoff is cut into about so many cells.
CELLS_PER_SIDE = 20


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
