"""A rule as a small tree that belongs to no engine, and its bounds over a block of balls."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils.columns import floats
from polarsqps.simulation import intervals
from polarsqps.simulation.balls import Balls
from polarsqps.simulation.intervals import Range, Truth, Value


@dataclass(frozen=True, eq=False)
class Node:
    """`op` is "leaf", whose one constant is its key, or a name from the tables below."""

    op: str
    args: tuple[Node, ...] = ()
    constants: tuple[Any, ...] = ()


UNKNOWN = Node("unknown")


@dataclass(frozen=True)
class Outline:
    """A tree, and for each leaf that is not a moving input: a column's name, a number, or None."""

    root: Node
    fixed: Mapping[Any, str | float | None]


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
    "single": intervals.single,
    **{
        name: partial(intervals.stepping, getattr(np, name))
        for name in ("floor", "ceil", "trunc", "sign")
    },
    **{name: partial(intervals.rising, function) for name, function in _RISING.items()},
}


def bound(node: Node, leaves: Callable[[Any], Value]) -> Value:
    """What the rule can answer within each ball, given the same for its leaves."""
    if node.op == "leaf":
        return leaves(node.constants[0])
    args = [bound(arg, leaves) for arg in node.args]
    with np.errstate(all="ignore"):
        if node.op in _OF_TRUTHS:
            return _OF_TRUTHS[node.op](*map(intervals.as_truth, args))
        return _OF_RANGES[node.op](*map(intervals.as_range, args), *node.constants)


def moving_leaf(balls: Balls, name: str) -> Range:
    return Range(*balls.bounds(name), ~balls.free[balls.axes[name]])


def fixed_leaf(column: pl.Series) -> Value:
    """A part of the rule that no draw changes, from its value in each row (or one for all)."""
    if column.dtype == pl.Boolean:
        valid, yes = column.is_not_null().to_numpy(), column.fill_null(False).to_numpy()
        fields: Mapping[str, Any] = {"yes": yes, "no": valid & ~yes, "valid": valid}
        return Truth(**{k: v[0] if len(v) == 1 else v for k, v in fields.items()}, steady=np.True_)
    if not column.dtype.is_numeric():
        return intervals.UNKNOWN._replace(steady=np.True_)
    values = floats(column)
    if not column.dtype.is_float():
        values = np.where(np.abs(values) < 2.0**53, values, np.nan)
    point = values[0] if len(values) == 1 else values
    return Range(point, point, np.True_)
