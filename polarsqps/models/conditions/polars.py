"""The conditions of a polars expression, over columns and perhaps predictions."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.columns import floats
from polarsqps.models.conditions.base import (
    Condition,
    NoMargins,
    Split,
    half_day,
    require_plain,
    shortened,
)
from polarsqps.models.conditions.segments import Move, shifted
from polarsqps.models.policy import Policy
from polarsqps.models.rules.polars.rule import PolarsRule
from polarsqps.models.rules.polars.syntax import Syntax, dtype_of, to_data, to_expr
from polarsqps.simulation.draws.balls import Draws
from polarsqps.simulation.loop import as_answers
from polarsqps.simulation.protocol import Evaluator

ORDERINGS = {"Lt": "<", "LtEq": "<=", "Gt": ">", "GtEq": ">="}
ARITHMETIC = {"Plus": "+", "Minus": "-", "Multiply": "*", "TrueDivide": "/", "Pow.Generic": "**"}
# Outside the conditions, these may use an input without making the answer jump.
CONTINUOUS = {*ARITHMETIC, "Alias", "Ternary", "AsStruct", "Negate", "Exp", "Log", "Clip", "Abs"}
# Whether a value is missing does not change as it moves.
NULL_TESTS = {"Boolean.IsNull", "Boolean.IsNotNull", "Boolean.IsNan", "Boolean.IsNotNan"}
NANOSECONDS_PER_DAY = 86_400e9
UNREADABLE = "the rule's structure cannot be read, as when it calls a Python function"


class PolarsConditions:
    """The comparisons in a rule that read a prediction or one of the `moving` inputs.

    Args:
        schema: The types of the columns and predictions that the rule reads.
    """

    def __init__(self, rule: PolarsRule, schema: pl.Schema, moving: Collection[str]) -> None:
        if rule.syntax is None:
            raise NoMargins(UNREADABLE)
        self._root = Syntax.read(_without_between(rule.syntax))
        self._schema, self._nodes = schema, list[Syntax]()
        features = {name: source.inputs for name, source in rule.predictions.sources.items()}
        self._moving = {*moving, *features}
        _, elsewhere = self._search(self._root)
        require_plain(len(self._nodes), elsewhere)
        self.items: Sequence[Condition] = [self._describe(node, features) for node in self._nodes]
        self._margins = [one for one in map(self._margin, self._nodes) if one is not None]
        self._tests = [_expr(node.data) for node in self._nodes]
        self._rules: dict[tuple[int, ...], pl.Expr] = {}

    def _search(self, node: Syntax) -> tuple[list[str], list[str]]:
        """Collect the conditions below a node.

        Returns:
            The moving names that it reads outside them, and those in which it may jump.
        """
        if not node.args:
            read = [name for name in node.columns(self._schema) if name in self._moving]
            is_plain = node.kind == "Column" and all(_is_amount(self._schema[n]) for n in read)
            return read, [] if is_plain else read
        if node.op in NULL_TESTS and node.args[0].kind == "Column":
            return [], []
        below = [self._search(arg) for arg in node.args]
        read, jumps = ([name for one in below for name in one[k]] for k in (0, 1))
        if read and node.op in ORDERINGS and self._margin(node) is not None:
            self._nodes.append(node)
            return [], []
        return read, jumps if node.op in CONTINUOUS else read

    def _margin(self, node: Syntax) -> pl.Expr | None:
        """Subtract a comparison's right side from its left, if they are numbers or times."""
        left, right = (_expr(arg.data) for arg in node.args)
        types = [dtype_of(side, self._schema) for side in (left, right)]
        if all(dtype is not None and checks.holds_numbers(dtype) for dtype in types):
            return left.cast(pl.Float64) - right.cast(pl.Float64)
        if dtype_of(left - right, self._schema) != pl.Duration:
            return None
        days = (left - right).dt.total_microseconds() * (1e3 / NANOSECONDS_PER_DAY)
        if types == [pl.Date, pl.Date]:
            return days + half_day(node.op.startswith("Gt"), node.op.endswith("Eq"))
        return days

    def _describe(self, node: Syntax, features: dict[str, tuple[str, ...]]) -> Condition:
        read = node.columns(self._schema)
        inputs = (column for name in read for column in features.get(name, [name]))
        dtype = dtype_of(_expr(node.args[0].data), self._schema)
        return Condition(
            label=shortened(_text(node, self._schema)),
            inputs=tuple(dict.fromkeys(inputs)),
            unit="days" if dtype is not None and dtype.is_temporal() else "",
            is_predicted=any(name in features for name in read),
            cutoff=_number(node.args[1]),
        )

    def split(self, evaluator: Evaluator, points: Draws) -> Split:
        assert isinstance(evaluator, PolarsRule)
        return self.split_frame(evaluator.frame_at(points), points)

    def split_frame(self, frame: pl.DataFrame, points: Draws) -> Split:
        """Evaluate the conditions on the columns and predictions at some points."""
        count, wanted = len(self._nodes), [*self._margins, *self._tests]
        found = frame.select(expr.alias(str(k)) for k, expr in enumerate(wanted)).get_columns()
        margins = np.array([floats(column) for column in found[:count]])
        holds = np.array([column.fill_null(False).to_numpy() for column in found[count:]], bool)
        flipped, shape = partial(self._flipped, frame, points), (count, len(points))
        return Split(flipped(()), margins.reshape(shape), holds.reshape(shape), flipped)

    def _flipped(self, frame: pl.DataFrame, points: Draws, conditions: Sequence[int]) -> Floats:
        if (key := tuple(conditions)) not in self._rules:
            self._rules[key] = _expr(_negated(self._root, [self._nodes[k] for k in key]))
        return as_answers(frame.select(self._rules[key].alias("answer")).to_series(), points)

    def moved(self, model: Any, moves: Mapping[int, Move], schema: pl.Schema) -> Any:
        def compared(position: int, shift: float) -> pl.Expr:
            node, item = self._nodes[position], self.items[position]
            left, right = (_expr(rewritten(arg)) for arg in node.args)
            if shift and item.cutoff is not None:
                right = pl.lit(shifted(item.cutoff, shift))
            elif shift:
                right += timedelta(days=shift) if item.unit == "days" else shift
            return _expr(node.with_operands([to_data(left), to_data(right)]))

        def rewritten(node: Syntax) -> Any:
            for position, move in moves.items():
                if node is self._nodes[position]:
                    test = move.shifts.expr(partial(compared, move.source))
                    return to_data(~test if move.is_opposite else test)
            return node.with_operands([rewritten(arg) for arg in node.args])

        rule = _expr(rewritten(self._root))
        return replace(model, rule=rule) if isinstance(model, Policy) else rule


