"""A SQL rule, evaluated by DuckDB on batches of draws."""

from __future__ import annotations

from collections.abc import Sequence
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
from polarsqps.models.polars.exact import score_exactly
from polarsqps.models.sql import syntax
from polarsqps.models.sql.syntax import Tree
from polarsqps.models.sql.translate import SQLTranslation
from polarsqps.simulation import intervals, protocol, screening
from polarsqps.simulation.balls import Balls, Draws
from polarsqps.simulation.intervals import Truth, Value
from polarsqps.simulation.layout import Layout
from polarsqps.simulation.linear import Plane
from polarsqps.simulation.loop import settle
from polarsqps.simulation.options import SimulationOptions, read_inputs
from polarsqps.simulation.protocol import Evaluator, not_linear
from polarsqps.simulation.screening import UNKNOWN, Outline

_EQUALITY = ("COMPARE_EQUAL", "COMPARE_NOTEQUAL", "COMPARE_IN", "COMPARE_NOT_IN")


class SQLModel:
    def __init__(self, text: str, inputs: tuple[str, ...] | None, schema: pl.Schema) -> None:
        self._tree = syntax.parse(text)
        self._columns = {name: _column(name, schema) for name in syntax.references(self._tree)}
        read = list(dict.fromkeys(self._columns.values()))
        if not read:
            raise rule_checks.reads_nothing()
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
            for column in self._direct(node)
        }
        self.categorical = {name for name in read if schema[name] == pl.String} - numeric

    def _direct(self, node: Tree) -> list[str]:
        names = (o["column_names"][0] for o in syntax.operands(node) if o["class"] == "COLUMN_REF")
        return [self._columns[name] for name in names if name in self._columns]

    def bind(self, sample: Balls, options: SimulationOptions) -> Evaluator:
        tests = (node for node in syntax.walk(self._tree) if node["type"] in _EQUALITY)
        rule_checks.warn_of_equality(
            (c for node in tests for c in self._direct(node)), sample.layout
        )
        return SQLRule(self._tree, self._columns, sample.layout, options)


def _column(name: str, schema: pl.Schema) -> str:
    """SQL's names ignore case."""
    alike = [other for other in schema if other.lower() == name.lower()]
    found = name if name in schema or len(alike) != 1 else alike[0]
    checks.require_columns([found], schema, "the SQL rule")
    return found


def _relation(rows: pl.DataFrame) -> Any:
    return syntax.engine().from_arrow(rows.to_arrow())


def _values(text: str, rows: pl.DataFrame) -> pl.Series:
    return pl.Series(_relation(rows).project(f"({text}) AS answer").to_arrow_table()["answer"])


