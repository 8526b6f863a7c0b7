"""The axes, colours and marks that plots share. They are drawn by matplotlib, an extra."""

from __future__ import annotations

from typing import Any

import polars as pl

from polarsqps._utils import checks, optional
from polarsqps._utils.errors import ArgumentError

# Okabe and Ito's colours, which readers who are colour-blind can tell apart, and a grey.
ORANGE, BLUE = "#E69F00", "#0072B2"
COLOURS = (BLUE, ORANGE, "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#999999")
WIDTH, HEIGHT = 6.4, 4.0  # of a new figure, in inches


def axes(ax: Any, height: float = HEIGHT) -> Any:
    """Return the given axes, or new ones if `ax` is None, without the top and right borders."""
    if ax is None:
        pyplot = optional.require("matplotlib.pyplot", "matplotlib", "A plot")
        _, ax = pyplot.subplots(figsize=(WIDTH, height), layout="constrained")
        ax.set_prop_cycle(color=COLOURS)
    elif not hasattr(ax, "spines"):
        raise ArgumentError(
            f"ax must be one set of matplotlib axes, not {checks.brief(ax)}. Pass one of those "
            "that plt.subplots() returns, or leave it out for a new figure."
        )
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(name: str) -> str:
    """Escape a name so that matplotlib shows it as it is.

    Two dollar signs would start mathematics, and a legend hides a label that begins with _.
    """
    return (" " if name.startswith("_") else "") + name.replace("$", r"\$")


def colour(number: int) -> str:
    """The colour of a series, counting from 0. The colours repeat if there are many."""
    return COLOURS[number % len(COLOURS)]


def zero_line(ax: Any, *, upright: bool = False) -> None:
    """Draw a thin line at zero, behind the data."""
    (ax.axvline if upright else ax.axhline)(0, color="0.5", linewidth=0.8, zorder=0.5)


def short_dates(axis: Any) -> None:
    """Label an axis of dates with only the parts that change from one tick to the next."""
    from matplotlib.dates import ConciseDateFormatter

    axis.set_major_formatter(ConciseDateFormatter(axis.get_major_locator()))


def whiskers(ax: Any, x: Any, rows: pl.DataFrame, **style: Any) -> Any:
    """Draw points with error bars, from the columns of `tidy()`, and return their artist.

    The intervals are symmetric.
    """
    estimate, high = rows["estimate"].to_numpy(), rows["conf_high"].to_numpy()
    return ax.errorbar(x, estimate, high - estimate, **{"fmt": "o", **style})


def band(ax: Any, x: Any, rows: pl.DataFrame, **style: Any) -> Any:
    """Draw a line with a shaded confidence band, from the columns of `tidy()`. Return the line."""
    (line,) = ax.plot(x, rows["estimate"].to_numpy(), **style)
    low, high = rows["conf_low"].to_numpy(), rows["conf_high"].to_numpy()
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.18, linewidth=0)
    return line
