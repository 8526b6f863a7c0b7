"""Bounds on the effect of hours of Job Corps training on the employment of those who work.

The file is emp_app.csv, from KColangelo/Double-ML-Continuous-Treatment on GitHub (Colangelo and
Lee). Its `y` is the percentage of weeks employed, and here it counts as seen where it is positive.
It lacks the earnings that Lee and Liu (2025) study, so the figures are not theirs.

python examples/job_corps.py PATH
"""

from __future__ import annotations

import argparse

import numpy as np
import polars as pl

import polarsqps as pq


def bounds(path: str, covariates: bool) -> pq.LeeBoundsResult:
    trainees = pl.read_csv(path).drop("").with_columns(worked=pl.col("y") > 0)
    baseline = " + ".join(trainees.drop("y", "d", "worked").columns)
    formula = f"y ~ d | {baseline}" if covariates else "y ~ d"
    return trainees.qps.lee_bounds(formula, "worked", np.linspace(40, 2400, 100))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    path = parser.parse_args().path
    print(bounds(path, covariates=False), bounds(path, covariates=True), sep="\n\n")
