"""The default fit's time beside a fit at one delta, and how often balls call a black box.

python benchmarks/default_speed.py [--shrink K]
"""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any

import numpy as np
import polars as pl
import workloads
from default_designs import DESIGNS
from replicate import print_row
from timing import best_seconds, timing_parser

import polarsqps as pq

FEWEST_ROWS = 200  # to which --shrink cuts a black box's table


def fit(frame: pl.DataFrame, model: Any, arguments: str = "") -> Any:
    return frame.qps.iv(f"y ~ [treated ~ z] | qps(model{arguments})", context={"model": model})


def decisions(work: workloads.Workload, rows: int) -> pl.DataFrame:
    inputs = work.table(rows)
    x, noise = inputs.to_numpy(), np.random.default_rng(1).standard_normal(rows)
    z = np.asarray(work.on_array(x))
    return inputs.with_columns(z=z, treated=z, y=z + x[:, 0] / x[:, 0].std() + noise)


def print_times(name: str, work: workloads.Workload, rows: int, scaling: bool) -> None:
    frame = decisions(work, rows)
    jobs = [partial(fit, frame, work.model), partial(fit, frame, work.model, ", delta=0.1")]
    if scaling:
        jobs.append(partial(fit, decisions(work, 10 * rows), work.model))
    ours, one_delta, *larger = best_seconds(3, *jobs)
    growth = f"{larger[0] / ours:.1f}×" if larger else ""
    print_row(
        name, f"{rows:,}", f"{ours:.2f}", f"{one_delta:.2f}", f"{ours / one_delta:.1f}×", growth
    )


def print_calls(name: str, frame: pl.DataFrame, inputs: list[str], decide: Any) -> None:
    """The standard error is the mean over five seeds, as a share of that with 2,000 draws."""
    calls, frame = [], frame.with_columns(treated="d")

    def counted(rows: pl.DataFrame) -> Any:
        calls.append(rows.height)
        return decide(rows)

    model = pq.Function(counted, inputs, "polars")
    fits = [fit(frame, model, f", seed={seed}") for seed in range(5)]
    per_row = sum(calls) / len(fits) / frame.height
    error = np.mean([one.tidy()["std_error"][-1] for one in fits])
    limit = fit(frame, model, ", draws=2000").tidy()["std_error"][-1]
    print_row(name, fits[0].glance()["draws"].item(), f"{per_row:.0f}", f"{error / limit - 1:+.1%}")


def main(shrink: int) -> None:
    warnings.simplefilter("ignore")
    print_row("model", "rows", "no delta, s", "delta 0.1, s", "ratio", "ten times the rows")
    rule, boosted = workloads.rule(shrink), workloads.lightgbm(shrink)
    print_times("rule", rule, 20_000 // shrink, scaling=False)
    print_times("rule", rule, 1_000_000 // shrink, scaling=True)
    print_times("LightGBM", boosted, 20_000 // shrink, scaling=True)
    print_times("two forests, 100 inputs", workloads.forest(shrink), 5000 // shrink, scaling=False)

    print_row("black box", "draws", "calls a row", "standard error above its limit")
    rng = np.random.default_rng(0)
    for name in ("two conditions, 500 rows", "lattices", "correlated inputs"):
        frame, expr, *_ = DESIGNS[name](rng)
        inputs = list(dict.fromkeys(expr.meta.root_names()))
        frame = frame.head(max(frame.height // shrink, FEWEST_ROWS))
        print_calls(name, frame, inputs, lambda rows, expr=expr: rows.select(expr))
    for name in ("logistic regression", "random forest"):
        frame, model, *_ = DESIGNS[name](rng)
        frame = frame.head(max(3000 // shrink, FEWEST_ROWS))
        print_calls(name, frame, list(model.feature_names_in_), model.predict)


if __name__ == "__main__":
    main(timing_parser(__doc__).parse_args().shrink)