def _number(node: Syntax) -> float | None:
    value = pl.select(_expr(node.data)).item() if node.kind == "Literal" else None
    return value if type(value) in (int, float) else None


def _is_amount(dtype: pl.DataType) -> bool:
    """Say whether a column may enter the answer smoothly. A decision or a label does not."""
    return dtype.is_float() or dtype.is_decimal()


def _expr(data: Any) -> pl.Expr:
    if (expr := to_expr(data)) is None:
        raise NoMargins(UNREADABLE)
    return expr


def _without_between(node: Syntax) -> Any:
    """Return a tree's JSON, with each `is_between` written as its two comparisons."""
    operands = [_without_between(arg) for arg in node.args]
    if node.op != "Boolean.IsBetween":
        return node.with_operands(operands)
    (value, low, high), closed = map(_expr, operands), node.settings["closed"]
    above = value >= low if closed in ("Both", "Left") else value > low
    below = value <= high if closed in ("Both", "Right") else value < high
    return to_data(above & below)


def _negated(node: Syntax, chosen: Sequence[Syntax]) -> Any:
    """Return a tree's JSON, with the chosen comparisons negated."""
    data = node.with_operands([_negated(arg, chosen) for arg in node.args])
    return to_data(~_expr(data)) if any(node is one for one in chosen) else data


def _text(node: Syntax, schema: pl.Schema, nested: bool = False) -> str:
    """Write an expression as a person would, and not as polars prints it."""
    if node.kind == "Literal":
        value = pl.select(_expr(node.data)).to_series()[0]
        return f"{value:.10g}" if isinstance(value, float) else str(value)
    if not node.args:
        return ", ".join(node.columns(schema)) or node.kind.lower()
    if node.kind in ("Alias", "Cast"):
        return _text(node.args[0], schema, nested)
    if symbol := {**ORDERINGS, **ARITHMETIC}.get(node.op):
        binds = node.op not in (*ORDERINGS, "Plus", "Minus")
        sides = (
            _text(arg, schema, nested=binds or (node.op == "Minus" and position == 1))
            for position, arg in enumerate(node.args)
        )
        text = f" {symbol} ".join(sides)
        return f"({text})" if nested and not binds else text
    name = "when" if node.kind == "Ternary" else node.op.rpartition(".")[2].lower()
    return (
        f"{name.removesuffix('horizontal')}({', '.join(_text(arg, schema) for arg in node.args)})"
    )
