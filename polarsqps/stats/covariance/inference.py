"""Standard errors, p-values and intervals from estimates and their variances."""

from __future__ import annotations

import numpy as np
import polars as pl
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from polarsqps._utils.arrays import Floats


def normal_inference(estimates: Floats, variances: Floats, level: float) -> pl.DataFrame:
    """The numeric columns of `tidy()`, with a normal reference. What is undefined is null."""
    return t_inference(estimates, variances, level, df=None)


def t_inference(
    estimates: Floats, variances: Floats, level: float, df: float | None
) -> pl.DataFrame:
    """The numeric columns of `tidy()`, with Student's t as the reference unless `df` is None."""
    with np.errstate(all="ignore"):
        errors = np.sqrt(variances)
        statistics = estimates / errors
    if df is None:
        tails, critical = ndtr(-np.abs(statistics)), ndtri((1 + level) / 2)
    else:
        tails, critical = stdtr(df, -np.abs(statistics)), stdtrit(df, (1 + level) / 2)
    margin = critical * errors
    columns = {
        "estimate": estimates,
        "std_error": errors,
        "statistic": statistics,
        "p_value": 2 * tails,
        "conf_low": estimates - margin,
        "conf_high": estimates + margin,
    }
    return pl.DataFrame(columns, nan_to_null=True)
