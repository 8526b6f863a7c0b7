"""The summary and table of `balance`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import polars as pl

from polarsqps.report.page import Page
from polarsqps.report.tables import Estimate, PublicationTable
from polarsqps.report.text import delta, number, p_value


def summary(terms: pl.DataFrame, tests: pl.DataFrame, formula: str, notes: Sequence[str]) -> Page:
    rows = [
        ["covariate", "delta", "difference", "s.e.", "p", "rows", "unadjusted", "untreated mean"]
    ]
    for row in terms.iter_rows(named=True):
        inference = number(row["estimate"]), number(row["std_error"]), p_value(row["p_value"])
        beside = f"{row['nobs']:,}", number(row["unadjusted"]), number(row["untreated_mean"])
        rows.append([row["outcome"], delta(row["delta"]), *inference, *beside])
    lead, counts = [], [["delta", "total", "score 0", "score 1", "no score", "kept"]]
    for at, statistic, df, p, *numbers in tests.rows():
        where = "" if at is None else f" at delta {at:g}"
        test = f"chi-squared {number(statistic)}, {df} df"
        lead.append(f"Joint test of balance{where}: p {p_value(p)} ({test})")
        counts.append([delta(at), *(f"{count:,}" for count in numbers)])
    return Page(
        lead, [(rows, 2), (counts, 1)], [("Formula", formula), *(("Note", n) for n in notes)]
    )


def grid(terms: pl.DataFrame, tests: pl.DataFrame, unadjusted: pl.DataFrame) -> PublicationTable:
    """As Table 3 of Narita and Yata (2021)."""
    controlled = [
        ("With the score", "QPS" if at is None else f"δ = {at:g}") for at in tests["delta"]
    ]
    found, count = terms.to_dicts(), unadjusted.height
    rows: list[Any] = []
    for place, plain in enumerate(unadjusted.iter_rows(named=True)):
        own = found[place::count]
        cells = [Estimate(row, row["nobs"]) for row in (plain, *own)]
        rows.append(("", own[0]["outcome"], [*cells, own[0]["untreated_mean"]]))
    joint = [p_value(p) for p in (unadjusted["joint_p"][0], *tests["p_value"])]
    rows.append((" ", "Joint p-value", [*joint, None]))
    return PublicationTable(
        [("", "No control"), *controlled, ("", "Untreated mean")],
        rows,
        f"Differences by {found[0]['term']}. Standard errors in parentheses.",
    )
