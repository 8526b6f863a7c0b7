"""The stand-ins for the kernels in `sampler`, which give the same bits with nothing to compile."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import float32 as f32
from numpy import uint64 as u64
from numpy.typing import NDArray

from polarsqps._utils.arrays import Flags, Floats, Indices, Keys, Singles
from polarsqps._utils.compiled import fma
from polarsqps.simulation.draws import variates
from polarsqps.simulation.draws.variates import GOLDEN, INSIDE, LEAST_SQUARES, mix

# So many draws are made at a time. They repay each call of NumPy, and still stay in cache.
DRAWS_AT_ONCE = 1 << 15


def row_keys(seed: np.uint64, identities: Keys) -> Keys:
    first, second = mix(seed + np.array([1, 2], u64) * GOLDEN)
    return np.asarray(mix(mix(identities * GOLDEN + first) ^ second))


def fill(
    out: Floats,
    place: Indices,
    rows: Indices,
    keys: Keys,
    centres: Floats,
    free: Flags,
    radii: Floats,
    deltas: Floats,
    first: int,
    count: int,
) -> None:
    """Write the draws that `sampler.fill` describes, for balls of one dimension at a time."""
    dimensions = free[:, rows].sum(axis=0)
    step = max(1, DRAWS_AT_ONCE // max(count, 1))
    for p in np.flatnonzero(np.bincount(dimensions)):
        alike = np.flatnonzero(dimensions == p)
        for start in range(0, len(alike), step):
            balls = alike[start : start + step]
            some = rows[balls]
            unit = _unit_balls(keys[some], first, count, int(p))
            axes = np.maximum(free[:, some].cumsum(axis=0) - 1, 0)
            for k in np.flatnonzero(place >= 0):
                centre, radius = centres[k, some, None], radii[k] * deltas[some, None]
                points = centre + radius * unit[axes[k], np.arange(len(balls))]
                held = ~free[k, some]
                points[held] = centre[held]
                out[place[k], : len(rows) * count].reshape(len(rows), count)[balls] = points


def fill_nanoseconds(out: Floats, place: Indices, rows: Indices, *others: Any) -> float:
    """Roughly how long `fill` takes, for its own arguments."""
    p, count = len(place), others[-1]
    for_a_draw = 8 if p == 1 else 22 * p if p <= 3 else 36 * (p + 1)
    return for_a_draw * (len(rows) * count + 5000.0)


def _unit_balls(keys: Keys, first: int, count: int, p: int) -> Singles:
    """Return the draws of `sampler.unit_ball` times their factor, as (max(p, 1), keys, count)."""

    def random(word: int) -> NDArray[np.int32]:
        counters = np.arange((count + 1) // 2, dtype=u64) + u64((word << 32) + first // 2)
        return np.asarray(mix(keys[:, None] + counters * GOLDEN).view(np.int32)[:, :count])

    unit = np.zeros((p + 1, len(keys), count), f32)
    if p == 1:
        unit[0] = variates.segment(random(0))
    elif p in (2, 3):
        if p == 3:
            unit[0] = variates.height(random(2), random(3))
        radius = variates.slice_radius(random(0), unit[0])
        cos, sin = variates.circle(random(1))
        unit[p - 2], unit[p - 1] = radius * cos, radius * sin
    elif p > 3:
        squares = variates.exponential(random(0)) + LEAST_SQUARES
        for k in range(0, p, 2):
            length = variates.exponential(random(k + 1))
            radius = np.sqrt(length)
            cos, sin = variates.circle(random(k + 2))
            unit[k], unit[k + 1] = radius * cos, radius * sin
            squares = squares + length if k + 1 < p else fma(unit[k], unit[k], squares)
        unit *= INSIDE / np.sqrt(squares)
    return unit[: max(p, 1)]
