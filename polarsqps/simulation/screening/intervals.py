"""Interval arithmetic: bounds on the value of an expression over all of a row's draws.

A number is described by a `Range`, and a Boolean by a `Truth`. Their fields are arrays with one
entry for each row, or scalars that stand for all rows.

Every claim errs toward "unknown". A `Range` is NaN at both ends wherever some draw might give a
null, a NaN or an infinity.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from polarsqps._utils.arrays import Floats

# Relative slack for an engine that rounds, or orders its operations, unlike NumPy.
DOUBLE = 2.0**-46
SINGLE = 2.0**-19


class Range(NamedTuple):
    """Bounds that hold for a number at every draw of each row."""

    low: Any
    high: Any
    steady: Any  # every draw gives the same answer, which may be null


class Truth(NamedTuple):
    """What is certain about a Boolean over each row's draws. A False field claims nothing."""

    yes: Any  # true for every draw
    no: Any  # false for every draw
    valid: Any  # null for no draw
    steady: Any  # as in `Range`


Value = Range | Truth
UNKNOWN = Range(np.float64("nan"), np.float64("nan"), np.False_)


def as_range(value: Value) -> Range:
    """Read a Boolean as 0 or 1. A range is returned as it is."""
    if isinstance(value, Range):
        return value
    blank = np.where(value.valid, 0.0, np.nan)
    return Range(blank + value.yes, blank + ~value.no, value.steady)


def as_truth(value: Value) -> Truth:
    """Read a number as whether it is other than zero. A truth is returned as it is."""
    if isinstance(value, Truth):
        return value
    return negation(equal(value, Range(np.float64(0), np.float64(0), np.True_)))


def _all(*flags: Any) -> Any:
    """Combine flags with "and".

    Scalars are dealt with first, because NumPy is many times slower to combine flags with a scalar
    than with an array.
    """
    if not all(flag for flag in flags if np.ndim(flag) == 0):
        return np.False_
    return reduce(np.logical_and, [flag for flag in flags if np.ndim(flag)] or [np.True_])


def _any(*flags: Any) -> Any:
    return ~_all(*(~flag for flag in flags))


def _all_steady(*values: Value) -> Any:
    return _all(*(value.steady for value in values))


def _range(low: Any, high: Any, *sources: Value, slack: Any = 0.0) -> Range:
    """Return [low - slack, high + slack], which is steady if it is a point or its sources are."""
    low, high = low - slack, high + slack
    blank = (high - low) * 0.0  # NaN unless both ends are finite
    low, high = low + blank, high + blank
    return Range(low, high, _any(_all_steady(*sources), low == high))


def _rounded(low: Any, high: Any, *sources: Value) -> Range:
    """Return [low, high], widened to allow for rounding in double precision."""
    return _range(
        low - np.abs(low) * DOUBLE - 1e-300, high + np.abs(high) * DOUBLE + 1e-300, *sources
    )


def _truth(yes: Any, no: Any, valid: Any, *sources: Value) -> Truth:
    """Return a truth that is valid and steady wherever it is certainly true or false."""
    return Truth(yes, no, _any(valid, yes, no), _any(_all_steady(*sources), yes, no))


def _known(*ranges: Range) -> Any:
    """Return which rows have bounds, and not NaN, in all the ranges."""
    return _all(*(value.low == value.low for value in ranges))


def _magnitude(value: Range) -> Any:
    return np.maximum(np.abs(value.low), np.abs(value.high))


def _only_where(keep: Any, value: Range, *sources: Value) -> Range:
    """Make a range unknown in the rows where `keep` is False."""
    return _range(np.where(keep, value.low, np.nan), value.high, *sources)


def less(a: Range, b: Range) -> Truth:
    return _truth(a.high < b.low, a.low >= b.high, _known(a, b), a, b)


def equal(a: Range, b: Range) -> Truth:
    same = (a.low == b.high) & (a.high == b.low)
    return _truth(same, (a.high < b.low) | (a.low > b.high), _known(a, b), a, b)


def among(a: Range, values: Floats) -> Truth:
    """Return whether `a` is one of `values`, which must be sorted."""
    some = np.searchsorted(values, a.low, "left") < np.searchsorted(values, a.high, "right")
    return _truth(some & (a.low == a.high), ~some & _known(a), _known(a), a)


def opaque(*arguments: Range) -> Range:
    """Bound a function of which nothing is known, but that equal arguments give equal values."""
    return UNKNOWN._replace(steady=_all_steady(*arguments))


def binned(a: Range, breaks: Floats) -> Range:
    """Bound the label of the bin that holds `a`. The breaks must be sorted."""
    one_bin = np.searchsorted(breaks, a.low, "left") == np.searchsorted(breaks, a.high, "right")
    return UNKNOWN._replace(steady=_any(a.steady, one_bin & _known(a)))


def is_null(a: Range) -> Truth:
    return _truth(np.False_, _known(a), np.True_, a)


