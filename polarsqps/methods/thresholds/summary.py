"""The summaries and plots of `thresholds`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import polars as pl

from polarsqps.report.axes import BLUE, axes, band, literal, whiskers
from polarsqps.report.page import Page
from polarsqps.report.text import estimates, headline, number, p_value

if TYPE_CHECKING:
    from polarsqps.methods.thresholds.result import AverageEffect, ThresholdsResult


def summary(fit: ThresholdsResult) -> Page:
    facts, (outcome, score) = fit._facts.row(0, named=True), fit._names
    what = f"Jumps in {outcome}" if fit._fuzzy is None else f"Effects of the dose on {outcome}"
    count = f"{facts['cutoffs']:,} cutoff{'s' * (facts['cutoffs'] > 1)}"
    beside = {"first_stage": "dose's jump"} if fit._fuzzy else {}
    beside |= {"bandwidth": "bandwidth", "n_below": "below", "n_above": "above"}
    tables = [estimates(fit._terms, fit._level, [*fit._schedule.by, "cutoff"], beside)]
    rows = (
        f"{facts['n_total']:,} total: {facts['nobs']:,} used, {facts['n_outside']:,} outside the "
        f"windows, {facts['n_missing']:,} missing"
    )
    details = [("Rows", rows)]
    if fit._fuzzy is not None:
        tables.append(estimates(fit.coefficients(), fit._level, ["term", "basis"]))
        details.append(("First stage", f"mean F {number(facts['first_stage_f'])}"))
        if facts["j_df"]:
            details.append(("J-test", f"p {p_value(facts['j_p_value'])} on {facts['j_df']} df"))
    return Page([f"{what} at {count} of {score}"], tables, [*details, *fit._details])


def average_summary(effect: AverageEffect) -> Page:
    corrected = headline(effect._terms.row(1, named=True), effect._level)
    lead = [f"{effect._title}:", f"{corrected}, bias-corrected"]
    return Page(lead, [estimates(effect._terms, effect._level, ["term"])], effect._details)


def plot_jumps(fit: ThresholdsResult, ax: Any) -> Any:
    ax = _frame(ax, fit._names)
    whiskers(ax, fit._terms["cutoff"].to_numpy(), fit._terms, color=BLUE, ms=4, elinewidth=0.8)
    return ax


def plot_average(effect: AverageEffect, ax: Any) -> Any:
    ax, curve = (
        _frame(ax, effect._names),
        effect._curve.filter(term="bias_corrected").sort("cutoff"),
    )
    if (jumps := effect._jumps) is not None:
        style = {"color": "0.55", "ms": 3, "elinewidth": 0.6, "zorder": 1}
        whiskers(ax, jumps["cutoff"].to_numpy(), jumps, label="at a cutoff", **style)
    if effect._facts["form"][0] == "average":
        ends = curve["cutoff"].gather([0, -1]).to_numpy()
        band(ax, ends, pl.concat([effect._terms.tail(1)] * 2), BLUE, "average")
    elif effect._smooth and curve.height > 1:
        band(ax, curve["cutoff"].to_numpy(), curve, BLUE, "bias-corrected curve")
    else:
        whiskers(ax, curve["cutoff"].to_numpy(), curve, color=BLUE, label="the policy's points")
    ax.legend(frameon=False)
    return ax


def _frame(ax: Any, names: tuple[str, str]) -> Any:
    ax = axes(ax)
    ax.axhline(0, color="0.5", linewidth=0.8)
    ax.set(xlabel=literal(names[1]), ylabel=literal(f"effect on {names[0]}"))
    return ax
