"""The columns that `lee_bounds` reads from its table, checked and coded."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Flags, Floats, Indices
from polarsqps._utils.columns import floats
from polarsqps._utils.errors import DataError
from polarsqps.formula.roles import ParsedFormula, parse_roles
from polarsqps.formula.terms import Coding, Terms
from polarsqps.methods.lee_bounds.inputs.algorithm_scores import AlgorithmScores
from polarsqps.methods.lee_bounds.inputs.chosen_arm import chosen_arm_warnings
from polarsqps.sources.table import Table
from polarsqps.sources.whole_columns import complete, numbers, read_columns
from polarsqps.stats.sampling import cluster_numbers, read_weights, require_two_clusters

EXAMPLES = '"y ~ d", "y ~ d | x1 + x2" or "y ~ z | qps(model, delta=0.1)"'


class NamedColumns(NamedTuple):
    """The columns that arguments name, or None for an argument that was left out."""

    selected: str | None
    cluster: str | None
    weights: str | None


@dataclass(frozen=True)
class RowCounts:
    """What became of the table's rows. A row that is left out counts once, in this order."""

    total: int
    settled: int  # with a QPS of 0 or 1
    missing: int
    zero_weight: int
    missing_unselected: int  # of the missing, those whose outcome is not seen either
    unknown_selection: int  # of the missing, those with no value in the selection column


@dataclass(frozen=True)
class LeeInputs:
    """The rows that have a dose and every covariate, whether or not their outcome is seen."""

    outcome: str
    y: Floats  # (rows,), zero where it is not seen
    selected: Flags  # (rows,)
    dose: pl.Series
    covariates: Floats | None  # (rows, covariates), standardised
    covariate_names: list[str]
    controls: Floats | None  # (rows, 1 + controls): an algorithm's QPS and any linear controls
    delta: float | None  # that of the QPS
    weights: Floats | None  # (rows,), positive and with mean 1
    cluster: Indices | None  # (rows,), numbered from zero
    named: NamedColumns
    counts: RowCounts
    null_is_unselected: bool  # the selection column holds only ones and nulls
    replay_warnings: list[str]


def read_inputs(
    table: Table, formula: str, named: NamedColumns, scope: dict[str, Any]
) -> LeeInputs:
    """Read the formula's columns and the named ones, and leave out the rows that cannot be used."""
    roles = parse_roles(formula, EXAMPLES, table.schema, scope, takes_qps=True)
    treatment, adjusted = _treatment_and_covariates(roles)
    needed = [*adjusted.columns, *(name for name in named if name is not None)]
    # Where a column says that the outcome is not seen it may be anything, such as the log of zero.
    unchecked = set(roles.outcome.columns) - {*needed, *treatment.columns}
    rows = read_columns(table, [*roles.columns, *needed], unchecked)
    total, flag = rows.height, named.selected
    null_is_unselected = flag is not None and _holds_ones_and_nulls(rows[flag])
    if flag is not None and null_is_unselected:
        rows = rows.with_columns(rows[flag].is_not_null())

    scores = None if roles.qps is None else AlgorithmScores.simulate(table, roles.qps)
    qps, replay_warnings = [], []
    if scores is not None:
        replay_warnings = scores.replay_warnings(treatment.series(rows))
        unsettled = ~scores.settled()
        rows = rows.filter(unsettled)
        qps = [pl.Series("the QPS", scores.qps[unsettled], nan_to_null=True)]
    usable = complete([treatment.series(rows), *(rows[name] for name in needed), *qps])
    weightless = np.zeros_like(usable)
    if named.weights is not None:
        weightless = usable & (read_weights(rows[named.weights], usable) == 0)
    usable &= ~weightless
    coded = np.empty((int(usable.sum()), 0))
    names: list[str] = []
    if adjusted:
        coding, coded = Coding.learn(adjusted, rows.filter(usable))
        label = " + ".join(adjusted.labels)
        computed = complete([pl.Series(label, coded.sum(axis=1), nan_to_null=True)])
        usable[np.flatnonzero(usable)[~computed]] = False
        coded, names = _standardised(coded[computed], coding.names)
        if scores is None and not names:
            raise DataError("Every covariate is constant. Leave out the | and what follows it.")
    missing = rows.filter(~usable & ~weightless)
    counts = RowCounts(
        total=total,
        settled=total - rows.height,
        missing=missing.height,
        zero_weight=int(weightless.sum()),
        missing_unselected=_count_unselected(missing, roles.outcome, flag),
        unknown_selection=0 if flag is None else missing[flag].null_count(),
    )

    rows = rows.filter(usable)
    outcome, y = _read_outcome(rows, roles.outcome, flag)
    dose = treatment.series(rows)
    if dose.n_unique() == 1:
        where = "" if scores is None else " where 0 < QPS < 1"
        raise DataError(
            f"The treatment {dose.name!r} is constant{where}. It needs two values or more."
        )
    replay_warnings += chosen_arm_warnings(dose, (rows[name] for name in adjusted.columns))
    return LeeInputs(
        outcome=outcome,
        y=np.nan_to_num(y),
        selected=~np.isnan(y),
        dose=dose,
        covariates=coded if roles.covariates else None,
        covariate_names=names,
        controls=np.column_stack([floats(qps[0])[usable], coded]) if qps else None,
        delta=None if scores is None else scores.delta,
        weights=None if named.weights is None else _with_mean_one(floats(rows[named.weights])),
        cluster=None if named.cluster is None else _clusters_in_order(rows[named.cluster]),
        named=named,
        counts=counts,
        null_is_unselected=null_is_unselected,
        replay_warnings=replay_warnings,
    )


