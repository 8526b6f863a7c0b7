"""Coverage of the identified set by `lee_bounds`, and its standard errors beside the true spread.

python benchmarks/lee_coverage.py [SAMPLES]

The estimator without covariates gets four times the samples.
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray
from replicate import print_row, replicate
from scipy.stats import norm

import polarsqps as pq

GRID = np.linspace(0.1, 0.9, 17)
WIDE = np.linspace(0.2, 3, 15)
ROWS = 5_000
COLUMNS = ("lower", "upper", "conf_low", "conf_high", "lower_std_error", "upper_std_error")


def identified(selection: str, covariates: bool) -> NDArray[np.float64]:
    """(doses, 2): m(d) ∓ σ φ(Φ⁻¹(p)) / p, and then the bounds on the effect from 0.2 to 0.8."""
    slopes = np.array({"rising": [1], "flat": [0], "mixed": [1, -1]}[selection])
    seen = 0.75 + 0.3 * np.outer(slopes, GRID - 0.5)
    kept = seen.min() / seen
    half = (0.8 if covariates else 1) * (norm.pdf(norm.ppf(kept)) / kept).mean(axis=0)
    bounds = (2 * GRID - GRID**2)[:, None] + np.outer(half, [-1, 1])
    return np.vstack([bounds, bounds[14] - bounds[2, ::-1]])


def run(selection: Any, confounded: bool, covariates: bool, seed: int) -> NDArray[np.float64]:
    frame = pq.datasets.lee_liu(ROWS, selection=selection, confounded=confounded, seed=seed).frame
    formula = "y ~ d" + " | x1 + x2 + x3 + x4 + x5" * covariates
    fit = frame.qps.lee_bounds(formula, grid=GRID, folds=5 if covariates else 10)
    return np.vstack([table[COLUMNS].to_numpy() for table in (fit.tidy(), fit.effect(0.2, 0.8))])


def skewed(seed: int) -> NDArray[np.float64]:
    """A gamma dose and the outcome sin 2d, whose steepest part lies at the sufficient dose."""
    rng = np.random.default_rng(seed)
    d = rng.gamma(2, 0.7, ROWS)
    y = np.where(
        rng.random(ROWS) < 0.6 + 0.1 * d, np.sin(2 * d) + rng.standard_normal(ROWS), np.nan
    )
    fit = pl.DataFrame({"y": y, "d": d}).qps.lee_bounds("y ~ d", grid=WIDE)
    return np.vstack([table[COLUMNS].to_numpy() for table in (fit.tidy(), fit.effect(0.2, 3))])


def report(runs: NDArray[np.float64], truth: NDArray[np.float64], *labels: str) -> None:
    covered = ((runs[..., 2] <= truth[:, 0]) & (truth[:, 1] <= runs[..., 3])).mean(axis=0)
    ratios = runs[..., 4:].mean(axis=0) / runs[..., :2].std(axis=0)
    print_row(
        *labels,
        f"{covered[:-1].mean():.1%} ({covered[:-1].min():.1%})",
        f"{covered[-1]:.1%}",
        f"{ratios[:-1].min():.2f} to {ratios[:-1].max():.2f}",
        f"{np.abs(runs[:, :-1, :2].mean(axis=0) - truth[:-1]).max():.3f}",
    )


if __name__ == "__main__":
    samples = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    print("Mean (and least) coverage over doses, that of the effect, s.e. / spread, greatest bias")
    plain = [("rising", False, False), ("flat", False, False), ("rising", True, False)]
    adjusted = [(selection, True, True) for selection in ("rising", "flat", "mixed")]
    kept = 0.62 / (0.6 + 0.1 * WIDE)
    truth = np.sin(2 * WIDE)[:, None] + np.outer(norm.pdf(norm.ppf(kept)) / kept, [-1, 1])
    truth = np.vstack([truth, truth[-1] - truth[0, ::-1]])
    report(replicate(skewed, 4 * samples), truth, "no", "skewed dose")
    for selection, confounded, covariates in plain + adjusted:
        runs = replicate(run, samples * (1 if covariates else 4), selection, confounded, covariates)
        labels = "yes" if covariates else "no", selection + ", confounded" * confounded
        report(runs, identified(selection, covariates), *labels)
