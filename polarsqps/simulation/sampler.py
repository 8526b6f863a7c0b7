"""Uniform draws from the unit ball, as a pure function of (key, draw number).

Random bits are SplitMix64 (Steele, Lea and Flood, 2014) read as a counter-based generator: word
`w` of draws `2s` and `2s + 1` is the low and high half of `mix(key + (w * 2**32 + s) * GOLDEN)`.
Any run of draws can so be made alone, and the loops over draws, which have no branches, compile to
vector instructions. They are kept short, because one long chain of dependent steps stalls the CPU.

Users' published numbers depend on these exact bits; a test pins them.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import float32 as f32
from numpy import int32 as i32
from numpy import uint64 as u64
from numpy.typing import NDArray

from polarsqps._utils.arrays import Flags, Floats, Indices, Keys, Singles
from polarsqps._utils.compiled import fma, inline, kernel, routine

Words = NDArray[np.int32]

GOLDEN = u64(0x9E3779B97F4A7C15)
# Single-precision rounding is smaller than this margin, so no draw leaves the ball.
INSIDE = f32(1 - 2.0**-20)
# Loops run to a multiple of this many draws, which leaves them no scalar remainder.
LANES = 16


@inline
def _mix(z: Any) -> Any:
    """Apply SplitMix64's output function."""
    z = (z ^ (z >> u64(30))) * u64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> u64(27))) * u64(0x94D049BB133111EB)
    return z ^ (z >> u64(31))


