"""Tables 1 to 3 of Bertanha (2020), and coverage with default bandwidths and other designs.

python benchmarks/thresholds_tables.py [SAMPLES]

The smallest size gets five times the samples, and the last table half.
"""

from __future__ import annotations

import sys

import numpy as np
import polars as pl
from numpy.typing import NDArray
from replicate import print_row, replicate

import polarsqps as pq

SIZES = (1789, 10120, 27886, 57244, 100_000)
MULTIPLES = range(3, 13)


def inference(*effects: pq.AverageEffect) -> NDArray[np.float64]:
    return pl.concat(effect.tidy() for effect in effects)["estimate", "std_error"].to_numpy()


def paper(n: int, seed: int) -> NDArray[np.float64]:
    """Four estimators with overlap, four without, and two for each second bandwidth."""
    study = pq.datasets.bertanha(n, seed=seed)
    gap = 1 / (study.schedule.height + 1)
    fits = [study.frame.qps.thresholds("y ~ x", study.schedule, None, h) for h in (gap, gap / 2)]
    effects = [e for fit in fits for e in (fit.ate((0, 1), bandwidth=3 * gap), fit.average())]
    wider = [fits[0].ate((0, 1), bandwidth=k * gap) for k in MULTIPLES if n in SIZES[:2]]
    return inference(*effects, *wider) + np.array([1, 0])


def defaults(design: str, n: int, seed: int) -> NDArray[np.float64]:
    if design == "linear":
        study = pq.datasets.bertanha(n, seed=seed)
        effect = study.frame.qps.thresholds("y ~ x", study.schedule).ate((0, 1))
    elif design.startswith("general"):
        study = pq.datasets.town_schedules(n, seed=seed)
        fit = study.frame.qps.thresholds("y ~ x", study.schedule, "town")
        effect = fit.ate((0.3, 0.7), dose=1, bandwidth=None if design == "general" else (1, 3, 3))
    else:
        study = pq.datasets.town_schedules(n, take_up=0.7, seed=seed)
        basis = "d + d:x + I(d**2)"
        fit = study.frame.qps.thresholds("y ~ [d ~ x]", study.schedule, "town", basis=basis)
        effect = fit.ate((0.3, 0.7), dose=1)
    return inference(effect) - np.array([study.effect, 0])


def moments(runs: NDArray[np.float64]) -> list[str]:
    errors = runs[..., 0]
    return [f"{value:.4f}" for value in (*errors.mean(axis=0), *errors.var(axis=0))]


def coverage(runs: NDArray[np.float64]) -> list[str]:
    margins = 1.96 * runs[..., 1]
    shares = (np.abs(runs[..., 0]) <= margins).mean(axis=0)
    return [f"{value:.3f}" for value in (*shares, *(2 * margins).mean(axis=0))]


def main(samples: int) -> None:
    runs = {n: replicate(paper, samples * (5 if n == SIZES[0] else 1), n) for n in SIZES}
    print("Table 1: bias and variance of the estimator, bias-corrected, naive, naive corrected")
    for label, columns in (("overlap", slice(4)), ("no overlap", slice(4, 8))):
        for n in SIZES:
            print_row(label, n, *moments(runs[n][:, columns]))
    print("Table 2: bias and variance, conventional and corrected, at the two smallest sizes")
    for place, multiple in enumerate(MULTIPLES):
        columns = slice(8 + 2 * place, 10 + 2 * place)
        print_row(multiple, *(cell for n in SIZES[:2] for cell in moments(runs[n][:, columns])))
    print("Table 3: coverage and length")
    for n in SIZES:
        print_row(n, *coverage(runs[n][:, :4]))
    print("Default bandwidths: bias, variance, coverage and length, conventional and corrected")
    towns = [(design, 50_000) for design in ("general", "general, fixed h2", "fuzzy")]
    for design, n in (("linear", 1789), ("linear", 27886), *towns):
        found = replicate(defaults, samples // 2, design, n)
        print_row(design, n, *moments(found), *coverage(found))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 2000)
