"""The boundary's instrument for one moving input: local quadratic regression at each cutoff.

In a sharp design with one cutoff, this gives the bias-corrected estimate of Calonico, Cattaneo and
Titiunik (2014) with a triangular kernel and one bandwidth for both of their steps.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from polarsqps._utils.arrays import Flags, Floats
from polarsqps.methods.qps.estimators.recentred.window import Window
from polarsqps.methods.qps.inputs.sharing import Sharing
from polarsqps.sources.request import ScoredRows
from polarsqps.sources.scorers import OWN_ANSWER, ScoreSets
from polarsqps.stats.local.smoothing import EQUIVALENT_KERNELS

# The names of a row's scores.
DISTANCE = "distance"  # from the nearest cutoff, or infinity
JUMP = "jump"  # the model's answer on the row's side of it, less that on the other side
REACH = "reach"  # half of the distance from that cutoff to the next, where its window must end
CUTOFF = "cutoff"
AT_ATOM = "at atom"  # 1 for a row at an atom, which says nothing of its neighbours

# Each cutoff has polynomials of its own if there are so many rows for each.
ROWS_PER_CUTOFF = 100


View = Callable[[ScoreSets], ScoreSets]


def as_they_are(scores: ScoreSets) -> ScoreSets:
    return scores


@dataclass(frozen=True, eq=False, kw_only=True)
class CutoffWindow(Window):
    """The rows within `bandwidth` of a cutoff, in the running variable's own units.

    Attributes:
        cutoffs: All the cutoffs if they are few, and otherwise none.
        cutoff_range: The least and the greatest.
        view: Gives the scores that are named above from all of the rows' scores.
    """

    delta: float
    rows: int
    running: str
    bandwidth: float
    cutoffs: Floats
    cutoff_range: tuple[float, float]
    order: int = 2
    sharing: Sharing | None = None
    view: View = as_they_are

    def position(self, reach: float, scores: ScoreSets) -> Floats:
        scores = self.view(scores)
        is_pivotal = (scores[JUMP] != 0) & (scores[AT_ATOM] == 0)
        return np.where(is_pivotal, np.copysign(scores[DISTANCE] / reach, scores[JUMP]), np.inf)

    def without_slopes(self) -> CutoffWindow:
        return replace(self, order=0)

    def jumps(self, scores: ScoreSets) -> Floats:
        return self.view(scores)[JUMP]

    def _position(self, scores: ScoreSets) -> Floats:
        """Place each row, from 0 at the cutoff to 1 at the window's end and beyond."""
        position = scores[DISTANCE] / np.minimum(scores[REACH], self.bandwidth)
        return np.asarray(np.minimum(position + scores[AT_ATOM], 1))

    def keeps(self, scores: ScoreSets) -> Flags:
        return self._position(self.view(scores)) < 1

    def gamma(self, scores: ScoreSets) -> Floats:
        scores = self.view(scores)
        u = self._position(scores)
        shape = np.polynomial.polynomial.polyval(u, EQUIVALENT_KERNELS[self.order])
        return np.asarray(scores[JUMP] * (1 - u) * shape)

    def weights(self, scores: ScoreSets) -> Floats:
        scores = self.view(scores)
        return np.asarray(np.abs(scores[JUMP]) * (1 - self._position(scores)))

    def qps(self, scores: ScoreSets) -> Floats:
        scores = self.view(scores)
        return np.asarray(
            (scores[OWN_ANSWER] - scores[JUMP] * (1 - self._position(scores)) / 2).clip(0, 1)
        )

    def widths(self) -> dict[str, float]:
        return {self.running: self.bandwidth}

    def cutoffs_shown(self) -> tuple[float, ...]:
        """Without the error of the search for them, and with no minus sign on a zero."""
        digits = 6 - math.floor(math.log10(self.bandwidth))
        return tuple(round(float(cutoff), digits) + 0.0 for cutoff in self.cutoffs)

    def controls(self, rows: ScoredRows) -> list[Any]:
        """A level, and a polynomial on each side, for each cutoff or for all of them together."""
        if not self.order:
            return []
        scores = self.view(rows.scores)
        u, side = self._position(scores), np.sign(scores[JUMP])
        inside = u < 1
        terms: list[Any] = [inside, u * inside, u * side * inside]
        if self.order == 2:
            terms += [terms[1] * u, terms[2] * u]
        if len(self.cutoffs) == 1:
            return terms
        if 1 < len(self.cutoffs) <= self.rows / ROWS_PER_CUTOFF:
            own = np.searchsorted((self.cutoffs[1:] + self.cutoffs[:-1]) / 2, scores[CUTOFF])
            return [term * (own == k) for k in range(len(self.cutoffs)) for term in terms]
        low, high = self.cutoff_range
        place = inside * (2 * (scores[CUTOFF] - low) / (high - low or 1) - 1).clip(-1, 1)
        distance = np.where(inside, scores[DISTANCE] / self.bandwidth, 0.0)
        return [*terms, distance * side, place, place**2, place**3]