@inline
def _random(key: Any, word: int, first: int, count: int, out: Words) -> Words:
    """Fill `out` with one word of 32 random bits for each of draws `first` to `first + count`."""
    pairs = out.view(u64)
    state = key + ((u64(word) << u64(32)) + u64(first // 2)) * GOLDEN
    for s in range(count // 2):
        pairs[s] = _mix(state)
        state += GOLDEN
    return out


@inline
def _uniform(bits: Any) -> Any:
    """Uniform on (0, 1]."""
    return np.abs(f32(i32(bits | i32(1)))) * f32(2.0**-31)


@inline
def _exponential(bits: Any) -> Any:
    """-log(uniform): split off the power of two, then sum the series of 2 atanh."""
    pattern = f32(_uniform(bits)).view(i32)
    power = i32(i32(pattern - i32(0x3F3504F3)) >> i32(23))
    mantissa = i32(pattern - i32(power << i32(23))).view(f32)  # in [1/√2, √2)
    t = (f32(1) - mantissa) / (f32(1) + mantissa)
    q = t * t
    series = fma(q, fma(q, fma(q, f32(2 / 7), f32(2 / 5)), f32(2 / 3)), f32(2))
    return fma(t, series, f32(power) * f32(-0.6931471805599453))


@inline
def _circle(bits: Any) -> tuple[Any, Any]:
    """A uniform point on the circle: one on an arc of 90°, reflected by the two lowest bits."""
    angle = f32(bits) * f32(np.pi / 4 * 2.0**-31)
    q = angle * angle
    sin = angle * fma(q, fma(q, fma(q, f32(-1 / 5040), f32(1 / 120)), f32(-1 / 6)), f32(1))
    cos = fma(q, fma(q, f32(1 / 40320), f32(-1 / 720)), f32(1 / 24))
    cos = fma(q, fma(q, cos, f32(-1 / 2)), f32(1))
    cos = i32(f32(cos).view(i32) ^ i32(bits << i32(31))).view(f32)
    swap = i32(bits & i32(2)) != i32(0)
    return (sin if swap else cos), (cos if swap else sin)


@inline
def _segment(bits: Words, count: int, x: Singles) -> None:
    """Fill `x` with uniform points on (-1, 1), the ball in one dimension."""
    for s in range(count):
        x[s] = f32(i32(bits[s] | i32(1))) * f32(INSIDE * f32(2.0**-31))


@inline
def _heights(a: Words, b: Words, count: int, z: Singles) -> None:
    """One coordinate in three dimensions: the median of three uniforms has its density, 1 - z²."""
    for s in range(count):
        # Each of the three has 21 leading bits of its own.
        c = i32(i32(a[s] << i32(21)) | i32(i32(b[s] & i32(0x3FF)) << i32(11)))
        median = i32(max(min(a[s], b[s]), min(max(a[s], b[s]), c)))
        z[s] = f32(i32(i32(median >> i32(10)) | i32(1))) * f32(INSIDE * f32(2.0**-21))


@routine
def _discs(a: Words, b: Words, count: int, x: Singles, y: Singles, z: Singles) -> None:
    """A uniform point in the ball's slice at each height."""
    for s in range(count):
        radius = np.sqrt(_uniform(a[s]) * fma(-z[s], z[s], f32(1))) * INSIDE
        cos, sin = _circle(b[s])
        x[s], y[s] = radius * cos, radius * sin


@routine
def _lengths(bits: Words, count: int, x: Singles, squares: Singles, counted: Any) -> None:
    """The squared length of a pair of normals, which is exponential."""
    for s in range(count):
        x[s] = _exponential(bits[s])
        squares[s] = fma(counted, x[s], squares[s])


@routine  # inlined, its loop fails LLVM's test that x and y do not overlap, and runs scalar
def _pair(bits: Words, count: int, x: Singles, y: Singles) -> None:
    """Two normals by Box and Muller's method, from their squared length in `x`."""
    for s in range(count):
        radius = np.sqrt(x[s])
        cos, sin = _circle(bits[s])
        x[s], y[s] = radius * cos, radius * sin


@kernel
def workspace(p: int, count: int) -> tuple[Singles, Singles, Words]:
    """Allocate `unit`, `factor` and `bits` for `unit_ball`, for `count` draws in p dimensions."""
    padded = (count + LANES - 1) // LANES * LANES
    return np.empty((p + 1, padded), f32), np.ones(padded, f32), np.empty((2, padded), i32)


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
        _segment(_random(key, 0, first, count, one), count, unit[0])
    elif p in (2, 3):
        heights = unit[0] if p == 3 else unit[2]
        if p == 3:
            a, b = _random(key, 2, first, count, one), _random(key, 3, first, count, two)
            _heights(a, b, count, heights)
        else:
            heights[:] = 0
        if wanted[p - 2] or wanted[p - 1]:
            a, b = _random(key, 0, first, count, one), _random(key, 1, first, count, two)
            _discs(a, b, count, unit[p - 2], unit[p - 1], heights)
    elif p > 3:
        # Method 3 of Narita and Yata's appendix A.5: p + 2 normals, scaled to length 1, less two.
        factor[:] = 1e-30
        _lengths(_random(key, 0, first, count, one), count, unit[0], factor, f32(1))
        for k in range(0, p, 2):
            x, whole = unit[k], k + 1 < p
            _lengths(_random(key, k + 1, first, count, one), count, x, factor, f32(whole))
            if not whole or wanted[k] or wanted[k + 1]:
                _pair(_random(key, k + 2, first, count, one), count, x, unit[k + 1])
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


@kernel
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
        dimensions = 0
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
                    target[:] = centre
                elif dimensions > 3:
                    for s in range(count):
                        target[s] = centre + radius * np.float64(offsets[s] * factor[s])
                else:
                    for s in range(count):
                        target[s] = centre + radius * np.float64(offsets[s])
            axis += free[k, row]


@kernel
def row_keys(seed: np.uint64, identities: Keys) -> Keys:
    """One key for each row's 64-bit identity. Under one seed, no two identities share a key."""
    first, second = _mix(seed + GOLDEN), _mix(seed + GOLDEN + GOLDEN)
    keys = np.empty_like(identities)
    for row in range(len(keys)):
        keys[row] = _mix(_mix(identities[row] * GOLDEN + first) ^ second)
    return keys


@kernel
def hash_texts(data: NDArray[np.uint8], lengths: Indices) -> Keys:
    """A 64-bit identity for each text, given their bytes end to end."""
    identities = np.empty(len(lengths), u64)
    start = 0
    for row, length in enumerate(lengths):
        state = _mix(u64(length) + GOLDEN)
        for at in range(start, start + length):
            state = _mix((state ^ u64(data[at])) + GOLDEN)
        identities[row] = state
        start += length
    return identities
