"""`iv` from end to end."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from formulaic.parser.types import Term

from polarsqps import checks
from polarsqps.arrays import Indices
from polarsqps.columns import floats
from polarsqps.errors import DataError, EstimationError, warn
from polarsqps.estimators.iv.design import Design
from polarsqps.estimators.iv.fit import fit
from polarsqps.estimators.iv.prepare import prepare
from polarsqps.estimators.iv.result import IVResult, IVResults
from polarsqps.estimators.iv.settings import Settings
from polarsqps.estimators.sample import RowCounts, Sample
from polarsqps.formula.design import Undefined, build_design
from polarsqps.formula.parse import Specification, parse
from polarsqps.jobs.kept import Kept, keep


def run_iv(
    frame: pl.DataFrame | pl.LazyFrame, formula: str, settings: Settings, scope: dict[str, Any]
) -> IVResult | IVResults:
    schema = frame.collect_schema()
    spec = parse(formula, schema, scope)
    _check_columns(spec, settings, schema)
    columns = _columns(spec, settings, *spec.outcomes)
    by_delta = [
        [_fit_one(spec, outcome, kept, settings) for outcome in spec.outcomes]
        for kept in keep(frame, columns, spec.score, settings.weights)
    ]
    fits = [result for same_outcome in zip(*by_delta, strict=True) for result in same_outcome]
    for note in dict.fromkeys(note for result in fits for note in result._notes):
        warn(note)
    several = len(fits) > 1 or (spec.score.options is not None and spec.score.options.several)
    return IVResults(fits) if several else fits[0]


def _columns(spec: Specification, settings: Settings, *outcomes: Term) -> list[str]:
    others = [name for names in settings.columns.values() for name in names]
    return list(dict.fromkeys([*spec.columns(outcomes), *others]))


def _check_columns(spec: Specification, settings: Settings, schema: pl.Schema) -> None:
    for argument, names in settings.columns.items():
        checks.require_columns(names, schema, argument)
        if spec.score.options is not None and spec.score.name in names:
            raise DataError(
                f"{argument} names {spec.score.name!r}, which is also the new score's name. Give "
                "the score another, with qps(..., name=...)."
            )
    if settings.weights is not None:
        checks.require_numbers(settings.weights, schema[settings.weights], "the weights")
    for word in spec.vocabulary.words(spec.outcomes):
        reference = spec.vocabulary.references[word]
        if reference.use == "term" and reference.column in schema:
            checks.require_numbers(reference.column, schema[reference.column], "an outcome")


def _fit_one(spec: Specification, outcome: Term, kept: Kept, settings: Settings) -> IVResult:
    rows = _complete(kept.rows, _columns(spec, settings, outcome))
    complete = rows.height
    if settings.weights is not None:
        rows = rows.filter(floats(rows[settings.weights]) > 0)
        if rows.is_empty():
            raise DataError(
                f"The weights {settings.weights!r} are zero for all kept rows. Check them."
            )
    zero_weight = complete - rows.height
    design, rows = _defined(spec, outcome, rows)
    if settings.weights is not None:
        design = replace(design, weights=floats(rows[settings.weights]))
    if settings.cluster:
        codes = [_codes(rows[name]) for name in settings.cluster]
        design = replace(design, clusters=np.column_stack(codes))
    groups = [_codes(rows[name]) for name in settings.absorb]
    design, notes = prepare(design, groups, settings.saturate)
    estimates = fit(design, settings.cov)
    if len(settings.cluster) == 2 and (np.diag(estimates.covariance) < 0).any():
        notes.append(
            "Two-way clustering gave a negative variance, as it can with few clusters, so that "
            "term has no standard error. Cluster by one column."
        )
    missing = kept.total - kept.score_0 - kept.score_1 - zero_weight - rows.height
    counts = RowCounts(kept.total, kept.score_0, kept.score_1, missing, zero_weight, rows.height)
    sample = Sample(spec.formula, spec.score.name, counts, kept.simulation)
    return IVResult(design, estimates, settings, sample, tuple(notes))


def _complete(rows: pl.DataFrame, columns: list[str]) -> pl.DataFrame:
    gaps = {name: rows[name].is_null().to_numpy() for name in columns if rows[name].has_nulls()}
    complete = rows.filter(~np.any(list(gaps.values()), axis=0)) if gaps else rows
    if complete.is_empty():
        raise _all_missing(rows.height, sorted(gaps, key=lambda name: -gaps[name].sum()))
    return complete


def _defined(spec: Specification, outcome: Term, rows: pl.DataFrame) -> tuple[Design, pl.DataFrame]:
    """The design over the rows for which every transform, such as a log, has a value."""
    while True:
        try:
            return build_design(spec, outcome, rows), rows
        except Undefined as undefined:
            if len(undefined.rows) == rows.height:
                raise _all_missing(rows.height, undefined.suspects) from None
            rows = rows.filter(~np.isin(np.arange(rows.height), undefined.rows))


def _all_missing(count: int, culprits: list[str]) -> EstimationError:
    return EstimationError(
        f"All {count:,} rows with 0 < QPS < 1 have a missing value, in {checks.listed(culprits)}. "
        "Fill in those values or leave those terms out."
    )


def _codes(column: pl.Series) -> Indices:
    if column.dtype.is_nested() or column.dtype == pl.Object:
        raise DataError(
            f"Column {column.name!r} has type {column.dtype}, which cannot label groups. "
            "Use numbers or text."
        )
    return column.rank("dense").to_numpy().astype(np.int64) - 1
