"""A log of decisions: the arm that each row got, its chance, and the chances of the other arms."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from formulaic.parser.types import Term

from polarsqps._utils import checks
from polarsqps._utils.arrays import Flags, Floats, Indices
from polarsqps._utils.columns import floats, normalise
from polarsqps._utils.errors import ArgumentError, DataError
from polarsqps._utils.labels import label_codes
from polarsqps.formula.parse import Specification
from polarsqps.methods.qps.contrast_table import (
    ContrastTable,
    LoggedRows,
    contrast_table,
    logged_z,
)
from polarsqps.methods.qps.estimators.arms.logged import ArmMonitor
from polarsqps.methods.qps.fit.columns import PartValues
from polarsqps.methods.qps.inputs.controls import InputControls
from polarsqps.methods.qps.settings import Settings
from polarsqps.methods.qps.specify import check_settings, planned, table_columns
from polarsqps.methods.qps.valuation.policies import Chances, yes_or_no
from polarsqps.models.algorithms import Arms
from polarsqps.simulation.inputs.response import MAX_ARMS
from polarsqps.sources.overlap import EveryRow
from polarsqps.sources.request import RowRequest, ScoredRows
from polarsqps.sources.scorers import GIVEN, OWN_ANSWER, ColumnScorer, NoScorer, named
from polarsqps.sources.table import Table

# The rows from which the inputs' distributions are learned.
SAMPLE_ROWS = 1 << 15


class Decisions(NamedTuple):
    """What was logged for some rows."""

    arm: Indices  # its position among the arms, or negative if it is missing
    chance: Floats  # with which the row got that arm
    old: Floats | None  # (rows, arms): the chance of each, unless only the chosen one's was logged

    @property
    def randomised(self) -> Flags:
        return self.chance < 1 if self.old is None else self.old.max(axis=1) < 1


class Rows(NamedTuple):
    """Some rows with one outcome. Those that lack a value have a weight of zero, and no NaN."""

    part: ScoredRows
    y: Floats
    weights: Floats
    decisions: Decisions
    in_trial: Flags  # the rows with some weight that were randomised
    cluster: pl.Series | None = None  # the first way of clustering, if there is one

    @property
    def piece(self) -> PartValues:
        """The outcome and the recommendation of a yes/no log, with NaN where they are not used."""
        missing = np.where(self.weights > 0, 0.0, np.nan)
        return PartValues(self.part, (self.y + missing)[None], missing + self.decisions.arm)


@dataclass(frozen=True)
class Log:
    """Every row of a table, with its decision.

    Attributes:
        inputs: The columns with which an effect may vary.
        required: Columns in which a missing value leaves a row out.
    """

    rows: LoggedRows  # a `ContrastTable`, if the old algorithm answers yes or no
    arms: tuple[Any, ...]
    decisions: Callable[[ScoredRows], Decisions]
    inputs: Sequence[str]
    required: Sequence[str]

    def read(self, outcome: Term, part: ScoredRows) -> Rows:
        column, settings = self.rows.left_side(outcome, part), self.rows.settings
        checks.require_numbers(column.name, column.dtype, "an outcome")
        y, found = floats(column), self.decisions(part)
        weights = (
            np.ones(len(y)) if settings.weights is None else floats(part.columns[settings.weights])
        )
        usable = (found.arm >= 0) & ~np.isnan(y + weights + found.chance)
        for name in (*settings.cluster, *self.required):
            usable &= normalise(part.columns[name]).is_not_null().to_numpy()
        old = None if found.old is None else np.nan_to_num(found.old)
        found = Decisions(found.arm.clip(min=0), np.nan_to_num(found.chance, nan=1.0), old)
        weights = np.where(usable, weights, 0.0)
        in_trial = (weights > 0) & found.randomised & (found.chance > 0)
        cluster = part.columns[settings.cluster[0]] if settings.cluster else None
        return Rows(part, np.where(usable, y, 0.0), weights, found, in_trial, cluster)

    @cached_property
    def sample(self) -> pl.DataFrame:
        """The inputs of some rows, evenly spaced through the table."""
        stride, start, pieces = 1 + self.rows.kept.totals.rows // SAMPLE_ROWS, 0, []
        for columns in self.rows.kept.map(lambda part: part.columns):
            places = np.arange(-start % stride, columns.height, stride)
            pieces.append(pl.DataFrame([columns[name].gather(places) for name in self.inputs]))
            start += columns.height
        return pl.concat(pieces)

    @cached_property
    def controls(self) -> InputControls:
        return InputControls.of_any(self.sample)

    @cached_property
    def no_and_yes(self) -> Indices | None:
        """The positions of no and of yes among the arms, if those are the arms."""
        if isinstance(self.rows, ContrastTable):
            return np.arange(2)
        places = label_codes(pl.Series([0, 1]), self.arms)
        return places if len(self.arms) == 2 and places.min() >= 0 else None

    def costs(self, cost: Any) -> Floats:
        """Read the argument `cost` as a cost for each arm."""
        costs = np.zeros(len(self.arms))
        if isinstance(cost, Mapping):
            values = [checks.finite(value, "cost") for value in cost.values()]
            costs[self.positions(tuple(cost), "cost names")] = values
        elif self.no_and_yes is not None:
            costs[self.no_and_yes[1]] = checks.finite(cost, "cost")
        elif checks.finite(cost, "cost"):
            raise ArgumentError(
                f"With named arms, give cost for each, as in {{{self.arms[-1]!r}: {cost}}}."
            )
        return costs

    def positions(self, arms: Sequence[Any], subject: str) -> Indices:
        """Find some arms among the log's."""
        found = [label_codes(pl.Series([arm]), self.arms)[0] for arm in arms]
        if absent := [arm for arm, place in zip(arms, found, strict=True) if place < 0]:
            raise ArgumentError(
                f"{subject} {checks.listed(absent)}, which has no chance in the log, so nothing is "
                f"known of it. The log's arms are {checks.listed(self.arms)}."
            )
        return np.asarray(found, np.int64)


