"""Time `thresholds` beside rdrobust at each cutoff, and at ten times the rows.

python benchmarks/thresholds_speed.py [--shrink K]

`--shrink` divides the number of cutoffs too, so that each keeps a thousand rows.
"""

from __future__ import annotations

import numpy as np
from rdrobust import rdrobust
from replicate import print_row
from timing import best_seconds, peak_bytes, timing_parser

import polarsqps as pq


def gap(study: pq.datasets.Dataset) -> float:
    return 1 / (study.schedule.height + 1)


def ours(study: pq.datasets.Dataset, width: float | str | None) -> pq.ThresholdsResult:
    return study.frame.qps.thresholds("y ~ x", study.schedule, bandwidth=width)


def peer(study: pq.datasets.Dataset) -> list[float]:
    """At its best: the rows are sorted once, and each call gets its own window alone."""
    x, y = study.frame.sort("x")["x", "y"].to_numpy().T
    jumps, width = [], gap(study)
    for cutoff in study.schedule["cutoff"]:
        window = slice(*np.searchsorted(x, [cutoff - width, cutoff + width]))
        jumps.append(rdrobust(y[window], x[window], cutoff, h=width).coef.iloc[0, 0])
    return jumps


if __name__ == "__main__":
    shrink = timing_parser(__doc__).parse_args().shrink
    rows, cutoffs = 10**6 // shrink, 1000 // shrink
    small, large = (pq.datasets.bertanha(n, cutoffs=cutoffs) for n in (rows, 10 * rows))
    width = gap(small)
    fit = ours(small, width)
    np.testing.assert_allclose(fit.tidy()["estimate"], peer(small), rtol=0, atol=1e-8)
    rng = np.random.default_rng(0)
    richer = small.frame.with_columns(
        w=rng.random(rows), n=rng.random(rows), firm=rng.integers(rows // 100, size=rows)
    )
    jobs = {
        "thresholds": lambda: ours(small, width),
        "rdrobust at each cutoff": lambda: peer(small),
        "thresholds, ten times the rows": lambda: ours(large, width),
        "thresholds, default bandwidths": lambda: ours(small, None),
        "thresholds, MSE-optimal bandwidths": lambda: ours(small, "mse"),
        "thresholds, with a covariate, clusters and weights": lambda: richer.qps.thresholds(
            "y ~ x | w", small.schedule, bandwidth=width, cluster="firm", weights="n"
        ),
        "ate, with its search": lambda: fit.ate((0, 1)),
    }
    times = best_seconds(3, *jobs.values())
    for name, seconds in zip(jobs, times, strict=True):
        print_row(name, f"{seconds:.3f}", f"{seconds / times[0]:.1f}×")
    peak = peak_bytes(jobs["thresholds"])
    print(f"Peak memory of arrays: {peak / rows:.0f} bytes a row")
