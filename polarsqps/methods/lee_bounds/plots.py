"""The plots of `lee_bounds`."""

from __future__ import annotations

from typing import Any

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps.methods.lee_bounds.record import LeeRecord
from polarsqps.report.axes import BLUE, ORANGE, axes, literal
from polarsqps.report.text import interval_name


def plot_bounds(record: LeeRecord, ax: Any) -> Any:
    """Draw the bounds and their interval against the dose."""
    ax = axes(ax)
    _draw_bands(
        ax,
        record,
        estimates=record.terms["lower", "upper"].to_numpy(),
        intervals=record.terms["conf_low", "conf_high"].to_numpy(),
        label="bounds",
        quantity=f"mean {record.outcome} of always-takers",
    )
    return ax


def plot_selection(record: LeeRecord, ax: Any) -> Any:
    """Draw the share whose outcome is seen against the dose, with the share of always-takers."""
    from scipy.special import ndtri

    ax = axes(ax)
    shares = record.terms["selection"].to_numpy()
    margins = ndtri((1 + record.level) / 2) * record.terms["selection_std_error"].to_numpy()
    ax.axhline(record.facts["always_takers"][0], color=ORANGE, ls="--", label="always-takers")
    _draw_bands(
        ax,
        record,
        estimates=np.column_stack([shares, shares]),
        intervals=np.column_stack([shares - margins, shares + margins]),
        label=None,
        quantity=f"share with {record.outcome} seen",
    )
    return ax


def _draw_bands(
    ax: Any,
    record: LeeRecord,
    *,
    estimates: Floats,
    intervals: Floats,
    label: str | None,
    quantity: str,
) -> None:
    """Draw two (doses, 2) arrays of ranges: as bars for a discrete dose, and otherwise as bands."""
    doses, level = record.terms["dose"], interval_name(record.level)
    x = np.arange(len(doses)) if record.discrete else doses.to_numpy()
    if record.discrete:
        ax.vlines(x, *intervals.T, BLUE, linewidth=1, label=level)
        ax.vlines(x, *estimates.T, BLUE, linewidth=6, label=label)
        ax.set_xticks(x, [literal(str(value)) for value in doses])
        ax.set_xlim(-0.5, len(x) - 0.5)
    else:
        ax.fill_between(x, *intervals.T, color=BLUE, alpha=0.15, linewidth=0, label=level)
        ax.fill_between(x, *estimates.T, color=BLUE, alpha=0.4, linewidth=0, label=label)
    ax.plot(x, estimates, "_" if record.discrete else "-", color=BLUE, ms=14)
    ax.set(xlabel=literal(record.treatment), ylabel=literal(quantity))
    ax.legend(frameon=False)
