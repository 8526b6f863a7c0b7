"""A DuckDB table, view, query or relation."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from contextlib import closing
from typing import Any

import polars as pl

from polarsqps._utils.columns import evenly_spaced
from polarsqps._utils.errors import ArgumentError, DataError, ModelError
from polarsqps.models.plan import Plan
from polarsqps.models.policy import Policy
from polarsqps.models.resolve import single_models
from polarsqps.models.rules.polars.checks import tested_for_order
from polarsqps.models.rules.polars.syntax import POLARS_ERRORS, Syntax
from polarsqps.models.rules.sql.conventions import Conventions
from polarsqps.models.unwrap import unwrap
from polarsqps.simulation.inputs.input_stats import COMPARED_ROWS, InputStats
from polarsqps.simulation.inputs.layout import held_inputs
from polarsqps.simulation.inputs.options import SimulationOptions
from polarsqps.sources import table
from polarsqps.sources.duckdb import conventions
from polarsqps.sources.duckdb.column_types import ColumnTypes
from polarsqps.sources.duckdb.input_stats import add_later_groups, complete_stats
from polarsqps.sources.duckdb.names import relation_of, require_connection, translated
from polarsqps.sources.duckdb.session import session_of
from polarsqps.sources.table import Batches, Table

FIRST_ROWS = 1 << 14
ANSWER = "__answer__"


class DuckDBTable(Table):
    def __init__(self, connection: Any, source: Any) -> None:
        require_connection(connection)
        self.connection, self.source, self.session = connection, source, session_of(connection)
        with self.session.turn(), translated("open the table"):
            self._opened = relation_of(connection, source)
            self.relation, self.repeats_order = self._opened.relation, self._opened.repeats_order
            names = self.relation.columns
            if len({name.lower() for name in names}) < len(names):
                raise DataError("The query gives two columns one name. Rename one with AS.")
            self._read_types()

    def _read_types(self, durations: Collection[str] = ()) -> None:
        """Settle the types in which the columns are read. Other intervals arrive as text."""
        with self.session.turn(), translated("open the table"):
            self._types = ColumnTypes(self.relation, durations)
            self.schema = self._types.read(self._project(self.relation.columns).limit(0)).schema

    def _project(self, columns: Sequence[str], *more: str) -> Any:
        return self.relation.project(self._types.select(columns, *more))

    def _make_plan(self, model: Any, options: SimulationOptions) -> Plan:
        """Also settles which intervals are read as durations: those that text would not serve."""
        self._read_as_durations({*options.continuous, *options.scale, *options.atoms})
        for one in single_models(unwrap(model, options)[0]):
            rule, scores = (one.rule, one.scores) if isinstance(one, Policy) else (one, {})
            if isinstance(rule, pl.Expr) and self._types.as_text:
                self._suit_rule(rule, scores)
        plan = Plan.make(model, options, self.schema, database=self)
        spare = self._types.intervals.intersection(plan.model.inputs) - set(options.discrete)
        if spare and not (options.at_rows_only or plan.options.logged or self._moves_any(plan)):
            self._read_as_durations(spare)
            plan = Plan.make(model, options, self.schema, database=self)
        return plan

    def _suit_rule(self, rule: pl.Expr, scores: Collection[str]) -> None:
        """Give a polars rule the durations that it needs, and refuse it if it would order text."""
        tree = Syntax.of(rule)
        ordered = set(tested_for_order(tree))
        schema = pl.Schema({**self.schema, **dict.fromkeys(scores, pl.Float64())})
        intervals = self._types.intervals.intersection(tree.columns(schema) if tree else ())
        if intervals and (intervals & ordered or not _runs_on(rule, schema)):
            with_durations = pl.Schema({**schema, **dict.fromkeys(intervals, pl.Duration("us"))})
            if _runs_on(rule, with_durations):
                self._read_as_durations(intervals)
        for name in self._types.as_text & ordered:
            other_way = ", or compare it with a timedelta" if name in intervals else ""
            raise ModelError(
                f"Column {name!r} has type {self._types.sql[name]}, which polars gets as text, "
                f"and text has another order. Write the rule with pq.sql(...){other_way}."
            )

    def _read_as_durations(self, names: set[str]) -> None:
        if intervals := self._types.intervals & names:
            self._read_types(self._types.durations | intervals)

    def _moves_any(self, plan: Plan) -> bool:
        """Whether some input moves before dates are turned to. The first rows often show it."""

        def moves(stats: InputStats) -> bool:
            held = held_inputs(stats.columns, plan.options, plan.model.categorical)
            return len(held) < len(stats.columns)

        with self.session.turn(), translated("read the table"):
            first = self._types.read(self._project(plan.model.inputs).limit(FIRST_ROWS))
        return moves(plan.input_stats([first])) or moves(self.input_stats(plan))

    def conventions(self, columns: Sequence[str], type_names: Sequence[str]) -> Conventions:
        """Return the settings that give a SQL rule over these columns and types its meaning."""
        types = {name: self._types.sql[name] for name in columns}
        for name in self._types.mixed.intersection(columns):
            raise ModelError(
                f"Column {name!r} has type {types[name]}, whose values lose their types on the way "
                "to the draws. Pass a query that casts it, or takes out the member that is needed."
            )
        text = [name for name, kind in types.items() if kind == "VARCHAR"]
        with self.session.turn(), translated("read the table's types and the settings"):
            return Conventions(
                types=types,
                collations=conventions.collations(self.connection, self.relation, text),
                statements=(
                    *conventions.setting_statements(self.connection),
                    *conventions.type_statements(self.connection, type_names),
                ),
            )

    def own_answers(self, columns: Sequence[str], rule: str) -> tuple[pl.DataFrame, pl.Series]:
        """Read some of the first rows, and DuckDB's value of the rule at each."""
        # An error would end the user's transaction. The list tells a failure from a NULL answer.
        answer = f"TRY([({rule})]) AS {ANSWER}"
        with self.session.turn(), translated("evaluate the rule on the table", ModelError):
            first = self.relation.limit(FIRST_ROWS).project(self._types.select(columns, answer))
            rows = self._types.read(first)
        rows = evenly_spaced(rows, COMPARED_ROWS)
        rows = rows.filter(rows[ANSWER].is_not_null())
        return rows.drop(ANSWER), rows[ANSWER].list.first()

    def batches(self, columns: Sequence[str], limit: int | None = None) -> Batches:
        def rows() -> Any:
            return self._project(columns) if limit is None else self._project(columns).limit(limit)

        return self._stream(rows)

    def batches_with(self, columns: Sequence[str], more: str) -> Batches:
        """Yield the named columns of every row, and one more that is given in SQL."""
        return self._stream(lambda: self._project(columns, more))

    def _stream(self, relation: Callable[[], Any]) -> Batches:
        with (
            translated("read the table"),
            closing(self.session.stream(relation, table.READ_ROWS)) as batches,
        ):
            for batch in batches:
                yield self._types.to_polars(batch)

    def require_order(self) -> None:
        setting = "SELECT current_setting('preserve_insertion_order')"
        if not self.connection.sql(setting).fetchall()[0][0]:
            raise ArgumentError(
                "This connection has preserve_insertion_order off, so its rows have no positions. "
                "Turn it on; without into=, passing id= is enough."
            )

    def input_stats(self, plan: Plan) -> InputStats:
        """The first rows say what each input holds, and DuckDB works out the rest."""
        for name, fault in self._opened.not_numbers.items():
            if name in plan.model.inputs and name not in plan.options.discrete:
                raise DataError(f"{fault} If the column holds labels, pass discrete=[{name!r}].")
        with self.session.turn(), translated("read the table"):
            if plan.options.id is None:
                self.require_order()
            first = self._project(plan.model.inputs).limit(FIRST_ROWS)
            stats = plan.input_stats([self._types.read(first)])
            if stats.rows == FIRST_ROWS:
                complete_stats(stats, plan.options.atoms, self.relation, self._types)
                add_later_groups(stats, self.relation, self._types)
        return stats


def _runs_on(rule: pl.Expr, schema: pl.Schema) -> bool:
    """Whether polars takes the rule. Only a value shows that a duration is compared with text."""
    row = pl.DataFrame(schema=schema).clear(1)
    try:
        row.with_columns(pl.col(pl.Duration).fill_null(pl.duration(days=1))).select(rule)
    except POLARS_ERRORS:
        return False
    return True
