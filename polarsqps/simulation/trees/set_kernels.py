"""Small trees, bounded and evaluated from their sets of leaves.

For a tile of draws, each threshold inside the box is tested once, whatever the number of trees that
share it. A leaf in reach then gets the draws that pass every test on its path.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import float32 as f32
from numpy import int64 as i64
from numpy import uint32 as u32
from numpy import uint64 as u64

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.compiled import inline, kernel, routine
from polarsqps.simulation.trees.leaf_sets import LeafSets
from polarsqps.simulation.trees.tiles import Boxes, Tiles, add_sum, box_of_ball, draw_tile, offset
from polarsqps.simulation.trees.vectors import (
    MOST_WORDS,
    WORD,
    add_leaves,
    at_most,
    highest_bit,
    intersect,
    lowest_bit,
)


@inline
def _row(s: LeafSets, place: int, value: Any) -> Any:
    """Return the row of the gap that holds a value, by a binary search with no branches."""
    row, length = s.firsts[place], s.firsts[place + 1] - s.firsts[place] - 1
    while length > 1:
        half = length >> 1
        row += half & -i64(s.cuts[u64(row + half - 1)] < value)
        length -= half
    return row if value == value else s.firsts[place + 1] - 1


@routine
def _leaves_in_box(s: LeafSets, ends: Floats, gaps: Indices, reached: Any) -> None:
    """Write the rows of each slot's two ends, and each tree's set of the leaves in reach."""
    for place in range(len(s.slots)):
        for end in range(2):
            gaps[place, end] = _row(s, place, ends[s.slots[place], end])
    for tree in range(len(reached)):
        reached[tree] = -1
    for place in range(len(s.slots)):
        upward, downward = s.upward[gaps[place, 0]], s.downward[gaps[place, 1]]
        for tree in range(len(reached)):
            reached[tree] &= upward[tree] & downward[tree]


def _room_to_search(s: LeafSets) -> tuple[Indices, Any]:
    return np.empty((len(s.slots), 2), i64), np.empty(len(s.values), s.upward.dtype)


def bounds(s: LeafSets, b: Boxes) -> Floats:
    """Return the least and greatest that each sum can be in each ball, as (2, sums, balls)."""
    out, ends = np.empty((2, len(s.sums), len(b.rows))), np.empty((len(b.radii) + len(b.fixed), 2))
    _bounds(s, b, ends, *_room_to_search(s), out)
    return out


@kernel
def _bounds(s: LeafSets, b: Boxes, ends: Floats, gaps: Indices, reached: Any, out: Floats) -> None:
    for ball in range(len(b.rows)):
        box_of_ball(b, ball, ends)
        _leaves_in_box(s, ends, gaps, reached)
        for which in range(len(s.sums)):
            low = high = s.starts[which]
            for tree in range(u64(s.sums[which, 0]), u64(s.sums[which, 1])):
                low += s.values[tree, lowest_bit(u64(reached[tree]))]
                high += s.values[tree, highest_bit(u64(reached[tree]))]
                if s.sums[which, 3]:
                    low, high = np.float64(f32(low)), np.float64(f32(high))
            out[0, which, ball], out[1, which, ball] = low, high


@routine
def _test_thresholds(
    s: LeafSets, b: Boxes, d: Tiles, ball: int, gaps: Indices, tested: Indices, masks: Any
) -> Any:
    """Write a mask for each side of each threshold in the box, and return where they end."""
    spare, words = i64(MOST_WORDS), (d.size + WORD - 1) // WORD
    for place in range(len(s.slots)):
        k = s.slots[place]
        for row in range(gaps[place, 0], gaps[place, 1]):
            limit = offset(b.centres[k, b.rows[ball]], d.radii[k], s.cuts[row])
            start = d.axes[k] * d.unit.shape[1]
            for word in range(words):
                passed = at_most(d.unit, start + word * WORD, limit)
                masks[u64(spare + word)], masks[u64(spare + MOST_WORDS + word)] = passed, ~passed
            tested[2 * row], tested[2 * row + 1] = spare, spare + MOST_WORDS
            spare += 2 * MOST_WORDS
    return spare


@routine
def _leaves_of_draws(
    s: LeafSets, reached: Any, tested: Indices, masks: Any, spare: int, places: Indices,
    values: Floats, stops: Indices,
) -> None:  # fmt: skip
    """List the leaves that some draw reaches, tree by tree, each with the place of its mask.

    The mask at 0 is that of all the draws. `stops[k + 1]` is set to the end of tree k's leaves.
    """
    count, (_, bits, depth) = u64(0), s.paths.shape
    for tree in range(len(reached)):
        leaves = u64(reached[tree])
        if not leaves & (leaves - u64(1)):
            places[count], values[count] = 0, s.values[tree, lowest_bit(leaves)]
            count, leaves = count + u64(1), u64(0)
        while leaves:
            leaf, leaves = lowest_bit(leaves), leaves & (leaves - u64(1))
            path = (tree * bits + i64(leaf)) * depth
            has_draws = intersect(masks, spare, tested, s.paths, path, s.depths[tree])
            places[count], values[count] = spare, s.values[tree, leaf]
            count, spare = count + u64(has_draws), spare + MOST_WORDS * has_draws
        stops[tree + 1] = count


@routine
def _add_roughly(
    s: LeafSets, places: Indices, values: Floats, kept: Indices, kept_values: Floats, masks: Any,
    words: int, out: Floats, at: int, cutoff: float,
) -> bool:  # fmt: skip
    """Add up the only sum quickly, and return whether each total is on its true side of `cutoff`.

    The leaves that every draw reaches are added just once, and the others in single precision.
    """
    common, size, count = s.starts[0], abs(s.starts[0]), u64(0)
    for leaf in range(len(places)):
        kept[count], kept_values[count] = places[leaf], values[leaf]
        common, size = common + values[leaf] * (places[leaf] == 0), size + abs(values[leaf])
        count += u64(places[leaf] != 0)
    # A draw is rounded at most once for each tree here, and again if the library adds in singles.
    trees = len(s.values)
    margin = (min(i64(count), trees) + trees * s.sums[0, 3] + 4) * 1.01 * 2.0**-24 * size + 1e-37
    for word in range(words):
        add_leaves(
            f32(common), kept_values[:count], kept[:count], masks, word, out, at + word * WORD
        )
    totals, close = out[0, at : at + words * WORD], 0
    for draw in range(len(totals)):
        close += not abs(totals[draw] - cutoff) > margin
    return close == 0


def evaluate(s: LeafSets, b: Boxes, d: Tiles, cutoff: float) -> Floats:
    """Return each sum at each draw, as (sums, points).

    Unless `cutoff` is NaN there is one sum, and all that matters is on which side of that it lies.
    """
    trees, points = len(s.values), len(b.rows) * d.draws
    most = trees * min(s.values.shape[1], d.size) + 1  # leaves that some draw reaches
    masks = np.empty((2 * len(s.cuts) + most + 1) * MOST_WORDS, u32)
    masks[:MOST_WORDS] = 0
    tested, stops = np.zeros(2 * len(s.cuts) + 1, i64), np.zeros(trees + 1, i64)
    places, values = np.empty((2, most), i64), np.empty((2, most))
    out = np.empty((len(s.sums), points + MOST_WORDS * WORD))
    _evaluate(s, b, d, cutoff, *_room_to_search(s), tested, masks, places, values, stops, out)
    return out[:, :points]


@kernel
def _evaluate(
    s: LeafSets, b: Boxes, d: Tiles, cutoff: float, gaps: Indices, reached: Any, tested: Indices,
    masks: Any, places: Indices, values: Floats, stops: Indices, out: Floats,
) -> None:  # fmt: skip
    """Write each sum at each draw into `out`.

    `tested` has the place of each condition's mask, which is 0 if all the draws meet it.
    """
    words = (d.size + WORD - 1) // WORD
    for ball in range(len(b.rows)):
        for begin in range(0, d.draws, d.size):
            draw_tile(b, d, ball, begin, masks)
            _leaves_in_box(s, d.ends, gaps, reached)
            spare = _test_thresholds(s, b, d, ball, gaps, tested, masks)
            _leaves_of_draws(s, reached, tested, masks, spare, places[0], values[0], stops)
            for place in range(len(gaps)):
                for condition in range(2 * gaps[place, 0], 2 * gaps[place, 1]):
                    tested[condition] = 0
            at, found = ball * d.draws + begin, stops[len(reached)]
            if cutoff == cutoff and _add_roughly(
                s, places[0, :found], values[0, :found], places[1], values[1], masks, words, out,
                at, cutoff,
            ):  # fmt: skip
                continue
            for which in range(len(s.sums)):
                first, last = stops[s.sums[which, 0]], stops[s.sums[which, 1]]
                some, where = values[0, first:last], places[0, first:last]
                add_sum(
                    s.starts[which],
                    s.sums[which, 3],
                    some,
                    where,
                    masks,
                    words,
                    out,
                    which * out.shape[1] + at,
                )
