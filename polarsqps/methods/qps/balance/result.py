"""The result of `balance`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import polars as pl

from polarsqps.methods.qps.balance import summary
from polarsqps.report.page import Page
from polarsqps.report.result import Tabulated
from polarsqps.report.tables import PublicationTable


@dataclass(frozen=True, eq=False, repr=False)
class BalanceResult(Tabulated):
    """Differences in covariates by the recommendation. Its constructor is not public."""

    _terms: pl.DataFrame
    _tests: pl.DataFrame
    _unadjusted: pl.DataFrame  # for each covariate: inference with no control, nobs, std, joint_p
    _formula: str
    _notes: tuple[str, ...]

    def tidy(self) -> pl.DataFrame:
        """One row for each covariate, or level of one, and delta."""
        return self._terms.clone()

    def glance(self) -> pl.DataFrame:
        """One row for each delta: the joint test, and what became of every row of the table."""
        return self._tests.clone()

    def plot(self, *, ax: Any = None) -> Any:
        """Draw each difference, with and without the score, and return the axes."""
        return summary.plot_differences(self._terms, self._unadjusted, ax)

    def _page(self) -> Page:
        return summary.summary(self._terms, self._tests, self._formula, self._notes)

    def _publication_table(self) -> PublicationTable:
        return summary.publication_table(self._terms, self._tests, self._unadjusted)
