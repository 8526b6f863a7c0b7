"""The interface through which the simulation uses any model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import Any, Protocol

import numpy as np

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.errors import ModelError
from polarsqps.simulation.draws.balls import Balls, Draws
from polarsqps.simulation.inputs.options import SimulationOptions
from polarsqps.simulation.screening.nodes import RuleTree

# Values in one batch of draws: few enough to stay in cache, enough to hide the cost of a call.
BATCH_VALUES = 1 << 18


class Model(Protocol):
    """A model matched to a schema."""

    @property
    def inputs(self) -> tuple[str, ...]:
        """The columns that the model reads. Those that move are the ball's axes, in this order."""

    @property
    def categorical(self) -> Collection[str]:
        """The inputs that the model treats as labels."""

    def labels(self) -> tuple[Any, ...]:
        """Return the arms that it can give, or none if only its answers can show them."""

    def bind(self, sample: Balls, options: SimulationOptions) -> Evaluator:
        """Return an evaluator for one table.

        `sample` has the table's layout, and a few of its rows to try the model on.
        """

    def verify(self, evaluator: Evaluator, rows: Balls) -> None:
        """Stop if, at these rows, the evaluator's answers are not the model's own."""


class Evaluator(ABC):
    """A model that knows which of its inputs move."""

    inputs: tuple[str, ...]
    path: str  # how it is evaluated, for the summary
    thread_safe = False  # if not, `answer` is called by one thread, in the order of the rows

    @property
    def batch_points(self) -> int:
        """The number of points to give the model in one call."""
        return BATCH_VALUES // len(self.inputs)

    def draw(self, balls: Balls, rows: Indices, first: int, count: int) -> Draws:
        """Make draws `first` to `first + count` for each of `rows`. Any thread may call this."""
        return balls.draw(self.inputs, rows, first, count)

    @abstractmethod
    def answer(self, points: Draws) -> Any:
        """Return one decision or probability for each point."""

    def answer_at_rows(self, points: Draws) -> Any:
        """Return the answers at points that are the rows themselves.

        Inputs that move are doubles in `points`. A model may read them from the table instead,
        since a row that lies on a cutoff in single precision or in decimals may miss it in doubles.
        """
        return self.answer(points)

    def parts(self, balls: Balls, rows: Indices) -> list[tuple[Evaluator, Indices]]:
        """Return the rows in groups, each with the evaluator that is to answer for it."""
        return [(self, rows)]

    def condition(self) -> RuleTree | None:
        """Return the rule's tree, if the model is a written rule that answers yes or no."""
        return None

    def screen(self, balls: Balls, qps: Floats, draws: int) -> list[tuple[Evaluator, Indices]]:
        """Write into `qps`, with a row for each ball, the scores that are known without draws.

        Returns:
            The other rows, in groups, each with the evaluator that is to answer for its draws.
        """
        return [(self, np.arange(len(balls)))]


def not_linear_error() -> ModelError:
    """Return the error for draws="exact" with a model that has no closed form."""
    return ModelError(
        'draws="exact" needs a single linear inequality: one comparison of sums of the inputs, a '
        "linear or logistic classifier, or a Policy that compares such a model's score with a "
        "cutoff. This model is not one, so give a number of draws."
    )
