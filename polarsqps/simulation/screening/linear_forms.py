"""Weighted sums in a rule, with a bound on the error with which any engine computes them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from polarsqps.simulation.inputs.layout import Layout
from polarsqps.simulation.screening.intervals import DOUBLE, SINGLE
from polarsqps.simulation.screening.nodes import Node, Outline

# The bound on the error holds while no part of a sum can overflow its type, even a 64-bit integer.
GREATEST = 2.0**62
# Underflow in single precision loses less than this at each step.
LEAST = 1e-37


@dataclass(frozen=True)
class LinearForm:
    """A constant, plus a multiple of each of some leaves of a screening tree.

    Attributes:
        sizes: The weights that it would have if no terms cancelled, as `constant_size` is the
            constant. Rounding errors are in proportion to these.
        steps: The number of operations that compute it.
        gain: The most by which its factors, in any order, can enlarge or shrink a term.
        single: Whether some of the operations may be in single precision.
    """

    weights: Mapping[Any, float]
    sizes: Mapping[Any, float]
    constant: float = 0.0
    constant_size: float = 0.0
    steps: int = 0
    gain: float = 1.0
    single: bool = False

    def plus(self, other: LinearForm) -> LinearForm:
        return LinearForm(
            weights=_merged(self.weights, other.weights),
            sizes=_merged(self.sizes, other.sizes),
            constant=self.constant + other.constant,
            constant_size=self.constant_size + other.constant_size,
            steps=self.steps + other.steps + 1,
            gain=max(self.gain, other.gain),
            single=self.single or other.single,
        )

    def times(self, factor: float) -> LinearForm:
        """The factor must not be zero."""
        size = abs(factor)
        return replace(
            self,
            weights={key: weight * factor for key, weight in self.weights.items()},
            sizes={key: one * size for key, one in self.sizes.items()},
            constant=self.constant * factor,
            constant_size=self.constant_size * size,
            steps=self.steps + 1,
            gain=self.gain * max(size, 1 / size),
        )

    def terms(self, values: Callable[[Any], Any]) -> Any:
        """Its value but for the constant. `values` gives each leaf's from its key."""
        weights = self.weights.items()
        return reduce(np.add, (values(key) if w == 1 else w * values(key) for key, w in weights))

    def error(self, magnitudes: Mapping[Any, Any], single: bool = False) -> Any:
        """A bound on the rounding error where the leaves are no greater than this in size.

        It is infinite where the sum might overflow. `single` adds to the form's own precision.
        """
        size = sum((self.sizes[key] * magnitudes[key] for key in self.sizes), self.constant_size)
        unit = SINGLE if single or self.single else DOUBLE
        error = (self.steps + 1) * (size * unit + self.gain * LEAST)
        return np.where(size * self.gain < GREATEST, error, np.inf)


def _merged(a: Mapping[Any, float], b: Mapping[Any, float]) -> dict[Any, float]:
    return {key: a.get(key, 0.0) + b.get(key, 0.0) for key in {**a, **b}}


def linear_form(node: Node, outline: Outline, layout: Layout) -> LinearForm | None:
    """Return a part of a rule as a weighted sum, or None if it is not one."""
    if node.op == "leaf":
        (key,) = node.constants
        if not isinstance(literal := outline.fixed.get(key), float):
            return LinearForm({key: 1.0}, {key: 1.0})
        return LinearForm({}, {}, literal, abs(literal)) if math.isfinite(literal) else None
    args = [form for arg in node.args if (form := linear_form(arg, outline, layout)) is not None]
    if not args or len(args) < len(node.args):
        return None
    match node.op, args:
        case "single", [value]:
            return replace(value, single=True)
        case "negate", [value]:
            return value.times(-1.0)
        case "-", [left, right]:
            return left.plus(right.times(-1.0))
        case "+" | "sum", _:
            return reduce(LinearForm.plus, args)
        case "*", [left, right]:
            return _scaled(left, right, 1, layout) or _scaled(right, left, 1, layout)
        case "/", [left, right]:
            return _scaled(left, right, -1, layout)
    return None


def _scaled(value: LinearForm, by: LinearForm, power: int, layout: Layout) -> LinearForm | None:
    """Multiply by a literal, or divide by it if `power` is -1."""
    if by.weights or by.steps or not 1 / GREATEST < abs(by.constant) < GREATEST:
        return None
    # On the table's own integers, an engine may round a quotient or a second product to decimals.
    integers = any(layout.stored[key].is_integer() for key in value.weights if key in layout.scales)
    if integers and (power < 0 or value.steps):
        return None
    return replace(value.times(by.constant**power), single=value.single or by.single)
