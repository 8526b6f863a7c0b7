"""The result of `lee_bounds`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import polars as pl

from polarsqps._utils import checks
from polarsqps.methods.lee_bounds.display.plots import plot_bounds, plot_selection
from polarsqps.methods.lee_bounds.display.summary import summary
from polarsqps.methods.lee_bounds.record import LeeRecord
from polarsqps.report.labels import Labels
from polarsqps.report.page import Page
from polarsqps.report.result import Result


@dataclass(frozen=True, eq=False, repr=False)
class LeeBoundsResult(Result):
    """Bounds on the mean outcome at each dose, when the dose changes whose outcome is seen.

    The bounds describe the always-takers, who are the people whose outcome would be seen at every
    dose. `frame.qps.lee_bounds(...)` makes this result; its constructor is not public.

    Example:
        >>> fit = pq.datasets.lee_liu().frame.qps.lee_bounds("y ~ d", grid=[0.2, 0.5, 0.8])
        >>> fit.tidy().select("dose", pl.col("lower", "upper").round(1)).rows()
        [(0.2, 0.4, 0.4), (0.5, 0.5, 1.0), (0.8, 0.5, 1.3)]
        >>> round(fit.glance()["always_takers"].item(), 1)
        0.7

    References:
        Lee and Liu (2025). With two doses, these are the bounds of Lee (2009).
    """

    _record: LeeRecord

    @property
    def nobs(self) -> int:
        """The number of rows used, whether or not their outcome is seen."""
        return int(self._record.facts["nobs"][0])

    def tidy(self) -> pl.DataFrame:
        """Return the bounds at each dose, with an interval that covers both.

        Returns:
            A row for each `dose`.

            - The bounds are `lower` and `upper`, with `lower_std_error` and `upper_std_error`. The
              interval runs from `conf_low` to `conf_high`.
            - `selection` is the share of rows whose outcome is seen, with `selection_std_error`,
              and `kept` is the share of those that trimming keeps.
            - `sufficient` is the share of rows for which this is the sufficient dose, at which only
              the always-takers are seen.
            - `nobs` counts the rows at or near the dose. `bandwidth` is null if the dose is
              discrete.
        """
        return self._record.terms.clone()

    def glance(self) -> pl.DataFrame:
        """Return the share of always-takers, how the fit was made, and what became of the rows.

        Returns:
            One row.

            - The findings: the share of `always_takers` with `always_takers_std_error`, the
              commonest `sufficient_dose`, and whether effects are `point_identified` because no
              outcome is missing.
            - The fit: `outcome`, `treatment`, the number of `covariates`, `folds`, `nu`,
              `n_clusters`, and the `delta` of any `qps(...)` in the formula.
            - The rows: `n_total` is the sum of `nobs`, `n_missing`, `n_trimmed` and
              `n_zero_weight`. Of the rows used, `n_selected` have an outcome.
        """
        return self._record.facts.clone()

    def balance(self) -> pl.DataFrame:
        """Return how well the weights balance the covariates at each dose.

        A covariate's imbalance is its mean at the dose minus its mean over all the rows used, in
        standard deviations.

        Returns:
            A row for each `dose` and `covariate`, with its imbalance `before` and `after`
            weighting, and the `std_error` of the latter. Without covariates there are no rows.
        """
        return self._record.balance.clone()

    def effect(self, low_dose: Any, high_dose: Any) -> pl.DataFrame:
        """Bound the effect of a move from one dose to another.

        Args:
            low_dose: The dose before the move, which must be one of those in `tidy()`.
            high_dose: The dose after it, which must be another of them.

        Returns:
            One row, with `low_dose`, `high_dose`, the bounds `lower` and `upper`, the interval from
            `conf_low` to `conf_high`, `lower_std_error` and `upper_std_error`.

        Example:
            The true effect is 0.6.

            >>> fit = pq.datasets.lee_liu().frame.qps.lee_bounds("y ~ d", grid=[0.2, 0.5, 0.8])
            >>> fit.effect(0.2, 0.8).select(pl.col("lower", "upper").round(1)).row(0)
            (0.1, 0.9)
        """
        return self._record.effect(low_dose, high_dose)

    def plot(
        self,
        kind: Literal["bounds", "selection"] = "bounds",
        *,
        ax: Any = None,
        labels: Mapping[str, str] | None = None,
    ) -> Any:
        """Draw the bounds, or the share of outcomes that are seen, against the dose.

        This needs the `plots` extra.

        Args:
            kind: What to draw. "bounds" is the bounds with their interval. "selection" is the share
                of rows whose outcome is seen, beside the share of always-takers.
            ax: The matplotlib axes to draw on. By default there is a new figure.
            labels: The words to show in place of the names of the outcome, the treatment and the
                levels of a discrete treatment, as in `{"d": "Hours of training"}`.

        Returns:
            The matplotlib axes.

        Example:
            >>> fit = pq.datasets.lee_liu().frame.qps.lee_bounds("y ~ d", grid=[0.2, 0.5, 0.8])
            >>> fit.plot("selection", labels={"d": "Hours of training"}).get_xlabel()
            'Hours of training'
        """
        if checks.choice(kind, "kind", ("bounds", "selection")) == "bounds":
            return plot_bounds(self._record, Labels(labels), ax)
        return plot_selection(self._record, Labels(labels), ax)

    def _page(self) -> Page:
        return summary(self._record)
