"""Questions put to the model at made-up rows: where does it jump, and which input is a cutoff?"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from inspect import isroutine
from itertools import combinations
from typing import NamedTuple

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.columns import floats
from polarsqps.methods.qps.inputs.marginals import Marginal
from polarsqps.models.function import Function, FunctionModel
from polarsqps.models.plan import Plan
from polarsqps.models.policy import Policy
from polarsqps.models.sql import SQL
from polarsqps.simulation.simulator import Simulator

# A smaller change in the model's probability is too little to learn from.
LEAST_JUMP = 0.01
HALVINGS = 32
PROBED_ROWS = 512
# Pairs of inputs are searched for a column of cutoffs only if there are no more inputs than this.
MOST_PAIRED = 12
# A pair is a score and its cutoff if changing one alters at least so many decisions, and changing
# both together alters no more than this share of that number.
LEAST_CHANGES, CHANGES_BY_ROUNDING = 10, 0.01

# The model's answers at one position on each of some numbered lines.
LineAnswers = Callable[[Indices, Floats], Floats]


class Brackets(NamedTuple):
    """Stretches of lines, with the model's answers at their two ends."""

    line: Indices
    low: Floats
    high: Floats
    low_answer: Floats
    high_answer: Floats

    def changing(self) -> Brackets:
        chosen = np.abs(self.high_answer - self.low_answer) >= LEAST_JUMP
        return self if chosen.all() else Brackets._make(field[chosen] for field in self)


def narrow_to_jumps(answers: LineAnswers, brackets: Brackets) -> Brackets:
    """Halve each bracket toward its greater change. Only those that hold a jump remain."""
    brackets = brackets.changing()
    for _ in range(HALVINGS):
        line, low, high, low_answer, high_answer = brackets
        if not len(line):
            break
        middle = low + (high - low) / 2
        answer = answers(line, middle)
        lower = np.abs(answer - low_answer) >= np.abs(high_answer - answer)
        brackets = Brackets(
            line=line,
            low=np.where(lower, low, middle),
            high=np.where(lower, middle, high),
            low_answer=np.where(lower, low_answer, answer),
            high_answer=np.where(lower, answer, high_answer),
        ).changing()
    return brackets


def with_values(rows: pl.DataFrame, values: Mapping[str, Floats]) -> pl.DataFrame:
    """The rows with other values in some columns."""
    return pl.DataFrame(
        [
            pl.Series(column.name, values[column.name]) if column.name in values else column
            for column in rows
        ]
    )


def has_jumps(simulator: Simulator, sample: pl.DataFrame) -> bool:
    """Whether the model's answer jumps on any of the lines between some pairs of rows."""
    return len(narrow_to_jumps(*lines_between_rows(simulator, sample)).line) > 0


def lines_between_rows(simulator: Simulator, sample: pl.DataFrame) -> tuple[LineAnswers, Brackets]:
    """The model's probe along the lines between some pairs of rows, and those lines' ends."""
    count = min(PROBED_ROWS, sample.height // 2)
    points = on_lines(simulator, sample.head(count), sample.slice(count, count))

    def answers(line: Indices, along: Floats) -> Floats:
        return simulator.probe(points(line, along))

    line, low, high = np.arange(count), np.zeros(count), np.ones(count)
    return answers, Brackets(line, low, high, answers(line, low), answers(line, high))


def on_lines(
    simulator: Simulator, starts: pl.DataFrame, others: pl.DataFrame
) -> Callable[[Indices, Floats], pl.DataFrame]:
    """Gives the rows that lie a share of the way from some of `starts` to their `others`."""
    origins = {name: floats(starts[name]) for name in simulator.layout.scales}
    moves = {}
    for name, origin in origins.items():
        target, atoms = floats(others[name]), simulator.layout.atoms.get(name, ())
        stays = np.isin(origin, atoms) | np.isin(target, atoms) | np.isnan(target)
        moves[name] = np.where(stays, 0.0, target - origin)

    def points(line: Indices, along: Floats) -> pl.DataFrame:
        values = {name: origins[name][line] + along * moves[name][line] for name in origins}
        return with_values(starts[line], values)

    return points


def read_by_a_rule(plan: Plan, inputs: Iterable[str]) -> list[str]:
    """The inputs that may be cutoffs. Two features of a fitted model pair up only by chance."""
    read: set[str] = set()
    for model in plan.single_models:
        if isinstance(model, Policy):
            read.update(model.rule.meta.root_names())
        elif isinstance(model, pl.Expr | SQL | Function) or isroutine(model):
            return list(inputs)
    return [name for name in inputs if name in read or isinstance(plan.model, FunctionModel)]


def cutoff_columns(
    simulator: Simulator, sample: pl.DataFrame, marginals: Mapping[str, Marginal]
) -> dict[str, str]:
    """The inputs that are cutoffs for another, each with that other's name.

    In such a pair only the difference or the ratio matters to the model. The one with fewer values
    is taken for the cutoff. Holding it fixed is valid even if that guess is wrong.
    """
    if not 2 <= len(marginals) <= MOST_PAIRED:
        return {}
    count = min(PROBED_ROWS, sample.height // 2, 10 * simulator.rows // len(marginals) ** 2)
    if count < LEAST_CHANGES:
        return {}
    rows, others = sample.head(count), sample.slice(count, count)
    coarse_first = sorted(marginals, key=lambda name: (len(marginals[name].values), name))
    pairs = [pair for pair in combinations(coarse_first, 2) if _may_be_paired(rows, *pair)]
    if not pairs:
        return {}
    altered = [with_values(rows, {name: floats(rows[name]) for name in marginals})]
    for cutoff, running in pairs:
        altered += _altered_pairs(altered[0], others, cutoff, running, marginals[running])
    answers = simulator.probe(pl.concat(altered)).reshape(-1, count)
    changes = (np.abs(answers[1:] - answers[0]) >= LEAST_JUMP).sum(axis=1).reshape(-1, 2, 2)
    found: dict[str, str] = {}
    for (cutoff, running), ways in zip(pairs, changes, strict=True):
        paired = any(
            alone >= LEAST_CHANGES and together <= CHANGES_BY_ROUNDING * alone
            for alone, together in ways
        )
        if paired and running not in found:
            found.setdefault(cutoff, running)
    return found


def _may_be_paired(rows: pl.DataFrame, cutoff: str, running: str) -> bool:
    return not np.isnan(floats(rows[cutoff]) + floats(rows[running])).all()


def _altered_pairs(
    rows: pl.DataFrame, others: pl.DataFrame, cutoff: str, running: str, marginal: Marginal
) -> list[pl.DataFrame]:
    """Four copies of the rows that have other rows' cutoffs.

    The second keeps the running variable's difference from its cutoff, and the fourth their ratio.
    The first and third change the cutoff alone. The third keeps its sign, since a rule that reads
    only the two signs also depends on nothing but the ratio, yet has a cutoff in each input.
    A row stays as it is where the running variable would leave its range.
    """
    x, old, new = floats(rows[running]), floats(rows[cutoff]), floats(others[cutoff])
    altered = []
    with np.errstate(all="ignore"):
        same_sign = np.where(new * old < 0, old, new)
        for moved, lone in ((new + (x - old), new), (new * (x / old), same_sign)):
            in_range = (moved >= marginal.values[0]) & (moved <= marginal.values[-1])
            alone = {cutoff: np.where(in_range, lone, old)}
            together = {cutoff: np.where(in_range, new, old), running: np.where(in_range, moved, x)}
            altered += [with_values(rows, alone), with_values(rows, together)]
    return altered
