"""A compiled count of the draws that satisfy a rule whose boundaries are close to planes.

It works on the draws from the unit ball, in single precision, and never makes the points
themselves. A draw that is too near a plane for its side to be certain is handed back instead.
"""

from __future__ import annotations

from collections.abc import Generator, Sequence
from typing import NamedTuple

import numpy as np
from numpy import float32 as f32
from numpy import int64 as i64
from numpy import uint8 as u8
from numpy.typing import NDArray

from polarsqps._utils.arrays import Flags, Floats, Indices, Keys, Singles
from polarsqps._utils.compiled import kernel, routine
from polarsqps._utils.threads import ahead
from polarsqps.simulation.draws.balls import Balls
from polarsqps.simulation.draws.sampler import unit_ball, workspace

Bytes = NDArray[np.uint8]

# The steps of a program that join the last two results. Any other step is a condition's position.
AND, OR = -1, -2
# No draw from the unit ball is this far from its centre.
REACH = 1.0001
# Each operation in single precision moves a draw's height above a plane by less than this.
ROUNDING = 2.0**-22
# A ball's draws are made in runs of this length, which stay in the fastest cache.
RUN = 1024
# The draws that a thread takes at a time, and the most coordinates that it hands back.
TASK_DRAWS, TASK_VALUES = 1 << 21, 1 << 19


class Planes(NamedTuple):
    """The conditions of a rule at n rows, in units of a ball of radius one with p axes."""

    heights: Floats  # (conditions, n): above the plane; infinite if certain, and NaN if unknown
    margins: Floats  # (conditions, n): bounds on the error in a draw's height
    normals: Singles  # (conditions, p, n), none longer than one
    reads: Flags  # (conditions, p): the inputs that each depends on
    program: Indices


class NearDraws(NamedTuple):
    """Draws that were not counted."""

    cells: Indices  # (m,): each one's place in the flattened counts
    offsets: Singles  # (p, m), in the unit ball; zero along an axis that cannot change the answer


