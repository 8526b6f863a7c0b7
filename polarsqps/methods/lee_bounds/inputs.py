"""The table of `lee_bounds` and its grid of doses, checked and coded."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Flags, Floats
from polarsqps._utils.columns import floats
from polarsqps._utils.errors import ArgumentError, DataError, EstimationError
from polarsqps.formula.roles import Coding, parse_roles
from polarsqps.methods.lee_bounds.sample import REACH, Sample
from polarsqps.sources.table import Table
from polarsqps.sources.whole_columns import complete, numbers, read_columns

MOST_LEVELS = 10  # a numeric treatment with more is taken as continuous
MOST_DOSES = 1_000
FEWEST = 5


@dataclass(frozen=True)
class Study:
    total: int
    outcome: str
    y: Floats
    selected: Flags
    dose: pl.Series
    covariates: Floats | None  # standardised
    unseen: int  # rows of the whole table that are not selected


def read_study(table: Table, formula: str, selected: Any, scope: dict[str, Any]) -> Study:
    roles = parse_roles(formula, '"y ~ d" or "y ~ d | x1 + x2"', table.schema, scope)
    roles.require(len(roles.plain) == 1 and not roles.treatments, "one treatment and no instrument")
    flags = [] if selected is None else [checks.one_name(selected, "selected")]
    checks.require_columns(flags, table.schema, "selected")
    rows = read_columns(table, [*roles.columns, *flags])
    total = rows.height
    lacking = [rows[name].is_null() for name in roles.outcome.columns]
    unseen = int(
        np.any(
            [floats(rows[flags[0]].cast(pl.Float64, strict=False)) == 0] if flags else lacking,
            axis=0,
        ).sum()
    )
    needed = [*roles.covariates.columns, *flags]
    rows = rows.filter(complete([roles.plain.series(rows), *(rows[name] for name in needed)]))
    covariates = None
    if roles.covariates:
        covariates = Coding.learn(roles.covariates, rows)[1]
        label = " + ".join(roles.covariates.labels)
        whole = complete([pl.Series(label, covariates.sum(axis=1), nan_to_null=True)])
        rows, covariates = rows.filter(whole), covariates[whole]
        covariates = covariates[:, np.ptp(covariates, axis=0) > 0]
        if not covariates.shape[1]:
            raise DataError("Every covariate is constant. Leave out the | and what follows it.")
        covariates = np.ascontiguousarray((covariates - covariates.mean(0)) / covariates.std(0))
    seen = _flags(rows[flags[0]]) if flags else np.ones(rows.height, dtype=bool)
    outcome, y = roles.outcome.series(rows.filter(seen)), np.full(rows.height, np.nan)
    y[seen] = numbers(outcome, "the outcome")
    if flags and outcome.has_nulls():
        raise DataError(
            f"{outcome.null_count():,} rows are selected by {flags[0]!r} but have no value of "
            f"{outcome.name!r}. Mark them as not selected, or leave out selected=."
        )
    if np.isnan(y).all():
        raise DataError(f"No row has an outcome {outcome.name!r} that is seen. Check the columns.")
    dose = roles.plain.series(rows)
    if dose.n_unique() == 1:
        raise DataError(f"The treatment {dose.name!r} is constant. It needs two values or more.")
    return Study(total, outcome.name, np.nan_to_num(y), ~np.isnan(y), dose, covariates, unseen)


def _flags(column: pl.Series) -> Flags:
    if not checks.holds_numbers(column.dtype) or not np.isin(floats(column), (0, 1)).all():
        raise DataError(
            f"The selection column {column.name!r} is not binary: it holds "
            f"{checks.listed(column.unique().sort(), 5)}. Code it as 0 and 1, or False and True."
        )
    return np.asarray(floats(column) == 1)


def is_discrete(dose: pl.Series, discrete: Any, bandwidth: Any) -> bool:
    if discrete is None:
        few = dose.head(1000).n_unique() <= MOST_LEVELS and dose.n_unique() <= MOST_LEVELS
        discrete = not checks.holds_numbers(dose.dtype) or (few and bandwidth is None)
    if checks.flag(discrete, "discrete") and bandwidth is not None:
        raise ArgumentError("A discrete treatment needs no bandwidth. Leave it out.")
    return bool(discrete)


def read_grid(dose: pl.Series, grid: Any, discrete: bool) -> tuple[pl.Series, Floats, Floats]:
    """The doses in order, as the user knows them and as numbers; and each row's number."""
    if discrete:
        levels = dose.unique().sort()
        if (
            dose.dtype == pl.String
            and len(levels) > MOST_LEVELS
            and checks.spelled_numbers(levels) is not None
        ):
            raise checks.stored_as_text(dose.name, "It is the treatment.")
        values = levels.to_list()
        wanted = values if grid is None else checks.several(grid)
        if wanted is None or (unknown := [item for item in wanted if item not in values]):
            lacking = f"has no rows at {checks.listed(unknown)}" if wanted else "is discrete"
            raise ArgumentError(
                f"The treatment {dose.name!r} {lacking}. grid must list some of "
                f"{checks.listed(values)}."
            )
        checks.whole(len(wanted), "The number of doses", 2, MOST_DOSES)
        places = sorted({values.index(item) for item in wanted})
        return levels[places], np.array(places, dtype=np.float64), floats(dose.rank("dense") - 1)
    rows = numbers(dose, "a continuous treatment")
    low, high = np.quantile(rows, [0.05, 0.95])
    low, high = (low, high) if high > low else (rows.min(), rows.max())
    if grid is None:
        points = _round_numbers(low, high)
        if (rows == rows.round()).all() and np.count_nonzero(points == points.round()) > 2:
            points = points[points == points.round()]
    elif checks.several(grid) is None:
        points = np.linspace(low, high, checks.whole(grid, "grid", 2, MOST_DOSES))
    else:
        points = np.unique(checks.number_list(grid, "grid"))
        checks.whole(len(points), "The number of doses in grid", 2, MOST_DOSES)
    return pl.Series(points), points, rows


def _round_numbers(low: float, high: float) -> Floats:
    """About 15 to 40 of them, so that the doses that users ask `effect` for are among them."""
    digits = -int(np.floor(np.log10((high - low) / 16)))
    step = max(m * 10.0**-digits for m in (1, 2, 5) if m * 10.0**-digits <= (high - low) / 15.99)
    return np.round(np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step, digits) + 0.0


def nearby(sample: Sample, widths: Floats, doses: pl.Series) -> pl.Series:
    """The number of rows near each dose, of which a few must have an outcome."""

    def count(values: Floats) -> Any:
        values, reach = np.sort(values), REACH * widths * (1 - 1e-9)
        return np.searchsorted(values, sample.grid + reach, "right") - np.searchsorted(
            values, sample.grid - reach
        )

    rows, seen = count(sample.dose), count(sample.dose[sample.selected])
    outside = (sample.grid < sample.dose.min() - widths) | (
        sample.grid > sample.dose.max() + widths
    )
    if len(short := np.flatnonzero((seen < FEWEST) | outside)):
        raise EstimationError(
            f"The dose {checks.listed(doses.gather(short), 5)} has no rows nearby, or under "
            f"{FEWEST} with an outcome. Leave it out of grid"
            f"{'' if sample.discrete else ', or raise bandwidth'}."
        )
    return pl.Series("nobs", rows)
