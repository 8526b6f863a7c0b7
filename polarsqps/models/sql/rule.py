"""A SQL rule, evaluated by DuckDB on batches of draws."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import duckdb
import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.columns import floats
from polarsqps._utils.errors import ModelError
from polarsqps.models.polars import checks as rule_checks
from polarsqps.models.polars.exact import write_exact_qps
from polarsqps.models.sql import syntax
from polarsqps.models.sql.syntax import SQLTree
from polarsqps.models.sql.translate import SQLTranslation
from polarsqps.simulation import intervals, protocol, screening
from polarsqps.simulation.balls import Balls, Draws
from polarsqps.simulation.intervals import Truth, Value
from polarsqps.simulation.layout import Layout
from polarsqps.simulation.linear import Plane
from polarsqps.simulation.loop import settle
from polarsqps.simulation.options import SimulationOptions, read_inputs
from polarsqps.simulation.protocol import Evaluator, not_linear_error
from polarsqps.simulation.screening import UNKNOWN, Outline

_EQUALITY = ("COMPARE_EQUAL", "COMPARE_NOTEQUAL", "COMPARE_IN", "COMPARE_NOT_IN")


class SQLModel:
    """A SQL rule, parsed and checked against a table's schema."""

    def __init__(self, text: str, inputs: tuple[str, ...] | None, schema: pl.Schema) -> None:
        self._tree = syntax.parse(text)
        self._columns = {name: _find_column(name, schema) for name in syntax.references(self._tree)}
        read = list(dict.fromkeys(self._columns.values()))
        if not read:
            raise rule_checks.no_inputs_error()
        if len({name.lower() for name in read}) < len(read):
            raise ModelError(f"SQL cannot tell {checks.listed(read)} apart by case. Rename one.")
        rule_checks.require_listed(read, inputs)
        self.inputs = read_inputs(inputs or read)
        # DuckDB turns text into numbers unasked, so only text that is matched or searched is text.
        numeric = {
            column
            for node in syntax.walk(self._tree)
            if node["class"] == "CAST"
            or (node["class"] in ("COMPARISON", "BETWEEN") and node["type"] not in _EQUALITY)
            for column in self._operand_columns(node)
        }
        self.categorical = {name for name in read if schema[name] == pl.String} - numeric

    def _operand_columns(self, node: SQLTree) -> list[str]:
        """Return the table's columns that are direct operands of the node."""
        names = (o["column_names"][0] for o in syntax.operands(node) if o["class"] == "COLUMN_REF")
        return [self._columns[name] for name in names if name in self._columns]

    def bind(self, sample: Balls, options: SimulationOptions) -> Evaluator:
        tests = (node for node in syntax.walk(self._tree) if node["type"] in _EQUALITY)
        rule_checks.warn_of_equality(
            (c for node in tests for c in self._operand_columns(node)), sample.layout
        )
        return SQLRule(self._tree, self._columns, sample.layout, options)


def _find_column(name: str, schema: pl.Schema) -> str:
    """Return the column that a name in the rule refers to. SQL's names ignore case."""
    alike = [other for other in schema if other.lower() == name.lower()]
    found = name if name in schema or len(alike) != 1 else alike[0]
    checks.require_columns([found], schema, "the SQL rule")
    return found


def _relation(rows: pl.DataFrame) -> Any:
    return syntax.connection().from_arrow(rows.to_arrow())


def _evaluate(text: str, rows: pl.DataFrame) -> pl.Series:
    """Evaluate a SQL expression on each row."""
    return pl.Series(_relation(rows).project(f"({text}) AS answer").to_arrow_table()["answer"])


