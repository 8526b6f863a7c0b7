"""A DuckDB table, view, query or relation."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.errors import ArgumentError, DataError
from polarsqps.methods.qps.replay import Audit
from polarsqps.models.plan import Plan
from polarsqps.simulation.column_stats import FEW, as_stored
from polarsqps.simulation.input_stats import InputStats
from polarsqps.simulation.simulator import Simulator
from polarsqps.sources import table
from polarsqps.sources.duckdb.names import quote, relation_of, require_connection, translated
from polarsqps.sources.duckdb.screening import literal, number, verdict
from polarsqps.sources.overlap import Sieve, Tallies
from polarsqps.sources.table import Batches, Scored, Table, scored

FIRST_ROWS = 1 << 14
# With more distinct values than this, some are enough to tell what a column holds.
MOST_DISTINCT = 10_000
POSITION, VERDICT = "__position__", "__verdict__"
# Types that polars cannot take from Arrow are read as text.
_FOREIGN = ("INTERVAL", "UNION", "VARIANT")


class DuckDBTable(Table):
    def __init__(self, connection: Any, source: Any) -> None:
        require_connection(connection)
        self.connection = connection
        with translated("open the table"):
            self.relation, self.repeats_order = relation_of(connection, source)
            names, types = self.relation.columns, map(str, self.relation.types)
            if len({name.lower() for name in names}) < len(names):
                raise DataError("The query gives two columns one name. Rename one with AS.")
            self._select = {
                name: quote(name) + f"::VARCHAR AS {quote(name)}" * any(w in kind for w in _FOREIGN)
                for name, kind in zip(names, types, strict=True)
            }
            self.schema = _frame(self._project(names).limit(0)).schema

    def _project(self, columns: Sequence[str], *more: str) -> Any:
        return self.relation.project(", ".join([*(self._select[name] for name in columns), *more]))

    def batches(self, columns: Sequence[str], limit: int | None = None) -> Batches:
        rows = self._project(columns)
        yield from _stream(rows if limit is None else rows.limit(limit))

    def require_order(self) -> None:
        setting = "SELECT current_setting('preserve_insertion_order')"
        if not self.connection.sql(setting).fetchall()[0][0]:
            raise ArgumentError(
                "This connection has preserve_insertion_order off, so its rows have no positions. "
                "Turn it on; without into=, passing id= is enough."
            )

    def measure(self, plan: Plan) -> Simulator:
        """The first rows say what each input holds, and DuckDB works out the rest."""
        with translated("read the table"):
            if plan.options.id is None:
                self.require_order()
            input_stats = plan.input_stats(
                [_frame(self._project(plan.model.inputs).limit(FIRST_ROWS))]
            )
            if input_stats.rows == FIRST_ROWS:
                self._complete(input_stats, plan)
        return plan.ready(input_stats)

    def _complete(self, input_stats: InputStats, plan: Plan) -> None:
        inputs, profiles = plan.model.inputs, input_stats.profiles
        values, gaps, origins, sums = {}, {}, {}, ["count(*)"]
        for name, profile in profiles.items():
            numeric = checks.holds_numbers(profile.dtype)
            values[name] = value = number(name) if numeric else quote(name)
            gaps[name] = f"{value} IS NULL"
            if atoms := plan.options.atoms.get(name):
                special = ", ".join(map(literal, as_stored(atoms, profile.dtype)))
                values[name] = value = f"(CASE WHEN {value} NOT IN ({special}) THEN {value} END)"
            undecided = len(profile.distinct) <= FEW if numeric else profile.spells_numbers
            # Moments about a nearby origin lose no digits.
            origins[name] = profile.mean
            near = f"(CASE WHEN isfinite({value}) THEN {value} - {literal(profile.mean)} END)"
            sums += [
                f"bool_or({gaps[name]})",
                f"approx_count_distinct({value})" if undecided else "NULL",
            ]
            sums += (
                [f"count({value})", f"count({near})", f"avg({near})", f"var_pop({near})"]
                if numeric
                else ["0"] * 4
            )
        ((rows, *found),) = self.relation.aggregate(", ".join(sums)).fetchall()

        for at, (name, profile) in enumerate(profiles.items()):
            gap, distinct, count, finite, mean, variance = found[6 * at : 6 * at + 6]
            if finite < count:
                checks.require_finite(pl.Series(name, [np.inf]))
            if gap and not profile.has_gaps:
                lacking = self.relation.filter(gaps[name]).project(
                    ", ".join(self._select[n] for n in inputs)
                )
                input_stats.add(_frame(lacking.limit(1)))
        for at, (name, profile) in enumerate(profiles.items()):
            _, distinct, count, _, mean, variance = found[6 * at : 6 * at + 6]
            if distinct is not None or profile.dtype == pl.Categorical:
                some = self._project([name]).filter(f"{values[name]} IS NOT NULL")
                many = (distinct or 0) > MOST_DISTINCT
                # If they are too many to list, a sample of them stands in.
                chosen = (
                    some.filter(f"hash({quote(name)}) % {1 + distinct // 1000} = 0")
                    if many
                    else some
                )
                profile.add(_frame(chosen.distinct()).to_series())
            profile.without_moments().include(
                count, origins[name] + (mean or 0), count * (variance or 0)
            )
        input_stats.rows = rows

    def _scored(
        self, sieve: Sieve, plan: Plan | None, simulator: Simulator | None, tallies: Tallies
    ) -> Scored:
        outline = simulator and simulator.evaluator.outline()
        settled = (
            outline
            and simulator
            and verdict(outline, simulator.layout, max(simulator.options.deltas))
        )
        if not settled or simulator is None or sieve.everything:
            yield from super()._scored(sieve, plan, simulator, tallies)
            return
        zeros, ones = self._count(sieve, settled, tallies.audit)
        tallies.count(zeros + ones, zeros, ones, 0)
        read = sieve.read(plan)
        marked = self._project(
            read, f"row_number() OVER () - 1 AS {POSITION}", f"{settled} AS {VERDICT}"
        )
        open_rows = marked.filter(f"{VERDICT} IS NULL").project(
            ", ".join(map(quote, [*read, POSITION]))
        )
        with closing(_stream(open_rows)) as pieces:
            yield from scored(pieces, simulator, simulator.rows - zeros - ones, position=POSITION)

    def _count(self, sieve: Sieve, settled: str, audit: Audit) -> tuple[int, int]:
        """How many rows are settled at 0 and at 1. They are checked as the others are."""
        numeric = [name for name in sieve.columns if checks.holds_numbers(self.schema[name])]
        checked = [n for n in numeric if self.schema[n].is_float() or n == sieve.weights]
        ends = [f"[min({number(name)}), max({number(name)})]" for name in checked]
        marked = self._project(numeric, f"{settled} AS {VERDICT}")
        counts = [f"count(*) FILTER (NOT {VERDICT})", f"count(*) FILTER ({VERDICT})"]
        replays = [
            f"[count({z}) FILTER ({VERDICT} IS NOT NULL), count(*) FILTER ({z} <> {VERDICT}::INT), "
            f"count(*) FILTER ({z} NOT IN (0, 1))]"
            for z in map(number, sieve.roles.recommendations)
        ]
        with translated("read the table"):
            ((zeros, ones, *lists),) = marked.aggregate(
                ", ".join(counts + ends + replays)
            ).fetchall()
        extremes = lists[: len(ends)]
        for name, found in zip(sieve.roles.recommendations, lists[len(ends) :], strict=True):
            audit.add_settled(name, *found)
        sieve.check(
            pl.DataFrame(
                dict(zip(checked, extremes, strict=True)), dict.fromkeys(checked, pl.Float64)
            )
        )
        return zeros, ones


def _frame(relation: Any) -> pl.DataFrame:
    return pl.DataFrame(relation.to_arrow_table())


def _stream(relation: Any) -> Batches:
    with translated("read the table"), relation.to_arrow_reader(table.READ_ROWS) as reader:
        for batch in reader:
            yield pl.DataFrame(pl.from_arrow(batch))
