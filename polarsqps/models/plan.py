"""A model and the arguments of `simulate`, checked against a table's schema."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import ArgumentError
from polarsqps.models.algorithms import Arms, checked_arms
from polarsqps.models.grouped import GroupedModel
from polarsqps.models.policy import Policy
from polarsqps.models.resolve import resolve, single_models
from polarsqps.models.rules.sql.conventions import Database
from polarsqps.models.sql import SQL
from polarsqps.models.unwrap import unwrap, with_arms
from polarsqps.simulation.between_days import BetweenDays
from polarsqps.simulation.draws import keys
from polarsqps.simulation.draws.balls import Balls
from polarsqps.simulation.inputs.input_stats import InputStats
from polarsqps.simulation.inputs.layout import lay_out
from polarsqps.simulation.inputs.options import SimulationOptions
from polarsqps.simulation.inputs.units import in_column_units, require_movable
from polarsqps.simulation.protocol import Model
from polarsqps.simulation.simulator import Simulator

# The radius at which a model is tried out, if no delta was given.
TRIAL_DELTA = 0.1


@dataclass(frozen=True)
class Plan:
    """All that can be checked from the schema, before any row is read."""

    model: Model
    options: SimulationOptions
    schema: pl.Schema
    passed: Any  # the model as the user passed it

    @classmethod
    def make(
        cls,
        model: Any,
        options: SimulationOptions,
        schema: pl.Schema,
        database: Database | None = None,
    ) -> Plan:
        """Check a model against a schema. `database` holds the table, if that is in DuckDB."""
        inner, options = unwrap(model, options)
        resolved = resolve(inner, options, schema, database)
        if isinstance(model, Arms) and not options.response.arms:
            labels = model.labels or resolved.labels()
            options = with_arms(options, checked_arms(labels)) if labels else options
        checks.require_columns(resolved.inputs, schema, "the model")
        checks.require_columns(checks.names(options.id, "id"), schema, "id")
        for argument in ("continuous", "discrete", "atoms", "scale"):
            for name in getattr(options, argument):
                if name not in resolved.inputs:
                    raise ArgumentError(
                        f"{argument} names {name!r}, which is not an input of the model. "
                        + checks.nearest(name, resolved.inputs)
                    )
                if argument != "discrete":
                    require_movable(name, schema[name], argument)
        return cls(resolved, in_column_units(options, schema), schema, model)

    def __reduce__(self) -> tuple[Any, ...]:
        """Send a worker the model as the user passed it, from which it makes its own plan."""
        return Plan.make, (self.passed, self.options, self.schema)

    @property
    def single_models(self) -> list[Any]:
        """The user's models without `Arms`, `Dose` or `ByGroup` around them."""
        return single_models(unwrap(self.passed, self.options)[0])

    @property
    def is_written_rule(self) -> bool:
        """Whether the model is a polars expression or SQL, and so costs little to call."""
        return all(
            isinstance(one, pl.Expr | SQL) or (isinstance(one, Policy) and not one.scores)
            for one in self.single_models
        )

    @property
    def columns(self) -> list[str]:
        """The columns that the simulation reads."""
        return list(dict.fromkeys([*self.model.inputs, *checks.names(self.options.id, "id")]))

    def input_stats(self, blocks: Iterable[pl.DataFrame] = ()) -> InputStats:
        """The statistics of the model's inputs in these blocks of rows."""
        inputs = pl.Schema({name: self.schema[name] for name in self.model.inputs})
        grouping = self.model.grouping if isinstance(self.model, GroupedModel) else ()
        stats = InputStats(inputs, self.options.atoms, grouping)
        for block in blocks:
            stats.add(block)
        return stats

    def ready(self, stats: InputStats) -> Simulator:
        """Settle which inputs move and on what scale, and try the model on a few rows."""
        checks.require_rows(stats.rows)
        layout = lay_out(stats.columns, self.options, self.model.categorical)
        rows = stats.trial_rows
        sample = Balls.around(rows, layout, keys.keys_by_position(0, np.arange(rows.height)))
        radius = max(self.options.deltas, default=TRIAL_DELTA)
        evaluator = self.model.bind(sample.scaled(radius), self.options)
        simulator = Simulator(self.options, layout, evaluator, stats.rows)
        response = self.options.response
        if response.kind == "arm" and not response.arms:  # it is only to find the arms
            return simulator
        self.model.verify(evaluator, Balls.at_rows(stats.compared_rows, layout))
        if response.kind == "amount":
            dates = [name for name, dtype in layout.temporal.items() if dtype == pl.Date]
            if dates and self.options.recentred:
                simulator = replace(simulator, evaluator=BetweenDays(evaluator, dates))
            return replace(simulator, unit=_spread(simulator.own_answers(rows)))
        return simulator


def _spread(amounts: Floats) -> float:
    known = amounts[~np.isnan(amounts)]
    return float(known.std() or np.abs(known).max() or 1.0) if len(known) else 1.0
