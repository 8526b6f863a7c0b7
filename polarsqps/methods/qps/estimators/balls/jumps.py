"""The jumps in an amount, apart from its slopes.

A segment is halved for as long as the amount at its middle is not the mean of those at its ends.
For a smooth amount that second difference soon vanishes, and for a jump it never does. The result
only changes sign when a segment's ends change places, which is what keeps the instrument balanced.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.columns import floats
from polarsqps.methods.qps.inputs.probes import (
    LEAST_JUMP,
    PROBED_ROWS,
    Brackets,
    LineAnswers,
    lines_between_rows,
    narrow_to_jumps,
    with_values,
)
from polarsqps.simulation import loop
from polarsqps.simulation.draws.balls import Balls, Draws
from polarsqps.simulation.protocol import Evaluator
from polarsqps.simulation.simulator import Simulator

HALVINGS = 14
# Among the draws, a jump of less than this share of the typical one counts with the slopes.
SMALLEST_SHARE = 0.05
# An amount has slopes if it changes at more than this share of rows when they are barely moved.
SLOPED_ROWS, NUDGE = 0.02, 1e-5


def find_jumps(answers: LineAnswers, brackets: Brackets, least: float) -> Brackets:
    """The short stretches of these lines in which the amount jumps by more than `least`."""
    for _ in range(HALVINGS):
        if not len(brackets.line):
            break
        middle = (brackets.low + brackets.high) / 2
        amount = answers(brackets.line, middle)
        bent = np.abs(brackets.low_answer + brackets.high_answer - 2 * amount) > least
        halves = (
            brackets._replace(high=middle, high_answer=amount),
            brackets._replace(low=middle, low_answer=amount),
        )
        fields = zip(*halves, strict=True)
        brackets = Brackets._make(np.concatenate([one[bent], other[bent]]) for one, other in fields)
    jumps = np.abs(brackets.high_answer - brackets.low_answer) > least
    return Brackets._make(field[jumps] for field in brackets)


def typical_jump(simulator: Simulator, sample: pl.DataFrame) -> float:
    """The median size of the jumps between some pairs of rows, or 0 if there are none."""
    answers, lines = lines_between_rows(simulator, sample)
    # Halving them further leaves out those that are only a steep slope.
    jumps = narrow_to_jumps(answers, find_jumps(answers, lines, least=10 * LEAST_JUMP))
    sizes = np.abs(jumps.high_answer - jumps.low_answer)
    return float(np.median(sizes) / simulator.as_probe(np.ones(1))[0]) if len(sizes) else 0.0


def has_slopes(simulator: Simulator, sample: pl.DataFrame) -> bool:
    """Whether the amount changes smoothly in some input. That of a tree does not."""
    rows, layout, rng = sample.head(4 * PROBED_ROWS), simulator.layout, np.random.default_rng(0)
    amounts = []
    # Both copies move, so that a row on a cutoff is on the same side of it in each.
    directions = {name: NUDGE * scale * rng.uniform(1, 2) for name, scale in layout.scales.items()}
    for steps in (1, 2):
        moved = {name: floats(rows[name]) + steps * step for name, step in directions.items()}
        amounts.append(simulator.own_answers(with_values(rows, moved)))
    return bool(np.mean(np.abs(amounts[1] - amounts[0]) > 0) > SLOPED_ROWS)


class JumpsOnly(Evaluator):
    """Answers, at a draw, with the row's own amount plus the jumps on the way there."""

    def __init__(self, evaluator: Evaluator, typical_jump: float) -> None:
        self._evaluator, self._least = evaluator, SMALLEST_SHARE * typical_jump
        self.inputs, self.path = evaluator.inputs, evaluator.path

    @property
    def batch_points(self) -> int:
        return 1 << 15

    def screen(self, balls: Balls, qps: Floats, draws: int) -> list[tuple[Evaluator, Indices]]:
        return [(self, rows) for _, rows in self._evaluator.screen(balls, qps, draws)]

    def draw(self, balls: Balls, rows: Indices, first: int, count: int) -> Draws:
        return balls.draw(list(balls.axes), rows, first, count)

    def answer(self, points: Draws) -> Floats:
        rows = points.balls.at_centres().take(points.rows)
        owner = np.arange(len(rows)).repeat(points.count)
        starts = rows.centres[:, owner]
        steps = points.values - starts

        def amounts(line: Indices, along: Floats) -> Floats:
            moved = replace(
                rows.take(owner[line]), centres=starts[:, line] + along * steps[:, line]
            )
            return self._at_centres(moved)

        line, own = np.arange(len(points)), self._at_centres(rows)[owner]
        low, high = np.zeros(len(line)), np.ones(len(line))
        ends = amounts(line, high)
        jumps = find_jumps(amounts, Brackets(line, low, high, own, ends), self._least)
        total = np.bincount(jumps.line, jumps.high_answer - jumps.low_answer, len(line))
        return np.where(np.isnan(ends), np.nan, own + total)

    def _at_centres(self, balls: Balls) -> Floats:
        amounts = np.empty(len(balls))
        loop.settle(self._evaluator, balls, np.arange(len(balls)), amounts)
        return amounts
