"""The table and the arguments of `matching_points`, checked and coded."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.errors import ArgumentError, DataError, FormulaError
from polarsqps.formula.roles import Terms, parse_roles
from polarsqps.methods.matching_points.grid import NODES
from polarsqps.methods.matching_points.points import Known
from polarsqps.methods.matching_points.sites import Rows
from polarsqps.sources.table import Table
from polarsqps.sources.whole_columns import complete, numbers, read_columns

MOST_LEVELS = 30


@dataclass(frozen=True)
class Study:
    rows: Rows
    total: int
    outcome: str
    levels: pl.Series  # named for the treatment
    arms: pl.Series  # the instrument's values, named for it
    covariates: tuple[str, ...]

    def name(self, x: Floats) -> str:
        return ", ".join(f"{n} = {v:g}" for n, v in zip(self.covariates, x, strict=True))

    def read_at(self, at: Any) -> Floats:
        """(points, covariates)"""
        if at is None:
            return np.median(self.rows.x, axis=1)[None]
        if isinstance(at, Mapping | pl.DataFrame):
            if set(at.columns if isinstance(at, pl.DataFrame) else at) != set(self.covariates):
                raise ArgumentError(f"at must have the columns {checks.listed(self.covariates)}.")
            columns = [checks.number_list(at[name], "at") for name in self.covariates]
            if len({len(column) for column in columns}) > 1:
                raise ArgumentError("at must give as many values of each covariate.")
            at = np.column_stack(columns)
        items = checks.several(at) or [at]
        if len(self.covariates) > 1 and all(map(checks.is_number, items)):
            items = [items]
        points = np.array([self.point(item, "at") for item in items])
        if len(np.unique(points, axis=0)) < len(points):
            raise ArgumentError("at lists a point twice. List each once.")
        return points

    def point(self, value: Any, argument: str, inside: bool = True) -> Floats:
        x = self._each(value, argument)
        if inside and not self.covers(x):
            ends = zip(self.rows.x.min(axis=1), self.rows.x.max(axis=1), strict=True)
            ranges = " and ".join(f"{low:g} to {high:g}" for low, high in ends)
            raise ArgumentError(
                f"{argument} has the point {self.name(x)}, which is outside the data. Choose one "
                f"within {ranges}."
            )
        return x

    def covers(self, x: Floats) -> bool:
        return bool(((self.rows.x.min(axis=1) <= x) & (x <= self.rows.x.max(axis=1))).all())

    def widths(self, value: Any, argument: str) -> Floats:
        widths = self._each(value, argument)
        checks.positive(float(widths.min()), argument, "1.5")
        return widths

    def _each(self, value: Any, argument: str) -> Floats:
        if isinstance(value, Mapping) and set(value) == set(self.covariates):
            value = [value[name] for name in self.covariates]
        if len(values := checks.number_list(value, argument)) != len(self.covariates):
            raise ArgumentError(
                f"{argument} needs one number for each of {checks.listed(self.covariates)}, not "
                f"{checks.brief(value)}."
            )
        return values

    def read_known(self, points: Any, at: Floats) -> Known | None:
        if points is None:
            return None
        values = self.arms.to_list()
        pairs = {
            (a, b): (i, j) for i, a in enumerate(values) for j, b in enumerate(values) if i != j
        }
        if not isinstance(points, Mapping) or not all(key in pairs for key in points):
            raise ArgumentError(
                f"points must map pairs of the values {checks.listed(values)} of "
                f"{self.arms.name!r} to points or functions, as in {{(0, 1): lambda x: x - 2}}."
            )
        if len(at) > 1 and not all(map(callable, points.values())):
            raise ArgumentError("With several values of at, each of points must be a function.")

        def match(given: Any) -> Callable[[Floats], Floats | None]:
            def find(x: Floats) -> Floats | None:
                first = bool((at == x).all(axis=1).any())
                if callable(given):
                    found = given(x.item() if len(x) == 1 else tuple(x.tolist()))
                else:
                    found = given if first else None
                point = None if found is None else self.point(found, "points", first)
                return point if point is not None and self.covers(point) else None

            return find

        return {pairs[key]: match(given) for key, given in points.items()}


def read_study(table: Table, formula: str, scope: dict[str, Any]) -> Study:
    roles = parse_roles(formula, '"y ~ [d ~ z] | x"', table.schema, scope)
    shaped = bool(roles.treatments and roles.covariates and not roles.plain)
    roles.require(shaped, "a treatment, an instrument, matching covariates and no controls")
    if len(roles.covariates) > max(NODES):
        raise FormulaError(
            f"Kernels over more than {max(NODES)} matching covariates hold too few rows. Choose "
            "fewer, or combine them in an index."
        )
    frame = read_columns(table, roles.columns)

    def series(terms: Terms) -> list[pl.Series]:
        return [term.series(frame) for term in terms.each()]

    parts = [
        series(t) for t in (roles.outcome, roles.treatments, roles.instruments, roles.covariates)
    ]
    whole = complete([column for part in parts for column in part])
    (y,), d, z, x = ([column.filter(whole) for column in part] for part in parts)
    if (y == y[0]).all():
        raise DataError(f"The outcome {y.name!r} is constant. Check the column.")
    for column in x:
        if column.n_unique() <= 2:
            raise DataError(
                f"The matching covariate {column.name!r} has {column.n_unique()} distinct values, "
                "but it must vary continuously. Filter on it instead."
            )
    (levels, d_codes), (arms, z_codes) = _recode(d, "treatment"), _recode(z, "instrument")
    values = np.array([numbers(column, "a matching covariate") for column in x])
    rows = Rows.of(values, numbers(y, "the outcome"), d_codes, z_codes)
    return Study(rows, frame.height, y.name, levels, arms, tuple(column.name for column in x))


def _recode(columns: Sequence[pl.Series], role: str) -> tuple[pl.Series, Indices]:
    """The values in order, and each row's place among them. Several columns count as one."""
    name, codes = ", ".join(column.name for column in columns), np.zeros(len(columns[0]), np.int64)
    for column in columns:
        ranks = column.rank("dense").to_numpy()
        codes = codes * int(ranks.max() + 1) + ranks
        distinct, firsts, codes = np.unique(codes, return_index=True, return_inverse=True)
    if len(distinct) == 1:
        raise DataError(f"The {role} {name!r} is constant. It needs two values or more.")
    if len(distinct) > MOST_LEVELS:
        raise DataError(
            f"The {role} {name!r} has {len(distinct):,} values, so it looks continuous. This "
            f"method needs a discrete one, with at most {MOST_LEVELS}. Group its values, or use iv."
        )
    values = [column.gather(firsts) for column in columns]
    if len(values) == 1:
        return values[0], codes
    labels = zip(*([f"{v.name}={value}" for value in v] for v in values), strict=True)
    return pl.Series(name, [", ".join(parts) for parts in labels]), codes
