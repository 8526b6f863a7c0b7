"""A rule written in SQL."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class SQL:
    text: str


def sql(rule: str) -> SQL:
    """One row-wise DuckDB expression as the algorithm: a condition, or a probability."""
    from polarsqps.models.sql_syntax import parse

    parse(rule)
    return SQL(rule)
