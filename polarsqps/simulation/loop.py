"""The batch loop: screen each block of balls, draw for the rest, ask the model, average."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.threads import ahead
from polarsqps.simulation.answers import Tally, tally, tally_amounts
from polarsqps.simulation.arm_answers import read_arms, tally_arms
from polarsqps.simulation.draws.balls import Balls, Draws
from polarsqps.simulation.protocol import Evaluator

# A ball's draws are summed in runs of this length. It is fixed, unlike the size of a batch, so
# that sums are always taken in the same order.
RUN = 8192


class _Sums:
    """Running totals of the answers for some balls. The last run writes their means to `qps`."""

    def __init__(self, qps: Floats, rows: Indices, draws: int) -> None:
        self._qps, self._rows, self._draws = qps, rows, draws
        self._so_far: Tally | None = None

    def add(self, run: Tally, last: bool) -> None:
        if self._so_far is not None:
            total, low, high = self._so_far
            run = Tally(total + run.total, np.minimum(low, run.low), np.maximum(high, run.high))
        self._so_far = run
        if last and isinstance(run.low, float):  # a mean of zeros and ones
            self._qps[self._rows] = run.total / self._draws
        elif last:
            # Where all answers agree, the clip returns that very number and not a rounded mean.
            self._qps[self._rows] = np.minimum(
                np.maximum(run.total / self._draws, run.low), run.high
            )


@dataclass(frozen=True)
class _Batch:
    """One run of draws for some of a block's balls."""

    evaluator: Evaluator
    balls: Balls
    rows: Indices
    first: int
    count: int
    sums: _Sums

    def start(self) -> tuple[_Batch, Draws | Tally]:
        """Make the draws, and ask the model too if that is safe on any thread."""
        points = self.evaluator.draw(self.balls, self.rows, self.first, self.count)
        return self, self.finish(points) if self.evaluator.thread_safe else points

    def finish(self, points: Draws) -> Tally:
        return _tally(self.evaluator.answer(points), points)


def score(
    evaluator: Evaluator,
    blocks: Iterable[tuple[Balls, Floats]],
    draws: int,
    advance: Callable[[float], None],
) -> None:
    """Fill each block's array with its scores, telling `advance` of the rows that are done."""
    batches = _batches(evaluator, blocks, draws, advance)
    depth = 8 if evaluator.thread_safe else 2  # waiting draws take memory; waiting sums do not
    with closing(ahead(_Batch.start, batches, depth)) as started:
        for batch, result in started:
            run = result if isinstance(result, Tally) else batch.finish(result)
            batch.sums.add(run, last=batch.first + batch.count == draws)
            advance(len(batch.rows) * batch.count / draws)


def settle(evaluator: Evaluator, balls: Balls, rows: Indices, qps: Floats) -> None:
    """Score rows whose draws are known to agree, by the model's answer at the centre."""
    for part, points in _centres(evaluator, balls, rows):
        qps[points.rows] = _tally(part.answer(points), points).total


def own_answers(evaluator: Evaluator, balls: Balls) -> Floats:
    """Return the model's answer at each ball's row, as the table has it."""
    answers = np.empty((len(balls), *balls.layout.response.shape))
    for part, points in _centres(evaluator, balls, np.arange(len(balls))):
        answers[points.rows] = as_answers(part.answer_at_rows(points), points)
    return answers


def own_labels(evaluator: Evaluator, balls: Balls) -> Iterator[pl.Series | pl.DataFrame]:
    """Yield the answers at the rows of a model whose arms are not yet known."""
    for part, points in _centres(evaluator, balls, np.arange(len(balls))):
        yield read_arms(part.answer_at_rows(points), len(points))


def as_answers(answers: Any, points: Draws) -> Floats:
    """Check what a model gave at rows themselves, and make it (rows,) or (rows, arms) numbers."""
    return np.asarray(_tally(answers, points).total, np.float64)


def _tally(answers: Any, points: Draws) -> Tally:
    response, balls = points.layout.response, len(points.rows)
    if response.kind == "arm":
        return tally_arms(answers, response.arms, balls, points.count)
    return (tally_amounts if response.kind == "amount" else tally)(answers, balls, points.count)


def _centres(
    evaluator: Evaluator, balls: Balls, rows: Indices
) -> Iterator[tuple[Evaluator, Draws]]:
    """Yield the centres of the rows' balls as batches of points, each with its evaluator."""
    still = balls.at_centres() if len(rows) else balls
    for part, own in evaluator.parts(balls, rows):
        step = _batch_points(part, balls)
        for at in range(0, len(own), step):
            yield part, part.draw(still, own[at : at + step], 0, 1)


def _batch_points(evaluator: Evaluator, balls: Balls) -> int:
    """With many arms, the answers rather than the draws are what fills the cache."""
    return max(1, evaluator.batch_points // (1 + balls.layout.response.width // 8))


def _batches(
    evaluator: Evaluator,
    blocks: Iterable[tuple[Balls, Floats]],
    draws: int,
    advance: Callable[[float], None],
) -> Iterator[_Batch]:
    """Screen each block, and cut the rows that remain into batches of draws."""
    for balls, qps in blocks:
        parts = evaluator.screen(balls, qps, draws)
        advance(len(balls) - sum(len(rows) for _, rows in parts))
        for part, rows in parts:
            step = max(1, _batch_points(part, balls) // min(draws, RUN))
            for start in range(0, len(rows), step):
                some = rows[start : start + step]
                sums = _Sums(qps, some, draws)
                for first in range(0, draws, RUN):
                    count = min(RUN, draws - first)
                    yield _Batch(part, balls, rows=some, first=first, count=count, sums=sums)
