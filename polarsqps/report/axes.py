"""What every plot shares. Plots are drawn by matplotlib, an extra."""

from __future__ import annotations

from typing import Any

import polars as pl

from polarsqps._utils import optional

ORANGE, BLUE = "#E69F00", "#0072B2"


def axes(ax: Any) -> Any:
    """Return the given axes, or new ones if `ax` is None, without the top and right borders."""
    if ax is None:
        pyplot = optional.require("matplotlib.pyplot", "matplotlib", "A plot")
        _, ax = pyplot.subplots(figsize=(6.4, 4), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(name: str) -> str:
    """Escape a name so that matplotlib shows it as it is.

    Two dollar signs would start mathematics, and a legend hides a label that begins with _.
    """
    return (" " if name.startswith("_") else "") + name.replace("$", r"\$")


def whiskers(ax: Any, x: Any, rows: pl.DataFrame, **style: Any) -> None:
    """Draw points with error bars, from the columns of `tidy()`. The intervals are symmetric."""
    estimate, high = rows["estimate"].to_numpy(), rows["conf_high"].to_numpy()
    ax.errorbar(x, estimate, high - estimate, **{"fmt": "o", **style})


def band(ax: Any, x: Any, rows: pl.DataFrame, colour: str, label: str) -> None:
    """Draw a line with a shaded confidence band, from the columns of `tidy()`."""
    ax.plot(x, rows["estimate"].to_numpy(), color=colour, label=label)
    low, high = rows["conf_low"].to_numpy(), rows["conf_high"].to_numpy()
    ax.fill_between(x, low, high, color=colour, alpha=0.18, linewidth=0)
