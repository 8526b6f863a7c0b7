"""Plots of fits with a score. Each draws on the given axes, or new ones, and returns them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.errors import ArgumentError, EstimationError
from polarsqps.methods.qps.iv.summary import effect_rows
from polarsqps.report.axes import BLUE, ORANGE, axes, literal, whiskers

if TYPE_CHECKING:
    from polarsqps.methods.qps.iv.result import IVResult

BINS = 20
SIDES = ((0, "not recommended", ORANGE), (1, "recommended", BLUE))


def _errors(rows: pl.DataFrame, scale: Any) -> tuple[Any, Any]:
    estimate, high = (rows[name].to_numpy() / scale for name in ("estimate", "conf_high"))
    return estimate, high - estimate


def against_delta(rows: pl.DataFrame, label: str, ax: Any) -> Any:
    """`rows` has the columns of `tidy()`, `nobs`, and a `label` for each series."""
    ax, deltas = axes(ax), sorted(set(rows["delta"]), key=lambda delta: delta or 0)
    series = rows.partition_by("label")
    for k, one in enumerate(series):
        places = np.array([deltas.index(d) for d in one["delta"]]) + 0.12 * (
            k - (len(series) - 1) / 2
        )
        whiskers(ax, places, one, capsize=3, label=literal(one["label"][0]))
    ticks = []
    for delta in deltas:
        sizes = sorted({n for d, n in rows.select("delta", "nobs").rows() if d == delta})
        size = f"{sizes[0]:,}" + f"–\n{sizes[-1]:,}" * (len(sizes) > 1)
        ticks.append(("" if delta is None else f"{delta:g}\n") + f"n = {size}")
    ax.axhline(0, color="0.5", linewidth=0.8)
    ax.set_xticks(range(len(deltas)), ticks, fontsize="small")
    ax.set(xlabel="delta", ylabel=literal(label), xlim=(-0.5, len(deltas) - 0.5))
    if len(series) > 1:
        ax.legend(frameon=False)
    return ax


def effects(fits: Sequence[IVResult], ax: Any) -> Any:
    rows = [
        {**row, "nobs": fit.nobs, "label": f"{row['term']} on {row['outcome']}"}
        for fit in fits
        if fit._sample.comparison is None
        for row in effect_rows(fit)
    ]
    if not rows:
        raise ArgumentError("There is no fit with a score to plot.")
    table = pl.DataFrame(rows).cast(dict.fromkeys(("estimate", "conf_high"), pl.Float64))
    one = table["label"].n_unique() == 1
    ax = against_delta(table, f"effect of {rows[0]['term']}" if one else "effect", ax)
    if one:
        ax.set_title(literal(rows[0]["outcome"]), loc="left")
        plain = (fit for fit in fits if fit._sample.comparison and fit._problem is None)
        for fit, style in zip(plain, (":", "--", "-."), strict=False):
            ax.axhline(
                effect_rows(fit)[0]["estimate"],
                color="0.3",
                linestyle=style,
                label=fit._sample.comparison,
            )
            ax.legend(
                handles=[line for line in ax.lines if not line.get_label().startswith("_")],
                frameon=False,
            )
    return ax


def plot_fit(fit: IVResult, kind: str, inputs: Sequence[str] | None, ax: Any) -> Any:
    checks.choice(kind, "kind", ("effect", "score", "outcome", "first_stage", "inputs"))
    if kind == "effect":
        return effects([fit], ax)
    rows = fit._diagnostics.inputs if kind == "inputs" else fit._diagnostics.shown
    if rows is None or (kind == "first_stage" and "treatment" not in rows):
        raise EstimationError(
            f"This fit has no {kind} plot. It needs a recommendation that is one column of zeros "
            'and ones, rows that are not on a cluster, 2SLS for "first_stage", and qps(...) in the '
            'formula for "inputs".'
        )
    if kind == "inputs":
        return _inputs(rows, inputs, ax)
    ax, design = axes(ax), fit._design
    for side, label, colour in SIDES:
        some = rows.filter(z=side)
        if kind == "score":
            ax.hist(some["score"], BINS, range=(0, 1), color=colour, alpha=0.6, label=label)
            continue
        value = pl.col("outcome" if kind == "outcome" else "treatment")
        bins = some.group_by((pl.col("score") * BINS).floor().alias("bin")).agg(
            pl.col("score").mean(), mean=value.mean(), rows=pl.len()
        )
        area = 8 + 600 * bins["rows"].to_numpy() / rows.height
        ax.scatter(bins["score"], bins["mean"], area, colour, label=label)
    block = design.outcome if kind == "outcome" else design.endogenous
    quantity = "rows" if kind == "score" else f"mean of {block.names[0]}"
    ax.set(xlabel="quasi propensity score", ylabel=literal(quantity), xlim=(0, 1))
    ax.legend(frameon=False)
    return ax


def _inputs(rows: pl.DataFrame, inputs: Sequence[str] | None, ax: Any) -> Any:
    known = [name.removeprefix("x ") for name in rows.columns[1:]]
    chosen = checks.names(inputs, "inputs") or tuple(known[:2])
    if len(chosen) != 2 or not set(chosen) <= set(known):
        raise ArgumentError(
            f"inputs must name two of the model's numeric inputs: {checks.listed(known)}."
        )
    ax = axes(ax)
    for side, label, colour in SIDES:
        some = rows.filter(z=side)
        ax.scatter(
            *(some[f"x {name}"] for name in chosen), 9, colour, alpha=0.6, linewidths=0, label=label
        )
    ax.set(xlabel=literal(chosen[0]), ylabel=literal(chosen[1]))
    for name, limit in zip(chosen, (ax.set_xlim, ax.set_ylim), strict=True):
        low, high = np.nanquantile(
            rows[f"x {name}"], [0.01, 0.99]
        )  # outliers would flatten the rest
        if high > low:
            limit(low - 0.1 * (high - low), high + 0.1 * (high - low))
    ax.legend(frameon=False, markerscale=2)
    return ax


def balance(terms: pl.DataFrame, unadjusted: pl.DataFrame, ax: Any) -> Any:
    ax, count = axes(ax), unadjusted.height
    spread = unadjusted["std"].replace(0, None).to_numpy()
    series = [unadjusted, *terms.iter_slices(count)]
    for k, rows in enumerate(series):
        delta = rows["delta"][0] if k else None
        label = "no control" if not k else "with the score" if delta is None else f"delta {delta:g}"
        estimate, margin = _errors(rows, spread)
        places = np.arange(count) + 0.6 * ((k + 0.5) / len(series) - 0.5)
        ax.errorbar(
            estimate,
            places,
            xerr=margin,
            fmt="o" if k else "s",
            color=None if k else "0.5",
            label=label,
        )
    ax.axvline(0, color="0.5", linewidth=0.8)
    ax.set_yticks(range(count), [literal(name) for name in terms["outcome"][:count]])
    ax.set(xlabel="difference by recommendation, in standard deviations", ylim=(count - 0.5, -0.5))
    ax.legend(frameon=False)
    return ax