def _treatment_and_covariates(roles: ParsedFormula) -> tuple[Terms, Terms]:
    """Covariates follow the bar. If qps(...) stands there, controls follow the treatment."""
    count, plain = len(roles.plain), roles.plain
    fits = count == 1 or (count > 1 and roles.qps is not None)
    roles.require(fits and not roles.treatments, "one treatment and no instrument")
    if roles.qps is None:
        return plain, roles.covariates
    return plain.each()[0], Terms(plain.terms[1:], plain.vocabulary)


def _holds_ones_and_nulls(column: pl.Series) -> bool:
    """Whether a selection column marks only the selected, as after a left join to them."""
    if not column.has_nulls() or not checks.holds_numbers(column.dtype):
        return False
    marks = floats(column.drop_nulls())
    return bool(len(marks) and (marks == 1).all())


def _with_mean_one(weights: Floats) -> Floats:
    """Rescale the weights. Equal ones become exactly 1, so rounding breaks no quantile's tie."""
    relative = weights / weights.max()
    return np.asarray(relative / relative.mean())


def _clusters_in_order(column: pl.Series) -> Indices:
    """Number the clusters in the order in which they appear, so that their labels do not matter."""
    require_two_clusters(column)
    _, first, numbered = np.unique(cluster_numbers(column), return_index=True, return_inverse=True)
    return first.argsort().argsort()[numbered]


def _count_unselected(rows: pl.DataFrame, outcome: Terms, flag: str | None) -> int:
    if flag is None:
        return int(np.any([rows[name].is_null() for name in outcome.columns], axis=0).sum())
    return int((floats(rows[flag].cast(pl.Float64, strict=False)) == 0).sum())


def _standardised(covariates: Floats, names: list[str]) -> tuple[Floats, list[str]]:
    """The columns that vary, with mean 0 and variance 1, and their names."""
    varies = np.ptp(covariates, axis=0) > 0
    varying = covariates[:, varies]
    standardised = np.ascontiguousarray((varying - varying.mean(0)) / varying.std(0))
    return standardised, list(compress(names, varies))


def _selection_flags(column: pl.Series) -> Flags:
    if not checks.holds_numbers(column.dtype) or not np.isin(floats(column), (0, 1)).all():
        raise DataError(
            f"The selection column {column.name!r} is not binary: it holds "
            f"{checks.listed(column.unique().sort(), 5)}. Code it as 0 and 1, or False and True."
        )
    return np.asarray(floats(column) == 1)


def _read_outcome(rows: pl.DataFrame, term: Terms, flag: str | None) -> tuple[str, Floats]:
    """The outcome's name, and its value in each row or NaN where it is not seen."""
    seen = np.ones(rows.height, dtype=bool) if flag is None else _selection_flags(rows[flag])
    rows = rows.filter(seen)
    for name in term.columns:
        checks.require_finite(rows[name])
    outcome = term.series(rows)
    y = np.full(len(seen), np.nan)
    y[seen] = numbers(outcome, "the outcome")
    if flag is not None and outcome.has_nulls():
        raise DataError(
            f"{outcome.null_count():,} rows are selected by {flag!r} but have no value of "
            f"{outcome.name!r}. Mark them as not selected, or leave out selected=."
        )
    if np.isnan(y).all():
        raise DataError(f"No row has an outcome {outcome.name!r} that is seen. Check the columns.")
    return outcome.name, y
