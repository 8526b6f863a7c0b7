"""What every estimator's result has in common."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
import polars as pl

from polarsqps.report.page import Page
from polarsqps.report.tables import PublicationTable


class Result(ABC):
    """The base of every result. A subclass supplies `tidy`, `glance` and `_page`."""

    @abstractmethod
    def tidy(self) -> pl.DataFrame:
        """One row for each estimate."""

    @abstractmethod
    def glance(self) -> pl.DataFrame:
        """One row for each fit."""

    @abstractmethod
    def _page(self) -> Page: ...

    def summary(self) -> str:
        """The text that `print` shows."""
        return self._page().text()

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self._page().html()


class Tabulated(Result):
    """A result with a table for publication. It needs the `tables` extra."""

    @abstractmethod
    def _publication_table(self) -> PublicationTable: ...

    def to_latex(self, *, caption: str | None = None, digits: int = 2) -> str:
        """Return the table as LaTeX, with `digits` decimal places.

        It needs the LaTeX packages booktabs, makecell, tabularx and threeparttable.
        """
        return self._publication_table().render("latex", caption, digits)

    def to_html(self, *, caption: str | None = None, digits: int = 2) -> str:
        """Return the table as HTML, with `digits` decimal places."""
        return self._publication_table().render("html", caption, digits)


def one_row(**values: str | float | np.number) -> pl.DataFrame:
    """A row of `glance()`. NaN becomes null."""
    return pl.DataFrame({name: np.array([v]) for name, v in values.items()}, nan_to_null=True)
