"""Standard errors, p-values and intervals from estimates and their variances."""

from __future__ import annotations

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats


def normal_inference(estimates: Floats, variances: Floats, level: float) -> pl.DataFrame:
    """The numeric columns of `tidy()`, with a normal reference. What is undefined is null."""
    from scipy.special import ndtr, ndtri

    with np.errstate(all="ignore"):
        errors = np.sqrt(variances)
        statistics = estimates / errors
    margin = ndtri((1 + level) / 2) * errors
    columns = {
        "estimate": estimates,
        "std_error": errors,
        "statistic": statistics,
        "p_value": 2 * ndtr(-np.abs(statistics)),
        "conf_low": estimates - margin,
        "conf_high": estimates + margin,
    }
    return pl.DataFrame(columns, nan_to_null=True)
