"""All trees of an ensemble, walked with a box in place of a point.

The box holds a row's draws, and at most splits it goes one way whole. The walk is breadth first
over all trees and free of branches, so the CPU overlaps its steps. A split that cuts the box is
set aside and then tested on every draw at once, with a bit mask of the draws that reach it.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import float32 as f32
from numpy import int32 as i32
from numpy import int64 as i64
from numpy import uint32 as u32
from numpy import uint64 as u64

from polarsqps._utils.arrays import Floats, Indices, Singles
from polarsqps._utils.compiled import inline, kernel, routine
from polarsqps.simulation.trees.ensemble import ZERO
from polarsqps.simulation.trees.tables import CATEGORICAL, MISSING_LEFT, ZERO_MISSING, PackedTrees
from polarsqps.simulation.trees.tiles import Boxes, Tiles, add_sum, box_of_ball, draw_tile, offset
from polarsqps.simulation.trees.vectors import WORD, at_most

LEFT, RIGHT, BOTH = 1, 2, 3
BELOW_ZERO = np.nextafter(-ZERO, -1)

# A visit is an int64: a node's number in the low half, and above it the branch that it belongs to.
# Branch k, for each tree k, is all draws at its root; a split that divides draws adds two more.
# The top bit marks a visit that stopped at a split which may cut the box.
STUCK, AT_LEAF = i64(-(2**63)), i64(2**31)
# `lists` has a row for each of these queues of visits.
MOVING, STOPPED, CUT, LEAVES = range(4)


@inline
def _push(lists: Indices, sizes: Indices, branch: Any, node: Any) -> None:
    """Queue a visit to a node: among the leaves if it is one, and otherwise to be moved on."""
    queue = LEAVES if node < 0 else MOVING
    lists[queue, sizes[queue]] = (i64(branch) << 32) | i64(u32(node))
    sizes[queue] += 1


@routine
def _descend(splits: Any, box: Singles, lists: Indices, sizes: Indices) -> None:
    """Follow every moving visit down to a leaf, or to a split that may cut the box.

    Rounding to float32 keeps order, so a strict inequality here also holds in double precision.
    Stepping and sorting are separate loops, so that no load waits for an earlier visit's outcome.
    """
    moving, stopped, cut, leaves = lists[MOVING], lists[STOPPED], lists[CUT], lists[LEAVES]
    count, stops, cuts, found = u64(sizes[MOVING]), u64(0), u64(0), u64(sizes[LEAVES])
    while count:
        for at in range(count):
            visit = moving[at]
            node = u64(u32(visit))
            limit, slot = i32(splits[node, 0]).view(f32), u64(u32(splits[node, 1]))
            right = u64(box[slot, 0] > limit)
            following = (visit & ~0xFFFFFFFF) | i64(u32(splits[node, u64(2) + right]))
            moving[at] = following if right | u64(box[slot, 1] < limit) else visit | STUCK
        kept = u64(0)
        for at in range(count):
            moving[kept] = stopped[stops] = visit = moving[at]
            ends = u64(visit & (STUCK | AT_LEAF) != 0)
            kept, stops = kept + (ends ^ u64(1)), stops + ends
        count = kept
    for at in range(stops):
        visit = stopped[at]
        cut[cuts], leaves[found] = visit & ~STUCK, visit
        cuts, found = cuts + u64(visit < 0), found + u64(visit >= 0)
    sizes[MOVING], sizes[CUT], sizes[LEAVES] = 0, cuts, found


@inline
def _directions(t: PackedTrees, node: Any, low: Any, high: Any) -> int:
    """Return LEFT, RIGHT or BOTH: where the values from `low` to `high` may go at a split."""
    kind = t.kinds[node]
    default = LEFT if kind & MISSING_LEFT else RIGHT
    if low != low:
        return default
    if kind & CATEGORICAL:
        code = i64(low) if 0 <= low < 2.0**31 else -1
        for at in range(t.member_starts[node], t.member_starts[node + 1]):
            if t.members[at] == code:
                return LEFT
        return RIGHT
    ways = LEFT * (low <= t.thresholds[node]) | RIGHT * (high > t.thresholds[node])
    if kind & ZERO_MISSING and low <= ZERO and high >= -ZERO:
        return default if low >= -ZERO and high <= ZERO else ways | default
    return ways


@inline
def _start_walk(t: PackedTrees, ends: Floats, box: Singles, lists: Indices, sizes: Indices) -> None:
    """Copy the box to single precision, and queue a visit to the root of each tree."""
    for slot in range(len(ends)):
        box[slot, 0], box[slot, 1] = ends[slot, 0], ends[slot, 1]
    moving = leaves = u64(0)
    for tree in range(len(t.roots)):
        root = t.roots[tree]
        lists[MOVING, moving] = lists[LEAVES, leaves] = (tree << 32) | i64(u32(root))
        moving, leaves = moving + u64(root >= 0), leaves + u64(root < 0)
    sizes[MOVING], sizes[LEAVES] = moving, leaves


def _room_to_walk(t: PackedTrees, b: Boxes) -> tuple[Singles, Indices, Indices]:
    """Allocate the arrays `box`, `lists` and `sizes` that a walk works in.

    `box`, of shape (slots, 2), holds the least and greatest value of each slot in single precision.
    `lists` holds the four queues of visits, and `sizes` their lengths.
    """
    box = np.empty((len(b.radii) + len(b.fixed), 2), f32)
    return box, np.empty((4, len(t.leaves) + 1), i64), np.zeros(4, i64)


@routine
def _leaves_in_box(
    t: PackedTrees, ends: Floats, box: Singles, lists: Indices, sizes: Indices
) -> None:
    """List every leaf that some point of the box may reach."""
    _start_walk(t, ends, box, lists, sizes)
    while sizes[MOVING]:
        _descend(t.splits, box, lists, sizes)
        for at in range(sizes[CUT]):
            node, tree = u32(lists[CUT, at]), lists[CUT, at] >> 32
            slot = u32(t.splits[node, 1])
            ways = _directions(t, node, ends[slot, 0], ends[slot, 1])
            if ways & LEFT:
                _push(lists, sizes, tree, t.splits[node, 2])
            if ways & RIGHT:
                _push(lists, sizes, tree, t.splits[node, 3])


def bounds(t: PackedTrees, b: Boxes) -> Floats:
    """Return the least and greatest that each sum can be in each ball, as (2, sums, balls).

    Rounded addition never falls as a term rises, so the bounds hold for the library's own sums.
    """
    out, (box, lists, sizes) = np.empty((2, len(t.sums), len(b.rows))), _room_to_walk(t, b)
    extremes = np.empty((t.leaves.shape[1], len(t.roots), 2))
    _bounds(t, b, np.empty(box.shape), box, lists, sizes, extremes, out)
    return out


@kernel
def _bounds(
    t: PackedTrees, b: Boxes, ends: Floats, box: Singles, lists: Indices, sizes: Indices,
    extremes: Floats, out: Floats,
) -> None:  # fmt: skip
    for ball in range(len(b.rows)):
        box_of_ball(b, ball, ends)
        _leaves_in_box(t, ends, box, lists, sizes)
        extremes.fill(np.inf)
        for k in range(t.leaves.shape[1]):
            for at in range(sizes[LEAVES]):
                tree, value = (
                    u64(lists[LEAVES, at] >> 32),
                    t.leaves[u32(~i32(lists[LEAVES, at])), k],
                )
                extremes[k, tree, 0] = min(extremes[k, tree, 0], value)
                extremes[k, tree, 1] = min(extremes[k, tree, 1], -value)
        for which in range(len(t.sums)):
            first, last, k, single = t.sums[which]
            low = high = t.starts[which]
            for at in range(first, last):
                low, high = low + extremes[k, u64(at), 0], high - extremes[k, u64(at), 1]
                if single:
                    low, high = np.float64(f32(low)), np.float64(f32(high))
            out[0, which, ball], out[1, which, ball] = low, high


@inline
def _split_draws(
    t: PackedTrees, node: Any, mask: Any, spare: int, words: int, masks: Any,
    unit: Singles, start: int, centre: Any, radius: Any,
) -> int:  # fmt: skip
    """Write the masks of the draws that go left and right at `spare`, and say which have any."""
    limit = offset(centre, radius, t.thresholds[node])
    zero = t.kinds[node] & ZERO_MISSING
    under = offset(centre, radius, BELOW_ZERO) if zero else limit
    over = offset(centre, radius, ZERO) if zero else limit
    lefts = rights = u32(0)
    for word in range(words):
        at = start + word * WORD
        passed = at_most(unit, at, limit)
        if zero:
            zeros = at_most(unit, at, over) & ~at_most(unit, at, under)
            passed = u32(passed | zeros if t.kinds[node] & MISSING_LEFT else passed & ~zeros)
        reached = masks[u64(mask + word)]
        left, right = u32(reached & passed), u32(reached & ~passed)
        masks[u64(spare + word)], masks[u64(spare + words + word)] = left, right
        lefts, rights = u32(lefts | left), u32(rights | right)
    return LEFT * (lefts != 0) | RIGHT * (rights != 0)


@routine
def _leaves_of_draws(
    t: PackedTrees, ends: Floats, box: Singles, lists: Indices, sizes: Indices, branches: Indices,
    stops: Indices, masks: Any, words: int, unit: Singles, axes: Indices, centre: Floats,
    radii: Floats,
) -> None:  # fmt: skip
    """List every leaf that some draw reaches, and set `stops[k + 1]` to the number in tree k.

    A row of `branches` is its tree, its place among that tree's leaves, and where its mask starts.
    """
    spare, new = words, len(t.roots)
    for tree in range(len(t.roots)):
        stops[tree + 1] = 1
    _start_walk(t, ends, box, lists, sizes)
    while sizes[MOVING]:
        _descend(t.splits, box, lists, sizes)
        for cut in range(sizes[CUT]):
            node, branch = u32(lists[CUT, cut]), u64(lists[CUT, cut] >> 32)
            slot = u32(t.splits[node, 1])
            ways = _directions(t, node, ends[slot, 0], ends[slot, 1])
            tree, rank, mask = branches[branch, 0], branches[branch, 1], branches[branch, 2]
            if ways == BOTH:
                at = axes[slot] * unit.shape[1]
                ways = _split_draws(
                    t, node, mask, spare, words, masks, unit, at, centre[slot], radii[slot]
                )
            if ways != BOTH:
                _push(lists, sizes, branch, t.splits[node, 1 + ways])
                continue
            for side in range(2):
                branches[new, 0], branches[new, 2] = tree, spare
                branches[new, 1] = stops[tree + 1] if side else rank
                _push(lists, sizes, new, t.splits[node, 2 + side])
                spare, new = spare + words, new + 1
            stops[tree + 1] += 1


@routine
def _add_up(
    t: PackedTrees, leaves: Indices, branches: Indices, stops: Indices, masks: Any, words: int,
    places: Indices, values: Floats, out: Floats, at: int,
) -> None:  # fmt: skip
    """Sort the leaves by tree, since the order of a sum decides its last bits, and add them."""
    total = 0
    for tree in range(len(stops)):
        stops[tree] = total = total + stops[tree]
    for k in range(len(values)):
        for visit in leaves:
            branch = u64(visit >> 32)
            place = u64(stops[u64(branches[branch, 0])] + branches[branch, 1])
            places[place], values[k, place] = branches[branch, 2], t.leaves[u32(~i32(visit)), k]
    for which in range(len(t.sums)):
        first, last, k, single = t.sums[which]
        some, where = values[k, stops[first] : stops[last]], places[stops[first] : stops[last]]
        add_sum(t.starts[which], single, some, where, masks, words, out, which * out.shape[1] + at)


def evaluate(t: PackedTrees, b: Boxes, d: Tiles) -> Floats:
    """Return each sum at each draw, as (sums, points)."""
    trees, words, points = len(t.roots), -(-d.size // WORD), len(b.rows) * d.draws
    most = min(len(t.leaves), trees * d.size)  # leaves that some draw reaches
    masks, branches = np.empty((2 * most + 3) * words, u32), np.empty((2 * most, 3), i64)
    branches[:trees] = 0
    branches[:trees, 0] = np.arange(trees)
    stops, places = np.zeros(trees + 1, i64), np.empty(most, i64)
    values = np.empty((t.leaves.shape[1], most))
    out = np.empty((len(t.sums), points + words * WORD))
    _evaluate(t, b, d, *_room_to_walk(t, b), branches, stops, masks, places, values, out)
    return out[:, :points]


@kernel
def _evaluate(
    t: PackedTrees, b: Boxes, d: Tiles, box: Singles, lists: Indices, sizes: Indices,
    branches: Indices, stops: Indices, masks: Any, places: Indices, values: Floats, out: Floats,
) -> None:  # fmt: skip
    words = (d.size + WORD - 1) // WORD
    for ball in range(len(b.rows)):
        for begin in range(0, d.draws, d.size):
            draw_tile(b, d, ball, begin, masks)
            _leaves_of_draws(
                t, d.ends, box, lists, sizes, branches, stops, masks, words, d.unit, d.axes,
                b.centres[:, b.rows[ball]], d.radii,
            )  # fmt: skip
            leaves, at = lists[LEAVES, : sizes[LEAVES]], ball * d.draws + begin
            _add_up(t, leaves, branches, stops, masks, words, places, values, out, at)
