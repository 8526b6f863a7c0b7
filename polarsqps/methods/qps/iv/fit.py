"""Two-stage least squares, by linearmodels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from linearmodels.iv import IV2SLS

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import EstimationError
from polarsqps.methods.qps.iv.anderson_rubin import ReducedForm
from polarsqps.stats.design import Block, Design
from polarsqps.stats.orthonormal import orthonormal

# The least correlation between treatments and instruments that is more than rounding.
IRRELEVANT = 1e-7


@dataclass(frozen=True)
class Estimates:
    terms: tuple[str, ...]
    values: Floats  # (terms,)
    covariance: Floats  # (terms, terms)
    clusters: tuple[int, ...]  # how many, for each way of clustering
    stages: tuple[Estimates, ...] = ()
    strength: float | None = None  # the least of the first stages' F statistics
    reduced: ReducedForm | None = None


def fit(design: Design, cov: str) -> Estimates:
    """The recipe's step 3. No covariance has a small-sample correction."""
    controls, weights = design.controls, design.weights
    split = len(controls.names)
    x = orthonormal(controls + design.endogenous, weights, design.intercept)
    instruments = x.columns[:, :0]
    if design.instruments.names:
        z = orthonormal(controls + design.instruments, weights, design.intercept)
        instruments = z.columns[:, split:]
        shares = np.ones(design.rows) if weights is None else weights
        require_relevance(design, (z.columns.T * (shares / shares.sum())) @ x.columns)
    origin = design.outcome.values.mean() if design.intercept else 0.0
    result = _fit(
        design,
        cov,
        design.outcome.values - origin,
        *(_table(part) for part in (x.columns[:, :split], x.columns[:, split:], instruments)),
    )
    values = x.back @ result.params.to_numpy()
    values[0] += origin
    covariance = x.back @ result.cov.to_numpy() @ x.back.T
    clusters = () if design.clusters is None else tuple((design.clusters.max(axis=0) + 1).tolist())
    return Estimates(design.terms, values, (covariance + covariance.T) / 2, clusters)


def fit_as_written(design: Design, cov: str) -> Any:
    """linearmodels' own result for the user's columns."""
    blocks = (design.outcome, design.controls, design.endogenous, design.instruments)
    return _fit(design, cov, *(_table(block.values, block) for block in blocks))


def _table(values: Floats, block: Block | None = None) -> Any:
    if not values.shape[1]:
        return None
    return values if block is None else pd.DataFrame(values, columns=block.names)


def _fit(design: Design, cov: str, *columns: Any) -> Any:
    clusters = {} if design.clusters is None else {"clusters": design.clusters}
    # On the side, linearmodels works out statistics that a perfect fit leaves undefined.
    with np.errstate(all="ignore"):
        model = IV2SLS(*columns, weights=design.weights)
        return model.fit(cov_type=cov, debiased=False, **clusters)


def require_relevance(design: Design, correlations: Floats) -> None:
    """`correlations` is between orthonormal bases of the instruments and of the regressors."""
    if np.linalg.svd(correlations, compute_uv=False).min() < IRRELEVANT:
        raise EstimationError(
            f"The instruments ({checks.listed(design.instruments.names)}) do not move the "
            f"treatments ({checks.listed(design.endogenous.names)}) among the kept rows: the first "
            "stage is zero. Check both columns, or drop a treatment that no instrument moves."
        )
