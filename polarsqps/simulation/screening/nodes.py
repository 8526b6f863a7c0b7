"""A rule as an expression tree that belongs to no engine, and its bounds over a block of balls.

Screening uses the bounds to find the rows whose draws would all get the same answer. Those rows
need no draws.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial, reduce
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


@dataclass(frozen=True)
class Outline:
    """A rule in a form that a database can screen rows with.

    `fixed` says what each leaf that is not a moving input stands for: a column's name, a number, or
    None for anything else. `leaves`, if there is one, takes some balls and returns a function
    that bounds any leaf but a prediction, from its key.
    """

    root: Node
    fixed: Mapping[Any, str | float | None]
    leaves: Callable[[Balls], Callable[[Any], Value]] | None = None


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


def bound(node: Node, leaves: Callable[[Any], Value]) -> Value:
    """Bound the rule's answer within each ball. `leaves` gives each leaf's bounds from its key."""
    if node.op == "leaf":
        return leaves(node.constants[0])
    args = [bound(arg, leaves) for arg in node.args]
    with np.errstate(all="ignore"):
        if node.op in _OF_TRUTHS:
            return _OF_TRUTHS[node.op](*map(intervals.as_truth, args))
        return _OF_RANGES[node.op](*map(intervals.as_range, args), *node.constants)


def moving_leaf(balls: Balls, name: str) -> Range:
    """Bound an input that moves. It is steady in the rows where it is missing or at an atom."""
    return Range(*balls.bounds(name), ~balls.free[balls.axes[name]])


def fixed_leaf(column: pl.Series) -> Value:
    """Bound a part that no draw changes, from its value in each row or one value for all."""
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
