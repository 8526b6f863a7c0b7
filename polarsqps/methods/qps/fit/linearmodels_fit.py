"""Two-stage least squares by linearmodels, for rows that are all in memory."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from linearmodels.iv import IV2SLS

from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import EstimationError
from polarsqps.stats.covariance.sandwich import sandwich
from polarsqps.stats.regression.design import Block, Design
from polarsqps.stats.regression.orthonormal import orthonormal
from polarsqps.stats.regression.standard_errors import Estimates


def by_linearmodels(ours: Estimates, design: Design, cov: str) -> Estimates:
    """Take the coefficients from linearmodels, and the covariance too if it has this one."""
    is_theirs = has_covariance(ours, design)
    values, covariance = _fit_orthonormalised(design, cov if is_theirs else None)
    # A recentred first stage has the same terms in another order.
    order = [design.terms.index(term) for term in ours.terms]
    if not is_theirs:
        return replace(ours, values=values[order])
    covariance = ours.correction.factor * covariance[np.ix_(order, order)]
    return replace(ours, values=values[order], covariance=covariance)


def has_covariance(estimates: Estimates, design: Design) -> bool:
    """Say whether linearmodels has a fit's covariance.

    It does not correct for leverage, repair a negative variance, or leave out a term whose error
    the clusters cannot measure.
    """
    is_whole = not (estimates.repaired or np.isnan(estimates.covariance).any())
    return is_whole and design.leverage is None


def _fit_orthonormalised(design: Design, cov: str | None) -> tuple[Floats, Floats]:
    """Return the coefficients and their covariance, which is the cheapest kind if `cov` is None.

    linearmodels inverts cross-products, so it is given orthonormal columns, and its estimates are
    turned back into those of the terms as written.
    """
    controls, weights = design.controls, design.weights
    split = len(controls.names)
    x = orthonormal(controls + design.endogenous, weights=weights, intercept=design.intercept)
    instruments = None
    if design.instruments.names:
        z = orthonormal(controls + design.instruments, weights=weights, intercept=design.intercept)
        instruments = z.columns[:, split:]
    origin = design.outcome.values.mean() if design.intercept else 0.0
    result = _fit(
        IV2SLS,
        design,
        cov or "unadjusted",
        dependent=design.outcome.values - origin,
        exog=_unless_empty(x.columns[:, :split]),
        endog=_unless_empty(x.columns[:, split:]),
        instruments=instruments,
    )
    values = x.transform @ result.params.to_numpy()
    values[0] += origin
    return values, sandwich(x.transform, result.cov.to_numpy())


def fit_as_written(design: Design, cov: str, covariance: Floats | None) -> Any:
    """Return linearmodels' result for the user's columns, with any covariance that is given."""
    result = _fit(
        IV2SLS if covariance is None else partial(_WithCovariance, covariance),
        design,
        cov,
        dependent=_as_frame(design.outcome),
        exog=_as_frame(design.controls),
        endog=_as_frame(design.endogenous),
        instruments=_as_frame(design.instruments),
    )
    if covariance is None or np.allclose(result.cov, covariance, atol=0, equal_nan=True):
        return result
    raise EstimationError(
        "This release of linearmodels cannot be made to report this fit's corrected "
        "standard errors. Take them from tidy() or vcov()."
    )


class _WithCovariance(IV2SLS):
    """Gives its first fit a covariance, from which linearmodels works out every error and test.

    A later call of `fit`, through the result's `model`, gets the covariance that it asks for.
    """

    def __init__(self, covariance: Floats, **columns: Any) -> None:
        super().__init__(**columns)
        self._covariance: Floats | None = covariance

    def _post_estimation(self, params: Floats, cov_estimator: Any, cov_type: str) -> Any:
        if self._covariance is not None:
            kept = {name: getattr(cov_estimator, name) for name in ("debiased", "s2", "config")}
            cov_estimator, self._covariance = SimpleNamespace(cov=self._covariance, **kept), None
        return super()._post_estimation(params, cov_estimator, cov_type)


def _unless_empty(values: Floats) -> Floats | None:
    return values if values.shape[1] else None


def _as_frame(block: Block) -> pd.DataFrame | None:
    return pd.DataFrame(block.values, columns=block.names) if block.names else None


def _fit(model: Callable[..., Any], design: Design, cov: str, **columns: Any) -> Any:
    clusters = {"clusters": design.clusters} if cov == "clustered" else {}
    # On the side, linearmodels works out statistics that a perfect fit leaves undefined.
    with np.errstate(all="ignore"):
        return model(**columns, weights=design.weights).fit(
            cov_type=cov, debiased=False, **clusters
        )