class SQLRule(Evaluator):
    thread_safe = True  # each thread has a connection of its own

    def __init__(
        self, tree: Tree, columns: dict[str, str], layout: Layout, options: SimulationOptions
    ) -> None:
        self.inputs, self._exact = tuple(dict.fromkeys(columns.values())), options.exact
        self._text, self._columns = syntax.to_text(tree), columns
        schema = pl.Schema({name: layout.schema[name] for name in self.inputs})
        empty = _relation(pl.DataFrame(schema=schema))
        kind = _check(self._text, empty, schema)
        partial = (part for part in syntax.unguarded(tree) if syntax.is_partial(part))
        self._probes = [
            syntax.to_text(part) for part in partial if set(self._reads(part)) & set(layout.scales)
        ]
        self._boolean = kind == "BOOLEAN"
        self._root, self._trees = UNKNOWN, []
        self.path = "every draw through DuckDB"
        if options.shortcuts or options.exact:
            self.path = (
                "closed form"
                if options.exact
                else "screening, then DuckDB on the draws that remain"
            )
            try:
                translation = SQLTranslation(
                    tree,
                    lambda part: [c for c in self._reads(part) if c in layout.scales],
                    lambda part: str(empty.project(f"({syntax.to_text(part)})").types[0]),
                    single=pl.Float32 in schema.dtypes() or "FLOAT" in self._text.upper(),
                )
                self._root, self._trees = translation.root, translation.fixed
            except (RecursionError, duckdb.Error, LookupError):
                pass  # an opaque rule is drawn for every row
        self._fixed = [syntax.to_text(part) for part in self._trees]
        self._literals = {
            key: self._part(key, pl.DataFrame({"row": [0]}))
            for key, part in enumerate(self._trees)
            if not syntax.references(part)
        }

    def _reads(self, part: Tree) -> Sequence[str]:
        return [self._columns[name] for name in syntax.references(part) if name in self._columns]

    @property
    def batch_points(self) -> int:
        return 4 * protocol.BATCH_VALUES // len(self.inputs)  # a query costs a millisecond to start

    def answer(self, points: Draws) -> Any:
        try:
            draws = points.to_polars(self.inputs)
            answers = _values(self._text, draws)
            for probe in self._probes:
                if _values(f"isnan(({probe})::DOUBLE)", draws).any() and self._probes:
                    self._probes = []
                    rule_checks.warn_of_domain(probe, "greatest(..., 0)")
            return answers
        except duckdb.InterruptException:
            raise KeyboardInterrupt from None
        except duckdb.Error as error:
            raise ModelError(
                f"DuckDB failed to evaluate the rule on the draws: {error}\nDraws can leave an "
                "input's natural range: clip it with greatest(...), or name it in discrete=[...]."
            ) from error

    def _part(self, key: int, rows: pl.DataFrame) -> pl.Series | None:
        try:
            return _values(f"({self._fixed[key]})" + _as_number(self._fixed[key], rows), rows)
        except duckdb.Error:  # it may lie in a branch that these rows never take
            return None

    def screen(self, balls: Balls, scores: Floats, draws: int) -> list[tuple[Evaluator, Indices]]:
        centres = cache(lambda: pl.DataFrame([balls.to_polars()[name] for name in self.inputs]))

        def part(key: int) -> pl.Series | None:
            return self._literals[key] if key in self._literals else self._part(key, centres())

        def plane(key: int) -> Plane:
            if (values := part(key)) is None or not checks.holds_numbers(values.dtype):
                raise not_linear()
            return Plane(floats(values), {})

        def leaf(key: Any) -> Value:
            if isinstance(key, str):
                return screening.moving_leaf(balls, key)
            return (
                intervals.UNKNOWN if (values := part(key)) is None else screening.fixed_leaf(values)
            )

        if self._exact:
            score_exactly(self, self._root, plane, balls, scores)
            return []
        value = screening.bound(self._root, cache(leaf))
        steady = unknown = np.broadcast_to(value.steady, len(balls))
        if self._boolean and isinstance(value, Truth):
            scores[:] = value.yes
            unknown = steady & ~(value.yes | value.no)
        settle(self, balls, np.flatnonzero(unknown), scores)
        return [(self, np.flatnonzero(~steady))]

    def outline(self) -> Outline | None:
        fixed: dict[Any, str | float | None] = {}
        for key, part in enumerate(self._trees):
            literal = self._literals.get(key)
            if literal is not None and literal.dtype.is_numeric():
                fixed[key] = float(floats(literal)[0])
            elif part["class"] == "COLUMN_REF" and len(part["column_names"]) == 1:
                fixed[key] = self._reads(part)[0]
        return Outline(self._root, fixed) if self._boolean else None


def _as_number(text: str, rows: pl.DataFrame) -> str:
    """The cast that gives a decimal as DuckDB compares it, and hides types that polars lacks."""
    kind = str(_relation(rows.clear()).project(f"({text})").types[0])
    if kind.startswith("DECIMAL"):
        return "::DOUBLE"
    plain = kind in ("BOOLEAN", "DOUBLE", "FLOAT") or kind.endswith(("INT", "INTEGER"))
    return "" if plain else "::VARCHAR"


def _check(text: str, empty: Any, schema: pl.Schema) -> str:
    """The rule's type, if DuckDB can evaluate it row by row."""
    try:
        kind = str(empty.project(f"({text})").types[0])
        # A condition may hold no aggregate, window or unnest, not even one inside a macro.
        empty.filter(f"({text}) IS NULL").fetchall()
    except duckdb.Error as error:
        cause = str(error).partition("\n")[0]
        if any(word in cause.lower() for word in ("aggregate", "unnest", "window", "subquer")):
            raise syntax.not_row_wise(f"a part that reads other rows ({cause})") from error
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
