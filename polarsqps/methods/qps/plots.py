"""The plot that `iv` and `counterfactual` share."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl

from polarsqps.report.axes import axes, literal, whiskers


def plot_against_delta(rows: pl.DataFrame, label: str, ax: Any) -> Any:
    """Draw estimates and their intervals at each delta, and return the axes.

    Args:
        rows: The columns of `tidy()`, `nobs`, and a `label` that names each row's series.
        label: That of the vertical axis.
    """
    ax = axes(ax)
    deltas = sorted(set(rows["delta"]), key=lambda delta: delta or 0)
    series = rows.partition_by("label")
    for k, one in enumerate(series):
        offset = 0.12 * (k - (len(series) - 1) / 2)
        positions = np.array([deltas.index(delta) for delta in one["delta"]]) + offset
        whiskers(ax, positions, one, capsize=3, label=literal(one["label"][0]))
    ax.axhline(0, color="0.5", linewidth=0.8)
    ax.set_xticks(range(len(deltas)), [_tick(rows, delta) for delta in deltas], fontsize="small")
    ax.set(xlabel="delta", ylabel=literal(label), xlim=(-0.5, len(deltas) - 0.5))
    if len(series) > 1:
        ax.legend(frameon=False)
    return ax


def _tick(rows: pl.DataFrame, delta: float | None) -> str:
    """The delta, above the number of rows used or its range across the series."""
    sizes = sorted({nobs for at, nobs in rows.select("delta", "nobs").rows() if at == delta})
    text = f"n = {sizes[0]:,}"
    if len(sizes) > 1:
        text += f"–\n{sizes[-1]:,}"
    return text if delta is None else f"{delta:.4g}\n{text}"
