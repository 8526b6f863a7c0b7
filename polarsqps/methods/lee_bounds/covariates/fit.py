"""The estimator with covariates: trim for overlap, cross-fit the nuisances and solve the moment."""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import EstimationError
from polarsqps._utils.progress import Progress
from polarsqps.methods.lee_bounds.bounds.dose_sample import BoundEstimates, DoseSample
from polarsqps.methods.lee_bounds.covariates.balance import covariate_balance
from polarsqps.methods.lee_bounds.covariates.learners import Learners
from polarsqps.methods.lee_bounds.covariates.nuisance import NuisanceFitter
from polarsqps.methods.lee_bounds.covariates.orthogonal_moment import Nuisance, debiased_bounds
from polarsqps.methods.lee_bounds.inputs.dose_grid import FEWEST_OUTCOMES, require_outcomes_nearby


@dataclass(frozen=True)
class CovariateFit:
    """The rows that have overlap, with their covariates and nuisance functions."""

    sample: DoseSample
    x: Floats  # (rows, covariates)
    nuisance: Nuisance
    indexed: list[str]  # the targets for which the Lasso was given an index

    def bounds(self, bandwidths: Floats) -> BoundEstimates:
        return debiased_bounds(self.sample, self.nuisance, bandwidths)

    def balance(self, bandwidths: Floats) -> Floats:
        return covariate_balance(self.sample, self.x, self.nuisance.density, bandwidths)


def fit_covariates(
    sample: DoseSample,
    x: Floats,
    learners: Learners,
    doses: pl.Series,
    *,
    trim: bool,
    show_progress: bool | None,
) -> CovariateFit:
    steps = len(sample.grid) * (1 + 2 * sample.folds)
    with closing(Progress(steps, show_progress, "lee_bounds", "steps")) as progress:
        fitter = NuisanceFitter(sample, x, learners, progress.advance)
        kept, sufficient = fitter.whole_sample_fit()
        if trim and kept.sum() < 10 * FEWEST_OUTCOMES:
            raise EstimationError(
                f"Only {kept.sum():,} rows could have had every dose of the grid and been seen "
                "at it, so there is no overlap. Narrow the grid, or use fewer covariates. If a "
                "rule set the dose, end the formula with | qps(model, delta=0.1)."
            )
        if trim and not kept.all():
            sample, x = sample.take(kept), x[kept]
            sufficient = None if sufficient is None else sufficient[kept]
            fitter = NuisanceFitter(sample, x, learners, progress.advance)
        require_outcomes_nearby(sample, np.full(len(doses), sample.pilot), doses)
        return CovariateFit(sample, x, fitter.cross_fit(sufficient), fitter.indices.names)