def later_columns(spec: Specification, schema: pl.Schema) -> dict[str, str]:
    """Name the formula's columns that are not known before the decision, each with its role."""
    roles = dict.fromkeys(spec.vocabulary.columns(spec.outcomes), "the outcome")
    roles[logged_z(spec, schema).name] = "the decision"
    if spec.qps.is_chosen:
        roles[spec.qps.name] = "the chance of the arm that was chosen"
    return roles


def read_covariates(
    names: Any, argument: str, spec: Specification, schema: pl.Schema
) -> tuple[str, ...]:
    """Check the names of columns that must have been known before the decision was made."""
    columns = checks.names(names, argument)
    checks.require_columns(columns, schema, argument)
    roles = later_columns(spec, schema)
    for name in columns:
        if name in roles:
            raise ArgumentError(
                f"{argument} names {name!r}, which is {roles[name]}. Name only columns that are "
                "known before the decision is made."
            )
        if schema[name].is_nested() or schema[name] == pl.Object:
            raise DataError(
                f"{argument} names {name!r}, a column of {schema[name]}. Make numbers or labels "
                "of it first."
            )
    return columns


@contextmanager
def open_log(
    table: Table,
    spec: Specification,
    settings: Settings,
    inputs: Sequence[str],
    required: Sequence[str] = (),
) -> Iterator[Log]:
    """Score the table once, and hold its rows with these `inputs` beside the old algorithm's."""
    if spec.qps.is_chosen or isinstance(spec.qps.model, Arms):
        with _log_of_arms(table, spec, settings, inputs, required) as log:
            yield log
        return
    spec, plan = planned(table, spec, settings, numeric_outcomes=False)
    own = (spec.qps.name,) if plan is None else plan.model.inputs
    inputs = _usable_inputs(table, spec, [*inputs, *own])
    with contrast_table(table, spec, plan, settings, (*inputs, *required)) as rows:

        def decisions(part: ScoredRows) -> Decisions:
            z = rows.z.indicator(part.columns)
            chances = part.scores[GIVEN if plan is None else OWN_ANSWER]
            if plan is None:  # where the column is no probability, z stands for the old algorithm
                chances = np.where(rows.has_probabilities & ~np.isnan(chances), chances, z)
            arm = np.nan_to_num(z, nan=-1).astype(np.int64)
            return Decisions(arm, np.where(z == 1, chances, 1 - chances), yes_or_no(chances))

        yield Log(rows, (rows.z.no, rows.z.yes), decisions, inputs, required)


