"""One fit by linearmodels, with all its rows in memory."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Indices
from polarsqps._utils.columns import floats
from polarsqps.formula.design import Designer, Undefined
from polarsqps.methods.qps.iv.fit import Estimates, fit
from polarsqps.methods.qps.iv.prepare import prepare, require_clusters
from polarsqps.methods.qps.iv.rows import Ledger, Selection
from polarsqps.methods.qps.settings import Settings
from polarsqps.sources.overlap import Sifted
from polarsqps.stats.design import Design
from polarsqps.stats.least_squares import at_once


def fit_in_memory(
    designer: Designer, selection: Selection, sifted: Sifted, settings: Settings, ledger: Ledger
) -> tuple[Design, Estimates, list[str]]:
    rows = selection.usable(pl.concat(sifted.parts.map(pl.DataFrame.rechunk)), ledger)
    while True:
        if rows.is_empty():
            raise ledger.nothing_left(int(sifted.tallies.kept[selection.place]), settings.weights)
        try:
            design = selection.adapt(designer.build(rows))
            break
        except Undefined as undefined:
            ledger.gaps.update(undefined.suspects)
            rows = rows.filter(~np.isin(np.arange(rows.height), undefined.rows))
    ledger.observe(design, rows, selection)
    if settings.weights is not None:
        design = replace(design, weights=floats(rows[settings.weights]))
    if settings.cluster:
        codes = [_codes(rows[name]) for name in settings.cluster]
        require_clusters(tuple(int(some.max()) + 1 for some in codes))
        design = replace(design, clusters=np.column_stack(codes))
    groups = [_codes(rows[name]) for name in settings.absorb]
    design, notes = prepare(design, groups, settings.saturate)
    estimates = fit(design, settings.cov)
    if design.endogenous.names:
        more = at_once(design, settings.cov)
        estimates = replace(
            estimates, stages=more.stages, strength=more.strength, reduced=more.reduced
        )
    return design, estimates, notes


def _codes(column: pl.Series) -> Indices:
    return column.rank("dense").to_numpy().astype(np.int64) - 1
