"""Numbers and tables as plain text."""

from __future__ import annotations

import textwrap
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

WIDTH = 96
MOST_ROWS = 24

# Rows of text, and how many of their columns are labels.
Cells = tuple[list[list[str]], int]


def number(value: float | None) -> str:
    """Format to four significant digits, without an exponent for everyday sizes."""
    if value is None:
        return "n/a"
    return f"{value:,.0f}" if 999.95 <= abs(value) < 1e9 else f"{value:#.4g}"


def p_value(value: float | None) -> str:
    if value is None:
        return "n/a"
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def interval(row: Mapping[str, Any]) -> str:
    """Format the confidence interval in a row of `tidy()`."""
    return f"[{number(row['conf_low'])}, {number(row['conf_high'])}]"


def interval_name(level: float) -> str:
    return f"{level * 100:g}% interval"


def headline(row: Mapping[str, Any], level: float) -> str:
    """Format a row of `tidy()` as its estimate, standard error and interval, on one line."""
    error = number(row["std_error"])
    return f"{number(row['estimate'])} (s.e. {error}, {interval_name(level)} {interval(row)})"


def cells(rows: pl.DataFrame, labels: Sequence[str], numbers: Mapping[str, str]) -> Cells:
    """Format a frame as a table for a `Page`, cut short if it has more than `MOST_ROWS` rows.

    `labels` names the columns that identify a row. `numbers` maps the other columns, or "interval"
    for the confidence interval, to their headings.
    """
    shown = rows if rows.height <= MOST_ROWS else rows.head(MOST_ROWS - 4)
    body = [[*labels, *numbers.values()]]
    for row in shown.iter_rows(named=True):
        keys = (f"{row[n]:g}" if isinstance(row[n], float) else str(row[n]) for n in labels)
        body.append([*keys, *(_cell(row, name) for name in numbers)])
    if rest := rows.height - shown.height:
        body.append([f"{rest:,} more", *[""] * (len(body[0]) - 1)])
    return body, len(labels)


def estimates(
    rows: pl.DataFrame, level: float, labels: Sequence[str], beside: Mapping[str, str] | None = None
) -> Cells:
    """Format the usual columns of `tidy()` as a table, followed by any in `beside`."""
    usual = {"estimate": "estimate", "std_error": "s.e.", "p_value": "p"}
    return cells(rows, labels, {**usual, "interval": interval_name(level), **(beside or {})})


def _cell(row: Mapping[str, Any], name: str) -> str:
    if name == "interval":
        return interval(row)
    if isinstance(row[name], int):
        return f"{row[name]:,}"
    return p_value(row[name]) if name.endswith("p_value") else number(row[name])


def delta(value: float | None) -> str:
    return "" if value is None else f"{value:g}"


def table(rows: Sequence[Sequence[str]], labels: int = 1) -> str:
    """Align rows of text: the first `labels` columns to the left, and the rest to the right."""
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]

    def cell(place: int, text: str) -> str:
        gap = " " * (widths[place] - _width(text))
        return text + gap if place < labels else gap + text

    return "\n".join("  ".join(cell(*item) for item in enumerate(row)).rstrip() for row in rows)


def facts(items: Sequence[tuple[str, str]]) -> str:
    """Lay out (label, text) pairs in two columns, wrapping the text."""
    indent = max(len(label) for label, _ in items) + 2
    return "\n".join(
        textwrap.fill(
            text,
            WIDTH,
            initial_indent=label.ljust(indent),
            subsequent_indent=" " * indent,
            break_long_words=False,
            break_on_hyphens=False,
        )
        for label, text in items
    )


def _width(text: str) -> int:
    """Return the width in a terminal, where East Asian letters take two cells and accents none."""
    wide = sum(unicodedata.east_asian_width(letter) in "WF" for letter in text)
    return len(text) + wide - sum(unicodedata.category(letter) == "Mn" for letter in text)
