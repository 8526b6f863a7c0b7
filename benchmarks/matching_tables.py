"""Feng's Tables 6 and 7 with default bandwidths, and the nonseparable estimator's coverage.

python benchmarks/matching_tables.py [SAMPLES]
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray
from replicate import print_row, replicate
from scipy.special import ndtri

import polarsqps as pq

QUANTILES = np.array([0.1, 0.25, 0.5, 0.75, 0.9])


def run(n: int, levels: int, options: dict[str, Any], seed: int) -> NDArray[np.float64]:
    """For each estimate: its error and standard error, and the p-values of both J-tests."""
    separable = options.get("separable", True)
    study = pq.datasets.feng(n, levels=levels, separable=separable, seed=seed)
    truth = np.array(list(study.truth.values())) * (1 + options["at"])
    if not separable:
        truth = (truth + np.outer(ndtri(QUANTILES), np.arange(2, levels + 2)) / 2).ravel()
    try:
        fit = study.frame.qps.matching_points("y ~ [d ~ z] | x", **options)
    except pq.EstimationError:
        return np.full((len(truth), 4), np.nan)
    tests = fit.glance()["points_j_p_value", "j_p_value"].to_numpy().repeat(levels, axis=0)
    return np.column_stack([fit.tidy()["estimate"] - truth, fit.tidy()["std_error"], tests])


def report(samples: int, n: int, levels: int, **options: Any) -> None:
    runs = replicate(run, samples, n, levels, options)
    made = runs[~np.isnan(runs[:, 0, 0])]
    print(f"n = {n:,}, {options}: {samples - len(made)} of {samples} refused")
    for errors, deviations, *tests in made.transpose(1, 2, 0):
        covered = np.mean(np.abs(errors) <= 1.96 * deviations)
        sizes = [f"{np.mean(p[p >= 0] < 0.05):.3f}" if (p >= 0).any() else "" for p in tests]
        print_row(f"{errors.mean():.3f}", f"{np.mean(errors**2):.3f}", f"{covered:.3f}", *sizes)


if __name__ == "__main__":
    samples = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
    print("For each level: bias, MSE, coverage, and rejections at 5% by the two J-tests")
    for n in (1000, 2000, 3000, 20_000):
        report(samples, n, 3, at=0)
    for at in (0, -0.3, 0.3):
        for steps in (0, 1):
            report(samples, 2000, 2, at=at, steps=steps)
    for n in (3000, 20_000):
        report(samples // 2, n, 3, at=0, separable=False)
