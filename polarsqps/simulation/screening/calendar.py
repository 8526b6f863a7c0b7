"""Dates, times and durations in a screening tree, where all of them count days.

A date counts from 1970-01-01, in UTC if it has a time zone. Engines round to coarser units, shift
between zones and add months of uneven length, so each part is widened by as much as that can do.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import polars as pl

from polarsqps._utils import temporal
from polarsqps.simulation.screening.nodes import Node

Family = Literal["date", "time", "duration"]

# In days: the most that a value can change when it is rounded to the coarsest unit below a day,
# when it is read in another time zone, and when months are added as if all had one length.
TICK_SLACK = 0.002 / temporal.SECONDS_PER_DAY
ZONE_SLACK = 2.0
MONTH_SLACK = 10.0
# Beyond so many days, a count of nanoseconds overflows.
MOST_DAYS = 106_000.0
DAYS_PER_YEAR = 365.2425

# The operands for which a sum or a difference is that of their counts of days.
_ADDED = {("date", "duration"), ("duration", "date"), ("duration", "duration")}
_SUBTRACTED = {("date", "date"), ("date", "duration"), ("duration", "duration"), ("time", "time")}


def moving_input(name: str, dtype: pl.DataType) -> Node:
    """An input whose draws are rounded to its ticks."""
    ticks = Node("ticks", (Node("leaf", constants=(name,)),), temporal.tick_limits(dtype))
    return scaled(ticks, 1 / temporal.ticks_per_day(dtype))


def scaled(node: Node, factor: float, offset: float = 0.0) -> Node:
    return Node("affine", (node,), (factor, offset))


def widened(node: Node, days: float) -> Node:
    return Node("blur", (node,), (days,))


def checked(node: Node, slack: float = TICK_SLACK) -> Node:
    """Allow for the rounding of a part, and give up on it where it might overflow."""
    return Node("within", (widened(node, slack),), (MOST_DAYS,))


def year(date: Node) -> Node:
    """Bound a date's year, which begins within two days of where years of equal length would."""
    return Node("floor", (scaled(widened(date, 2 + ZONE_SLACK), 1 / DAYS_PER_YEAR, 1970),))


def is_arithmetic(op: str, families: Sequence[Family | None]) -> bool:
    """Whether "+" or "-" of such operands is the same operation on their counts of days."""
    return tuple(families) in (_ADDED if op == "+" else _SUBTRACTED)


def are_comparable(families: Sequence[Family | None]) -> bool:
    return len(set(families)) == 1 and families[0] is not None
