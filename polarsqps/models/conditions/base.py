"""What is known of an algorithm's conditions, whichever way the algorithm was written."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import polars as pl

from polarsqps._utils.arrays import Flags, Floats
from polarsqps.models.conditions.segments import Move
from polarsqps.simulation.draws.balls import Draws
from polarsqps.simulation.protocol import Evaluator

# Each condition costs one more evaluation of the rule, and a regression of its own.
MOST_CONDITIONS = 40
MOST_LABEL = 80


class NoMargins(Exception):
    """The algorithm has no margins that can be used. The text says why, as a clause."""


class Condition(NamedTuple):
    """One comparison in an algorithm."""

    label: str
    inputs: tuple[str, ...]  # the table's columns on which its margin depends
    unit: str = ""  # of the margin, unless that is the unit of the two sides
    is_predicted: bool = False  # whether a fitted model or a function gives one of the sides
    cutoff: float | None = None  # its right side, if that is a plain number


class Split(NamedTuple):
    """An algorithm's answers at some rows, and the conditions behind them."""

    answers: Floats  # (rows,), or (rows, arms)
    margins: Floats  # (conditions, rows), with NaN for missing
    holds: Flags  # (conditions, rows)
    # Gives the answers that the rows would get if these conditions came out the other way.
    flipped: Callable[[Sequence[int]], Floats]


class Conditions(Protocol):
    """An algorithm's conditions. It holds no model, and can be pickled."""

    @property
    def items(self) -> Sequence[Condition]: ...

    def split(self, evaluator: Evaluator, points: Draws) -> Split:
        """Evaluate the conditions at points that are rows, with one call of each model."""

    def moved(self, model: Any, moves: Mapping[int, Move], schema: pl.Schema) -> Any:
        """Write the user's model with new cutoffs, for a table with this schema."""


def half_day(holds_above: bool, holds_at_equality: bool) -> float:
    """Give the shift that puts a margin's zero midway between the two dates that it parts."""
    return 0.5 if holds_above == holds_at_equality else -0.5


def shortened(label: str) -> str:
    return label if len(label) <= MOST_LABEL else f"{label[: MOST_LABEL - 23]} ... {label[-18:]}"


def unused_name(name: str, schema: pl.Schema) -> str:
    """Name a Policy's score, which must not be named like a column."""
    return unused_name(f"{name}_", schema) if name in schema else name


def require_plain(count: int, elsewhere: Sequence[str]) -> None:
    """Refuse a rule with too many conditions, or one that may also jump in `elsewhere`."""
    if elsewhere:
        raise NoMargins(
            f"the rule uses {elsewhere[0]!r} other than in a comparison with <, <=, > or >="
        )
    if count > MOST_CONDITIONS:
        raise NoMargins(f"the rule has {count:,} conditions, and the limit is {MOST_CONDITIONS}")
