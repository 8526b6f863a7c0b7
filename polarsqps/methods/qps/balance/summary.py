"""The printed summary of `balance`."""

from __future__ import annotations

import itertools

from polarsqps.methods.qps.balance.record import BalanceRecord
from polarsqps.report.page import Page, SummaryTable
from polarsqps.report.text import delta, number, p_phrase, p_value


def summary(record: BalanceRecord) -> Page:
    lead = [
        _joint_test(*row)
        for row in record.tests.select("delta", "statistic", "df", "p_value").rows()
    ]
    tables = [_differences(record), _counts(record)]
    details = [("Formula", record.formula), ("Method", _method(record))]
    return Page(lead, tables, details + [("Note", note) for note in record.notes])


def _joint_test(at: float | None, statistic: float | None, df: int, p: float | None) -> str:
    where = "" if at is None else f" at delta {at:g}"
    found = "n/a" if p is None else f"{p_phrase(p)} (chi-squared {number(statistic)}, {df} df)"
    return f"Joint test of balance{where}: {found}"


def _differences(record: BalanceRecord) -> SummaryTable:
    rows = [
        ["covariate", "delta", "difference", "s.e.", "p", "rows", "unadjusted", "untreated mean"]
    ]
    # A delta that keeps no row has nothing to show, and a note says so.
    fits = itertools.compress(record.by_delta(), record.tests["n_kept"])
    for row in (row for fit in fits for row in fit.iter_rows(named=True)):
        names = row["outcome"], delta(row["delta"])
        inference = number(row["estimate"]), number(row["std_error"]), p_value(row["p_value"])
        beside = f"{row['nobs']:,}", number(row["unadjusted"]), number(row["untreated_mean"])
        rows.append([*names, *inference, *beside])
    return SummaryTable(rows, labels=2)


def _counts(record: BalanceRecord) -> SummaryTable:
    """What became of the table's rows at each delta."""
    rows = [["delta", "total", "score 0", "score 1", "no score", "kept"]]
    for at, *counts in record.tests.select("delta", "^n_.*$").rows():
        rows.append([delta(at), *(f"{count:,}" for count in counts)])
    return SummaryTable(
        rows, labels=1, title="Rows. A row whose score (QPS) is 0 or 1 is left out."
    )


def _method(record: BalanceRecord) -> str:
    how = {
        "margins": "on the algorithm's margins and corrected for bias",
        "recentred": "recentred and corrected for bias",
        "narita_yata": "controlling for the score",
    }[record.estimator]
    errors = f"{record.settings.cov} standard errors"
    if record.settings.cluster:
        errors += " by " + " and ".join(record.settings.cluster)
    return (
        f"differences by {record.recommendation}, {how}; {errors}; the unadjusted difference and "
        "the untreated mean use all the rows"
    )
