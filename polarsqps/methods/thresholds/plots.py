"""The plots of `thresholds`."""

from __future__ import annotations

from typing import Any

import polars as pl

from polarsqps.methods.thresholds.record import AverageRecord, ThresholdsRecord
from polarsqps.report.axes import BLUE, axes, band, literal, whiskers


def plot_jumps(fit: ThresholdsRecord, ax: Any) -> Any:
    """Draw each cutoff's effect with its interval."""
    ax = _labelled_axes(ax, fit.outcome, fit.running)
    whiskers(ax, fit.tidy["cutoff"].to_numpy(), fit.tidy, color=BLUE, ms=4, elinewidth=0.8)
    return ax


def plot_average(effect: AverageRecord, ax: Any) -> Any:
    """Draw the bias-corrected effect along the policy, over the cutoffs' own effects."""
    ax = _labelled_axes(ax, effect.outcome, effect.running)
    curve = effect.curve.filter(term="bias_corrected").sort("cutoff")
    if (jumps := effect.jumps) is not None:
        style = {"color": "0.55", "ms": 3, "elinewidth": 0.6, "zorder": 1}
        whiskers(ax, jumps["cutoff"].to_numpy(), jumps, label="at a cutoff", **style)
    if effect.glance["form"][0] == "average":
        ends = curve["cutoff"].gather([0, -1]).to_numpy()
        corrected = effect.tidy.tail(1)
        band(ax, ends, pl.concat([corrected, corrected]), BLUE, "average")
    elif effect.smooth and curve.height > 1:
        band(ax, curve["cutoff"].to_numpy(), curve, BLUE, "bias-corrected curve")
    else:
        whiskers(ax, curve["cutoff"].to_numpy(), curve, color=BLUE, label="the policy's points")
    ax.legend(frameon=False)
    return ax


def _labelled_axes(ax: Any, outcome: str, running: str) -> Any:
    ax = axes(ax)
    ax.axhline(0, color="0.5", linewidth=0.8)
    ax.set(xlabel=literal(running), ylabel=literal(f"effect on {outcome}"))
    return ax
