"""Numbers and tables as plain text."""

from __future__ import annotations

import textwrap
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

WIDTH = 96


def number(value: float | None) -> str:
    """Four significant digits, without an exponent for everyday sizes."""
    if value is None:
        return "n/a"
    return f"{value:,.0f}" if 999.95 <= abs(value) < 1e9 else f"{value:#.4g}"


def p_value(value: float | None) -> str:
    if value is None:
        return "n/a"
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def interval(row: Mapping[str, Any]) -> str:
    return f"[{number(row['conf_low'])}, {number(row['conf_high'])}]"


def delta(value: float | None) -> str:
    return "" if value is None else f"{value:g}"


def table(rows: Sequence[Sequence[str]], labels: int = 1) -> str:
    """The first `labels` columns are set left, and the rest right."""
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]

    def cell(place: int, text: str) -> str:
        gap = " " * (widths[place] - _width(text))
        return text + gap if place < labels else gap + text

    return "\n".join("  ".join(cell(*item) for item in enumerate(row)).rstrip() for row in rows)


def facts(items: Sequence[tuple[str, str]]) -> str:
    """Labelled lines, wrapped under their labels."""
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
    wide = sum(unicodedata.east_asian_width(letter) in "WF" for letter in text)
    return len(text) + wide - sum(unicodedata.category(letter) == "Mn" for letter in text)
