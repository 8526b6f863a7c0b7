"""An input's normal scores, Φ⁻¹(rank), and the way back from them to its own values.

A ball that is drawn among the normal scores sees a smooth density, whatever the input's outliers,
skew or ties. Its draws are mapped back, so none leaves the input's range or lattice. The map never
falls, so a box of normal scores is a box of values, and screening still works.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from polarsqps._utils.arrays import Floats, Indices, Keys
from polarsqps._utils.compiled import deferred_kernel
from polarsqps.simulation.draws.keys import uniforms

# The map is defined on whole numbers of steps, with so many to one unit of normal score. That lets
# a tree's threshold be turned into a normal score that divides the draws in exactly the same way.
STEPS = 1 << 24
# No draw gets this far from zero, so an atom beyond all other values is put there.
FAR = 64 * STEPS
# A table says at which piece of the map to start looking, for each run of 2**RUN_BITS steps.
RUN_BITS = 13
RUNS = 16 * STEPS >> RUN_BITS
SEARCHED_TOGETHER = 512


class QuantileMap:
    """Links one input's values with their normal scores.

    The rows at a knot share a range of normal scores, over which the map is flat. Between two knots
    it is a straight line. An atom has a range of one step, which no draw can be expected to hit.

    Args:
        knots: (m,) increasing values, from the least to the greatest that is not an atom.
        at: (m,) the number of rows at each knot.
        between: (m - 1,) the number of rows strictly between each knot and the next.
        whole: Whether the input takes only whole numbers.
    """

    def __init__(
        self, knots: Floats, at: Indices, between: Indices, *, atoms: Sequence[float], whole: bool
    ) -> None:
        self.knots, self.at, self.whole = knots, at, whole
        self.through = np.cumsum(at + np.append(0, between))  # the rows at or below each knot
        self._values = np.union1d(knots, atoms)
        below, through = self._counts_with_atoms()
        self._below, self._tied = below, through - below
        order = np.arange(len(self._values))
        self._firsts = self._steps(below) + order
        self._ends = self._steps(through) + order + 1
        pieces = self._lay_pieces()
        self._starts = np.append(pieces[:, 0].astype(np.int64), np.iinfo(np.int64).max)
        self._lines = np.ascontiguousarray(pieces[:, 1:])
        run_starts = (np.arange(RUNS) - RUNS // 2) << RUN_BITS
        self._runs = (np.searchsorted(self._starts, run_starts, "right") - 1).astype(np.int32)

    def _counts_with_atoms(self) -> tuple[Floats, Floats]:
        """The rows below each knot or atom, and those at or below it. Atoms count for none."""
        knots, values = self.knots, self._values
        after = np.searchsorted(knots, values).clip(max=len(knots) - 1)
        before = (after - 1).clip(min=0)
        start, stop = self.through[before], (self.through - self.at)[after]
        width = np.where(after > before, knots[after] - knots[before], np.inf)
        share = ((values - knots[before]) / width).clip(0, 1)
        below = np.where(after > 0, start + share * (stop - start), 0.0)
        below = np.where(values > knots[-1], self.through[-1], below)
        return below, below + np.where(values == knots[after], self.at[after], 0)

    def _steps(self, ranks: Floats) -> Indices:
        normal_scores = ndtri((ranks + 0.5) / (self.through[-1] + 1))
        return np.asarray(np.rint(normal_scores * STEPS), np.int64)

    def _lay_pieces(self) -> Floats:
        """A row for each piece of the map: its first step, its value there, its slope, its top."""
        values, firsts, ends = self._values, self._firsts, self._ends
        for outside, shift in ((values < self.knots[0], -FAR), (values > self.knots[-1], FAR)):
            firsts[outside] += shift
            ends[outside] += shift
        # The least and the greatest knot take every draw that falls beyond them.
        starts, stops = firsts.copy(), ends.copy()
        least, greatest = np.searchsorted(values, self.knots[[0, -1]])
        starts[least] = ends[least - 1] if least else -4 * FAR
        stops[greatest] = firsts[greatest + 1] if greatest + 1 < len(values) else 4 * FAR
        starts[0] = -4 * FAR
        widths = starts[1:] - stops[:-1]
        flat = np.column_stack([starts, values, np.zeros(len(values)), values])
        slopes = np.diff(values) / np.maximum(widths, 1)
        sloped = np.column_stack([stops[:-1], values[:-1], slopes, values[1:]])[widths > 0]
        pieces = np.vstack([flat, sloped])
        return pieces[np.argsort(pieces[:, 0], kind="stable")]

    def normal_scores(self, values: Floats, keys: Keys | None = None, stream: int = 0) -> Floats:
        """The normal score of each value, or NaN for a missing one.

        Ties are broken at random by the rows' `keys`, in their own `stream` of random numbers.
        With no keys, tied rows all get the score of their middle rank.
        """
        knot = last_knot_at_or_below(self._values, values).clip(min=0)
        steps = _between_knots(values, knot, self._values, self._firsts, self._ends)
        tied = np.flatnonzero(values == self._values[knot])
        knot = knot[tied]
        if keys is None:
            middles = self._steps(self._below + self._tied / 2) + np.arange(len(self._values))
            steps[tied] = middles.clip(self._firsts, self._ends - 1)[knot]
        else:
            ranks = self._below[knot] + self._tied[knot] * uniforms(keys[tied], stream)
            steps[tied] = (self._steps(ranks) + knot).clip(self._firsts[knot], self._ends[knot] - 1)
        return (steps + 0.5) / STEPS

    def map_back(self, normal_scores: Floats) -> Floats:
        """Replace normal scores with the input's values, in place, and return them."""
        _map_back(normal_scores, self._starts, self._lines, self._runs, self.whole)
        return normal_scores

    def thresholds(self, limits: Floats) -> Floats:
        """For each limit, the greatest normal score that maps back to a value at or below it."""
        low, high = np.full(len(limits), -2 * FAR), np.full(len(limits), 2 * FAR)
        for _ in range((4 * FAR).bit_length() - 1):
            middle = (low + high) // 2
            passes = self.map_back(middle / STEPS) <= limits
            low, high = np.where(passes, middle, low), np.where(passes, high, middle)
        return np.asarray(np.nextafter(high / STEPS, -np.inf))