def negation(a: Truth) -> Truth:
    return Truth(a.no, a.yes, a.valid, a.steady)


def conjunction(*truths: Truth) -> Truth:
    yes, no, valid, _ = zip(*truths, strict=True)
    return _truth(_all(*yes), _any(*no), _all(*valid), *truths)


def disjunction(*truths: Truth) -> Truth:
    return negation(conjunction(*map(negation, truths)))


def choose(condition: Truth, a: Range, b: Range) -> Range:
    """Bound `a if condition else b`. Where the condition is in doubt, both are covered."""

    def pick(first: Any, second: Any, either: Any) -> Any:
        return np.where(condition.yes, first, np.where(condition.no, second, either))

    low = pick(a.low, b.low, np.minimum(a.low, b.low))
    high = pick(a.high, b.high, np.maximum(a.high, b.high))
    return Range(low, high, pick(a.steady, b.steady, _all_steady(condition, a, b)) | (low == high))


def total(*terms: Range) -> Range:
    """Bound a sum, in whatever order its terms are added."""
    slack = sum(map(_magnitude, terms)) * (DOUBLE * len(terms))
    return _range(sum(t.low for t in terms), sum(t.high for t in terms), *terms, slack=slack)


def negative(a: Range) -> Range:
    return Range(-a.high, -a.low, a.steady)


def absolute(a: Range) -> Range:
    return _range(np.maximum(np.maximum(a.low, -a.high), 0.0), _magnitude(a), a)


def _corners(operation: Callable[[Any, Any], Any], a: Range, b: Range) -> Range:
    """Bound an operation whose extremes lie at the ends of its arguments' ranges."""
    corners = [operation(x, y) for x in a[:2] for y in b[:2]]
    return _rounded(reduce(np.minimum, corners), reduce(np.maximum, corners), a, b)


def product(a: Range, b: Range) -> Range:
    return _corners(np.multiply, a, b)


def quotient(a: Range, b: Range) -> Range:
    """Bound `a / b`, which is unknown where `b` might be zero."""
    return _only_where((b.low > 0) | (b.high < 0), _corners(np.divide, a, b), a, b)


def power(base: Range, exponent: Range) -> Range:
    """Bound `base ** exponent`, which is unknown where it might be undefined or infinite."""
    ends = _corners(np.power, base, exponent)
    spans_zero = (base.low <= 0) & (base.high >= 0)
    one_exponent = exponent.low == exponent.high
    defined = (base.low > 0) | (one_exponent & (~spans_zero | (exponent.low > 0)))
    ends = ends._replace(low=np.where(spans_zero, np.minimum(ends.low, 0.0), ends.low))
    return _only_where(defined & _known(base, exponent), ends, base, exponent)


def rising(function: Callable[[Any], Any], a: Range) -> Range:
    """Bound a nondecreasing function that libraries compute to a few units in the last place."""
    return _rounded(function(a.low), function(a.high), a)


def stepping(function: Callable[..., Any], *values: Range) -> Range:
    """Bound an exact function that is nondecreasing in each argument, such as floor or maximum."""
    lows, highs, _ = zip(*values, strict=True)
    return _range(function(*lows), function(*highs), *values)


def blurred(a: Range, slack: float) -> Range:
    """Widen a range by `slack` at each end, as for a value that is then rounded."""
    moved = _range(a.low, a.high, a, slack=slack)
    return _rounded(moved.low, moved.high, a)


def integers(a: Range, least: float, most: float) -> Range:
    """Narrow a range to its whole numbers. It is unknown where they might overflow their type."""
    inside = _range(np.ceil(a.low), np.floor(a.high), a)
    return _only_where((inside.low >= least) & (inside.high <= most), inside, a)


def within(a: Range, most: float) -> Range:
    """Make a range unknown where it might be greater in size than `most`."""
    return _only_where(_magnitude(a) <= most, a, a)


def ticks(a: Range, least: float, most: float) -> Range:
    """Bound a value that is rounded to the nearest whole number from `least` to `most`."""
    return stepping(lambda end: np.clip(np.rint(end), least, most), a)


def affine(a: Range, factor: float, offset: float) -> Range:
    """Bound `a * factor + offset`, for a positive factor."""
    slack = (_magnitude(a) * factor + abs(offset)) * DOUBLE
    return _range(a.low * factor + offset, a.high * factor + offset, a, slack=slack)


def give_or_take(a: Range, slack: Range) -> Range:
    """Bound a value that is within `slack` of `a`, and may differ from draw to draw."""
    return _range(a.low, a.high, UNKNOWN, slack=slack.high)


def single(a: Range) -> Range:
    """Widen a range so that it still holds if the engine works in single precision."""
    size = _magnitude(a)
    return _only_where(size < 1e38, _range(a.low, a.high, a, slack=size * SINGLE + 1e-37), a)
