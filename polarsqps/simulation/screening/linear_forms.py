"""Weighted sums in a rule, and bounds on the error with which any engine computes them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from polarsqps.simulation.draws.balls import Balls
from polarsqps.simulation.inputs.layout import Layout
from polarsqps.simulation.screening.intervals import DOUBLE, SINGLE
from polarsqps.simulation.screening.nodes import Node, RuleTree

# The bound on the error holds while no part of a sum can overflow its type, even a 64-bit integer.
GREATEST = 2.0**62
# Underflow in single precision loses less than this at each step.
LEAST = 1e-37


class NotLinear(Exception):
    """A part of a rule is not a weighted sum."""


class LinearForm(NamedTuple):
    """A constant, plus a multiple of each of some variables.

    The constant and the weights are numbers, or arrays with a number for each ball.
    """

    constant: Any
    weights: Mapping[Any, Any]

    def times(self, factor: Any) -> LinearForm:
        weights = {key: weight * factor for key, weight in self.weights.items()}
        return LinearForm(self.constant * factor, weights)

    def terms(self, values: Callable[[Any], Any]) -> Any:
        """Return the sum without its constant. `values` gives each variable from its key."""
        weights = self.weights.items()
        return reduce(np.add, (values(key) if w == 1 else w * values(key) for key, w in weights))

    def reach(self, balls: Balls) -> Any:
        """Return the most that a form in the moving inputs changes from each ball's centre.

        This is the Euclidean length of the weights, each multiplied by the radius on its axis.
        """
        squares = np.zeros(len(balls))
        for name, weight in self.weights.items():
            squares += (weight * balls.radius(name)) ** 2 * balls.free[balls.axes[name]]
        return np.sqrt(squares)


def combine(op: str, forms: Sequence[LinearForm]) -> LinearForm:
    """Apply a node's operation to linear forms, or raise `NotLinear` if the result is not one."""
    match op, forms:
        case "+", _:
            weights: dict[Any, Any] = {}
            for form in forms:
                for key, weight in form.weights.items():
                    weights[key] = weights.get(key, 0.0) + weight
            return LinearForm(sum(form.constant for form in forms), weights)
        case "sum", _:
            zero = LinearForm(0.0, {})
            return combine("+", [_choose(np.isnan(form.constant), zero, form) for form in forms])
        case "mean", _:
            present = sum(~np.isnan(form.constant) for form in forms)
            return combine("sum", forms).times(np.divide(1.0, present))
        case "-", [a, b]:
            return combine("+", [a, b.times(-1)])
        case "negate", [a]:
            return a.times(-1)
        case "*", [a, b] if not (a.weights and b.weights):
            return a.times(b.constant) if a.weights else b.times(a.constant)
        case "/", [a, b] if not b.weights:
            return a.times(np.divide(1.0, b.constant))
        case "when", [condition, a, b] if not condition.weights:
            return _choose(condition.constant > 0, a, b)
    raise NotLinear


def _choose(first: Any, a: LinearForm, b: LinearForm) -> LinearForm:
    """Return `a` for the balls at which `first` is true, and `b` for the others."""
    weights = {
        key: np.where(first, a.weights.get(key, 0.0), b.weights.get(key, 0.0))
        for key in {**a.weights, **b.weights}
    }
    return LinearForm(np.where(first, a.constant, b.constant), weights)


class RoundedSum(NamedTuple):
    """A linear form in the leaves of a rule's tree, as an engine computes it.

    Attributes:
        form: The exact sum.
        sizes: The sum if no terms cancelled. Rounding errors are in proportion to this.
        steps: At least the number of operations that compute it.
        gain: The most by which its factors, in any order, can enlarge or shrink a term.
        single: Whether some of the operations may be in single precision.
    """

    form: LinearForm
    sizes: LinearForm
    steps: int = 0
    gain: float = 1.0
    single: bool = False

    def error(self, magnitudes: Mapping[Any, Any], single: bool = False) -> Any:
        """Bound the rounding error where the leaves are no greater than `magnitudes` in size.

        The bound is infinite where the sum might overflow. `single` adds to its own precision.
        """
        size = self.sizes.constant + self.sizes.terms(magnitudes.get)
        unit = SINGLE if single or self.single else DOUBLE
        error = (self.steps + 1) * (size * unit + self.gain * LEAST)
        return np.where(size * self.gain < GREATEST, error, np.inf)


def rounded_sum(node: Node, tree: RuleTree, layout: Layout) -> RoundedSum:
    """Return a part of a rule as a sum with literal weights, or else raise `NotLinear`."""
    if node.op == "leaf":
        (key,) = node.constants
        if (number := tree.number(key)) is None:
            return RoundedSum(LinearForm(0.0, {key: 1.0}), LinearForm(0.0, {key: 1.0}))
        if not math.isfinite(number):
            raise NotLinear
        return RoundedSum(LinearForm(number, {}), LinearForm(abs(number), {}))
    parts = [rounded_sum(arg, tree, layout) for arg in node.args]
    op = "+" if node.op == "sum" else node.op  # nothing is claimed of a row with a null
    match op, parts:
        case "single", [value]:
            return value._replace(single=True)
        case "+" | "-" | "negate", [_, *_]:
            sizes, gain = combine("+", [p.sizes for p in parts]), max(p.gain for p in parts)
        case "*" | "/", [value, factor]:
            if op == "*" and not _is_factor(factor):
                value, factor = factor, value
            if not _is_factor(factor) or _may_round_to_decimals(value, op, layout):
                raise NotLinear
            sizes, size = combine(op, [value.sizes, factor.sizes]), factor.sizes.constant
            gain = value.gain * max(size, 1 / size)
        case _:
            raise NotLinear
    form, steps = combine(op, [p.form for p in parts]), sum(p.steps + 1 for p in parts)
    return RoundedSum(form, sizes, steps, gain, any(p.single for p in parts))


def _is_factor(part: RoundedSum) -> bool:
    """Return whether a part is one literal, of a size that neither overflows nor underflows."""
    is_literal = not part.form.weights and not part.steps
    return is_literal and bool(1 / GREATEST < part.sizes.constant < GREATEST)


def _may_round_to_decimals(value: RoundedSum, op: str, layout: Layout) -> bool:
    """Return whether this is a quotient or a second product of the table's own integers."""
    moving = (key for key in value.form.weights if key in layout.scales)
    return (op == "/" or value.steps > 0) and any(layout.stored[key].is_integer() for key in moving)
