"""The printed summary of `lee_bounds`."""

from __future__ import annotations

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps.methods.lee_bounds.record import LeeRecord
from polarsqps.report.page import MOST_ROWS, Page, frame_table
from polarsqps.report.text import interval, interval_name, number

# A grid that is too long to print is shown at this many evenly spaced doses.
DOSES_SHOWN = 12


def summary(record: LeeRecord) -> Page:
    shown = record.terms
    if shown.height > MOST_ROWS:
        shown = shown[np.linspace(0, shown.height - 1, DOSES_SHOWN, dtype=int)]
    headings = {
        "lower": "lower",
        "upper": "upper",
        "interval": interval_name(record.level),
        "selection": "share seen",
        "kept": "share kept",
        "nobs": "rows",
    }
    if not record.discrete:
        headings["bandwidth"] = "bandwidth"
    title = f"The mean of {record.outcome} at each dose"
    if not record.facts["point_identified"][0]:
        title = (
            f"Bounds on the always-takers' mean of {record.outcome}, with the share of outcomes "
            "that are seen and the share of those that trimming keeps"
        )
    table = frame_table(shown, ["dose"], headings, title)
    return Page([_headline(record)], [table], _details(record, shown.height))


def _headline(record: LeeRecord) -> str:
    """The effect of a move from the first dose of the grid to the last."""
    ends = record.terms["dose"][0], record.terms["dose"][-1]
    effect = record.effect(*ends).row(0, named=True)
    low, high = (f"{end:g}" if isinstance(end, float) else end for end in ends)
    if record.facts["point_identified"][0]:
        size = f"{number(effect['lower'])}, point-identified"
    else:
        size = f"between {number(effect['lower'])} and {number(effect['upper'])}"
    return (
        f"Effect of {record.treatment} from {low} to {high} on {record.outcome}: {size} "
        f"({interval_name(record.level)} {interval(effect)})"
    )


def _details(record: LeeRecord, doses_shown: int) -> list[tuple[str, str]]:
    """The labelled lines under the table."""
    facts, terms = record.facts.row(0, named=True), record.terms
    scored = facts["delta"] is not None
    rows = (
        f"{facts['n_total']:,} total: {facts['nobs']:,} used, of which {facts['n_selected']:,} "
        f"have an outcome; {facts['n_missing']:,} missing, "
        f"{facts['n_trimmed']:,} {'with a QPS of 0 or 1' if scored else 'trimmed for overlap'}"
    )
    if facts["n_zero_weight"]:
        rows += f", {facts['n_zero_weight']:,} with zero weight"
    lines = [("Rows", rows)]
    if doses_shown < terms.height:
        lines.append(("Doses", f"{doses_shown} of {terms.height} are shown; tidy() has them all"))
    if scored:
        population = (
            f"rows with 0 < QPS < 1 at delta {facts['delta']:g}, weighted as in a regression on "
            f"{record.treatment} and the QPS"
        )
        lines.append(("Population", population))
    if not facts["point_identified"]:
        sufficient = checks.listed(terms["dose"].filter(terms["sufficient"] == 1))
        always_takers = (
            f"{facts['always_takers']:.1%} of rows would have an outcome at every dose, and the "
            "bounds describe them"
        )
        assumption = "whoever has an outcome at it is assumed to have one at every dose"
        lines += [
            ("Always-takers", always_takers),
            ("Sufficient dose", f"{sufficient or 'varies with the covariates'}; {assumption}"),
        ]
    if record.balance.height:
        lines.append(("Balance", _largest_imbalances(record.balance)))
    return [*lines, *record.details]


def _largest_imbalances(balance: pl.DataFrame) -> str:
    before, after = (
        balance.sort(pl.col(name).abs()).row(-1, named=True) for name in ("before", "after")
    )
    return (
        f"the largest imbalance in a covariate is {abs(after['after']):.2f} s.d. after weighting "
        f"({after['covariate']}, s.e. {after['std_error']:.2f}), and was "
        f"{abs(before['before']):.2f} before ({before['covariate']})"
    )
