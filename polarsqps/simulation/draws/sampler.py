"""Uniform draws from the unit ball, as a pure function of (key, draw number).

Random bits are SplitMix64 (Steele, Lea and Flood, 2014) read as a counter-based generator: word
`w` of draws `2s` and `2s + 1` is the low and high half of `mix(key + (w * 2**32 + s) * GOLDEN)`.
Any run of draws can so be made alone, and the loops over draws, which have no branches, compile to
vector instructions. They are kept short, because one long chain of dependent steps stalls the CPU.

Users' published numbers depend on these exact bits; a test pins them. The formulas are in
`variates`, and `numpy_sampler` makes the same draws for small jobs.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import float32 as f32
from numpy import int32 as i32
from numpy import uint64 as u64
from numpy.typing import NDArray

from polarsqps._utils.arrays import Flags, Floats, Indices, Keys, Singles
from polarsqps._utils.compiled import deferred_kernel, fma, inline, kernel, routine
from polarsqps.simulation.draws import numpy_sampler, variates
from polarsqps.simulation.draws.variates import GOLDEN, INSIDE, LEAST_SQUARES, mix

Words = NDArray[np.int32]

# Loops run to a multiple of this many draws, which leaves them no scalar remainder.
LANES = 16


@inline
def _random(key: Any, word: Any, first: int, count: int, out: Words) -> Words:
    """Fill `out` with one word of 32 random bits for each of draws `first` to `first + count`.

    `word` is a uint64, since numba would compile this anew for each plain constant.
    """
    pairs = out.view(u64)
    state = key + ((word << u64(32)) + u64(first // 2)) * GOLDEN
    for s in range(count // 2):
        pairs[s] = mix(state)
        state += GOLDEN
    return out


@routine
def _discs(a: Words, b: Words, count: int, x: Singles, y: Singles, z: Singles) -> None:
    """A uniform point in the ball's slice at each height."""
    for s in range(count):
        radius = variates.slice_radius(a[s], z[s])
        cos, sin = variates.circle(b[s])
        x[s], y[s] = radius * cos, radius * sin


@routine
def _lengths(bits: Words, count: int, x: Singles, squares: Singles, counted: Any) -> None:
    """The squared length of a pair of normals, which is exponential."""
    for s in range(count):
        x[s] = variates.exponential(bits[s])
        squares[s] = fma(counted, x[s], squares[s])


@routine  # inlined, its loop fails LLVM's test that x and y do not overlap, and runs scalar
def _pair(bits: Words, count: int, x: Singles, y: Singles) -> None:
    """Two normals by Box and Muller's method, from their squared length in `x`."""
    for s in range(count):
        radius = np.sqrt(x[s])
        cos, sin = variates.circle(bits[s])
        x[s], y[s] = radius * cos, radius * sin


@kernel
def workspace(p: int, count: int) -> tuple[Singles, Singles, Words]:
    """Allocate `unit`, `factor` and `bits` for `unit_ball`, for `count` draws in p dimensions."""
    padded = (count + LANES - 1) // LANES * LANES
    factor = np.empty(padded, f32)
    for s in range(padded):
        factor[s] = 1
    return np.empty((p + 1, padded), f32), factor, np.empty((2, padded), i32)


