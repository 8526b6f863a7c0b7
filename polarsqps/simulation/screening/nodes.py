"""A rule as an expression tree that belongs to no engine, and its bounds over a block of balls.

Screening uses the bounds to find the rows whose draws would all get the same answer. Those rows
need no draws.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache, partial, reduce
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils.columns import floats
from polarsqps._utils.temporal import ticks_per_day
from polarsqps.simulation.draws.balls import Balls
from polarsqps.simulation.screening import intervals
from polarsqps.simulation.screening.intervals import Range, Truth, Value


@dataclass(frozen=True, eq=False)
class Node:
    """One operation of a rule.

    `op` is a key of `_OF_TRUTHS` or `_OF_RANGES`, or else "leaf". A leaf's one constant is its key:
    the name of an input or prediction that moves, or the number of a part that no draw changes.
    """

    op: str
    args: tuple[Node, ...] = ()
    constants: tuple[Any, ...] = ()


UNKNOWN = Node("unknown")


# Gives the bounds of a leaf, from its key.
Leaves = Callable[[Any], Value]


class RuleTree:
    """A rule's tree of nodes, with the means to find the values of its leaves in any balls.

    Args:
        root: The whole rule.
        literals: The keys of the fixed parts that read no column.
        evaluate: Has the rule's engine compute a fixed part, given by its key, on some rows. It
            returns None if the engine fails, since the part may lie in a branch that they skip.
        centres: Gives the columns at the centres of some balls, as the engine takes them.
    """

    def __init__(
        self,
        root: Node,
        literals: Iterable[int],
        evaluate: Callable[[int, pl.DataFrame], pl.Series | None],
        centres: Callable[[Balls], pl.DataFrame],
    ) -> None:
        self.root, self._evaluate, self._centres = root, evaluate, centres
        self._literals = {key: evaluate(key, pl.DataFrame()) for key in literals}
        self._literal_bounds = {key: _fixed_leaf(one) for key, one in self._literals.items()}

    def number(self, key: Any) -> float | None:
        """Return the value of a leaf, if it is one literal number."""
        value = self._literal_bounds.get(key)
        return float(value.low) if isinstance(value, Range) and not np.ndim(value.low) else None

    def fixed_values(self, balls: Balls) -> Callable[[int], pl.Series | None]:
        """Return a function from the key of a fixed part to its value in each ball."""
        centres, literals = cache(lambda: self._centres(balls)), self._literals
        return lambda key: literals[key] if key in literals else self._evaluate(key, centres())

    def leaves(self, balls: Balls, known: Mapping[Any, Value] | None = None) -> Leaves:
        """Return the bounds of the leaves over the balls. Any predictions must be `known`."""
        given, fixed_values = {**self._literal_bounds, **(known or {})}, self.fixed_values(balls)

        @cache
        def leaf(key: Any) -> Value:
            if key in given:
                return given[key]
            if isinstance(key, str):  # an input is steady where it is missing or at an atom
                return Range(*balls.bounds(key), ~balls.free[balls.axes[key]])
            return _fixed_leaf(fixed_values(key))

        return leaf


_OF_TRUTHS: dict[str, Callable[..., Value]] = {
    "not": intervals.negation,
    "and": intervals.conjunction,
    "or": intervals.disjunction,
}
_RISING = {
    name: getattr(np, name)
    for name in ("exp", "log", "log1p", "sqrt", "cbrt", "tanh", "sinh", "arctan", "arcsinh")
}
_OF_RANGES: dict[str, Callable[..., Value]] = {
    "unknown": lambda: intervals.UNKNOWN,
    "<": intervals.less,
    ">": lambda a, b: intervals.less(b, a),
    "<=": lambda a, b: intervals.negation(intervals.less(b, a)),
    ">=": lambda a, b: intervals.negation(intervals.less(a, b)),
    "==": intervals.equal,
    "!=": lambda a, b: intervals.negation(intervals.equal(a, b)),
    "opaque": intervals.opaque,
    "bins": intervals.binned,
    "in": intervals.among,
    "is_null": intervals.is_null,
    "truth": intervals.as_truth,
    "when": lambda condition, a, b: intervals.choose(intervals.as_truth(condition), a, b),
    "fill_null": lambda a, b: intervals.choose(intervals.is_null(a), b, a),
    "+": intervals.total,
    "sum": intervals.total,  # this and "mean" skip nulls
    "-": lambda a, b: intervals.total(a, intervals.negative(b)),
    "*": intervals.product,
    "/": intervals.quotient,
    "**": intervals.power,
    "mean": lambda *terms: intervals.rising(
        lambda total: total / len(terms), intervals.total(*terms)
    ),
    "negate": intervals.negative,
    "abs": intervals.absolute,
    "min": partial(intervals.stepping, lambda *ends: reduce(np.minimum, ends)),
    "max": partial(intervals.stepping, lambda *ends: reduce(np.maximum, ends)),
    "blur": intervals.blurred,
    "integers": intervals.integers,
    "within": intervals.within,
    "ticks": intervals.ticks,
    "affine": intervals.affine,
    "give_or_take": intervals.give_or_take,
    "single": intervals.single,
    **{
        name: partial(intervals.stepping, getattr(np, name))
        for name in ("floor", "ceil", "trunc", "sign")
    },
    **{name: partial(intervals.rising, function) for name, function in _RISING.items()},
}


def bound(node: Node, leaves: Leaves) -> Value:
    """Bound the rule's answer within each ball."""
    if node.op == "leaf":
        return leaves(node.constants[0])
    args = [bound(arg, leaves) for arg in node.args]
    with np.errstate(all="ignore"):
        if node.op in _OF_TRUTHS:
            return _OF_TRUTHS[node.op](*map(intervals.as_truth, args))
        return _OF_RANGES[node.op](*map(intervals.as_range, args), *node.constants)


def _fixed_leaf(column: pl.Series | None) -> Value:
    """Bound a part that no draw changes, from its value in each row or one value for all."""
    if column is None:
        return intervals.UNKNOWN
    if column.dtype == pl.Boolean:
        valid, yes = column.is_not_null().to_numpy(), column.fill_null(False).to_numpy()
        fields: Mapping[str, Any] = {"yes": yes, "no": valid & ~yes, "valid": valid}
        return Truth(**{k: v[0] if len(v) == 1 else v for k, v in fields.items()}, steady=np.True_)
    if column.dtype.is_temporal():  # in days, as `calendar` explains
        column = column.cast(pl.Float64) / float(ticks_per_day(column.dtype))
    if not column.dtype.is_numeric():
        return intervals.UNKNOWN._replace(steady=np.True_)
    values = floats(column)
    if not column.dtype.is_float():
        values = np.where(np.abs(values) < 2.0**53, values, np.nan)
    point = values[0] if len(values) == 1 else values
    return Range(point, point, np.True_)
