"""Which pairs of arms meet, and each pair's rows in the form of a yes/no model's."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.labels import MISSING, UNKNOWN, label_codes
from polarsqps.methods.qps.arm_pair import ArmPair
from polarsqps.methods.qps.inputs.probes import on_lines
from polarsqps.methods.qps.protocol import Estimator
from polarsqps.simulation.simulator import Simulator
from polarsqps.sources.overlap import KeepRule, ScoreCounts
from polarsqps.sources.request import KeptRows, ScanTotals, ScoredRows
from polarsqps.sources.scorers import OWN_ANSWER, ScoreSets, of_arm

# A column that is added to a pair's rows: 1 for a row that took up neither of its arms.
TOOK_ANOTHER = "took another arm"
# The kept rows are held in memory, by arm, if they have no more values than this.
MOST_HELD = 1 << 26
# Lines drawn from each arm to the other, and the fewest that can show that the two never meet.
LINES, LEAST_LINES, HALVINGS = 64, 10, 20


@dataclass(frozen=True)
class ArmColumns:
    """The columns that hold arms: the logged one, and any that say which arm was taken up."""

    logged: str
    taken: tuple[str, ...]
    arms: tuple[Any, ...]

    def codes(self, part: ScoredRows, name: str | None = None) -> Indices:
        return label_codes(part.columns[name or self.logged], self.arms)

    def of_pair(
        self, pair: ArmPair, scores: Callable[[ArmPair, ScoreSets], ScoreSets], part: ScoredRows
    ) -> ScoredRows:
        """The rows that got either arm, with 1 for `pair.arm` in each column of arms, else 0."""
        in_pair = np.isin(self.codes(part), (pair.arm, pair.versus))
        part = ScoredRows(part.columns, scores(pair, part.scores)).where(in_pair)
        columns, another = part.columns.to_dict(), np.zeros(len(part))
        for name in (self.logged, *self.taken):
            codes = self.codes(part, name)
            missing = np.where(codes == MISSING, np.nan, 0.0)
            columns[name] = pl.Series(missing + (codes == pair.arm), nan_to_null=True)
            another = np.maximum(another, missing + ~np.isin(codes, (pair.arm, pair.versus)))
        columns[TOOK_ANOTHER] = pl.Series(another, nan_to_null=True)
        return ScoredRows(pl.DataFrame(columns), part.scores)


def holds_arms(kept: KeptRows, name: str, arms: Sequence[Any], dtype: pl.DataType) -> bool:
    """Whether a treatment names the arm taken up. If it is a number, it may be an amount instead.

    Numbers are arms if all are labels. With more than two arms, two values mean yes and no.
    """
    if not (dtype.is_numeric() or dtype == pl.Boolean):
        return True
    codes = set().union(*kept.map(partial(_distinct_codes, name, arms))) - {MISSING}
    return UNKNOWN not in codes and (len(codes) > 2 or len(arms) == 2)


def _distinct_codes(name: str, arms: Sequence[Any], part: ScoredRows) -> set[int]:
    return set(np.unique(label_codes(part.columns[name], arms)).tolist())


class PairRows:
    """Gives each pair's share of the kept rows.

    Args:
        rows: For each arm, the rows of the whole table that got it.

    Attributes:
        in_reach: (arms, arms): the rows that got the first and could have got the second.
    """

    def __init__(
        self, kept: KeptRows, columns: ArmColumns, estimator: Estimator, rows: Sequence[int]
    ) -> None:
        self._kept, self.columns, self._rows = kept, columns, rows
        self._scores, self._rules = estimator.pair_scores(), estimator.rules
        sizes = list(kept.map(partial(_reach, columns, estimator.reach_sets)))
        self.in_reach: Indices = np.sum([counts for counts, _ in sizes], axis=0)
        self._held: ScoredRows | None = None
        if estimator.table.local and sum(values for _, values in sizes) <= MOST_HELD:
            self._held = kept.collect()
            codes = columns.codes(self._held)
            self._by_arm = [np.flatnonzero(codes == arm) for arm in range(len(columns.arms))]

    def of(self, pair: ArmPair) -> KeptRows:
        """The pair's rows, counted as if those that got either arm were the whole table."""
        step, rules = partial(self.columns.of_pair, pair, self._scores), self._rules
        if self._held is None:
            kept = self._kept.then(step)
        else:
            rows = np.sort(np.concatenate([self._by_arm[pair.arm], self._by_arm[pair.versus]]))
            scores = _Taken(self._held.scores, rows)
            part = step(ScoredRows(self._held.columns[rows], scores))
            kept = KeptRows.holding(part, self._kept.totals)
        used = np.sum(list(kept.map(partial(_kept_by_side, self.columns.logged, rules))), axis=0)
        zeros, ones = self._rows[pair.versus], self._rows[pair.arm]
        counts = {
            rule: ScoreCounts(zeros + ones, zeros - int(no), ones - int(yes), int(no + yes))
            for rule, (no, yes) in zip(rules, used, strict=True)
        }
        return replace(kept, totals=ScanTotals(counts, None))


