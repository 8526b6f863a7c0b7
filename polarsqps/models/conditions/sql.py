"""The conditions of a rule that is written in SQL."""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import duckdb
import numpy as np
import polars as pl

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
from polarsqps.models.rules.sql import syntax
from polarsqps.models.rules.sql.engine import is_integer, type_of
from polarsqps.models.rules.sql.opaque import OPAQUE
from polarsqps.models.rules.sql.rule import SQLRule
from polarsqps.models.rules.sql.syntax import SQLTree
from polarsqps.models.sql import SQL
from polarsqps.simulation.draws.balls import Draws
from polarsqps.simulation.loop import as_answers
from polarsqps.simulation.protocol import Evaluator

ORDERINGS = {
    f"COMPARE_{order}{ends}" for order in ("LESSTHAN", "GREATERTHAN") for ends in ("", "OREQUALTO")
}
# Outside the conditions, these may use an input without making the answer jump.
CONTINUOUS = {"+", "-", "*", "/", "exp", "ln", "abs", "least", "greatest", "struct_pack"}
# Whether a value is missing does not change as it moves.
NULL_TESTS = {"OPERATOR_IS_NULL", "OPERATOR_IS_NOT_NULL"}


class SQLConditions:
    """The comparisons in a rule that read one of the `moving` inputs."""

    def __init__(self, rule: SQLRule, frame: pl.DataFrame, moving: Collection[str]) -> None:
        self._tree = copy.deepcopy(rule.tree)
        if self._tree["class"] == OPAQUE:
            raise NoMargins("this release of DuckDB does not show the rule's structure")
        for node in [node for node in syntax.walk(self._tree) if node["class"] == "BETWEEN"][::-1]:
            value, low, high = syntax.operands(node)
            both = syntax.filled("_0 >= _1 AND _2 <= _3", value, low, copy.deepcopy(value), high)
            syntax.replace_node(node, both)
        self._names = {written: name for written, name in rule.names.items() if name in moving}
        self.items: list[Condition] = []
        self._places: list[int] = []  # of each condition among the nodes of `syntax.walk`
        self._margins: list[str] = []
        self._tests: list[str] = []
        _, elsewhere = self._search(self._tree, rule, rule.engine.relation(frame.clear()))
        require_plain(len(self.items), elsewhere)
        self._rules: dict[tuple[int, ...], str] = {}

    def _search(self, node: SQLTree, rule: SQLRule, empty: object) -> tuple[list[str], list[str]]:
        """Collect the conditions below a node.

        Returns:
            The moving inputs that it reads outside them, and those in which it may jump.
        """
        parts = syntax.operands(node)
        if node["class"] == "CASE":
            keys = ("when_expr", "then_expr")
            parts = [
                *(check[key] for check in node["case_checks"] for key in keys),
                node["else_expr"],
            ]
        if not parts:
            read = [self._names[name] for name in syntax.references(node) if name in self._names]
            return read, [] if node["class"] == "COLUMN_REF" else read
        if node["type"] in NULL_TESTS and parts[0]["class"] == "COLUMN_REF":
            return [], []
        below = [self._search(part, rule, empty) for part in parts]
        read, jumps = ([name for one in below for name in one[k]] for k in (0, 1))
        if read and node["type"] in ORDERINGS and (found := _margin(node, empty)):
            text, places = syntax.to_text(node), enumerate(syntax.walk(self._tree))
            inputs = tuple(dict.fromkeys(rule.names[name] for name in syntax.references(node)))
            label, cutoff = shortened(text[1:-1]), _number(syntax.to_text(parts[1]))
            self.items.append(Condition(label, inputs, unit=found[1], cutoff=cutoff))
            self._places.append(next(place for place, other in places if other is node))
            self._margins.append(found[0])
            self._tests.append(text)
            return [], []
        is_continuous = node["class"] == "CASE" or node.get("function_name") in CONTINUOUS
        if node["class"] == "CAST":
            is_continuous = syntax.to_text(node).upper().endswith("AS DOUBLE)")
        return read, jumps if is_continuous else read

    def split(self, evaluator: Evaluator, points: Draws) -> Split:
        assert isinstance(evaluator, SQLRule)
        frame, shape = evaluator.frame_at(points), (len(self.items), len(points))
        margins = [floats(evaluator.engine.evaluate(text, frame)) for text in self._margins]
        tests = [evaluator.engine.evaluate(text, frame).fill_null(False) for text in self._tests]
        holds = np.array([test.to_numpy() for test in tests], bool).reshape(shape)
        flipped = partial(self._flipped, evaluator, frame, points)
        return Split(flipped(()), np.array(margins).reshape(shape), holds, flipped)

    def _flipped(
        self, rule: SQLRule, frame: pl.DataFrame, points: Draws, conditions: Sequence[int]
    ) -> Floats:
        if (key := tuple(conditions)) not in self._rules:
            tree = copy.deepcopy(self._tree)
            nodes = list(syntax.walk(tree))
            for node in (nodes[self._places[k]] for k in key):
                syntax.replace_node(node, syntax.filled("NOT _0", dict(node)))
            self._rules[key] = syntax.to_text(tree)
        return as_answers(rule.engine.evaluate(self._rules[key], frame), points)

    def moved(self, model: Any, moves: Mapping[int, Move], schema: pl.Schema) -> SQL:
        tree = copy.deepcopy(self._tree)
        nodes = list(syntax.walk(tree))

        def compared(position: int, shift: float) -> str:
            node, item = nodes[self._places[position]], self.items[position]
            left = syntax.to_text(syntax.operands(node)[0])
            symbol = (">" if "GREATER" in node["type"] else "<") + "=" * ("EQUAL" in node["type"])
            if not shift:
                return syntax.to_text(node)
            if item.cutoff is not None:
                return f"{left} {symbol} {shifted(item.cutoff, shift)!r}"
            return f"({self._margins[position]}) {symbol} {shift!r}"

        tests = {k: move.shifts.sql(partial(compared, move.source)) for k, move in moves.items()}
        for position, test in tests.items():
            text = f"NOT ({test})" if moves[position].is_opposite else test
            syntax.replace_node(nodes[self._places[position]], syntax.parse(text))
        return SQL(syntax.to_text(tree))


def _number(text: str) -> float | None:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return None


def _margin(node: SQLTree, empty: object) -> tuple[str, str] | None:
    """Write a comparison's left side less its right, with its unit, for numbers or times."""
    left, right = (f"({syntax.to_text(side)})" for side in syntax.operands(node))
    try:
        kinds = [type_of(side, empty) for side in (left, right)]
    except duckdb.Error:  # it reads the variable of a lambda
        return None
    for kind in kinds:
        if kind.startswith(("DATE", "TIME", "INTERVAL")):
            common = "TIMESTAMP" if kind == "DATE" else kind
            days = f"(epoch({left}::{common}) - epoch({right}::{common})) / 86400"
            if set(kinds) <= {"DATE", "VARCHAR"}:
                days += f" + {half_day('GREATER' in node['type'], 'EQUAL' in node['type'])}"
            return days, "days"
    if any(is_integer(kind) or kind.startswith(("DOUBLE", "FLOAT", "DECIMAL")) for kind in kinds):
        return f"{left}::DOUBLE - {right}::DOUBLE", ""
    return None