def _last_knot_in_numpy(knots: Floats, values: Floats) -> Indices:
    return np.where(np.isnan(values), 0, np.searchsorted(knots, values, "right") - 1)


@deferred_kernel(lambda knots, values: 1e4 + 80 * len(values), _last_knot_in_numpy)
def last_knot_at_or_below(knots: Floats, values: Floats) -> Indices:
    """For each value, the position of that knot, or -1 if there is none. NaN gives 0.

    The binary searches of many values take each step together, which leaves no branch to predict.
    """
    found = np.zeros(len(values), np.int64)
    for start in range(0, len(values), SEARCHED_TOGETHER):
        firsts = found[start : start + SEARCHED_TOGETHER]
        some = values[start : start + SEARCHED_TOGETHER]
        length = len(knots)
        while length > 1:
            half = length >> 1
            for row in range(len(some)):
                firsts[row] += half & -np.int64(knots[np.uint64(firsts[row] + half)] <= some[row])
            length -= half
        for row in range(len(some)):
            firsts[row] -= some[row] < knots[0]
    return found


@np.errstate(all="ignore")
def _between_knots(
    values: Floats, knot: Indices, knots: Floats, firsts: Indices, ends: Indices
) -> Floats:
    """Return the step at which each value lies on the line from its knot to the next."""
    following = np.minimum(knot + 1, len(knots) - 1)
    share = (values - knots[knot]) / np.maximum(knots[following] - knots[knot], 1e-300)
    share = np.where((share < 0) | (following == knot), 0.0, share)
    return np.asarray(np.floor(ends[knot] + share * (firsts[following] - ends[knot])))


def _map_back_in_numpy(
    scores: Floats, starts: Indices, lines: Floats, runs: NDArray[np.int32], whole: bool
) -> None:
    present = scores == scores
    steps = np.floor(np.where(present, scores, 0) * STEPS).astype(np.int64)
    pieces = runs.take((steps >> RUN_BITS) + RUNS // 2, mode="clip").astype(np.int64)
    unsure = np.flatnonzero((steps < starts.take(pieces)) | (steps >= starts.take(pieces + 1)))
    pieces[unsure] = (np.searchsorted(starts, steps[unsure], "right") - 1).clip(min=0)
    level, slope, top = lines.take(pieces, axis=0).T
    values = level + slope * (steps - starts.take(pieces))
    values = np.where(values < top, values, top)
    np.copyto(scores, np.rint(values) if whole else values, where=present)


@deferred_kernel(lambda scores, *others: 4e4 + 30 * len(scores), _map_back_in_numpy)
def _map_back(
    scores: Floats, starts: Indices, lines: Floats, runs: NDArray[np.int32], whole: bool
) -> None:
    one = np.uint64(1)
    for at in range(np.uint64(len(scores))):
        score = scores[at]
        if score != score:
            continue
        step = np.int64(np.floor(score * STEPS))
        run = np.uint64((step >> RUN_BITS) + RUNS // 2)
        piece = np.uint64(runs[run] if run < RUNS else 0)
        piece += np.uint64(step >= starts[piece + one])
        piece += np.uint64(step >= starts[piece + one])
        while step >= starts[piece + one]:
            piece += one
        value = lines[piece, 0] + lines[piece, 1] * (step - starts[piece])
        value = value if value < lines[piece, 2] else lines[piece, 2]
        scores[at] = np.rint(value) if whole else value
