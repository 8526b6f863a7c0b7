"""Translates a SQL rule into the tree that `simulation.screening` bounds."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import polars as pl

from polarsqps.models.rules.sql import calendar as sql_calendar
from polarsqps.models.rules.sql.engine import is_label
from polarsqps.models.rules.sql.syntax import SQLTree, operands
from polarsqps.simulation.screening import calendar
from polarsqps.simulation.screening.nodes import UNKNOWN, Node

_TYPES = {
    "COMPARE_LESSTHAN": "<",
    "COMPARE_LESSTHANOREQUALTO": "<=",
    "COMPARE_GREATERTHAN": ">",
    "COMPARE_GREATERTHANOREQUALTO": ">=",
    "COMPARE_EQUAL": "==",
    "COMPARE_NOTEQUAL": "!=",
    "CONJUNCTION_AND": "and",
    "CONJUNCTION_OR": "or",
    "OPERATOR_NOT": "not",
    "OPERATOR_IS_NULL": "is_null",
}
# The screening tree's operation for each function, by its name and number of arguments.
_FUNCTIONS = {
    **{(name, 2): name for name in ("+", "-", "*", "/")},
    **{(name, 2): "**" for name in ("^", "**", "pow", "power")},
    **{
        (name, 1): name
        for name in ("abs", "exp", "sqrt", "cbrt", "tanh", "sinh", "floor", "ceil", "sign")
    },
    ("-", 1): "negate",
    ("trunc", 1): "trunc",
    ("ln", 1): "log",
    ("ceiling", 1): "ceil",
    ("atan", 1): "arctan",
    ("if", 3): "when",
}
# The size up to which each integer type neither overflows nor loses digits as a float.
_INTEGERS = {
    "TINYINT": 2.0**7 - 1,
    "SMALLINT": 2.0**15 - 1,
    "INTEGER": 2.0**31 - 1,
    "BIGINT": 2.0**40,
    "HUGEINT": 2.0**40,
}


class SQLTranslation:
    """A SQL rule's screening tree, `root`, in which whatever is not understood is UNKNOWN.

    A leaf's key is the name of a moving column, or an index into `fixed`, which holds the largest
    parts of the rule that no draw changes.

    `moving` gives the moving columns that a part reads, and `type_of` gives its DuckDB type.
    `single_precision` says that some arithmetic may be done in FLOAT. `temporal` has the polars
    type of each date, time or duration that moves.
    """

    def __init__(
        self,
        tree: SQLTree,
        *,
        moving: Callable[[SQLTree], list[str]],
        type_of: Callable[[SQLTree], str],
        single_precision: bool,
        temporal: Mapping[str, pl.DataType],
    ) -> None:
        self.fixed: list[SQLTree] = []
        self._moving = moving
        self._type_of = type_of
        self._single_precision = single_precision
        self._temporal = temporal
        self._calendar = sql_calendar.CalendarTranslation(self._node, moving, type_of)
        self.root = self._node(tree)

    def _node(self, tree: SQLTree) -> Node:
        """Translate one part, with allowance for the range and precision of its type."""
        moving, kind = self._moving(tree), self._type_of(tree)
        if sql_calendar.family(kind):
            return sql_calendar.checked(self._date(tree, kind, moving), kind)
        if not moving:
            node = self._fixed(tree)
        elif tree["class"] == "COLUMN_REF":
            node = Node("leaf", constants=(moving[0],))
        elif kind in ("BOOLEAN", "DOUBLE") or kind.startswith("DECIMAL"):
            node = self._operation(tree, kind)
        elif kind in _INTEGERS:  # beyond its range a cast fails, and TRY_CAST gives NULL
            limit = _INTEGERS[kind]
            node = Node("integers", (self._operation(tree, kind),), (-limit, limit))
        elif tree["class"] == "CASE" and is_label(kind):
            return self._operation(tree, kind)
        elif tree.get("function_name") in ("struct_pack", "list_value"):
            return Node("opaque", tuple(map(self._node, operands(tree))))
        else:
            return UNKNOWN
        # A long decimal is not its nearest double. A FLOAT pulls literals down to its precision.
        if kind.startswith("DECIMAL") and not _is_short_literal(tree):
            node = Node("blur", (node,), (0.0,))
        return Node("single", (node,)) if self._single_precision and kind != "BOOLEAN" else node

    def _fixed(self, tree: SQLTree) -> Node:
        """Add a part to `fixed`, and return the leaf that refers to it."""
        self.fixed.append(tree)
        return Node("leaf", constants=(len(self.fixed) - 1,))

    def _date(self, tree: SQLTree, kind: str, moving: list[str]) -> Node:
        """Translate a part that gives a date, a time or an interval."""
        if not moving:
            return self._fixed(sql_calendar.in_days(tree))
        if tree["class"] == "COLUMN_REF":
            return calendar.moving_input(moving[0], self._temporal[moving[0]])
        return self._calendar.operation(tree, kind) if _is_plain_call(tree) else UNKNOWN

    def _operation(self, tree: SQLTree, kind: str) -> Node:
        """Translate the operation of a part that draws can change, whose type is `kind`."""
        if tree["class"] == "CASE":
            result = self._node(tree["else_expr"])
            for check in reversed(tree["case_checks"]):
                branch = self._node(check["when_expr"]), self._node(check["then_expr"])
                result = Node("when", (*branch, result))
            return result
        if not _is_plain_call(tree):
            return UNKNOWN
        parts = operands(tree)
        if not any(sql_calendar.family(self._type_of(part)) for part in parts):
            args = tuple(map(self._node, parts))
        elif not tree["type"].startswith(("COMPARE_", "OPERATOR_IS_")):
            return self._calendar.operation(tree, kind)
        elif (compared := self._calendar.compared(parts)) is None:
            return UNKNOWN
        else:
            args = compared
        name = tree.get("function_name", "").lower()
        if op := _TYPES.get(tree["type"]) or _FUNCTIONS.get((name, len(args))):
            return Node(op, args)
        match name or tree["type"], args:
            case "COMPARE_BETWEEN", (value, low, high):
                return Node("and", (Node(">=", (value, low)), Node("<=", (value, high))))
            case "COMPARE_IN", (value, *items):
                return Node("or", tuple(Node("==", (value, item)) for item in items))
            case "OPERATOR_IS_NOT_NULL", _:
                return Node("not", (Node("is_null", args),))
            case "OPERATOR_COALESCE", (value, other):
                return Node("fill_null", (value, other))
            case "OPERATOR_CAST", (value,) if kind in ("DOUBLE", "BOOLEAN"):
                return value if kind == "DOUBLE" else Node("truth", args)
            case "OPERATOR_CAST", _ if tree.get("try_cast") and kind.startswith("DECIMAL"):
                return UNKNOWN  # it gives NULL for a value with too many digits
            case "OPERATOR_CAST", _ if self._type_of(tree["child"]) == "BOOLEAN":
                return args[0]
            case (("OPERATOR_CAST" | "round"), (_,)):
                return Node("blur", args, (0.5,))
            case (("least" | "greatest"), _):
                return Node("min" if name == "least" else "max", args)
        return UNKNOWN


def _is_plain_call(tree: SQLTree) -> bool:
    """Return whether the node names no schema, and none of its arguments."""
    return not (tree.get("schema") or any(one.get("name") for one in tree.get("arguments", ())))


def _is_short_literal(tree: SQLTree) -> bool:
    """Return whether the node is a literal with no more digits than a double always keeps."""
    literal = tree.get("literal", {})
    return "text" in literal and len(literal["text"]) <= 15
