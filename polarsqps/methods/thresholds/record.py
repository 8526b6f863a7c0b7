"""The plain data behind the results of `thresholds`. Summaries and plots read only this."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from polarsqps.methods.thresholds.fuzzy import FuzzyFit
from polarsqps.methods.thresholds.jumps import Jumps
from polarsqps.methods.thresholds.schedule import Schedule
from polarsqps.stats.inference import normal_inference
from polarsqps.stats.smoothing import Kernel

# Every pair of fits or of effects in this package is in this order.
TERMS = ("conventional", "bias_corrected")


@dataclass(frozen=True, eq=False)
class ThresholdsRecord:
    """The effect at each cutoff, and all that is needed to average those effects."""

    tidy: pl.DataFrame
    glance: pl.DataFrame
    dropped: pl.DataFrame
    schedule: Schedule  # of the usable cutoffs
    fits: tuple[Jumps, Jumps]
    fuzzy: FuzzyFit | None
    kernel: Kernel
    level: float
    outcome: str
    running: str
    formula: str
    default_bandwidths: bool
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class AverageRecord:
    """An average of effects across cutoffs."""

    tidy: pl.DataFrame
    glance: pl.DataFrame
    weights: pl.DataFrame
    curve: pl.DataFrame
    jumps: pl.DataFrame | None  # the cutoffs' own effects, where they are on the curve's scale
    smooth: bool  # whether the curve is a function of the running variable alone
    level: float
    outcome: str
    running: str
    title: str
    details: tuple[tuple[str, str], ...]  # the labelled lines under the summary's table


def coefficient_table(fuzzy: FuzzyFit, level: float) -> pl.DataFrame:
    """Tabulate the basis's coefficients, conventional and bias-corrected."""
    names = pl.Series("basis", fuzzy.names)
    return pl.concat(
        normal_inference(fit.values, np.diag(fit.covariance), level).select(
            pl.lit(term).alias("term"), names, pl.all()
        )
        for term, fit in zip(TERMS, fuzzy.fits, strict=True)
    )
