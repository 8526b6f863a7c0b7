"""The plain data behind the results of `thresholds`. Summaries and plots read only this."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats, Indices
from polarsqps.methods.thresholds.fuzzy import FuzzyFit
from polarsqps.methods.thresholds.schedule import Schedule
from polarsqps.stats.covariance.inference import normal_inference
from polarsqps.stats.local.discontinuities.jump_estimates import Jumps
from polarsqps.stats.local.discontinuities.sorted_rows import SortedRows
from polarsqps.stats.local.smoothing import Kernel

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
    rows: SortedRows
    places: Indices  # of the usable cutoffs, among those of `rows`
    windows: Indices  # (usable cutoffs, 3), as in `FirstStep`
    slopes: Floats  # (usable cutoffs, responses, covariates)
    kernel: Kernel
    level: float
    outcome: str
    running: str
    dose: str | None  # in a fuzzy design
    formula: str
    cluster: str | None
    weights: str | None
    bandwidth_rule: str  # as the summary names it
    notes: tuple[str, ...]

    @property
    def sampling_details(self) -> list[tuple[str, str]]:
        """The lines of a summary that name the clusters and the rows' weights."""
        details = []
        if self.cluster is not None:
            details.append(("Clusters", f"{self.glance['n_clusters'][0]:,} of {self.cluster}"))
        if self.weights is not None:
            details.append(("Row weights", self.weights))
        return details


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


def corrected_table(fit: ThresholdsRecord) -> pl.DataFrame:
    """Tabulate each cutoff's bias-corrected effect, with the usual columns of `tidy()`."""
    effects, covariance = fit.fits[1].effects()
    return fit.schedule.keys.hstack(normal_inference(effects, covariance.own, fit.level))
