"""Whom a recentred estimate describes.

The effect of d on d x is the mean of x among the rows that comply (Abadie, 2003). Both are centred
first, which changes no estimand and takes out much noise.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats
from polarsqps._utils.columns import floats
from polarsqps.methods.qps.estimators.recentred.instrument import RecentredInstrument
from polarsqps.methods.qps.fit.population import population_table
from polarsqps.methods.qps.fit.regression import Regression
from polarsqps.methods.qps.fit.study import StudyRows
from polarsqps.simulation.inputs.layout import Layout
from polarsqps.stats.covariance.sandwich import Summands, variances_of_sums


def recentred_population(
    fit: Regression, instrument: RecentredInstrument, layout: Layout
) -> pl.DataFrame:
    """Make the table of `population()`."""
    sums = fit.reading.rows.total(partial(_sums, instrument, layout.means))
    fits = np.array([_solve(one) for one in sums]).reshape(-1, 3)
    variances = np.zeros(0)
    if len(fits):
        variances = variances_of_sums(
            fit.reading.rows.map,
            partial(_influence, instrument, layout.means, fits),
            sums=len(fits),
            ways=len(fit.settings.cluster),
            spill_rows=fit.rows,
        )
    return population_table(fits[:, 0], variances, layout)


def _factors(instrument: RecentredInstrument, rows: StudyRows) -> Floats:
    """(2, rows): γ and the estimator's weight, each times the user's weights."""
    scores = rows.source.scores
    factors = np.array([instrument.gamma(scores, rows.z), instrument.weights(scores)])
    return factors if rows.design.weights is None else factors * rows.design.weights


def _centred(means: Mapping[str, float], rows: StudyRows) -> Iterator[Floats]:
    return (floats(rows.source.columns[name]) - mean for name, mean in means.items())


def _sums(instrument: RecentredInstrument, means: Mapping[str, float], rows: StudyRows) -> Floats:
    """(inputs, 2, 4): the sums of γ and of the weight times 1, d, x and d x, where x is known."""
    factors, d = _factors(instrument, rows), rows.design.endogenous.values[:, 0]
    sums = np.zeros((len(means), 2, 4))
    for target, x in zip(sums, _centred(means, rows), strict=True):
        known = ~np.isnan(x)
        x[~known] = 0
        target[:] = factors @ np.array([known, d * known, x, d * x]).T
    return sums


def _solve(sums: Floats) -> tuple[float, float, float]:
    """One input's weighted mean, the mean of d and the first stage. NaN if γ does not move d."""
    (g, gd, gx, gdx), (w, wd, _, _) = sums
    if not w or abs(first_stage := gd - wd / w * g) <= 1e-12 * w:
        return np.nan, np.nan, np.nan
    return (gdx - wd / w * gx) / first_stage, wd / w, first_stage


def _influence(
    instrument: RecentredInstrument, means: Mapping[str, float], fits: Floats, rows: StudyRows
) -> Summands:
    """Each row's share of the error of each mean."""
    gamma, d = _factors(instrument, rows)[0], rows.design.endogenous.values[:, 0]
    shares = [
        gamma * (d - mean_d) * (x - mean) / first_stage
        for x, (mean, mean_d, first_stage) in zip(_centred(means, rows), fits, strict=True)
    ]
    return Summands(np.nan_to_num(np.array(shares)), rows.clusters)
