"""The plot of what each option would gain."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from scipy.special import ndtri

from polarsqps._utils import checks
from polarsqps._utils.labels import label_text
from polarsqps.methods.qps.improve.proposal import Curve
from polarsqps.report.axes import axes, band, colour, literal, zero_line
from polarsqps.report.labels import Labels
from polarsqps.report.plot_layout import finish, wrapped

LETTERS_IN_TICK = 32


def plot_options(
    curves: Sequence[Curve],
    condition: str | None,
    arms: Sequence[Any],
    quantity: str,
    label_of: Labels,
    level: float,
    ax: Any,
) -> Any:
    """Draw the curves of one cutoff or, if there is no cutoff, those of the trial."""
    names = [one.condition.label for one in curves if one.condition]
    if condition is not None:
        checks.choice(condition, "condition", dict.fromkeys(names))
    if not names:
        return _by_arm(curves, arms, quantity, label_of, level, axes(ax, 2 + 0.6 * len(curves)))
    shown = [
        one for one in curves if one.condition and one.condition.label == (condition or names[0])
    ]
    return _by_cutoff(shown, quantity, label_of, level, axes(ax))


def _intervals(gains: Any, errors: Any, level: float) -> pl.DataFrame:
    gains = np.where(np.isfinite(gains), gains, np.nan)
    half = ndtri((1 + level) / 2) * np.asarray(errors)
    return pl.DataFrame({"estimate": gains, "conf_low": gains - half, "conf_high": gains + half})


def _by_cutoff(
    curves: Sequence[Curve], quantity: str, label_of: Labels, level: float, ax: Any
) -> Any:
    condition, shifts, lines = curves[0].condition, curves[0].shifts, []
    assert condition is not None
    assert shifts is not None
    cutoffs = (condition.cutoff or 0) + shifts
    for k, (segment, menu, chances, *_) in enumerate(curves):
        offered, chosen = np.isfinite(menu.gains), chances.argmax()
        rows = _intervals(menu.gains[offered], menu.errors[offered], level)
        name = literal(label_of(segment))
        lines.append(band(ax, cutoffs[offered], rows, color=colour(k), label=name))
        ax.plot(cutoffs[chosen], menu.gains[chosen], "o", color=colour(k))
    zero_line(ax)
    ax.axvline(condition.cutoff or 0, color="0.5", linewidth=0.8, linestyle=":")
    across = "the change in the cutoff" if condition.cutoff is None else "the new cutoff"
    ax.set(xlabel=literal(f"{across} of {condition.label}"), ylabel=literal(quantity))
    return finish(ax, lines if len(lines) > 1 else ())


def _by_arm(
    curves: Sequence[Curve],
    arms: Sequence[Any],
    quantity: str,
    label_of: Labels,
    level: float,
    ax: Any,
) -> Any:
    gains, errors = (np.array([one.menu[k] for one in curves]) for k in (0, 1))
    points = []
    for k, arm in enumerate(arms):
        rows = _intervals(gains[:, k], errors[:, k], level)
        places = np.arange(len(curves)) + 0.5 * (k - (len(arms) - 1) / 2) / len(arms)
        estimate, half = rows["estimate"], rows["conf_high"] - rows["estimate"]
        name = literal(label_of(label_text(arm)))
        points.append(
            ax.errorbar(estimate, places, xerr=half, fmt="o", color=colour(k), label=name)
        )
    zero_line(ax, upright=True)
    names = [wrapped(literal(label_of(one.segment)), LETTERS_IN_TICK) for one in curves]
    ax.set_yticks(range(len(curves)), names, fontsize="small")
    ax.set(xlabel=literal(quantity), ylim=(len(curves) - 0.5, -0.5))
    return finish(ax, points, legend_title="the whole segment gets")
