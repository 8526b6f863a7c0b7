"""The steps of `lee_bounds`, from a table to the bounds at each dose."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import ArgumentError, DiagnosticWarning, warn
from polarsqps.methods.lee_bounds.bounds.dose_bandwidths import choose_bandwidths
from polarsqps.methods.lee_bounds.bounds.dose_sample import BoundEstimates, DoseSample
from polarsqps.methods.lee_bounds.bounds.score_control import ScoreControl
from polarsqps.methods.lee_bounds.bounds.trimmed_means import plain_bounds, sorted_by_outcome
from polarsqps.methods.lee_bounds.bounds.wider_intervals import interval_adjustments
from polarsqps.methods.lee_bounds.covariates.balance import balance_table
from polarsqps.methods.lee_bounds.covariates.fit import fit_covariates
from polarsqps.methods.lee_bounds.covariates.learners import Learners
from polarsqps.methods.lee_bounds.diagnostics import diagnose
from polarsqps.methods.lee_bounds.inputs.data import LeeInputs, NamedColumns, read_inputs
from polarsqps.methods.lee_bounds.inputs.dose_grid import (
    DoseGrid,
    is_discrete,
    read_grid,
    require_outcomes_nearby,
)
from polarsqps.methods.lee_bounds.inputs.folds import deal_folds
from polarsqps.methods.lee_bounds.record import LeeRecord, bound_inference, dose_index
from polarsqps.methods.lee_bounds.recording import detail_lines, dose_rows, overall_row
from polarsqps.methods.lee_bounds.result import LeeBoundsResult
from polarsqps.sources.table import Table
from polarsqps.stats.sampling import named_column


@dataclass(frozen=True)
class LeeOptions:
    """The arguments of `lee_bounds` as the user gave them, not yet checked."""

    selected: Any
    grid: Any
    bandwidth: Any
    seed: Any
    folds: Any
    nu: Any
    sufficient: Any
    discrete: Any
    classifier: Any
    regressor: Any
    trim: Any
    cluster: Any
    weights: Any
    level: Any
    progress: Any


def run_lee_bounds(
    table: Table, formula: str, options: LeeOptions, scope: dict[str, Any]
) -> LeeBoundsResult:
    """Check the arguments, read the rows, choose the bandwidths and estimate the bounds."""
    level, seed = checks.level(options.level), checks.whole(options.seed, "seed", 0, 2**64 - 1)
    folds, nu = checks.whole(options.folds, "folds", 1, 100), _checked_nu(options.nu)
    learners = Learners(options.classifier, options.regressor, seed)
    named = NamedColumns(
        selected=named_column(options.selected, "selected", table.schema),
        cluster=named_column(options.cluster, "cluster", table.schema),
        weights=named_column(options.weights, "weights", table.schema),
    )
    inputs = read_inputs(table, formula, named, scope)
    _require_options_apply(inputs, learners, options)
    discrete = is_discrete(inputs.dose, options.discrete, options.bandwidth)
    grid = read_grid(inputs.dose, options.grid, discrete)
    doses = grid.labels
    sample = _sample_in_folds(inputs, grid, folds=folds, seed=seed, discrete=discrete, nu=nu)
    bandwidths = _given_bandwidths(options, len(doses), discrete)
    initial = np.full(len(doses), sample.pilot) if bandwidths is None else bandwidths
    require_outcomes_nearby(sample, initial, doses)

    sufficient = _checked_sufficient(options.sufficient, doses)
    estimate: Callable[[Floats], BoundEstimates]  # from a bandwidth for each dose
    fit = None
    if inputs.covariates is None:
        sample = sorted_by_outcome(sample)
        estimate = partial(plain_bounds, sample, sufficient)
    else:
        trim = checks.flag(options.trim, "trim")
        show = None if options.progress is None else checks.flag(options.progress, "progress")
        fit = fit_covariates(
            sample, inputs.covariates, learners, doses, trim=trim, show_progress=show
        )
        sample, estimate = fit.sample, fit.bounds
    if bandwidths is None:
        bandwidths = choose_bandwidths(sample, estimate)
    require_outcomes_nearby(sample, bandwidths, doses)
    bounds = estimate(bandwidths)
    if fit is None:
        balance = balance_table(np.empty(0), doses, [])
    else:
        balance = balance_table(fit.balance(bandwidths), doses, inputs.covariate_names)

    messages = diagnose(inputs, sample, grid, bounds, bandwidths, balance)
    for message in messages:
        warn(message, DiagnosticWarning)
    adjustments = interval_adjustments(sample, bounds, bandwidths, level, picked=sufficient == 1)
    values = _possible_values(bounds.values, inputs)
    inference = bound_inference(values, bounds.variances, adjustments, level)
    record = LeeRecord(
        outcome=inputs.outcome,
        treatment=inputs.dose.name,
        level=level,
        terms=dose_rows(inference, sample, bounds, bandwidths, doses),
        facts=overall_row(inputs, sample, bounds, doses),
        balance=balance,
        influence=bounds.influence,
        ci_adjustments=adjustments,
        details=detail_lines(formula, inputs, sample, learners, fit, messages),
    )
    return LeeBoundsResult(record)


def _checked_nu(nu: Any) -> float:
    if not checks.is_number(nu) or not 0 <= nu < 0.5:
        raise ArgumentError(f"nu must be at least 0 and under 0.5, not {checks.brief(nu)}.")
    return float(nu)


def _require_options_apply(inputs: LeeInputs, learners: Learners, options: LeeOptions) -> None:
    """Refuse a kernel with qps(...), learners without covariates, and `sufficient` with them."""
    if inputs.controls is not None and (options.bandwidth is not None or options.discrete is False):
        raise ArgumentError(
            "With qps(...) the treatment has two values, and delta sets how near the boundary a "
            "row must be. Drop bandwidth and discrete."
        )
    if inputs.covariates is None and not learners.built_in:
        raise ArgumentError('Learners are for covariates. Name some, as in "y ~ d | x1 + x2".')
    if inputs.covariates is not None and options.sufficient is not None:
        raise ArgumentError(
            "With covariates each row has its own sufficient dose. Drop sufficient."
        )


def _sample_in_folds(
    inputs: LeeInputs, grid: DoseGrid, *, folds: int, seed: int, discrete: bool, nu: float
) -> DoseSample:
    """Deal the rows into folds, and give an algorithm's rows the weights that control for it."""
    fold, folds = deal_folds(inputs, folds, seed)
    weights, control = inputs.weights, None
    if inputs.controls is not None:
        given = np.ones(len(fold)) if weights is None else weights
        control = ScoreControl.fit(grid.row_doses, inputs.controls, given, inputs.dose.name)
        weights = control.arm_weights(grid.row_doses)
    return DoseSample(
        y=inputs.y,
        selected=inputs.selected,
        dose=grid.row_doses,
        fold=fold,
        folds=folds,
        grid=grid.points,
        discrete=discrete,
        nu=nu,
        weights=weights,
        cluster=inputs.cluster,
        control=control,
    )


