"""The plots of `iv`. Each draws on the given axes, or new ones, and returns them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.errors import ArgumentError, EstimationError
from polarsqps.methods.qps.fit.plot_rows import PlotRows
from polarsqps.methods.qps.fit.record import FitRecord
from polarsqps.methods.qps.results.delta_plot import plot_against_delta
from polarsqps.report.axes import BLUE, ORANGE, axes, literal, whiskers, zero_line
from polarsqps.report.labels import Labels
from polarsqps.report.plot_layout import finish

BINS = 20
SIDES = ((0, "not recommended", ORANGE), (1, "recommended", BLUE))


def plot_fit(
    record: FitRecord, kind: str, inputs: Sequence[str] | None, labels: Labels, ax: Any
) -> Any:
    checks.choice(kind, "kind", ("effect", "score", "outcome", "first_stage", "inputs"))
    if kind == "effect":
        found = record.recentring
        is_alone = len(record.treatments) == 1  # a ladder follows only the first
        if is_alone and found is not None and found.automatic and found.ladder is not None:
            return _plot_ladder(record, found.ladder, labels, ax)
        return plot_effects([record], labels, ax)
    rows = record.diagnostics.input_rows if kind == "inputs" else record.diagnostics.used_rows
    if rows is None or (kind == "first_stage" and "treatment" not in rows.columns):
        raise EstimationError(
            f"This fit has no {kind} plot. It needs a recommendation that is one column with two "
            'values, 2SLS for "first_stage", and qps(...) in the '
            'formula for "inputs". A Dose has only the "effect" plot.'
        )
    if kind == "inputs":
        return _plot_inputs(rows, inputs, labels, ax)
    ax = axes(ax)
    if kind == "score":
        quantity, sides = "number of rows", _draw_histograms(rows, labels, ax)
    elif kind == "outcome":
        quantity = f"mean of {labels(record.outcome)}"
        sides = _draw_binned_means(rows, "outcome", labels, ax)
    else:
        quantity = f"mean of {labels(record.design.endogenous.names[0])}"
        sides = _draw_binned_means(rows, "treatment", labels, ax)
    ax.set(xlabel="quasi propensity score", ylabel=literal(quantity), xlim=(0, 1))
    return finish(ax, sides)


def plot_effects(records: Sequence[FitRecord], labels: Labels, ax: Any) -> Any:
    """The effects against delta. With one outcome and treatment, the comparisons are lines."""
    rows = [
        {**row, "nobs": record.counts.used, "label": _effect_name(row, labels)}
        for record in records
        if record.comparison is None
        for row in record.effects()
    ]
    if not rows:
        raise ArgumentError("There is no fit with a score to plot.")
    table = pl.DataFrame(rows).cast(dict.fromkeys(("estimate", "conf_high"), pl.Float64))
    if table.n_unique(["outcome", "term"]) > 1:
        return plot_against_delta(table, "effect", ax)
    comparisons = {
        labels(record.comparison): record.effects()[0]["estimate"]
        for record in records
        if record.comparison and record.problem is None
    }
    return plot_against_delta(table, f"effect of {rows[0]['label']}", ax, comparisons)


def _effect_name(row: Mapping[str, Any], labels: Labels) -> str:
    return f"{labels(row['term'])} on {labels(row['outcome'])}"


def _plot_ladder(record: FitRecord, ladder: pl.DataFrame, labels: Labels, ax: Any) -> Any:
    """The boundary's estimate at each delta that was tried, with the chosen one marked."""
    ax, chosen = axes(ax), pl.col("delta") == record.delta
    points = [
        whiskers(ax, rows["delta"].to_numpy(), rows, color=colour, capsize=3, label=label)
        for rows, colour, label in (
            (ladder.filter(~chosen), "0.55", "other deltas that were tried"),
            (ladder.filter(chosen), BLUE, f"the chosen delta, {record.delta:.3g}"),
        )
    ]
    zero_line(ax)
    quantity = f"effect of {_effect_name(record.effects()[0], labels)} at the boundary"
    ax.set(xscale="log", xlabel="delta (on a log scale)", ylabel=literal(quantity))
    ticks = ladder["delta"].reverse().gather_every(1 + ladder.height // 7)
    ax.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
    ax.minorticks_off()
    return finish(ax, points if ladder.height > 1 else points[1:])


def _sides(rows: PlotRows, labels: Labels) -> list[tuple[pl.DataFrame, dict[str, str]]]:
    """The rows that were not recommended and those that were, each with its colour and label."""
    return [
        (rows.on_side(side), {"color": colour, "label": literal(labels(name))})
        for side, name, colour in SIDES
    ]


def _draw_histograms(rows: PlotRows, labels: Labels, ax: Any) -> list[Any]:
    """The QPS on each side. Returns the first bar of each, which carries the side's label."""
    first_bars = []
    for some, style in _sides(rows, labels):
        _, _, bars = ax.hist(some["qps"], BINS, range=(0, 1), alpha=0.6, **style)
        first_bars.append(bars[0])
    return first_bars


def _draw_binned_means(rows: PlotRows, column: str, labels: Labels, ax: Any) -> list[Any]:
    """A column's mean in bins of the QPS on each side, with areas that grow with the rows."""
    dots = []
    for some, style in _sides(rows, labels):
        bins = some.group_by((pl.col("qps") * BINS).floor().alias("bin")).agg(
            pl.col("qps").mean(), mean=pl.col(column).mean(), rows=pl.len()
        )
        areas = 8 + 600 * bins["rows"].to_numpy() / rows.columns.height
        dots.append(ax.scatter(bins["qps"], bins["mean"], s=areas, **style))
    return dots


def _plot_inputs(rows: PlotRows, inputs: Sequence[str] | None, labels: Labels, ax: Any) -> Any:
    known = rows.columns.columns
    if len(known) < 2:
        raise ArgumentError(
            'The "inputs" plot needs two of the model\'s numeric inputs, but it has '
            f'{checks.listed(known) or "none"}. Draw "score" or "outcome" instead.'
        )
    chosen = checks.names(inputs, "inputs") or tuple(known[:2])
    if len(chosen) != 2 or not set(chosen) <= set(known):
        raise ArgumentError(
            f"inputs must name two of the model's numeric inputs: {checks.listed(known)}."
        )
    ax, (across, up) = axes(ax), chosen
    dots = [
        ax.scatter(some[across], some[up], s=9, alpha=0.6, linewidths=0, **style)
        for some, style in _sides(rows, labels)
    ]
    ax.set(xlabel=literal(labels(across)), ylabel=literal(labels(up)))
    for name, set_limits in ((across, ax.set_xlim), (up, ax.set_ylim)):
        # Outliers would flatten the rest.
        low, high = np.nanquantile(rows.columns[name], [0.01, 0.99])
        if high > low:
            set_limits(low - 0.1 * (high - low), high + 0.1 * (high - low))
    return finish(ax, dots)
