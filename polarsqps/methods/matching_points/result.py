"""The result of `matching_points`."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations
from typing import Any, Literal

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import ArgumentError
from polarsqps.methods.matching_points import summary as report
from polarsqps.report.page import Page
from polarsqps.report.result import Result
from polarsqps.stats.inference import normal_inference


@dataclass(frozen=True, eq=False, repr=False)
class MatchingPointsResult(Result):
    """The outcome at each level of a treatment. Its constructor is not public."""

    _keys: pl.DataFrame  # one row for each fit: the point, and the quantile if there is one
    _levels: pl.Series
    _values: Floats  # (fits, levels)
    _covariances: Floats  # (fits, levels, levels)
    _facts: pl.DataFrame
    _points: pl.DataFrame
    _gaps: list[list[report.Gaps]]  # for each point, and each pair of instrument values
    _used: int
    _level: float
    _names: tuple[str, str, str]  # the outcome, the treatment and the first covariate
    _details: tuple[tuple[str, str], ...]

    @property
    def nobs(self) -> int:
        """The rows near some point or matching point."""
        return self._used

    def tidy(self) -> pl.DataFrame:
        """One row for each point, quantile if the model is not separable, and level."""
        places = list(range(len(self._levels)))
        return self._table(np.eye(len(places)), level=places)

    def glance(self) -> pl.DataFrame:
        """One row for each point and quantile, with the tests, rows and bandwidths."""
        return self._keys.hstack(self._facts)

    def points(self) -> pl.DataFrame:
        """One row for each matching point and covariate, with the point's own J-test."""
        return self._points.clone()

    def effects(self, reference: Any = None) -> pl.DataFrame:
        """The outcome at `level` less that at `versus`: for all pairs, or against one level."""
        levels = self._levels.to_list()
        pairs = [(high, low) for low, high in combinations(range(len(levels)), 2)]
        if reference is not None:
            if reference not in levels:
                raise ArgumentError(f"reference must be one of the levels {checks.listed(levels)}.")
            base = levels.index(reference)
            pairs = [(other, base) for other in range(len(levels)) if other != base]
        level, versus = map(list, zip(*pairs, strict=True))
        picks = np.eye(len(levels))
        return self._table(picks[level] - picks[versus], level=level, versus=versus)

    def vcov(self) -> Floats:
        """(rows of `glance()`, levels, levels): the covariance across the levels in each fit."""
        return self._covariances.copy()

    def plot(
        self, kind: Literal["outcome", "points"] = "outcome", *, at: Any = None, ax: Any = None
    ) -> Any:
        """Draw the outcome functions, or the propensity differences that cross at the points.

        Args:
            at: The point to draw, where the plot has room for one. By default, the first.
        """
        return report.plot(self, checks.choice(kind, "kind", ("outcome", "points")), at, ax)

    def _table(self, contrasts: Floats, **labels: list[int]) -> pl.DataFrame:
        variances = np.einsum("ca,fab,cb->fc", contrasts, self._covariances, contrasts)
        estimates = (self._values @ contrasts.T).ravel()
        keys = self._keys[np.repeat(np.arange(self._keys.height), len(contrasts))]
        names = [self._levels.gather(v * self._keys.height).alias(k) for k, v in labels.items()]
        return keys.hstack(names).hstack(
            normal_inference(estimates, variances.ravel(), self._level)
        )

    def _page(self) -> Page:
        return report.summary(self)
