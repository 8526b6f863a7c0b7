"""The plain data behind the results of `thresholds`. Summaries and plots read only this."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import ArgumentError
from polarsqps.methods.thresholds.fuzzy import BasisCoefficients
from polarsqps.methods.thresholds.inputs.basis import DoseBasis
from polarsqps.methods.thresholds.inputs.schedule import Schedule
from polarsqps.stats.covariance.inference import normal_inference
from polarsqps.stats.local.discontinuities.first_step import FirstStep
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
    step: FirstStep
    basis: DoseBasis | None  # in a fuzzy design
    coefficients: list[BasisCoefficients]  # of the basis, if there is one
    rows: SortedRows
    kernel: Kernel
    level: float
    outcome: str
    running: str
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


def coefficient_table(fit: ThresholdsRecord) -> pl.DataFrame:
    """Tabulate the basis's coefficients, conventional and bias-corrected."""
    if fit.basis is None:
        raise ArgumentError('Only a fuzzy fit has coefficients. Write "y ~ [d ~ x]".')
    names = pl.Series("basis", fit.basis.names)
    return pl.concat(
        normal_inference(theta.values, np.diag(theta.covariance), fit.level).select(
            pl.lit(term).alias("term"), names, pl.all()
        )
        for term, theta in zip(TERMS, fit.coefficients, strict=True)
    )


def corrected_table(fit: ThresholdsRecord) -> pl.DataFrame:
    """Tabulate each cutoff's bias-corrected effect, with the usual columns of `tidy()`."""
    effects, covariance = fit.step.fits[1].effects()
    return fit.schedule.keys.hstack(normal_inference(effects, covariance.own, fit.level))


def effect_covariance(fit: ThresholdsRecord, bias_corrected: bool) -> Floats:
    """Return the covariance of the cutoffs' effects, (cutoffs, cutoffs)."""
    _, covariance = fit.step.fits[bias_corrected].effects()
    return np.asarray(covariance.matrix.toarray())
