"""A rule written in SQL."""

from __future__ import annotations

from dataclasses import dataclass


# Stored Parquet parts carry a hash of this class's module and name, so neither may change.
@dataclass(frozen=True)
class SQL:
    """The text of a rule that `sql` has checked."""

    text: str


def sql(rule: str) -> SQL:
    """One row-wise DuckDB expression as the algorithm: a condition, or a probability."""
    from polarsqps.models.sql.syntax import parse

    parse(rule)
    return SQL(rule)
