"""The tables and lines that describe a fit, for its record."""

from __future__ import annotations

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats
from polarsqps.methods.lee_bounds.bounds.dose_sample import BoundEstimates, DoseSample
from polarsqps.methods.lee_bounds.covariates.fit import CovariateFit
from polarsqps.methods.lee_bounds.covariates.learners import Learners
from polarsqps.methods.lee_bounds.inputs.data import LeeInputs
from polarsqps.methods.lee_bounds.inputs.dose_grid import count_nearby
from polarsqps.methods.lee_bounds.inputs.folds import splits_clusters
from polarsqps.report.result import one_row
from polarsqps.stats.sampling import count_clusters


def dose_rows(
    inference: pl.DataFrame,
    sample: DoseSample,
    bounds: BoundEstimates,
    bandwidths: Floats,
    doses: pl.Series,
) -> pl.DataFrame:
    """The rows of `tidy()`."""
    return inference.select(
        doses.alias("dose"),
        pl.all(),
        nobs=pl.Series(count_nearby(sample.dose, sample.grid, bandwidths)),
        selection=bounds.selection,
        selection_std_error=np.sqrt(bounds.selection_variances),
        kept=bounds.kept,
        sufficient=np.zeros(len(doses)) if sample.all_selected else bounds.sufficient,
        bandwidth=pl.Series(bandwidths).replace(0, None),
    )


def overall_row(
    inputs: LeeInputs, sample: DoseSample, bounds: BoundEstimates, doses: pl.Series
) -> pl.DataFrame:
    """The row of `glance()`."""
    return one_row(
        outcome=inputs.outcome,
        treatment=inputs.dose.name,
        nobs=len(sample.y),
        n_selected=int(sample.selected.sum()),
        n_total=inputs.counts.total,
        n_missing=inputs.counts.missing,
        n_trimmed=inputs.counts.settled + len(inputs.y) - len(sample.y),
        always_takers=min(bounds.always_takers, 1.0),
        always_takers_std_error=bounds.always_takers_variance**0.5,
        point_identified=sample.all_selected,
        covariates=len(inputs.covariate_names),
        folds=sample.folds,
        nu=sample.nu,
    ).with_columns(
        sufficient_dose=doses[[int(bounds.sufficient.argmax())]],
        n_zero_weight=pl.lit(inputs.counts.zero_weight, pl.Int64),
        n_clusters=pl.lit(_count_clusters(sample), pl.Int64),
        delta=pl.lit(inputs.delta, pl.Float64),
    )


def _count_clusters(sample: DoseSample) -> int | None:
    return None if sample.cluster is None else count_clusters(sample.cluster)


def detail_lines(
    formula: str,
    inputs: LeeInputs,
    sample: DoseSample,
    learners: Learners,
    fit: CovariateFit | None,
    messages: list[str],
) -> tuple[tuple[str, str], ...]:
    """The summary's labelled lines on how the fit was made, and its notes."""
    settings = (
        f"folds={sample.folds} for cross-fitting, nu={sample.nu:g} as a further share to trim, "
        f"seed={learners.seed}"
    )
    if inputs.named.weights is not None:
        settings += f", weighted by {inputs.named.weights}"
    lines = [("Formula", formula), ("Fit", settings)]
    if sample.cluster is not None:
        folded = (
            "which the folds split, as each has a dummy"
            if splits_clusters(inputs)
            else "each in one fold"
        )
        lines.append(
            ("Clusters", f"{_count_clusters(sample):,} of {inputs.named.cluster}, {folded}")
        )
    if inputs.covariates is not None:
        classifier, regressor = (
            "Lasso" if learner is None else type(learner).__name__
            for learner in (learners.classifier, learners.regressor)
        )
        lines.append(("Learners", f"{classifier} for probabilities, {regressor} for means"))
    if fit is not None and fit.indexed:
        index = "the Lasso also gets a ridge prediction from all the covariates"
        lines.append(("Indices", f"for {' and '.join(fit.indexed)}, {index}"))
    if inputs.null_is_unselected:
        note = f"{inputs.named.selected!r} is never 0, so its nulls count as not selected."
        lines.append(("Note", note))
    if sample.all_selected:
        lines.append(("Note", "No outcome is missing, so effects are point-identified."))
    return (*lines, *(("Note", message) for message in messages))
