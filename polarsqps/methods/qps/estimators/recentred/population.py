"""Whom a recentred estimate describes.

The effect of d on d x is the mean of x among the rows that comply (Abadie, 2003). Both are centred
first, which changes no estimand and takes out much noise.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats
from polarsqps._utils.columns import floats
from polarsqps.methods.qps.estimators.recentred.instrument import RecentredInstrument
from polarsqps.methods.qps.fit.population import population_table
from polarsqps.methods.qps.fit.regression import Regression
from polarsqps.methods.qps.fit.study import InstrumentedRows, StudyRows
from polarsqps.simulation.inputs.layout import Layout
from polarsqps.stats.covariance.sandwich import Summands, variances_of_sums
from polarsqps.stats.regression.least_squares import TwoStageFit


class _Weighted(NamedTuple):
    rows: StudyRows
    factors: Floats  # (2, rows): γ and the estimator's weight, each times the user's weights


def recentred_population(fit: Regression, layout: Layout, *, by_loadings: bool) -> pl.DataFrame:
    """Make the table of `population()`.

    Args:
        by_loadings: Whether γ is each outcome's exact factor in the estimate. A kernel would not be
            balanced where another cutoff cuts its window short.
    """
    if by_loadings:
        passes = fit.passes.then(partial(_by_loadings, fit.solution, fit.first_treatment))
    else:
        assert isinstance(fit.instrument, RecentredInstrument)
        passes = fit.reading.rows.then(partial(_by_kernel, fit.instrument))
    sums = passes.total(partial(_sums, layout.means))
    fits = np.array([_solve(one) for one in sums]).reshape(-1, 3)
    variances = np.zeros(0)
    if len(fits):
        variances = variances_of_sums(
            passes.map,
            partial(_influence, layout.means, fits),
            sums=len(fits),
            ways=len(fit.settings.cluster),
            spill_rows=fit.rows,
        )
    return population_table(fits[:, 0], variances, layout)


def _by_kernel(instrument: RecentredInstrument, rows: StudyRows) -> list[_Weighted]:
    scores, given = rows.source.scores, rows.design.weights
    factors = np.array([instrument.gamma(scores, rows.z), instrument.weights(scores)])
    return [_Weighted(rows, factors if given is None else factors * given)]


def _by_loadings(solution: TwoStageFit, term: int, found: InstrumentedRows) -> list[_Weighted]:
    loadings = solution.loadings(found.design)[term]
    return [_Weighted(found.rows, np.array([loadings, np.abs(loadings)]))]


def _centred(means: Mapping[str, float], rows: StudyRows) -> Iterator[Floats]:
    return (floats(rows.source.columns[name]) - mean for name, mean in means.items())


def _sums(means: Mapping[str, float], piece: _Weighted) -> Floats:
    """(inputs, 2, 4): the sums of γ and of the weight times 1, d, x and d x, where x is known."""
    d, sums = piece.rows.design.endogenous.values[:, 0], np.zeros((len(means), 2, 4))
    for target, x in zip(sums, _centred(means, piece.rows), strict=True):
        known = ~np.isnan(x)
        x[~known] = 0
        target[:] = piece.factors @ np.array([known, d * known, x, d * x]).T
    return sums


def _solve(sums: Floats) -> tuple[float, float, float]:
    """Find one input's weighted mean, the mean of d and the first stage, if γ moves d."""
    (g, gd, gx, gdx), (w, wd, _, _) = sums
    if not w or abs(first_stage := gd - wd / w * g) <= 1e-12 * w:
        return np.nan, np.nan, np.nan
    return (gdx - wd / w * gx) / first_stage, wd / w, first_stage


def _influence(means: Mapping[str, float], fits: Floats, piece: _Weighted) -> Summands:
    """Work out each row's share of the error of each mean."""
    gamma, d = piece.factors[0], piece.rows.design.endogenous.values[:, 0]
    shares = [
        gamma * (d - mean_d) * (x - mean) / first_stage
        for x, (mean, mean_d, first_stage) in zip(_centred(means, piece.rows), fits, strict=True)
    ]
    return Summands(np.nan_to_num(np.array(shares)), piece.rows.clusters)
