"""The result of `counterfactual`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import polars as pl

from polarsqps.methods.qps.counterfactual.summary import summary
from polarsqps.methods.qps.results.delta_plot import plot_against_delta
from polarsqps.report.labels import Labels
from polarsqps.report.page import Page
from polarsqps.report.result import Result


@dataclass(frozen=True, eq=False, repr=False)
class CounterfactualResult(Result):
    """The mean outcome under a new algorithm, and its gain over the current one.

    The gain is the mean, over the rows, of a row's effect less its cost, times the change in its
    chance of a recommendation. `frame.qps.counterfactual(...)` makes this result; its constructor
    is not public.

    Example:
        >>> study = pq.datasets.epsilon_greedy(5_000)
        >>> greedy = pl.col("x1") + pl.col("x2") >= -0.5
        >>> result = study.frame.qps.counterfactual("y ~ z | qps(study.model)", greedy)
        >>> result.tidy().select("term", pl.col("estimate").round(2)).rows()
        [('value', 1.16), ('gain', 0.24)]
        >>> round(result.glance()["changed"].item(), 2)
        0.22

    References:
        Narita and Yata (2021), section 8; Dudík, Langford and Li (2011); Dong and Lewbel (2015).
    """

    _terms: pl.DataFrame
    _facts: pl.DataFrame
    _formula: str
    _notes: tuple[str, ...]
    _has_cost: bool = False

    def tidy(self) -> pl.DataFrame:
        """Return the value and the gain, with their standard errors and intervals.

        Returns:
            Two rows for each `outcome` and `delta`. The `term` "value" is the mean outcome under
            the new algorithm, and "gain" is that minus the mean under the current one. Both are net
            of any cost, and null if the data speak for none of the changes. The other columns are
            `estimate`, `std_error`, `statistic`, `p_value`, `conf_low` and `conf_high`.
        """
        return self._terms.clone()

    def glance(self) -> pl.DataFrame:
        """Return what the gain is made of, and how far it extrapolates.

        Returns:
            A row for each `outcome` and `delta`. `method` says whether the effect was "varying" or
            "constant". `current_value` is the mean outcome under the current algorithm, net of any
            cost. `changed` is the share of decisions that would change, and `effect` is the mean
            effect of a recommendation, before its cost, on the changes that the gain counts. It is
            null for named arms.

            With a varying effect, `extrapolated` is the share of the changes that no trial speaks
            for. `unsupported` is the share that no boundary speaks for either, which the gain
            leaves out. `effective_rows` is the number of equally weighted rows that a trial is
            worth for the new algorithm. With a constant effect, `extrapolated` is the share of the
            changes outside the rows behind that effect, and the other two are null.

            `nobs` counts the rows behind the effects, `n_total` the table's rows, and `n_missing`
            the rows that were left out for a missing value or a weight of zero.
        """
        return self._facts.clone()

    def plot(self, *, ax: Any = None, labels: Mapping[str, str] | None = None) -> Any:
        """Draw the gain and its interval at each delta.

        This needs the `plots` extra.

        Args:
            ax: The matplotlib axes to draw on. By default there is a new figure.
            labels: The words to show in place of the names of outcomes, as in `{"y": "earnings"}`.

        Returns:
            The matplotlib axes.

        Example:
            >>> study = pq.datasets.epsilon_greedy(5_000)
            >>> greedy = pl.col("x1") + pl.col("x2") >= -0.5
            >>> result = study.frame.qps.counterfactual("y ~ z | qps(study.model)", greedy)
            >>> result.plot(labels={"y": "pay"}).get_ylabel()
            'gain in pay over the current algorithm'
        """
        label_of = Labels(labels)
        gains = self._terms.filter(term="gain")
        outcomes = pl.Series("label", [label_of(outcome) for outcome in gains["outcome"]])
        gain = f"gain in {outcomes[0]}" if gains["outcome"].n_unique() == 1 else "gain"
        rows = gains.with_columns(self._facts["nobs"], outcomes)
        return plot_against_delta(rows, f"{gain} over the current algorithm", ax)

    def _page(self) -> Page:
        return summary(self._terms, self._facts, self._formula, self._notes, self._has_cost)