def _given_bandwidths(options: LeeOptions, count: int, discrete: bool) -> Floats | None:
    """A bandwidth for each of `count` doses, or None if they are left for the data to choose."""
    if discrete:
        return np.zeros(count)
    if options.bandwidth is None:
        return None
    bandwidths = checks.number_list(options.bandwidth, "bandwidth")
    checks.positive(float(bandwidths.min()), "bandwidth", "0.1")
    if len(bandwidths) not in (1, count):
        raise ArgumentError(f"bandwidth must be one number, or one for each of {count} doses.")
    if len(bandwidths) > 1 and checks.several(options.grid):
        # The grid has been sorted, and each bandwidth follows its dose.
        _, order = np.unique(checks.number_list(options.grid, "grid"), return_index=True)
        bandwidths = bandwidths[order]
    return bandwidths + np.zeros(count)


def _checked_sufficient(value: Any, doses: pl.Series) -> list[int] | int:
    """The sufficient doses' indices in the grid, or the number of doses to choose."""
    if value is None:
        return 1
    if items := checks.several(value):
        return sorted({dose_index(item, doses, "A dose of sufficient") for item in items})
    return checks.whole(value, "sufficient, a count or a list,", 1, len(doses))


def _possible_values(values: Floats, inputs: LeeInputs) -> Floats:
    """(doses, 2): the bounds within the outcome's range, and at their midpoint if they cross.

    Corrections can carry an estimate past that range, or past the other bound.
    """
    seen = inputs.y[inputs.selected]
    values = np.clip(values, seen.min(), seen.max())
    return np.where(values[:, :1] > values[:, 1:], values.mean(axis=1, keepdims=True), values)
