"""What every estimator's result has in common."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
import polars as pl

from polarsqps.arrays import Floats


class Result(ABC):
    @abstractmethod
    def tidy(self) -> pl.DataFrame:
        """One row for each estimate."""

    @abstractmethod
    def glance(self) -> pl.DataFrame:
        """One row for each fit."""

    @abstractmethod
    def summary(self) -> str:
        """The text that `print` shows."""

    def __repr__(self) -> str:
        return self.summary()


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
