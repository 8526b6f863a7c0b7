"""Translates DuckDB's operations on dates, times and intervals for screening."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from polarsqps._utils.temporal import SECONDS_PER_DAY
from polarsqps.models.rules.sql.engine import is_integer
from polarsqps.models.rules.sql.syntax import SQLTree, filled, operands, to_text
from polarsqps.simulation.screening import calendar
from polarsqps.simulation.screening.calendar import Family
from polarsqps.simulation.screening.nodes import UNKNOWN, Node

_ZONED = "TIMESTAMP WITH TIME ZONE"
_FAMILIES: dict[str, Family] = {
    **dict.fromkeys(("DATE", "TIMESTAMP", _ZONED), "date"),
    **dict.fromkeys(("TIMESTAMP_S", "TIMESTAMP_MS", "TIMESTAMP_NS"), "date"),
    "TIME": "time",
    "TIME_NS": "time",
    "INTERVAL": "duration",
}
# In a comparison of intervals a year has 360 days, as for epoch_us. For epoch it has 365.25.
_IN_DAYS = f"epoch_us(_0) / {SECONDS_PER_DAY}e6"
_CALENDAR_DAYS = f"epoch(_0) / {SECONDS_PER_DAY}"
_MONTH_SLACK = (
    "CASE WHEN year(_0) = 0 AND month(_0) = 0 THEN 0e0 "
    f"ELSE {calendar.MONTH_SLACK} + abs(year(_0)) / 100 END"
)
_DAY_PARTS = ("'day'", "'days'")


def family(kind: str) -> Family | None:
    return _FAMILIES.get(kind)


def in_days(tree: SQLTree) -> SQLTree:
    """The expression that counts a date, a time or an interval in days."""
    return filled(_IN_DAYS, tree)


def checked(node: Node, kind: str) -> Node:
    """Allow for the rounding of a part of this type."""
    return calendar.checked(node, calendar.TICK_SLACK * (1000 if kind == "TIMESTAMP_S" else 1))


class CalendarTranslation:
    """Translates the operations that have a date, a time or an interval as an operand.

    `node` translates any part of the rule, `moves` says whether draws can change it, and `type_of`
    gives its DuckDB type.
    """

    def __init__(
        self,
        node: Callable[[SQLTree], Node],
        moves: Callable[[SQLTree], object],
        type_of: Callable[[SQLTree], str],
    ) -> None:
        self._node, self._moves, self._type_of = node, moves, type_of

    def compared(self, parts: Sequence[SQLTree]) -> tuple[Node, ...] | None:
        """The operands of a comparison, or None if their counts of days do not decide it."""
        kinds = [self._type_of(part) for part in parts]
        temporal = {kind for kind in kinds if family(kind)}
        if len(temporal) == 1:  # text such as '2020-01-01' takes the type of the others
            (common,) = temporal
            is_text = [
                part["class"] == "CONSTANT" and kind == "VARCHAR"
                for part, kind in zip(parts, kinds, strict=True)
            ]
            parts = [
                filled(f"CAST(_0 AS {common})", part) if text else part
                for part, text in zip(parts, is_text, strict=True)
            ]
            kinds = [common if text else kind for kind, text in zip(kinds, is_text, strict=True)]
        if not calendar.are_comparable([family(kind) for kind in kinds]):
            return None
        args = tuple(map(self._node, parts))
        if _ZONED in kinds and len(set(kinds)) > 1:
            return tuple(calendar.widened(arg, calendar.ZONE_SLACK) for arg in args)
        return args

    def operation(self, tree: SQLTree, result: str) -> Node:
        """Translate an operation other than a comparison."""
        parts, name = operands(tree), tree.get("function_name", "").lower()
        kinds = [self._type_of(part) for part in parts]
        families = [family(kind) for kind in kinds]
        if name in ("+", "-") and len(parts) == 2:
            return self._sum(name, parts, kinds)
        if name == "year" and families == ["date"]:
            return calendar.year(self._node(parts[0]))
        if tree["class"] == "CAST" and families == ["date"] and family(result) == "date":
            return calendar.widened(self._node(parts[0]), 1 + calendar.ZONE_SLACK)
        is_difference = name in ("date_diff", "datediff") and kinds[1:] == ["DATE", "DATE"]
        if is_difference and to_text(parts[0]).lower() in _DAY_PARTS:
            return Node("-", (self._node(parts[2]), self._node(parts[1])))
        return UNKNOWN

    def _sum(self, sign: str, parts: list[SQLTree], kinds: list[str]) -> Node:
        # A whole number that is added to a DATE counts days.
        families = ["duration" if is_integer(kind) else family(kind) for kind in kinds]
        if not calendar.is_arithmetic(sign, families):
            return UNKNOWN
        args = [
            self._shift(part) if kind == "INTERVAL" and "date" in families else self._node(part)
            for part, kind in zip(parts, kinds, strict=True)
        ]
        total = Node(sign, tuple(args))
        return calendar.widened(total, calendar.ZONE_SLACK) if _ZONED in kinds else total

    def _shift(self, interval: SQLTree) -> Node:
        """An interval that is added to a date, where its months are the calendar's."""
        if self._moves(interval):  # an input's own draws have no months
            return self._node(interval) if interval["class"] == "COLUMN_REF" else UNKNOWN
        days, slack = (self._node(filled(sql, interval)) for sql in (_CALENDAR_DAYS, _MONTH_SLACK))
        return Node("give_or_take", (days, slack))
