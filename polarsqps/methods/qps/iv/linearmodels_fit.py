"""Two-stage least squares by linearmodels, for rows that are all in memory."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from linearmodels.iv import IV2SLS
from linearmodels.iv.results import IVResults, OLSResults

from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import EstimationError
from polarsqps.stats.covariance.sandwich import sandwich
from polarsqps.stats.regression.design import Block, Design
from polarsqps.stats.regression.least_squares import require_relevance
from polarsqps.stats.regression.orthonormal import orthonormal


def fit_orthonormalised(design: Design, cov: str) -> tuple[Floats, Floats]:
    """The main equation's coefficients and their covariance, with no small-sample correction.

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
        shares = np.ones(design.rows) if weights is None else weights
        require_relevance(design, (z.columns.T * (shares / shares.sum())) @ x.columns)
    origin = design.outcome.values.mean() if design.intercept else 0.0
    result = _iv2sls(
        design,
        cov,
        dependent=design.outcome.values - origin,
        exog=_unless_empty(x.columns[:, :split]),
        endog=_unless_empty(x.columns[:, split:]),
        instruments=instruments,
    )
    values = x.transform @ result.params.to_numpy()
    values[0] += origin
    return values, sandwich(x.transform, result.cov.to_numpy())


def fit_as_written(design: Design, cov: str) -> Any:
    """linearmodels' own result for the user's columns."""
    return _iv2sls(
        design,
        cov,
        dependent=_as_frame(design.outcome),
        exog=_as_frame(design.controls),
        endog=_as_frame(design.endogenous),
        instruments=_as_frame(design.instruments),
    )


class _OLSWithCovariance(OLSResults):
    """linearmodels works out every error, test and interval from `cov`."""

    given_covariance: pd.DataFrame

    @property
    def cov(self) -> pd.DataFrame:
        return self.given_covariance


class _IVWithCovariance(_OLSWithCovariance, IVResults):
    """The same for 2SLS."""


def with_covariance(result: Any, covariance: Floats) -> Any:
    """linearmodels' result, changed in place to report another covariance."""
    terms = result.params.index
    result.__class__ = _IVWithCovariance if isinstance(result, IVResults) else _OLSWithCovariance
    result.given_covariance = pd.DataFrame(covariance, terms, terms)
    if not np.allclose(result.std_errors**2, np.diag(covariance), atol=0, equal_nan=True):
        raise EstimationError(
            "This release of linearmodels cannot be made to report this fit's corrected "
            "standard errors. Take them from tidy() or vcov()."
        )
    return result


def _unless_empty(values: Floats) -> Floats | None:
    return values if values.shape[1] else None


def _as_frame(block: Block) -> pd.DataFrame | None:
    return pd.DataFrame(block.values, columns=block.names) if block.names else None


def _iv2sls(design: Design, cov: str, **columns: Any) -> Any:
    clusters = {} if design.clusters is None else {"clusters": design.clusters}
    # On the side, linearmodels works out statistics that a perfect fit leaves undefined.
    with np.errstate(all="ignore"):
        model = IV2SLS(**columns, weights=design.weights)
        return model.fit(cov_type=cov, debiased=False, **clusters)
