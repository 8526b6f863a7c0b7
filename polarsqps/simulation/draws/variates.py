"""The formulas that turn a key into random bits, and bits into the coordinates of a draw.

Kernels apply them to one number at a time, and NumPy to whole arrays. Every step names its type, so
that both round alike. Users' published numbers depend on these exact bits; a test pins them.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import float32 as f32
from numpy import int32 as i32
from numpy import uint64 as u64

from polarsqps._utils.compiled import fma, inline

GOLDEN = u64(0x9E3779B97F4A7C15)
# Single-precision rounding is smaller than this margin, so no draw leaves the ball.
INSIDE = f32(1 - 2.0**-20)
# A sum of squared normals starts here, so that it is never zero.
LEAST_SQUARES = f32(1e-30)


@inline
def mix(z: Any) -> Any:
    """Apply SplitMix64's output function."""
    z = (z ^ (z >> u64(30))) * u64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> u64(27))) * u64(0x94D049BB133111EB)
    return z ^ (z >> u64(31))


@inline
def _uniform(bits: Any) -> Any:
    """Uniform on (0, 1]."""
    return np.abs(f32(i32(bits | i32(1)))) * f32(2.0**-31)


@inline
def exponential(bits: Any) -> Any:
    """-log(uniform): split off the power of two, then sum the series of 2 atanh."""
    pattern = f32(_uniform(bits)).view(i32)
    power = i32(i32(pattern - i32(0x3F3504F3)) >> i32(23))
    mantissa = i32(pattern - i32(power << i32(23))).view(f32)  # in [1/√2, √2)
    t = (f32(1) - mantissa) / (f32(1) + mantissa)
    q = t * t
    series = fma(q, fma(q, fma(q, f32(2 / 7), f32(2 / 5)), f32(2 / 3)), f32(2))
    return fma(t, series, f32(power) * f32(-0.6931471805599453))


@inline
def circle(bits: Any) -> tuple[Any, Any]:
    """A uniform point on the circle: one on an arc of 90°, reflected by the two lowest bits."""
    angle = f32(bits) * f32(np.pi / 4 * 2.0**-31)
    q = angle * angle
    sin = angle * fma(q, fma(q, fma(q, f32(-1 / 5040), f32(1 / 120)), f32(-1 / 6)), f32(1))
    cos = fma(q, fma(q, f32(1 / 40320), f32(-1 / 720)), f32(1 / 24))
    cos = fma(q, fma(q, cos, f32(-1 / 2)), f32(1))
    x, y = i32(f32(cos).view(i32) ^ i32(bits << i32(31))), f32(sin).view(i32)
    swap = i32(i32(x ^ y) & i32(i32(bits << i32(30)) >> i32(31)))
    return i32(x ^ swap).view(f32), i32(y ^ swap).view(f32)


@inline
def segment(bits: Any) -> Any:
    """Uniform on (-1, 1), the ball in one dimension."""
    return f32(i32(bits | i32(1))) * f32(INSIDE * f32(2.0**-31))


@inline
def height(a: Any, b: Any) -> Any:
    """One coordinate in three dimensions: the median of three uniforms has its density, 1 - z²."""
    # Each of the three has 21 leading bits of its own.
    c = i32(i32(a << i32(21)) | i32(i32(b & i32(0x3FF)) << i32(11)))
    median = i32(np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c)))
    return f32(i32(i32(median >> i32(10)) | i32(1))) * f32(INSIDE * f32(2.0**-21))


@inline
def slice_radius(bits: Any, z: Any) -> Any:
    """The distance from the axis of a uniform point in the ball's slice at height z."""
    return np.sqrt(_uniform(bits) * fma(-z, z, f32(1))) * INSIDE
