"""The columns that `lee_bounds` reads from its table, checked and coded."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Flags, Floats
from polarsqps._utils.columns import floats
from polarsqps._utils.errors import DataError
from polarsqps.formula.roles import Coding, parse_roles
from polarsqps.sources.table import Table
from polarsqps.sources.whole_columns import complete, numbers, read_columns


@dataclass(frozen=True)
class LeeInputs:
    """The rows that have a dose and every covariate, whether or not their outcome is seen."""

    outcome: str
    y: Floats  # (rows,), zero where it is not seen
    selected: Flags  # (rows,)
    dose: pl.Series
    covariates: Floats | None  # (rows, covariates), standardised
    n_total: int  # rows of the whole table
    n_unselected: int  # rows of the whole table whose outcome is not seen


def read_inputs(table: Table, formula: str, selected: Any, scope: dict[str, Any]) -> LeeInputs:
    """Read the formula's columns. `selected` names the selection column, if there is one."""
    roles = parse_roles(formula, '"y ~ d" or "y ~ d | x1 + x2"', table.schema, scope)
    roles.require(len(roles.plain) == 1 and not roles.treatments, "one treatment and no instrument")
    flag = None if selected is None else checks.one_name(selected, "selected")
    flags = [] if flag is None else [flag]
    checks.require_columns(flags, table.schema, "selected")
    rows = read_columns(table, [*roles.columns, *flags])
    n_total = rows.height
    if flag is None:
        unselected = np.any([rows[name].is_null() for name in roles.outcome.columns], axis=0)
    else:
        unselected = floats(rows[flag].cast(pl.Float64, strict=False)) == 0

    needed = [*roles.covariates.columns, *flags]
    rows = rows.filter(complete([roles.plain.series(rows), *(rows[name] for name in needed)]))
    covariates = None
    if roles.covariates:
        coded = Coding.learn(roles.covariates, rows)[1]
        label = " + ".join(roles.covariates.labels)
        usable = complete([pl.Series(label, coded.sum(axis=1), nan_to_null=True)])
        rows, coded = rows.filter(usable), coded[usable]
        covariates = _standardised(coded)

    seen = np.ones(rows.height, dtype=bool) if flag is None else _selection_flags(rows[flag])
    outcome = roles.outcome.series(rows.filter(seen))
    y = _outcome_values(outcome, seen, flag)
    dose = roles.plain.series(rows)
    if dose.n_unique() == 1:
        raise DataError(f"The treatment {dose.name!r} is constant. It needs two values or more.")
    return LeeInputs(
        outcome=outcome.name,
        y=np.nan_to_num(y),
        selected=~np.isnan(y),
        dose=dose,
        covariates=covariates,
        n_total=n_total,
        n_unselected=int(unselected.sum()),
    )


def _standardised(covariates: Floats) -> Floats:
    """The columns that vary, with mean 0 and variance 1."""
    varying = covariates[:, np.ptp(covariates, axis=0) > 0]
    if not varying.shape[1]:
        raise DataError("Every covariate is constant. Leave out the | and what follows it.")
    return np.ascontiguousarray((varying - varying.mean(0)) / varying.std(0))


def _selection_flags(column: pl.Series) -> Flags:
    if not checks.holds_numbers(column.dtype) or not np.isin(floats(column), (0, 1)).all():
        raise DataError(
            f"The selection column {column.name!r} is not binary: it holds "
            f"{checks.listed(column.unique().sort(), 5)}. Code it as 0 and 1, or False and True."
        )
    return np.asarray(floats(column) == 1)


def _outcome_values(outcome: pl.Series, seen: Flags, flag: str | None) -> Floats:
    """(rows,): the outcome, or NaN where it is not seen. `outcome` has only the `seen` rows."""
    y = np.full(len(seen), np.nan)
    y[seen] = numbers(outcome, "the outcome")
    if flag is not None and outcome.has_nulls():
        raise DataError(
            f"{outcome.null_count():,} rows are selected by {flag!r} but have no value of "
            f"{outcome.name!r}. Mark them as not selected, or leave out selected=."
        )
    if np.isnan(y).all():
        raise DataError(f"No row has an outcome {outcome.name!r} that is seen. Check the columns.")
    return y
