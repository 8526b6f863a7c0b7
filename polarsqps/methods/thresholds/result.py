"""The results of `thresholds`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import ArgumentError
from polarsqps.methods.thresholds import summary as report
from polarsqps.report.page import Page
from polarsqps.report.result import Result
from polarsqps.stats.inference import normal_inference

if TYPE_CHECKING:
    from polarsqps.methods.thresholds.fuzzy import Fuzzy
    from polarsqps.methods.thresholds.jumps import Jumps
    from polarsqps.methods.thresholds.schedule import Schedule
    from polarsqps.stats.smoothing import Kernel

TERMS = ("conventional", "bias_corrected")


@dataclass(frozen=True, eq=False, repr=False)
class AverageEffect(Result):
    """An average of effects across cutoffs. Its constructor is not public."""

    _terms: pl.DataFrame
    _facts: pl.DataFrame
    _weights: pl.DataFrame
    _curve: pl.DataFrame
    _jumps: pl.DataFrame | None  # the cutoffs' own effects, where they are on the curve's scale
    _smooth: bool  # whether the curve is a function of the score alone
    _names: tuple[str, str]  # the outcome and the score
    _level: float
    _title: str
    _details: tuple[tuple[str, str], ...]

    def tidy(self) -> pl.DataFrame:
        """The terms `conventional` and `bias_corrected`. Report the latter's interval."""
        return self._terms.clone()

    def glance(self) -> pl.DataFrame:
        """One row: the form of the effect, and the second step's bandwidth and order."""
        return self._facts.clone()

    def weights(self) -> pl.DataFrame:
        """Each cutoff's weight in each term: the correction weights Δ."""
        return self._weights.clone()

    def curve(self) -> pl.DataFrame:
        """The effect of the policy at each score, for each term."""
        return self._curve.clone()

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the jumps, and the bias-corrected curve with its band. Return the axes."""
        return report.plot_average(self, ax)

    def _page(self) -> Page:
        return report.average_summary(self)


@dataclass(frozen=True, eq=False, repr=False)
class ThresholdsResult(Result):
    """The effect at each cutoff of a schedule. Its constructor is not public."""

    _terms: pl.DataFrame
    _facts: pl.DataFrame
    _dropped: pl.DataFrame
    _schedule: Schedule  # of the usable cutoffs
    _fits: tuple[Jumps, Jumps]
    _fuzzy: Fuzzy | None
    _kernel: Kernel
    _level: float
    _names: tuple[str, str]  # the outcome and the score
    _details: tuple[tuple[str, str], ...]

    @property
    def nobs(self) -> int:
        """The rows inside a usable cutoff's window."""
        return int(self._facts["nobs"][0])

    def tidy(self) -> pl.DataFrame:
        """One row for each usable cutoff, sorted by group and cutoff."""
        return self._terms.clone()

    def glance(self) -> pl.DataFrame:
        """One row, which accounts for every row of the table and every cutoff."""
        return self._facts.clone()

    def dropped(self) -> pl.DataFrame:
        """The cutoffs with too few rows on a side."""
        return self._dropped.clone()

    def vcov(self, *, bias_corrected: bool = False) -> Floats:
        """The covariance of the cutoffs' effects, in `tidy()`'s order."""
        return self._fits[bool(bias_corrected)].effects()[1].dense()

    def coefficients(self) -> pl.DataFrame:
        """In a fuzzy design, the coefficients θ of the basis, conventional and bias-corrected."""
        if self._fuzzy is None:
            raise ArgumentError('Only a fuzzy fit has coefficients. Write "y ~ [d ~ x]".')
        names = pl.Series("basis", self._fuzzy.names)
        return pl.concat(
            normal_inference(fit.values, np.diag(fit.covariance), self._level).select(
                pl.lit(term).alias("term"), names, pl.all()
            )
            for term, fit in zip(TERMS, self._fuzzy.fits, strict=True)
        )

    def average(self, weights: Sequence[float] | str | None = None) -> AverageEffect:
        """Average the cutoffs' effects (Bertanha, 2020, section 3.1).

        Args:
            weights: A column of the schedule or of `tidy()`, or a number for each row of `tidy()`.
                They are scaled to sum to 1. By default they are equal.
        """
        from polarsqps.methods.thresholds.effects import run_average

        return run_average(self, weights)

    def ate(
        self,
        over: Any = None,
        dose_change: float = 1.0,
        bandwidth: float | Sequence[float] | None = None,
        order: int = 1,
        *,
        form: Literal["cutoff", "linear", "general"] | None = None,
        dose: float | None = None,
    ) -> AverageEffect:
        """Estimate the average effect of a new policy (sections 3.2 and 4).

        Args:
            over: The scores that it reaches: an interval `(low, high)`, a frozen scipy
                distribution, or a frame of `cutoff` and optionally `weight`, and `dose_change` or
                `dose_below` and `dose_above`. By default, the range of the cutoffs.
            dose_change: What it adds to the dose, d′ - d.
            bandwidth: h₂. By default, the one with the least estimated MSE. The general form also
                takes three, for the score, the dose before and the dose after.
            order: The order ρ₂ of the polynomials across cutoffs. Bias correction adds one.
            form: The effect as φ(c) ("cutoff"), φ(c)(d′ - d) ("linear") or β(c, d, d′)
                ("general"). By default, the last that the schedule and the policy have doses for.
            dose: The dose before the change, d.
        """
        from polarsqps.methods.thresholds.effects import run_ate

        return run_ate(self, over, dose_change, bandwidth, order, form, dose)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw each cutoff's effect with its interval, and return the axes."""
        return report.plot_jumps(self, ax)

    def _page(self) -> Page:
        return report.summary(self)
