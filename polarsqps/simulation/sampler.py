"""Uniform draws from the unit ball, as a pure function of (key, draw number).

Random bits are SplitMix64 (Steele, Lea and Flood, 2014) read as a counter-based generator: word
`w` of draw `s` is `mix(key + (w * 2**32 + s) * GOLDEN)`. Any draw can so be made alone, and the
loops over draws, which have no branches, compile to vector instructions.

Users' published numbers depend on these exact bits; a test pins them.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import float32 as f32
from numpy import int32 as i32
from numpy import uint64 as u64
from numpy.typing import NDArray

from polarsqps.arrays import Flags, Floats, Indices, Keys, Singles
from polarsqps.compiled import inline, kernel

GOLDEN = u64(0x9E3779B97F4A7C15)
# Single-precision rounding is smaller than this margin, so no draw leaves the ball.
INSIDE = f32(1 - 2.0**-20)
# Loops run to a multiple of this many draws, which leaves them no scalar remainder.
LANES = 16


@inline
def _mix(z: Any) -> Any:
    z = (z ^ (z >> u64(30))) * u64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> u64(27))) * u64(0x94D049BB133111EB)
    return z ^ (z >> u64(31))


@inline
def _stream(key: Any, word: int, first: int) -> Any:
    return key + ((u64(word) << u64(32)) + u64(first)) * GOLDEN


@inline
def _uniform(bits: Any) -> Any:
    """Uniform on (0, 1], from the top 31 bits."""
    return (f32(i32(bits >> u64(33))) + f32(0.5)) * f32(2.0**-31)


@inline
def _exponential(bits: Any) -> Any:
    """-log(uniform): split off the power of two, then sum the series of 2 atanh."""
    pattern = f32(_uniform(bits)).view(i32)
    power = i32(i32(pattern - i32(0x3F3504F3)) >> i32(23))
    mantissa = i32(pattern - i32(power << i32(23))).view(f32)  # in [1/√2, √2)
    t = (f32(1) - mantissa) / (f32(1) + mantissa)
    q = t * t
    series = f32(2) + q * (f32(2 / 3) + q * (f32(2 / 5) + q * f32(2 / 7)))
    return t * series - f32(power) * f32(0.6931471805599453)


@inline
def _circle(bits: Any) -> tuple[Any, Any]:
    """A uniform point on the circle, from the low 32 bits: an arc of 90°, then two reflections."""
    low = i32(bits)
    angle = f32(i32(low | i32(3))) * f32(np.pi / 4 * 2.0**-31)
    q = angle * angle
    sin = angle * (f32(1) + q * (f32(-1 / 6) + q * (f32(1 / 120) + q * f32(-1 / 5040))))
    cos = f32(1) + q * (f32(-1 / 2) + q * (f32(1 / 24) + q * (f32(-1 / 720) + q * f32(1 / 40320))))
    cos = i32(f32(cos).view(i32) ^ i32(low << i32(31))).view(f32)
    swap = i32(low << i32(30)) < i32(0)
    return (sin if swap else cos), (cos if swap else sin)


@inline
def _segment(key: Any, first: int, count: int, x: Singles) -> None:
    state = _stream(key, 0, first)
    for s in range(count):
        x[s] = f32(i32(i32(_mix(state)) | i32(1))) * f32(INSIDE * f32(2.0**-31))
        state += GOLDEN


@inline
def _disc(key: Any, first: int, count: int, x: Singles, y: Singles) -> None:
    state = _stream(key, 0, first)
    for s in range(count):
        bits = _mix(state)
        radius = np.sqrt(_uniform(bits)) * INSIDE
        cos, sin = _circle(bits)
        x[s], y[s] = radius * cos, radius * sin
        state += GOLDEN


@inline
def _sphere(key: Any, first: int, count: int, x: Singles, y: Singles, z: Singles) -> None:
    """The height is the median of three uniforms, with density ∝ 1 - z². Its slice is a disc."""
    state, second = _stream(key, 0, first), _stream(key, 1, first)
    for s in range(count):
        bits, more = _mix(state), _mix(second)
        a, b, c = i32(more >> u64(32)), i32(more >> u64(11)), i32(more << u64(10))
        median = i32(max(min(a, b), min(max(a, b), c)))
        height = f32(i32(i32(median >> i32(10)) | i32(1))) * f32(2.0**-21)
        radius = np.sqrt(_uniform(bits) * (f32(1) - height * height)) * INSIDE
        cos, sin = _circle(bits)
        x[s], y[s], z[s] = radius * cos, radius * sin, height * INSIDE
        state += GOLDEN
        second += GOLDEN


@kernel  # inlined, its loop fails LLVM's test that x and y do not overlap, and runs scalar
def _pair(state: Any, count: int, counted: Any, x: Singles, y: Singles, squares: Singles) -> None:
    for s in range(count):
        bits = _mix(state)
        radius = np.sqrt(_exponential(bits))
        cos, sin = _circle(bits)
        a, b = radius * cos, radius * sin
        x[s], y[s] = a, b
        squares[s] += a * a + counted * (b * b)
        state += GOLDEN


@inline
def _normals(key: Any, first: int, count: int, p: int, unit: Singles, factor: Singles) -> None:
    """Method 3 of Narita and Yata's appendix A.5: p + 2 normals, scaled to length 1, less two.

    The normals come in Box-Muller pairs. Of the two left out only the squared length is needed,
    and that is exponential.
    """
    state = _stream(key, 0, first)
    for s in range(count):
        factor[s] = _exponential(_mix(state)) + f32(1e-30)
        state += GOLDEN
    for pair in range((p + 1) // 2):
        state = _stream(key, pair + 1, first)
        _pair(state, count, f32(2 * pair + 1 < p), unit[2 * pair], unit[2 * pair + 1], factor)
    for s in range(count):
        factor[s] = INSIDE / np.sqrt(factor[s])


@kernel
def _unit_ball(key: Any, first: int, count: int, p: int, unit: Singles, factor: Singles) -> None:
    """Coordinate k of draw `first + s` is `unit[k, s]`, times `factor[s]` where p > 3."""
    count = (count + LANES - 1) // LANES * LANES
    if p == 1:
        _segment(key, first, count, unit[0])
    elif p == 2:
        _disc(key, first, count, unit[0], unit[1])
    elif p == 3:
        _sphere(key, first, count, unit[0], unit[1], unit[2])
    elif p > 3:
        _normals(key, first, count, p, unit, factor)


@kernel
def fill(
    out: Floats,
    place: Indices,
    rows: Indices,
    keys: Keys,
    centres: Floats,
    free: Flags,
    radii: Floats,
    first: int,
    count: int,
) -> None:
    """Write draws `first` to `first + count` of the balls around `rows`.

    out: (wanted inputs, len(rows) * count), one ball after another.
    place: (p,), each input's row of `out`, or -1 where it is not wanted.
    keys: (n,). centres, free: (p, n); an input that is not free stays at its centre. radii: (p,).
    """
    p = len(radii)
    unit = np.empty((p + 1, count + LANES), f32)
    factor = np.empty(count + LANES, f32)
    for ball, row in enumerate(rows):
        dimensions = 0
        for k in range(p):
            dimensions += free[k, row]
        _unit_ball(keys[row], first, count, dimensions, unit, factor)
        axis = 0
        for k in range(p):
            if place[k] >= 0:
                target = out[place[k], ball * count : (ball + 1) * count]
                centre, radius, offsets = centres[k, row], radii[k], unit[axis]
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
