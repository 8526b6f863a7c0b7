"""The summary and plots of `lee_bounds`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from polarsqps._utils import checks
from polarsqps.report.axes import BLUE, ORANGE, axes, literal
from polarsqps.report.page import Page
from polarsqps.report.text import MOST_ROWS, cells, interval, interval_name, number

if TYPE_CHECKING:
    from polarsqps.methods.lee_bounds.result import LeeBoundsResult


def summary(fit: LeeBoundsResult) -> Page:
    (outcome, dose), facts, terms = fit._names, fit._facts.row(0, named=True), fit._terms
    ends = terms["dose"][0], terms["dose"][-1]
    effect = fit.effect(*ends).row(0, named=True)
    low, high = (f"{end:g}" if isinstance(end, float) else end for end in ends)
    size = f"between {number(effect['lower'])} and {number(effect['upper'])}"
    size = number(effect["lower"]) + ", point-identified" if facts["point_identified"] else size
    name = interval_name(fit._level)
    lead = f"Effect of {dose} from {low} to {high} on {outcome}: {size} ({name} {interval(effect)})"
    shown = (
        terms
        if terms.height <= MOST_ROWS
        else terms[np.linspace(0, terms.height - 1, 12, dtype=int)]
    )
    numbers = {"lower": "lower", "upper": "upper", "interval": name, "selection": "selection"}
    numbers |= {"kept": "kept", "nobs": "rows"}
    numbers |= {} if terms["bandwidth"].has_nulls() else {"bandwidth": "bandwidth"}
    rows = (
        f"{facts['n_total']:,} total: {facts['nobs']:,} used, of which {facts['n_selected']:,} "
        f"have an outcome; {facts['n_missing']:,} missing, "
        f"{facts['n_trimmed']:,} trimmed for overlap"
    )
    details = [("Rows", rows), ("Doses", f"{shown.height} of {terms.height} shown")]
    if not facts["point_identified"]:
        chosen = checks.listed(terms["dose"].filter(terms["sufficient"] == 1))
        always = f"{facts['always_takers']:.1%} of rows, whom the bounds describe"
        details += [
            ("Always-takers", always),
            ("Sufficient dose", chosen or "varies with the covariates"),
        ]
    return Page([lead], [cells(shown, ["dose"], numbers)], [*details, *fit._details])


def plot(fit: LeeBoundsResult, kind: str, ax: Any) -> Any:
    from scipy.special import ndtri

    ax, terms, (outcome, dose) = axes(ax), fit._terms, fit._names
    discrete = terms["bandwidth"].has_nulls()
    x = np.arange(terms.height) if discrete else terms["dose"].to_numpy()
    if kind == "bounds":
        lower, upper, low, high = terms["lower", "upper", "conf_low", "conf_high"].to_numpy().T
    else:
        lower = upper = terms["selection"].to_numpy()
        margin = ndtri((1 + fit._level) / 2) * terms["selection_std_error"].to_numpy()
        low, high = lower - margin, upper + margin
        ax.axhline(fit._facts["always_takers"][0], color=ORANGE, ls="--", label="always-takers")
    level = interval_name(fit._level)
    if discrete:
        ax.vlines(x, low, high, BLUE, linewidth=1, label=level)
        ax.vlines(x, lower, upper, BLUE, linewidth=6, label="bounds" if kind == "bounds" else None)
        ax.set_xticks(x, [literal(str(value)) for value in terms["dose"]])
        ax.set_xlim(-0.5, len(x) - 0.5)
    else:
        ax.fill_between(x, low, high, color=BLUE, alpha=0.15, linewidth=0, label=level)
        label = "bounds" if kind == "bounds" else None
        ax.fill_between(x, lower, upper, color=BLUE, alpha=0.4, linewidth=0, label=label)
    ax.plot(x, np.column_stack([lower, upper]), "_" if discrete else "-", color=BLUE, ms=14)
    quantity = (
        f"mean {outcome} of always-takers" if kind == "bounds" else f"share with {outcome} seen"
    )
    ax.set(xlabel=literal(dose), ylabel=literal(quantity))
    ax.legend(frameon=False)
    return ax
