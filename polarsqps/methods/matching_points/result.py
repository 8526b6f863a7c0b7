"""The result of `matching_points`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps.methods.matching_points.display.plots import plot_fit
from polarsqps.methods.matching_points.display.summary import summary_page
from polarsqps.methods.matching_points.record import MatchingRecord
from polarsqps.report.labels import Labels
from polarsqps.report.page import Page
from polarsqps.report.result import Result


@dataclass(frozen=True, eq=False, repr=False)
class MatchingPointsResult(Result):
    """The outcome at each level of a treatment, and the effects between the levels.

    Everything is estimated at the values of the covariates that `at` gave.
    `frame.qps.matching_points(...)` makes this result; its constructor is not public.

    Example:
        At x = 0 the true mean outcomes of the three levels are 1.5, 3 and 3.5, and the true
        matching points are -2 and 2.

        >>> people = pq.datasets.feng(20_000).frame
        >>> fit = people.qps.matching_points("y ~ [d ~ z] | x", at=0)
        >>> fit.tidy().select("level", pl.col("estimate").round(1)).rows()
        [(1, 1.4), (2, 2.8), (3, 3.5)]
        >>> fit.points()["estimate"].round(1).to_list()
        [-1.8, 1.9]

    References:
        Feng (2024).
    """

    _record: MatchingRecord

    @property
    def nobs(self) -> int:
        """The number of rows near some point of `at` or one of its matching points."""
        return self._record.nobs

    def tidy(self) -> pl.DataFrame:
        """Return the mean outcome, or its quantiles, at each level of the treatment.

        Returns:
            A row for each point `at`, each `quantile` if the model is not separable, and each
            `level`. With several covariates, `at` becomes a column for each, such as `at_x`. The
            other columns are `estimate`, `std_error`, `statistic`, `p_value`, `conf_low` and
            `conf_high`. At a quantile that is not identified, `conf_low` and `conf_high` are
            bounds.
        """
        return self._record.tidy()

    def glance(self) -> pl.DataFrame:
        """Return the tests, the rows and the bandwidths of the fit at each point.

        Returns:
            A row for each point `at`, and for each `quantile` if the model is not separable.

            - The fit: the numbers of matching `points` and `equations`, `bandwidth`,
              `outcome_bandwidth`, `local_fit` ("constant" or "linear"), `n_clusters`, and any
              `problem` that left it without an estimate.
            - The rows: `nobs` nearby, `n_total`, `n_missing` and `n_zero_weight`.
            - The tests: `j_statistic`, `j_df` and `j_p_value` test that the equations agree.
              `points_j_statistic`, `points_j_df` and `points_j_p_value` test that the matching
              points do match. A small `rank_p_value` shows that the levels are identified.
        """
        return self._record.keys.hstack(self._record.statistics)

    def points(self) -> pl.DataFrame:
        """Return the matching points that the fit used.

        At a matching point, people with the instrument at `z_to` choose their treatment as people
        at `origin` do with the instrument at `z_from`.

        Returns:
            A row for each matching point and `covariate`. `at`, `z_from`, `z_to` and `origin` say
            what it matches, and `step` is its place in a chain of such points. Its position is
            `estimate`, with `std_error`, `conf_low` and `conf_high`. `j_statistic`, `j_df` and
            `j_p_value` test that it matches every level at once.
        """
        return self._record.points.clone()

    def effects(self, reference: Any = None) -> pl.DataFrame:
        """Return the effect of one level of the treatment in place of another.

        Args:
            reference: The level with which to compare each of the others. By default every pair of
                levels is compared.

        Returns:
            A row for each point, quantile and pair, with the columns of `tidy()` and `versus`. Its
            `estimate` is the outcome at `level` minus the outcome at `versus`.

        Example:
            >>> people = pq.datasets.feng(20_000).frame
            >>> fit = people.qps.matching_points("y ~ [d ~ z] | x", at=0)
            >>> effects = fit.effects(reference=1)
            >>> effects.select("level", "versus", pl.col("estimate").round(1)).rows()
            [(2, 1, 1.4), (3, 1, 2.1)]
        """
        return self._record.effects(reference)

    def vcov(self) -> Floats:
        """Return the covariance of the levels' outcomes at each point.

        Returns:
            A NumPy array of shape (rows of `glance()`, levels, levels).
        """
        return self._record.covariances.copy()

    def plot(
        self,
        kind: Literal["outcome", "points"] = "outcome",
        *,
        at: Any = None,
        ax: Any = None,
        labels: Mapping[str, str] | None = None,
    ) -> Any:
        """Draw the outcome at each level, or how the matching points were found.

        This needs the `plots` extra.

        Args:
            kind: What to draw. "outcome" is each level's mean outcome at every point or, if the
                model is not separable, its quantiles at one point. "points" is the differences in
                propensity scores, which cross zero at the matching points.
            at: The point to draw, for the plots that show only one. By default it is the first.
            ax: The matplotlib axes to draw on. By default there is a new figure.
            labels: The words to show in place of the names of the outcome, the treatment and its
                levels, the instrument and the covariates, as in `{"d": "Schooling"}`.

        Returns:
            The matplotlib axes.

        Example:
            >>> people = pq.datasets.feng(20_000).frame
            >>> fit = people.qps.matching_points("y ~ [d ~ z] | x", at=0)
            >>> fit.plot("points", labels={"x": "Distance"}).get_xlabel()
            'Distance'
        """
        chosen = checks.choice(kind, "kind", ("outcome", "points"))
        return plot_fit(self._record, chosen, at, Labels(labels), ax)

    def _page(self) -> Page:
        return summary_page(self._record)