def count(
    planes: Planes, balls: Balls, deltas: Sequence[float], draws: int, counts: Floats
) -> Generator[tuple[int, NearDraws], None, None]:
    """Add the draws that surely satisfy the rule to `counts`, of shape (rows, deltas).

    A count becomes NaN if nothing is known of some condition, or if too many draws are near planes.

    Yields:
        Again and again, the number of counts that are newly made, and their other draws.
    """
    radii, step = np.array(deltas, np.float64), max(1, TASK_DRAWS // draws)
    room = max(1, TASK_VALUES // len(balls.axes))

    def task(start: int) -> tuple[int, NearDraws]:
        rows = np.arange(start, min(start + step, len(balls)))
        cells, offsets = np.empty(room, np.int64), np.empty((len(balls.axes), room), f32)
        near = _count(counts, cells, offsets, rows, balls.keys, balls.free, *planes, radii, draws)
        made = int(np.count_nonzero(counts[start : start + step] >= 0))
        return made, NearDraws(cells[:near].copy(), offsets[:, :near].copy())

    return ahead(task, range(0, len(balls), step), 8)


@kernel
def _count(
    counts: Floats,
    cells: Indices,
    offsets: Singles,
    rows: Indices,
    keys: Keys,
    free: Flags,
    heights: Floats,
    margins: Floats,
    normals: Singles,
    reads: Flags,
    program: Indices,
    deltas: Floats,
    draws: int,
) -> int:
    """Count the draws of some rows. Return how many were put in `cells` and `offsets` instead."""
    conditions, p = reads.shape
    unit, factor, bits = workspace(p, min(draws, RUN))
    along = np.empty((conditions, len(factor)), f32)  # each draw's distance along each normal
    stack, near = np.empty((conditions, len(factor)), u8), np.zeros(len(factor), u8)
    cuts, wanted = np.empty(conditions, np.bool_), np.empty(p, np.bool_)
    widest, handed_back = 0.0, i64(0)
    for delta in deltas:
        widest = max(widest, delta)
    for row in rows:
        for c in range(conditions):
            cuts[c] = abs(heights[c, row]) <= REACH * widest + margins[c, row]
        dimensions, drawn = i64(0), False  # for a plain 0, numba would compile `unit_ball` twice
        for k in range(p):
            wanted[dimensions] = False
            for c in range(conditions):
                wanted[dimensions] |= cuts[c] and reads[c, k]
            drawn |= wanted[dimensions]
            dimensions += free[k, row]
        for first in range(0, draws, RUN):
            if drawn:
                unit_ball(keys[row], first, int(dimensions), wanted, unit, factor, bits)
            for c in range(conditions):
                if cuts[c]:
                    _project(along[c], normals[c], reads[c], free, row, unit, factor, dimensions)
            for d in range(len(deltas)):
                found = _run(program, stack, near, along, heights, margins, row, deltas[d], p)
                length = min(RUN, draws - first)
                if found == _SOME_NEAR and handed_back + _ones(near, length) <= len(cells):
                    for s in range(length):
                        if near[s]:
                            stack[0, s], cells[handed_back] = 0, row * len(deltas) + d
                            _copy(
                                offsets, handed_back, unit, factor, s, wanted, free, row, dimensions
                            )
                            handed_back += 1
                elif found != _ALL_CLEAR:
                    counts[row, d] = np.nan
                counts[row, d] += _ones(stack[0], length)
                if found != _ALL_CLEAR:
                    _fill(near, u8(0))
    return int(handed_back)


# What a run of the program finds, from the best to the worst.
_ALL_CLEAR, _SOME_NEAR, _UNKNOWN = range(3)


@routine
def _run(
    program: Indices,
    stack: Bytes,
    near: Bytes,
    along: Singles,
    heights: Floats,
    margins: Floats,
    row: int,
    delta: float,
    p: int,
) -> int:
    """Write each draw's answer in `stack[0]`, and mark in `near` those that may be wrong."""
    top, found = i64(0), i64(_ALL_CLEAR)
    for step in program:
        if step < 0:
            top -= 1
            _join(stack[top - 1], stack[top], step == AND)
            continue
        height, margin = heights[step, row], margins[step, row]
        if abs(height) > REACH * delta + margin:
            _fill(stack[top], u8(height > 0))
        elif abs(height) + margin < 4 * delta:
            cutoff, width = f32(-height / delta), f32(margin / delta + (p + 8) * ROUNDING)
            if _sides(along[step], cutoff, width, stack[top], near):
                found = max(found, i64(_SOME_NEAR))
        else:
            found = i64(_UNKNOWN)
        top += 1
    return int(found)


@routine
def _project(
    along: Singles,
    normals: Singles,
    reads: Flags,
    free: Flags,
    row: int,
    unit: Singles,
    factor: Singles,
    dimensions: i64,
) -> None:
    """Write each draw's distance along the row's normal. Only its free axes have draws."""
    for s in range(len(along)):
        along[s] = 0
    axis = i64(0)
    for k in range(len(reads)):
        if free[k, row] and reads[k]:
            weight, coordinate = normals[k, row], unit[axis]
            for s in range(len(along)):
                along[s] += weight * coordinate[s]
        axis += free[k, row]
    if dimensions > 3:
        for s in range(len(along)):
            along[s] *= factor[s]


@routine
def _copy(
    offsets: Singles,
    place: i64,
    unit: Singles,
    factor: Singles,
    draw: int,
    wanted: Flags,
    free: Flags,
    row: int,
    dimensions: i64,
) -> None:
    """Put one draw from the unit ball in a column of `offsets`."""
    axis, scale = i64(0), factor[draw] if dimensions > 3 else f32(1)
    for k in range(len(offsets)):
        offsets[k, place] = unit[axis, draw] * scale if free[k, row] and wanted[axis] else f32(0)
        axis += free[k, row]


@routine
def _sides(along: Singles, cutoff: f32, width: f32, above: Bytes, near: Bytes) -> bool:
    """Mark the draws beyond the cutoff and those near it, and return whether there are any such."""
    some = u8(0)
    for s in range(len(along)):
        above[s] = along[s] > cutoff
        some = u8(some | u8(abs(along[s] - cutoff) <= width))
    if some:
        for s in range(len(along)):
            near[s] |= u8(abs(along[s] - cutoff) <= width)
    return bool(some)


@routine
def _join(a: Bytes, b: Bytes, both: bool) -> None:
    if both:
        for s in range(len(a)):
            a[s] &= b[s]
    else:
        for s in range(len(a)):
            a[s] |= b[s]


@routine
def _fill(flags: Bytes, value: u8) -> None:
    for s in range(len(flags)):
        flags[s] = value


@routine
def _ones(flags: Bytes, length: int) -> int:
    total = np.uint16(0)
    for s in range(length):
        total = np.uint16(total + np.uint16(flags[s]))
    return int(total)
