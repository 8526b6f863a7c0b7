"""The plot that `iv` and `counterfactual` share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from polarsqps.report.axes import axes, literal, whiskers, zero_line
from polarsqps.report.plot_layout import finish

LINE_STYLES = (":", "--", "-.", (0, (8, 2)))


def plot_against_delta(
    rows: pl.DataFrame, quantity: str, ax: Any, comparisons: Mapping[str, float] | None = None
) -> Any:
    """Draw estimates and their intervals at each delta, and return the axes.

    Args:
        rows: The columns of `tidy()`, `nobs`, and a `label` for each outcome and term.
        quantity: The title of the vertical axis.
        comparisons: Other estimates to draw as level lines, by their names.
    """
    ax = axes(ax)
    deltas = sorted(set(rows["delta"]), key=lambda delta: delta or 0)
    series = rows.partition_by("outcome", "term")
    spacing = min(0.12, 0.8 / len(series))
    points = []
    for k, one in enumerate(series):
        offset = spacing * (k - (len(series) - 1) / 2)
        positions = np.array([deltas.index(delta) for delta in one["delta"]]) + offset
        points.append(whiskers(ax, positions, one, capsize=3, label=literal(one["label"][0])))
    zero_line(ax)
    lines = [
        ax.axhline(estimate, color="0.3", linestyle=style, label=literal(name))
        for (name, estimate), style in zip((comparisons or {}).items(), LINE_STYLES, strict=False)
    ]
    ax.set_xticks(range(len(deltas)), [_tick(rows, delta) for delta in deltas], fontsize="small")
    across = "" if deltas == [None] else "delta, and the number of rows used"
    ax.set(xlabel=across, ylabel=literal(quantity), xlim=(-0.5, len(deltas) - 0.5))
    if not _ticks_fit(ax):
        ax.set_xticks(range(len(deltas)), [_delta(delta) for delta in deltas], fontsize="small")
        ax.set_xlabel("delta")
    return finish(ax, points if len(series) > 1 else lines, named_ticks=True)


def _delta(delta: float | None) -> str:
    return "" if delta is None else f"{delta:.4g}"


def _tick(rows: pl.DataFrame, delta: float | None) -> str:
    """The delta, above the number of rows used or its range across the series."""
    sizes = sorted({nobs for at, nobs in rows.select("delta", "nobs").rows() if at == delta})
    text = f"n = {sizes[0]:,}"
    if len(sizes) > 1:
        text += f"–\n{sizes[-1]:,}"
    return f"{_delta(delta)}\n{text}".strip()


def _ticks_fit(ax: Any) -> bool:
    """Whether there is room for the number of rows beneath each delta."""
    widths = [tick.get_window_extent().width for tick in ax.get_xticklabels()]
    return len(widths) < 2 or 1.1 * max(widths) * len(widths) <= ax.bbox.width
