"""A SQL rule, evaluated by DuckDB on batches of draws."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import duckdb
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.errors import ModelError
from polarsqps.models.rules import pitfalls
from polarsqps.models.rules.columns import RuleColumns
from polarsqps.models.rules.settle import settle_by_bounds, settle_exactly
from polarsqps.models.rules.sql import syntax
from polarsqps.models.rules.sql.engine import Engine, is_integer, is_label, type_of
from polarsqps.models.rules.sql.syntax import SQLTree
from polarsqps.models.rules.sql.translate import SQLTranslation
from polarsqps.simulation import protocol
from polarsqps.simulation.draws.balls import Balls, Draws
from polarsqps.simulation.inputs.layout import Layout
from polarsqps.simulation.inputs.options import SimulationOptions
from polarsqps.simulation.inputs.response import Response
from polarsqps.simulation.protocol import Evaluator
from polarsqps.simulation.screening import nodes
from polarsqps.simulation.screening.nodes import UNKNOWN, RuleTree


class SQLRule(Evaluator):
    """Screens rows by a SQL rule's bounds, and has DuckDB evaluate it on the remaining draws.

    Args:
        tree: The rule in the form that suits the draws.
        written: The rule as the user wrote it.
        names: The table's column for each name, as the rule writes it.
    """

    thread_safe = True  # each thread has a connection of its own

    def __init__(
        self,
        tree: SQLTree,
        *,
        written: str,
        names: dict[str, str],
        columns: RuleColumns,
        engine: Engine,
        options: SimulationOptions,
    ) -> None:
        self.inputs = tuple(dict.fromkeys(names.values()))
        self.columns = columns
        self.tree = tree
        self._exact = options.exact
        self._text, self._written = syntax.to_text(tree), written
        self.names, self.engine = names, engine
        layout = columns.layout
        schema = pl.Schema({name: columns.schema[name] for name in self.inputs})
        empty = engine.relation(pl.DataFrame(schema=schema))
        kind = _checked_type(self._text, empty, schema, layout.response)
        self._boolean = kind == "BOOLEAN"
        self._partial_functions = [
            syntax.to_text(part)
            for part in syntax.unguarded(tree)
            if syntax.is_partial(part) and self._moving(part, layout)
        ]
        self.path = _describe_path(options)
        root, fixed = UNKNOWN, []
        if options.shortcuts or options.exact:
            # A rule that cannot be translated stays UNKNOWN, so every row gets draws.
            with suppress(RecursionError, duckdb.Error, LookupError):
                translation = SQLTranslation(
                    tree,
                    moving=lambda part: self._moving(part, layout),
                    type_of=lambda part: type_of(syntax.to_text(part), empty),
                    single_precision=pl.Float32 in schema.dtypes() or "FLOAT" in self._text.upper(),
                    temporal=layout.temporal,
                )
                root, fixed = translation.root, translation.fixed
        self._fixed_texts = [syntax.to_text(part) for part in fixed]
        literals = [key for key, part in enumerate(fixed) if not syntax.references(part)]
        self._screened = RuleTree(root, literals, self._fixed_values, self._centres)

    def _moving(self, part: SQLTree, layout: Layout) -> list[str]:
        """Return the moving columns that a part of the rule reads."""
        read = (self.names[name] for name in syntax.references(part) if name in self.names)
        return [column for column in read if column in layout.scales]

    @property
    def batch_points(self) -> int:
        return 4 * protocol.BATCH_VALUES // len(self.inputs)  # a query costs a millisecond to start

    def frame_at(self, points: Draws) -> pl.DataFrame:
        """Return the columns that the rule reads, at each point."""
        return self.columns.at_points(points, self.inputs)

    def answer(self, points: Draws) -> Any:
        try:
            draws = self.frame_at(points)
            answers = self.engine.evaluate(self._text, draws)
            for part in self._partial_functions:
                is_nan = self.engine.evaluate(f"isnan(({part})::DOUBLE)", draws)
                if is_nan.any() and self._partial_functions:
                    self._partial_functions = []
                    pitfalls.warn_of_domain(part, "greatest(..., 0)")
            return answers
        except duckdb.InterruptException:
            raise KeyboardInterrupt from None
        except duckdb.Error as error:
            raise ModelError(
                f"DuckDB failed to evaluate the rule on the draws: {error}\nDraws can leave an "
                "input's natural range: clip it with greatest(...), or name it in discrete=[...]."
            ) from error

    def answer_at_rows(self, points: Draws) -> Any:
        answers = self.written_answers(points)
        return self.answer(points) if answers is None else answers

    def written_answers(self, points: Draws) -> pl.Series | None:
        """Return the user's own rule on the table's own types, at points that are its rows.

        Return None if the draws have those types too, or if the rule fails on them.
        """
        table = self.columns.in_table(points, self.inputs)
        try:
            return None if table is None else self.engine.evaluate(self._written, table)
        except duckdb.InterruptException:
            raise KeyboardInterrupt from None
        except duckdb.Error:
            return None

    def _fixed_values(self, key: int, rows: pl.DataFrame) -> pl.Series | None:
        """Evaluate a part that no draw changes on the rows, or return None if DuckDB fails."""
        text = self._fixed_texts[key]
        rows = rows if rows.width else pl.DataFrame({"row": [0]})  # a relation needs a column
        try:
            cast = _cast_for_polars(type_of(text, self.engine.relation(rows.clear())))
            return self.engine.evaluate(f"({text}){cast}", rows)
        except duckdb.Error:
            return None

    def _centres(self, balls: Balls) -> pl.DataFrame:
        every_input = self.columns.at_centres(balls)
        return pl.DataFrame([every_input[name] for name in self.inputs])

    def screen(self, balls: Balls, qps: Floats, draws: int) -> list[tuple[Evaluator, Indices]]:
        if self._exact:
            settle_exactly(self, self._screened, balls, qps)
            return []
        bounds = nodes.bound(self._screened.root, self._screened.leaves(balls))
        return [(self, settle_by_bounds(self, bounds, balls, qps))]

    def condition(self) -> RuleTree | None:
        return self._screened if self._boolean else None


def _describe_path(options: SimulationOptions) -> str:
    """Describe, for the summary, how the rule is evaluated."""
    if options.exact:
        return "closed form"
    if options.shortcuts:
        return "screening skips the rows far from the boundary, and DuckDB evaluates the rest"
    return "every draw through DuckDB"


def _cast_for_polars(kind: str) -> str:
    """Return the cast, if any, that lets polars read the values of an expression of this type.

    A decimal becomes a double, which is how DuckDB compares it with one. Any other type that is
    neither a number nor a Boolean becomes text.
    """
    if kind.startswith("DECIMAL"):
        return "::DOUBLE"
    plain = kind in ("BOOLEAN", "DOUBLE", "FLOAT") or is_integer(kind)
    return "" if plain else "::VARCHAR"


def _checked_type(text: str, empty: Any, schema: pl.Schema, response: Response) -> str:
    """Return the rule's type, or raise an error unless it is a row-wise condition or number."""
    try:
        kind = type_of(text, empty)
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
    numeric = (
        kind in ("BOOLEAN", "DOUBLE", "FLOAT") or kind.startswith("DECIMAL") or is_integer(kind)
    )
    if not numeric and not (response.kind == "arm" and is_label(kind)):
        raise ModelError(
            f"The SQL rule gives {kind}, and must give a condition or a probability. If it names "
            "one of several arms, pass pq.Arms(rule)."
        )
    return kind
