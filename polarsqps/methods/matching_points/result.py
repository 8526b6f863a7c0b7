"""The result of `matching_points`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Literal

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import ArgumentError
from polarsqps.formula.precision import as_level, typed_values
from polarsqps.methods.matching_points import plots
from polarsqps.methods.matching_points.summary import MatchingFacts, MatchingNames, summary_page
from polarsqps.report.labels import Labels
from polarsqps.report.page import Page
from polarsqps.report.result import Result
from polarsqps.stats.covariance.inference import t_inference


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

    _keys: pl.DataFrame  # one row for each fit: the point x₀, and the quantile if there is one
    _levels: pl.Series  # the treatment's values, under its name
    _outcomes: Floats  # (fits, levels)
    _covariances: Floats  # (fits, levels, levels)
    _bounds: dict[int, Floats]  # (2, levels), for each fit that has bounds and no covariance
    _statistics: pl.DataFrame  # the columns of `glance()` that follow the keys
    _points: pl.DataFrame
    _gaps: list[list[plots.PropensityGaps]]  # for each x₀, and each pair of instrument values
    _confidence_level: float
    _names: MatchingNames
    _facts: MatchingFacts

    @property
    def nobs(self) -> int:
        """The number of rows near some point of `at` or one of its matching points."""
        return self._facts.n_used

    def tidy(self) -> pl.DataFrame:
        """Return the mean outcome, or its quantiles, at each level of the treatment.

        Returns:
            A row for each point `at`, each `quantile` if the model is not separable, and each
            `level`. With several covariates, `at` becomes a column for each, such as `at_x`. The
            other columns are `estimate`, `std_error`, `statistic`, `p_value`, `conf_low` and
            `conf_high`. At a quantile that is not identified, `conf_low` and `conf_high` are
            bounds.
        """
        codes = list(range(len(self._levels)))
        return self._contrast_table(np.eye(len(codes)), {"level": codes})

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
        return self._keys.hstack(self._statistics)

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
        return self._points.clone()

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
        levels = typed_values(self._levels)
        pairs = [(high, low) for low, high in combinations(range(len(levels)), 2)]
        if reference is not None:
            reference = as_level(reference, self._levels.dtype)
            if reference not in levels:
                raise ArgumentError(f"reference must be one of the levels {checks.listed(levels)}.")
            base = levels.index(reference)
            pairs = [(other, base) for other in range(len(levels)) if other != base]
        level = [first for first, _ in pairs]
        versus = [second for _, second in pairs]
        identity = np.eye(len(levels))
        contrasts = identity[level] - identity[versus]
        return self._contrast_table(contrasts, {"level": level, "versus": versus})

    def vcov(self) -> Floats:
        """Return the covariance of the levels' outcomes at each point.

        Returns:
            A NumPy array of shape (rows of `glance()`, levels, levels).
        """
        return self._covariances.copy()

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
        chosen_kind = checks.choice(kind, "kind", ("outcome", "points"))
        points = self._keys.select(pl.exclude("quantile")).unique(maintain_order=True)
        index = _find_point(points.rows(), at)
        point, levels, names = points.row(index, named=True), self._levels, self._names
        label_of = Labels(labels)
        if chosen_kind == "points":
            gaps = self._gaps[index]
            return plots.plot_propensity_gaps(
                ax, gaps, at=point, levels=levels, names=names, labels=label_of
            )
        if "quantile" in self._keys:
            rows = self.tidy().filter(**point)
            return plots.plot_quantiles(
                ax, rows, at=point, levels=levels, names=names, labels=label_of
            )
        return plots.plot_means(ax, self.tidy(), levels, names, label_of)

    def _contrast_table(self, contrasts: Floats, labels: dict[str, list[int]]) -> pl.DataFrame:
        """Inference on linear combinations of the levels, with a row for each fit and contrast.

        Args:
            contrasts: (contrasts, levels)
            labels: For each column of labels, the code of the level that each contrast shows.
        """
        n_fits = self._keys.height
        estimates = _combine(self._outcomes[:, None], contrasts).ravel()
        variances = np.einsum("ca,fab,cb->fc", contrasts, self._covariances, contrasts).ravel()
        keys = self._keys[np.repeat(np.arange(n_fits), len(contrasts))]
        label_columns = [
            self._levels.gather(codes * n_fits).alias(name) for name, codes in labels.items()
        ]
        inference = t_inference(estimates, variances, self._confidence_level, self._facts.df)
        for fit, (lows, highs) in self._bounds.items():
            rows = fit * len(contrasts) + np.arange(len(contrasts))
            for name, added, taken in (("conf_low", lows, highs), ("conf_high", highs, lows)):
                ends = _combine(np.where(contrasts > 0, added, taken), contrasts)
                inference = inference.with_columns(inference[name].scatter(rows, ends))
        return keys.hstack(label_columns).hstack(inference)

    def _page(self) -> Page:
        return summary_page(
            effects=self.effects(reference=self._levels[0]),
            tidy=self.tidy(),
            glance=self.glance(),
            points=self._points,
            key_columns=self._keys.columns,
            confidence_level=self._confidence_level,
            names=self._names,
            facts=self._facts,
        )


def _combine(values: Floats, contrasts: Floats) -> Floats:
    """Sum values times contrasts over the levels. A level that is left out may be unknown."""
    return (np.where(contrasts != 0, values, 0) * contrasts).sum(axis=-1)


def _find_point(points: list[tuple[float, ...]], at: Any) -> int:
    """The position of `at` among the points x₀ of a result. By default it is the first."""
    if at is None:
        return 0
    wanted = tuple(checks.number_list(at, "at").tolist())
    if wanted not in points:
        raise ArgumentError(f"at must be a point of the fit, such as {list(points[0])}.")
    return points.index(wanted)
