"""The printed summary of `counterfactual`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import polars as pl

from polarsqps.report.page import Page, SummaryTable
from polarsqps.report.text import delta, interval, number

# The columns of the second table that need explaining.
MEANINGS = {
    "changed": "the share of decisions that the new algorithm would change",
    "extrapolated": "the share of those changes that no trial speaks for",
    "unsupported": "the share that no boundary speaks for either, which the gain leaves out",
    "not kept": "the share of those changes that fall outside the rows kept for the effect",
    "effective rows": "how many rows of equal weight the trial is worth for the new algorithm",
}


def summary(
    terms: pl.DataFrame, facts: pl.DataFrame, formula: str, notes: Sequence[str], has_cost: bool
) -> Page:
    """Lay out the frames of `tidy()` and `glance()`."""
    estimates = [["outcome", "delta", "term", "estimate", "s.e.", "interval"]]
    for row in terms.iter_rows(named=True):
        numbers = number(row["estimate"]), number(row["std_error"]), interval(row)
        estimates.append([row["outcome"], delta(row["delta"]), row["term"], *numbers])
    fits = facts.to_dicts()
    cells = [_cells(fit) for fit in fits]
    headings = list(dict.fromkeys(heading for row in cells for heading in row))
    counts = [headings, *([row.get(heading, "") for heading in headings] for row in cells)]
    title = "Rows, and the decisions that would change"
    tables = [SummaryTable(estimates, labels=3), SummaryTable(counts, labels=2, title=title)]
    net = ", less its cost" if has_cost else ""
    lines = [
        ("Formula", formula),
        *(("Effect", text) for text in dict.fromkeys(map(_effect, fits))),
        ("Value", f"the mean outcome under the new algorithm{net}"),
        ("Gain", "that value minus the current algorithm's"),
        *((name.capitalize(), MEANINGS[name]) for name in headings if name in MEANINGS),
        *(("Note", note) for note in notes),
    ]
    return Page([], tables, lines)


def _cells(fit: dict[str, Any]) -> dict[str, str]:
    counts = {"total": "n_total", "missing": "n_missing", "kept": "nobs"}
    shares = {name: name for name in ("changed", "extrapolated", "unsupported")}
    if fit["method"] == "constant":
        shares = {"changed": "changed", "not kept": "extrapolated"}
    cells = {"outcome": fit["outcome"], "delta": delta(fit["delta"])}
    cells |= {heading: f"{fit[column]:,}" for heading, column in counts.items()}
    cells |= {heading: f"{fit[column] or 0:.1%}" for heading, column in shares.items()}
    if fit["effective_rows"] is not None:
        cells["effective rows"] = f"{fit['effective_rows']:,.0f}"
    return cells


def _effect(fit: dict[str, Any]) -> str:
    """Say where the rows' effects came from."""
    if fit["method"] == "constant":
        return "assumed to be the same for every row"
    in_trial, near_boundary = "doubly robust scores in the trial", "fitted near the boundary"
    if fit["effective_rows"] is None:
        return f"varying: {near_boundary}"
    if (fit["extrapolated"] or 0) > (fit["unsupported"] or 0):
        return f"varying: {in_trial}, and {near_boundary}"
    return f"varying: {in_trial}"
