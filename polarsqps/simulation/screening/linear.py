"""Linear models, whose answers over a ball have bounds in closed form."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from polarsqps._utils.arrays import Floats
from polarsqps._utils.columns import floats
from polarsqps.simulation.draws.balls import Balls, Draws
from polarsqps.simulation.screening import intervals
from polarsqps.simulation.screening.intervals import Range, Value
from polarsqps.simulation.screening.linear_forms import LinearForm

# Rounding in a model's own arithmetic, as a share of the size of the terms that it adds.
SLACK = 1e-11


@dataclass(frozen=True)
class Linear:
    """A model that depends on its inputs through the index `weights @ x + intercept`.

    The index is the prediction itself, the log odds of a probability, or a number whose sign is the
    decision.
    """

    weights: Floats
    intercept: float
    output: str  # "decision" or "probability"; for anything else the answer is the index

    def plane(self, balls: Balls, inputs: Sequence[str]) -> tuple[LinearForm, Floats]:
        """Return the index around each ball's centre, and the most that rounding can move it."""
        centre = np.full(len(balls), self.intercept)
        size, slopes = np.abs(centre), {}
        for name, weight in zip(inputs, self.weights, strict=True):
            moves = name in balls.axes
            term = weight * (balls.centres[balls.axes[name]] if moves else floats(balls.held[name]))
            centre += term
            size += np.abs(term)
            if moves:
                slopes[name] = weight
                size += abs(weight) * balls.radius(name)
        return LinearForm(centre, slopes), SLACK * size

    def bounds(self, balls: Balls, inputs: Sequence[str]) -> Value:
        """Bound the model's answer over each ball."""
        if balls.maps:
            centre, reach = self._over_boxes(balls, inputs)
        else:
            plane, slack = self.plane(balls, inputs)
            centre, reach = plane.constant, plane.reach(balls) + slack
        index = Range(centre - reach, centre + reach, np.False_)
        if self.output == "decision":
            return intervals.less(Range(np.float64(0), np.float64(0), np.True_), index)
        return intervals.rising(expit, index) if self.output == "probability" else index

    def _over_boxes(self, balls: Balls, inputs: Sequence[str]) -> tuple[Floats, Floats]:
        """Return the middle of the index's range over each ball's box, and half of that range.

        A ball among normal scores is no ball among the values, so only its box can be used.
        """
        middle = np.full(len(balls), self.intercept)
        reach, size = np.zeros(len(balls)), np.abs(middle)
        for name, weight in zip(inputs, self.weights, strict=True):
            if name in balls.axes:
                low, high = balls.bounds(name)
            else:
                low = high = floats(balls.held[name])
            middle += weight * (low + high) / 2
            reach += abs(weight) * (high - low) / 2
            size += abs(weight) * (np.abs(low) + np.abs(high))
        return middle, reach + SLACK * size

    def explains(self, points: Draws, inputs: Sequence[str], answers: NDArray[Any]) -> bool:
        """Return whether this index reproduces the model's own answers, up to rounding."""
        x = points.to_numpy(inputs)
        index = x @ self.weights + self.intercept
        slack = SLACK * (np.abs(x) @ np.abs(self.weights) + abs(self.intercept))
        low, high = index - slack, index + slack
        if self.output == "decision":
            return bool(np.where(answers, high > 0, low <= 0).all())
        if self.output == "probability":
            low, high = expit(low) - 1e-15, expit(high) + 1e-15
        return bool(((low <= answers) & (answers <= high)).all())
