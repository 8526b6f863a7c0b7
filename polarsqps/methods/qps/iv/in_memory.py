"""One fit with all its rows in memory, which linearmodels can therefore repeat."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.errors import EstimationError
from polarsqps.formula.design import Designer, Undefined
from polarsqps.methods.qps.iv.rows import FitRows, Regression, RowAccounting, group_codes
from polarsqps.methods.qps.kept_terms import kept_terms
from polarsqps.methods.qps.prepare import many_effects_notes, prepare
from polarsqps.methods.qps.settings import Settings
from polarsqps.methods.qps.singletons import singletons
from polarsqps.sources.request import KeptRows
from polarsqps.stats.covariance.sandwich import require_clusters
from polarsqps.stats.covariance.small_sample import SmallSample, counted_effects
from polarsqps.stats.regression.design import Design
from polarsqps.stats.regression.least_squares import all_at_once, solve
from polarsqps.stats.regression.moments import Moments
from polarsqps.stats.regression.standard_errors import Estimates, estimate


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
    clusters, groups = [group_codes(rows[name]) for name in settings.cluster], fit_rows.groups(rows)
    if clusters:
        require_clusters(tuple(int(codes.max()) + 1 for codes in clusters))
        design = replace(design, clusters=np.column_stack(clusters))
    if settings.saturate:
        design = replace(design, qps=design.qps.take([]))
    treatments = fit_rows.treatments(design)
    design = prepare(design, groups, treatments=treatments, delta=fit_rows.sample.delta)
    moments = Moments.of(design)
    terms = kept_terms(moments, treatments)
    design, fit = design.select(terms.selection), solve(moments.select(terms.selection))
    small_sample, notes = None, terms.notes
    if settings.small_sample:
        small_sample = SmallSample(design.rows, counted_effects(groups, clusters))
    else:
        notes += many_effects_notes(groups, clusters)
    estimates = estimate(
        fit, all_at_once(design), settings.cov, ways=len(clusters), small_sample=small_sample
    )
    if settings.engine == "linearmodels":  # by name only, since it takes a second to import
        estimates = _with_linearmodels(estimates, design, settings.cov)
    return Regression("linearmodels", design, estimates, notes, terms.dropped)


def _with_linearmodels(ours: Estimates, design: Design, cov: str) -> Estimates:
    """The main equation from linearmodels, but for a covariance that cannot stand as it is.

    The rest is ours: linearmodels has no Anderson-Rubin set, and would fit each first stage anew.
    """
    from polarsqps.methods.qps.iv.linearmodels_fit import fit_orthonormalised

    values, covariance = fit_orthonormalised(design, cov)
    if ours.repaired or np.isnan(ours.covariance).any():
        return replace(ours, values=values)
    return replace(ours, values=values, covariance=ours.correction.factor * covariance)


def defined_design(
    designer: Designer, fit_rows: FitRows, rows: pl.DataFrame, accounting: RowAccounting
) -> tuple[Design, pl.DataFrame] | None:
    """The design and its rows, less singletons and those at which a transform has no value.

    Returns:
        None if no row is left with a value.
    """
    while not rows.is_empty():
        rows = _without_singletons(rows, fit_rows, accounting)
        try:
            return fit_rows.complete(designer.build(rows), rows), rows
        except Undefined as undefined:
            accounting.missing.update(undefined.suspects)
            rows = rows.filter(~np.isin(np.arange(rows.height), undefined.rows))
    return None


def _without_singletons(
    rows: pl.DataFrame, fit_rows: FitRows, accounting: RowAccounting
) -> pl.DataFrame:
    if not (groups := fit_rows.groups(rows)):
        return rows
    alone = singletons(groups)
    if alone.all():
        factors = [*fit_rows.absorb, fit_rows.qps_name] if fit_rows.saturate else fit_rows.absorb
        raise EstimationError(
            f"Each of the {rows.height:,} kept rows is alone in its group of "
            f"{checks.listed(factors)}, so there is no variation within the absorbed groups. "
            "Absorb less (saturate=True absorbs each value of the score)."
        )
    accounting.singletons += int(alone.sum())
    return rows.filter(~alone) if alone.any() else rows
