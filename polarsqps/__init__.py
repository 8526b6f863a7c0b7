"""Causal estimates from the decisions of rules and models.

Importing this package adds `.qps` to polars' DataFrame and LazyFrame. Its methods are:

- `iv`, for the effect of a treatment that an algorithm recommends;
- `simulate`, for each row's quasi propensity score (QPS);
- `balance`, to check that the rows on the algorithm's two sides are alike;
- `counterfactual`, for the mean outcome under a new algorithm;
- `thresholds`, for a dose that steps up at many cutoffs;
- `matching_points`, for a treatment with more levels than its instrument has values;
- `lee_bounds`, for a treatment that changes whose outcome is seen.

Those methods and the names in `__all__` are the public interface. Apart from `datasets` and
`errors`, the modules inside the package are private.

Example:
    >>> import polars as pl
    >>> import polarsqps as pq
    >>> df = pq.datasets.eligibility(20_000).frame  # simulated, with a true effect of 2
    >>> rule = (pl.col("income") <= 30_000) & (pl.col("need") >= 45)
    >>> fit = df.qps.iv("y ~ [d ~ z] | qps(rule)")
    >>> round(fit.tidy().filter(term="d")["estimate"].item(), 1)
    2.1
"""

from importlib.metadata import version

from polarsqps import datasets
from polarsqps import errors as errors
from polarsqps import namespace as _namespace  # noqa: F401
from polarsqps._utils.errors import (
    ArgumentError,
    DataError,
    DiagnosticWarning,
    EngineError,
    EstimationError,
    FormulaError,
    MissingLibraryError,
    ModelError,
    QPSError,
    QPSWarning,
    StorageError,
)
from polarsqps.methods.lee_bounds.result import LeeBoundsResult
from polarsqps.methods.matching_points.result import MatchingPointsResult
from polarsqps.methods.qps.balance.result import BalanceResult
from polarsqps.methods.qps.counterfactual.result import CounterfactualResult
from polarsqps.methods.qps.improve.result import ImprovementResult
from polarsqps.methods.qps.results.arms.result import ArmsResult
from polarsqps.methods.qps.results.confidence_set import ConfidenceSet
from polarsqps.methods.qps.results.result import IVResult, IVResults
from polarsqps.methods.thresholds.result import AverageEffect, ThresholdsResult
from polarsqps.models.algorithms import Arms, ByGroup, Dose
from polarsqps.models.function import Function
from polarsqps.models.policy import Fitted, Policy
from polarsqps.models.sql import sql
from polarsqps.routes import install_sql, on_dask, on_duckdb

__version__ = version("polarsqps")

__all__ = [
    "ArgumentError",
    "Arms",
    "ArmsResult",
    "AverageEffect",
    "BalanceResult",
    "ByGroup",
    "ConfidenceSet",
    "CounterfactualResult",
    "DataError",
    "DiagnosticWarning",
    "Dose",
    "EngineError",
    "EstimationError",
    "Fitted",
    "FormulaError",
    "Function",
    "IVResult",
    "IVResults",
    "ImprovementResult",
    "LeeBoundsResult",
    "MatchingPointsResult",
    "MissingLibraryError",
    "ModelError",
    "Policy",
    "QPSError",
    "QPSWarning",
    "StorageError",
    "ThresholdsResult",
    "datasets",
    "install_sql",
    "on_dask",
    "on_duckdb",
    "sql",
]
