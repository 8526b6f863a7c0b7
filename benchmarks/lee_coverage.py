"""Coverage of the identified set by `lee_bounds`, and its standard errors beside the true spread.

python benchmarks/lee_coverage.py [SAMPLES]

The estimator without covariates gets four times the samples.
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray
from replicate import print_row, replicate
from scipy.stats import norm

import polarsqps as pq

GRID = np.linspace(0.1, 0.9, 9)
ROWS = 10_000
COLUMNS = ("lower", "upper", "conf_low", "conf_high", "lower_std_error", "upper_std_error")


def identified(selection: str, covariates: bool) -> NDArray[np.float64]:
    """(doses, 2): m(d) ∓ σ φ(Φ⁻¹(p)) / p, and then the bounds on the effect from 0.2 to 0.8."""
    slopes = np.array({"rising": [1], "flat": [0], "mixed": [1, -1]}[selection])
    seen = 0.75 + 0.3 * np.outer(slopes, GRID - 0.5)
    kept = seen.min() / seen
    half = (0.8 if covariates else 1) * (norm.pdf(norm.ppf(kept)) / kept).mean(axis=0)
    bounds = (2 * GRID - GRID**2)[:, None] + np.outer(half, [-1, 1])
    return np.vstack([bounds, bounds[7] - bounds[1, ::-1]])


def run(selection: Any, confounded: bool, covariates: bool, seed: int) -> NDArray[np.float64]:
    frame = pq.datasets.lee_liu(ROWS, selection=selection, confounded=confounded, seed=seed).frame
    fit = frame.qps.lee_bounds("y ~ d" + " | x1 + x2 + x3 + x4 + x5" * covariates, grid=GRID)
    return np.vstack([table[COLUMNS].to_numpy() for table in (fit.tidy(), fit.effect(0.2, 0.8))])


def report(samples: int, selection: str, confounded: bool, covariates: bool) -> None:
    runs = replicate(run, samples, selection, confounded, covariates)
    truth = identified(selection, covariates)
    covered = ((runs[..., 2] <= truth[:, 0]) & (truth[:, 1] <= runs[..., 3])).mean(axis=0)
    ratios = runs[..., 4:].mean(axis=0) / runs[..., :2].std(axis=0)
    print_row(
        "yes" if covariates else "no",
        selection + ", confounded" * confounded,
        f"{covered[:-1].mean():.1%} ({covered[:-1].min():.1%})",
        f"{covered[-1]:.1%}",
        f"{ratios[:-1].min():.2f} to {ratios[:-1].max():.2f}",
        f"{np.abs(runs[:, :-1, :2].mean(axis=0) - truth[:-1]).max():.3f}",
    )


if __name__ == "__main__":
    samples = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    print("Mean (and least) coverage over doses, that of the effect, s.e. / spread, greatest bias")
    for design in (("rising", False), ("flat", False), ("rising", True)):
        report(4 * samples, *design, False)
    for selection in ("rising", "flat", "mixed"):
        report(samples, selection, True, True)
