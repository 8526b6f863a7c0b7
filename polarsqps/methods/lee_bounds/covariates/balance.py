"""How like the whole sample the rows at each dose are, before and after weighting."""

from __future__ import annotations

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats
from polarsqps.methods.lee_bounds.bounds.dose_sample import DoseSample, kernel_weights
from polarsqps.stats.sampling import group_sums


def covariate_balance(sample: DoseSample, x: Floats, density: Floats, bandwidths: Floats) -> Floats:
    """(3, doses, covariates): gaps in means before and after weighting, and the latter's s.e.

    Each is the mean at a dose minus that of all the rows, in standard deviations. The weights are
    the moment's, one over `density`, which is (doses, rows).
    """
    x = x - np.average(x, axis=0, weights=sample.weights)
    spreads = np.sqrt(np.average(np.square(x), axis=0, weights=sample.weights))
    x /= np.where(spreads > 1e-9, spreads, np.inf)  # trimming can leave a dummy constant
    found = np.empty((3, len(bandwidths), x.shape[1]))
    for j, bandwidth in enumerate(bandwidths):
        kernel = sample.weighted(kernel_weights(sample.dose - sample.grid[j], bandwidth))
        rows = np.flatnonzero(kernel)
        near, before, after = x[rows], kernel[rows], kernel[rows] / density[j, rows]
        after /= after.sum()
        found[0, j], found[1, j] = before @ near / before.sum(), after @ near
        terms = after[:, None] * (near - found[1, j])
        if sample.cluster is not None:
            terms = group_sums(sample.cluster[rows], terms.T).T
        # A rare dummy may not vary near the dose, so its variance is at least that of any column.
        found[2, j] = np.sqrt(np.maximum(np.square(terms).sum(axis=0), after @ after))
    return found


def balance_table(balance: Floats, doses: pl.Series, names: list[str]) -> pl.DataFrame:
    """The rows of `balance()`, from the array of `covariate_balance`."""
    before, after, errors = balance.reshape(3, len(doses) * len(names))
    columns = {
        "dose": doses.gather(np.repeat(np.arange(len(doses)), len(names))),
        "covariate": pl.Series(names * len(doses), dtype=pl.String),
        "before": before,
        "after": after,
        "std_error": errors,
    }
    return pl.DataFrame(columns)
