"""The plots of `matching_points`."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.errors import ArgumentError
from polarsqps.formula.precision import typed_values
from polarsqps.methods.matching_points.record import MatchingRecord, PropensityGaps
from polarsqps.report.axes import axes, band, colour, literal, whiskers, zero_line
from polarsqps.report.labels import Labels
from polarsqps.report.plot_layout import finish


def plot_fit(record: MatchingRecord, kind: str, at: Any, labels: Labels, ax: Any) -> Any:
    """Draw on `ax`, or on new axes. A plot of one x₀ shows `at`, or by default the first."""
    points = record.keys.select(pl.exclude("quantile")).unique(maintain_order=True)
    wanted = points.row(0) if at is None else tuple(checks.number_list(at, "at").tolist())
    if wanted not in points.rows():
        raise ArgumentError(f"at must be a point of the fit, such as {list(points.row(0))}.")
    ax, index = axes(ax), points.rows().index(wanted)
    if kind == "outcome" and "quantile" not in record.keys:
        return _draw_means(ax, record, labels)
    values = (f"{labels(name)} = {x:g}" for name, x in zip(record.covariates, wanted, strict=True))
    ax.set_title(literal("at " + ", ".join(values)), loc="left")
    if kind == "points":
        return _draw_gaps(ax, record, record.gaps[index], labels)
    tidy = record.tidy().filter(**points.row(index, named=True))
    return _draw_quantiles(ax, record, tidy, labels)


def _draw_means(ax: Any, record: MatchingRecord, labels: Labels) -> Any:
    """Draw each level's mean outcome and interval against the first covariate of each x₀."""
    tidy, levels = record.tidy(), record.levels
    n_levels = len(levels)
    x = tidy.to_series(0).gather_every(n_levels).to_numpy()
    places = np.unique(x)
    spacing = 0.02 * (np.ptp(x) or 1)  # keeps the levels' intervals from covering each other
    points = []
    for index, style in enumerate(_level_styles(levels, labels)):
        offset = spacing * (index - (n_levels - 1) / 2)
        points.append(
            whiskers(ax, x + offset, tidy.gather_every(n_levels, index), capsize=3, **style)
        )
    ax.set_xticks(places, [f"{place:g}" for place in places])
    if len(places) == 1:
        ax.set_xlim(places[0] - n_levels * spacing, places[0] + n_levels * spacing)
    across, up = labels(record.covariates[0]), f"mean of {labels(record.outcome)}"
    ax.set(xlabel=literal(across), ylabel=literal(up))
    return finish(ax, points)


def _draw_quantiles(ax: Any, record: MatchingRecord, tidy: pl.DataFrame, labels: Labels) -> Any:
    """Draw each level's quantile function and band, from the rows of `tidy()` for one x₀."""
    levels = record.levels
    quantiles = tidy["quantile"].gather_every(len(levels)).to_numpy()
    lines = []
    for index, style in enumerate(_level_styles(levels, labels)):
        rows = tidy.gather_every(len(levels), index)
        if len(quantiles) > 1:
            lines.append(band(ax, quantiles, rows, marker="o", **style))
        else:  # a band would have no width
            offset = 0.02 * (index - (len(levels) - 1) / 2)
            lines.append(whiskers(ax, quantiles + offset, rows, capsize=3, **style))
            ax.set_xticks(quantiles)
    ax.set(xlabel="quantile", ylabel=literal(labels(record.outcome)))
    return finish(ax, lines)


def _draw_gaps(
    ax: Any, record: MatchingRecord, pairs: Sequence[PropensityGaps], labels: Labels
) -> Any:
    """Draw the differences in propensity scores, which cross zero at the matching points.

    Each level has a colour, and each pair of instrument values has a line style.
    """
    zero_line(ax)
    # Lines with no data are there to make entries in the legend.
    entries = [ax.plot([], [], **style)[0] for style in _level_styles(record.levels, labels)]
    for pair, dashes in zip(pairs, cycle(["-", "--", ":", "-."])):
        for index, gaps in enumerate(pair.gaps.T):
            ax.plot(pair.x, gaps, dashes, color=colour(index))
        start, end = pair.values
        label = literal(f"{labels(pair.instrument)} from {start} to {end}")
        entries += ax.plot([], [], dashes, color="0.3", label=label)
        for x in pair.crossings:
            ax.axvline(x, color="0.3", linestyle=dashes, linewidth=0.8)
    ax.set(xlabel=literal(labels(record.covariates[0])), ylabel="difference in propensity score")
    return finish(ax, entries)


def _level_styles(levels: pl.Series, labels: Labels) -> list[dict[str, str]]:
    """The colour and the label of each level of the treatment."""
    return [
        {"color": colour(index), "label": literal(f"{labels(levels.name)}: {labels(level)}")}
        for index, level in enumerate(typed_values(levels))
    ]
