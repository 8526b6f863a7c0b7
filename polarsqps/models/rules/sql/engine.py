"""Evaluates SQL expressions on polars frames, as the user's own database would."""

from __future__ import annotations

from typing import Any

import duckdb
import polars as pl

from polarsqps._utils.columns import may_overflow, normalise
from polarsqps._utils.quoting import quote
from polarsqps.models.rules.sql import syntax
from polarsqps.models.rules.sql.conventions import Conventions

# polars' types that DuckDB cannot read, each with one that holds the same numbers.
_UNREADABLE: dict[type, pl.DataType] = {
    pl.Float16: pl.Float32(),
    pl.Int128: pl.Decimal(38, 0),
    pl.UInt128: pl.Decimal(38, 0),
}


class Engine:
    """An empty database with the conventions of the table's own.

    `stored` is the table's schema. A column that comes in another type is left as it is.
    """

    def __init__(self, conventions: Conventions, stored: pl.Schema) -> None:
        self._statements, self._stored = conventions.statements, stored
        self._restored: dict[str, str] = {}
        if conventions.types:
            arrived = self._arrived(pl.DataFrame(schema=stored))
            for name, kind in zip(stored, arrived.types, strict=True):
                restored = _restoring(name, str(kind), conventions)
                if conventions.types.get(name) == "INTERVAL" and stored[name] == pl.Duration:
                    restored = _in_days_and_hours(name)
                if restored != quote(name) and binds(arrived, restored):
                    self._restored[name] = restored

    def relation(self, rows: pl.DataFrame) -> Any:
        """Return the rows as a relation whose columns have the table's types and collations."""
        relation = self._arrived(rows)
        restored = {
            name: sql
            for name, sql in self._restored.items()
            if name in rows and rows[name].dtype == self._stored[name]
        }
        if not restored:
            return relation
        columns = (f"{restored.get(name, quote(name))} AS {quote(name)}" for name in rows.columns)
        return relation.project(", ".join(columns))

    def evaluate(self, text: str, rows: pl.DataFrame) -> pl.Series:
        """Evaluate an expression on each row. If narrow integers overflow, they are widened."""
        try:
            return self._evaluate(text, rows)
        except duckdb.OutOfRangeException:
            wide = [normalise(column) if may_overflow(column.dtype) else column for column in rows]
            return self._evaluate(text, pl.DataFrame(wide))

    def _evaluate(self, text: str, rows: pl.DataFrame) -> pl.Series:
        answers = self.relation(rows).project(f"({text}) AS answer")
        return pl.Series(answers.to_arrow_table()["answer"])

    def _arrived(self, rows: pl.DataFrame) -> Any:
        if any(dtype.base_type() in _UNREADABLE for dtype in rows.dtypes):
            rows = pl.DataFrame(
                [
                    column.cast(_UNREADABLE.get(column.dtype.base_type(), column.dtype))
                    for column in rows
                ]
            )
        return syntax.connection(self._statements).from_arrow(rows.to_arrow())


def type_of(text: str, relation: Any) -> str:
    """Return the name of the DuckDB type that an expression has on a relation."""
    return str(relation.project(f"({text})").types[0])


def is_integer(kind: str) -> bool:
    """Return whether a DuckDB type's name is that of an integer."""
    return kind.endswith(("INT", "INTEGER"))


def is_label(kind: str) -> bool:
    """Return whether a DuckDB type can name an arm, or hold a probability for each."""
    return kind.startswith(("VARCHAR", "ENUM", "STRUCT")) or kind.endswith("]")


def _restoring(name: str, arrived_as: str, conventions: Conventions) -> str:
    """Return SQL that gives a column back its type and collation."""
    sql, kind = quote(name), conventions.types.get(name, arrived_as)
    if kind != arrived_as:
        sql = f"CAST({sql} AS {kind})"
    if collation := conventions.collations.get(name):
        sql = f"({sql} COLLATE {collation})"
    return sql


def _in_days_and_hours(name: str) -> str:
    """Return SQL that splits a duration as a difference of timestamps is. Arrow's have no days."""
    length, day = f"epoch_us({quote(name)})", 86_400_000_000
    return f"(to_days(({length} // {day})::INTEGER) + to_microseconds({length} % {day}))"


def binds(relation: Any, text: str) -> bool:
    """Return whether the expression is valid. A type from an extension is unknown here."""
    try:
        type_of(text, relation)
    except duckdb.Error:
        return False
    return True
