"""The steps of `thresholds`, from a table and a schedule to the effect at each cutoff."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.errors import DataError
from polarsqps.methods.thresholds.diagnostics import (
    check_clusters,
    check_covariates,
    check_dropped_cutoffs,
    check_forgotten_groups,
    check_fuzzy_fit,
)
from polarsqps.methods.thresholds.fuzzy import fit_fuzzy
from polarsqps.methods.thresholds.inputs.data import ThresholdsSample, parse_formula, read_sample
from polarsqps.methods.thresholds.inputs.schedule import read_schedule
from polarsqps.methods.thresholds.record import TERMS, ThresholdsRecord
from polarsqps.methods.thresholds.result import ThresholdsResult
from polarsqps.report.result import one_row
from polarsqps.sources.table import Table
from polarsqps.stats.covariance.inference import normal_inference
from polarsqps.stats.local.bandwidths.imbens_kalyanaraman import imbens_kalyanaraman
from polarsqps.stats.local.bandwidths.limits import choose_bandwidths
from polarsqps.stats.local.bandwidths.mse import mse_bandwidth
from polarsqps.stats.local.discontinuities.first_step import MAX_ORDER, FirstStep, first_step
from polarsqps.stats.local.discontinuities.jump_estimates import DOSE, OUTCOME
from polarsqps.stats.local.smoothing import EPANECHNIKOV, TRIANGULAR, UNIFORM
from polarsqps.stats.sampling import count_clusters, named_column

KERNELS = {kernel.name: kernel for kernel in (TRIANGULAR, UNIFORM, EPANECHNIKOV)}

WITHIN_NEIGHBOURS = "never reaching past another cutoff"


def run_thresholds(
    table: Table,
    formula: str,
    schedule: Any,
    by: Any,
    bandwidth: Any,
    order: Any,
    kernel: Any,
    basis: Any,
    cluster: Any,
    weights: Any,
    level: Any,
    scope: dict[str, Any],
) -> ThresholdsResult:
    """Check the arguments of `.qps.thresholds`, read the rows, and fit the jump at each cutoff."""
    order = checks.whole(order, "order", 0, MAX_ORDER)
    level = checks.level(level)
    kernel = KERNELS[checks.choice(kernel, "kernel", KERNELS)]
    parsed = parse_formula(table, formula, basis, scope)
    by = checks.names(by, "by")
    checks.require_columns(by, table.schema, "by")
    cluster = named_column(cluster, "cluster", table.schema)
    weights = named_column(weights, "weights", table.schema)
    schedule = read_schedule(schedule, by, parsed.scale)
    # A column of the schedule that is called "mse" comes before the rule of that name.
    least_mse = isinstance(bandwidth, str) and bandwidth == "mse" and "mse" not in schedule.frame
    bandwidths = None if bandwidth is None or least_mse else schedule.read_bandwidths(bandwidth)

    sample = read_sample(table, parsed, schedule, cluster=cluster, weights=weights)
    rows = sample.rows
    rule_name = "given"
    if bandwidths is None:
        rule = partial(imbens_kalyanaraman, rows, kernel)
        rule_name = f"by the rule of Imbens and Kalyanaraman, {WITHIN_NEIGHBOURS}"
        if least_mse:
            rule = partial(mse_bandwidth, rows, order, kernel)
            rule_name = f"by the rule of Calonico, Cattaneo and Titiunik, {WITHIN_NEIGHBOURS}"
        bandwidths = choose_bandwidths(rows, rule, schedule.widest_bandwidths(), order, kernel)
    step = first_step(rows, bandwidths, order, kernel)
    used = {*parsed.roles.columns, *by}
    notes = check_forgotten_groups(schedule, unused=set(table.schema) - used)
    notes += check_dropped_cutoffs(schedule, rows, step, order)
    usable = schedule.take(step.usable)
    notes += check_covariates(usable, step) + check_clusters(usable, step.fits[1])

    glance = _glance(sample, step, order, kernel.name)
    estimates = _estimate_table(step, level)
    coefficients = []
    if sample.basis is not None:
        coefficients = fit_fuzzy(rows, step, sample.basis.names)
        tests, fuzzy_notes = check_fuzzy_fit(step.fits[0], coefficients[1])
        glance, notes = glance.hstack(tests), notes + fuzzy_notes

    windows = _window_table(step, bandwidths)
    if clash := set(by) & {"cutoff", *TERMS, *estimates.columns, *windows.columns}:
        raise DataError(f"The result has its own column {clash.pop()!r}. Rename that column of by.")
    record = ThresholdsRecord(
        tidy=usable.keys.hstack(estimates).hstack(windows.filter(step.usable)),
        glance=glance,
        dropped=schedule.keys.hstack(windows).filter(~step.usable),
        schedule=usable,
        step=step,
        basis=sample.basis,
        coefficients=coefficients,
        rows=replace(rows),  # a copy without the cached residuals, which are as large again
        kernel=kernel,
        level=level,
        outcome=sample.outcome,
        running=sample.running,
        formula=formula,
        cluster=cluster,
        weights=weights,
        bandwidth_rule=rule_name,
        notes=tuple(notes),
    )
    return ThresholdsResult(record)


def _glance(sample: ThresholdsSample, step: FirstStep, order: int, kernel: str) -> pl.DataFrame:
    """Account for every row of the table and every cutoff."""
    nobs = _rows_covered(step.windows[step.usable])
    usable = int(step.usable.sum())
    clustered = step.fits[0].clustered
    n_clusters = None if clustered is None else count_clusters(clustered.clusters)
    return one_row(
        outcome=sample.outcome,
        score=sample.running,
        nobs=nobs,
        n_total=sample.n_total,
        n_missing=sample.n_total - sample.n_complete,
        n_outside=sample.n_complete - sample.n_zero_weight - nobs,
        cutoffs=usable,
        cutoffs_dropped=len(step.usable) - usable,
        order=order,
        kernel=kernel,
        n_zero_weight=sample.n_zero_weight,
    ).with_columns(n_clusters=pl.lit(n_clusters, pl.Int64))


def _rows_covered(windows: Indices) -> int:
    """Count the rows in any of the windows, (cutoffs, 3). Only neighbouring windows overlap."""
    starts, _, stops = windows.T
    overlaps = np.maximum(stops[:-1] - starts[1:], 0)
    return int((stops - starts).sum() - overlaps.sum())


def _window_table(step: FirstStep, bandwidths: Floats) -> pl.DataFrame:
    """Tabulate the bandwidth and the rows on each side, for every cutoff."""
    below, above = np.diff(step.windows).T
    return pl.DataFrame({"bandwidth": bandwidths, "n_below": below, "n_above": above})


def _estimate_table(step: FirstStep, level: float) -> pl.DataFrame:
    """Tabulate each usable cutoff's effect, and in a fuzzy design the two jumps behind it."""
    conventional, corrected = step.fits
    effects, covariance = conventional.effects()
    corrected_effects, corrected_covariance = corrected.effects()
    columns: dict[str, Floats] = {
        "bias_corrected": corrected_effects,
        "bias_corrected_std_error": np.sqrt(corrected_covariance.own),
    }
    if conventional.values.shape[1] > 1:
        for name, response in (("reduced_form", OUTCOME), ("first_stage", DOSE)):
            columns[name] = conventional.values[:, response]
            columns[f"{name}_std_error"] = np.sqrt(conventional.own[:, response, response])
    inference = normal_inference(effects, covariance.own, level)
    robust = normal_inference(corrected_effects, corrected_covariance.own, level)
    robust = robust.select(
        pl.col("p_value", "conf_low", "conf_high").name.prefix("bias_corrected_")
    )
    return inference.hstack(pl.DataFrame(columns, nan_to_null=True)).hstack(robust)
