"""The rows near a boundary that a fit uses, and those from which such a window is chosen."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from polarsqps._utils.arrays import Flags, Floats
from polarsqps.methods.qps.inputs.sharing import Sharing
from polarsqps.sources.overlap import ScoreCounts
from polarsqps.sources.request import ScoredRows
from polarsqps.sources.scorers import OWN_ANSWER, ScoreSets


class Window(ABC):
    """The boundary's instrument at one width. It can be pickled."""

    delta: float  # its radius or bandwidth, in the unit of delta
    rows: int  # about how many lie in it
    running: str | None = None  # an input whose polynomials are among `controls`
    sharing: Sharing | None = None  # the clusters whose rows stand at one point

    @abstractmethod
    def keeps(self, scores: ScoreSets) -> Flags: ...

    @abstractmethod
    def gamma(self, scores: ScoreSets) -> Floats:
        """γ_b, which is balanced against every smooth function of the inputs."""

    @abstractmethod
    def weights(self, scores: ScoreSets) -> Floats:
        """How much each row counts when the controls are partialled out. It is 0 if γ_b is."""

    @abstractmethod
    def qps(self, scores: ScoreSets) -> Floats:
        """The QPS at the window's full width, for the plots."""

    @abstractmethod
    def widths(self) -> dict[str, float]:
        """How far the window reaches along each moving input, in that input's units."""

    def position(self, reach: float, scores: ScoreSets) -> Floats:
        """Measure each row's distance from its cutoff, as `Region.position` does."""
        raise NotImplementedError

    def without_slopes(self) -> Window:
        """Leave the polynomials on each side of the cutoff to the caller."""
        raise NotImplementedError

    def cutoffs_shown(self) -> tuple[float, ...]:
        """The cutoffs of `running`, if there are few."""
        return ()

    def controls(self, rows: ScoredRows) -> list[Any]:
        return []


def randomised(scores: ScoreSets) -> Flags:
    answers = scores[OWN_ANSWER]
    return (answers > 0) & (answers < 1)


def count_by_answer(scores: ScoreSets, kept: Flags, scored: Flags) -> ScoreCounts:
    """A row that is left out counts with the rows of score 0 or 1, by the model's answer there."""
    left_out, answers = scored & ~kept, scores[OWN_ANSWER]
    return ScoreCounts(
        total=len(kept),
        zeros=int(np.count_nonzero(left_out & (answers < 0.5))),
        ones=int(np.count_nonzero(left_out & (answers >= 0.5))),
        kept=int(np.count_nonzero(kept)),
    )


@dataclass(frozen=True)
class Candidates:
    """Keeps the rows that are randomised, or for which any of some sets of scores is not zero."""

    score_sets: tuple[str, ...]
    keeps_settled_rows: ClassVar[bool] = False

    def keeps(self, scores: ScoreSets, rows: int) -> Flags:
        near = randomised(scores)
        for name in self.score_sets:
            near |= scores[name] != 0
        return near & self._scored(scores)

    def count(self, scores: ScoreSets, kept: Flags) -> ScoreCounts:
        return count_by_answer(scores, kept, self._scored(scores))

    def _scored(self, scores: ScoreSets) -> Flags:
        return ~np.isnan(sum((scores[name] for name in self.score_sets), scores[OWN_ANSWER]))
