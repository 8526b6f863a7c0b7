"""The base classes of every estimator's result."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.errors import ArgumentError, EstimationError
from polarsqps.report.html_table import html_table
from polarsqps.report.labels import Labels
from polarsqps.report.latex.layout import ARTICLE_WIDTH, POINTS_PER_INCH
from polarsqps.report.latex.source import latex_table
from polarsqps.report.page import Page
from polarsqps.report.tables import PublicationTable

# The text widths, in inches, that `to_latex` accepts.
NARROWEST_TEXT, WIDEST_TEXT = 2.5, 30


class Result(ABC):
    """The base of every result, with a printed summary and its numbers as two polars frames.

    `print(result)` shows the summary, and a notebook shows it as HTML. `tidy()` holds the
    estimates, and `glance()` holds the facts about each fit as a whole.
    """

    @abstractmethod
    def tidy(self) -> pl.DataFrame:
        """Return the estimates.

        Returns:
            A frame with one row for each estimate.
        """

    @abstractmethod
    def glance(self) -> pl.DataFrame:
        """Return the facts about each fit as a whole, such as how many rows it used.

        Returns:
            A frame with one row for each fit.
        """

    @abstractmethod
    def _page(self) -> Page: ...

    def summary(self) -> str:
        """Return the text that `print` shows.

        Returns:
            The main results, the checks and how the estimates were made. Its layout may change
            between releases, so a program should read `tidy()` and `glance()` instead.
        """
        return self._page().text()

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self._page().html()


class Tabulated(Result):
    """A result that can also be set as a regression table for publication, in LaTeX or HTML."""

    @abstractmethod
    def _publication_table(self, labels: Labels) -> PublicationTable: ...

    def to_latex(
        self,
        *,
        caption: str | None = None,
        digits: int = 2,
        labels: Mapping[str, str] | None = None,
        width: float | None = None,
    ) -> str:
        r"""Return a regression table as LaTeX.

        The document needs `\usepackage{array,booktabs}`, as a comment on the first line says.

        The table is fitted to the page. A wide one gets a smaller font, from 10 points down to 7,
        and one that is wider still has its columns split into blocks, one below the other. A long
        one continues on further pages.

        Names, labels and the caption are printed as they are written, and never read as LaTeX.
        Accented Latin letters, Greek letters and common symbols work in pdfLaTeX. Other scripts
        need XeLaTeX or LuaLaTeX, with a font that has them.

        Args:
            caption: The table's title. With one, the table is a numbered float. With none, it is a
                box that stands where you put it, such as inside a `table` environment of your own.
            digits: The number of decimal places, from 0 to 15. A cell gets more if its standard
                error would otherwise be printed as zero.
            labels: The words to show in place of names, as in `{"d": "Took the loan"}`. A key is
                the name of a column, a term or an arm. Keys that the table does not use are
                ignored, so one dictionary can serve a whole paper.
            width: The width of the document's text, in inches. The default is that of the
                `article` class, about 4.8. Letter paper with margins of one inch has 6.5.

        Returns:
            LaTeX to paste into a document, or to write to a file for `\input`.

        Example:
            >>> study = pq.datasets.eligibility(5_000)
            >>> fit = study.frame.qps.iv("y ~ [d ~ z] | qps(study.model, delta=0.25)")
            >>> latex = fit.to_latex(caption="The effect of the grant", labels={"d": "Grant"})
            >>> print(*latex.splitlines()[:4], sep="\n")
            % Needs \usepackage{array,booktabs}.
            \begin{table}[htbp]
            \centering
            \caption{The effect of the grant}
        """
        text_width = ARTICLE_WIDTH if width is None else _inches(width) * POINTS_PER_INCH
        return latex_table(*self._checked_table(caption, digits, labels), text_width)

    def to_html(
        self,
        *,
        caption: str | None = None,
        digits: int = 2,
        labels: Mapping[str, str] | None = None,
    ) -> str:
        """Return a regression table as HTML.

        It has the same content as `to_latex()`. A table that is wider than the page scrolls.

        Args:
            caption: The table's title. It is shown as it is written, and never read as HTML.
            digits: The number of decimal places, as in `to_latex()`.
            labels: The words to show in place of names, as in `to_latex()`.

        Returns:
            A fragment of HTML that holds its own styles, and needs no other file.

        Example:
            >>> study = pq.datasets.eligibility(5_000)
            >>> fit = study.frame.qps.iv("y ~ [d ~ z] | qps(study.model, delta=0.25)")
            >>> "Outcome: Earnings" in fit.to_html(labels={"y": "Earnings"})
            True
        """
        return html_table(*self._checked_table(caption, digits, labels))

    def _checked_table(
        self, caption: str | None, digits: int, labels: Mapping[str, str] | None
    ) -> tuple[PublicationTable, str | None, int]:
        """The table, its caption and its number of digits, as both formats take them."""
        digits = checks.whole(digits, "digits", 0, 15)
        table = self._publication_table(Labels(labels)).without_blanks()
        if not table.columns:
            raise EstimationError("There is no fit to put in a table. Select at least one.")
        return table, None if caption is None else str(caption), digits


def _inches(width: object) -> float:
    inches = checks.positive(width, "width", "6.5")
    if not NARROWEST_TEXT <= inches <= WIDEST_TEXT:
        raise ArgumentError(
            f"width is the width of the document's text in inches, from {NARROWEST_TEXT} to "
            f"{WIDEST_TEXT}, not {checks.brief(width)}. For margins of one inch, pass 6.5."
        )
    return inches


def one_row(**values: str | float | np.number) -> pl.DataFrame:
    """A row of `glance()`. NaN becomes null."""
    return pl.DataFrame({name: np.array([v]) for name, v in values.items()}, nan_to_null=True)