class SQLRule(Evaluator):
    """Screens rows by a SQL rule's bounds, and has DuckDB evaluate it on the remaining draws.

    `columns` maps each name, as the rule writes it, to the table's column.
    """

    thread_safe = True  # each thread has a connection of its own

    def __init__(
        self, tree: SQLTree, columns: dict[str, str], layout: Layout, options: SimulationOptions
    ) -> None:
        self.inputs = tuple(dict.fromkeys(columns.values()))
        self._exact = options.exact
        self._text = syntax.to_text(tree)
        self._columns = columns
        schema = pl.Schema({name: layout.schema[name] for name in self.inputs})
        empty = _relation(pl.DataFrame(schema=schema))
        self._boolean = _checked_type(self._text, empty, schema) == "BOOLEAN"
        self._partial_functions = [
            syntax.to_text(part)
            for part in syntax.unguarded(tree)
            if syntax.is_partial(part) and self._moving(part, layout)
        ]
        self.path = _describe_path(options)
        self._root = UNKNOWN
        self._fixed_trees: list[SQLTree] = []
        if options.shortcuts or options.exact:
            # A rule that cannot be translated stays UNKNOWN, so every row gets draws.
            with suppress(RecursionError, duckdb.Error, LookupError):
                translation = SQLTranslation(
                    tree,
                    moving=lambda part: self._moving(part, layout),
                    type_of=lambda part: _type_of(syntax.to_text(part), empty),
                    single_precision=pl.Float32 in schema.dtypes() or "FLOAT" in self._text.upper(),
                )
                self._root, self._fixed_trees = translation.root, translation.fixed
        self._fixed_texts = [syntax.to_text(part) for part in self._fixed_trees]
        self._literals = {
            key: self._fixed_values(key, pl.DataFrame({"row": [0]}))
            for key, part in enumerate(self._fixed_trees)
            if not syntax.references(part)
        }

    def _moving(self, part: SQLTree, layout: Layout) -> list[str]:
        """Return the moving columns that a part of the rule reads."""
        return [column for column in self._reads(part) if column in layout.scales]

    def _reads(self, part: SQLTree) -> Sequence[str]:
        """Return the table's columns that a part of the rule reads."""
        return [self._columns[name] for name in syntax.references(part) if name in self._columns]

    @property
    def batch_points(self) -> int:
        return 4 * protocol.BATCH_VALUES // len(self.inputs)  # a query costs a millisecond to start

    def answer(self, points: Draws) -> Any:
        try:
            draws = points.to_polars(self.inputs)
            answers = _evaluate(self._text, draws)
            for part in self._partial_functions:
                if _evaluate(f"isnan(({part})::DOUBLE)", draws).any() and self._partial_functions:
                    self._partial_functions = []
                    rule_checks.warn_of_domain(part, "greatest(..., 0)")
            return answers
        except duckdb.InterruptException:
            raise KeyboardInterrupt from None
        except duckdb.Error as error:
            raise ModelError(
                f"DuckDB failed to evaluate the rule on the draws: {error}\nDraws can leave an "
                "input's natural range: clip it with greatest(...), or name it in discrete=[...]."
            ) from error

    def _fixed_values(self, key: int, rows: pl.DataFrame) -> pl.Series | None:
        """Evaluate a part that no draw changes on the rows, or return None if DuckDB fails."""
        try:
            return _evaluate(
                f"({self._fixed_texts[key]})" + _cast_for_polars(self._fixed_texts[key], rows), rows
            )
        except duckdb.Error:  # it may lie in a branch that these rows never take
            return None

    def screen(self, balls: Balls, qps: Floats, draws: int) -> list[tuple[Evaluator, Indices]]:
        centres = cache(lambda: pl.DataFrame([balls.to_polars()[name] for name in self.inputs]))

        def fixed_values(key: int) -> pl.Series | None:
            return (
                self._literals[key] if key in self._literals else self._fixed_values(key, centres())
            )

        def plane(key: int) -> Plane:
            if (values := fixed_values(key)) is None or not checks.holds_numbers(values.dtype):
                raise not_linear_error()
            return Plane(floats(values), {})

        def leaf(key: Any) -> Value:
            if isinstance(key, str):
                return screening.moving_leaf(balls, key)
            values = fixed_values(key)
            return intervals.UNKNOWN if values is None else screening.fixed_leaf(values)

        if self._exact:
            write_exact_qps(self, self._root, leaves=plane, balls=balls, qps=qps)
            return []
        value = screening.bound(self._root, cache(leaf))
        steady = ask_at_centre = np.broadcast_to(value.steady, len(balls))
        if self._boolean and isinstance(value, Truth):
            qps[:] = value.yes
            ask_at_centre = steady & ~(value.yes | value.no)
        settle(self, balls, np.flatnonzero(ask_at_centre), qps)
        return [(self, np.flatnonzero(~steady))]

    def outline(self) -> Outline | None:
        fixed: dict[Any, str | float | None] = {}
        for key, part in enumerate(self._fixed_trees):
            literal = self._literals.get(key)
            if literal is not None and literal.dtype.is_numeric():
                fixed[key] = float(floats(literal)[0])
            elif part["class"] == "COLUMN_REF" and len(part["column_names"]) == 1:
                fixed[key] = self._reads(part)[0]
        return Outline(self._root, fixed) if self._boolean else None


def _describe_path(options: SimulationOptions) -> str:
    """Describe, for the summary, how the rule is evaluated."""
    if options.exact:
        return "closed form"
    if options.shortcuts:
        return "screening, then DuckDB on the draws that remain"
    return "every draw through DuckDB"


def _type_of(text: str, relation: Any) -> str:
    """Return the name of the DuckDB type that an expression has on a relation."""
    return str(relation.project(f"({text})").types[0])


def _cast_for_polars(text: str, rows: pl.DataFrame) -> str:
    """Return the cast, if any, to append to an expression so that polars can read its values.

    A decimal becomes a double, which is how DuckDB compares it with one. Any other type that is
    neither a number nor a Boolean becomes text.
    """
    kind = _type_of(text, _relation(rows.clear()))
    if kind.startswith("DECIMAL"):
        return "::DOUBLE"
    plain = kind in ("BOOLEAN", "DOUBLE", "FLOAT") or kind.endswith(("INT", "INTEGER"))
    return "" if plain else "::VARCHAR"


def _checked_type(text: str, empty: Any, schema: pl.Schema) -> str:
    """Return the rule's type, or raise an error unless it is a row-wise condition or number."""
    try:
        kind = _type_of(text, empty)
        # A condition may hold no aggregate, window or unnest, not even one inside a macro.
        empty.filter(f"({text}) IS NULL").fetchall()
    except duckdb.Error as error:
        cause = str(error).partition("\n")[0]
        if any(word in cause.lower() for word in ("aggregate", "unnest", "window", "subquer")):
            raise syntax.not_row_wise_error(f"a part that reads other rows ({cause})") from error
        text_columns = [name for name, dtype in schema.items() if dtype == pl.String]
        if text_columns and "VARCHAR" in cause:
            raise checks.stored_as_text(text_columns[0], f"DuckDB says: {cause}") from error
        raise ModelError(f"DuckDB cannot evaluate the rule: {cause} Correct it.") from error
    if (
        kind not in ("BOOLEAN", "DOUBLE", "FLOAT")
        and not kind.startswith("DECIMAL")
        and not kind.endswith(("INT", "INTEGER"))
    ):
        raise ModelError(f"The SQL rule gives {kind}, and must give a condition or a probability.")
    return kind
