"""One tile of a ball's draws, in the form in which the trees' kernels test them.

The draws stay offsets in the unit ball, in single precision. A threshold is turned into the offset
that divides them in the same way, so that one comparison serves many draws.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy import float32 as f32
from numpy import int32 as i32
from numpy import int64 as i64
from numpy import uint32 as u32

from polarsqps._utils.arrays import Flags, Floats, Indices, Keys, Singles
from polarsqps._utils.compiled import inline, routine
from polarsqps.simulation.draws.sampler import LANES, repeats, unit_ball
from polarsqps.simulation.trees.vectors import MOST_WORDS, WORD, add_leaves

# Draws that share one walk.
TILE = MOST_WORDS * WORD


class Boxes(NamedTuple):
    """Some balls of a block. Their p axes are the first slots, and the fixed features follow."""

    rows: Indices  # (balls,), the places in the block's arrays
    centres: Floats  # (p, block)
    free: Flags  # (p, block)
    radii: Floats  # (p,)
    deltas: Floats  # (block,)
    fixed: Floats  # (fixed features, balls)


class Tiles(NamedTuple):
    """Draws `first` to `first + draws` of each ball, and the room in which they are made.

    Attributes:
        drawn: Filled as by `sampler.fill`, for the inputs that have a `place`.
        size: The most draws in a tile.
        unit, factor, bits: As `sampler.unit_ball` takes them.
        axes: (p,), each slot's row of `unit`.
        reach: (p, 2), the least and greatest offset in each slot.
        radii: (p,), the present ball's.
        ends: (slots, 2), the least and greatest value in each slot.
    """

    keys: Keys
    first: int
    draws: int
    drawn: Floats
    place: Indices
    size: int
    unit: Singles
    factor: Singles
    bits: Any
    wanted: Flags
    axes: Indices
    reach: Singles
    radii: Floats
    ends: Floats

    @classmethod
    def of(
        cls, boxes: Boxes, keys: Keys, first: int, count: int, drawn: Floats, place: Indices
    ) -> Tiles:
        p, tiles = len(boxes.radii), -(-count // TILE)
        size = min(count, _rounded_up(-(-count // tiles), WORD))
        padded = _rounded_up(size, LANES)
        return cls(
            keys=keys,
            first=first,
            draws=count,
            drawn=drawn,
            place=place,
            size=size,
            # The last row is spare, so that a whole word can be read from the end of any other.
            unit=np.zeros((p + 1, padded), f32),
            factor=np.ones(padded, f32),
            bits=np.empty((2, padded), i32),
            wanted=np.ones(p, np.bool_),
            axes=np.empty(p, i64),
            reach=np.empty((p, 2), f32),
            radii=np.empty(p),
            ends=np.empty((p + len(boxes.fixed), 2)),
        )


def _rounded_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


@routine
def box_of_ball(b: Boxes, ball: int, ends: Floats) -> None:
    """Write the least and the greatest value of each slot anywhere in one ball."""
    p, row = len(b.radii), b.rows[ball]
    for k in range(p):
        reach = b.radii[k] * b.deltas[row] if b.free[k, row] else 0.0
        ends[k, 0], ends[k, 1] = b.centres[k, row] - reach, b.centres[k, row] + reach
    for k in range(len(b.fixed)):
        ends[p + k, 0] = ends[p + k, 1] = b.fixed[k, ball]


@routine
def draw_tile(b: Boxes, d: Tiles, ball: int, begin: int, everyone: Any) -> None:
    """Make the tile that starts at draw `begin`, and write the mask of all its draws."""
    p, row = len(b.radii), b.rows[ball]
    dimensions: Any = i64(0)  # for a plain 0, numba would compile the sampler a second time
    size, at = min(d.size, d.draws - begin), ball * d.draws + begin
    for k in range(p):
        d.axes[k] = dimensions
        dimensions += b.free[k, row]
    for k in range(len(b.fixed)):
        d.ends[p + k, 0] = d.ends[p + k, 1] = b.fixed[k, ball]
    fresh = d.size < d.draws or not repeats(b.rows, ball, d.keys, b.free)
    if fresh:
        unit_ball(d.keys[row], d.first + begin, dimensions, d.wanted, d.unit, d.factor, d.bits)
    if dimensions <= 3:
        for s in range(len(d.factor)):
            d.factor[s] = 1
    for k in range(p):
        centre, radius = b.centres[k, row], b.radii[k] * b.deltas[row]
        d.radii[k] = radius
        d.ends[k, 0] = d.ends[k, 1] = centre
        if b.free[k, row]:
            if fresh:
                d.reach[k, 0], d.reach[k, 1] = _scale_draws(d.unit[d.axes[k]], d.factor)
            d.ends[k, 0] = centre + radius * d.reach[k, 0]
            d.ends[k, 1] = centre + radius * d.reach[k, 1]
        if d.place[k] >= 0:
            offsets, target = d.unit[d.axes[k]], d.drawn[d.place[k], at : at + size]
            for s in range(size):
                target[s] = centre + radius * np.float64(offsets[s]) if b.free[k, row] else centre
    for word in range((d.size + WORD - 1) // WORD):
        everyone[word] = (1 << min(max(size - word * WORD, 0), WORD)) - 1


@routine
def add_sum(
    start: float, single: Any, values: Floats, places: Indices, masks: Any, words: int, out: Floats,
    at: int,
) -> None:  # fmt: skip
    """Add leaves, in order and in the library's precision, to the draws that their masks name."""
    for word in range(words):
        if single:
            add_leaves(f32(start), values, places, masks, word, out, at + word * WORD)
        else:
            add_leaves(start, values, places, masks, word, out, at + word * WORD)


@inline
def _ordered(bits: Any) -> Any:
    """Swaps a float32's bits with an integer that sorts as the floats do, either way."""
    return i32(bits ^ ((i32(bits) >> 31) & 0x7FFFFFFF))


@inline
def offset(centre: Any, radius: Any, limit: Any) -> Any:
    """The greatest float32 u in [-2, 2] for which the draw `centre + radius * u` is <= `limit`."""

    def passes(rank: Any) -> Any:
        return centre + radius * np.float64(i32(_ordered(rank)).view(f32)) <= limit

    guess = i64(_ordered(f32(min(max((limit - centre) / radius, -1.5), 1.5)).view(i32)))
    if passes(guess - 1) and not passes(guess + 1):
        low = guess - 1 + passes(guess)
    else:
        low, high = i64(_ordered(f32(-2).view(i32))), i64(_ordered(f32(2).view(i32)))
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if passes(middle) else (low, middle)
    return i32(_ordered(low)).view(f32)


@routine
def _scale_draws(offsets: Singles, factor: Singles) -> tuple[Any, Any]:
    """Scale a coordinate's draws, and return bounds on them that include zero.

    Loops over integers are vectorised where those over floats are not. As integers, the greatest
    float is the greatest signed one, and the most negative is the greatest unsigned one.
    """
    top, bottom = i32(0), u32(1 << 31)
    for s in range(len(factor)):
        value = offsets[s] * factor[s]
        offsets[s] = value
        top, bottom = max(top, f32(value).view(i32)), max(bottom, f32(value).view(u32))
    return u32(bottom).view(f32), i32(top).view(f32)
