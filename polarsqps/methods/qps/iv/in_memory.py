"""One fit by linearmodels, with all its rows in memory."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Indices
from polarsqps.formula.design import Designer, Undefined
from polarsqps.methods.qps.iv.linearmodels_fit import fit_orthonormalised
from polarsqps.methods.qps.iv.rows import FitRows, Regression, RowAccounting
from polarsqps.methods.qps.prepare import prepare
from polarsqps.methods.qps.settings import Settings
from polarsqps.sources.request import KeptRows
from polarsqps.stats.covariance import require_clusters
from polarsqps.stats.design import Design
from polarsqps.stats.least_squares import fit_at_once


def fit_in_memory(
    designer: Designer,
    fit_rows: FitRows,
    kept: KeptRows,
    settings: Settings,
    accounting: RowAccounting,
) -> Regression:
    """Run the regression, and count its rows in `accounting`."""
    usable = fit_rows.usable(kept.collect(), accounting)
    if (found := defined_design(designer, fit_rows, usable, accounting)) is None:
        counts = kept.totals.counts[fit_rows.sample.rule]
        raise accounting.nothing_left(counts.kept, fit_rows.weights)
    design, rows = found
    fit_rows.account(design, rows, accounting)
    if settings.cluster:
        codes = [group_codes(rows[name]) for name in settings.cluster]
        require_clusters(tuple(int(some.max()) + 1 for some in codes))
        design = replace(design, clusters=np.column_stack(codes))
    groups = [group_codes(rows[name]) for name in settings.absorb]
    design, notes = prepare(design, groups, settings.saturate)
    estimates = fit_orthonormalised(design, settings.cov)
    if design.endogenous.names:
        # linearmodels has no Anderson-Rubin set, and would fit each first stage anew.
        ours = fit_at_once(design, settings.cov)
        estimates = replace(ours, values=estimates.values, covariance=estimates.covariance)
    return Regression("linearmodels", design, estimates, notes)


def defined_design(
    designer: Designer, fit_rows: FitRows, rows: pl.DataFrame, accounting: RowAccounting
) -> tuple[Design, pl.DataFrame] | None:
    """The design and its rows, less those at which a transform has no value. None if all go."""
    while not rows.is_empty():
        try:
            return fit_rows.complete(designer.build(rows), rows), rows
        except Undefined as undefined:
            accounting.missing.update(undefined.suspects)
            rows = rows.filter(~np.isin(np.arange(rows.height), undefined.rows))
    return None


def group_codes(column: pl.Series) -> Indices:
    """A code from 0 for each distinct value."""
    return column.rank("dense").to_numpy().astype(np.int64) - 1
