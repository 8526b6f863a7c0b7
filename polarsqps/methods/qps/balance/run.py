"""`balance` from end to end: Table 3 of Narita and Yata (2021)."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import EstimationError
from polarsqps.methods.qps.balance.covariates import Covariates
from polarsqps.methods.qps.balance.record import BalanceRecord
from polarsqps.methods.qps.balance.result import BalanceResult
from polarsqps.methods.qps.checks.clusters import FEW_CLUSTERS, no_error_notes, why_singular
from polarsqps.methods.qps.contrast_table import ContrastTable, contrast_table
from polarsqps.methods.qps.estimators.narita_yata.estimator import ScoreContrasts
from polarsqps.methods.qps.fit.columns import ColumnEffects
from polarsqps.methods.qps.protocol import Sample
from polarsqps.methods.qps.settings import Settings
from polarsqps.methods.qps.specify import specify
from polarsqps.sources.overlap import EveryRow
from polarsqps.sources.request import ScoredRows
from polarsqps.sources.table import Table
from polarsqps.stats.covariance.inference import normal_inference
from polarsqps.stats.covariance.wald import LEAST_EIGENVALUE, NO_TEST, ChiSquaredTest, wald_test


class _Differences(NamedTuple):
    """The covariates' differences by the recommendation, in one sample."""

    sample: Sample
    fit: ColumnEffects
    covariance: Floats
    joint_test: ChiSquaredTest

    def inference(self, level: float) -> pl.DataFrame:
        variances = np.diag(self.covariance)
        variances = np.where(np.isnan(self.fit.estimates) | (variances == 0), np.nan, variances)
        table = normal_inference(self.fit.estimates, variances, level)
        return table.with_columns(nobs=pl.Series(self.fit.rows).round().cast(pl.Int64))


def run_balance(
    table: Table, formula: str, settings: Settings, scope: dict[str, Any]
) -> BalanceResult:
    spec, plan = specify(table, formula, scope, settings, numeric_outcomes=False)
    with contrast_table(table, spec, plan, settings) as scored:
        covariates = Covariates(scored)
        *controlled, plain = _differences(scored, covariates)
        unadjusted = plain.inference(settings.level).with_columns(
            std=pl.Series(covariates.standard_deviations())
        )
    assert isinstance(plain.fit, ScoreContrasts)
    terms = pl.concat(
        one.inference(settings.level).select(
            pl.Series("outcome", covariates.names),
            pl.lit(one.sample.delta, pl.Float64).alias("delta"),
            pl.lit(scored.z.name).alias("term"),
            pl.all(),
            unadjusted=unadjusted["estimate"],
            unadjusted_std_error=unadjusted["std_error"],
            untreated_mean=pl.Series(plain.fit.intercepts, nan_to_null=True),
        )
        for one in controlled
    )
    record = BalanceRecord(
        formula=formula,
        settings=scored.settings,
        estimator=scored.estimator.name,
        differences=terms,
        tests=pl.concat(_test_row(one) for one in controlled),
        unadjusted=unadjusted,
        unadjusted_p_value=_test_row(plain)["p_value"].item(),
        notes=tuple(dict.fromkeys(scored.notes)),
    )
    return BalanceResult(record)


def _differences(scored: ContrastTable, covariates: Covariates) -> list[_Differences]:
    """The differences at each delta, and last those over all the rows with no control."""
    samples = [*scored.samples, scored.every_row]
    fits = [scored.fit(covariates.values, len(covariates.names), sample) for sample in samples]
    if all(np.isnan(fit.estimates).all() for fit in fits[:-1]):
        raise EstimationError(
            f"{scored.z.name!r} has no variation among the kept rows that have these covariates. "
            f"Check the columns, or {scored.advice_for_more_rows}."
        )

    def influence(part: ScoredRows) -> Floats:
        piece = scored.piece(covariates.values(part), part)
        return np.vstack([fit.influence(piece) for fit in fits])

    shape = len(samples), len(covariates.names)
    covariances, clusters = scored.covariances(influence, *shape)
    found = [
        _Differences(sample, fit, covariance, wald_test(fit.estimates, covariance))
        for sample, fit, covariance in zip(samples, fits, covariances, strict=True)
    ]
    full_rank = all(one.joint_test.df == len(covariates.names) for one in found)
    if not clusters or (full_rank and min(clusters) > max(FEW_CLUSTERS, len(covariates.names))):
        return found
    unclustered, _ = scored.covariances(influence, *shape, clustered=False)
    checked = []
    for one, reference in zip(found, unclustered, strict=True):
        one, notes = _without_undefined(one, reference, covariates.names, clusters)
        checked.append(one)
        scored.notes.extend(notes)
    return checked


def _without_undefined(
    found: _Differences, unclustered: Floats, names: list[str], clusters: tuple[int, ...]
) -> tuple[_Differences, list[str]]:
    """The differences less the errors and the test that the clusters cannot give, and why.

    The unclustered covariance is singular only where some covariates determine others, as the
    levels of a category do. Any further loss of rank is the clusters' doing.
    """
    lost = ~(np.diag(found.covariance) >= LEAST_EIGENVALUE * np.diag(unclustered))
    found = found._replace(covariance=np.where(lost | lost[:, None], 0.0, found.covariance))
    notes = no_error_notes([names[k] for k in np.flatnonzero(lost)])
    distinct = wald_test(found.fit.estimates, unclustered).df
    if distinct < min(clusters) and wald_test(found.fit.estimates, found.covariance).df >= distinct:
        return found, notes
    cause = why_singular(clusters, distinct, "covariates")
    notes.append(f"There is no joint test of balance{_where(found.sample)}: {cause}")
    return found._replace(joint_test=NO_TEST), notes


def _where(sample: Sample) -> str:
    if sample.rule == EveryRow():
        return " for the unadjusted differences"
    return "" if sample.delta is None else f" at delta={sample.delta:g}"


def _test_row(differences: _Differences) -> pl.DataFrame:
    """A row of `glance()`."""
    test, counts = differences.joint_test, differences.sample.counts
    return pl.select(
        delta=pl.lit(differences.sample.delta, pl.Float64),
        statistic=pl.lit(test.statistic, pl.Float64).fill_nan(None),
        df=pl.lit(test.df, pl.Int64),
        p_value=pl.lit(test.p_value, pl.Float64).fill_nan(None),
        n_total=pl.lit(counts.total, pl.Int64),
        n_score_0=pl.lit(counts.zeros, pl.Int64),
        n_score_1=pl.lit(counts.ones, pl.Int64),
        n_missing=pl.lit(counts.unscored, pl.Int64),
        n_kept=pl.lit(counts.kept, pl.Int64),
    )
