"""What a fit of `matching_points` leaves behind, and the contrasts that follow from it."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import ArgumentError
from polarsqps.formula.precision import as_level, typed_values
from polarsqps.stats.covariance.inference import t_inference


class PropensityGaps(NamedTuple):
    """The propensity scores at one instrument value, less those of x₀ at another."""

    instrument: str
    values: tuple[Any, Any]  # of the instrument: at x₀, and at the matching point
    x: Floats  # (nodes,): values of the first covariate
    gaps: Floats  # (nodes, levels)
    crossings: list[float]  # the first covariate at each matching point


@dataclass(frozen=True, eq=False)
class MatchingRecord:
    """All that the result, its summary and its plots read."""

    outcome: str
    covariates: tuple[str, ...]
    levels: pl.Series  # the treatment's values, under its name
    keys: pl.DataFrame  # one row for each fit: the point x₀, and the quantile if there is one
    outcomes: Floats  # (fits, levels)
    covariances: Floats  # (fits, levels, levels)
    bounds: dict[int, Floats]  # (2, levels), for each fit that has bounds and no covariance
    statistics: pl.DataFrame  # the columns of `glance()` that follow the keys
    points: pl.DataFrame
    gaps: list[list[PropensityGaps]]  # for each x₀, and each pair of instrument values
    nobs: int
    confidence_level: float
    df: int | None  # of Student's t, or None for the normal distribution
    details: list[tuple[str, str]]  # the summary's last lines, each with its label

    def tidy(self) -> pl.DataFrame:
        """Tabulate the outcome at each level."""
        codes = list(range(len(self.levels)))
        return self._contrast_table(np.eye(len(codes)), {"level": codes})

    def effects(self, reference: Any) -> pl.DataFrame:
        """Compare each level with `reference`, or every pair of levels if that is None."""
        levels = typed_values(self.levels)
        pairs = [(high, low) for low, high in combinations(range(len(levels)), 2)]
        if reference is not None:
            reference = as_level(reference, self.levels.dtype)
            if reference not in levels:
                raise ArgumentError(f"reference must be one of the levels {checks.listed(levels)}.")
            base = levels.index(reference)
            pairs = [(other, base) for other in range(len(levels)) if other != base]
        level = [first for first, _ in pairs]
        versus = [second for _, second in pairs]
        identity = np.eye(len(levels))
        contrasts = identity[level] - identity[versus]
        return self._contrast_table(contrasts, {"level": level, "versus": versus})

    def _contrast_table(self, contrasts: Floats, labels: dict[str, list[int]]) -> pl.DataFrame:
        """Inference on linear combinations of the levels, with a row for each fit and contrast.

        Args:
            contrasts: (contrasts, levels)
            labels: For each column of labels, the code of the level that each contrast shows.
        """
        n_fits = self.keys.height
        estimates = _combine(self.outcomes[:, None], contrasts).ravel()
        variances = np.einsum("ca,fab,cb->fc", contrasts, self.covariances, contrasts).ravel()
        keys = self.keys[np.repeat(np.arange(n_fits), len(contrasts))]
        label_columns = [
            self.levels.gather(codes * n_fits).alias(name) for name, codes in labels.items()
        ]
        inference = t_inference(estimates, variances, self.confidence_level, self.df)
        for fit, (lows, highs) in self.bounds.items():
            rows = fit * len(contrasts) + np.arange(len(contrasts))
            for name, added, taken in (("conf_low", lows, highs), ("conf_high", highs, lows)):
                ends = _combine(np.where(contrasts > 0, added, taken), contrasts)
                inference = inference.with_columns(inference[name].scatter(rows, ends))
        return keys.hstack(label_columns).hstack(inference)


def _combine(values: Floats, contrasts: Floats) -> Floats:
    """Sum values times contrasts over the levels. A level that is left out may be unknown."""
    return (np.where(contrasts != 0, values, 0) * contrasts).sum(axis=-1)
