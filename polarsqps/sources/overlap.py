"""Rules for keeping rows, and counts of the rows that each leaves out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from polarsqps._utils.arrays import Flags
from polarsqps.sources.scorers import ScoreSets


@dataclass(frozen=True)
class ScoreCounts:
    """Rows by what a rule did with them. Those that are in no other count have no score."""

    total: int = 0
    zeros: int = 0
    ones: int = 0
    kept: int = 0

    @property
    def unscored(self) -> int:
        return self.total - self.zeros - self.ones - self.kept

    def __add__(self, other: ScoreCounts) -> ScoreCounts:
        return ScoreCounts(
            total=self.total + other.total,
            zeros=self.zeros + other.zeros,
            ones=self.ones + other.ones,
            kept=self.kept + other.kept,
        )


class KeepRule(Protocol):
    """Says from their scores which rows a fit uses. It is hashable, and can be pickled."""

    # Whether it may keep a row at which all the scores are 0, or all are 1.
    keeps_settled_rows: ClassVar[bool]

    def keeps(self, scores: ScoreSets, rows: int) -> Flags:
        """(rows,)"""

    def count(self, scores: ScoreSets, kept: Flags) -> ScoreCounts:
        """Account for every row, given those that it keeps."""


@dataclass(frozen=True)
class Overlap:
    """Keeps the rows with 0 < score < 1 in one set of scores."""

    score_set: str
    keeps_settled_rows: ClassVar[bool] = False

    def keeps(self, scores: ScoreSets, rows: int) -> Flags:
        values = scores[self.score_set]
        return (values > 0) & (values < 1)

    def count(self, scores: ScoreSets, kept: Flags) -> ScoreCounts:
        values = scores[self.score_set]
        return ScoreCounts(
            total=len(kept),
            zeros=int(np.count_nonzero(values == 0)),
            ones=int(np.count_nonzero(values == 1)),
            kept=int(np.count_nonzero(kept)),
        )


@dataclass(frozen=True)
class EveryRow:
    """Keeps every row, whatever its scores."""

    keeps_settled_rows: ClassVar[bool] = True

    def keeps(self, scores: ScoreSets, rows: int) -> Flags:
        return np.ones(rows, dtype=bool)

    def count(self, scores: ScoreSets, kept: Flags) -> ScoreCounts:
        return ScoreCounts(total=len(kept), kept=len(kept))