@contextmanager
def _log_of_arms(
    table: Table,
    spec: Specification,
    settings: Settings,
    inputs: Sequence[str],
    required: Sequence[str],
) -> Iterator[Log]:
    """Read a log of arms. It needs no draws, since only the rows that were randomised are used."""
    check_settings(settings, spec.qps, table.schema)
    logged, old = logged_z(spec, table.schema).name, None
    checks.require_columns([logged], table.schema, "the formula, as each row's arm,")
    columns = [*table_columns(spec, settings, *spec.outcomes), *required]
    if not spec.qps.is_chosen:
        assert spec.qps.options is not None
        table, old = Chances.of(table, spec.qps.model, spec.qps.options.inputs).added_to(
            table, "old"
        )
        inputs, columns = [*inputs, *old.inputs], [*columns, *old.names]
    inputs = _usable_inputs(table, spec, inputs)
    scorer, sets = (ColumnScorer(spec.qps.name), (GIVEN,)) if old is None else (NoScorer(), ())
    request = RowRequest(
        tuple(dict.fromkeys([*columns, *inputs])), sets, (EveryRow(),), settings.weights
    )
    with table.select(request, scorer) as kept:
        checks.require_rows(kept.totals.rows)
        rows = LoggedRows(spec=spec, schema=table.schema, settings=settings, kept=kept)
        arms = _logged_arms(rows, logged) if old is None else old.arms

        def decisions(part: ScoredRows) -> Decisions:
            arm = label_codes(part.columns[logged], arms)
            if old is None:
                return Decisions(arm, part.scores[GIVEN], None)
            chances = old.read(part)
            return Decisions(arm, chances[np.arange(len(arm)), arm.clip(min=0)], chances)

        if old is None:
            _require_chances(rows, spec.qps.name)
        else:
            monitor = ArmMonitor(logged, arms)
            for part in kept.map(lambda part: part):
                monitor.add(part.columns, named(OWN_ANSWER, old.read(part)))
            rows.warnings.extend(monitor.warnings())
        yield Log(rows, arms, decisions, inputs, required)
        rows.give_warnings()


def _usable_inputs(table: Table, spec: Specification, names: Sequence[str]) -> list[str]:
    """Leave out what cannot be stored, and what the decision affects: an algorithm may read it."""
    later = later_columns(spec, table.schema)
    return [n for n in dict.fromkeys(names) if n not in later and table.schema[n] != pl.Object]


def _logged_arms(rows: LoggedRows, logged: str) -> tuple[Any, ...]:
    seen: set[Any] = set()
    for column in rows.kept.map(lambda part: normalise(part.columns[logged]).drop_nulls().unique()):
        seen.update(column.head(MAX_ARMS + 1))
        if len(seen) > MAX_ARMS:
            raise DataError(f"Column {logged!r} has over {MAX_ARMS:,} arms. Group them first.")
    if len(seen) < 2:
        raise DataError(f"Column {logged!r} has fewer than two arms, so there is no comparison.")
    return tuple(sorted(seen))


def _require_chances(rows: LoggedRows, name: str) -> None:
    if any(rows.kept.map(lambda part: bool((part.scores[GIVEN] == 0).any()))):
        raise DataError(
            f"Column {name!r} is 0 in some rows, so it cannot be the probability of the arm that "
            "was chosen. Correct or drop those rows."
        )
