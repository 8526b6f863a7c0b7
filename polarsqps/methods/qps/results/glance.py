"""The row of `glance()`."""

from __future__ import annotations

import polars as pl

from polarsqps.methods.qps.fit.record import FitRecord


def glance_row(record: FitRecord) -> pl.DataFrame:
    counts, simulation, diagnostics = record.counts, record.simulation, record.diagnostics
    estimates, hansen, names = record.estimates, record.estimates.hansen, pl.List(pl.String)
    means = diagnostics.population.select("input", "weighted_mean", "table_mean")
    row = pl.select(
        *record.labels(),
        method=pl.lit("2SLS" if record.design.endogenous.names else "OLS"),
        nobs=pl.lit(counts.used, pl.Int64),
        n_total=pl.lit(counts.total, pl.Int64),
        n_score_0=pl.lit(counts.score_0, pl.Int64),
        n_score_1=pl.lit(counts.score_1, pl.Int64),
        n_missing=pl.lit(counts.missing, pl.Int64),
        n_zero_weight=pl.lit(counts.zero_weight, pl.Int64),
        cov=pl.lit(record.settings.cov),
        n_clusters=pl.lit(min(record.estimates.clusters, default=None), pl.Int64),
        engine=pl.lit(record.settings.engine),
        level=pl.lit(record.settings.level),
        draws=pl.lit(simulation and simulation.draws, pl.Int64),
        seed=pl.lit(simulation and simulation.seed, pl.UInt64),
        moved=pl.Series([simulation and list(simulation.moved)], dtype=names),
        fixed=pl.Series([simulation and list(simulation.fixed)], dtype=names),
        first_stage_f=_statistic(estimates.first_stage_f),
        replay_mismatch=pl.lit(diagnostics.replay_mismatch, pl.Float64),
        replay_p_value=pl.lit(diagnostics.replay_p_value, pl.Float64),
        n_recommended=pl.lit(diagnostics.n_recommended, pl.Int64),
        n_not_recommended=pl.lit(diagnostics.n_not_recommended, pl.Int64),
        enough_draws=pl.lit(diagnostics.enough_draws, pl.Boolean),
        population=pl.Series([means.to_dicts()], dtype=pl.List(pl.Struct(means.schema))),
        comparison=pl.lit(record.comparison, pl.String),
        problem=pl.lit(record.problem, pl.String),
        n_singleton=pl.lit(counts.singleton, pl.Int64),
        dropped=pl.Series([list(record.dropped)], dtype=names),
        small_sample=pl.lit(record.settings.small_sample),
        df=pl.lit(estimates.correction.df, pl.Int64),
        conditional_f=_statistic(estimates.conditional_f),
        hansen_j=_statistic(None if hansen is None else hansen.statistic),
        hansen_df=pl.lit(None if hansen is None else hansen.df, pl.Int64),
        hansen_p_value=_statistic(None if hansen is None else hansen.p_value),
        cov_engine=pl.lit(record.cov_engine, pl.String),
    )
    if record.group is not None:
        row = row.with_columns(n_no_group=pl.lit(record.group.groups.ungrouped, pl.Int64))
    if record.recentring is None:
        return row
    return row.with_columns(
        estimator=pl.lit(record.recentring.estimator),
        manipulation_p_value=pl.lit(record.recentring.manipulation_p_value, pl.Float64),
    )


def _statistic(value: float | None) -> pl.Expr:
    return pl.lit(value, pl.Float64).fill_nan(None)
