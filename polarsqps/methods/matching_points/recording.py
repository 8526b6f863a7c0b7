"""The fits at all the points x₀, laid out as the frames, plot data and lines of their record."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats
from polarsqps.methods.matching_points.fit import FitAtPoint, MatchingSettings
from polarsqps.methods.matching_points.inputs.data import MatchingData
from polarsqps.methods.matching_points.matches.chain import MatchLink, chain_links
from polarsqps.methods.matching_points.matches.search import MatchSearch
from polarsqps.methods.matching_points.record import MatchingRecord, PropensityGaps
from polarsqps.report.result import one_row
from polarsqps.stats.covariance.inference import t_inference
from polarsqps.stats.covariance.wald import ChiSquaredTest


def matching_record(
    data: MatchingData,
    search: MatchSearch,
    fits: Sequence[FitAtPoint],
    settings: MatchingSettings,
    *,
    formula: str,
    notes: Sequence[str],
) -> MatchingRecord:
    """Gather the fits. With clusters, the fit that has the fewest sets the degrees of freedom."""
    estimates = [estimate for fit in fits for estimate in fit.estimates]
    nobs = int(np.any([fit.used_rows for fit in fits], axis=0).sum())
    counts = [fit.n_clusters for fit in fits if fit.n_clusters and fit.problem is None]
    df, level = min(counts) - 1 if counts else None, settings.confidence_level
    details = [
        ("Rows", _describe_rows(data, nobs)),
        ("Formula", formula),
        ("Model", _describe_model(fits, settings, clustered=bool(counts))),
    ]
    if counts:
        details.append(("Clusters", f"{min(counts):,} by {data.cluster}, t intervals"))
    if data.weights is not None:
        details.append(("Weights", data.weights))
    details += [("Bandwidths", _describe_bandwidths(search)), *(("Note", note) for note in notes)]
    return MatchingRecord(
        outcome=data.outcome,
        covariates=data.covariates,
        levels=data.levels,
        keys=_key_table(data, np.array([fit.at for fit in fits]), settings.quantiles),
        outcomes=np.array([estimate.outcomes for estimate in estimates]),
        covariances=np.array([estimate.covariance for estimate in estimates]),
        bounds={i: one.bounds for i, one in enumerate(estimates) if one.bounds is not None},
        statistics=_statistics_table(data, search, fits),
        points=pl.concat(_points_table(data, fit, level, df) for fit in fits),
        gaps=[_propensity_gaps(data, search, fit) for fit in fits],
        nobs=nobs,
        confidence_level=level,
        df=df,
        details=details,
    )


def _describe_rows(data: MatchingData, nobs: int) -> str:
    text = (
        f"{data.n_total:,} total: {nobs:,} used, {len(data.rows.y) - nobs:,} outside the windows, "
        f"{data.n_missing:,} missing"
    )
    return f"{text}, {data.n_zero_weight:,} with zero weight" if data.n_zero_weight else text


def _describe_model(fits: Sequence[FitAtPoint], settings: MatchingSettings, clustered: bool) -> str:
    separable = settings.quantiles is None
    model = "separable (for means)" if separable else "nonseparable (for quantiles)"
    covariance = "clustered" if clustered else "robust" if settings.robust else "asymptotic"
    n_linear = sum(fit.linear for fit in fits)
    local_fits = "local lines" if n_linear else "local constants"
    if 0 < n_linear < len(fits):
        local_fits += f" at {n_linear} of {len(fits)} points and constants elsewhere"
    return f"{model}, {covariance} covariance, fitted by {local_fits}"


def _describe_bandwidths(search: MatchSearch) -> str:
    scores, outcomes = (
        ", ".join(f"{width:.4g}" for width in widths)
        for widths in (search.bandwidths, search.outcome_bandwidths)
    )
    return f"{scores} for propensity scores, {outcomes} for outcomes, with a biweight kernel"


def _key_table(data: MatchingData, at: Floats, quantiles: Floats | None) -> pl.DataFrame:
    """The columns that identify an estimate: its x₀, and its quantile if it has one."""
    keys = pl.DataFrame(_by_covariate(data, "at", at.T))
    if quantiles is None:
        return keys
    quantile_column = pl.DataFrame({"quantile": quantiles})
    return keys.join(quantile_column, how="cross", maintain_order="left_right")


def _statistics_table(
    data: MatchingData, search: MatchSearch, fits: Sequence[FitAtPoint]
) -> pl.DataFrame:
    """The columns of `glance()` that follow the keys."""
    rows = [
        one_row(
            nobs=int(fit.used_rows.sum()),
            points=len(fit.chain) - 1,
            equations=fit.n_equations,
            **_test_columns("j", estimate.j_test),
            **_test_columns("points_j", fit.points_test),
            rank_p_value=fit.rank_test.p_value,
        ).with_columns(
            problem=pl.lit(fit.problem, pl.String),
            local_fit=pl.lit("linear" if fit.linear else "constant"),
            n_clusters=pl.lit(fit.n_clusters, pl.Int64),
        )
        for fit in fits
        for estimate in fit.estimates
    ]
    return pl.concat(rows).with_columns(
        n_total=pl.lit(data.n_total, pl.Int64),
        n_missing=pl.lit(data.n_missing, pl.Int64),
        **_by_covariate(data, "bandwidth", search.bandwidths),
        **_by_covariate(data, "outcome_bandwidth", search.outcome_bandwidths),
        n_zero_weight=pl.lit(data.n_zero_weight, pl.Int64),
    )


def _points_table(
    data: MatchingData, fit: FitAtPoint, confidence_level: float, df: int | None
) -> pl.DataFrame:
    """The rows of `points()` for one x₀: one for each matching point and covariate."""
    links = chain_links(fit.chain)
    points = [fit.chain[index] for index in links]
    n_covariates = len(data.covariates)
    no_errors = np.full(n_covariates, np.nan)

    def repeated(values: Sequence[float], dtype: type) -> Any:
        return np.repeat(np.array(values, dtype=dtype), n_covariates)

    z_from = repeated([link.z_from for link in links.values()], np.int64)
    z_to = repeated([link.z_to for link in links.values()], np.int64)
    labels = {
        **_by_covariate(data, "at", np.repeat(fit.at[:, None], len(z_from), axis=1)),
        "step": repeated([point.step for point in points], np.int64),
        "z_from": data.instrument_values.gather(z_from),
        "z_to": data.instrument_values.gather(z_to),
        "covariate": pl.Series(data.covariates * len(points), dtype=pl.String),
        "origin": np.ravel([fit.chain[link.parent].x for link in links.values()]),
    }
    positions = np.ravel([point.x for point in points])
    errors = np.ravel([no_errors if p.std_errors is None else p.std_errors for p in points])
    inference = t_inference(positions, errors**2, confidence_level, df)
    tests = [point.j_test for point in points]
    test_columns = {
        "j_statistic": repeated([test.statistic for test in tests], np.float64),
        "j_df": repeated([test.df for test in tests], np.int64),
        "j_p_value": repeated([test.p_value for test in tests], np.float64),
    }
    return (
        pl.DataFrame(labels)
        .hstack(inference.drop("statistic", "p_value"))
        .hstack(pl.DataFrame(test_columns, nan_to_null=True))
    )


def _propensity_gaps(
    data: MatchingData, search: MatchSearch, fit: FitAtPoint
) -> list[PropensityGaps]:
    """The curves whose zeros are the matches of x₀, for each pair of instrument values."""
    values = data.instrument_values
    rows = replace(data.rows, linear=fit.linear)
    targets = [rows.window(fit.at, z, search.bandwidths).propensities for z in rows.z_codes]
    curves = []
    for z_from, z_to in permutations(data.rows.z_codes, 2):
        link = MatchLink(parent=0, z_from=z_from, z_to=z_to)
        matches = [point.x for point in fit.chain if point.link == link]
        through = matches[0] if matches else fit.at
        curves.append(
            PropensityGaps(
                instrument=values.name,
                values=(values[z_from], values[z_to]),
                x=search.grid.axes[0],
                gaps=search.grid.along_first_covariate(through, z_to, fit.linear) - targets[z_from],
                crossings=[float(x[0]) for x in matches],
            )
        )
    return curves


def _by_covariate(data: MatchingData, prefix: str, values: Floats) -> dict[str, Any]:
    """Name a column for each covariate: `prefix`, or `prefix_<covariate>` if there are several."""
    if len(data.covariates) == 1:
        return {prefix: values[0]}
    return {f"{prefix}_{name}": value for name, value in zip(data.covariates, values, strict=True)}


def _test_columns(prefix: str, test: ChiSquaredTest) -> dict[str, float]:
    return {
        f"{prefix}_statistic": test.statistic,
        f"{prefix}_df": test.df,
        f"{prefix}_p_value": test.p_value,
    }
