"""The replay: does the logged recommendation agree with the model, or with a column of scores?"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.columns import floats
from polarsqps._utils.errors import FormulaError
from polarsqps.methods.qps.recommendation import Candidate, Level, Recommendation, holds
from polarsqps.sources.scorers import GIVEN, OWN_ANSWER, ScoreSets
from polarsqps.stats.agreement import (
    MOST_ERRORS,
    MOST_MISMATCH,
    Agreement,
    LevelSums,
    model_warnings,
)

# The recommendation's slope on a true probability is 1, and on a rule's QPS it is steeper. A column
# of scores is suspect if the slope is clearly below this.
LEAST_SLOPE = 0.75


class ColumnReplay:
    """The sums for each value of one candidate, for as long as it has shown no more than two."""

    def __init__(self) -> None:
        self.levels: dict[Level, LevelSums] = {}
        self.has_more_levels = False

    def add(self, column: pl.Series, answers: Floats) -> None:
        if checks.holds_numbers(column.dtype):
            column = pl.Series(floats(column))
            unseen = ~np.isnan(floats(column))
        else:
            column = column.cast(pl.String)
            unseen = column.is_not_null().to_numpy()
        while unseen.any() and (sums := self.at(level := column[int(unseen.argmax())])):
            rows = holds(column, level)
            sums.add(answers[rows])
            unseen = unseen & ~rows

    def at(self, level: Level) -> LevelSums | None:
        """The sums for a value, or None once there are too many values."""
        self.has_more_levels |= level not in self.levels and len(self.levels) == 2
        return None if self.has_more_levels else self.levels.setdefault(level, LevelSums())

    def merge(self, later: ColumnReplay) -> None:
        self.has_more_levels |= later.has_more_levels
        for level, more in later.levels.items():
            if sums := self.at(level):
                sums.merge(more)

    def codings(self) -> list[tuple[Level, Level]]:
        """Which value may mean yes, and which no. Of zeros and ones, the ones always mean yes."""
        if self.has_more_levels:
            return []
        if self.levels.keys() <= {0, 1}:
            return [(1.0, 0.0)]
        low, *high = sorted(self.levels)
        return [(high[0], low), (low, high[0])] if high else []

    def agreement(self, yes: Level, no: Level) -> Agreement:
        return Agreement(self.levels.get(yes, LevelSums()), self.levels.get(no, LevelSums()))


class Findings(Protocol):
    """What a fit reports of any replay."""

    @property
    def recommendation(self) -> Recommendation | None: ...

    @property
    def statistics(self) -> tuple[float | None, float | None]:
        """The share of mismatches and the p-value of calibration, where each applies."""

    @property
    def agreement(self) -> Agreement | None: ...

    def warnings(self) -> list[str]: ...


class Replay:
    """The replay of each candidate for the recommendation. Read its findings only at the end.

    Args:
        scores: The name of the user's column of scores, if they stand in for the model's answers.
    """

    def __init__(self, candidates: Sequence[Candidate], scores: str | None = None) -> None:
        self.candidates, self.scores = candidates, scores
        self.columns = {candidate.name: ColumnReplay() for candidate in candidates}

    @cached_property
    def _best(self) -> tuple[Recommendation, Agreement] | None:
        readings = []
        for candidate in self.candidates:
            column = self.columns[candidate.name]
            codings = [
                (Recommendation(candidate, *coding), column.agreement(*coding))
                for coding in column.codings()
            ]
            readings += sorted(codings, key=_squared_error)[:1]
        telling = [reading for reading in readings if reading[1].is_telling]
        return min(telling, key=_squared_error, default=next(iter(readings), None))

    @property
    def recommendation(self) -> Recommendation | None:
        """The two-valued candidate that best follows the answers or, if none does, the first."""
        return None if self._best is None else self._best[0]

    @property
    def agreement(self) -> Agreement | None:
        return None if self._best is None else self._best[1]

    @property
    def statistics(self) -> tuple[float | None, float | None]:
        found = self.agreement
        return (None, None) if found is None else (found.mismatch_share, found.calibration_p_value)

    def warnings(self) -> list[str]:
        if self._best is None:
            return []
        if self.scores is None:
            z, found = self._best
            return model_warnings(z.name, z.written(True), found)
        return _score_warnings(self.scores, *self._best)


def _squared_error(reading: tuple[Recommendation, Agreement]) -> float:
    return round(reading[1].squared_error, 6)  # so that rounding breaks no tie


def _score_warnings(scores: str, z: Recommendation, found: Agreement) -> list[str]:
    """A QPS need not be calibrated, so only what no QPS or probability would give is reported."""
    event = f"{z.name!r} is {z.written(True)}"
    remedy = (
        "Give that one arm's probability for every row, or value a policy with "
        f'counterfactual("y ~ arm | chosen({scores})", ...).'
    )
    if found.is_of_chosen_arm:
        if found.is_one_of_two_chosen:
            remedy += f" With two arms, use one minus {scores!r} in the other rows."
        return [
            f"{scores!r} looks like the probability of whichever arm was chosen, as a bandit logs "
            f"it. The score must be the probability that {event}, so the estimate is wrong. "
            f"{remedy}"
        ]
    advice = (
        f"The score must be the probability that {event}. Check how both columns were made. Is it "
        f"the probability of the arm that each row got? {remedy}"
    )
    if found.mismatches > MOST_MISMATCH * found.certain:
        return [
            f"{z.name!r} contradicts {scores!r} on {found.mismatches:,} of the {found.certain:,} "
            f"rows whose score is 0 or 1. {advice}"
        ]
    slope, error = found.slope
    if slope + MOST_ERRORS * error < LEAST_SLOPE:
        return [
            f"{z.name!r} does not follow {scores!r}: its slope on the score is {slope:.2f}, and "
            f"should be at least 1. {advice}"
        ]
    return []


class ReplayMonitor:
    """Compares the candidates for the recommendation with the model's own answers.

    Args:
        scores: The name of the user's column of scores, if there is no model.
    """

    def __init__(self, candidates: Sequence[Candidate], scores: str | None = None) -> None:
        self.replay = Replay(candidates, scores)

    @property
    def recommendations(self) -> Sequence[str] | None:
        candidates = self.replay.candidates
        return None if any(one.computed for one in candidates) else [one.name for one in candidates]

    def findings(self) -> Replay:
        return self.replay

    def add(self, batch: pl.DataFrame, scores: ScoreSets) -> None:
        for candidate in self.replay.candidates:
            answers = scores[OWN_ANSWER if self.replay.scores is None else GIVEN]
            column = self.replay.columns[candidate.name]
            try:
                if not column.has_more_levels:
                    column.add(candidate.values(batch), answers)
            except FormulaError:  # the term cannot be computed batch by batch
                column.has_more_levels = True

    def add_settled(self, column: str, counts: dict[Level, tuple[int, int]] | None) -> None:
        replay = self.replay.columns[column]
        replay.has_more_levels |= counts is None
        for level, certain in (counts or {}).items():
            if sums := replay.at(level):
                sums.certain += certain

    def merge(self, later: ReplayMonitor) -> None:
        for name, replay in later.replay.columns.items():
            self.replay.columns[name].merge(replay)
