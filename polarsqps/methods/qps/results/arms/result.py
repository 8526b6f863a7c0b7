"""The result of `iv` for a model with several arms."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.errors import ArgumentError, EstimationError
from polarsqps._utils.labels import label_text
from polarsqps.methods.qps.estimators.arms.record import ArmsRecord
from polarsqps.methods.qps.results.arms import plots, summary
from polarsqps.methods.qps.results.arms.tables import contrasts_table
from polarsqps.methods.qps.results.glance import glance_row
from polarsqps.methods.qps.results.result import IVResult, IVResults
from polarsqps.report.labels import Labels
from polarsqps.report.page import Page
from polarsqps.report.result import Tabulated
from polarsqps.report.tables import PublicationTable


class ArmsResult(Tabulated):
    """The effect of each of an algorithm's arms in place of another.

    A pair of arms is compared among the rows that could have got either one. `frame.qps.iv(...)`
    makes this result when its model is `pq.Arms`; its constructor is not public.

    Example:
        The small and the large grant add 1 and 4 to the outcome. No row is near both the large
        grant and no grant, so that pair has no estimate.

        >>> x = pl.col("x")
        >>> size = (x >= 1).cast(int) + (x >= 2).cast(int)
        >>> grant = size.replace_strict({0: "none", 1: "small", 2: "large"})
        >>> df = pl.select(x=pl.linear_space(0, 3, 3_000))
        >>> df = df.with_columns(grant=grant, y=size**2 + (1_000 * x).sin())
        >>> arms = pq.Arms(grant, labels=["none", "small", "large"])
        >>> fit = df.qps.iv("y ~ grant | qps(arms, delta=0.2)")
        >>> fit.contrasts().select("arm", "versus", pl.col("estimate").round(1)).rows()
        [('small', 'none', 1.0), ('large', 'none', None), ('large', 'small', 3.0)]
    """

    def __init__(self, record: ArmsRecord) -> None:
        self._record = record

    def contrasts(self) -> pl.DataFrame:
        """Return the effect of one arm in place of another, for every pair.

        Returns:
            A row for each pair, outcome, delta and treatment. Its `estimate` is the effect of `arm`
            in place of `versus`. Those two columns are followed by the columns of
            `IVResult.tidy()`, and by `identified` and `problem`. A pair that is not identified has
            null estimates, and `problem` gives the reason.
        """
        return self._record.contrasts()

    def tidy(self) -> pl.DataFrame:
        """Return the same frame as `contrasts()`.

        Returns:
            A row for each pair, outcome, delta and treatment.
        """
        return self.contrasts()

    def glance(self) -> pl.DataFrame:
        """Return how each identified pair was fitted.

        Returns:
            A row for each fit, with `arm`, `versus` and the columns of `IVResult.glance()`. Its
            counts are of the rows that got one of the two arms.
        """
        record = self._record
        pairs = [pair for pair in record.pairs for _ in pair.fits]
        rows = pl.concat(map(glance_row, record.fits), how="diagonal")
        return rows.select(*record.label_columns(pairs), pl.all())

    def pair(self, arm: Any, versus: Any) -> IVResult | IVResults:
        """Return one pair's own fit, with its controls, diagnostics and plots.

        Args:
            arm: The arm whose effect is wanted, as in the column `arm` of `contrasts()`.
            versus: The arm that it is compared with, as in the column `versus`.

        Returns:
            An `IVResult`, or an `IVResults` if there are several outcomes or deltas.

        Example:
            >>> x = pl.col("x")
            >>> size = (x >= 1).cast(int) + (x >= 2).cast(int)
            >>> grant = size.replace_strict({0: "none", 1: "small", 2: "large"})
            >>> df = pl.select(x=pl.linear_space(0, 3, 3_000))
            >>> df = df.with_columns(grant=grant, y=size**2 + (1_000 * x).sin())
            >>> arms = pq.Arms(grant, labels=["none", "small", "large"])
            >>> fit = df.qps.iv("y ~ grant | qps(arms, delta=0.2)")
            >>> effect = fit.pair("small", "none").tidy().filter(term="grant")
            >>> round(effect["estimate"].item(), 1)
            1.0
        """
        wanted = label_text(arm), label_text(versus)
        for pair in self._record.pairs:
            if (label_text(pair.arm), label_text(pair.versus)) != wanted:
                continue
            if not pair.fits:
                raise EstimationError(f"There is no estimate of {pair.name}. {pair.problem}")
            fits = list(map(IVResult, pair.fits))
            return fits[0] if len(fits) == 1 else IVResults(fits)
        known = checks.listed(pair.name for pair in self._record.pairs)
        raise ArgumentError(f"There is no pair {arm!r} versus {versus!r}. The pairs are {known}.")

    def plot(self, *, ax: Any = None, labels: Mapping[str, str] | None = None) -> Any:
        """Draw each identified pair's effect with its interval.

        This needs the `plots` extra.

        Args:
            ax: The matplotlib axes to draw on. By default there is a new figure, whose height suits
                the number of estimates.
            labels: The words to show in place of the names of arms, outcomes and treatments, as in
                `{"none": "no grant"}`.

        Returns:
            The matplotlib axes.

        Example:
            >>> x = pl.col("x")
            >>> size = (x >= 1).cast(int) + (x >= 2).cast(int)
            >>> grant = size.replace_strict({0: "none", 1: "small", 2: "large"})
            >>> df = pl.select(x=pl.linear_space(0, 3, 3_000))
            >>> df = df.with_columns(grant=grant, y=size**2 + (1_000 * x).sin())
            >>> arms = pq.Arms(grant, labels=["none", "small", "large"])
            >>> fit = df.qps.iv("y ~ grant | qps(arms, delta=0.2)")
            >>> fit.plot(labels={"none": "no grant"}).get_yticklabels()[0].get_text()
            'small versus no grant'
        """
        return plots.plot_contrasts(self._record, Labels(labels), ax)

    def _page(self) -> Page:
        return summary.summary(self._record)

    def _publication_table(self, labels: Labels) -> PublicationTable:
        return contrasts_table(self._record, labels)
