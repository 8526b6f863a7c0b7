"""The time of twelve models, one for each month, beside that of one model for every row.

python benchmarks/group_speed.py [--shrink K]
"""

from __future__ import annotations

from functools import partial

import numpy as np
import polars as pl
from lightgbm import LGBMClassifier
from replicate import print_row
from timing import best_seconds, timing_parser

import polarsqps as pq

ROWS, MONTHS = 600_000, 12


def main(shrink: int) -> None:
    rng, rows = np.random.default_rng(0), ROWS // shrink
    inputs = pl.DataFrame(rng.normal(size=(rows, 10)), schema=[f"x{k}" for k in range(10)])
    label = inputs.sum_horizontal().to_numpy() + rng.normal(size=rows) > 0
    month = rng.integers(MONTHS, size=rows)
    models = {
        k: LGBMClassifier(verbose=-1).fit(inputs.filter(month == k).to_pandas(), label[month == k])
        for k in range(MONTHS)
    }
    frame = inputs.with_columns(month=month)
    jobs = [
        partial(frame.qps.simulate, model, 0.1, draws=400)
        for model in (models[0], pq.ByGroup("month", models))
    ]
    one, twelve = best_seconds(4, *jobs)
    print_row("one model", "twelve", "ratio")
    print_row(f"{one:.2f} s", f"{twelve:.2f} s", f"{twelve / one:.1f}×")


if __name__ == "__main__":
    main(timing_parser(__doc__).parse_args().shrink)
