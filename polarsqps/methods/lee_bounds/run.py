"""From a study to the bounds at each dose."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import ArgumentError, DiagnosticWarning, EstimationError, warn
from polarsqps._utils.progress import Progress
from polarsqps.methods.lee_bounds.bandwidth import choose_widths
from polarsqps.methods.lee_bounds.ci_adjustment import allowances
from polarsqps.methods.lee_bounds.inputs import (
    FEWEST,
    Study,
    is_discrete,
    nearby,
    read_grid,
    read_study,
)
from polarsqps.methods.lee_bounds.learners import Learners
from polarsqps.methods.lee_bounds.moment import debiased_bounds
from polarsqps.methods.lee_bounds.nuisance import Fitter
from polarsqps.methods.lee_bounds.plain import by_outcome, plain_bounds
from polarsqps.methods.lee_bounds.result import LeeBoundsResult, bound_inference, place_of
from polarsqps.methods.lee_bounds.sample import Bounds, Sample
from polarsqps.report.result import one_row
from polarsqps.sources.table import Table

MOST_TRIMMED = 0.1


@dataclass(frozen=True)
class LeeOptions:
    """As the user gave them."""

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
    level: Any
    progress: Any


def run_lee_bounds(
    table: Table, formula: str, options: LeeOptions, scope: dict[str, Any]
) -> LeeBoundsResult:
    level, seed = checks.level(options.level), checks.whole(options.seed, "seed", 0, 2**64 - 1)
    folds = checks.whole(options.folds, "folds", 1, 100)
    if not checks.is_number(options.nu) or not 0 <= options.nu < 0.5:
        raise ArgumentError(f"nu must be at least 0 and under 0.5, not {checks.brief(options.nu)}.")
    learners = Learners(options.classifier, options.regressor, seed)
    study = read_study(table, formula, options.selected, scope)
    if study.covariates is None and not learners.built_in:
        raise ArgumentError('Learners are for covariates. Name some, as in "y ~ d | x1 + x2".')
    if study.covariates is not None and options.sufficient is not None:
        raise ArgumentError(
            "With covariates each row has its own sufficient dose. Drop sufficient."
        )
    discrete = is_discrete(study.dose, options.discrete, options.bandwidth)
    doses, grid, dose = read_grid(study.dose, options.grid, discrete)
    seen, n = study.y[study.selected], len(dose)
    ends = float(seen.min()), float(seen.max())
    if study.covariates is None and np.isin(seen, ends).all():
        folds = 1  # Remark 2 has no quantile to fit
    fold = np.random.default_rng(seed).permutation(n) % folds
    sample = Sample(study.y, study.selected, dose, fold, folds, grid, discrete, float(options.nu))
    widths = _given_widths(options, len(grid), discrete)
    nearby(sample, np.full(len(grid), sample.pilot) if widths is None else widths, doses)

    sufficient = _sufficient(options.sufficient, doses)
    estimate: Callable[[Floats], Bounds]
    if study.covariates is None:
        sample = by_outcome(sample)
        estimate = partial(plain_bounds, sample, sufficient)
    else:
        sample, estimate = _with_covariates(sample, study.covariates, learners, options, doses)
    if widths is None:
        widths = choose_widths(sample, estimate)
    counts, bounds = nearby(sample, widths, doses), estimate(widths)

    notes = _notes(study, sample, bounds, doses)
    # Corrections can carry an estimate past the outcome's range, or past the other bound.
    values = np.clip(bounds.values, *ends)
    values = np.where(values[:, :1] > values[:, 1:], values.mean(axis=1, keepdims=True), values)
    picked = not sample.whole and sufficient == 1
    extra = allowances(sample, bounds, widths, level) if picked else np.zeros_like(values)
    terms = bound_inference(values, bounds.variances, extra, level).select(
        doses.alias("dose"),
        pl.all(),
        counts,
        selection=bounds.selection[:, 0],
        selection_std_error=np.sqrt(bounds.selection[:, 1]),
        kept=bounds.kept,
        sufficient=bounds.sufficient * (not sample.whole),
        bandwidth=pl.Series(widths).replace(0, None),
    )
    facts = one_row(
        outcome=study.outcome,
        treatment=study.dose.name,
        nobs=len(sample.y),
        n_selected=int(sample.selected.sum()),
        n_total=study.total,
        n_missing=study.total - n,
        n_trimmed=n - len(sample.y),
        always_takers=min(bounds.always[0], 1.0),
        always_takers_std_error=bounds.always[1] ** 0.5,
        point_identified=sample.whole,
        covariates=0 if study.covariates is None else study.covariates.shape[1],
        folds=folds,
        nu=sample.nu,
    ).with_columns(sufficient_dose=doses[[int(bounds.sufficient.argmax())]])
    details = [("Formula", formula), ("Fit", f"{folds} folds, nu {sample.nu:g}, seed {seed}")]
    if study.covariates is not None:
        own = (options.classifier, options.regressor)
        names = ("Lasso" if learner is None else type(learner).__name__ for learner in own)
        details.append(("Learners", "{} for probabilities, {} for means".format(*names)))
    details += [("Note", note) for note in notes]
    names_used = study.outcome, study.dose.name
    return LeeBoundsResult(terms, facts, bounds.influence, extra, level, names_used, tuple(details))


def _given_widths(options: LeeOptions, count: int, discrete: bool) -> Floats | None:
    if discrete or options.bandwidth is None:
        return np.zeros(count) if discrete else None
    widths = checks.number_list(options.bandwidth, "bandwidth")
    checks.positive(float(widths.min()), "bandwidth", "0.1")
    if len(widths) not in (1, count):
        raise ArgumentError(f"bandwidth must be one number, or one for each of {count} doses.")
    if len(widths) > 1 and checks.several(options.grid):
        widths = widths[np.unique(checks.number_list(options.grid, "grid"), return_index=True)[1]]
    return widths + np.zeros(count)


def _sufficient(value: Any, doses: pl.Series) -> list[int] | int:
    if items := checks.several(value):
        return sorted({place_of(item, doses, "A dose of sufficient") for item in items})
    return (
        1 if value is None else checks.whole(value, "sufficient, a count or a list,", 1, len(doses))
    )


def _with_covariates(
    sample: Sample, x: Floats, learners: Learners, options: LeeOptions, doses: pl.Series
) -> tuple[Sample, Callable[[Floats], Bounds]]:
    trim = checks.flag(options.trim, "trim")
    show = None if options.progress is None else checks.flag(options.progress, "progress")
    steps = len(sample.grid) * (1 + 2 * sample.folds)
    with closing(Progress(steps, show, "lee_bounds", "steps")) as progress:
        kept, sufficient = Fitter(sample, x, learners, progress.advance).input_stats()
        if trim:
            if kept.sum() < 10 * FEWEST:
                raise EstimationError(
                    f"Only {kept.sum():,} rows could have had every dose of the grid and been seen "
                    "at it, so there is no overlap. Narrow the grid, or use fewer covariates."
                )
            sample, x = sample.take(kept), x[kept]
            sufficient = None if sufficient is None else sufficient[kept]
        nearby(sample, np.full(len(doses), sample.pilot), doses)
        nuisance = Fitter(sample, x, learners, progress.advance).cross_fit(sufficient)
    return sample, partial(debiased_bounds, sample, nuisance)


def _notes(study: Study, sample: Sample, bounds: Bounds, doses: pl.Series) -> list[str]:
    doubts, rows = [], len(study.y)
    lost, rate = study.total - rows, study.unseen / study.total
    both = study.unseen - int((~study.selected).sum())
    if both - lost * rate > 3 * np.sqrt(lost * rate * (1 - rate)) > 0:
        doubts.append(
            f"Of the {lost:,} rows left out for a missing dose or covariate, {both:,} lack the "
            "outcome too, so some of the selection is hidden from the bounds. Fill in those "
            "values, or use only columns that were recorded for everyone."
        )
    if (trimmed := 1 - len(sample.y) / rows) > MOST_TRIMMED:
        doubts.append(
            f"{trimmed:.0%} of the rows were trimmed for lack of overlap, and the bounds describe "
            "the rest. Narrow the grid to keep more."
        )
    share, variance = bounds.selection.T
    short = bounds.always[0] - share > 3 * np.sqrt(variance + bounds.always[1]) + 1e-9
    if study.covariates is None and short.any():
        doubts.append(
            f"Fewer outcomes are seen at {checks.listed(doses.filter(short), 3)} than at the doses "
            "given as sufficient, which cannot then be so. Add it to them, or drop sufficient."
        )
    for doubt in doubts:
        warn(doubt, DiagnosticWarning)
    return ["No outcome is missing, so effects are point-identified."] * sample.whole + doubts
