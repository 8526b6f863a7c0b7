"""A SQL rule as the algorithm: matched to a table's columns, and then to its draws."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import duckdb
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.columns import normalise
from polarsqps._utils.errors import ModelError
from polarsqps.models import verify
from polarsqps.models.rules import pitfalls
from polarsqps.models.rules.columns import RuleColumns
from polarsqps.models.rules.sql import syntax
from polarsqps.models.rules.sql.conventions import Conventions, Database
from polarsqps.models.rules.sql.engine import Engine, binds, is_integer, type_of
from polarsqps.models.rules.sql.opaque import OPAQUE
from polarsqps.models.rules.sql.rule import SQLRule
from polarsqps.models.rules.sql.syntax import SQLTree
from polarsqps.simulation.draws.balls import Balls
from polarsqps.simulation.inputs.options import SimulationOptions, read_inputs
from polarsqps.simulation.protocol import Evaluator

_EQUALITY = ("COMPARE_EQUAL", "COMPARE_NOTEQUAL", "COMPARE_IN", "COMPARE_NOT_IN")


class SQLModel:
    """A SQL rule, parsed and checked against a table's schema.

    `database` is where the table lies, if that is in DuckDB.
    """

    def __init__(
        self,
        text: str,
        inputs: tuple[str, ...] | None,
        schema: pl.Schema,
        database: Database | None,
    ) -> None:
        self._text, self._schema, self._database = text, schema, database
        self._tree = self._parse()
        self._columns = {name: _find_column(name, schema) for name in syntax.references(self._tree)}
        self._read = read = list(dict.fromkeys(self._columns.values()))
        if not read:
            raise pitfalls.no_inputs_error()
        if len({name.lower() for name in read}) < len(read):
            raise ModelError(f"SQL cannot tell {checks.listed(read)} apart by case. Rename one.")
        pitfalls.require_listed(read, inputs)
        self.inputs = read_inputs(inputs or read)
        conventions = Conventions()
        if database is not None:
            conventions = database.conventions(read, syntax.type_names(self._tree))
        self._engine = Engine(conventions, pl.Schema({name: schema[name] for name in read}))
        times = {name: "TIME" for name in read if schema[name] == pl.Time}
        if (
            times
            and database is None
            and not binds(self._empty(schema), syntax.to_text(self._tree))
        ):
            # polars' times arrive in nanoseconds, which DuckDB does not compare with a TIME.
            self._engine = Engine(Conventions(times), pl.Schema({n: schema[n] for n in read}))
        # DuckDB turns text into numbers unasked, so only text that is matched or searched is text.
        numeric = self._operand_columns(
            node
            for node in syntax.walk(self._tree)
            if node["class"] == "CAST"
            or (node["class"] in ("COMPARISON", "BETWEEN") and node["type"] not in _EQUALITY)
        )
        plain_text = {
            name for name in numeric if conventions.types.get(name, "VARCHAR") == "VARCHAR"
        }
        self.categorical = {name for name in read if schema[name] == pl.String} - plain_text

    def _parse(self) -> SQLTree:
        tree = syntax.parse(self._text)
        if tree["class"] == OPAQUE:  # a word that names no column is a keyword or a type
            known = {name.lower() for name in self._schema}
            names = (word for word in tree["words"] if "column_names" in word)
            tree["words"] = [word for word in names if word["column_names"][0].lower() in known]
        syntax.unchain_calls(tree, self._schema)
        return tree

    def _operand_columns(self, nodes: Iterable[SQLTree]) -> list[str]:
        """Return the table's columns that are direct operands of any of the nodes."""
        operands = (operand for node in nodes for operand in syntax.operands(node))
        names = (o["column_names"][0] for o in operands if o["class"] == "COLUMN_REF")
        return [self._columns[name] for name in names if name in self._columns]

    def labels(self) -> tuple[Any, ...]:
        """The values of a CASE whose every branch is a constant."""
        branches = syntax.branches(self._tree)
        if any(branch["class"] != "CONSTANT" for branch in branches):
            return ()
        listed = f"[{', '.join(map(syntax.to_text, branches))}]"
        try:
            values = self._engine.evaluate(listed, pl.DataFrame({"row": [0]})).explode()
        except duckdb.Error:  # binding the rule reports it
            return ()
        return tuple(normalise(values).drop_nulls().unique(maintain_order=True))

    def bind(self, sample: Balls, options: SimulationOptions) -> Evaluator:
        nodes = list(syntax.walk(self._tree))
        tests = (node for node in nodes if node["type"] in _EQUALITY)
        pitfalls.warn_of_equality(self._operand_columns(tests), sample.layout)
        nan_tests = (
            n for n in nodes if n.get("function_name", "").lower() in ("isnan", "isfinite")
        )
        columns = RuleColumns(sample.layout, frozenset(self._operand_columns(nan_tests)))
        return SQLRule(
            self._for_draws(columns),
            written=syntax.to_text(self._tree),
            names=self._columns,
            columns=columns,
            engine=self._engine,
            options=options,
        )

    def _for_draws(self, columns: RuleColumns) -> SQLTree:
        """Return the rule with each division of integers written out, if the draws are doubles.

        DuckDB's `//` drops the remainder of integers alone, and is plain division for doubles.
        """
        if not columns.retyped(self._read):
            return self._tree
        tree = self._parse()
        in_table, in_draws = self._empty(self._schema), self._empty(columns.schema)
        divisions = []
        for node in syntax.walk(tree):
            if node.get("function_name", "").lower() in ("//", "/", "divide"):
                text = syntax.to_text(node)
                with suppress(duckdb.Error):  # it may read the variable of a lambda
                    if is_integer(type_of(text, in_table)) and not is_integer(
                        type_of(text, in_draws)
                    ):
                        divisions.append(node)
        for node in reversed(divisions):  # from the inside out
            whole = syntax.filled("trunc(_0 / nullif(_1, 0))", *syntax.operands(node))
            syntax.replace_node(node, whole)
        return tree

    def _empty(self, schema: pl.Schema) -> Any:
        """Return a relation with no rows and the rule's columns."""
        return self._engine.relation(pl.DataFrame(schema={n: schema[n] for n in self._read}))

    def verify(self, evaluator: Evaluator, rows: Balls) -> None:
        assert isinstance(evaluator, SQLRule)
        own = None
        if self._database is None:
            own = evaluator.written_answers(verify.centres(evaluator, rows))
        elif binds(self._empty(self._schema), text := syntax.to_text(self._tree)):
            table, own = self._database.own_answers(rows.layout.stored.names(), text)
            # DuckDB ranks NaN above every number, and here it is missing.
            comparable = pl.repeat(True, table.height, eager=True)
            for name in set(self._read) - evaluator.columns.tested_for_nan:
                if table[name].dtype.is_float():
                    comparable &= table[name].is_not_nan().fill_null(True)
            rows, own = Balls.at_rows(table.filter(comparable), rows.layout), own.filter(comparable)
        if own is not None and len(rows):
            verify.require_engine_answers(evaluator, rows, own, "DuckDB")


def _find_column(name: str, schema: pl.Schema) -> str:
    """Return the column that a name in the rule refers to. SQL's names ignore case."""
    alike = [other for other in schema if other.lower() == name.lower()]
    found = name if name in schema or len(alike) != 1 else alike[0]
    checks.require_columns([found], schema, "the SQL rule")
    return found
