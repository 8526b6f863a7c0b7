"""The plot of a fit of several arms."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import polars as pl

from polarsqps._utils.labels import label_text
from polarsqps.methods.qps.estimators.arms.record import ArmsRecord
from polarsqps.report.axes import BLUE, HEIGHT, axes, literal, zero_line
from polarsqps.report.labels import Labels
from polarsqps.report.plot_layout import finish, wrapped

# A new figure grows by this many inches for each line of a label, up to the greatest height.
LINE_HEIGHT, GREATEST_HEIGHT = 0.22, 60
LONGEST_LINE = 40  # in letters


def plot_contrasts(record: ArmsRecord, labels: Labels, ax: Any) -> Any:
    """One line for each estimate, labelled by its pair and whatever else tells the lines apart."""
    rows = record.contrasts().filter("identified")
    varying = [name for name in ("outcome", "term") if rows[name].n_unique() > 1]

    def name_of(row: Mapping[str, Any]) -> str:
        parts = [f"{labels(label_text(row['arm']))} versus {labels(label_text(row['versus']))}"]
        parts += [labels(row[name]) for name in varying]
        if len(record.deltas) > 1:
            parts.append(f"delta {row['delta']:g}")
        return literal(wrapped(", ".join(parts), LONGEST_LINE))

    names = [name_of(row) for row in rows.iter_rows(named=True)]
    lines = len(names) * max(name.count("\n") + 1 for name in names)
    ax = axes(ax, height=min(max(HEIGHT, 1 + LINE_HEIGHT * lines), GREATEST_HEIGHT))
    places = range(rows.height)
    margins = rows.select(pl.col("conf_high") - pl.col("estimate")).to_series().to_numpy()
    ax.errorbar(rows["estimate"].to_numpy(), places, xerr=margins, fmt="o", color=BLUE, capsize=3)
    zero_line(ax, upright=True)
    ax.set_yticks(places, names)
    quantity = "effect" if "outcome" in varying else f"effect on {labels(rows['outcome'][0])}"
    ax.set(xlabel=literal(quantity), ylim=(rows.height - 0.5, -0.5))
    return finish(ax)
