"""A rule as a small tree that belongs to no engine, and its bounds over a block of balls."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils.columns import floats
from polarsqps.simulation import intervals as iv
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
    "not": iv.negation,
    "and": iv.conjunction,
    "or": iv.disjunction,
}
_RISING = {
    name: getattr(np, name)
    for name in ("exp", "log", "log1p", "sqrt", "cbrt", "tanh", "sinh", "arctan", "arcsinh")
}
_OF_RANGES: dict[str, Callable[..., Value]] = {
    "unknown": lambda: iv.UNKNOWN,
    "<": iv.less,
    ">": lambda a, b: iv.less(b, a),
    "<=": lambda a, b: iv.negation(iv.less(b, a)),
    ">=": lambda a, b: iv.negation(iv.less(a, b)),
    "==": iv.equal,
    "!=": lambda a, b: iv.negation(iv.equal(a, b)),
    "in": iv.among,
    "is_null": iv.is_null,
    "truth": iv.as_truth,
    "when": lambda condition, a, b: iv.choose(iv.as_truth(condition), a, b),
    "fill_null": lambda a, b: iv.choose(iv.is_null(a), b, a),
    "+": iv.total,
    "sum": iv.total,  # this and "mean" skip nulls
    "-": lambda a, b: iv.total(a, iv.negative(b)),
    "*": iv.product,
    "/": iv.quotient,
    "**": iv.power,
    "mean": lambda *terms: iv.rising(lambda total: total / len(terms), iv.total(*terms)),
    "negate": iv.negative,
    "abs": iv.absolute,
    "min": partial(iv.stepping, lambda *ends: reduce(np.minimum, ends)),
    "max": partial(iv.stepping, lambda *ends: reduce(np.maximum, ends)),
    "blur": iv.blurred,
    "integers": iv.integers,
    "single": iv.single,
    **{
        name: partial(iv.stepping, getattr(np, name)) for name in ("floor", "ceil", "trunc", "sign")
    },
    **{name: partial(iv.rising, function) for name, function in _RISING.items()},
}


def bound(node: Node, leaves: Callable[[Any], Value]) -> Value:
    """What the rule can answer within each ball, given the same for its leaves."""
    if node.op == "leaf":
        return leaves(node.constants[0])
    args = [bound(arg, leaves) for arg in node.args]
    with np.errstate(all="ignore"):
        if node.op in _OF_TRUTHS:
            return _OF_TRUTHS[node.op](*map(iv.as_truth, args))
        return _OF_RANGES[node.op](*map(iv.as_range, args), *node.constants)


def moving_leaf(balls: Balls, name: str) -> Range:
    return Range(*balls.bounds(name), ~balls.free[balls.axes[name]])


def fixed_leaf(column: pl.Series) -> Value:
    """A part of the rule that no draw changes, from its value in each row (or one for all)."""
    if column.dtype == pl.Boolean:
        valid, yes = column.is_not_null().to_numpy(), column.fill_null(False).to_numpy()
        fields: Mapping[str, Any] = {"yes": yes, "no": valid & ~yes, "valid": valid}
        return Truth(**{k: v[0] if len(v) == 1 else v for k, v in fields.items()}, steady=np.True_)
    if not column.dtype.is_numeric():
        return iv.UNKNOWN._replace(steady=np.True_)
    values = floats(column)
    if not column.dtype.is_float():
        values = np.where(np.abs(values) < 2.0**53, values, np.nan)
    point = values[0] if len(values) == 1 else values
    return Range(point, point, np.True_)