class _Taken(dict[str, Floats]):
    """Some rows of sets of scores, each gathered when it is asked for. A pair needs few of them."""

    def __init__(self, scores: ScoreSets, rows: Indices) -> None:
        self._scores, self._rows = scores, rows

    def __missing__(self, name: str) -> Floats:
        return self.setdefault(name, self._scores[name][self._rows])


def _reach(columns: ArmColumns, names: Sequence[str], part: ScoredRows) -> tuple[Indices, int]:
    """A part's share of `in_reach`, and its number of values."""
    codes, count = columns.codes(part), len(columns.arms)
    counts = np.empty((count, count), np.int64)
    for arm in range(count):
        reached = np.any([np.abs(part.scores[of_arm(name, arm)]) > 0 for name in names], axis=0)
        counts[:, arm] = np.bincount(codes[reached & (codes >= 0)], minlength=count)
    return counts, len(part) * (part.columns.width + len(part.scores))


def _kept_by_side(logged: str, rules: Sequence[KeepRule], part: ScoredRows) -> Indices:
    """(rules, 2): the rows that each rule keeps, of those that got each arm."""
    got_arm = part.columns[logged].to_numpy() == 1
    kept = (rule.keeps(part.scores, len(part)) for rule in rules)
    return np.array([np.bincount(got_arm[flags], minlength=2) for flags in kept])


def share_a_boundary(kept: KeptRows, rule: KeepRule, pair: ArmPair, simulator: Simulator) -> bool:
    """False if a third arm always lies between the two, though a ball can reach across it.

    Lines are drawn from rows of each arm to rows of the other, and halved to find where they leave
    the first arm. Arms that are randomised against each other need no boundary.
    """
    inputs = simulator.layout.stored.names()
    pieces = list(kept.map(partial(_examples, rule, inputs)))
    if any(randomised for randomised, _ in pieces) or not simulator.layout.scales:
        return True
    sides = [pl.concat(frames) for frames in zip(*(rows for _, rows in pieces), strict=True)]
    if not (count := min(LINES, *map(len, sides))):
        return True  # the fit reports that it has too few rows
    no, yes = (rows.gather_every(len(rows) // count).head(count) for rows in sides)
    points = on_lines(simulator, pl.concat([no, yes]), pl.concat([yes, no]))
    start, goal = np.repeat([[pair.versus, pair.arm], [pair.arm, pair.versus]], count, axis=1)

    def gives(arms: Indices, line: Indices, along: Floats) -> Any:
        return simulator.own_answers(points(line, along))[np.arange(len(line)), arms[line]] > 0

    line = np.flatnonzero(gives(goal, np.arange(2 * count), np.ones(2 * count)))
    if len(line) < LEAST_LINES:
        return True
    low, high = np.zeros(len(line)), np.ones(len(line))
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        inside = gives(start, line, middle)
        low, high = np.where(inside, middle, low), np.where(inside, high, middle)
    return bool(gives(goal, line, high).any())


def _examples(
    rule: KeepRule, inputs: Sequence[str], part: ScoredRows
) -> tuple[bool, list[pl.DataFrame]]:
    """Whether any kept row is randomised, and the inputs of some kept rows of each arm."""
    part = part.kept_by(rule)
    answers, rows = part.scores[OWN_ANSWER], pl.DataFrame([part.columns[name] for name in inputs])
    sides = (np.flatnonzero(answers == side) for side in (0, 1))
    examples = [rows[side[:: 1 + len(side) // (2 * LINES)]] for side in sides]
    return bool(((answers > 0) & (answers < 1)).any()), examples
