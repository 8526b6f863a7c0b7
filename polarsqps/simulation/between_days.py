"""An amount as a function of a date, with its slopes made smooth.

Draws of a Date are rounded to whole days, so an amount that grows with the date would be a
staircase, and each step would pass for one of the rule's jumps. Within a day, the amount is
therefore given the lesser of its changes to the day before and the day after, or none if they
disagree in sign (the minmod limiter). A steady slope becomes a straight line, and a jump stays one.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.columns import floats
from polarsqps.simulation.answers import as_column
from polarsqps.simulation.draws.balls import Balls, Draws
from polarsqps.simulation.protocol import Evaluator


class BetweenDays(Evaluator):
    """Wraps the evaluator of an amount. `dates` are the Date inputs that move."""

    def __init__(self, evaluator: Evaluator, dates: Sequence[str]) -> None:
        self._evaluator, self._dates = evaluator, dates
        self.inputs, self.path = evaluator.inputs, evaluator.path
        self.thread_safe = evaluator.thread_safe

    @property
    def batch_points(self) -> int:
        return self._evaluator.batch_points

    def parts(self, balls: Balls, rows: Indices) -> list[tuple[Evaluator, Indices]]:
        return self._wrapped(self._evaluator.parts(balls, rows))

    def screen(self, balls: Balls, qps: Floats, draws: int) -> list[tuple[Evaluator, Indices]]:
        return self._wrapped(self._evaluator.screen(balls, qps, draws))

    def draw(self, balls: Balls, rows: Indices, first: int, count: int) -> Draws:
        return self._evaluator.draw(balls, rows, first, count)

    def answer(self, points: Draws) -> Any:
        return self._smoothed(self._evaluator.answer, points)

    def answer_at_rows(self, points: Draws) -> Any:
        return self._smoothed(self._evaluator.answer_at_rows, points)

    def _wrapped(self, parts: list[tuple[Evaluator, Indices]]) -> list[tuple[Evaluator, Indices]]:
        return [(BetweenDays(part, self._dates), rows) for part, rows in parts]

    def _smoothed(self, answer: Callable[[Draws], Any], points: Draws) -> Any:
        axes = [axis for axis, name in enumerate(points.moving) if name in self._dates]
        days = np.rint(points.values[axes])
        fractions = np.nan_to_num(points.values[axes] - days)
        if not fractions.any():
            return answer(points)

        def amounts(axis: int, day: Floats) -> Floats:
            values = points.values.copy()
            values[axis] = day
            return floats(as_column(answer(replace(points, values=values)), len(points)))

        own = smoothed = amounts(axes[0], days[0])
        for axis, day, fraction in zip(axes, days, fractions, strict=True):
            before, after = own - amounts(axis, day - 1), amounts(axis, day + 1) - own
            lesser = np.where(np.abs(before) < np.abs(after), before, after)
            smoothed = smoothed + fraction * np.where(before * after > 0, lesser, 0.0)
        return smoothed
