"""The plot that arms and groups share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import polars as pl

from polarsqps.report.axes import BLUE, HEIGHT, axes, literal, zero_line
from polarsqps.report.plot_layout import finish, wrapped

# A new figure grows by this many inches for each line of a label, up to the greatest height.
LINE_HEIGHT, GREATEST_HEIGHT = 0.22, 60
LONGEST_LINE = 40  # in letters


def plot_effect_lines(
    rows: pl.DataFrame, names: Sequence[str], quantity: str, ax: Any, title: str = ""
) -> Any:
    """Draw each row of `tidy()` as a point and its interval, one below another.

    Args:
        title: What the names are, to stand beside them.
    """
    names = [literal(wrapped(name, LONGEST_LINE)) for name in names]
    lines = len(names) * max(name.count("\n") + 1 for name in names)
    ax = axes(ax, height=min(max(HEIGHT, 1 + LINE_HEIGHT * lines), GREATEST_HEIGHT))
    places = range(rows.height)
    margins = rows.select(pl.col("conf_high") - pl.col("estimate")).to_series().to_numpy()
    ax.errorbar(rows["estimate"].to_numpy(), places, xerr=margins, fmt="o", color=BLUE, capsize=3)
    zero_line(ax, upright=True)
    ax.set_yticks(places, names)
    ax.set(xlabel=literal(quantity), ylabel=literal(title), ylim=(rows.height - 0.5, -0.5))
    return finish(ax)