@routine
def unit_ball(
    key: Any, first: int, p: int, wanted: Flags, unit: Singles, factor: Singles, bits: Words
) -> None:
    """Write uniform draws from the unit ball in p dimensions into `unit`.

    Coordinate k of draw `first + s` is `unit[k, s]`, times `factor[s]` where p > 3. `first` must be
    even. Coordinates that are not `wanted` may be left out.
    """
    count, one, two = len(factor), bits[0], bits[1]
    if p == 1:
        a, x = _random(key, u64(0), first, count, one), unit[0]
        for s in range(count):
            x[s] = variates.segment(a[s])
    elif p in (2, 3):
        heights = unit[0] if p == 3 else unit[2]
        if p == 3:
            a, b = _random(key, u64(2), first, count, one), _random(key, u64(3), first, count, two)
            for s in range(count):
                heights[s] = variates.height(a[s], b[s])
        else:
            for s in range(count):
                heights[s] = 0
        if wanted[p - 2] or wanted[p - 1]:
            a, b = _random(key, u64(0), first, count, one), _random(key, u64(1), first, count, two)
            _discs(a, b, count, unit[p - 2], unit[p - 1], heights)
    elif p > 3:
        # Method 3 of Narita and Yata's appendix A.5: p + 2 normals, scaled to length 1, less two.
        for s in range(count):
            factor[s] = LEAST_SQUARES
        _lengths(_random(key, u64(0), first, count, one), count, unit[0], factor, f32(1))
        for k in range(0, p, 2):
            x, whole = unit[k], k + 1 < p
            _lengths(_random(key, u64(k + 1), first, count, one), count, x, factor, f32(whole))
            if not whole or wanted[k] or wanted[k + 1]:
                _pair(_random(key, u64(k + 2), first, count, one), count, x, unit[k + 1])
            if not whole:
                for s in range(count):
                    factor[s] = fma(x[s], x[s], factor[s])
        for s in range(count):
            factor[s] = INSIDE / np.sqrt(factor[s])


@inline
def repeats(rows: Indices, ball: int, keys: Keys, free: Flags) -> bool:
    """Return whether a ball has the unit draws of the one before it, as at another delta."""
    if ball == 0 or keys[rows[ball]] != keys[rows[ball - 1]]:
        return False
    same = True
    for k in range(len(free)):
        same &= free[k, rows[ball]] == free[k, rows[ball - 1]]
    return same


@deferred_kernel(numpy_sampler.fill_nanoseconds, numpy_sampler.fill)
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
    """Write draws `first` to `first + count` of the balls around `rows`.

    out: (wanted inputs, len(rows) * count), one ball after another.
    place: (p,), each input's row of `out`, or -1 where it is not wanted.
    keys, deltas: (n,). radii: (p,). centres, free: (p, n); what is not free stays at its centre.
    """
    p = len(radii)
    unit, factor, bits = workspace(p, count)
    wanted = np.empty(p, np.bool_)
    for ball, row in enumerate(rows):
        dimensions: Any = np.int64(0)  # for a plain 0, numba would compile `unit_ball` twice
        for k in range(p):
            wanted[dimensions] = place[k] >= 0
            dimensions += free[k, row]
        if not repeats(rows, ball, keys, free):
            unit_ball(keys[row], first, dimensions, wanted, unit, factor, bits)
        axis = 0
        for k in range(p):
            if place[k] >= 0:
                target = out[place[k], ball * count : (ball + 1) * count]
                centre, radius, offsets = centres[k, row], radii[k] * deltas[row], unit[axis]
                if not free[k, row]:
                    for s in range(count):
                        target[s] = centre
                elif dimensions > 3:
                    for s in range(count):
                        target[s] = centre + radius * np.float64(offsets[s] * factor[s])
                else:
                    for s in range(count):
                        target[s] = centre + radius * np.float64(offsets[s])
            axis += free[k, row]


@deferred_kernel(lambda seed, identities: 3e4 + 12 * len(identities), numpy_sampler.row_keys)
def row_keys(seed: np.uint64, identities: Keys) -> Keys:
    """One key for each row's 64-bit identity. Under one seed, no two identities share a key."""
    first, second = mix(seed + GOLDEN), mix(seed + GOLDEN + GOLDEN)
    keys = np.empty_like(identities)
    for row in range(len(keys)):
        keys[row] = mix(mix(identities[row] * GOLDEN + first) ^ second)
    return keys


@kernel
def hash_texts(data: NDArray[np.uint8], lengths: Indices) -> Keys:
    """A 64-bit identity for each text, given their bytes end to end."""
    identities = np.empty(len(lengths), u64)
    start = 0
    for row, length in enumerate(lengths):
        state = mix(u64(length) + GOLDEN)
        for at in range(start, start + length):
            state = mix((state ^ u64(data[at])) + GOLDEN)
        identities[row] = state
        start += length
    return identities
