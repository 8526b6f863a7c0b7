"""The plot of `balance`."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl

from polarsqps.methods.qps.balance.record import BalanceRecord
from polarsqps.report.axes import BLUE, axes, literal, zero_line
from polarsqps.report.labels import Labels
from polarsqps.report.plot_layout import finish, wrapped
from polarsqps.report.text import interval_name

# A new figure has this many inches for each interval, within these limits.
INTERVAL_HEIGHT, LEAST_HEIGHT, MOST_HEIGHT = 0.11, 3.0, 40.0
LONGEST_NAME = 28  # a longer one is wrapped


def plot_differences(record: BalanceRecord, labels: Labels, ax: Any) -> Any:
    """Draw each difference in standard deviations, with no control and at each delta.

    A covariate that never varies has no such scale, and is left out.
    """
    spreads = record.unadjusted["std"].fill_nan(None)
    varies = (spreads > 0).fill_null(False)
    names = [labels(name) for name, kept in zip(record.covariates, varies, strict=True) if kept]
    series, scale = _series(record), spreads.filter(varies).to_numpy()
    height = 1.5 + INTERVAL_HEIGHT * len(names) * (len(series) + 1)
    ax, points = axes(ax, height=min(max(height, LEAST_HEIGHT), MOST_HEIGHT)), []
    for k, (rows, style) in enumerate(series):
        estimate, high = (
            rows[column].filter(varies).to_numpy() / scale for column in ("estimate", "conf_high")
        )
        heights = np.arange(len(names)) + (k + 1) / (len(series) + 1) - 0.5
        points.append(ax.errorbar(estimate, heights, xerr=high - estimate, markersize=4, **style))
    zero_line(ax, upright=True)
    ax.set_yticks(range(len(names)), [literal(wrapped(name, LONGEST_NAME)) for name in names])
    ax.set_ylim(max(len(names), 1) - 0.5, -0.5)
    ax.set_xlabel(
        f"difference by {literal(labels(record.recommendation))}\n"
        f"in standard deviations, with {interval_name(record.settings.level)}s"
    )
    return finish(ax, points)


def _series(record: BalanceRecord) -> list[tuple[pl.DataFrame, dict[str, Any]]]:
    """The fits that have an estimate, each with its style. Later deltas are lighter."""
    from matplotlib import colormaps

    fits = [rows for rows in record.by_delta() if rows["estimate"].is_not_null().any()]
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(fits))) if len(fits) > 1 else [BLUE]
    series = [(record.unadjusted, {"label": "no control", "fmt": "s", "color": "0.5"})]
    for rows, colour in zip(fits, colours, strict=True):
        delta, is_papers = rows["delta"][0], record.estimator == "narita_yata"
        if delta is None:
            label = "with the score" if is_papers else record.estimator
        else:
            label = f"delta {delta:g}" if is_papers else f"{record.estimator}, delta {delta:g}"
        series.append((rows, {"label": label, "fmt": "o", "color": colour}))
    return series
