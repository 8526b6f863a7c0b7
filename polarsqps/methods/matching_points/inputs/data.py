"""The columns that `matching_points` uses, read from the table, checked and coded."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.errors import DataError, FormulaError
from polarsqps.formula.precision import rounded, typed_values
from polarsqps.formula.roles import parse_roles
from polarsqps.methods.matching_points.matches.propensity_grid import NODES_PER_AXIS
from polarsqps.methods.matching_points.windows.kernel_windows import CodedRows
from polarsqps.sources.table import Table
from polarsqps.sources.whole_columns import complete, numbers, read_columns
from polarsqps.stats.sampling import (
    cluster_numbers,
    named_column,
    read_weights,
    require_two_clusters,
)

MOST_LEVELS = 30
MOST_COVARIATES = max(NODES_PER_AXIS)
FEWEST_OUTCOME_VALUES = 20  # for the nonseparable model


@dataclass(frozen=True)
class MatchingData:
    """The complete rows, and the names and values that their codes stand for."""

    rows: CodedRows
    n_total: int  # the table's rows, including those with missing values
    n_zero_weight: int
    outcome: str
    levels: pl.Series  # the treatment's values in the order of their codes, under its name
    instrument_values: pl.Series  # the instrument's, likewise
    covariates: tuple[str, ...]
    covariate_types: tuple[pl.DataType, ...]
    cluster: str | None
    weights: str | None

    @property
    def n_missing(self) -> int:
        return self.n_total - self.n_zero_weight - len(self.rows.y)

    def describe_point(self, x: Floats) -> str:
        """A point as messages show it, such as "age = 30, income = 2.5"."""
        pairs = zip(self.covariates, x, strict=True)
        return ", ".join(f"{name} = {value:g}" for name, value in pairs)

    def distances_to_edge(self, x: Floats) -> Floats:
        """(covariates,): how far a point is from the nearer end of each covariate's range."""
        return np.minimum(x - self.rows.x.min(axis=1), self.rows.x.max(axis=1) - x)

    def covers(self, x: Floats) -> bool:
        """Whether a point lies within the range of every covariate, at its stored precision."""
        x = np.array([rounded(*pair) for pair in zip(x, self.covariate_types, strict=True)])
        return bool(((self.rows.x.min(axis=1) <= x) & (x <= self.rows.x.max(axis=1))).all())


def read_data(
    table: Table, formula: str, scope: dict[str, Any], *, cluster: Any, weights: Any
) -> MatchingData:
    """Read the columns into memory, and drop the rows with a missing value or no weight."""
    roles = parse_roles(formula, '"y ~ [d ~ z] | x"', table.schema, scope)
    well_formed = bool(roles.treatments and roles.covariates and not roles.plain)
    roles.require(well_formed, "a treatment, an instrument, matching covariates and no controls")
    if len(roles.covariates) > MOST_COVARIATES:
        raise FormulaError(
            f"Kernels over more than {MOST_COVARIATES} matching covariates hold too few rows. "
            "Choose fewer, or combine them in an index."
        )
    cluster = named_column(cluster, "cluster", table.schema)
    weights = named_column(weights, "weights", table.schema)
    sampling = [name for name in (cluster, weights) if name is not None]
    frame = read_columns(table, [*roles.columns, *sampling])
    groups = [
        [term.series(frame) for term in terms.each()]
        for terms in (roles.outcome, roles.treatments, roles.instruments, roles.covariates)
    ]
    formula_columns = [column for group in groups for column in group]
    kept = complete([*formula_columns, *(frame[name] for name in sampling)])
    n_complete = int(kept.sum())
    row_weights = None
    if weights is not None:
        row_weights = read_weights(frame[weights], kept)
        kept &= row_weights > 0
        row_weights = row_weights[kept] / row_weights[kept].max()
    (outcome,), treatments, instruments, covariates = (
        [column.filter(kept) for column in group] for group in groups
    )
    _require_variation(outcome, covariates)
    levels, d = _encode(treatments, "treatment")
    instrument_values, z = _encode(instruments, "instrument")
    x = np.array([numbers(column, "a matching covariate") for column in covariates])
    y = numbers(outcome, "the outcome")
    clusters = None
    if cluster is not None:
        require_two_clusters(labels := frame[cluster].filter(kept))
        clusters = cluster_numbers(labels)
    return MatchingData(
        rows=CodedRows.sort(x, y, d, z, weights=row_weights, clusters=clusters),
        n_total=frame.height,
        n_zero_weight=n_complete - len(y),
        outcome=outcome.name,
        levels=levels,
        instrument_values=instrument_values,
        covariates=tuple(column.name for column in covariates),
        covariate_types=tuple(column.dtype for column in covariates),
        cluster=cluster,
        weights=weights,
    )


def require_continuous_outcome(data: MatchingData) -> None:
    if len(np.unique(data.rows.y)) < FEWEST_OUTCOME_VALUES:
        raise DataError(
            f"The outcome {data.outcome!r} has under {FEWEST_OUTCOME_VALUES} values, but the "
            "nonseparable model needs a continuous one. Use separable=True."
        )


def _require_variation(outcome: pl.Series, covariates: Sequence[pl.Series]) -> None:
    if (outcome == outcome[0]).all():
        raise DataError(f"The outcome {outcome.name!r} is constant. Check the column.")
    for column in covariates:
        if column.n_unique() <= 2:
            raise DataError(
                f"The matching covariate {column.name!r} has {column.n_unique()} distinct values, "
                "but it must vary continuously. Filter on it instead."
            )


def _encode(columns: Sequence[pl.Series], role: str) -> tuple[pl.Series, Indices]:
    """The sorted values of a discrete variable, and each row's position among them.

    Several columns count as one variable, whose values are labels such as "a=0, b=1".
    """
    name = ", ".join(column.name for column in columns)
    codes = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        ranks = column.rank("dense").to_numpy()
        codes = codes * int(ranks.max() + 1) + ranks
        distinct, first_rows, codes = np.unique(codes, return_index=True, return_inverse=True)
    if len(distinct) == 1:
        raise DataError(f"The {role} {name!r} is constant. It needs two values or more.")
    if len(distinct) > MOST_LEVELS:
        raise DataError(
            f"The {role} {name!r} has {len(distinct):,} values, so it looks continuous. This "
            f"method needs a discrete one, with at most {MOST_LEVELS}. Group its values, or use iv."
        )
    values = [column.gather(first_rows) for column in columns]
    if len(values) == 1:
        return values[0], codes
    labels_by_column = [
        [f"{column.name}={value}" for value in typed_values(column)] for column in values
    ]
    labels = [", ".join(parts) for parts in zip(*labels_by_column, strict=True)]
    return pl.Series(name, labels), codes
