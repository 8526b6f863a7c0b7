"""The plot of a fit of several arms."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from polarsqps._utils.labels import label_text
from polarsqps.methods.qps.estimators.arms.record import ArmsRecord
from polarsqps.methods.qps.results.effect_lines import plot_effect_lines
from polarsqps.report.labels import Labels


def plot_contrasts(record: ArmsRecord, labels: Labels, ax: Any) -> Any:
    """One line for each estimate, labelled by its pair and whatever else tells the lines apart."""
    rows = record.contrasts().filter("identified")
    varying = [name for name in ("outcome", "term") if rows[name].n_unique() > 1]

    def name_of(row: Mapping[str, Any]) -> str:
        parts = [f"{labels(label_text(row['arm']))} versus {labels(label_text(row['versus']))}"]
        parts += [labels(row[name]) for name in varying]
        if len(record.deltas) > 1:
            parts.append(f"delta {row['delta']:g}")
        return ", ".join(parts)

    names = [name_of(row) for row in rows.iter_rows(named=True)]
    quantity = "effect" if "outcome" in varying else f"effect on {labels(rows['outcome'][0])}"
    return plot_effect_lines(rows, names, quantity, ax)
