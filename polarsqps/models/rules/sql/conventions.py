"""What gives a SQL rule its meaning in the user's database, beside the values of the rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import polars as pl


@dataclass(frozen=True)
class Conventions:
    """What a trip through polars loses, written in SQL.

    Attributes:
        types: The type of each column.
        collations: The collation of each column that has one.
        statements: They give an empty database the connection's settings and named types.
    """

    types: Mapping[str, str] = field(default_factory=dict)
    collations: Mapping[str, str] = field(default_factory=dict)
    statements: tuple[str, ...] = ()


class Database(Protocol):
    """The DuckDB connection and relation in which a table lies."""

    def conventions(self, columns: Sequence[str], type_names: Sequence[str]) -> Conventions:
        """Describe these columns, and those of the named types that the user has created."""

    def own_answers(self, columns: Sequence[str], rule: str) -> tuple[pl.DataFrame, pl.Series]:
        """Return these columns of some rows, and the value of a SQL expression at each.

        Rows at which the expression fails are left out.
        """
