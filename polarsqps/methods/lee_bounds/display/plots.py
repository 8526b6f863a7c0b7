"""The plots of `lee_bounds`."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import ndtri

from polarsqps._utils.arrays import Floats
from polarsqps.formula.precision import typed_values
from polarsqps.methods.lee_bounds.record import LeeRecord
from polarsqps.report.axes import BLUE, ORANGE, axes, literal
from polarsqps.report.labels import Labels
from polarsqps.report.plot_layout import finish, wrapped
from polarsqps.report.text import interval_name


def plot_bounds(record: LeeRecord, labels: Labels, ax: Any) -> Any:
    """Draw the bounds and their interval against the dose."""
    ax, quantity = axes(ax), f"mean of {labels(record.outcome)}"
    is_point = record.facts["point_identified"][0]
    entries = _draw_ranges(
        ax,
        record,
        labels,
        estimates=record.terms["lower", "upper"].to_numpy(),
        intervals=record.terms["conf_low", "conf_high"].to_numpy(),
        name="estimate" if is_point else "bounds",
    )
    ax.set_ylabel(literal(quantity if is_point else f"{quantity} among always-takers"))
    return finish(ax, entries, named_ticks=record.discrete)


def plot_selection(record: LeeRecord, labels: Labels, ax: Any) -> Any:
    """Draw the share whose outcome is seen against the dose, with the share of always-takers."""
    ax = axes(ax)
    shares = record.terms["selection"].to_numpy()
    margins = ndtri((1 + record.level) / 2) * record.terms["selection_std_error"].to_numpy()
    always_takers = ax.axhline(
        record.facts["always_takers"][0], color=ORANGE, ls="--", label="share of always-takers"
    )
    entries = _draw_ranges(
        ax,
        record,
        labels,
        estimates=np.column_stack([shares, shares]),
        intervals=np.column_stack([shares - margins, shares + margins]),
        name="estimate",
    )
    ax.set_ylabel(literal(f"share of rows in which {labels(record.outcome)} is seen"))
    return finish(ax, [*entries, always_takers], named_ticks=record.discrete)


def _draw_ranges(
    ax: Any, record: LeeRecord, labels: Labels, *, estimates: Floats, intervals: Floats, name: str
) -> list[Any]:
    """Draw two (doses, 2) arrays of ranges: as bars for a discrete dose, and otherwise as bands.

    Returns:
        The artists for the legend, which calls the estimates `name`.
    """
    doses = record.terms["dose"]
    x = np.arange(len(doses)) if record.discrete else doses.to_numpy()
    if record.discrete:
        outer = ax.vlines(x, *intervals.T, BLUE, linewidth=1)
        inner = ax.vlines(x, *estimates.T, BLUE, linewidth=6)
        ax.set_xticks(x, [literal(wrapped(labels(dose), 20)) for dose in typed_values(doses)])
        ax.set_xlim(-0.5, len(x) - 0.5)
    else:
        outer = ax.fill_between(x, *intervals.T, color=BLUE, alpha=0.15, linewidth=0)
        inner = ax.fill_between(x, *estimates.T, color=BLUE, alpha=0.4, linewidth=0)
    has_width = not np.array_equal(estimates[:, 0], estimates[:, 1])
    mark = ("_" if has_width else "o") if record.discrete else "-"
    edge, _ = ax.plot(x, estimates, mark, color=BLUE, ms=14 if has_width else 6)
    if not has_width:
        inner = edge
    inner.set_label(name)
    outer.set_label(interval_name(record.level))
    ax.set_xlabel(literal(labels(record.treatment)))
    return [inner, outer]
