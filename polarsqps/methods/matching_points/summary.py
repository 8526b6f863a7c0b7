"""The summary and plots of `matching_points`."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import ArgumentError
from polarsqps.report.axes import axes, band, literal, whiskers
from polarsqps.report.page import Page
from polarsqps.report.text import cells, estimates

if TYPE_CHECKING:
    from polarsqps.methods.matching_points.result import MatchingPointsResult


class Gaps(NamedTuple):
    """Propensity scores at one instrument value, less those of the point at another."""

    label: str
    x: Floats
    values: Floats  # (len(x), levels)
    crossings: list[float]


def summary(fit: MatchingPointsResult) -> Page:
    (outcome, treatment, _), keys = fit._names, fit._keys.columns
    tests = {
        "nobs": "rows nearby",
        "equations": "equations",
        "j_p_value": "J-test p",
        "points_j_p_value": "points' J-test p",
        "rank_p_value": "rank test p",
    }
    tables = [
        estimates(fit.effects(fit._levels[0]), fit._level, [*keys, "level", "versus"]),
        estimates(fit.tidy(), fit._level, [*keys, "level"]),
        cells(fit.glance(), keys, tests),
    ]
    if fit._points.height:
        labels = [*_place(fit), "step", "z_from", "z_to", "covariate"]
        numbers = {"estimate": "matching point", "std_error": "s.e.", "j_p_value": "J-test p"}
        tables.append(cells(fit._points, labels, numbers))
    lead = f"Effects of {treatment} on {outcome}, and the outcome at each level"
    return Page([lead], tables, fit._details)


def _place(fit: MatchingPointsResult) -> list[str]:
    return [name for name in fit._keys.columns if name != "quantile"]


def plot(fit: MatchingPointsResult, kind: str, at: Any, ax: Any) -> Any:
    places = fit._keys.select(_place(fit)).unique(maintain_order=True).rows()
    wanted = places[0] if at is None else tuple(checks.number_list(at, "at").tolist())
    if wanted not in places:
        raise ArgumentError(f"at must be a point of the fit, such as {list(places[0])}.")
    ax, table, (outcome, treatment, covariate) = axes(ax), fit.tidy(), fit._names
    labels = [literal(f"{treatment}: {level}") for level in fit._levels]
    if kind == "points" or "quantile" in table:
        ax.set_title("at " + ", ".join(f"{value:g}" for value in wanted), loc="left")
    if kind == "points":
        _crossings(ax, fit._gaps[places.index(wanted)], labels)
        ax.set(xlabel=literal(covariate), ylabel="difference in propensity score")
    elif "quantile" in table:
        table = table.filter(**dict(zip(_place(fit), wanted, strict=True)))
        for k, label in enumerate(labels):
            rows = table.gather_every(len(labels), k)
            band(ax, rows["quantile"].to_numpy(), rows, f"C{k}", label)
            ax.lines[-1].set_marker("o")
        ax.set(xlabel="quantile", ylabel=literal(outcome))
    else:
        x = np.array(places)[:, 0]
        nudge = 0.02 * (np.ptp(x) or 1)
        for k, label in enumerate(labels):
            rows = table.gather_every(len(labels), k)
            whiskers(ax, x + nudge * (k - (len(labels) - 1) / 2), rows, capsize=3, label=label)
        ax.set(xlabel=literal(covariate), ylabel=literal(outcome), xticks=x)
    ax.legend(frameon=False, fontsize="small")
    return ax


def _crossings(ax: Any, pairs: list[Gaps], labels: list[str]) -> None:
    ax.axhline(0, color="0.5", linewidth=0.8)
    for k, label in enumerate(labels):
        ax.plot([], [], color=f"C{k}", label=label)
    for gaps, style in zip(pairs, cycle(["-", "--", ":", "-."])):
        for k, values in enumerate(gaps.values.T):
            ax.plot(gaps.x, values, style, color=f"C{k}")
        ax.plot([], [], style, color="0.3", label=literal(gaps.label))
        for x in gaps.crossings:
            ax.axvline(x, color="0.3", linestyle=style, linewidth=0.8)
